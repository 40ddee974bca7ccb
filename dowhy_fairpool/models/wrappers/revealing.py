"""A variable whose noise is a latent of the model, so that another variable can share it.

The latent is the variable's normal noise, or for a variable without observed parents its *natural
value*: the one that it has unless it is set. Either way, a row *reveals* the latent.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ...runtime.arrays import Array
from ...runtime.randomness import Stream
from ...tables.domains import NUMERIC
from ..external_calls import GcmType
from ..formulas import Value, apply, total
from ..mechanism import Mechanism, NoiseEvidence, NoisePosterior, Part, Site, same_names
from ..normal import finite_bounds, normal_between
from .wiring import Rewired, Wiring


class LatentName(str):
    """Text that sorts after names of any other type, since gcm sorts a variable's parents."""

    # NumPy's numbers then leave the comparison to this class.
    __array_ufunc__ = None

    @property
    def text(self) -> str:
        """The name as plain text."""
        return str(self)

    def __lt__(self, other: object) -> bool:
        return isinstance(other, str) and str(self) < str(other)

    def __gt__(self, other: object) -> bool:
        return not isinstance(other, str) or str(self) > str(other)


def latent_name(node: str, is_natural_value: bool) -> str:
    """Return the name of the latent that holds a variable's noise."""
    name = f"natural({node})" if is_natural_value else f"noise({node})"
    return name if isinstance(node, str) else LatentName(name)


def _first_format(latent: str) -> int:
    return 4 if isinstance(latent, LatentName) else 3


class Copy(Mechanism):
    """A variable that equals its natural value, which is its one parent."""

    is_given = True
    n_slots = 0
    noise_parent: str

    def __init__(self, latent: str, gcm_type: GcmType | None = None) -> None:
        # A saved file has no type, which `at` then takes from the latent.
        gcm_type = gcm_type or GcmType(NUMERIC)
        self.noise_parent = latent
        self.first_format = _first_format(latent)
        self.parent_domains = (gcm_type.domain,)
        self.domain = gcm_type.domain
        self._gcm_type = gcm_type

    @property
    def gcm_type(self) -> GcmType:
        return self._gcm_type

    def describe(self, parents: Sequence[str]) -> dict[str, str]:
        return {"kind": "its natural value", "terms": self.noise_parent}

    def at(self, site: Site) -> Copy:
        return Copy(self.noise_parent, site.parents[0])

    def noise(self, stream: Stream) -> Sequence[Array]:
        return []

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        return parents[0]

    def draw_gcm_noise(self, size: int) -> Array:
        return np.zeros((size, 1))


class Revealing(Rewired, NoisePosterior):
    """A natural mechanism that takes its normal noise from a latent.

    Twins draw the latent. The evidence here is the *excess*, which is what the value has beyond
    anything that noise gives, and then the latent's bounds, which only checks read.
    """

    noise_parent: str

    def __init__(self, natural: Mechanism, wiring: Wiring, latent: str) -> None:
        super().__init__(natural, wiring)
        self.n_slots = 0
        self.noise_parent = latent
        self.first_format = max(self.first_format, _first_format(latent))
        self.drawn_parents = [latent, *natural.drawn_parents]

    @classmethod
    def parts(cls) -> Sequence[Part]:
        latent = {"latent": "noise_parent"}
        return (
            Part("copy", Copy, latent),
            Part("latent name", LatentName, same_names("text")),
            Part("wiring", Wiring, same_names("parents types natural_parents")),
            Part("shared noise", cls, same_names("natural wiring") | latent),
        )

    def describe(self, parents: Sequence[str]) -> dict[str, str]:
        return self._describe(f"with its noise in {self.noise_parent}")

    def at(self, site: Site) -> Revealing:
        natural = self.wiring.placed(self.natural, self.wiring.natural_parents, site)
        return Revealing(natural, self.wiring, self.noise_parent)

    def with_fits(self, node: str, fits: Mapping[str, Mechanism]) -> Revealing:
        return Revealing(self.natural.with_fits(node, fits), self.wiring, self.noise_parent)

    def noise(self, stream: Stream) -> Sequence[Array]:
        return []

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        (normal,) = self.wiring.pick(parents, [self.noise_parent])
        return self._natural_value(parents, normal)

    def latent_bounds(self, parents: Sequence[Array], value: Array) -> tuple[Array, Array]:
        """Return the least and the greatest value of the latent, whose own column is not read."""
        return finite_bounds(*self._natural_bounds(parents, value))

    def recover(self, parents: Sequence[Array], value: Array) -> NoiseEvidence:
        low, high = self.latent_bounds(parents, value)
        excess = np.zeros(value.shape) if self.domain.size else value - self.value(parents, [])
        return NoiseEvidence([excess, low, high], low <= high, np.zeros(value.shape, dtype=bool))

    def replay(
        self, parents: Sequence[Value], evidence: Sequence[Value], uniform: Sequence[Value]
    ) -> Value:
        return apply(total, self.value(parents, []), evidence[0])

    def recovered_noise(self, evidence: Sequence[Array], uniform: Array) -> Array:
        return normal_between(evidence[1], evidence[2], uniform)
