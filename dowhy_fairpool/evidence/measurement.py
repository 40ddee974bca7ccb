"""Measure a predictor in one expert's world. The audit, budgets and the frontier all do it here.

1. A `WorldSample` has the world's people and their twins.
2. The *gaps* compare the predictor's output for the two.
3. The *upper bound* counts estimation error, from the same gap in bootstrap refits of the world.
4. The *floor* is a lower bound from the rows alone. The upper bound is never under it.
5. A hidden cause that the expert drew, and that the model leaves out, takes the bound away.
6. The rows are *checked* against the twins, which gives warnings and notes.

`ObservedRows` serves the last three steps. A search that measures many scores leaves it out.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import stats

from ..counterfactuals.twins import Twins
from ..counterfactuals.worlds import Worlds
from ..errors import Caveat
from ..models.refitting import refittable
from ..tables.columns import match_columns
from .bootstrap import Bootstrap, given_mechanisms
from .checks.experts import contradicted_twins
from .checks.known_limits import hidden_cause_caveats, ranked_parts, small_group_findings
from .estimates import NOT_MEASURED, Estimate
from .floor import Floor, FloorMeter
from .gaps import GapMeter
from .labelled import People
from .ranks import Percentiles
from .samples import WorldSample

#: Gives one column of numbers or of labels for a table, or a column of probabilities a label.
Predict: TypeAlias = Callable[[pd.DataFrame], pd.DataFrame]


class Refits(NamedTuple):
    """The same people in each refit of a world, and how often the bound from them should hold.

    A world with no fitted mechanism has no samples, and its bound counts sampling error alone.
    """

    samples: Iterable[WorldSample]
    confidence: float


@dataclass(frozen=True)
class Measurement:
    """What was found in one world."""

    meter: GapMeter
    floor: Floor = Floor(NOT_MEASURED)  # noqa: RUF009 (a tuple)
    upper: float = math.nan
    caveats: Sequence[Caveat] = ()

    @property
    def figures(self) -> dict[str, Any]:
        """The columns that an audit's summary and `Learning.gaps` share."""
        rank_gap = self.meter.rank_gap
        mean_gap = self.meter.mean_gap
        return {
            "rank_gap": rank_gap.value,
            "rank_gap_error": rank_gap.error,
            "mean_gap": mean_gap.value,
            "mean_gap_error": mean_gap.error,
            "n_rows": int(self.meter.audited.sum()),
            "rank_gap_floor": self.floor.estimate.value,
            "rank_gap_floor_error": self.floor.estimate.error,
            "rank_gap_upper": self.upper,
        }


def measure_world(
    sample: WorldSample,
    predict: Predict,
    *,
    refits: Refits | None = None,
    observed: ObservedRows | None = None,
    factual: pd.DataFrame | None = None,
    after_block: Callable[[Twins, pd.DataFrame], object] | None = None,
    keep_moves: bool = False,
) -> Measurement:
    """Return a predictor's gaps in one world, with a bound and a floor where it can.

    `factual` is the output for the people, if it is known. `after_block` is told each block of
    twins and their output. With `keep_moves`, decisions can be counted later, at any cut-off.
    """
    if factual is None:
        factual = sample.output_for_people(predict)
    meter = GapMeter(factual, sample.weights, keep_moves=keep_moves)
    for twins in sample.twins():
        output = sample.output_for_twins(predict, twins, factual)
        meter.add(twins, output)
        if after_block is not None:
            after_block(twins, output)
    if not meter.has_ranks:
        return Measurement(meter)

    floor = Floor(NOT_MEASURED) if observed is None else observed.floor(sample, meter, predict)
    upper = math.nan
    if refits is not None:
        # Real people are the same in every refit, and simulated ones are not.
        known = None if sample.simulated else factual
        refitted = [measure_world(each, predict, factual=known) for each in refits.samples]
        gaps = [each.meter.rank_gap.value for each in refitted]
        upper = max(upper_bound(meter.rank_gap, gaps, refits.confidence), floor.estimate.value)
    if observed is None:
        return Measurement(meter, floor, upper)
    hidden = observed.hidden_causes(sample.name, sample.simulated)
    caveats = [*hidden, *floor.caveats(sample.name, meter.rank_gap)]
    return Measurement(meter, floor, math.nan if hidden else upper, caveats)


def upper_bound(gap: Estimate, refitted: Sequence[float], confidence: float) -> float:
    """Return the bound from a world's rank gap, and the gaps in its refits, if it has any.

    It holds if the graph and the kind of mechanism are right. A score that was fitted to a world's
    twins is fairer there than in any refit, so the bound starts from the refits' mean if that is
    larger.
    """
    if len(refitted):
        # bound = max(gap, mean of refits) + t * sqrt(variance of refits + error ** 2)
        centre = float(np.maximum(gap.value, np.mean(refitted)))
        spread = math.hypot(float(np.std(refitted, ddof=1)), gap.error)
        margin = stats.t.ppf(confidence, len(refitted) - 1) * spread
    else:
        centre = gap.value
        margin = stats.norm.ppf(confidence) * gap.error
    return float(np.minimum(centre + np.maximum(margin, 0), 1))


class ObservedRows:
    """The real rows, if there are any, against which one predictor's twins are checked.

    `worlds.reads` has what the predictor reads. If it may also read columns that no expert models,
    `columns_read` picks those from a list. The floor is measured on `scored`: the rows that it can
    score, which by default are all. With a `bootstrap`, it also says what a bound leaves out.
    """

    def __init__(
        self,
        worlds: Worlds,
        people: People | None,
        *,
        bootstrap: Bootstrap | None = None,
        scored: People | None = None,
        columns_read: Callable[[list[Any]], list[Any]] | None = None,
    ) -> None:
        self._worlds = worlds
        self._people = people
        self._bootstrap = bootstrap
        self._scored = scored or people
        self._columns_read = columns_read or self._named_in_reads
        self._floors = None
        if self._scored is not None:
            self._floors = FloorMeter(worlds, self._scored.table, self._scored.population)
        self._caveats: dict[tuple[str, ...], list[Caveat]] = {}

    def floor(self, sample: WorldSample, meter: GapMeter, predict: Predict) -> Floor:
        """Return the floor of a world in which the gaps are those of a meter."""
        if self._scored is None or self._floors is None or sample.simulated:
            return Floor(NOT_MEASURED, "the people are simulated")
        outside = self._columns_read(self._floors.outside_columns(sample.name))
        if sample.people is self._scored.table:
            return self._floors.floor(sample.name, meter.worst_ranking.percentiles, outside)
        # On other rows than the gap's, another label may be the worst, so each is tried.
        scores = predict(self._scored.table).to_numpy().T  # (n_labels or 1, n_rows)
        floors = (
            self._floors.floor(
                sample.name, Percentiles(score, self._scored.population)(score), outside
            )
            for score in (scores[1:] if len(scores) == 2 else scores)
        )
        return max(floors, key=lambda each: each.estimate.value)

    def hidden_causes(self, name: str, simulated: bool) -> list[Caveat]:
        """Return a caveat for each hidden cause that a world leaves out and can change its gaps."""
        worlds = self._worlds
        pairs = worlds.open_pairs(name, simulated=simulated)
        if pairs and worlds.reads is None and self._scored is not None:
            # Find what a function reads by permuting columns. A constant one counts as read.
            columns = worlds.twin_maker(name).columns_of(self._scored.table)
            table = self._scored.table
            read = self._columns_read(list(columns.values()))
            read += [column for column in columns.values() if table[column].nunique() < 2]
            worlds = replace(worlds, reads=[node for node in columns if columns[node] in read])
            pairs = worlds.open_pairs(name, simulated=simulated)
        return hidden_cause_caveats(worlds.experts[name], pairs)

    def caveats(self, on_real_rows: Sequence[str]) -> list[Caveat]:
        """Return the caveats on small groups, on what the rows contradict, and on a bound.

        The rows speak only of the worlds that were measured `on_real_rows`.
        """
        names = tuple(on_real_rows)
        if names not in self._caveats:
            self._caveats[names] = list(self._find_caveats(names))
        return self._caveats[names]

    def _find_caveats(self, on_real_rows: Sequence[str]) -> Iterator[Caveat]:
        worlds = self._worlds
        fitted_on = self._bootstrap.rows if self._bootstrap else None
        for name in worlds.names:
            yield from ranked_parts(worlds.experts[name], worlds.replayed(name))
            if refittable(worlds.experts[name], worlds.replayed(name)):
                yield from small_group_findings(worlds.experts[name], worlds.panel, fitted_on)
        if (people := self._people) is not None:
            yield from contradicted_twins(worlds, on_real_rows, people.table, people.population)
        if self._bootstrap is not None:
            for name in worlds.names:
                yield from given_mechanisms(worlds.experts[name], worlds.replayed(name))
            yield from self._bootstrap.caveats

    def _named_in_reads(self, columns: list[Any]) -> list[Any]:
        reads = self._worlds.reads or ()
        return list(match_columns(columns, reads, reads).values())
