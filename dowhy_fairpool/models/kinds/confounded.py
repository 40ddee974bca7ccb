"""A variable that shares a hidden cause of a stated strength with one of its parents.

The two noises have a Gaussian copula (Imai, Keele and Yamamoto 2010; Kilbertus et al. 2019). Call
that parent the *first*. Given its value, its normal noise has the mean m and the variance v. With
the loading r, the natural mechanism gets this in place of its own normal noise e:

    (r * m_natural + s_natural * e - r * m_seen) / s_seen,    where s = sqrt(1 - r ** 2 * (1 - v))

*Seen* is the value of the first that this mechanism receives. *Natural* is the value that the
first's own noise gives under the parents that this mechanism receives. Unless something is set, the
two agree, so the observed distribution is the same for every strength. Several causes add up.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from ...runtime.arrays import Array
from ...runtime.randomness import Stream
from ..mechanisms.formulas import Value, apply, total
from ..mechanisms.normal import finite_bounds, normal_between, normal_mass, normal_moments
from .kernel import Kernel, NoiseEvidence, Part, Site, WrappingKernel, same_names
from .registry import describe
from .rewired import Rewired, Wiring, as_columns


class HiddenCause(NamedTuple):
    """What a variable shares with one of its parents."""

    first: str
    #: The first's fitted mechanism, and the parents that it gets.
    mechanism: Any
    parents: tuple[str, ...]
    #: The latent that holds the first's natural value, or else its normal noise.
    latent: str
    is_natural_value: bool
    #: The correlation as it was stated, and the weight of the first's noise that gives it.
    strength: float
    loading: float


class Confounded(Rewired):
    """A natural mechanism whose normal noise goes with that of some of its parents."""

    def __init__(self, natural: Any, wiring: Wiring, causes: Sequence[HiddenCause]) -> None:
        super().__init__(natural, wiring)
        self.causes = tuple(causes)

    def with_fits(self, node: str, fits: Mapping[str, Any]) -> Any:
        rebuilt = super().with_fits(node, fits)
        sources = (each.latent if each.is_natural_value else each.first for each in self.causes)
        rebuilt.causes = tuple(
            cause._replace(mechanism=fits.get(source, cause.mechanism))
            for cause, source in zip(self.causes, sources, strict=True)
        )
        return rebuilt


class ConfoundedKernel(WrappingKernel):
    """Its noise is e. The evidence is the two bounds of e, and the value's excess."""

    parts = (
        Part("hidden cause", HiddenCause, same_names(" ".join(HiddenCause._fields))),
        Part("confounded", Confounded, same_names("natural wiring causes")),
    )
    first_format = 3
    recovers = True
    has_normal_noise = True

    @classmethod
    def of(cls, mechanism: Any, site: Site) -> Kernel | None:
        return cls(mechanism, site) if isinstance(mechanism, Confounded) else None

    @classmethod
    def describe(cls, mechanism: Any, parents: Sequence[str]) -> dict[str, str] | None:
        if not isinstance(mechanism, Confounded):
            return None
        natural = describe(mechanism.natural, mechanism.wiring.natural_parents)
        shared = " and ".join(f"{each.first} ({each.strength:g})" for each in mechanism.causes)
        return natural | {"kind": f"{natural['kind']}, sharing a hidden cause with {shared}"}

    def __init__(self, mechanism: Confounded, site: Site) -> None:
        wiring = mechanism.wiring
        super().__init__(wiring.kernel_of(mechanism.natural, wiring.natural_parents, site))
        self._wiring = wiring
        self._causes = [
            (cause, wiring.kernel_of(cause.mechanism, cause.parents, site))
            for cause in mechanism.causes
        ]
        self.foreign = self.natural.foreign or any(first.foreign for _, first in self._causes)
        self.drawn_parents = [each.latent for each in mechanism.causes if not each.is_natural_value]
        if self.domain.size:
            self.outcomes = np.arange(self.domain.size, dtype=float)

    def noise(self, stream: Stream) -> Sequence[Array]:
        return [ndtri(stream.uniform())]

    def from_normal(self, normal: Value) -> Sequence[Value]:
        return [normal]

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        shifted = apply(_shifted, apply(self._shift_and_scale, *parents), noise[0])
        return self.natural.value(self._wiring.natural(parents), self.natural.from_normal(shifted))

    def probabilities(self, parents: Sequence[Value]) -> Value:
        return apply(self._probabilities, *parents)

    def normal_bounds(self, parents: Sequence[Array], value: Array) -> tuple[Array, Array]:
        shift, scale = self._shift_and_scale(*parents)
        low, high = self.natural.normal_bounds(self._wiring.natural(parents), value)
        return (low - shift) / scale, (high - shift) / scale

    def recover(self, parents: Sequence[Array], value: Array) -> NoiseEvidence:
        low, high = finite_bounds(*self.normal_bounds(parents, value))
        possible = low <= high
        excess = np.zeros(value.shape)
        if not self.domain.size:
            excess = value - self.value(parents, [np.where(possible, (low + high) / 2, 0)])
        return NoiseEvidence([low, high, excess], possible, loose=low < high)

    def replay(
        self, parents: Sequence[Value], evidence: Sequence[Value], uniform: Sequence[Value]
    ) -> Value:
        low, high, excess = evidence
        noise = apply(normal_between, low, high, uniform[0])
        return apply(total, self.value(parents, [noise]), excess)

    def recovered_noise(self, evidence: Sequence[Array], uniform: Array) -> Array:
        return normal_between(evidence[0], evidence[1], uniform)

    def _shift_and_scale(self, *parents: Array) -> Array:
        """Return what is added to e, and what e is multiplied by, on a new first axis."""
        difference: Any = 0.0
        natural_variance: Any = 1.0
        seen_variance: Any = 1.0
        for cause, first in self._causes:
            wanted = self._wiring.pick(parents, [cause.first, cause.latent, *cause.parents])
            (seen, latent, *own), shape = as_columns(wanted)
            natural = latent
            if not cause.is_natural_value:
                natural = first.value(own, first.from_normal(latent))
            m_natural, v_natural = normal_moments(*first.normal_bounds(own, natural))
            m_seen, v_seen = normal_moments(*first.normal_bounds(own, seen))
            difference = difference + cause.loading * (m_natural - m_seen).reshape(shape)
            natural_variance = natural_variance - cause.loading**2 * (1 - v_natural).reshape(shape)
            seen_variance = seen_variance - cause.loading**2 * (1 - v_seen).reshape(shape)
        s_seen = np.sqrt(seen_variance)
        return np.array([difference / s_seen, np.sqrt(natural_variance) / s_seen])

    def _probabilities(self, *parents: Array) -> Array:
        """Return each label's probability: the mass of the noise that gives it."""
        columns, shape = as_columns(parents)
        shift, scale = self._shift_and_scale(*columns)
        masses = []
        for label in range(self.domain.size):
            value = np.full(columns[0].shape, float(label))
            low, high = self.natural.normal_bounds(self._wiring.natural(columns), value)
            mass = normal_mass((low - shift) / scale, (high - shift) / scale)
            masses.append(np.where(low < high, mass, 0.0).reshape(shape))
        return np.array(masses)


def _shifted(shift_and_scale: Array, noise: Array) -> Array:
    return np.asarray(shift_and_scale[0] + shift_and_scale[1] * noise)
