"""Fit a predictor against every expert's twins (the many-worlds idea of Russell et al. 2017).

1. `readable` says which variables may be read, `features` reads them, and `terms` builds the basis.
2. `training_worlds` makes twins: some to fit against, and others to measure on.
3. `problem` finds scores whose measured gaps are within the budget. `calibration` calibrates them.
4. `assembly` makes each a model that a pool can score with, and `self_check` tests that pool.
5. The most accurate that passes is the result, if it beats the exactly fair score. Else that is.
6. It is measured as an audit would, with floors and checks, and gets its `caveats`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any, cast

import numpy as np
import pandas as pd

from ...counterfactuals.worlds import Worlds
from ...errors import (
    Caveat,
    FairPoolError,
    merged,
    note_among,
)
from ...evidence.labelled import Labelled, labelled_rows, spread_sample
from ...evidence.measurement import ObservedRows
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
    SIMPLE_SCORE,
    accuracy_cost,
    constant_score,
    contradicted_graphs,
    failed_self_check,
    refusal,
    shrunk_scores,
    unequally_missing,
    unused_information,
    weighted_overrun,
)
from .directions import misranked_codes, monotone_conflicts, reversed_features
from .features import Examples, Features, examples_as_scored, examples_from
from .options import Budget, LearningOptions
from .problem import FeasibleModel, Problem
from .readable import disputed_causes, readable_protected, readable_variables
from .result import GUARANTEED_GAPS, Learning
from .score import LearnedScore
from .self_check import faults_of, is_less_accurate
from .terms import choose_terms
from .thresholds import LEARNING
from .training_worlds import TrainingWorlds

#: Gives what the pool of a learned model predicts for a table: means, or each label's probability.
Predict = Callable[[LearnedScore, pd.DataFrame], Array]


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
        self._checks_twins = options.checks_twins and rows is not None
        self._rows = _simulated_rows(worlds, voting_rule.weights, labels) if rows is None else rows
        #: Keyed by the variables that a score reads.
        self._observed_rows: dict[tuple[str, ...], ObservedRows] = {}

        readable = readable_variables(panel, voting_rule)
        self._moving = Descendants(panel).removed
        self._fair_names = [name for name in readable if name not in self._moving]
        self._names = [*readable, *(readable_protected(panel) if options.read_protected else ())]
        self._unequally_missing: set[str] = set()
        self._disputed = disputed_causes(panel, voting_rule)
        self._fair: dict[bool, tuple[Fitted, list[str]]] = {}
        #: The caveats of the labelled rows, whatever the budget. Reading features adds to them.
        self.row_caveats: list[Caveat] = [] if rows is None else list(rows.caveats)

    @one_blas_thread()
    def learn(self, budget: Budget) -> tuple[LearnedScore, Learning]:
        """Return the learned model, and what it reached."""
        if budget.is_zero or self._names == self._fair_names:
            return self._guaranteed(budget, [])
        self._worlds.check_measurable(self._names)
        with progress("Learning", 2) as advance:
            _ = self.problem
            advance(1)
            return self._best_within(budget)

    @cached_property
    def problem(self) -> Problem:
        """The regression on all features, and the twins that limit it."""
        features = self._features
        options = self._options
        protected = [features.place(n) for n in self._names if n in self._worlds.panel.protected]
        moving = [features.place(name) for name in self._names if name in self._moving]
        people = None if self._simulated else self._rows.everyone
        worlds = TrainingWorlds(self._worlds, features, people, options.confidence)
        terms = choose_terms(
            self._examples.for_ranking(),
            features,
            options.constraints,
            moving=moving,
            protected=protected,
        )
        as_scored = examples_as_scored(self._rows, features)
        return Problem(self._examples, as_scored, terms, worlds, moving)

    def _best_within(self, budget: Budget) -> tuple[LearnedScore, Learning]:
        """Return the most accurate score that passes its check, down to the exactly fair one."""
        rows = self._rows_to_check(self._features)
        fair_predictions = self._predictions(self._exactly_fair(budget)[0], rows)
        caveats: list[Caveat] = []
        reason = "no other score was found within the budget"
        for reached in islice(self.problem.models_within(budget), LEARNING.max_candidates):
            fitted = fitted_score(reached.model, self._features)
            predictions = self._predictions(fitted, rows)
            is_shrunk = reached.shrunk_to < 1
            if faults := _faults(predictions, rows, is_shrunk=is_shrunk):
                reason = "no score within the budget passed its check"
                statement = f"set aside a score that {faults[0]}"
                caveats = caveats or [Caveat("score set aside", statement)]
            elif self._fair_names and (
                is_less_accurate(predictions, fair_predictions, rows.outcome, rows.weights)
                or not beats_guaranteed_score(predictions, fair_predictions, rows, budget)
            ):
                reason = "no score within the budget was more accurate"
                break
            else:
                cost = self._accuracy_cost(predictions, rows, budget)
                # Shrinking that far has a warning of its own.
                is_warned_of = reached.shrunk_to < LEARNING.min_spread_kept
                caveats += [replace(each, remedy="") if is_warned_of else each for each in cost]
                return self._measured(fitted, reached, budget, caveats)
        if not self._fair_names:
            least_gaps = self._least_gaps(budget, rows)
            reads_protected = not set(self._worlds.panel.protected).isdisjoint(self._names)
            raise refusal(budget, least_gaps, caveats, reads_protected=reads_protected)
        fallback = Caveat("fallback", f"fell back to the exactly fair score, as {reason}")
        caveats += self._accuracy_cost(fair_predictions, rows, budget)
        return self._guaranteed(budget, [fallback, *caveats])

    @cached_property
    def _features(self) -> Features:
        return self._features_named(self._names, under_a_budget=True, fill_all=True)

    @cached_property
    def _examples(self) -> Examples:
        return self._read_examples(self._features)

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

    def _exactly_fair(self, budget: Budget) -> tuple[Fitted, list[str]]:
        """Return the first exactly fair score that passes its check, or the last and its faults."""
        under_a_budget = not budget.is_zero
        if under_a_budget not in self._fair:
            features = self._features_named(self._fair_names, under_a_budget=under_a_budget)
            rows = self._rows_to_check(features)
            examples = self._read_examples(features)
            for fitted in exactly_fair_scores(
                self._rows, features, examples, self._options.constraints
            ):
                faults = _faults(self._predictions(fitted, rows), rows)
                self._fair[under_a_budget] = fitted, faults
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

    def _predictions(self, fitted: Fitted, rows: Labelled) -> Array:
        return self._predict(fitted.score(self._worlds.panel.target), rows.table)

    def _accuracy_cost(self, predictions: Array, rows: Labelled, budget: Budget) -> list[Caveat]:
        columns = self._features.read(rows.table)
        unconstrained = self.problem.quick_model(self.problem.unconstrained)
        best = unconstrained.predictions(columns, len(rows.codes))
        kept = share_of_gain(predictions, best, rows, budget, self.problem.terms.n_weights)
        return list(accuracy_cost(kept, self._options))

    def _least_gaps(self, budget: Budget, rows: Labelled) -> pd.DataFrame | None:
        """Return the gaps of the fairest candidate that passes its check, under any budget."""
        for reached in islice(self.problem.fairest_models(budget), LEARNING.max_candidates):
            fitted = fitted_score(reached.model, self._features)
            if not _faults(self._predictions(fitted, rows), rows):
                return reached.gaps
        return None

    def _measured(
        self, fitted: Fitted, reached: FeasibleModel, budget: Budget, of_search: list[Caveat]
    ) -> tuple[LearnedScore, Learning]:
        """Return a score that is within a budget, with its gaps and its caveats."""
        problem = self.problem
        reads = list(fitted.features.domains)
        read = (self._features, self._examples, self._options.constraints)
        protected = self._worlds.panel.protected
        caveats = [
            *of_search,
            *([SIMPLE_SCORE] if reached.is_fallback else []),
            *shrunk_scores(reached.shrunk_to, self._rows.labels.size),
            *reversed_features(reached.model.function, problem.unconstrained, *read, protected),
            *monotone_conflicts(problem.unconstrained, *read),
        ]
        if self._moving.isdisjoint(reads):
            return self._result(fitted, None, budget, [*caveats, *self._contradicted_graphs(reads)])

        observed = self._observed(reads)
        caveats += observed.caveats(problem.worlds.real_worlds)
        if self._options.only_loss_is_weighted:
            caveats += weighted_overrun(problem.worlds, reached.model, budget)
        measured = problem.worlds.measure(reached.model.predictions, observed=observed)
        gaps = measured.gaps.reindex(list(self._worlds.experts))
        gaps = gaps.fillna({"n_rows": 0, "basis": "not measured"})
        return self._result(fitted, gaps, budget, [*caveats, *measured.caveats])

    def _observed(self, reads: list[str]) -> ObservedRows:
        training = self.problem.worlds
        confidence = self._options.confidence
        if tuple(reads) not in self._observed_rows:
            self._observed_rows[tuple(reads)] = ObservedRows(
                replace(self._worlds, reads=reads),
                self._rows.everyone if self._checks_twins else None,
                bootstrap=None if confidence is None else confidence.bootstrap,
                scored=training.scored_people if self._checks_twins else None,
            )
        return self._observed_rows[tuple(reads)]

    def _contradicted_graphs(self, reads: list[str]) -> list[Caveat]:
        if not self._checks_twins:
            return []
        return contradicted_graphs(self._worlds, self._rows.everyone, reads)

    def _guaranteed(self, budget: Budget, of_search: list[Caveat]) -> tuple[LearnedScore, Learning]:
        """Return the exactly fair score, with its caveats."""
        fitted, faults = self._exactly_fair(budget)
        reads = list(fitted.features.domains)
        caveats = [*of_search, *fitted.caveats]
        if reads:
            caveats += failed_self_check(faults)
        elif self._fair_names and not fitted.caveats:
            caveats.append(constant_score(self._fair_names))
        return self._result(fitted, None, budget, [*caveats, *self._contradicted_graphs(reads)])

    def _result(
        self, fitted: Fitted, gaps: pd.DataFrame | None, budget: Budget, of_score: list[Caveat]
    ) -> tuple[LearnedScore, Learning]:
        """Return the model and what it reached. An exactly fair one has no `gaps`."""
        constraints = self._options.constraints
        confidence = self._options.confidence
        guaranteed = gaps is None
        if gaps is None:
            gaps = pd.DataFrame(GUARANTEED_GAPS, index=list(self._worlds.experts))
        averaged = self._unequally_missing & set(fitted.features.domains)
        caveats = [
            *of_score,
            *misranked_codes(fitted.features, fitted.examples, constraints),
            *unused_information(self._rows, self._disputed, averaged),
            *self.row_caveats,
        ]
        learning = Learning(
            features=list(fitted.features.domains),
            guaranteed=guaranteed,
            gaps=gaps[list(GUARANTEED_GAPS)].astype({"n_rows": int}).rename_axis("expert"),
            max_rank_gap=budget.rank_gap,
            max_gap=budget.mean_gap,
            n_rows=len(fitted.examples.values),
            simulated=self._simulated,
            max_rank_bias=budget.rank_bias,
            confidence=None if confidence is None else confidence.level,
            monotone=dict(constraints.monotone),
            additive=constraints.additive,
            label=constraints.label,
            label_is_named=constraints.label_is_named,
            note=note_among(caveats, self._worlds.names),
            caveats=tuple(merged(caveats)),
            read_protected=bool(self._options.read_protected),
            values=cast(Any, self._worlds.values),
            row_totals=() if self._simulated else self._rows.totals,
        )
        return fitted.score(self._worlds.panel.target), learning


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
