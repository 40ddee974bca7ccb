"""Find variables among a table's columns, and equal rows among its rows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import pandas as pd

from ..errors import FairPoolError, listing, rows_named
from ..structure.text import fold
from .domains import Array, plain


def check_table(table: object) -> pd.DataFrame:
    """Refuse anything but a DataFrame with one name for each column."""
    if not isinstance(table, pd.DataFrame):
        raise FairPoolError(
            f"Expected a pandas DataFrame with a row for each person, not {type(table).__name__}. "
            "For one person use df.iloc[[0]]; for a Dask table, score_dask."
        )
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()].unique()
        raise FairPoolError(
            f"The table has duplicate column names: {listing(map(repr, twice))}. Drop or rename "
            "the copies."
        )
    return table


def match_columns(
    columns: Iterable[Hashable], wanted: Iterable[str], variables: Collection[str] = ()
) -> dict[str, Any]:
    """Map each wanted variable that has a column to that column.

    An exact name wins. Failing that, a name may differ in case or outer spaces, unless it is
    exactly the name of another of the `variables`.
    """
    exact, near = set(columns), defaultdict(list)
    for column in columns:
        if column not in variables:
            near[fold(column)].append(column)
    found: dict[str, Any] = {}
    for name in wanted:
        candidates = [name] if name in exact else near[fold(name)]
        if not candidates:
            continue
        rivals = [v for v in variables if fold(v) == fold(name)] if name not in exact else []
        if len(candidates) > 1 or len([v for v in rivals if v not in exact]) > 1:
            raise FairPoolError(
                f"It is ambiguous whether {listing(map(repr, candidates))} is the column of "
                f"{name!r}. Name the column exactly."
            )
        found[name] = candidates[0]
    return found


def naming_rows(index: pd.Index[Any]) -> AbstractContextManager[None]:
    """Make refusals inside the block name their row by its label."""

    def name(position: int) -> str:
        if position >= len(index):
            return "Every row"
        place = "" if index.is_unique else f" (position {position})"
        return f"Row {plain(index[position])!r}{place}"

    return rows_named(name)


def take_rows(columns: Mapping[Any, Array], rows: slice | Array) -> dict[Any, Array]:
    """Return the same rows of every column."""
    return {key: column[rows] for key, column in columns.items()}


def distinct_rows(columns: Sequence[Array], n_rows: int) -> tuple[Array, Array]:
    """Return where each distinct row first stands, and each row's place among those."""
    keys, n_keys = np.zeros(n_rows, dtype=np.int64), 1
    for column in columns:
        if n_keys == n_rows:
            break
        codes, values = pd.factorize(column, use_na_sentinel=False)
        keys, seen = pd.factorize(keys * len(values) + codes)
        n_keys = len(seen)
    # Keys are numbered as they first appear, so a new one raises the running maximum.
    first = np.flatnonzero(np.diff(np.maximum.accumulate(keys), prepend=-1))
    return first, keys


def groups_of(columns: Sequence[Array], n_rows: int) -> list[Array]:
    """Return the positions of each set of equal rows."""
    varying = [column for column in columns if n_rows and (column != column[0]).any()]
    if not varying:
        return [np.arange(n_rows)] if n_rows else []
    keys = distinct_rows(varying, n_rows)[1]
    return np.split(np.argsort(keys, kind="stable"), np.cumsum(np.bincount(keys))[:-1])
