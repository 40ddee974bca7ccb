"""Linear prediction models, this package's and other libraries', as formulas."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dowhy.gcm.ml.regression import LinearRegressionWithFixedParameter, SklearnRegressionModel
from sklearn import linear_model

from ...tables.domains import NUMERIC, Domain
from .base import Fixed, FormulaModel
from .formulas import Value, apply, total

_LINEAR = (
    linear_model.LinearRegression,
    linear_model.Ridge,
    linear_model.RidgeCV,
    linear_model.Lasso,
    linear_model.LassoCV,
)


class LinearModel(Fixed, FormulaModel):
    """A linear function with given coefficients."""

    def __init__(self, slopes: Sequence[float], intercept: float) -> None:
        super().__init__([NUMERIC] * len(slopes))
        self.slopes = list(map(float, slopes))
        self.intercept = float(intercept)

    def formula(self, parents: Sequence[Value]) -> Value:
        pairs = zip(self.slopes, parents, strict=True)
        return apply(total, self.intercept, *(apply(np.multiply, *pair) for pair in pairs))


def formula_of(
    model: Any, parent_domains: tuple[Domain, ...]
) -> Callable[[Sequence[Value]], Value] | None:
    """Return a prediction model's formula, if it has one for these parents."""
    if type(model) is LinearRegressionWithFixedParameter:
        model = LinearModel(list(np.ravel(model.coefficients)), np.ravel(model.intercept)[0])
    elif type(model) is SklearnRegressionModel:
        fit = model.sklearn_model
        if type(fit) in _LINEAR and hasattr(fit, "coef_"):
            model = LinearModel(list(np.ravel(fit.coef_)), np.ravel(fit.intercept_)[0])
    if isinstance(model, FormulaModel) and model.parent_domains == parent_domains:
        return model.formula
    return None
