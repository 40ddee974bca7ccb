"""Impact ratios: how often a group is selected, over how often the most selected group is."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..runtime.arrays import Array
from .thresholds import CHECKING

#: The rule of thumb below which a ratio is commonly looked into.
FOUR_FIFTHS = 0.8
#: The chance that an interval misses on one side.
TAIL = 0.025


class Ratios(NamedTuple):
    """Each group's ratio, and the ends of its 95% interval. All have shape ``(n_groups,)``."""

    value: Array
    low: Array
    high: Array


def effective_size(selected: Array, weights: Array) -> float:
    """Return the effective sample size of a group's selection rate."""
    shares = weights / weights.sum()
    rate = shares @ selected
    kish = 1 / (shares @ shares)
    if selected.all() or not selected.any():
        return float(kish)
    # n = p * (1 - p) / variance, by linearisation. Kish's size caps a chance overestimate.
    variance = shares**2 @ (selected - rate) ** 2
    return float(min(rate * (1 - rate) / variance, kish))


def impact_ratios(rates: Array, sizes: Array, n_rows: Array, is_known: Array) -> Ratios:
    """Return the ratios of groups with these selection rates and effective sizes.

    People whose group is not known are never the reference group. Nor is a small group whose lead
    is not significant, if there are two large groups. So their ratios may pass 1. A group that has
    no other to be compared with gets no interval.
    """
    low, high = _wilson(rates, sizes, TAIL)
    is_large = is_known & (n_rows >= CHECKING.min_rows_to_count)
    may_lead = (low > rates[is_large].max(initial=-1)) | (is_large.sum() < 2)
    is_shown = is_known & (n_rows >= CHECKING.min_rows_to_show)
    is_reference = is_large | (is_shown & may_lead)
    best = rates[is_reference].max(initial=0)
    if not best:
        return Ratios(*np.full((3, len(rates)), np.nan))

    # The true ratio is the least over the reference groups, and so is each end of its interval.
    # The observed leader among near-equal groups is biased upwards: use a Bonferroni correction.
    may_be_best = is_reference & (high >= best)
    n_rivals = may_be_best.sum() - may_be_best  # (n_groups,)
    upper_tails = np.minimum(TAIL, 2 * TAIL / np.maximum(n_rivals, 1))
    references = np.flatnonzero(is_reference & (rates > 0))
    ends = np.empty((2, len(rates)))
    for group in range(len(rates)):
        others = references[references != group]
        own = rates[group], sizes[group]
        theirs = rates[others], sizes[others]
        most = 1.0 if is_reference[group] else np.inf
        ends[0, group] = lower_end(*own, *theirs, TAIL).min(initial=most)
        # The upper end of a ratio is 1 over the lower end of its inverse.
        inverse_ends = lower_end(*theirs, *own, upper_tails[group])
        ends[1, group] = (1 / inverse_ends).min(initial=most)
    if is_shown.sum() == 1:
        ends[:, is_shown] = np.nan
    return Ratios(rates / best, *ends)


def verdict(low: float, high: float) -> str:
    """Say on which side of four fifths a ratio's interval lies."""
    if np.isnan(low):
        return "not measured"
    if high < FOUR_FIFTHS:
        return "clearly under"
    return "clearly over" if low >= FOUR_FIFTHS else "too close to tell"


def _wilson(rates: Array, sizes: Array, tail: float) -> tuple[Array, Array]:
    """Return the ends of Wilson's interval for proportions."""
    z = -ndtri(tail)
    centre = (rates + z**2 / (2 * sizes)) / (1 + z**2 / sizes)
    margin = z * np.sqrt(rates * (1 - rates) / sizes + z**2 / (4 * sizes**2)) / (1 + z**2 / sizes)
    return np.maximum(centre - margin, 0), np.minimum(centre + margin, 1)


def lower_end(first: Array, n_first: Array, second: Array, n_second: Array, tail: float) -> Array:
    """Return the lower end for the ratio of two rates, by MOVER (Donner and Zou 2012).

    Unlike the usual interval on the logarithm, it holds where nobody or everybody is selected.
    """
    low = _wilson(first, n_first, tail)[0]
    high = _wilson(second, n_second, tail)[1]
    # The smaller root r of  a * r ** 2 - 2 * b * r + c = 0,  in the form that allows a = 0.
    a = high * (2 * second - high)
    b = first * second
    c = np.maximum(low * (2 * first - low), 0)
    denominator = b + np.sqrt(np.maximum(b**2 - a * c, 0))
    return np.asarray(c / np.where(denominator > 0, denominator, 1))
