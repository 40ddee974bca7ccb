"""Sum over a small discrete background exactly, instead of sampling it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import rows_at
from ..runtime.arrays import Array, take_rows
from .expectation import Expectation
from .steps import Step

_MOST_LEAVES = 2_000
_MOST_AT_ONCE = 30_000


def count_leaves(steps: Sequence[Step]) -> int | None:
    """Return about how many cases a row splits into, or None if they cannot be listed cheaply."""
    leaves = math.prod(step.branches for step in steps if step.random)
    return leaves if 0 < leaves <= _MOST_LEAVES else None


class Enumeration:
    """Splits each row into weighted cases, one variable at a time, and averages the target."""

    def __init__(self, steps: Sequence[Step], target: Expectation, reads: Sequence[str]) -> None:
        self._steps, self._target, self._reads = steps, target, reads

    def __call__(self, inputs: Mapping[Any, Array], n_rows: int, bounds: Array) -> Array:
        """Return means as an `Expectation` does."""
        sums = []
        pending: list[tuple[int, Array, Array, dict[str, Array]]] = [
            (0, np.arange(n_rows), np.ones(n_rows), {})
        ]
        while pending:
            done, owner, weight, drawn = pending.pop()
            if len(owner) > _MOST_AT_ONCE and owner[0] != owner[-1]:
                # Cut between rows, so that a row's sum does not depend on its neighbours.
                cut = np.searchsorted(owner, (owner[0] + owner[-1]) // 2, side="right")
                for half in (slice(cut, None), slice(cut)):
                    pending.append((done, owner[half], weight[half], take_rows(drawn, half)))
                continue
            step = self._steps[done] if done < len(self._steps) else None
            keys = [*step.inputs, *step.evidence] if step else self._reads
            values = {key: drawn[key] if key in drawn else inputs[key][owner] for key in keys}
            with rows_at(owner.__getitem__):
                if step:
                    pending.append((done + 1, *_branch(step, values, owner, weight, drawn)))
                else:
                    means = self._target(values, len(owner), bounds) * weight[:, None]
                    starts = np.flatnonzero(np.diff(owner, prepend=-1))
                    sums.append(np.add.reduceat(means, starts, axis=1))
        return np.concatenate(sums, axis=1)


def _branch(
    step: Step, values: Mapping[Any, Array], owner: Array, weight: Array, drawn: dict[str, Array]
) -> tuple[Array, Array, dict[str, Array]]:
    if not step.random:
        value = np.broadcast_to(step.value(values), (len(owner), 1))
        return owner, weight, drawn | {step.node: value}
    outcomes = np.asarray(step.outcomes)
    chances = np.broadcast_to(step.chances(values), (len(outcomes), len(owner), 1))[:, :, 0].T
    cases, picks = np.nonzero(chances)
    drawn = take_rows(drawn, cases) | {step.node: outcomes[picks, None]}
    return owner[cases], weight[cases] * chances[cases, picks], drawn
