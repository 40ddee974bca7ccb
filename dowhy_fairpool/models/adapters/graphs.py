"""Experts who draw: read a graph, and fit it to data."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import permutations
from typing import Any, TypeAlias

import networkx as nx
import pandas as pd
from dowhy import gcm

from ...errors import Caveat, FairPoolError, check_choice, did_you_mean, listing, prefixed, warn_of
from ...runtime.progress import progress
from ...runtime.randomness import derive_seed, fix_seed, seeded
from ...structure.graphs import (
    EXCLUSIVE,
    FITTED_FOR,
    SMALL_GROUPS,
    TRAINING_ROWS,
    Graph,
    by_name,
    first_visible,
    latent_nodes,
    project_out,
)
from ...structure.panel import Names, listed_names
from ...structure.reading import parse_graph
from ...tables.columns import check_table, match_columns
from ...tables.row_weights import read_sample_weight, tally_caveats
from ..gcm_bridge import assemble, graph_inside, parents_of, repaired_variables
from .latents import LatentFitter
from .training import TrainingTable

Categorical: TypeAlias = Mapping[str, bool | Sequence[Any]] | Iterable[str] | None
Mechanisms: TypeAlias = Mapping[str, Any] | str | None


def read_graph(text_or_path: object, *, encoding: str | None = None) -> Graph:
    """Read a causal graph without losing an edge, or refuse it.

    Parameters
    ----------
    text_or_path : str, Path, list of pairs, DataFrame, or a graph or model object
        Text may be ``a -> b`` lines, DOT, DAGitty, GML, GraphML, Mermaid, a bnlearn string or a
        CSV table, told apart by its content. A table has the columns ``from`` and ``to``, or is
        square: a cell that is not 0 then says that its row causes its column.
    encoding : str, optional
        The code page of a file that is not Unicode. Without it, such a file is read as
        Windows-1252, with a warning.

    Returns
    -------
    networkx.DiGraph
        A new, acyclic graph. A latent node has ``observed="no"``, and ``a <-> b`` becomes a
        latent common cause named ``U(a, b)``.

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> list(fp.read_graph("digraph { {rank=same; a -> b}; c -> b [dir=back] }").edges)
    [('a', 'b'), ('b', 'c')]
    """
    return parse_graph(graph_inside(text_or_path), encoding)


def from_graph(
    graph: object,
    data: pd.DataFrame,
    *,
    protected: Names | None = None,
    categorical: Categorical = None,
    mechanisms: Mechanisms = None,
    random_state: int | None = 0,
    sample_weight: Any = None,
    latents: str = "project",
) -> gcm.StructuralCausalModel:
    """Fit a causal graph to data.

    By default each node gets the simplest model that follows its data: splines, interactions, a
    varying spread and shape, counts, heaps and bounds. `describe_model` shows the choice. Rows
    with missing cells are left out, or filled in where many would be lost.

    Parameters
    ----------
    graph
        Anything that `read_graph` reads.
    data : pandas.DataFrame
        A column for each node that is not marked latent.
    protected : str or list of str, optional
        What these variables cause is fitted more closely: within each protected group, boosted
        trees take up what the default fit leaves, such as an interaction of three parents. Trees
        are kept only where cross-validation supports them. Fitting and scoring take longer.
        So that experts can share one list, it may also name columns that this graph lacks.
    categorical : list or dict, optional
        Text, boolean and 0/1 columns are categorical, as is a category dtype of up to 20 numbers.
        A list names more. A dict maps a name to True, to False, or to its labels. Labels
        listed so, and those of an ordered dtype, have an order that twins keep.
    mechanisms : dict or "auto", optional
        By node, a gcm mechanism, a scikit-learn estimator, or ``"auto"`` for DoWhy's own search,
        which is slow. Copies are fitted; the given objects stay as they are.
    random_state : int
        Seeds the given mechanisms and the search. The default fit is the same under any seed.
    sample_weight : array, optional
        A weight for each row. For a given mechanism, rows are repeated or left out to match.
    latents : {"project", "fit"}
        A latent node gets no mechanism, and every directed path through it is kept. With "project",
        the variables that it causes are fitted as if they shared nothing. With "fit", the later of
        two such variables gets the earlier's noise as one more parent, wherever the data can tell.
        That noise is a latent of the model, so ``gcm.fit`` cannot refit it.

    Returns
    -------
    gcm.StructuralCausalModel

    Warns
    -----
    FairnessWarning
        If a hidden cause is left out that biases a fitted effect, or cannot be fitted; if a stray
        value is left out; or if a node loses most rows to missing cells.

    Examples
    --------
    >>> import pandas as pd
    >>> import dowhy_fairpool as fp
    >>> data = pd.DataFrame({"Mrk": [1.0, 2.0, 3.0, 4.0], "Hired": [0, 0, 1, 1]})
    >>> fp.from_graph("Mrk -> Hired", data).causal_mechanism("Hired").classifier_model.classes
    [0, 1]
    """
    data = check_table(data)
    check_choice("latents", latents, ("project", "fit"))
    caveats = list(_lost_repairs(graph))
    drawn = parse_graph(graph_inside(graph), known=list(map(str, data.columns)))
    kinds = _by_node("categorical", declared_kinds(categorical), drawn, data)
    if mechanisms is None or isinstance(mechanisms, str):
        mechanisms = dict.fromkeys(drawn, mechanisms)
    choices = _by_node("mechanisms", mechanisms, drawn, data)
    seed = fix_seed(random_state)
    observed = project_out(drawn, latent_nodes(drawn))
    observed.graph[FITTED_FOR] = _protected_nodes(protected, drawn, data)
    weights, of_weights = read_sample_weight(sample_weight, data)
    table = TrainingTable(observed, data, kinds, weights)
    if sample_weight is not None:
        of_weights += tally_caveats(sample_weight, list(table.codes.values()))

    def fit(node: str, parents: list[str]) -> Any:
        return table.fit(node, parents, choices.get(node))

    model, of_latents = fit_model(drawn, observed, table, fit, seed, fits_latents=latents == "fit")
    warn_of([*caveats, *of_latents, *of_weights, *table.caveats])
    return model


def fit_model(
    drawn: Graph,
    observed: Graph,
    table: TrainingTable,
    fit: Callable[[str, list[str]], Any],
    seed: int,
    *,
    fits_latents: bool,
) -> tuple[gcm.StructuralCausalModel, list[Caveat]]:
    """Return the model of a drawn graph's projection, and the caveats of its hidden causes.

    `fit` gives one variable's mechanism on some parents.
    """
    if dummies := table.dummies():
        observed.graph[EXCLUSIVE] = dummies
    observed.graph[SMALL_GROUPS] = table.small_groups()
    observed.graph[TRAINING_ROWS] = table.summary()
    with progress("Fitting", len(observed)) as advance:

        def seeded_fit(node: str, parents: list[str]) -> Any:
            with prefixed(f"Variable {node!r}"), seeded(derive_seed(seed, node)):
                mechanism = fit(node, parents)
            advance(1)
            return mechanism

        if fits_latents:
            fitter = LatentFitter(observed, table, seeded_fit)
            return assemble(*fitter.run()), list(fitter.caveats)
        fits = {node: seeded_fit(node, parents_of(observed, node)) for node in observed}
    return assemble(observed, fits), list(_projected_confounders(drawn))


def declared_kinds(categorical: Categorical) -> dict[str, Any]:
    """Return the `categorical` option as a dict."""
    if isinstance(categorical, Mapping):
        return dict(categorical)
    if categorical is None or isinstance(categorical, str):
        return {} if categorical is None else {categorical: True}
    if not isinstance(categorical, Iterable):
        raise FairPoolError(f"categorical={categorical!r} is not usable. Give a list of names.")
    return dict.fromkeys(categorical, True)


def _by_node(option: str, given: object, graph: Graph, data: pd.DataFrame) -> dict[str, Any]:
    """Key an option by node. It may name other columns, so that experts can share one."""
    if not isinstance(given, Mapping):
        raise FairPoolError(f"{option}= must be keyed by variable. Give a dict.")
    keys = match_columns(list(given), graph, graph)
    for name in given:
        if name not in keys.values() and name not in data.columns:
            raise FairPoolError(
                f"{option}= names {name!r}, which is neither a node nor a column."
                f"{did_you_mean(name, graph)} Correct it or take it out."
            )
    return {node: given[key] for node, key in keys.items()}


def _protected_nodes(protected: Names | None, graph: Graph, data: pd.DataFrame) -> tuple[str, ...]:
    """Return the nodes that `protected` names. Beside one, it may name other experts' columns."""
    names = listed_names("protected", protected)
    nodes = tuple(name for name in names if name in graph)
    for name in names:
        if name not in nodes and not (nodes and name in data.columns):
            raise FairPoolError(
                f"protected= names {name!r}, which is no variable of the graph."
                f"{did_you_mean(name, graph)} Choose from {listing(by_name(graph))}."
            )
    return nodes


def _lost_repairs(graph: object) -> Iterator[Caveat]:
    if repaired := repaired_variables(graph):
        yield Caveat(
            "lost repair",
            "a policy has repaired {}, but only the graph is used here, so the repair is lost",
            "Fit the original graph, and apply the policy again.",
            repaired,
        )


def _projected_confounders(graph: Graph) -> Iterator[Caveat]:
    """Yield a caveat on each latent that a fit would take for an effect of one child on another."""
    latent = latent_nodes(graph)
    for node in by_name(latent):
        children = by_name(first_visible(graph.succ, node, latent))
        if any(nx.has_path(graph, *pair) for pair in permutations(children, 2)):
            yield Caveat(
                "projected latent",
                f"the latent {node!r} confounds {listing(children)}, and is projected out, so "
                "their effects may be biased",
                "Pass latents='fit' to fit what the data can tell; confound states the rest.",
                children,
            )
