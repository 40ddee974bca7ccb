"""Turn a score into the target's distribution, without changing anyone's rank."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...evidence.labelled import outcome_columns
from ...models.fitting.numbers import fit_number, widened
from ...models.mechanisms.categorical import label_mechanism
from ...models.mechanisms.effects import SumOfEffects, straight_pieces
from ...models.mechanisms.fitted import (
    LogisticModel,
    QuantileMechanism,
    additive_mechanism,
    probabilities_of_logits,
)
from ...models.mechanisms.quantiles import ConditionalQuantiles
from ...runtime.arrays import Array
from ...tables.domains import NUMERIC
from .calibration import LabelResponse, NumberResponse, Response, calibrated
from .features import Examples
from .score_functions import on_columns, rescaled

# A number's mean is tabled at these locations, in spreads of its latent number.
_TABLED = np.linspace(-8, 8, 161)
_ENDS = np.array([0.0, 1.0])
_IDENTITY = SumOfEffects(np.zeros(()), (((0,), straight_pieces(_ENDS, _ENDS)),))


@dataclass(frozen=True, eq=False)
class ScoreModel:
    """The target given a calibrated score."""

    #: Gives the logits of labels, or the location of a number.
    function: SumOfEffects
    examples: Examples
    #: How a number follows its location, unless it is that plus noise.
    quantiles: ConditionalQuantiles | None = None

    @classmethod
    def of(cls, function: SumOfEffects, examples: Examples, *, quick: bool = False) -> ScoreModel:
        """Calibrate a score. With `quick`, a number's distribution is not fitted, only its mean."""
        scores = np.atleast_2d(function.of_columns(examples.columns, len(examples.values)))
        quantiles = None
        response: Response
        if examples.labels.size:
            response = LabelResponse(outcome_columns(examples.values, examples.labels))
        else:
            quantiles = None if quick else _distribution_given(scores[0], examples)
            response = _number_response(examples.values, scores[0], quantiles)
        return cls(calibrated(function, scores, examples.weights, response), examples, quantiles)

    def predictions(self, columns: Sequence[Array], n_rows: int) -> Array:
        """Return the means or the probabilities, with shape ``(n_rows, n_labels or 1)``."""
        locations = self.function.of_columns(columns, n_rows)[..., None]
        if self.examples.labels.size:
            return np.asarray(probabilities_of_logits(locations)[..., 0].T)
        return locations if self.quantiles is None else _means_at(locations, self.quantiles)

    def shrunk(self, factor: float) -> ScoreModel:
        """Return the model whose locations keep this share of their distance from their mean."""
        centre = np.average(self._locations(), axis=-1, weights=self.examples.weights)
        return replace(self, function=rescaled(self.function, factor, (1 - factor) * centre))

    def mechanism(self, places: Sequence[int], n_weights: int) -> Any:
        """Return the gcm mechanism whose parents are the columns at some places."""
        examples = self.examples
        function = on_columns(self.function, places)
        domains = [examples.domains[place] for place in places]
        if examples.labels.size:
            return label_mechanism(LogisticModel(domains, examples.labels, function))
        if self.quantiles is not None:
            quantiles = replace(self.quantiles, location=function)
            return QuantileMechanism(domains, examples.labels, quantiles)
        residuals = widened(examples.values - self._locations(), n_weights)
        return additive_mechanism(domains, examples.labels, function, residuals, examples.weights)

    def _locations(self) -> Array:
        return self.function.of_columns(self.examples.columns, len(self.examples.values))


def _distribution_given(score: Array, examples: Examples) -> ConditionalQuantiles | None:
    """Return a number's distribution, unless it is a location plus noise."""
    model = fit_number([score], [NUMERIC], examples.values, examples.weights, rising=True)
    return None if model.is_linear else model


def _number_response(
    values: Array, score: Array, quantiles: ConditionalQuantiles | None
) -> NumberResponse:
    if quantiles is None:
        return NumberResponse(values, _ENDS, _ENDS, values.mean(), values.std() or 1.0)
    fitted = quantiles.location.of_columns([score], len(score))
    noise = np.ptp(quantiles.shape(np.zeros(2, dtype=int), np.array([-2.0, 2.0]))) / 4
    centre = fitted.mean()
    unit = np.hypot(fitted.std(), noise)
    locations = centre + unit * _TABLED
    means = _means_at(locations[:, None], quantiles)[:, 0]
    return NumberResponse(values, locations, means, centre, unit)


def _means_at(locations: Array, quantiles: ConditionalQuantiles) -> Array:
    return np.asarray(replace(quantiles, location=_IDENTITY).mean([locations]))
