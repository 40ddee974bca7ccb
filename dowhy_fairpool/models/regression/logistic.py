"""Logistic regression, for two labels or more."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ...runtime.arrays import Array, distinct_rows
from ...runtime.parallel import one_blas_thread
from ..formulas import total
from ..thresholds import FITTING
from .blocks import Basis, Block, penalties
from .selection import Fit, Fitter, TrainingRows, first_fit, select_terms, without_idle_parents
from .solver import FIT_TOLERANCE, REFIT_TOLERANCE, Preconditioner, gram, padded

_STEPS = (8, 30, 300)
_MANY_WEIGHTS = 5_000
_LARGEST_LOGIT = 700


@one_blas_thread()
def select_logits(
    people: TrainingRows, basis: Basis, codes: Array, n_labels: int, *, prune: bool = False
) -> tuple[Fit, Callable[[Array], Fit]]:
    """Search for the logits' terms. Return the fit, and what refits it under other weights."""
    # Rows with the same parents are merged into one, with a count of each label.
    index, inverse = distinct_rows(people.parents, len(codes))
    cells = inverse * n_labels + codes.astype(np.intp)
    distinct = [column[index] for column in people.parents]

    def rows_and_fitter(weights: Array) -> tuple[TrainingRows, Fitter]:
        tally = np.bincount(cells, weights, len(index) * n_labels).reshape(-1, n_labels)
        unseen_count = FITTING.unseen_label_count / len(index)
        tally = tally + ~tally.any(axis=0) * unseen_count  # (n_distinct, n_labels)
        rows = TrainingRows(distinct, tally.sum(axis=1))
        return rows, partial(_fit, np.ascontiguousarray(tally.T), rows)

    rows, fitter = rows_and_fitter(people.counts)
    fit = first_fit(fitter, basis.main, rows)
    fit = select_terms(fitter, fit, rows, basis.nonlinear, basis, rounds=2 if n_labels <= 3 else 1)
    # A refit keeps every parent, so that it counts an effect that was too weak to show.
    chosen = without_idle_parents(fitter, fit, rows) if prune else fit
    return chosen, lambda other: rows_and_fitter(other)[1](fit.blocks, fit.design, fit)


def probabilities_of_logits(logits: Array) -> Array:
    """Return probabilities from each label's logit, or from one logit between two labels."""
    if logits.ndim == 2:
        # (1 / (1 + odds), odds / (1 + odds)), with odds = exp(logit)
        probabilities = np.empty((2, *logits.shape))
        odds = np.exp(np.minimum(logits, _LARGEST_LOGIT), out=probabilities[1])
        np.reciprocal(odds + 1, out=probabilities[0])
        odds *= probabilities[0]
        return probabilities
    # The softmax. Taking the largest logit off keeps the exponentials finite.
    odds = logits - logits.max(axis=0)
    np.exp(odds, out=odds)
    # Class by class: NumPy's own sum takes another order when there is a single row.
    odds /= total(*odds)
    return np.asarray(odds)


def label_loss(logits: Array, tally: Array) -> tuple[float, Array]:
    """Return the negative log-likelihood, and the probabilities of the labels that have a logit.

    The `tally` has shape ``(n_labels, n_rows)``. So have the logits, or ``(1, n_rows)`` for the
    second of two labels against the first.
    """
    if len(logits) < len(tally):
        # loss = log(1 + exp(logit)) for every person, less the logit for those of the second label.
        softplus = np.maximum(logits[0], 0) + np.log1p(np.exp(-np.abs(logits[0])))
        loss = softplus @ (tally[0] + tally[1]) - logits[0] @ tally[1]
        return float(loss), np.exp(logits - softplus)
    # loss = log(sum(exp(logits))) less the logit of the person's own label.
    shifted = logits - logits.max(axis=0)
    probabilities = np.exp(shifted)
    sums = probabilities.sum(axis=0)
    probabilities /= sums
    return float(np.log(sums) @ tally.sum(axis=0) - np.vdot(shifted, tally)), probabilities


def _fit(
    tally: Array, rows: TrainingRows, blocks: list[Block], design: Any, earlier: Fit | None
) -> Fit:
    """Fit weights of shape ``(n_columns, n_logits)`` to a tally of shape ``(n_labels, n_rows)``."""
    ridge = penalties(blocks)[:, None]
    shares = tally.sum(axis=1) / rows.size
    observed = tally[1:] if len(tally) == 2 else tally  # (n_logits, n_rows)
    intercepts = np.log(shares[1:] / shares[0] if len(tally) == 2 else shares)[None]
    weights = padded(intercepts if earlier is None else earlier.weights, design.shape[1])

    observed_sums = design.T @ observed.T  # (n_columns, n_logits)

    def evaluate(weights: Array) -> tuple[float, Array]:
        return label_loss(np.ascontiguousarray((design @ weights).T), tally)

    def loss(weights: Array) -> tuple[float, Array]:
        weights = _centred(weights)
        normaliser, expected_sums = _expected_sums(design, rows.counts, weights)
        # loss = sum(log(normaliser)) - the logits of people's own labels
        # gradient = X' (expected counts - observed counts)
        value = normaliser - np.vdot(observed_sums, weights) + (ridge * weights**2).sum() / 2
        return float(value), expected_sums - observed_sums + ridge * weights

    def hessians_at(weights: Array) -> Iterator[Array]:
        # For each logit, hessian = X' diag(n p (1 - p)) X.
        probabilities = evaluate(weights)[1]
        variances = probabilities * (1 - probabilities) * rows.counts
        # Where all rows have the same probabilities, one product serves every logit.
        shared = None if weights[1:].any() else gram(design, rows.counts / rows.size)
        for variance in variances:
            hessian = gram(design, variance) if shared is None else shared * variance.sum()
            hessian[np.diag_indices_from(hessian)] += ridge[:, 0]
            yield hessian

    is_refit = earlier is not None and earlier.design is design
    tolerance = REFIT_TOLERANCE if is_refit or weights.size > _MANY_WEIGHTS else FIT_TOLERANCE
    preconditioner = earlier.preconditioner if earlier is not None and is_refit else None
    # The Hessian changes as the fit improves, so it is measured again.
    for number, max_steps in enumerate(_STEPS[earlier is not None :]):
        if number or preconditioner is None:
            preconditioner = Preconditioner(hessians_at(weights))
        weights, has_converged = preconditioner.minimise(loss, weights, max_steps, tolerance)
        weights = _centred(weights)
        if has_converged:
            break

    value, probabilities = evaluate(weights)
    variance = (probabilities * (1 - probabilities)) @ rows.counts / rows.size + 1 / rows.size
    scores = (observed / rows.counts - probabilities).T / np.sqrt(variance)
    return Fit(blocks, design, weights, 2 * value, scores, float(variance.mean()), preconditioner)


def _centred(weights: Array) -> Array:
    """Take out what all labels' logits share.

    That changes no probability, so only the ridge would find it, and very slowly.
    """
    return weights - weights.mean(axis=1, keepdims=True) if weights.shape[1] > 1 else weights


def _expected_sums(design: Any, counts: Array, weights: Array) -> tuple[float, Array]:
    """Return the sum of the rows' log normalisers, and ``X' (expected counts)``."""
    odds = design @ np.ascontiguousarray(weights)  # (n_rows, n_logits)
    np.exp(np.clip(odds, -_LARGEST_LOGIT, _LARGEST_LOGIT, out=odds), out=odds)
    # Of two labels, the first has no logit, and the odds 1.
    normalisers = odds @ np.ones(odds.shape[1]) + (odds.shape[1] == 1)
    odds *= (counts / normalisers)[:, None]
    return float(counts @ np.log(normalisers)), design.T @ odds
