"""Columns that a predictor reads and an expert does not model. Twins keep them as they are."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import Caveat, FairPoolError, listing, tell
from ..runtime.arrays import Array
from ..tables.domains import NUMERIC
from .checks.differences import LEAST_IN_GROUP, largest_difference
from .checks.findings import LEVEL, CheckedRows
from .floor_estimate import Covariate

_LEAST_DIFFERENCE = 0.05


def as_covariate(column: pd.Series[Any]) -> Covariate:
    """Return such a column as numbers or, failing that, as its commonest labels."""
    try:
        return Covariate(NUMERIC.encode(column), is_label=False)
    except FairPoolError:
        places = pd.factorize(column.astype(str), sort=True)[0] + 1
        rare = np.bincount(places)[places] < LEAST_IN_GROUP
        return Covariate(np.where(rare, np.nan, places), is_label=True)


def warn_of_unequal_columns(
    rows: CheckedRows, protected: Sequence[str], columns: pd.DataFrame
) -> None:
    """Warn of those that differ between protected groups, as dummies and scaled copies do."""
    level = LEVEL / (len(protected) * columns.shape[1])
    unequal = {}
    for name in protected:
        known = rows.complete_in([name])
        groups = known.groups(name)
        for column, cells in columns.iloc[known.positions].items():
            if groups and _differs(as_covariate(cells), groups, known.weights, level):
                unequal[column] = name
    if unequal:
        warning = (
            f"The predictor reads {listing(map(repr, unequal))}, which no expert models, so twins "
            f"keep it, though it differs with {listing(dict.fromkeys(unequal.values()))}. Gaps may "
            "be far too small. Make dummies and scaled copies inside the predictor, as a Pipeline "
            "does, and add any other such column to the graphs."
        )
        text = "the gap may be far too small, since {} differs between the protected groups"
        tell(Caveat("kept column", text, list(unequal), warning=warning))


def _differs(column: Covariate, groups: Mapping[str, Array], weights: Array, level: float) -> bool:
    values = column.values
    if column.is_label:
        codes = np.nan_to_num(values)
        values = (codes[:, None] == np.unique(codes)) * 1.0
    else:
        # A missing cell counts as a value below all others.
        values = pd.Series(values).rank(na_option="top").to_numpy()
    found = largest_difference(values, groups, weights)
    return found.size >= _LEAST_DIFFERENCE and found.p_value <= level
