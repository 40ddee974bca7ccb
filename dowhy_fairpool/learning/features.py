"""Read tables into the learner's columns.

A missing cell can be read in two columns: a stand-in value, and a *flag* that says it is missing.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ..audit.labelled import Labelled
from ..errors import FairPoolError, listing, prefixed
from ..mechanisms.fitting.cleaning import complete_rows, without_strays
from ..runtime.arrays import Array
from ..tables.columns import hint_for_column, match_columns, naming_rows
from ..tables.domains import Domain

_FLAG = Domain((0, 1))
#: With this many missing cells, being missing gets an effect of its own.
LEAST_MISSING = 20
_LEAST_ROWS = 10
# Past this skewness or excess kurtosis, a few rows decide a squared error.
_MOST_SKEW, _MOST_KURTOSIS = 1.5, 6


class Fill(NamedTuple):
    """How a feature's missing cells are read."""

    flag: str
    value: float
    #: Whether the flag's effect is learned. Otherwise the cell counts as the average person's.
    has_own_effect: bool


@dataclass(frozen=True)
class Features:
    """The variables that are read, with their domains."""

    domains: Mapping[str, Domain]
    fills: Mapping[str, Fill] = field(default_factory=dict)

    @cached_property
    def columns(self) -> dict[str, Domain]:
        """The variables and the flags, in the order in which gcm passes them."""
        columns = {**self.domains, **{fill.flag: _FLAG for fill in self.fills.values()}}
        return {name: columns[name] for name in sorted(columns, key=str if self.fills else None)}

    def place(self, name: str) -> int:
        """Return where a variable or a flag stands among the columns."""
        return list(self.columns).index(name)

    def cells(self, table: pd.DataFrame) -> dict[str, Array]:
        """Return each variable's encoded cells, with NaN for a missing one or an unknown label."""
        found = match_columns(table.columns, self.domains, self.domains)
        if absent := [name for name in self.domains if name not in found]:
            raise FairPoolError(
                f"The data has no column for {listing(map(repr, absent))}, which the pool would "
                f"learn from.{hint_for_column(absent[0], table)} Add it, or exclude it."
            )
        cells = {}
        for name, domain in self.domains.items():
            with naming_rows(table.index), prefixed(f"variable {name!r}"):
                codes = domain.encode(table[found[name]])
            cells[name] = np.where(domain.lacking(codes), np.nan, codes)
        return cells

    def read(self, table: pd.DataFrame) -> list[Array]:
        """Return the columns. NaN is left only in features that have no fill."""
        cells = self.cells(table)
        for name, fill in self.fills.items():
            cells[fill.flag] = np.isnan(cells[name]) * 1.0
            cells[name] = np.where(cells[fill.flag], fill.value, cells[name])
        return [cells[name] for name in self.columns]

    def with_fills(self, table: pd.DataFrame, *, own_effects: bool, least: int) -> Features:
        """Return the features with a fill for each that has at least so many missing cells."""
        fills, taken = {}, set(self.domains)
        for name, codes in self.cells(table).items():
            known = codes[~np.isnan(codes)]
            if (n_missing := len(codes) - len(known)) < least or not len(known):
                continue
            is_label = self.domains[name].labels is not None
            typical = pd.Series(known).mode()[0] if is_label else np.sort(known)[len(known) // 2]
            flag = _new_name(f"{name} is missing", taken)
            fills[name] = Fill(flag, float(typical), own_effects and n_missing >= LEAST_MISSING)
        return replace(self, fills=fills)


class Examples(NamedTuple):
    """Complete rows to learn from."""

    columns: list[Array]
    domains: list[Domain]
    values: Array
    labels: Domain
    weights: Array
    #: Each one's position among the labelled rows.
    rows: Array

    def for_ranking(self) -> Examples:
        """Return them with a long-tailed target as normal scores, which rank people as it does."""
        if self.labels.size or not np.ptp(self.values):
            return self
        if (
            abs(stats.skew(self.values)) < _MOST_SKEW
            and stats.kurtosis(self.values) < _MOST_KURTOSIS
        ):
            return self
        levels = stats.rankdata(self.values) / (len(self.values) + 1)
        return self._replace(values=stats.norm.ppf(levels))


def examples_from(rows: Labelled, features: Features) -> Examples:
    """Return labelled rows as columns, cleaned as the default fit cleans them."""
    cells, names = features.cells(rows.table), list(features.columns)
    for name, domain in features.domains.items():
        missing = np.isnan(cells[name])
        if domain.labels is None:
            cells[name] = without_strays(cells[name], name, rows.table.index)
        if fill := features.fills.get(name):
            cells[fill.flag] = (missing & fill.has_own_effect) * 1.0
            cells[name] = np.where(cells[fill.flag], fill.value, cells[name])
    domains = list(features.columns.values())
    kept, columns = complete_rows(rows.codes, rows.labels, [cells[n] for n in names], domains)
    if kept.sum() < _LEAST_ROWS:
        raise FairPoolError(
            f"Only {kept.sum()} rows are complete enough to learn from. Give at least "
            f"{_LEAST_ROWS}, or no data."
        )
    return Examples(
        columns=[column[kept] for column in columns],
        domains=domains,
        values=rows.codes[kept],
        labels=rows.labels,
        weights=rows.weights[kept],
        rows=np.flatnonzero(kept),
    )


def _new_name(name: str, taken: Collection[str]) -> str:
    return _new_name(f"{name}_", taken) if name in taken else name
