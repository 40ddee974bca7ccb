"""Pool graphs by ordered voting.

Accepted edges may together form a cycle, so their order decides which one gives way. Edges
nearer the target go first, then better supported ones, then the first by source and target
name. The order of the experts plays no part.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import networkx as nx
import numpy as np

from ..errors import FairPoolError, did_you_mean
from .graphs import Edge, Graph, Links, path_to, search
from .panel import Panel

Rule: TypeAlias = str | float | Callable[[dict[str, bool]], bool]

_NAMED: dict[str, Callable[[float], bool]] = {
    "majority": lambda support: support > 0.5,
    "unanimity": lambda support: support == 1,
    "union": lambda support: support > 0,
}
# Support is rounded, so that weights of 0.1 and 0.2 tie with one of 0.3.
_DIGITS = 12


@dataclass(frozen=True)
class VotingRule:
    """A rule and the voters' weights."""

    rule: Rule
    weights: Mapping[str, float]

    def __post_init__(self) -> None:
        rule = self.rule
        named = isinstance(rule, str) and rule in _NAMED
        quota = isinstance(rule, Real) and not isinstance(rule, bool) and 0 <= float(rule) <= 1
        if not (named or quota or callable(rule)):
            raise FairPoolError(
                f"rule={rule!r} is not known.{did_you_mean(rule, _NAMED)} Choose 'majority', "
                "'unanimity', 'union', a quota from 0 to 1, or a function of {expert: bool}."
            )

    def support(self, supporters: Collection[str], voters: Collection[str]) -> float:
        """Return the supporters' share of the voters' weight."""
        total = math.fsum(map(self.weights.__getitem__, voters))
        drawn = math.fsum(map(self.weights.__getitem__, supporters))
        return round(drawn / total, _DIGITS) if total else 0.0

    def accepts(self, supporters: Collection[str], voters: Collection[str], support: float) -> bool:
        """Return the rule's verdict."""
        if isinstance(self.rule, str):
            return _NAMED[self.rule](support)
        if not callable(self.rule):
            return support >= round(float(self.rule), _DIGITS)
        verdict = self.rule({voter: voter in supporters for voter in voters})
        if not isinstance(verdict, bool | np.bool_):
            raise FairPoolError(f"The rule returned {verdict!r}. Make it return True or False.")
        return bool(verdict)

    def __str__(self) -> str:
        if isinstance(self.rule, str):
            return f"the {self.rule} rule"
        return "the given rule" if callable(self.rule) else f"the quota of {float(self.rule):g}"


@dataclass
class EdgeVote:
    """One edge, and how the vote on it went."""

    edge: Edge
    supporters: list[str]
    voters: list[str]
    depth: float
    support: float
    accepted: bool = False
    cycle: list[str] | None = None


def vote(panel: Panel, voting_rule: VotingRule, removed: Collection[str] = ()) -> list[EdgeVote]:
    """Vote on every edge that no removed variable touches, and return all edges in order."""
    supporters: dict[Edge, list[str]] = defaultdict(list)
    depths: dict[Edge, float] = {}
    for expert, children in panel.children.items():
        distance = _distances(children, panel.target, removed)
        for source, ends in children.items():
            from_source = distance.get(source)
            for end in ends:
                edge = source, end
                supporters[edge].append(expert)
                if from_source is not None and end in distance:
                    depth = 1 + min(from_source, distance[end])
                    if depth < depths.get(edge, math.inf):
                        depths[edge] = depth
    votes = []
    for edge, experts in supporters.items():
        voters = voters_on(panel, edge)
        support = voting_rule.support(experts, voters)
        votes.append(EdgeVote(edge, experts, voters, depths.get(edge, math.inf), support))
    votes.sort(
        key=lambda edge_vote: (edge_vote.depth, -edge_vote.support, *map(str, edge_vote.edge))
    )
    for edge_vote in votes:
        if edge_vote.edge[0] not in removed and edge_vote.edge[1] not in removed:
            edge_vote.accepted = voting_rule.accepts(
                edge_vote.supporters, edge_vote.voters, edge_vote.support
            )
    _break_cycles([edge_vote for edge_vote in votes if edge_vote.accepted])
    return votes


def voters_on(panel: Panel, edge: Edge) -> list[str]:
    """Return the experts whose model has both ends."""
    source, end = edge
    return [name for name, nodes in panel.children.items() if source in nodes and end in nodes]


def accepted_graph(panel: Panel, votes: list[EdgeVote]) -> Graph:
    """Return all variables, with the edges that were accepted and closed no cycle."""
    graph: Graph = nx.DiGraph()
    graph.add_nodes_from(panel.variables)
    graph.add_edges_from(m.edge for m in votes if m.accepted and m.cycle is None)
    return graph


def _distances(children: Links, target: str, removed: Collection[str]) -> dict[str, int]:
    neighbours = {node: list(ends) for node, ends in children.items() if node not in removed}
    for node in neighbours:
        for end in children[node]:
            if end in neighbours:
                neighbours[end].append(node)
    distance = {target: 0}
    queue = [target]
    for node in queue:
        for neighbour in neighbours[node]:
            if neighbour not in distance and neighbour in neighbours:
                distance[neighbour] = distance[node] + 1
                queue.append(neighbour)
    return distance


def _break_cycles(accepted: list[EdgeVote]) -> None:
    # Only an edge inside a strongly connected part can close a cycle; the rest need no search.
    parts = nx.strongly_connected_components(nx.DiGraph([edge_vote.edge for edge_vote in accepted]))
    part_of = {node: number for number, part in enumerate(parts) for node in part}
    kept: dict[str, list[str]] = {node: [] for node in part_of}
    for edge_vote in accepted:
        source, end = edge_vote.edge
        if part_of[source] == part_of[end]:
            if source in (reached := search(kept, [end])):
                edge_vote.cycle = [source, *path_to(reached, source)]
            else:
                kept[source].append(end)
