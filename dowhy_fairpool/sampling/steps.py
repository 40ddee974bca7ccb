"""The two ways to get a variable that is not held: draw it afresh, or replay its noise."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..counterfactuals.recovery import Recovery
from ..experts.expert import Expert
from ..mechanisms.formulas import Value
from ..runtime.arrays import Array

# Held values by variable, and evidence by (variable, number).
Values: TypeAlias = Mapping[Any, Value]


class Drawn:
    """A variable drawn from its own mechanism."""

    def __init__(self, expert: Expert, node: str, noise: Callable[[str], Sequence[Array]]) -> None:
        self._kernel = kernel = expert.kernels[node]
        self._noise = noise
        self.node, self.inputs = node, expert.parents[node]
        self.evidence: list[Hashable] = []
        self.random, self.foreign, self.outcomes = kernel.random, kernel.foreign, kernel.outcomes
        self.functional, self.domain = kernel.functional, kernel.domain

    @property
    def branches(self) -> int:
        """About how many of its outcomes are possible at once."""
        return 0 if self.outcomes is None else len(self.outcomes)

    def value(self, values: Values) -> Value:
        """Return its value for each row and draw."""
        return self._kernel.value([values[name] for name in self.inputs], self._noise(self.node))

    def chances(self, values: Values) -> Value:
        """Return the probability of each of its outcomes."""
        return self._kernel.chances([values[name] for name in self.inputs])


class Replayed:
    """A variable that keeps the person's own noise."""

    functional = True

    def __init__(self, recovery: Recovery, n_evidence: int, uniform: Array | None) -> None:
        self.recovery, self._uniform = (
            recovery,
            np.full((1, 1), 0.5) if uniform is None else uniform,
        )
        self.node, self.inputs = recovery.group.node, recovery.group.inputs
        self.evidence: list[Hashable] = [(self.node, place) for place in range(n_evidence)]
        self.random, self.foreign = uniform is not None, recovery.group.foreign
        self.outcomes, self.domain = recovery.outcomes, recovery.group.kernel.domain

    @property
    def branches(self) -> int:
        """About how many of its outcomes are possible at once. A label's noise spans few."""
        return 0 if self.outcomes is None else min(len(self.outcomes), 3)

    def value(self, values: Values) -> Value:
        """Return its value for each row and draw."""
        return self.recovery.replay(*self._arguments(values), self._uniform)

    def chances(self, values: Values) -> Value:
        """Return the probability of each of its outcomes."""
        return self.recovery.chances(*self._arguments(values))

    def _arguments(self, values: Values) -> tuple[list[Value], list[Value]]:
        return [values[name] for name in self.inputs], [values[key] for key in self.evidence]


Step: TypeAlias = Drawn | Replayed
