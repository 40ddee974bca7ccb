"""Step 1: from the experts' graphs to one graph without what protected variables cause."""

from __future__ import annotations

import copy
import html
from collections.abc import Iterator, Mapping

import networkx as nx
import pandas as pd

from ..errors import Caveat, FairPoolError, check_choice, listing, warn_of
from .decision import ORDERS, Decision
from .graphs import Graph, bare_graph, by_name, latent_nodes
from .panel import Names, Panel, build_panel
from .reasons import edge_table, variable_table, with_reads
from .removal import Descendants, find_proxies
from .voting import Rule, VotingRule, accepted_graph, vote
from .weights import Experts, Weights, check_weights, name_experts


class PooledGraph:
    """The result of step 1. Each attribute is a copy, so editing one changes no pool.

    Attributes
    ----------
    graph : networkx.DiGraph
        The target and its ancestors. An excluded one is marked latent.
    fair_features : list of str
        The observed ancestors that are not excluded, sorted.
    edges : pandas.DataFrame
        ``source``, ``target``, ``depth``, ``support``, ``status`` and ``reason``, in voting order.
        An edge is ``kept``, ``removed``, ``outvoted``, ``disconnected`` if it won but leads
        nowhere, or ``cycle`` if it would have closed one.
    variables : pandas.DataFrame
        ``status``, ``reason``, ``latent``, ``proxy`` and whether a score may ``read`` it, by name.
        A variable is the ``target``, ``protected``, ``excluded``, ``kept``, ``removed`` as a
        descendant, ``outvoted`` if the vote cut its path to the target, or ``disconnected`` if it
        has none. It is ``adjusted`` or ``read`` if it was not kept, but this score reads it.
    unfair_under : dict
        By expert, the kept variables that descend from a protected one for them.
    proxies : dict
        What a score reads that causes a protected variable or shares a cause with one, and how.
    target, protected, resolving, excluded
        As given; the last three as sorted lists.

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> alice = fp.read_graph("Gnd -> Dpt -> Y; Cvr -> Y")
    >>> pooled = fp.pool_graphs({"alice": alice}, target="Y", protected="Gnd")
    >>> pooled.variables.loc["Dpt", "reason"]
    'descends from Gnd for alice: Gnd → Dpt'
    """

    def __init__(self, panel: Panel, voting_rule: VotingRule, order: str, indirect: bool) -> None:
        check_choice("order", order, ORDERS)
        if indirect not in (True, False):
            raise FairPoolError(f"indirect={indirect!r} is not usable. Give True or False.")
        decision = Decision(panel, voting_rule, order, indirect)
        self._roles = panel.target, panel.protected, panel.resolving
        read = decision.kept - {panel.target, *panel.excluded}
        self._excluded = panel.excluded
        self._graph = _induced(decision.graph, decision.kept, {*panel.latent, *panel.excluded})
        self._features = decision.fair_features
        self._unfair_under = decision.descendants.among(read)
        self._proxies = find_proxies(panel, self._features)
        self._edges = edge_table(decision)
        self._variables = variable_table(decision, self._proxies)
        self._variables["read"] = self._variables.index.isin(read)

    def as_read_by(
        self,
        reads: Mapping[str, str],
        proxies: Mapping[str, str],
        unread: Mapping[str, str] | None = None,
    ) -> PooledGraph:
        """Return a copy that describes a score which reads more, or less, than the fair features.

        `reads` says how each variable is read, and `unread` why some others are not.
        """
        result = copy.copy(self)
        result._proxies = dict(proxies)
        result._variables = with_reads(self._variables, reads, unread or {}, result._proxies)
        return result

    @property
    def target(self) -> str:
        return self._roles[0]

    @property
    def protected(self) -> list[str]:
        return list(self._roles[1])

    @property
    def resolving(self) -> list[str]:
        return list(self._roles[2])

    @property
    def excluded(self) -> list[str]:
        return list(self._excluded)

    @property
    def graph(self) -> Graph:
        return self._graph.copy()

    @property
    def fair_features(self) -> list[str]:
        return list(self._features)

    @property
    def edges(self) -> pd.DataFrame:
        return self._edges.copy()

    @property
    def variables(self) -> pd.DataFrame:
        return self._variables.copy()

    @property
    def unfair_under(self) -> dict[str, list[str]]:
        return {expert: list(features) for expert, features in self._unfair_under.items()}

    @property
    def proxies(self) -> dict[str, str]:
        return dict(self._proxies)

    def __repr__(self) -> str:
        unfair = f", unfair under: {listing(self._unfair_under)}" if self._unfair_under else ""
        features = listing(self._features) or "none"
        return f"<PooledGraph for {self.target}, fair features: {features}{unfair}>"

    def _repr_html_(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            return f"<p>{html.escape(repr(self)[1:-1])}</p>{self._variables.to_html(max_rows=60)}"


def weaknesses_of(pooled: PooledGraph) -> Iterator[Caveat]:
    """Yield a caveat where the pooled graph is unfair for someone, or of no use."""
    if unfair := pooled.unfair_under:
        cases = "; ".join(f"{listing(names)} for {expert}" for expert, names in unfair.items())
        yield Caveat(
            "unfair feature",
            "some kept features descend from a protected variable, so the scores are fair under "
            "the pooled graph only",
            "Use order='removal-pooling' to be fair under every expert's model.",
            by_name(set().union(*unfair.values())),
            detail=f"They are {cases}.",
        )
    if not pooled.fair_features:
        yield no_fair_feature(
            "To read descendants within a budget, call pool.learn(data, max_rank_gap=0.05). Or "
            "consider resolving=, indirect=True or another rule. The `variables` table says why "
            "each is left out."
        )


def no_fair_feature(remedy: str, detail: str = "") -> Caveat:
    """Return the caveat of a score that reads nothing."""
    statement = "no fair feature is left, so everyone gets the same score"
    return Caveat("no fair feature", statement, remedy, detail=detail)


def pool_graphs(
    experts: Experts,
    *,
    target: str,
    protected: Names,
    rule: Rule = "majority",
    order: str = "removal-pooling",
    weights: Weights = None,
    indirect: bool = False,
    resolving: Names = (),
    exclude: Names = (),
) -> PooledGraph:
    """Remove what protected variables cause, and pool the graphs by ordered voting.

    Parameters
    ----------
    experts : dict or list
        gcm models or bare ``networkx.DiGraph`` objects. Their variables may differ.
    target : str
        The variable to predict. Every expert must have it.
    protected : str or list of str
        The variables that must not sway the prediction.
    rule : {"majority", "unanimity", "union"}, float or callable
        What an edge needs: support above one half, of one, above zero, or at least this quota.
        A callable gets ``{expert: drew it}`` for the experts who have both ends.
    order : {"removal-pooling", "pooling-removal"}
        The first is fair under every expert's model, the second under the pooled graph only.
    weights : dict, optional
        By expert. They count in votes, never in removal.
    indirect : bool
        Also keep fair causes whose paths to the target all run through removed variables.
    resolving : str or list of str
        Descendants accepted as legitimate. They stay, and paths through them are not followed.
    exclude : str or list of str
        Variables that no score may read. They are not protected: their descendants stay.

    Returns
    -------
    PooledGraph

    Warns
    -----
    FairnessWarning
        If a kept feature is unfair under some expert, or no fair feature is left.

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> alice = fp.read_graph("Gnd -> Dpt -> Y; Cvr -> Y")
    >>> bob = fp.read_graph("Gnd, Dpt, Cvr -> Y")
    >>> fp.pool_graphs({"alice": alice, "bob": bob}, target="Y", protected="Gnd").fair_features
    ['Cvr']
    """
    panel = build_panel(experts, target, () if protected is None else protected, resolving, exclude)
    pooled = PooledGraph(panel, _voting_rule(experts, rule, weights), order, indirect)
    warn_of(weaknesses_of(pooled))
    return pooled


def remove_unfair(
    experts: Experts, *, target: str, protected: Names, resolving: Names = ()
) -> Mapping[str, Graph]:
    """Take the protected variables, and their descendants in any graph, out of every graph.

    Parameters
    ----------
    experts, target, protected, resolving
        As in `pool_graphs`. The target always stays.

    Returns
    -------
    dict
        A new ``networkx.DiGraph`` for each expert.

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> experts = {"alice": fp.read_graph("Gnd -> Dpt -> Y"), "bob": fp.read_graph("Dpt, Cvr -> Y")}
    >>> list(fp.remove_unfair(experts, target="Y", protected="Gnd")["bob"].edges)
    [('Cvr', 'Y')]
    """
    panel = build_panel(experts, target, () if protected is None else protected, resolving)
    removed = Descendants(panel).removed
    graphs = {name: panel.graphs[name] for name in name_experts(experts)}
    return {
        name: _induced(graph, set(graph) - removed, latent_nodes(graph))
        for name, graph in graphs.items()
    }


def aggregate_graphs(
    experts: Experts, *, target: str, rule: Rule = "majority", weights: Weights = None
) -> Graph:
    """Pool graphs by ordered voting, with no removal. The result need not be fair.

    Parameters
    ----------
    experts, target, rule, weights
        As in `pool_graphs`.

    Returns
    -------
    networkx.DiGraph
        Every variable, ancestor of the target or not, and the edges that won. It is acyclic.

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> graphs = [fp.read_graph("A -> B -> Y"), fp.read_graph("A, B -> Y")]
    >>> list(fp.aggregate_graphs(graphs, target="Y").edges)
    [('B', 'Y')]
    """
    panel = build_panel(experts, target)
    graph = accepted_graph(panel, vote(panel, _voting_rule(experts, rule, weights)))
    return bare_graph(graph, graph.edges(), panel.latent)


def _voting_rule(experts: Experts, rule: Rule, weights: Weights) -> VotingRule:
    return VotingRule(rule, check_weights(weights, list(name_experts(experts))))


def _induced(graph: Graph, nodes: set[str], latent: set[str]) -> Graph:
    return bare_graph(nodes, nx.induced_subgraph(graph, nodes).edges(), latent)
