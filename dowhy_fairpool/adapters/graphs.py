"""Experts who draw: read a graph, and fit it to data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from dowhy import gcm

from ..errors import FairPoolError, did_you_mean, listing, prefixed, warn
from ..mechanisms.base import Frequencies
from ..mechanisms.gcm_bridge import assemble, check_place, graph_inside, parents_of
from ..mechanisms.splines import SplineClassifier, SplineRegression
from ..mechanisms.wrapped import from_auto_search, from_user_choice, with_noise
from ..runtime.arrays import Array
from ..runtime.progress import progress
from ..runtime.randomness import derive_seed, fix_seed, seeded
from ..structure.graphs import Graph, by_name, first_visible, latent_nodes, project_out
from ..structure.reading import parse_graph
from ..tables.columns import check_table, match_columns, naming_rows
from ..tables.domains import UNSEEN, Domain
from ..tables.kinds import decide_domain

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
        Needed only for a file that is not in a Unicode encoding or Windows-1252.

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
    categorical: Categorical = None,
    mechanisms: Mechanisms = None,
    random_state: int | None = 0,
) -> gcm.StructuralCausalModel:
    """Fit a causal graph to data.

    By default each node is a sum of one effect for each parent (a spline, or one number a label)
    in a ridge or logistic regression. It bends, but it has no interactions. A node is fitted on
    the rows in which it and its parents have no gap. Latent nodes are projected out.

    Parameters
    ----------
    graph
        Anything that `read_graph` reads.
    data : pandas.DataFrame
        A column for each node that is not marked latent.
    categorical : list or dict, optional
        Text, boolean and 0/1 columns are categorical, as is a category dtype of up to 20 numbers.
        A list names more. A dict maps a name to True, to False, or to its labels in order.
    mechanisms : dict or "auto", optional
        By node, a gcm mechanism, a scikit-learn estimator, or ``"auto"`` for DoWhy's own search,
        which is slow. Copies are fitted; the given objects stay as they are.
    random_state : int
        Seeds the given mechanisms and the search. The default fit uses no randomness.

    Returns
    -------
    gcm.StructuralCausalModel

    Warns
    -----
    FairnessWarning
        If a latent node confounds others, whose fitted effects may then be biased.

    Examples
    --------
    >>> import pandas as pd
    >>> import dowhy_fairpool as fp
    >>> data = pd.DataFrame({"Mrk": [1.0, 2.0, 3.0, 4.0], "Hired": [0, 0, 1, 1]})
    >>> fp.from_graph("Mrk -> Hired", data).causal_mechanism("Hired").classifier_model.classes
    [0, 1]
    """
    data = check_table(data)
    drawn = parse_graph(graph_inside(graph), known=list(map(str, data.columns)))
    kinds = _by_node("categorical", declared_kinds(categorical), drawn, data)
    if mechanisms is None or isinstance(mechanisms, str):
        mechanisms = dict.fromkeys(drawn, mechanisms)
    choices = _by_node("mechanisms", mechanisms, drawn, data)
    seed = fix_seed(random_state)
    observed = _without_latents(drawn)
    domains, codes = _read_columns(observed, data, kinds)
    fitted = {}
    with progress("Fitting", len(observed)) as advance:
        for node in observed:
            with prefixed(f"Variable {node!r}"), seeded(derive_seed(seed, node)):
                fitted[node] = _fit(node, observed, domains, codes, choices.get(node))
            advance(1)
    return assemble(observed, fitted)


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


def _without_latents(graph: Graph) -> Graph:
    latent = latent_nodes(graph)
    for node in by_name(latent):
        if len(children := first_visible(graph.succ, node, latent)) > 1:
            warn(
                f"The latent {node!r} confounds {listing(by_name(children))}. It is projected out, "
                "so they are fitted as if their noises were independent, and their effects may be "
                "biased. Add its column and drop the mark, or write the model as equations."
            )
    return project_out(graph, latent)


def _read_columns(
    graph: Graph, data: pd.DataFrame, kinds: Mapping[str, Any]
) -> tuple[dict[str, Domain], dict[str, Array]]:
    columns = match_columns(data.columns, graph, graph)
    if absent := [node for node in graph if node not in columns]:
        raise FairPoolError(
            f"The data has no column for {listing(map(repr, absent))}."
            f"{did_you_mean(absent[0], data.columns)} Add it, or mark the node latent "
            '(observed="no").'
        )
    domains, codes = {}, {}
    for node, name in columns.items():
        with naming_rows(data.index), prefixed(f"Variable {node!r}"):
            domain = domains[node] = decide_domain(data[name], kinds.get(node))
            codes[node] = domain.encode(data[name])
            if domain.labels is not None and (codes[node] == UNSEEN).any():
                domain.encode_all(data[name].mask(np.isnan(codes[node]), domain.labels[0]))
    return domains, codes


def _fit(
    node: str, graph: Graph, domains: Mapping[str, Domain], codes: Mapping[str, Array], choice: Any
) -> Any:
    parents = parents_of(graph, node)
    whole = ~np.isnan([codes[name] for name in (node, *parents)]).any(axis=0)
    if whole.sum() < (2 if parents else 1):
        raise FairPoolError(
            f"Too few rows have a value for it and for its parents {parents}. Give more data."
        )
    values, domain = domains[node].decode(codes[node][whole]), domains[node]
    inputs = pd.DataFrame({name: domains[name].decode(codes[name][whole]) for name in parents})
    parent_domains = [domains[name] for name in parents]
    search = isinstance(choice, str) and choice == "auto"
    try:
        if choice is not None and not search:
            mechanism = from_user_choice(choice, parent_domains, domain)
            check_place(node, mechanism, is_root=not parents)
        elif not parents:
            mechanism = Frequencies(domain)
        elif search:
            mechanism = from_auto_search(inputs.to_numpy(), values, parent_domains, domain)
        else:
            kind = SplineRegression if domain.labels is None else SplineClassifier
            mechanism = with_noise(kind(parent_domains, domain), domain)
        mechanism.fit(*((inputs.to_numpy(), values) if parents else (values,)))
    except FairPoolError:
        raise
    except Exception as error:  # A user's estimator may raise anything.
        raise FairPoolError(
            f"Its mechanism could not be fitted ({error}). Check its column, or give it another "
            "mechanism."
        ) from error
    return mechanism
