"""Which variables a learned predictor may read."""

from __future__ import annotations

from ..structure.graphs import reverse, search
from ..structure.panel import Panel
from ..structure.rules import VotingRule
from ..structure.voting import voters_on


def readable_variables(panel: Panel, voting_rule: VotingRule) -> list[str]:
    """Return the observed variables that the rule accepts as informative, protected ones aside.

    For one expert, that is a cause of the target or an effect of such a cause, by a path that
    avoids the protected variables. What descends from the target for anyone is never read.
    """
    target, linked, effects = panel.target, {}, set()
    for name, children in panel.children_with_latents.items():
        causes = search(reverse(children), [target], panel.protected)
        linked[name] = set(search(children, causes, panel.protected))
        effects |= set(search(children, [target]))
    readable = []
    for node in panel.variables:
        voters = voters_on(panel, (node, target))
        supporters = [name for name in voters if node in linked[name]]
        if (
            supporters
            and node not in effects
            and node not in {*panel.latent, *panel.excluded}
            and voting_rule.accepts(supporters, voters, voting_rule.support(supporters, voters))
        ):
            readable.append(node)
    return readable


def readable_protected(panel: Panel) -> list[str]:
    """Return the protected variables that are observed, and descend from the target for nobody."""
    effects = set().union(
        *(search(children, [panel.target]) for children in panel.children_with_latents.values())
    )
    return [
        n
        for n in panel.protected
        if n in panel.variables and n not in {*panel.latent, *panel.excluded, *effects}
    ]
