"""A variable's mechanism, and the optional protocols that other code may ask it for.

Values are encoded as floats, and broadcast: a parent has shape ``(n_rows, 1)`` or
``(n_rows, n_draws)``, and shared noise ``(1, n_draws)``. A `Value` may also be a lazy
formula, so a method that takes one computes through `formulas.apply`.

A mechanism does not change once it is made. Fitting returns a new one.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from scipy.special import ndtr, ndtri

from ..errors import Caveat, FairPoolError
from ..runtime.arrays import Array
from ..runtime.randomness import EDGE, Stream, hashed_uniform
from ..tables.domains import Domain
from .external_calls import GcmType
from .formulas import Value, apply, total
from .normal import draw_normal_between, finite_bounds, normal_between
from .regression.effects import SumOfEffects

if TYPE_CHECKING:
    from .candidates import TrainingData

#: Takes other parents and the positions of some simulated people, and gives their values.
Counterfactual: TypeAlias = Callable[[list[Array], Array], Array]

#: A branch that is less likely than this comes from rounding alone.
NEGLIGIBLE = 1e-12


def _cannot_sample() -> Array:
    raise TypeError("The mechanism can only be sampled, which needs a whole model.")


@dataclass(frozen=True)
class Site:
    """Where a mechanism stands in a model. The last two fields find an external one's labels."""

    node: str
    parents: Sequence[GcmType]
    #: Noise with which to try out a distribution.
    probe: Stream = field(default=Stream(0, "", 1))
    #: Draws the variable through stock gcm.
    sample: Callable[[], Array] = _cannot_sample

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


class Storable:
    """An object that may stand for another in a saved file."""

    def stored(self) -> Any:
        """Return the object to store in its place."""
        return self


class NoiseEvidence(NamedTuple):
    """What rows say about a variable's noise. Every array has shape ``(n_rows, 1)``."""

    #: Whatever the family needs to replay the noise, such as the bounds of an interval.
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


class Mechanism(Storable, ABC):
    """How one variable follows from its parents and its noise."""

    parent_domains: Sequence[Domain]
    domain: Domain

    #: The oldest format of a saved file that has its `parts`.
    first_format = 1

    #: Whether its parameters were stated, so that fitting changes nothing.
    is_given = False
    #: Whether `select` chose it, and so chooses again in a refit.
    is_default_fit = False
    #: If it has trees, the positions of the parents that make their groups.
    tree_groups: tuple[int, ...] | None = None
    #: The gcm mechanism that it was adopted from, if that is not one of this package's.
    source: Any = None

    #: How many arrays `noise` gives.
    n_slots = 1
    #: The encoded values that `probabilities` covers, if they are few.
    outcomes: Array | None = None
    #: The fitted sum by which it ranks people, if it has one: its logits, or its location.
    effects: SumOfEffects | None = None
    #: Whether `noise` and `value` work. If not, the variable is sampled through stock gcm.
    functional = True
    #: Whether `value` runs code from outside this package, which threads must not share.
    is_external = False
    #: Whether the distribution is smooth in the parents, so that quadrature over them is safe.
    smooth = False

    #: The latent parent that holds all of its noise, so that a row *reveals* that latent.
    noise_parent: str | None = None
    #: The revealed latents that it must get as a twin drew them. Others it gets as their means.
    drawn_parents: Sequence[str] = ()

    @classmethod
    def parts(cls) -> Sequence[Part]:
        """Return the classes that a saved file holds for this family."""
        return ()

    @abstractmethod
    def noise(self, stream: Stream) -> Sequence[Array]:
        """Return the noise for `value`: `n_slots` arrays of shape ``(1, n_draws)``."""

    @abstractmethod
    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        """Return the encoded value."""

    @abstractmethod
    def describe(self, parents: Sequence[str]) -> dict[str, str]:
        """Return its cells in `describe_model`."""

    def probabilities(self, parents: Sequence[Value]) -> Value:
        """Return the probability of each of the `outcomes`, which are on a new first axis."""
        raise NotImplementedError

    def fit(self, data: TrainingData) -> Mechanism:
        """Return a mechanism of the same family that is fitted to some rows."""
        raise NotImplementedError

    def at(self, site: Site) -> Mechanism | None:
        """Return the mechanism for a place in a model, or None if other parents are there."""
        return self if tuple(self.parent_domains) == site.parent_domains else None

    def counterfactual(
        self, own_parents: list[Array], noise: list[Array], stream: Stream
    ) -> Counterfactual:
        """Return what gives simulated people's twins. Their `noise` is ``(n_people, 1)``."""
        return lambda parents, rows: self.value(parents, [draws[rows] for draws in noise])

    @property
    def random(self) -> bool:
        """Whether it has any noise."""
        return self.n_slots > 0

    @property
    def fitted_sums(self) -> Sequence[SumOfEffects]:
        """The `effects` of each of its parts."""
        return [] if self.effects is None else [self.effects]

    @property
    def gcm_type(self) -> GcmType:
        """How gcm sees its values."""
        return GcmType(self.domain)

    # Each optional protocol, or None. A family overrides these only if just some members offer it.

    @property
    def closed_mean(self) -> ClosedMean | None:
        """Its mean over the noise."""
        return self if isinstance(self, ClosedMean) else None

    @property
    def normal_noise(self) -> NormalNoise | None:
        """The mechanism with the same distribution whose noise is one standard normal number."""
        return self if isinstance(self, NormalNoise) else None

    @property
    def posterior(self) -> NoisePosterior | None:
        """Its noise given a row."""
        return self if isinstance(self, NoisePosterior) else None

    # What a `Wrapper` changes.

    @property
    def innermost(self) -> Mechanism:
        """The mechanism without whatever is built around it."""
        return self

    def fitted_parents(self, parents: Sequence[str]) -> Sequence[str]:
        """Return those of its parents that the `innermost` mechanism was fitted on."""
        return parents

    def with_fits(self, node: str, fits: Mapping[str, Mechanism]) -> Mechanism:
        """Return a variable's mechanism around new fits, which come by variable."""
        return fits.get(node, self)

    @property
    def inner(self) -> Mechanism:
        """The mechanism that gives the value: this one, unless it only passes on other parents."""
        return self

    def inner_parents(self, parents: Sequence[Value]) -> list[Value]:
        """Return the parents that the `inner` mechanism gets."""
        return list(parents)

    # Stock gcm holds one number of noise for a node: by default a standard normal one. The draws
    # that these methods take from np.random decide the scores of pools with engine="gcm".

    #: For labels whose probabilities gcm is to see, their positions in gcm's order.
    gcm_classes: Array | None = None
    #: Another library's classifier that gives those probabilities, if there is one.
    gcm_classifier: Any = None

    @property
    def gcm_invertible(self) -> bool:
        """Whether `estimate_gcm_noise` works."""
        return self.normal_noise is not None

    def draw_gcm_noise(self, size: int) -> Array:
        """Return gcm's noise, with shape ``(size, 1)``."""
        return np.random.standard_normal((size, 1))

    def at_gcm_noise(self, parents: Sequence[Array], noise: Array) -> Array:
        """Return the encoded value that gcm's noise gives."""
        normal = np.asarray(noise, dtype=float).reshape(-1, 1)
        if self.normal_noise is not None:
            return np.asarray(self.normal_noise.at_normal(parents, normal))
        return np.asarray(self.value(parents, self.noise(KeyedStream(normal))))

    def estimate_gcm_noise(self, parents: Sequence[Array], value: Array) -> Array:
        """Return gcm's noise that gives a value: the only one, or a draw from the posterior."""
        if self.normal_noise is None:
            raise FairPoolError("This mechanism's noise cannot be recovered from its value.")
        return draw_normal_between(*self.normal_noise.normal_bounds(parents, value), value.shape)

    def draw(self, parents: Sequence[Array], size: int) -> Array:
        """Return encoded draws, as gcm takes them from np.random."""
        return self.at_gcm_noise(parents, self.draw_gcm_noise(size))


class KeyedStream(Stream):
    """Any number of uniform draws a row, all derived from one standard normal number."""

    def __init__(self, normal: Array) -> None:
        super().__init__(0, "", len(normal))
        self._normal = normal

    def uniform(self, slot: object = 0) -> Array:
        if slot == 0:
            return np.asarray(np.clip(ndtr(self._normal), EDGE, 1 - EDGE))
        return hashed_uniform(self._normal.copy().view(np.uint64), int(str(slot)))


class ClosedMean(Mechanism):
    """A mechanism whose mean needs no draws."""

    #: Whether the mean is cheap enough to work out for every draw of the parents.
    mean_is_cheap = True

    @abstractmethod
    def mean(self, parents: Sequence[Value]) -> Value:
        """Return the mean over the noise."""


class NormalNoise(Mechanism):
    """A mechanism whose noise follows from one standard normal number, the *normal noise*.

    A value confines that number to one interval. Hidden causes and likelihoods rely on this.
    """

    @abstractmethod
    def from_normal(self, normal: Value) -> Sequence[Value]:
        """Return the noise for `value` that stands at the same rank as some normal noise."""

    def at_normal(self, parents: Sequence[Value], normal: Value) -> Value:
        """Return the value that some normal noise gives."""
        return self.value(parents, self.from_normal(normal))

    @abstractmethod
    def normal_bounds(self, parents: Sequence[Array], value: Array) -> tuple[Array, Array]:
        """Return the least and the greatest normal noise that give a value.

        They are equal for a continuous number, and either may be infinite.
        """


class NoisePosterior(Mechanism):
    """A mechanism that recovers its noise from a row, and replays it for a twin."""

    #: How many uniform draws pick from the noise's posterior.
    n_uniforms = 1
    #: About how many values `branch` gives a row; 0 if it does not work.
    n_branches = 0

    @abstractmethod
    def recover(self, parents: Sequence[Array], value: Array) -> NoiseEvidence:
        """Return what rows' own parents and value say about their noise."""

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


class RankPreserving(NormalNoise, NoisePosterior):
    """A mechanism whose noise is standard normal, and whose value rises with it.

    A twin keeps the person's rank among people with the same parents. The evidence is the noise's
    two bounds, and the *excess*: what the value has beyond any that the noise gives. Twins carry
    the excess along. A family need only give `value` and `normal_bounds`.
    """

    def noise(self, stream: Stream) -> Sequence[Array]:
        return [ndtri(stream.uniform())]

    def from_normal(self, normal: Value) -> Sequence[Value]:
        return [normal]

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


def normal_noise_of(mechanism: Mechanism) -> NormalNoise:
    """Return the normal noise of a mechanism that is known to have it."""
    assert mechanism.normal_noise is not None
    return mechanism.normal_noise


class Wrapper(Mechanism):
    """A mechanism that is built around another one, the *natural* one, and draws its noise.

    It offers none of that one's protocols unless it says so, since a wrapper may break any of them.
    """

    #: Why ``gcm.fit`` leaves it as it is, and what to do instead.
    not_fitted: Caveat

    def __init__(self, natural: Mechanism, parent_domains: Sequence[Domain]) -> None:
        self.natural = natural
        self.parent_domains = tuple(parent_domains)
        self.domain = natural.domain
        self.first_format = max(self.first_format, natural.first_format)
        self.is_given = natural.is_given
        self.is_default_fit = natural.is_default_fit
        self.n_slots = natural.n_slots
        self.functional = natural.functional
        self.is_external = natural.is_external

    def noise(self, stream: Stream) -> Sequence[Array]:
        return self.natural.noise(stream)

    @property
    def gcm_type(self) -> GcmType:
        return self.natural.gcm_type

    @property
    def innermost(self) -> Mechanism:
        return self.natural.innermost


class PredictionFunction(Storable, ABC):
    """The part of a mechanism that has no noise: a mean, or the probability of each label."""

    parent_domains: Sequence[Domain]
    domain: Domain

    # `Mechanism` says what each of these means.
    is_given = False
    effects: SumOfEffects | None = None
    is_external = False
    #: Another library's gcm model that it calls, if there is one.
    model: Any = None

    @abstractmethod
    def __call__(self, parents: Sequence[Value]) -> Value:
        """Return the prediction. Probabilities have the labels on a new first axis."""

    def describe(self, parents: Sequence[str]) -> str:
        """Return its terms, for `describe_model`."""
        return type(self).__name__ if self.effects is None else self.effects.describe(parents)

    def fit(self, data: TrainingData) -> PredictionFunction:
        """Return a predictor of the same kind that is fitted to some rows."""
        raise NotImplementedError


class FittedPrediction(PredictionFunction):
    """A prediction that follows from a fitted sum of effects."""

    effects: SumOfEffects

    def __init__(
        self, parent_domains: Sequence[Domain], domain: Domain, effects: SumOfEffects
    ) -> None:
        self.parent_domains = tuple(parent_domains)
        self.domain = domain
        self.effects = effects


class PredictorMechanism(Mechanism):
    """A dataclass that adds noise to a `PredictionFunction`, and takes its properties from it."""

    predictor: PredictionFunction

    def __post_init__(self) -> None:
        self.parent_domains = self.predictor.parent_domains
        self.domain = self.predictor.domain
        self.effects = self.predictor.effects
        self.is_given = self.predictor.is_given
        self.is_default_fit = self.effects is not None
        self.is_external = self.predictor.is_external
        self.smooth = not self.is_external
