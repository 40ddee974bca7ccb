"""The rows on which the sides of a pool's disputes are tried, and the refits that a side needs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import Caveat, FairPoolError
from ..evidence.labelled import has_missing, labelled_rows
from ..evidence.thresholds import CHECKING
from ..models.adapters.settling import refitted
from ..models.expert import Expert, shared_domain
from ..runtime.arrays import Array
from ..scores.learning.training_worlds import shuffled_rows
from ..scores.state import PoolState
from ..structure.graphs import TRAINING_ROWS, Graph
from ..structure.panel import Panel
from ..tables.row_weights import with_mean_one
from .relearning import Training, other_rows


class Settlement(NamedTuple):
    """The drawn graphs of the experts whom a side changes, and the whole panel with them."""

    graphs: Mapping[str, Graph]
    panel: Panel


class Trial:
    """One pool and its training rows. A row's label is its position, as an index may repeat."""

    def __init__(self, state: PoolState, training: Training, label: Any) -> None:
        self.state = state
        self.training = training
        self.label = label
        target = state.panel.target
        as_given = labelled_rows(training.table, target, state.labels, **training.options)
        self.caveats = [*as_given.caveats, *other_rows(state, as_given)]
        numbered = training.table.reset_index(drop=True)
        #: The rows that have an outcome.
        self.labelled = labelled_rows(numbered, target, state.labels, **training.options)

        everyone = self.labelled.everyone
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
        #: All whom the pool can score.
        self.people = everyone.take(is_scored)
        output, of_scoring = state.checked_scores(training.table.iloc[self.people.table.index])
        self.own_scores = output[:, state.labels.column_of(label)]
        self.caveats += of_scoring

        order = shuffled_rows(state.worlds(), everyone)
        self.sample = everyone.take(order[is_scored[order]][: CHECKING.people_in_a_quick_look])
        #: The rows' positions, in a random order that their own order does not change.
        self.shuffled = everyone.table.index[order].to_numpy()

    def scores(self, state: PoolState, table: pd.DataFrame) -> Array:
        """Return a pool's scores. A settled one draws a missing cell that only it reads."""
        if state is not self.state:
            state = replace(state, sampling=replace(state.sampling, missing="integrate"))
        return state.scores(table)[:, state.labels.column_of(self.label)]

    def refit(
        self,
        experts: Mapping[str, Expert],
        graphs: Mapping[str, Graph],
        training: Training,
        *,
        everything: bool = False,
    ) -> tuple[dict[str, Expert], list[Caveat]]:
        """Return the experts, some with other graphs. One who had no weights gets none."""
        experts = dict(experts)
        caveats = []
        given = [x for x in (training.population_weight, training.sample_weight) if x is not None]
        seed = self.state.sampling.seed
        for name, graph in graphs.items():
            fitted_on = experts[name].graph.graph.get(TRAINING_ROWS)
            is_weighted = given and (fitted_on is None or fitted_on.weight_spread > 0)
            weights = with_mean_one(given[0]) if is_weighted else np.ones(len(training.table))
            experts[name], own = refitted(
                experts[name], graph, training.table, weights, seed, everything=everything
            )
            caveats += own
        return experts, caveats
