"""Graphs for people who have no experts: from causal discovery, or from an order alone."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

from ...errors import FairPoolError, check_count
from ...runtime.randomness import fix_seed
from ...structure.answers import check_answers
from ...structure.graphs import Graph, latent_nodes
from ...structure.panel import Names, listed_names
from ...structure.possible import (
    check_tiers,
    directed_versions,
    graph_of_tiers,
    with_answers,
    with_open_edges,
)
from ...structure.reading import parse_partly_directed
from ..gcm_bridge import graph_inside

#: The names that `possible_graphs` gives. They go with a graph into its model, and into a file.
GRAPH_NAME = re.compile(r"(order|found)(?P<sample>_sample)?_(?P<number>\d+)")


def is_sampled_graph(name: Any) -> bool:
    """Return whether an expert's name is that of one in a sample of the possible graphs."""
    found = GRAPH_NAME.fullmatch(str(name))
    return bool(found and found["sample"])


def possible_graphs(
    graph: Any = None,
    *,
    protected: Names,
    tiers: Iterable[Iterable[str]] | None = None,
    required: Sequence[Sequence[str]] = (),
    forbidden: Sequence[Sequence[str]] = (),
    max_graphs: int = 8,
    random_state: int | None = 0,
) -> dict[str, Graph]:
    """List the graphs that discovery or an order leaves open. Each can be one expert.

    The possible graphs are the acyclic ways to direct the undirected edges. If some ways add no
    collider, only those count. If none does, or the tiers turn an edge beside an open one, all
    count, and a warning says so.

    Parameters
    ----------
    graph : optional
        The result of causal-learn's ``pc``, ``ges`` or ``fci``, a pgmpy ``PDAG`` or ``MAG``, or
        anything that `read_graph` takes. ``a -- b`` and ``a o-o b`` may point either way,
        ``a o-> b`` points forward, and ``a <-> b`` is a latent common cause. An edge that is listed
        in both directions is open too, as is a LiNGAM's NaN. So is a cycle inside one tier.
    protected : str or list of str
        The protected variables.
    tiers : list of lists of str, optional
        All variables in groups, the earliest first. No edge goes back to an earlier tier: one in
        `graph` that does is turned, with a warning. With no `graph`, each variable points to all
        later ones, and edges within a tier may point either way. The first tier has none.
    required : list of pairs, optional
        Edges that every graph must have, each with the cause first. One is added or turned if need
        be, but may not go against the tiers.
    forbidden : list of pairs, optional
        Edges that no graph may have. A directed edge is taken out. An open one points the other
        way, unless that is forbidden too or closes a cycle. Where an answer adds, turns or takes
        out an edge beside an open one, all acyclic ways count.
    max_graphs : int
        With more possible graphs than this, a sample is returned. Whatever descends from a
        protected variable in some possible graph does so in one of the sample. That does not cover
        every *path*, so it may not hold once ``resolving=`` cuts some.
    random_state : int, optional
        Chooses that sample.

    Returns
    -------
    dict of str to networkx.DiGraph
        Named ``order_1``, ``order_2`` and so on for tiers alone, and ``found_1`` for a `graph`. A
        sample has names such as ``found_sample_1``. It is not uniform, so its votes are no evidence
        of an edge's direction.

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> graphs = fp.possible_graphs("sex -- job; job -- pay", protected="sex")
    >>> for name, graph in graphs.items():
    ...     print(name, list(graph.edges))
    found_1 [('job', 'pay'), ('job', 'sex')]
    found_2 [('job', 'pay'), ('sex', 'job')]
    found_3 [('job', 'sex'), ('pay', 'job')]
    >>> list(fp.possible_graphs(protected="sex", tiers=[["sex"], ["job", "hours"], ["pay"]]))
    ['order_1', 'order_2']
    """
    check_count("max_graphs", max_graphs)
    if not (names := listed_names("protected", protected)):
        raise FairPoolError("No variable is protected. Name at least one in protected=.")
    places = None if tiers is None else check_tiers(tiers)
    is_trusted = True
    if graph is not None:
        partly = parse_partly_directed(graph_inside(graph), [*names, *(places or ())])
        partly, is_trusted = with_open_edges(partly, places)
    elif places is not None:
        partly = graph_of_tiers(places)
    else:
        raise FairPoolError("There is nothing to direct. Give a graph, tiers=, or both.")
    variables = set(partly) - latent_nodes(partly)
    answers = check_answers({"required": required, "forbidden": forbidden}, variables)
    partly, is_trusted = with_answers(partly, answers, places, is_trusted)
    graphs, is_sample = directed_versions(
        partly, names, max_graphs, fix_seed(random_state), keeps_colliders=is_trusted
    )
    stem = ("order" if graph is None else "found") + "_sample" * is_sample
    return {f"{stem}_{number}": each for number, each in enumerate(graphs, 1)}
