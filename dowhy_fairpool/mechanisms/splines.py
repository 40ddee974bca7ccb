"""The default fit: one-hot labels and cubic splines, into ridge or logistic regression.

The fit is stored as one effect for each parent. The engine can then compute the effect of a held
parent once a row, and that of a drawn one once for all rows.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from sklearn.linear_model import LogisticRegression, RidgeCV

from ..runtime.arrays import Array
from ..tables.domains import encode_matrix
from .base import FormulaClassifier, FormulaModel
from .formulas import Value, apply, total

_DEGREE = 3
_MOST_KNOTS = 8
_ROWS_PER_KNOT = 20
# Ridge should smooth the bends, and hardly shrink a slope or a label's effect.
_LIGHT_PENALTY = 10.0


@dataclass(frozen=True, eq=False)
class _Lookup:
    effects: Array

    def __call__(self, codes: Array) -> Array:
        return np.asarray(np.take(self.effects, np.asarray(codes, dtype=np.intp), axis=-1))


@dataclass(frozen=True, eq=False)
class _Curve:
    """Cubic pieces between the knots, and a straight line on each side."""

    knots: Array
    starts: Array
    coefficients: Array

    def __call__(self, values: Array) -> Array:
        piece = np.zeros(np.shape(values), dtype=np.int8)
        for knot in self.knots:
            piece += values >= knot
        places = piece.astype(np.intp)
        offset = values - self.starts[places]
        effect: Array = np.take(self.coefficients[-1], places, axis=-1)
        for coefficients in self.coefficients[-2::-1]:
            effect *= offset
            effect += np.take(coefficients, places, axis=-1)
        return effect


class _LabelBasis:
    def __init__(self, codes: Array, n_labels: int, scale: float) -> None:
        self._scale = scale
        places = np.arange(len(codes)), codes.astype(np.intp)
        self.design = sparse.csr_array((np.full(len(codes), scale), places), (len(codes), n_labels))

    def effect(self, weights: Array) -> _Lookup:
        return _Lookup(weights * self._scale)


class _SplineBasis:
    def __init__(self, values: Array, scale: float) -> None:
        self._centre, self._scale = values.mean(), scale / (values.std() or 1.0)
        self._knots = _knots(values)
        columns = [sparse.csr_array((values[:, None] - self._centre) * self._scale)]
        if len(self._knots) > 1:
            self._padded = np.pad(self._knots, _DEGREE, mode="edge")
            columns.append(BSpline.design_matrix(values, self._padded, _DEGREE))
        self.design = sparse.hstack(columns)

    def effect(self, weights: Array) -> _Curve:
        starts = np.concatenate([self._knots[:1], self._knots])
        slope = weights[..., :1] * self._scale
        coefficients = np.zeros((_DEGREE + 1, *weights.shape[:-1], len(starts)))
        coefficients[0], coefficients[1] = slope * (starts - self._centre), slope
        if len(self._knots) > 1:
            spline = BSpline(self._padded, weights[..., 1:].T, _DEGREE)
            coefficients[0] += spline(starts).T
            for order in range(1, _DEGREE + 1):
                derivative = spline(starts[1:-1], nu=order).T
                coefficients[order, ..., 1:-1] += derivative / math.factorial(order)
        return _Curve(self._knots, starts, coefficients)


def _knots(values: Array) -> Array:
    distinct = np.unique(values)
    count = min(_MOST_KNOTS, len(values) // _ROWS_PER_KNOT, len(distinct) - 1)
    if count < 2:
        return np.array([values.mean()])
    levels = np.linspace(0, 1, count)
    knots = np.unique(np.quantile(values, levels))
    # Where one value dominates, quantiles of the rows coincide.
    return knots if 2 * len(knots) > count else np.quantile(distinct, levels)


class _AdditiveModel(FormulaModel):
    _scale = 1.0
    fitted = False

    @abstractmethod
    def _solve(self, design: Any, outcome: Array) -> tuple[Array, Value]:
        """Return the weights, with the features on the last axis, and the intercept."""

    def fit(self, X: Array, Y: Array) -> None:
        bases = [
            _SplineBasis(values[:, 0], self._scale**2)
            if domain.labels is None
            else _LabelBasis(values[:, 0], domain.size, self._scale)
            for values, domain in zip(
                encode_matrix(X, self.parent_domains), self.parent_domains, strict=True
            )
        ]
        design = sparse.csr_matrix(sparse.hstack([basis.design for basis in bases]))
        weights, self._intercept = self._solve(design, self.domain.encode_all(Y.reshape(-1)))
        cuts = np.cumsum([basis.design.shape[1] for basis in bases])[:-1]
        parts = np.split(weights, cuts, axis=-1)
        self._effects = [basis.effect(part) for basis, part in zip(bases, parts, strict=True)]
        self.fitted = True

    def formula(self, parents: Sequence[Value]) -> Value:
        pairs = zip(self._effects, parents, strict=True)
        return apply(total, self._intercept, *(apply(effect, parent) for effect, parent in pairs))

    def clone(self) -> Any:
        return type(self)(self.parent_domains, self.domain)


class SplineRegression(_AdditiveModel):
    """Ridge regression, with the penalty chosen by leave-one-out error."""

    _scale = _LIGHT_PENALTY

    def _solve(self, design: Any, outcome: Array) -> tuple[Array, Value]:
        ridge = RidgeCV(alphas=np.logspace(-3, 3, 7)).fit(design.toarray(), outcome)
        return np.asarray(ridge.coef_), float(ridge.intercept_)


class SplineClassifier(_AdditiveModel, FormulaClassifier):
    """Multinomial logistic regression."""

    def _solve(self, design: Any, outcome: Array) -> tuple[Array, Value]:
        seen = np.unique(outcome).astype(np.intp)
        weights = np.zeros((self.domain.size, design.shape[1]))
        intercept = np.full(self.domain.size, -np.inf)
        intercept[seen] = 0
        if len(seen) > 1:
            fit = LogisticRegression(max_iter=2000).fit(design, outcome)
            free = seen[-len(fit.coef_) :]
            weights[free], intercept[free] = fit.coef_, fit.intercept_
        return weights, intercept[:, None, None]

    def formula(self, parents: Sequence[Value]) -> Value:
        return apply(_softmax, super().formula(parents))


def _softmax(logits: Array) -> Array:
    odds: Array = logits - logits.max(axis=0)
    np.exp(odds, out=odds)
    # Class by class: NumPy's own sum takes another order when there is a single row.
    odds /= total(*odds)
    return odds
