"""One layered layout for several graphs, with no Graphviz program."""

from __future__ import annotations

from collections.abc import Mapping

import networkx as nx
import numpy as np

from ..runtime.arrays import Array
from ..structure.graphs import Graph, by_name
from ..structure.pooled import aggregate_graphs

_BENDS = (0.0, 0.12, -0.12, 0.22, -0.22, 0.32, -0.32, 0.45, -0.45)
_ALONG = np.linspace(0.08, 0.92, 25)[:, None]


def layers_of(graphs: Mapping[str, Graph], target: str) -> list[list[str]]:
    """Return the variables in layers, causes first, in an order that keeps edges short."""
    union = aggregate_graphs(graphs, target=target, rule="union")
    depth = {
        n: level for level, nodes in enumerate(nx.topological_generations(union)) for n in nodes
    }
    for node in union:
        # A cause of one variable sits just above it, and not far away at the top.
        if not union.in_degree(node) and union.out_degree(node):
            depth[node] = min(depth[child] for child in union.succ[node]) - 1
    layers = [by_name(n for n in union if depth[n] == level) for level in sorted({*depth.values()})]
    place = {n: (i + 0.5) / len(layer) for layer in layers for i, n in enumerate(layer)}
    for _ in range(6):
        for layer in layers:
            pull = {n: np.mean([place[m] for m in (n, *nx.all_neighbors(union, n))]) for n in layer}
            layer.sort(key=pull.__getitem__)
            place |= {node: (i + 0.5) / len(layer) for i, node in enumerate(layer)}
    return layers


def positions(layers: list[list[str]], width: float, gap: float) -> dict[str, Array]:
    """Return each variable's place in inches. Lone ones zigzag, to let long edges pass."""
    places = {}
    side = 1
    for level, layer in enumerate(layers):
        lone = len(layer) == 1 and 0 < level < len(layers) - 1
        side = -side if lone else side
        for order, node in enumerate(layer):
            across = (order + 0.5) / len(layer) + 0.3 * side * lone
            places[node] = np.array([across * width, -level * gap])
    return places


def clearest_bend(start: Array, end: Array, obstacles: Array, reach: Array) -> float:
    """Return the least bend with which an edge misses the boxes of other variables."""
    normal = np.array([end[1] - start[1], start[0] - end[0]])

    def hits(bend: float) -> int:
        control = (start + end) / 2 + bend * normal
        curve = (1 - _ALONG) ** 2 * start + 2 * _ALONG * (1 - _ALONG) * control + _ALONG**2 * end
        return int((np.abs(curve[:, None] - obstacles) < reach).all(axis=2).sum())

    return min(_BENDS, key=hits)
