"""A graph with undirected edges, and the acyclic ways to direct them.

A *collider* here is ``a -> c <- b`` with no edge between a and b. Graphs with the same edges and
colliders fit any data equally well (Verma and Pearl 1990), so discovery cannot choose among them.

The graph is always kept *closed*: an edge that can point only one way is directed. Each edge that
is left can then point either way (Meek 1995), so a search never has to undo a choice for a cycle.
pgmpy's own rules do not serve: in 1.1.2, its third rule also directs edges that are free.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import dijkstra

from ..runtime.arrays import Array

# The search for one path gives up after trying so many edges.
_MAX_STEPS = 1_000


class SearchTooLongError(Exception):
    """A path was neither found nor ruled out."""


@dataclass(frozen=True, eq=False)
class PartlyDirected:
    """Variables are numbered. Each matrix is boolean, with shape ``(n_variables, n_variables)``."""

    #: Whether the row points to the column.
    directed: Array
    #: Symmetric.
    undirected: Array
    #: Whether only the ways that add no collider count.
    keeps_colliders: bool

    @property
    def adjacent(self) -> Array:
        """Whether two variables are joined by any edge."""
        return np.asarray(self.directed | self.directed.T | self.undirected)

    def directing(self, cause: int | Array, effect: int | Array) -> PartlyDirected:
        """Return the graph with some edges directed. It is not yet closed."""
        directed = self.directed.copy()
        directed[cause, effect] = True
        undirected = self.undirected & ~(directed | directed.T)
        return replace(self, directed=directed, undirected=undirected)

    def closed(self) -> PartlyDirected:
        """Return the graph in which every edge that can point only one way does so."""
        graph = self
        while graph.undirected.any():
            causes, effects = np.nonzero(graph.undirected)  # each edge in both directions
            is_forced = graph._is_forced(causes, effects)
            if not is_forced.any():
                break
            graph = graph.directing(causes[is_forced], effects[is_forced])
        return graph

    def _is_forced(self, a: Array, b: Array) -> Array:
        """Return, for some undirected edges, whether they must be ``a -> b``."""
        if not self.keeps_colliders:
            return np.asarray(reaches(self.directed)[a, b])
        adjacent = self.adjacent
        apart = ~adjacent & ~np.eye(len(adjacent), dtype=bool)
        into_b = self.directed.T[b]  # (n_edges, n_variables)
        beside_a = self.undirected[a]
        # Meek's four rules.
        # 1. c -> a, and c is apart from b.
        forced = self.directed.T[a] & apart[b]
        # 2. a -> c -> b.
        forced |= self.directed[a] & into_b
        # 3. a -- c -> b and a -- d -> b, and c is apart from d.
        forced |= _leads_to(beside_a & into_b, apart) & beside_a & into_b
        # 4. a -- d -> c -> b, c is joined to a, and d is apart from b.
        forced |= _leads_to(adjacent[a] & into_b, self.directed.T) & beside_a & apart[b]
        return np.asarray(forced.any(axis=1))

    def one_way(self, priorities: Array) -> Array | None:
        """Return one way to direct all edges, or None if there is none (Dor and Tarsi 1992).

        Variables that can be last are taken off one by one, the lowest priority first.
        """
        adjacent = self.adjacent
        joined = adjacent | np.eye(len(adjacent), dtype=bool)
        directed = self.directed.copy()
        is_left = np.ones(len(adjacent), dtype=bool)

        def can_be_last(node: int) -> bool:
            new_parents = self.undirected[node] & is_left
            all_parents = adjacent[node] & is_left
            return not self.keeps_colliders or bool(joined[np.ix_(new_parents, all_parents)].all())

        while is_left.any():
            childless = np.flatnonzero(is_left & ~self.directed[:, is_left].any(axis=1))
            in_turn = childless[np.argsort(priorities[childless])]
            if (last := next(filter(can_be_last, in_turn), None)) is None:
                return None
            directed[self.undirected[last] & is_left, last] = True
            is_left[last] = False
        return directed

    def all_ways(self) -> Iterator[Array]:
        """Yield every way to direct the edges of a closed graph."""
        waiting = [self]
        while waiting:
            graph = waiting.pop().closed()
            if not graph.undirected.any():
                yield graph.directed
                continue
            first, second = np.argwhere(graph.undirected)[0]
            waiting += [graph.directing(second, first), graph.directing(first, second)]

    def with_path(self, starts: Collection[int], end: int) -> PartlyDirected | None:
        """Return a closed graph with a directed path from some start to the end, if any can have.

        Only paths with no short cut are tried. A short cut would have to point along the path, and
        so give a shorter one.
        """
        # Each entry has a graph, not yet closed, and the path that is directed in it.
        waiting = [(self, [start]) for start in starts]
        for _ in range(_MAX_STEPS):
            if not waiting:
                return None
            graph, path = waiting.pop()
            graph = graph.closed()
            *earlier, last = path
            if last == end:
                return graph
            is_open: Array = ~np.asarray(graph.adjacent[earlier].any(axis=0))
            is_open[path] = False
            passable = (graph.directed | graph.undirected) & is_open
            distances = dijkstra(passable.T, indices=end, unweighted=True)
            steps = np.flatnonzero(passable[last] & np.isfinite(distances))
            # The step that is nearest to the end comes last, and so is tried first.
            for step in steps[np.argsort(-distances[steps], kind="stable")]:
                waiting.append((graph.directing(last, step), [*path, step]))
        raise SearchTooLongError


def reaches(directed: Array) -> Array:
    """Return whether a directed path leads from the row to the column."""
    while True:
        longer = directed | _leads_to(directed, directed)
        if (longer == directed).all():
            return directed
        directed = longer


def _leads_to(chosen: Array, links: Array) -> Array:
    """Return, for each row of chosen variables, the variables that any of them links to."""
    return np.asarray(chosen.astype(np.float32) @ links.astype(np.float32) > 0)
