"""A compiled equation: its formula, and its probabilities where they have a closed form."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...runtime.arrays import Array
from ...tables.domains import Domain
from ..formulas import (
    Finite,
    Input,
    OneHot,
    Term,
    Value,
    apply,
    inputs_of,
    recode,
    substitute,
)
from ..normal import normal_mass
from .compiler import Compiler
from .distributions import Choice, checked_probabilities
from .inversion import Bounds, is_solvable, solve
from .syntax import Statement


class Equation:
    """One variable as a formula of its encoded parents and of standard normal noise."""

    def __init__(
        self, statement: Statement, parents: Mapping[str, Domain], declared: Collection[str]
    ) -> None:
        compiler = Compiler(statement.name, parents, declared)
        typed = compiler.compile(statement.expression)
        self.name = statement.name
        self.parents = list(parents)
        self.parent_domains = tuple(parents.values())
        self.domain = Domain(typed.labels)
        self.n_slots = compiler.n_slots
        self.line = statement.line
        self.text = statement.text
        self._numbers = [compiler.number_of(label) for label in typed.labels or ()]
        cause = "; ".join(sorted(typed.needs)) or "it overflows"
        self.check = Finite(
            f"the variable {self.name!r} (line {statement.line}) is not finite: {cause}. Correct "
            "the equation, or the values that reach it."
        )
        self.formula = self._encoded(self._checked(typed.value, bool(typed.needs)))
        probabilities = self._probabilities_of(typed.value) if typed.labels else None
        self.draws_a_label = probabilities is not None and self.n_slots > 0
        if probabilities is None and typed.labels and self.invertible:
            inputs = [Input(("parent", name)) for name in self.parents]
            probabilities = apply(
                _SolvedProbabilities(self.formula, self.parents, self.domain.size), *inputs
            )
        self._probabilities = (
            None if probabilities is None else self._checked(probabilities, bool(typed.needs))
        )

    @property
    def has_probabilities(self) -> bool:
        """Whether the probability of each label is known in closed form."""
        return self._probabilities is not None

    @cached_property
    def invertible(self) -> bool:
        """Whether a row confines the noise to one interval."""
        return self.n_slots <= 1 and is_solvable(self.formula, ("noise", 0))

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        """Return the encoded value."""
        return _as_matrix(substitute(self.formula, self._inputs(parents, noise)))

    def probabilities(self, parents: Sequence[Value]) -> Value:
        """Return the probability of each label, if `has_probabilities`."""
        return substitute(self._probabilities, self._inputs(parents, ()))

    def noise_bounds(self, parents: Sequence[Array], value: Array) -> Bounds:
        """Return the interval of noise that gives the value, if the equation is `invertible`."""
        return solve(self.formula, ("noise", 0), value, self._inputs(parents, ()))

    def _inputs(self, parents: Sequence[Value], noise: Sequence[Value]) -> dict[object, Value]:
        named = zip(self.parents, parents, strict=True)
        return {("parent", name): parent for name, parent in named} | {
            ("noise", slot): draws for slot, draws in enumerate(noise)
        }

    def _checked(self, value: Value, may_fail: bool) -> Value:
        return apply(self.check, value) if may_fail else value

    def _encoded(self, value: Value) -> Value:
        return recode(value, self._numbers, range(len(self._numbers)))

    def _probabilities_of(self, value: Value) -> Value | None:
        if not _is_random(value):
            return apply(_Certain(self.domain.size), self._encoded(value))
        first, *others = value.args or (value,)
        if isinstance(value.function, Choice) and not _is_random(others[0]):
            places = [self._numbers.index(number) for number in value.function.values]
            same = places == list(range(self.domain.size))
            return others[0] if same else apply(_Spread(places, self.domain.size), others[0])
        if value.function is np.where and not _is_random(first):
            branches = [self._probabilities_of(branch) for branch in others]
            if all(branch is not None for branch in branches):
                return apply(np.where, first, *branches)
        return None


class _Certain(OneHot):
    def __call__(self, codes: Array) -> Array:
        return np.where(np.isnan(codes), np.nan, super().__call__(codes))


@dataclass(frozen=True, eq=False)
class _SolvedProbabilities:
    """Each label's probability, as that of the noise that gives it, however rare."""

    formula: Value
    parents: Sequence[str]
    n_classes: int

    def __call__(self, *parents: Array) -> Array:
        known = {("parent", name): x for name, x in zip(self.parents, parents, strict=True)}
        shape = np.broadcast_shapes((1, 1), *map(np.shape, parents))
        bounds = (
            solve(self.formula, ("noise", 0), np.full(shape, float(code)), known)
            for code in range(self.n_classes)
        )
        return checked_probabilities(
            *(np.where(each.possible, normal_mass(*each), 0) for each in bounds)
        )


class _Spread:
    """Move some labels' probabilities to their places among all the labels."""

    def __init__(self, places: list[int], n_classes: int) -> None:
        self._places = places
        self._n_classes = n_classes

    def __call__(self, probabilities: Array) -> Array:
        spread = np.zeros((self._n_classes, *probabilities.shape[1:]))
        spread[self._places] = probabilities
        return spread


def _is_random(value: Value) -> bool:
    return any(isinstance(key, tuple) and key[0] == "noise" for key in inputs_of(value))


def _as_matrix(value: Value) -> Value:
    return value if isinstance(value, Term) else np.atleast_2d(value)
