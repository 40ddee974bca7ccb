"""Turn a score into the target's distribution, without changing anyone's rank."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from ...evidence.labelled import outcome_columns, spread_sample
from ...models.candidates import TrainingData
from ...models.families.additive import Additive
from ...models.families.categorical import LogisticModel, categorical
from ...models.families.quantile import Quantile, fit_quantiles
from ...models.mechanism import Mechanism
from ...models.regression.effects import SumOfEffects, piecewise_linear
from ...models.regression.logistic import probabilities_of_logits
from ...runtime.arrays import Array
from ...tables.domains import NUMERIC
from .calibration import LabelResponse, NumberResponse, Response, calibrated
from .features import Examples
from .score_functions import n_weights_in, on_columns, rescaled
from .thresholds import LEARNING

# A number's mean is tabulated at these locations, in standard deviations of its latent number.
_LOCATION_GRID = np.linspace(-8, 8, 161)
_ROWS_FOR_MEAN_SCORE = 2_000
_ENDS = np.array([0.0, 1.0])
_IDENTITY = SumOfEffects(np.zeros(()), (((0,), piecewise_linear(_ENDS, _ENDS)),))


@dataclass(frozen=True, eq=False)
class ScoreModel:
    """The target given a calibrated score."""

    #: Gives the logits of labels, or the location of a number.
    function: SumOfEffects
    examples: Examples
    #: How a number follows its location, unless it is that plus noise.
    quantiles: Quantile | None = None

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
        model = cls(calibrated(function, scores, examples.weights, response), examples, quantiles)
        return model.shrunk(model._shrinkage_factor())

    def predictions(self, columns: Sequence[Array], n_rows: int) -> Array:
        """Return the means or the probabilities, with shape ``(n_rows, n_labels or 1)``."""
        return self._predictions_at(self.function.of_columns(columns, n_rows))

    def shrunk(self, factor: float) -> ScoreModel:
        """Return the model whose locations keep this share of their spread, and its mean score."""
        if factor == 1:
            return self
        some = spread_sample(len(self.examples.values), _ROWS_FOR_MEAN_SCORE)
        columns = [column[some] for column in self.examples.columns]
        weights = self.examples.weights[some]
        locations = self.function.of_columns(columns, len(some))  # (any logits, n_rows)
        before = self._predictions_at(locations)
        centre = np.average(locations, axis=-1, weights=weights)
        spread = locations.std() or 1.0

        def intercept_at(shift: Array) -> Array:
            return np.asarray((1 - factor) * centre + spread * shift.reshape(np.shape(centre)))

        def change_of_mean(shift: Array) -> Array:
            after = self._predictions_at(factor * locations + intercept_at(shift)[..., None])
            return np.asarray(weights @ (after - before) / weights.sum() / (before.std() or 1.0))

        # A mean score is not the score of the mean location, so the intercept is solved for.
        shift = optimize.least_squares(change_of_mean, np.zeros(np.size(centre)), method="lm").x
        return replace(self, function=rescaled(self.function, factor, intercept_at(shift)))

    def _shrinkage_factor(self) -> float:
        """Return the heuristic shrinkage factor that corrects the score for overfitting.

        It is ``1 - weights / gain``, with the gain as a chi-square (van Houwelingen and le Cessie
        1990). Penalised weights have fewer degrees of freedom, so the correction is capped at a
        multiple of the slope's standard error.
        """
        examples = self.examples
        n_rows = len(examples.values)
        outcomes = outcome_columns(examples.values, examples.labels)
        constant = np.average(outcomes, axis=0, weights=examples.weights)
        errors = [
            examples.weights @ ((predicted - outcomes) ** 2).sum(axis=1)
            for predicted in (constant, self.predictions(examples.columns, n_rows))
        ]
        if not errors[0] > errors[1] > 0:
            return 1.0
        n_people = examples.weights.sum() ** 2 / (examples.weights**2).sum()
        gain = n_people * (errors[0] / errors[1] - 1)
        # As in the James-Stein estimator, two weights need no shrinking.
        by_chance = np.clip(
            n_weights_in(self.function) - 2, 0, LEARNING.max_shrinkage_errors * np.sqrt(gain)
        )
        return float(max(1 - by_chance / gain, LEARNING.min_shrinkage_factor))

    def _predictions_at(self, locations: Array) -> Array:
        locations = locations[..., None]
        if self.examples.labels.size:
            return np.asarray(probabilities_of_logits(locations)[..., 0].T)
        return locations if self.quantiles is None else _means_at(locations, self.quantiles)

    def mechanism(self, places: Sequence[int]) -> Mechanism:
        """Return the mechanism whose parents are the columns at some places."""
        examples = self.examples
        function = on_columns(self.function, places)
        domains = tuple(examples.domains[place] for place in places)
        if examples.labels.size:
            return categorical(LogisticModel(domains, examples.labels, function))
        if self.quantiles is not None:
            return replace(
                self.quantiles, parent_domains=domains, domain=examples.labels, location=function
            )
        data = examples.with_columns(places).training_data
        return Additive.around(function, data, 1 + n_weights_in(function))


def _distribution_given(score: Array, examples: Examples) -> Quantile | None:
    """Return a number's distribution, unless it is a location plus noise."""
    data = TrainingData([score], [NUMERIC], examples.values, NUMERIC, examples.weights)
    model = fit_quantiles(data, monotone=True).mechanism
    return None if model.is_linear else model


def _number_response(values: Array, score: Array, quantiles: Quantile | None) -> NumberResponse:
    if quantiles is None:
        return NumberResponse(values, _ENDS, _ENDS, values.mean(), values.std() or 1.0)
    fitted = quantiles.location.of_columns([score], len(score))
    noise = np.ptp(quantiles.shape(np.zeros(2, dtype=int), np.array([-2.0, 2.0]))) / 4
    centre = fitted.mean()
    unit = np.hypot(fitted.std(), noise)
    locations = centre + unit * _LOCATION_GRID
    means = _means_at(locations[:, None], quantiles)[:, 0]
    return NumberResponse(values, locations, means, centre, unit)


def _means_at(locations: Array, quantiles: Quantile) -> Array:
    return np.asarray(replace(quantiles, location=_IDENTITY).mean([locations]))
