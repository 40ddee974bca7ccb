"""A panel's answers: links that every expert must draw, and links that none may."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import networkx as nx
from pandas.api.types import is_list_like

from ..errors import Caveat, FairPoolError, did_you_mean, listing
from .graphs import Edge, Graph, by_name, find_cycle, path_text
from .links import UNJOINED, Link, link_of_edge, links_of, redrawn, sorted_pair

_ARROWS = ("->", "<-", "<->")


@dataclass(frozen=True)
class Answers:
    """Each answer is a pair in name order, with an arrow or a hidden cause."""

    added: list[tuple[Edge, Link]]
    removed: list[tuple[Edge, Link]]

    def applied_to(self, graph: Graph, named: Collection[str]) -> Graph | None:
        """Return the graph that agrees with the answers, or None if this one does."""
        links = links_of(graph, named)
        changes = {}
        for pair, _ in (*self.added, *self.removed):
            own = links.get(pair, UNJOINED)
            if set(pair) <= set(graph) and (link := self._link_for(pair, own)) != own:
                changes[pair] = link
        if not changes:
            return None
        changed = redrawn(graph, named, changes)
        if not nx.is_directed_acyclic_graph(changed):
            raise FairPoolError(
                f"The answers close a cycle: {path_text(find_cycle(changed))}. Also remove or "
                "reverse one of these edges, or leave this expert out."
            )
        return changed

    def _link_for(self, pair: Edge, own: Link) -> Link:
        """Return the added link in place of one that lacks it, and take out what is removed."""
        added = [link for each, link in self.added if each == pair]
        if not all(_has(own, link) for link in added):
            own = Link(max(x.arrow for x in added), any(x.has_hidden_cause for x in added))
        for link in (link for each, link in self.removed if each == pair and _has(own, link)):
            own = own._replace(arrow="") if link.arrow else own._replace(has_hidden_cause=False)
        return own

    def misdirected(self, graphs: Iterable[Graph], named: Collection[str]) -> Iterator[Caveat]:
        """Yield a caveat where a removed link is nobody's, though experts join that pair."""
        links = [links_of(graph, named) for graph in graphs]
        answered = [pair for pair, _ in (*self.added, *self.removed)]
        for pair, link in self.removed:
            drawn = sorted({own[pair] for own in links if pair in own})
            if drawn and answered.count(pair) == 1 and not any(_has(x, link) for x in drawn):
                yield Caveat(
                    "idle answer",
                    f"no expert draws {link_text(pair, link)}, so removing it changes nothing",
                    "Give the cause first, and a hidden cause as (a, '<->', b).",
                    detail=f"They draw {listing(link_text(pair, each) for each in drawn)}.",
                )


def _has(link: Link, part: Link) -> bool:
    return link.arrow == part.arrow if part.arrow else link.has_hidden_cause


def link_text(pair: Edge, link: Link) -> str:
    """Write the link of a pair that is joined."""
    parts = [path_text(link.edge(pair))] if link.arrow else []
    return " with ".join(parts + ["{} ↔ {}".format(*pair)] * link.has_hidden_cause)


def check_answers(given: Mapping[str, Any], variables: Collection[str]) -> Answers:
    """Return the answers of two options, which come by name: those to add, and those to remove."""
    adding, removing = given
    added, removed = (_links_in(option, given[option], variables) for option in given)
    for pair, link in added:
        if (pair, link) in removed:
            raise FairPoolError(
                f"{link_text(pair, link)} is in both {adding}= and {removing}=. Keep it in one."
            )
        if (pair, Link("->")) in added and (pair, Link("<-")) in added:
            raise FairPoolError(
                f"{adding}= has the cycle {path_text([*pair, pair[0]])}. Keep one direction."
            )
    return Answers(added, removed)


def _links_in(option: str, given: Any, variables: Collection[str]) -> list[tuple[Edge, Link]]:
    entries = [] if given is None else list(given) if is_list_like(given) else [given]
    if entries and not any(map(is_list_like, entries)):
        entries = [tuple(entries)]
    return list(dict.fromkeys(_link_in(option, entry, variables) for entry in entries))


def _link_in(option: str, entry: Any, variables: Collection[str]) -> tuple[Edge, Link]:
    parts = list(entry) if is_list_like(entry, allow_sets=False) else []
    if len(parts) == 2:
        parts.insert(1, "->")
    if (
        len(parts) != 3
        or not all(isinstance(x, Hashable) for x in parts)
        or parts[1] not in _ARROWS
    ):
        raise FairPoolError(
            f"{option}= has {entry!r:.80}, which is no edge. Give a list of pairs, each with the "
            "cause first, such as [('sex', 'hours')]."
        )
    one, arrow, other = parts
    for name in (name for name in (one, other) if name not in variables):
        raise FairPoolError(
            f"{option}= names {name!r}, which is no observed variable."
            f"{did_you_mean(name, variables)} Choose from {listing(by_name(variables))}."
        )
    if one == other:
        raise FairPoolError(f"{option}= joins {one!r} to itself, which is a cycle. Take it out.")
    if arrow == "<->":
        return sorted_pair(one, other), Link(has_hidden_cause=True)
    return link_of_edge(one, other) if arrow == "->" else link_of_edge(other, one)
