"""Give experts the panel's answers, and refit the variables whose parents change."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import networkx as nx
import pandas as pd

from ...errors import Caveat, FairPoolError, listing, prefixed, warn_of
from ...runtime.arrays import Array
from ...runtime.randomness import fix_seed
from ...structure.answers import Answers, check_answers
from ...structure.graphs import (
    CLOSED_PAIRS,
    FITTED_FOR,
    PROJECTED,
    TRAINING_ROWS,
    Graph,
    bare_graph,
    by_name,
    latent_nodes,
    project_out,
)
from ...structure.hidden_causes import Pair, open_pairs
from ...structure.links import (
    add_hidden_cause,
    link_of_edge,
    links_of,
    observed_by_anyone,
    sorted_pair,
)
from ...structure.panel import graph_of
from ...structure.weights import Experts, name_experts
from ...tables.columns import check_table
from ...tables.row_weights import read_sample_weight
from ..expert import Expert
from ..wrappers.repaired import repaired_in
from .confounding import fitted_variable, stated_strengths, with_hidden_cause
from .estimators import choice_behind
from .graphs import fit_model
from .training import TrainingTable


def settle(
    experts: Experts,
    train: pd.DataFrame | None = None,
    *,
    add: Sequence[Sequence[str]] = (),
    remove: Sequence[Sequence[str]] = (),
    sample_weight: Any = None,
    random_state: int | None = 0,
) -> dict[str, Any]:
    """Give every expert the panel's answers, and refit the variables whose parents change.

    A refitted variable keeps its labels, their order, and any estimator that was chosen for it.
    An expert who lacks either variable of an answer is left as they are.

    Parameters
    ----------
    experts : dict or list
        Fitted models, or bare graphs. They are not changed.
    train : pandas.DataFrame
        The rows that the models were fitted on. Bare graphs need none.
    add : list of pairs
        The edges that every expert must have, each with the cause first. For an expert who lacks
        one, it replaces any other link of that pair, such as the reverse edge. A hidden common
        cause is written ``("a", "<->", "b")``.
    remove : list of pairs
        The edges, or hidden causes, that no expert may have. The reverse edge stays.
    sample_weight, random_state
        As they were given to `from_graph`.

    Returns
    -------
    dict
        A new model or graph for each expert.

    Raises
    ------
    FairPoolError
        If an answer names no variable, is both added and removed, closes a cycle for some expert,
        or changes a model from equations or pgmpy, which cannot be refitted.

    Examples
    --------
    >>> import pandas as pd
    >>> import dowhy_fairpool as fp
    >>> train = pd.DataFrame({"A": [0, 0, 1, 1], "X": [1.0, 2, 2, 4], "Y": [1.0, 3, 2, 5]})
    >>> graphs = {"alice": "A -> X -> Y", "bob": "A, X -> Y"}
    >>> experts = {name: fp.from_graph(graph, train) for name, graph in graphs.items()}
    >>> list(fp.settle(experts, train, add=[("A", "X")])["bob"].graph.edges)
    [('A', 'X'), ('A', 'Y'), ('X', 'Y')]
    """
    given = name_experts(experts)
    models = {name: Expert(name, x) for name, x in given.items() if not isinstance(x, nx.Graph)}
    graphs = {
        name: drawn_graph(models[name]) if name in models else _checked_graph(name, given[name])
        for name in given
    }
    named = observed_by_anyone(graphs.values())
    answers = check_answers({"add": add, "remove": remove}, named)
    _check_someone_has_both(answers, list(graphs.values()))
    caveats = list(answers.misdirected(graphs.values(), named))
    changed = {}
    for name, graph in graphs.items():
        with prefixed(f"Expert {name!r}"):
            if (answered := answers.applied_to(graph, named)) is not None:
                changed[name] = answered

    for name in (name for name in changed if name in models):
        if obstacle := obstacle_to_refitting(models[name], changed[name]):
            raise FairPoolError(
                f"Expert {name!r} cannot be refitted, since {obstacle}. Change that model "
                "yourself and settle the others, or fit its graph with from_graph."
            )
        if train is None:
            raise FairPoolError(f"Expert {name!r} must be refitted. Give the rows as train.")
        weights, of_weights = read_sample_weight(sample_weight, check_table(train))
        seed = fix_seed(random_state)
        models[name], of_fit = refitted(models[name], changed[name], train, weights, seed)
        caveats += [*of_weights, *of_fit]
    warn_of(caveats)
    return {n: models[n].model() if n in models else changed.get(n, graphs[n]) for n in given}


def _checked_graph(name: str, graph: Any) -> Graph:
    graph = graph_of(name, graph)
    return _with_latents(graph, list(graph), list(graph.edges))


def _check_someone_has_both(answers: Answers, graphs: Sequence[Graph]) -> None:
    for (first, second), _ in answers.added:
        if not any(first in graph and second in graph for graph in graphs):
            raise FairPoolError(
                f"No expert has both {first!r} and {second!r}, so none can join them. Add the "
                "variable to a graph, and fit that with from_graph."
            )


def drawn_graph(expert: Expert) -> Graph:
    """Return the graph as the expert drew it: with their latents, and none that a fit added."""
    nodes = [node for node in expert.order if node not in expert.revealed]
    edges = [(x, node) for node in nodes for x in _fitted_parents(expert, node) if x in nodes]
    graph = _with_latents(expert.graph, nodes, edges)
    for pair in (sorted_pair(*pair) for pair in stated_strengths(expert)):
        if not links_of(graph, nodes)[pair].has_hidden_cause:
            add_hidden_cause(graph, pair)
    return graph


def _with_latents(source: Graph, nodes: list[str], edges: list[tuple[str, str]]) -> Graph:
    """Return a graph that also has the latents which were projected out of its source."""
    lost = source.graph.get(PROJECTED, ())
    hidden = {node for edge in lost for node in edge} - set(nodes)
    return bare_graph([*nodes, *hidden], [*edges, *lost], latent_nodes(source) | hidden)


def _fitted_parents(expert: Expert, node: str) -> list[str]:
    return list(expert.fitted_parents(fitted_variable(expert, node)))


def as_modelled(expert: Expert, drawn: Graph) -> Graph:
    """Return a drawn graph with the latents projected out that the expert's model lacks."""
    return project_out(drawn, set(drawn) - set(expert.order))


def obstacle_to_refitting(expert: Expert, drawn: Graph) -> str:
    """Say why an expert's model cannot be fitted to another graph, or nothing."""
    if repaired := [node for node in expert.order if repaired_in(expert.mechanisms[node])]:
        return f"a policy has repaired {listing(repaired)}"
    graph = as_modelled(expert, drawn)
    given = {n for n in graph if expert.mechanisms[fitted_variable(expert, n)].is_given}
    effects = {node for node in graph if _fitted_parents(expert, node)}
    if given and given >= effects:
        return "its mechanisms were given, as equations or a network are"
    own_parents = {n: set(_fitted_parents(expert, n)) - set(expert.revealed) for n in given}
    if changed := by_name(node for node in given if set(graph.pred[node]) != own_parents[node]):
        return f"the mechanism of {listing(changed)} was given"
    if latents := by_name(expert.latent - set(expert.revealed)):
        return f"it has a mechanism for the latent {listing(latents)}"
    return ""


def refitted(
    expert: Expert,
    drawn: Graph,
    data: pd.DataFrame,
    weights: Array,
    seed: int,
    *,
    everything: bool = False,
) -> tuple[Expert, list[Caveat]]:
    """Return the expert with another graph. Only variables with other parents are refitted.

    With `everything`, all are but those that were given.
    """
    observed = as_modelled(expert, drawn)
    observed.graph[FITTED_FOR] = expert.graph.graph.get(FITTED_FOR, ())
    stated = stated_strengths(expert)
    fits_latents = any(Pair(*x) not in stated for x in expert.graph.graph.get(CLOSED_PAIRS, ()))

    def fit(node: str, parents: list[str]) -> Any:
        mechanism = expert.mechanisms[fitted_variable(expert, node)].innermost
        before = _fitted_parents(expert, node)
        # The column of a revealed latent changes with the fit that reveals it.
        is_same = parents == before and set(parents).isdisjoint(expert.revealed)
        if is_same and (mechanism.is_given or not everything):
            return mechanism
        is_same_kind = bool(parents) == bool(before)
        return table.fit(node, parents, choice_behind(mechanism) if is_same_kind else None)

    with expert.named_in_errors():
        table = TrainingTable(observed, data, {}, weights, domains=expert.domains(observed))
        model, caveats = fit_model(drawn, observed, table, fit, seed, fits_latents=fits_latents)
    result = Expert(expert.name, model)
    links = links_of(drawn, set(observed))
    for pair, strength in stated.items():
        key, link = link_of_edge(*pair)
        if links.get(key) == link._replace(has_hidden_cause=True):
            result = with_hidden_cause(result, pair, strength)
    newly_open = set(open_pairs(result.graph)) - set(open_pairs(expert.graph))
    caveats = [x for x in caveats if any(set(pair) <= set(x.variables) for pair in newly_open)]
    return result, [*caveats, *(() if everything else _other_rows(expert, table))]


def _other_rows(expert: Expert, table: TrainingTable) -> Iterator[Caveat]:
    before = expert.graph.graph.get(TRAINING_ROWS)
    if before is None:
        return
    spread = table.summary().weight_spread
    has_same_weights = math.isclose(before.weight_spread, spread, abs_tol=1e-9)
    if not (before.are(table.codes) and has_same_weights):
        yield Caveat(
            "other rows",
            "some variables are refitted on other rows or weights than the rest of the model",
            "Give the rows and the weights that the experts were fitted on.",
        )
