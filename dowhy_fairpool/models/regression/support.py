"""Which values a numeric column can take, and bins of them on which models are compared."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ...runtime.arrays import Array
from ..thresholds import FITTING
from .blocks import is_constant, wide_steps


@dataclass(frozen=True, eq=False)
class Support:
    """A column's values in bins. A heap, and each value of a discrete column, has its own."""

    #: Each row's bin, and each bin's least and greatest value.
    bins: Array
    lows: Array
    highs: Array
    discrete: bool
    whole: bool
    lowest: float
    highest: float

    @property
    def edges(self) -> Array:
        """The values halfway between neighbouring bins."""
        return np.asarray((self.highs[:-1] + self.lows[1:]) / 2)

    @property
    def has_heaps(self) -> bool:
        """Whether some bin is one value."""
        return bool((self.lows == self.highs).any())

    @property
    def is_count(self) -> bool:
        """Whether it has whole numbers from 0, and more of them than a short scale has."""
        has_many = len(self.lows) > FITTING.few_values
        return self.discrete and self.whole and self.lowest == 0 and has_many

    def empty_stretches(self, margin: float) -> Array:
        """Return the stretches between bins that are over a margin from both, as ``(n, 2)``."""
        margin = max(margin, 0.5 * self.whole)  # Nearer values are rounded into a bin.
        ends = np.column_stack([self.highs[:-1] + margin, self.lows[1:] - margin])
        return np.asarray(ends[ends[:, 0] < ends[:, 1]])


def find_support(values: Array) -> Support | None:
    """Return a column's support, or None if it has too few rows or values to tell."""
    distinct, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(values) < FITTING.min_rows or is_constant(values):
        return None
    whole = bool((distinct == np.rint(distinct)).all())
    most = FITTING.max_whole_outcomes if whole else FITTING.max_fractional_outcomes
    has_few_values = len(distinct) <= min(most, len(values) / FITTING.min_rows_per_bin)
    if has_few_values and _values_repeat(counts):
        return Support(places, distinct, distinct, True, whole, distinct[0], distinct[-1])
    heaps = counts >= max(FITTING.min_heap_share * len(values), FITTING.min_rows_per_bin)
    # A value that is only as common as its neighbours comes from rounding, and is no heap.
    heaps[1:-1] &= counts[1:-1] > 3 * np.minimum(counts[:-2], counts[2:])
    # Many heaps, as at whole and half points, are rounding too. Keep only the largest.
    if heaps.sum() > FITTING.max_heaped_bins:
        heaps &= counts > 3 * np.median(counts[heaps])
    # A point mass at the minimum or the maximum shows censoring.
    at_a_bound = np.minimum(3 * counts[[1, -2]], FITTING.min_heap_share / 4 * len(values))
    heaps[[0, -1]] |= counts[[0, -1]] >= np.maximum(at_a_bound, FITTING.min_rows_per_bin)
    gaps = _wide_gaps(distinct, counts)
    starts = _bin_starts(counts, heaps, gaps)
    lows = distinct[starts]
    highs = distinct[np.r_[starts[1:], len(distinct)] - 1]
    # Bins meet halfway, but a heap keeps its one value, and a wide gap stays empty.
    meet = np.flatnonzero(~heaps[starts[:-1]] & ~heaps[starts[1:]] & ~gaps[starts[1:] - 1])
    highs[meet] = lows[meet + 1] = (highs[meet] + lows[meet + 1]) / 2
    lowest, highest = _natural_bounds(distinct[0], distinct[-1], whole)
    if lows[0] == highs[0]:
        lowest = distinct[0]
    if lows[-1] == highs[-1]:
        highest = distinct[-1]
    bins = (np.searchsorted(starts, np.arange(len(distinct)), side="right") - 1)[places]
    return Support(bins, lows, highs, False, whole, float(lowest), float(highest))


def _natural_bounds(least: float, most: float, whole: bool) -> tuple[float, float]:
    """Return the natural bounds of a non-negative amount, or of a proportion.

    Where no row is at 0 or at 1, no twin is either, since a predictor may take a logarithm.
    """
    if least < 0:
        return -np.inf, np.inf
    lowest = min(least, 1.0) if whole else _far_under(least)
    is_share = 0.9 < most <= 1
    return lowest, 1 - _far_under(1 - most) if is_share else np.inf


def _far_under(distance: float) -> float:
    """Return a power of ten that is at most a thousandth of a distance, or 0 for none."""
    return float(10 ** (np.floor(np.log10(distance)) - 3)) if distance else 0.0


def _values_repeat(counts: Array) -> bool:
    """Return whether most rows, other than those at the mode, share their value with another."""
    return (
        len(counts) <= FITTING.few_values or 2 * (counts == 1).sum() <= counts.sum() - counts.max()
    )


def _wide_gaps(distinct: Array, counts: Array) -> Array:
    """Return which steps between the distinct values part one mode from another."""
    below = np.cumsum(counts)[:-1]
    on_the_smaller_side = np.minimum(below, counts.sum() - below)
    return np.asarray(wide_steps(distinct) & (on_the_smaller_side >= FITTING.min_rows_beside_gap))


def _bin_starts(counts: Array, heaps: Array, gaps: Array) -> Array:
    """Cut the distinct values evenly in normal scores, so that the tails get bins too."""
    size = counts.sum()
    below = np.clip(
        np.cumsum(counts) - counts / 2, FITTING.min_rows_per_bin, size - FITTING.min_rows_per_bin
    )
    width = np.clip(4 / size ** (1 / 3), 0.2, 1)
    reach = max(np.floor(-ndtri(FITTING.min_rows_per_bin / size) / width), 0)
    bands = np.clip(np.floor(ndtri(below / size) / width), -reach - 1, reach)
    # A cut that is close to a gap would leave a bin of very few rows.
    passed = np.cumsum(counts)[:-1]
    is_close = (np.abs(passed[:, None] - passed[gaps]) < FITTING.min_rows_per_bin).any(axis=1)
    changes = ((np.diff(bands) != 0) & ~is_close) | gaps | heaps[1:] | heaps[:-1]
    return np.asarray(np.r_[0, np.flatnonzero(changes) + 1])
