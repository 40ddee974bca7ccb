"""Estimate the difference in percentile between groups, adjusted for covariates.

The regressions here share nothing with the default fit. They are learned on one half of the rows,
and only choose what to compare. The other half gives a doubly robust estimate of that difference.
So a poor regression lowers the floor, and does not raise it.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, Ridge

from ..errors import FairPoolError
from ..runtime.arrays import Array
from ..runtime.parallel import one_blas_thread, one_openmp_thread
from ..tables.domains import NUMERIC
from .estimates import Estimate, weighted_mean
from .thresholds import CHECKING

_MIN_FILLED_FOR_TREES = 20
_MAX_TREE_LABELS = 250
_PENALTIES = np.array([1.0, 10.0, 100.0, 1e3, 1e5])
# Where the graph has no confounder, rows get this weight, which shrinks the propensities to equal.
_UNCONFOUNDED_WEIGHT = 0.01


class Covariate(NamedTuple):
    """A column that twins keep, with NaN for a missing cell."""

    values: Array
    is_label: bool


class FloorRows(NamedTuple):
    """Rows in a random order."""

    percentiles: Array
    #: Each row's protected group, numbered from 0.
    groups: Array
    covariates: Sequence[Covariate]
    weights: Array
    #: Whether the graph has confounders among the covariates.
    confounded: bool


def row_differences(rows: FloorRows) -> Array:
    """Return each row's cross-fitted, doubly robust score. Their mean is the floor."""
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
    """Return the mean of the doubly robust scores, truncated at 0."""
    mean = weighted_mean(differences, weights)
    return mean._replace(value=max(mean.value, 0.0))


def _doubly_robust(rows: FloorRows, test: Array, means: Array, propensities: Array) -> Array:
    """Compare each row with the group whose predicted percentile is furthest from its own.

    `means` and `propensities` have the shape ``(n_test, n_groups)``. The estimate is the augmented
    inverse-probability one (Robins, Rotnitzky and Zhao 1994): a regression's difference, plus its
    residuals in the group that is compared with, each with its inverse-propensity weight.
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
    has_overlap = propensities >= CHECKING.floor_min_overlap * people / rows.weights.sum()
    both_overlap = has_overlap & np.take_along_axis(has_overlap, other, axis=1)
    signs = np.where(rises, 1.0, -1.0) * both_overlap

    difference = signs[each, own] * (means[each, other[each, own]] - percentiles)
    is_compared_with_own = other == own[:, None]
    of_compared = (signs * propensities * is_compared_with_own).sum(axis=1)
    inverse_propensity = of_compared / propensities[each, own]
    return np.asarray(difference + inverse_propensity * (percentiles - means[each, own]))


def _group_means(rows: FloorRows, design: Array, for_trees: Array, train: Array) -> Array:
    """Return, for the rows outside `train`, the predicted percentile in each group."""
    members = rows.groups[:, None] == np.arange(rows.groups.max() + 1)  # (n_rows, n_groups)
    # Fit in three stages: effects shared by all groups, each group's own, and trees on residuals.
    with_groups = np.hstack([design, members])
    shared = Ridge().fit(with_groups[train], rows.percentiles[train], rows.weights[train])
    common = design @ shared.coef_[: design.shape[1]]
    means = np.empty(((~train).sum(), members.shape[1]))
    for group, own in enumerate(members.T & train):
        fitted = common + _ridge(design, rows.percentiles - common, rows.weights, own)
        means[:, group] = fitted[~train]
        if own.sum() >= CHECKING.floor_min_rows_for_trees and rows.covariates:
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
            columns = np.where(n_filled < _MIN_FILLED_FOR_TREES, 0, for_trees)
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


def _propensities(rows: FloorRows, design: Array, train: Array) -> Array:
    """Return, for the rows outside `train`, each group's propensity."""
    # Smaller weights strengthen the penalty, whose argument varies between scikit-learn versions.
    weights = rows.weights[train] * (1.0 if rows.confounded else _UNCONFOUNDED_WEIGHT)
    model = LogisticRegression(tol=1e-3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model.fit(design[train], rows.groups[train], weights)
    return np.asarray(np.maximum(model.predict_proba(design[~train]), 1e-9))


def _design(covariates: Sequence[Covariate], n_rows: int) -> Array:
    """Return a design matrix: dummies, linear terms, linear splines, and a few products."""
    columns = [np.zeros(n_rows)]
    lines = []
    uses_splines = sum(not each.is_label for each in covariates) <= CHECKING.floor_max_splines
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
        if uses_splines and len(knots) > 2:
            columns += [np.interp(filled, knots, heights) for heights in np.eye(len(knots))]
    products = (
        first * second for first, second in combinations(lines[: CHECKING.floor_max_interacting], 2)
    )
    return np.column_stack([*columns, *lines, *products])


def _for_trees(covariates: Sequence[Covariate]) -> Array:
    """Return the covariates as scikit-learn's trees take them. The rarest labels become one."""
    columns = []
    for values, is_label in covariates:
        if is_label:
            _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
            ranks = np.argsort(np.argsort(-counts, kind="stable"))
            values = np.minimum(ranks[places], _MAX_TREE_LABELS)
        elif len(np.unique(known := values[~np.isnan(values)])) > _MAX_TREE_LABELS:
            # The trees would bin a number too, but with weights they take far longer over it.
            cuts = np.quantile(known, np.linspace(0, 1, _MAX_TREE_LABELS)[1:-1], method="lower")
            values = np.where(np.isnan(values), np.nan, np.searchsorted(cuts, values))
        columns.append(values)
    return np.array(columns, dtype=float).T


def as_covariate(column: pd.Series[Any]) -> Covariate:
    """Return an unmodelled column as numbers or, failing that, as its commonest labels."""
    try:
        return Covariate(NUMERIC.encode(column), is_label=False)
    except FairPoolError:
        places = pd.factorize(column.astype(str), sort=True)[0] + 1
        rare = np.bincount(places)[places] < CHECKING.min_group_rows
        return Covariate(np.where(rare, np.nan, places), is_label=True)
