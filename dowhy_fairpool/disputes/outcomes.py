"""Make a pool again with a side settled, and measure its accuracy and its decisions."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import Caveat, FairPoolError
from ..evidence.accuracy import Accuracy
from ..evidence.decisions import CutOff
from ..evidence.labelled import Labelled
from ..evidence.ranks import Percentiles
from ..evidence.thresholds import CHECKING
from ..models.adapters.settling import drawn_graph, obstacle_to_refitting
from ..models.expert import Expert
from ..runtime.arrays import Array
from ..runtime.randomness import derive_seed
from ..scores.pool_caveats import pool_caveats
from ..structure.graphs import Graph
from .comparison import accuracy_on
from .relearning import Training, remade
from .trial import Trial


class Outcome(NamedTuple):
    """What a side changes, in the mean over the runs."""

    accuracy_change: float
    accuracy_change_error: float
    decisions_changed: float
    decisions_noise: float
    caveats: list[Caveat]


class _Split(NamedTuple):
    """Rows to make a pool from, others to measure it on, and experts who bring it none of those."""

    training: Training
    held_out: Labelled
    experts: Mapping[str, Expert]


class _Run(NamedTuple):
    """A pool that was made without the held-out rows: its accuracy on those, and all decisions."""

    accuracy: Accuracy
    #: Each person's chance to be selected.
    selected: Array
    caveats: list[Caveat]


class Outcomes:
    """What one pool comes to under each side."""

    def __init__(self, trial: Trial, cut_off: CutOff) -> None:
        self._trial = trial
        self._cut_off = cut_off
        learning = trial.state.learning
        # A score that is learned from rows gets no outcome from the experts, who may see all rows.
        self._experts_see_all = learning is not None and not learning.simulated

    def under(self, graphs: Mapping[str, Graph]) -> Outcome:
        """Return what would change, were these some experts' drawn graphs."""
        if self._unsettled and (runs := self._runs_unless_refused(graphs)):
            return self._on_splits(runs)
        return self._on_all_rows(graphs)

    def _on_all_rows(self, graphs: Mapping[str, Graph]) -> Outcome:
        """Make the pool once, under its own seed, as settling the side would."""
        trial = self._trial
        settled, _ = trial.refit(trial.state.experts, graphs, trial.training)
        state = remade(trial.state, settled, trial.training, checks_twins=False)
        scores = trial.scores(state, trial.people.table)
        changed = self._share_apart(self._selected(scores), self._selected(trial.own_scores))
        text = (
            "accuracy and noise are not measured, as a pool was refused on fewer rows, so the "
            "decisions are those of one run on all rows"
        )
        return Outcome(math.nan, math.nan, changed, math.nan, [Caveat("not measured", text)])

    def _on_splits(self, runs: list[_Run]) -> Outcome:
        pairs = list(zip(runs, self._unsettled, strict=True))
        differences = [after.accuracy.minus(before.accuracy) for after, before in pairs]
        values = [each.value for each in differences]
        of_rows = math.hypot(*(each.error for each in differences)) / len(differences)
        # The runs differ by the luck of their held-out rows, and by that of learning too.
        error = np.maximum(of_rows, np.std(values, ddof=1) / math.sqrt(len(values)))
        shares = [self._share_apart(after.selected, before.selected) for after, before in pairs]
        changed = float(np.mean(shares))
        own = self._selected(self._trial.own_scores)
        by_rows = (self._share_apart(own, run.selected) for run in self._unsettled)
        noise = max(float(np.ptp(shares)), *by_rows)
        caveats = self._caveats(runs)
        if 0 < changed <= noise:
            text = f"this is within noise, which changes up to {noise:.1%} of decisions"
            caveats.append(Caveat("within noise", text))
        return Outcome(float(np.mean(values)), float(error), changed, noise, caveats)

    def _caveats(self, runs: list[_Run]) -> list[Caveat]:
        """Return those that bear on the figures, and those of learning that a side brings."""
        before = [each for run in self._unsettled for each in run.caveats]
        known = set().union(*map(_subjects, before))
        caveats = [
            replace(each, statement=f"with nothing settled, {each.statement}")
            for each in before
            if each.code == "ties at cut-off"
        ][:1]
        found: dict[str, Caveat] = {}
        for each in (each for run in runs for each in run.caveats):
            is_of_figures = each.code in ("not measured", "ties at cut-off")
            if is_of_figures or not _subjects(each) <= known:
                found.setdefault(each.code, each)
        return [*found.values(), *caveats]

    @cached_property
    def _unsettled(self) -> list[_Run]:
        return self._runs_unless_refused({})

    def _runs_unless_refused(self, graphs: Mapping[str, Graph]) -> list[_Run]:
        """Return the runs, or none: a budget that all rows just meet may be refused on fewer."""
        try:
            return self._runs(graphs)
        except FairPoolError:
            return []

    def _runs(self, graphs: Mapping[str, Graph]) -> list[_Run]:
        """Make the pool on each split, under a seed of its own. Learning has luck in both."""
        trial = self._trial
        weights = trial.people.population
        on_all_rows = None
        if self._experts_see_all:
            on_all_rows, _ = trial.refit(trial.state.experts, graphs, trial.training)
        runs = []
        for number, (training, held_out, experts) in enumerate(self._splits):
            settled = on_all_rows or trial.refit(experts, graphs, training)[0]
            seed = derive_seed(trial.state.sampling.seed, "again", number)
            sampling = replace(trial.state.sampling, seed=seed, stored_noise={})
            reseeded = replace(trial.state, sampling=sampling)
            # The checks are slow, and a second run would only repeat their findings.
            state = remade(reseeded, settled, training, checks_twins=not number)
            scores = trial.scores(state, trial.people.table)
            places = trial.people.table.index.get_indexer(held_out.table.index)
            accuracy, caveats = accuracy_on(held_out, scores[places], trial.label)
            selected = self._selected(scores)
            by_lot = np.average((selected > 0) & (selected < 1), weights=weights)
            if by_lot > CHECKING.max_tie_shift:
                text = f"{by_lot:.0%} of the people tie at the cut-off, where a lot decides"
                caveats.append(Caveat("ties at cut-off", text))
            caveats += [*pool_caveats(state), *(state.learning.caveats if state.learning else ())]
            runs.append(_Run(accuracy, selected, caveats))
        return runs

    def _share_apart(self, first: Array, second: Array) -> float:
        return float(np.average(np.abs(first - second), weights=self._trial.people.population))

    def _selected(self, scores: Array) -> Array:
        """Return each person's chance to be selected, where a lot decides a tie at the cut-off.

        Selecting all who tie would make a stake jump with the size of a heap.
        """
        weights = self._trial.people.population
        share = self._cut_off.n_selected(weights.sum()) / weights.sum()
        ranked = self._cut_off.goal.sign * scores
        percentiles = Percentiles(ranked, weights)
        below, not_above = (percentiles.at(np.array([x, x])) for x in percentiles.places(ranked))
        return np.asarray(np.clip((not_above - (1 - share)) / (not_above - below), 0, 1))

    @cached_property
    def _splits(self) -> list[_Split]:
        trial = self._trial
        experts = trial.state.experts
        graphs = {} if self._experts_see_all else {n: drawn_graph(x) for n, x in experts.items()}
        graphs = {n: x for n, x in graphs.items() if not obstacle_to_refitting(experts[n], x)}
        positions = np.arange(len(trial.training.table))
        splits = []
        for fold in np.array_split(trial.shuffled, CHECKING.n_folds)[: CHECKING.runs_per_side]:
            training = trial.training.take(np.delete(positions, fold))
            scored = trial.people.table.index.intersection(pd.Index(fold))
            held_out = trial.labelled.take(trial.labelled.table.index.isin(scored))
            refits, _ = trial.refit(experts, graphs, training, everything=True)
            splits.append(_Split(training, held_out, refits))
        return splits


def _subjects(caveat: Caveat) -> set[tuple[str, object]]:
    return {(caveat.code, name) for name in caveat.variables or [None]}
