"""Tell whether a batch is still like the reference rows, one column at a time.

The population stability index is ``PSI = sum((p - q) * ln(p / q))``, over the shares p and q of
some bins in the batch and the reference. A column has *drifted* if its PSI is both large and beyond
chance. A number's bins are its deciles and heaps, and a label is a bin. Missing cells are a bin,
and so are *unseen* ones: labels that the reference lacks, and numbers outside its range.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import stats

from ..models.mechanisms.effects import count_reached
from ..runtime.arrays import Array
from ..tables.domains import UNSEEN

#: The usual rule of thumb for a PSI that matters.
LEAST_PSI = 0.1
#: The chance that a sound batch has some column flagged.
LEVEL = 0.01
_N_BINS = 10
# The chi-squared law needs so many rows in each bin, expected in the smaller table.
_LEAST_EXPECTED = 5
# Numbers that differ by the rounding of a float32 share a bin.
_ROUNDING = 2e-7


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

    @classmethod
    def of(cls, codes: Array, n_labels: int) -> Profile:
        """Summarise an encoded column, which is of numbers if it has no labels."""
        edges = None if n_labels else _edges(codes[~np.isnan(codes)])
        return cls(edges, _counts(codes, edges, n_labels))

    def drift(self, codes: Array, n_columns: int) -> Drift:
        """Compare an encoded column of a batch, as one of so many that are compared."""
        before = self.counts
        now = _counts(codes, self.edges, n_labels=len(before) - 2)
        is_number = self.edges is not None
        # A label that the model knows, and that no reference row has, is unseen too.
        is_new = np.r_[(before[:-2] == 0) & (not is_number), False, False]
        merged = np.where(is_new, 0, now)
        merged[-2] += now[is_new].sum()
        psi = _psi(merged, before)
        return Drift(
            psi=psi,
            missing=now[-1] / now.sum(),
            missing_before=before[-1] / before.sum(),
            unseen=merged[-2] / now.sum(),
            drifted=psi > LEAST_PSI and _p_value(now, before, is_number) < LEVEL / n_columns,
        )


def _edges(values: Array) -> Array:
    """Return the bins of some numbers. A heap has its own, and the rest still get their deciles."""
    if not len(values):
        return np.empty(0)
    distinct, counts = np.unique(values, return_counts=True)
    is_heap = counts >= len(values) / _N_BINS
    starts = [distinct[:1], distinct[is_heap], distinct[1:][is_heap[:-1]]]
    if len(rest := values[~np.isin(values, distinct[is_heap])]):
        starts.append(np.quantile(rest, np.arange(1, _N_BINS) / _N_BINS, method="higher"))
    lower = np.unique(np.concatenate(starts))
    # Some room keeps a value in its bin when it comes back rounded.
    room = _ROUNDING * np.abs(np.r_[lower, distinct[-1]]) + 1e-12 * np.abs(distinct).max() + 1e-300
    return np.asarray(np.r_[lower - room[:-1], distinct[-1] + room[-1]])


def _counts(codes: Array, edges: Array | None, n_labels: int) -> Array:
    is_missing = np.isnan(codes)
    known = codes[~is_missing]
    if edges is None:
        n_bins = n_labels
        bins = np.where(known == UNSEEN, n_bins, known).astype(np.intp)
    else:
        n_bins = max(len(edges) - 1, 0)
        reached = count_reached(edges, known)
        bins = np.where(reached == 0, n_bins, reached - 1)
    return np.asarray(np.r_[np.bincount(bins, minlength=n_bins + 1), is_missing.sum()])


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

    least = _LEAST_EXPECTED * both.sum() / min(now.sum(), before.sum())
    table = np.array([now, before])  # (2, n_bins)
    table = np.column_stack([table[:, both >= least], table[:, both < least].sum(axis=1)])
    table = table[:, table.sum(axis=0) >= least]
    approximate = 1.0
    if table.shape[1] > 1 and table.sum(axis=1).all():
        approximate = stats.chi2_contingency(table).pvalue
    return float(2 * min(exact, approximate))
