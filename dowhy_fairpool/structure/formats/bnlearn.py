"""Read bnlearn's model strings, such as ``[a][b|a][c|a:b]``."""

from __future__ import annotations

import re

from ...errors import FairPoolError
from ..graphs import Graph
from .builder import GraphBuilder

_FAMILY = re.compile(r'\[([^\[\]|:",]+)(?:\|([^\[\]|",]+))?\]')
# R prints a string behind its position, and in quotes.
_PRINTED = re.compile(r'\s*(?:\[1\]\s*)?"(\[[^"]*\])"\s*')


def is_bnlearn(text: str) -> bool:
    """Return whether straightened text starts as a model string does."""
    return bool(_PRINTED.fullmatch(text) or _FAMILY.match(text.lstrip()))


def read_bnlearn(text: str) -> Graph:
    """Read a straightened model string."""
    text = printed[1] if (printed := _PRINTED.fullmatch(text)) else text
    if rest := _FAMILY.sub(" ", text).strip():
        raise FairPoolError(
            f"{rest[:40]!r} does not belong in a bnlearn model string. Write each node as [a] or "
            "[c|a:b]."
        )
    builder = GraphBuilder()
    for child, parents in _FAMILY.findall(text):
        builder.add_node(child.strip())
        for parent in parents.split(":") if parents else ():
            builder.add_edge(parent.strip(), "->", child.strip())
    return builder.graph()
