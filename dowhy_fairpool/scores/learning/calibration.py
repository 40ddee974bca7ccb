"""Calibrate a score. Every learned score passes through here.

A mechanism turns a *location* into a mean outcome: logits into probabilities, or a latent number
into a mean salary. Calibration finds an increasing, piecewise-linear map to that location. It
minimises the *matching loss* (Auer, Herbster and Warmuth 1996):

    loss = sum of weight * (F(location) - outcome * location),    where F' is the mean outcome

Its gradient in a location is the mean outcome less the real one. So at the minimum the two agree
all along the map. It is the log loss for labels, and the squared error for a plain number.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Protocol

import numpy as np
from scipy import optimize
from scipy.interpolate import make_interp_spline

from ...models.regression.effects import SumOfEffects, piecewise_linear
from ...models.regression.logistic import label_loss
from ...runtime.arrays import Array, distinct_rows
from .score_functions import rescaled
from .thresholds import LEARNING

# The least slope of the map, so that a score keeps its order.
_MIN_SLOPE = 1e-4
# Compress logits beyond the first to end at the second, so that no probability rounds to 1.
_LARGE_LOGIT = 8.0
_MAX_LOGIT = 14.0
# A number's map is extrapolated with knots at these distances, in standard deviations.
_TAIL_DISTANCES = np.array([0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0])


class Response(Protocol):
    """How the mean outcome follows a location, on a scale on which both have a spread near 1."""

    #: The outcomes on that scale, with shape ``(n_rows, n_labels or 1)``.
    outcomes: Array

    def loss(self, locations: Array, totals: Array, weights: Array) -> tuple[float, Array]:
        """Return the matching loss, and its gradient in the ``(n_logits, n_rows)`` locations.

        A row stands for people of some total weight, whose weighted outcomes sum to `totals`.
        """

    def finished(self, scores: Array, locations: Array) -> tuple[Array, Array]:
        """Return the knots of the map, with the locations on the mechanism's own scale."""


class LabelResponse:
    """Probabilities, from one logit between two labels or from a logit for each label."""

    def __init__(self, outcomes: Array) -> None:
        # Smooth the targets with one pseudo-count per label (Platt 1999), so that a label which
        # is absent from a segment keeps a probability above 0.
        n_rows, n_labels = outcomes.shape
        self.outcomes = (n_rows * outcomes + 1) / (n_rows + n_labels)

    def loss(self, locations: Array, totals: Array, weights: Array) -> tuple[float, Array]:
        value, probabilities = label_loss(locations, totals)
        return value, probabilities * totals.sum(axis=0) - totals[-len(locations) :]

    def finished(self, scores: Array, locations: Array) -> tuple[Array, Array]:
        if np.abs(locations).max() <= _MAX_LOGIT:
            return scores, locations
        sure = [-_LARGE_LOGIT, _LARGE_LOGIT]
        points = np.union1d(scores, np.interp(sure, locations, scores))
        before = [min(locations[0], -_MAX_LOGIT), *sure, max(locations[-1], _MAX_LOGIT)]
        after = [-_MAX_LOGIT, *sure, _MAX_LOGIT]
        return points, np.interp(np.interp(points, scores, locations), before, after)


class NumberResponse:
    """A mean that is piecewise linear in the location, and is extrapolated linearly."""

    def __init__(
        self, values: Array, locations: Array, means: Array, centre: float, unit: float
    ) -> None:
        # The mechanism's own location is centre + unit * location.
        self._centre = centre
        self._unit = unit
        spread = values.std() or 1.0
        self.outcomes = (values[:, None] - values.mean()) / spread
        self._mean = make_interp_spline(
            (locations - centre) / unit, (means - values.mean()) / spread, k=1
        )
        self._integral = self._mean.antiderivative()

    def loss(self, locations: Array, totals: Array, weights: Array) -> tuple[float, Array]:
        value = (weights * self._integral(locations) - totals * locations).sum()
        return float(value), weights * self._mean(locations) - totals

    def finished(self, scores: Array, locations: Array) -> tuple[Array, Array]:
        low_scores, low = self._tail(scores[[1, 0]], locations[[1, 0]])
        high_scores, high = self._tail(scores[-2:], locations[-2:])
        points = np.r_[low_scores[::-1], scores[1:-1], high_scores]
        return points, self._centre + self._unit * np.r_[low[::-1], locations[1:-1], high]

    def _tail(self, scores: Array, locations: Array) -> tuple[Array, Array]:
        """Return points past an end, given that end and a point one spread further out.

        A long-tailed mean grows exponentially with its location, which no data supports out here.
        So the location is damped, until the mean grows at most along its tangent.
        """
        distances = np.linspace(0, _TAIL_DISTANCES[-1], 1_000)
        means = self._mean(locations[0] + distances * np.diff(locations))
        changes = np.abs(means - means[0])
        along_tangent = _TAIL_DISTANCES * changes[1] / distances[1]
        damped = np.minimum(np.interp(along_tangent, changes, distances), _TAIL_DISTANCES)
        # Scores out here still keep their order.
        damped += _MIN_SLOPE * (_TAIL_DISTANCES - damped)
        points = scores[0] + _TAIL_DISTANCES * np.diff(scores)
        return points, locations[0] + damped * np.diff(locations)


def calibrated(
    function: SumOfEffects, scores: Array, weights: Array, response: Response
) -> SumOfEffects:
    """Return the function that gives calibrated locations. One score keeps everyone's rank.

    `scores` has the function's values, with shape ``(n_logits, n_rows)``. First they get a common
    slope. A single score then gets a nonlinear map. Several do not: that would change ranks, and so
    undo the budget. The search keeps them calibrated instead.
    """
    centres = scores.mean(axis=1)  # (n_logits,)
    spread = (scores - centres[:, None]).std() or 1.0
    rows = _Rows((scores - centres[:, None]) / spread, weights, response)
    intercepts, (slope,) = rows.fit(
        rows.scores[None], np.zeros(1), LEARNING.slope_prior, _MIN_SLOPE
    )
    if len(scores) > 1:
        return rescaled(function, slope / spread, intercepts - slope * centres / spread)
    knots, locations = response.finished(*_piecewise_linear(rows, slope))
    return replace(function, link=piecewise_linear(centres + spread * knots, locations))


def _piecewise_linear(rows: _Rows, slope: float) -> tuple[Array, Array]:
    """Return the knots of the increasing map from one score to its location."""
    knots = _knots(rows.scores[0][rows.inverse])
    widths = np.diff(knots)
    # (n_pieces, 1, n_distinct): each rises from 0 to 1 between two knots.
    ramps = np.clip((rows.scores - knots[:-1, None]) / widths[:, None], 0, 1)[:, None]
    rises = slope * widths
    prior_spread = LEARNING.segment_prior * max(slope, 1)
    intercepts, rises = rows.fit(ramps, rises, prior_spread, LEARNING.min_segment_slope * rises)
    heights = np.cumsum(np.r_[intercepts, rises])
    # Past the ends the common slope holds, since an outer piece may be short and steep.
    return (
        np.r_[knots[0] - 1, knots, knots[-1] + 1],
        np.r_[heights[0] - slope, heights, heights[-1] + slope],
    )


def _knots(scores: Array) -> Array:
    """Return quantiles of a score, and both sides of each step beside a cluster of scores."""
    n_pieces = min(math.ceil(len(scores) ** (1 / 3) / 3), LEARNING.max_segments)
    # Chebyshev nodes are denser in the tails, where the map is least linear.
    levels = (1 - np.cos(np.linspace(0, np.pi, n_pieces + 1))) / 2
    # A budget presses an effect down until it only breaks ties, so a step's width says nothing of
    # how far the outcome rises across it. Each cluster, or point mass, gets its own level.
    ordered = np.sort(scores)
    n_rows = max(LEARNING.min_cluster_rows, round(LEARNING.min_cluster_share * len(scores)))
    padded = np.pad(ordered, n_rows, constant_values=(-np.inf, np.inf))
    spans_below = ordered[:-1] - padded[: len(ordered) - 1]
    spans_above = padded[2 * n_rows + 1 :] - ordered[1:]
    steps = np.flatnonzero(np.diff(ordered) > np.minimum(spans_below, spans_above))
    quantiles = np.quantile(scores, levels, method="inverted_cdf")
    knots = np.unique(np.r_[quantiles, ordered[steps], ordered[steps + 1]])
    return np.asarray(knots[np.diff(knots, prepend=-np.inf) > 1e-6 * np.ptp(scores)])


class _Rows:
    """The rows to calibrate on, with those of equal scores merged."""

    def __init__(self, scores: Array, weights: Array, response: Response) -> None:
        self._response = response
        index, self.inverse = distinct_rows(list(scores), scores.shape[1])
        self.scores = scores[:, index]  # (n_logits, n_distinct)
        self._weights = np.bincount(self.inverse, weights)
        self._totals = np.array(
            [np.bincount(self.inverse, weights * outcome) for outcome in response.outcomes.T]
        )

    def fit(
        self, basis: Array, prior_means: Array, prior_spread: float, least: Array | float
    ) -> tuple[Array, Array]:
        """Return each logit's intercept, and the coefficients of a basis that they share.

        `basis` has the shape ``(n_coefficients, n_logits, n_distinct)``.
        """
        n_logits = basis.shape[1]
        n_people = self._weights.sum()
        flat_basis = basis.reshape(len(basis), self.scores.size)
        precision = 1 / prior_spread**2

        def mean_loss(parameters: Array) -> tuple[float, Array]:
            intercepts, coefficients = np.split(parameters, [n_logits])
            locations = intercepts[:, None] + (coefficients @ flat_basis).reshape(n_logits, -1)
            value, gradient = self._response.loss(locations, self._totals, self._weights)
            departure = coefficients - prior_means
            value += precision * (departure @ departure) / 2
            by_coefficient = flat_basis @ gradient.ravel() + precision * departure
            return value / n_people, np.r_[gradient.sum(axis=1), by_coefficient] / n_people

        lower = np.r_[np.full(n_logits, -np.inf), np.broadcast_to(least, len(basis))]
        # The start puts the average person at the location 0.
        coefficients = np.maximum(prior_means, least)
        intercepts = -np.tensordot(coefficients, basis, 1) @ self._weights / n_people
        found = optimize.minimize(
            mean_loss,
            np.r_[intercepts, coefficients],
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(lower, np.inf),
            options={"ftol": 1e-13, "gtol": 1e-7},
        )
        return found.x[:n_logits], found.x[n_logits:]
