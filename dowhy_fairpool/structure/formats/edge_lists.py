"""Read edges that come as pairs, or as a table with a column for each end."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from ...errors import FairPoolError, listing, prefixed, warn
from ..graphs import Graph, by_name
from ..text import fold, straighten
from .builder import ARROW, GraphBuilder

# Pairs of headings, the cause's first.
_HEADINGS = (
    "from to, source target, src dst, src dest, src tgt, source dest, source destination, "
    "source sink, origin destination, cause effect, parent child, tail head, start end, "
    "exposure outcome, predictor outcome, predictor response, node1 node2, var1 var2, v1 v2, "
    "u v, v w, name to, von nach, von zu, quelle ziel, ursache wirkung, de à, de a, de vers, "
    "source cible, cause effet, causa efecto, causa effetto, origen destino, van naar"
)
_PAIRS = [tuple(pair.split()) for pair in _HEADINGS.split(", ")]
_FILLER = re.compile(
    r"(?<=\w)[\s_.-]*(?:node|variable|var|name|id|s)$|^(?:node|variable)[\s_.-]+(?=\D)"
)
_KINDS = {
    "undirected": "--",
    "mutual": "--",
    "o->": "--",
    "<-o": "--",
    "o-o": "--",
    "bidirected": "<->",
}
_BACKWARDS = ("back", "backward", "backwards", "reverse", "reversed", "both")


def find_ends(header: Sequence[object]) -> tuple[int, int] | None:
    """Return the places of the cause's and the effect's column, if the headings say."""
    words = [re.sub(r"[\W_]", "", _FILLER.sub("", fold(cell))) for cell in header]
    for cause, effect in _PAIRS:
        if words.count(cause) == words.count(effect) == 1:
            return words.index(cause), words.index(effect)
    return None


def read_pairs(pairs: Iterable[Any]) -> Graph:
    """Read ``(cause, effect)`` pairs."""
    builder = GraphBuilder()
    for pair in pairs:
        ends = list(pair) if isinstance(pair, list | tuple) else []
        if len(ends) == 3 and isinstance(ends[2], dict):  # As networkx lists edges with their data.
            ends.pop()
        if len(ends) != 2 or not all(isinstance(end, str | int) for end in ends):
            raise FairPoolError(
                f"{pair!r:.60} is not an edge. Give each as a pair of names: (cause, effect)."
            )
        builder.add_edge(ends[0], "->", ends[1])
    return builder.graph()


def read_edge_table(
    header: Sequence[Any], rows: Mapping[str, Sequence[Any]], ends: tuple[int, int]
) -> Graph:
    """Read rows, keyed by how a message names them. A blank cell is ``""``."""
    builder, lone = GraphBuilder(), {}
    for place, row in rows.items():
        if list(row) == list(header) or all(cell == "" for cell in row):
            continue
        cause, effect = row[ends[0]], row[ends[1]]
        with prefixed(place):
            if cause == "":
                raise FairPoolError("The edge has no cause. Fill in both ends in every row.")
            if effect == "":
                lone[cause] = place
                continue
            others = [(header[i], cell) for i, cell in enumerate(row) if i not in ends]
            builder.add_edge(cause, _arrow_in(others), effect)
    for name, place in lone.items():
        if name not in builder.nodes:
            raise FairPoolError(f"{place}: {name!r} has no effect. Fill it in, or delete the row.")
    _check_names(builder.nodes)
    return builder.graph()


def _arrow_in(cells: Iterable[tuple[Any, Any]]) -> str:
    """Return the arrow that a row's other cells show, as those of Gephi and DAGitty do."""
    for heading, cell in cells:
        text = straighten(fold(cell), "(?!)")
        if re.fullmatch(ARROW, text) and (
            text.strip("-") or fold(heading) not in ("note", "comment")
        ):
            return text
        if text in _KINDS:
            return _KINDS[text]
        if fold(heading) == "directed" and text in ("false", "no", "0", "0.0"):
            return "--"
        if fold(heading) in ("dir", "direction") and text in _BACKWARDS:
            raise FairPoolError(f"Its direction is {text!r}. Write '->', '<-' or '<->'.")
    return "->"


def _check_names(names: Collection[str]) -> None:
    """Warn of what cuts a path in a typed table: two spellings, or a list in one cell."""
    spellings = Counter(map(_letters, names))
    twice = [name for name in names if spellings[_letters(name)] > 1]
    parts = {name: re.split(r"[,;|&+\n\t]", str(name)) for name in names}
    lists = [
        n
        for n, each in parts.items()
        if len(each) > 1 and any(_letters(p) in spellings for p in each)
    ]
    if twice or lists:
        warn(
            f"{listing(map(repr, by_name({*twice, *lists})))} are read as variables of their own. "
            "Spell each variable one way, and give each edge a row."
        )


def _letters(name: object) -> str:
    """Return a name without case, width, markup or the punctuation around it."""
    text = unicodedata.normalize("NFKC", re.sub(r"</?\w+>|&nbsp;", "", fold(name)))
    return re.sub(r"[\s_-]+", " ", text).strip(" .,;:*`'\"")
