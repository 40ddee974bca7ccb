"""Sanity checks on a finished pool's predictions. They share no code with the search.

A fault counts only if it is statistically significant, so that a sound score passes.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...evidence.thresholds import CHECKING
from ...runtime.arrays import Array
from .thresholds import LEARNING

# Above each of these quantiles of a score, the outcome must be no rarer than below it.
_CUT_OFFS = (0.05, 0.2, 0.5, 0.8, 0.95)


def faults_of(
    predictions: Array,
    outcomes: Array,
    weights: Array,
    *,
    labels: Sequence[Any] | None,
    is_shrunk: bool = False,
) -> Iterator[str]:
    """Yield what is wrong with some predictions, each as the end of "The score ...".

    Predictions and outcomes have the shape ``(n_rows, n_labels or 1)``. A score that `is_shrunk`
    to meet a mean gap is not asked to be calibrated.
    """
    if not np.isfinite(predictions).all():
        yield "is not finite"
        return
    constant = np.average(outcomes, axis=0, weights=weights)
    if is_less_accurate(predictions, constant, outcomes, weights):
        yield "is less accurate than one score for everyone"

    # With two labels, check only the second.
    names = [None] if labels is None else labels
    for column, label in list(enumerate(names))[len(names) == 2 :]:
        score = predictions[:, column]
        outcome = outcomes[:, column]
        of_label = "" if labels is None else f" for {label!r}"
        uppers = (rows for level in _CUT_OFFS for rows in _above(score, level))
        if any(_runs_backwards(outcome, weights, is_upper) for is_upper in uppers):
            yield f"runs backwards{of_label}"
        # Where a budget ranks two clusters against their outcomes, calibration gives both nearly
        # one score, which is right for the two together. So near ties are no fault, and get a
        # caveat instead. Three labels or more get no such calibration.
        width = LEARNING.tie_width * score.std() * (len(names) <= 2)
        if not is_shrunk and not is_calibrated(score, outcome, weights, tie_width=width):
            yield f"is not calibrated{of_label}"


def is_calibrated(
    score: Array,
    outcome: Array,
    weights: Array,
    *,
    tie_width: float = 0.0,
    tolerance: float = LEARNING.min_fault_size,
) -> bool:
    """Return whether the mean score is the mean outcome, in each half and each outer fifth.

    The `tolerance` is a share of the outcome's standard deviation.
    """
    halves = _above(score, 0.5, tie_width)
    lowers = (~rows for rows in (*halves, *_above(score, 0.2, tie_width)))
    parts = [*halves, *_above(score, 0.8, tie_width), *lowers]
    spread = float(np.sqrt(np.cov(outcome, aweights=weights, ddof=0)))
    least = tolerance * spread
    return not any(
        _is_clearly_over(sign * (score - outcome)[part], weights[part], least, spread / 2)
        for part in parts
        for sign in (1, -1)
        if part.any()
    )


def is_less_accurate(predictions: Array, rival: Array, outcomes: Array, weights: Array) -> bool:
    """Return whether some predictions have a clearly larger squared error than a rival's."""
    excess = ((predictions - outcomes) ** 2 - (rival - outcomes) ** 2).sum(axis=1)
    return _is_clearly_over(
        excess, weights, LEARNING.min_fault_size**2 * outcomes.var(axis=0).sum()
    )


def _above(score: Array, level: float, tie_width: float = 0.0) -> tuple[Array, Array]:
    """Return the rows above a quantile of the score: without those that tie there, and with."""
    cut_off = np.quantile(score, level, method="lower")
    return score > cut_off + tie_width, score >= cut_off - tie_width


def _runs_backwards(outcome: Array, weights: Array, is_upper: Array) -> bool:
    """Return whether the outcome clearly falls from the lower rows to the upper."""
    side = is_upper - np.average(is_upper, weights=weights)
    centred = outcome - np.average(outcome, weights=weights)
    # The standard deviation of their product under independence.
    spread = np.sqrt(np.average(side**2, weights=weights) * np.average(centred**2, weights=weights))
    return _is_clearly_over(-side * centred, weights, 0, spread)


def _is_clearly_over(values: Array, weights: Array, limit: float, min_spread: float = 0.0) -> bool:
    """Return whether a weighted mean is significantly over a limit.

    `min_spread` bounds the standard deviation below. Rows that happen to lack a rare label, or a
    long tail, would otherwise get a standard error near 0.
    """
    shares = weights / weights.sum()
    mean = shares @ values
    variance = max(shares**2 @ (values - mean) ** 2, min_spread**2 * (shares @ shares))
    return bool(mean > max(limit, CHECKING.clear_errors * np.sqrt(variance)))
