"""Fit a predictor against every expert's twins (the many-worlds idea of Russell et al. 2017).

1. `readable` says which variables may be read, `features` reads them, and `terms` shapes the score.
2. `training_worlds` makes twins: some to fit against, and others to measure on.
3. `problem` searches for the least loss whose measured gaps are within the budget.
4. If that is no better than the exactly fair score, the exactly fair score is the result.
5. `evidence` looks for signs that the gaps are larger than they were measured to be.
6. `assembly` makes the result a model that a pool can score with.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..audit.labelled import Labelled, labelled_rows
from ..counterfactuals.worlds import Worlds
from ..errors import FairPoolError, no_warnings, warn, warning_once
from ..experts.expert import Expert, shared_domain
from ..mechanisms.fitted import fit_default
from ..runtime.arrays import Array
from ..runtime.blas import one_blas_thread
from ..runtime.progress import progress
from ..runtime.randomness import derive_seed
from ..structure.removal import Descendants
from ..structure.rules import VotingRule
from ..tables.domains import Domain
from .assembly import frequencies_of, learned_expert
from .budget import Budget
from .directions import flattened_by_the_rules, turned_by_the_budget
from .evidence import Evidence
from .features import LEAST_MISSING, Examples, Features, examples_from
from .outcomes import function_in, predictions_of
from .problem import Problem, Reached, errors_of, most_accurate_model
from .readable import readable_protected, readable_variables
from .result import GUARANTEED_GAPS, Learning
from .rules import NO_RULES, Rules
from .terms import choose_terms
from .training_worlds import Confidence, People, TrainingWorlds

_N_SIMULATED = 40_000
# The guarantee is given up for this share of the exactly fair score's error, or a clear gain.
_WORTH_THE_GUARANTEE = 0.02
# Scores that keep less of their spread than this are no longer calibrated.
_LEAST_SPREAD = 0.9


class LearningOptions(NamedTuple):
    """All that is asked of learning, other than the budget."""

    read_protected: bool = False
    rules: Rules = NO_RULES
    confidence: Confidence | None = None
    #: Whether the pool scores rows that have missing cells.
    scores_missing: bool = False
    #: Whether the rows' weights count in the loss alone.
    only_loss_is_weighted: bool = False


class _Fitted(NamedTuple):
    features: Features
    examples: Examples
    mechanism: Any

    def predictions(self, rows: Array) -> Array:
        """Return the predictions for some of the labelled rows, which must be examples."""
        places = np.searchsorted(self.examples.rows, rows)
        columns = [column[places] for column in self.examples.columns]
        return predictions_of(self.mechanism, columns, len(rows))


class Learner:
    """Learns within any budget. What budgets share is worked out once."""

    def __init__(
        self,
        worlds: Worlds,
        voting_rule: VotingRule,
        labels: Domain,
        rows: Labelled | None,
        options: LearningOptions,
    ) -> None:
        panel = worlds.panel
        self._worlds, self._options, self._simulated = worlds, options, rows is None
        readable = readable_variables(panel, voting_rule)
        self._moving = Descendants(panel).removed
        self._fair_names = [name for name in readable if name not in self._moving]
        self._names = [*readable, *(readable_protected(panel) if options.read_protected else ())]
        self._rows = _simulated_rows(worlds, voting_rule.weights, labels) if rows is None else rows
        self._fair: dict[bool, _Fitted] = {}
        if rows is not None and not np.ptp(rows.outcome, axis=0).any():
            raise FairPoolError(
                f"Every row has the same {panel.target!r}, so there is nothing to learn. Give "
                f"rows with different outcomes."
            )

    @one_blas_thread()
    def learn(self, budget: Budget) -> tuple[Expert, Learning]:
        """Return the learned model, and what it reached."""
        if budget.is_zero or self._names == self._fair_names:
            return self._guaranteed(budget)
        self._worlds.check_measurable(self._names)
        # The parts are about in proportion to the time that they take.
        with progress("Learning", 10) as advance:
            with advance.part(4 if self._options.confidence is None else 8):
                problem = self.problem
            with advance.part(5 if self._options.confidence is None else 1.8):
                reached = problem.best_model_within_budget(budget)
            if reached.mechanism is None and not self._fair_names:
                raise self._nothing_within_budget(reached.gaps)
            if reached.mechanism is None:
                return self._guaranteed(budget, "no other score was found within the budget")
            fitted = _Fitted(self._features, self._examples, reached.mechanism)
            if self._fair_names and not self._beats_fair(fitted, budget):
                return self._guaranteed(budget, "no score within the budget was more accurate")
            return self._result(fitted, self._reviewed(reached, budget), budget)

    @cached_property
    def problem(self) -> Problem:
        """The regression on all features, and the twins that limit it."""
        features, options = self._features, self._options
        protected = [features.place(n) for n in self._names if n in self._worlds.panel.protected]
        moving = [features.place(name) for name in self._names if name in self._moving]
        people = None if self._simulated else People(self._rows.table, self._rows.population)
        worlds = TrainingWorlds(self._worlds, features, people, options.confidence)
        terms = choose_terms(
            self._examples.for_ranking(),
            features,
            options.rules,
            moving=moving,
            protected=protected,
        )
        return Problem(self._examples, terms, worlds, moving)

    @cached_property
    def _features(self) -> Features:
        return self._features_named(self._names, own_effects=True, least_missing=1)

    @cached_property
    def _examples(self) -> Examples:
        return self._read_examples(self._features)

    @cached_property
    def _evidence(self) -> Evidence:
        worlds = replace(self._worlds, reads=self._names)
        return Evidence(worlds, self._features, self._rows, self.problem.worlds)

    def _features_named(
        self, names: Iterable[str], *, own_effects: bool, least_missing: int
    ) -> Features:
        features = Features({n: shared_domain(self._worlds.experts, n) for n in sorted(names)})
        if not self._options.scores_missing:
            return features
        # A scorecard has a line for a missing cell, whether or not one was seen.
        least = 0 if self._options.rules.additive else least_missing
        return features.with_fills(self._rows.table, own_effects=own_effects, least=least)

    def _read_examples(self, features: Features) -> Examples:
        with no_warnings() if self._simulated else warning_once():
            return examples_from(self._rows, features)

    def _fair_model(self, budget: Budget) -> _Fitted:
        """Return the exactly fair model. Only under a budget may being missing count."""
        own_effects, rules = not budget.is_zero, self._options.rules
        if own_effects not in self._fair:
            least = LEAST_MISSING if own_effects else len(self._rows.codes) + 1
            features = self._features_named(
                self._fair_names, own_effects=own_effects, least_missing=least
            )
            found = self._read_examples(features)
            mechanism: Any
            if not found.columns:
                mechanism = frequencies_of(found.values, found.labels, found.weights)
            elif rules.apply:
                terms = choose_terms(found.for_ranking(), features, rules)
                mechanism = most_accurate_model(found, terms)
            else:
                mechanism = fit_default(
                    found.columns, found.domains, found.values, found.labels, found.weights
                )
            self._fair[own_effects] = _Fitted(features, found, mechanism)
        return self._fair[own_effects]

    def _beats_fair(self, fitted: _Fitted, budget: Budget) -> bool:
        """Return whether a model is worth giving up the guarantee for."""
        fair, examples = self._fair_model(budget), fitted.examples
        shared = np.isin(examples.rows, fair.examples.rows)
        same = examples._replace(values=examples.values[shared], weights=examples.weights[shared])
        fair_errors, errors = (
            errors_of(each.predictions(examples.rows[shared]), same, budget)
            for each in (fair, fitted)
        )
        gains = fair_errors - errors
        beyond_chance = 2 * gains.std() / np.sqrt(len(gains))
        return bool(gains.mean() > min(_WORTH_THE_GUARANTEE * fair_errors.mean(), beyond_chance))

    def _reviewed(self, reached: Reached, budget: Budget) -> pd.DataFrame:
        """Warn of what a user should know about a model, and return its gaps for every expert."""
        if reached.shrunk_to < _LEAST_SPREAD:
            warn(
                f"To meet max_gap, the scores are pulled {1 - reached.shrunk_to:.0%} of the way to "
                "their mean, which changes no one's rank and leaves them uncalibrated. To limit "
                "decisions, use max_rank_gap."
            )
        if (function := function_in(reached.mechanism)) is not None:
            accurate = self.problem.terms.function(self.problem.start)
            read, protected = (self._features, self._examples), self._worlds.panel.protected
            for message in (
                *turned_by_the_budget(function, accurate, *read, protected),
                *flattened_by_the_rules(accurate, *read, self._options.rules),
            ):
                warn(message)
        if self._options.only_loss_is_weighted:
            self._evidence.warn_if_weights_break(budget, reached.mechanism)
        gaps = self._evidence.with_floors(reached.gaps, reached.mechanism)
        gaps = gaps.reindex(list(self._worlds.experts))
        return gaps.fillna({"n_rows": 0, "basis": "not measured"})

    def _nothing_within_budget(self, least: pd.DataFrame) -> FairPoolError:
        reads_protected = set(self._worlds.panel.protected) & set(self._names)
        figures = least[["rank_gap", "rank_gap_upper", "rank_bias", "mean_gap"]].max().dropna()
        reached = ", ".join(f"{name} {figure:.3g}" for name, figure in figures.items())
        return FairPoolError(
            "No predictor that tells people apart was found within the budget. The least gaps "
            f"reached by the search are: {reached}. Raise the budget"
            + ("." if reads_protected else ", or pass read_protected=True.")
        )

    def _guaranteed(self, budget: Budget, reason: str = "") -> tuple[Expert, Learning]:
        gaps = pd.DataFrame(GUARANTEED_GAPS, index=list(self._worlds.experts))
        note = reason and f"fell back to the exactly fair score, as {reason}"
        fair = self._fair_model(budget)
        if (function := function_in(fair.mechanism)) is not None:
            rules = self._options.rules
            for message in flattened_by_the_rules(function, fair.features, fair.examples, rules):
                warn(message)
        return self._result(fair, gaps, budget, note)

    def _result(
        self, fitted: _Fitted, gaps: pd.DataFrame, budget: Budget, note: str = ""
    ) -> tuple[Expert, Learning]:
        features, examples, mechanism = fitted
        rules, confidence = self._options.rules, self._options.confidence
        learning = Learning(
            features=list(features.domains),
            guaranteed=not self._moving & set(features.domains),
            gaps=gaps[list(GUARANTEED_GAPS)].astype({"n_rows": int}).rename_axis("expert"),
            max_rank_gap=budget.rank_gap,
            max_gap=budget.mean_gap,
            n_rows=len(examples.values),
            simulated=self._simulated,
            max_rank_bias=budget.rank_bias,
            confidence=None if confidence is None else confidence.level,
            monotone=dict(rules.monotone),
            additive=rules.additive,
            label=rules.label,
            note=note,
        )
        return learned_expert(self._worlds.panel.target, features, examples, mechanism), learning


def _simulated_rows(worlds: Worlds, weights: Mapping[str, float], labels: Domain) -> Labelled:
    target, seed = worlds.panel.target, derive_seed(worlds.seed, "examples")
    people = replace(worlds, seed=seed).mixed_people(weights, _N_SIMULATED, latents=[target])
    return labelled_rows(people, target, labels)
