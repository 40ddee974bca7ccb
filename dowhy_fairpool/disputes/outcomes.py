"""Make a pool again with a side settled, and measure its accuracy and its decisions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import Caveat
from ..evidence.accuracy import Accuracy
from ..evidence.decisions import CutOff
from ..evidence.thresholds import CHECKING
from ..models.adapters.settling import drawn_graph, obstacle_to_refitting
from ..models.expert import Expert
from ..runtime.arrays import Array
from ..runtime.randomness import derive_seed
from ..structure.graphs import Graph
from .comparison import accuracy_on
from .relearning import remade
from .trial import Trial


class Outcome(NamedTuple):
    """A pool that was made without the held-out rows: its accuracy on those, and all decisions."""

    accuracy: Accuracy
    selected: Array
    caveats: list[Caveat]


class Outcomes:
    """What one pool comes to under each side."""

    def __init__(self, trial: Trial, cut_off: CutOff) -> None:
        self._trial = trial
        self._cut_off = cut_off
        positions = np.arange(len(trial.training.table))
        self._not_held_out = trial.training.take(np.delete(positions, trial.held_out))
        scored_and_held_out = trial.people.table.index.intersection(trial.held_out)
        self._to_measure = trial.labelled.take(trial.labelled.table.index.isin(scored_and_held_out))
        learning = trial.state.learning
        # A score that is learned from rows gets no outcome from the experts, who may see all rows.
        self._experts_see_all = learning is not None and not learning.simulated

    def under(self, graphs: Mapping[str, Graph]) -> Outcome:
        """Return the outcome, were these some experts' drawn graphs."""
        trial = self._trial
        rows = trial.training if self._experts_see_all else self._not_held_out
        experts, _ = trial.refit(self._experts, graphs, rows)
        state = remade(trial.state, experts, self._not_held_out)
        scores = trial.scores(state, trial.people.table)
        places = trial.people.table.index.get_indexer(self._to_measure.table.index)
        accuracy, caveats = accuracy_on(self._to_measure, scores[places], trial.label)
        caveats += state.learning.caveats if state.learning else ()
        return Outcome(accuracy, self._selected(scores), caveats)

    @cached_property
    def unsettled(self) -> Outcome:
        """The outcome with nothing settled."""
        return self.under({})

    @cached_property
    def noise(self) -> float:
        """The largest share of decisions that other rows or another seed change by themselves."""
        trial = self._trial
        scores = [trial.own_scores]
        for number in range(CHECKING.seeds_for_noise):
            seed = derive_seed(trial.state.sampling.seed, "noise", number)
            sampling = replace(trial.state.sampling, seed=seed, stored_noise={})
            reseeded = replace(trial.state, sampling=sampling)
            state = remade(reseeded, self._experts, self._not_held_out)
            scores.append(trial.scores(state, trial.people.table))
        return max(self.share_changed(self._selected(each)) for each in scores)

    def share_changed(self, selected: Array) -> float:
        """Return the share of people who get another decision than with nothing settled."""
        differs = selected != self.unsettled.selected
        return float(np.average(differs, weights=self._trial.people.population))

    def _selected(self, scores: Array) -> Array:
        return self._cut_off.selects(scores, self._trial.people.population)

    @cached_property
    def _experts(self) -> Mapping[str, Expert]:
        """The experts, of whom none brings a held-out outcome into the score."""
        experts = self._trial.state.experts
        if self._experts_see_all:
            return experts
        graphs = {name: drawn_graph(expert) for name, expert in experts.items()}
        graphs = {n: x for n, x in graphs.items() if not obstacle_to_refitting(experts[n], x)}
        return self._trial.refit(experts, graphs, self._not_held_out, everything=True)[0]
