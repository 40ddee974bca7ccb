"""Walk down a graph, given what is held and the noise.

Whatever computes variables from their causes calls `walk`. The callers differ only in their
*steps*. A step is one variable together with the source of its noise:

- `Drawn` has noise that the caller gives, such as the draws that all rows share.
- `Expert.simulated_steps` have the noise of simulated people.
- `recovery.Replayed` has the noise that was recovered from a row.
- A `Rule` is any other function.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from .formulas import Value
from .mechanism import Branches, branches_of

if TYPE_CHECKING:
    from .expert import Expert

#: Values by variable, and the evidence about a variable's noise by ``(variable, number)``.
Known: TypeAlias = Mapping[Any, Value]


class Step(Protocol):
    """How one variable follows from what is known before it."""

    @property
    def node(self) -> str:
        """The variable."""

    def value(self, known: Known, /) -> Value:
        """Return the variable's value."""


def walk(steps: Iterable[Step], held: Known) -> dict[Any, Value]:
    """Return what is held, and the value of every step that is not held.

    The steps come causes first. The values may be arrays, or lazy formulas.
    """
    known = dict(held)
    for step in steps:
        if step.node not in known:
            known[step.node] = step.value(known)
    return known


class Rule(NamedTuple):
    """A step that is given as a function."""

    node: str
    value: Callable[[Known], Value]


class Drawn:
    """A variable that follows its own mechanism. `noise` gives a variable's noise by its name."""

    def __init__(self, expert: Expert, node: str, noise: Callable[[str], Sequence[Value]]) -> None:
        mechanism = expert.mechanisms[node]
        self.node = node
        self.mechanism = mechanism
        self.noise = partial(noise, node)
        self.inputs = expert.parents[node]
        self.evidence: list[Hashable] = []
        # What the engines plan by. `Mechanism` says what each means.
        self.domain = mechanism.domain
        self.functional = mechanism.functional
        self.random = mechanism.random
        self.is_external = mechanism.is_external
        self.smooth = mechanism.smooth
        self.outcomes = mechanism.outcomes
        #: How many values `branch` gives a row; 0 if it does not work.
        self.n_branches = 0 if self.outcomes is None else len(self.outcomes)

    def value(self, known: Known) -> Value:
        """Return its value for each row and draw."""
        return self.mechanism.value([known[name] for name in self.inputs], self.noise())

    def probabilities(self, known: Known) -> Value:
        """Return the probability of each of its outcomes, which are on the first axis."""
        return self.mechanism.probabilities([known[name] for name in self.inputs])

    def branch(self, known: Known, n_rows: int) -> Branches:
        """Return each value that it can take in each row, with its probability."""
        outcomes = np.asarray(self.outcomes)
        probabilities = np.broadcast_to(self.probabilities(known), (len(outcomes), n_rows, 1))
        return branches_of(probabilities[:, :, 0], outcomes)
