"""Read DOT and DAGitty, which share one grammar.

The stock readers lose edges without a word (in subgraphs and rank groups, at ports, under
``dir=back``), and a lost edge lets an unfair feature through. This one reads every token or
refuses.
"""

from __future__ import annotations

import itertools
import re
from collections import ChainMap, Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ...errors import Caveat, FairPoolError, prefixed
from ..graphs import Graph
from ..text import fold, unquote
from .builder import ARROW, GraphBuilder, split_names, with_caveats

MAX_NESTING = 50
# Graphviz takes all beyond ASCII as letters. Dashes, quotes and arrows stay out: they may be edges.
_LETTER = (
    r"[\w.\xa1-\xaa\xac-\xba\xbc-\u1fff\u200c\u200d\u2030\u2070-\u218f\u2600-\u2793"
    r"\u3001-\ud7ff\U0001f300-\U0001f7ff]"
)
_TOKEN = re.compile(
    rf'(?P<space>\s+)|(?P<arrow>{ARROW}|[@<]-[@>]|--?@|@--?)|(?P<quoted>"(?:[^"\\]|\\.)*")'
    rf"|(?P<html><(?:[^<>]|<[^<>]*>)*>)|(?P<word>-?{_LETTER}+(?:-{_LETTER}+)*)"
    r"|(?P<mark>[{}\[\];,=:+])|(?P<stray>.)",
    re.DOTALL,
)
_DAGITTY_HEADS = ("dag", "pdag", "mag", "pag")
_DAGITTY_LATENT_FLAGS = {"u": "latent", "l": "latent"}
_POINTED = re.compile(r"[olr]*(?:normal|vee)|open|empty|halfopen")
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
    node: ChainMap[str, str] = field(default_factory=ChainMap)
    edge: ChainMap[str, str] = field(default_factory=ChainMap)
    members: dict[str, None] = field(default_factory=dict)


def read_dot(text: str, known: Collection[str] = ()) -> Graph:
    """Read straightened DOT or DAGitty. Words that together spell a `known` name are one name."""
    tokens = _join_known_names(_tokens(text), {fold(name) for name in known})
    graph = _Reader(tokens, GraphBuilder(), tokens[0].text.lower() not in _DAGITTY_HEADS).read()
    return with_caveats(graph, split_names(_split_phrases(tokens)))


def read_group(text: str, builder: GraphBuilder) -> list[str]:
    """Read one DAGitty group in braces into a graph, and return the nodes named in it."""
    return _Reader(_tokens(text), builder, dot=False).group(_Scope())


def _runs(tokens: list[_Token]) -> Iterator[tuple[bool, list[_Token]]]:
    """Yield the tokens in runs, and whether a run is bare words side by side on one line."""
    for (is_word, _), run in itertools.groupby(tokens, lambda t: (t.kind == "word", t.line)):
        yield is_word, list(run)


def _join_known_names(tokens: list[_Token], known: set[str]) -> list[_Token]:
    joined = []
    for is_word, run in _runs(tokens):
        phrase = " ".join(token.text for token in run)
        whole = is_word and len(run) > 1 and fold(phrase) in known
        joined += [_Token("quoted", f'"{phrase}"', run[0].line)] if whole else run
    return joined


def _split_phrases(tokens: list[_Token]) -> set[str]:
    """Return the runs of words at an arrow's end that look like one name with spaces.

    Such a run is repeated, or stands on a line that holds one edge and nothing else.
    """
    arrows = Counter(token.line for token in tokens if token.kind == "arrow")
    crowded = {token.line for token in tokens if token.text in ("{", "}", ",")}
    runs = [run for _, run in _runs(tokens)]
    counts: Counter[str] = Counter()
    suspects = set()
    for before, run, after in zip(runs, runs[1:], runs[2:], strict=False):
        if run[0].kind == "word" and len(run) > 1 and run[0].text.lower() != "subgraph":
            phrase = " ".join(token.text for token in run)
            line = run[0].line
            counts[phrase] += 1
            lone_edge = arrows[line] == 1 and line not in crowded
            if "arrow" in (before[-1].kind, after[0].kind) and (lone_edge or counts[phrase] > 1):
                suspects.add(phrase)
    return suspects


def _tokens(text: str) -> list[_Token]:
    tokens = []
    line = 1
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
    def __init__(self, tokens: list[_Token], builder: GraphBuilder, dot: bool) -> None:
        self._tokens = tokens[::-1]
        self._builder = builder
        self._dot = dot
        self._subgraphs: dict[str, _Scope] = {}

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
        word = self._next.text.lower()
        after = self._tokens[-2].text
        if word in (("node", "edge", "graph") if self._dot else ("graph",)) and after == "[":
            self._tokens.pop()
            attributes = self._attributes()
            if word != "graph":
                (scope.node if word == "node" else scope.edge).update(attributes)
            elif self._next.kind == "arrow":
                raise self._unexpected('a new statement; quote a node named "graph"')
        elif after == "=":
            self._name()
            self._tokens.pop()
            self._name()
        else:
            self._chain(scope)

    def _chain(self, scope: _Scope) -> None:
        ends = [self._end(scope)]
        arrows = []
        while self._next.kind == "arrow":
            arrows.append(self._tokens.pop())
            ends.append(self._end(scope))
        attributes = self._attributes()
        if not arrows:
            for node in ends[0]:
                self._builder.add_node(node, attributes)
        for left, arrow, right in zip(ends, arrows, ends[1:], strict=False):
            with prefixed(f"Line {arrow.line}"):
                self._builder.connect(left, self._drawn(arrow, {**scope.edge, **attributes}), right)

    def _end(self, scope: _Scope) -> list[str]:
        """Read one end of an edge: a group, or nodes with commas between."""
        if self._next.text == "{" or (self._dot and self._next.text.lower() == "subgraph"):
            nodes = self.group(scope)
        else:
            nodes = [self._node(scope)]
            while self._dot and self._next.text == "," and self._tokens[-2].kind != "mark":
                self._tokens.pop()
                nodes.append(self._node(scope))
        scope.members.update(dict.fromkeys(nodes))
        return nodes

    def group(self, outer: _Scope) -> list[str]:
        """Read a subgraph or a pair of braces, and return the nodes named in it."""
        scope = _Scope()
        if self._skip("subgraph") and self._next.text != "{":
            scope = self._subgraphs.setdefault(self._name(), scope)
            if self._next.text != "{" and scope.members:
                return list(scope.members)
        # A subgraph that is opened again keeps its own defaults, and inherits today's for the rest.
        scope.depth = outer.depth + 1
        scope.node = outer.node.new_child(scope.node.maps[0])
        scope.edge = outer.edge.new_child(scope.edge.maps[0])
        self._block(scope)
        return list(scope.members)

    def _node(self, scope: _Scope) -> str:
        line = self._next.line
        name = self._name()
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
                    if self._skip("="):
                        attributes[key] = self._name().lower()
                    else:
                        attributes[key if self._dot else _DAGITTY_LATENT_FLAGS.get(key, key)] = (
                            "true"
                        )
        return attributes

    def _drawn(self, arrow: _Token, attributes: dict[str, str]) -> str:
        """Return the arrow as Graphviz would draw it."""
        if "@" in arrow.text:
            return arrow.text.replace("@", "o")
        if not self._dot or arrow.text.startswith("<"):
            return arrow.text
        direction = attributes.get("dir") or ("forward" if arrow.text.endswith(">") else "none")
        if direction not in ("forward", "back", "both", "none"):
            raise FairPoolError(f"dir={direction} is not known. Use forward, back or both.")
        tail = direction in ("back", "both") and attributes.get("arrowtail") != "none"
        head = direction in ("forward", "both") and attributes.get("arrowhead") != "none"
        drawn = [end for end, shown in (("arrowtail", tail), ("arrowhead", head)) if shown]
        shapes = [attributes.get(end) or "normal" for end in drawn]
        # A circle is a partial graph's "either". Only two true arrowheads rule a cause out.
        is_pointed = [bool(_POINTED.fullmatch(shape)) for shape in shapes]
        has_circle = any("dot" in shape for shape in shapes)
        if has_circle and tail and head and any(is_pointed):
            return "<-o" if is_pointed[0] else "o->"
        if has_circle or (tail and head and not all(is_pointed)):
            return "--"
        if tail and head:
            statement = (
                f"line {arrow.line}: dir=both is read as a latent common cause, so neither end "
                "causes the other"
            )
            remedy = "If one does, draw that arrow too."
            self._builder.caveats.append(Caveat("ambiguous edge", statement, remedy))
        if "invis" in attributes.get("style", ""):
            statement = f"line {arrow.line}: an invisible edge is read as a cause"
            self._builder.caveats.append(Caveat("ambiguous edge", statement, "If not, delete it."))
        return _ARROW_BY_HEADS[tail, head]
