"""Tell whether a batch is still like the reference rows, one column at a time.

The population stability index is ``PSI = sum((p - q) * ln(p / q))``, over the shares p and q of
some bins in the batch and the reference. A column has *drifted* if its PSI is both large and beyond
chance. A number's bins are its deciles and heaps, and a label is a bin. Missing cells are a bin,
and so are *unseen* ones: labels that the reference lacks, and numbers where it has none.

A new code such as -9 can be too rare to raise the PSI, and still decide wrongly everyone who has
it. So a column has also drifted if one value is clearly far commoner than in the reference.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import stats

from ..evidence.thresholds import CHECKING
from ..runtime.arrays import Array
from ..tables.domains import UNSEEN

_N_BINS = 10
# The chi-squared law needs so many rows in each bin, expected in the smaller table.
_MIN_EXPECTED = 5
# Numbers that differ by the rounding of a float32 share a bin.
_ROUNDING = 2e-7
# So do numbers that differ by this share of the distance to the next bin.
_SMALL_SHIFT = 0.01
# A new heap has this share of a batch and this many rows, and has grown by this factor.
_MIN_SHARE_OF_HEAP = 0.01
_MIN_ROWS_OF_HEAP = 3
_MIN_GROWTH = 5
# A heap far outside the reference's range is hardly ever sound, so less evidence is enough.
_LEVEL_FAR_OUTSIDE = 0.05


class Drift(NamedTuple):
    """One line of `DecisionRule.monitor`."""

    psi: float
    missing: float
    missing_before: float
    unseen: float
    drifted: bool


class Profile(NamedTuple):
    """What a rule keeps of one reference column."""

    #: For a number, where each bin starts, and then where the last ends. None for labels.
    edges: Array | None
    #: The rows in each bin, then the unseen, and then the missing.
    counts: Array
    #: In each of those, the most rows that share one value. A rule of format 3 does not say.
    ties: Array | None = None

    @classmethod
    def of(cls, codes: Array, n_labels: int, weights: Array | None = None) -> Profile:
        """Summarise an encoded column, which is of numbers if it has no labels."""
        values, sizes = _tally(codes, weights)
        _, n_rows = _tally(codes if weights is None else codes[weights > 0], None)
        known = ~np.isnan(values)
        edges = None if n_labels else _edges(values[known], sizes[known], n_rows[known])
        bins = _bins(values, edges, n_labels)
        n_bins = (n_labels if edges is None else max(len(edges) - 1, 0)) + 2
        ties = np.zeros(n_bins)
        np.maximum.at(ties, bins, sizes)
        return cls(edges, _whole(np.bincount(bins, sizes, n_bins)), _whole(ties))

    def drift(self, codes: Array, n_columns: int, weights: Array | None = None) -> Drift:
        """Compare an encoded column of a batch, as one of so many that are compared."""
        before = self.counts
        values, sizes = _tally(codes, weights)
        bins = _bins(values, self.edges, n_labels=len(before) - 2)
        now = _whole(np.bincount(bins, sizes, len(before)))
        # A bin that no reference row is in holds unseen values too.
        is_new = np.r_[before[:-2] == 0, False, False]
        merged = np.where(is_new, 0, now)
        merged[-2] += now[is_new].sum()
        psi = _psi(merged, before)
        level = CHECKING.drift_alpha / n_columns
        has_moved = (
            psi > CHECKING.drift_min_psi and _p_value(now, before, self.edges is not None) < level
        )
        return Drift(
            psi=psi,
            missing=now[-1] / now.sum(),
            missing_before=before[-1] / before.sum(),
            unseen=merged[-2] / now.sum(),
            drifted=has_moved or self._has_new_heap(values, _whole(sizes), bins, now.sum(), level),
        )

    def _has_new_heap(
        self, values: Array, counts: Array, bins: Array, n_now: int, level: float
    ) -> bool:
        """Return whether one of a batch's distinct values is far commoner than it can have been."""
        n_before = self.counts.sum()
        most_before = (self.counts if self.ties is None else self.ties)[bins]  # (n_values,)
        least_share = np.maximum(_MIN_GROWTH * most_before / n_before, _MIN_SHARE_OF_HEAP)
        is_heap = (counts >= _MIN_ROWS_OF_HEAP) & (counts / n_now >= least_share)
        for place in np.flatnonzero(is_heap):
            count = counts[place]
            in_both = count + most_before[place]
            # Fisher's exact test, with Bonferroni's rule for the values that have so many rows.
            chance = stats.hypergeom.sf(count - 1, n_now + n_before, in_both, n_now)
            n_candidates = np.count_nonzero(counts + most_before >= count)
            if most_before[place] >= count:
                n_candidates += n_before / count
            if chance * n_candidates < level:
                return True
            if self._is_far_outside(values[place]) and chance < _LEVEL_FAR_OUTSIDE:
                return True
        return False

    def _is_far_outside(self, value: float) -> bool:
        """Return whether a number is further from the reference's range than half its width."""
        if self.edges is None or not len(self.edges):
            return False
        lowest, highest = self.edges[[0, -1]]
        return bool(max(lowest - value, value - highest) > (highest - lowest) / 2)


def _tally(codes: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return the distinct values, with NaN last, and how many rows each is worth.

    Weighted rows are worth fewer in all. Kish's (1965) number gives a share the right variance, but
    the tests look far into the tails, where heavy rows count more. So this takes the next moment.
    """
    if weights is None or not np.ptp(weights):
        return np.unique(codes, return_counts=True)
    values, inverse = np.unique(codes[weights > 0], return_inverse=True)
    scaled = weights[weights > 0] / weights.max()
    return values, np.bincount(inverse, scaled) * (scaled**2).sum() / (scaled**3).sum()


def _whole(sizes: Array) -> Array:
    """Round numbers of rows. What is there at all stays at least one."""
    return np.asarray(np.maximum(np.rint(sizes), sizes > 0), dtype=np.int64)


def _edges(values: Array, sizes: Array, n_rows: Array) -> Array:
    """Return the bins of some distinct numbers. A heap has its own, and the rest get deciles."""
    if not len(values):
        return np.empty(0)
    # A few heavy rows make no heap.
    is_heap = (sizes >= sizes.sum() / _N_BINS) & (n_rows >= n_rows.sum() / (2 * _N_BINS))
    marks = [values[[0, -1]], values[is_heap]]
    if not is_heap.all():
        shares = np.cumsum(sizes[~is_heap]) / sizes[~is_heap].sum()
        deciles = np.searchsorted(shares, np.arange(1, _N_BINS) / _N_BINS + 1e-9)
        marks.append(values[~is_heap][deciles])
    starts = np.unique(np.concatenate(marks))

    # Some room keeps a value in its bin when it comes back rounded, or barely shifted.
    steps = np.diff(starts) if len(starts) > 1 else np.abs(starts)
    nearest = np.minimum(np.r_[steps[0], steps], np.r_[steps, steps[-1]])[: len(starts)]
    room = np.maximum(_SMALL_SHIFT * nearest, _ROUNDING * np.abs(starts)) + 1e-300
    # The highest value ends the last bin, and starts one only if it is a heap or a decile.
    begins = np.isin(starts, np.concatenate([values[:1], *marks[1:]]))
    ends = np.isin(starts, np.r_[values[is_heap], values[-1]])
    return np.union1d((starts - room)[begins], (starts + room)[ends])


def _bins(values: Array, edges: Array | None, n_labels: int) -> Array:
    """Return each value's bin. After the last come the unseen, and then the missing."""
    if edges is None:
        n_bins = n_labels
        bins = np.where(values == UNSEEN, n_bins, values)
    else:
        n_bins = max(len(edges) - 1, 0)
        reached = np.searchsorted(edges, values, side="right")
        bins = np.where(reached == 0, n_bins, reached - 1)
    return np.where(np.isnan(values), n_bins + 1, bins).astype(np.intp)


def _psi(now: Array, before: Array) -> float:
    """Return the index. A bin that only one table has counts as half a row in the other."""
    used = now + before > 0
    p = np.maximum(now[used], 0.5) / now.sum()
    q = np.maximum(before[used], 0.5) / before.sum()
    # Half a row can be more than the other table's share, and an empty bin is no excess.
    p = np.where(now[used] == 0, np.minimum(p, q), p)
    q = np.where(before[used] == 0, np.minimum(q, p), q)
    return float((p - q) @ np.log(p / q))


def _p_value(now: Array, before: Array, is_number: bool) -> float:
    """Return how likely a sound batch is to differ so much.

    Without drift, the PSI is about ``(1 / n + 1 / m)`` times chi-squared. That fails for small
    bins, so those are merged, and every bin also gets Fisher's exact test. So does the share below
    each edge of a number. Bonferroni's rule joins the tests.
    """
    if is_number and now[-2] / now.sum() > 2 / before.sum():
        # The range was set to hold every reference row. Its two ends stand for what lies outside.
        before = before + 2 * (np.arange(len(before)) == len(before) - 2)
    both = now + before
    in_batch = np.r_[now, np.cumsum(now[:-3])] if is_number else now
    in_both = np.r_[both, np.cumsum(both[:-3])] if is_number else both
    law = both.sum(), in_both, now.sum()
    tails = np.minimum(stats.hypergeom.cdf(in_batch, *law), stats.hypergeom.sf(in_batch - 1, *law))
    exact = 2 * np.count_nonzero(in_both) * tails.min()

    least = _MIN_EXPECTED * both.sum() / min(now.sum(), before.sum())
    table = np.array([now, before])  # (2, n_bins)
    table = np.column_stack([table[:, both >= least], table[:, both < least].sum(axis=1)])
    table = table[:, table.sum(axis=0) >= least]
    approximate = 1.0
    if table.shape[1] > 1 and table.sum(axis=1).all():
        approximate = stats.chi2_contingency(table).pvalue
    return float(2 * min(exact, approximate))
