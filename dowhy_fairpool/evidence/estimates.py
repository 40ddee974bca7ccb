"""A figure with its standard error."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array


class Estimate(NamedTuple):
    """NaN stands for what was not measured."""

    value: float
    error: float


NOT_MEASURED = Estimate(math.nan, math.nan)


def weighted_mean(values: Array, weights: Array) -> Estimate:
    """Return the mean of the values that are not NaN."""
    counted = ~np.isnan(values) & (weights > 0)
    if not counted.any():
        return NOT_MEASURED
    shares = weights[counted] / weights[counted].sum()
    mean = float(np.average(values[counted], weights=weights[counted]))
    return Estimate(mean, error_of_sum(shares * (values[counted] - mean)))


def error_of_sum(influences: Array) -> float:
    """Return a figure's standard error, from the influence of each independent row."""
    # error = sqrt(n / (n - 1) * sum(influence ** 2))
    n_rows = len(influences)
    return math.sqrt(influences @ influences * n_rows / (n_rows - 1)) if n_rows > 1 else math.nan
