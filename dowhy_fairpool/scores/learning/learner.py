"""Fit a predictor against every expert's twins (the many-worlds idea of Russell et al. 2017).

1. `readable` says which variables may be read, `features` reads them, and `terms` shapes the score.
2. `training_worlds` makes twins: some to fit against, and others to measure on.
3. `problem` finds scores whose measured gaps are within the budget. `calibration` finishes them.
4. `assembly` makes each a model that a pool can score with, and `self_check` questions that pool.
5. The most accurate that passes is the result, if it beats the exactly fair score. Else that is.
6. It is measured as an audit would, with floors and checks, and `doubts` adds what twins miss.
7. `notes` puts into words what a user should know of it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np
import pandas as pd

from ...counterfactuals.worlds import Worlds
from ...errors import (
    FairPoolError,
    gathering_caveats,
    listing,
    no_warnings,
    notes_among,
    tell,
    warn,
    warning_once,
)
from ...evidence.labelled import Labelled, labelled_rows, spread_sample
from ...evidence.measurement import Witness
from ...models.expert import shared_domain
from ...runtime.arrays import Array
from ...runtime.blas import one_blas_thread
from ...runtime.progress import progress
from ...runtime.randomness import derive_seed
from ...structure.removal import Descendants
from ...structure.rules import VotingRule
from ...tables.domains import Domain
from . import notes as say
from .accuracy import is_worth_the_guarantee, share_of_gain
from .assembly import Fitted, exactly_fair_scores, fitted_score
from .budget import Budget
from .directions import codes_against_the_rules, flattened_by_the_rules, turned_by_the_budget
from .doubts import doubt_graphs, unequally_missing, warn_if_weights_break
from .features import (
    LEAST_COMPLETE_SHARE,
    LEAST_MISSING,
    Examples,
    Features,
    examples_as_scored,
    examples_from,
)
from .options import LearningOptions
from .problem import Problem, Reached
from .readable import disputed_causes, readable_protected, readable_variables
from .result import GUARANTEED_GAPS, Learning
from .score import LearnedScore
from .self_check import faults_of, is_less_accurate
from .terms import choose_terms
from .training_worlds import TrainingWorlds

_N_SIMULATED = 40_000
# So many finished scores are checked at most, each on at most so many rows.
_MOST_CHECKED = 40
_MOST_CHECKED_ROWS = 20_000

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
        self._rows = _simulated_rows(worlds, voting_rule.weights, labels) if rows is None else rows
        #: By the variables that a score reads, the rows as a witness against its twins.
        self._witnesses: dict[tuple[str, ...], Witness] = {}

        readable = readable_variables(panel, voting_rule)
        self._moving = Descendants(panel).removed
        self._fair_names = [name for name in readable if name not in self._moving]
        self._names = [*readable, *(readable_protected(panel) if options.read_protected else ())]
        self._unequally_missing: set[str] = set()
        self._disputed = disputed_causes(panel, voting_rule)
        self._fair: dict[bool, tuple[Fitted, list[str]]] = {}

    @one_blas_thread()
    def learn(self, budget: Budget) -> tuple[LearnedScore, Learning]:
        """Return the learned model, and what it reached."""
        if budget.is_zero or self._names == self._fair_names:
            return self._guaranteed(budget, [])
        self._worlds.check_measurable(self._names)
        # The parts are about in proportion to the time that they take.
        with progress("Learning", 10) as advance:
            with advance.part(4 if self._options.confidence is None else 8):
                _ = self.problem
            with advance.part(5 if self._options.confidence is None else 1.8):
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
            options.rules,
            moving=moving,
            protected=protected,
        )
        as_scored = examples_as_scored(self._rows, features)
        return Problem(self._examples, as_scored, terms, worlds, moving)

    def _best_within(self, budget: Budget) -> tuple[LearnedScore, Learning]:
        """Return the most accurate score that passes its check, down to the exactly fair one."""
        rows = self._rows_to_check(self._features)
        fair_predictions = self._predictions(self._exactly_fair(budget)[0], rows)
        notes: list[str] = []
        reason = "no other score was found within the budget"
        for reached in islice(self.problem.models_within(budget), _MOST_CHECKED):
            fitted = fitted_score(reached.model, self._features)
            predictions = self._predictions(fitted, rows)
            is_shrunk = reached.shrunk_to < 1
            if faults := _faults(predictions, rows, is_shrunk=is_shrunk):
                reason = "no score within the budget passed its check"
                notes = notes or [f"set aside a score that {faults[0]}"]
            elif self._fair_names and (
                is_less_accurate(predictions, fair_predictions, rows.outcome, rows.weights)
                or not is_worth_the_guarantee(predictions, fair_predictions, rows, budget)
            ):
                reason = "no score within the budget was more accurate"
                break
            else:
                notes += self._cost_of_the_budget(predictions, rows, budget)
                return self._measured(fitted, reached, budget, notes)
        if not self._fair_names:
            least_gaps = self._least_gaps(budget, rows)
            reads_protected = not set(self._worlds.panel.protected).isdisjoint(self._names)
            raise say.refusal(budget, least_gaps, notes, reads_protected=reads_protected)
        notes += self._cost_of_the_budget(fair_predictions, rows, budget)
        return self._guaranteed(
            budget, [f"fell back to the exactly fair score, as {reason}", *notes]
        )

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
            with_effects = features.missing_in(self._rows.table, least=LEAST_MISSING)
            self._unequally_missing |= unequally_missing(
                self._worlds, self._rows.everyone, with_effects
            )
            with_effects -= self._unequally_missing
        filled = features.missing_in(table, least=1) if fill_all else with_effects
        # A scorecard has a line for a missing cell, whether or not one was seen.
        if self._options.rules.additive:
            filled = set(features.domains)
        return features.with_fills(table, filled, with_effects)

    def _read_examples(self, features: Features) -> Examples:
        with no_warnings() if self._simulated else warning_once():
            return examples_from(self._rows, features)

    def _exactly_fair(self, budget: Budget) -> tuple[Fitted, list[str]]:
        """Return the first exactly fair score that passes its check, or the last and its faults."""
        under_a_budget = not budget.is_zero
        if under_a_budget not in self._fair:
            features = self._features_named(self._fair_names, under_a_budget=under_a_budget)
            rows = self._rows_to_check(features)
            examples = self._read_examples(features)
            for fitted in exactly_fair_scores(self._rows, features, examples, self._options.rules):
                faults = _faults(self._predictions(fitted, rows), rows)
                self._fair[under_a_budget] = fitted, faults
                if not faults:
                    break
        return self._fair[under_a_budget]

    def _rows_to_check(self, features: Features) -> Labelled:
        """Return the labelled rows that have no cell to draw, or all where those are too few."""
        rows = self._rows
        complete = features.complete_in(rows.table)
        if complete.mean() >= LEAST_COMPLETE_SHARE or not self._options.scores_missing:
            rows = rows.take(complete)
        return rows.take(spread_sample(len(rows.codes), _MOST_CHECKED_ROWS))

    def _predictions(self, fitted: Fitted, rows: Labelled) -> Array:
        # What is odd about these rows was said when they were read.
        with no_warnings():
            return self._predict(fitted.score(self._worlds.panel.target), rows.table)

    def _cost_of_the_budget(self, predictions: Array, rows: Labelled, budget: Budget) -> list[str]:
        """Return a note if a budget leaves next to nothing of the accuracy that there is."""
        columns = self._features.read(rows.table)
        unconstrained = self.problem.quick_model(self.problem.unconstrained)
        best = unconstrained.predictions(columns, len(rows.codes))
        kept = share_of_gain(predictions, best, rows, budget, self.problem.terms.n_weights)
        return say.of_cost(kept, self._options)

    def _least_gaps(self, budget: Budget, rows: Labelled) -> pd.DataFrame | None:
        """Return the gaps of the fairest score that every budget tries and that is sound."""
        for reached in islice(self.problem.fairest_models(budget), _MOST_CHECKED):
            fitted = fitted_score(reached.model, self._features)
            if not _faults(self._predictions(fitted, rows), rows):
                return reached.gaps
        return None

    def _measured(
        self, fitted: Fitted, reached: Reached, budget: Budget, notes: list[str]
    ) -> tuple[LearnedScore, Learning]:
        """Return a score that is within a budget, and warn of what a user should know of it."""
        problem = self.problem
        reads = list(fitted.features.domains)
        shrinking = say.of_shrinking(reached.shrunk_to, self._rows.labels.size)
        notes = [*notes, *say.of_search(reached.stands_in), *shrinking]
        read = (self._features, self._examples, self._options.rules)
        protected = self._worlds.panel.protected
        for caveat in (
            *turned_by_the_budget(reached.model.function, problem.unconstrained, *read, protected),
            *flattened_by_the_rules(problem.unconstrained, *read),
        ):
            tell(caveat)
            notes.append(caveat.note())
        if self._moving.isdisjoint(reads):
            return self._result(fitted, None, budget, [*notes, *self._doubt_graphs(reads)])
        witness = self._witness(reads)
        notes = [*notes, *witness.check(problem.worlds.real_worlds)]
        if self._options.only_loss_is_weighted:
            warn_if_weights_break(problem.worlds, reached.model, budget)
        with gathering_caveats() as caveats:
            gaps = problem.worlds.measure(reached.model.predictions, witness=witness).gaps
        hidden = (caveat for caveat in caveats if caveat.about == "hidden cause")
        notes += notes_among(hidden, self._worlds.names)
        gaps = gaps.reindex(list(self._worlds.experts))
        gaps = gaps.fillna({"n_rows": 0, "basis": "not measured"})
        return self._result(fitted, gaps, budget, notes)

    def _witness(self, reads: list[str]) -> Witness:
        training = self.problem.worlds
        if tuple(reads) not in self._witnesses:
            self._witnesses[tuple(reads)] = Witness(
                replace(self._worlds, reads=reads),
                None if self._simulated else self._rows.everyone,
                fitted_on=training.fitted_on,
                has_bound=self._options.confidence is not None,
                scored=training.scored_people,
            )
        return self._witnesses[tuple(reads)]

    def _doubt_graphs(self, reads: list[str]) -> list[str]:
        return [] if self._simulated else doubt_graphs(self._worlds, self._rows.everyone, reads)

    def _guaranteed(self, budget: Budget, notes: list[str]) -> tuple[LearnedScore, Learning]:
        """Return the exactly fair score, and warn of what a user should know of it."""
        fitted, faults = self._exactly_fair(budget)
        for caveat in fitted.doubts:
            tell(caveat)
            notes = [*notes, caveat.note()]
        if self._fair_names and not (fitted.features.domains or fitted.doubts):
            warn(
                f"In the rows, {listing(self._fair_names)} is constant or goes against monotone=, "
                "so everyone gets the same score. Check those columns and their directions."
            )
        if fitted.features.domains:
            notes = [*notes, *say.of_failed_check(faults)]
        doubts = self._doubt_graphs(list(fitted.features.domains))
        return self._result(fitted, None, budget, [*notes, *doubts])

    def _result(
        self, fitted: Fitted, gaps: pd.DataFrame | None, budget: Budget, notes: list[str]
    ) -> tuple[LearnedScore, Learning]:
        """Return the model and what it reached. An exactly fair one has no `gaps`."""
        rules = self._options.rules
        confidence = self._options.confidence
        guaranteed = gaps is None
        if gaps is None:
            gaps = pd.DataFrame(GUARANTEED_GAPS, index=list(self._worlds.experts))
        for caveat in codes_against_the_rules(fitted.features, fitted.examples, rules):
            tell(caveat)
            notes = [*notes, caveat.note()]
        averaged = self._unequally_missing & set(fitted.features.domains)
        notes = [*notes, *say.of_table(self._rows, self._disputed, averaged)]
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
            monotone=dict(rules.monotone),
            additive=rules.additive,
            label=rules.label,
            label_is_named=rules.label_is_named,
            note="; ".join(dict.fromkeys(notes)),
        )
        return fitted.score(self._worlds.panel.target), learning


def _faults(predictions: Array, rows: Labelled, is_shrunk: bool = False) -> list[str]:
    labels = rows.labels.labels
    return [*faults_of(predictions, rows.outcome, rows.weights, labels=labels, is_shrunk=is_shrunk)]


def _simulated_rows(worlds: Worlds, weights: Mapping[str, float], labels: Domain) -> Labelled:
    target = worlds.panel.target
    seed = derive_seed(worlds.seed, "examples")
    people = replace(worlds, seed=seed).mixed_people(weights, _N_SIMULATED, latents=[target])
    return labelled_rows(people, target, labels)
