"""A variable whose noise is a latent of the model, so that another variable can share it.

The latent is the variable's normal noise, or for a variable without observed parents its *natural
value*: the one that it has unless it is set. Either way, a row *reveals* the latent.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from dowhy.gcm.causal_mechanisms import FunctionalCausalModel

from ...runtime.arrays import Array
from ...runtime.randomness import Stream
from ..mechanisms.base import Fixed
from ..mechanisms.foreign import GcmType
from ..mechanisms.formulas import Value, apply, total
from ..mechanisms.normal import finite_bounds, normal_between
from .kernel import Kernel, NoiseEvidence, Part, Site, WrappingKernel, same_names
from .registry import describe
from .rewired import Rewired, Wiring


def latent_name(node: str, is_natural_value: bool) -> str:
    """Return the name of the latent that holds a variable's noise."""
    return f"natural({node})" if is_natural_value else f"noise({node})"


class Copy(Fixed, FunctionalCausalModel):
    """The value of its one parent, the `latent`."""

    def __init__(self, latent: str) -> None:
        self.latent = latent

    def draw_noise_samples(self, num_samples: int) -> Array:
        return np.zeros((num_samples, 1))

    def evaluate(self, parent_samples: Array, noise_samples: Array) -> Array:
        return np.array(parent_samples).reshape(-1, 1)


class CopyKernel(Kernel):
    """``value = its natural value``."""

    parts = (Part("copy", Copy, same_names("latent")),)
    first_format = 3
    functional = True
    random = False
    n_slots = 0
    foreign = False
    copies_noise_parent = True

    @classmethod
    def of(cls, mechanism: Any, site: Site) -> Kernel | None:
        return cls(site.parents[0], mechanism.latent) if isinstance(mechanism, Copy) else None

    @classmethod
    def describe(cls, mechanism: Any, parents: Sequence[str]) -> dict[str, str] | None:
        if not isinstance(mechanism, Copy):
            return None
        return {"kind": "its natural value", "terms": mechanism.latent}

    def __init__(self, gcm_type: GcmType, latent: str) -> None:
        super().__init__(gcm_type)
        self.noise_parent = latent

    def noise(self, stream: Stream) -> Sequence[Array]:
        return []

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        return parents[0]

    def revealed_bounds(self, parents: Sequence[Array], value: Array) -> tuple[Array, Array]:
        return value, value


class Revealing(Rewired):
    """A natural mechanism that takes its normal noise from the `latent`."""

    def __init__(self, natural: Any, wiring: Wiring, latent: str) -> None:
        super().__init__(natural, wiring)
        self.latent = latent


class RevealingKernel(WrappingKernel):
    """``value = natural(its parents, the latent)``.

    Twins draw the latent. The evidence here is the *excess*, which is what the value has beyond
    anything that noise gives, and then the latent's bounds, which only checks read.
    """

    parts = (
        Part("wiring", Wiring, same_names("parents types natural_parents")),
        Part("shared noise", Revealing, same_names("natural wiring latent")),
    )
    first_format = 3
    recovers = True

    @classmethod
    def of(cls, mechanism: Any, site: Site) -> Kernel | None:
        if not isinstance(mechanism, Revealing):
            return None
        wiring = mechanism.wiring
        return cls(wiring.kernel_of(mechanism.natural, wiring.natural_parents, site), mechanism)

    @classmethod
    def describe(cls, mechanism: Any, parents: Sequence[str]) -> dict[str, str] | None:
        if not isinstance(mechanism, Revealing):
            return None
        natural = describe(mechanism.natural, mechanism.wiring.natural_parents)
        return natural | {"kind": f"{natural['kind']}, with its noise in {mechanism.latent}"}

    def __init__(self, natural: Kernel, mechanism: Revealing) -> None:
        super().__init__(natural)
        self._wiring = mechanism.wiring
        self._latent = mechanism.latent
        self.random = False
        self.n_slots = 0
        self.foreign = natural.foreign
        self.noise_parent = mechanism.latent
        self.drawn_parents = [mechanism.latent, *natural.drawn_parents]

    def noise(self, stream: Stream) -> Sequence[Array]:
        return []

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        (normal,) = self._wiring.pick(parents, [self._latent])
        return self.natural.value(self._wiring.natural(parents), self.natural.from_normal(normal))

    def revealed_bounds(self, parents: Sequence[Array], value: Array) -> tuple[Array, Array]:
        return finite_bounds(*self.natural.normal_bounds(self._wiring.natural(parents), value))

    def recover(self, parents: Sequence[Array], value: Array) -> NoiseEvidence:
        low, high = self.revealed_bounds(parents, value)
        excess = np.zeros(value.shape) if self.domain.size else value - self.value(parents, [])
        return NoiseEvidence([excess, low, high], low <= high, np.zeros(value.shape, dtype=bool))

    def replay(
        self, parents: Sequence[Value], evidence: Sequence[Value], uniform: Sequence[Value]
    ) -> Value:
        return apply(total, self.value(parents, []), evidence[0])

    def recovered_noise(self, evidence: Sequence[Array], uniform: Array) -> Array:
        return normal_between(evidence[1], evidence[2], uniform)
