"""An equation that an expert wrote."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from ...runtime.arrays import Array
from ...runtime.randomness import Stream
from ...tables.domains import Domain
from ..equations.equation import (
    Equation,
    EquationMechanism,
    EquationRoot,
    LabelEquationMechanism,
    TextEquationMechanism,
    mechanism_of,
)
from ..equations.syntax import parse
from ..mechanisms.foreign import GcmType
from ..mechanisms.formulas import Value
from .kernel import Kernel, Part, Site

_FIELDS = {
    "text": "equation.text",
    "line": "equation.line",
    "parents": "equation.parents",
    "parent_domains": "equation.parent_domains",
}


def _parsed(text: str, line: int, parents: Sequence[str], domains: Sequence[Domain]) -> Any:
    (statement,) = parse(text).values()
    by_parent = dict(zip(parents, domains, strict=True))
    declared = {*parents, statement.name}
    return mechanism_of(Equation(replace(statement, line=line), by_parent, declared))


class EquationKernel(Kernel):
    """A formula of the parents, and of standard normal noise for each distribution in it.

    Its noise may lie in a latent above it. So twins solve the formulas of both together, and do
    not call `recover`.
    """

    parts = tuple(
        Part("equation", each, _FIELDS, _parsed)
        for each in (EquationRoot, EquationMechanism, LabelEquationMechanism, TextEquationMechanism)
    )
    functional = True
    foreign = False
    has_solvable_formula = True

    @classmethod
    def of(cls, mechanism: Any, site: Site) -> Kernel | None:
        if _is_equation(mechanism) and mechanism.equation.parent_domains == site.parent_domains:
            return cls(mechanism.equation)
        return None

    @classmethod
    def describe(cls, mechanism: Any, parents: Sequence[str]) -> dict[str, str] | None:
        return {"kind": "equation"} if _is_equation(mechanism) else None

    def __init__(self, equation: Equation) -> None:
        super().__init__(GcmType(equation.domain))
        self._equation = equation
        self.n_slots = equation.n_slots
        self.random = equation.n_slots > 0
        self.has_normal_noise = equation.n_slots == 1 and equation.invertible
        if equation.has_probabilities:
            self.outcomes = np.arange(self.domain.size, dtype=float)

    def noise(self, stream: Stream) -> Sequence[Array]:
        return [ndtri(stream.uniform(slot)) for slot in range(self.n_slots)]

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        return self._equation.value(parents, noise)

    def probabilities(self, parents: Sequence[Value]) -> Value:
        return self._equation.probabilities(parents)

    def from_normal(self, normal: Value) -> Sequence[Value]:
        return [normal]

    def normal_bounds(self, parents: Sequence[Array], value: Array) -> tuple[Array, Array]:
        return self._equation.noise_bounds(parents, value)


def _is_equation(mechanism: Any) -> bool:
    return isinstance(mechanism, EquationRoot | EquationMechanism)
