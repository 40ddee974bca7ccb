"""Distributions of a number, for some rows. Every result has a line for each row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..models.formulas import weighted_sum
from ..runtime.arrays import Array
from .sampling.draws import Draws

_ROUNDING = 1e-12


class Shape(Protocol):
    """What can be asked of a pooled number."""

    def mean(self) -> Array: ...
    def variance(self) -> Array: ...
    def cdf(self, limits: Array) -> Array: ...
    def quantile(self, levels: Array) -> Array: ...


def nudged(limits: Array) -> Array:
    """Raise limits by a rounding error, so that a value typed as it prints is included."""
    return np.asarray(limits + _ROUNDING * np.minimum(np.abs(limits), 1e300))


@dataclass(frozen=True, eq=False)
class Mixture:
    """A weighted mixture of draws."""

    parts: Sequence[Draws]
    weights: Array

    def mean(self) -> Array:
        return weighted_sum(self.weights, [part.mean() for part in self.parts])

    def variance(self) -> Array:
        # The law of total variance: sum(weight * (own variance + (own mean - mean)²))
        mean = self.mean()
        spreads = [part.variance() + (part.mean() - mean) ** 2 for part in self.parts]
        return weighted_sum(self.weights, spreads)

    def cdf(self, limits: Array) -> Array:
        counts = [part.count_up_to(nudged(limits)) for part in self.parts]
        return np.minimum(self._share(counts), 1)

    def quantile(self, levels: Array) -> Array:
        """Return the least draw at which the distribution function reaches each level."""
        # The answer lies between the parts' own quantiles. Both ends move from draw to draw.
        own = [
            part.at(np.ceil((levels[None] - _ROUNDING) * part.size).astype(np.intp) - 1)
            for part in self.parts
        ]
        low = np.min(own, axis=0)  # (n_rows, n_levels)
        high = np.max(own, axis=0)
        while (unsettled := low < high).any():
            middle = np.minimum(low / 2 + high / 2, np.nextafter(high, -np.inf))
            counts = [part.count_up_to(middle) for part in self.parts]
            reached = self._share(counts) >= np.maximum(levels - _ROUNDING, 1e-300)
            below = np.full(low.shape, -np.inf)
            above = np.full(low.shape, np.inf)
            for part, count in zip(self.parts, counts, strict=True):
                np.maximum(below, part.at(count - 1), out=below, where=count > 0)
                np.minimum(above, part.at(count), out=above, where=count < part.size)
            high = np.where(unsettled & reached, np.clip(below, low, middle), high)
            above = np.clip(above, np.nextafter(middle, np.inf), high)
            low = np.where(unsettled & ~reached, above, low)
        return np.asarray(high)

    def _share(self, counts: Sequence[Array]) -> Array:
        return weighted_sum(self.weights / [part.size for part in self.parts], counts)


class Cells(NamedTuple):
    """One row's probability, spread evenly inside each of some cells. A cell may be a point."""

    low: Array  # (n_cells,)
    high: Array  # (n_cells,)
    mass: Array  # (n_cells,)

    def mean(self) -> float:
        return float((self.mass * (self.low + self.high)).sum() / 2)

    def variance(self) -> float:
        # An even spread over a cell has the variance width² / 12.
        offset = (self.low + self.high) / 2 - self.mean()
        return float((self.mass * (offset**2 + (self.high - self.low) ** 2 / 12)).sum())

    def cdf(self, limits: Array) -> Array:
        limits = nudged(limits)
        cell = np.minimum(np.searchsorted(self.high, limits, side="right"), len(self.mass) - 1)
        low = self.low[cell]
        high = self.high[cell]
        inside = np.where(high > low, (limits - low) / np.where(high > low, high - low, 1), 0)
        share = np.where(limits >= high, 1, np.clip(inside, 0, 1))
        return np.asarray(np.clip(np.cumsum(self.mass)[cell] - (1 - share) * self.mass[cell], 0, 1))

    def quantile(self, levels: Array) -> Array:
        reached = np.cumsum(self.mass)
        cell = np.searchsorted(reached, np.clip(levels - _ROUNDING, 1e-300, reached[-1]))
        share = np.clip(1 - (reached[cell] - levels) / self.mass[cell], 0, 1)
        return np.asarray(self.low[cell] + share * (self.high[cell] - self.low[cell]))


@dataclass(frozen=True, eq=False)
class RowByRow:
    """Cells of its own for each row."""

    rows: Sequence[Cells]

    def mean(self) -> Array:
        return np.array([[row.mean()] for row in self.rows])

    def variance(self) -> Array:
        return np.array([[row.variance()] for row in self.rows])

    def cdf(self, limits: Array) -> Array:
        return np.array([row.cdf(limits) for row in self.rows])

    def quantile(self, levels: Array) -> Array:
        return np.array([row.quantile(levels) for row in self.rows])
