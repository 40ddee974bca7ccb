"""Say what an upper bound does not count: a fit made elsewhere, and rows of one person."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ...counterfactuals.worlds import Worlds
from ...errors import Caveat, listing, tell
from ...models.mechanisms.gcm_bridge import is_given, is_given_by_parameters
from ...runtime.arrays import Array
from ...runtime.randomness import portable_permutation
from ...tables.columns import match_columns

# A column tells people apart if it has so many values, with at most so many rows each on average.
_LEAST_PEOPLE = 50
_MOST_ROWS_EACH = 50
# Fewer repeats than this share of the rows hardly narrow a bound.
_LEAST_REPEATS = 0.2
# Rows with one value must differ in their group this many times less than chance has it.
_CLEARLY_FEWER = 20


def doubt_bound(worlds: Worlds, tables: Iterable[pd.DataFrame | None]) -> None:
    """Give the caveats of a bound that rests on some tables."""
    for name in worlds.names:
        _doubt_given_mechanisms(worlds, name)
    for table in (table for table in tables if table is not None):
        if found := _repeated_people(table, worlds.panel.protected):
            warning = (
                f"Rows seem to repeat people: those that share {found} are always of one "
                "protected group. A bound takes every row for another person, so it is too low. "
                "Keep one row a person."
            )
            text = "rows seem to repeat people, so the bound is too low"
            tell(Caveat("bound", text, warning=warning))
            return


def _doubt_given_mechanisms(worlds: Worlds, name: str) -> None:
    mechanisms = worlds.experts[name].mechanisms
    given = [node for node in worlds.replayed(name) if is_given(mechanisms[node])]
    if not given:
        return
    warning = ""
    if any(is_given_by_parameters(mechanisms[node]) for node in given):
        warning = (
            f"The parameters of {listing(given)} were given by {name!r}, so they are not refitted, "
            "and the bound does not count any error in them. If they were fitted to rows, use "
            "from_graph(network, rows)."
        )
    text = "the model of {} was given, so the error of fitting it is not counted"
    tell(Caveat("bound", text, given, [name], warning))


def _repeated_people(table: pd.DataFrame, protected: Iterable[str]) -> str:
    """Name the index or a column whose equal values mark rows of one person, or nothing."""
    columns = list(match_columns(table.columns, protected).values())
    if not columns:
        return ""
    # The order of rows may follow the groups, and must not count.
    table = table.iloc[portable_permutation(len(table), 0)]
    groups = table.groupby(columns, dropna=False, observed=True, sort=False).ngroup().to_numpy()
    keys: dict[str, Any] = {"an index label": table.index}
    keys |= {f"a value of {name!r}": table[name] for name in table if name not in columns}
    for words, key in keys.items():
        with suppress(TypeError, NotImplementedError):  # Cells that cannot be sorted.
            if _marks_people(pd.factorize(key, sort=True)[0], groups):
                return words
    return ""


def _marks_people(values: Array, groups: Array) -> bool:
    """Return whether rows with one value share their group, while neighbouring values do not.

    A number that only goes with the group, as height does with sex, has neighbours that are alike.
    """
    n_values = values.max(initial=-1) + 1
    known = np.flatnonzero(values >= 0)
    n_repeats = len(known) - n_values
    if n_values < _LEAST_PEOPLE or not (
        _LEAST_REPEATS * len(values) <= n_repeats <= _MOST_ROWS_EACH * n_values
    ):
        return False
    order = known[np.argsort(values[known], kind="stable")]
    is_same_value = np.diff(values[order]) == 0  # (n_known - 1,), for each pair of neighbours
    changes_group = np.diff(groups[order]) != 0
    n_changes_between = changes_group[~is_same_value].sum()
    by_chance = n_changes_between / (n_values - 1) * n_repeats
    is_clear = min(n_changes_between, by_chance) >= _CLEARLY_FEWER
    return bool(is_clear and _CLEARLY_FEWER * changes_group[is_same_value].sum() <= by_chance)
