"""The experts' graphs beside the pooled one."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import FairPoolError
from ..fair_pool import FairPool
from ..runtime.arrays import Array
from ..structure.graphs import Edge, Graph, latent_nodes
from .layout import clearest_bend, layers_of, positions
from .style import AS_TYPED, BLUE, ORANGE, VERMILION, canvas, legend

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GAP = 0.72
_LETTER = 0.075
_WRAP = 18
# Fill, border, line and text, by status.
_NODES = {
    "target": ("#222222", "#222222", "-", "white"),
    "kept": ("#CFE6F5", BLUE, "-", "black"),
    "protected": (VERMILION, "#5A2700", "-", "white"),
    "adjusted": ("#CFE6F5", VERMILION, "--", "black"),
    "read": ("#CFE6F5", BLUE, ":", "black"),
    "removed": ("white", VERMILION, "--", "black"),
    "excluded": ("white", "#555555", "-.", "#555555"),
    "outvoted": ("#FDEFCB", ORANGE, ":", "black"),
    "disconnected": ("#EEEEEE", "#EEEEEE", "-", "#555555"),
}
_EDGES: dict[str, dict[str, Any]] = {
    "kept": {"color": BLUE, "linestyle": "-", "linewidth": 1.8},
    "read": {"color": BLUE, "linestyle": "--", "linewidth": 1.4},
    "removed": {"color": "#C9A48A", "linestyle": "--", "linewidth": 0.8},
    "outvoted": {"color": ORANGE, "linestyle": ":", "linewidth": 1.8},
    "disconnected": {"color": "#999999", "linestyle": "-", "linewidth": 0.7},
}
_WORDS = {"disconnected": "no path left", "adjusted": "affected, and counts", "read": "counts too"}


def plot_graphs(
    pool: FairPool, *, names: Mapping[str, str] | None = None, figure: Figure | None = None
) -> Figure:
    r"""Draw each expert's graph, and the pooled one, in one layout.

    Variables and edges are marked as protected, removed, outvoted or kept. An edge that gave way
    to avoid a cycle counts as outvoted. Latent variables are in italics. An edge into the target
    from a variable that the score reads all the same, as a learned one may, is marked as read.

    Parameters
    ----------
    pool : FairPool
    names : dict, optional
        A readable name for some variables.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on. By default pyplot makes one.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> alice = fp.from_equations("A = bernoulli(0.5)\nX = normal(0, 1)\nY = X + A")
    >>> figure = fp.plot_graphs(fp.FairPool({"alice": alice}, target="Y", protected="A"))
    >>> [axes.get_title() for axes in figure.axes]
    ['alice', 'Pooled']
    """
    if not isinstance(pool, FairPool):
        raise FairPoolError(f"A {type(pool).__name__} has no experts to draw. Give a FairPool.")
    structure = pool.structure
    graphs: dict[str, Any] = {name: expert.graph for name, expert in pool._state.experts.items()}
    layers = layers_of(graphs, pool.target)
    texts = {node: str((names or {}).get(node, node)) for node in structure.variables.index}
    widest = [max(_label_width(texts[node]) for node in layer) for layer in layers]
    width = max(3.6, *(len(x) * (most + 0.12) for x, most in zip(layers, widest, strict=True)))
    places = positions(layers, width, _GAP)
    panels = [*((str(name), graph) for name, graph in graphs.items()), ("Pooled", structure.graph)]
    columns = min(len(panels), 3 if len(panels) != 4 and width < 4.5 else 2)
    rows = math.ceil(len(panels) / columns)
    figure = canvas(figure, columns * (width + 0.5), rows * (len(layers) * _GAP + 0.4) + 0.7)
    nodes = {node: str(status) for node, status in structure.variables["status"].items()}
    fates = structure.edges[["source", "target", "status"]].replace(
        {"status": {"cycle": "outvoted"}}
    )
    edges = {(source, end): status for source, end, status in fates.itertuples(index=False)}
    for edge in ((feature, pool.target) for feature in pool.features):
        if edges.get(edge, "kept") != "kept":
            edges[edge] = "read"
    for number, (title, graph) in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, columns, number)
        axes.set(xlim=(-0.2, width + 0.2), ylim=((0.5 - len(layers)) * _GAP, _GAP / 2))
        axes.set_title(title, fontweight="bold", **AS_TYPED)
        axes.set(xticks=[], yticks=[])
        axes.spines[:].set_color("#DDDDDD")
        _draw(axes, graph, places, texts, nodes, edges)
    _add_legend(figure, set(nodes.values()), set(edges.values()))
    return figure


def _label(node: object) -> str:
    return "\n".join(textwrap.wrap(str(node), _WRAP)) if len(str(node)) > _WRAP else str(node)


def _label_width(node: object) -> float:
    return _LETTER * min(len(str(node)), _WRAP) + 0.15


def _draw(
    axes: Any,
    graph: Graph,
    places: Mapping[str, Array],
    texts: Mapping[str, str],
    nodes: Mapping[Any, str],
    edges: Mapping[Edge, str],
) -> None:
    from matplotlib.patches import FancyArrowPatch

    boxes = {}
    latent = latent_nodes(graph)
    for node in graph:
        fill, border, line, ink = _NODES[nodes[node]]
        box = {"boxstyle": "round,pad=0.3", "fc": fill, "ec": border, "ls": line, "lw": 1.4}
        slant = "italic" if node in latent else "normal"
        look = {"color": ink, "fontsize": 9, "fontstyle": slant, "ha": "center", "va": "center"}
        text = axes.text(*places[node], _label(texts[node]), bbox=box, zorder=3, **look, **AS_TYPED)
        boxes[node] = text
    centres = np.array([places[node] for node in graph])
    reach = np.array([[_label_width(texts[node]) / 2 + 0.06, 0.18] for node in graph])

    class Arrow(FancyArrowPatch):
        """An arrow that stops at the boxes, whose size is known only when they are drawn."""

        ends: tuple[Any, Any]

        def draw(self, renderer: Any) -> None:
            for text in self.ends:
                text.update_bbox_position_size(renderer)
            super().draw(renderer)

    for source, end in graph.edges:
        others = np.array([node not in (source, end) for node in graph])
        bend = clearest_bend(places[source], places[end], centres[others], reach[others])
        arrow = Arrow(
            tuple(places[source]),
            tuple(places[end]),
            patchA=boxes[source].get_bbox_patch(),
            patchB=boxes[end].get_bbox_patch(),
            connectionstyle=f"arc3,rad={bend}",
            arrowstyle="-|>",
            mutation_scale=10,
            zorder=1 + (edges[source, end] == "kept"),
            **_EDGES[edges[source, end]],
        )
        arrow.ends = boxes[source], boxes[end]
        arrow.set_in_layout(False)
        axes.add_artist(arrow)


def _add_legend(figure: Figure, statuses: Collection[str], edge_statuses: Collection[str]) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    entries: list[tuple[Any, str]] = [
        (Patch(fc=fill, ec=border, ls=line, lw=1.4), _WORDS.get(status, status))
        for status, (fill, border, line, _) in _NODES.items()
        if status in statuses
    ]
    entries += [
        (Line2D([], [], **look), f"edge: {_WORDS.get(status, status)}")
        for status, look in _EDGES.items()
        if status in edge_statuses
    ]
    legend(figure, entries, loc="outside lower center", ncols=5, fontsize=9)
