"""Monotone maps from a latent number to the values that a column can take, and back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...runtime.arrays import Array
from ...runtime.searching import search_sorted
from .effects import piecewise_linear
from .support import Support


class Latents(NamedTuple):
    """The latent numbers that give some values. `excess` is the part that no latent explains."""

    low: Array
    high: Array
    excess: Array


@dataclass(frozen=True, eq=False)
class DiscreteLink:
    """Each of the `outcomes` takes the latent numbers between two of the `cuts`."""

    cuts: Array
    outcomes: Array

    def __call__(self, latent: Array) -> Array:
        return np.asarray(self.outcomes[search_sorted(self.cuts, latent, "right")])

    @property
    def bounds(self) -> Array:
        """The cuts, between minus and plus infinity."""
        return np.asarray(np.r_[-np.inf, self.cuts, np.inf])

    def latents(self, values: Array) -> Latents:
        """Return the latents of each value, or of the nearest outcome to a new one."""
        places = np.searchsorted((self.outcomes[:-1] + self.outcomes[1:]) / 2, values)
        excess = values - self.outcomes[places]
        # A table saved as float32 misses its outcomes by rounding alone.
        excess[np.abs(excess) <= 1e-7 * np.abs(values) * (values != np.rint(values))] = 0
        return Latents(self.bounds[places], self.bounds[places + 1], excess)

    def latent_at(self, points: Array) -> Array:
        """Return the latent number at which the value passes each point between two outcomes."""
        return np.asarray(self.bounds[np.searchsorted(self.outcomes, points)])

    def describe(self) -> str:
        """Say which values it gives, for `describe_model`."""
        return f"one of {len(self.outcomes)} values"


@dataclass(frozen=True, eq=False)
class ContinuousLink:
    """A piecewise-linear map that is flat at a heap, and is then clipped and rounded."""

    knots: Array
    values: Array
    lowest: float = -np.inf
    highest: float = np.inf
    whole: bool = False

    @property
    def is_identity(self) -> bool:
        """Whether every latent number is its own value."""
        free = np.isinf([self.lowest, self.highest]).all() and not self.whole
        return bool(free and np.array_equal(self.knots, self.values))

    def __call__(self, latent: Array) -> Array:
        values = self.unrounded(latent)
        return np.asarray(np.rint(values) + 0.0) if self.whole else values

    def unrounded(self, latent: Array) -> Array:
        """Return the values before rounding."""
        same = np.array_equal(self.knots, self.values)
        values = latent if same else piecewise_linear(self.knots, self.values)(latent)
        return np.clip(values, self.lowest, self.highest)

    def latents(self, values: Array) -> Latents:
        """Return the latents of each value: an interval at a heap or a bound, else a point."""
        inside = np.clip(np.rint(values) if self.whole else values, self.lowest, self.highest)
        low = np.where(inside == self.lowest, -np.inf, self._inverse(inside, "left"))
        high = np.where(inside == self.highest, np.inf, self._inverse(inside, "right"))
        return Latents(np.minimum(low, high), high, values - inside)

    def latent_at(self, points: Array) -> Array:
        """Return the latent number at which the value, before rounding, passes each point."""
        inside = np.clip(points, self.lowest, self.highest)
        return np.where(inside == self.highest, np.inf, self._inverse(inside, "right"))

    def describe(self) -> str:
        """Say which values it gives, for `describe_model`."""
        features = {
            "whole numbers" if self.whole else "continuous": True,
            "transformed": len(self.knots) > 2,
            "with heaps": (np.diff(self.values) == 0).any(),
            f"from {self.lowest:g}": np.isfinite(self.lowest),
            f"up to {self.highest:g}": np.isfinite(self.highest),
        }
        return ", ".join(words for words, holds in features.items() if holds)

    def _inverse(self, values: Array, side: Any) -> Array:
        left = np.clip(np.searchsorted(self.values, values, side) - 1, 0, len(self.knots) - 2)
        rise = np.diff(self.values)[left]
        share = (values - self.values[left]) / np.where(rise > 0, rise, 1)
        return np.asarray(
            np.where(
                share == 1,
                self.knots[left + 1],
                self.knots[left] + share * np.diff(self.knots)[left],
            )
        )


Link: TypeAlias = DiscreteLink | ContinuousLink


def identity_link(support: Support | None) -> Link:
    """Return the link that only keeps a latent number to the values that a column can take."""
    ends = np.array([0.0, 1.0])
    if support is None:
        return ContinuousLink(ends, ends)
    if support.discrete:
        return DiscreteLink(support.edges, support.lows)
    return ContinuousLink(ends, ends, support.lowest, support.highest, support.whole)


def log_link(support: Support) -> Link:
    """Return the exponential, tabulated from well below a column's values to well above them."""
    knots = np.linspace(np.log(support.lows[0]) - 4, np.log(support.highs[-1]) + 2, 400)
    return ContinuousLink(knots, np.exp(knots), support.lowest, support.highest, support.whole)
