"""Distributions without parents: of a root, or of a regression's noise."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np
from dowhy.gcm.causal_mechanisms import StochasticModel
from scipy.special import ndtr, ndtri

from ...runtime.arrays import Array
from ...runtime.randomness import EDGE
from ...tables.domains import NUMERIC, Domain
from .base import Fixed
from .effects import straight_pieces

_MOST_POINTS = 1024
# Up to this many values of one row each may be a table of tallies, whose weights are the point.
_FEW_LONE_VALUES = 20


class Marginal(StochasticModel):
    """A distribution given by its quantile function, so that its draws can be stratified."""

    domain: Domain = NUMERIC
    fitted = True

    @abstractmethod
    def quantile(self, uniform: Array) -> Array:
        """Return encoded values."""

    @abstractmethod
    def uniform_bounds(self, values: Array) -> tuple[Array, Array]:
        """Return the least and the greatest uniform number whose `quantile` is each value."""

    def draw_samples(self, num_samples: int) -> Array:
        uniform = np.clip(np.random.random((num_samples, 1)), EDGE, 1)
        return self.domain.decode(self.quantile(uniform))


class Normal(Fixed, Marginal):
    """A normal distribution."""

    def __init__(self, mean: float, sd: float) -> None:
        self.mean = mean
        self.sd = sd

    def quantile(self, uniform: Array) -> Array:
        return np.asarray(self.mean + self.sd * ndtri(uniform))

    def uniform_bounds(self, values: Array) -> tuple[Array, Array]:
        if not self.sd:
            return np.zeros(values.shape), np.ones(values.shape)
        level = ndtr((values - self.mean) / self.sd)
        return level, level


class Frequencies(Marginal):
    """How often each value occurs. Unlike gcm's empirical distribution, it keeps no column.

    Very many distinct numbers are summarised by the means of slices, unless `keep_all` is set. So
    are numbers that each have one row's weight.
    """

    def __init__(
        self, domain: Domain, probabilities: Array | None = None, keep_all: bool = False
    ) -> None:
        self.domain = domain
        self._keep_all = keep_all
        self.outcomes: Array = np.arange(domain.size, dtype=float)
        self.probabilities: Array = np.empty(0) if probabilities is None else probabilities
        self.fitted = probabilities is not None

    def fit(self, X: Array, weights: Array | None = None) -> None:
        values = places = self.domain.encode_all(X.reshape(-1))
        if self.domain.labels is None:
            self.outcomes, places = np.unique(values, return_inverse=True)
        counts = np.bincount(places.astype(np.intp), weights, len(self.outcomes))
        may_slice = self.domain.labels is None and not self._keep_all
        if may_slice and (len(counts) > _MOST_POINTS or _shows_row_weights(places, counts)):
            means = _slice_means(values, weights).clip(values.min(), values.max())
            means = np.rint(means) if (values == np.rint(values)).all() else means
            self.outcomes, counts = np.unique(means, return_counts=True)
        self.probabilities = counts / counts.sum()
        self.fitted = True

    def quantile(self, uniform: Array) -> Array:
        order = self._order
        places = np.searchsorted(np.cumsum(self.probabilities[order])[:-1], uniform)
        return np.asarray(self.outcomes[order][places])

    def uniform_bounds(self, values: Array) -> tuple[Array, Array]:
        # A number that is not among the outcomes counts as the nearest one.
        nearest = np.searchsorted((self.outcomes[:-1] + self.outcomes[1:]) / 2, values)
        ranks = np.argsort(self._order)[nearest]
        cumulative = np.r_[0.0, np.cumsum(self.probabilities[self._order])[:-1].clip(max=1), 1.0]
        return cumulative[ranks], cumulative[ranks + 1]

    @property
    def _order(self) -> Array:
        return self.domain.order if self.domain.size else np.arange(len(self.outcomes))

    def clone(self) -> Frequencies:
        return Frequencies(self.domain)


class GivenFrequencies(Fixed, Frequencies):
    """Probabilities that an expert stated."""


class Residuals(Marginal):
    """A continuous distribution with the shape and the mean of a regression's residuals.

    The i-th of n residuals stands at the level i / (n + 1), where a new one falls below it with
    just that probability. So intervals keep their coverage on small tables. Only means of
    neighbours are kept: an exact residual would show which values belong to one person.
    """

    fitted = False
    levels: Array
    points: Array

    def fit(self, X: Array, weights: Array | None = None) -> None:
        residuals = X.reshape(-1).astype(float)
        size = len(residuals)
        # Even the heaviest row fills no more than half a slice, unless that leaves too few.
        n_heavy = size if weights is None else max(weights.sum() / weights.max(), min(size, 32))
        means = _slice_means(residuals, weights, max(int(n_heavy) // 2, 2))
        levels = ((np.arange(len(means)) + 0.5) * size / len(means) + 0.5) / (size + 1)
        # The least and the greatest residual lie a little beyond their slices' means.
        ends = (
            straight_pieces(levels, means)(np.array([1, size]) / (size + 1))
            if size > 2
            else means[[0, -1]]
        )
        self.levels = np.r_[
            0, min(1 / (size + 1), levels[0]), levels, max(size / (size + 1), levels[-1]), 1
        ]
        self.points = np.r_[ends[0], ends[0], means, ends[1], ends[1]]
        self.points += means.mean() - np.trapezoid(self.points, self.levels)
        self.fitted = True

    def quantile(self, uniform: Array) -> Array:
        return np.asarray(np.interp(uniform, self.levels, self.points))

    def uniform_bounds(self, values: Array) -> tuple[Array, Array]:
        inside = np.clip(values, self.points[0], self.points[-1])
        # Among equal points `interp` takes the last, and so the first when all is mirrored.
        high = np.interp(inside, self.points, self.levels)
        low = np.interp(-inside, -self.points[::-1], self.levels[::-1])
        return np.minimum(low, high), high

    def clone(self) -> Residuals:
        return Residuals()


def _shows_row_weights(places: Array, counts: Array) -> bool:
    """Return whether the probabilities would be single rows' weights, which pair two columns."""
    lone = counts[np.bincount(places) == 1]
    return len(lone) > _FEW_LONE_VALUES and bool(np.ptp(lone) > 0)


def _slice_means(values: Array, weights: Array | None, most: int = _MOST_POINTS) -> Array:
    """Return the means of equally likely slices of the sorted values."""
    slices = min(len(values), most, _MOST_POINTS)
    order = np.argsort(values)
    shares = (
        np.full(len(values), 1 / len(values)) if weights is None else weights[order] / weights.sum()
    )
    centre = values.mean()
    running = np.r_[0.0, np.cumsum((values[order] - centre) * shares)]
    cuts = np.interp(np.linspace(0, 1, slices + 1), np.r_[0.0, np.cumsum(shares)], running)
    return np.asarray(np.maximum.accumulate(centre + np.diff(cuts) * slices))
