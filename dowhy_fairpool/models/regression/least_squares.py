"""Least squares for a number's location, and a regression of its spread on the parents."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from ...runtime.arrays import Array
from ...runtime.parallel import one_blas_thread
from ..thresholds import FITTING
from .blocks import Basis, Block, Labels, VaryingEffect, penalties
from .selection import Fit, Fitter, TrainingRows, first_fit, select_terms
from .solver import minimise, padded

# Generalised cross-validation picks one of these multiples of the blocks' penalties.
_STRENGTHS = np.array([0, 0.01, 0.1, 1, 3, 10, 30])
_GROUP_PENALTY = 0.01


@one_blas_thread()
def fit_location(values: Array, rows: TrainingRows, basis: Basis, start: Fit | None = None) -> Fit:
    """Fit the mean, with the splines and interactions that the data supports."""
    fitter = partial(_least_squares, values, rows)
    if start is None:
        fit = first_fit(fitter, basis.main, rows)
    else:
        fit = fitter(start.blocks, start.design, None)
    return select_terms(fitter, fit, rows, basis.nonlinear, basis, rounds=3)


def refit_location(values: Array, rows: TrainingRows, fit: Fit) -> Fit:
    """Fit the mean with the terms of an earlier fit."""
    return _least_squares(values, rows, fit.blocks, fit.design, None)


def _least_squares(
    values: Array, rows: TrainingRows, blocks: list[Block], design: Any, _: Fit | None
) -> Fit:
    """Fit a ridge regression with a free intercept, in the eigenvectors of its covariance."""
    counts = rows.counts
    size = rows.size
    centre = counts @ values / size
    centred = values - centre

    products = rows.products(design)
    means = products[0, 1:] / size
    covariance = products[1:, 1:]  # (n_columns, n_columns), without the intercept
    covariance -= np.outer(means, means * size)
    moments = (design.T @ (counts * centred))[1:]  # (n_columns,)

    # Varying effects bring their own penalty, and most of the columns, so they are solved for
    # first. What they leave of the other columns is the Schur complement.
    varying = [block for block in blocks if isinstance(block, VaryingEffect)]
    others = [block for block in blocks if not isinstance(block, VaryingEffect)]
    is_varying = np.repeat([block in varying for block in blocks], _sizes(blocks)).astype(bool)
    among_varying = covariance[np.ix_(is_varying, is_varying)]
    among_varying[np.diag_indices_from(among_varying)] += penalties(varying)[1:]
    between = covariance[np.ix_(is_varying, ~is_varying)]
    solved = np.column_stack([moments[is_varying], between])  # (n_varying, 1 + n_others)
    if varying:
        factor = linalg.cho_factor(among_varying, overwrite_a=True, check_finite=False)
        solved = linalg.cho_solve(factor, solved, check_finite=False)
    covariance = covariance[np.ix_(~is_varying, ~is_varying)] - between.T @ solved[:, 1:]
    left_moments = moments[~is_varying] - between.T @ solved[:, 0]

    # The other columns are scaled so that every weight has the same penalty.
    scales = np.sqrt(_cross_validated_penalties(others))
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    is_kept = eigenvalues > 1e-11 * eigenvalues.max(initial=0)
    eigenvalues = eigenvalues[is_kept]  # (rank,)
    eigenvectors = eigenvectors[:, is_kept]  # (n_columns, rank)
    projections = eigenvectors.T @ (left_moments / scales)

    # Generalised cross-validation (Golub, Heath and Wahba 1979): least RSS / (n - freedom) ** 2.
    shrinkage = eigenvalues / (eigenvalues + _STRENGTHS[:, None])  # (n_strengths, rank)
    total_squares = counts @ centred**2
    explained = ((2 - shrinkage) * shrinkage) @ (projections**2 / eigenvalues)
    explained += moments[is_varying] @ solved[:, 0]
    residual_squares = np.maximum(total_squares - explained, 1e-13 * total_squares)
    freedom = 1 + shrinkage.sum(axis=1) + sum(block.n_free for block in varying)
    residual_freedom = np.maximum(size - freedom, 1e-6)
    strength = _STRENGTHS[np.argmin(residual_squares / residual_freedom**2)]

    weights = np.empty(len(means))
    weights[~is_varying] = eigenvectors @ (projections / (eigenvalues + strength)) / scales
    weights[is_varying] = solved[:, 0] - solved[:, 1:] @ weights[~is_varying]
    weights = np.r_[centre - means @ weights, weights]
    residuals = values - design @ weights
    # Bound the variance below, so that an exact fit's rounding errors select no term.
    variance = (counts @ residuals**2 + 1e-12 * total_squares) / size + 1e-300
    deviance = size * math.log(variance)
    return Fit(blocks, design, weights, deviance, residuals[:, None] / math.sqrt(variance))


def _sizes(blocks: list[Block]) -> Array:
    return np.array([block.size for block in blocks], dtype=np.intp)


def _cross_validated_penalties(blocks: list[Block]) -> Array:
    """Return the penalties that cross-validation scales.

    A parent with few labels is hardly shrunk: that would hide a small group's disadvantage.
    """
    light = [isinstance(block, Labels) and block.size <= FITTING.few_labels for block in blocks]
    by_block = np.where(light, _GROUP_PENALTY, [block.penalty for block in blocks])
    return np.repeat(by_block, _sizes(blocks))


def fit_log_spread(residuals: Array, rows: TrainingRows, basis: Basis) -> Fit | None:
    """Fit the log of the mean absolute residual. Return None if no parent changes it."""
    fitter = _spread_fitter(residuals, rows)
    constant = first_fit(fitter, [], rows)
    fit = select_terms(fitter, constant, rows, [*basis.main, *basis.nonlinear], basis, rounds=2)
    return fit if fit.blocks else None


def refit_log_spread(residuals: Array, rows: TrainingRows, fit: Fit) -> Fit:
    """Fit the same with the terms of an earlier fit."""
    return _spread_fitter(residuals, rows)(fit.blocks, fit.design, fit)


def _spread_fitter(residuals: Array, rows: TrainingRows) -> Fitter:
    sizes = np.abs(residuals) / np.abs(residuals).mean() + 1e-3
    # Estimate the dispersion, since heavy tails raise it.
    return partial(_gamma_regression, sizes, rows, max(float(sizes.var()), 0.3))


def _gamma_regression(
    sizes: Array,
    rows: TrainingRows,
    dispersion: float,
    blocks: list[Block],
    design: Any,
    earlier: Fit | None,
) -> Fit:
    """Fit a log link to positive sizes: loss = sum(log(mean) + size / mean), plus a ridge."""
    ridge = penalties(blocks) * 10
    counts = rows.counts

    def loss(weights: Array) -> tuple[float, Array]:
        logarithm = design @ weights
        ratios = sizes * np.exp(-logarithm)
        value = counts @ (logarithm + ratios) + ridge @ weights**2 / 2
        return float(value), design.T @ (counts * (1 - ratios)) + ridge * weights

    start = padded(np.empty(0) if earlier is None else earlier.weights, design.shape[1])
    weights = minimise(loss, start, [rows.products(design) + np.diag(ridge)])[0]
    ratios = sizes * np.exp(-(design @ weights))
    scores = (ratios - 1)[:, None] / max(float(ratios.std()), 0.3)
    return Fit(blocks, design, weights, 2 * loss(weights)[0] / dispersion, scores)
