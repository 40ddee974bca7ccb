"""Small tools for directed graphs: marks, cycles, searches and latent projection."""

from __future__ import annotations

from collections.abc import Collection, Container, Iterable, Mapping
from typing import TypeAlias

import networkx as nx

from ..errors import FairPoolError

Graph: TypeAlias = "nx.DiGraph[str]"
Edge: TypeAlias = tuple[str, str]
Links: TypeAlias = Mapping[str, Collection[str]]

# The graph attribute that remembers the edges of latent nodes that were projected out.
PROJECTED = "fairpool_projected_edges"
# The graph attribute that lists the pairs whose hidden cause is fitted, or has a stated strength.
CLOSED_PAIRS = "fairpool_closed_pairs"
# The graph attribute that lists pairs of 0/1 variables which the data never had both at 1.
EXCLUSIVE = "fairpool_exclusive_pairs"
# The graph attribute that lists, by variable, the values that few training rows had, and how few.
SMALL_GROUPS = "fairpool_small_groups"
# The graph attribute by which the training rows can be told from new ones. It is not saved.
TRAINING_ROWS = "fairpool_training_rows"
#: The protected variables that `from_graph` was told of.
FITTED_FOR = "fairpool_fitted_for"
# The graph attribute that lists the edges with no direction, on the way to `possible_graphs`.
UNDIRECTED = "fairpool_undirected_edges"
# The graph attribute that says that colliders tell nothing of those edges' directions.
UNORDERED = "fairpool_has_unordered_pairs"
# The graph attribute in which a reader returns its caveats. `parse_graph` takes them out.
CAVEATS = "fairpool_caveats"


def by_name(names: Iterable[str]) -> list[str]:
    """Sort names, also where some are not strings."""
    return sorted(names, key=str)


def path_text(path: Iterable[str]) -> str:
    """Write a path with arrows."""
    return " → ".join(map(str, path))


def latent_nodes(graph: Graph) -> set[str]:
    """Return the nodes marked latent, in DoWhy's way or pgmpy's."""
    marked = {n for n, marks in graph.nodes(data=True) if marks.get("observed") in ("no", False)}
    return marked | set(getattr(graph, "latents", ()))


def common_cause_name(pair: Iterable[str], taken: Container[str]) -> str:
    """Return an unused name for the latent common cause of a pair."""
    name = "U({}, {})".format(*pair)
    while name in taken:
        name += "'"
    return name


def bare_graph(nodes: Iterable[str], edges: Iterable[Edge], latent: Collection[str]) -> Graph:
    """Build a graph in name order that carries latent marks and nothing else."""
    graph: Graph = nx.DiGraph()
    graph.add_nodes_from(
        (node, {"observed": "no"} if node in latent else {}) for node in by_name(nodes)
    )
    graph.add_edges_from(sorted(edges, key=lambda edge: (str(edge[0]), str(edge[1]))))
    return graph


def bare_copy(graph: Graph) -> Graph:
    """Copy a graph's nodes, edges and latent marks, and what fitting recorded on it."""
    copy = bare_graph(graph, graph.edges(), latent_nodes(graph))
    recorded = (
        PROJECTED,
        CLOSED_PAIRS,
        EXCLUSIVE,
        SMALL_GROUPS,
        TRAINING_ROWS,
        FITTED_FOR,
        UNDIRECTED,
    )
    copy.graph.update({key: graph.graph[key] for key in recorded if key in graph.graph})
    return copy


def check_acyclic(graph: Graph) -> None:
    """Refuse a graph that has a cycle, and show one."""
    if not nx.is_directed_acyclic_graph(graph):
        raise FairPoolError(
            f"The graph has a cycle: {path_text(find_cycle(graph))}. "
            "Remove or reverse one of these edges."
        )


def find_cycle(graph: Graph) -> list[str]:
    """Return one cycle as a closed path that starts at its first name."""
    nodes = [edge[0] for edge in nx.find_cycle(graph)]
    start = nodes.index(min(nodes, key=str))
    return nodes[start:] + nodes[: start + 1]


def reverse(links: Links) -> dict[str, list[str]]:
    """Turn a map of children into a map of parents."""
    parents: dict[str, list[str]] = {node: [] for node in links}
    for node, children in links.items():
        for child in children:
            parents[child].append(node)
    return parents


def search(
    links: Links, starts: Iterable[str], barred: Collection[str] = ()
) -> dict[str, str | None]:
    """Search breadth first, and map each node reached to the node it was reached from.

    Barred nodes are not entered. Ties go to the first name, so paths do not depend on the order
    in which a graph was built.
    """
    queue = by_name(start for start in set(starts) if start in links)
    came_from: dict[str, str | None] = dict.fromkeys(queue)
    for node in queue:
        for neighbour in by_name(links[node]):
            if neighbour not in came_from and neighbour not in barred:
                came_from[neighbour] = node
                queue.append(neighbour)
    return came_from


def path_to(came_from: Mapping[str, str | None], node: str) -> list[str]:
    """Return the path by which a `search` reached `node`."""
    path = [node]
    while (previous := came_from[path[-1]]) is not None:
        path.append(previous)
    return path[::-1]


def first_visible(links: Links, node: str, hidden: Collection[str]) -> set[str]:
    """Return the nodes outside `hidden` that `node` reaches through hidden nodes alone."""
    seen = set()
    stack = [node]
    while stack:
        for neighbour in links[stack.pop()]:
            if neighbour not in seen:
                seen.add(neighbour)
                if neighbour in hidden:
                    stack.append(neighbour)
    return {reached for reached in seen if reached not in hidden}


def project_out(graph: Graph, hidden: Collection[str]) -> Graph:
    """Drop the hidden nodes, and keep every directed path between the others."""
    nodes = [node for node in graph if node not in hidden]
    edges = [(node, end) for node in nodes for end in first_visible(graph.succ, node, hidden)]
    projected = bare_graph(nodes, edges, latent_nodes(graph))
    lost = [edge for edge in graph.edges() if edge[0] in hidden or edge[1] in hidden]
    if lost := [*graph.graph.get(PROJECTED, ()), *lost]:
        projected.graph[PROJECTED] = tuple(lost)
    return projected
