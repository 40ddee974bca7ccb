"""A number's distribution given its parents: ``link(location + spread * shape(noise))``.

The noise is standard normal, and every step rises with it. So a person's noise is their rank among
people with the same parents, and a twin keeps that rank.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ...runtime.arrays import Array
from .effects import SumOfEffects, count_reached, straight_pieces
from .formulas import Value, apply, total, weighted_sum
from .links import ContinuousLink, DiscreteLink, Latents, Link
from .normal import within_reach

#: The normal scores at which a `NoiseShape` is tabled.
SCORES = np.linspace(-4, 4, 65)
_NODES = np.linspace(-6, 6, 97)
_NODE_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_ROWS_AT_ONCE = 2_000


@dataclass(frozen=True, eq=False)
class NoiseShape:
    """The noise's quantiles at `SCORES`, for everyone or for each of one parent's few values."""

    table: Array
    parent: int | None = None
    #: The values at which that parent passes from one line of the table to the next.
    cuts: Array = field(default_factory=lambda: np.empty(0))

    def lines(self, parents: Sequence[Value]) -> Value:
        """Return which line of the table holds for each row."""
        return (
            0
            if self.parent is None
            else apply(partial(count_reached, self.cuts), parents[self.parent])
        )

    def __call__(self, lines: Array, noise: Array) -> Array:
        position = (noise - SCORES[0]) / (SCORES[1] - SCORES[0])
        left = np.clip(position, 0, len(SCORES) - 2).astype(np.intp)
        places = lines * len(SCORES) + left
        start = self.table.take(places)
        return np.asarray(start + (position - left) * (self.table.take(places + 1) - start))

    def inverse(self, lines: Array, values: Array) -> Array:
        """Return the normal scores that give these values."""
        scores = np.empty(values.shape)
        for line, quantiles in enumerate(self.table):
            rows = np.broadcast_to(lines == line, values.shape) if len(self.table) > 1 else ...
            scores[rows] = straight_pieces(quantiles, SCORES)(values[rows])
        return scores

    @property
    def means(self) -> Array:
        """Each line's mean."""
        return np.asarray(self(np.arange(len(self.table))[:, None], _NODES) @ _NODE_WEIGHTS)


class Position(NamedTuple):
    """All that the parents decide."""

    location: Value
    spread: Value
    lines: Value


@dataclass(frozen=True, eq=False)
class ConditionalQuantiles:
    """The fitted parts."""

    location: SumOfEffects
    link: Link
    shape: NoiseShape
    log_spread: SumOfEffects | None = None
    #: The logarithm of the spread is kept within what the data showed.
    spread_bounds: tuple[float, float] = (-np.inf, np.inf)

    def position(self, parents: Sequence[Value]) -> Position:
        """Return the location, the spread and the shape's line."""
        spread = 1.0 if self.log_spread is None else apply(self._spread, self.log_spread(parents))
        return Position(self.location(parents), spread, self.shape.lines(parents))

    def value(self, parents: Sequence[Value], noise: Value) -> Value:
        """Return the value that the noise gives."""
        at = self.position(parents)
        latent = apply(
            total, at.location, apply(np.multiply, at.spread, apply(self.shape, at.lines, noise))
        )
        return latent if self.is_linear else apply(self.link, latent)

    def mean(self, parents: Sequence[Value]) -> Value:
        """Return the mean: exactly where the link is straight or discrete, else by quadrature."""
        at = self.position(parents)
        if not self.is_linear:
            return apply(self._mean, *at)
        return apply(
            total,
            at.location,
            apply(np.multiply, at.spread, apply(self.shape.means.take, at.lines)),
        )

    @property
    def is_linear(self) -> bool:
        """Whether the link changes nothing."""
        return isinstance(self.link, ContinuousLink) and self.link.is_identity

    def noise_at(self, at: Position, latent: Array) -> Array:
        """Return the noise that gives a latent number."""
        return self.shape.inverse(at.lines, (latent - at.location) / at.spread)

    def noise_bounds(self, parents: Sequence[Array], values: Array) -> Latents:
        """Return the noise that gives each value, and what no noise explains of a new value."""
        at = self.position(parents)
        low, high, excess = self.link.latents(values)
        return Latents(*within_reach(self.noise_at(at, low), self.noise_at(at, high)), excess)

    def probabilities(self, parents: Sequence[Value]) -> Value:
        """Return the probability of each outcome of a discrete link."""
        return apply(self._probabilities, *self.position(parents))

    def _spread(self, logarithm: Array) -> Array:
        return np.asarray(np.exp(np.clip(logarithm, *self.spread_bounds)))

    def _probabilities(self, *at: Array) -> Array:
        assert isinstance(self.link, DiscreteLink)
        position = Position(*np.broadcast_arrays(*map(np.atleast_2d, at)))
        below = ndtr(self.noise_at(position, self.link.cuts[:, None, None]))
        return np.asarray(np.diff(below, axis=0, prepend=0, append=1))

    def _mean(self, *at: Array) -> Array:
        spread = np.broadcast_arrays(*map(np.atleast_2d, at))
        columns = [array.reshape(-1, 1) for array in spread]
        means = np.empty(spread[0].size)
        for start in range(0, len(means), _ROWS_AT_ONCE):
            part = Position(*(column[start : start + _ROWS_AT_ONCE] for column in columns))
            if isinstance(self.link, DiscreteLink):
                mean = weighted_sum(self.link.outcomes, self._probabilities(*part))[:, 0]
            else:
                values = self.link.unrounded(
                    part.location + part.spread * self.shape(part.lines, _NODES)
                )
                mean = (values * _NODE_WEIGHTS).sum(axis=1)
            means[start : start + _ROWS_AT_ONCE] = mean
        return means.reshape(spread[0].shape)
