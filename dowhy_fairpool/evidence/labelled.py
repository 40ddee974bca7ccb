"""Rows with a known outcome."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import Caveat, FairPoolError, RowError, listing, prefixed
from ..runtime.arrays import Array
from ..runtime.randomness import portable_permutation
from ..tables.columns import (
    check_table,
    hint_for_column,
    match_columns,
    naming_rows,
    read_columns,
)
from ..tables.domains import UNSEEN, Domain, as_number
from ..tables.row_weights import (
    read_population_weight,
    read_sample_weight,
    with_mean_one,
)


class People(NamedTuple):
    """Rows that would be scored, whether or not their outcome is known. Gaps cover them all."""

    table: pd.DataFrame
    #: Each row's weight in a loss, and how many people it stands for.
    weights: Array
    population: Array

    def take(self, rows: Array | slice) -> People:
        """Return some of the rows."""
        return People(self.table.iloc[rows], self.weights[rows], self.population[rows])


class Labelled(NamedTuple):
    """Rows, their encoded target, and their weights."""

    table: pd.DataFrame
    codes: Array
    labels: Domain
    #: Each row's weight in a loss, and how many people it stands for.
    weights: Array
    population: Array
    n_skipped: int
    #: These rows, and those that have no outcome or no weight in the loss.
    everyone: People
    caveats: Sequence[Caveat] = ()

    @property
    def outcome(self) -> Array:
        """The target as one column, or as a 0/1 column for each label."""
        return outcome_columns(self.codes, self.labels)

    @property
    def totals(self) -> tuple[float, ...]:
        """A few sums that differ for other rows or other weights, in whatever order they come."""
        weighted = (
            self.weights @ self.codes,
            self.population @ self.codes / self.population.mean(),
        )
        return (float(len(self.codes)), *map(float, weighted))

    def take(self, rows: Array | slice) -> Labelled:
        """Return some of the rows."""
        return self._replace(
            table=self.table.iloc[rows],
            codes=self.codes[rows],
            weights=self.weights[rows],
            population=self.population[rows],
        )


def outcome_columns(codes: Array, labels: Domain) -> Array:
    """Return an encoded target as one column, or as a 0/1 column for each label."""
    column = codes[:, None]
    return column if labels.labels is None else (column == np.arange(labels.size)).astype(float)


def known_outcomes(table: pd.DataFrame, target: str, labels: Domain) -> tuple[Array, list[Caveat]]:
    """Return the encoded target, with NaN where a cell, or the column, gives no outcome."""
    column = match_columns(table.columns, [target]).get(target)
    if column is None:
        return np.full(len(table), np.nan), []
    cells = table[column]
    try:
        codes = labels.encode(cells)
    except FairPoolError:  # Some cell is no number.
        codes = np.array([as_number(cell) for cell in cells], dtype=float)
    is_lacking = labels.lacking(codes) | np.isinf(codes)
    caveats = []
    if n_unread := sum(bool(str(cell).strip()) for cell in cells[is_lacking].dropna()):
        wanted = "a number" if labels.labels is None else f"one of {listing(labels.labels)}"
        caveats.append(
            Caveat(
                "unreadable outcome",
                f"in {n_unread:,} of the rows, {{}} cannot be read, and so counts as not known",
                "Correct the cells, or leave them empty.",
                [target],
                detail=f"It is not {wanted}, so accuracy and error rates leave those rows out.",
            )
        )
    return np.where(is_lacking, np.nan, codes), caveats


def spread_sample(n_rows: int, most: int) -> Array:
    """Return the positions of at most so many rows, from all over a table, in their order."""
    return np.sort(portable_permutation(n_rows, 0)[:most])


def labelled_rows(
    data: pd.DataFrame,
    target: str,
    labels: Domain,
    needed: Iterable[tuple[str, Domain]] = (),
    *,
    sample_weight: Any = None,
    population_weight: Any = None,
) -> Labelled:
    """Return the rows that have the target and the `needed` variables. Caveats count the others."""
    column = match_columns(check_table(data).columns, [target]).get(target)
    if column is None or not len(data):
        raise FairPoolError(
            f"The data has no values of the target {target!r}."
            f"{hint_for_column(target, data) if column is None else ''} Give labelled rows."
        )
    population, of_population = read_population_weight(population_weight, data)
    in_the_loss, of_loss = read_sample_weight(sample_weight, data)
    weights = in_the_loss * population
    caveats = [*of_population, *of_loss]
    if not weights.any():
        raise FairPoolError("No row has both a sample and a population weight above 0. Give some.")
    with naming_rows(data.index), prefixed(f"variable {target!r}"):
        codes = labels.encode(data[column])
        is_unknown = (codes == UNSEEN) & (labels.labels is not None)
        if is_unknown.any() or np.isnan(codes).all():
            row = int(is_unknown.argmax())
            raise RowError(f"{labels.complaint(data[column].iloc[row])} Give labelled rows.", row)
    is_scored = ~has_missing(data, needed)
    usable = is_scored & ~np.isnan(codes)
    if not usable.any():
        raise FairPoolError(
            "Every row has a missing cell or an unknown label. Fill them in, or pass "
            "missing='integrate'."
        )
    if n_incomplete := int((~is_scored).sum()):
        statement = (
            f"{n_incomplete:,} of {len(data):,} rows have a missing cell or an unknown label, and "
            "are skipped"
        )
        remedy = "Fill the cells in, or pass missing='integrate'."
        caveats.append(Caveat("incomplete rows", statement, remedy))
    if n_unknown := int((is_scored & ~usable).sum()):
        statement = (
            f"{n_unknown:,} of {len(data):,} rows have no {{}}, so they count in gaps, but not in "
            "fitting or accuracy"
        )
        remedy = "Check that the others stand for everyone."
        caveats.append(Caveat("missing outcome", statement, remedy, [target]))
    weights = with_mean_one(weights)
    everyone = People(data, weights, population).take(is_scored & (population > 0))
    n_skipped = n_incomplete + n_unknown
    rows = Labelled(data, codes, labels, weights, population, n_skipped, everyone, caveats)
    return rows.take(usable & (weights > 0))


def weights_break_budget(figure: str, reached: float) -> Caveat:
    """Return the caveat that a budget would not hold if `sample_weight` were for the population."""
    return Caveat(
        "weights break budget",
        f"the budget counts every row alike, and under the sample weights the {figure} is "
        f"{reached:.2g}, which breaks it",
        "sample_weight= counts in the loss alone. If the weights say how many people each row "
        "stands for, pass them as population_weight=.",
    )


def has_missing(table: pd.DataFrame, variables: Iterable[tuple[str, Domain]]) -> Array:
    """Return where a row lacks a known value of one of the variables that have a column."""
    pairs = list(dict.fromkeys(variables))
    missing = np.zeros(len(table), dtype=bool)
    # Two experts may give one variable different domains.
    for name, domain in pairs:
        with naming_rows(table.index):
            for codes in read_columns(table, {name: domain}, dict(pairs)).values():
                missing |= np.isnan(codes)
    return missing
