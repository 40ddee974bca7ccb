"""Experts who keep Bayesian networks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from dowhy import gcm

from ...errors import Caveat, FairPoolError, prefixed, warn_of
from ...structure.graphs import Graph
from ...structure.reading import parse_graph
from ...tables.domains import Domain, plain, sort_labels
from ..families.additive import Additive, LinearModel
from ..families.categorical import TableClassifier, categorical
from ..families.root import GivenFrequencies, Normal
from ..gcm_bridge import assemble, parents_of
from ..mechanism import Mechanism


def from_pgmpy(network: Any) -> gcm.StructuralCausalModel:
    """Turn a pgmpy network into a structural model with explicit noise.

    The network does not say how a person's state would have differed. States are taken to have
    no order, and are coupled by Gumbel-max. Counterfactuals rest on that choice; interventions do
    not.

    Parameters
    ----------
    network : DiscreteBayesianNetwork or LinearGaussianBayesianNetwork
        With a CPD for every node. Latent marks carry over.

    Returns
    -------
    gcm.InvertibleStructuralCausalModel

    Examples
    --------
    >>> from pgmpy.factors.discrete import TabularCPD
    >>> from pgmpy.models import DiscreteBayesianNetwork
    >>> import dowhy_fairpool as fp
    >>> network = DiscreteBayesianNetwork([("Cvr", "Y")])
    >>> network.add_cpds(
    ...     TabularCPD("Cvr", 2, [[0.5], [0.5]]),
    ...     TabularCPD("Y", 2, [[0.9, 0.3], [0.1, 0.7]], ["Cvr"], [2]),
    ... )
    >>> list(fp.from_pgmpy(network).graph.edges)
    [('Cvr', 'Y')]
    """
    from pgmpy import models

    gaussian = isinstance(network, models.LinearGaussianBayesianNetwork)
    discrete = isinstance(network, models.DiscreteBayesianNetwork)
    if not (gaussian or discrete) or isinstance(network, models.FunctionalBayesianNetwork):
        raise FairPoolError(
            f"A {type(network).__name__} cannot be converted. Give a DiscreteBayesianNetwork or a "
            "LinearGaussianBayesianNetwork, or fit a bare graph with from_graph."
        )
    graph = parse_graph(network)
    cpds = _cpds(network, graph)
    domains = {} if gaussian else {node: _states(cpd) for node, cpd in cpds.items()}
    mechanisms = {}
    for node in graph:
        with prefixed(f"Variable {node!r}"):
            parents = parents_of(graph, node)
            cpd = cpds[node]
            mechanisms[node] = _linear(cpd, parents) if gaussian else _table(cpd, parents, domains)
    if discrete:
        warn_of(caveat for cpd in cpds.values() for caveat in _rescaling(cpd))
    return assemble(graph, mechanisms)


def _rescaling(cpd: Any) -> Iterator[Caveat]:
    if (error := np.abs(np.asarray(cpd.values).sum(axis=0) - 1).max()) > 1e-3:
        statement = f"the CPD of {{}} misses a sum of 1 by {error:.2g}, and is rescaled"
        remedy = "If that is not rounding, correct it."
        yield Caveat("rescaled table", statement, remedy, [cpd.variable])


def _cpds(network: Any, graph: Graph) -> dict[str, Any]:
    cpds = {cpd.variable: cpd for cpd in network.cpds if cpd.variable in graph}
    for node in graph:
        if node not in cpds:
            raise FairPoolError(f"The variable {node!r} has no CPD. Add one, or fit the network.")
        if set(cpds[node].variables[1:]) != set(graph.pred[node]):
            raise FairPoolError(
                f"The CPD of {node!r} is given {cpds[node].variables[1:]}, but its parents are "
                f"{parents_of(graph, node)}. Make them agree."
            )
    return cpds


def _states(cpd: Any) -> Domain:
    states = list(map(plain, cpd.state_names[cpd.variable]))
    labels = sort_labels(states)
    return Domain(tuple(labels), tuple(map(labels.index, states)))


def _table(cpd: Any, parents: list[str], domains: Mapping[str, Domain]) -> Mechanism:
    names = [cpd.variable, *parents]
    table = np.asarray(cpd.values, dtype=float).transpose([cpd.variables.index(n) for n in names])
    for axis, name in enumerate(names):
        places = [domains[name].position(plain(state)) for state in cpd.state_names[name]]
        if sorted(places) != list(range(domains[name].size)):
            raise FairPoolError(
                f"Its CPD gives {name!r} the states {cpd.state_names[name]}, which are not "
                f"{list(domains[name].labels or ())}. Use the same states everywhere."
            )
        table = table.take(np.argsort(places), axis=axis)
    error = np.abs(table.sum(axis=0) - 1).max()
    if not (error <= 0.011 and (table >= 0).all()):
        raise FairPoolError("Its probabilities must be 0 or more and sum to 1. Correct its CPD.")
    table = table / table.sum(axis=0)
    if not parents:
        return GivenFrequencies(domains[cpd.variable], np.arange(len(table), dtype=float), table)
    classifier = TableClassifier([domains[name] for name in parents], domains[cpd.variable], table)
    return categorical(classifier)


def _linear(cpd: Any, parents: list[str]) -> Mechanism:
    beta = np.asarray(cpd.beta, dtype=float).reshape(-1)
    sd = float(cpd.std)
    if len(beta) != len(parents) + 1 or not np.isfinite([*beta, sd]).all() or sd < 0:
        raise FairPoolError(
            "It needs a finite intercept, a finite coefficient for each parent, and a standard "
            "deviation of 0 or more. Correct its CPD."
        )
    if not parents:
        return Normal(beta[0], sd)
    slopes = [beta[1 + list(cpd.evidence).index(parent)] for parent in parents]
    return Additive(LinearModel(slopes, beta[0]), Normal(0, sd))
