"""Which pairs of variables share a hidden cause that a model leaves out, and what that changes.

An expert who draws ``M <-> N``, or a latent with several children, says that their noises are
correlated. A model that projects the latent out takes them to be independent. The pair then stays
*open* until its correlation is fitted, or its strength is stated.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from itertools import combinations
from typing import Any, NamedTuple

import networkx as nx

from .graphs import CLOSED_PAIRS, PROJECTED, Graph, by_name, first_visible


class Pair(NamedTuple):
    """Two variables that share a hidden cause. If one causes the other, it is the first."""

    first: str
    second: str

    def __str__(self) -> str:
        return f"{self.first} <-> {self.second}"


def in_causal_order(graph: Graph, one: str, other: str) -> Pair:
    """Return two variables as a pair."""
    return Pair(other, one) if nx.has_path(graph, other, one) else Pair(one, other)


def open_pairs(graph: Graph) -> list[Pair]:
    """Return the pairs that the expert drew, and that the model takes to be independent."""
    lost: Graph = nx.DiGraph(graph.graph.get(PROJECTED, ()))
    latents = set(lost) - set(graph)
    closed = {frozenset(pair) for pair in graph.graph.get(CLOSED_PAIRS, ())}
    pairs = {
        in_causal_order(graph, *pair)
        for latent in latents
        for pair in combinations(by_name(first_visible(lost.succ, latent, latents)), 2)
        if frozenset(pair) not in closed
    }
    return sorted(pairs, key=str)


def close_pairs(graph: Graph, pairs: Iterable[Pair]) -> None:
    """Record on a graph that its model counts the hidden causes of some pairs."""
    if closed := {*map(tuple, graph.graph.get(CLOSED_PAIRS, ())), *map(tuple, pairs)}:
        graph.graph[CLOSED_PAIRS] = tuple(sorted(closed, key=str))


def fits_any_strength(graph: Graph, pair: Pair) -> bool:
    """Return whether the second's parents give the first's noise, so that data cannot tell."""
    return {pair.first, *graph.pred[pair.first]} <= set(graph.pred[pair.second])


def pairs_that_change_twins(
    graph: Graph, protected: Collection[str], moving: Collection[str], replayed: Iterable[str]
) -> list[Pair]:
    """Return the open pairs that make the twins of some `replayed` variables wrong.

    `moving` has all that twins change. A variable's fit is wrong for twins if a parent that moves
    is associated with its hidden cause, among people who are alike in the parents that stay. In
    ``A -> M -> N`` with ``M <-> N``, M is such a parent of N.
    """
    if not (pairs := open_pairs(graph)):
        return []
    whole: Any = nx.DiGraph(graph.edges())
    whole.add_edges_from((pair, child) for pair in pairs for child in pair)
    found = []
    for node in replayed:
        changed = set(graph.pred[node]) & set(moving)
        alike = set(graph.pred[node]) - changed
        for pair in (pair for pair in pairs if node in pair):
            # With A -> N too, the fit of N sees the noise of M, which twins keep.
            keeps_first_noise = (
                pair.first in changed
                and pair.first not in protected
                and fits_any_strength(graph, pair)
            )
            hidden: set[Any] = {pair}
            if not keeps_first_noise and not nx.is_d_separator(whole, hidden, changed, alike):
                found.append(pair)
    return list(dict.fromkeys(found))
