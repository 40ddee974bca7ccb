"""A private, checked copy of one expert's model."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from functools import cached_property, partial
from typing import Any

import networkx as nx
import numpy as np
from dowhy import gcm

from ..errors import FairPoolError, prefixed
from ..runtime.arrays import Array
from ..runtime.randomness import PortableStream, Stream, derive_seed, seeded
from ..structure.graphs import Graph, by_name, latent_nodes, search
from ..structure.weights import Experts, name_experts
from ..tables.domains import NUMERIC, Domain, unite
from ..tables.spelling import ColumnWriter
from .external_calls import encode_result, mechanism_errors, parent_matrix
from .families.external import adopt
from .gcm_bridge import assemble, parents_of, private_copy, take_apart
from .mechanism import Mechanism, Site
from .walk import Rule, walk

# Enough draws to meet the labels of a mechanism that does not list them.
_PROBE_SIZE = 20_000
_N_DIGEST_PEOPLE = 500


class Expert:
    """A model's graph and mechanisms. Later changes to the model do not reach it."""

    def __init__(self, name: str, model: object) -> None:
        self.name = name
        with self.named_in_errors():
            self._build(*take_apart(model))

    def _build(self, graph: Graph, mechanisms: dict[str, Any]) -> None:
        self.graph = graph
        self.latent = latent_nodes(graph)
        self._gcm_mechanisms, self.generators = private_copy(mechanisms)
        self.order = list(nx.lexicographical_topological_sort(graph, key=str))
        self.parents = {node: parents_of(graph, node) for node in self.order}
        self.mechanisms: dict[str, Mechanism] = {}
        probes: dict[str, Array] = {}
        with seeded(0):
            for node in self.order:
                types = [self.mechanisms[parent].gcm_type for parent in self.parents[node]]
                stream = Stream(0, node, _PROBE_SIZE, self.generators)
                site = Site(node, types, stream, sample=partial(self._probe, node, probes))
                self.mechanisms[node] = adopt(self._gcm_mechanisms[node], site)
        #: By latent, the variable whose noise it is, and whose column so reveals it.
        self.revealed = {
            mechanism.noise_parent: node
            for node, mechanism in self.mechanisms.items()
            if mechanism.noise_parent is not None
        }

    def __getstate__(self) -> tuple[str, Graph, dict[str, Any]]:
        return self.name, self.graph, self._gcm_mechanisms

    def __setstate__(self, state: tuple[str, Graph, dict[str, Any]]) -> None:
        # Rebuild, so that unpickled scipy distributions obey the seed as copied ones do.
        self.name = state[0]
        self._build(*state[1:])

    def model(self) -> gcm.StructuralCausalModel:
        """Return a copy of the model."""
        return assemble(self.graph, private_copy(self._gcm_mechanisms)[0])

    def gcm_mechanism(self, node: str) -> Any:
        """Return a variable's mechanism as stock gcm sees it."""
        return self._gcm_mechanisms[node]

    def named_in_errors(self) -> AbstractContextManager[None]:
        """Make refusals inside the block name this expert."""
        return prefixed(f"Expert {self.name!r}")

    def domain(self, node: str) -> Domain:
        """Return a variable's domain."""
        return self.mechanisms[node].domain

    def domains(self, nodes: Iterable[str]) -> dict[str, Domain]:
        """Return some variables' domains."""
        return {node: self.domain(node) for node in nodes}

    def fitted_parents(self, node: str) -> Sequence[str]:
        """Return the parents that a variable was fitted on, before any hidden cause was stated."""
        return self.mechanisms[node].fitted_parents(self.parents[node])

    def upstream(self, nodes: Iterable[str], held: Iterable[str] = ()) -> list[str]:
        """Return, parents first, the nodes and all that reaches them other than through `held`."""
        reached = search(self.parents, nodes, set(held))
        return [node for node in self.order if node in reached]

    def noise(
        self, node: str, seed: int, size: int, stored: Mapping[tuple[str, str], Array] | None = None
    ) -> Sequence[Array]:
        """Return a variable's noise draws, for scoring."""
        return self.mechanisms[node].noise(Stream(seed, node, size, self.generators, stored or {}))

    def simulated_noise(self, node: str, seed: int, size: int) -> list[Array]:
        """Return the noise of simulated people, one a row."""
        stream = PortableStream(seed, node, size, self.generators)
        return [draws.T for draws in self.mechanisms[node].noise(stream)]

    def obeys_seed(self, node: str) -> bool:
        """Return whether a variable's noise is the same each time."""
        return all(map(np.array_equal, self.noise(node, 0, 64), self.noise(node, 0, 64)))

    def simulate(self, seed: int, size: int, nodes: Iterable[str] = ()) -> dict[str, Array]:
        """Return simulated people's encoded values: all, or those that `nodes` need."""
        return walk(self.simulated_steps(self.upstream(nodes) or self.order, seed, size), held={})

    def simulated_steps(self, nodes: Iterable[str], seed: int, size: int) -> list[Rule]:
        """Return the steps that give simulated people's values, each of shape ``(size,)``."""
        return [Rule(node, partial(self.follow, node, seed=seed, size=size)) for node in nodes]

    @cached_property
    def digest(self) -> str:
        """Identifies a model of any kind, by its edges, its families and a simulated sample."""
        people: dict[str, Array] = {}
        # What cannot be simulated is refused where it is needed. All before it still counts.
        with suppress(FairPoolError):
            for step in self.simulated_steps(self.order, 0, _N_DIGEST_PEOPLE):
                people = walk([step], held=people)
        parts = [(n, self.parents[n], type(self.mechanisms[n]).__name__) for n in self.order]
        values = b"".join(each.astype(np.float32).tobytes() for each in people.values())
        return hashlib.sha256(repr(parts).encode() + values).hexdigest()

    def write(self, node: str, codes: Array) -> Any:
        """Return encoded values as the training data had them, or else as the model draws them."""
        domain = self.domain(node)
        if domain.training is None:
            return self.mechanisms[node].gcm_type.decode(codes)
        return ColumnWriter(domain).write(codes)

    def follow(
        self,
        node: str,
        values: Mapping[str, Array],
        seed: int,
        size: int,
        noise: Sequence[Array] | None = None,
    ) -> Array:
        """Return simulated people's values of a variable, from those of its parents.

        Give the `simulated_noise` of this seed to save drawing it again.
        """
        mechanism = self.mechanisms[node]
        if not mechanism.functional:
            return encode_result(self._draw(node, values, seed, size), mechanism.domain)
        parents = [values[parent][:, None] for parent in self.parents[node]]
        noise = self.simulated_noise(node, seed, size) if noise is None else noise
        return np.broadcast_to(mechanism.value(parents, noise), (size, 1))[:, 0]

    def _probe(self, node: str, probes: dict[str, Array]) -> Array:
        needed = self.upstream([p for p in self.parents[node] if p not in probes], probes)
        probes |= walk(self.simulated_steps(needed, 0, _PROBE_SIZE), held=probes)
        return self._draw(node, probes, 0, _PROBE_SIZE)

    def _draw(self, node: str, values: Mapping[str, Array], seed: int, size: int) -> Array:
        parents = self.parents[node]
        types = [self.mechanisms[parent].gcm_type for parent in parents]
        # A policy can leave a variable that can only be sampled with no parent.
        given = parent_matrix(types, [values[p] for p in parents]) if parents else size
        with seeded(derive_seed(seed, node), self.generators), mechanism_errors(node):
            return np.asarray(self.gcm_mechanism(node).draw_samples(given))


def copy_experts(experts: Experts) -> dict[str, Expert]:
    """Return a private copy of each expert's model, by name."""
    return {
        name: model if isinstance(model, Expert) else Expert(name, model)
        for name, model in name_experts(experts).items()
    }


def shared_domain(experts: Mapping[str, Expert], node: str) -> Domain:
    """Return one domain for a variable, over the experts who have it."""
    domains = [
        experts[name].domain(node) for name in by_name(experts) if node in experts[name].mechanisms
    ]
    if all(domain == domains[0] for domain in domains):
        return next((domain for domain in domains if domain.training), domains[0])
    if all(domain.labels is not None for domain in domains):
        return unite(domains)
    if any(domain.has_words for domain in domains):
        raise FairPoolError(
            f"{node!r} is text for one expert and a number for another. Give it one kind."
        )
    return NUMERIC
