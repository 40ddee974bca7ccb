"""The losses by which candidate scores are compared: squared error, or error of the ranking."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from ...evidence.labelled import Labelled, outcome_columns
from ...runtime.arrays import Array
from .features import Examples
from .options import Budget
from .thresholds import LEARNING


def only_order_counts(n_labels: int, budget: Budget) -> bool:
    """Return whether calibration can change neither a gap that is limited, nor any rank."""
    return budget.mean_gap is None and n_labels <= 2


def beats_guaranteed_score(predictions: Array, fair: Array, rows: Labelled, budget: Budget) -> bool:
    """Return whether some predictions beat the exactly fair score's by enough to replace it."""
    fair_errors = _errors(fair, rows, budget)
    gains = fair_errors - _errors(predictions, rows, budget)
    beyond_chance = 2 * gains.std() / np.sqrt(len(gains))
    return bool(gains.mean() > min(LEARNING.min_gain_over_fair * fair_errors.mean(), beyond_chance))


def share_of_gain(
    predictions: Array, best: Array, rows: Labelled, budget: Budget, n_weights: int
) -> float:
    """Return how much of the `best` predictions' gain over a constant some others keep.

    It is 1 where that gain is hardly more than overfitting would give.
    """
    constant = np.average(rows.outcome, axis=0, weights=rows.weights) + 0 * predictions
    worst, own, least = (_errors(x, rows, budget).sum() for x in (constant, predictions, best))
    by_chance = worst * (n_weights + 10) / len(predictions)
    return float((worst - own) / (worst - least)) if worst - least > 2 * by_chance else 1.0


def _errors(predictions: Array, rows: Labelled, budget: Budget) -> Array:
    examples = Examples([], [], rows.codes, rows.labels, rows.weights)
    if only_order_counts(rows.labels.size, budget):
        return ranking_errors(predictions[:, -1], examples.for_ranking())
    return squared_errors(predictions, examples)


def falls_with_outcome(score: Array, examples: Examples) -> bool:
    """Return whether a score's covariance with the outcome, summed over its logits, is negative."""
    scores = np.atleast_2d(score).T  # (n_rows, n_logits)
    outcomes = outcome_columns(examples.values, examples.labels)[:, -scores.shape[1] :]
    centred = outcomes - np.average(outcomes, axis=0, weights=examples.weights)
    # Subtract the first row, so that a constant score gives exactly 0.
    return bool(examples.weights @ ((scores - scores[0]) * centred).sum(axis=1) < 0)


def squared_errors(predicted: Array, examples: Examples) -> Array:
    """Return each example's weighted squared error; for labels, summed over them."""
    misses = predicted - outcome_columns(examples.values, examples.labels)
    return np.asarray(examples.weights * (misses**2).sum(axis=1))


def ranking_errors(score: Array, examples: Examples) -> Array:
    """Return the same after isotonic regression on one score, so that only its order counts."""
    rounded = np.round(score / (np.ptp(score) or 1), 10)
    levels = np.unique(rounded, return_inverse=True)[1]
    people = np.bincount(levels, examples.weights)
    means = np.bincount(levels, examples.weights * examples.values) / people
    rising_means = optimize.isotonic_regression(means, weights=people).x
    return np.asarray(examples.weights * (rising_means[levels] - examples.values) ** 2)
