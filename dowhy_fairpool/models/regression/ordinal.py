"""Ordered probit regression with a spread: only the order of the values counts.

A latent normal number has a location and a spread that follow the parents, and cuts divide it
into the bins (McCullagh 1980):

    P(bin) = Φ((upper cut - location) / spread) - Φ((lower cut - location) / spread)

That covers counts, ratings, heaps, censoring and any increasing transformation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.special import ndtr, ndtri

from ...runtime.arrays import Array, distinct_rows
from ..normal import normal_mass, normal_moments
from .blocks import Basis, Block, design_matrix, penalties
from .links import ContinuousLink, DiscreteLink, Link
from .selection import Fit, TrainingRows, first_fit, select_terms
from .solver import FIT_TOLERANCE, REFIT_TOLERANCE, Preconditioner, gram, padded
from .support import Support

_MIN_STEP = 1e-4


class OrdinalFit(NamedTuple):
    """The latent number's location and spread, and the cuts between the bins."""

    location: Fit
    log_spread: Fit | None
    cuts: Array
    #: The deviance that the spread saves.
    spread_gain: float = 0.0
    #: The mean variance of the noise, given a row's bin.
    hidden_variance: float = 0.0


def fit_ordinal(
    support: Support, people: TrainingRows, basis: Basis, with_spread: bool = True
) -> tuple[OrdinalFit, Callable[[Array], OrdinalFit]]:
    """Fit the location, and any spread. Return the fit, and what refits it under other weights."""
    index, inverse = distinct_rows([support.bins, *people.parents], len(support.bins))
    rows = TrainingRows(
        [column[index] for column in people.parents], np.bincount(inverse, people.counts)
    )
    model = _OrderedProbit(support.bins[index], rows)
    location = first_fit(model.fit_location, basis.main, rows)
    location = select_terms(model.fit_location, location, rows, basis.nonlinear, basis, rounds=2)
    model.keep(location)
    constant_spread = model.spread
    if with_spread:
        model.keep(
            select_terms(
                model.fit_spread,
                constant_spread,
                rows,
                [*basis.main, *basis.nonlinear],
                None,
                rounds=1,
            )
        )
    start = model.location, model.spread
    cuts = model.cuts

    def refit(weights: Array) -> OrdinalFit:
        other = _OrderedProbit(support.bins[index], rows.with_counts(np.bincount(inverse, weights)))
        other.cuts = cuts
        return _ordinal_fit(*other.fit(*start, start[0].preconditioner))

    gain = constant_spread.deviance - model.spread.deviance
    bounds = np.r_[-np.inf, cuts, np.inf][support.bins[index] + [[0], [1]]]  # (2, n_rows)
    noise = (bounds - model.location.predictions) / np.exp(model.spread.predictions)
    hidden = float(np.average(normal_moments(*noise)[1], weights=rows.counts))
    return _ordinal_fit(*start, cuts)._replace(spread_gain=gain, hidden_variance=hidden), refit


def _ordinal_fit(location: Fit, spread: Fit, cuts: Array) -> OrdinalFit:
    return OrdinalFit(location, spread if spread.blocks else None, cuts)


def ordinal_link(fit: OrdinalFit, support: Support) -> Link:
    """Return the map from the latent number to the values."""
    if support.discrete:
        return DiscreteLink(fit.cuts, support.lows)
    n_rows = len(support.bins)
    bounds = np.r_[_outermost(fit, -1, n_rows), fit.cuts, _outermost(fit, 1, n_rows)]
    # Map each bin onto its range of values, and the gaps between bins onto tiny intervals.
    inset = np.diff(bounds) * 1e-4
    knots = np.column_stack([bounds[:-1] + inset, bounds[1:] - inset]).ravel()
    values = np.column_stack([support.lows, support.highs]).ravel()
    kept = np.ones(len(knots), dtype=bool)
    kept[2::2] = support.lows[1:] > support.highs[:-1]
    return ContinuousLink(knots[kept], values[kept], support.lowest, support.highest, support.whole)


def _outermost(fit: OrdinalFit, side: int, n_rows: int) -> float:
    """Return the latent number at which the least or the greatest of the rows is expected."""
    location = side * fit.location.predictions
    spread = 1.0 if fit.log_spread is None else np.exp(fit.log_spread.predictions)
    last = side * fit.cuts[0 if side < 0 else -1]

    def surplus(latent: float) -> float:
        # The greatest of n rows has about 0.6 / n of all people beyond it.
        return float(ndtr((location - latent) / spread).mean() - 0.6 / n_rows)

    far = max(last, location.max()) + 10 * np.max(spread)
    found = optimize.brentq(surplus, last, far) if surplus(last) > 0 else last
    return side * float(max(found, last + 0.05))


class _OrderedProbit:
    """Fits all weights jointly. Selection tries one part at a time, and `keep` accepts a fit."""

    def __init__(self, bins: Array, rows: TrainingRows) -> None:
        self._bins = bins
        self._rows = rows
        self.cuts = ndtri(np.cumsum(np.bincount(bins, rows.counts))[:-1] / rows.size)
        ones = design_matrix([], [], len(bins))
        self.location = self.spread = Fit([], ones, np.zeros(1), np.inf, np.empty(0))
        self._results: list[tuple[Fit, Fit, Array]] = []

    def fit_location(self, blocks: list[Block], design: Any, earlier: Fit | None) -> Fit:
        if earlier is not None:
            self.keep(earlier)
        weights = padded(self.location.weights, design.shape[1])
        return self.fit(
            self.location._replace(blocks=blocks, design=design, weights=weights), self.spread
        )[0]

    def fit_spread(self, blocks: list[Block], design: Any, earlier: Fit | None) -> Fit:
        weights = padded(self.spread.weights, design.shape[1])
        return self.fit(
            self.location, self.spread._replace(blocks=blocks, design=design, weights=weights)
        )[1]

    def keep(self, fit: Fit) -> None:
        for result in self._results:
            if fit is result[0] or fit is result[1]:
                self.location, self.spread, self.cuts = result
        self._results = []

    def fit(
        self, location: Fit, spread: Fit, preconditioner: Preconditioner | None = None
    ) -> tuple[Fit, Fit, Array]:
        """Fit one vector: the location's weights, the log spread's, and the steps between cuts.

        A refit of the same terms brings their `preconditioner`.
        """
        # The cuts take the place of both intercepts, which a heavy penalty holds at 0.
        ridge = np.r_[
            1e6,
            penalties(location.blocks)[1:] / 3,
            1e6,
            10 * penalties(spread.blocks)[1:],
            np.zeros(len(self.cuts)),
        ]
        ends = np.cumsum([len(location.weights), len(spread.weights)])
        counts = self._rows.counts

        def by_row(weights: Array) -> _RowGradients:
            of_location, of_spread, steps = np.split(weights, ends)
            return _row_gradients(
                location.design @ of_location, spread.design @ of_spread, _cuts(steps), self._bins
            )

        def loss(weights: Array) -> tuple[float, Array]:
            rows = by_row(weights)
            n_bounds = len(self.cuts) + 2
            by_lower = np.bincount(self._bins, counts * rows.low, n_bounds)
            by_upper = np.bincount(self._bins + 1, counts * rows.high, n_bounds)
            by_cut = (by_lower + by_upper)[1:-1]
            # A step moves its own cut and all later ones.
            by_step = np.cumsum(by_cut[::-1])[::-1] * _step_sizes(weights[ends[1] :])
            gradient = np.r_[
                location.design.T @ (counts * rows.location),
                spread.design.T @ (counts * rows.spread),
                by_step,
            ]
            value = ridge @ weights**2 / 2 - counts @ rows.log_likelihood
            return float(value), ridge * weights - gradient

        log_steps = np.log(np.maximum(np.diff(self.cuts) - _MIN_STEP, 1e-9))
        weights = np.r_[location.weights, spread.weights, self.cuts[0], log_steps]
        # The Hessian changes as the fit improves, so it is measured again after the first steps.
        tolerance = FIT_TOLERANCE if preconditioner is None else REFIT_TOLERANCE
        for number, max_steps in enumerate((30, 150)):
            if number or preconditioner is None:
                steps = weights[ends[1] :]
                hessian = self._information(by_row(weights), location.design, spread.design, steps)
                hessian[np.diag_indices_from(hessian)] += ridge + 0.1
                preconditioner = Preconditioner([hessian])
            weights, has_converged = preconditioner.minimise(loss, weights, max_steps, tolerance)
            if has_converged:
                break

        rows = by_row(weights)
        of_location, of_spread, steps = np.split(weights, ends)
        deviance = -2 * float(counts @ rows.log_likelihood)
        result = (
            location._replace(
                weights=of_location,
                deviance=deviance,
                scores=self._scaled(rows.location),
                preconditioner=preconditioner,
            ),
            spread._replace(weights=of_spread, deviance=deviance, scores=self._scaled(rows.spread)),
            _cuts(steps),
        )
        self._results.append(result)
        return result

    def _information(self, rows: _RowGradients, location: Any, spread: Any, steps: Array) -> Array:
        """Estimate the Hessian by outer products of the rows' gradients (Berndt et al. 1974)."""
        n_rows = len(self._bins)
        n_cuts = len(steps)
        # Each row has an entry for the lower and the upper bound of its bin.
        row_index = np.tile(np.arange(n_rows), 2)
        bound_index = np.r_[self._bins, self._bins + 1]
        entries = (np.r_[rows.low, rows.high], (row_index, bound_index))
        by_cut = sparse.csr_matrix(entries, (n_rows, n_cuts + 2))[:, 1:-1]
        by_location = sparse.diags(rows.location) @ location
        by_spread = sparse.diags(rows.spread) @ spread
        gradients = sparse.hstack([by_location, by_spread, by_cut], format="csr")
        products = gram(gradients, self._rows.counts)
        # From the cuts to the steps between them.
        jacobian = np.tril(np.ones((n_cuts, n_cuts))) * _step_sizes(steps)
        products[:, -n_cuts:] = products[:, -n_cuts:] @ jacobian
        products[-n_cuts:] = jacobian.T @ products[-n_cuts:]
        return products

    def _scaled(self, gradients: Array) -> Array:
        """Return the rows' gradients with a variance of 1, as ``(n_rows, 1)``."""
        variance = (self._rows.counts @ gradients**2 + 1) / self._rows.size
        return np.asarray(gradients[:, None] / np.sqrt(variance))


class _RowGradients(NamedTuple):
    """Each row's log-likelihood, and its gradient in the location, log spread and two cuts."""

    log_likelihood: Array
    location: Array
    spread: Array
    low: Array
    high: Array


def _row_gradients(location: Array, log_spread: Array, cuts: Array, bins: Array) -> _RowGradients:
    spread = np.exp(np.clip(log_spread, -8, 8))
    bounds = np.r_[-1e9, cuts, 1e9]
    low = (bounds[bins] - location) / spread
    high = (bounds[bins + 1] - location) / spread
    # Bound the probability below, which limits an outlier's influence.
    probability = normal_mass(low, high) + 1e-12

    def density_over_probability(end: Array) -> Array:
        kernel = np.exp(-np.minimum(end**2, 1000) / 2)
        return np.asarray(kernel / (probability * math.sqrt(2 * math.pi)))

    at_low = density_over_probability(low)
    at_high = density_over_probability(high)
    return _RowGradients(
        log_likelihood=np.log(probability),
        location=(at_low - at_high) / spread,
        spread=at_low * low - at_high * high,
        low=-at_low / spread,
        high=at_high / spread,
    )


def _cuts(steps: Array) -> Array:
    """Return rising cuts from the first one and the logarithms of the steps between them."""
    return np.cumsum(np.r_[steps[0], _step_sizes(steps)[1:] + _MIN_STEP])


def _step_sizes(steps: Array) -> Array:
    return np.asarray(np.r_[1, np.exp(np.minimum(steps[1:], 20))])
