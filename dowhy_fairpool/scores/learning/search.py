"""Minimise the loss within some limits, by the augmented Lagrangian method.

Each round constrains smooth surrogates, measures the true figures on held-out rows and twins, and
corrects the constraints by how the two differ.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ...runtime.arrays import Array
from ...runtime.progress import progress
from .limits import Limit, Trial
from .objective import Objective
from .thresholds import LEARNING


class Search:
    """The unconstrained weights save a loss of `saved`, which is the unit of the penalty."""

    def __init__(self, objective: Objective, limits: Sequence[Limit], saved: float) -> None:
        self._objective = objective
        self._limits = limits
        self._saved = saved
        self._multipliers = [np.zeros(1)] * len(limits)

    def run(self, start: Array, rank_gap: float, measure: Callable[[Array], Trial]) -> None:
        """Give `measure` the weights of each round. `rank_gap` is about that which is wanted."""
        objective = self._objective
        last = measure(start)
        with progress("Searching", LEARNING.usual_rounds) as advance:
            for number in range(LEARNING.max_rounds):
                if self._is_done(last, number):
                    break
                for limit in self._limits:
                    # Late rounds aim further in, to be sure of ending inside.
                    margin = 0 if limit.is_met(last) else 0.02 * max(number - 3, 0) ** 2
                    limit.aim_from(last, margin)
                curvatures = objective.curvatures(last.weights, 0.02 * self._saved / rank_gap**2)
                steps = LEARNING.later_round_steps if number else LEARNING.first_round_steps
                weights = objective.minimise(self._penalised_loss, last.weights, curvatures, steps)
                self._update_multipliers(weights)
                # A constant score has no gap, but is of no use.
                if not np.ptp(objective.scores(weights), axis=0).max() > 1e-9:
                    break
                last = measure(weights)
                advance(1)

    def _is_done(self, last: Trial, n_rounds: int) -> bool:
        if n_rounds < 2 or not all(limit.is_met(last) for limit in self._limits):
            return False
        pairs = zip(self._limits, self._multipliers, strict=True)
        is_tight = all(limit.is_reached(last) for limit, each in pairs if each.any())
        # Where the bias binds, or figures move in jumps, a limit may never be nearly used up.
        return is_tight or n_rounds > LEARNING.usual_rounds + 1

    def _penalised_loss(self, weights: Array) -> tuple[float, Array]:
        """Return the augmented Lagrangian and its gradient."""
        strength = LEARNING.constraint_weight * self._saved
        value, gradient = self._objective.loss(weights, keep_calibrated=True)
        for limit, multipliers in zip(self._limits, self._multipliers, strict=True):
            violations = limit.violations(weights)
            if (excess := np.maximum(violations.values + multipliers, 0)).any():
                value += strength * float(excess @ excess) / 2
                gradient += strength * violations.gradient(excess)
        return value, gradient

    def _update_multipliers(self, weights: Array) -> None:
        """Raise the multiplier of each constraint that the weights still violate."""
        self._multipliers = [
            np.clip(limit.violations(weights).values + multipliers, 0, 1)
            for limit, multipliers in zip(self._limits, self._multipliers, strict=True)
        ]
