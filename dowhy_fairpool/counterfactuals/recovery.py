"""Recover a variable's noise from a row, and replay it under other parents.

A variable's noise is its own, and that of the latents above it that have no column. A row may pin
that noise down. Where it does not, the noise is *loose*, and is drawn from its posterior.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple, SupportsIndex

import numpy as np

from ..equations.inversion import Bounds, is_solvable, normal_between, solve
from ..errors import RowError
from ..experts.expert import Expert
from ..experts.kernels import ClassifierKernel, EquationKernel, FunctionalKernel
from ..mechanisms.base import noise_interval
from ..mechanisms.formulas import Finite, Input, Term, Value, apply, inputs_of, pick, total
from ..runtime.arrays import Array
from ..structure.graphs import by_name, first_visible, search

_MOST_OUTCOMES = 256


class Evidence(NamedTuple):
    """What rows say about a variable's noise. Every array has shape ``(rows, 1)``."""

    values: Sequence[Array]
    possible: Array
    loose: Array


def protected_and_descendants(
    expert: Expert, protected: Collection[str], resolving: Collection[str]
) -> set[str]:
    """Return the protected variables and what follows them, in this expert's graph."""
    return set(search(expert.graph.succ, protected, resolving))


class NoiseGroup:
    """A variable together with the hidden latents above it."""

    def __init__(self, expert: Expert, node: str, hidden: Collection[str]) -> None:
        self.expert, self.node, self.kernel = expert, node, expert.kernels[node]
        self.inputs = by_name(first_visible(expert.parents, node, hidden))
        self.members = expert.upstream([node], self.inputs)
        self.noisy = [member for member in self.members if expert.kernels[member].random]
        self.foreign = any(expert.kernels[member].foreign for member in self.members)

    def slots(self, member: str) -> list[tuple[str, str, int]]:
        """Return the keys of a member's noise."""
        kernel = self.expert.kernels[member]
        count = kernel.equation.n_slots if isinstance(kernel, EquationKernel) else 1
        return [("noise", member, slot) for slot in range(count)]

    def values(
        self,
        inputs: Sequence[Value],
        noise: Mapping[tuple[str, str, int], Value],
        given: Mapping[str, Value] | None = None,
    ) -> dict[str, Value]:
        """Return the inputs and the members. Noise that is not given is 0."""
        values = {**dict(zip(self.inputs, inputs, strict=True)), **(given or {})}
        for member in self.members:
            if member not in values:
                parents = [values[parent] for parent in self.expert.parents[member]]
                draws = [noise.get(slot, np.zeros((1, 1))) for slot in self.slots(member)]
                values[member] = self.expert.kernels[member].value(parents, draws)
        return values

    def parents(self, inputs: Sequence[Value]) -> list[Value]:
        """Return the variable's parents, where no hidden one is noisy."""
        values = self.values(inputs, {}, {self.node: None})
        return [values[parent] for parent in self.expert.parents[self.node]]

    def formula(self) -> Value:
        """Return the variable as a formula of its inputs and of all its noise."""
        noise = {slot: Input(slot) for member in self.noisy for slot in self.slots(member)}
        return self.values([Input(name) for name in self.inputs], noise)[self.node]


class Recovery(ABC):
    """One way to recover noise."""

    #: The encoded values that `chances` gives the probabilities of; None if it does not work.
    outcomes: Array | None = None

    def __init__(self, group: NoiseGroup) -> None:
        self.group = group

    @abstractmethod
    def recover(self, inputs: Sequence[Array], value: Array) -> Evidence:
        """Return what the factual inputs and value say about the noise."""

    @abstractmethod
    def replay(self, inputs: Sequence[Value], evidence: Sequence[Value], uniform: Value) -> Value:
        """Return the value under other inputs. `uniform` picks from the posterior."""

    def chances(self, inputs: Sequence[Array], evidence: Sequence[Array]) -> Array:
        """Return the probability of each of the `outcomes` under other inputs."""
        raise NotImplementedError

    def impossible(self, row: SupportsIndex) -> RowError:
        """Return the refusal of a row that no noise explains."""
        return RowError(
            f"the value of {self.group.node!r} is impossible given {self.group.inputs}, so its "
            "noise cannot be recovered. Correct the row, or give the model room for it.",
            row,
        )


def _pinned(values: Array, shape: tuple[int, ...]) -> Evidence:
    values = np.broadcast_to(values, shape)
    return Evidence([values], np.isfinite(values), np.zeros(shape, dtype=bool))


class _Residual(Recovery):
    """The noise adds up to one residual, whatever it is made of."""

    def recover(self, inputs: Sequence[Array], value: Array) -> Evidence:
        return _pinned(value - self.group.values(inputs, {})[self.group.node], value.shape)

    def replay(self, inputs: Sequence[Value], evidence: Sequence[Value], uniform: Value) -> Value:
        return apply(total, self.group.values(inputs, {})[self.group.node], evidence[0])


class _Inverse(Recovery):
    """The mechanism undoes itself."""

    def recover(self, inputs: Sequence[Array], value: Array) -> Evidence:
        assert isinstance(self.group.kernel, FunctionalKernel)
        return _pinned(self.group.kernel.recover(self.group.parents(inputs), value), value.shape)

    def replay(self, inputs: Sequence[Value], evidence: Sequence[Value], uniform: Value) -> Value:
        return self.group.kernel.value(self.group.parents(inputs), evidence)


class _Ranked(Recovery):
    """A label confines uniform noise to that label's stretch of cumulative probability."""

    def __init__(self, group: NoiseGroup) -> None:
        super().__init__(group)
        self.outcomes = group.kernel.outcomes

    def recover(self, inputs: Sequence[Array], value: Array) -> Evidence:
        low, high = noise_interval(self.group.kernel.chances(self.group.parents(inputs)), value)
        return Evidence([low, high], low < high, np.ones(value.shape, dtype=bool))

    def replay(self, inputs: Sequence[Value], evidence: Sequence[Value], uniform: Value) -> Value:
        noise = apply(_between, *evidence, uniform)
        return self.group.kernel.value(self.group.parents(inputs), [noise])

    def chances(self, inputs: Sequence[Array], evidence: Sequence[Array]) -> Array:
        low, high = evidence
        reached = np.cumsum(self.group.kernel.chances(self.group.parents(inputs)), axis=0)
        reached[-1] = np.inf
        share = (np.clip(reached, low, high) - low) / (high - low)
        return np.asarray(np.diff(share, axis=0, prepend=0))


def _between(low: Array, high: Array, uniform: Array) -> Array:
    return np.asarray(high - (1 - uniform) * (high - low))


class _Solved(Recovery):
    """An equation is solved for its one draw, or only checked if it has none."""

    def __init__(self, group: NoiseGroup) -> None:
        super().__init__(group)
        self._formula = group.formula()
        self._slots = [slot for member in group.noisy for slot in group.slots(member)]
        self._unknown = self._slots[0] if self._slots else ("noise", group.node, 0)

    def works(self) -> bool:
        kernels = [self.group.expert.kernels[member] for member in self.group.noisy]
        return (
            len(self._slots) <= 1
            and all(isinstance(kernel, EquationKernel) for kernel in kernels)
            and is_solvable(self._formula, self._unknown)
        )

    def recover(self, inputs: Sequence[Array], value: Array) -> Evidence:
        known = dict(zip(self.group.inputs, inputs, strict=True))
        bounds = solve(self._formula, self._unknown, value, known)
        return Evidence(bounds, bounds.possible, (bounds.low < bounds.high) & bool(self._slots))

    def replay(self, inputs: Sequence[Value], evidence: Sequence[Value], uniform: Value) -> Value:
        noise = {self._unknown: apply(normal_between, *evidence, uniform)}
        return self.group.values(inputs, noise)[self.group.node]


class _Enumerated(Recovery):
    """Each value of a finite latent is tried."""

    def __init__(self, group: NoiseGroup) -> None:
        super().__init__(group)
        kernel = group.expert.kernels[group.noisy[0]]
        self._outcomes = np.asarray(kernel.outcomes)
        self._prior = kernel.chances([]).reshape(-1)

    def recover(self, inputs: Sequence[Array], value: Array) -> Evidence:
        observed = Bounds(value, value)
        weights = [
            prior * observed.holds(self._given(inputs, np.full((1, 1), outcome)))
            for outcome, prior in zip(self._outcomes, self._prior, strict=True)
        ]
        mass = total(*weights)
        posterior = [weight / np.where(mass > 0, mass, 1) for weight in weights]
        return Evidence(posterior, mass > 0, np.count_nonzero(weights, axis=0) > 1)

    def replay(self, inputs: Sequence[Value], evidence: Sequence[Value], uniform: Value) -> Value:
        return self._given(inputs, apply(self._draw, uniform, *evidence))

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
    expert, kernel = group.expert, group.kernel
    latents = [member for member in group.noisy if member != group.node]
    shared = [
        latent
        for latent in latents
        if first_visible(expert.graph.succ, latent, hidden) & set(observed) - {group.node}
    ]
    if all(expert.kernels[member].functional for member in group.members):
        if not latents and isinstance(kernel, ClassifierKernel):
            return _Ranked(group)
        if not latents and isinstance(kernel, FunctionalKernel) and kernel.invertible:
            return _Inverse(group)
        if not shared and latents and group.noisy == latents[:1] and _is_finite(expert, latents[0]):
            return _Enumerated(group)
        if not shared and (solved := _Solved(group)).works():
            return solved
        if kernel.domain.labels is None and _is_additive(group, moving):
            return _Residual(group)
    if latents:
        remedy = f"Give the latent {(shared or latents)[0]!r} a column, or let it enter by addition"
    else:
        remedy = "Give it one source of noise that can be solved for, or additive noise"
    raise RowError(f"the noise of {group.node!r} cannot be recovered from any row. {remedy}.")


def _is_finite(expert: Expert, node: str) -> bool:
    outcomes = expert.kernels[node].outcomes
    return not expert.parents[node] and outcomes is not None and len(outcomes) <= _MOST_OUTCOMES


def _is_additive(group: NoiseGroup, moving: Collection[str]) -> bool:
    """Return whether no addend mixes noise with an input that a counterfactual moves."""
    noise = {slot for member in group.noisy for slot in group.slots(member)}
    return not any(
        keys & noise and keys & set(moving) for keys in map(inputs_of, _addends(group.formula()))
    )


def _addends(formula: Value) -> Iterator[Term]:
    stack, seen = [formula], set()
    while stack:
        term = stack.pop()
        if not isinstance(term, Term) or term in seen:
            continue
        seen.add(term)
        known = [not isinstance(arg, Term) for arg in term.args]
        scaled = (term.function is np.multiply and any(known)) or (
            term.function is np.divide and known[1]
        )
        if term.function is total or isinstance(term.function, Finite) or scaled:
            stack += term.args
        else:
            yield term
