"""An equation that an expert wrote."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from ...errors import FairPoolError, RowError
from ...runtime.arrays import Array
from ...runtime.randomness import Stream
from ...tables.domains import Domain
from ..equations.distributions import ScipyQuantile
from ..equations.equation import Equation
from ..equations.syntax import parse
from ..formulas import Term, Value, first_row
from ..mechanism import KeyedStream, NormalNoise, Part
from ..normal import draw_normal_between


class EquationMechanism(NormalNoise):
    """A formula of the parents, and of standard normal noise for each distribution in it.

    Its noise may lie in a latent above it. So twins solve the formulas of both together, and it
    has no posterior of its own.
    """

    is_given = True

    def __init__(self, equation: Equation) -> None:
        self.equation = equation
        self.parent_domains = equation.parent_domains
        self.domain = equation.domain
        self.n_slots = equation.n_slots
        if equation.has_probabilities:
            self.outcomes = np.arange(self.domain.size, dtype=float)
        if self.domain.is_text:
            # gcm's classifiers have their labels sorted.
            self.gcm_classes = np.argsort(np.array(self.domain.labels, dtype=object))
        elif equation.draws_a_label:
            self.gcm_classes = np.arange(self.domain.size)

    @classmethod
    def parts(cls) -> Sequence[Part]:
        fields = ("text", "line", "parents", "parent_domains")
        return (Part("equation", cls, {name: f"equation.{name}" for name in fields}, _parsed),)

    def describe(self, parents: Sequence[str]) -> dict[str, str]:
        return {"kind": "equation"}

    def noise(self, stream: Stream) -> Sequence[Array]:
        return [ndtri(stream.uniform(slot)) for slot in range(self.n_slots)]

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        return self.equation.value(parents, noise)

    def probabilities(self, parents: Sequence[Value]) -> Value:
        return self.equation.probabilities(parents)

    @property
    def normal_noise(self) -> NormalNoise | None:
        return self if self.n_slots == 1 and self.equation.invertible else None

    def from_normal(self, normal: Value) -> Sequence[Value]:
        return [normal]

    def normal_bounds(self, parents: Sequence[Array], value: Array) -> tuple[Array, Array]:
        return self.equation.noise_bounds(parents, value)

    @property
    def gcm_invertible(self) -> bool:
        return self.equation.invertible

    def at_gcm_noise(self, parents: Sequence[Array], noise: Array) -> Array:
        normal = np.asarray(noise, dtype=float).reshape(-1, 1)
        further = self.noise(KeyedStream(normal))[1:] if self.n_slots > 1 else []
        return self.equation.check(self.value(parents, [normal, *further]))

    def estimate_gcm_noise(self, parents: Sequence[Array], value: Array) -> Array:
        name = self.equation.name
        if not self.equation.invertible:
            raise FairPoolError(
                f"The noise of {name!r} cannot be recovered. Give it one distribution, which "
                "enters through steps that can be undone."
            )
        bounds = self.equation.noise_bounds(parents, value)
        if not bounds.possible.all():
            row = first_row(~bounds.possible)
            raise RowError(f"Row {row}: no noise gives this value of {name!r}. Check it.", row)
        return draw_normal_between(*bounds, value.shape)

    def draw(self, parents: Sequence[Array], size: int) -> Array:
        """Draw a root. gcm draws a variable with parents through its noise."""
        formula = self.equation.formula
        if isinstance(formula, Term) and isinstance(formula.function, ScipyQuantile):
            shapes = formula.args[1:]
            if not any(isinstance(shape, Term) for shape in shapes):
                # scipy's own samplers are many times faster than its quantile functions.
                arguments = map(_as_count_if_whole, shapes) if formula.function.discrete else shapes
                draws = formula.function.family.rvs(*arguments, size=(size, 1))
                return self.equation.check(draws.astype(float))
        noise = np.random.standard_normal((self.n_slots, size, 1))
        return self.equation.check(self.value(parents, list(noise)))


def _as_count_if_whole(shape: Any) -> Any:
    """Return a whole number as an integer, since NumPy's samplers refuse a count as a float."""
    number = np.asarray(shape, dtype=float).item()
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _parsed(
    text: str, line: int, parents: Sequence[str], domains: Sequence[Domain]
) -> EquationMechanism:
    (statement,) = parse(text).values()
    by_parent = dict(zip(parents, domains, strict=True))
    declared = {*parents, statement.name}
    return EquationMechanism(Equation(replace(statement, line=line), by_parent, declared))
