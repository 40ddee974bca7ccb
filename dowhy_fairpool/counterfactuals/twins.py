"""Twins as rows of a table, with their probabilities."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import RowError
from ..models.expert import Expert
from ..runtime.arrays import Array, distinct_rows, take_rows, take_runs
from ..tables.spelling import ColumnWriter

_FEW_SETTINGS = 20


class Cases(NamedTuple):
    """What rows' noise may be. A case is one or more posterior draws that give the same twins."""

    #: Each case's row, in order. Shape ``(n_cases,)``.
    rows: Array
    #: Each case's share of its row's draws. Shape ``(n_cases,)``.
    weights: Array
    #: A twin's position, or -1 where the setting is the row's own. Shape ``(n_cases, n_settings)``.
    twins: Array

    def largest(self, by_twin: Array) -> Array:
        """Return each case's largest value over its twins. The row itself counts as 0."""
        # The position -1 picks the 0 at the end.
        with_own_row = np.append(by_twin, 0)  # (n_twins + 1,)
        return np.asarray(with_own_row[self.twins].max(axis=1))

    def mean_largest(self, by_twin: Array, n_rows: int) -> Array:
        """Return each row's largest value over protected settings, averaged over its cases."""
        return np.bincount(self.rows, self.weights * self.largest(by_twin), n_rows)

    def twin_weights(self, n_twins: int) -> Array:
        """Return each twin's posterior probability."""
        has_twin = self.twins >= 0  # (n_cases, n_settings)
        weights = np.broadcast_to(self.weights[:, None], has_twin.shape)
        # With no twin at all, NumPy would count in integers.
        return np.bincount(self.twins[has_twin], weights[has_twin], n_twins).astype(float)


class Twins(NamedTuple):
    """The twins of some of a table's rows. `owners` and the cases count rows by place in `rows`."""

    #: The positions of the rows that have twins.
    rows: Array
    #: The distinct twins, with the table's columns and their rows' labels.
    table: pd.DataFrame
    #: Each twin's row. Shape ``(n_twins,)``.
    owners: Array
    cases: Cases


class EncodedTwins(NamedTuple):
    """The same before they are written: each twin's row, and its values by variable."""

    owners: Array  # (n_twins,)
    values: dict[str, Array]  # each (n_twins,)
    cases: Cases

    def for_rows(self, picks: Array, n_rows: int) -> EncodedTwins:
        """Return the twins of rows that each equal one of these `n_rows` rows."""
        n_twins = np.bincount(self.owners, minlength=n_rows)  # (n_rows,)
        n_cases = np.bincount(self.cases.rows, minlength=n_rows)  # (n_rows,)
        owners, twin_index = take_runs(n_twins, picks)
        case_rows, case_index = take_runs(n_cases, picks)

        # A row's twins lie in one run, which moves from its old end to its new end.
        shifts = np.cumsum(n_twins[picks]) - np.cumsum(n_twins)[picks]  # (n_picks,)
        old_twins = self.cases.twins[case_index]  # (n_new_cases, n_settings)
        has_twin = old_twins >= 0
        new_twins = np.where(has_twin, old_twins + shifts[case_rows, None], -1)

        cases = Cases(case_rows, self.cases.weights[case_index], new_twins)
        return EncodedTwins(owners, take_rows(self.values, twin_index), cases)


def merge_draws(differs: Array, drawn: Mapping[str, Array], n_draws: int) -> EncodedTwins:
    """Merge equal twins, and equal cases.

    `differs` has shape ``(n_rows, n_settings)``, and says where a setting is not the row's own. For
    each such pair, `drawn` has a row of values, with a column for each draw.
    """
    n_rows, n_settings = differs.shape
    pair_rows, pair_settings = np.nonzero(differs)  # each (n_pairs,)
    values = {name: each.ravel() for name, each in drawn.items()}  # each (n_pairs * n_draws,)

    # A pair's equal draws are one twin.
    pair_of_draw = np.repeat(np.arange(len(pair_rows)), n_draws)
    index = inverse = pair_of_draw
    if n_draws > 1:
        index, inverse = distinct_rows([pair_of_draw, *values.values()], len(pair_of_draw))
    owners = pair_rows[pair_of_draw[index]]  # (n_twins,)
    twin_index: Array = np.full((n_rows, n_draws, n_settings), -1)
    twin_index[pair_rows, :, pair_settings] = inverse.reshape(-1, n_draws)

    # A row's draws that give the same twin in every setting are one case.
    twin_index = twin_index.reshape(n_rows * n_draws, -1)  # (n_rows * n_draws, n_settings)
    row_of_draw = np.repeat(np.arange(n_rows), n_draws)
    # All settings make one key, since they may be thousands.
    keys = twin_index.view(f"V{twin_index.itemsize * n_settings}").ravel()
    alike = np.unique(keys, return_inverse=True)[1] if n_settings > _FEW_SETTINGS else None
    columns = twin_index.T if alike is None else [alike]
    case_index, case_of_draw = distinct_rows([row_of_draw, *columns], len(row_of_draw))
    cases = Cases(
        rows=row_of_draw[case_index],
        weights=np.bincount(case_of_draw) / n_draws,
        twins=twin_index[case_index],
    )
    return EncodedTwins(owners, take_rows(values, index), cases)


class TwinWriter:
    """Writes twins as rows of one table, spelt and typed as that whole table is."""

    def __init__(self, expert: Expert, table: pd.DataFrame, columns: Mapping[str, Any]) -> None:
        self._expert = expert
        self._table = table
        self._columns = columns
        self._writers: dict[str, ColumnWriter] = {}

    def write(self, rows: Array, twins: EncodedTwins) -> Twins:
        """Return the twins of the rows at these positions."""
        table = self.table_of(rows[twins.owners], twins.values)
        return Twins(rows, table, twins.owners, twins.cases)

    def has_column(self, node: str) -> bool:
        """Return whether the table has a variable."""
        return node in self._columns

    def table_of(self, rows: Array, values: Mapping[str, Array]) -> pd.DataFrame:
        """Return the rows at some positions, with other encoded values of some variables."""
        table = self._table.iloc[rows].reset_index(drop=True)
        for node, codes in values.items():
            column = self._columns[node]
            domain = self._expert.domain(node)
            if node not in self._writers:
                self._writers[node] = ColumnWriter(domain, self._table[column])
            cells = self._writers[node].write(codes)
            own = table[column]
            if self._writers[node].has_variants and cells.dtype == own.dtype:
                # A cell that does not change keeps its own spelling, however odd.
                with suppress(RowError):
                    cells = cells.mask(domain.encode(own) == codes, own)
            if np.isnan(codes).any() and cells.dtype == own.dtype:
                # So does one that stays missing, be it blank or an unknown label.
                with suppress(RowError):
                    cells = cells.mask(np.isnan(codes) & domain.lacking(domain.encode(own)), own)
            table[column] = cells
        table.index = self._table.index[rows]
        return table
