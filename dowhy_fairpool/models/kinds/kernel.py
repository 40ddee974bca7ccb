"""What every kind of mechanism can be asked.

A *kernel* drives one variable's gcm mechanism on many rows and draws at once. Each kind of
mechanism is one subclass of `Kernel`. Other code asks a kernel what it can do, and never what it
is. Every default here is the safe answer, so a kind states only what it can do.

Values are encoded as floats, and broadcast: a parent has shape ``(n_rows, 1)`` or
``(n_rows, n_draws)``, and shared noise ``(1, n_draws)``. A `Value` may also be a formula that waits
for the rows, so a method that takes one computes through `formulas.apply`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from ...runtime.arrays import Array
from ...runtime.randomness import Stream
from ...tables.domains import Domain
from ..mechanisms.effects import SumOfEffects
from ..mechanisms.foreign import GcmType, domain_of
from ..mechanisms.formulas import Value
from ..mechanisms.quantiles import ConditionalQuantiles

#: Gives some simulated people's values under other parents. It takes those parents, and the
#: people's positions.
Remaker: TypeAlias = Callable[[list[Array], Array], Array]

#: The trip through the noise leaves branches about this unlikely where there should be none.
ROUNDING = 1e-12


@dataclass(frozen=True)
class Site:
    """Where a mechanism stands in a model."""

    node: str
    parents: Sequence[GcmType]
    #: Noise with which to try a distribution out.
    probe: Stream
    #: Draws the variable through stock gcm.
    sample: Callable[[], Array]

    @property
    def parent_domains(self) -> tuple[Domain, ...]:
        """The parents' domains, in gcm's order."""
        return tuple(parent.domain for parent in self.parents)


class Part(NamedTuple):
    """How a saved file holds one class. The name and the fields are the format: keep them."""

    name: str
    made_of: type
    #: By field in the file, the attribute that has its value.
    fields: Mapping[str, str]
    #: Makes the object from the fields' values, in that order. By default its class does.
    build: Callable[..., Any] | None = None


def same_names(fields: str) -> dict[str, str]:
    """Return the fields of a `Part` that are named as their attributes are."""
    return {name: name for name in fields.split()}


def type_of_samples(samples: Array) -> GcmType:
    """Return how gcm sees a variable of which only samples are known."""
    return GcmType(domain_of(samples), integer=samples.dtype.kind in "iu")


class NoiseEvidence(NamedTuple):
    """What rows say about a variable's noise. Every array has shape ``(n_rows, 1)``."""

    #: Whatever the kind needs to replay the noise, such as the bounds of an interval.
    values: Sequence[Array]
    #: Where some noise gives the row's value.
    possible: Array
    #: Where the row does not pin the noise down.
    loose: Array


def pinned(noise: Array, shape: tuple[int, ...]) -> NoiseEvidence:
    """Return the evidence of rows that each pin their noise down to one number."""
    noise = np.broadcast_to(noise, shape)
    return NoiseEvidence([noise], possible=np.isfinite(noise), loose=np.zeros(shape, dtype=bool))


class Branches(NamedTuple):
    """The values that rows can take, in the order of the rows. Each has shape ``(n_branches,)``."""

    rows: Array
    values: Array
    probabilities: Array


def branches_of(probabilities: Array, outcomes: Array, least: float = 0.0) -> Branches:
    """Return the branches above `least` in probabilities of shape ``(n_outcomes, n_rows)``."""
    # NaN stays, so that it reaches the score, where it is refused.
    is_kept = ~(least >= probabilities.T)
    rows, picks = np.nonzero(is_kept)
    return Branches(rows, outcomes[picks], probabilities[picks, rows])


class Kernel:
    """A kind of mechanism. An instance is one variable's mechanism of that kind."""

    # Recognising, describing and storing.

    #: The classes that a saved file holds for this kind.
    parts: ClassVar[Sequence[Part]] = ()
    #: The oldest format of a saved file that has those parts.
    first_format = 1

    @classmethod
    def of(cls, mechanism: Any, site: Site) -> Kernel | None:
        """Return the kernel of a mechanism, or None if the mechanism is not of this kind."""
        raise NotImplementedError

    @classmethod
    def describe(cls, mechanism: Any, parents: Sequence[str]) -> dict[str, str] | None:
        """Return cells for `describe_model`, or None if the mechanism is not of this kind."""
        return None

    def __init__(self, gcm_type: GcmType) -> None:
        self.gcm_type = gcm_type
        self.domain = gcm_type.domain

    # Drawing.

    #: Whether `noise` and `value` work. If not, the variable is sampled through stock gcm.
    functional = False
    #: Whether there is any noise.
    random = True
    #: How many arrays `noise` gives.
    n_slots = 1
    #: The encoded values that `probabilities` covers; None if it does not work.
    outcomes: Array | None = None
    #: Whether `mean` works.
    has_mean = False

    def noise(self, stream: Stream) -> Sequence[Array]:
        """Return the noise for `value`: `n_slots` arrays of shape ``(1, n_draws)``."""
        raise NotImplementedError

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        """Return the encoded value."""
        raise NotImplementedError

    def probabilities(self, parents: Sequence[Value]) -> Value:
        """Return the probability of each of the `outcomes`, which are on a new first axis."""
        raise NotImplementedError

    def mean(self, parents: Sequence[Value]) -> Value:
        """Return the mean over the noise."""
        raise NotImplementedError

    # Recovering noise, for twins.

    #: Whether `recover` and `replay` work.
    recovers = False
    #: How many uniform draws pick from the noise's posterior.
    n_uniforms = 1
    #: About how many values `branch` gives a row; 0 if it does not work.
    n_branches = 0
    #: What to do if no row gives the noise, where the kind knows better than the general advice.
    remedy: str | None = None

    def recover(self, parents: Sequence[Array], value: Array) -> NoiseEvidence:
        """Return what rows' own parents and value say about their noise."""
        raise NotImplementedError

    def replay(
        self, parents: Sequence[Value], evidence: Sequence[Value], uniform: Sequence[Value]
    ) -> Value:
        """Return the value under other parents. `uniform` picks from the noise's posterior.

        By default the evidence is the noise itself, as `pinned` gives it.
        """
        return self.value(parents, evidence)

    def branch(self, parents: Sequence[Array], evidence: Sequence[Array]) -> Branches:
        """Return each value that `replay` can give, with its probability."""
        raise NotImplementedError

    def recovered_noise(self, evidence: Sequence[Array], uniform: Array) -> Array:
        """Return one number a row for a numeric variable's noise: pinned, or drawn by `uniform`."""
        return evidence[0]

    def remaker(self, own_parents: list[Array], noise: list[Array], stream: Stream) -> Remaker:
        """Return the `Remaker` of simulated people, whose `noise` has shape ``(n_people, 1)``."""
        return lambda parents, rows: self.value(parents, [draws[rows] for draws in noise])

    # What fast paths and checks may rely on.

    #: Whether `value` runs code from outside this package, which threads must not share.
    foreign = True
    #: Whether the distribution is smooth in the parents, so that quadrature over them is safe.
    smooth = False
    #: Whether `mean` is cheap enough to work out for every draw.
    has_cheap_mean = False
    #: Whether the noise is standard normal, and `value` a formula for `inversion.solve`.
    has_solvable_formula = False
    #: Whether the value is a prediction plus noise, so that both are in the same unit.
    adds_noise = False
    #: Whether the value is a label that is picked from `probabilities`.
    picks_label = False
    #: The fitted sum by which the default fit ranks people: its logits, or its location.
    effects: SumOfEffects | None = None
    #: The logits, if `value` picks from their softmax by uniform noise, in the domain's order.
    logits: SumOfEffects | None = None
    #: The fitted model, if `value` is its value at standard normal noise.
    quantiles: ConditionalQuantiles | None = None

    # What a wrapping kind may rely on.

    #: Whether all the noise follows from one standard normal number, the *normal noise*, which a
    #: value confines to one interval. If so, `from_normal` and `normal_bounds` work.
    has_normal_noise = False

    def from_normal(self, normal: Value) -> Sequence[Value]:
        """Return the noise for `value` that stands at the same rank as some normal noise."""
        raise NotImplementedError

    def normal_bounds(self, parents: Sequence[Array], value: Array) -> tuple[Array, Array]:
        """Return the least and the greatest normal noise that give a value.

        They are equal for a continuous number, and either may be infinite.
        """
        raise NotImplementedError

    # Hidden causes.

    #: The latent parent that holds all of its noise, so that a row *reveals* that latent.
    noise_parent: str | None = None
    #: Whether that latent is its value itself. If not, it is its normal noise.
    copies_noise_parent = False
    #: The revealed latents that it must get as a twin drew them. Others it gets as their means.
    drawn_parents: Sequence[str] = ()

    def revealed_bounds(self, parents: Sequence[Array], value: Array) -> tuple[Array, Array]:
        """Return the least and the greatest value of the `noise_parent`, which is not read."""
        raise NotImplementedError

    @property
    def giving(self) -> Kernel:
        """The kernel that gives the value: this one, unless it only passes on other parents."""
        return self

    def shown_parents(self, parents: Sequence[Value]) -> list[Value]:
        """Return the parents that the `giving` kernel gets."""
        return list(parents)


class WrappingKernel(Kernel):
    """A kind that is built around another kernel, the *natural* one, and draws its noise.

    It inherits none of that kernel's shortcuts, since a wrapper may break any of them.
    """

    def __init__(self, natural: Kernel) -> None:
        super().__init__(natural.gcm_type)
        self.natural = natural
        self.functional = natural.functional
        self.random = natural.random
        self.n_slots = natural.n_slots
        self.first_format = max(self.first_format, natural.first_format)

    def noise(self, stream: Stream) -> Sequence[Array]:
        return self.natural.noise(stream)
