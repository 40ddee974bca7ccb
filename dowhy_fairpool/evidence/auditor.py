"""Run an audit: measure each world, and gather the results with their notes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from ..counterfactuals.twins import Twins
from ..counterfactuals.worlds import Worlds
from ..errors import Caveat, FairPoolError, gathering_caveats, listing, note_of, tell
from ..models.expert import shared_domain
from ..models.refitting import Refitter
from ..runtime.arrays import Array
from ..runtime.progress import progress
from ..tables.columns import match_columns
from ..tables.domains import Domain
from .checks.findings import CheckedRows
from .decisions import Direction, WorldDecisions
from .estimates import weighted_mean
from .gaps import GapMeter
from .goal import Goal
from .groups import ProtectedColumn
from .labelled import People, known_outcomes
from .measurement import N_REFITS, Measurement, Refits, Witness, measure_world
from .outside_columns import warn_of_unequal_columns
from .predictors import Predictor
from .result import Audit
from .samples import WorldSample, real_sample, simulated_sample
from .subject import subject_of
from .twin_table import TwinTable

# A refit gives one mean over all rows, so it needs few posterior draws.
_DRAWS_IN_REFITS = 4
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
    fitted_on: pd.DataFrame | None = None
    confidence: float = 0.9


def reading_worlds(worlds: Worlds, predict: Predictor) -> Worlds:
    """Return the worlds in which twins change only what the predictor is known to read."""
    variables = worlds.panel.variables
    reads = predict.reads and list(match_columns(predict.reads, variables, variables))
    if reads is not None and not predict.is_pool and len(reads) < len(predict.reads or ()):
        # A library may have respelt a name, so any variable may be read.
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
        n_draws = min(worlds.n_draws, _DRAWS_IN_REFITS)
        self._reading = replace(reading_worlds(worlds, predict), n_draws=n_draws)
        self._twin_table = TwinTable(worlds, predict)
        self._witness = Witness(
            self._reading,
            None if data is None else People(data, options.weights, options.weights),
            fitted_on=options.fitted_on,
            has_bound=options.fitted_on is not None,
            columns_read=None if data is None else partial(predict.columns_read, data),
        )
        self._decisions: dict[str, WorldDecisions] = {}
        #: The people who were last scored, and their scores.
        self._people: pd.DataFrame | None = None
        self._factual: pd.DataFrame | None = None

    def run(self) -> Audit:
        """Audit every world that has twins."""
        with gathering_caveats() as caveats:
            measured = self._measure()
            all_paths = self._over_all_paths(caveats) if self._worlds.panel.resolving else None
        return self._result(measured, all_paths, caveats)

    def _measure(self) -> dict[str, Measurement]:
        names = self._worlds.names
        fitted_on = self._options.fitted_on
        refitters = {}
        for name in names:
            if fitted_on is not None:
                nodes = self._reading.replayed(name)
                expert = self._worlds.experts[name]
                refitters[name] = Refitter(
                    expert, nodes, fitted_on, self._worlds.seed, n_jobs=self._worlds.n_jobs
                )
        n_passes = len(names) + N_REFITS * sum(bool(each.nodes) for each in refitters.values())
        with progress("Auditing", n_passes * len(self._index)) as advance:
            measured = {name: self._audit(name, refitters.get(name), advance) for name in names}
        for name in self._worlds.experts:
            self._tell_what_is_left_out(name, measured.get(name))
        self._witness.check(names)
        if (correlation := self._worlds.twin_correlation) < 1:
            tell(Caveat("twins", f"twins keep their rank with a correlation of {correlation:g}"))
        if (data := self._options.data) is not None:
            self._warn_of_unmodelled(data)
        if self._people is not None:
            for doubt in self._predict.doubts(self._people, self._target_domain):
                tell(doubt)
        return measured

    def _over_all_paths(self, known: list[Caveat]) -> Audit | None:
        """Return the audit in which no variable is resolving. Its new caveats become notes."""
        worlds = replace(
            self._worlds,
            panel=replace(self._worlds.panel, resolving=()),
            reads=self._reading.reads,
        )
        options = self._options._replace(skip="all", fitted_on=None)
        try:
            with gathering_caveats(quietly=True):
                audit = Auditor(self._predict, worlds, options).run()
        except FairPoolError:
            text = "the gap over all paths was not measured, since twins cannot change {}"
            tell(Caveat("all paths", text, self._worlds.panel.resolving))
            return None
        notes = {caveat.note() for caveat in known}
        for caveat in (each for each in audit._caveats if each.note() not in notes):
            text = f"over all paths, {caveat.text}"
            tell(Caveat("all paths", text, caveat.variables, caveat.experts))
        return audit

    @cached_property
    def _target_domain(self) -> Domain:
        return shared_domain(self._worlds.experts, self._worlds.panel.target)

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

    def _warn_of_unmodelled(self, data: pd.DataFrame) -> None:
        worlds = self._worlds
        for name in worlds.names if self._unmodelled else ():
            expert = worlds.experts[name]
            weights = self._options.weights
            rows = CheckedRows.of(expert, data, weights, worlds.panel.target)
            protected = list(worlds.twin_maker(name).choices)
            warn_of_unequal_columns(rows, protected, data[self._unmodelled])

    def _audit(
        self, name: str, refitter: Refitter | None, advance: Callable[[float], Any]
    ) -> Measurement:
        options = self._options
        if options.data is None:
            sample = simulated_sample(self._worlds, name, len(self._index))
        else:
            sample = real_sample(self._worlds, name, options.data, options.weights, options.skip)
        # Real people are the same in every world.
        if self._factual is None or sample.simulated:
            self._people = sample.people
            self._factual = sample.output_for_people(self._predict)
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
            witness=self._witness,
            factual=self._factual,
            after_block=record,
            keep_moves=True,
        )
        if measurement.meter.has_ranks:
            self._decisions[name] = self._decisions_in(sample, measurement.meter)
        return measurement

    def _refitted(
        self, sample: WorldSample, refitter: Refitter, advance: Callable[[float], Any]
    ) -> Iterator[WorldSample]:
        """Yield the same people in each refit, one at a time to save memory."""
        for number in range(N_REFITS if refitter.nodes else 0):
            yield sample.in_other(self._reading.with_expert(refitter.refit(number)))
            advance(len(self._index))

    def _decisions_in(self, sample: WorldSample, meter: GapMeter) -> WorldDecisions:
        maker = self._worlds.twin_maker(sample.name)
        columns = maker.columns_of(sample.people)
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
            target_domain=self._target_domain,
            outcomes=known_outcomes(sample.people, self._worlds.panel.target, self._target_domain),
            number_of=self._predict.number_of,
        )

    def _result(
        self, measured: dict[str, Measurement], all_paths: Audit | None, caveats: list[Caveat]
    ) -> Audit:
        worlds = self._worlds
        options = self._options
        unmeasured = GapMeter(pd.DataFrame(np.zeros(len(self._index))), options.weights)
        found = {name: measured.get(name, Measurement(unmeasured)) for name in worlds.experts}
        lines = [self._line(name, each) for name, each in found.items()]
        summary = pd.DataFrame(lines, pd.Index(list(found), name="expert"), _COLUMNS)
        for (name, each), line in zip(found.items(), lines, strict=True):
            caveats = [*caveats, *_of_another_label(name, each.meter, line["label"])]
        summary["note"] = [note_of(x for x in caveats if x.holds_for(name)) for name in found]
        if all_paths is not None:
            summary["rank_gap_all_paths"] = all_paths.summary["rank_gap"]
        elif not worlds.panel.resolving:
            summary["rank_gap_all_paths"] = summary["rank_gap"]
        complaints = {name: each.complaint(name) for name, each in found.items()}
        # As objects, labels keep their type beside None.
        for column in ("favours", "label"):
            summary[column] = pd.Series([line[column] for line in lines], summary.index, object)
        return Audit(
            summary=summary,
            twins=cast(Any, self._twin_table),
            gaps=pd.DataFrame({n: x.meter.gaps for n, x in found.items()}, self._index),
            tolerance=options.tolerance,
            simulated=options.data is None,
            rank_gaps=pd.DataFrame({n: x.meter.rank_gaps for n, x in found.items()}, self._index),
            values={name: worlds.compared_values(name) for name in worlds.names},
            confidence=None if options.fitted_on is None else options.confidence,
            _decisions={name: self._decisions.get(name) for name in found},
            _subject=subject_of(self._predict, worlds, options.data, options.weights),
            _contradicted={name: said for name, said in complaints.items() if said},
            _caveats=tuple(caveats),
            _goal=options.goal,
            _all_paths=None if all_paths is None else all_paths._decisions,
        )

    def _line(self, name: str, found: Measurement) -> dict[str, Any]:
        """Return a world's line of the summary."""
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

    def _tell_what_is_left_out(self, name: str, found: Measurement | None) -> None:
        """Give the caveats on whom or what a world's figures leave out."""
        worlds = self._worlds
        data = self._options.data
        reads = self._predict.reads
        if lacking := worlds.unmodelled(name):
            tell(Caveat("people", "does not model {}", lacking, [name]))
        columns = worlds.panel.variables if data is None else data.columns
        if lost := worlds.unmovable(name, columns if reads is None else reads):
            warning = (
                f"For {name!r}, the latent {listing(lost)} descends from a protected variable or "
                "is one, but twins keep it as it is, so gaps may be too small. Fit that expert "
                "without the latent mark."
            )
            tell(Caveat("people", "twins cannot change {}", lost, [name], warning if found else ""))
        if self._unmodelled:
            tell(Caveat("people", "twins keep {}, which no expert models", self._unmodelled))
        if found and (skipped := int((~found.meter.audited).sum())):
            warning = (
                f"{skipped:,} of {len(self._index):,} rows have no twins under {name!r}, and are "
                "skipped."
            )
            tell(Caveat("people", f"{skipped:,} rows skipped", experts=[name], warning=warning))


def _of_another_label(name: str, meter: GapMeter, label: Any) -> Iterator[Caveat]:
    """Say where the rank gap is not that of the label in a summary's line."""
    if meter.worst_label is not None and meter.rank_gap.value > 0 and meter.worst_label != label:
        text = "the rank gap and its floor are those of the label {}, whose rank gap is the largest"
        yield Caveat("rank gap", text, [meter.worst_label], [name])
