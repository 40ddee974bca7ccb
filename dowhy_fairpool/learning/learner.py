"""Fit a predictor against every expert's twins (the many-worlds idea of Russell et al. 2017).

1. `readable` says which variables may be read, and `features` reads them.
2. `training_worlds` makes twins: some to fit against, and others to measure on.
3. `problem` searches for the least loss whose measured gaps are within the budget.
4. If that is no better than the exactly fair score, the exactly fair score is the result.
5. `assembly` makes it a model that a pool can score with.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..audit.labelled import Labelled, labelled_rows
from ..counterfactuals.worlds import Worlds
from ..errors import FairPoolError, no_warnings, warn, warning_once
from ..experts.expert import Expert, shared_domain
from ..mechanisms.fitted import fit_default
from ..runtime.blas import one_blas_thread
from ..runtime.randomness import derive_seed
from ..structure.removal import Descendants
from ..structure.rules import VotingRule
from ..tables.domains import Domain
from .assembly import frequencies_of, learned_expert
from .budget import Budget
from .features import Examples, Features, choose_blocks, examples_from
from .outcomes import squared_errors
from .problem import Problem
from .readable import readable_protected, readable_variables
from .result import Learning
from .training_worlds import TrainingWorlds

_N_SIMULATED = 40_000
# The guarantee is given up for this share of the exactly fair score's error, or a clear gain.
_WORTH_THE_GUARANTEE = 0.02
# Scores that keep less of their spread than this are no longer calibrated.
_LEAST_SPREAD = 0.9
_GUARANTEED = {
    "rank_gap": 0.0,
    "mean_gap": 0.0,
    "rank_gap_error": 0.0,
    "mean_gap_error": 0.0,
    "n_rows": 0,
    "basis": "guaranteed",
}


class Learner:
    """Learns within any budget. What budgets share is worked out once."""

    def __init__(
        self,
        worlds: Worlds,
        voting_rule: VotingRule,
        labels: Domain,
        rows: Labelled | None,
        *,
        read_protected: bool,
    ) -> None:
        panel = worlds.panel
        self._worlds, self._simulated = worlds, rows is None
        readable = readable_variables(panel, voting_rule)
        protected = readable_protected(panel) if read_protected else []
        self._moving = Descendants(panel).removed
        self._fair = _features(worlds, [name for name in readable if name not in self._moving])
        self._all = _features(worlds, [*readable, *protected])
        self._rows = _simulated_rows(worlds, voting_rule.weights, labels) if rows is None else rows
        if rows is not None and not np.ptp(rows.outcome, axis=0).any():
            raise FairPoolError(
                f"Every row has the same {panel.target!r}, so there is nothing to learn. Give "
                f"rows with different outcomes."
            )

    @one_blas_thread()
    def learn(self, budget: Budget) -> tuple[Expert, Learning]:
        """Return the learned model, and what it reached."""
        if budget.is_zero or self._all == self._fair:
            return self._guaranteed(budget)
        self._worlds.check_measurable(self._all.domains)
        reached = self.problem.best_model_within_budget(budget)
        if reached.mechanism is None and not self._fair.domains:
            raise self._nothing_within_budget(reached.gaps)
        if reached.mechanism is None or not self._beats_fair(reached.mechanism):
            return self._guaranteed(budget)
        if reached.shrunk_to < _LEAST_SPREAD:
            warn(
                f"To meet max_gap, the scores are pulled {1 - reached.shrunk_to:.0%} of the way to "
                "their mean, which changes no one's rank and leaves them uncalibrated. To limit "
                "decisions, use max_rank_gap."
            )
        gaps = reached.gaps.reindex(list(self._worlds.experts))
        gaps = gaps.fillna({"n_rows": 0, "basis": "not measured"})
        return self._result(self._all, self._examples, reached.mechanism, gaps, budget)

    @cached_property
    def problem(self) -> Problem:
        """The regression on all features, and the twins that limit it."""
        names, protected = list(self._all.domains), self._worlds.panel.protected
        blocks = choose_blocks(
            self._examples,
            moving=[place for place, name in enumerate(names) if name in self._moving],
            protected=[place for place, name in enumerate(names) if name in protected],
        )
        table = None if self._simulated else self._rows.table
        return Problem(self._examples, blocks, TrainingWorlds(self._worlds, self._all, table))

    def _read_examples(self, features: Features) -> Examples:
        with no_warnings() if self._simulated else warning_once():
            return examples_from(self._rows, features)

    @cached_property
    def _examples(self) -> Examples:
        return self._read_examples(self._all)

    @cached_property
    def _fair_examples(self) -> Examples:
        return self._read_examples(self._fair)

    @cached_property
    def _fair_mechanism(self) -> Any:
        found = self._fair_examples
        if found.columns:
            return fit_default(
                found.columns, found.domains, found.values, found.labels, found.weights
            )
        return frequencies_of(found.values, found.labels, found.weights)

    def _beats_fair(self, mechanism: Any) -> bool:
        """Return whether a mechanism is worth giving up the guarantee for."""
        if not self._fair.domains:
            return True
        columns = dict(zip(self._all.domains, self._examples.columns, strict=True))
        same_rows = self._examples._replace(columns=[columns[name] for name in self._fair.domains])
        fair_errors = squared_errors(self._fair_mechanism, same_rows)
        gains = fair_errors - squared_errors(mechanism, self._examples)
        beyond_chance = 2 * gains.std() / np.sqrt(len(gains))
        return bool(gains.mean() > min(_WORTH_THE_GUARANTEE * fair_errors.mean(), beyond_chance))

    def _nothing_within_budget(self, least: pd.DataFrame) -> FairPoolError:
        reads_protected = set(self._worlds.panel.protected) & set(self._all.domains)
        return FairPoolError(
            "No predictor that tells people apart was found within the budget. The least gaps "
            f"reached are a rank gap of {least['rank_gap'].max():.3g} and a mean gap of "
            f"{least['mean_gap'].max():.3g}. Raise the budget"
            + ("." if reads_protected else ", or pass read_protected=True.")
        )

    def _guaranteed(self, budget: Budget) -> tuple[Expert, Learning]:
        gaps = pd.DataFrame(_GUARANTEED, index=list(self._worlds.experts))
        return self._result(self._fair, self._fair_examples, self._fair_mechanism, gaps, budget)

    def _result(
        self,
        features: Features,
        examples: Examples,
        mechanism: Any,
        gaps: pd.DataFrame,
        budget: Budget,
    ) -> tuple[Expert, Learning]:
        learning = Learning(
            features=list(features.domains),
            guaranteed=features is self._fair,
            gaps=gaps.astype({"n_rows": int}).rename_axis("expert"),
            max_rank_gap=budget.rank_gap,
            max_gap=budget.mean_gap,
            n_rows=len(examples.values),
            simulated=self._simulated,
        )
        return learned_expert(self._worlds.panel.target, features, examples, mechanism), learning


def _features(worlds: Worlds, names: Iterable[str]) -> Features:
    return Features({name: shared_domain(worlds.experts, name) for name in sorted(names)})


def _simulated_rows(worlds: Worlds, weights: Mapping[str, float], labels: Domain) -> Labelled:
    target, seed = worlds.panel.target, derive_seed(worlds.seed, "examples")
    people = replace(worlds, seed=seed).mixed_people(weights, _N_SIMULATED, latents=[target])
    return labelled_rows(people, target, labels)
