"""Find what protected variables cause, and what may stand in for them."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from ..errors import listing
from .graphs import Links, by_name, path_text, path_to, reverse, search
from .panel import Panel

_MAX_REASONS = 4


class Descendants:
    """The protected variables and their descendants in each of some graphs.

    Paths are followed through the target, but not through a resolving variable.
    """

    def __init__(self, panel: Panel, graphs: Mapping[str, Links] | None = None) -> None:
        graphs = panel.children_with_latents if graphs is None else graphs
        self.reached = {
            name: search(links, panel.protected, panel.resolving) for name, links in graphs.items()
        }
        self.removed: set[str] = set(panel.protected).union(*self.reached.values()) - {panel.target}

    def reason(self, variable: str) -> str:
        """Say for whom, and by which shortest path, a variable descends from a protected one."""
        holders = [name for name, reached in self.reached.items() if variable in reached]
        reasons = []
        for name in holders[:_MAX_REASONS]:
            path = path_to(self.reached[name], variable)
            reasons.append(f"descends from {path[0]} for {name}: {path_text(path)}")
        if others := holders[_MAX_REASONS:]:
            reasons.append(f"and for {listing(others)}")
        return "; ".join(reasons)

    def among(self, variables: Collection[str]) -> dict[str, list[str]]:
        """Return, by graph, those of the variables that descend from a protected one."""
        found = {
            name: by_name(variable for variable in variables if variable in reached)
            for name, reached in self.reached.items()
        }
        return {name: variables for name, variables in found.items() if variables}


def proxies_among(panel: Panel, reads: Collection[str]) -> dict[str, str]:
    """Return the proxies of a score that may read descendants, and reads them as they are.

    Where an expert has a variable descend from a protected one, that expert's gap counts it. It can
    still be a proxy for another expert, whose twins keep it.
    """
    features = by_name(set(reads) - set(panel.protected))
    return find_proxies(panel, features, Descendants(panel).reached)


def find_proxies(
    panel: Panel, features: Collection[str], counted: Mapping[str, Collection[str]] | None = None
) -> dict[str, str]:
    """Return the features that cause a protected variable or share a cause with one, and how.

    `counted` has, by expert, the variables to pass over.
    """
    causes: dict[str, str] = {}
    siblings: dict[str, str] = {}
    for expert, children in panel.children_with_latents.items():
        upward = search(reverse(children), panel.protected)
        ancestors = [node for node, came_from in upward.items() if came_from is not None]
        downward = search(children, ancestors, panel.protected)
        for feature in features:
            if counted and feature in counted[expert]:
                continue
            if feature in upward and feature not in causes:
                path = path_to(upward, feature)[::-1]
                causes[feature] = f"causes {path[-1]} for {expert}: {path_text(path)}"
            elif feature in downward and feature not in siblings:
                cause = path_to(downward, feature)[0]
                protected = path_to(upward, cause)[0]
                siblings[feature] = f"shares the cause {cause} with {protected} for {expert}"
    found = siblings | causes
    return {feature: found[feature] for feature in features if feature in found}
