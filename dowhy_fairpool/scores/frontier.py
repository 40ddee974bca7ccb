"""Accuracy against fairness, for every method, on rows that none was fitted on."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..counterfactuals.worlds import Values, Worlds
from ..errors import (
    Caveat,
    FairPoolError,
    check_choice,
    listing,
    note_among,
)
from ..evidence.accuracy import accuracy_of
from ..evidence.labelled import People, labelled_rows, spread_sample
from ..evidence.measurement import ObservedRows, measure_world
from ..evidence.samples import (
    WorldSample,
    can_explain_rows,
    draws_per_row,
    real_sample,
    simulated_sample,
)
from ..models.formulas import weighted_sum
from ..opinion.sampling.sampler import Sampler
from ..opinion.sampling.table_opinions import TableOpinions, means_of_one
from ..runtime.arrays import Array
from ..runtime.memo import caching_means
from ..runtime.progress import with_progress
from ..tables.columns import check_table
from ..tables.row_weights import read_population_weight
from .fitting import learner_for, mixer_for
from .learning.options import Budget
from .learning.readable import readable_variables
from .state import PoolState

METHODS = ("drop", "mix", "adjust", "learn", "unconstrained")
DEFAULT_BUDGETS = (0, 0.01, 0.03, 0.05, 0.1)
# Mixing has a budget on the mean gap: these shares of the gap that it has without one.
_MIXING_SHARES = (0.1, 0.25, 0.5, 0.75)
# A few weights need no more rows than this, nor a mean over twins more than that.
_MAX_MIXED = 1_000
_MAX_AUDITED = 10_000
_N_DRAWS = 2
# Where a row has several twins, fewer rows are taken, down to so many.
_MIN_ROWS = 200
# Adjusting and mixing work out each expert's opinion of each twin, so they get fewer still.
_MAX_ADJUSTED = 2_000
_MIN_ROWS_ADJUSTED = 100
# Each learned score's floor is found on so many training rows.
_ROWS_FOR_FLOORS = 5_000
# A mix's budget is only a way to spread the lines, whose gaps are then measured on the test rows.
# So it takes few twins, and one draw of each.
_TWINS_TO_MIX = 1_000
_MIN_ROWS_TO_MIX = 20


@dataclass
class _Line:
    """One method at one budget. A line without a predictor has a note that says why."""

    method: str
    budget: float
    predict: Callable[[pd.DataFrame], Array] | None = None
    #: The samplers behind its scores.
    samplers: Mapping[Any, Sampler] = field(default_factory=dict)
    caveats: list[Caveat] = field(default_factory=list)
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
            self.caveats.append(Caveat("not measured", f"not measured: {error}"))
            self.predict = None
            self.mean_gaps = []
            self.rank_gaps = []


class _SharedOpinions:
    """Dropping, adjusting and every mix use the same samplers, and score the same tables."""

    def __init__(self, state: PoolState) -> None:
        self._sampler_for = cache(state.sampler_for)
        #: By opinion and a table's id. The table is kept, so that its id is not reused.
        self._known: dict[tuple[tuple[str, str], int], tuple[pd.DataFrame, Array]] = {}

    def _opinion(self, key: tuple[str, str], table: pd.DataFrame) -> Array:
        if (key, id(table)) not in self._known:
            self._known[key, id(table)] = table, means_of_one(key, self._sampler_for(*key), table)
        return self._known[key, id(table)][1]

    def line(self, method: str, budget: float, state: PoolState) -> _Line:
        keys, weights, _ = state.opinion_weights.in_use()
        samplers = {key: self._sampler_for(*key) for key in keys}

        def mean_opinion(table: pd.DataFrame) -> Array:
            return weighted_sum(weights, [self._opinion(key, table) for key in keys])

        predict = mean_opinion if state.operator.averages_means else state.scores
        return _Line(method, budget, predict, samplers)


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
) -> tuple[pd.DataFrame, list[Caveat]]:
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
    n_rows = min(len(check_table(test)), max(_MAX_AUDITED // n_twins, _MIN_ROWS))
    worlds = state.worlds(options.values, draws_per_row(_N_DRAWS, n_rows * n_twins), readable)
    with caching_means():
        needed = domains if state.sampling.missing == "raise" else ()
        rows = labelled_rows(
            test, panel.target, state.labels, needed, population_weight=options.test_weight
        )
        lines = _lines(state, train, options)
        for line in lines:
            with line.noting_refusals():
                if line.predict is not None:
                    predicted = line.predict(rows.table)
                    line.accuracy = accuracy_of(rows.outcome, predicted, rows.population)
                    line.caveats += TableOpinions(line.samplers, rows.table).caveats
                    if np.isnan(line.accuracy):
                        statement = "accuracy not measured: the test rows have one outcome"
                        line.caveats.append(Caveat("not measured", statement))
            line.caveats += [
                replace(caveat, statement=f"in the test table, {caveat.statement}")
                for caveat in rows.caveats
            ]
        # One table for all worlds, so that each opinion of it is worked out once.
        everyone = rows.everyone
        n_adjusted = min(n_rows, max(_MAX_ADJUSTED // n_twins, _MIN_ROWS_ADJUSTED))
        by_size: dict[int, list[_Line]] = {}
        for line in lines:
            is_slow = line.method in ("mix", "adjust")
            by_size.setdefault(n_adjusted if is_slow else n_rows, []).append(line)
        on_real_rows = []
        for size, some_lines in by_size.items():
            some = everyone.take(spread_sample(len(everyone.table), size))
            for name in with_progress("Measuring", state.experts):
                sample = _measure(some_lines, worlds, name, len(test), some)
                if sample is not None and not sample.simulated and name not in on_real_rows:
                    on_real_rows.append(name)
        observed = ObservedRows(worlds, everyone)
        of_twins = list(observed.caveats(on_real_rows))
        for name in worlds.names:
            of_twins += observed.hidden_causes(name, simulated=name not in on_real_rows)
    # A learned line has its own caveats, and a dropping one rests on no twins.
    for line in (line for line in lines if line.method not in ("drop", "learn") and line.rank_gaps):
        line.caveats += of_twins
    table = pd.DataFrame(
        {
            "method": [line.method for line in lines],
            "budget": [line.budget for line in lines],
            "accuracy": [line.accuracy for line in lines],
            "mean_gap": [max(line.mean_gaps, default=np.nan) for line in lines],
            "rank_gap": [max(line.rank_gaps, default=np.nan) for line in lines],
            "metric": "AUC" if state.labels.size else "R²",
            "note": [note_among(line.caveats, worlds.names) for line in lines],
        }
    )
    # Tracing the cost of each budget is the table's purpose, so that is only noted.
    of_lines = (each for line in lines for each in line.caveats if each.code != "accuracy cost")
    return table, [*of_lines, *of_twins]


def _lines(state: PoolState, train: pd.DataFrame, options: FrontierOptions) -> list[_Line]:
    methods = options.methods
    shared = _SharedOpinions(state)
    lines = []
    learner = learner_for(
        state,
        train,
        values=options.values,
        population_weight=options.train_weight,
        rows_for_floors=_ROWS_FOR_FLOORS,
        **options.learning,
    )
    budgets = options.budgets if "learn" in methods else []
    if "drop" in methods:
        lines.append(shared.line("drop", np.nan, state.plain("drop")))
    if "mix" in methods:
        lines += _mixing_lines(state, train, options, shared)
    if "adjust" in methods:
        lines.append(shared.line("adjust", np.nan, state.plain("adjust")))
    for budget in with_progress("Learning each budget", budgets):
        lines.append(line := _Line("learn", budget.rank_gap or 0.0))
        with line.noting_refusals():
            learned, learning = learner.learn(budget)
            learned_state = state.with_learned(learned, learning)
            line.predict = learned_state.scores
            line.samplers = learned_state.samplers
            line.caveats += learning.caveats
    if "unconstrained" in methods:
        lines.append(
            _Line("unconstrained", np.nan, state.unconstrained_scores, state.baseline_samplers)
        )
    # Mixing takes a sample of the same training rows.
    for line in (line for line in lines if line.method == "mix"):
        line.caveats += learner.row_caveats
    return lines


def _mixing_lines(
    state: PoolState, train: pd.DataFrame, options: FrontierOptions, shared: _SharedOpinions
) -> list[_Line]:
    failed = _Line("mix", np.nan)
    lines = []
    with failed.noting_refusals():
        some = spread_sample(len(train), _MAX_MIXED)
        n_twins = _twins_a_row(state.worlds(options.values))
        weights = read_population_weight(options.train_weight, train)[0][some]
        mixer = mixer_for(
            state,
            train.iloc[some],
            measure_gaps=True,
            values=options.values,
            n_draws=1,
            population_weight=weights,
            checks_twins=False,  # The test rows do that.
            max_with_twins=max(_TWINS_TO_MIX // n_twins, _MIN_ROWS_TO_MIX),
        )
        widest = mixer.calibration(np.inf).gap
        for budget in dict.fromkeys(float(f"{share * widest:.2g}") for share in _MIXING_SHARES):
            lines.append(_Line("mix", budget))
            with lines[-1].noting_refusals():
                mixed = state.with_calibration(mixer.calibration(budget))
                lines[-1] = shared.line("mix", budget, mixed)
    return [*lines, failed] if failed.caveats else lines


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
    caveats = []
    if can_explain_rows(worlds, name, some.table):
        sample = real_sample(worlds, name, some.table, some.population).kept_in_memory()
        if (n_rows := sum(len(twins.rows) for twins in sample.twins())) < n_test_rows:
            statement = f"gaps measured on {n_rows:,} of {n_test_rows:,} rows"
            caveats.append(Caveat("sampled rows", statement))
    else:
        sample = simulated_sample(worlds, name).kept_in_memory()
        caveats.append(Caveat("simulated people", f"measured on simulated people for {name}"))
    for line in with_progress(f"Measuring for {name}", lines):
        with line.noting_refusals():
            meter = measure_world(sample, line.output).meter
            line.mean_gaps.append(meter.mean_gap.value)
            line.rank_gaps.append(meter.rank_gap.value)
            line.caveats += caveats
    return sample
