"""Read GML through networkx, without its silent two-way reading of undirected graphs."""

from __future__ import annotations

import re
import unicodedata

import networkx as nx

from ...errors import FairPoolError
from ..graphs import Graph
from .builder import GraphBuilder

_STRING = r'"[^"]*"'


def read_gml(text: str) -> Graph:
    """Read GML text that has been straightened."""
    parsed = _parse(text)
    builder = GraphBuilder()
    names = {}
    for node, attributes in parsed.nodes(data=True):
        label = attributes.get("label", attributes.get("name", node))
        if not isinstance(label, str | int | float):
            raise FairPoolError(f"The GML node {node} has more than one label. Give it one.")
        names[node] = unicodedata.normalize("NFC", str(label))
        if names[node] in builder.nodes:
            raise FairPoolError(f"Two GML nodes have the label {label!r}. Rename one.")
        builder.add_node(names[node], attributes)
    for source, target, attributes in parsed.edges(data=True):
        arrow = "->" if parsed.is_directed() and attributes.get("directed") != 0 else "--"
        builder.connect([names[source]], arrow, [names[target]], "Put 'directed 1' in the graph")
    return builder.graph()


def _parse(text: str) -> nx.Graph[object]:
    bare = re.sub(_STRING, '""', text)
    if '"' in bare.replace('""', ""):
        raise FairPoolError("The GML has a quote that is never closed. Close it.")
    if len(flags := re.findall(r"\bdirected\s+(\S)", bare)) != sum(map(str.isdigit, flags)):
        raise FairPoolError("The GML's 'directed' must be the number 0 or 1. Write 'directed 1'.")
    # As a multigraph it may repeat an edge. networkx misreads strings that span lines.
    text = re.sub(r"(?m)^(\s*graph\s*\[)", r"\1 multigraph 1 ", text, count=1)
    text = re.sub(_STRING, lambda match: match[0].replace("\n", " "), text)
    try:
        graph: nx.Graph[object] = nx.parse_gml(text, label="id")
    except Exception as error:  # On mangled text networkx raises errors of many types.
        raise FairPoolError(
            f"The GML cannot be read: {str(error)[:200]}. Check its brackets, ids and quotes."
        ) from error
    return graph
