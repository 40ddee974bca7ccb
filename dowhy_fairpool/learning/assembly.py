"""Put a learned mechanism into a gcm model, which a pool scores as it does any expert's."""

from __future__ import annotations

from typing import Any

from ..experts.expert import Expert
from ..mechanisms.gcm_bridge import assemble
from ..mechanisms.marginals import Frequencies
from ..runtime.arrays import Array
from ..structure.graphs import bare_graph
from ..tables.domains import Domain
from .features import Examples, Features

#: The name of a learned pool's one opinion.
LEARNED = "learned"


def learned_expert(target: str, features: Features, examples: Examples, mechanism: Any) -> Expert:
    """Return the model in which every feature is a root, and a cause of the target."""
    names = list(features.domains)
    mechanisms: dict[str, Any] = {
        name: frequencies_of(column, domain, examples.weights)
        for name, column, domain in zip(names, examples.columns, examples.domains, strict=True)
    }
    graph = bare_graph([*names, target], [(name, target) for name in names], ())
    return Expert(LEARNED, assemble(graph, mechanisms | {target: mechanism}))


def frequencies_of(codes: Array, domain: Domain, weights: Array) -> Frequencies:
    """Return the distribution of an encoded column."""
    root = Frequencies(domain)
    root.fit(domain.decode(codes), weights)
    return root
