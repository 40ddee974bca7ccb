"""Minimise the loss within a budget, by the augmented Lagrangian method.

Each round constrains smooth surrogates of the gaps, measures the true gaps on held-out twins, and
corrects the constraints by how the two differ.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Array
from ...runtime.progress import progress
from .objective import Objective
from .options import Budget
from .thresholds import LEARNING
from .training_worlds import Measured


class Trial(NamedTuple):
    """Some weights, and what they reach on the held-out twins."""

    weights: Array
    measured: Measured


def search_within(
    objective: Objective,
    start: Array,
    saved: float,
    budget: Budget,
    measure: Callable[[Array], Measured],
) -> None:
    """Give `measure` each round's weights. The unconstrained `start` saves a loss of `saved`."""
    last = Trial(start, measure(start))
    limits = _Limits(objective, budget, saved, last.measured)
    with progress("Searching", LEARNING.usual_rounds) as advance:
        for number in range(LEARNING.max_rounds):
            # At a rank gap of 0 the constraint has no gradient.
            if _is_done(budget, last, number) or not last.measured.gaps["rank_gap"].max() > 0:
                break
            limits.aim_from(last, number)
            curvatures = objective.curvatures(last.weights, 0.02 * saved / limits.aim**2)
            steps = LEARNING.later_round_steps if number else LEARNING.first_round_steps
            weights = objective.minimise(limits.penalised_loss, last.weights, curvatures, steps)
            limits.update_multipliers(weights)
            # A constant score has no gap, but is of no use.
            if not np.ptp(objective.scores(weights), axis=0).max() > 1e-9:
                break
            last = Trial(weights, measure(weights))
            advance(1)


def _is_done(budget: Budget, last: Trial, n_rounds: int) -> bool:
    if not budget.allows(last.measured.gaps):
        return False
    gap_used = budget._replace(rank_bias=None).used(last.measured.gaps).max()
    # If the bias is the active constraint, the gap may never come near its own limit.
    given_up = budget.rank_bias is not None and n_rounds > LEARNING.usual_rounds + 1
    return bool(n_rounds == 0 or (n_rounds > 1 and gap_used >= LEARNING.gap_reached) or given_up)


class _Limits:
    """The bounds on the smooth surrogates in one round, and their Lagrange multipliers."""

    def __init__(self, objective: Objective, budget: Budget, saved: float, first: Measured) -> None:
        self._objective = objective
        self._budget = budget
        self._strength = LEARNING.constraint_weight * saved
        self._gap_multipliers = np.zeros((len(first.gaps), objective.n_logits))
        # For each world, by logit and ordered pair of settings.
        self._bias_multipliers = [np.zeros(1)] * len(first.gaps)

    def aim_from(self, last: Trial, number: int) -> None:
        """Set the limits that would have put the last trial just within the budget."""
        gaps = last.measured.gaps
        used = self._budget._replace(rank_bias=None).used(gaps)
        #: About the rank gap that is wanted.
        self.aim = float(np.clip(gaps["rank_gap"].max() / max(used.max(), 1e-6), 1e-4, 1))
        smooth = self._objective.smooth_figures(last.weights, self.aim / 5)
        # Late rounds aim lower, to be sure of ending inside the budget.
        safety_margin = 0.02 * max(number - 3, 0) ** 2 * (not self._budget.allows(gaps))
        ratios = (LEARNING.gap_aim - safety_margin) / np.maximum(used, 1e-6)
        self._gaps = (ratios * smooth.gaps.max(axis=1))[:, None]
        if self._budget.rank_bias is not None:
            self._bias = max(LEARNING.bias_aim - 2 * safety_margin, 0) * self._budget.rank_bias
            self._bias_unit = max(self._budget.rank_bias, self.aim / 4)
            pairs = zip(last.measured.mean_changes, smooth.mean_changes, strict=True)
            self._offsets = [true - own for true, own in pairs]

    def penalised_loss(self, weights: Array) -> tuple[float, Array]:
        """Return the augmented Lagrangian and its gradient."""
        smooth = self._objective.smooth_figures(weights, self.aim / 5)
        excess = np.maximum(np.log(smooth.gaps / self._gaps) + self._gap_multipliers, 0)
        penalty = float((excess**2).sum())
        of_changes = None
        if self._budget.rank_bias is not None:
            by_pair = self._bias_excess(smooth.mean_changes)
            penalty += sum(float((each**2).sum()) for each in by_pair)
            of_changes = [(x.sum(axis=2) - x.sum(axis=1)) / self._bias_unit for x in by_pair]
        value, gradient = self._objective.loss(weights, keep_calibrated=True)
        gradient += self._strength * smooth.gradient(excess / smooth.gaps, of_changes)
        return value + self._strength * penalty / 2, gradient

    def update_multipliers(self, weights: Array) -> None:
        """Raise the multiplier of each constraint that the weights still violate."""
        smooth = self._objective.smooth_figures(weights, self.aim / 5)
        excess = np.log(smooth.gaps / self._gaps) + self._gap_multipliers
        self._gap_multipliers = np.clip(excess, 0, 1)
        if self._budget.rank_bias is not None:
            by_pair = self._bias_excess(smooth.mean_changes)
            self._bias_multipliers = [np.minimum(each, 1) for each in by_pair]

    def _bias_excess(self, mean_changes: list[Array]) -> list[Array]:
        worlds = zip(mean_changes, self._offsets, self._bias_multipliers, strict=True)
        return [
            np.maximum((_differences(own + offset) - self._bias) / self._bias_unit + multipliers, 0)
            for own, offset, multipliers in worlds
        ]


def _differences(mean_changes: Array) -> Array:
    return np.asarray(mean_changes[:, :, None] - mean_changes[:, None, :])
