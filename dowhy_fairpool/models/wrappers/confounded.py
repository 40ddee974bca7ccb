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

from ...runtime.arrays import Array, as_columns
from ...runtime.randomness import Stream
from ..families.two_part import TwoPart
from ..formulas import Value, apply
from ..mechanism import (
    Mechanism,
    NoisePosterior,
    NormalNoise,
    Part,
    RankPreserving,
    Site,
    normal_noise_of,
    same_names,
)
from ..normal import normal_mass, normal_moments, shifted
from .wiring import Rewired, Wiring


class HiddenCause(NamedTuple):
    """What a variable shares with one of its parents."""

    first: str
    #: The first's fitted mechanism, and the parents that it gets.
    mechanism: Mechanism
    parents: tuple[str, ...]
    #: The latent that holds the first's natural value, or else its normal noise.
    latent: str
    is_natural_value: bool
    #: The correlation as it was stated, and the weight of the first's noise that gives it.
    strength: float
    loading: float

    @property
    def fitted_variable(self) -> str:
        """The variable to which `mechanism` belongs."""
        return self.latent if self.is_natural_value else self.first


class Confounded(RankPreserving, Rewired):
    """A natural mechanism whose normal noise is correlated with that of some of its parents.

    Its own noise is e.
    """

    def __init__(self, natural: Mechanism, wiring: Wiring, causes: Sequence[HiddenCause]) -> None:
        super().__init__(natural, wiring)
        self.causes = tuple(causes)
        self.is_external = natural.is_external or any(
            cause.mechanism.is_external for cause in causes
        )
        self.first_format = max(self.first_format, *(x.mechanism.first_format for x in causes))
        self.drawn_parents = [cause.latent for cause in causes if not cause.is_natural_value]
        if self.domain.size:
            self.outcomes = np.arange(self.domain.size, dtype=float)

    @classmethod
    def parts(cls) -> Sequence[Part]:
        return (
            Part("hidden cause", HiddenCause, same_names(" ".join(HiddenCause._fields))),
            Part("confounded", Confounded, same_names("natural wiring causes"), confounded),
            Part("confounded", ConfoundedParts, same_names("natural wiring causes"), confounded),
        )

    def describe(self, parents: Sequence[str]) -> dict[str, str]:
        shared = " and ".join(f"{cause.first} ({cause.strength:g})" for cause in self.causes)
        return self._describe(f"sharing a hidden cause with {shared}")

    def at(self, site: Site) -> Confounded:
        wiring = self.wiring
        causes = [
            cause._replace(mechanism=wiring.placed(cause.mechanism, cause.parents, site))
            for cause in self.causes
        ]
        return confounded(wiring.placed(self.natural, wiring.natural_parents, site), wiring, causes)

    def with_fits(self, node: str, fits: Mapping[str, Mechanism]) -> Confounded:
        causes = [
            cause._replace(mechanism=fits.get(cause.fitted_variable, cause.mechanism))
            for cause in self.causes
        ]
        return confounded(self.natural.with_fits(node, fits), self.wiring, causes)

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        normal = apply(shifted, apply(self._shift_and_scale, *parents), noise[0])
        return self._natural_value(parents, normal)

    def probabilities(self, parents: Sequence[Value]) -> Value:
        return apply(self._probabilities, *parents)

    def normal_bounds(self, parents: Sequence[Array], value: Array) -> tuple[Array, Array]:
        shift, scale = self._shift_and_scale(*parents)
        low, high = self._natural_bounds(parents, value)
        return (low - shift) / scale, (high - shift) / scale

    def _shift_and_scale(self, *parents: Array) -> Array:
        """Return what is added to e, and what e is multiplied by, on a new first axis."""
        difference: Any = 0.0
        natural_variance: Any = 1.0
        seen_variance: Any = 1.0
        for cause in self.causes:
            first = normal_noise_of(cause.mechanism)
            wanted = self.wiring.pick(parents, [cause.first, cause.latent, *cause.parents])
            (seen, latent, *own), shape = as_columns(wanted)
            natural = latent
            if not cause.is_natural_value:
                natural = first.at_normal(own, latent)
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
            low, high = self._natural_bounds(columns, value)
            mass = normal_mass((low - shift) / scale, (high - shift) / scale)
            masses.append(np.where(low < high, mass, 0.0).reshape(shape))
        return np.array(masses)


class ConfoundedParts(Confounded):
    """A number of two parts. The hidden causes move each of its two noises in that way."""

    def __init__(self, natural: TwoPart, wiring: Wiring, causes: Sequence[HiddenCause]) -> None:
        super().__init__(natural, wiring, causes)
        state, size = (Confounded(part, wiring, causes) for part in (natural.state, natural.size))
        self._parts = TwoPart(natural.atoms, state, size)
        self._parts.drawn_parents = self.drawn_parents
        self._parts.is_external = self.is_external

    @property
    def inner(self) -> Mechanism:
        return self._parts

    @property
    def normal_noise(self) -> NormalNoise:
        return self._parts.normal_noise

    @property
    def posterior(self) -> NoisePosterior:
        return self._parts

    def noise(self, stream: Stream) -> Sequence[Array]:
        return self._parts.noise(stream)

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        return self._parts.value(parents, noise)

    def draw_gcm_noise(self, size: int) -> Array:
        return self._parts.draw_gcm_noise(size)

    def at_gcm_noise(self, parents: Sequence[Array], noise: Array) -> Array:
        return self._parts.at_gcm_noise(parents, noise)

    def estimate_gcm_noise(self, parents: Sequence[Array], value: Array) -> Array:
        return self._parts.estimate_gcm_noise(parents, value)


def confounded(natural: Mechanism, wiring: Wiring, causes: Sequence[HiddenCause]) -> Confounded:
    """Return a mechanism with some hidden causes."""
    if isinstance(natural, TwoPart):
        return ConfoundedParts(natural, wiring, causes)
    return Confounded(natural, wiring, causes)
