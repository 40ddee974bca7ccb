"""Fit the shape of the noise: its skew and tails, for everyone or by one parent's value."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ...runtime.arrays import Array
from ...runtime.randomness import PortableStream, shuffled_by_ranks
from ...tables.domains import Domain
from ..mechanisms.effects import count_reached, straight_pieces
from ..mechanisms.normal import normal_between
from ..mechanisms.quantiles import SCORES, ConditionalQuantiles, NoiseShape
from .selection import TrainingRows

_MOST_GROUPS = 8
_LEAST_IN_GROUP = 100


def normal_shape(sd: float) -> NoiseShape:
    """Return the shape of normal noise."""
    return NoiseShape(sd * SCORES[None])


def grouping_parents(
    parents: Sequence[Array], domains: Sequence[Domain]
) -> Iterator[tuple[int, Array]]:
    """Yield each parent that has few values, with the cuts between them."""
    for place, (column, domain) in enumerate(zip(parents, domains, strict=True)):
        values = np.arange(domain.size) if domain.size else np.sort(pd.unique(column))
        if 1 < len(values) <= _MOST_GROUPS and not domain.straight:
            yield place, (values[:-1] + values[1:]) / 2


def uniform_for_rows(values: Array, rows: TrainingRows, domains: Sequence[Domain]) -> Array:
    """Return a draw for each row, as ``(n_rows, 1)``. No order, unit or spelling changes them."""
    parents = (domain.without_spelling(x) for domain, x in zip(domains, rows.parents, strict=True))
    order = shuffled_by_ranks([values, *parents, rows.counts], len(values))
    return PortableStream(0, "shape", len(values)).uniform().T[np.argsort(order)]


def fit_shape(
    model: ConditionalQuantiles,
    values: Array,
    rows: TrainingRows,
    uniform: Array,
    grouping: tuple[int, Array] | None = None,
) -> tuple[NoiseShape, int]:
    """Return the shape that the residuals have, and about how many weights it took.

    Where a value leaves its residual open, `uniform` picks one under the model's present shape.
    """
    parents = [column[:, None] for column in rows.parents]
    low, high, _ = model.noise_bounds(parents, values[:, None])
    noise = normal_between(low, high, uniform)
    residuals = model.shape(model.shape.lines(parents), noise)[:, 0]
    overall, n_weights = _quantiles(residuals, rows.counts)
    if grouping is None:
        return NoiseShape(overall[None]), n_weights
    parent, cuts = grouping
    lines = count_reached(cuts, rows.parents[parent])
    table = np.tile(overall, (len(cuts) + 1, 1))
    for line in np.flatnonzero(np.bincount(lines) >= _LEAST_IN_GROUP):
        table[line], used = _quantiles(residuals[lines == line], rows.counts[lines == line])
        n_weights += used
    return NoiseShape(table, parent, cuts), n_weights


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
    table = straight_pieces(scores, knots)(SCORES)
    # Strictly rising, so that every residual has one score.
    table = np.maximum.accumulate(table) + SCORES * 1e-6 * (np.abs(table).max() or 1e-6)
    table = table + np.average(residuals, weights=counts) - NoiseShape(table[None]).means[0]
    return table, len(scores)
