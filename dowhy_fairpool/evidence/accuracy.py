"""A score's accuracy, with what each row adds to its error, so that two scores can be paired."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..errors import Caveat, tell
from ..runtime.arrays import Array
from .estimates import error_of_sum
from .ranks import Percentiles

_CLEAR_ERRORS = 3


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


def judged(outcomes: Array, scores: Array, weights: Array, label: Any) -> Accuracy:
    """Return the AUC of a label's score or, with no label, R². Doubt one that cannot be meant.

    `outcomes` has a number, or 1 for the label and 0 for another; and NaN where it is not known.
    """
    known = ~np.isnan(outcomes) & (weights > 0)
    measure = r_squared if label is None else auc
    found = measure(outcomes[known], scores[known], weights[known])
    most = found.value + _CLEAR_ERRORS * found.error
    if label is None and most < 0:
        text = "the score is further from the outcome than a constant, and may be on another scale"
        tell(Caveat("accuracy", text))
    if label is not None and most < 0.5:
        warning = (
            f"A score runs against the outcome {label!r} (AUC {found.value:.2f}). A single number "
            f"is read as rising with the probability of {label!r}: turn it round, or name the "
            "label that it is the score of with label=."
        )
        text = "the score runs against the outcome, and may be the score of another label"
        tell(Caveat("accuracy", text, warning=warning))
    return found


def auc(has_label: Array, scores: Array, weights: Array) -> Accuracy:
    """Return the share of pairs with different outcomes that a score ranks the right way round.

    The influences are DeLong's (1988): how each person ranks among those with the other outcome.
    """
    positive = has_label == 1
    if positive.all() or not positive.any():
        return _not_measured(len(scores))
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
        return _not_measured(len(scores))
    shares = weights / weights.sum()
    squared_errors = (scores - outcomes) ** 2
    squared_deviations = (outcomes - shares @ outcomes) ** 2
    variance = shares @ squared_deviations
    unexplained = shares @ squared_errors / variance
    # The delta method, for a ratio of two means.
    influences = shares * (unexplained * squared_deviations - squared_errors) / variance
    return Accuracy(float(1 - unexplained), influences)


def _not_measured(n_rows: int) -> Accuracy:
    return Accuracy(math.nan, np.full(n_rows, np.nan))
