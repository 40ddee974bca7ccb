"""Percentiles of scores, and how twins change them. Scores that differ by rounding are ties."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..counterfactuals.twins import Twins
from ..runtime.arrays import Array
from .estimates import NOT_MEASURED, Estimate, error_of_sum

_ROUNDING = 1e-11
# The usual interval of 1.96 errors must reach past a known bias by this many.
_USUAL_REACH, _BEYOND_BIAS = 1.96, 1.5


class Percentiles:
    """Each score's mid-rank among some people's scores, from 0 to 1. Rescaling changes none."""

    def __init__(self, scores: Array, weights: Array | None = None) -> None:
        self.order = np.argsort(scores, kind="stable")
        self._ordered = scores[self.order]
        counts = np.ones(len(scores)) if weights is None else weights[self.order]
        self._people_below = np.r_[0, np.cumsum(counts)]
        # A sum that cancels to 0 keeps the rounding of its parts, which are about this large.
        self._typical = float(np.quantile(np.abs(scores), 0.9, method="higher")) / 100

    def slack(self, scores: Any) -> Any:
        """Return how far from these scores another may be, and still tie."""
        return _ROUNDING * (np.abs(scores) + self._typical)

    def places(self, scores: Array) -> Array:
        """Return how many rows score less, and how many no more, as two lines."""
        slack = self.slack(scores)
        below = np.searchsorted(self._ordered, scores - slack, side="left")
        # Most scores tie with none, so only the others need a second search.
        up_to, next_up = below.copy(), self._ordered[np.minimum(below, len(self._ordered) - 1)]
        tied = np.flatnonzero(next_up <= scores + slack)
        up_to[tied] = np.searchsorted(self._ordered, (scores + slack)[tied], side="right")
        return np.array([below, up_to])

    def at(self, places: Array) -> Array:
        """Return the percentiles at such places."""
        return np.asarray(self._people_below[places].sum(axis=0) / (2 * self._people_below[-1]))

    def __call__(self, scores: Array) -> Array:
        return self.at(self.places(scores))


class RankChanges:
    """How far twins move people in the ranking by one score."""

    def __init__(self, scores: Array, weights: Array) -> None:
        self.scores, self._weights = scores, weights
        self._percentiles = Percentiles(scores, weights)
        self._places = self._percentiles.places(scores)
        self.percentiles = self._percentiles.at(self._places)
        #: Each row's rank gap.
        self.gaps = np.zeros(len(scores))
        # By protected setting, the changes of percentile summed over people.
        self._by_setting: Any = 0.0
        # Summed from the top, this gives how many people's largest move passes each rank.
        self._passing = np.zeros(len(scores) + 1)

    def add(self, twins: Twins, scores: Array) -> None:
        """Take in the scores of a block of twins."""
        cases, owners = twins.cases, twins.rows[twins.owners]
        before = self.scores[owners]
        moved = np.flatnonzero(np.abs(scores - before) > self._percentiles.slack(before))
        places = self._percentiles.places(scores[moved])
        # A row's own setting is -1, which points at the last change, of 0.
        changes = np.zeros(len(owners) + 1)
        changes[moved] = self._percentiles.at(places) - self.percentiles[owners[moved]]
        by_case = changes[cases.twins]
        largest = cases.twins[np.arange(len(by_case)), np.abs(by_case).argmax(axis=1)]
        sizes = cases.weights * np.abs(changes[largest])
        self.gaps[twins.rows] = np.bincount(cases.rows, sizes, len(twins.rows))
        people = cases.weights * self._weights[twins.rows[cases.rows]]
        self._by_setting = self._by_setting + people @ by_case
        moving = np.bincount(largest % len(changes), people, len(changes)) * np.sign(changes)
        for sign, ends in ((1, places), (-1, self._places[:, owners[moved]])):
            for end in ends:
                self._passing += np.bincount(end, sign * moving[moved] / 2, len(self._passing))

    def mean_gap(self, audited: Array) -> Estimate:
        """Return the mean rank gap of the rows that have twins.

        All rows share one ranking. So a row counts twice in the error: by its own gap, and by the
        moves of others that pass it. A twin also passes half of its own row, which raises a gap by
        up to half a rank. Where that outweighs the luck of the rows, the error is widened for it.
        """
        weights = self._weights * audited
        if not weights.any():
            return NOT_MEASURED
        mean = float(weights @ self.gaps / weights.sum())
        passed = np.empty(len(weights))
        passed[self._percentiles.order] = np.cumsum(self._passing[:0:-1])[::-1] / weights.sum()
        influences = weights / weights.sum() * (self.gaps - mean)
        influences += self._weights / self._weights.sum() * (passed - mean)
        own_half = (weights / weights.sum()) @ ((self.gaps > 0) * self._weights) / 2
        own_half /= self._weights.sum()
        error = error_of_sum(influences[self._weights > 0])
        return Estimate(mean, max(error, (float(own_half) + _BEYOND_BIAS * error) / _USUAL_REACH))

    def mean_changes(self, audited: Array) -> Array:
        """Return, by protected setting, the mean change of percentile had everyone had it."""
        return np.atleast_1d(self._by_setting / (self._weights @ audited))
