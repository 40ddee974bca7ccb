"""Read Mermaid flowcharts. A node's name is its id, unless only its label names a column."""

from __future__ import annotations

import re
from collections.abc import Collection

import networkx as nx

from ...errors import FairPoolError
from ..graphs import Graph, bare_copy, by_name
from ..text import fold, line_at, straighten
from .builder import GraphBuilder

_HEAD = re.compile(
    r"\s*(?:flowchart(?:-elk)?|graph)(?:[ \t]+(?:TB|TD|BT|RL|LR)\b|[ \t]*(?=[;\n]))", re.I
)
_PREAMBLE = re.compile(r"\A\s*---\n.*?\n---(?=\n)", re.DOTALL)
_COMMENT = r"%%[^\n]*"
_ID = r"\w+(?:[-.]\w+)*"
_INSIDE = r'(?:"[^"]*"|[^"\n{}])*'
_SHAPES = [
    rf"{re.escape(a)}{{1,3}}{_INSIDE.format(re.escape(a + b))}{re.escape(b)}{{1,3}}"
    for a, b in ("[]", "()", "{}")
]
_SHAPE = "|".join([*_SHAPES, r'>(?:"[^"]*"|[^"\]\n])*\]', r'@\{(?:"[^"]*"|[^"}])*\}'])
_NODE = re.compile(rf'[ \t]*(?P<id>{_ID}|"[^"\n]+")(?P<shape>{_SHAPE})?(?::::(?P<style>{_ID}))?')
_LINK = re.compile(
    r"\s*(?:\w+@)?(?P<tail>[<ox]?)"
    # A link with its text inside, or a plain one.
    r'(?:(?:--|==|-\.)(?![-=.>]|[ox]\s)(?:"[^"]*"|[^"\n])+?(?:-{2,}|={2,}|\.+-)'
    r"|-{2,}|={2,}|-\.+-|~{3,})"
    r'(?P<head>[>ox]?)(?:[ \t]*\|(?:"[^"]*"|[^"|\n])*\|)?\s*'
)
_AND = re.compile(r"[ \t]*&")
_GAP = re.compile(r"[\s;]*")
_END = re.compile(r"[ \t]*(?:[;\n]|\Z)")
_KEYWORD = re.compile(
    r"(?P<word>subgraph|direction|classDef|class|style|linkStyle|click)[ \t]+(?![-=&<])"
    r'(?P<rest>(?:"[^"]*"|[^";\n])*)|acc(?:Title|Descr)\s*(?::[^\n]*|\{[^}]*\})'
    r"|end(?=[ \t]*(?:[;\n]|\Z))"
)
_ARROW_BY_ENDS = {("", ">"): "->", ("<", ">"): "<->"}


def is_mermaid(text: str, known: Collection[str]) -> bool:
    """Spot the header, or else Mermaid's long arrow together with its shapes or link texts."""
    text = _cleaned(text)
    if head := _HEAD.match(text):
        return not text[head.end() :].lstrip().startswith(("{", "["))
    if text.lstrip().startswith(("<", "Graph Nodes:")):  # XML comments and Tetrad have it too.
        return False
    bare = re.sub(r'"[^"]*"|(?:#|//)[^\n]*|\[\s*latent\s*\]', "", text)
    shapes = [match[0] for match in re.finditer(rf"\b{_ID}[(\[{{][^\s,;]*|>\s*\||\s&\s", bare)]
    short_arrow = re.search(r"(?<![-.])->|<-(?!-)", bare)
    return "-->" in bare and not short_arrow and any(shape not in known for shape in shapes)


def read_mermaid(text: str, known: Collection[str] = ()) -> Graph:
    """Read a flowchart. The class ``latent`` marks a node as latent."""
    return _Reader(_cleaned(text)).read({fold(name) for name in known})


def _cleaned(text: str) -> str:
    text = _PREAMBLE.sub(lambda match: "\n" * match[0].count("\n"), text)
    return straighten(text, _COMMENT, escapes=False)


class _Reader:
    def __init__(self, text: str) -> None:
        self._text, self._position = text, 0
        self._has_header = bool(self._take(_HEAD))
        self._builder = GraphBuilder()
        self._labels: dict[str, str] = {}
        self._subgraphs: set[str] = set()

    def read(self, known: set[str]) -> Graph:
        while self._take(_GAP) and self._position < len(self._text):
            try:
                self._statement()
            except FairPoolError as error:
                raise FairPoolError(
                    f"Line {line_at(self._text, self._position)}: {error}"
                ) from None
        graph = self._builder.graph()
        for name in by_name(self._subgraphs & set(graph)):
            raise FairPoolError(
                f"A link touches the subgraph {name!r}. Link each of its nodes instead."
            )
        names = {
            n: label
            for n, label in self._labels.items()
            if fold(label) in known and fold(n) not in known
        }
        renamed = nx.relabel_nodes(graph, names)
        return bare_copy(renamed) if len(renamed) == len(graph) else graph

    def _take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if match := pattern.match(self._text, self._position):
            self._position = match.end()
        return match

    def _unexpected(self) -> FairPoolError:
        found = self._text[self._position :].partition("\n")[0][:40]
        return FairPoolError(
            f"{found!r} is not understood as Mermaid. Write links as 'a --> b', and a name with "
            "spaces as a label: a[work hours]."
        )

    def _statement(self) -> None:
        if keyword := self._take(_KEYWORD):
            self._declare(keyword["word"], keyword["rest"])
            return
        left = self._nodes()
        while link := self._take(_LINK):
            right = self._nodes()
            self._builder.connect(
                left, _ARROW_BY_ENDS.get((link["tail"], link["head"]), "--"), right
            )
            left = right
        if not self._take(_END):
            raise self._unexpected()

    def _declare(self, word: str | None, rest: str) -> None:
        if (
            word
            and word != "click"
            and re.search(r"[-=.][-=]>", re.sub(r'"[^"]*"|\[.*\]', "", rest))
        ):
            raise FairPoolError(f"A link follows {word!r}. Give it a line of its own.")
        if word == "subgraph":
            self._subgraphs.add(rest.partition("[")[0].strip())
        elif word == "class" and rest.split()[-1:] == ["latent"]:
            for name in re.findall(_ID, rest)[:-1]:
                self._builder.add_node(name, {"latent": True})

    def _nodes(self) -> list[str]:
        names = [self._node()]
        while self._take(_AND):
            names.append(self._node())
        return names

    def _node(self) -> str:
        if not (node := self._take(_NODE)):
            raise self._unexpected()
        name = node["id"].strip('"')
        label = (node["shape"] or "").strip('[](){}>/\\"` ')
        if label and self._labels.setdefault(name, label) != label and not self._has_header:
            raise FairPoolError(
                f"{name!r} has two labels, so these may be two variables. Write '->' and quote "
                "the names, or start a Mermaid chart with 'flowchart'."
            )
        latent = node["style"] == "latent" or node["shape"] == "[latent]"
        self._builder.add_node(name, {"latent": True} if latent else None)
        return name
