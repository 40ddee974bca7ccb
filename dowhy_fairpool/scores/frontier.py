"""Accuracy against fairness, for every method, on rows that none was fitted on."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..counterfactuals.worlds import Values, Worlds
from ..errors import (
    FairPoolError,
    check_choice,
    gathering_caveats,
    listing,
    no_warnings,
    notes_among,
    warning_once,
)
from ..evidence.labelled import People, accuracy_of, labelled_rows, spread_sample
from ..evidence.measurement import Witness, measure_world
from ..evidence.samples import (
    WorldSample,
    can_explain_rows,
    draws_for_a_mean,
    real_sample,
    simulated_sample,
)
from ..models.mechanisms.formulas import weighted_sum
from ..opinion.sampling.table_opinions import means_of_one
from ..runtime.arrays import Array
from ..runtime.memo import caching_means, once_per_table
from ..runtime.progress import progress
from ..tables.columns import check_table
from ..tables.row_weights import check_population_weight
from .fitting import learner_for, mixer_for
from .learning.budget import Budget
from .learning.readable import readable_variables
from .state import PoolState

METHODS = ("drop", "mix", "adjust", "learn", "unconstrained")
DEFAULT_BUDGETS = (0, 0.01, 0.03, 0.05, 0.1)
# Mixing has a budget on the mean gap: these shares of the gap that it has without one.
_MIXING_SHARES = (0.1, 0.25, 0.5, 0.75)
# A few weights need no more rows than this, nor a mean over twins more than that.
_MOST_MIXED = 3_000
_MOST_AUDITED = 10_000
_N_DRAWS = 2
# Where a row has several twins, fewer rows are taken, down to so many.
_LEAST_ROWS = 200
# A mix's budget is only a way to spread the lines, whose gaps are then measured on the test rows.
_TWINS_TO_MIX = 1_000
_LEAST_ROWS_TO_MIX = 25


@dataclass
class _Line:
    """One method at one budget. A line without a predictor has a note that says why."""

    method: str
    budget: float
    predict: Callable[[pd.DataFrame], Array] | None = None
    notes: list[str] = field(default_factory=list)
    accuracy: float = np.nan
    mean_gaps: list[float] = field(default_factory=list)
    rank_gaps: list[float] = field(default_factory=list)

    def output(self, table: pd.DataFrame) -> pd.DataFrame:
        assert self.predict is not None
        return pd.DataFrame(self.predict(table))

    @contextmanager
    def noting_refusals(self) -> Iterator[None]:
        try:
            yield
        except FairPoolError as error:
            self.notes.append(f"not measured: {error}")
            self.predict = None
            self.mean_gaps = []
            self.rank_gaps = []


class _SharedOpinions:
    """Works out a table's opinions once: dropping, adjusting and every mix weigh the same."""

    def __init__(self, state: PoolState) -> None:
        self._state = state
        self._opinions: dict[tuple[str, str], Callable[[pd.DataFrame], Array]] = {}

    def predictor(self, state: PoolState) -> Callable[[pd.DataFrame], Array]:
        if not state.operator.averages_means:
            return state.scores
        keys, weights, _ = state.opinion_weights.in_use()
        return lambda table: weighted_sum(weights, [self._opinion(key, table) for key in keys])

    def _opinion(self, key: tuple[str, str], table: pd.DataFrame) -> Array:
        if key not in self._opinions:
            sampler = self._state.sampler_for(*key)
            self._opinions[key] = once_per_table(partial(means_of_one, key, sampler))
        return self._opinions[key](table)


class FrontierOptions(NamedTuple):
    """The checked options of `FairPool.frontier`."""

    methods: Collection[str]
    budgets: Sequence[Budget]
    values: Values
    #: The weights of the training rows, and of the test rows.
    train_weight: Any
    test_weight: Any
    #: The other options of `learner_for`.
    learning: Mapping[str, Any]


def check_methods(methods: Any) -> list[str]:
    """Return the methods to compare, or refuse them."""
    if methods is None:
        return list(METHODS)
    if not isinstance(methods, Iterable) or not (
        methods := [methods] if isinstance(methods, str) else list(methods)
    ):
        raise FairPoolError(f"methods= is not usable. Give some of {listing(map(repr, METHODS))}.")
    for method in methods:
        check_choice("methods", method, METHODS)
    return list(methods)


def weights_by_table(population_weight: Any) -> tuple[Any, Any]:
    """Return the weights of the training and of the test rows."""
    if population_weight is None or isinstance(population_weight, str):
        return population_weight, population_weight
    if not isinstance(population_weight, tuple | list) or len(population_weight) != 2:
        raise FairPoolError(
            "population_weight= must weigh two tables here. Name a column that both have, or give "
            "a pair: (weights of train, weights of test)."
        )
    return population_weight[0], population_weight[1]


def frontier_table(
    state: PoolState, train: pd.DataFrame, test: pd.DataFrame, options: FrontierOptions
) -> pd.DataFrame:
    """Fit every method on `train`, and measure it on `test`."""
    panel = state.panel
    readable = {
        n for name, expert in state.experts.items() for n in expert.upstream([panel.target])[:-1]
    }
    readable = {*readable, *readable_variables(panel, state.voting_rule)} - set(panel.excluded)
    domains = [
        (n, expert.domain(n))
        for expert in state.experts.values()
        for n in expert.order
        if n in readable
    ]
    n_twins = _twins_a_row(state.worlds(options.values))
    n_rows = min(len(check_table(test)), max(_MOST_AUDITED // n_twins, _LEAST_ROWS))
    worlds = state.worlds(options.values, draws_for_a_mean(_N_DRAWS, n_rows * n_twins), readable)
    with warning_once(), caching_means(), progress("Tracing the frontier", 3) as advance:
        needed = domains if state.sampling.missing == "raise" else ()
        rows = labelled_rows(
            test, panel.target, state.labels, needed, population_weight=options.test_weight
        )
        with advance.part(2):
            lines = _lines(state, train, options)
        for line in lines:
            with line.noting_refusals():
                if line.predict is not None:
                    predicted = line.predict(rows.table)
                    line.accuracy = accuracy_of(rows.outcome, predicted, rows.population)
                    if np.isnan(line.accuracy):
                        line.notes.append("accuracy not measured: the test rows have one outcome")
            if rows.n_skipped:
                line.notes.append(f"{rows.n_skipped:,} test rows skipped in the accuracy")
        # One table for all worlds, so that each opinion of it is worked out once.
        everyone = rows.everyone
        some = everyone.take(spread_sample(len(everyone.table), n_rows))
        on_real_rows = []
        for name in state.experts:
            with advance.part(1 / len(state.experts)):
                sample = _measure(lines, worlds, name, len(test), some)
            if sample is not None and not sample.simulated:
                on_real_rows.append(name)
        witness = Witness(worlds, everyone)
        with gathering_caveats() as caveats:
            witness.check(on_real_rows)
            for name in worlds.names:
                witness.doubts_hidden_causes(name, simulated=name not in on_real_rows)
    # A learned line has its own doubts, and a dropping one rests on no twins.
    for line in (line for line in lines if line.method not in ("drop", "learn") and line.rank_gaps):
        line.notes += notes_among(caveats, worlds.names)
    return pd.DataFrame(
        {
            "method": [line.method for line in lines],
            "budget": [line.budget for line in lines],
            "accuracy": [line.accuracy for line in lines],
            "mean_gap": [max(line.mean_gaps, default=np.nan) for line in lines],
            "rank_gap": [max(line.rank_gaps, default=np.nan) for line in lines],
            "metric": "AUC" if state.labels.size else "R²",
            "note": ["; ".join(line.notes) for line in lines],
        }
    )


def _lines(state: PoolState, train: pd.DataFrame, options: FrontierOptions) -> list[_Line]:
    methods = options.methods
    shared = _SharedOpinions(state)
    lines = []
    learner = learner_for(
        state,
        train,
        values=options.values,
        population_weight=options.train_weight,
        **options.learning,
    )
    budgets = options.budgets if "learn" in methods else []
    with progress("Fitting", len(budgets) + ("mix" in methods)) as advance:
        if "drop" in methods:
            lines.append(_Line("drop", np.nan, shared.predictor(state.plain("drop"))))
        if "mix" in methods:
            with advance.part(1):
                lines += _mixing_lines(state, train, options, shared)
        if "adjust" in methods:
            lines.append(_Line("adjust", np.nan, shared.predictor(state.plain("adjust"))))
        for budget in budgets:
            lines.append(line := _Line("learn", budget.rank_gap or 0.0))
            with line.noting_refusals(), advance.part(1):
                learned, learning = learner.learn(budget)
                line.predict = state.with_learned(learned, learning).scores
                line.notes += [learning.note] if learning.note else []
                if contradicted := learning.contradicted:
                    least = learning.gaps["rank_gap_floor"][contradicted].max()
                    line.notes.append(f"the training rows show a rank gap of at least {least:.2g}")
    if "unconstrained" in methods:
        lines.append(_Line("unconstrained", np.nan, state.unconstrained_scores))
    return lines


def _mixing_lines(
    state: PoolState, train: pd.DataFrame, options: FrontierOptions, shared: _SharedOpinions
) -> list[_Line]:
    failed = _Line("mix", np.nan)
    lines = []
    with failed.noting_refusals(), no_warnings():
        some = spread_sample(len(train), _MOST_MIXED)
        n_twins = _twins_a_row(state.worlds(options.values))
        weights = check_population_weight(options.train_weight, train)[some]
        mixer = mixer_for(
            state,
            train.iloc[some],
            measure_gaps=True,
            values=options.values,
            n_draws=draws_for_a_mean(_N_DRAWS, len(some) * n_twins),
            population_weight=weights,
            most_with_twins=max(_TWINS_TO_MIX // n_twins, _LEAST_ROWS_TO_MIX),
        )
        widest = mixer.calibration(np.inf).gap
        for budget in dict.fromkeys(float(f"{share * widest:.2g}") for share in _MIXING_SHARES):
            lines.append(line := _Line("mix", budget))
            with line.noting_refusals():
                line.predict = shared.predictor(state.with_calibration(mixer.calibration(budget)))
    return [*lines, failed] if failed.notes else lines


def _twins_a_row(worlds: Worlds) -> int:
    return max([1, *(worlds.twin_maker(name).n_settings - 1 for name in worlds.names)])


def _measure(
    lines: list[_Line], worlds: Worlds, name: str, n_test_rows: int, some: People
) -> WorldSample | None:
    """Add one world's gaps, on `some` of the rows, to every line. Return whom they cover."""
    lines = [line for line in lines if line.predict is not None]
    if lost := worlds.unmovable(name, worlds.reads or ()):
        for line in lines:
            with line.noting_refusals():
                raise FairPoolError(
                    f"twins cannot change {listing(lost)} for {name!r}, who has it as latent."
                )
    if lost or name not in worlds.names:
        return None
    notes = []
    if can_explain_rows(worlds, name, some.table):
        sample = real_sample(worlds, name, some.table, some.population).kept_in_memory()
        if (n_rows := sum(len(twins.rows) for twins in sample.twins())) < n_test_rows:
            notes.append(f"gaps measured on {n_rows:,} of {n_test_rows:,} rows")
    else:
        sample = simulated_sample(worlds, name).kept_in_memory()
        notes.append(f"measured on simulated people for {name}")
    with progress("Measuring", len(lines)) as advance:
        for line in lines:
            with line.noting_refusals(), no_warnings(), advance.part(1):
                meter = measure_world(sample, line.output).meter
                line.mean_gaps.append(meter.mean_gap.value)
                line.rank_gaps.append(meter.rank_gap.value)
                line.notes += [note for note in notes if note not in line.notes]
    return sample
