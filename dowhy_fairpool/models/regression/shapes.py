"""The shape of the noise: its skew and tails, for everyone or by one parent's value."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ...runtime.arrays import Array
from ...runtime.randomness import PortableStream, shuffled_by_ranks
from ...tables.domains import Domain
from ..formulas import Value, apply
from ..thresholds import FITTING
from .effects import piecewise_linear
from .selection import TrainingRows

#: The normal scores at which a `NoiseShape` is tabulated.
SCORES = np.linspace(-4, 4, 65)
#: A quadrature rule for the mean over standard normal noise.
NODES = np.linspace(-6, 6, 97)
NODE_WEIGHTS = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()


@dataclass(frozen=True, eq=False)
class NoiseShape:
    """The noise's quantiles at `SCORES`, for everyone or for each of one parent's few values."""

    table: Array
    parent: int | None = None
    #: The values at which that parent passes from one line of the table to the next.
    cuts: Array = field(default_factory=lambda: np.empty(0))

    def lines(self, parents: Sequence[Value]) -> Value:
        """Return which line of the table holds for each row."""
        if self.parent is None:
            return 0
        return apply(partial(np.searchsorted, self.cuts, side="right"), parents[self.parent])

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
            scores[rows] = piecewise_linear(quantiles, SCORES)(values[rows])
        return scores

    @property
    def means(self) -> Array:
        """Each line's mean."""
        return np.asarray(self(np.arange(len(self.table))[:, None], NODES) @ NODE_WEIGHTS)


class Grouping(NamedTuple):
    """A parent with few values, by its position, and the cuts between those values."""

    parent: int
    cuts: Array


def normal_shape(sd: float) -> NoiseShape:
    """Return the shape of normal noise."""
    return NoiseShape(sd * SCORES[None])


def groupings_in(parents: Sequence[Array], domains: Sequence[Domain]) -> Iterator[Grouping]:
    """Yield each parent by which a shape may vary."""
    for place, (column, domain) in enumerate(zip(parents, domains, strict=True)):
        values = np.arange(domain.size) if domain.size else np.sort(pd.unique(column))
        if 1 < len(values) <= FITTING.few_labels and not (domain.straight or domain.by_rank):
            yield Grouping(place, (values[:-1] + values[1:]) / 2)


def uniform_for_rows(values: Array, rows: TrainingRows, domains: Sequence[Domain]) -> Array:
    """Return a draw for each row, as ``(n_rows, 1)``. No order, unit or spelling changes them."""
    parents = (domain.without_spelling(x) for domain, x in zip(domains, rows.parents, strict=True))
    order = shuffled_by_ranks([values, *parents, rows.counts], len(values))
    return PortableStream(0, "shape", len(values)).uniform().T[np.argsort(order)]


def fit_shape(
    residuals: Array, rows: TrainingRows, grouping: Grouping | None = None
) -> tuple[NoiseShape, int]:
    """Return the shape that the residuals have, and about how many weights it took."""
    overall, n_weights = _quantiles(residuals, rows.counts)
    if grouping is None:
        return NoiseShape(overall[None]), n_weights
    lines = np.searchsorted(grouping.cuts, rows.parents[grouping.parent], side="right")
    table = np.tile(overall, (len(grouping.cuts) + 1, 1))
    for line in np.flatnonzero(np.bincount(lines) >= FITTING.min_rows_per_shape):
        table[line], used = _quantiles(residuals[lines == line], rows.counts[lines == line])
        n_weights += used
    return NoiseShape(table, *grouping), n_weights


def _quantiles(residuals: Array, counts: Array) -> tuple[Array, int]:
    """Return smoothed quantiles at `SCORES` that keep the mean, and their number of knots."""
    size = len(residuals)
    order = np.argsort(residuals)
    # The i-th of n equal rows stands at the level i / (n + 1).
    mid_ranks = (np.cumsum(counts[order]) - counts[order] / 2) / counts.sum() * size + 0.5
    levels = mid_ranks / (size + 1)
    # The outer knots stand at the second row from each end.
    reach = min(-ndtri(2 / (size + 1)), SCORES[-1])
    scores = np.linspace(-reach, reach, max(3, round(size ** (1 / 3))))
    knots = np.interp(ndtr(scores), levels, residuals[order])
    table = piecewise_linear(scores, knots)(SCORES)
    # Make it strictly increasing, so that it has an inverse.
    table = np.maximum.accumulate(table) + SCORES * 1e-6 * (np.abs(table).max() or 1e-6)
    table = table + np.average(residuals, weights=counts) - NoiseShape(table[None]).means[0]
    return table, len(scores)
