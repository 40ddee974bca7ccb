"""Read DOT and DAGitty, which share one grammar.

The stock readers lose edges without a word (in subgraphs and rank groups, at ports, under
``dir=back``), and a lost edge lets an unfair feature through. This one reads every token or
refuses.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from ...errors import FairPoolError, prefixed, warn
from ..graphs import Graph
from ..text import unquote
from .builder import ARROW, GraphBuilder

MAX_NESTING = 50
_LETTER = r"[\w.\u0300-\u1fff\u200c\u200d\u3001-\ud7ff]"
_TOKEN = re.compile(
    rf'(?P<space>\s+)|(?P<arrow>{ARROW}|[@<]-[@>]|--?@|@--?)|(?P<quoted>"(?:[^"\\]|\\.)*")'
    rf"|(?P<html><(?:[^<>]|<[^<>]*>)*>)|(?P<word>-?{_LETTER}+(?:-{_LETTER}+)*)"
    r"|(?P<mark>[{}\[\];,=:+])|(?P<stray>.)",
    re.DOTALL,
)
_DAGITTY_HEADS = ("dag", "pdag", "mag", "pag")
_ARROW_BY_HEADS = {
    (False, True): "->",
    (True, False): "<-",
    (True, True): "<->",
    (False, False): "--",
}


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


@dataclass
class _Scope:
    """A pair of braces: the defaults in force inside, and the nodes named there."""

    depth: int = 0
    node: dict[str, str] = field(default_factory=dict)
    edge: dict[str, str] = field(default_factory=dict)
    members: dict[str, None] = field(default_factory=dict)


def read_dot(text: str) -> Graph:
    """Read DOT or DAGitty text that has been straightened."""
    return _Reader(_tokens(text)).read()


def _tokens(text: str) -> list[_Token]:
    tokens, line = [], 1
    for match in _TOKEN.finditer(text):
        if match.lastgroup == "stray":
            raise FairPoolError(
                f"Line {line}: {match[0]!r} is out of place. Write edges with '->', and put a "
                "name that holds such a character between double quotes."
            )
        if match.lastgroup != "space":
            tokens.append(_Token(match.lastgroup or "", match[0], line))
        line += match[0].count("\n")
    return [*tokens, _Token("end", "the end of the text", line)]


class _Reader:
    def __init__(self, tokens: list[_Token]) -> None:
        self._tokens = tokens[::-1]
        self._builder = GraphBuilder()
        self._subgraphs: dict[str, _Scope] = {}
        self._dot = self._next.text.lower() not in _DAGITTY_HEADS

    def read(self) -> Graph:
        self._skip("strict")
        self._tokens.pop()
        if self._next.text != "{":
            self._name()
        self._block(_Scope())
        self._skip(";")
        if self._next.kind != "end":
            raise self._unexpected("nothing after the graph's closing '}'")
        return self._builder.graph()

    @property
    def _next(self) -> _Token:
        return self._tokens[-1]

    def _skip(self, text: str) -> bool:
        found = self._next.text.lower() == text
        if found:
            self._tokens.pop()
        return found

    def _unexpected(self, wanted: str) -> FairPoolError:
        return FairPoolError(
            f"Line {self._next.line}: expected {wanted}, but found {self._next.text[:40]!r}. "
            "Check the braces, brackets and quotes."
        )

    def _name(self) -> str:
        if self._next.kind not in ("word", "quoted", "html"):
            raise self._unexpected("a name")
        kind, text, _ = self._tokens.pop()
        if kind != "quoted":
            return text if kind == "word" else text[1:-1]
        parts = [unquote(text)]
        while self._skip("+"):
            if self._next.kind != "quoted":
                raise self._unexpected("quoted text after '+'")
            parts.append(unquote(self._tokens.pop().text))
        return "".join(parts)

    def _block(self, scope: _Scope) -> None:
        if scope.depth > MAX_NESTING:
            raise self._unexpected(f"groups nested at most {MAX_NESTING} deep")
        if not self._skip("{"):
            raise self._unexpected("'{'")
        while not self._skip("}"):
            if not (self._skip(";") or self._skip(",")):
                self._statement(scope)

    def _statement(self, scope: _Scope) -> None:
        if self._next.kind == "end":
            raise self._unexpected("'}'")
        word, after = self._next.text.lower(), self._tokens[-2].text
        if self._dot and word in ("node", "edge", "graph") and after == "[":
            self._tokens.pop()
            {"node": scope.node, "edge": scope.edge}.get(word, {}).update(self._attributes())
        elif after == "=":
            self._name()
            self._tokens.pop()
            self._name()
        else:
            self._chain(scope)

    def _chain(self, scope: _Scope) -> None:
        ends, arrows = [self._end(scope)], []
        while self._next.kind == "arrow":
            arrows.append(self._tokens.pop())
            ends.append(self._end(scope))
        attributes = self._attributes()
        if not arrows:
            for node in ends[0]:
                self._builder.add_node(node, attributes)
        for left, arrow, right in zip(ends, arrows, ends[1:], strict=False):
            with prefixed(f"Line {arrow.line}"):
                self._builder.connect(left, self._drawn(arrow, scope.edge | attributes), right)

    def _end(self, scope: _Scope) -> list[str]:
        """Read one end of an edge: a group, or nodes with commas between."""
        if self._next.text == "{" or (self._dot and self._next.text.lower() == "subgraph"):
            nodes = self._group(scope)
        else:
            nodes = [self._node(scope)]
            while self._dot and self._next.text == "," and self._tokens[-2].kind != "mark":
                self._tokens.pop()
                nodes.append(self._node(scope))
        scope.members.update(dict.fromkeys(nodes))
        return nodes

    def _group(self, outer: _Scope) -> list[str]:
        scope = _Scope(outer.depth + 1, dict(outer.node), dict(outer.edge))
        if self._skip("subgraph") and self._next.text != "{":
            scope = self._subgraphs.setdefault(self._name(), scope)
            scope.depth = outer.depth + 1
            if self._next.text != "{" and scope.members:
                return list(scope.members)
        self._block(scope)
        return list(scope.members)

    def _node(self, scope: _Scope) -> str:
        line, name = self._next.line, self._name()
        while self._dot and self._skip(":"):
            self._name()
        if name not in self._builder.nodes:
            with prefixed(f"Line {line}"):
                self._builder.add_node(name, scope.node)
        # DAGitty lets a node carry its marks in the middle of a chain.
        if not self._dot and self._next.text == "[" and self._arrow_follows_brackets():
            self._builder.add_node(name, self._attributes())
        return name

    def _arrow_follows_brackets(self) -> bool:
        for place in range(len(self._tokens) - 1, 0, -1):
            if self._tokens[place].text == "]":
                return self._tokens[place - 1].kind == "arrow"
        return False

    def _attributes(self) -> dict[str, str]:
        attributes = {}
        while self._skip("["):
            while not self._skip("]"):
                if not (self._skip(",") or self._skip(";")):
                    key = self._name().lower()
                    attributes[key] = self._name().lower() if self._skip("=") else "true"
        return attributes

    def _drawn(self, arrow: _Token, attributes: dict[str, str]) -> str:
        """Return the arrow as Graphviz would draw it."""
        if "@" in arrow.text:
            return "--"
        if not self._dot or arrow.text.startswith("<"):
            return arrow.text
        direction = attributes.get("dir", "forward" if arrow.text.endswith(">") else "none")
        if direction not in ("forward", "back", "both", "none"):
            raise FairPoolError(f"dir={direction} is not known. Use forward, back or both.")
        tail = direction in ("back", "both") and attributes.get("arrowtail") != "none"
        head = direction in ("forward", "both") and attributes.get("arrowhead") != "none"
        if tail and head:
            warn(
                f"Line {arrow.line}: dir=both is read as a latent common cause, so neither end "
                "causes the other. If one does, draw that arrow too."
            )
        if "invis" in attributes.get("style", ""):
            warn(f"Line {arrow.line}: an invisible edge is read as a cause. If not, delete it.")
        return _ARROW_BY_HEADS[tail, head]
