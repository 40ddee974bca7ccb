"""Percentiles of scores, and how twins change them. Scores that differ by rounding are ties."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..counterfactuals.twins import Twins
from ..runtime.arrays import Array
from ..runtime.searching import search_sorted
from .estimates import NOT_MEASURED, Estimate, error_of_sum
from .thresholds import CHECKING

_ROUNDING = 1e-11
_ERRORS_BEYOND_BIAS = 1.5


class Percentiles:
    """Each score's mid-rank among some people's scores, from 0 to 1. Rescaling changes none."""

    def __init__(self, scores: Array, weights: Array | None = None) -> None:
        self.order = np.argsort(scores, kind="stable")
        self._ordered = scores[self.order]
        counts = np.ones(len(scores)) if weights is None else weights[self.order]
        self._people_below = np.r_[0, np.cumsum(counts)]
        # A score near 0 has the rounding error of its terms, whose typical size is about this.
        self._typical = float(np.quantile(np.abs(scores), 0.9, method="higher")) / 100

    def slack(self, scores: Any) -> Any:
        """Return the tolerance within which another score ties with these."""
        return _ROUNDING * (np.abs(scores) + self._typical)

    def places(self, scores: Array) -> Array:
        """Return how many rows score less, and how many no more, with shape ``(2, n_scores)``."""
        slack = self.slack(scores)
        n_less = search_sorted(self._ordered, scores - slack, "left")
        n_no_more = search_sorted(self._ordered, scores + slack, "right")
        return np.array([n_less, n_no_more])

    def at(self, places: Array) -> Array:
        """Return the percentiles at such places: (people below + half of those tied) / all."""
        return np.asarray(self._people_below[places].sum(axis=0) / (2 * self._people_below[-1]))

    def __call__(self, scores: Array) -> Array:
        return self.at(self.places(scores))


class RankChanges:
    """How far twins move people in the ranking by one score."""

    def __init__(self, scores: Array, weights: Array) -> None:
        self.scores = scores
        self._weights = weights
        self._percentiles = Percentiles(scores, weights)
        self._places = self._percentiles.places(scores)
        self.percentiles = self._percentiles.at(self._places)
        #: Each row's rank gap.
        self.gaps = np.zeros(len(scores))
        # By protected setting, the changes of percentile summed over people.
        self._by_setting: Any = 0.0
        # Its reverse cumulative sum is the number of people whose largest move crosses each rank.
        self._passing = np.zeros(len(scores) + 1)

    def add(self, twins: Twins, scores: Array) -> None:
        """Take in the scores of a block of twins."""
        cases = twins.cases
        owners = twins.rows[twins.owners]  # (n_twins,): each twin's row
        before = self.scores[owners]
        moved = np.flatnonzero(np.abs(scores - before) > self._percentiles.slack(before))
        places_after = self._percentiles.places(scores[moved])
        changes = np.zeros(len(owners))  # (n_twins,): of percentile
        changes[moved] = self._percentiles.at(places_after) - self.percentiles[owners[moved]]

        # (n_cases, n_settings). A row's own setting has no twin, and so no change.
        has_twin = cases.twins >= 0
        by_case = np.zeros(has_twin.shape)
        by_case[has_twin] = changes[cases.twins[has_twin]]
        # A row's gap is its largest change over the settings, averaged over its cases.
        furthest = np.arange(len(by_case)), np.abs(by_case).argmax(axis=1)
        sizes = cases.weights * np.abs(by_case[furthest])
        self.gaps[twins.rows] = np.bincount(cases.rows, sizes, len(twins.rows))
        people = cases.weights * self._weights[twins.rows[cases.rows]]  # (n_cases,)
        self._by_setting = self._by_setting + people @ by_case

        # By twin, the people whose largest move it is: positive for a rise, negative for a fall.
        counted = has_twin[furthest]
        movers = np.bincount(cases.twins[furthest][counted], people[counted], len(owners))
        movers = (movers * np.sign(changes))[moved]
        places_before = self._places[:, owners[moved]]
        for sign, places in ((1, places_after), (-1, places_before)):
            for place in places:
                self._passing += np.bincount(place, sign * movers / 2, len(self._passing))

    def mean_gap(self, audited: Array) -> Estimate:
        """Return the mean rank gap of the rows that have twins.

        All rows share one ranking. So a row counts twice in the error: by its own gap, and by the
        moves of others that pass it. A twin also passes half of its own row, which raises a gap by
        up to half a rank. Where that bias outweighs the sampling error, the error is widened.
        """
        weights = self._weights * audited
        if not weights.any():
            return NOT_MEASURED
        mean = float(weights @ self.gaps / weights.sum())
        shares = weights / weights.sum()
        # By row, the share of people whose move passes it.
        passed = np.empty(len(weights))
        passed[self._percentiles.order] = np.cumsum(self._passing[:0:-1])[::-1] / weights.sum()
        # The influence function of a two-sample U-statistic has a term for each of the two roles.
        influences = shares * (self.gaps - mean)
        influences += self._weights / self._weights.sum() * (passed - mean)
        error = error_of_sum(influences[self._weights > 0])
        bias = shares @ ((self.gaps > 0) * self._weights) / 2 / self._weights.sum()
        return Estimate(
            mean, max(error, (float(bias) + _ERRORS_BEYOND_BIAS * error) / CHECKING.z_95)
        )

    def mean_changes(self, audited: Array) -> Array:
        """Return, by protected setting, the mean change of percentile had everyone had it."""
        return np.atleast_1d(self._by_setting / (self._weights @ audited))
