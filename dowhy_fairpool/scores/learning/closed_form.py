"""Nearly the most accurate weights at a given rank gap, from a linear system.

Near its optimum the loss is quadratic, with a Hessian S and normal equations S w = b. The rank gap
is a weighted sum of the twins' squared differences, w' D w, if each twin's weight is its change of
percentile over its squared change of score. So the best weights are

    w = (D + kappa * S)^-1 b

with kappa found by bisection. D is reweighted at each step from one gap to the next, as in
iteratively reweighted least squares.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse

from ...models.regression.solver import gram
from ...runtime.arrays import Array
from .objective import Objective, one_versus_rest
from .screening import Screen
from .terms import Terms
from .thresholds import LEARNING

# The range of log10(kappa), where D and S have the same size at the last weights.
_KAPPAS = (-4.0, 2.0)
_BISECTIONS = 7
# A twin's change counts as at least this share of the mean change, which keeps its weight finite.
_MIN_CHANGE = 0.2
# A world's weight is this power of its gap over the largest.
_WORLD_POWER = 4
# Twins' squared differences under this share of the score's variance are only rounding.
_ROUNDING = 1e-30


class Point(NamedTuple):
    """Some weights, and their rank gap on the sampled twins."""

    weights: Array
    gap: float


class ClosedForm:
    """Starts from the unconstrained weights, `best`."""

    def __init__(self, objective: Objective, terms: Terms, screen: Screen, best: Array) -> None:
        self._screen = screen
        self._best = best
        self._bounded = objective.bounded[:, 0]
        self._hessians = objective.hessians(best)
        # b = S w - gradient, which differs from S w only where a bound is active.
        gradient = objective.loss(best)[1] * objective.bounded
        self._targets = [s @ best[:, k] - gradient[:, k] for k, s in enumerate(self._hessians)]
        self._design = terms.design(screen.columns, len(screen.columns[0]))

    @cached_property
    def path(self) -> list[Point]:
        """Points of ever smaller gaps, from the unconstrained one. No budget changes them."""
        points = [self._point(self._best)]
        while (wanted := LEARNING.path_step * points[-1].gap) > LEARNING.path_end:
            point = self._step(points[-1], wanted)
            # The gap may have a floor, as where every feature is a descendant.
            if not 0 < point.gap < (wanted + points[-1].gap) / 2:
                break
            points.append(point)
        return points

    def at(self, share: float) -> Array:
        """Return the weights that keep a share of the unconstrained rank gap, or the nearest."""
        gap = share * self.path[0].gap
        above = [point for point in self.path if point.gap >= gap][-1]
        return self._step(above, gap).weights if gap else above.weights

    def _step(self, last: Point, gap: float) -> Point:
        differences = self._twin_matrices(last.weights)
        low, high = _KAPPAS
        tried = []
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            tried.append(self._point(self._solution(differences, 10**middle)))
            low, high = (middle, high) if tried[-1].gap <= gap else (low, middle)
        return min(tried, key=lambda point: abs(point.gap - gap))

    def _point(self, weights: Array) -> Point:
        return Point(weights, self._screen.rank_gap((self._design @ weights).T))

    def _twin_matrices(self, weights: Array) -> list[Array]:
        """Return each logit's D, scaled so that w' D w is the variance part of w' S w."""
        worlds = self._screen.worlds
        odds = one_versus_rest(self._design @ weights)[0].T
        matrices = []
        for scores, own, hessian in zip(odds, weights.T, self._hessians, strict=True):
            moves = [world.rank_changes(scores) for world in worlds]
            gaps = np.array([w.mean_largest(each) for w, each in zip(worlds, moves, strict=True)])
            of_worlds = (gaps / (gaps.max() or 1)) ** _WORLD_POWER
            twin_weights = []
            for world, move, of_world in zip(worlds, moves, of_worlds, strict=True):
                squares = (scores[world.places[:, 1:]] - scores[world.places[:, :1]]) ** 2
                least = _MIN_CHANGE**2 * squares.mean() + 1e-18
                shares = of_world * world.shares[:, None]
                twin_weights.append((shares * move / (squares + least)).ravel())
            matrix = gram(self._changes, np.concatenate(twin_weights))
            size = own @ matrix @ own
            variance = _covariance(hessian, own, own)
            is_moved = size > _ROUNDING * abs(variance)
            matrices.append(matrix * (variance / size if is_moved else 0))
        return matrices

    @cached_property
    def _changes(self) -> sparse.csr_matrix:
        """Each twin's row of the design matrix, less its person's."""
        parts = []
        for places, _ in self._screen.worlds:
            people = np.repeat(places[:, 0], places.shape[1] - 1)
            parts.append(self._design[places[:, 1:].ravel()] - self._design[people])
        return sparse.vstack(parts, format="csr")

    def _solution(self, differences: list[Array], kappa: float) -> Array:
        systems = zip(differences, self._hessians, self._targets, strict=True)
        weights = np.column_stack([self._solve(d / kappa + s, b) for d, s, b in systems])
        # The penalty shrinks the score, which a rank gap does not reward: stretch it again.
        pairs = list(zip(self._hessians, weights.T, self._best.T, strict=True))
        covariance = sum(_covariance(s, own, best) for s, own, best in pairs)
        variance = sum(_covariance(s, own, own) for s, own, _ in pairs)
        weights *= covariance / variance if covariance > 0 and variance > 0 else 1
        for logit, hessian in enumerate(self._hessians):
            weights[0, logit] += hessian[0] @ (self._best - weights)[:, logit] / hessian[0, 0]
        return weights

    def _solve(self, matrix: Array, target: Array) -> Array:
        """Return the solution of normal equations, with the bounded weights at 0 or more."""
        # With the bounded weights last, the Cholesky factor leaves them a problem of their own.
        order = np.argsort(self._bounded, kind="stable")
        n_free = int((~self._bounded).sum())
        steady = matrix[np.ix_(order, order)] + np.diag(1e-9 * np.diag(matrix)[order])
        root = linalg.cholesky(steady, check_finite=False)
        whitened = linalg.solve_triangular(root, target[order], trans="T", check_finite=False)
        bounded = np.zeros(0)
        if n_free < len(order):
            corner = root[n_free:, n_free:]
            bounded = optimize.lsq_linear(corner, whitened[n_free:], (0, np.inf), "bvls").x
        rest = whitened[:n_free] - root[:n_free, n_free:] @ bounded
        free = linalg.solve_triangular(root[:n_free, :n_free], rest, check_finite=False)
        return np.asarray(np.r_[free, np.maximum(bounded, 0)][np.argsort(order)])


def _covariance(hessian: Array, first: Array, second: Array) -> float:
    """Return ``first' S second`` once the intercept, which is the first column, is taken out."""
    means = (hessian[0] @ first) * (hessian[0] @ second) / hessian[0, 0]
    return float(first @ hessian @ second - means)
