"""Fit a predictor against every expert's twins (the many-worlds idea of Russell et al. 2017).

All labelled rows count in the loss. The twins of two thirds of them limit the fit, through an
augmented Lagrangian on the smooth rank gap. The twins of the other third measure the true gaps,
and the limits are tightened or eased until those meet the budget.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..audit.gaps import GapMeter
from ..audit.labelled import Labelled, labelled_rows, outcome_columns
from ..audit.samples import WorldSample, explains, sample_world
from ..checks.twins import warn_of_misfit
from ..counterfactuals.twins import Cases
from ..counterfactuals.worlds import Worlds
from ..errors import FairPoolError, no_warnings, warn, warning_once
from ..experts.expert import Expert, shared_domain
from ..mechanisms.fitted import fit_default
from ..mechanisms.fitting.blocks import Block
from ..mechanisms.gcm_bridge import assemble
from ..mechanisms.marginals import Frequencies
from ..runtime.arrays import Array
from ..runtime.blas import one_blas_thread
from ..runtime.randomness import derive_seed, portable_permutation
from ..structure.graphs import bare_graph, by_name
from ..structure.removal import Descendants
from ..structure.rules import VotingRule
from ..tables.domains import Domain
from .budget import Budget
from .features import Examples, Features, choose_blocks, examples_from
from .objective import EncodedWorld, Objective
from .outcomes import ScoreModel, predictions_of
from .readable import readable_protected, readable_variables
from .result import Learning
from .search import search_within

LEARNED = "learned"
_N_SIMULATED = 40_000
_MOST_FITTED, _MOST_HELD_OUT, _LEAST_HELD_OUT = 16_000, 8_000, 15
_N_DRAWS = 2
_COLUMNS = ["rank_gap", "mean_gap", "rank_gap_error", "mean_gap_error", "n_rows", "basis"]


class Learner:
    """Learns within any budget. What budgets share is worked out once."""

    def __init__(
        self,
        worlds: Worlds,
        voting_rule: VotingRule,
        labels: Domain,
        rows: Labelled | None,
        read_protected: bool,
    ) -> None:
        panel, self._labels, self._simulated = worlds.panel, labels, rows is None
        readable = readable_variables(panel, voting_rule)
        self._moving = Descendants(panel).removed
        self._fair = self._features(worlds, [name for name in readable if name not in self._moving])
        self._all = self._features(
            worlds, [*readable, *(readable_protected(panel) if read_protected else ())]
        )
        self._worlds = replace(worlds, n_draws=_N_DRAWS, reads=list(self._all.domains))
        self._rows = self._simulate(voting_rule.weights) if rows is None else rows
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
        mechanism, gaps, factor = self._within(budget)
        if mechanism is None and not self._fair.domains:
            reads_protected = set(self._worlds.panel.protected) & set(self._all.domains)
            raise FairPoolError(
                "No predictor that tells people apart was found within the budget. The least gaps "
                f"reached are a rank gap of {gaps['rank_gap'].max():.3g} and a mean gap of "
                f"{gaps['mean_gap'].max():.3g}. Raise the budget"
                + ("." if reads_protected else ", or pass read_protected=True.")
            )
        if mechanism is None or (self._fair.domains and not self._beats_fair(mechanism)):
            return self._guaranteed(budget)
        if factor < 0.9:
            warn(
                f"To meet max_gap, the scores are pulled {1 - factor:.0%} of the way to their "
                f"mean, which changes no one's rank and leaves them uncalibrated. To limit "
                f"decisions, use max_rank_gap."
            )
        gaps = gaps.reindex(list(self._worlds.experts)).fillna(
            {"n_rows": 0, "basis": "not measured"}
        )
        return self._result(self._all, self._examples, mechanism, gaps, budget)

    @staticmethod
    def _features(worlds: Worlds, names: Iterable[str]) -> Features:
        return Features({name: shared_domain(worlds.experts, name) for name in sorted(names)})

    def _simulate(self, weights: Mapping[str, float]) -> Labelled:
        worlds = replace(self._worlds, seed=derive_seed(self._worlds.seed, "examples"))
        sizes = {name: round(weights[name] * _N_SIMULATED) for name in by_name(weights)}
        people = pd.concat(
            [
                worlds.people(name, size, [worlds.panel.target])
                for name, size in sizes.items()
                if size
            ],
            ignore_index=True,
        )
        return labelled_rows(people, worlds.panel.target, self._labels)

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
        return _frequencies(found.values, found.labels, found.weights)

    def _guaranteed(self, budget: Budget) -> tuple[Expert, Learning]:
        line = [0.0, 0.0, 0.0, 0.0, 0, "guaranteed"]
        gaps = pd.DataFrame(
            [line] * len(self._worlds.experts), list(self._worlds.experts), _COLUMNS
        )
        return self._result(self._fair, self._fair_examples, self._fair_mechanism, gaps, budget)

    def _result(
        self,
        features: Features,
        examples: Examples,
        mechanism: Any,
        gaps: pd.DataFrame,
        budget: Budget,
    ) -> tuple[Expert, Learning]:
        names, target = list(features.domains), self._worlds.panel.target
        roots = (
            _frequencies(column, domain, examples.weights)
            for column, domain in zip(examples.columns, examples.domains, strict=True)
        )
        graph = bare_graph([*names, target], [(name, target) for name in names], ())
        model = assemble(graph, dict(zip(names, roots, strict=True)) | {target: mechanism})
        gaps = gaps.astype({"n_rows": int}).rename_axis("expert")
        return Expert(LEARNED, model), Learning(
            names, features is self._fair, gaps, *budget, len(examples.values), self._simulated
        )

    def _beats_fair(self, mechanism: Any) -> bool:
        """Return whether a mechanism is worth the guarantee: it gains 2%, or beyond chance."""
        fair = self._errors(self._fair_mechanism, self._fair)
        gains = fair - self._errors(mechanism, self._all)
        return bool(gains.mean() > min(0.02 * fair.mean(), 2 * gains.std() / np.sqrt(len(gains))))

    def _errors(self, mechanism: Any, features: Features) -> Array:
        """Return each weighted squared error, on the examples of all features."""
        examples = self._examples
        columns = [
            x
            for name, x in zip(self._all.domains, examples.columns, strict=True)
            if name in features.domains
        ]
        outcome = outcome_columns(examples.values, self._labels)
        misses = predictions_of(mechanism, columns, len(outcome)) - outcome
        return np.asarray(examples.weights * (misses**2).sum(axis=1))

    @cached_property
    def _samples(self) -> tuple[list[EncodedWorld], list[tuple[WorldSample, EncodedWorld]]]:
        """Each world's twins to fit against, and those to measure on."""
        worlds, table = self._worlds, self._rows.table
        complete = np.flatnonzero(~np.isnan(self._all.read(table)).any(axis=0))
        complete = complete[portable_permutation(len(complete), worlds.seed)]
        n_held_out = min(len(complete) // 3, _MOST_HELD_OUT)
        held_out, fitted = (
            table.iloc[complete[:n_held_out]],
            table.iloc[complete[n_held_out:][:_MOST_FITTED]],
        )
        others = replace(worlds, seed=derive_seed(worlds.seed, "held out"), n_draws=4 * _N_DRAWS)
        to_fit, to_measure = [], []
        for name in worlds.names:
            real = (
                not self._simulated
                and n_held_out >= _LEAST_HELD_OUT
                and explains(worlds, name, table.iloc[complete[:_MOST_FITTED]])
            )
            if real:
                warn_of_misfit(worlds, name, table, worlds.reads)
            to_fit.append(self._encode(sample_world(worlds, name, fitted if real else None)))
            sample = sample_world(others, name, held_out if real else None)
            to_measure.append((sample, self._encode(sample)))
        return to_fit, to_measure

    def _encode(self, sample: WorldSample) -> EncodedWorld:
        parts = [
            self._all.read(table)
            for table in (sample.people, *(twins.table for twins in sample.twins))
        ]
        starts = np.cumsum([0, *(len(twins.owners) for twins in sample.twins)])
        places = np.concatenate(
            [
                np.where(t.cases.twins < 0, -1, t.cases.twins + start)
                for t, start in zip(sample.twins, starts, strict=False)
            ]
        )
        # A row's own setting has no twin, so with two settings one column is enough.
        places = -np.sort(-places, axis=1)[:, : max((places >= 0).sum(axis=1).max(), 1)]
        weights = np.concatenate([twins.cases.weights for twins in sample.twins])
        owners = np.concatenate([twins.rows[twins.owners] for twins in sample.twins])
        columns = [np.concatenate(each) for each in zip(*parts, strict=True)]
        return EncodedWorld(
            columns, len(sample.people), owners, Cases(np.empty(0), weights / weights.sum(), places)
        )

    @cached_property
    def _problem(self) -> tuple[list[Block], Objective, Array, float]:
        """The blocks, the objective, the unconstrained weights and the loss that those save."""
        names, protected = list(self._all.domains), self._worlds.panel.protected
        moving = [place for place, name in enumerate(names) if name in self._moving]
        blocks = choose_blocks(
            self._examples, moving, [names.index(n) for n in protected if n in names]
        )
        objective = Objective(self._examples, blocks, self._samples[0])
        return blocks, objective, *objective.unconstrained()

    def _measure(self, mechanism: Any) -> pd.DataFrame:
        lines = {}
        for sample, world in self._samples[1]:
            output = pd.DataFrame(predictions_of(mechanism, world.columns, len(world.columns[0])))
            meter, start = GapMeter(output.iloc[: world.n_people]), world.n_people
            for twins in sample.twins:
                meter.add(twins, output.iloc[start : (start := start + len(twins.owners))])
            gaps = pd.DataFrame({"rank": meter.rank_gaps, "mean": meter.gaps})
            lines[sample.name] = [
                *gaps.mean(),
                *gaps.sem(),
                gaps["mean"].count(),
                "simulated people" if sample.simulated else "held-out rows",
            ]
        return pd.DataFrame.from_dict(lines, orient="index", columns=_COLUMNS)

    def _within(self, budget: Budget) -> tuple[Any, pd.DataFrame, float]:
        """Return the best mechanism within the budget, or None; its gaps; and its shrinkage."""
        blocks, objective, start, saved = self._problem

        def model_of(weights: Array, quick: bool) -> ScoreModel:
            return ScoreModel(
                self._examples,
                blocks,
                weights,
                objective.scores(weights),
                budget.mean_gap is not None,
                quick,
            )

        tried = search_within(
            objective,
            start,
            saved,
            budget,
            lambda weights: self._measure(model_of(weights, True).mechanism()),
        )
        within = [weights for weights, gaps in tried if budget.used(gaps).max() <= 1]
        if not within and budget.mean_gap is not None:  # Shrinking can still meet a mean gap.
            rank_only = Budget(budget.rank_gap or np.inf, None)
            within = [weights for weights, gaps in tried if rank_only.used(gaps).max() <= 1]
        if not within:
            return (
                None,
                min((gaps for _, gaps in tried), key=lambda gaps: budget.used(gaps).max()),
                1.0,
            )
        models = [model_of(weights, True) for weights in within]
        errors = [self._errors(self._shrunk(model, budget)[0], self._all).sum() for model in models]
        mechanism, gaps, factor = self._shrunk(
            model_of(within[int(np.argmin(errors))], False), budget
        )
        return (mechanism if budget.used(gaps).max() <= 1 else None), gaps, factor

    def _shrunk(self, model: ScoreModel, budget: Budget) -> tuple[Any, pd.DataFrame, float]:
        factor = 1.0
        for _ in range(30):
            gaps = self._measure(mechanism := model.mechanism(factor))
            if budget.mean_gap is None or (reached := gaps["mean_gap"].max()) <= budget.mean_gap:
                break
            factor *= 0.998 * budget.mean_gap / reached
        return mechanism, gaps, factor


def _frequencies(codes: Array, domain: Domain, weights: Array) -> Frequencies:
    root = Frequencies(domain)
    root.fit(domain.decode(codes), weights)
    return root
