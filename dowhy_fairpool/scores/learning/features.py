"""Read tables into the learner's columns.

A missing cell can be read in two columns: an imputed value, and a missing indicator, or *flag*.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ...errors import Caveat, FairPoolError
from ...evidence.labelled import Labelled
from ...models.candidates import TrainingData
from ...models.cleaning import complete_rows, without_strays
from ...runtime.arrays import Array
from ...tables.columns import naming_rows, read_columns
from ...tables.domains import Domain
from .thresholds import LEARNING

_FLAG = Domain((0, 1))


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
        refusal = (
            "The data has no column for {names}, which the pool would learn from.{hint} Add it, or "
            "exclude it."
        )
        with naming_rows(table.index):
            return read_columns(table, self.domains, self.domains, refusal=refusal)

    def read(self, table: pd.DataFrame) -> list[Array]:
        """Return the columns. NaN is left only in features that have no fill."""
        cells = self.cells(table)
        for name, fill in self.fills.items():
            cells[fill.flag] = np.isnan(cells[name]) * 1.0
            cells[name] = np.where(cells[fill.flag], fill.value, cells[name])
        return [cells[name] for name in self.columns]

    def complete_in(self, table: pd.DataFrame) -> Array:
        """Return which rows have a value or a fill in every column."""
        return _has_no_nan(self.read(table), len(table))

    def missing_in(self, table: pd.DataFrame, least: int) -> set[str]:
        """Return the variables that have at least so many missing cells."""
        return {name for name, codes in self.cells(table).items() if np.isnan(codes).sum() >= least}

    def with_fills(
        self, table: pd.DataFrame, filled: Collection[str], with_effects: Collection[str]
    ) -> Features:
        """Return the features with a fill for some, of which some have an effect of their own."""
        fills = {}
        for name, codes in self.cells(table).items():
            known = codes[~np.isnan(codes)]
            if name not in filled or not len(known):
                continue
            order = self.domains[name].order if self.domains[name].size else None
            if order is None:
                typical = np.sort(known)[len(known) // 2]
            else:
                typical = order[
                    np.bincount(known.astype(np.intp), None, len(order))[order].argmax()
                ]
            flag = _new_name(f"{name} is missing", self.domains)
            fills[name] = Fill(flag, float(typical), name in with_effects)
        return replace(self, fills=fills)

    def at_places(self, places: Collection[int]) -> Features:
        """Return the features that have a column, or a flag, at one of some places."""
        columns = {name for place, name in enumerate(self.columns) if place in places}
        columns |= {name for name, fill in self.fills.items() if fill.flag in columns}
        return Features(
            {name: domain for name, domain in self.domains.items() if name in columns},
            {name: fill for name, fill in self.fills.items() if name in columns},
        )


class Examples(NamedTuple):
    """Complete rows to learn from."""

    columns: list[Array]
    domains: list[Domain]
    values: Array
    labels: Domain
    weights: Array

    def with_columns(self, places: Sequence[int]) -> Examples:
        """Return the same rows with only some columns."""
        return self._replace(
            columns=[self.columns[place] for place in places],
            domains=[self.domains[place] for place in places],
        )

    @property
    def training_data(self) -> TrainingData:
        """The same rows, as a mechanism is fitted on them."""
        return TrainingData(self.columns, self.domains, self.values, self.labels, self.weights)

    def for_ranking(self) -> Examples:
        """Return them with a long-tailed target as normal scores, which rank people as it does."""
        if self.labels.size or not np.ptp(self.values):
            return self
        if (
            abs(stats.skew(self.values)) < LEARNING.max_skewness
            and stats.kurtosis(self.values) < LEARNING.max_kurtosis
        ):
            return self
        levels = stats.rankdata(self.values) / (len(self.values) + 1)
        return self._replace(values=stats.norm.ppf(levels))


def examples_from(rows: Labelled, features: Features) -> tuple[Examples, list[Caveat]]:
    """Return labelled rows as columns to fit on, cleaned as the default fit cleans them."""
    flagged = [name for name, fill in features.fills.items() if fill.has_own_effect]
    columns, caveats = _cleaned_columns(rows.table, features, flagged)
    domains = list(features.columns.values())
    # A pool's labels are sorted by name, and filling cells in must not depend on their names.
    target = rows.labels
    if target.size:
        target = target.commonest_first(rows.outcome.sum(axis=0))
    kept, columns = complete_rows(rows.codes, target, columns, domains, rows.weights)
    return _examples(rows, features, columns, kept), caveats


def examples_as_scored(rows: Labelled, features: Features) -> Examples:
    """Return labelled rows as a score reads them, without those with a stray or a drawn cell."""
    columns, _ = _cleaned_columns(rows.table, features, features.fills)
    complete = _has_no_nan(columns, len(rows.codes))
    # Where few rows are complete, use the imputed rows of the fit.
    if complete.mean() < LEARNING.min_complete_share:
        return examples_from(rows, features)[0]
    return _examples(rows, features, columns, complete)


def _cleaned_columns(
    table: pd.DataFrame, features: Features, flagged: Collection[str]
) -> tuple[list[Array], list[Caveat]]:
    """Return columns with NaN for a stray value and for a missing cell that is not flagged."""
    caveats = []
    cells = features.cells(table)
    for name, domain in features.domains.items():
        missing = np.isnan(cells[name])
        if domain.labels is None:
            cells[name], strays = without_strays(cells[name], name, table.index)
            caveats += strays
        if fill := features.fills.get(name):
            cells[fill.flag] = (missing & (name in flagged)) * 1.0
            cells[name] = np.where(cells[fill.flag], fill.value, cells[name])
    return [cells[name] for name in features.columns], caveats


def _examples(rows: Labelled, features: Features, columns: list[Array], kept: Array) -> Examples:
    if kept.sum() < LEARNING.min_rows:
        raise FairPoolError(
            f"Only {kept.sum()} rows are complete enough to learn from. Give at least "
            f"{LEARNING.min_rows}, or no data."
        )
    return Examples(
        columns=[column[kept] for column in columns],
        domains=list(features.columns.values()),
        values=rows.codes[kept],
        labels=rows.labels,
        weights=rows.weights[kept],
    )


def _has_no_nan(columns: Sequence[Array], n_rows: int) -> Array:
    return np.asarray(~np.isnan([np.zeros(n_rows), *columns]).any(axis=0))


def _new_name(name: str, taken: Collection[str]) -> str:
    return _new_name(f"{name}_", taken) if name in taken else name
