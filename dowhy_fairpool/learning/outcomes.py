"""Turn a linear score into the target's distribution, without changing anyone's rank."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy import optimize
from scipy.special import logit

from ..audit.labelled import outcome_columns
from ..mechanisms.categorical import CategoricalMechanism, label_mechanism
from ..mechanisms.effects import Curve, SumOfEffects, straight_pieces
from ..mechanisms.fitted import LogisticModel, QuantileMechanism, additive_mechanism
from ..mechanisms.fitting.blocks import Choices, is_constant
from ..mechanisms.fitting.least_squares import fit_location
from ..mechanisms.fitting.logistic import label_loss
from ..mechanisms.fitting.numbers import fit_number, widened
from ..mechanisms.fitting.selection import TrainingRows
from ..mechanisms.marginals import Frequencies
from ..mechanisms.quantiles import ConditionalQuantiles
from ..runtime.arrays import Array
from ..tables.domains import NUMERIC
from .features import Examples
from .terms import Terms

_ROWS_A_PIECE, _MOST_PIECES = 1_000, 5
# A score with at most this many values, and this many rows for each, is calibrated value by value.
_MOST_LEVELS, _ROWS_A_LEVEL = 64, 100
_LEAST_SLOPE = 1e-6
# Logits past the first are squeezed to end at the second, lest probabilities round to 1 and tie.
_SURE_LOGIT, _SUREST_LOGIT = 8.0, 14.0


class ScoreModel:
    """The mechanism of the target given a score, calibrated on the examples.

    With `straight`, the score is only stretched and moved, so that it can still be shrunk. With
    `quick`, a number's distribution is not fitted, only its mean.
    """

    def __init__(
        self,
        examples: Examples,
        terms: Terms,
        weights: Array,
        scores: Array,
        *,
        straight: bool,
        quick: bool = False,
    ) -> None:
        self._examples, self._terms = examples, terms
        self._quantiles: ConditionalQuantiles | None = None
        self._link = None if straight or scores.shape[1] > 1 else _by_level(scores[:, 0], examples)
        score = scores[:, 0] if self._link is None else self._link(scores[:, 0])
        intercept, slope = 0.0, 1.0
        if not examples.labels.size:
            intercept, slope = self._fit_number(score, quick)
            # A score that the examples do not bear out must still keep its order.
            slope = max(slope, _LEAST_SLOPE * examples.values.std())
        elif examples.labels.size == 2 and self._link is None:
            pieces = 1 if straight else int(np.clip(len(score) // _ROWS_A_PIECE, 1, _MOST_PIECES))
            curve = _rising_logits(score, examples.values, examples.weights, pieces)
            curve = curve if straight else _squeezed(curve, score)
            if len(curve.knots):
                self._link = curve
            else:
                intercept, slope = _as_line(curve)
        if self._link is None:
            self._weights, self._scores = weights * slope, scores * slope + intercept
            self._weights[0] += intercept
        else:
            coefficients = self._link.coefficients * slope
            coefficients[0] += intercept
            self._link = replace(self._link, coefficients=coefficients)
            self._weights, self._scores = weights, self._link(scores)

    def _fit_number(self, score: Array, quick: bool) -> tuple[float, float]:
        values, weights = self._examples.values, self._examples.weights
        if not quick:
            model = fit_number([score], [NUMERIC], values, weights, rising=True)
            if not model.is_linear:
                self._quantiles = model
                return _as_line(model.location)
        choices = Choices([score], [NUMERIC])
        choices.bends.clear()
        return _as_line(fit_location(values, TrainingRows([score], weights), choices).function())

    def mechanism(self, shrunk_to: float = 1.0) -> Any:
        """Return the gcm mechanism, with the scores pulled towards their mean by a factor."""
        examples, centre = self._examples, self._scores.mean(axis=0) * (1 - shrunk_to)
        weights = self._weights * shrunk_to
        weights[0] += centre
        function = replace(self._terms.function(weights), link=self._link)
        if examples.labels.size:
            return label_mechanism(LogisticModel(examples.domains, examples.labels, function))
        if self._quantiles is not None:
            return QuantileMechanism(
                examples.domains, examples.labels, replace(self._quantiles, location=function)
            )
        residuals = widened(
            examples.values - (self._scores[:, 0] * shrunk_to + centre), len(weights)
        )
        return additive_mechanism(
            examples.domains, examples.labels, function, residuals, examples.weights
        )


def function_in(mechanism: Any) -> SumOfEffects | None:
    """Return the sum of effects that a learned mechanism ranks by, unless it has no features."""
    if isinstance(mechanism, Frequencies):
        return None
    if isinstance(mechanism, QuantileMechanism):
        return mechanism.quantiles.location
    is_label = isinstance(mechanism, CategoricalMechanism)
    model = mechanism.classifier_model if is_label else mechanism.prediction_model
    return cast(SumOfEffects, model.function)


def predictions_of(mechanism: Any, columns: Sequence[Array], n_rows: int) -> Array:
    """Return a fitted mechanism's means or probabilities, by row."""
    parents = [column[:, None] for column in columns]
    if isinstance(mechanism, Frequencies):
        result = (
            mechanism.chances[:, None, None]
            if mechanism.domain.size
            else mechanism.chances @ mechanism.outcomes
        )
    elif isinstance(mechanism, QuantileMechanism):
        result = mechanism.quantiles.mean(parents)
    elif isinstance(mechanism, CategoricalMechanism):
        result = cast(LogisticModel, mechanism.classifier_model).formula(parents)
    else:
        result = mechanism.prediction_model.formula(parents)
    return np.broadcast_to(result, (len(result) if np.ndim(result) == 3 else 1, n_rows, 1))[
        ..., 0
    ].T


def squared_errors(predicted: Array, examples: Examples) -> Array:
    """Return each example's weighted squared error; for labels, summed over them."""
    misses = predicted - outcome_columns(examples.values, examples.labels)
    return np.asarray(examples.weights * (misses**2).sum(axis=1))


def ranking_errors(score: Array, examples: Examples) -> Array:
    """Return the same under the best rising map of one score, so that only its order counts."""
    _, places, _, means = _rising_means(score, examples)
    return np.asarray(examples.weights * (means[places] - examples.values) ** 2)


def _rising_means(score: Array, examples: Examples) -> tuple[Array, Array, Array, Array]:
    """Return a score's levels, each row's level, and by level the people and the isotonic mean."""
    rounded = np.round(score / (np.ptp(score) or 1), 10)
    _, first, places = np.unique(rounded, return_index=True, return_inverse=True)
    counts = np.bincount(places, examples.weights)
    means = np.bincount(places, examples.weights * examples.values) / counts
    return score[first], places, counts, optimize.isotonic_regression(means, weights=counts).x


def _by_level(score: Array, examples: Examples) -> Curve | None:
    """Return the map that gives each level of a score of few values its own mean, or logit."""
    levels, _, counts, means = _rising_means(score, examples)
    if not 1 < len(levels) <= min(_MOST_LEVELS, len(score) / _ROWS_A_LEVEL):
        return None
    if examples.labels.size:
        half_a_row = 0.5 / counts.max()
        means = logit(np.clip(means, half_a_row, 1 - half_a_row))
    # Levels with one mean still keep their order, and new scores go on past the ends.
    means = means + np.arange(len(levels)) * 1e-4 * (np.ptp(means) or 1)
    inputs = np.r_[levels[0] - np.ptp(levels), levels, levels[-1] + np.ptp(levels)]
    return straight_pieces(
        inputs, np.r_[means[0] - np.ptp(means), means, means[-1] + np.ptp(means)]
    )


def _as_line(function: Curve | SumOfEffects) -> tuple[float, float]:
    ends = np.array([0.0, 1.0])
    start, end = function(ends) if isinstance(function, Curve) else function.of_columns([ends], 2)
    return float(start), float(end - start)


def _rising_logits(score: Array, codes: Array, weights: Array, n_pieces: int) -> Curve:
    """Return the rising broken line that turns a score into calibrated logits."""
    if is_constant(score):
        return straight_pieces(np.array([0.0, 1.0]), np.array([0.0, 1.0]))
    knots = np.unique(np.quantile(score, np.linspace(0, 1, n_pieces + 1)))
    knots = knots[np.diff(knots, prepend=-np.inf) > 1e-6 * np.ptp(score)]
    design = np.column_stack(
        [np.ones(len(score)), np.clip(score[:, None] - knots[:-1], 0, np.diff(knots))]
    )
    tally = np.array([1 - codes, codes]) * weights

    def loss(slopes: Array) -> tuple[float, Array]:
        value, chances = label_loss((design @ slopes)[None], tally)
        # Slopes lean towards 1, which keeps them finite where the score parts the labels fully.
        pull = np.r_[0, slopes[1:] - 1]
        return value + pull @ pull / 2, design.T @ (chances[0] * weights - tally[1]) + pull

    start, bounds = (
        np.r_[knots[0], np.ones(len(knots) - 1)],
        [(None, None)] + [(0.05, None)] * (len(knots) - 1),
    )
    found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    return straight_pieces(knots, np.cumsum(found * np.r_[1, np.diff(knots)]))


def _squeezed(logits: Curve, score: Array) -> Curve:
    """Return a rising line whose logits stay small enough for probabilities to keep their order."""
    knots = np.unique(np.r_[score.min(), logits.knots, score.max()])
    heights = logits(knots)
    if np.abs(heights).max() <= _SUREST_LOGIT:
        return logits
    sure = [-_SURE_LOGIT, _SURE_LOGIT]
    knots = np.union1d(knots, np.interp(sure, heights, knots))
    before = [min(heights[0], -_SUREST_LOGIT), *sure, max(heights[-1], _SUREST_LOGIT)]
    after = [-_SUREST_LOGIT, *sure, _SUREST_LOGIT]
    return straight_pieces(knots, np.interp(logits(knots), before, after))
