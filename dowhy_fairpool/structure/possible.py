"""Turn a partly directed graph, an order of tiers, or both into a few acyclic graphs."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence, Set
from itertools import chain, combinations, islice, product
from typing import Any

import networkx as nx
import numpy as np

from ..errors import Caveat, FairPoolError, did_you_mean, listing, warn_of
from ..runtime.arrays import Array
from ..runtime.randomness import derive_seed, portable_permutation
from .answers import Answers
from .graphs import (
    UNDIRECTED,
    UNORDERED,
    Edge,
    Graph,
    bare_graph,
    by_name,
    check_acyclic,
    find_cycle,
    latent_nodes,
    path_text,
)
from .partly_directed import PartlyDirected, SearchTooLongError, reaches

# For each graph that is wanted, so many are drawn before all are listed in order.
_DRAWS_PER_GRAPH = 3
# How many graphs are tried, to cover the descendants with fewer.
_MAX_TRIED_TO_COVER = 1_000
_NO_CLASS = Caveat(
    "no equivalence class",
    "every way to direct the edges adds a collider, so the graph is not a Markov equivalence class",
    "More tiers would leave fewer.",
    detail="That is common on real data. All acyclic ways count.",
)


def check_tiers(tiers: Any) -> dict[str, int]:
    """Return each variable's tier, counted from 0. A lone name is a tier of its own."""
    if isinstance(tiers, str | Mapping | Set) or not isinstance(tiers, Iterable):
        raise FairPoolError(
            "tiers= must be in order, the earliest first. Give a list of lists of names, such as "
            "[['sex', 'age'], ['job'], ['pay']]."
        )
    places: dict[Any, int] = {}
    groups = ([x] if isinstance(x, str) or not isinstance(x, Iterable) else x for x in tiers)
    for place, tier in enumerate(groups):
        for name in tier:
            if not isinstance(name, Hashable):
                raise FairPoolError(f"{name!r:.60} in tiers= is not a name. Give lists of names.")
            if places.setdefault(name, place) != place:
                raise FairPoolError(f"{name!r} is in two tiers. Keep it in one.")
    if not places:
        raise FairPoolError("tiers= names no variable. Give a list of lists of names.")
    return places


def graph_of_tiers(tiers: Mapping[str, int]) -> Graph:
    """Return the graph in which each variable points to all later ones, and the first are roots."""
    if not max(tiers.values()):
        raise FairPoolError(
            "All variables are in the first tier, which has no edges. Give at least two tiers, "
            "with the target in the last."
        )
    edges = [(a, b) for a, b in product(tiers, tiers) if tiers[a] < tiers[b]]
    graph = bare_graph(tiers, edges, ())
    graph.graph[UNDIRECTED] = [
        (a, b) for a, b in combinations(tiers, 2) if tiers[a] == tiers[b] > 0
    ]
    return graph


def with_open_edges(graph: Graph, tiers: Mapping[str, int] | None) -> tuple[Graph, bool]:
    """Return a graph whose directed edges follow the tiers and close no cycle.

    Also return whether its colliders can be trusted, as those of a class of equivalent graphs.
    """
    is_trusted = UNORDERED not in graph.graph
    # bnlearn and others list an undirected edge once in each direction.
    graph = _opening(graph, [(a, b) for a, b in graph.edges if a != b and graph.has_edge(b, a)])
    if tiers is None:
        try:
            check_acyclic(graph)
        except FairPoolError as error:
            raise FairPoolError(
                f"{error} If PC found it, give tiers=: a cycle inside one tier is left open."
            ) from None
        return graph, is_trusted
    graph, agrees, caveats = _within_tiers(graph, tiers)
    parts = nx.strongly_connected_components(graph)
    part_of = {node: number for number, part in enumerate(parts) for node in part}
    if in_cycles := [(a, b) for a, b in graph.edges if a != b and part_of[a] == part_of[b]]:
        statement = (
            "some edges form a cycle inside one tier, so their directions are left open: "
            f"{listing(map(path_text, in_cycles))}"
        )
        remedy = "If you know the order, correct an edge or give more tiers."
        caveats.append(Caveat("cycle in tier", statement, remedy, detail="All acyclic ways count."))
    warn_of(caveats)
    return _opening(graph, in_cycles), is_trusted and agrees and not in_cycles


def with_answers(
    graph: Graph, answers: Answers, tiers: Mapping[str, int] | None, is_trusted: bool
) -> tuple[Graph, bool]:
    """Return a graph with each required edge, and no forbidden one; and if it is still trusted.

    An edge that is added, turned or taken out was not found so. The colliders around it must not
    rule out the direction of an open edge.
    """
    if any(link.has_hidden_cause for _, link in (*answers.added, *answers.removed)):
        raise FairPoolError("required= and forbidden= take edges. Draw a <-> b in the graph.")
    required = [link.edge(pair) for pair, link in answers.added]
    forbidden = [link.edge(pair) for pair, link in answers.removed]
    for cause, effect in required:
        if tiers and tiers[cause] > tiers[effect]:
            raise FairPoolError(
                f"The required edge {path_text([cause, effect])} goes back to an earlier tier. "
                "Correct it, or the tiers."
            )
    answered = set(map(frozenset, [*required, *forbidden]))
    were_open = [x for x in graph.graph[UNDIRECTED] if not _is_directed(graph, x)]
    still_open = [edge for edge in were_open if frozenset(edge) not in answered]
    kept = set(graph.edges) - set(forbidden) - {edge[::-1] for edge in required}
    result = bare_graph(graph, kept | set(required), latent_nodes(graph))
    if not nx.is_directed_acyclic_graph(result):
        raise FairPoolError(
            f"The required edges close a cycle: {path_text(find_cycle(result))}. Forbid one of "
            "these edges, or require fewer."
        )
    open_pairs = set(map(frozenset, were_open))
    for cause, effect in forbidden:
        can_turn = (effect, cause) not in forbidden and not nx.has_path(result, cause, effect)
        if frozenset((cause, effect)) in open_pairs and can_turn:
            result.add_edge(effect, cause)
    result.graph[UNDIRECTED] = still_open

    directed = {edge for edge in result.edges if frozenset(edge) in open_pairs}
    changed = (set(result.edges) - directed) ^ set(graph.edges)
    dropped = [edge for edge in were_open if edge not in still_open]
    changed |= {edge for edge in dropped if not _is_directed(result, edge)}
    is_trusted &= set(chain(*changed)).isdisjoint(chain(*still_open))
    new_colliders = _colliders(result) - _colliders(graph)
    if is_trusted and still_open and any({(a, c), (b, c)} & directed for a, c, b in new_colliders):
        warn_of([_NO_CLASS])
        is_trusted = False
    return result, is_trusted


def _is_directed(graph: Graph, pair: Edge) -> bool:
    return graph.has_edge(*pair) or graph.has_edge(*pair[::-1])


def _opening(graph: Graph, edges: Sequence[Edge]) -> Graph:
    """Return a graph in which some directed edges are undirected."""
    result = bare_graph(graph, set(graph.edges) - set(edges), latent_nodes(graph))
    result.graph[UNDIRECTED] = [*graph.graph.get(UNDIRECTED, ()), *edges]
    return result


def _within_tiers(graph: Graph, tiers: Mapping[str, int]) -> tuple[Graph, bool, list[Caveat]]:
    """Return a graph in which every edge between two tiers points to the later one.

    Also return whether its colliders can be trusted. A turned edge was not found so, and must not
    rule out the direction of an open edge beside it. And where the tiers add a collider, the graph
    is no class of equivalent graphs that has the true one.
    """
    latent = latent_nodes(graph)
    if unknown := [name for name in tiers if name not in graph]:
        raise FairPoolError(
            f"tiers= names {listing(map(repr, unknown))}, which the graph does not have."
            f"{did_you_mean(unknown[0], graph)} Its variables are {listing(graph)}. For "
            "causal-learn, pass node_names=."
        )
    if lacking := [name for name in graph if name not in tiers and name not in latent]:
        raise FairPoolError(f"No tier has {listing(map(repr, lacking))}. Put each variable in one.")

    def is_backward(cause: str, effect: str) -> bool:
        return cause in tiers and effect in tiers and tiers[cause] > tiers[effect]

    turned = [edge for edge in graph.edges if is_backward(*edge)]
    undirected = graph.graph.get(UNDIRECTED, ())
    still_open = [
        edge for edge in undirected if not (is_backward(*edge) or is_backward(*edge[::-1]))
    ]
    is_trusted = {new_effect for new_effect, _ in turned}.isdisjoint(chain(*still_open))
    caveats = []
    if turned:
        caveats.append(
            Caveat(
                "edge against tiers",
                f"some edges go against the tiers, and are turned: "
                f"{listing(map(path_text, turned))}",
                "If the graph is right there, correct the tiers.",
                detail="" if is_trusted else "So all acyclic ways to direct the others count.",
            )
        )
    both_ways = chain(undirected, (edge[::-1] for edge in undirected), graph.edges)
    edges = {edge[::-1] for edge in both_ways if is_backward(*edge)}
    result = bare_graph(graph, edges | (set(graph.edges) - set(turned)), latent)
    result.graph[UNDIRECTED] = undirected
    if is_trusted and still_open and _colliders(result) - _colliders(graph):
        caveats.append(_NO_CLASS)
        is_trusted = False
    return result, is_trusted, caveats


def _colliders(graph: Graph) -> set[tuple[str, str, str]]:
    """Return each ``a -> c <- b`` in which no edge of any kind joins a and b."""
    joined = set(map(frozenset, chain(graph.edges, graph.graph.get(UNDIRECTED, ()))))
    return {
        (first, effect, second)
        for effect in graph
        for first, second in combinations(by_name(graph.pred[effect]), 2)
        if frozenset((first, second)) not in joined
    }


def directed_versions(
    graph: Graph, protected: Collection[str], max_graphs: int, seed: int, *, keeps_colliders: bool
) -> tuple[list[Graph], bool]:
    """Return the possible graphs, or a sample that covers removal; and whether it is a sample."""
    check_acyclic(graph)
    names = by_name(graph)
    for name in (name for name in protected if name not in graph):
        raise FairPoolError(
            f"The protected {name!r} is not a variable here.{did_you_mean(name, names)} Choose "
            f"from {listing(names)}. For causal-learn, pass node_names=."
        )
    partly = _as_matrices(graph, names, keeps_colliders)
    if partly.one_way(np.arange(len(names))) is None:
        warn_of([_NO_CLASS])
        partly = _as_matrices(graph, names, keeps_colliders=False)
    partly = partly.closed()

    drawn = (_drawn(partly, seed, number) for number in range(_DRAWS_PER_GRAPH * (max_graphs + 1)))
    ways = _first_distinct(chain(drawn, partly.all_ways()), max_graphs + 1)
    is_sample = len(ways) > max_graphs
    if is_sample:
        covering = _covering(partly, names, protected, max_graphs, seed)
        ways = _first_distinct([*covering, *ways], max_graphs)
    else:
        ways.sort(key=lambda way: way.tobytes(), reverse=True)

    def edges_of(way: Array) -> list[Edge]:
        return [(names[cause], names[effect]) for cause, effect in np.argwhere(way)]

    return [bare_graph(names, edges_of(way), latent_nodes(graph)) for way in ways], is_sample


def _as_matrices(graph: Graph, names: Sequence[str], keeps_colliders: bool) -> PartlyDirected:
    places = {name: place for place, name in enumerate(names)}
    directed, undirected = np.zeros((2, len(names), len(names)), dtype=bool)
    for matrix, edges in ((directed, graph.edges), (undirected, graph.graph.get(UNDIRECTED, ()))):
        for first, second in edges:
            if first == second:
                raise FairPoolError(f"An edge joins {first!r} to itself. Remove it.")
            matrix[places[first], places[second]] = True
    # An edge that is given both with a direction and without has that direction.
    undirected = (undirected | undirected.T) & ~(directed | directed.T)
    return PartlyDirected(directed, undirected, keeps_colliders)


def _drawn(partly: PartlyDirected, seed: int, number: int) -> Array:
    """Return one way to direct the edges, at random."""
    way = partly.one_way(portable_permutation(len(partly.directed), derive_seed(seed, number)))
    assert way is not None, "A closed graph can always be directed."
    return way


def _first_distinct(ways: Iterable[Array], count: int) -> list[Array]:
    seen = set()

    def is_new(way: Array) -> bool:
        is_seen = way.tobytes() in seen
        seen.add(way.tobytes())
        return not is_seen

    return list(islice(filter(is_new, ways), count))


def _covering(
    partly: PartlyDirected,
    names: Sequence[str],
    protected: Collection[str],
    max_graphs: int,
    seed: int,
) -> list[Array]:
    """Return graphs in which, between them, every possible descendant is one (Zuo et al. 2022)."""
    starts = [place for place, name in enumerate(names) if name in protected]
    ways: list[Array] = []
    left = [node for node in range(len(names)) if node not in starts]
    while left:
        graph, left = _with_most_paths(partly, starts, left, names)
        if graph is not None:
            ways.append(_drawn(graph, seed, len(ways)))
    if len(ways) > max_graphs:
        # Each path was chosen without regard to the later ones, so other graphs may do with fewer.
        others = islice(partly.all_ways(), _MAX_TRIED_TO_COVER)
        ways = min(ways, _fewest_that_cover([*ways, *others], starts), key=len)
    if len(ways) > max_graphs:
        raise FairPoolError(
            f"With max_graphs={max_graphs}, some variable that may descend from a protected one "
            f"would do so in no graph, and pass for fair. Give max_graphs={len(ways)}, or more "
            "tiers."
        )
    return ways


def _fewest_that_cover(ways: Sequence[Array], starts: Sequence[int]) -> list[Array]:
    """Take the graph with the most descendants that are not yet covered, until none is left."""
    uncovered = np.array([reaches(way)[starts].any(axis=0) for way in ways])  # (n_ways, n_nodes)
    uncovered[:, starts] = False
    chosen = []
    while uncovered.any():
        best = int(uncovered.sum(axis=1).argmax())
        chosen.append(ways[best])
        uncovered &= ~uncovered[best]
    return chosen


def _with_most_paths(
    partly: PartlyDirected, starts: Sequence[int], ends: Sequence[int], names: Sequence[str]
) -> tuple[PartlyDirected | None, list[int]]:
    """Direct a path to each end in turn. Return that graph, and the ends that another may reach."""
    graph: PartlyDirected | None = None
    later = []
    for end in ends:
        if graph is not None and reaches(graph.directed)[starts, end].any():
            continue
        try:
            found = (graph or partly).with_path(starts, end)
        except SearchTooLongError:
            raise FairPoolError(
                f"There are too many paths to tell whether {names[end]!r} can descend from a "
                "protected variable. Direct more edges, or give more tiers."
            ) from None
        # An end with no path, even before any edge is chosen, is no possible descendant.
        if found is None and graph is not None:
            later.append(end)
        graph = found or graph
    return graph, later
