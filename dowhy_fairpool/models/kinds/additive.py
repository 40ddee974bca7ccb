"""A prediction plus noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from dowhy import gcm
from dowhy.gcm.ml.regression import InvertibleIdentityFunction

from ...runtime.arrays import Array
from ...runtime.randomness import Stream
from ...tables.domains import NUMERIC
from ..mechanisms.base import FormulaModel
from ..mechanisms.fitted import MeanModel
from ..mechanisms.foreign import ForeignCall, GcmType
from ..mechanisms.formulas import Value, apply, total
from ..mechanisms.gcm_bridge import behaves_as
from ..mechanisms.linear import LinearModel, formula_of
from ..mechanisms.wrapped import Relabelled
from .kernel import Kernel, NoiseEvidence, Part, Site, pinned, same_names
from .root import RootKernel


class AdditiveKernel(Kernel):
    """``value = prediction(parents) + noise``, so a row pins its noise down to the residual."""

    parts = (
        Part(
            "additive noise",
            gcm.AdditiveNoiseModel,
            {"mean": "prediction_model", "noise": "noise_model"},
        ),
        Part("linear", LinearModel, same_names("slopes intercept")),
        Part("mean", MeanModel, same_names("parent_domains domain function")),
    )
    functional = True
    adds_noise = True

    @classmethod
    def of(cls, mechanism: Any, site: Site) -> Kernel | None:
        is_additive = behaves_as(mechanism, gcm.AdditiveNoiseModel) and isinstance(
            mechanism.invertible_function, InvertibleIdentityFunction
        )
        return cls(mechanism, site) if is_additive else None

    @classmethod
    def describe(cls, mechanism: Any, parents: Sequence[str]) -> dict[str, str] | None:
        return {"kind": "additive noise"} if type(mechanism) is gcm.AdditiveNoiseModel else None

    def __init__(self, mechanism: Any, site: Site) -> None:
        model = mechanism.prediction_model
        has_domain = isinstance(model, FormulaModel | Relabelled)
        super().__init__(GcmType(model.domain if has_domain else NUMERIC))
        self._noise = RootKernel(mechanism.noise_model, site)
        self._formula = formula_of(model, site.parent_domains)
        self._call = ForeignCall(site.node, model.predict, site.parents)
        self.foreign = self._formula is None
        self.smooth = not self.foreign
        self.recovers = self.domain.labels is None
        self.has_normal_noise = self._noise.has_normal_noise
        self.effects = model.function if isinstance(model, MeanModel) else None

    def noise(self, stream: Stream) -> Sequence[Array]:
        return self._noise.noise(stream)

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        return apply(total, self._prediction(parents), noise[0])

    def _prediction(self, parents: Sequence[Value]) -> Value:
        return self._formula(parents) if self._formula else apply(self._call, *parents)

    def recover(self, parents: Sequence[Array], value: Array) -> NoiseEvidence:
        return pinned(value - self._without_noise(parents), value.shape)

    def replay(
        self, parents: Sequence[Value], evidence: Sequence[Value], uniform: Sequence[Value]
    ) -> Value:
        return apply(total, self._without_noise(parents), evidence[0])

    def from_normal(self, normal: Value) -> Sequence[Value]:
        return self._noise.from_normal(normal)

    def normal_bounds(self, parents: Sequence[Array], value: Array) -> tuple[Array, Array]:
        return self._noise.normal_bounds([], value - self._prediction(parents))

    def _without_noise(self, parents: Sequence[Value]) -> Value:
        return self.value(parents, [np.zeros((1, 1))])
