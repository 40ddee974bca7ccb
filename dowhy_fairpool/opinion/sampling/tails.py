"""Find noise whose far tail matters to the target, though the draws can hardly reach it.

Each noise in turn is set to some levels in both tails, with all others at their median. If a level
too rare to be drawn adds more to the variance than any ordinary one, the replicates' spread says
little about the error.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...counterfactuals.recovery import EngineStep, Replayed
from ...errors import FairPoolError
from ...models.expert import Expert
from ...models.walk import Drawn, walk
from ...runtime.arrays import Array, take_rows
from ...runtime.randomness import Stream, seeded
from .engine import ArrayEngine

_MAX_ROWS = 50


@dataclass(frozen=True)
class _Probe(Stream):
    """Puts the noise that is asked for n-th at the levels, in the n-th stretch of the draws."""

    levels: Array = field(default_factory=lambda: np.empty(0))
    asked: list[str] = field(default_factory=list)

    def uniform(self, slot: object = 0) -> Array:
        draws = np.full(self.size, 0.5)
        if len(self.levels):
            stretch = draws[1 + len(self.asked) * len(self.levels) :][: len(self.levels)]
            stretch[:] = self.levels[: len(stretch)]
            self.asked.append(self.node)
        return draws[None]

    def sample(self, draw: Callable[[int], Array]) -> Array:
        with seeded(0, self.generators):
            return np.repeat(np.asarray(draw(1)), self.size, axis=0)


def variable_with_rare_tail(
    expert: Expert, engine: ArrayEngine, inputs: Mapping[Any, Array]
) -> str | None:
    """Return a variable whose undrawn tail would sway the mean of one of the first rows, if any."""
    ordinary = [0.25, 0.05, 0.01, min(20 / engine.n_samples, 0.25)]
    rare = 0.3 / engine.n_samples / 10.0 ** np.arange(4)
    tail_probabilities = np.r_[ordinary, rare]  # (n_levels,)
    levels = np.r_[tail_probabilities, 1 - tail_probabilities]  # the lower tail, then the upper
    sampled = {step.node for step in engine.sampled}

    def target_with(size: int, asked: list[str]) -> Array:
        """Return the target at the probes' draws: ``(n_rows, size)``, or less if it is constant."""

        def noise(node: str) -> Sequence[Array]:
            own = levels if node in sampled else levels[:0]
            probe = _Probe(0, node, size, expert.generators, levels=own, asked=asked)
            return expert.mechanisms[node].noise(probe)

        steps: list[EngineStep] = [
            Replayed(step.recovery, len(step.evidence), uniform=None)
            if isinstance(step, Replayed)
            else Drawn(expert, step.node, noise)
            for step in engine.steps
        ]
        known = walk(steps, held=take_rows(inputs, slice(_MAX_ROWS)))
        return np.atleast_2d(known[engine.outcome.node])

    # A first pass with one draw finds which noises there are.
    asked: list[str] = []
    with suppress(FairPoolError), np.errstate(all="ignore"):
        target_with(1, asked)
        target = target_with(1 + len(asked) * len(levels), [])
        if target.shape[1] == 1:
            return None
        at_median = target[:, :1]  # (n_rows, 1)
        # (n_rows, n_noises, 2 tails, n_levels)
        changes = (target[:, 1:] - at_median).reshape(len(target), len(asked), 2, -1)
        # A level adds about P(tail) * change² to the variance.
        variances = changes**2 * tail_probabilities
        of_rare = variances[..., len(ordinary) :].max(axis=(2, 3))  # (n_rows, n_noises)
        of_ordinary = variances[..., : len(ordinary)].max(axis=(1, 2, 3))  # (n_rows,)
        rounding = 1e-24 * at_median**2
        _, swaying = np.nonzero(of_rare > of_ordinary[:, None] + rounding)
        if len(swaying):
            return asked[int(swaying[0])]
    return None
