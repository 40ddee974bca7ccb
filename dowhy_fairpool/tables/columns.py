"""Find variables among a table's columns, encode their cells, and name its rows in messages."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import pandas as pd

from ..errors import Caveat, FairPoolError, did_you_mean, listing, prefixed, rows_named
from ..runtime.arrays import Array
from ..structure.text import fold
from .domains import Domain, plain


def check_table(table: object) -> pd.DataFrame:
    """Refuse anything but a DataFrame with one name for each column."""
    if not isinstance(table, pd.DataFrame) and hasattr(table, "to_pandas"):
        library = type(table).__module__.partition(".")[0]
        raise FairPoolError(f"Expected a pandas table, not one of {library}. Call .to_pandas().")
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
    exact = set(columns)
    near = defaultdict(list)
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


def read_columns(
    table: pd.DataFrame,
    domains: Mapping[str, Domain],
    variables: Collection[str] = (),
    *,
    refusal: str | None = None,
) -> dict[str, Array]:
    """Return each variable's encoded cells, with NaN for a missing one or an unknown label.

    `variables` is as in `match_columns`. A variable that has no column is left out or, given a
    `refusal` as in `require_columns`, refused.
    """
    columns = match_columns(table.columns, domains, variables)
    if refusal is not None:
        require_columns(table, domains, columns, refusal)
    return {
        name: np.where(domains[name].lacking(codes), np.nan, codes)
        for name, codes in encode_columns(table, domains, columns).items()
    }


def require_columns(
    table: pd.DataFrame, wanted: Iterable[str], columns: Mapping[str, Any], refusal: str
) -> None:
    """Refuse a table unless each wanted variable is among its matched `columns`.

    In the `refusal`, ``{names}`` stands for the others, and ``{hint}`` for where they may be.
    """
    if absent := [name for name in wanted if name not in columns]:
        names = listing(map(repr, absent))
        raise FairPoolError(refusal.format(names=names, hint=hint_for_column(absent[0], table)))


def encode_columns(
    table: pd.DataFrame, domains: Mapping[str, Domain], columns: Mapping[str, Any]
) -> dict[str, Array]:
    """Return the cells of the variables that have a column, as `Domain.encode` gives them.

    A bad cell is refused by its position, so the caller names the row with `naming_rows`.
    """
    encoded = {}
    for name in (name for name in domains if name in columns):
        with prefixed(f"variable {name!r}"):
            encoded[name] = domains[name].encode(table[columns[name]])
    return encoded


def naming_rows(index: pd.Index[Any]) -> AbstractContextManager[None]:
    """Make refusals inside the block name their row by its label."""

    def name(position: int) -> str:
        if position >= len(index):
            return "Every row"
        place = "" if index.is_unique else f" (position {position})"
        return f"Row {plain(index[position])!r}{place}"

    return rows_named(name)


def hint_for_column(name: str, table: pd.DataFrame) -> str:
    """Return a sentence, with a space in front, on where a lacking column may be."""
    if fold(name) in [fold(level) for level in table.index.names if level is not None]:
        return " It is in the index: call reset_index()."
    return did_you_mean(name, table.columns)


def is_reordered(first: pd.Index[Any], second: pd.Index[Any]) -> bool:
    """Return whether two indexes have the same labels in different orders."""
    return not first.equals(second) and set(first) == set(second)


def reordered_index(option: str, given: object, table: pd.DataFrame) -> list[Caveat]:
    """Return a caveat if a value for each row is read by position, against its own index."""
    if isinstance(given, pd.Series | pd.DataFrame) and is_reordered(given.index, table.index):
        statement = "{} has the table's index in another order, and is read by position"
        remedy = f"To match it by label, pass {option}.loc[table.index]."
        return [Caveat("reordered index", statement, remedy, [option])]
    return []
