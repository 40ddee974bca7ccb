"""Accuracy against fairness, for every method, on rows that none was fitted on."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..audit.gaps import measure_gaps
from ..audit.labelled import accuracy_of, labelled_rows, spread_sample
from ..audit.samples import can_explain_rows, real_sample, simulated_sample
from ..checks.twins import warn_of_misfit
from ..counterfactuals.worlds import Values, Worlds
from ..errors import FairPoolError, listing, no_warnings, warning_once
from ..learning.budget import Budget
from ..learning.readable import readable_variables
from ..mechanisms.formulas import weighted_sum
from ..runtime.arrays import Array
from ..runtime.memo import caching_means, once_per_table
from ..runtime.progress import progress
from ..sampling.table_opinions import means_of_one
from .fitting import learner_for, mixer_for
from .state import PoolState

DEFAULT_BUDGETS = (0, 0.01, 0.03, 0.05, 0.1)
# Mixing has a budget on the mean gap: these shares of the gap that it has without one.
_MIXING_SHARES = (0.1, 0.25, 0.5, 0.75)
# A few weights need no more rows than this, nor a mean over twins more than that.
_MOST_MIXED, _MOST_AUDITED, _N_DRAWS = 3_000, 10_000, 2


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
            self.predict, self.mean_gaps, self.rank_gaps = None, [], []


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


def frontier_table(
    state: PoolState,
    train: pd.DataFrame,
    test: pd.DataFrame,
    budgets: Sequence[float],
    read_protected: bool,
    values: Values,
) -> pd.DataFrame:
    """Fit every method on `train`, and measure it on `test`."""
    panel = state.panel
    readable = {
        n for name, expert in state.experts.items() for n in expert.upstream([panel.target])[:-1]
    }
    readable |= set(readable_variables(panel, state.voting_rule))
    domains = [
        (n, expert.domain(n))
        for expert in state.experts.values()
        for n in expert.order
        if n in readable
    ]
    worlds = state.worlds(values, _N_DRAWS, readable)
    with (
        warning_once(),
        caching_means(),
        progress("Tracing the frontier", 2 + len(budgets) + 2 * len(worlds.names)) as advance,
    ):
        rows = labelled_rows(
            test, panel.target, state.labels, domains if state.sampling.missing == "raise" else ()
        )
        lines = _lines(state, train, budgets, read_protected, values, advance)
        for line in lines:
            with line.noting_refusals():
                if line.predict is not None:
                    line.accuracy = accuracy_of(rows.outcome, line.predict(rows.table))
                    if np.isnan(line.accuracy):
                        line.notes.append("accuracy not measured: the test rows have one outcome")
        advance(1)
        people = spread_sample(rows.table, _MOST_AUDITED)
        for name in state.experts:
            _measure(lines, worlds, name, people)
            advance(2)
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


def _lines(
    state: PoolState,
    train: pd.DataFrame,
    budgets: Sequence[float],
    read_protected: bool,
    values: Values,
    advance: Callable[[float], Any],
) -> list[_Line]:
    learner, shared = learner_for(state, train, read_protected, values), _SharedOpinions(state)
    lines = [_Line("drop", np.nan, shared.predictor(state.plain("drop")))]
    failed = _Line("mix", np.nan)
    with failed.noting_refusals():
        some = spread_sample(train, _MOST_MIXED)
        with no_warnings():
            mixer = mixer_for(state, some, True, values, _N_DRAWS)
            widest = mixer.calibration(np.inf).gap
        for budget in dict.fromkeys(float(f"{share * widest:.2g}") for share in _MIXING_SHARES):
            lines.append(line := _Line("mix", budget))
            with line.noting_refusals(), no_warnings():
                line.predict = shared.predictor(state.with_calibration(mixer.calibration(budget)))
    lines += [
        *([failed] if failed.notes else []),
        _Line("adjust", np.nan, shared.predictor(state.plain("adjust"))),
    ]
    advance(1)
    for budget in budgets:
        lines.append(line := _Line("learn", budget))
        with line.noting_refusals():
            line.predict = state.with_learned(*learner.learn(Budget(budget, None))).scores
        advance(1)
    return [*lines, _Line("unconstrained", np.nan, state.unconstrained_scores)]


def _measure(lines: list[_Line], worlds: Worlds, name: str, table: pd.DataFrame) -> None:
    """Add one world's gaps to every line."""
    lines = [line for line in lines if line.predict is not None]
    if lost := worlds.unmovable(name, worlds.reads or ()):
        for line in lines:
            with line.noting_refusals():
                raise FairPoolError(
                    f"twins cannot change {listing(lost)} for {name!r}, who has it as latent."
                )
    if lost or name not in worlds.names:
        return
    if can_explain_rows(worlds, name, table):
        sample = real_sample(worlds, name, table).kept_in_memory()
        warn_of_misfit(worlds, name, table, worlds.reads)
    else:
        sample = simulated_sample(worlds, name).kept_in_memory()
    for line in lines:
        with line.noting_refusals(), no_warnings():
            meter = measure_gaps(sample, line.output)
            line.mean_gaps.append(float(np.nanmean(meter.gaps)))
            line.rank_gaps.append(float(np.nanmean(meter.rank_gaps)))
            if sample.simulated:
                line.notes.append(f"measured on simulated people for {name}")
