"""A score's accuracy with its influence function, for standard errors and paired comparisons."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import Caveat
from ..runtime.arrays import Array
from .estimates import error_of_sum
from .ranks import Percentiles
from .thresholds import CHECKING

# A constant score has a standard error of 0, and may miss an AUC of 0.5 or an R² of 0 by this.
_ROUNDING = 1e-9

REVERSED_SCORE = Caveat(
    "reversed score",
    "the score runs against the outcome, and may be the score of another label",
    "If it was fitted with the labels swapped, pass lambda df: 1 - the score. For a function, name "
    "its own label with label=.",
    detail="Its AUC is clearly under 0.5, so whom it favours may be reversed.",
)


class Accuracy(NamedTuple):
    """A figure, and each labelled row's influence on it."""

    value: float
    influences: Array

    @property
    def error(self) -> float:
        """The standard error."""
        return error_of_sum(self.influences)

    def minus(self, other: Accuracy) -> Accuracy:
        """Return the difference from another score's accuracy on the same rows."""
        return Accuracy(self.value - other.value, self.influences - other.influences)


def measure_accuracy(
    outcomes: Array, scores: Array, weights: Array, label: Any
) -> tuple[Accuracy, list[Caveat]]:
    """Return the AUC of a label's score or, with no label, R²; and a caveat if it is under chance.

    `outcomes` has a number, or 1 for the label and 0 for another; and NaN where it is not known.
    """
    known = ~np.isnan(outcomes) & (weights > 0)
    measure = r_squared if label is None else auc
    found = measure(outcomes[known], scores[known], weights[known])
    upper_end = found.value + CHECKING.clear_errors * found.error + _ROUNDING
    if label is None and upper_end < 0:
        text = "the score is further from the outcome than a constant, and may be on another scale"
        return found, [Caveat("other scale", text)]
    return found, [REVERSED_SCORE] if label is not None and upper_end < 0.5 else []


def metric_of(label: Any) -> str:
    """Name what `measure_accuracy` gives for a label, or for None."""
    return "R²" if label is None else "AUC"


def auc(has_label: Array, scores: Array, weights: Array) -> Accuracy:
    """Return the AUC: the share of positive-negative pairs that a score ranks correctly.

    The influences are DeLong's (1988): how each person ranks among those with the other outcome.
    """
    positive = has_label == 1
    if positive.all() or not positive.any():
        return not_measured(len(scores))
    placements = np.empty(len(scores))
    shares = np.empty(len(scores))
    for own, sign in ((positive, 1), (~positive, -1)):
        among_others = Percentiles(sign * scores[~own], weights[~own])
        placements[own] = among_others(sign * scores[own])
        shares[own] = weights[own] / weights[own].sum()
    value = float(shares[positive] @ placements[positive])
    return Accuracy(value, shares * (placements - value))


def r_squared(outcomes: Array, scores: Array, weights: Array) -> Accuracy:
    """Return the share of a numeric outcome's variance that a score explains."""
    if not len(outcomes) or not np.ptp(outcomes):
        return not_measured(len(scores))
    shares = weights / weights.sum()
    squared_errors = (scores - outcomes) ** 2
    squared_deviations = (outcomes - shares @ outcomes) ** 2
    variance = shares @ squared_deviations
    unexplained = shares @ squared_errors / variance
    # The delta method, for a ratio of two means.
    influences = shares * (unexplained * squared_deviations - squared_errors) / variance
    return Accuracy(float(1 - unexplained), influences)


def not_measured(n_rows: int) -> Accuracy:
    """Return an accuracy of NaN."""
    return Accuracy(math.nan, np.full(n_rows, np.nan))


def accuracy_of(outcome: Array, predicted: Array, weights: Array) -> float:
    """Return R² for a number, and for labels the one-versus-rest AUC, averaged over those present.

    `outcome` and `predicted` have shape ``(n_rows, n_labels or 1)``.
    """
    measure = r_squared if outcome.shape[1] == 1 else auc
    rows = weights > 0
    pairs = zip(outcome[rows].T, predicted[rows].T, strict=True)
    return float(pd.Series([measure(*pair, weights[rows]).value for pair in pairs]).mean())
