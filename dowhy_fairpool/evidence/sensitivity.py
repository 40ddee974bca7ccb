"""Measure a rank gap again under other assumptions, one at a time.

Every measured gap rests on two: that no hidden cause joins a protected variable to what it affects,
and that a twin keeps their rank among like people.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..counterfactuals.loosening import check_twin_correlation
from ..counterfactuals.worlds import Worlds
from ..errors import Caveat, FairPoolError, check_amount, note_of
from ..models.adapters.confounding import check_strength, obstacle_to_stating, with_hidden_cause
from ..runtime.memo import caching_means
from ..runtime.progress import progress
from ..structure.hidden_causes import Pair
from ..tables.columns import check_table, match_columns
from .auditor import AuditOptions, Auditor, reading_worlds
from .checks.known_limits import hidden_cause_caveats
from .measurement import measure_world
from .predictors import Predictor, population_for
from .result import Audit
from .samples import draws_per_row, real_sample
from .thresholds import CHECKING

STRENGTHS = (-0.5, -0.3, -0.1, 0.1, 0.3, 0.5)
TWIN_CORRELATIONS = (0.95, 0.9, 0.7, 0.5)
AS_FITTED = "as fitted"
TWIN_CORRELATION = "twin correlation"
COLUMNS = ["expert", "assumption", "strength", "rank_gap", "rank_bias", "within_budget", "note"]


class Departures(NamedTuple):
    """What to try, and the budget to hold each result against."""

    strengths: Sequence[float]
    twin_correlations: Sequence[float]
    budget: float | None


def check_departures(strengths: Any, twin_correlations: Any, budget: Any) -> Departures:
    """Return the options of `FairPool.sensitivity`, or refuse them."""
    for option, given in (("strengths", strengths), ("twin_correlations", twin_correlations)):
        if isinstance(given, str) or not isinstance(given, Iterable):
            raise FairPoolError(f"{option}={given!r} is not usable. Give a list of numbers.")
    if budget is not None:
        check_amount("max_rank_gap", budget)
    return Departures(
        strengths=sorted(set(map(check_strength, strengths))),
        twin_correlations=sorted(set(map(check_twin_correlation, twin_correlations)), reverse=True),
        budget=None if budget is None else float(budget),
    )


def hidden_cause_name(pair: Iterable[str]) -> str:
    """Name the assumption that two variables share a hidden cause."""
    return "hidden cause of {} and {}".format(*pair)


def sensitivity_table(
    score: Any, worlds: Worlds, data: pd.DataFrame, departures: Departures, population_weight: Any
) -> tuple[pd.DataFrame, list[Caveat]]:
    """Return the result of `FairPool.sensitivity`."""
    if not len(check_table(data)):
        raise FairPoolError("The table has no rows to measure on. Give some.")
    predict = Predictor(score)
    weights, caveats = population_for(score, data, population_weight)
    options = AuditOptions(data, weights, skip="all", goal=predict.goal, caveats=caveats)
    worlds = replace(worlds, unknown_is_missing=predict.unknown_is_missing)
    with caching_means():
        analysis = _Sensitivity(predict, worlds, options, departures)
        return analysis.table(), list(analysis.audit.caveats)


class _Sensitivity:
    """One predictor's gaps on one table, under every departure."""

    def __init__(
        self, predict: Predictor, worlds: Worlds, options: AuditOptions, departures: Departures
    ) -> None:
        assert options.data is not None
        self._predict = predict
        self._table = options.data
        self._weights = options.weights
        self._departures = departures
        self.audit: Audit = Auditor(predict, worlds, options).run()
        self._factual = predict(self._table)
        n_draws = draws_per_row(CHECKING.draws_in_sensitivity, len(self._table))
        self._worlds = replace(reading_worlds(worlds, predict), n_draws=n_draws)
        # Find what a function reads by permuting columns.
        columns = predict.columns_read(self._table, list(self._table.columns))
        variables = worlds.panel.variables
        self._reading = replace(worlds, reads=list(match_columns(columns, variables, variables)))

    def table(self) -> pd.DataFrame:
        """Return a line for each expert, assumption and strength."""
        lines: list[dict[Any, Any]] = []
        with progress("Trying other assumptions", len(self._worlds.experts)) as advance:
            for name, figures in self.audit.summary.iterrows():
                fitted = figures[["rank_gap", "rank_bias", "note"]].to_dict()
                is_open = self._has_caveat(str(name), "hidden cause")
                lines.append({"expert": name, "assumption": AS_FITTED, "is_open": is_open} | fitted)
                if pd.notna(figures["rank_gap"]):
                    lines += ({"expert": name} | line for line in self._lines(str(name)))
                advance(1)
        for line in lines:
            line["within_budget"] = self._is_within(line)
        table = pd.DataFrame(lines, columns=COLUMNS)
        table = table.astype({"strength": float, "rank_gap": float, "within_budget": "boolean"})
        budget = self._departures.budget
        pairs = {pair for name in self._worlds.names for pair in self._pairs(name)}
        subject = self.audit.subject
        table.attrs = {
            "max_rank_gap": budget,
            "pairs": {hidden_cause_name(pair): tuple(pair) for pair in pairs},
            "subject": subject and subject.digest,
            "values": self.audit.values,
        }
        return table

    def _is_within(self, line: dict[str, Any]) -> bool | None:
        """Return whether a line keeps the budget, or None where that is not known."""
        budget = self._departures.budget
        if budget is None or pd.isna(line.get("rank_gap")):
            return None
        if line["rank_gap"] > budget:
            return False
        if line["expert"] in self.audit.contradicted:
            # The floor proves these twins wrong. It assumes that there is no hidden cause.
            floor = self.audit.summary["rank_gap_floor"][line["expert"]]
            is_bounded = line["assumption"] in (AS_FITTED, TWIN_CORRELATION)
            return False if is_bounded and floor > budget else None
        return None if line["is_open"] or self._has_caveat(line["expert"], "kept column") else True

    def _has_caveat(self, name: str, code: str) -> bool:
        return any(each.code == code and each.holds_for(name) for each in self.audit.caveats)

    def _pairs(self, name: str) -> list[Pair]:
        """Return each protected variable with each child that leads to what the score reads."""
        children = self._worlds.experts[name].graph.succ
        replayed = self._reading.replayed(name)
        protected = self._worlds.twin_maker(name).choices
        return [Pair(node, x) for node in protected for x in replayed if x in children[node]]

    def _lines(self, name: str) -> Iterator[dict[str, Any]]:
        worlds = self._worlds
        expert = worlds.experts[name]
        for pair in self._pairs(name) if self._departures.strengths else ():
            assumption = {"assumption": hidden_cause_name(pair)}
            if obstacle := obstacle_to_stating(expert, pair):
                yield assumption | {"note": f"not measured, since {obstacle}"}
                continue
            for strength in self._departures.strengths:
                yield assumption | {"strength": strength} | self._figures(name, pair, strength)
        for correlation in self._departures.twin_correlations:
            assumption = {"assumption": TWIN_CORRELATION}
            yield assumption | {"strength": correlation} | self._figures(name, None, correlation)

    def _figures(self, name: str, pair: Pair | None, strength: float) -> dict[str, Any]:
        """Return the gaps with a pair's hidden cause or, with no pair, with looser twins."""
        worlds = self._worlds
        try:
            if pair is None:
                worlds = replace(worlds, twin_correlation=strength)
            else:
                worlds = worlds.with_expert(with_hidden_cause(worlds.experts[name], pair, strength))
            sample = real_sample(worlds, name, self._table, self._weights)
            meter = measure_world(sample, self._predict, factual=self._factual).meter
        except FairPoolError as error:
            return {"rank_gap": np.nan, "note": f"not measured: {error}"}
        expert = worlds.experts[name]
        # The audit's caveats hold under every assumption, except that of a hidden cause now stated.
        pairs = self._reading.with_expert(expert).open_pairs(name)
        caveats = [
            *(x for x in self.audit.caveats if x.holds_for(name) and x.code != "hidden cause"),
            *hidden_cause_caveats(expert, pairs),
        ]
        figures = {"rank_gap": meter.rank_gap.value, "rank_bias": meter.rank_bias}
        return figures | {"note": note_of(caveats), "is_open": bool(pairs)}
