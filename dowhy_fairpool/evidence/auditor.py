"""Run an audit: measure each world, and gather the results with their notes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from ..counterfactuals.twins import Twins
from ..counterfactuals.worlds import Worlds
from ..errors import Caveat, FairPoolError, note_of
from ..runtime.arrays import Array
from ..runtime.progress import progress
from ..tables.columns import match_columns
from .bootstrap import Bootstrap, RefittedWorlds
from .checks.findings import CheckedRows
from .decisions import Direction, WorldDecisions
from .estimates import weighted_mean
from .flips import Decisions
from .gaps import GapMeter
from .goal import Goal
from .groups import ProtectedColumn
from .labelled import People, known_outcomes
from .measurement import Measurement, ObservedRows, Refits, measure_world
from .orientation import Orientation
from .outside_columns import unequal_columns
from .predictors import Predictor
from .redrawn import Redrawn
from .result import Audit
from .samples import WorldSample, real_sample, simulated_sample
from .subject import subject_of
from .thresholds import CHECKING
from .twin_table import TwinTable

_NO_DIRECTION = Direction(rank_bias=np.nan, favours=None, label=None)
_COLUMNS = [
    *("mean_gap", "max_gap", "share_above_tolerance", "n_rows", "note"),
    *("rank_gap", "mean_gap_error", "rank_gap_error"),
    *("rank_gap_floor", "rank_gap_floor_error", "rank_gap_upper"),
    *("rank_bias", "favours", "label", "floor_note"),
    "rank_gap_all_paths",
]


class AuditOptions(NamedTuple):
    """The checked options of `audit_fairness`. Simulated people have weights too."""

    data: pd.DataFrame | None
    weights: Array
    skip: str
    goal: Goal
    tolerance: float = 0.01
    bootstrap: Bootstrap | None = None
    confidence: float = 0.9
    #: The caveats of reading these options.
    caveats: Sequence[Caveat] = ()


def reading_worlds(worlds: Worlds, predict: Predictor) -> Worlds:
    """Return the worlds in which twins change only what the predictor is known to read."""
    variables = worlds.panel.variables
    reads = predict.reads and list(match_columns(predict.reads, variables, variables))
    if reads is not None and not predict.is_pool and len(reads) < len(predict.reads or ()):
        # A library may have renamed a column, so assume that any variable is read.
        reads = None
    return replace(worlds, reads=reads)


class Auditor:
    """One audit."""

    def __init__(self, predict: Predictor, worlds: Worlds, options: AuditOptions) -> None:
        self._predict = predict
        self._worlds = worlds
        self._options = options
        data = options.data
        self._index = pd.RangeIndex(len(options.weights)) if data is None else data.index
        n_draws = min(worlds.n_draws, CHECKING.draws_in_refits)
        self._reading = replace(reading_worlds(worlds, predict), n_draws=n_draws)
        self._twin_table = TwinTable(worlds, predict)
        self._observed = ObservedRows(
            self._reading,
            None if data is None else People(data, options.weights, options.weights),
            bootstrap=options.bootstrap,
            columns_read=None if data is None else partial(predict.columns_read, data),
        )
        self._decisions: dict[str, WorldDecisions] = {}
        #: The people who were last scored, and their scores.
        self._people: pd.DataFrame | None = None
        self._factual: pd.DataFrame | None = None
        self._caveats = list(options.caveats)

    def run(self) -> Audit:
        """Audit every world that has twins."""
        measured = self._measure()
        all_paths = self._over_all_paths() if self._worlds.panel.resolving else None
        return self._result(measured, all_paths)

    def _measure(self) -> dict[str, Measurement]:
        worlds = self._worlds
        names = worlds.names
        refitters = {}
        if (bootstrap := self._options.bootstrap) is not None:
            refitters = {name: RefittedWorlds(bootstrap, self._reading, name) for name in names}
        n_passes = len(names) + CHECKING.refits_for_bound * sum(
            bool(each.nodes) for each in refitters.values()
        )
        with progress("Auditing", n_passes * len(self._index)) as advance:
            measured = {name: self._audit(name, refitters.get(name), advance) for name in names}
        for name in worlds.experts:
            self._caveats += self._left_out(name, measured.get(name))
        self._caveats += self._observed.caveats(names)
        if (correlation := worlds.twin_correlation) < 1:
            statement = f"twins keep their rank with a correlation of {correlation:g}"
            self._caveats.append(Caveat("twin correlation", statement))
        if (data := self._options.data) is not None:
            self._caveats += self._unequal_unmodelled(data)
        if self._people is not None:
            self._caveats += self._orientation.caveats
            self._caveats += self._predict.caveats(self._people, self._orientation.target)
        return measured

    def _over_all_paths(self) -> Audit | None:
        """Return the audit in which no variable is resolving. Its new caveats become notes."""
        worlds = replace(
            self._worlds,
            panel=replace(self._worlds.panel, resolving=()),
            reads=self._reading.reads,
        )
        options = self._options._replace(skip="all", bootstrap=None)
        try:
            audit = Auditor(self._predict, worlds, options).run()
        except FairPoolError:
            text = "the gap over all paths was not measured, since twins cannot change {}"
            self._caveats.append(Caveat("all paths", text, variables=self._worlds.panel.resolving))
            return None
        known = {caveat.note() for caveat in self._caveats}
        self._caveats += [
            Caveat(
                "other label" if caveat.code == "other label" else "all paths",
                f"over all paths, {caveat.statement}",
                variables=caveat.variables,
                experts=caveat.experts,
            )
            for caveat in audit.caveats
            if caveat.statement and caveat.note() not in known
        ]
        return audit

    @cached_property
    def _orientation(self) -> Orientation:
        return Orientation(self._predict, self._worlds, self._options.data)

    @cached_property
    def _unmodelled(self) -> list[Any]:
        """The table's columns that the predictor reads, and no expert has."""
        data = self._options.data
        panel = self._worlds.panel
        if data is None:
            return []
        # A latent that an expert drew has a warning of its own.
        variables = set(panel.variables).union(*panel.children_with_latents.values())
        modelled = set(match_columns(data.columns, variables, variables).values())
        return self._predict.columns_read(data, [c for c in data.columns if c not in modelled])

    def _unequal_unmodelled(self, data: pd.DataFrame) -> Iterator[Caveat]:
        worlds = self._worlds
        for name in worlds.names if self._unmodelled else ():
            expert = worlds.experts[name]
            weights = self._options.weights
            rows = CheckedRows.of(expert, data, weights, worlds.panel.target)
            protected = list(worlds.twin_maker(name).choices)
            yield from unequal_columns(rows, protected, data[self._unmodelled])

    def _audit(
        self, name: str, refitter: RefittedWorlds | None, advance: Callable[[float], Any]
    ) -> Measurement:
        options = self._options
        if options.data is None:
            sample = simulated_sample(self._worlds, name, len(self._index))
        else:
            sample = real_sample(self._worlds, name, options.data, options.weights, options.skip)
        # Real people are the same in every world.
        if sample.simulated:
            self._factual = sample.output_for_people(self._predict)
        elif self._factual is None:
            self._factual, of_scoring = self._predict.checked(sample.people)
            self._caveats += of_scoring
        self._people = sample.people
        self._twin_table.start(sample, self._factual)

        def record(twins: Twins, output: pd.DataFrame) -> None:
            self._twin_table.add(name, output)
            advance(len(twins.rows))

        refits = None
        if refitter is not None:
            refits = Refits(self._refitted(sample, refitter, advance), options.confidence)
        measurement = measure_world(
            sample,
            self._predict,
            refits=refits,
            observed=self._observed,
            factual=self._factual,
            after_block=record,
            keep_moves=True,
        )
        self._caveats += measurement.caveats
        if measurement.meter.has_ranks:
            self._decisions[name] = self._decisions_in(sample, measurement.meter)
        return measurement

    def _refitted(
        self, sample: WorldSample, refitter: RefittedWorlds, advance: Callable[[float], Any]
    ) -> Iterator[WorldSample]:
        """Yield the same people in each refit, one at a time to save memory."""
        for number in range(CHECKING.refits_for_bound if refitter.nodes else 0):
            yield sample.in_other(refitter.refit(self._reading, number))
            advance(len(self._index))

    def _decisions_in(self, sample: WorldSample, meter: GapMeter) -> WorldDecisions:
        maker = self._worlds.twin_maker(sample.name)
        columns = maker.columns_of(sample.people)
        assert self._factual is not None
        reading = reading_worlds(self._worlds, self._predict)
        redrawn = Redrawn(reading, sample, self._predict, self._factual, list(meter.moves))
        target = self._orientation.target
        outcomes, unreadable = known_outcomes(sample.people, self._worlds.panel.target, target)
        self._caveats += unreadable
        return WorldDecisions(
            labels=meter.labels,
            moves=meter.moves,
            audited=meter.audited,
            weights=sample.weights,
            protected={
                node: ProtectedColumn(maker.expert.domain(node), sample.people[columns[node]])
                for node in maker.choices
            },
            settings=self._worlds.settings(sample.name),
            mean_changes=meter.mean_changes(),
            rank_gaps=meter.rank_gaps_by_label(),
            target_domain=target,
            outcomes=outcomes,
            number_of=self._orientation.number_of,
            n_draws=self._worlds.n_draws,
            redrawn=None if sample.simulated else redrawn,
        )

    def _result(self, measured: dict[str, Measurement], all_paths: Audit | None) -> Audit:
        worlds = self._worlds
        options = self._options
        unmeasured = GapMeter(pd.DataFrame(np.zeros(len(self._index))), options.weights)
        found = {name: measured.get(name, Measurement(unmeasured)) for name in worlds.experts}
        lines = [self._line(name, each) for name, each in found.items()]
        summary = pd.DataFrame(lines, pd.Index(list(found), name="expert"), _COLUMNS)
        for (name, each), line in zip(found.items(), lines, strict=True):
            self._caveats += _of_another_label(name, each.meter, line["label"])
        caveats = tuple(dict.fromkeys(self._caveats))
        summary["note"] = [note_of(x for x in caveats if x.holds_for(name)) for name in found]
        if all_paths is not None:
            summary["rank_gap_all_paths"] = all_paths.summary["rank_gap"]
        elif not worlds.panel.resolving:
            summary["rank_gap_all_paths"] = summary["rank_gap"]
        # As objects, labels keep their type beside None.
        for column in ("favours", "label"):
            summary[column] = pd.Series([line[column] for line in lines], summary.index, object)
        by_world = {name: self._decisions.get(name) for name in found}
        over_all_paths = all_paths.decisions.by_world if all_paths else dict.fromkeys(found)
        return Audit(
            summary=summary,
            twins=cast(Any, self._twin_table),
            gaps=pd.DataFrame({n: x.meter.gaps for n, x in found.items()}, self._index),
            tolerance=options.tolerance,
            simulated=options.data is None,
            rank_gaps=pd.DataFrame({n: x.meter.rank_gaps for n, x in found.items()}, self._index),
            values={name: worlds.compared_values(name) for name in worlds.names},
            confidence=None if options.bootstrap is None else options.confidence,
            caveats=caveats,
            subject=subject_of(self._predict, worlds, options.data, options.weights),
            _decisions=Decisions(
                by_world,
                over_all_paths if worlds.panel.resolving else by_world,
                options.goal,
                self._predict.cut_off,
                self._predict.stated,
            ),
        )

    def _line(self, name: str, found: Measurement) -> dict[str, Any]:
        """Return a world's row of the summary."""
        meter = found.meter
        options = self._options
        is_above = np.where(meter.audited, meter.gaps > options.tolerance + 1e-12, np.nan)
        decisions = self._decisions.get(name)
        direction = decisions.direction(options.goal) if decisions else _NO_DIRECTION
        return found.figures | {
            "max_gap": pd.Series(meter.gaps[options.weights > 0]).max(),
            "share_above_tolerance": weighted_mean(is_above, options.weights).value,
            "floor_note": found.floor.reason,
            **direction._asdict(),
        }

    def _left_out(self, name: str, found: Measurement | None) -> Iterator[Caveat]:
        """Yield the caveats on whom or what a world's figures leave out."""
        worlds = self._worlds
        data = self._options.data
        reads = self._predict.reads
        if lacking := worlds.unmodelled(name):
            yield Caveat("unmodelled variable", "does not model {}", "", lacking, [name])
        columns = worlds.panel.variables if data is None else data.columns
        if lost := worlds.unmovable(name, columns if reads is None else reads):
            yield Caveat(
                "latent descendant",
                "twins cannot change {}",
                "Fit that expert without the latent mark." if found else "",
                lost,
                [name],
                detail="It is latent, and protected or a descendant, so gaps may be too small.",
            )
        if self._unmodelled:
            statement = "twins keep {}, which no expert models"
            yield Caveat("unmodelled variable", statement, variables=self._unmodelled)
        if found and (skipped := int((~found.meter.audited).sum())):
            yield Caveat(
                "skipped rows",
                f"{skipped:,} rows skipped",
                "Correct their labels, or give the model room for their values.",
                experts=[name],
                detail=f"{skipped:,} of {len(self._index):,} rows have no twins.",
            )


def _of_another_label(name: str, meter: GapMeter, label: Any) -> Iterator[Caveat]:
    """Say where the rank gap is not that of the label in a summary's line."""
    if meter.worst_label is not None and meter.rank_gap.value > 0 and meter.worst_label != label:
        statement = (
            "the rank gap and its floor are those of the label {}, whose rank gap is the largest"
        )
        yield Caveat("other label", statement, "", [meter.worst_label], [name])
