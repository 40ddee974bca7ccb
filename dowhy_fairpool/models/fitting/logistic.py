"""Logistic regression, for two labels or more."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...runtime.arrays import Array, distinct_rows
from ...runtime.blas import one_blas_thread
from ...tables.domains import Domain
from ..mechanisms.effects import SumOfEffects
from .blocks import Block, Choices, penalties
from .searched import Searched
from .selection import Fit, Fitter, TrainingRows, first_fit, select
from .solver import CLOSE_ENOUGH, ROUGHLY, Preconditioner, gram, padded

# A label that was listed but never seen counts as this share of one row: unlikely, not impossible.
_UNSEEN = 0.001
_STEPS = (8, 30, 300)
_MANY_WEIGHTS = 5_000
_LOGITS_AT_ONCE = 200_000
_LARGEST_LOGIT = 700
_DENSE_IS_QUICKER = 5


def fit_logits(
    parents: Sequence[Array], domains: Sequence[Domain], codes: Array, n_labels: int, weights: Array
) -> Searched[SumOfEffects]:
    """Return each label's logit; for two labels, only the second's against the first."""

    def function_of(fit: Fit) -> SumOfEffects:
        return (fit._replace(weights=fit.weights[:, 0]) if n_labels == 2 else fit).function()

    return select_logits(parents, domains, codes, n_labels, weights).then(function_of)


@one_blas_thread()
def select_logits(
    parents: Sequence[Array], domains: Sequence[Domain], codes: Array, n_labels: int, weights: Array
) -> Searched[Fit]:
    """Fit the logits, with the bends and interactions that the data supports."""
    # Rows with the same parents are merged into one, with a count of each label.
    index, inverse = distinct_rows(parents, len(codes))
    cells = inverse * n_labels + codes.astype(np.intp)
    distinct = [column[index] for column in parents]

    def rows_and_fitter(weights: Array) -> tuple[TrainingRows, Fitter]:
        tally = np.bincount(cells, weights, len(index) * n_labels).reshape(-1, n_labels)
        tally = tally + ~tally.any(axis=0) * (_UNSEEN / len(index))  # (n_distinct, n_labels)
        rows = TrainingRows(distinct, tally.sum(axis=1))
        return rows, partial(_fit, np.ascontiguousarray(tally.T), rows)

    rows, fitter = rows_and_fitter(weights)
    choices = Choices(parents, domains)
    fit = first_fit(fitter, choices.main, rows)
    fit = select(fitter, fit, rows, choices.bends, choices, rounds=2 if n_labels <= 3 else 1)
    return Searched(fit, lambda other: rows_and_fitter(other)[1](fit.blocks, fit.design, fit))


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

    parts = _in_parts(design, rows.counts, n_logits=len(observed))
    observed_sums = design.T @ observed.T  # (n_columns, n_logits)

    def evaluate(weights: Array) -> tuple[float, Array]:
        return label_loss(np.ascontiguousarray((design @ weights).T), tally)

    def loss(weights: Array) -> tuple[float, Array]:
        weights = _centred(weights)
        normaliser, expected_sums = _expected_sums(parts, weights)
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
    tolerance = ROUGHLY if is_refit or weights.size > _MANY_WEIGHTS else CLOSE_ENOUGH
    preconditioner = earlier.preconditioner if earlier is not None and is_refit else None
    # The Hessian changes as the fit improves, so it is measured again.
    for number, most_steps in enumerate(_STEPS[earlier is not None :]):
        if number or preconditioner is None:
            preconditioner = Preconditioner(hessians_at(weights))
        weights, has_converged = preconditioner.minimise(loss, weights, most_steps, tolerance)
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


def _in_parts(design: Any, counts: Array, n_logits: int) -> list[tuple[Any, Any, Array]]:
    """Cut rows into parts whose logits stay in the cache: a design, its transpose, the counts."""
    step = max(_LOGITS_AT_ONCE // n_logits, 1)
    parts = []
    for start in range(0, len(counts), step):
        part = design[start : start + step]
        # With many logits, a dense product is quicker unless nearly all cells are 0.
        if n_logits > 1 and _DENSE_IS_QUICKER * part.nnz > part.shape[0] * part.shape[1]:
            part = part.toarray()
        parts.append((part, part.T, counts[start : start + step]))
    return parts


def _expected_sums(parts: Sequence[tuple[Any, Any, Array]], weights: Array) -> tuple[float, Array]:
    """Return the sum of the rows' log normalisers, and ``X' (expected counts)``."""
    total = 0.0
    sums = np.zeros(weights.shape)
    weights = np.ascontiguousarray(weights)
    for design, transposed, counts in parts:
        odds = design @ weights  # (n_rows, n_logits)
        np.exp(np.clip(odds, -_LARGEST_LOGIT, _LARGEST_LOGIT, out=odds), out=odds)
        # Of two labels, the first has no logit, and the odds 1.
        normalisers = odds @ np.ones(odds.shape[1]) + (odds.shape[1] == 1)
        total += counts @ np.log(normalisers)
        odds *= (counts / normalisers)[:, None]
        sums += transposed @ odds
    return total, sums
