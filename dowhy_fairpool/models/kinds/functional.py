"""Another library's function of the parents and of noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from dowhy.gcm.causal_mechanisms import FunctionalCausalModel, InvertibleFunctionalCausalModel

from ...runtime.arrays import Array
from ...runtime.randomness import Stream
from ...tables.domains import NUMERIC
from ..mechanisms.foreign import ForeignCall, GcmType, mechanism_errors
from ..mechanisms.formulas import Value, apply
from .kernel import Kernel, NoiseEvidence, Site, pinned, type_of_samples


class FunctionalKernel(Kernel):
    """Any gcm function of the parents and one number of noise. It may be able to undo itself."""

    @classmethod
    def of(cls, mechanism: Any, site: Site) -> Kernel | None:
        if not isinstance(mechanism, FunctionalCausalModel):
            return None
        # A subclass with its own way of sampling need not agree with its `evaluate`.
        if type(mechanism).draw_samples is not FunctionalCausalModel.draw_samples:
            return None
        return cls(mechanism, site)

    def __init__(self, mechanism: Any, site: Site) -> None:
        super().__init__(type_of_samples(site.sample()))
        self._mechanism = mechanism
        self._node = site.node
        self._parents = site.parents
        with mechanism_errors(site.node):
            self._two_draws = np.asarray(mechanism.draw_noise_samples(2))
        self.functional = self._two_draws.size == 2 and self._two_draws.dtype.kind in "biuf"
        self.recovers = self.functional and isinstance(mechanism, InvertibleFunctionalCausalModel)

    def noise(self, stream: Stream) -> Sequence[Array]:
        with mechanism_errors(self._node):
            draws = stream.sample(self._mechanism.draw_noise_samples)
            return [draws.astype(float).reshape(1, -1)]

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        evaluate = self._mechanism.evaluate
        call = ForeignCall(self._node, evaluate, self._parents, self.domain, self._as_noise)
        return apply(call, *parents, noise[0])

    def recover(self, parents: Sequence[Array], value: Array) -> NoiseEvidence:
        call = ForeignCall(self._node, self._estimate, self._parents, NUMERIC, self.gcm_type.decode)
        return pinned(call(*parents, value), value.shape)

    def _estimate(self, parents: Array, value: Array) -> Array:
        return np.asarray(self._mechanism.estimate_noise(value, parents))

    def _as_noise(self, noise: Array) -> Array:
        """Return noise in the shape and the type in which the mechanism draws it."""
        shaped = noise.reshape(-1, *self._two_draws.shape[1:])
        return GcmType(NUMERIC, integer=self._two_draws.dtype.kind != "f").decode(shaped)
