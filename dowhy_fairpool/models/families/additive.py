"""A prediction plus noise. gcm sees it as its own `AdditiveNoiseModel`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dowhy import gcm

from ...runtime.arrays import Array
from ...runtime.randomness import Stream
from ...tables.domains import NUMERIC
from ..candidates import Candidate, Fittable, TrainingData
from ..formulas import Value, apply, total
from ..gcm_adapter import GcmAdapter, to_gcm
from ..mechanism import (
    FittedPrediction,
    Mechanism,
    NoiseEvidence,
    NoisePosterior,
    NormalNoise,
    Part,
    PredictionFunction,
    PredictorMechanism,
    Site,
    normal_noise_of,
    pinned,
    same_names,
)
from ..regression.effects import SumOfEffects
from ..regression.least_squares import fit_location, refit_location
from .root import Residuals


class LinearModel(PredictionFunction):
    """A linear function with given coefficients."""

    domain = NUMERIC
    is_given = True

    def __init__(self, slopes: Sequence[float], intercept: float) -> None:
        self.parent_domains = (NUMERIC,) * len(slopes)
        self.slopes = list(map(float, slopes))
        self.intercept = float(intercept)

    def __call__(self, parents: Sequence[Value]) -> Value:
        pairs = zip(self.slopes, parents, strict=True)
        return apply(total, self.intercept, *(apply(np.multiply, *pair) for pair in pairs))


class MeanModel(FittedPrediction):
    """A mean, by ridge regression on lines, splines, labels and interactions."""

    def __call__(self, parents: Sequence[Value]) -> Value:
        return self.effects(parents)

    def fit(self, data: TrainingData) -> MeanModel:
        fit = fit_location(data.values, data.rows, data.basis)
        return MeanModel(data.parent_domains, data.domain, fit.function())


@dataclass(eq=False)
class Additive(PredictorMechanism, Fittable, NoisePosterior, NormalNoise):
    """``value = predictor(parents) + noise``, so a row pins its noise down to the residual."""

    predictor: PredictionFunction
    noise_distribution: Mechanism
    source: Any = None

    @staticmethod
    def around(location: SumOfEffects, data: TrainingData, n_weights: int = 0) -> Additive:
        """Return a fitted mean plus its residuals' distribution, corrected for `n_weights`."""
        residuals = data.values - location.of_columns(data.parents, len(data.values))
        noise = Residuals.of(widened(residuals, n_weights), data.weights)
        return Additive(MeanModel(data.parent_domains, data.domain, location), noise)

    @classmethod
    def candidates(cls, data: TrainingData) -> Iterator[Candidate[Additive]]:
        """Offer a linear probability model. Other numbers come here by `Quantile.simplified`."""
        if not data.is_zero_or_one:
            return
        fit = fit_location(data.values, data.rows, data.basis)

        def refit(other: TrainingData) -> Additive:
            return cls.around(refit_location(other.values, other.rows, fit).function(), other)

        yield Candidate(cls.around(fit.function(), data), data, len(fit.weights), refit)

    def at(self, site: Site) -> Mechanism | None:
        return None if self.source is not None else super().at(site)

    @classmethod
    def parts(cls) -> Sequence[Part]:
        return (
            Part("additive noise", Additive, {"mean": "predictor", "noise": "noise_distribution"}),
            Part("linear", LinearModel, same_names("slopes intercept")),
            Part("mean", MeanModel, same_names("parent_domains domain") | {"function": "effects"}),
        )

    def stored(self) -> Any:
        is_subclass = self.source is not None and type(self.source) is not gcm.AdditiveNoiseModel
        return self.source if is_subclass else self

    def describe(self, parents: Sequence[str]) -> dict[str, str]:
        kind = "additive noise" if self.stored() is self else type(self.source).__name__
        return {"kind": kind, "terms": self.predictor.describe(parents)}

    def noise(self, stream: Stream) -> Sequence[Array]:
        return self.noise_distribution.noise(stream)

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        return apply(total, self.predictor(parents), noise[0])

    def recover(self, parents: Sequence[Array], value: Array) -> NoiseEvidence:
        return pinned(value - self._without_noise(parents), value.shape)

    def replay(
        self, parents: Sequence[Value], evidence: Sequence[Value], uniform: Sequence[Value]
    ) -> Value:
        return apply(total, self._without_noise(parents), evidence[0])

    def _without_noise(self, parents: Sequence[Value]) -> Value:
        return self.value(parents, [np.zeros((1, 1))])

    @property
    def normal_noise(self) -> NormalNoise | None:
        return None if self.noise_distribution.normal_noise is None else self

    def from_normal(self, normal: Value) -> Sequence[Value]:
        return normal_noise_of(self.noise_distribution).from_normal(normal)

    def normal_bounds(self, parents: Sequence[Array], value: Array) -> tuple[Array, Array]:
        residuals = value - self.predictor(parents)
        return normal_noise_of(self.noise_distribution).normal_bounds([], residuals)


class GcmPrediction(GcmAdapter, gcm.PredictionModel):
    """An additive mechanism's predictor, where gcm looks for a prediction model."""

    _mechanism: Additive
    mechanism: Additive

    def predict(self, X: Array) -> Array:
        return np.broadcast_to(self.mechanism.predictor(self._encoded(X)), (len(X), 1)).copy()

    def stored(self) -> Any:
        return self.mechanism.predictor.stored()

    def _fitted_to(self, data: TrainingData) -> Additive:
        return replace(self._mechanism, predictor=self._mechanism.predictor.fit(data))


@to_gcm.register
def _additive_noise_model(mechanism: Additive) -> Any:
    if mechanism.source is not None:
        return mechanism.source
    return gcm.AdditiveNoiseModel(GcmPrediction(mechanism), to_gcm(mechanism.noise_distribution))


def widened(residuals: Array, n_weights: int) -> Array:
    """Scale in-sample residuals up to the size of out-of-sample errors."""
    return np.asarray(residuals / max(1 - n_weights / len(residuals), 0.5))
