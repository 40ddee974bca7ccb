"""Identify what an audit measured, so that a report can reject the audit of something else."""

from __future__ import annotations

import hashlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..counterfactuals.worlds import Worlds
from ..errors import listing
from ..runtime.arrays import Array
from ..structure.graphs import by_name
from ..tables.columns import match_columns
from .predictors import Predictor


class Subject(NamedTuple):
    """The predictor, the experts, the question and the people."""

    #: A pool's fingerprint. For another predictor, a digest of its scores for the people.
    fingerprint: str | None
    #: By expert, a digest of their model.
    experts: dict[str, str]
    protected: tuple[str, ...]
    resolving: tuple[str, ...]
    #: The protected values to compare, where the user chose them.
    chosen_values: Any
    #: A digest of each of the table's columns; None for simulated people.
    columns: dict[Any, int] | None
    weights: Array
    #: The variables that the score reads and the table has a column for.
    columns_read: frozenset[str]
    #: With these, another score can be measured on the same twins.
    n_draws: int
    seed: int
    twin_correlation: float

    @property
    def digest(self) -> str:
        """A digest of the score, the experts, the question and the people, for a table's attrs."""
        roles = (
            self.fingerprint,
            sorted(self.experts.items(), key=str),
            self.protected,
            self.resolving,
        )
        cells = sorted((self.columns or {}).items(), key=str)
        return hashlib.sha256(repr((roles, cells)).encode() + self.weights.tobytes()).hexdigest()

    def difference_from(self, wanted: Subject) -> str:
        """Say what else was audited than is wanted, or nothing. Simulated people match any rows."""
        if self.fingerprint is None or self.fingerprint != wanted.fingerprint:
            return "another predictor"
        if self.experts != wanted.experts:
            return "other experts' worlds"
        if (self.protected, self.resolving) != (wanted.protected, wanted.resolving):
            return "other protected or resolving variables"
        if self.columns is None or wanted.columns is None:
            return ""
        shared = set(self.columns) & set(wanted.columns)
        if not shared or any(self.columns[name] != wanted.columns[name] for name in shared):
            return "other rows"
        if self.columns_read != wanted.columns_read:
            differing = listing(by_name(self.columns_read ^ wanted.columns_read))
            return f"a table with other columns ({differing})"
        return "" if np.array_equal(self.weights, wanted.weights) else "other population weights"


def subject_of(
    predict: Predictor, worlds: Worlds, table: pd.DataFrame | None, weights: Array
) -> Subject:
    """Return the subject of an audit of a table or, with none, of simulated people."""
    fingerprint = predict.fingerprint
    columns = None
    columns_read: frozenset[str] = frozenset()
    if table is not None:
        columns = {name: _digest(table[name]) for name in table.columns}
        reads = predict.reads or ()
        columns_read = frozenset(match_columns(table.columns, reads, reads))
        if fingerprint is None:
            fingerprint = str([_digest(scores) for _, scores in predict(table).items()])
    return Subject(
        fingerprint=fingerprint,
        experts={name: expert.digest for name, expert in worlds.experts.items()},
        protected=worlds.panel.protected,
        resolving=worlds.panel.resolving,
        chosen_values=worlds.values,
        columns=columns,
        weights=weights,
        columns_read=columns_read,
        n_draws=worlds.n_draws,
        seed=worlds.seed,
        twin_correlation=worlds.twin_correlation,
    )


def _digest(column: pd.Series[Any]) -> int:
    try:
        cells = pd.util.hash_pandas_object(column, index=False)
    except (TypeError, ValueError, NotImplementedError):  # Cells that hold collections.
        cells = pd.util.hash_pandas_object(column.map(repr), index=False)
    return int(cells.to_numpy() @ np.arange(1, 2 * len(cells), 2, dtype=np.uint64))
