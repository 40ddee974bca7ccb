"""Which variables a learned predictor may read."""

from __future__ import annotations

from ...structure.graphs import by_name, path_text, path_to, reverse, search
from ...structure.panel import Panel
from ...structure.voting import VotingRule, voters_on


def readable_variables(panel: Panel, voting_rule: VotingRule) -> list[str]:
    """Return the observed variables that the rule accepts as informative, protected ones aside.

    For one expert, that is a cause of the target or an effect of such a cause, by a path that
    avoids the protected variables. What descends from the target for anyone is never read.
    """
    effects = effects_of_target(panel)
    return [name for name in _informative(panel, voting_rule) if name not in effects]


def disputed_causes(panel: Panel, voting_rule: VotingRule) -> dict[str, str]:
    """Return the causes of the target that go unread since an expert has them as its effects."""
    causes: set[str] = set()
    for children in panel.children_with_latents.values():
        causes |= set(search(reverse(children), [panel.target], panel.protected))
    effects = effects_of_target(panel)
    disputed = causes.intersection(effects)
    return {name: effects[name] for name in _informative(panel, voting_rule) if name in disputed}


def effects_of_target(panel: Panel) -> dict[str, str]:
    """Return what descends from the target for some expert, and say for whom and how."""
    effects: dict[str, str] = {}
    for name in by_name(panel.children_with_latents):
        reached = search(panel.children_with_latents[name], [panel.target])
        for node in reached.keys() - {panel.target, *effects}:
            path = path_text(path_to(reached, node))
            effects[node] = f"is an effect of the target for {name}: {path}"
    return effects


def _informative(panel: Panel, voting_rule: VotingRule) -> list[str]:
    linked = {}
    for name, children in panel.children_with_latents.items():
        causes = search(reverse(children), [panel.target], panel.protected)
        linked[name] = set(search(children, causes, panel.protected))
    barred = {panel.target, *panel.latent, *panel.excluded}
    informative = []
    for node in (node for node in panel.variables if node not in barred):
        voters = voters_on(panel, (node, panel.target))
        supporters = [name for name in voters if node in linked[name]]
        if supporters and voting_rule.accepts(
            supporters, voters, voting_rule.support(supporters, voters)
        ):
            informative.append(node)
    return informative


def readable_protected(panel: Panel) -> list[str]:
    """Return the protected variables that are observed, and descend from the target for nobody."""
    barred = {*panel.latent, *panel.excluded, *effects_of_target(panel)}
    return [name for name in panel.protected if name in panel.variables and name not in barred]
