"""Find the best model of the target within a budget."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..mechanisms.fitting.blocks import Block
from ..runtime.arrays import Array
from .budget import Budget
from .features import Examples
from .objective import Objective
from .outcomes import ScoreModel, squared_errors
from .search import search_within
from .training_worlds import TrainingWorlds

# A mean gap is not quite in proportion to the scores' spread, so shrinking aims a little lower.
_SHRINKING_MARGIN, _MOST_SHRINKING_STEPS = 0.998, 30


class Reached(NamedTuple):
    """A mechanism of the target, or None if none is within the budget, and the gaps reached."""

    mechanism: Any
    gaps: pd.DataFrame
    #: The share of the scores' spread that is left, once they meet a mean gap.
    shrunk_to: float = 1.0


class Problem:
    """A regression and the twins that limit it. All budgets share this."""

    def __init__(self, examples: Examples, blocks: list[Block], worlds: TrainingWorlds) -> None:
        self._examples, self._blocks, self._worlds = examples, blocks, worlds
        self.objective = Objective(examples, blocks, worlds.fitted)
        #: The most accurate weights, and the loss that they save against a constant.
        self.start, self._saved = self.objective.unconstrained()

    def best_model_within_budget(self, budget: Budget) -> Reached:
        """Return the most accurate model that the search finds within a budget."""

        def measure(weights: Array) -> pd.DataFrame:
            return self._worlds.measure(self._model(weights, budget, quick=True).mechanism())

        def error(weights: Array) -> float:
            reached = self._shrink_to_budget(self._model(weights, budget, quick=True), budget)
            return float(squared_errors(reached.mechanism, self._examples).sum())

        tried = search_within(self.objective, self.start, self._saved, budget, measure)
        within = [weights for weights, gaps in tried if budget.allows(gaps)]
        if not within and budget.mean_gap is not None:  # Shrinking can still meet a mean gap.
            rank_only = Budget(rank_gap=budget.rank_gap or np.inf, mean_gap=None)
            within = [weights for weights, gaps in tried if rank_only.allows(gaps)]
        if not within:
            least = min((gaps for _, gaps in tried), key=lambda gaps: budget.used(gaps).max())
            return Reached(mechanism=None, gaps=least)
        best = self._model(min(within, key=error), budget, quick=False)
        reached = self._shrink_to_budget(best, budget)
        return reached if budget.allows(reached.gaps) else reached._replace(mechanism=None)

    def _model(self, weights: Array, budget: Budget, *, quick: bool) -> ScoreModel:
        scores, straight = self.objective.scores(weights), budget.mean_gap is not None
        return ScoreModel(
            self._examples, self._blocks, weights, scores, straight=straight, quick=quick
        )

    def _shrink_to_budget(self, model: ScoreModel, budget: Budget) -> Reached:
        """Pull the scores towards their mean until they meet the budget's mean gap."""
        factor = 1.0
        for _ in range(_MOST_SHRINKING_STEPS):
            mechanism = model.mechanism(shrunk_to=factor)
            gaps = self._worlds.measure(mechanism)
            largest = gaps["mean_gap"].max()
            if budget.mean_gap is None or largest <= budget.mean_gap:
                break
            factor *= _SHRINKING_MARGIN * budget.mean_gap / largest
        return Reached(mechanism, gaps, shrunk_to=factor)
