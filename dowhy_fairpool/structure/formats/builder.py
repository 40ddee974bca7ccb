"""What every reader fills in: nodes, latent marks and arrows of each kind."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

from ...errors import Caveat, FairPoolError
from ..graphs import (
    CAVEATS,
    UNDIRECTED,
    UNORDERED,
    Edge,
    Graph,
    bare_graph,
    by_name,
    common_cause_name,
)

MAX_EDGES = 200_000
ARROW = r"<-{1,3}>|-{1,3}>|<-{1,3}|-{2,3}"
_LATENT_WORDS = ("latent", "unobserved")
_NO = ("no", "false", "0", "0.0")
_DIRECT_IT = "Give it a direction"
_KEEPS_OPEN_EDGES = ContextVar("keeps_open_edges", default=False)


class GraphBuilder:
    """A graph being read."""

    def __init__(self) -> None:
        self.nodes: set[str] = set()
        self.caveats: list[Caveat] = []
        #: By node and attribute, whether it says "latent". The last one wins.
        self._marks: dict[str, dict[str, bool]] = {}
        self._edges: list[Edge] = []
        self._confounded: list[Edge] = []
        self._undirected: list[Edge] = []
        self._has_unordered_pairs = False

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

    def connect(
        self, left: Collection[str], arrow: str, right: Collection[str], remedy: str = _DIRECT_IT
    ) -> None:
        """Join each node on the left to each on the right. An ``o`` is an end left open."""
        n_edges = len(self._edges) + len(self._confounded) + len(self._undirected)
        if n_edges + len(left) * len(right) > MAX_EDGES:
            raise FairPoolError(f"The graph is past the limit of {MAX_EDGES:,} edges. Shorten it.")
        pairs = [(first, second) for first in left for second in right]
        kind = re.sub("-+", "-", arrow)
        if pairs and kind not in ("->", "<-", "<->") and not _KEEPS_OPEN_EDGES.get():
            raise _open_edge(*pairs[0], kind, remedy)
        if kind in ("->", "o->", "-o"):
            self._edges += pairs
        elif kind in ("<-", "<-o", "o-"):
            self._edges += [(second, first) for first, second in pairs]
        elif kind == "<->":
            self._confounded += pairs
        else:
            self._undirected += pairs

    def add_edge(self, left: str, arrow: str, right: str) -> None:
        """Add two nodes, and an arrow between them."""
        self.add_node(left)
        self.add_node(right)
        self.connect([left], arrow, [right])

    def leave_unordered(self, first: str, second: str) -> None:
        """Join two nodes by an open edge whose direction the graph's colliders say nothing of."""
        if not _KEEPS_OPEN_EDGES.get():
            raise FairPoolError(
                f"Both cells between {first} and {second} are empty or NaN, as where a LiNGAM "
                "finds no order, so either may cause the other. Write 0 in both if neither does. "
                "Or let possible_graphs try each direction."
            )
        self.connect([first], "--", [second])
        self._has_unordered_pairs = True

    def graph(self) -> Graph:
        """Return the graph, with a latent common cause for each two-headed arrow."""
        if not self.nodes:
            raise FairPoolError("The text holds no graph. Write edges such as 'a -> b'.")
        nodes = set(self.nodes)
        edges = set(self._edges)
        latent = {node for node, marks in self._marks.items() if any([*marks.values()][-1:])}
        for pair in {tuple(by_name(pair)) for pair in self._confounded}:
            cause = common_cause_name(pair, self.nodes)
            nodes.add(cause)
            latent.add(cause)
            edges.update((cause, end) for end in pair)
        graph = bare_graph(nodes, edges, latent)
        if self._undirected:
            graph.graph[UNDIRECTED] = self._undirected
        if self._has_unordered_pairs:
            graph.graph[UNORDERED] = True
        return with_caveats(graph, self.caveats)


def with_caveats(graph: Graph, caveats: Iterable[Caveat]) -> Graph:
    """Add some caveats of reading to a graph, and return it."""
    if found := [*graph.graph.get(CAVEATS, ()), *caveats]:
        graph.graph[CAVEATS] = found
    return graph


@contextmanager
def keeping_open_edges() -> Iterator[None]:
    """Let every reader inside the block keep the edges whose direction is open."""
    token = _KEEPS_OPEN_EDGES.set(True)
    try:
        yield
    finally:
        _KEEPS_OPEN_EDGES.reset(token)


def keeps_open_edges() -> bool:
    """Return whether this is inside `keeping_open_edges`."""
    return _KEEPS_OPEN_EDGES.get()


def arrow_between(left: str, right: str) -> str:
    """Return the arrow with these ends: each a tail ``-``, a head ``>`` or a circle ``o``."""
    return {"-": "", ">": "<", "o": "o"}[left] + "-" + right.strip("-")


def undirected(first: object, second: object, remedy: str = _DIRECT_IT) -> FairPoolError:
    """Return the refusal of an undirected edge."""
    return FairPoolError(
        f"The edge {first} -- {second} is undirected, and a guess could hide what a protected "
        f"variable causes. {remedy}. Or let possible_graphs try each direction."
    )


def _open_edge(first: object, second: object, kind: str, remedy: str) -> FairPoolError:
    if kind in ("-", "o-o"):
        return undirected(first, second, remedy)
    return FairPoolError(
        f"The edge {first} {kind} {second} has a circle, which leaves open whether one causes the "
        "other. Write '->' or '<->', or pass the graph to possible_graphs."
    )


def split_names(phrases: Collection[str]) -> Iterator[Caveat]:
    """Yield the caveat of words that are read apart, though they may be one name."""
    if phrases:
        statement = "each word of {} is read as a variable of its own"
        remedy = "Put commas between variables, or double quotes around a name with spaces."
        yield Caveat("ambiguous name", statement, remedy, sorted(phrases))
