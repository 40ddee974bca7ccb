"""The bnlearn networks and DAGitty files that pgmpy ships, read in place."""

import gzip
import re
from functools import cache
from importlib.resources import files
from pathlib import Path

import networkx as nx

SHIPPED = Path(str(files("pgmpy"))) / "utils" / "example_models"


def bif_text(name):
    return gzip.decompress((SHIPPED / f"{name}.bif.gz").read_bytes()).decode()


def bif_graph(name):
    """Return a network's graph alone, which is much quicker than reading its tables."""
    graph = nx.DiGraph()
    for family in re.findall(r"probability\s*\(([^)]*)\)", bif_text(name)):
        node, *parents = re.findall(r"[^\s|,]+", family)
        graph.add_node(node)
        graph.add_edges_from((parent, node) for parent in parents)
    return graph


@cache
def network(name):
    from pgmpy.models import LinearGaussianBayesianNetwork
    from pgmpy.readwrite import BIFReader

    if (SHIPPED / f"{name}.json").exists():
        return LinearGaussianBayesianNetwork.load(str(SHIPPED / f"{name}.json"))
    return BIFReader(string=bif_text(name)).get_model()
