"""An ordered probit for a count whose parents multiply its mean.

On the probit's scale, such parents all interact a little, and each pair too little to be chosen. So
a Poisson regression gives one index, and the probit gets only the square root of that mean, on
which scale a Poisson count's noise is about constant (Bartlett 1936).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...runtime.arrays import Array
from ...tables.domains import NUMERIC
from .blocks import Basis, Block, penalties
from .effects import SumOfEffects, piecewise_linear
from .ordinal import OrdinalFit, fit_ordinal
from .selection import Fit, TrainingRows, first_fit, select_terms
from .solver import gram, minimise, padded
from .support import Support

_N_LINK_KNOTS = 65


class CountFit(NamedTuple):
    """The logarithm of the mean, and the probit on that mean's square root."""

    log_mean: Fit
    probit: OrdinalFit

    def of_parents(self, part: Fit) -> SumOfEffects:
        """Return the probit's location, or its log spread, as a function of the count's parents."""
        seen = self.log_mean.predictions
        knots = np.linspace(seen.min() - 1, seen.max() + 1, _N_LINK_KNOTS)
        link = piecewise_linear(knots, part.function().of_columns([np.exp(knots / 2)], len(knots)))
        return replace(self.log_mean.function(), link=link)


def fit_count(
    values: Array, support: Support, rows: TrainingRows, basis: Basis
) -> tuple[CountFit, Callable[[TrainingRows], CountFit]]:
    """Return the fit, and what refits its index's terms under other weights."""

    def with_probit(index: Fit, rows: TrainingRows) -> CountFit:
        roots = [np.exp(index.predictions / 2)]
        line = Basis(roots, [NUMERIC], straight=True)
        return CountFit(index, fit_ordinal(support, TrainingRows(roots, rows.counts), line)[0])

    fitter = partial(_poisson_regression, values, rows)
    index = first_fit(fitter, basis.main, rows)
    index = select_terms(fitter, index, rows, basis.nonlinear, basis, rounds=2)

    def refit(other: TrainingRows) -> CountFit:
        again = _poisson_regression(values, other, index.blocks, index.design, index)
        return with_probit(again, other)

    return with_probit(index, rows), refit


def _poisson_regression(
    values: Array, rows: TrainingRows, blocks: list[Block], design: Any, earlier: Fit | None
) -> Fit:
    """Fit a log link: loss = sum(mean - value * log(mean)), plus a ridge."""
    ridge = penalties(blocks)
    counts = rows.counts

    def loss(weights: Array) -> tuple[float, Array]:
        logarithm = design @ weights
        means = np.exp(logarithm)
        value = counts @ (means - values * logarithm) + ridge @ weights**2 / 2
        return float(value), design.T @ (counts * (means - values)) + ridge * weights

    mean = np.average(values, weights=counts)
    start = padded(np.log([mean]) if earlier is None else earlier.weights, design.shape[1])
    hessian = gram(design, counts * np.exp(design @ start)) + np.diag(ridge)
    weights = minimise(loss, start, [hessian])[0]
    residuals = values - np.exp(design @ weights)
    variance = np.average(residuals**2, weights=counts) + 1e-12
    # Overdispersion must not pass for evidence. It is held fixed, so that deviances compare.
    dispersion = max(variance / mean, 1) if earlier is None else mean / earlier.information
    scores = residuals[:, None] / np.sqrt(variance)
    deviance = 2 * loss(weights)[0] / dispersion
    return Fit(blocks, design, weights, deviance, scores, information=mean / dispersion)
