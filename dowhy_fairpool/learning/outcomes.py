"""Turn a linear score into the target's distribution, without changing anyone's rank."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy import optimize

from ..audit.labelled import outcome_columns
from ..mechanisms.categorical import CategoricalMechanism, label_mechanism
from ..mechanisms.effects import Curve, SumOfEffects, straight_pieces
from ..mechanisms.fitted import LogisticModel, QuantileMechanism, additive_mechanism
from ..mechanisms.fitting.blocks import Block, Choices, is_constant, sum_of_effects
from ..mechanisms.fitting.least_squares import fit_location
from ..mechanisms.fitting.logistic import label_loss
from ..mechanisms.fitting.numbers import fit_number, widened
from ..mechanisms.fitting.selection import TrainingRows
from ..mechanisms.marginals import Frequencies
from ..mechanisms.quantiles import ConditionalQuantiles
from ..runtime.arrays import Array
from ..tables.domains import NUMERIC
from .features import Examples

_ROWS_A_PIECE, _MOST_PIECES = 1_000, 5


class ScoreModel:
    """The mechanism of the target given a score, calibrated on the examples.

    With `straight`, the score is only stretched and moved, so that it can still be shrunk.
    """

    def __init__(
        self,
        examples: Examples,
        blocks: list[Block],
        weights: Array,
        scores: Array,
        *,
        straight: bool,
        quick: bool = False,
    ) -> None:
        self._examples, self._blocks, self._link = examples, blocks, cast("Curve | None", None)
        self._quantiles: ConditionalQuantiles | None = None
        intercept, slope, score = 0.0, 1.0, scores[:, 0]
        if examples.labels.size == 2:
            pieces = 1 if straight else int(np.clip(len(score) // _ROWS_A_PIECE, 1, _MOST_PIECES))
            curve = _rising_logits(score, examples.values, examples.weights, pieces)
            if len(curve.knots):
                self._link = curve
            else:
                intercept, slope = _as_line(curve)
        elif not examples.labels.size:
            intercept, slope = self._fit_number(score, quick)
        self._weights, self._scores = weights * slope, scores * slope + intercept
        self._weights[0] += intercept

    def _fit_number(self, score: Array, quick: bool) -> tuple[float, float]:
        values, weights = self._examples.values, self._examples.weights
        rows = TrainingRows([score], weights)
        if (
            not quick
            and not (
                model := fit_number([score], [NUMERIC], values, weights, rising=True)
            ).is_linear
        ):
            self._quantiles = model
            return _as_line(model.location)
        choices = Choices([score], [NUMERIC])
        choices.bends.clear()
        return _as_line(fit_location(values, rows, choices).function())

    def mechanism(self, shrunk_to: float = 1.0) -> Any:
        """Return the gcm mechanism, with the scores pulled towards their mean by a factor."""
        examples, centre = self._examples, self._scores.mean(axis=0) * (1 - shrunk_to)
        weights = self._weights * shrunk_to
        weights[0] += centre
        function = replace(
            sum_of_effects(self._blocks, weights.T if weights.shape[1] > 1 else weights[:, 0]),
            link=self._link,
        )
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


def squared_errors(mechanism: Any, examples: Examples) -> Array:
    """Return each example's weighted squared error; for labels, summed over them."""
    outcome = outcome_columns(examples.values, examples.labels)
    misses = predictions_of(mechanism, examples.columns, len(outcome)) - outcome
    return np.asarray(examples.weights * (misses**2).sum(axis=1))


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
