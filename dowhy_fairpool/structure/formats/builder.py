"""What every reader fills in: nodes, latent marks and arrows of each kind."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping

from ...errors import FairPoolError, listing, warn
from ..graphs import Edge, Graph, bare_graph, by_name

MAX_EDGES = 200_000
ARROW = r"<-{1,3}>|-{1,3}>|<-{1,3}|-{2,3}"
_LATENT_WORDS = ("latent", "unobserved")
_NO = ("no", "false", "0", "0.0")


class GraphBuilder:
    """A graph being read."""

    def __init__(self) -> None:
        self.nodes: set[str] = set()
        #: By node and attribute, whether it says "latent". The last one wins.
        self._marks: dict[str, dict[str, bool]] = {}
        self._edges: list[Edge] = []
        self._confounded: list[Edge] = []

    def add_node(self, name: str, attributes: Mapping[str, object] | None = None) -> None:
        """Add a node, or change its latent mark. An empty value takes a mark back."""
        if not str(name).strip():
            raise FairPoolError("A node has an empty name. Give it one.")
        self.nodes.add(name)
        for key, value in (attributes or {}).items():
            if (word := key.lower()) in (*_LATENT_WORDS, "observed"):
                marks = self._marks.setdefault(name, {})
                text = str(value).strip().lower()
                marks.pop(word, None)
                if text:
                    marks[word] = (text in _NO) == (word == "observed")

    def connect(self, left: Collection[str], arrow: str, right: Collection[str]) -> None:
        """Join each node on the left to each on the right."""
        if len(self._edges) + len(self._confounded) + len(left) * len(right) > MAX_EDGES:
            raise FairPoolError(f"The graph is past the limit of {MAX_EDGES:,} edges. Shorten it.")
        pairs = [(first, second) for first in left for second in right]
        kind = re.sub("-+", "-", arrow)
        if kind == "->":
            self._edges += pairs
        elif kind == "<-":
            self._edges += [(second, first) for first, second in pairs]
        elif kind == "<->":
            self._confounded += pairs
        elif pairs:
            raise undirected(*pairs[0])

    def add_edge(self, left: str, arrow: str, right: str) -> None:
        """Add two nodes, and an arrow between them."""
        self.add_node(left)
        self.add_node(right)
        self.connect([left], arrow, [right])

    def graph(self) -> Graph:
        """Return the graph, with a latent common cause for each two-headed arrow."""
        if not self.nodes:
            raise FairPoolError("The text holds no graph. Write edges such as 'a -> b'.")
        nodes = set(self.nodes)
        edges = set(self._edges)
        latent = {node for node, marks in self._marks.items() if any([*marks.values()][-1:])}
        for pair in {tuple(by_name(pair)) for pair in self._confounded}:
            cause = f"U({pair[0]}, {pair[1]})"
            while cause in self.nodes:
                cause += "'"
            nodes.add(cause)
            latent.add(cause)
            edges.update((cause, end) for end in pair)
        return bare_graph(nodes, edges, latent)


def undirected(first: object, second: object, remedy: str = "Give it a direction") -> FairPoolError:
    """Return the refusal of an undirected edge."""
    return FairPoolError(
        f"The edge {first} -- {second} is undirected, and a guess could hide what a protected "
        f"variable causes. {remedy}."
    )


def warn_of_split_names(phrases: Collection[str]) -> None:
    """Warn of words that are read apart, though they may be one name."""
    if phrases:
        warn(
            f"Each word of {listing(map(repr, sorted(phrases)))} is read as a variable of its "
            "own. Put commas between variables, or double quotes around a name with spaces."
        )
