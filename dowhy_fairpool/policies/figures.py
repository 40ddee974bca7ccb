"""A simulated figure with its errors.

A figure is an array. Its first axis has its value in each independent run, and then, if the experts
were refitted, how far each refit moves it. Sums and differences of figures are figures again.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import stats

from ..evidence.thresholds import CHECKING
from ..runtime.arrays import Array
from ..runtime.randomness import REPLICATES

#: What a result's ``attrs["error_counts"]`` says.
MONTE_CARLO_ONLY = "Monte Carlo only"
FITTING_TOO = "Monte Carlo and fitting"
FITTING_IN_PART = "Monte Carlo only where there is no interval"
# Differences below this share of the figures are rounding.
_ROUNDING = 1e-11
# A fit leaves out the bends and interactions that the rows cannot show, and shrinks the rest. That
# is a bias in proportion to its standard error, on small tables and large, and refits share it. So
# the error of fitting allows for a bias of this many standard errors.
_BIAS_IN_ERRORS = 0.5


def value_of(figure: Array) -> Array:
    """Return the mean over the runs."""
    return np.asarray(figure[:REPLICATES].mean(axis=0))


def monte_carlo_error(figure: Array) -> Array:
    """Return the error of that mean: sd(runs) / sqrt(n_runs)."""
    return np.sqrt(_covariances(figure, figure)[0])


def standard_error(figure: Array) -> Array:
    """Return the error with that of fitting; or without, where there is no measure of it."""
    of_runs, of_fitting = _covariances(figure, figure)
    return np.asarray(np.sqrt(of_runs + np.nan_to_num(of_fitting)))


def interval(figure: Array, confidence: float) -> tuple[Array, Array]:
    """Return the two ends, which are NaN where the error of fitting is not measured."""
    reach = _errors_to_reach(figure, confidence) * np.sqrt(sum(_covariances(figure, figure)))
    return value_of(figure) - reach, value_of(figure) + reach


def ratio_interval(top: Array, bottom: Array, confidence: float) -> tuple[float, float]:
    """Return the ends for a ratio (Fieller 1954). They are NaN if its bottom may be 0."""
    square = _errors_to_reach(top, confidence) ** 2
    # The ends r solve  (top - r * bottom) ** 2 = square * variance(top - r * bottom).
    a, b, c = (
        float(value_of(first) * value_of(second) - square * sum(_covariances(first, second)))
        for first, second in ((bottom, bottom), (top, bottom), (top, top))
    )
    if not a > 0:
        return math.nan, math.nan
    reach = math.sqrt(max(b**2 - a * c, 0))
    return (b - reach) / a, (b + reach) / a


def clear_sign(figure: Array, scale: float, confidence: float) -> int:
    """Return a figure's sign, or 0 if chance, or rounding at some scale, could explain it."""
    value = float(value_of(figure))
    doubt = max(
        CHECKING.clear_monte_carlo_errors * float(monte_carlo_error(figure)), _ROUNDING * scale
    )
    low, high = interval(figure, confidence)
    return int(np.sign(value)) if abs(value) > doubt and not low <= 0 <= high else 0


def _covariances(first: Array, second: Array) -> tuple[Array, Array]:
    """Return the covariance of two figures' errors from the runs, and that from fitting."""
    # Less the first run, equal runs give exactly 0.
    runs = [each[:REPLICATES] - each[0] for each in (first, second)]
    centred = [each - each.mean(axis=0) for each in runs]
    of_runs = (centred[0] * centred[1]).sum(axis=0) / (REPLICATES * (REPLICATES - 1))
    if len(first) == REPLICATES:
        return of_runs, np.full(of_runs.shape, np.nan)
    # Taken about the fit, and not about the refits' mean, this counts a bias of refitting too.
    of_refits = (first[REPLICATES:] * second[REPLICATES:]).mean(axis=0)
    return of_runs, (1 + _BIAS_IN_ERRORS**2) * of_refits


def _errors_to_reach(figure: Array, confidence: float) -> float:
    """Return Student's t, which allows for the refits being few."""
    return float(stats.t.ppf((1 + confidence) / 2, max(len(figure) - REPLICATES, 1)))
