"""Find the models of the target that are within the limits, the most accurate first.

Most candidates do not depend on the budget: the closed form's path, and the simple scores. A larger
budget allows all of those that a smaller one does. The search adds its own, from a start on that
path, and so can only improve on them.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from functools import cached_property, partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...models.regression.effects import SumOfEffects
from ...runtime.arrays import Array
from .accuracy import falls_with_outcome, only_order_counts, squared_errors
from .basis import choose_terms
from .closed_form import ClosedForm
from .constraints import Constraints
from .effects import KEPT, compare_columns
from .features import Examples
from .limits import GapLimit, InflationLimit, Limit, RatioLimit, Trial, rank_gap_aimed_at
from .objective import Objective
from .options import Budget
from .outcomes import ScoreModel
from .own_effects import OwnEffects
from .screening import Candidate, Screen
from .search import Search
from .selection_rates import ImpactRatios, SelectionRates
from .simple_scores import SimpleScores
from .thresholds import LEARNING
from .training_worlds import Measured, Scorer, TrainingWorlds

_MAX_SHRINKING_STEPS = 30
# Optimised weights are rounded to this many bits of the score's standard deviation.
_WEIGHT_BITS = 24


class FeasibleModel(NamedTuple):
    """A calibrated model within a budget, and its gaps."""

    model: ScoreModel
    #: The share of the scores' spread that is left, once they meet a mean gap.
    shrunk_to: float
    gaps: pd.DataFrame
    #: Whether a limit shaped it. Otherwise it is the most accurate score of all.
    is_limited: bool = True


class Problem:
    """A regression, and the twins and groups that limit it. All budgets share this.

    Weights are fitted on the examples of `own`, and scores are judged and calibrated `as_scored`.
    """

    def __init__(
        self,
        own: OwnEffects,
        as_scored: Examples,
        constraints: Constraints,
        protected: Collection[int],
        worlds: TrainingWorlds,
        rates: SelectionRates | None,
    ) -> None:
        self.own = own
        self.features = own.features
        self.worlds = worlds
        self.rates = rates
        self.terms = choose_terms(own, constraints, protected)
        self.objective = Objective(own.examples, self.terms, worlds.fitted)
        #: The most accurate weights, and the loss that they save against a constant.
        self.start, self._saved = self.objective.unconstrained(keep_calibrated=True)
        self.unconstrained = self.terms.function(self.start)
        self._as_scored = as_scored
        self._automatic = constraints.automatic_places(own.features)
        self._screen = Screen(as_scored, worlds.fitted)
        self._quick_models: dict[SumOfEffects, ScoreModel] = {}
        self._measured: dict[tuple[SumOfEffects, bool], Measured] = {}
        self._searched: dict[Budget, list[Candidate]] = {}

    def models_within(self, budget: Budget) -> Iterator[FeasibleModel]:
        """Yield the calibrated models that are within the limits, the most accurate first."""
        scores: Iterator[SumOfEffects] = (
            score
            for score in self._scores_to_try(budget)
            if (self.rates is None or self.rates.is_met(self._ratios(score, budget)))
            and self._may_meet(budget, score)
        )
        if not only_order_counts(self._as_scored.labels.size, budget):
            scores = self._by_calibrated_gain(scores, budget)
        for score in scores:
            reached = self._shrunk_to_budget(ScoreModel.of(score, self._as_scored), budget)
            if budget.allows(reached.gaps):
                yield reached._replace(is_limited=score is not self.unconstrained)

    def fairest_models(self, budget: Budget) -> Iterator[FeasibleModel]:
        """Yield some of the candidates that all budgets share, the nearest to this one first."""
        by_gap = {round(each.rank_gap, 9): each for each in self._shared(budget)[::-1]}
        usable = (by_gap[gap] for gap in sorted(by_gap) if self._is_usable(by_gap[gap].function))
        fairest = list(islice(usable, LEARNING.max_candidates))
        gaps = {each.function: self._measure(each.function, budget).gaps for each in fairest}
        for candidate in sorted(fairest, key=lambda each: budget.used(gaps[each.function]).max()):
            model = ScoreModel.of(candidate.function, self._as_scored)
            reached = self.worlds.measure(model.predictions).gaps
            # A budget is suggested only if this score would be tried within it.
            if self._passes_screen(candidate, Budget(reached["rank_gap"].max())):
                yield FeasibleModel(model, 1.0, reached)

    def best_ratios(self, budget: Budget) -> ImpactRatios | None:
        """Return the best impact ratios of any candidate that is within a budget."""
        if (rates := self.rates) is None:
            return None
        ratios = {score: self._ratios(score, budget) for score in self._scores_to_try(budget)}
        for score in sorted(ratios, key=lambda score: -ratios[score].counted.min()):
            if rates.is_selective(ratios[score]) and self._may_meet(budget, score):
                return ratios[score]
        return None

    def _scores_to_try(self, budget: Budget) -> Iterator[SumOfEffects]:
        """Yield the scores that may be within a budget, the most accurate first."""
        limits = self._limits(budget)
        best = self._trial(self.start, self.unconstrained, budget)
        is_free = all(limit.is_met(best) for limit in limits)
        if is_free:
            yield self.unconstrained
        elif budget not in self._searched:
            self._searched[budget] = self._search(budget, limits, best)
        searched = self._searched.get(budget, [])
        candidates = [*searched, *self._shared(budget)]
        gains = {each.function: _screened_gain(each, budget) for each in candidates}
        for each in searched:
            gains[each.function] *= LEARNING.search_preference
        if not only_order_counts(self._as_scored.labels.size, budget):
            # Those are sorted again once they are calibrated, for which the search's are made.
            head_start = max(gains.values())
            for each in searched:
                gains[each.function] += head_start
        seen = set()
        for candidate in sorted(candidates, key=lambda each: -gains[each.function]):
            score = candidate.function
            # Scores of equal accuracy rank people alike.
            key = float(f"{gains[score]:.11g}")
            if key in seen or key <= 0 or (is_free and score is self.unconstrained):
                continue
            seen.add(key)
            if candidate in searched or self._passes_screen(candidate, budget):
                yield score

    def _by_calibrated_gain(
        self, scores: Iterator[SumOfEffects], budget: Budget
    ) -> Iterator[SumOfEffects]:
        """Sort scores a few at a time, since calibrating all of them would take long."""
        for first in scores:
            if first is self.unconstrained and budget.allows(self._measure(first, budget).gaps):
                yield first
            else:
                some = [first, *islice(scores, LEARNING.max_rounds + LEARNING.shortlist)]
                yield from sorted(some, key=lambda score: -self._calibrated_gain(score, budget))

    @cached_property
    def _closed_form(self) -> ClosedForm:
        return ClosedForm(self.objective, self.terms, self._screen, self.start)

    @cached_property
    def _simple_scores(self) -> SimpleScores:
        return SimpleScores(self.objective, self.terms, self.own, self.start, self._screen)

    @cached_property
    def _on_path(self) -> list[Candidate]:
        scores = (self._rounded_score(point.weights) for point in self._closed_form.path[1:])
        return list(map(self._screen.candidate, [self.unconstrained, *scores]))

    def _shared(self, budget: Budget) -> list[Candidate]:
        """Return the candidates that a budget shares with every larger one."""
        simple = self._simple_scores
        longer = []
        # Where the path ends early, ties keep smooth scores from reaching smaller gaps.
        floor = self._closed_form.path[-1].gap
        if budget.rank_gap and LEARNING.path_step * floor > LEARNING.path_end:
            longer = simple.of_more_terms(min(budget.rank_gap, floor))
        return [*self._on_path, *simple.of_one_term, *longer]

    def _limits(self, budget: Budget) -> list[Limit]:
        limits: list[Limit] = []
        if self.own.moving:
            limits.append(GapLimit(self.objective, budget))
        if self.rates is not None:
            columns = [column[self.rates.fitted] for column in self._columns_with_groups]
            limits.append(RatioLimit(self.rates, self.terms.design(columns, len(columns[0]))))
        if self._automatic:
            limits.append(InflationLimit(self.objective, self.terms, self.own, self._automatic))
        return limits

    def _search(self, budget: Budget, limits: list[Limit], best: Trial) -> list[Candidate]:
        """Return the search's start, and the score of each of its rounds."""
        scores = []

        def measure(weights: Array) -> Trial:
            if weights is self.start:
                return best
            scores.append(self._rounded_score(weights))
            return self._trial(weights, scores[-1], budget)

        start = self.start
        wanted = rank_gap_aimed_at(budget, best.measured) if self.own.moving else 1.0
        # The closed form treats each logit alone, and so leaves several of them miscalibrated.
        if not budget.allows(best.measured.gaps) and self.objective.n_logits == 1:
            share = LEARNING.start_gap * wanted / max(best.measured.gaps["rank_gap"].max(), 1e-9)
            start = self._closed_form.at(share) if share < 1 else start
        Search(self.objective, limits, self._saved).run(start, wanted, measure)
        return list(map(self._screen.candidate, scores))

    def _trial(self, weights: Array, score: SumOfEffects, budget: Budget) -> Trial:
        ratios = None if self.rates is None else self._ratios(score, budget)
        return Trial(weights, self._measure(score, budget), ratios)

    def _rounded_score(self, weights: Array) -> SumOfEffects:
        """Return the score of some weights, rounded so that nearly equal ones are equal.

        The optimiser can leave an effect of 1e-12. A gap counts that as a tie; sorting does not.
        """
        spread = self.objective.scores(weights).std(axis=0).max()
        step = 2.0 ** (np.frexp(spread)[1] - _WEIGHT_BITS)
        return self.terms.function(np.rint(weights / step) * step)

    def _calibrated_gain(self, score: SumOfEffects, budget: Budget) -> float:
        """Return the squared error that a score saves, calibrated and within any mean gap."""
        examples = self._as_scored
        kept = _share_kept(self._measure(score, budget).gaps["mean_gap"].max(), budget)
        model = self.quick_model(score).shrunk(kept)
        predictions = model.predictions(examples.columns, len(examples.values))
        mean = np.average(predictions, axis=0, weights=examples.weights)
        gain = (squared_errors(mean, examples) - squared_errors(predictions, examples)).sum()
        # Shrinking changes no decision, so it must clearly pay.
        return float(gain * (1 if kept == 1 else LEARNING.shrunk_gain_share))

    def _passes_screen(self, candidate: Candidate, budget: Budget) -> bool:
        """Return whether the luck of the two samples of twins could put a score within a budget."""
        if budget.rank_gap is None:
            return True
        n_people = min(self.worlds.n_held_out, self._screen.n_people)
        slack = LEARNING.screening_errors * np.sqrt(budget.rank_gap / n_people)
        return bool(candidate.rank_gap <= budget.rank_gap + slack)

    def _may_meet(self, budget: Budget, score: SumOfEffects) -> bool:
        """Return whether a score is of use and within a budget, once shrunk to any mean gap."""
        ranks_only = budget._replace(rank_gap=budget.rank_gap or np.inf, mean_gap=None)
        return self._is_usable(score) and ranks_only.allows(self._measure(score, budget).gaps)

    def _is_usable(self, score: SumOfEffects) -> bool:
        """Return whether a score runs forwards, and follows the own effects that it must."""
        examples = self._ranked_as_scored
        # Calibration flattens a reversed score, which then meets any mean gap in the wrong order.
        if falls_with_outcome(score.of_columns(examples.columns, len(examples.values)), examples):
            return False
        if not self._automatic or score is self.unconstrained:
            return True
        lines = list(compare_columns(self.own, score, self.features).values())
        return all(lines[place].status == KEPT for place in self._automatic)

    @cached_property
    def _ranked_as_scored(self) -> Examples:
        return self._as_scored.for_ranking()

    @cached_property
    def _columns_with_groups(self) -> list[Array]:
        assert self.rates is not None
        return self.features.read(self.rates.people.table)

    def quick_model(self, score: SumOfEffects) -> ScoreModel:
        """Return a score, calibrated, without the distribution of a number."""
        if score not in self._quick_models:
            self._quick_models[score] = ScoreModel.of(score, self._as_scored, quick=True)
        return self._quick_models[score]

    def _scorer(self, score: SumOfEffects, budget: Budget) -> Scorer:
        """Return what gives a score's values. It is calibrated first only if that can matter."""
        if only_order_counts(self._as_scored.labels.size, budget):
            return partial(_column_of, score)
        return self.quick_model(score).predictions

    def _measure(self, score: SumOfEffects, budget: Budget) -> Measured:
        key = score, only_order_counts(self._as_scored.labels.size, budget)
        if key not in self._measured:
            self._measured[key] = self.worlds.measure(self._scorer(score, budget))
        return self._measured[key]

    def _ratios(self, score: SumOfEffects, budget: Budget) -> ImpactRatios:
        assert self.rates is not None
        columns = self._columns_with_groups
        return self.rates.measure(self._scorer(score, budget)(columns, len(columns[0])))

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


def _screened_gain(candidate: Candidate, budget: Budget) -> float:
    """Return about how much more accurate than a constant a score is, within any mean gap."""
    if budget.mean_gap is None:
        return candidate.gain
    explained, mean_gap = candidate.calibrated_figures
    kept = _share_kept(mean_gap, budget)
    return explained * kept * (2 - kept)


def _share_kept(mean_gap: float, budget: Budget) -> float:
    """Return about how much of its spread a score keeps, when it is shrunk to a budget."""
    return 1.0 if budget.mean_gap is None else budget.mean_gap / max(mean_gap, budget.mean_gap)


def _column_of(score: SumOfEffects, columns: Sequence[Array], n_rows: int) -> Array:
    return score.of_columns(columns, n_rows)[:, None]
