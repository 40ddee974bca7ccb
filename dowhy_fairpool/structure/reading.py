"""Tell what kind of thing a graph came as, and hand it to that format's reader."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Set
from typing import Any, cast

import networkx as nx
import numpy as np
import pandas as pd

from ..errors import Caveat, FairPoolError, warn_of
from .formats.adjacency import read_adjacency
from .formats.arrows import read_arrows
from .formats.bnlearn import is_bnlearn, read_bnlearn
from .formats.builder import (
    GraphBuilder,
    arrow_between,
    keeping_open_edges,
    keeps_open_edges,
    with_caveats,
)
from .formats.dot import read_dot
from .formats.edge_lists import read_pairs
from .formats.frames import read_frame
from .formats.gml import read_gml
from .formats.graphml import read_graphml
from .formats.mermaid import is_mermaid, read_mermaid
from .formats.others import refuse_if_another_format
from .formats.spreadsheets import read_delimited
from .formats.unread import check_prose
from .graphs import CAVEATS, UNDIRECTED, Graph, bare_copy, check_acyclic, latent_nodes
from .text import fold, line_at, load_text, straighten

# The '#' of "C#" or "item #1" starts no comment. An HTML label goes too: it may hold quotes, and
# says nothing.
_COMMENT = (
    r"(?<![^\s;{}\]])#(?!\d)[^\n]*|(?<![^\n])[ \t]*#(?![^\n]*(?:->|<-))[^\n]*"
    r"|//[^\n]*|/\*.*?(?:\*/|\Z)|\b\w*label\s*=\s*<(?:[^<>]|<[^<>]*>)*>"
)
# Graphviz drops every line that starts with '#'.
_DOT_COMMENT = rf"(?<![^\n])[ \t]*#[^\n]*|{_COMMENT}"
_DOT_HEAD = re.compile(
    r"\s*(?:(?:strict\s+)?(?:di)?graph|p?dag|[mp]ag)"
    r'(?:(?:\s*\+?\s*"(?:[^"\\]|\\.)*")+|\s*<[^-][^{}]*>|\s+[^\s{}"<>,;]+)?\s*\{',
    re.IGNORECASE | re.DOTALL,
)
_GML_HEAD = re.compile(r'\s*(?:\w+[ \t]+(?:"[^"]*"|[\d.]+)\s+){0,5}graph\s*\[(?!\s*latent)')
_FENCED = re.compile(r"(?ms)^[ \t]*```[^\n]*\n(.*?)^[ \t]*```")


def parse_graph(source: object, encoding: str | None = None, known: Collection[str] = ()) -> Graph:
    """Return a new acyclic graph that holds nodes, edges and latent marks alone."""
    graph = _read(source, encoding, known)
    check_acyclic(graph)
    warn_of(graph.graph.pop(CAVEATS, ()))
    return graph


def parse_partly_directed(source: object, known: Collection[str] = ()) -> Graph:
    """Return a new graph that lists its undirected edges under `UNDIRECTED`. It may have cycles."""
    with keeping_open_edges():
        graph = _read(source, None, known)
    warn_of(graph.graph.pop(CAVEATS, ()))
    return graph


def _read(source: object, encoding: str | None, known: Collection[str]) -> Graph:
    if not isinstance(source, pd.DataFrame):  # pgmpy's fitted searches hold their result.
        source = getattr(source, "causal_graph_", source)
    if (found := _causal_learn_graph(source)) is not None:
        graph = read_adjacency(found.get_node_names(), found.graph, is_causal_learns=True)
    elif isinstance(source, nx.Graph):
        graph = bare_copy(directed(source))
    elif isinstance(source, pd.DataFrame):
        graph = read_frame(source, set(map(fold, known)))
    elif isinstance(source, str | bytes | os.PathLike):
        text, caveats = load_text(source, encoding)
        graph = with_caveats(_from_page(text, known), caveats)
        if not graph.edges and UNDIRECTED not in graph.graph:
            statement = "the text has no edge, so nothing in it causes anything"
            graph = with_caveats(graph, [Caveat("no edges", statement, "Check its format.")])
    elif isinstance(source, np.ndarray) and source.dtype.kind in "biuf":
        raise FairPoolError(
            "A bare matrix does not name its variables. Pass pd.DataFrame(matrix, index=names, "
            "columns=names)."
        )
    elif hasattr(source, "adjacency_matrix_"):
        raise FairPoolError(
            "A LiNGAM does not name its variables, and has the effects in its rows. Pass "
            "pd.DataFrame(model.adjacency_matrix_.T, index=names, columns=names)."
        )
    elif isinstance(source, Iterable) and (
        not isinstance(source, Mapping) or isinstance(source, Set)
    ):
        graph = read_pairs(source.tolist() if isinstance(source, np.ndarray) else source)
    else:
        raise FairPoolError(
            f"Cannot read a graph from {type(source).__name__}. Give text, a file's path, a list "
            "of pairs, a DataFrame, a networkx DiGraph or a dowhy.CausalModel."
        )
    return graph


def directed(graph: Any) -> Graph:
    """Return a plain directed graph as it is, and read any other edge by edge."""
    if (
        not (graph.is_multigraph() or getattr(graph, "undirected_edges", ()))
        and graph.is_directed()
    ):
        return cast(Graph, graph)
    if type(graph).__name__ == "MAG" and not keeps_open_edges():
        raise FairPoolError(
            "An arrow in a MAG says only that one variable is an ancestor of the other, and may "
            "hide a common cause. To read it as a cause, pass the MAG to possible_graphs."
        )
    builder = GraphBuilder()
    latent = latent_nodes(graph)
    for node in graph:
        builder.add_node(node, {"latent": node in latent})
    for first, arrow, second in _arrows_of(graph):
        builder.connect([first], arrow, [second], "If you know its direction, use a DiGraph")
    return builder.graph() if len(graph) else nx.DiGraph()


def _arrows_of(graph: Any) -> Iterator[tuple[str, str, str]]:
    """Yield each edge with its arrow. pgmpy's classes mark them in several ways."""
    undirected = set(map(frozenset, getattr(graph, "undirected_edges", ())))
    for first, second, data in graph.edges(data=True):
        # Its MAG keeps each end's mark under "marks", and its multigraphs under the end's name.
        marks = data.get("marks", data)
        ends = [marks.get(end) if isinstance(marks, dict) else None for end in (first, second)]
        if not graph.is_directed() and all(end in ("-", ">", "o") for end in ends):
            yield first, arrow_between(*map(str, ends)), second
        elif not graph.is_directed() or (undirected and frozenset((first, second)) in undirected):
            yield first, "--", second
        else:
            is_bidirected = graph.is_multigraph() and data.get("type") == "bidirected"
            yield first, "<->" if is_bidirected else "->", second


def _causal_learn_graph(source: object) -> Any:
    """Return the graph that a causal-learn result is or holds, and None for anything else."""
    if isinstance(source, tuple) and len(source) == 2 and hasattr(source[0], "get_node_names"):
        return source[0]  # FCI gives its edges too.
    found = (
        source["G"] if isinstance(source, dict) and "G" in source else getattr(source, "G", source)
    )
    is_table = isinstance(found, pd.DataFrame | pd.Series)
    return found if not is_table and hasattr(found, "get_node_names") else None


def _from_page(text: str, known: Collection[str]) -> Graph:
    """Read the one code block of a wiki page, or else the whole text."""
    blocks = list(_FENCED.finditer(text))
    if not blocks:
        return _from_text(text, known)
    if len(blocks) > 1:
        raise FairPoolError(
            f"Line {line_at(text, blocks[1].start())} starts a second code block. Keep one graph."
        )
    start, end = blocks[0].span(1)
    page = text[:start] + "\n" * text.count("\n", start, end) + text[end:]
    outside = dict(enumerate(page.split("\n"), 1))
    where = "outside the page's code block"
    # Before the block is read too: beside a table of edges, it may well hold no graph.
    check_prose(outside, set(), where)
    graph = _from_text("\n" * text.count("\n", 0, start) + text[start:end], known)
    check_prose(outside, set(map(fold, [*known, *graph])), where)
    return graph


def _from_text(text: str, known: Collection[str]) -> Graph:
    if re.match(r"\s*<", text) and "<graphml" in text:
        return read_graphml(text)
    if _DOT_HEAD.match(dot := straighten(text, _DOT_COMMENT)):
        return read_dot(dot, known)
    if _GML_HEAD.match(gml := straighten(text, _COMMENT, escapes=False)):
        return read_gml(gml)
    if is_mermaid(text, known):
        return read_mermaid(text, known)
    lines = straighten(text, _COMMENT)
    refuse_if_another_format(lines)
    if is_bnlearn(lines):
        return read_bnlearn(lines)
    table = read_delimited(text, set(map(fold, known)))
    return read_arrows(lines, known) if table is None else table
