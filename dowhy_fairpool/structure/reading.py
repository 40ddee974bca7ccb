"""Read a graph from text, a file, an adjacency table or a networkx graph."""

from __future__ import annotations

import os
import re
from collections.abc import Collection

import networkx as nx
import numpy as np
import pandas as pd

from ..errors import FairPoolError, listing
from .formats.arrows import read_arrows
from .formats.builder import undirected
from .formats.dot import read_dot
from .formats.gml import read_gml
from .graphs import Graph, bare_copy, bare_graph, check_acyclic
from .text import load_text, straighten

# An unclosed block comment does not match, so the readers stumble on it and refuse. The '#' of
# "C#" or "item #1" starts no comment. An HTML label goes too: it may hold quotes, and says nothing.
_COMMENT = (
    r"(?<![^\s;{}\]])#(?!\d)[^\n]*|//[^\n]*|/\*(?:[^*/]|\*(?!/)|/(?!\*))*\*/"
    r"|\b\w*label\s*=\s*<(?:[^<>]|<[^<>]*>)*>"
)
_DOT_HEAD = re.compile(
    r'\s*(?:(?:strict\s+)?(?:di)?graph|p?dag|[mp]ag)(?:\s*"[^"]*"|\s+[\w.]+(?:-\w+)*)?\s*\{', re.I
)
_GML_HEAD = re.compile(r'\s*(?:\w+[ \t]+(?:"[^"]*"|[\d.]+)\s+){0,5}graph\s*\[(?!\s*latent)')


def parse_graph(source: object, encoding: str | None = None, known: Collection[str] = ()) -> Graph:
    """Return a new acyclic graph that holds nodes, edges and latent marks alone."""
    if isinstance(source, nx.Graph):
        graph = bare_copy(directed(source))
    elif isinstance(source, pd.DataFrame):
        graph = _from_adjacency(source)
    elif isinstance(source, str | bytes | os.PathLike):
        graph = _from_text(load_text(source, encoding), known)
    else:
        raise FairPoolError(
            f"Cannot read a graph from {type(source).__name__}. Give text, a file's path, a "
            "networkx DiGraph, a dowhy.CausalModel or an adjacency DataFrame."
        )
    check_acyclic(graph)
    return graph


def directed(graph: nx.Graph[str]) -> Graph:
    """Return the graph if all its edges have a direction, and otherwise name one that has none."""
    edges = getattr(graph, "undirected_edges", ()) if graph.is_directed() else graph.edges()
    for first, second in edges:
        raise undirected(first, second, "Use a networkx DiGraph")
    return graph if isinstance(graph, nx.DiGraph) else nx.DiGraph(graph)


def _from_text(text: str, known: Collection[str]) -> Graph:
    text = straighten(text, _COMMENT)
    if _DOT_HEAD.match(text):
        return read_dot(text)
    if _GML_HEAD.match(text):
        return read_gml(text)
    return read_arrows(text, known)


def _from_adjacency(table: pd.DataFrame) -> Graph:
    names = list(table.columns)
    if table.index.equals(pd.RangeIndex(len(names))) and set(names) != set(table.index):
        table = table.set_axis(names)
    if len(set(names)) != len(names) or len(table) != len(names) or set(table.index) != set(names):
        raise FairPoolError(
            "An adjacency table must list each variable once as a row and once as a column, but "
            f"its rows are {listing(table.index)} and its columns {listing(names)}. From a CSV "
            "file, read it with index_col=0."
        )
    cells = table.loc[names].apply(pd.to_numeric, errors="coerce").astype(float).to_numpy()
    for row, column in np.argwhere(~np.isfinite(cells)):
        raise FairPoolError(
            f"The adjacency table's cell in row {names[row]!r}, column {names[column]!r} is not a "
            "number. Write 1 where the row causes the column, and 0 elsewhere."
        )
    for row, column in np.argwhere(np.triu((cells != 0) & (cells.T != 0), k=1)):
        raise undirected(names[row], names[column], "Set one of its two cells to 0")
    return bare_graph(names, [(names[i], names[j]) for i, j in np.argwhere(cells != 0)], ())
