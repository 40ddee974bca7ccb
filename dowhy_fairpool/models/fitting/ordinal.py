"""Ordered probit regression with a spread: only the order of the values counts.

A latent normal number has a location and a spread that follow the parents, and cuts divide it
into the bins. That follows counts, ratings, heaps, floors and any rising transformation.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.special import ndtr, ndtri

from ...runtime.arrays import Array, distinct_rows
from ..mechanisms.links import ContinuousLink, DiscreteLink, Link
from ..mechanisms.normal import normal_mass
from .blocks import Block, Choices, design_matrix, penalties
from .selection import Fit, TrainingRows, first_fit, select
from .solver import gram, minimise, padded
from .support import Support

_LEAST_STEP = 1e-4


class OrdinalFit(NamedTuple):
    """The latent number's location and spread, and the cuts between the bins."""

    location: Fit
    log_spread: Fit | None
    cuts: Array


def fit_ordinal(
    support: Support, people: TrainingRows, choices: Choices, with_spread: bool = True
) -> OrdinalFit:
    """Fit the location, then the spread if the data supports one."""
    first, back = distinct_rows([support.bins, *people.parents], len(support.bins))
    rows = TrainingRows(
        [column[first] for column in people.parents], np.bincount(back, people.counts)
    )
    model = _OrderedProbit(support.bins[first], rows)
    location = first_fit(model.fit_location, choices.main, rows)
    location = select(model.fit_location, location, rows, choices.bends, choices, rounds=2)
    model.keep(location)
    even = model.spread
    if with_spread:
        model.keep(
            select(model.fit_spread, even, rows, [*choices.main, *choices.bends], None, rounds=1)
        )
    return OrdinalFit(model.location, model.spread if model.spread.blocks else None, model.cuts)


def ordinal_link(fit: OrdinalFit, support: Support) -> Link:
    """Return the map from the latent number to the values."""
    if support.discrete:
        return DiscreteLink(fit.cuts, support.lows)
    bounds = np.r_[
        _outermost(fit, -1, len(support.bins)), fit.cuts, _outermost(fit, 1, len(support.bins))
    ]
    # A bin runs from its least value to its greatest. The step to the next takes almost no room.
    inset = np.diff(bounds) * 1e-4
    knots = np.column_stack([bounds[:-1] + inset, bounds[1:] - inset]).ravel()
    values = np.column_stack([support.lows, support.highs]).ravel()
    kept = np.ones(len(knots), dtype=bool)
    kept[2::2] = support.lows[1:] > support.highs[:-1]
    return ContinuousLink(knots[kept], values[kept], support.lowest, support.highest, support.whole)


def _outermost(fit: OrdinalFit, side: int, n_rows: int) -> float:
    """Return the latent number at which the least or the greatest of the rows is expected."""
    location = side * (fit.location.design @ fit.location.weights)
    spread = (
        1.0 if fit.log_spread is None else np.exp(fit.log_spread.design @ fit.log_spread.weights)
    )
    last = side * fit.cuts[0 if side < 0 else -1]

    def surplus(latent: float) -> float:
        return float(ndtr((location - latent) / spread).mean() - 0.6 / n_rows)

    far = max(last, location.max()) + 10 * np.max(spread)
    found = optimize.brentq(surplus, last, far) if surplus(last) > 0 else last
    return side * float(max(found, last + 0.05))


class _OrderedProbit:
    """Fits all weights together. Selection sees one part at a time, and `keep` settles it."""

    def __init__(self, bins: Array, rows: TrainingRows) -> None:
        self._bins, self._rows = bins, rows
        self.cuts = ndtri(np.cumsum(np.bincount(bins, rows.counts))[:-1] / rows.size)
        ones = design_matrix([], [], len(bins))
        self.location = self.spread = Fit([], ones, np.zeros(1), np.inf, np.empty(0))
        self._results: list[tuple[Fit, Fit, Array]] = []

    def fit_location(self, blocks: list[Block], design: Any, earlier: Fit | None) -> Fit:
        if earlier is not None:
            self.keep(earlier)
        weights = padded(self.location.weights, design.shape[1])
        return self._fit(
            self.location._replace(blocks=blocks, design=design, weights=weights), self.spread
        )[0]

    def fit_spread(self, blocks: list[Block], design: Any, earlier: Fit | None) -> Fit:
        weights = padded(self.spread.weights, design.shape[1])
        return self._fit(
            self.location, self.spread._replace(blocks=blocks, design=design, weights=weights)
        )[1]

    def keep(self, fit: Fit) -> None:
        for result in self._results:
            if fit is result[0] or fit is result[1]:
                self.location, self.spread, self.cuts = result

    def _fit(self, location: Fit, spread: Fit) -> tuple[Fit, Fit, Array]:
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

        def slopes(weights: Array) -> _Slopes:
            of_location, of_spread, steps = np.split(weights, ends)
            return _slopes(
                location.design @ of_location, spread.design @ of_spread, _cuts(steps), self._bins
            )

        def loss(weights: Array) -> tuple[float, Array]:
            found, size = slopes(weights), len(self.cuts) + 2
            by_cut = np.bincount(self._bins, counts * found.low, size) + np.bincount(
                self._bins + 1, counts * found.high, size
            )
            by_step = np.cumsum(by_cut[-2:0:-1])[::-1] * _step_sizes(weights[ends[1] :])
            slope = np.r_[
                location.design.T @ (counts * found.location),
                spread.design.T @ (counts * found.spread),
                by_step,
            ]
            return float(
                ridge @ weights**2 / 2 - counts @ found.log_chance
            ), ridge * weights - slope

        weights = np.r_[
            location.weights,
            spread.weights,
            self.cuts[0],
            np.log(np.maximum(np.diff(self.cuts) - _LEAST_STEP, 1e-9)),
        ]
        for most_steps in (15, 150):
            hessian = self._information(
                slopes(weights), location.design, spread.design, weights[ends[1] :]
            )
            weights, done = minimise(loss, weights, [hessian + np.diag(ridge + 0.1)], most_steps)
            if done:
                break
        found, (of_location, of_spread, steps) = slopes(weights), np.split(weights, ends)
        deviance = -2 * float(counts @ found.log_chance)
        self._results.append(
            (
                Fit(
                    location.blocks,
                    location.design,
                    of_location,
                    deviance,
                    self._scaled(found.location),
                ),
                Fit(spread.blocks, spread.design, of_spread, deviance, self._scaled(found.spread)),
                _cuts(steps),
            )
        )
        return self._results[-1]

    def _information(self, found: _Slopes, location: Any, spread: Any, steps: Array) -> Array:
        """Estimate the curvature by the products of each row's slopes."""
        n_rows, size = len(self._bins), len(steps)
        cells = (
            np.r_[found.low, found.high],
            (np.tile(np.arange(n_rows), 2), np.r_[self._bins, self._bins + 1]),
        )
        by_cut = sparse.csr_matrix(cells, (n_rows, size + 2))[:, 1:-1]
        parts = [
            sparse.diags(found.location) @ location,
            sparse.diags(found.spread) @ spread,
            by_cut,
        ]
        products = gram(sparse.hstack(parts, format="csr"), self._rows.counts)
        change = np.eye(len(products))
        change[-size:, -size:] = np.tril(np.ones((size, size))) * _step_sizes(steps)
        return np.asarray(change.T @ products @ change)

    def _scaled(self, slopes: Array) -> Array:
        return np.asarray(
            slopes[:, None] / np.sqrt((self._rows.counts @ slopes**2 + 1) / self._rows.size)
        )


class _Slopes(NamedTuple):
    """Each row's log-likelihood, and its slope in the location, the log spread and the two cuts."""

    log_chance: Array
    location: Array
    spread: Array
    low: Array
    high: Array


def _slopes(location: Array, log_spread: Array, cuts: Array, bins: Array) -> _Slopes:
    spread, bounds = np.exp(np.clip(log_spread, -8, 8)), np.r_[-1e9, cuts, 1e9]
    low, high = (bounds[bins] - location) / spread, (bounds[bins + 1] - location) / spread
    # The floor keeps one wild row from steering the fit.
    chance = normal_mass(low, high) + 1e-12
    at_low, at_high = (
        np.exp(-np.minimum(end**2, 1000) / 2) / (chance * math.sqrt(2 * math.pi))
        for end in (low, high)
    )
    return _Slopes(
        np.log(chance),
        (at_low - at_high) / spread,
        at_low * low - at_high * high,
        -at_low / spread,
        at_high / spread,
    )


def _cuts(steps: Array) -> Array:
    """Return rising cuts from the first one and the logarithms of the steps between them."""
    return np.cumsum(np.r_[steps[0], _step_sizes(steps)[1:] + _LEAST_STEP])


def _step_sizes(steps: Array) -> Array:
    return np.asarray(np.r_[1, np.exp(np.minimum(steps[1:], 20))])
