"""Measure what it would change to give every expert one side of a dispute.

Every side gets a quick look, on a sample of the rows: the worst rank gap, and a rough size of the
change in the ranking. That picks the few sides for which the pool is then made again.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..counterfactuals.worlds import Worlds
from ..errors import Caveat, FairPoolError
from ..evidence.accuracy import Accuracy
from ..evidence.decisions import CutOff
from ..evidence.labelled import has_missing, labelled_rows
from ..evidence.measurement import ObservedRows, measure_world
from ..evidence.ranks import Percentiles
from ..evidence.samples import real_sample
from ..evidence.thresholds import CHECKING
from ..models.adapters.settling import as_modelled, drawn_graph, obstacle_to_refitting, refitted
from ..models.expert import Expert, shared_domain
from ..runtime.arrays import Array
from ..runtime.randomness import derive_seed
from ..scores.learning.readable import readable_variables
from ..scores.learning.training_worlds import shuffled_rows
from ..scores.state import PoolState
from ..structure.graphs import TRAINING_ROWS, Graph, by_name, search
from ..structure.hidden_causes import open_pairs
from ..structure.panel import Panel
from ..structure.removal import Descendants
from ..tables.row_weights import with_mean_one
from .comparison import accuracy_on
from .regression import QuickRegressions
from .relearning import Training, budget_of, other_rows, remade, scores_of


class Settlement(NamedTuple):
    """The drawn graphs of the experts whom a side changes, and the whole panel with them."""

    graphs: Mapping[str, Graph]
    panel: Panel


class Look(NamedTuple):
    """What the quick look finds of one side."""

    rank_gap_change: float
    unconstrained_gap_change: float
    #: About how far people would move in the ranking. It only orders the sides.
    size: float
    caveats: list[Caveat]


class Outcome(NamedTuple):
    """A pool that was made on the rows that are not held out."""

    accuracy: Accuracy
    selected: Array
    caveats: list[Caveat]


class Stakes:
    """One pool and its training rows. What all sides share is worked out once."""

    def __init__(self, state: PoolState, panel: Panel, training: Training, cut_off: CutOff) -> None:
        """`panel` has the drawn graphs before any is settled."""
        self._state = state
        self._panel = panel
        self._training = training
        self._cut_off = cut_off
        self._label = cut_off.goal.label
        self._has_budget = not budget_of(state).is_zero
        self._readable = readable_variables(panel, state.voting_rule)

        target = state.panel.target
        rows = labelled_rows(training.table, target, state.labels, **training.options)
        self.caveats = [*rows.caveats, *other_rows(state, training)]
        # From here on a row goes by its position, since the index may repeat.
        numbered = training.table.reset_index(drop=True)
        rows = labelled_rows(numbered, target, state.labels, **training.options)
        self._regressions = QuickRegressions(state.experts, rows, self._label)
        everyone = rows.everyone
        order = shuffled_rows(state.worlds(), everyone)
        held_out = everyone.table.index[order[: len(order) // CHECKING.held_out_one_in]]
        self._not_held_out = training.take(np.delete(np.arange(len(numbered)), held_out))

        read = [(name, shared_domain(state.experts, name)) for name in state.features]
        is_scored = ~has_missing(everyone.table, read if state.sampling.missing == "raise" else [])
        if not is_scored.any():
            raise FairPoolError(
                "Every row has a missing cell or an unknown label. Fill them in, or pass "
                "missing='integrate'."
            )
        if n_left_out := int((~is_scored).sum()):
            text = f"{n_left_out:,} rows that this pool cannot score are left out"
            self.caveats.append(Caveat("incomplete rows", text))
        self._people = everyone.take(is_scored)
        _, of_scoring = state.checked_scores(training.table.iloc[self._people.table.index])
        self.caveats += of_scoring
        scored_and_held_out = self._people.table.index.intersection(held_out)
        self._to_measure = rows.take(rows.table.index.isin(scored_and_held_out))
        self._sample = everyone.take(order[is_scored[order]][: CHECKING.people_in_a_quick_look])

    def look(self, settled: Settlement) -> Look:
        """Return a side's changes of the worst rank gaps, and the rough size of its stake."""
        # A learned score follows an expert only through their twins, and through the votes.
        names = [n for n in settled.graphs if self._needs_refit(n, settled.graphs[n])]
        experts, caveats = self._refitted(self._state.experts, settled, names, self._training)
        changed = {name: self._gaps(experts[name]) for name in names}
        before = _worst(self._gaps_as_drawn)
        own, unconstrained = _worst({**self._gaps_as_drawn, **changed}) - before
        if self._state.learning is None:
            size = self._mean_move(self._rough_scores_as_drawn, self._rough_scores(experts))
        else:
            features = (self._may_read(panel) for panel in (self._panel, settled.panel))
            size = self._mean_move(
                *(self._regressions.scores(x, self._sample.table) for x in features)
            )
        if self._has_budget:
            size = float(np.nanmax([size, abs(own), abs(unconstrained)]))
        return Look(float(own), float(unconstrained), size, caveats)

    def caveats_of_twins(self) -> list[Caveat]:
        """Return the caveats of the gaps. Where experts differ some are wrong, so none warns."""
        observed = ObservedRows(self._worlds, self._people)
        names = self._worlds.names
        hidden = [each for name in names for each in observed.hidden_causes(name, simulated=False)]
        return [replace(each, remedy="") for each in (*observed.caveats(names), *hidden)]

    def outcome(self, settled: Settlement) -> Outcome:
        """Return what the pool comes to with a side, when it is made without the held-out rows."""
        training = self._not_held_out
        # A score that is learned from rows gets no outcome from the experts, who may see all rows.
        rows = self._training if self._learns_from_rows else training
        experts, _ = self._refitted(self._experts_to_remake, settled, list(settled.graphs), rows)
        state = remade(self._state, experts, training)
        scores = self._scores(state, self._people.table)
        places = self._people.table.index.get_indexer(self._to_measure.table.index)
        accuracy, caveats = accuracy_on(self._to_measure, scores[places], self._label)
        caveats += state.learning.caveats if state.learning else ()
        return Outcome(accuracy, self._cut_off.selects(scores, self._people.population), caveats)

    @cached_property
    def unsettled(self) -> Outcome:
        """The same with nothing settled."""
        return self.outcome(Settlement({}, self._panel))

    @cached_property
    def noise(self) -> float:
        """The largest share of decisions that other rows or another seed change by themselves."""
        states = [self._state]
        for number in range(CHECKING.seeds_for_noise):
            seed = derive_seed(self._state.sampling.seed, "noise", number)
            sampling = replace(self._state.sampling, seed=seed, stored_noise={})
            reseeded = replace(self._state, sampling=sampling)
            states.append(remade(reseeded, self._experts_to_remake, self._not_held_out))
        scores = (self._scores(state, self._people.table) for state in states)
        weights = self._people.population
        return max(self.share_changed(self._cut_off.selects(each, weights)) for each in scores)

    def share_changed(self, selected: Array) -> float:
        """Return the share of people who get another decision than with nothing settled."""
        differs = selected != self.unsettled.selected
        return float(np.average(differs, weights=self._people.population))

    @property
    def _learns_from_rows(self) -> bool:
        return self._state.learning is not None and not self._state.learning.simulated

    @cached_property
    def _experts_to_remake(self) -> dict[str, Expert]:
        """The experts, of whom none brings a held-out outcome into the score."""
        experts = dict(self._state.experts)
        for name, expert in () if self._learns_from_rows else self._state.experts.items():
            graph = drawn_graph(expert)
            if not obstacle_to_refitting(expert, graph):
                experts[name], _ = self._refit(expert, graph, self._not_held_out, everything=True)
        return experts

    def _refitted(
        self,
        experts: Mapping[str, Expert],
        settled: Settlement,
        names: Collection[str],
        training: Training,
    ) -> tuple[dict[str, Expert], list[Caveat]]:
        experts = dict(experts)
        caveats = []
        for name in names:
            experts[name], own = self._refit(experts[name], settled.graphs[name], training)
            caveats += own
        return experts, caveats

    def _refit(
        self, expert: Expert, graph: Graph, training: Training, everything: bool = False
    ) -> tuple[Expert, list[Caveat]]:
        """Refit an expert under the weights that were given, unless their own fit had none."""
        fitted_on = expert.graph.graph.get(TRAINING_ROWS)
        given = [x for x in (training.population_weight, training.sample_weight) if x is not None]
        is_weighted = given and (fitted_on is None or fitted_on.weight_spread > 0)
        weights = with_mean_one(given[0]) if is_weighted else np.ones(len(training.table))
        seed = self._state.sampling.seed
        return refitted(expert, graph, training.table, weights, seed, everything=everything)

    def _needs_refit(self, name: str, drawn: Graph) -> bool:
        """Return whether a new graph can change the quick look at an expert."""
        expert = self._state.experts[name]
        if self._state.learning is None or expert.revealed:
            return True
        before, after = self._panel.graphs[name], as_modelled(expert, drawn)
        changed = {node for node in after if set(after.pred[node]) != set(before.pred[node])}
        changed |= {x for pair in set(open_pairs(after)) ^ set(open_pairs(before)) for x in pair}
        return any(
            changed
            & set(search(graph.succ, self._panel.protected))
            & set(search(graph.pred, self._reads))
            for graph in (before, after)
        )

    @property
    def _reads(self) -> list[str]:
        return by_name({*self._state.features, *self._readable})

    @cached_property
    def _worlds(self) -> Worlds:
        values = self._state.learning.values if self._state.learning else None
        return self._state.worlds(values, CHECKING.draws_in_refits, self._reads)

    @cached_property
    def _gaps_as_drawn(self) -> dict[str, Array]:
        return {name: self._gaps(expert) for name, expert in self._state.experts.items()}

    def _gaps(self, expert: Expert) -> Array:
        """Return the rank gaps of the pool's score and the unconstrained one, in a world."""
        worlds = self._worlds.with_expert(expert)
        if expert.name not in worlds.names:
            return np.full(2, np.nan)
        worlds.check_measurable(self._reads)
        sample = real_sample(worlds, expert.name, self._sample.table, self._sample.population)
        sample = sample.kept_in_memory()
        moving = worlds.twin_maker(expert.name).moving

        def gap(score: Callable[[pd.DataFrame], Any], reads: Collection[str]) -> float:
            if moving.isdisjoint(reads):
                return 0.0
            meter = measure_world(sample, lambda table: pd.DataFrame(score(table))).meter
            if not meter.has_ranks:
                raise FairPoolError(f"No row has twins in the world of {expert.name!r}.")
            return meter.rank_gap.value

        own = gap(lambda table: self._scores(self._state, table), self._state.features)
        unconstrained = gap(lambda x: self._regressions.scores(self._readable, x), self._readable)
        return np.array([own, unconstrained])

    def _may_read(self, panel: Panel) -> list[str]:
        """Return what the pool could learn from, were these the graphs."""
        barred = set() if self._has_budget else Descendants(panel).removed
        return [x for x in readable_variables(panel, self._state.voting_rule) if x not in barred]

    @cached_property
    def _rough_scores_as_drawn(self) -> Array:
        return self._rough_scores(self._state.experts)

    def _rough_scores(self, experts: Mapping[str, Expert]) -> Array:
        """Return the sample's scores by a pool that is not learned, from few draws."""
        state = self._state.with_experts(experts)
        n_samples = min(state.sampling.n_samples, CHECKING.draws_in_a_quick_look)
        sampling = replace(state.sampling, n_samples=n_samples, stored_noise={})
        return self._scores(replace(state, sampling=sampling), self._sample.table)

    def _scores(self, state: PoolState, table: pd.DataFrame) -> Array:
        """Return the scores, with a cell drawn that only a settled pool would miss."""
        if state is not self._state:
            state = replace(state, sampling=replace(state.sampling, missing="integrate"))
        return scores_of(state, state.scores(table), self._label)

    def _mean_move(self, before: Array, after: Array) -> float:
        """Return the sample's mean change of percentile between two scores."""
        weights = self._sample.population
        moves = Percentiles(after, weights)(after) - Percentiles(before, weights)(before)
        return float(np.average(np.abs(moves), weights=weights))


def _worst(gaps: Mapping[str, Array]) -> Array:
    """Return each score's largest gap over the worlds that have twins."""
    return np.asarray(np.fmax.reduce(list(gaps.values())))
