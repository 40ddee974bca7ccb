"""Find the models of the target that are within a budget, the most accurate first."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...models.regression.effects import SumOfEffects
from ...runtime.arrays import Array
from .accuracy import falls_with_outcome, only_order_counts, ranking_errors, squared_errors
from .features import Examples
from .objective import Objective
from .options import Budget
from .outcomes import ScoreModel
from .search import search_within
from .simple_scores import SimpleScores, has_few_values
from .terms import Terms
from .thresholds import LEARNING
from .training_worlds import Measured, TrainingWorlds

_MAX_SHRINKING_STEPS = 30
# Optimised weights are rounded to this many bits of the score's standard deviation.
_WEIGHT_BITS = 24


class FeasibleModel(NamedTuple):
    """A calibrated model within a budget, and its gaps."""

    model: ScoreModel
    #: The share of the scores' spread that is left, once they meet a mean gap.
    shrunk_to: float
    gaps: pd.DataFrame
    #: Whether it is a simple score, used because the search found none within the budget.
    is_fallback: bool = False


class Problem:
    """A regression and the twins that limit it. All budgets share this.

    Weights are fitted on `examples`, and scores are judged and calibrated on `as_scored`.
    """

    def __init__(
        self,
        examples: Examples,
        as_scored: Examples,
        terms: Terms,
        worlds: TrainingWorlds,
        moving: Collection[int],
    ) -> None:
        self._ranked = examples.for_ranking()
        self._as_scored = as_scored
        self._moving = moving
        self.terms = terms
        self.worlds = worlds
        self.objective = Objective(self._ranked, terms, worlds.fitted)
        #: The most accurate weights, and the loss that they save against a constant.
        self.start, self._saved = self.objective.unconstrained()
        self.unconstrained = terms.function(self.start)
        self._quick_models: dict[SumOfEffects, ScoreModel] = {}
        self._measured: dict[tuple[SumOfEffects, bool], Measured] = {}
        self._reversed: dict[SumOfEffects, bool] = {}

    def models_within(self, budget: Budget) -> Iterator[FeasibleModel]:
        """Yield the calibrated models that are within a budget, the most accurate first."""
        searched = self._search(budget, aim=budget)
        has_stalled = not any(self._may_meet(budget, score) for score in searched)
        if has_stalled:
            searched += self._search(budget, aim=budget.times(LEARNING.retry_aim))[1:]
        has_failed = not any(self._may_meet(budget, score) for score in searched)
        for scores in self._candidates(budget, searched, has_stalled):
            for score in sorted(scores, key=partial(self._error, budget=budget)):
                if self._may_meet(budget, score):
                    reached = self._shrunk_to_budget(ScoreModel.of(score, self._as_scored), budget)
                    if budget.allows(reached.gaps):
                        yield reached._replace(is_fallback=has_failed)

    def fairest_models(self, budget: Budget) -> Iterator[FeasibleModel]:
        """Yield the candidates that all budgets share, the nearest to meeting this one first."""
        scores = [self.unconstrained, *self._simple_scores.of_one_term]
        # No budget accepts a reversed score, so its gap must not be suggested as one.
        scores = [score for score in scores if not self._is_reversed(score)]
        for score in sorted(scores, key=lambda x: budget.used(self._measure(x, budget).gaps).max()):
            model = ScoreModel.of(score, self._as_scored)
            yield FeasibleModel(model, 1.0, self.worlds.measure(model.predictions).gaps)

    def _error(self, score: SumOfEffects, budget: Budget) -> float:
        """Return a score's error, once it is calibrated and meets the budget's mean gap."""
        examples = self._as_scored
        n_rows = len(examples.values)
        if only_order_counts(examples.labels.size, budget):
            order = score.of_columns(examples.columns, n_rows)
            return float(ranking_errors(order, self._ranked_as_scored).sum())
        model = self.quick_model(score)
        if budget.mean_gap is not None:
            largest = self._measure(score, budget).gaps["mean_gap"].max()
            model = model.shrunk(budget.mean_gap / max(largest, budget.mean_gap))
        return float(squared_errors(model.predictions(examples.columns, n_rows), examples).sum())

    def _may_meet(self, budget: Budget, score: SumOfEffects) -> bool:
        """Return whether a score is of use and within a budget, once shrunk to any mean gap."""
        # Calibration flattens a reversed score, which then meets any mean gap in the wrong order.
        if self._is_reversed(score):
            return False
        ranks_only = budget._replace(rank_gap=budget.rank_gap or np.inf, mean_gap=None)
        return ranks_only.allows(self._measure(score, budget).gaps)

    def _is_reversed(self, score: SumOfEffects) -> bool:
        if score not in self._reversed:
            examples = self._ranked_as_scored
            values = score.of_columns(examples.columns, len(examples.values))
            self._reversed[score] = falls_with_outcome(values, examples)
        return self._reversed[score]

    def _candidates(
        self, budget: Budget, searched: list[SumOfEffects], has_stalled: bool
    ) -> Iterator[list[SumOfEffects]]:
        """Yield lists of scores to try. A later list is made only if it is needed."""
        usable = (each for each in searched if self._may_meet(budget, each))
        within = [each for each in usable if budget.allows(self._measure(each, budget).gaps)]
        is_limited = len(searched) > 1
        if has_stalled:
            yield [*searched, *self._simple_scores.of_one_term, *self._stepwise(budget)]
        elif not within or (is_limited and has_few_values(self._ranked)):
            yield [*(within or searched), *self._simple_scores.of_one_term]
        else:
            yield within
            yield self._simple_scores.of_one_term

    def _stepwise(self, budget: Budget) -> Iterator[SumOfEffects]:
        """Yield the best simple score within a budget with one more term at a time."""
        best = self._best_of(self._simple_scores.of_one_term, budget, max_error=np.inf)
        share_left = 1 - LEARNING.min_term_gain_rows / len(self._as_scored.values)
        for _ in range(LEARNING.max_stepwise_terms):
            if best is None:
                return
            max_error = share_left * self._error(best, budget)
            best = self._best_of(self._simple_scores.extending(best), budget, max_error)
            if best is not None:
                yield best

    def _best_of(
        self, scores: list[SumOfEffects], budget: Budget, max_error: float
    ) -> SumOfEffects | None:
        """Return the most accurate score that may meet a budget, if its error is small enough."""
        errors = {score: self._error(score, budget) for score in scores}
        better = sorted(
            (each for each in scores if errors[each] < max_error), key=errors.__getitem__
        )
        return next((each for each in better if self._may_meet(budget, each)), None)

    def _search(self, budget: Budget, aim: Budget) -> list[SumOfEffects]:
        """Return the unconstrained score, and that of each round of the search."""
        scores = []

        def measure(weights: Array) -> Measured:
            is_start = weights is self.start
            scores.append(self.unconstrained if is_start else self._rounded_score(weights))
            return self._measure(scores[-1], budget)

        search_within(self.objective, self.start, self._saved, aim, measure)
        return scores

    def _rounded_score(self, weights: Array) -> SumOfEffects:
        """Return the score of some weights, rounded so that nearly equal ones are equal.

        The optimiser can leave an effect of 1e-12. A gap counts that as a tie; sorting does not.
        """
        spread = self.objective.scores(weights).std(axis=0).max()
        step = 2.0 ** (np.frexp(spread)[1] - _WEIGHT_BITS)
        return self.terms.function(np.rint(weights / step) * step)

    @cached_property
    def _simple_scores(self) -> SimpleScores:
        return SimpleScores(self.objective, self.terms, self._ranked, self.start, self._moving)

    @cached_property
    def _ranked_as_scored(self) -> Examples:
        return self._as_scored.for_ranking()

    def quick_model(self, score: SumOfEffects) -> ScoreModel:
        """Return a score, calibrated, without the distribution of a number."""
        if score not in self._quick_models:
            self._quick_models[score] = ScoreModel.of(score, self._as_scored, quick=True)
        return self._quick_models[score]

    def _measure(self, score: SumOfEffects, budget: Budget) -> Measured:
        """Return what a score reaches. It is calibrated first only if that can matter."""
        as_it_is = only_order_counts(self._as_scored.labels.size, budget)
        if (score, as_it_is) not in self._measured:
            predict = (
                partial(_column_of, score) if as_it_is else self.quick_model(score).predictions
            )
            self._measured[score, as_it_is] = self.worlds.measure(predict)
        return self._measured[score, as_it_is]

    def _shrunk_to_budget(self, unshrunk: ScoreModel, budget: Budget) -> FeasibleModel:
        """Pull the scores towards their mean until they meet the budget's mean gap."""
        model = unshrunk
        factor = 1.0
        gaps = self.worlds.measure(model.predictions).gaps
        for _ in range(_MAX_SHRINKING_STEPS):
            largest = gaps["mean_gap"].max()
            if budget.mean_gap is None or largest <= budget.mean_gap:
                break
            factor *= LEARNING.shrinking_margin * budget.mean_gap / largest
            model = unshrunk.shrunk(factor)
            gaps = self.worlds.measure(model.predictions).gaps
        return FeasibleModel(model, factor, gaps)


def _column_of(score: SumOfEffects, columns: Sequence[Array], n_rows: int) -> Array:
    return score.of_columns(columns, n_rows)[:, None]
