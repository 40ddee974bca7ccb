"""Experts who write equations."""

from __future__ import annotations

from collections.abc import Mapping

import networkx as nx
from dowhy import gcm

from ...errors import FairPoolError, did_you_mean, listing, prefixed, warn_of
from ...structure.graphs import Graph, bare_graph, find_cycle, path_text
from ...structure.text import Source, load_text
from ..equations.compiler import CONSTANTS
from ..equations.equation import Equation
from ..equations.syntax import Statement, parse
from ..families.equation import EquationMechanism
from ..gcm_bridge import assemble, parents_of


def from_equations(
    text_or_path: Source, *, encoding: str | None = None
) -> gcm.StructuralCausalModel:
    """Build a model from equations, one variable a line, in any order.

    The text is parsed against an allow-list and never evaluated as Python.

    Parameters
    ----------
    text_or_path : str or Path
        Equations in the language that ``docs/equations.md`` describes.
    encoding : str, optional
        The code page of a file that is not Unicode. Without it, such a file is read as
        Windows-1252, with a warning.

    Returns
    -------
    gcm.StructuralCausalModel
        Ready to sample. It is invertible if the noise of every equation can be recovered.

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations('''
    ...     Sex = categorical({"F": 0.5, "M": 0.5})
    ...     Hours = 40 + (2 if Sex == "M" else 0) + normal(0, 5)
    ...     Hired = bernoulli(sigmoid(0.1 * Hours - 4))
    ... ''')
    >>> list(model.graph.edges)
    [('Hours', 'Hired'), ('Sex', 'Hours')]
    """
    text, caveats = load_text(text_or_path, encoding)
    statements = parse(text)
    graph = _graph_of(statements)
    equations: dict[str, Equation] = {}
    for node in nx.topological_sort(graph):
        parents = {parent: equations[parent].domain for parent in parents_of(graph, node)}
        with prefixed(statements[node].place):
            equations[node] = Equation(statements[node], parents, statements)
    warn_of(caveats)
    return assemble(graph, {node: EquationMechanism(each) for node, each in equations.items()})


def _graph_of(statements: Mapping[str, Statement]) -> Graph:
    edges = set()
    for statement in statements.values():
        for name in statement.expression.names():
            if name in statements:
                edges.add((name, statement.name))
            elif name not in CONSTANTS:
                raise FairPoolError(
                    f"{statement.place}: {name!r} is not defined.{did_you_mean(name, statements)} "
                    "Give it a line of its own. A name with hyphens goes between backticks, and a "
                    "label between quotes."
                )
    graph = bare_graph(statements, edges, {name for name, s in statements.items() if s.latent})
    if not nx.is_directed_acyclic_graph(graph):
        cycle = find_cycle(graph)
        raise FairPoolError(
            f"The equations have a cycle: {path_text(cycle)} "
            f"(lines {listing(statements[name].line for name in cycle[:-1])}). Break it."
        )
    return graph
