"""Search for the least loss within a budget, by the method of multipliers.

Each round limits the smooth gaps, measures the true ones, and moves the limits by their ratio.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..mechanisms.fitting.solver import minimise
from ..runtime.arrays import Array
from .budget import Budget
from .objective import Objective

_MOST_ROUNDS = 9
# The penalty on the log of a gap over its limit, in units of the loss that the features can save.
_STRENGTH = 3.0


def search_within(
    objective: Objective,
    weights: Array,
    saved: float,
    budget: Budget,
    measure: Callable[[Array], pd.DataFrame],
) -> list[tuple[Array, pd.DataFrame]]:
    """Return the weights of each round, with their gaps on the held-out twins.

    It starts from the unconstrained `weights`, which save a loss of `saved` against a constant.
    """
    tried = [(weights, measure(weights))]
    multipliers = np.zeros((len(tried[0][1]), objective.n_logits))
    for round_ in range(_MOST_ROUNDS):
        used = budget.used(tried[-1][1])
        if used.max() <= 1 and (round_ == 0 or (round_ > 1 and used.max() >= 0.97)):
            break
        if not tried[-1][1]["rank_gap"].max() > 0:  # The twins no longer give a direction.
            break
        aim = max(float(tried[-1][1]["rank_gap"].max() / used.max()), 1e-4)
        smooth = objective.smooth_gaps(weights, aim / 5)[0].max(axis=1)
        # Late rounds aim lower, to be sure of ending inside the budget.
        margin = 0.99 - 0.02 * max(round_ - 3, 0) ** 2 * (used.max() > 1)
        limits = (margin * smooth / np.maximum(used, 1e-6))[:, None]

        def penalised(
            weights: Array,
            aim: float = aim,
            limits: Array = limits,
            multipliers: Array = multipliers,
        ) -> tuple[float, Array]:
            gaps, slope_of = objective.smooth_gaps(weights, aim / 5)
            excess = np.maximum(np.log(gaps / limits) + multipliers, 0)
            value, slope = objective.loss(weights)
            return value + _STRENGTH * saved * float((excess**2).sum()) / 2, slope + slope_of(
                _STRENGTH * saved * excess / gaps
            )

        curvatures = objective.curvatures(weights, 0.02 * saved / aim**2)
        weights = minimise(penalised, weights, curvatures, 60 if round_ == 0 else 30)[0]
        multipliers = np.clip(
            np.log(objective.smooth_gaps(weights, aim / 5)[0] / limits) + multipliers, 0, 1
        )
        # One score for everyone has no gap, and is no predictor.
        if not np.ptp(objective.scores(weights), axis=0).max() > 1e-9:
            break
        tried.append((weights, measure(weights)))
    return tried
