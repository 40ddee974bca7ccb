"""Columns that a predictor reads and an expert does not model. Twins keep them as they are."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from ..errors import Caveat, listing
from ..runtime.arrays import Array
from .checks.differences import largest_difference
from .checks.findings import CheckedRows
from .floor_estimate import Covariate, as_covariate
from .thresholds import CHECKING


def unequal_columns(
    rows: CheckedRows, protected: Sequence[str], columns: pd.DataFrame
) -> Iterator[Caveat]:
    """Yield a caveat on those that differ between protected groups, such as dummies of one."""
    level = CHECKING.family_alpha / (len(protected) * columns.shape[1])
    unequal = {}
    for name in protected:
        known = rows.complete_in([name])
        groups = known.groups(name)
        for column, cells in columns.iloc[known.positions].items():
            if groups and _differs(as_covariate(cells), groups, known.weights, level):
                unequal[column] = name
    if unequal:
        yield Caveat(
            "kept column",
            "the gap may be far too small, since {} differs between the protected groups",
            "Make dummies and scaled copies inside the predictor, as a Pipeline does, and add any "
            "other such column to the graphs.",
            list(unequal),
            detail=f"The predictor reads {listing(map(repr, unequal))}, which no expert models, so "
            f"twins do not change it with {listing(dict.fromkeys(unequal.values()))}.",
        )


def _differs(column: Covariate, groups: Mapping[str, Array], weights: Array, level: float) -> bool:
    values = column.values
    if column.is_label:
        codes = np.nan_to_num(values)
        values = (codes[:, None] == np.unique(codes)) * 1.0
    else:
        # A missing cell counts as a value below all others.
        values = pd.Series(values).rank(na_option="top").to_numpy()
    found = largest_difference(values, groups, weights)
    return found.size >= CHECKING.min_kept_difference and found.p_value <= level
