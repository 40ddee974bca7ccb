"""A quick look at each side, on a sample of the rows. It picks the few to make the pool again for.

It gives the change of the worst rank gap, and a rough size of the change in the ranking.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import Caveat, FairPoolError
from ..evidence.measurement import ObservedRows, measure_world
from ..evidence.ranks import Percentiles
from ..evidence.samples import WorldSample, real_sample
from ..evidence.thresholds import CHECKING
from ..models.expert import Expert
from ..runtime.arrays import Array
from ..scores.learning.readable import readable_variables
from ..structure.graphs import by_name, search
from ..structure.hidden_causes import open_pairs
from ..structure.panel import Panel
from ..structure.removal import Descendants
from .regression import QuickRegressions
from .relearning import budget_of
from .trial import Settlement, Trial


class Look(NamedTuple):
    """What is found of one side."""

    rank_gap_change: float
    unconstrained_gap_change: float
    #: About how far people would move in the ranking. It only orders the sides.
    size: float
    caveats: list[Caveat]


class _Gaps(NamedTuple):
    """In one world, the rank gap of the pool's score and that of the unconstrained one."""

    own: float
    unconstrained: float
    caveats: list[Caveat]


class QuickLook:
    """One pool's sides. `panel` has the drawn graphs before any is settled."""

    def __init__(self, trial: Trial, panel: Panel) -> None:
        self._trial = trial
        self._state = state = trial.state
        self._panel = panel
        self._has_budget = not budget_of(state).is_zero
        self._regressions = QuickRegressions(state.experts, trial.labelled, trial.label)
        self._readable = readable_variables(panel, state.voting_rule)
        self._reads = by_name({*state.features, *self._readable})
        values = state.learning.values if state.learning else None
        self._worlds = state.worlds(values, CHECKING.draws_in_refits, self._reads)
        self._gaps_as_drawn = {name: self._gaps(state.experts[name]) for name in self._worlds.names}

    def at(self, settled: Settlement) -> Look:
        """Return a side's changes of the worst rank gaps, and the rough size of its stake."""
        trial = self._trial
        graphs = {n: x for n, x in settled.graphs.items() if self._needs_refit(n, settled.panel)}
        experts, caveats = trial.refit(self._state.experts, graphs, trial.training)
        changed = {n: self._gaps(experts[n]) for n in graphs if n in self._gaps_as_drawn}
        caveats += [each for gaps in changed.values() for each in gaps.caveats]
        own, unconstrained = _worst(self._gaps_as_drawn | changed) - _worst(self._gaps_as_drawn)
        moves = self._percentiles(experts, settled.panel) - self._percentiles_as_drawn
        weights = trial.sample.population
        size = float(np.average(np.abs(moves), weights=weights))
        if self._has_budget:
            size = float(np.nanmax([size, abs(own), abs(unconstrained)]))
        return Look(float(own), float(unconstrained), size, caveats)

    def shared_caveats(self) -> list[Caveat]:
        """Return the caveats of every gap. Where experts differ some are wrong, so none warns."""
        observed = ObservedRows(self._worlds, self._trial.people)
        caveats = list(observed.caveats(self._worlds.names))
        for name, gaps in self._gaps_as_drawn.items():
            caveats += [*gaps.caveats, *observed.hidden_causes(name, simulated=False)]
        return [replace(each, remedy="") for each in caveats]

    def _needs_refit(self, name: str, settled: Panel) -> bool:
        """Return whether a new graph can change what is found of an expert.

        A learned score follows an expert only through their twins, and through the votes.
        """
        expert = self._state.experts[name]
        if self._state.learning is None or expert.revealed:
            return True
        before, after = self._panel.graphs[name], settled.graphs[name]
        changed = {node for node in after if set(after.pred[node]) != set(before.pred[node])}
        changed |= {x for pair in set(open_pairs(after)) ^ set(open_pairs(before)) for x in pair}
        return any(
            changed
            & set(search(graph.succ, self._panel.protected))
            & set(search(graph.pred, self._reads))
            for graph in (before, after)
        )

    def _gaps(self, expert: Expert) -> _Gaps:
        """Return a world's gaps, with NaN where its twins are refused."""
        name = expert.name
        worlds = self._worlds.with_expert(expert)
        people = self._trial.sample
        caveats = []

        @cache
        def sample() -> WorldSample:
            return real_sample(worlds, name, people.table, people.population).kept_in_memory()

        def gap(score: Callable[[pd.DataFrame], Array], reads: Collection[str]) -> float:
            reading = replace(worlds, reads=reads)
            try:
                reading.check_measurable(reads)
                if not reading.moves_what_is_read(name):
                    return 0.0
                meter = measure_world(sample(), lambda table: pd.DataFrame(score(table))).meter
            except FairPoolError as error:
                text = f"a rank gap is not measured, as {name} has no twins for these rows"
                caveats.append(replace(Caveat.of_refusal("not measured", text, error), remedy=""))
                return math.nan
            if not meter.audited.all():
                text = "rank gaps leave out rows that have no twins"
                caveats.append(Caveat("skipped rows", text, experts=[name]))
            return meter.rank_gap.value

        own = gap(partial(self._trial.scores, self._state), self._state.features)
        unconstrained = gap(partial(self._regressions.scores, self._readable), self._readable)
        return _Gaps(own, unconstrained, caveats)

    @cached_property
    def _percentiles_as_drawn(self) -> Array:
        return self._percentiles(self._state.experts, self._panel)

    def _percentiles(self, experts: Mapping[str, Expert], panel: Panel) -> Array:
        """Return about where the sample's people would rank, with these experts and graphs."""
        is_learned = self._state.learning is not None
        scores = self._stand_in_scores(panel) if is_learned else self._rough_scores(experts)
        return Percentiles(scores, self._trial.sample.population)(scores)

    def _stand_in_scores(self, panel: Panel) -> Array:
        """Return a regression's scores on what the pool could learn from, with these graphs."""
        barred = set() if self._has_budget else Descendants(panel).removed
        names = [x for x in readable_variables(panel, self._state.voting_rule) if x not in barred]
        return self._regressions.scores(names, self._trial.sample.table)

    def _rough_scores(self, experts: Mapping[str, Expert]) -> Array:
        """Return the sample's scores by a pool that is not learned, from few draws."""
        state = self._state.with_experts(experts)
        n_samples = min(state.sampling.n_samples, CHECKING.draws_in_a_quick_look)
        sampling = replace(state.sampling, n_samples=n_samples, stored_noise={})
        return self._trial.scores(replace(state, sampling=sampling), self._trial.sample.table)


def _worst(by_world: Mapping[str, _Gaps]) -> Array:
    """Return each score's largest gap. It is not known if that of any world is not."""
    if not by_world:
        return np.full(2, np.nan)
    return np.asarray(
        np.max([(gaps.own, gaps.unconstrained) for gaps in by_world.values()], axis=0)
    )
