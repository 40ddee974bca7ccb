"""The loss of a linear score, and its smooth ranks in each world."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...evidence.labelled import spread_sample
from ...models.regression.logistic import label_loss
from ...models.regression.solver import gram, minimise
from ...runtime.arrays import Array, distinct_rows
from .features import Examples
from .smooth_ranks import SmoothRanks, TwinLinks
from .terms import Terms
from .thresholds import LEARNING

# The preconditioner's Hessian is estimated on this many rows, and twins per world.
_ROWS_IN_CURVATURE = 30_000
_TWINS_IN_CURVATURE = 8_000
# The quadratic penalty on a weight below 0, as a multiple of its own curvature.
_BOUND_PENALTY = 10.0
_MIN_DEVIATION = 0.01
# The exponential of anything less would round to 0.
_MIN_EXPONENT = -700.0


class EncodedWorld(NamedTuple):
    """A world's people, then their twins, as columns."""

    columns: list[Array]
    links: TwinLinks


class SmoothFigures(NamedTuple):
    """The smooth ranks of one score, by world and logit."""

    ranks: list[list[SmoothRanks]]
    #: Gives the weights' gradient from multipliers of the gaps, and of each world's mean changes.
    gradient: Callable[[Array, Sequence[Array] | None], Array]

    @property
    def gaps(self) -> Array:
        """The smooth rank gaps, by world and logit."""
        return np.array([[each.gap for each in world] for world in self.ranks])

    @property
    def mean_changes(self) -> list[Array]:
        """For each world, the mean change of percentile by logit and protected setting."""
        return [np.array([each.mean_changes for each in world]) for world in self.ranks]


class Objective:
    """The loss and the constraints of weights of shape ``(n_columns, n_logits)``."""

    def __init__(self, examples: Examples, terms: Terms, worlds: Sequence[EncodedWorld]) -> None:
        self._examples = examples
        n_labels = examples.labels.size
        #: The examples' design matrix.
        self.design = terms.design(examples.columns, len(examples.values))
        self._links = [world.links for world in worlds]
        if worlds:
            # The worlds share their people, and many of their twins.
            sizes = [len(world.columns[0]) for world in worlds]
            columns = [np.concatenate(x) for x in zip(*(w.columns for w in worlds), strict=True)]
            index, inverse = distinct_rows(columns, sum(sizes))
            self._twin_design = terms.design([column[index] for column in columns], len(index))
            self._places = np.split(inverse, np.cumsum(sizes)[:-1])
        #: Which weights must be 0 or more, with shape ``(n_columns, 1)``.
        self.bounded = terms.bounded[:, None]
        self.n_logits = n_labels if n_labels > 2 else 1
        if n_labels:
            is_label = examples.values == np.arange(n_labels)[:, None]
            self._tally = is_label * examples.weights + 1e-9
            shares = self._tally.sum(axis=1) / examples.weights.sum()
            variance = float((shares * (1 - shares)).mean())
        else:
            centred = examples.values - np.average(examples.values, weights=examples.weights)
            self._standardised = centred / (examples.values.std() or 1)
            variance = 1.0
        self._penalty = terms.penalty(information=variance * examples.weights.sum())
        #: The penalty on the scale of least squares, in which each row has a curvature of 1.
        self.least_squares_penalty = self._penalty / variance

    def unconstrained(self, *, keep_calibrated: bool = False) -> tuple[Array, float]:
        """Return the most accurate weights, and how much loss they save against a constant."""
        weights = np.zeros((self.design.shape[1], self.n_logits))
        if self._examples.labels.size:
            shares = np.log(self._tally.sum(axis=1))
            weights[0] = shares if self.n_logits > 1 else shares[1] - shares[0]
        constant = self.loss(weights)[0]
        weights = self.minimise(self.loss, weights, self.hessians(weights), max_steps=200)
        if keep_calibrated and self.n_logits > 1:
            loss = partial(self.loss, keep_calibrated=True)
            weights = self.minimise(loss, weights, self.hessians(weights), max_steps=200)
        return weights, max(constant - self.loss(weights)[0], 1.0)

    def scores(self, weights: Array) -> Array:
        """Return the examples' scores, by row and logit."""
        return np.asarray(self.design @ weights)

    def loss(self, weights: Array, *, keep_calibrated: bool = False) -> tuple[float, Array]:
        """Return the penalised negative log-likelihood, and its gradient.

        One score can be calibrated afterwards, and several logits cannot. With `keep_calibrated`,
        their miscalibration is penalised.
        """
        counts = self._examples.weights
        scores = self.scores(weights).T  # (n_logits, n_rows)
        if self._examples.labels.size:
            value, probabilities = label_loss(scores, self._tally)
            by_score = probabilities * counts - self._tally[-self.n_logits :]
        else:
            errors = scores - self._standardised
            value = float(counts @ errors[0] ** 2) / 2
            by_score = errors * counts
        if keep_calibrated and self.n_logits > 1:
            miscalibration, by_logit = _miscalibration(probabilities, self._tally, counts)
            value += LEARNING.calibration_weight * miscalibration
            by_score += LEARNING.calibration_weight * by_logit
        of_penalty = self._penalty @ weights
        penalty = float((of_penalty * weights).sum()) / 2
        return value + penalty, self.design.T @ by_score.T + of_penalty

    def dispersion(self, weights: Array) -> float:
        """Return what the inverse Hessian is multiplied by, to give the weights' covariance."""
        counts = self._examples.weights
        design_effect = float(counts @ counts / counts.sum())  # Kish 1965
        if not self._examples.labels.size:
            errors = self.scores(weights)[:, 0] - self._standardised
            return design_effect * float(np.average(errors**2, weights=counts))
        # Each of several logits has its own Hessian, but only their differences count.
        return design_effect * (1 if self.n_logits == 1 else (1 - 1 / self.n_logits) ** 2)

    def within_bounds(self, weights: Array) -> Array:
        """Return the nearest weights that obey the monotone features' directions."""
        return np.where(self.bounded, np.maximum(weights, 0), weights)

    def minimise(
        self,
        loss: Callable[[Array], tuple[float, Array]],
        weights: Array,
        curvatures: list[Array],
        max_steps: int,
    ) -> Array:
        """Return the weights within their bounds that have the least of some loss."""
        if not self.bounded.any():
            return minimise(loss, weights, curvatures, max_steps)[0]
        stiffness = _BOUND_PENALTY * np.diag(curvatures[0])[:, None] * self.bounded

        def with_bound_penalty(weights: Array) -> tuple[float, Array]:
            value, gradient = loss(weights)
            pull = stiffness * np.minimum(weights, 0)
            return value + float((pull * weights).sum()) / 2, gradient + pull

        # The second pass preconditions with the active set that the first found.
        for _ in range(2):
            is_active = (weights <= 0) & (loss(weights)[1] > 0)
            curvature = curvatures[0] + np.diag((stiffness * is_active)[:, 0])
            weights = minimise(with_bound_penalty, weights, [curvature], max_steps)[0]
        return self.within_bounds(weights)

    def smooth_figures(self, weights: Array, softness: float) -> SmoothFigures:
        """Return the smooth ranks in every world. `softness` smooths the absolute value."""
        odds, rivals = one_versus_rest(self._twin_design @ weights)
        ranks = [
            [SmoothRanks(odds[places, logit], links, softness) for logit in range(self.n_logits)]
            for places, links in zip(self._places, self._links, strict=True)
        ]

        def gradient(of_gaps: Array, of_changes: Sequence[Array] | None) -> Array:
            by_odds = np.zeros(odds.shape)
            for world, logit in np.ndindex(of_gaps.shape):
                own = None if of_changes is None else of_changes[world][logit]
                if of_gaps[world, logit] or (own is not None and own.any()):
                    by_place = ranks[world][logit].gradient(float(of_gaps[world, logit]), own)
                    by_odds[:, logit] += np.bincount(self._places[world], by_place, len(odds))
            if rivals is not None:
                by_odds -= (by_odds.T[:, None] * rivals).sum(axis=0).T
            return np.asarray(self._twin_design.T @ by_odds)

        return SmoothFigures(ranks, gradient)

    def curvatures(self, weights: Array, stiffness: float) -> list[Array]:
        """Return Hessians: the loss's, plus `stiffness` times the twins' squared changes."""
        spread = self.scores(weights).std(axis=0)
        return [
            own + stiffness / sd**2 * self._changes
            for own, sd in zip(self.hessians(weights), spread + 1e-3, strict=True)
        ]

    @cached_property
    def _changes(self) -> Array:
        products = []
        for places, links in zip(self._places, self._links, strict=True):
            some = slice(None, None, len(links.owners) // _TWINS_IN_CURVATURE + 1)
            twins = places[len(links.shares) :][some]
            people = places[links.owners][some]
            change = self._twin_design[twins] - self._twin_design[people]
            products.append(gram(change, np.full(len(twins), 1 / max(len(twins), 1))))
        return np.asarray(np.mean(products, axis=0))

    def hessians(self, weights: Array) -> list[Array]:
        """Return the penalised loss's Hessian in each logit's weights."""
        some = spread_sample(len(self._examples.values), _ROWS_IN_CURVATURE)
        design = self.design[some]
        counts = self._examples.weights[some]
        counts = counts * len(self._examples.values) / len(some)
        variances = np.ones((1, 1))
        if self._examples.labels.size:
            probabilities = label_loss((design @ weights).T, self._tally[:, some])[1]
            variances = probabilities * (1 - probabilities)
        return [gram(design, counts * each) + self._penalty for each in variances]


def _miscalibration(probabilities: Array, tally: Array, counts: Array) -> tuple[float, Array]:
    """Return how far several labels are from calibrated, and its gradient in their logits.

    A label is calibrated if its residuals follow no power of its probability: not 0, 1 or 2. For
    each, the sum of their products counts with half its square over its variance, as in the test
    of Spiegelhalter 1986. The arrays have the shape ``(n_labels, n_rows)``, and `counts` has each
    row's weight.
    """
    shares = tally.sum(axis=1, keepdims=True) / counts.sum()
    residuals = probabilities * counts - tally
    deviations = probabilities - shares
    variances = (shares * (1 - shares) + 1 / len(counts)) * counts**2
    value = 0.0
    by_probability = np.zeros(probabilities.shape)
    # Each power, with its derivative.
    powers = [(1.0, 0.0), (deviations, 1.0), (deviations**2, 2 * deviations)]
    for degree, (power, derivative) in enumerate(powers):
        least = _MIN_DEVIATION ** (2 * degree) if degree else 0.0
        total = (residuals * power).sum(axis=1, keepdims=True)
        variance = (variances * (power**2 + least)).sum(axis=1, keepdims=True)
        pull = total / variance
        value += float((pull * total).sum()) / 2
        by_probability += pull * (
            counts * power + (residuals - pull * variances * power) * derivative
        )
    # Through the softmax.
    by_logit = probabilities * (by_probability - (probabilities * by_probability).sum(axis=0))
    return value, by_logit


def one_versus_rest(logits: Array) -> tuple[Array, Array | None]:
    """Return each label's log odds against the rest, and the softmax over those others.

    The logits and the odds have the shape ``(n_rows, n_logits)``. The shares have the shape
    ``(n_logits, n_rivals, n_rows)``, with 0 for a label itself.
    """
    n_logits = logits.shape[1]
    if n_logits == 1:
        return logits, None
    by_label = np.ascontiguousarray(logits.T)
    shifted = np.maximum(by_label - by_label.max(axis=0), _MIN_EXPONENT)
    rivals = (1 - np.eye(n_logits))[:, :, None] * np.exp(shifted)
    totals = rivals.sum(axis=1)
    return (shifted - np.log(totals)).T, rivals / totals[:, None]
