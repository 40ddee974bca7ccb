"""Twins as rows of a table, with their probabilities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import RowError
from ..experts.expert import Expert
from ..runtime.arrays import Array, distinct_rows, take_rows, take_runs
from ..tables.spelling import ColumnWriter


class Cases(NamedTuple):
    """What rows' noise may be. A case is one or more posterior draws that give the same twins."""

    #: Each case's row, in order, and its share of that row's draws.
    rows: Array
    weights: Array
    #: By case and protected setting, a twin's place; -1 where the setting is the row's own.
    twins: Array

    def largest(self, by_twin: Array) -> Array:
        """Return each case's largest value over its twins. The row itself counts as 0."""
        return np.asarray(np.append(by_twin, 0)[self.twins].max(axis=1))

    def mean_largest(self, by_twin: Array, n_rows: int) -> Array:
        """Return each row's largest value over protected settings, averaged over its cases."""
        return np.bincount(self.rows, self.weights * self.largest(by_twin), n_rows)

    def twin_weights(self, n_twins: int) -> Array:
        """Return each twin's posterior probability."""
        shares = np.broadcast_to(self.weights[:, None], self.twins.shape)
        return np.bincount(self.twins.ravel() + 1, shares.ravel(), n_twins + 1)[1:]


class Twins(NamedTuple):
    """The twins of some of a table's rows. `owners` and the cases count rows by place in `rows`."""

    #: The positions of the rows that have twins.
    rows: Array
    #: The distinct twins, with the table's columns and their rows' labels.
    table: pd.DataFrame
    owners: Array
    cases: Cases


class EncodedTwins(NamedTuple):
    """The same before they are written: each twin's row, and its values by variable."""

    owners: Array
    values: dict[str, Array]
    cases: Cases

    def for_rows(self, picks: Array, n_rows: int) -> EncodedTwins:
        """Return the twins of rows that each equal one of these `n_rows` rows."""
        counts = np.bincount(self.owners, minlength=n_rows)
        owners, places = take_runs(counts, picks)
        rows, cases = take_runs(np.bincount(self.cases.rows, minlength=n_rows), picks)
        shifts = np.cumsum(counts[picks]) - np.cumsum(counts)[picks]
        twins = np.where(
            self.cases.twins[cases] < 0, -1, self.cases.twins[cases] + shifts[rows, None]
        )
        return EncodedTwins(
            owners, take_rows(self.values, places), Cases(rows, self.cases.weights[cases], twins)
        )


def merge_draws(differs: Array, drawn: Sequence[Mapping[str, Array]], n_draws: int) -> EncodedTwins:
    """Merge equal twins, and equal cases.

    `differs` says, by row and setting, where a setting is not the row's own. For each setting,
    `drawn` has the values of those rows, with shape ``(rows, n_draws)``.
    """
    n_rows = len(differs)
    names = list(drawn[0])
    settings, rows = np.nonzero(differs.T)
    by_row = np.argsort(rows, kind="stable")
    values = {
        name: np.concatenate([each[name] for each in drawn])[by_row].ravel() for name in names
    }
    pairs = np.repeat(np.arange(len(rows)), n_draws)
    first, back = (
        distinct_rows([pairs, *values.values()], len(pairs)) if n_draws > 1 else (pairs, pairs)
    )
    places: Array = np.full((n_rows, n_draws, differs.shape[1]), -1)
    places[rows[by_row], :, settings[by_row]] = back.reshape(-1, n_draws)
    places = places.reshape(n_rows * n_draws, -1)
    owners = np.repeat(np.arange(n_rows), n_draws)
    case, same = distinct_rows([owners, *places.T], len(owners))
    cases = Cases(owners[case], np.bincount(same) / n_draws, places[case])
    return EncodedTwins(rows[by_row][pairs[first]], take_rows(values, first), cases)


class TwinWriter:
    """Writes twins as rows of one table, spelt and typed as that whole table is."""

    def __init__(self, expert: Expert, table: pd.DataFrame, columns: Mapping[str, Any]) -> None:
        self._expert = expert
        self._table = table
        self._columns = columns
        self._writers: dict[str, ColumnWriter] = {}

    def write(self, rows: Array, twins: EncodedTwins) -> Twins:
        """Return the twins of the rows at these positions."""
        table = self._table.iloc[rows[twins.owners]].reset_index(drop=True)
        for node, codes in twins.values.items():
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
        table.index = self._table.index[rows[twins.owners]]
        return Twins(rows, table, twins.owners, twins.cases)
