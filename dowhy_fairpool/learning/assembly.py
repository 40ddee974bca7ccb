"""Put a learned mechanism into a gcm model, which a pool scores as it does any expert's."""

from __future__ import annotations

from typing import Any

from ..experts.expert import Expert
from ..mechanisms.gcm_bridge import assemble
from ..mechanisms.marginals import Frequencies
from ..runtime.arrays import Array
from ..structure.graphs import FILLS, bare_graph
from ..tables.domains import Domain
from .features import Examples, Features

#: The name of a learned pool's one opinion.
LEARNED = "learned"


def learned_expert(target: str, features: Features, examples: Examples, mechanism: Any) -> Expert:
    """Return the model in which every feature is a root, and a cause of the target."""
    columns = dict(zip(features.columns, examples.columns, strict=True))
    mechanisms: dict[str, Any] = {target: mechanism}
    for name, domain in features.columns.items():
        fill = features.fills.get(name)
        known = slice(None) if fill is None else columns[fill.flag] == 0
        mechanisms[name] = frequencies_of(columns[name][known], domain, examples.weights[known])
    graph = bare_graph(mechanisms, [(name, target) for name in columns], ())
    if features.fills:
        graph.graph[FILLS] = tuple((n, fill.flag, fill.value) for n, fill in features.fills.items())
    return Expert(LEARNED, assemble(graph, mechanisms))


def frequencies_of(codes: Array, domain: Domain, weights: Array) -> Frequencies:
    """Return the distribution of an encoded column."""
    root = Frequencies(domain)
    root.fit(domain.decode(codes), weights)
    return root
