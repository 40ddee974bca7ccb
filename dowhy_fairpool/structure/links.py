"""How each expert joins a pair of variables, where they differ, and a graph with one pair redrawn.

These graphs have all their latents. One that no expert observes is *anonymous*: it counts only for
what it joins, as a path from one variable to another or as their hidden common cause.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from itertools import combinations
from typing import NamedTuple

import networkx as nx

from .graphs import (
    Edge,
    Graph,
    bare_graph,
    by_name,
    common_cause_name,
    first_visible,
    latent_nodes,
    search,
)


class Link(NamedTuple):
    """What joins two variables, which are in name order."""

    #: "->", "<-" or nothing.
    arrow: str = ""
    has_hidden_cause: bool = False

    @property
    def side(self) -> str:
        """Its name in a table of disputes."""
        return "<->" if self.has_hidden_cause else self.arrow or "none"

    def edge(self, pair: Edge) -> Edge:
        """Return the cause and the effect of a link that has an arrow."""
        return pair if self.arrow == "->" else pair[::-1]


UNJOINED = Link()


class Side(NamedTuple):
    """One way in which a disputed pair is joined."""

    pair: Edge
    link: Link
    drawn_by: list[str]
    #: The experts who have both variables, and join them in another way.
    opponents: list[str]


def sorted_pair(one: str, other: str) -> Edge:
    """Return two variables in name order."""
    first, second = by_name([one, other])
    return first, second


def link_of_edge(cause: str, effect: str) -> tuple[Edge, Link]:
    """Return a directed edge as a pair and its link."""
    pair = sorted_pair(cause, effect)
    return pair, Link("->" if pair[0] == cause else "<-")


def observed_by_anyone(graphs: Iterable[Graph]) -> set[str]:
    """Return the variables that some expert does not mark latent."""
    return set().union(*(set(graph) - latent_nodes(graph) for graph in graphs))


def links_of(graph: Graph, named: Collection[str]) -> dict[Edge, Link]:
    """Return the link of each joined pair of `named` variables. All others are anonymous."""
    anonymous = set(graph) - set(named)
    links = dict(
        link_of_edge(cause, effect)
        for cause in set(graph) - anonymous
        for effect in first_visible(graph.succ, cause, anonymous)
    )
    for latent in anonymous:
        for pair in combinations(by_name(first_visible(graph.succ, latent, anonymous)), 2):
            links[pair] = links.get(pair, UNJOINED)._replace(has_hidden_cause=True)
    return links


def disputed_sides(graphs: Mapping[str, Graph], named: Collection[str]) -> list[Side]:
    """Return each side of each pair that the experts who have both variables join differently."""
    links = {name: links_of(graph, named) for name, graph in graphs.items()}
    sides = []
    for pair in sorted(set().union(*links.values()), key=str):
        drawn = {
            name: links[name].get(pair, UNJOINED)
            for name in by_name(graphs)
            if set(pair) <= set(graphs[name])
        }
        for link in sorted(set(drawn.values())):
            if opponents := [name for name in drawn if drawn[name] != link]:
                drawn_by = [name for name in drawn if name not in opponents]
                sides.append(Side(pair, link, drawn_by, opponents))
    return sides


def redrawn(graph: Graph, named: Collection[str], changes: Mapping[Edge, Link]) -> Graph:
    """Return a copy in which some pairs have other links, and no other has. It may have a cycle."""
    wanted = links_of(graph, named) | dict(changes)
    graph = bare_graph(graph, graph.edges, latent_nodes(graph))
    for pair in changes:
        _cut(graph, named, pair)
    # Cutting a variable off a latent also cuts its links to that latent's other neighbours.
    left = links_of(graph, named)
    for pair, link in wanted.items():
        found = left.get(pair, UNJOINED)
        if link.arrow and not found.arrow:
            graph.add_edge(*link.edge(pair))
        if link.has_hidden_cause and not found.has_hidden_cause:
            add_hidden_cause(graph, pair)
    return bare_graph(graph, graph.edges, latent_nodes(graph))


def add_hidden_cause(graph: Graph, pair: Edge) -> None:
    """Give a pair a new latent common cause."""
    cause = common_cause_name(pair, graph)
    graph.add_node(cause, observed="no")
    graph.add_edges_from((cause, end) for end in pair)


def _cut(graph: Graph, named: Collection[str], pair: Edge) -> None:
    """Take out every edge that joins a pair, directly or through anonymous latents."""
    graph.remove_edges_from([pair, pair[::-1]])
    for node, other in (pair[::-1], pair):
        above_other = search(graph.pred, [other], named)
        # Among latents, these are the effects of the other variable, or of its hidden causes.
        joined = search(graph.succ, above_other, named)
        for latent in set(graph.pred[node]) & set(joined):
            graph.remove_edge(latent, node)
            if nx.degree(graph, latent) <= 1:
                graph.remove_node(latent)
