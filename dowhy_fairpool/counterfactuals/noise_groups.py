"""What a counterfactual moves, and whose noise each variable carries."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ..models.expert import Expert
from ..models.formulas import Input, Value
from ..models.walk import Drawn, walk
from ..structure.graphs import by_name, first_visible, search


def protected_and_descendants(
    expert: Expert, protected: Collection[str], resolving: Collection[str]
) -> set[str]:
    """Return the protected variables and what follows them, in this expert's graph."""
    return set(search(expert.graph.succ, protected, resolving))


class NoiseGroup:
    """A variable together with the hidden latents above it.

    In ``A -> X <- U <- Z``, where U has no column, the group of X has the `members` U and X, and
    the `inputs` A and Z.
    """

    def __init__(self, expert: Expert, node: str, hidden: Collection[str]) -> None:
        self.expert = expert
        self.node = node
        self.mechanism = expert.mechanisms[node].inner
        self.inputs = by_name(first_visible(expert.parents, node, hidden))
        self.members = expert.upstream([node], self.inputs)
        self.noisy = [member for member in self.members if expert.mechanisms[member].random]
        self.is_external = any(expert.mechanisms[member].is_external for member in self.members)

    def slots(self, member: str) -> list[tuple[str, str, int]]:
        """Return the keys of a member's noise."""
        return [("noise", member, slot) for slot in range(self.expert.mechanisms[member].n_slots)]

    def values(
        self,
        inputs: Sequence[Value],
        noise: Mapping[tuple[str, str, int], Value],
        given: Mapping[str, Value] | None = None,
    ) -> dict[str, Value]:
        """Return the inputs and the members. Noise that is not given is 0."""

        def noise_of(member: str) -> list[Value]:
            return [noise.get(slot, np.zeros((1, 1))) for slot in self.slots(member)]

        held = dict(zip(self.inputs, inputs, strict=True)) | dict(given or {})
        steps = (Drawn(self.expert, name, noise_of) for name in self.members if name not in held)
        return walk(steps, held)

    def parents(self, inputs: Sequence[Value]) -> list[Value]:
        """Return the parents that `mechanism` gets, where no hidden one is noisy."""
        values = self.values(inputs, {}, {self.node: None})
        parents = [values[parent] for parent in self.expert.parents[self.node]]
        return self.expert.mechanisms[self.node].inner_parents(parents)

    def probabilities(self, inputs: Sequence[Value]) -> Value:
        """Return the probability of each of the variable's labels, where no hidden one is noisy."""
        return self.mechanism.probabilities(self.parents(inputs))

    def formula(self) -> Value:
        """Return the variable as a formula of its inputs and of all its noise."""
        noise = {slot: Input(slot) for member in self.noisy for slot in self.slots(member)}
        return self.values([Input(name) for name in self.inputs], noise)[self.node]
