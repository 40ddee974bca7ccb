"""Estimate experts' densities from their draws, on one grid, so that they can be multiplied.

An estimate is a piecewise straight line through the draws' normal quantile plot. If one line fits
within sampling error, the draws count as normal. Otherwise the line bends at about ``sqrt(n)``
equally likely knots, which follows modes, skew and edges without a bandwidth. Past the outermost
knots the tails are normal. Draws with few distinct values are counted, not smoothed.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ..errors import RowError
from ..runtime.arrays import Array

# Up to this many distinct values, draws are discrete in any company.
_FEW_VALUES = 16
# Up to this many, they are discrete if all experts' values lie on one lattice.
_LATTICE_VALUES = 256
_HEAVIEST_ATOM = 0.05
_NORMAL_WITHIN = 4.0
_TAIL_SCORES = np.arange(1, 41) / 5
_GRID_SCORES = np.linspace(-4, 4, 321)


class Grid(NamedTuple):
    """Cells, and each expert's log density in them; for points, log probability."""

    low: Array  # (n_cells,)
    high: Array  # (n_cells,)
    log_densities: Array  # (n_experts, n_cells)

    @property
    def widths(self) -> Array:
        """What turns a density into a probability."""
        return self.high - self.low if (self.high > self.low).any() else np.ones(len(self.low))


def common_grid(samples: Sequence[Array]) -> Grid:
    """Return the grid for each expert's sorted draws."""
    # Equal values reached by different sums must count as one.
    scale = max(max(abs(draws[0]), abs(draws[-1])) for draws in samples) or 1.0
    tallies = [_tally(draws, 1e-12 * scale) for draws in samples]
    discrete = _which_are_discrete(tallies, 1e-11 * scale)
    curves = {
        place: _Curve(samples[place], *tally)
        for place, tally in enumerate(tallies)
        if not discrete[place]
    }
    if any(discrete):
        values = [tally[0] for tally, few in zip(tallies, discrete, strict=True) if few]
        low = high = points = _tally(np.sort(np.concatenate(values)), 1e-11 * scale)[0]
    else:
        edges = np.unique(np.concatenate([curve.edges() for curve in curves.values()]))
        low = edges[:-1]
        high = edges[1:]
        points = low / 2 + high / 2
    rows = [
        curves[place].log_density(points) if place in curves else _log_share(points, *tally)
        for place, tally in enumerate(tallies)
    ]
    return Grid(low, high, np.array(rows))


def _tally(draws: Array, slack: float) -> tuple[Array, Array]:
    """Return the distinct values of sorted draws, and their counts."""
    starts = np.flatnonzero(np.diff(draws, prepend=-np.inf) > slack)
    return draws[starts], np.diff(starts, append=len(draws))


def _which_are_discrete(tallies: Sequence[tuple[Array, Array]], slack: float) -> list[bool]:
    tied = [len(values) <= min(_LATTICE_VALUES, counts.sum() / 4) for values, counts in tallies]
    if all(tied):
        shared = reduce(lambda a, b: a[_is_among(a, b, slack)], (values for values, _ in tallies))
        if len(shared) > 1:
            return tied
    return [
        len(values) == 1 or (ties and len(values) <= _FEW_VALUES)
        for ties, (values, _) in zip(tied, tallies, strict=True)
    ]


def _is_among(values: Array, others: Array, slack: float) -> Array:
    return np.asarray(
        np.searchsorted(others, values + slack) > np.searchsorted(others, values - slack)
    )


def _log_share(points: Array, values: Array, counts: Array) -> Array:
    places = np.searchsorted(points, values, side="right") - 1
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.bincount(places, counts, len(points)) / counts.sum()))


class _Curve:
    """Knots on the normal quantile plot: a value for each of some normal scores."""

    def __init__(self, draws: Array, values: Array, counts: Array) -> None:
        size = len(draws)
        if counts.max() > max(_HEAVIEST_ATOM * size, 10) and len(values) > _LATTICE_VALUES:
            raise RowError(
                "an expert's draws are partly one repeated value and partly continuous, so they "
                "have no density. Use pooling='linear' or 'quantile'."
            )
        bins = max(2, round(np.sqrt(size)))
        tail = np.array([4, 10, 25, 55]) / size
        tail = tail[tail < 0.7 / bins]
        levels = np.concatenate([tail, np.arange(1, bins) / bins, 1 - tail[::-1]])
        knots = np.interp(levels, (np.cumsum(counts) - counts / 2) / size, values)
        mean = draws.mean()
        sd = draws.std()
        # How far the knots are from a normal's, in binomial standard errors of their levels.
        standard_errors = np.sqrt(levels * (1 - levels) / size)
        errors = np.abs(ndtr((knots - mean) / sd) - levels) / standard_errors
        self._values, distinct = np.unique(knots, return_index=True)
        self._scores = ndtri(levels)[distinct]
        if errors.max() < _NORMAL_WITHIN or len(distinct) < 2:
            self._scores = np.array([-1.0, 1.0])
            self._values = mean + sd * self._scores
        self._gradient = np.diff(self._values) / np.diff(self._scores)

    def edges(self) -> Array:
        """Return cell edges that follow the knots and reach far into both tails."""
        ends = self._scores[0] - _TAIL_SCORES - 3, self._scores[-1] + _TAIL_SCORES + 3
        scores = np.concatenate([*ends, _GRID_SCORES, self._scores])
        piece = np.clip(np.searchsorted(self._scores, scores) - 1, 0, len(self._gradient) - 1)
        return np.asarray(
            self._values[piece] + (scores - self._scores[piece]) * self._gradient[piece]
        )

    def log_density(self, points: Array) -> Array:
        piece = np.clip(np.searchsorted(self._values, points) - 1, 0, len(self._gradient) - 1)
        gradient = self._gradient[piece]
        scores = self._scores[piece] + (points - self._values[piece]) / gradient
        # density(x) = φ(score) / (dx / dscore)
        return np.asarray(-(scores**2) / 2 - np.log(gradient * np.sqrt(2 * np.pi)))
