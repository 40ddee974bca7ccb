"""A linear prediction model with given coefficients."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..tables.domains import NUMERIC
from .base import Fixed, FormulaModel
from .formulas import Value, apply, total


class LinearModel(Fixed, FormulaModel):
    """A linear function with given coefficients."""

    def __init__(self, slopes: Sequence[float], intercept: float) -> None:
        super().__init__([NUMERIC] * len(slopes))
        self.slopes, self.intercept = list(map(float, slopes)), float(intercept)

    def formula(self, parents: Sequence[Value]) -> Value:
        pairs = zip(self.slopes, parents, strict=True)
        return apply(total, self.intercept, *(apply(np.multiply, *pair) for pair in pairs))
