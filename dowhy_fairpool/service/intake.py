"""Read a batch as a rule does: its own columns alone, their scores, and what each contributes."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import Caveat
from ..models.expert import shared_domain
from ..runtime.arrays import Array, take_rows
from ..scores.explanation.contributions import explanation_table
from ..scores.explanation.sampled import SampledContributions
from ..scores.learning.scorecard import Scorecard
from ..scores.state import PoolState
from ..tables.columns import (
    check_table,
    encode_columns,
    match_columns,
    naming_rows,
    require_columns,
)

_LACKING = (
    "The table has no column for {names}.{hint} A rule needs every feature, even where a missing "
    "cell would be drawn. Add the column."
)
# Exact Shapley values of more features cost far more than sampled ones.
_MAX_EXACT = 3


class Batch(NamedTuple):
    """Some people's features."""

    table: pd.DataFrame
    #: By feature, as `Domain.encode` gives them.
    codes: dict[str, Array]

    def take(self, rows: slice | Array) -> Batch:
        """Return some of the rows."""
        return Batch(self.table.iloc[rows], take_rows(self.codes, rows))


class Intake:
    """A pool, the label whose probability is its score, and the features that a rule reads."""

    def __init__(self, state: PoolState, label: Any, features: tuple[str, ...]) -> None:
        self.state = state
        self.label = label
        self.features = features
        self.domains = {name: shared_domain(state.experts, name) for name in features}
        self._place = state.labels.column_of(label)
        self.scorecard: Scorecard | None = None
        if state.learned is not None and state.learning is not None and state.learning.additive:
            self.scorecard = Scorecard(state.learned, label)

    @classmethod
    def for_reference(cls, state: PoolState, label: Any, reference: pd.DataFrame) -> Intake:
        """Read a latent only if the reference has its column, and then always."""
        given = match_columns(check_table(reference).columns, state.features, state.panel.variables)
        required = {name for each in state.samplers_in_use for name in each.holding.required}
        return cls(state, label, tuple(n for n in state.features if n in given or n in required))

    def read(self, table: pd.DataFrame, *, allow_lacking: bool = False) -> Batch:
        """Return a table's features. A column that is allowed to lack is wholly missing."""
        variables = self.state.panel.variables
        columns = match_columns(check_table(table).columns, self.features, variables)
        if not allow_lacking:
            require_columns(table, self.features, columns, _LACKING)
        with naming_rows(table.index):
            codes = encode_columns(table, self.domains, columns)
        if len(self.features) < len(self.state.features):
            table = table[list(columns.values())]
        empty = np.full(len(table), np.nan)
        return Batch(table, {name: codes.get(name, empty) for name in self.features})

    def is_missing(self, batch: Batch) -> Array:
        """Return where a cell is empty or an unknown label, with shape ``(n_rows, n_features)``."""
        lacking = [self.domains[name].lacking(codes) for name, codes in batch.codes.items()]
        return np.array(lacking, dtype=bool).reshape(len(self.features), len(batch.table)).T

    def scores(self, batch: Batch) -> tuple[Array, list[Caveat]]:
        """Return each row's score, and the caveats of the rows."""
        scores, caveats = self.state.checked_scores(batch.table)
        return scores[:, self._place], caveats

    def twin_scores(self, table: pd.DataFrame) -> Array:
        """Return the scores of rows that need no check."""
        return self.state.scores(table)[:, self._place]

    def possible_scores(self, batch: Batch) -> Array:
        """Return the same, with NaN for a row whose missing cell the pool would refuse."""
        scored: Any = np.ones(len(batch.table), dtype=bool)
        if self.state.sampling.missing == "raise":
            scored = ~self.is_missing(batch).any(axis=1)
        scores = np.full(len(scored), np.nan)
        if scored.any():
            scores[scored] = self.twin_scores(batch.table[scored])
        return scores

    def points(self, batch: Batch) -> Array | None:
        """Return a scorecard's points, with shape ``(n_rows, n_features)``, if there is one."""
        if self.scorecard is None:
            return None
        return self.scorecard.points(batch.codes, len(batch.table))

    @property
    def needs_sampling(self) -> bool:
        """Whether exact Shapley values would be slow. A learned score gives them by its terms."""
        learned = self.state.learned
        has_terms = learned is not None and learned.follows_its_sum
        return len(self.features) > _MAX_EXACT and not has_terms

    def contributions(self, people: pd.DataFrame, *, sampled: bool) -> Array:
        """Return Shapley values in that shape, against people simulated from the experts."""
        if sampled:
            return self._sampled.of_each(self._by_feature(people))
        return explanation_table(self.state, people, None, self.label).to_numpy()[:, :-1]

    def mean_contributions(self, people: pd.DataFrame, weights: Array) -> Array:
        """Return the weighted mean of some people's Shapley values."""
        if not self.needs_sampling:
            exact = self.contributions(people, sampled=False)
            return np.asarray(np.average(exact, axis=0, weights=weights))
        return self._sampled.mean_of(self._by_feature(people), weights)

    @cached_property
    def _sampled(self) -> SampledContributions:
        return SampledContributions(self.state, self.features, self._place)

    def _by_feature(self, table: pd.DataFrame) -> pd.DataFrame:
        columns = match_columns(table.columns, self.features, self.state.panel.variables)
        return table[list(columns.values())].set_axis(list(columns), axis=1)
