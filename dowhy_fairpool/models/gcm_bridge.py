"""Everything that relies on how DoWhy lays out a model. It uses public names only."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, cast

import dowhy
import networkx as nx
import numpy as np
import scipy.stats
from dowhy import gcm
from dowhy.gcm.causal_mechanisms import (
    ConditionalStochasticModel,
    StochasticModel,
)
from dowhy.gcm.causal_models import CAUSAL_MECHANISM, PARENTS_DURING_FIT
from dowhy.gcm.ml.regression import LinearRegressionWithFixedParameter

from ..errors import FairPoolError
from ..runtime.randomness import Generators
from ..structure.graphs import Graph, bare_copy
from .families.additive import Additive, LinearModel
from .families.categorical import Categorical, TableClassifier
from .gcm_adapter import Fixed, GcmAdapter, is_invertible, to_gcm
from .mechanism import Mechanism
from .wrappers.repaired import repaired_in


def parents_of(graph: Graph, node: str) -> list[str]:
    """Return a node's parents in the order in which gcm passes them."""
    try:
        return sorted(graph.predecessors(node))
    except TypeError as error:
        raise FairPoolError(
            f"The parents of {node!r} have names of mixed types, which gcm cannot order. Make "
            "every name a string."
        ) from error


def assemble(graph: Graph, mechanisms: Mapping[str, Any]) -> gcm.StructuralCausalModel:
    """Return a model on a copy of the graph, ready to sample, and invertible if it can be.

    Each mechanism is a `Mechanism`, or one of gcm's.
    """
    graph = bare_copy(graph)
    mechanisms = {node: to_gcm(mechanisms[node]) for node in graph}
    invertible = all(is_invertible(mechanisms[node]) for node in graph if graph.in_degree(node))
    for node in graph:
        graph.nodes[node][CAUSAL_MECHANISM] = mechanisms[node]
        graph.nodes[node][PARENTS_DURING_FIT] = parents_of(graph, node)
    asked: set[int] = set()
    for key, part in enumerate(part for node in graph for part in _parts(mechanisms[node])):
        if isinstance(part, Fixed):
            part.fit_requests = asked, key
    kind = gcm.InvertibleStructuralCausalModel if invertible else gcm.StructuralCausalModel
    return kind(cast(Any, graph))


def take_apart(model: object) -> tuple[Graph, dict[str, Any]]:
    """Return a copy of a fitted model's graph, and its mechanisms."""
    if not isinstance(model, gcm.ProbabilisticCausalModel):
        raise FairPoolError(
            f"A {type(model).__name__} is not a gcm model, and scoring needs one. Make one with "
            "from_graph, from_equations or from_pgmpy."
        )
    graph = cast(Graph, model.graph)
    for node, attributes in graph.nodes(data=True):
        parents = parents_of(graph, node)
        if not _is_fitted(attributes) or attributes.get(PARENTS_DURING_FIT) != parents:
            raise FairPoolError(
                f"The variable {node!r} is not fitted to its parents {parents}. Give every node "
                "a mechanism and call gcm.fit, or use from_graph."
            )
        check_place(node, attributes[CAUSAL_MECHANISM], is_root=not parents)
    return bare_copy(graph), {node: graph.nodes[node][CAUSAL_MECHANISM] for node in graph}


def _is_fitted(attributes: Mapping[str, Any]) -> bool:
    """Look inside the mechanism too: a clone keeps gcm's record of a fit that it has forgotten."""
    mechanism = attributes.get(CAUSAL_MECHANISM)
    return mechanism is not None and not any(
        getattr(p, "fitted", True) is False for p in _parts(mechanism)
    )


def is_given_by_parameters(mechanism: Mechanism) -> bool:
    """Return whether a mechanism is a table or a line, which another library may have fitted."""
    inner = mechanism.innermost
    predictor = inner.predictor.stored() if isinstance(inner, Additive | Categorical) else None
    return isinstance(predictor, TableClassifier | LinearModel | LinearRegressionWithFixedParameter)


def repaired_variables(source: object) -> list[str]:
    """Return the variables that a policy has repaired, in a model or in a model's graph."""
    graph = source.graph if isinstance(source, gcm.ProbabilisticCausalModel) else source
    if not isinstance(graph, nx.Graph):
        return []
    held = {node: graph.nodes[node].get(CAUSAL_MECHANISM) for node in graph}
    adapters = {node: each for node, each in held.items() if isinstance(each, GcmAdapter)}
    return [node for node, each in adapters.items() if each.fitted and repaired_in(each.mechanism)]


def _parts(mechanism: object) -> list[object]:
    inner = ("prediction_model", "noise_model", "classifier_model")
    return [mechanism, *(getattr(mechanism, name, None) for name in inner)]


def check_place(node: str, mechanism: object, is_root: bool) -> None:
    """Refuse a mechanism that does not suit a root, or a node with parents."""
    kind = StochasticModel if is_root else ConditionalStochasticModel
    if not isinstance(mechanism, kind):
        raise FairPoolError(
            f"The variable {node!r} has {'no ' if is_root else ''}parents, so its mechanism "
            f"cannot be a {type(mechanism).__name__}. Give it a gcm {kind.__name__}."
        )


def private_copy(mechanisms: dict[str, Any]) -> tuple[dict[str, Any], Generators]:
    """Copy mechanisms so that they obey a seed, and return the generators that they own."""
    memo: dict[int, Any] = {}
    try:
        copied = copy.deepcopy(mechanisms, memo)
    except (TypeError, copy.Error) as error:
        raise FairPoolError(
            f"The model cannot be copied ({error}). Keep locks and open files out of mechanisms."
        ) from error
    generators: list[Any] = []
    for part in memo.values():
        # A copied scipy distribution has left the global state, and would replay one stream.
        if isinstance(part, scipy.stats.rv_continuous | scipy.stats.rv_discrete):
            generators = [each for each in generators if each is not part.random_state]
            part.random_state = None
        elif isinstance(part, np.random.Generator | np.random.RandomState):
            generators.append(part)
    return copied, generators


def graph_inside(source: object) -> object:
    """Return the graph of a DoWhy model of either kind, and anything else as it is."""
    # DoWhy plans to remove this class.
    if isinstance(source, getattr(dowhy, "CausalModel", ())):
        graph = gcm.ProbabilisticCausalModel(cast(Any, source), cast(Any, nx.DiGraph)).graph
        if misread := {"<->", "<-", "<", ">"} & set(graph.nodes):
            raise FairPoolError(
                f"DoWhy misread this model's graph: it has a node {misread.pop()!r}. Pass the "
                "graph's text or file instead."
            )
        return graph
    return source.graph if isinstance(source, gcm.ProbabilisticCausalModel) else source
