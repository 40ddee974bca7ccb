"""The sides of a panel's disputes, and what the graphs and the rows say of each."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import networkx as nx

from ..errors import Caveat, FairPoolError, listing, note_of
from ..evidence.checks.independence import IndependenceTests
from ..models.adapters.settling import as_modelled, drawn_graph, obstacle_to_refitting
from ..runtime.progress import with_progress
from ..scores.state import PoolState
from ..structure.decision import Decision
from ..structure.graphs import Graph, by_name, find_cycle, path_text, path_to
from ..structure.links import (
    UNJOINED,
    Side,
    disputed_sides,
    links_of,
    observed_by_anyone,
    redrawn,
    sorted_pair,
)
from ..structure.panel import Panel
from ..structure.removal import proxies_among
from ..tables.row_weights import read_population_weight
from .relearning import Training
from .trial import Settlement


@dataclass
class Line:
    """One side, and all that has been found of it so far."""

    side: Side
    settled: Settlement
    features_gained: list[str]
    features_lost: list[str]
    #: By expert, the variables that would no longer descend from a protected one.
    freed: dict[str, list[str]]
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
        noise = self.figures.get("decisions_noise", math.nan)
        is_clear = changed > (0 if math.isnan(noise) else noise)
        if is_clear or self.refusal:
            tier = 0
        elif n_features and not self.can_be_measured:
            tier = 1
        else:
            tier = 3 if math.isnan(changed) else 2
        # Within noise, or where the pool was refused, the quick look is the better guide.
        stake = changed if is_clear else self.size
        sizes = (stake, n_features, gap_change, self.rows_say == "refuted")
        return tier, *(0 if math.isnan(size) else -round(size, 9) for size in sizes)

    def fail(self, error: FairPoolError) -> None:
        """Record why a step was refused."""
        self.can_be_measured = False
        text = "the stake is not measured in full, as a step was refused"
        self.caveats.append(Caveat("not measured", text))
        self.refusal = f"the refusal is: {error}"

    def cells(self, shared_note: str) -> dict[str, Any]:
        """Return its line of the table. The shared note bears on every measured figure."""
        notes = [note_of(self.caveats), shared_note if self.figures else "", self.refusal]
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


class Sides:
    """A line for each side of each dispute among one pool's experts."""

    def __init__(self, state: PoolState) -> None:
        self._state = state
        self._graphs = {name: drawn_graph(expert) for name, expert in state.experts.items()}
        self._named = observed_by_anyone(self._graphs.values()) | set(state.panel.protected)
        #: With each graph as it was drawn, without what a fit added.
        self.panel = self._with_graphs(state.panel, self._graphs)
        self._decision = self._decision_of(self.panel)
        self.lines = list(map(self._line, disputed_sides(self._graphs, self._named)))

    def _with_graphs(self, panel: Panel, drawn: Mapping[str, Graph]) -> Panel:
        graphs = {name: as_modelled(self._state.experts[name], drawn[name]) for name in drawn}
        return replace(panel, graphs={**panel.graphs, **graphs})

    def _decision_of(self, panel: Panel) -> Decision:
        state = self._state
        return Decision(panel, state.voting_rule, state.order, state.indirect)

    def _line(self, side: Side) -> Line:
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
        settled = Settlement(graphs, self._with_graphs(self.panel, graphs))
        decision = self._decision_of(settled.panel)
        caveats += self._still_blocked(side, decision)
        was, now = self._decision.descendants.reached, decision.descendants.reached
        freed = {n: by_name(self._named & set(was[n]) - set(now[n])) for n in graphs}
        features = set().union(*freed.values()) - {self.panel.target, *self.panel.excluded}
        if proxies := proxies_among(settled.panel, features):
            text = "{} would be a proxy, whose link to the protected variable no gap counts"
            caveats.append(Caveat("proxy", text, variables=list(proxies)))
        unfitted = list(self._cannot_be_refitted(settled))
        before, after = set(self._decision.fair_features), set(decision.fair_features)
        return Line(
            side=side,
            settled=settled,
            features_gained=by_name(after - before),
            features_lost=by_name(before - after),
            freed=freed,
            can_be_measured=not unfitted,
            caveats=[*caveats, *unfitted],
        )

    def _still_blocked(self, side: Side, settled: Decision) -> Iterator[Caveat]:
        """Name a path that keeps a variable out, though this side cuts another path to it."""
        panel = self.panel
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

    def test_claims(self, training: Training) -> None:
        """Fill in what the rows say. Only leaving a pair unjoined claims anything."""
        weights, _ = read_population_weight(training.population_weight, training.table)
        tests = IndependenceTests(
            self._state.experts,
            self._graphs,
            self._named,
            self.panel.protected,
            training.table,
            weights,
        )
        for line in with_progress("Testing independences", self.lines):
            line.rows_say = "allowed"
            if line.side.link == UNJOINED:
                line.rows_say, of_claims = _verdict(line.side, tests)
                line.caveats[:0] = of_claims
            line.caveats += self._contradicted_if_settled(line, tests)

    def _contradicted_if_settled(self, line: Line, tests: IndependenceTests) -> list[Caveat]:
        """Say if the rows still link a protected variable to one that a side cuts off from it."""
        for name, freed in line.freed.items():
            graph = line.settled.graphs[name]
            links = links_of(graph, self._named)
            for ends in product(self.panel.protected, freed):
                pair = sorted_pair(*ends)
                is_known = pair == line.side.pair and line.rows_say == "refuted"
                if is_known or pair in links or not set(pair) <= set(graph):
                    continue
                if (claim := tests.claim(name, pair, graph)).is_refuted:
                    found = claim.caveat()
                    text = f"the graph of {name} would then be refuted, as {found.statement}"
                    return [replace(found, statement=text)]
        return []


def _verdict(side: Side, tests: IndependenceTests) -> tuple[str, list[Caveat]]:
    """Return what the rows say of leaving a pair unjoined. It can hold if it does in one graph."""
    claims = {name: tests.claim(name, side.pair) for name in side.drawn_by}
    tested = {name: claim for name, claim in claims.items() if not claim.obstacle}
    refuted = [name for name in tested if tested[name].is_refuted]
    if not tested:
        return "not tested", [claims[side.drawn_by[0]].caveat()]
    if len(refuted) == len(tested):
        return "refuted", [min(tested.values(), key=lambda claim: claim.gain).caveat()]
    others = listing(name for name in tested if name not in refuted)
    text = f"the rows refute this in the graph of {listing(refuted)}, not of {others}"
    return "allowed", [Caveat("refuted independence", text)] if refuted else []


def _path_of(variables: Sequence[str]) -> str:
    """Return a path with a mark for each variable, which a page calls by its own name."""
    return path_text(["{}"] * len(variables))
