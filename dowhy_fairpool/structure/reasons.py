"""Put step 1's decisions into words: the `edges` and `variables` tables."""

from __future__ import annotations

from collections.abc import Mapping

import networkx as nx
import pandas as pd

from ..errors import listing
from .decision import Decision
from .graphs import Graph, path_text, path_to, search
from .voting import EdgeVote


def edge_table(decision: Decision) -> pd.DataFrame:
    """Return every edge, in voting order, with its status and the reason."""
    target = decision.panel.target
    added = {(node, target): vote for node, vote in decision.indirect.items()}
    rows = [
        (*edge_vote.edge, edge_vote.depth, edge_vote.support, *_edge_status(decision, edge_vote))
        for edge_vote in decision.votes
        if edge_vote.edge not in added
    ]
    rows += [
        (*edge, 1, support, "kept", f"an indirect cause of {target} for {listing(supporters)}")
        for edge, (supporters, support) in added.items()
    ]
    columns = ["source", "target", "depth", "support", "status", "reason"]
    return pd.DataFrame(rows, columns=columns).astype({"depth": float, "support": float})


def _edge_status(decision: Decision, edge_vote: EdgeVote) -> tuple[str, str]:
    for end in edge_vote.edge:
        if end in decision.panel.protected:
            return "removed", f"{end} is protected"
        if end in decision.removal.removed:
            return "removed", f"{end} descends from a protected variable"
    drawn = f"drawn by {listing(edge_vote.supporters)} (support {edge_vote.support:.3g})"
    if not edge_vote.accepted:
        return "outvoted", f"{drawn}, which fails {decision.voting_rule}"
    if edge_vote.cycle:
        return "cycle", f"{drawn}, but it would close the cycle {path_text(edge_vote.cycle)}"
    if edge_vote.edge[1] not in decision.kept:
        return "disconnected", f"{drawn}, but it does not lead to {decision.panel.target}"
    return "kept", f"{drawn}, which passes {decision.voting_rule}"


def variable_table(decision: Decision, proxies: Mapping[str, str]) -> pd.DataFrame:
    """Return every variable with its status and the reason."""
    panel = decision.panel
    explain = _VariableReasons(decision, proxies)
    rows = [
        (*explain.status(variable), variable in panel.latent, variable in proxies)
        for variable in panel.variables
    ]
    index = pd.Index(panel.variables, name="variable", tupleize_cols=False)
    return pd.DataFrame(rows, index=index, columns=["status", "reason", "latent", "proxy"])


def with_reads(
    variables: pd.DataFrame,
    reads: Mapping[str, str],
    unread: Mapping[str, str],
    proxies: Mapping[str, str],
) -> pd.DataFrame:
    """Return the `variables` table of a score that reads these variables, each in the given way."""
    lines = []
    for name, (status, reason, latent, flagged, _) in zip(
        variables.index, variables.to_numpy(), strict=True
    ):
        if name in reads and status != "kept":
            reason += f"; {reads[name]}"
            status = {"protected": "protected", "removed": "adjusted"}.get(status, "read")
        if name in unread and name not in reads:
            reason += f"; {unread[name]}"
        if name in proxies and not flagged:
            reason += f"; a possible proxy, as it {proxies[name]}"
        lines.append((status, reason, latent, name in proxies, name in reads))
    return pd.DataFrame(lines, variables.index, variables.columns)


class _VariableReasons:
    def __init__(self, decision: Decision, proxies: Mapping[str, str]) -> None:
        self._decision = decision
        self._proxies = proxies
        self._target = target = decision.panel.target
        drawn: Graph = nx.DiGraph([edge_vote.edge for edge_vote in decision.votes])
        drawn.add_node(target)
        self._by_kept_edges = search(decision.graph.pred, [target])
        self._by_fair_edges = search(drawn.pred, [target], decision.removal.removed)
        self._by_any_edges = search(drawn.pred, [target])
        self._votes = {edge_vote.edge: edge_vote for edge_vote in decision.votes}

    def status(self, variable: str) -> tuple[str, str]:
        decision = self._decision
        target = self._target
        if variable == target:
            return "target", "the variable to predict"
        if variable in decision.panel.protected:
            return "protected", "named as protected"
        if variable in decision.panel.excluded:
            return "excluded", "named in exclude=, so no score reads it; what it causes may count"
        if variable in decision.removal.removed:
            return "removed", decision.removal.reason(variable)
        if variable in decision.kept:
            return "kept", self._why_kept(variable)
        if variable in self._by_fair_edges:
            return "outvoted", self._why_outvoted(variable)
        if variable in self._by_any_edges:
            path = path_text(path_to(self._by_any_edges, variable)[::-1])
            return "disconnected", f"reaches {target} only through removed variables: {path}"
        return "disconnected", f"no expert draws a path from it to {target}"

    def _why_kept(self, variable: str) -> str:
        decision = self._decision
        target = self._target
        if variable in decision.indirect:
            reasons = [
                f"an indirect cause of {target} for {listing(decision.indirect[variable][0])}"
            ]
        else:
            path = path_to(self._by_kept_edges, variable)[::-1]
            reasons = [f"a cause of {target}: {path_text(path)}"]
        if variable in decision.panel.resolving:
            reasons.append("named as resolving")
        if variable in decision.descendants.removed:
            reasons.append(f"but it {decision.descendants.reason(variable)}")
        if variable in self._proxies:
            reasons.append(f"a possible proxy, as it {self._proxies[variable]}")
        return "; ".join(reasons)

    def _why_outvoted(self, variable: str) -> str:
        path = path_to(self._by_fair_edges, variable)[::-1]
        lost = next(e for e in nx.utils.pairwise(path) if not self._decision.graph.has_edge(*e))
        reason = _edge_status(self._decision, self._votes[lost])[1]
        return f"its path to {self._target} needs {path_text(lost)}, {reason}"
