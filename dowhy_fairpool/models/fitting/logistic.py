"""Logistic regression, for two labels or more."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ...runtime.arrays import Array, distinct_rows
from ...runtime.blas import one_blas_thread
from ...tables.domains import Domain
from ..mechanisms.effects import SumOfEffects
from .blocks import Block, Choices, penalties
from .selection import Fit, TrainingRows, first_fit, select
from .solver import gram, minimise, padded

# A label that was listed but never seen counts as this share of one row: unlikely, not impossible.
_UNSEEN = 0.001


def fit_logits(
    parents: Sequence[Array], domains: Sequence[Domain], codes: Array, n_labels: int, weights: Array
) -> SumOfEffects:
    """Return each label's logit; for two labels, only the second's against the first."""
    fit = select_logits(parents, domains, codes, n_labels, weights)
    return (fit._replace(weights=fit.weights[:, 0]) if n_labels == 2 else fit).function()


@one_blas_thread()
def select_logits(
    parents: Sequence[Array], domains: Sequence[Domain], codes: Array, n_labels: int, weights: Array
) -> Fit:
    """Fit the logits, with the bends and interactions that the data supports."""
    first, back = distinct_rows(parents, len(codes))
    tally = np.bincount(
        back * n_labels + codes.astype(np.intp), weights, len(first) * n_labels
    ).reshape(-1, n_labels)
    tally = tally + ~tally.any(axis=0) * (_UNSEEN / len(first))
    rows, choices = (
        TrainingRows([column[first] for column in parents], tally.sum(axis=1)),
        Choices(parents, domains),
    )
    fitter = partial(_fit, np.ascontiguousarray(tally.T), rows)
    fit = first_fit(fitter, choices.main, rows)
    return select(fitter, fit, rows, choices.bends, choices, rounds=2 if n_labels <= 3 else 1)


def label_loss(logits: Array, tally: Array) -> tuple[float, Array]:
    """Return the negative log-likelihood, and the probabilities of the labels that have a logit.

    Labels are on the first axis of both arguments.
    """
    if len(logits) < len(tally):
        softplus = np.maximum(logits[0], 0) + np.log1p(np.exp(-np.abs(logits[0])))
        return float(softplus @ (tally[0] + tally[1]) - logits[0] @ tally[1]), np.exp(
            logits - softplus
        )
    shifted = logits - logits.max(axis=0)
    odds = np.exp(shifted)
    sums = odds.sum(axis=0)
    odds /= sums
    return float(np.log(sums) @ tally.sum(axis=0) - np.vdot(shifted, tally)), odds


def _fit(
    tally: Array, rows: TrainingRows, blocks: list[Block], design: Any, earlier: Fit | None
) -> Fit:
    ridge, shares = penalties(blocks)[:, None], tally.sum(axis=1) / rows.size
    counted = tally[1:] if len(tally) == 2 else tally
    base = np.log(shares[1:] / shares[0] if len(tally) == 2 else shares)[None]
    weights = padded(base if earlier is None else earlier.weights, design.shape[1])

    def evaluate(weights: Array) -> tuple[float, Array]:
        return label_loss(np.ascontiguousarray((design @ weights).T), tally)

    def loss(weights: Array) -> tuple[float, Array]:
        value, chances = evaluate(weights)
        slope = design.T @ np.ascontiguousarray((chances * rows.counts - counted).T)
        return value + float((ridge * weights**2).sum()) / 2, slope + ridge * weights

    # The curvature changes as the fit improves, so it is measured again after the first steps.
    for most_steps in (8, 300) if earlier is None else (300,):
        chances = evaluate(weights)[1]
        variances = chances * (1 - chances) * rows.counts
        if earlier is None and most_steps == 8:
            shared = gram(design, rows.counts / rows.size)
            curvatures = [shared * variance for variance in variances.sum(axis=1)]
        else:
            curvatures = [gram(design, variance) for variance in variances]
        weights, done = minimise(
            loss, weights, [each + np.diag(ridge[:, 0]) for each in curvatures], most_steps
        )
        if done:
            break
    value, chances = evaluate(weights)
    variance = (chances * (1 - chances)) @ rows.counts / rows.size + 1 / rows.size
    scores = (counted / rows.counts - chances).T / np.sqrt(variance)
    return Fit(blocks, design, weights, 2 * value, scores, float(variance.mean()))
