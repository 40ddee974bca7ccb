"""The two ways to get a variable that is not held: draw it afresh, or replay its noise."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ..adapters.kinds.kernel import Branches, branches_of
from ..counterfactuals.recovery import Recovery
from ..experts.expert import Expert
from ..mechanisms.formulas import Value
from ..runtime.arrays import Array

# Held values by variable, and evidence by (variable, number).
StepValues: TypeAlias = Mapping[Any, Value]

_LEAST_POINTS = 10


class Drawn:
    """A variable drawn from its own mechanism."""

    def __init__(self, expert: Expert, node: str, noise: Callable[[str], Sequence[Array]]) -> None:
        self.kernel = kernel = expert.kernels[node]
        self.noise = partial(noise, node)
        self.node, self.inputs = node, expert.parents[node]
        self.evidence: list[Hashable] = []
        self.random, self.foreign, self.outcomes = kernel.random, kernel.foreign, kernel.outcomes
        self.functional, self.domain = kernel.functional, kernel.domain
        self.smooth = kernel.smooth
        #: About how many values `branch` gives a row; 0 if it does not work.
        self.n_branches = 0 if self.outcomes is None else len(self.outcomes)

    def value(self, values: StepValues) -> Value:
        """Return its value for each row and draw."""
        return self.kernel.value([values[name] for name in self.inputs], self.noise())

    def probabilities(self, values: StepValues) -> Value:
        """Return the probability of each of its outcomes."""
        return self.kernel.probabilities([values[name] for name in self.inputs])

    def branch(self, values: StepValues, n_rows: int) -> Branches:
        """Return each value that it can take in each row, with its probability."""
        outcomes = np.asarray(self.outcomes)
        chances = np.broadcast_to(self.probabilities(values), (len(outcomes), n_rows, 1))
        return branches_of(chances[:, :, 0], outcomes)


class Replayed:
    """A variable that keeps the person's own noise. Without `uniform`, the row pins it down."""

    functional = True

    def __init__(
        self, recovery: Recovery, n_evidence: int, uniform: Sequence[Array] | None
    ) -> None:
        self.recovery = recovery
        self._uniform = uniform or [np.full((1, 1), 0.5)] * recovery.n_uniforms
        self.node, self.inputs = recovery.group.node, recovery.group.inputs
        self.evidence: list[Hashable] = [(self.node, place) for place in range(n_evidence)]
        self.random, self.foreign = uniform is not None, recovery.group.foreign
        self.smooth = recovery.group.expert.kernels[self.node].smooth
        self.n_branches, self.domain = recovery.n_branches, recovery.group.kernel.domain

    def value(self, values: StepValues) -> Value:
        """Return its value for each row and draw."""
        return self.recovery.replay(*self._arguments(values), self._uniform)

    def branch(self, values: StepValues, n_rows: int) -> Branches:
        """Return each value that it can take in each row, with its probability."""
        return self.recovery.branch(*self._arguments(values))

    def _arguments(self, values: StepValues) -> tuple[list[Value], list[Value]]:
        return [values[name] for name in self.inputs], [values[key] for key in self.evidence]


Step: TypeAlias = Drawn | Replayed


class Condensed(Drawn):
    """A numeric root as a few weighted points that keep its first moments (Gauss quadrature).

    That is nearly exact for what is smooth in it, as fitted mechanisms are.
    """

    def __init__(self, root: Drawn, n_points: int) -> None:
        vars(self).update(vars(root))
        values, chances = np.asarray(root.outcomes), root.probabilities({}).reshape(-1)
        scaled = 2 * (values - values.min()) / np.ptp(values) - 1
        basis = np.linalg.qr(
            np.polynomial.chebyshev.chebvander(scaled, n_points - 1) * np.sqrt(chances)[:, None]
        )[0]
        self.outcomes, vectors = np.linalg.eigh((basis.T * values) @ basis)
        self._weights, self.n_branches = vectors[0] ** 2, n_points

    def probabilities(self, values: StepValues) -> Value:
        return self._weights[:, None, None]


def with_condensed_roots(steps: Sequence[Step], target: Drawn, most_cases: int) -> list[Step]:
    """Condense the numeric roots, where all that reads them is smooth, to about so many cases."""
    if not all(step.smooth for step in (*steps, target)):
        return list(steps)
    roots = [step for step in steps if isinstance(step, Drawn) and not step.inputs]
    numeric = [step for step in roots if not step.domain.size and step.n_branches > _LEAST_POINTS]
    others = math.prod(step.n_branches for step in roots if step not in numeric)
    n_points = max(round((most_cases / others) ** (1 / max(len(numeric), 1))), _LEAST_POINTS)
    return [
        Condensed(s, n_points)
        if isinstance(s, Drawn) and s in numeric and s.n_branches > 2 * n_points
        else s
        for s in steps
    ]
