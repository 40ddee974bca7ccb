"""Fit a predictor against every expert's twins (the many-worlds idea of Russell et al. 2017).

1. `readable` says which variables may be read, `features` reads them, and `basis` chooses terms.
2. `training_worlds` makes twins: some to fit against, and others to measure on.
3. `problem` finds scores that are measured to be within the limits. `calibration` calibrates them.
4. `assembly` makes each a model that a pool can score with, and `self_check` tests that pool.
5. The most accurate that passes is the result, if it beats the exactly fair score. Else that is.
6. `finishing` measures it as an audit would, and gives it its `effects` and `caveats`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...counterfactuals.worlds import Worlds
from ...errors import (
    Caveat,
    FairPoolError,
)
from ...evidence.labelled import Labelled, labelled_rows, spread_sample
from ...evidence.thresholds import CHECKING
from ...models.expert import shared_domain
from ...runtime.arrays import Array
from ...runtime.parallel import one_blas_thread
from ...runtime.progress import progress
from ...runtime.randomness import derive_seed
from ...structure.removal import Descendants
from ...structure.voting import VotingRule
from ...tables.domains import Domain
from .accuracy import beats_guaranteed_score, share_of_gain
from .assembly import Fitted, exactly_fair_scores, fitted_score
from .caveats import (
    accuracy_cost,
    constant_score,
    failed_self_check,
    near_ties,
    ratio_refusal,
    refusal,
    shrunk_scores,
    unequally_missing,
    unused_information,
)
from .directions import monotone_conflicts
from .features import Examples, Features, examples_as_scored, examples_from
from .finishing import Chosen, Finisher
from .options import ANY_GAP, Budget, LearningOptions
from .own_effects import OwnEffects
from .problem import FeasibleModel, Problem
from .readable import disputed_causes, readable_protected, readable_variables
from .result import Learning
from .score import LearnedScore
from .selection_rates import ImpactRatios, SelectionRates
from .self_check import faults_of, is_less_accurate
from .thresholds import LEARNING
from .training_worlds import TrainingWorlds, shuffled_rows

#: Gives what the pool of a learned model predicts for a table: means, or each label's probability.
Predict = Callable[[LearnedScore, pd.DataFrame], Array]


class _FairScore(NamedTuple):
    """An exactly fair score, the caveats of its check, and its features' own effects."""

    fitted: Fitted
    of_check: list[Caveat]
    own: OwnEffects


class Learner:
    """Learns within any budget. What budgets share is worked out once."""

    def __init__(
        self,
        worlds: Worlds,
        voting_rule: VotingRule,
        labels: Domain,
        rows: Labelled | None,
        options: LearningOptions,
        predict: Predict,
    ) -> None:
        panel = worlds.panel
        if rows is not None and not np.ptp(rows.outcome, axis=0).any():
            raise FairPoolError(
                f"Every row has the same {panel.target!r}, so there is nothing to learn. Give "
                f"rows with different outcomes."
            )
        self._worlds = worlds
        self._options = options
        self._predict = predict
        self._simulated = rows is None
        self._rows = _simulated_rows(worlds, voting_rule.weights, labels) if rows is None else rows
        self._finisher = Finisher(worlds, self._rows, options, simulated=self._simulated)

        readable = readable_variables(panel, voting_rule)
        self._moving = Descendants(panel).removed
        self._fair_names = [name for name in readable if name not in self._moving]
        self._names = [*readable, *(readable_protected(panel) if options.read_protected else ())]
        self._unequally_missing: set[str] = set()
        self._disputed = disputed_causes(panel, voting_rule)
        self._fair: dict[bool, _FairScore] = {}
        #: The caveats of the labelled rows, whatever the budget. Reading features adds to them.
        self.row_caveats: list[Caveat] = [] if rows is None else list(rows.caveats)

    @one_blas_thread()
    def learn(self, budget: Budget) -> tuple[LearnedScore, Learning]:
        """Return the learned model, and what it reached."""
        with progress("Learning", 2) as advance:
            problem = self._problem_for(budget)
            advance(1)
            if problem is None:
                chosen = self._guaranteed(self._exactly_fair(not budget.is_zero), [])
            else:
                chosen = self._best_within(problem, budget)
        ratios = self._ratios(problem, chosen.fitted)
        averaged = self._unequally_missing & set(chosen.fitted.features.domains)
        of_rows = [
            *(problem.rates.caveats(ratios) if problem and problem.rates and ratios else ()),
            *unused_information(self._rows, self._disputed, averaged),
            *self.row_caveats,
        ]
        learning = self._finisher.learning(chosen, budget, ratios, of_rows)
        return chosen.fitted.score(self._worlds.panel.target), learning

    def _problem_for(self, budget: Budget) -> Problem | None:
        """Return the problem to solve, or None if nothing limits the exactly fair score."""
        if not budget.is_zero and self._names != self._fair_names:
            self._worlds.check_measurable(self._names)
            return self.problem
        if self._options.selection.min_impact_ratio is None:
            return None
        if not self._fair_names:
            raise FairPoolError(
                "No feature is exactly fair, so everyone would get the same score, and "
                "min_impact_ratio= would say nothing. Give max_rank_gap= too."
            )
        return self._fair_problem

    @cached_property
    def problem(self) -> Problem:
        """The regression on all features, and what limits it."""
        return self._problem_on(self._names)

    @cached_property
    def _fair_problem(self) -> Problem:
        """The same on the exactly fair features, where only an impact ratio is a limit."""
        return self._problem_on(self._fair_names)

    def _problem_on(self, names: list[str]) -> Problem:
        features = self._features_named(names, under_a_budget=True, fill_all=True)
        options = self._options
        protected = [features.place(name) for name in names if name in self._worlds.panel.protected]
        moving = [features.place(name) for name in names if name in self._moving]
        own = OwnEffects(self._read_examples(features), features, moving)
        people = None if self._simulated else self._rows.everyone
        rates = self._selection_rates(features)
        worlds = TrainingWorlds(self._worlds, features, people, options.confidence)
        as_scored = examples_as_scored(self._rows, features)
        return Problem(own, as_scored, options.constraints, protected, worlds, rates)

    def _selection_rates(self, features: Features) -> SelectionRates | None:
        if self._options.selection.min_impact_ratio is None:
            return None
        people = self._rows.everyone
        order = shuffled_rows(self._worlds, people)
        scored = people.take(order[features.complete_in(people.table)[order]])
        experts = self._worlds.experts
        protected = {name: shared_domain(experts, name) for name in self._worlds.panel.protected}
        return SelectionRates(scored, protected, self._rows.labels, self._options)

    def _best_within(self, problem: Problem, budget: Budget) -> Chosen:
        """Return the most accurate score that passes its check, down to the exactly fair one."""
        rows = self._rows_to_check(problem.features)
        fair = self._exactly_fair(under_a_budget=True)
        fair_predictions = self._predictions(fair.fitted, rows.table)
        fair_ratios = self._ratios(problem, fair.fitted)
        can_fall_back = bool(self._fair_names) and _meets_ratio(problem, fair_ratios)
        if can_fall_back and not problem.own.moving:
            return self._guaranteed(fair, [])
        gaps_allowed = budget if problem.own.moving else ANY_GAP
        caveats: list[Caveat] = []
        reason = "no other score was found within the budget"
        for reached in islice(problem.models_within(gaps_allowed), LEARNING.max_candidates):
            fitted = fitted_score(reached.model, problem.features)
            predictions = self._predictions(fitted, rows.table)
            is_shrunk = reached.shrunk_to < 1
            if faults := _faults(predictions, rows, is_shrunk=is_shrunk):
                reason = "no score within the budget passed its check"
                statement = f"set aside a score that {faults[0]}"
                caveats = caveats or [Caveat("score set aside", statement)]
            elif can_fall_back and (
                is_less_accurate(predictions, fair_predictions, rows.outcome, rows.weights)
                or not beats_guaranteed_score(predictions, fair_predictions, rows, budget)
            ):
                reason = "no score within the budget was more accurate"
                break
            elif _meets_ratio(problem, self._ratios(problem, fitted)):
                cost = self._accuracy_cost(problem, predictions, rows, budget)
                # Shrinking that far has a warning of its own.
                is_warned_of = reached.shrunk_to < LEARNING.min_spread_kept
                caveats += [replace(each, remedy="") if is_warned_of else each for each in cost]
                caveats += () if is_shrunk else near_ties(predictions, rows)
                return self._within_limits(problem, fitted, reached, caveats)
        if not can_fall_back:
            raise self._refusal(problem, gaps_allowed, fair_ratios, caveats)
        fallback = Caveat("fallback", f"fell back to the exactly fair score, as {reason}")
        caveats += self._accuracy_cost(problem, fair_predictions, rows, budget)
        return self._guaranteed(fair, [fallback, *caveats])

    def _refusal(
        self,
        problem: Problem,
        budget: Budget,
        fair_ratios: ImpactRatios | None,
        caveats: list[Caveat],
    ) -> FairPoolError:
        if problem.rates is not None:
            found = [fair_ratios, problem.best_ratios(budget)]
            if error := ratio_refusal(problem.rates, found, has_budget=bool(problem.own.moving)):
                return error
        reads_protected = not set(self._worlds.panel.protected).isdisjoint(self._names)
        least_gaps = self._least_gaps(problem, budget) if problem.own.moving else None
        return refusal(
            budget,
            least_gaps,
            caveats,
            reads_protected=reads_protected,
            limits_ratio=bool(problem.rates),
        )

    def _features_named(
        self, names: Iterable[str], *, under_a_budget: bool, fill_all: bool = False
    ) -> Features:
        """Return some features. A missing cell that gets no fill is drawn when it is scored."""
        features = Features({n: shared_domain(self._worlds.experts, n) for n in sorted(names)})
        if not self._options.scores_missing:
            return features
        table = self._rows.everyone.table
        with_effects: set[str] = set()
        if under_a_budget:
            with_effects = features.missing_in(
                self._rows.table, least=LEARNING.min_missing_for_effect
            )
            self._unequally_missing |= unequally_missing(
                self._worlds, self._rows.everyone, with_effects
            )
            with_effects -= self._unequally_missing
        filled = features.missing_in(table, least=1) if fill_all else with_effects
        # A scorecard has a line for a missing cell, whether or not one was seen.
        if self._options.constraints.additive:
            filled = set(features.domains)
        return features.with_fills(table, filled, with_effects)

    def _read_examples(self, features: Features) -> Examples:
        examples, caveats = examples_from(self._rows, features)
        if not self._simulated:
            self.row_caveats += caveats
        return examples

    def _exactly_fair(self, under_a_budget: bool) -> _FairScore:
        """Return the first exactly fair score that passes its check, or else the last."""
        if under_a_budget not in self._fair:
            features = self._features_named(self._fair_names, under_a_budget=under_a_budget)
            rows = self._rows_to_check(features)
            examples = self._read_examples(features)
            own = OwnEffects(examples, features)
            for fitted in exactly_fair_scores(self._rows, own, examples, self._options.constraints):
                predictions = self._predictions(fitted, rows.table)
                faults = _faults(predictions, rows)
                of_check = failed_self_check(faults) if faults else near_ties(predictions, rows)
                self._fair[under_a_budget] = _FairScore(fitted, list(of_check), own)
                if not faults:
                    break
        return self._fair[under_a_budget]

    def _rows_to_check(self, features: Features) -> Labelled:
        """Return the labelled rows that have no cell to draw, or all where those are too few."""
        rows = self._rows
        complete = features.complete_in(rows.table)
        if complete.mean() >= LEARNING.min_complete_share or not self._options.scores_missing:
            rows = rows.take(complete)
        return rows.take(spread_sample(len(rows.codes), CHECKING.max_rows))

    def _predictions(self, fitted: Fitted, table: pd.DataFrame) -> Array:
        return self._predict(fitted.score(self._worlds.panel.target), table)

    def _ratios(self, problem: Problem | None, fitted: Fitted) -> ImpactRatios | None:
        """Return the impact ratios of a finished score, if they are limited."""
        if problem is None or (rates := problem.rates) is None:
            return None
        return rates.measure(self._predictions(fitted, rates.people.table))

    def _accuracy_cost(
        self, problem: Problem, predictions: Array, rows: Labelled, budget: Budget
    ) -> list[Caveat]:
        columns = problem.features.read(rows.table)
        best = problem.quick_model(problem.unconstrained).predictions(columns, len(rows.codes))
        kept = share_of_gain(predictions, best, rows, budget, problem.terms.n_weights)
        return list(accuracy_cost(kept, self._options))

    def _least_gaps(self, problem: Problem, budget: Budget) -> pd.DataFrame | None:
        """Return the gaps of the fairest candidate that passes its check, under any budget."""
        rows = self._rows_to_check(problem.features)
        for reached in problem.fairest_models(budget):
            fitted = fitted_score(reached.model, problem.features)
            if not _faults(self._predictions(fitted, rows.table), rows):
                return reached.gaps
        return None

    def _guaranteed(self, fair: _FairScore, of_search: list[Caveat]) -> Chosen:
        """Return the exactly fair score, with its caveats."""
        fitted = fair.fitted
        caveats = [*of_search, *fitted.caveats]
        if fitted.features.domains:
            caveats += fair.of_check
        elif self._fair_names and not fitted.caveats:
            caveats.append(constant_score(self._fair_names))
        return Chosen(fitted, fair.own, caveats)

    def _within_limits(
        self, problem: Problem, fitted: Fitted, reached: FeasibleModel, of_search: list[Caveat]
    ) -> Chosen:
        """Return one of a problem's scores, with its caveats."""
        own = problem.own
        constraints = self._options.constraints
        caveats = [
            *of_search,
            *shrunk_scores(reached.shrunk_to, self._rows.labels.size),
            *monotone_conflicts(problem.unconstrained, own.features, own.examples, constraints),
        ]
        return Chosen(fitted, own, caveats, reached.is_limited, (reached.model, problem.worlds))


def _meets_ratio(problem: Problem, ratios: ImpactRatios | None) -> bool:
    return problem.rates is None or ratios is None or problem.rates.is_met(ratios)


def _faults(predictions: Array, rows: Labelled, is_shrunk: bool = False) -> list[str]:
    labels = rows.labels.labels
    return [*faults_of(predictions, rows.outcome, rows.weights, labels=labels, is_shrunk=is_shrunk)]


def _simulated_rows(worlds: Worlds, weights: Mapping[str, float], labels: Domain) -> Labelled:
    target = worlds.panel.target
    seed = derive_seed(worlds.seed, "examples")
    people = replace(worlds, seed=seed).mixed_people(
        weights, LEARNING.simulated_rows, latents=[target]
    )
    return labelled_rows(people, target, labels)
