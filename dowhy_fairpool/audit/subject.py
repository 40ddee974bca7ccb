"""What an audit measured, so that it cannot be passed off as the audit of something else."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..runtime.arrays import Array
from ..structure.panel import Panel


class Subject(NamedTuple):
    """The predictor, the question and the people."""

    #: The pool's fingerprint, or None for another kind of predictor.
    fingerprint: str | None
    protected: tuple[str, ...]
    resolving: tuple[str, ...]
    #: A digest of each of the table's columns; None for simulated people.
    columns: dict[Any, int] | None
    weights: Array

    def difference_from(self, wanted: Subject) -> str:
        """Say what else was audited than is wanted, or nothing. Simulated people always serve."""
        if self.fingerprint != wanted.fingerprint:
            return "another predictor"
        if (self.protected, self.resolving) != (wanted.protected, wanted.resolving):
            return "other protected or resolving variables"
        if self.columns is None or wanted.columns is None:
            return ""
        shared = set(self.columns) & set(wanted.columns)
        if not shared or any(self.columns[name] != wanted.columns[name] for name in shared):
            return "other rows"
        return "" if np.array_equal(self.weights, wanted.weights) else "other population weights"


def subject_of(
    fingerprint: str | None, panel: Panel, table: pd.DataFrame | None, weights: Array
) -> Subject:
    """Return the subject of an audit of a table or, with none, of simulated people."""
    columns = None if table is None else {name: _digest(table[name]) for name in table.columns}
    return Subject(fingerprint, panel.protected, panel.resolving, columns, weights)


def _digest(column: pd.Series[Any]) -> int:
    try:
        cells = pd.util.hash_pandas_object(column, index=False)
    except (TypeError, ValueError, NotImplementedError):  # Cells that hold collections.
        cells = pd.util.hash_pandas_object(column.map(repr), index=False)
    return int(cells.to_numpy() @ np.arange(1, 2 * len(cells), 2, dtype=np.uint64))
