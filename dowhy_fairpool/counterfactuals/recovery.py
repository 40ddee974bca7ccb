"""Recover a variable's noise from a row, and replay it under other parents.

A variable's noise is its own, and that of the latents above it that have no column. A row may pin
that noise down. Where it does not, the noise is *loose*, and is drawn from its posterior.

Each mechanism recovers its own noise. This module adds the ways that span a variable and
its latents, and chooses among them. Inputs, values and evidence have shape ``(n_rows, 1)``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import SupportsIndex, TypeAlias

import numpy as np

from ..errors import RowError
from ..models.equations.inversion import Bounds, is_solvable, solve
from ..models.expert import Expert
from ..models.families.equation import EquationMechanism
from ..models.formulas import Finite, Term, Value, apply, inputs_of, pick, total
from ..models.mechanism import Branches, NoiseEvidence, NoisePosterior, normal_noise_of, pinned
from ..models.normal import finite_bounds, normal_between
from ..models.revealed import latent_bounds, latent_posterior
from ..models.walk import Drawn, Known
from ..models.wrappers.repaired import Repaired
from ..models.wrappers.revealing import Revealing
from ..runtime.arrays import Array
from ..structure.graphs import first_visible
from .noise_groups import NoiseGroup

_MAX_OUTCOMES = 256


class Recovery(ABC):
    """One way to recover noise."""

    #: About how many values `branch` gives a row; 0 if it does not work.
    n_branches = 0
    #: How many uniform draws pick from the posterior.
    n_uniforms = 1

    def __init__(self, group: NoiseGroup) -> None:
        self.group = group

    def evidence_in(self, facts: Mapping[str, Array]) -> NoiseEvidence:
        """Return what rows say about the noise, from their values by variable."""
        return self.recover([facts[name] for name in self.group.inputs], facts[self.group.node])

    @abstractmethod
    def recover(self, inputs: Sequence[Array], value: Array) -> NoiseEvidence:
        """Return what the factual inputs and value say about the noise."""

    @abstractmethod
    def replay(
        self, inputs: Sequence[Value], evidence: Sequence[Value], uniform: Sequence[Value]
    ) -> Value:
        """Return the value under other inputs. `uniform` picks from the posterior."""

    def branch(self, inputs: Sequence[Array], evidence: Sequence[Array]) -> Branches:
        """Return each value that is possible under other inputs, with its probability."""
        raise NotImplementedError

    def noise(self, evidence: Sequence[Array], uniform: Array) -> Array:
        """Return one number a row for a numeric variable's noise: pinned, or drawn by `uniform`."""
        return evidence[0]

    #: Whether the noise is one standard normal number, so that the next two methods work.
    has_normal_noise = False

    def normal_bounds(self, facts: Mapping[str, Array]) -> tuple[Array, Array]:
        """Return the least and the greatest normal noise that give rows their values."""
        raise NotImplementedError

    def at_normal(self, inputs: Sequence[Value], normal: Value) -> Value:
        """Return the value that some normal noise gives."""
        raise NotImplementedError

    def impossible(self, row: SupportsIndex) -> RowError:
        """Return the refusal of a row that no noise explains."""
        return RowError(
            f"the value of {self.group.node!r} is impossible given {self.group.inputs}, so its "
            "noise cannot be recovered. Correct the row, or give the model room for it.",
            row,
        )


class Replayed:
    """The step of a variable that keeps the person's own noise.

    `uniform` picks from the noise's posterior. Without it, the row pins the noise down.
    """

    functional = True

    def __init__(
        self, recovery: Recovery, n_evidence: int, uniform: Sequence[Array] | None
    ) -> None:
        group = recovery.group
        self.node = group.node
        self.recovery = recovery
        self.inputs = group.inputs
        #: The keys under which `evidence_by_key` gives this variable's evidence.
        self.evidence: list[Hashable] = [(self.node, number) for number in range(n_evidence)]
        self._uniform = uniform or [np.full((1, 1), 0.5)] * recovery.n_uniforms
        # What the engines plan by. `Mechanism` says what each means.
        self.domain = group.mechanism.domain
        self.random = uniform is not None
        self.is_external = group.is_external
        self.smooth = group.expert.mechanisms[self.node].smooth
        self.n_branches = recovery.n_branches

    def value(self, known: Known) -> Value:
        """Return its value for each row and draw."""
        inputs = [known[name] for name in self.inputs]
        evidence = [known[key] for key in self.evidence]
        return self.recovery.replay(inputs, evidence, self._uniform)

    def branch(self, known: Known, n_rows: int) -> Branches:
        """Return each value that it can take in each row, with its probability."""
        inputs = [known[name] for name in self.inputs]
        evidence = [known[key] for key in self.evidence]
        return self.recovery.branch(inputs, evidence)


#: The two ways in which an engine gets a variable that is not held.
EngineStep: TypeAlias = Drawn | Replayed


def evidence_by_key(evidence: Mapping[str, NoiseEvidence]) -> dict[Hashable, Array]:
    """Return some variables' evidence as a walk holds it, by ``(variable, number)``."""
    return {
        (node, number): column
        for node, found in evidence.items()
        for number, column in enumerate(found.values)
    }


class _Own(Recovery):
    """All the noise is the variable's own, and its mechanism knows how to recover it."""

    def __init__(self, group: NoiseGroup, posterior: NoisePosterior) -> None:
        super().__init__(group)
        self._posterior = posterior
        self.n_branches = posterior.n_branches
        self.n_uniforms = posterior.n_uniforms
        self.has_normal_noise = posterior.normal_noise is not None

    def normal_bounds(self, facts: Mapping[str, Array]) -> tuple[Array, Array]:
        group = self.group
        parents = group.parents([facts[name] for name in group.inputs])
        normal_noise = normal_noise_of(self._posterior)
        return finite_bounds(*normal_noise.normal_bounds(parents, facts[group.node]))

    def at_normal(self, inputs: Sequence[Value], normal: Value) -> Value:
        return normal_noise_of(self._posterior).at_normal(self.group.parents(inputs), normal)

    def recover(self, inputs: Sequence[Array], value: Array) -> NoiseEvidence:
        return self._posterior.recover(self.group.parents(inputs), value)

    def replay(
        self, inputs: Sequence[Value], evidence: Sequence[Value], uniform: Sequence[Value]
    ) -> Value:
        return self._posterior.replay(self.group.parents(inputs), evidence, uniform)

    def branch(self, inputs: Sequence[Array], evidence: Sequence[Array]) -> Branches:
        return self._posterior.branch(self.group.parents(inputs), evidence)

    def noise(self, evidence: Sequence[Array], uniform: Array) -> Array:
        return self._posterior.recovered_noise(evidence, uniform)


class _Residual(Recovery):
    """The noise adds up to one residual, whatever it is made of."""

    def recover(self, inputs: Sequence[Array], value: Array) -> NoiseEvidence:
        return pinned(value - self.group.values(inputs, {})[self.group.node], value.shape)

    def replay(
        self, inputs: Sequence[Value], evidence: Sequence[Value], uniform: Sequence[Value]
    ) -> Value:
        return apply(total, self.group.values(inputs, {})[self.group.node], evidence[0])


class _Solved(Recovery):
    """An equation is solved for its one draw, or only checked if it has none."""

    def __init__(self, group: NoiseGroup) -> None:
        super().__init__(group)
        self._formula = group.formula()
        self._slots = [slot for member in group.noisy for slot in group.slots(member)]
        self._unknown = self._slots[0] if self._slots else ("noise", group.node, 0)
        self.has_normal_noise = len(self._slots) == 1

    def works(self) -> bool:
        mechanisms = [self.group.expert.mechanisms[name].inner for name in self.group.noisy]
        return (
            len(self._slots) <= 1
            and all(isinstance(mechanism, EquationMechanism) for mechanism in mechanisms)
            and is_solvable(self._formula, self._unknown)
        )

    def recover(self, inputs: Sequence[Array], value: Array) -> NoiseEvidence:
        known = dict(zip(self.group.inputs, inputs, strict=True))
        bounds = solve(self._formula, self._unknown, value, known)
        loose = (bounds.low < bounds.high) & bool(self._slots)
        return NoiseEvidence(bounds, bounds.possible, loose)

    def noise(self, evidence: Sequence[Array], uniform: Array) -> Array:
        return normal_between(evidence[0], evidence[1], uniform)

    def replay(
        self, inputs: Sequence[Value], evidence: Sequence[Value], uniform: Sequence[Value]
    ) -> Value:
        return self.at_normal(inputs, apply(normal_between, *evidence, uniform[0]))

    def normal_bounds(self, facts: Mapping[str, Array]) -> tuple[Array, Array]:
        return finite_bounds(*self.evidence_in(facts).values)

    def at_normal(self, inputs: Sequence[Value], normal: Value) -> Value:
        return self.group.values(inputs, {self._unknown: normal})[self.group.node]


class Revealed(Recovery):
    """A latent that is another variable's normal noise.

    The evidence is its two bounds, and the centre and spread of the normal curve between them.
    """

    has_normal_noise = True

    def evidence_in(self, facts: Mapping[str, Array]) -> NoiseEvidence:
        low, high = self.normal_bounds(facts)
        curve = latent_posterior(self.group.expert, self.group.node, facts, low, high)
        return self.recover([low, high, *curve], facts[self.group.node])

    def recover(self, inputs: Sequence[Array], value: Array) -> NoiseEvidence:
        low, high, *curve = np.broadcast_arrays(*inputs)
        # Whether a row is possible is for the variable itself to say.
        return NoiseEvidence([low, high, *curve], np.ones(low.shape, dtype=bool), loose=low < high)

    def replay(
        self, inputs: Sequence[Value], evidence: Sequence[Value], uniform: Sequence[Value]
    ) -> Value:
        return apply(_on_curve_between, *evidence, uniform[0])

    def normal_bounds(self, facts: Mapping[str, Array]) -> tuple[Array, Array]:
        return latent_bounds(self.group.expert, self.group.node, facts)

    def at_normal(self, inputs: Sequence[Value], normal: Value) -> Value:
        return normal


def _on_curve_between(
    low: Array, high: Array, centre: Array, spread: Array, uniform: Array
) -> Array:
    standard = normal_between((low - centre) / spread, (high - centre) / spread, uniform)
    return np.asarray(np.clip(centre + spread * standard, low, high))


class _KeepingInputs(Recovery):
    """Another recovery, which gets some revealed latents as the row had them.

    A mechanism was fitted on those values, and its noise is recovered under them. So a twin whose
    other parents are the same must get them too. They follow the other recovery's evidence.
    """

    def __init__(self, inner: Recovery, places: Sequence[int]) -> None:
        super().__init__(inner.group)
        self._inner = inner
        self._places = places
        self.n_branches = inner.n_branches
        self.n_uniforms = inner.n_uniforms

    def evidence_in(self, facts: Mapping[str, Array]) -> NoiseEvidence:
        inputs = [facts[name] for name in self.group.inputs]
        return self._with_kept(self._inner.evidence_in(facts), inputs)

    def recover(self, inputs: Sequence[Array], value: Array) -> NoiseEvidence:
        return self._with_kept(self._inner.recover(inputs, value), inputs)

    def replay(
        self, inputs: Sequence[Value], evidence: Sequence[Value], uniform: Sequence[Value]
    ) -> Value:
        return self._inner.replay(*self._split(inputs, evidence), uniform)

    def branch(self, inputs: Sequence[Array], evidence: Sequence[Array]) -> Branches:
        return self._inner.branch(*self._split(inputs, evidence))

    def noise(self, evidence: Sequence[Array], uniform: Array) -> Array:
        return self._inner.noise(evidence[: -len(self._places)], uniform)

    def _with_kept(self, found: NoiseEvidence, inputs: Sequence[Array]) -> NoiseEvidence:
        return found._replace(values=[*found.values, *(inputs[place] for place in self._places)])

    def _split(
        self, inputs: Sequence[Value], evidence: Sequence[Value]
    ) -> tuple[list[Value], Sequence[Value]]:
        n_own = len(evidence) - len(self._places)
        kept = dict(zip(self._places, evidence[n_own:], strict=True))
        return [kept.get(place, value) for place, value in enumerate(inputs)], evidence[:n_own]


def keeping_revealed_inputs(recovery: Recovery, unless: Collection[str] = ()) -> Recovery:
    """Return the recovery that gives a variable the revealed latents that it was fitted on."""
    group = recovery.group
    kept = set(group.expert.revealed) - {*group.mechanism.drawn_parents, *unless}
    places = [place for place, name in enumerate(group.inputs) if name in kept]
    return _KeepingInputs(recovery, places) if places else recovery


def revealed_recoveries(expert: Expert, nodes: Iterable[str]) -> dict[str, Recovery]:
    """Return the recovery of each latent that holds the normal noise of one of some variables."""
    mechanisms = (expert.mechanisms[node] for node in nodes)
    return {
        mechanism.noise_parent: Revealed(NoiseGroup(expert, mechanism.noise_parent, hidden=()))
        for mechanism in mechanisms
        if isinstance(mechanism, Revealing)
    }


class _Enumerated(Recovery):
    """Each value of a finite latent is tried. The evidence is their posterior probabilities."""

    def __init__(self, group: NoiseGroup) -> None:
        super().__init__(group)
        mechanism = group.expert.mechanisms[group.noisy[0]]
        self._outcomes = np.asarray(mechanism.outcomes)
        self._prior = mechanism.probabilities([]).reshape(-1)

    def recover(self, inputs: Sequence[Array], value: Array) -> NoiseEvidence:
        # Bayes: P(latent | value) ∝ P(latent) where that latent gives the value, and 0 elsewhere.
        observed = Bounds(value, value)
        weights = [
            prior * observed.holds(self._given(inputs, np.full((1, 1), outcome)))
            for outcome, prior in zip(self._outcomes, self._prior, strict=True)
        ]
        mass = total(*weights)
        posterior = [weight / np.where(mass > 0, mass, 1) for weight in weights]
        loose = np.count_nonzero(weights, axis=0) > 1
        return NoiseEvidence(posterior, possible=mass > 0, loose=loose)

    def noise(self, evidence: Sequence[Array], uniform: Array) -> Array:
        return self._draw(uniform, *evidence)

    def replay(
        self, inputs: Sequence[Value], evidence: Sequence[Value], uniform: Sequence[Value]
    ) -> Value:
        return self._given(inputs, apply(self._draw, uniform[0], *evidence))

    def _draw(self, uniform: Array, *posterior: Array) -> Array:
        return np.asarray(self._outcomes[pick(np.array(posterior), uniform).astype(np.intp)])

    def _given(self, inputs: Sequence[Value], latent: Value) -> Value:
        return self.group.values(inputs, {}, {self.group.noisy[0]: latent})[self.group.node]


def recovery_for(
    group: NoiseGroup, hidden: Collection[str], moving: Collection[str], observed: Collection[str]
) -> Recovery:
    """Return a way to recover a group's noise, or refuse.

    A hidden latent that also feeds another of the `observed` is *shared*: the group alone does not
    give its posterior.
    """
    expert = group.expert
    mechanism = group.mechanism
    latents = [member for member in group.noisy if member != group.node]
    others = set(observed) - {group.node}
    shared = [name for name in latents if first_visible(expert.graph.succ, name, hidden) & others]
    is_one_latent_alone = len(latents) == 1 and group.noisy == latents
    if all(expert.mechanisms[member].functional for member in group.members):
        if not latents and mechanism.posterior is not None:
            return _Own(group, mechanism.posterior)
        if not shared and is_one_latent_alone and _is_finite(expert, latents[0]):
            return _Enumerated(group)
        if not shared and (solved := _Solved(group)).works():
            return solved
        if mechanism.domain.labels is None and _is_additive(group, moving):
            return _Residual(group)
    if isinstance(mechanism, Repaired):
        remedy = "A policy changes its value, so leave out the table and use simulated people"
    elif latents:
        remedy = f"Give the latent {(shared or latents)[0]!r} a column, or let it enter by addition"
    else:
        remedy = "Give it one source of noise that can be solved for, or additive noise"
    raise RowError(f"the noise of {group.node!r} cannot be recovered from any row. {remedy}.")


def _is_finite(expert: Expert, node: str) -> bool:
    outcomes = expert.mechanisms[node].outcomes
    return not expert.parents[node] and outcomes is not None and len(outcomes) <= _MAX_OUTCOMES


def _is_additive(group: NoiseGroup, moving: Collection[str]) -> bool:
    """Return whether no addend mixes noise with an input that a counterfactual moves."""
    noise = {slot for member in group.noisy for slot in group.slots(member)}
    return not any(
        keys & noise and keys & set(moving) for keys in map(inputs_of, _addends(group.formula()))
    )


def _addends(formula: Value) -> Iterator[Term]:
    """Yield the terms of which a formula is a weighted sum."""
    stack = [formula]
    seen = set()
    while stack:
        term = stack.pop()
        if not isinstance(term, Term) or term in seen:
            continue
        seen.add(term)
        is_constant = [not isinstance(arg, Term) for arg in term.args]
        is_times_constant = term.function is np.multiply and any(is_constant)
        is_over_constant = term.function is np.divide and is_constant[1]
        is_sum = term.function is total or isinstance(term.function, Finite)
        if is_sum or is_times_constant or is_over_constant:
            stack += term.args
        else:
            yield term
