"""The table of disputes: who holds each side, what the rows say, and what is at stake."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import networkx as nx
import pandas as pd

from ..errors import Caveat, FairPoolError, listing, merged, note_among, note_of
from ..evidence.checks.independence import IndependenceTests
from ..evidence.decisions import CutOff
from ..models.adapters.settling import as_modelled, drawn_graph, obstacle_to_refitting
from ..runtime.memo import caching_means
from ..runtime.progress import with_progress
from ..scores.state import PoolState
from ..structure.decision import Decision
from ..structure.graphs import by_name, find_cycle, path_text, path_to
from ..structure.links import UNJOINED, Side, disputed_sides, observed_by_anyone, redrawn
from ..structure.panel import Panel
from ..tables.columns import match_columns, require_columns
from ..tables.row_weights import read_population_weight
from .comparison import label_or_last
from .outcomes import Outcomes
from .quick_look import QuickLook
from .relearning import Training
from .trial import Settlement, Trial

_FIGURES = [
    *("rank_gap_change", "accuracy_change", "decisions_changed"),
    *("accuracy_change_error", "decisions_noise", "unconstrained_gap_change"),
]
COLUMNS = [
    *("first", "second", "side", "drawn_by", "rows_say", "features_gained", "features_lost"),
    *_FIGURES[:3],
    "note",
    *_FIGURES[3:],
    "metric",
]


@dataclass
class _Line:
    """One side, and all that has been found of it so far."""

    side: Side
    settled: Settlement
    features_gained: list[str]
    features_lost: list[str]
    #: Whether every expert whom it changes can be refitted.
    can_be_measured: bool
    caveats: list[Caveat]
    rows_say: str = "not tested"
    size: float = 0.0
    #: Why a step was refused. It may quote a person's cells, and so stays out of reports.
    refusal: str = ""
    figures: dict[str, float] = field(default_factory=dict)

    @property
    def priority(self) -> tuple[float, ...]:
        """The most at stake has the least. A stake that could not be measured may be large."""
        changed = self.figures.get("decisions_changed", math.nan)
        n_features = len(self.features_gained) + len(self.features_lost)
        gap_change = abs(self.figures.get("unconstrained_gap_change", 0))
        if changed > self.figures.get("decisions_noise", math.nan):
            tier = 0
        elif n_features and not self.can_be_measured:
            tier = 1
        else:
            tier = 3 if math.isnan(changed) else 2
        sizes = (changed, self.size, n_features, gap_change, self.rows_say == "refuted")
        return tier, *(0 if math.isnan(size) else -round(size, 9) for size in sizes)

    def fail(self, error: FairPoolError) -> None:
        """Record why a step was refused."""
        self.can_be_measured = False
        self.refusal = f"not measured: {error}"

    def cells(self, shared_note: str) -> dict[str, Any]:
        """Return its line of the table. The shared note bears on every measured figure."""
        notes = [self.refusal, note_of(self.caveats), shared_note if self.figures else ""]
        return self.figures | {
            "first": self.side.pair[0],
            "second": self.side.pair[1],
            "side": self.side.link.side,
            "drawn_by": self.side.drawn_by,
            "rows_say": self.rows_say,
            "features_gained": self.features_gained,
            "features_lost": self.features_lost,
            "note": "; ".join(filter(None, notes)),
        }


class Disputes:
    """The disputes among one pool's experts."""

    def __init__(self, state: PoolState) -> None:
        self._state = state
        self._graphs = {name: drawn_graph(expert) for name, expert in state.experts.items()}
        self._named = observed_by_anyone(self._graphs.values()) | set(state.panel.protected)
        self._panel = self._with_graphs(state.panel, self._graphs)
        self._decision = self._decision_of(self._panel)
        self._lines = list(map(self._line, disputed_sides(self._graphs, self._named)))

    def table(
        self, training: Training | None, cut_off: CutOff, n_relearned: int
    ) -> tuple[pd.DataFrame, list[Caveat]]:
        """Return the result of `FairPool.disputes`."""
        labels = self._state.labels
        label = None if training is None else label_or_last(labels, cut_off.goal.label)
        caveats: list[Caveat] = []
        if training is None:
            for line in (line for line in self._lines if line.can_be_measured):
                line.caveats.append(Caveat("not measured", "not measured without rows"))
        elif self._lines:
            self._test_claims(training)
            caveats += training.caveats
            if cut_off.goal.label is None and not set(labels.labels or ()) <= {0, 1}:
                text = f"decisions go by the probability of {label!r}"
                caveats.append(Caveat("default label", text))
            cut_off = cut_off._replace(goal=cut_off.goal._replace(label=label))
            with caching_means():
                caveats += self._measure(training, cut_off, n_relearned)
        lines = sorted(self._lines, key=lambda line: line.priority)
        shared_note = note_among(caveats, list(self._state.experts))
        table = pd.DataFrame([line.cells(shared_note) for line in lines], columns=COLUMNS)
        table = table.astype(dict.fromkeys(_FIGURES, float))
        table["metric"] = "AUC" if labels.size else "R²"
        table.attrs = {
            "top": cut_off.top,
            "label": label,
            "sign": cut_off.goal.sign,
            "shared_caveats": tuple(each.for_readers() for each in merged(caveats)),
            "caveats": {
                (*line.side.pair, *line.side.drawn_by): tuple(x.for_readers() for x in line.caveats)
                for line in lines
            },
        }
        return table, caveats

    def _with_graphs(self, panel: Panel, drawn: Any) -> Panel:
        graphs = {name: as_modelled(self._state.experts[name], drawn[name]) for name in drawn}
        return replace(panel, graphs={**panel.graphs, **graphs})

    def _decision_of(self, panel: Panel) -> Decision:
        state = self._state
        return Decision(panel, state.voting_rule, state.order, state.indirect)

    def _line(self, side: Side) -> _Line:
        """Return what the graphs alone say of a side."""
        caveats = []
        if side.link.arrow and side.link.has_hidden_cause:
            text = "this side has the edge {} → {} too"
            caveats.append(Caveat("edge and hidden cause", text, "", side.link.edge(side.pair)))
        graphs = {}
        for name in side.opponents:
            graph = redrawn(self._graphs[name], self._named, {side.pair: side.link})
            if nx.is_directed_acyclic_graph(graph):
                graphs[name] = graph
            else:
                cycle = find_cycle(graph)
                text = f"{name} stays as drawn, as this closes {_path_of(cycle)}"
                caveats.append(Caveat("closed cycle", text, variables=cycle))
        settled = Settlement(graphs, self._with_graphs(self._panel, graphs))
        decision = self._decision_of(settled.panel)
        caveats += self._still_blocked(side, decision)
        unfitted = list(self._cannot_be_refitted(settled))
        before, after = set(self._decision.fair_features), set(decision.fair_features)
        return _Line(
            side=side,
            settled=settled,
            features_gained=by_name(after - before),
            features_lost=by_name(before - after),
            can_be_measured=not unfitted,
            caveats=[*caveats, *unfitted],
        )

    def _still_blocked(self, side: Side, settled: Decision) -> Iterator[Caveat]:
        """Name a path that keeps a variable out, though this side cuts another path to it."""
        panel = self._panel
        for cause, effect in (side.pair, side.pair[::-1]):
            is_cut = any(
                cause in self._decision.descendants.reached[name]
                and self._graphs[name].has_edge(cause, effect)
                and not settled.panel.graphs[name].has_edge(cause, effect)
                for name in side.opponents
            )
            if is_cut and effect in settled.removal.removed - set(panel.protected):
                removal = settled.removal.reached
                name, *others = (name for name in removal if effect in removal[name])
                path = path_to(removal[name], effect)
                text = f"{{}} still descends from {{}} for {name}: {_path_of(path)}"
                text += f" (also for {listing(others)})" if others else ""
                yield Caveat("blocked feature", text, variables=[effect, path[0], *path])

    def _cannot_be_refitted(self, settled: Settlement) -> Iterator[Caveat]:
        by_obstacle: dict[str, list[str]] = {}
        for name, graph in settled.graphs.items():
            if obstacle := obstacle_to_refitting(self._state.experts[name], graph):
                by_obstacle.setdefault(obstacle, []).append(name)
        for obstacle, names in by_obstacle.items():
            text = f"not measured: the model of {listing(names)} cannot be refitted, as {obstacle}"
            yield Caveat("not measured", text)

    def _test_claims(self, training: Training) -> None:
        """Only leaving a pair unjoined claims anything. One sound graph shows that it can be."""
        weights, _ = read_population_weight(training.population_weight, training.table)
        tests = IndependenceTests(
            self._state.experts, self._graphs, self._named, training.table, weights
        )
        for line in with_progress("Testing independences", self._lines):
            line.rows_say = "allowed"
            if line.side.link != UNJOINED:
                continue
            claims = {name: tests.claim(name, line.side.pair) for name in line.side.drawn_by}
            tested = {name: claim for name, claim in claims.items() if not claim.obstacle}
            refuted = [name for name in tested if tested[name].is_refuted]
            if not tested:
                line.rows_say = "not tested"
                line.caveats.insert(0, claims[line.side.drawn_by[0]].caveat())
            elif len(refuted) == len(tested):
                line.rows_say = "refuted"
                weakest = min(tested.values(), key=lambda claim: claim.gain)
                line.caveats.insert(0, weakest.caveat())
            elif refuted:
                others = listing(name for name in tested if name not in refuted)
                text = f"the rows refute this in the graph of {listing(refuted)}, not of {others}"
                line.caveats.insert(0, Caveat("refuted independence", text))

    def _measure(self, training: Training, cut_off: CutOff, n_relearned: int) -> list[Caveat]:
        """Fill in the figures, and return the caveats that they all share."""
        if not (lines := [line for line in self._lines if line.can_be_measured]):
            return []
        self._check_columns(training.table)
        trial = Trial(self._state, training, cut_off.goal.label)
        quick_look = QuickLook(trial, self._panel)
        caveats = [*trial.caveats, *quick_look.shared_caveats()]
        if self._state.calibration is not None:
            caveats.append(Caveat("kept weights", "the opinions keep their calibrated weights"))
        for line in with_progress("Settling each side", lines):
            try:
                look = quick_look.at(line.settled)
            except FairPoolError as error:
                line.fail(error)
                continue
            line.size = look.size
            line.figures["rank_gap_change"] = look.rank_gap_change
            line.figures["unconstrained_gap_change"] = look.unconstrained_gap_change
            caveats += [each for each in look.caveats if each.code == "other rows"]
            line.caveats += [each for each in look.caveats if each.code != "other rows"]

        lines = sorted((x for x in lines if x.can_be_measured), key=lambda line: line.priority)
        outcomes = Outcomes(trial, cut_off)
        for line in with_progress("Learning again", lines[:n_relearned]):
            try:
                _add_outcome(line, outcomes)
            except FairPoolError as error:
                line.fail(error)
        for line in lines[n_relearned:]:
            text = "accuracy and decisions are not measured, as other sides lead"
            line.caveats.append(Caveat("other sides lead", text))
        return caveats

    def _check_columns(self, table: pd.DataFrame) -> None:
        variables = self._panel.variables
        wanted = [name for name in variables if name not in self._panel.latent]
        refusal = "The table has no column for {names}.{hint} Give the experts' training rows."
        require_columns(table, wanted, match_columns(table.columns, wanted, variables), refusal)


def _path_of(variables: Sequence[str]) -> str:
    """Return a path with a mark for each variable, which a page calls by its own name."""
    return path_text(["{}"] * len(variables))


def _add_outcome(line: _Line, outcomes: Outcomes) -> None:
    outcome = outcomes.under(line.settled.graphs)
    difference = outcome.accuracy.minus(outcomes.unsettled.accuracy)
    changed = outcomes.share_changed(outcome.selected)
    line.figures |= {
        "accuracy_change": difference.value,
        "accuracy_change_error": difference.error,
        "decisions_changed": changed,
        "decisions_noise": outcomes.noise,
    }
    if 0 < changed <= outcomes.noise:
        text = f"this is within noise, which changes up to {outcomes.noise:.1%} of decisions"
        line.caveats.append(Caveat("within noise", text))
    known = {(each.code, each.variables) for each in outcomes.unsettled.caveats}
    line.caveats += [
        each
        for each in outcome.caveats
        if each.code == "not measured" or (each.code, each.variables) not in known
    ]
