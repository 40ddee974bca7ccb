"""Weights of rows: `sample_weight` counts in a loss, `population_weight` in every figure."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import Caveat, FairPoolError
from ..runtime.arrays import Array, distinct_rows
from .columns import hint_for_column, match_columns, reordered_index

# A table of tallies has whole weights of this mean or more, and this share of all possible rows.
_MIN_MEAN_TALLY = 3
_MIN_SHARE_OF_CELLS = 0.1


def read_sample_weight(sample_weight: Any, table: pd.DataFrame) -> tuple[Array, list[Caveat]]:
    """Return a weight for each row, scaled so that the positive ones have a mean of 1."""
    if sample_weight is None:
        return np.ones(len(table)), []
    weights, caveats = _checked("sample_weight", sample_weight, table)
    return with_mean_one(weights), caveats


def read_population_weight(
    population_weight: Any, table: pd.DataFrame
) -> tuple[Array, list[Caveat]]:
    """Return how many people each row stands for, from a column's name or an array."""
    if population_weight is None:
        return np.ones(len(table)), []
    if isinstance(population_weight, str):
        column = match_columns(table.columns, [population_weight]).get(population_weight)
        if column is None:
            raise FairPoolError(
                f"population_weight={population_weight!r} is no column of the table."
                f"{hint_for_column(population_weight, table)} Name one, or give an array."
            )
        population_weight = table[column]
    return _checked("population_weight", population_weight, table)


def with_mean_one(weights: Array) -> Array:
    """Scale weights so that the positive ones have a mean of 1."""
    return np.asarray(weights / weights[weights > 0].mean())


def tally_caveats(given: Any, columns: Sequence[Array]) -> list[Caveat]:
    """Return a caveat if weights count the people in each cell of a cross table of some columns."""
    counts = np.asarray(given, dtype=float)
    if not (columns and (counts == np.rint(counts)).all() and counts.mean() >= _MIN_MEAN_TALLY):
        return []
    n_cells = math.prod(len(pd.unique(column)) for column in columns)
    if len(counts) / _MIN_SHARE_OF_CELLS < n_cells:
        return []
    if len(distinct_rows(columns, len(counts))[0]) < len(counts):
        return []
    statement = (
        f"the weights look like tallies of {counts.sum():,.0f} people, but a fit takes them for "
        f"{len(counts):,} and shrinks every effect"
    )
    remedy = (
        "If they are, repeat the rows and give no weights: table.loc[table.index.repeat(counts)]."
    )
    return [Caveat("tally weights", statement, remedy)]


def _checked(option: str, given: Any, table: pd.DataFrame) -> tuple[Array, list[Caveat]]:
    def refusal(cause: str) -> FairPoolError:
        return FairPoolError(
            f"{option} is not usable: {cause}. Give {len(table)} finite numbers, 0 or more and "
            "not all 0."
        )

    if np.shape(given) != (len(table),):
        raise refusal(f"it has the shape {np.shape(given)}")
    cells = pd.Series(given).infer_objects()
    if cells.isna().any():
        raise refusal(f"the weight of row {table.index[int(cells.isna().argmax())]} is missing")
    if cells.dtype.kind not in "biuf":
        raise refusal("it holds something other than numbers")
    weights = cells.to_numpy(dtype=float, copy=True)
    if (is_wrong := np.isinf(weights) | (weights < 0)).any():
        row = int(is_wrong.argmax())
        raise refusal(f"the weight of row {table.index[row]} is {weights[row]:g}")
    if not weights.any():
        raise refusal("every weight is 0")
    return weights, reordered_index(option, given, table)
