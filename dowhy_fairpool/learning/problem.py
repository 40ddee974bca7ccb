"""Find the best model of the target within a budget."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..mechanisms.fitted import chances_of_logits
from ..runtime.arrays import Array
from .budget import Budget
from .features import Examples
from .objective import Objective
from .outcomes import ScoreModel, predictions_of, ranking_errors, squared_errors
from .search import Trial, search_within
from .simple_scores import has_few_values, simple_scores
from .terms import Terms
from .training_worlds import Measured, TrainingWorlds

# A mean gap is not quite in proportion to the scores' spread, so shrinking aims a little lower.
_SHRINKING_MARGIN, _MOST_SHRINKING_STEPS = 0.998, 30


class Reached(NamedTuple):
    """A mechanism of the target, or None if none is within the budget, and the gaps reached."""

    mechanism: Any
    gaps: pd.DataFrame
    #: The share of the scores' spread that is left, once they meet a mean gap.
    shrunk_to: float = 1.0


def most_accurate_model(examples: Examples, terms: Terms) -> Any:
    """Return the mechanism that has the least loss, with no twins to limit it."""
    objective = Objective(examples.for_ranking(), terms, worlds=[])
    weights = objective.unconstrained()[0]
    return ScoreModel(
        examples, terms, weights, objective.scores(weights), straight=False
    ).mechanism()


def errors_of(predicted: Array, examples: Examples, budget: Budget) -> Array:
    """Return each example's error. Unless a mean gap is limited, only a score's order counts."""
    if budget.mean_gap is None and examples.labels.size <= 2:
        return ranking_errors(predicted[:, -1], examples.for_ranking())
    return squared_errors(predicted, examples)


class Problem:
    """A regression and the twins that limit it. All budgets share this."""

    def __init__(
        self, examples: Examples, terms: Terms, worlds: TrainingWorlds, moving: Collection[int]
    ) -> None:
        self._examples, self._ranked = examples, examples.for_ranking()
        self.terms, self.worlds, self._moving = terms, worlds, moving
        self.objective = Objective(self._ranked, terms, worlds.fitted)
        #: The most accurate weights, and the loss that they save against a constant.
        self.start, self._saved = self.objective.unconstrained()
        self._measured: dict[tuple[bytes, bool], Measured] = {}

    def best_model_within_budget(self, budget: Budget) -> Reached:
        """Return the most accurate model within a budget, of the search's and the simple ones."""
        measure = partial(self._measure, budget=budget)
        start = Trial(self.start, measure(self.start))
        trials = search_within(self.objective, start, self._saved, budget, measure)
        candidates = [trial.weights for trial in trials]
        found_one = any(budget.allows(trial.measured.gaps) for trial in trials)
        if len(trials) > 1 and (not found_one or has_few_values(self._examples)):
            candidates += self._simple_scores
        if budget.mean_gap is not None and found_one:
            candidates = [each for each in candidates if budget.allows(measure(each).gaps)]
        # Shrinking can still meet a mean gap.
        ranks_only = budget._replace(rank_gap=budget.rank_gap or np.inf, mean_gap=None)
        candidates.sort(key=partial(self._error, budget=budget))
        for weights in candidates:
            if ranks_only.allows(measure(weights).gaps):
                reached = self._shrink_to_budget(self._model(weights, budget, quick=False), budget)
                if budget.allows(reached.gaps):
                    return reached
        least = min((measure(each).gaps for each in candidates), key=lambda x: budget.used(x).max())
        return Reached(mechanism=None, gaps=least)

    @cached_property
    def _simple_scores(self) -> list[Array]:
        return simple_scores(self.objective, self.terms, self._ranked, self.start, self._moving)

    def _measure(self, weights: Array, budget: Budget) -> Measured:
        """Return what some weights reach. Ranks need no calibration, so only a mean gap gets it."""
        key = weights.tobytes(), budget.mean_gap is None
        if key not in self._measured:
            score: Any = partial(_uncalibrated, self.terms.function(weights))
            if budget.mean_gap is not None:
                score = partial(
                    predictions_of, self._model(weights, budget, quick=True).mechanism()
                )
            self._measured[key] = self.worlds.measure(score)
        return self._measured[key]

    def _error(self, weights: Array, budget: Budget) -> float:
        if budget.mean_gap is None and self.objective.n_logits == 1:
            return float(ranking_errors(self.objective.scores(weights)[:, 0], self._ranked).sum())
        model, reached = self._model(weights, budget, quick=True), self._measure(weights, budget)
        largest = reached.gaps["mean_gap"].max()
        fits = budget.mean_gap is None or largest <= budget.mean_gap
        mechanism = model.mechanism(1.0 if fits else budget.mean_gap / largest)
        predicted = predictions_of(mechanism, self._examples.columns, len(self._examples.values))
        return float(squared_errors(predicted, self._examples).sum())

    def _model(self, weights: Array, budget: Budget, *, quick: bool) -> ScoreModel:
        scores, straight = self.objective.scores(weights), budget.mean_gap is not None
        return ScoreModel(
            self._examples, self.terms, weights, scores, straight=straight, quick=quick
        )

    def _shrink_to_budget(self, model: ScoreModel, budget: Budget) -> Reached:
        """Pull the scores towards their mean until they meet the budget's mean gap."""
        factor = 1.0
        for _ in range(_MOST_SHRINKING_STEPS):
            mechanism = model.mechanism(shrunk_to=factor)
            gaps = self.worlds.measure(partial(predictions_of, mechanism)).gaps
            largest = gaps["mean_gap"].max()
            if budget.mean_gap is None or largest <= budget.mean_gap:
                break
            factor *= _SHRINKING_MARGIN * budget.mean_gap / largest
        return Reached(mechanism, gaps, shrunk_to=factor)


def _uncalibrated(function: Any, columns: Sequence[Array], n_rows: int) -> Array:
    """Return one linear score or, for several labels, their probabilities."""
    scores = function.of_columns(columns, n_rows)
    return np.asarray(
        scores[:, None] if scores.ndim == 1 else chances_of_logits(scores[..., None])[..., 0].T
    )
