"""A compiled equation, and the gcm mechanisms that carry one."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from dowhy import gcm
from dowhy.gcm.causal_mechanisms import (
    InvertibleFunctionalCausalModel,
    ProbabilityEstimatorModel,
    StochasticModel,
)
from scipy.special import ndtri

from ...errors import FairPoolError, RowError
from ...runtime.arrays import Array
from ...runtime.randomness import EDGE, Stream, hashed_uniform
from ...tables.domains import Domain, encode_matrix
from ..mechanisms.base import Fixed
from ..mechanisms.formulas import (
    Finite,
    Input,
    OneHot,
    Term,
    Value,
    apply,
    first_row,
    inputs_of,
    recode,
    substitute,
)
from ..mechanisms.normal import normal_between, normal_mass
from .compiler import Compiler
from .distributions import Choice, Quantile, checked_probabilities
from .inversion import Bounds, is_solvable, solve
from .syntax import Statement

_DRAWS_FOR_PROBABILITIES = 400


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

    def draw_noise(self, parents: Sequence[Array], value: Array) -> Array:
        """Return noise that gives the value: the only one, or one drawn from the posterior."""
        if not self.invertible:
            raise FairPoolError(
                f"The noise of {self.name!r} cannot be recovered. Give it one distribution, which "
                "enters through steps that can be undone."
            )
        bounds = self.noise_bounds(parents, value)
        if not bounds.possible.all():
            row = first_row(~bounds.possible)
            raise RowError(f"Row {row}: no noise gives this value of {self.name!r}. Check it.", row)
        return normal_between(*bounds, np.clip(np.random.random(value.shape), EDGE, 1))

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


def _as_count_if_whole(shape: Any) -> Any:
    """Return a whole number as an integer, since NumPy's samplers refuse a count as a float."""
    number = np.asarray(shape, dtype=float).item()
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


class _EquationHolder(Fixed):
    def __init__(self, equation: Equation) -> None:
        self.equation = equation

    def _column(self, parents: Sequence[Array], noise: Sequence[Array], size: int) -> Array:
        values = self.equation.check(self.equation.value(parents, noise))
        return self.equation.domain.decode(np.broadcast_to(values, (size, 1)).copy())


class EquationRoot(_EquationHolder, StochasticModel):
    """An equation without parents."""

    def draw_samples(self, num_samples: int) -> Array:
        formula = self.equation.formula
        if isinstance(formula, Term) and isinstance(formula.function, Quantile):
            shapes = formula.args[1:]
            if not any(isinstance(shape, Term) for shape in shapes):
                # scipy's own samplers are many times faster than its quantile functions.
                arguments = map(_as_count_if_whole, shapes) if formula.function.discrete else shapes
                draws = formula.function.family.rvs(*arguments, size=(num_samples, 1))
                return self.equation.check(draws.astype(float))
        noise = np.random.standard_normal((self.equation.n_slots, num_samples, 1))
        return self._column([], list(noise), num_samples)


class EquationMechanism(_EquationHolder, InvertibleFunctionalCausalModel):
    """An equation with parents.

    gcm holds one number of noise for a node. For an equation with several draws, that number is
    a key from which they are all derived.
    """

    @property
    def invertible(self) -> bool:
        """Whether `estimate_noise` works."""
        return self.equation.invertible

    def draw_noise_samples(self, num_samples: int) -> Array:
        return np.random.standard_normal((num_samples, 1))

    def evaluate(self, parent_samples: Array, noise_samples: Array) -> Array:
        noise = np.asarray(noise_samples, dtype=float).reshape(-1, 1)
        slots = [noise, *(_derived(noise, slot) for slot in range(1, self.equation.n_slots))]
        return self._column(self._parents(parent_samples), slots, len(parent_samples))

    def estimate_noise(self, target_samples: Array, parent_samples: Array) -> Array:
        value = self.equation.domain.encode_all(target_samples.reshape(-1))[:, None]
        return self.equation.draw_noise(self._parents(parent_samples), value)

    def _parents(self, parent_samples: Array) -> list[Array]:
        return encode_matrix(parent_samples, self.equation.parent_domains)


class LabelEquationMechanism(EquationMechanism, ProbabilityEstimatorModel):
    """An equation whose values are labels. gcm measures influence on their probabilities."""

    def estimate_probabilities(self, parent_samples: Array) -> Array:
        equation = self.equation
        parents = self._parents(parent_samples)
        if equation.has_probabilities:
            probabilities = equation.probabilities(parents)
        else:
            stream = Stream(0, equation.name, _DRAWS_FOR_PROBABILITIES)
            noise = [ndtri(stream.uniform(slot)) for slot in range(equation.n_slots)]
            drawn = OneHot(equation.domain.size)(equation.value(parents, noise))
            probabilities = drawn.mean(axis=-1, keepdims=True)
        shape = equation.domain.size, len(parent_samples), 1
        return np.broadcast_to(probabilities, shape)[:, :, 0].T.copy()


class _EquationClassifier(Fixed, gcm.ClassificationModel):
    """A text equation's probabilities, with the labels sorted as gcm's classifiers have them."""

    def __init__(self, equation: Equation) -> None:
        self._mechanism = LabelEquationMechanism(equation)
        self._labels = np.array(equation.domain.labels, dtype=object)

    @property
    def classes(self) -> list[str]:
        return sorted(self._labels)

    def predict_probabilities(self, X: Any) -> Array:
        return self._mechanism.estimate_probabilities(X)[:, np.argsort(self._labels)]

    def predict(self, X: Array) -> Array:
        return np.asarray(
            self._labels[self._mechanism.estimate_probabilities(X).argmax(axis=1), None]
        )


class TextEquationMechanism(EquationMechanism, gcm.ClassifierFCM):
    """An equation whose values are text. gcm averages effects on text only for a classifier."""

    def __init__(self, equation: Equation) -> None:
        EquationMechanism.__init__(self, equation)
        gcm.ClassifierFCM.__init__(self, _EquationClassifier(equation))


def mechanism_of(equation: Equation) -> EquationRoot | EquationMechanism:
    """Return the gcm mechanism that suits an equation."""
    if not equation.parents:
        return EquationRoot(equation)
    if equation.domain.is_text:
        return TextEquationMechanism(equation)
    return (LabelEquationMechanism if equation.draws_a_label else EquationMechanism)(equation)


def _derived(key: Array, slot: int) -> Array:
    """Return standard normal noise from the key's bits."""
    return np.asarray(ndtri(hashed_uniform(key.copy().view(np.uint64), slot)))
