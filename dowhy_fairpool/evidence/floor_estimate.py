"""Estimate how far percentiles differ between like people of different groups.

The regressions here share nothing with the default fit. They are learned on one half of the rows,
and only choose what to compare. The other half gives a doubly robust estimate of that difference.
So a poor regression lowers the floor, and does not raise it.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, Ridge

from ..runtime.arrays import Array
from ..runtime.blas import one_blas_thread, one_openmp_thread
from .estimates import Estimate, weighted_mean

# Where a group is this much rarer than overall, too few like people are there to compare.
_LEAST_OVERLAP = 0.1
_LEAST_ROWS_FOR_TREES = 500
_LEAST_FILLED_FOR_TREES = 20
_MOST_TREE_LABELS = 250
# Past this many numbers each gets only a line. The first few also get products.
_MOST_BENT = 20
_MOST_MULTIPLIED = 6
_PENALTIES = np.array([1.0, 10.0, 100.0, 1e3, 1e5])
# Where the graph says that nothing foretells the group, a row is this weak a sign that it does.
_UNCONFOUNDED_WEIGHT = 0.01


class Covariate(NamedTuple):
    """A column that twins keep, with NaN for a missing cell."""

    values: Array
    is_label: bool


class Comparison(NamedTuple):
    """Rows in a random order."""

    percentiles: Array
    #: Each row's protected group, numbered from 0.
    groups: Array
    covariates: Sequence[Covariate]
    weights: Array
    #: Whether the graph lets the covariates foretell the group.
    confounded: bool


def row_differences(rows: Comparison) -> Array:
    """Return a number for each row, whose mean is the floor."""
    design = _design(rows.covariates, len(rows.groups))
    for_trees = _for_trees(rows.covariates)
    # Alternating within each group gives both halves every group.
    first = np.zeros(len(rows.groups), dtype=bool)
    first[np.argsort(rows.groups, kind="stable")[::2]] = True
    differences = np.empty(len(first))
    with one_blas_thread(), one_openmp_thread():
        for train in (first, ~first):
            means = _group_means(rows, design, for_trees, train)
            propensities = _propensities(rows, design, train)
            differences[~train] = _doubly_robust(rows, ~train, means, propensities)
    return differences


def floor_of(differences: Array, weights: Array) -> Estimate:
    """Return the mean of those numbers, which counts as 0 if it is less."""
    mean = weighted_mean(differences, weights)
    return mean._replace(value=max(mean.value, 0.0))


def _doubly_robust(rows: Comparison, test: Array, means: Array, propensities: Array) -> Array:
    """Compare each row with the group whose mean percentile, for like people, is furthest off.

    `means` and `propensities` have the shape ``(n_test, n_groups)``. The estimate is the augmented
    inverse-probability one (Robins, Rotnitzky and Zhao 1994): a regression's difference, plus its
    residuals in the group that is compared with, each weighted by the people that it stands in for.
    """
    own = rows.groups[test]
    percentiles = rows.percentiles[test]
    each = np.arange(len(own))

    # By row and group that the row might have been in: the group compared with, and the sign.
    to_highest = means.max(axis=1, keepdims=True) - means
    to_lowest = means - means.min(axis=1, keepdims=True)
    rises = to_highest >= to_lowest
    other = np.where(rises, means.argmax(axis=1)[:, None], means.argmin(axis=1)[:, None])
    people = np.bincount(rows.groups, rows.weights)
    has_overlap = propensities >= _LEAST_OVERLAP * people / rows.weights.sum()
    both_overlap = has_overlap & np.take_along_axis(has_overlap, other, axis=1)
    signs = np.where(rises, 1.0, -1.0) * both_overlap

    difference = signs[each, own] * (means[each, other[each, own]] - percentiles)
    is_compared_with_own = other == own[:, None]
    stands_in = (signs * propensities * is_compared_with_own).sum(axis=1) / propensities[each, own]
    return np.asarray(difference + stands_in * (percentiles - means[each, own]))


def _group_means(rows: Comparison, design: Array, for_trees: Array, train: Array) -> Array:
    """Return, for the rows outside `train`, the mean percentile of like people in each group."""
    members = rows.groups[:, None] == np.arange(rows.groups.max() + 1)  # (n_rows, n_groups)
    # Three layers: effects that all groups share, each group's own, and trees on what is left.
    with_groups = np.hstack([design, members])
    shared = Ridge().fit(with_groups[train], rows.percentiles[train], rows.weights[train])
    common = design @ shared.coef_[: design.shape[1]]
    means = np.empty(((~train).sum(), members.shape[1]))
    for group, own in enumerate(members.T & train):
        fitted = common + _ridge(design, rows.percentiles - common, rows.weights, own)
        means[:, group] = fitted[~train]
        if own.sum() >= _LEAST_ROWS_FOR_TREES and rows.covariates:
            trees = HistGradientBoostingRegressor(
                learning_rate=0.25,
                max_iter=40,
                max_leaf_nodes=8,
                categorical_features=[each.is_label for each in rows.covariates],
                early_stopping=True,
                validation_fraction=0.2,
                n_iter_no_change=3,
                random_state=0,
            )
            # A column with so few values has nothing to split. The trees refuse one whose values
            # all fall among the rows that they keep back for early stopping.
            n_filled = np.count_nonzero(~np.isnan(for_trees[own]), axis=0)
            columns = np.where(n_filled < _LEAST_FILLED_FOR_TREES, 0, for_trees)
            trees.fit(columns[own], (rows.percentiles - fitted)[own], rows.weights[own])
            means[:, group] += trees.predict(columns[~train])
    return means


def _ridge(design: Array, values: Array, weights: Array, train: Array) -> Array:
    """Return all rows' ridge predictions, with the penalty by generalised cross-validation."""
    shares = weights[train] / weights[train].mean()
    centre = shares @ design[train] / len(shares)
    mean = shares @ values[train] / len(shares)
    scaled = (design[train] - centre) * np.sqrt(shares)[:, None]
    centred = values[train] - mean
    eigenvalues, eigenvectors = np.linalg.eigh(scaled.T @ scaled)
    projections = eigenvectors.T @ (scaled.T @ (centred * np.sqrt(shares)))

    # The least RSS / (n - freedom) ** 2 wins (Golub, Heath and Wahba 1979).
    inverse = 1 / (eigenvalues + _PENALTIES[:, None])  # (n_penalties, n_columns)
    explained = ((2 - eigenvalues * inverse) * inverse) @ projections**2
    residual_squares = shares @ centred**2 - explained
    residual_freedom = np.maximum(len(shares) - 1 - (eigenvalues * inverse).sum(axis=1), 1e-6)
    best = inverse[np.argmin(residual_squares / residual_freedom**2)]
    coefficients = eigenvectors @ (projections * best)
    return np.asarray(mean + (design - centre) @ coefficients)


def _propensities(rows: Comparison, design: Array, train: Array) -> Array:
    """Return, for the rows outside `train`, each group's share among like people."""
    # Lighter rows strengthen the penalty, whose own argument differs between scikit-learn versions.
    weights = rows.weights[train] * (1.0 if rows.confounded else _UNCONFOUNDED_WEIGHT)
    model = LogisticRegression(tol=1e-3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model.fit(design[train], rows.groups[train], weights)
    return np.asarray(np.maximum(model.predict_proba(design[~train]), 1e-9))


def _design(covariates: Sequence[Covariate], n_rows: int) -> Array:
    """Return columns for a linear model: labels, lines, bends, and a few products."""
    columns = [np.zeros(n_rows)]
    lines = []
    is_bent = sum(not each.is_label for each in covariates) <= _MOST_BENT
    for values, is_label in covariates:
        if (missing := np.isnan(values)).any():
            columns.append(missing * 1.0)
        distinct = np.unique(values[~missing])
        if len(distinct) < 2:
            continue
        if is_label and len(distinct) > 2:
            columns += [(values == label) * 1.0 for label in distinct]
            continue
        filled = np.where(missing, np.nanmedian(values), values)
        lines.append(np.clip((filled - filled.mean()) / filled.std(), -5, 5))
        knots = np.unique(np.quantile(filled, [0.01, 0.2, 0.4, 0.6, 0.8, 0.99]))
        if is_bent and len(knots) > 2:
            columns += [np.interp(filled, knots, heights) for heights in np.eye(len(knots))]
    products = (first * second for first, second in combinations(lines[:_MOST_MULTIPLIED], 2))
    return np.column_stack([*columns, *lines, *products])


def _for_trees(covariates: Sequence[Covariate]) -> Array:
    """Return the covariates as scikit-learn's trees take them. The rarest labels become one."""
    columns = []
    for values, is_label in covariates:
        if is_label:
            _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
            ranks = np.argsort(np.argsort(-counts, kind="stable"))
            values = np.minimum(ranks[places], _MOST_TREE_LABELS)
        elif len(np.unique(known := values[~np.isnan(values)])) > _MOST_TREE_LABELS:
            # The trees would bin a number too, but with weights they take far longer over it.
            cuts = np.quantile(known, np.linspace(0, 1, _MOST_TREE_LABELS)[1:-1], method="lower")
            values = np.where(np.isnan(values), np.nan, np.searchsorted(cuts, values))
        columns.append(values)
    return np.array(columns, dtype=float).T
