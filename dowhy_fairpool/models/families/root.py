"""Distributions without parents: of a root, or of a regression's noise."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ...runtime.arrays import Array
from ...runtime.randomness import EDGE, Stream
from ...tables.domains import NUMERIC, Domain
from ..candidates import TrainingData
from ..formulas import Value, apply
from ..mechanism import NormalNoise, Part, same_names
from ..regression.effects import piecewise_linear
from ..thresholds import FITTING


class Marginal(NormalNoise):
    """A distribution given by its quantile function, so that its draws can be stratified.

    Its noise is its value.
    """

    parent_domains = ()
    domain = NUMERIC
    smooth = True

    @classmethod
    def parts(cls) -> Sequence[Part]:
        frequencies = same_names("domain outcomes") | {"chances": "shares"}
        return (
            Part("frequencies", Frequencies, frequencies),
            Part("given frequencies", GivenFrequencies, frequencies),
            Part("normal", Normal, same_names("mean sd")),
            Part("residuals", Residuals, same_names("levels points")),
        )

    @abstractmethod
    def quantile(self, uniform: Array) -> Array:
        """Return encoded values."""

    @abstractmethod
    def uniform_bounds(self, values: Array) -> tuple[Array, Array]:
        """Return the least and the greatest uniform number whose `quantile` is each value."""

    def noise(self, stream: Stream) -> Sequence[Array]:
        return [self.quantile(stream.uniform())]

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        return noise[0]

    def describe(self, parents: Sequence[str]) -> dict[str, str]:
        return {"kind": type(self).__name__}

    def from_normal(self, normal: Value) -> Sequence[Value]:
        uniform = apply(np.clip, apply(ndtr, normal), EDGE, 1 - EDGE)
        return [apply(self.quantile, uniform)]

    def normal_bounds(self, parents: Sequence[Array], value: Array) -> tuple[Array, Array]:
        low, high = self.uniform_bounds(value)
        return ndtri(low), ndtri(high)

    def draw(self, parents: Sequence[Array], size: int) -> Array:
        return self.quantile(np.clip(np.random.random((size, 1)), EDGE, 1))


@dataclass(eq=False)
class Normal(Marginal):
    """A normal distribution with given parameters."""

    mean: float
    sd: float
    is_given = True

    def quantile(self, uniform: Array) -> Array:
        return np.asarray(self.mean + self.sd * ndtri(uniform))

    def uniform_bounds(self, values: Array) -> tuple[Array, Array]:
        if not self.sd:
            return np.zeros(values.shape), np.ones(values.shape)
        level = ndtr((values - self.mean) / self.sd)
        return level, level


class Frequencies(Marginal):
    """How often each value occurs. Unlike gcm's empirical distribution, it keeps no column."""

    outcomes: Array

    def __init__(self, domain: Domain, outcomes: Array, shares: Array) -> None:
        self.domain = domain
        self.outcomes = outcomes
        self.shares = shares

    @staticmethod
    def of(
        values: Array, domain: Domain, weights: Array | None = None, *, keep_all: bool = False
    ) -> Frequencies:
        """Count encoded values.

        Unless `keep_all` is set, very many distinct numbers are summarised by the means of equally
        likely slices. So are numbers whose probabilities would give away single rows' weights.
        """
        outcomes, places = np.arange(domain.size, dtype=float), values
        if domain.labels is None:
            outcomes, places = np.unique(values, return_inverse=True)
        counts = np.bincount(places.astype(np.intp), weights, len(outcomes))
        may_slice = domain.labels is None and not keep_all
        if may_slice and (len(counts) > FITTING.max_slices or _shows_row_weights(places, counts)):
            means = _slice_means(values, weights, len(values)).clip(values.min(), values.max())
            means = np.rint(means) if (values == np.rint(values)).all() else means
            outcomes, counts = np.unique(means, return_counts=True)
        return Frequencies(domain, outcomes, counts / counts.sum())

    def fit(self, data: TrainingData) -> Frequencies:
        return Frequencies.of(data.values, data.domain, data.weights)

    def describe(self, parents: Sequence[str]) -> dict[str, str]:
        return {"kind": "frequencies"}

    def probabilities(self, parents: Sequence[Value]) -> Value:
        return self.shares[:, None, None]

    def quantile(self, uniform: Array) -> Array:
        order = self._order
        places = np.searchsorted(np.cumsum(self.shares[order])[:-1], uniform)
        return np.asarray(self.outcomes[order][places])

    def uniform_bounds(self, values: Array) -> tuple[Array, Array]:
        # A number that is not among the outcomes counts as the nearest one.
        nearest = np.searchsorted((self.outcomes[:-1] + self.outcomes[1:]) / 2, values)
        ranks = np.argsort(self._order)[nearest]
        cumulative = np.r_[0.0, np.cumsum(self.shares[self._order])[:-1].clip(max=1), 1.0]
        return cumulative[ranks], cumulative[ranks + 1]

    @property
    def _order(self) -> Array:
        return self.domain.order if self.domain.size else np.arange(len(self.outcomes))


class GivenFrequencies(Frequencies):
    """Probabilities that an expert stated."""

    is_given = True


@dataclass(eq=False)
class Residuals(Marginal):
    """A continuous distribution with the shape and the mean of a regression's residuals.

    The i-th of n residuals stands at the level i / (n + 1), where a new one falls below it with
    just that probability. So intervals keep their coverage on small tables. Only means of
    neighbours are kept: an exact residual would show which values belong to one person.
    """

    levels: Array
    points: Array

    @staticmethod
    def of(residuals: Array, weights: Array | None = None) -> Residuals:
        """Return the distribution of some residuals."""
        size = len(residuals)
        # For privacy, no row fills more than half a slice, unless that leaves too few slices.
        n_heavy = size if weights is None else max(weights.sum() / weights.max(), min(size, 32))
        means = _slice_means(residuals, weights, max(int(n_heavy) // 2, 2))
        inner = ((np.arange(len(means)) + 0.5) * size / len(means) + 0.5) / (size + 1)
        # The least and the greatest residual lie a little beyond their slices' means.
        outer = np.array([1, size]) / (size + 1)
        least, greatest = piecewise_linear(inner, means)(outer) if size > 2 else means[[0, -1]]
        levels = np.r_[0, min(outer[0], inner[0]), inner, max(outer[1], inner[-1]), 1]
        points = np.r_[least, least, means, greatest, greatest]
        return Residuals(levels, points + (means.mean() - np.trapezoid(points, levels)))

    def fit(self, data: TrainingData) -> Residuals:
        """Fit what stock gcm gives, which has no weights."""
        return Residuals.of(data.values)

    def quantile(self, uniform: Array) -> Array:
        return np.asarray(np.interp(uniform, self.levels, self.points))

    def uniform_bounds(self, values: Array) -> tuple[Array, Array]:
        inside = np.clip(values, self.points[0], self.points[-1])
        # Among equal points `interp` takes the last, and so the first when all is mirrored.
        high = np.interp(inside, self.points, self.levels)
        low = np.interp(-inside, -self.points[::-1], self.levels[::-1])
        return np.minimum(low, high), high


def _shows_row_weights(places: Array, counts: Array) -> bool:
    """Return whether stored probabilities would disclose single rows' values with their weights."""
    lone = counts[np.bincount(places) == 1]
    return len(lone) > FITTING.max_tallied_values and bool(np.ptp(lone) > 0)


def _slice_means(values: Array, weights: Array | None, n_slices: int) -> Array:
    """Return the means of equally likely slices of the sorted values."""
    n_slices = min(len(values), n_slices, FITTING.max_slices)
    order = np.argsort(values)
    shares = (
        np.full(len(values), 1 / len(values)) if weights is None else weights[order] / weights.sum()
    )
    centre = values.mean()
    running = np.r_[0.0, np.cumsum((values[order] - centre) * shares)]
    cuts = np.interp(np.linspace(0, 1, n_slices + 1), np.r_[0.0, np.cumsum(shares)], running)
    return np.asarray(np.maximum.accumulate(centre + np.diff(cuts) * n_slices))
