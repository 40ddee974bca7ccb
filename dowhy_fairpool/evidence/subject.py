"""What an audit measured, so that it cannot be passed off as the audit of something else."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..counterfactuals.worlds import Worlds
from ..runtime.arrays import Array


class Subject(NamedTuple):
    """The predictor, the experts, the question and the people."""

    #: The pool's fingerprint, or None for another kind of predictor.
    fingerprint: str | None
    #: By expert, a digest of their model. Only the audit of a pool has them.
    experts: dict[str, str]
    protected: tuple[str, ...]
    resolving: tuple[str, ...]
    #: The protected values to compare, where the user chose them.
    chosen_values: Any
    #: A digest of each of the table's columns; None for simulated people.
    columns: dict[Any, int] | None
    weights: Array

    def difference_from(self, wanted: Subject) -> str:
        """Say what else was audited than is wanted, or nothing. Simulated people always serve."""
        if self.fingerprint != wanted.fingerprint:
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
        return "" if np.array_equal(self.weights, wanted.weights) else "other population weights"


def subject_of(
    fingerprint: str | None, worlds: Worlds, table: pd.DataFrame | None, weights: Array
) -> Subject:
    """Return the subject of an audit of a table or, with none, of simulated people."""
    experts = worlds.experts if fingerprint else {}
    return Subject(
        fingerprint=fingerprint,
        experts={name: expert.digest for name, expert in experts.items()},
        protected=worlds.panel.protected,
        resolving=worlds.panel.resolving,
        chosen_values=worlds.values,
        columns=None if table is None else {name: _digest(table[name]) for name in table.columns},
        weights=weights,
    )


def _digest(column: pd.Series[Any]) -> int:
    try:
        cells = pd.util.hash_pandas_object(column, index=False)
    except (TypeError, ValueError, NotImplementedError):  # Cells that hold collections.
        cells = pd.util.hash_pandas_object(column.map(repr), index=False)
    return int(cells.to_numpy() @ np.arange(1, 2 * len(cells), 2, dtype=np.uint64))
