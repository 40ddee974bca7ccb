"""The experts' graphs and the decision-maker's choices, checked against each other."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import TypeAlias

import networkx as nx

from ..errors import FairPoolError, did_you_mean, listing, prefixed
from .graphs import PROJECTED, Graph, Links, by_name, check_acyclic, latent_nodes
from .reading import directed
from .text import fold
from .weights import Experts, name_experts

Names: TypeAlias = str | Iterable[str]


@dataclass(frozen=True)
class Panel:
    """Graphs by expert, in name order so that no result depends on the order given."""

    graphs: Mapping[str, Graph]
    target: str
    protected: tuple[str, ...] = ()
    resolving: tuple[str, ...] = ()
    #: The variables that no score may read.
    excluded: tuple[str, ...] = ()

    @cached_property
    def children(self) -> dict[str, Links]:
        """Each expert's edges."""
        return {name: dict(graph.adjacency()) for name, graph in self.graphs.items()}

    @cached_property
    def children_with_latents(self) -> dict[str, Links]:
        """Each expert's edges, with those of the latent nodes that were projected out."""
        children_with_latents = dict(self.children)
        for name, graph in self.graphs.items():
            if PROJECTED in graph.graph:
                whole: Graph = nx.DiGraph([*graph.edges(), *graph.graph[PROJECTED]])
                whole.add_nodes_from(graph)
                children_with_latents[name] = dict(whole.adjacency())
        return children_with_latents

    @cached_property
    def variables(self) -> list[str]:
        """Every expert's variables."""
        return by_name(set().union(*self.children.values()))

    @cached_property
    def latent(self) -> set[str]:
        """The variables that every expert who has them marks latent."""
        marks = {name: latent_nodes(graph) for name, graph in self.graphs.items()}
        latent: set[str] = set().union(*marks.values())
        for name, marked in marks.items():
            latent = {node for node in latent if node in marked or node not in self.children[name]}
        return latent


def build_panel(
    experts: Experts,
    target: str,
    protected: Names | None = None,
    resolving: Names = (),
    exclude: Names = (),
) -> Panel:
    """Check the experts and the names. With `protected` None, nothing needs protecting."""
    named = name_experts(experts)
    graphs = {name: graph_of(name, named[name]) for name in by_name(named)}
    panel = Panel(
        graphs=graphs,
        target=target,
        protected=listed_names("protected", protected),
        resolving=listed_names("resolving", resolving),
        excluded=listed_names("exclude", exclude),
    )
    _check_spellings(panel.children_with_latents)
    for name, graph in graphs.items():
        if target not in graph:
            raise FairPoolError(
                f"Expert {name!r} has no variable {target!r}, the target."
                f"{did_you_mean(target, graph)} Every expert must model the target."
            )
    if protected is not None:
        _check_roles(panel)
    return panel


def graph_of(name: str, expert: object) -> Graph:
    """Return an expert's directed, acyclic graph, or refuse it."""
    graph = expert if isinstance(expert, nx.Graph) else getattr(expert, "graph", None)
    with prefixed(f"Expert {name!r}"):
        if not isinstance(graph, nx.Graph):
            raise FairPoolError(
                f"A {type(expert).__name__} is neither a gcm model nor a networkx DiGraph. Pass "
                "it through from_equations, from_graph or read_graph first."
            )
        graph = directed(graph)
        check_acyclic(graph)
    return graph


def listed_names(option: str, names: Names | None) -> tuple[str, ...]:
    """Return an option that takes one name or several, sorted."""
    if names is None:
        return ()
    if isinstance(names, str) or not isinstance(names, Iterable):
        return (names,)
    try:
        return tuple(by_name(set(names)))
    except TypeError as error:
        raise FairPoolError(f"{option}= must be a name or a flat list of names.") from error


def _check_roles(panel: Panel) -> None:
    if not panel.protected:
        raise FairPoolError("No variable is protected. Name at least one in protected=.")
    known: set[str] = set().union(*panel.children_with_latents.values())
    roles = {"protected": panel.protected, "resolving": panel.resolving, "excluded": panel.excluded}
    for role, names in roles.items():
        for name in names:
            if name == panel.target:
                raise FairPoolError(f"The target {name!r} cannot be {role}. Take it off that list.")
            if name not in known:
                raise FairPoolError(
                    f"No expert has the {role} variable {name!r}.{did_you_mean(name, known)} "
                    f"Choose from {listing(panel.variables)}."
                )
    if both := set(panel.protected) & set(panel.resolving):
        raise FairPoolError(
            f"{listing(by_name(both))} cannot be both protected and resolving. Choose one role."
        )


def _check_spellings(children_with_latents: Mapping[str, Links]) -> None:
    """Refuse two spellings of one name, which would hide a path from one expert's removal."""
    spellings = defaultdict(list)
    for variable in by_name(set().union(*children_with_latents.values())):
        spellings[re.sub(r"[\s_-]", "", fold(variable))].append(variable)
    for group in spellings.values():
        for first, second in combinations(group, 2):
            users = [
                [name for name in children_with_latents if word in children_with_latents[name]]
                for word in (first, second)
            ]
            if not set(users[0]) & set(users[1]):
                raise FairPoolError(
                    f"Expert {users[0][0]!r} has {first!r} and expert {users[1][0]!r} has "
                    f"{second!r}, which differ only in case or spacing. Spell them alike if they "
                    "are one variable, and clearly apart if not."
                )
