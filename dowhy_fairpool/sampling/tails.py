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

from ..counterfactuals.recovery import EngineStep, Replayed
from ..errors import FairPoolError
from ..experts.expert import Expert
from ..experts.walk import Drawn, walk
from ..runtime.arrays import Array, take_rows
from ..runtime.randomness import Stream, seeded
from .engine import ArrayEngine

_MOST_ROWS = 50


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
    chances = np.tile(np.r_[ordinary, rare], 2)
    levels = np.r_[chances[:8], 1 - chances[8:]]
    sampled = {step.node for step in engine.sampled}

    def target_with(size: int, asked: list[str]) -> Array:
        def noise(node: str) -> Sequence[Array]:
            own = levels if node in sampled else levels[:0]
            probe = _Probe(0, node, size, expert.generators, levels=own, asked=asked)
            return expert.kernels[node].noise(probe)

        steps: list[EngineStep] = [
            Replayed(step.recovery, len(step.evidence), uniform=None)
            if isinstance(step, Replayed)
            else Drawn(expert, step.node, noise)
            for step in engine.steps
        ]
        known = walk(steps, held=take_rows(inputs, slice(_MOST_ROWS)))
        return np.atleast_2d(known[engine.outcome.node])

    asked: list[str] = []
    with suppress(FairPoolError), np.errstate(all="ignore"):
        target_with(1, asked)
        target = target_with(1 + len(asked) * len(levels), [])
        if target.shape[1] > 1:
            changes = (target[:, 1:] - target[:, :1]).reshape(len(target), len(asked), 2, 8)
            variances = changes**2 * chances[:8]
            far = variances[..., 4:].max(axis=(2, 3))
            near = variances[..., :4].max(axis=(1, 2, 3))
            for _, place in np.argwhere(far > near[:, None] + 1e-24 * target[:, :1] ** 2):
                return asked[int(place)]
    return None
