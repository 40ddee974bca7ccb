"""Simulated people, whose noise stays the same whatever is set."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ..models.expert import Expert
from ..models.walk import Known, Rule, walk
from ..runtime.arrays import Array, distinct_rows
from ..structure.graphs import search
from .variants import Variants

#: The children that are shown the group's protected values. The others get the reference's.
Switched: TypeAlias = frozenset[str]


class Switches(NamedTuple):
    """Some sets of switches."""

    sets: Sequence[Switched]
    #: By child, which of the sets switch it. Each has the shape ``(n_sets,)``.
    is_on: Mapping[str, Array]


AS_IT_IS = Switches([frozenset()], {})


@dataclass(frozen=True)
class SimulatedPeople:
    """One run of people. A variable is worked out once for each set of switches that reach it."""

    expert: Expert
    seed: int
    size: int
    #: The variables that are not drawn.
    settled: Mapping[str, Array]
    #: The encoded protected values that a switched child is shown in place of the settled ones.
    switched_to: Mapping[str, float] = field(default_factory=dict)
    _noise: dict[str, list[Array]] = field(default_factory=dict, init=False)
    _values: dict[tuple[str, Switched], Array] = field(default_factory=dict, init=False)
    _above: dict[str, list[str]] = field(default_factory=dict, init=False)

    def under(
        self, repaired: Expert, settled: Mapping[str, Array], touched: Collection[str]
    ) -> SimulatedPeople:
        """Return the same people in a repaired model, keeping what the repair cannot reach."""
        people = SimulatedPeople(repaired, self.seed, self.size, settled)
        if settled.keys() == self.settled.keys() and all(
            np.array_equal(settled[name], self.settled[name]) for name in settled
        ):
            reached = search(repaired.graph.succ, touched)
            people._values.update({k: x for k, x in self._values.items() if k[0] not in reached})
        people._noise.update({n: x for n, x in self._noise.items() if n not in touched})
        return people

    def seen_by(self, child: str, names: Iterable[str], switched: Switched) -> dict[str, Array]:
        """Return some variables as a child sees them, with its own copy of the protected ones."""
        shown = self._shown_to(child, switched)
        return {
            name: shown[name] if name in shown else self.value(name, switched) for name in names
        }

    def variants(self, child: str, name: str, switches: Switches) -> Variants:
        """Return a variable as a child sees it, under every set of switches."""
        above = [child] if name in self.switched_to else self._drawn_above(name)
        reaching = [switches.is_on[node] for node in above if node in switches.is_on]
        sets, of_set = distinct_rows(reaching, len(switches.sets))
        seen = [self.seen_by(child, [name], switches.sets[place])[name] for place in sets]
        return Variants(np.column_stack(seen), of_set if len(sets) > 1 else None)

    def value(self, node: str, switched: Switched) -> Array:
        """Return a variable's encoded values, with shape ``(size,)``."""
        if node in self.settled:
            return self.settled[node]
        if (key := self._key(node, switched)) not in self._values:
            keys = {name: self._key(name, switched) for name in self._drawn_above(node)}
            kept = {name: self._values[own] for name, own in keys.items() if own in self._values}
            steps = [Rule(n, partial(self._follow, n, switched)) for n in keys if n not in kept]
            known = walk(steps, held={**self.settled, **kept})
            self._values.update({keys[step.node]: known[step.node] for step in steps})
        return self._values[key]

    def _follow(self, node: str, switched: Switched, known: Known) -> Array:
        expert = self.expert
        if node not in self._noise and expert.mechanisms[node].functional:
            self._noise[node] = expert.simulated_noise(node, self.seed, self.size)
        seen = {**known, **self._shown_to(node, switched)}
        return expert.follow(node, seen, self.seed, self.size, self._noise.get(node))

    def _shown_to(self, child: str, switched: Switched) -> dict[str, Array]:
        """Return the protected values that a child gets in place of the settled ones."""
        if child not in switched:
            return {}
        return {name: np.full(self.size, code) for name, code in self.switched_to.items()}

    def _key(self, node: str, switched: Switched) -> tuple[str, Switched]:
        return node, switched.intersection(self._drawn_above(node))

    def _drawn_above(self, node: str) -> list[str]:
        """Return a variable and its causes, up to the settled ones, parents first."""
        if node not in self._above:
            self._above[node] = self.expert.upstream([node], self.settled)
        return self._above[node]
