"""Step 1's decisions: removal and voting in either order, then the cut to the target's causes."""

from __future__ import annotations

import networkx as nx

from .graphs import by_name, reverse, search
from .panel import Panel
from .removal import Descendants
from .voting import VotingRule, accepted_graph, vote, voters_on

ORDERS = ("removal-pooling", "pooling-removal")


class Decision:
    """What step 1 decided, with all that is needed to say why."""

    def __init__(self, panel: Panel, voting_rule: VotingRule, order: str, indirect: bool) -> None:
        self.panel = panel
        self.voting_rule = voting_rule
        self.descendants = self.removal = Descendants(panel)
        removal_first = order == ORDERS[0]
        self.votes = vote(panel, voting_rule, self.removal.removed if removal_first else ())
        self.graph = accepted_graph(panel, self.votes)
        if not removal_first:
            self.removal = Descendants(panel, {"the pooled graph": self.graph.succ})
        self.graph.remove_nodes_from(self.removal.removed)
        self.kept = nx.ancestors(self.graph, panel.target) | {panel.target}
        self.indirect: dict[str, tuple[list[str], float]] = {}
        if indirect:
            self._keep_indirect_causes()

    @property
    def fair_features(self) -> list[str]:
        """The observed variables that are kept, and are not excluded."""
        panel = self.panel
        return by_name(self.kept - {panel.target, *panel.excluded, *panel.latent})

    def _keep_indirect_causes(self) -> None:
        panel = self.panel
        target = self.panel.target
        parents = {name: reverse(children) for name, children in panel.children.items()}
        ancestors = {name: search(links, [target]) for name, links in parents.items()}
        # A latent that acts only through a protected variable is that variable's own noise.
        avoiding_protected = {
            name: search(links, [target], panel.protected) for name, links in parents.items()
        }
        effects = nx.descendants(self.graph, target)
        # Effects before their causes, so that only the last of a chain needs a new edge.
        for node in reversed(list(nx.lexicographical_topological_sort(self.graph, key=str))):
            if node in self.kept or node in effects:
                continue
            reach = avoiding_protected if node in panel.latent else ancestors
            supporters = by_name(name for name in reach if node in reach[name])
            voters = voters_on(panel, (node, target))
            support = self.voting_rule.support(supporters, voters)
            if supporters and self.voting_rule.accepts(supporters, voters, support):
                self.indirect[node] = supporters, support
                self.graph.add_edge(node, target)
                self.kept |= {node} | nx.ancestors(self.graph, node)
