"""Read GraphML through networkx, and refuse what it would drop or misread."""

from __future__ import annotations

import re
import unicodedata
import warnings
from xml.etree import ElementTree

import networkx as nx

from ...errors import FairPoolError
from ..graphs import Graph
from .builder import GraphBuilder

# The ids that yEd, igraph and Gephi make up. The name is then in an attribute.
_NUMBERED = re.compile(r"n?\d+(?:::n\d+)*")


def read_graphml(text: str) -> Graph:
    """Read GraphML text."""
    parsed = _parse(text)
    builder = GraphBuilder()
    numbered = all(map(_NUMBERED.fullmatch, parsed))
    names = {}
    for node, own in parsed.nodes(data=True):
        attributes = parsed.graph.get("node_default", {}) | own
        label = attributes.get("name") or attributes.get("label") if numbered else None
        names[node] = name = unicodedata.normalize("NFC", str(label or node))
        if name in builder.nodes:
            raise FairPoolError(f"Two GraphML nodes have the name {name!r}. Rename one.")
        builder.add_node(name, attributes)
    for source, target in parsed.edges():
        arrow = "->" if parsed.is_directed() else "--"
        builder.connect([names[source]], arrow, [names[target]], 'Set edgedefault="directed"')
    return builder.graph()


def _parse(text: str) -> nx.Graph[str]:
    if re.search(r"<!\s*(?:ENTITY|DOCTYPE)", text, re.IGNORECASE):
        raise FairPoolError(
            "The GraphML declares a DOCTYPE or entities, which could read files or fill memory. "
            "Delete the declaration."
        )
    # The text is decoded already, so its declared encoding no longer holds.
    text = re.sub(r"\A\s*<\?xml[^>]*\?>", "", text)
    try:
        elements = list(ElementTree.fromstring(text).iter())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # Of ports and untyped attributes.
            graph: nx.Graph[str] = nx.parse_graphml(text, force_multigraph=True)
    except Exception as error:  # On mangled text networkx raises errors of many types.
        raise FairPoolError(
            f"The GraphML cannot be read: {str(error)[:200]}. Export it again."
        ) from error
    _check_nothing_is_lost(elements, graph)
    return graph


def _check_nothing_is_lost(elements: list[ElementTree.Element], graph: nx.Graph[str]) -> None:
    groups = {element.get("id") for element in elements if element.find("{*}graph") is not None}
    for edge in (element for element in elements if element.tag.rpartition("}")[2] == "edge"):
        source = edge.get("source", "")
        target = edge.get("target", "")
        if not graph.has_edge(source, target) or groups & {source, target}:
            raise FairPoolError(
                f"The edge {source} → {target} is in a nested or second graph, or touches a "
                "group. Export one graph, ungrouped."
            )
        arrows = edge.find(".//{*}Arrows")
        drawn_otherwise = arrows is not None and (
            arrows.get("source", "none") != "none" or arrows.get("target") == "none"
        )
        if drawn_otherwise or (graph.is_directed() and edge.get("directed") == "0"):
            raise FairPoolError(
                f"The edge {source} -- {target} is drawn as undirected, or against its direction. "
                "Draw one arrowhead, at its target."
            )
