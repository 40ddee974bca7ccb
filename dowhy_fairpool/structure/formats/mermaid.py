"""Read Mermaid flowcharts. A node's name is its id, unless only its label names a column."""

from __future__ import annotations

import re
from collections.abc import Collection

import networkx as nx

from ...errors import Caveat, FairPoolError
from ..graphs import CAVEATS, Graph, bare_copy, by_name
from ..text import fold, line_at, straighten
from .builder import GraphBuilder, with_caveats
from .rows import is_markdown

_HEAD = re.compile(
    r"\s*(?:flowchart(?:-elk)?|graph)(?:[ \t]+(?:TB|TD|BT|RL|LR)\b|[ \t]*(?=[;\n]))", re.I
)
# Settings come first between two rules. A line there with an arrow and no colon is no setting.
_PREAMBLE = re.compile(r"\A\s*---\n(?:(?![^\n:]*->)[^\n]*\n)+?---(?=\n)")
_ARROW = r"(?:--|==|\.-)>"
# A directive may take several lines, but never a link.
_COMMENT = rf"%%\{{(?:(?!%%|{_ARROW}).)*\}}%%|%%[^\n]*"
_SHAPE_THEN_LINK = re.compile(rf"[\])}}]\s*{_ARROW}")
_ID = r"\w+(?:[-.]\w+)*"
_INSIDE = r'(?:"[^"]*"|[^"\n{}])*'
_SHAPES = [
    rf"{re.escape(a)}{{1,3}}{_INSIDE.format(re.escape(a + b))}{re.escape(b)}{{1,3}}"
    for a, b in ("[]", "()", "{}")
]
_SHAPE = "|".join([*_SHAPES, r'>(?:"[^"]*"|[^"[\]\n])*\]', r'@\{(?:"[^"]*"|[^"}])*\}'])
_NODE = re.compile(rf'[ \t]*(?P<id>{_ID}|"[^"\n]+")(?P<shape>{_SHAPE})?(?::::(?P<style>{_ID}))?')
_LINK = re.compile(
    r"\s*(?:\w+@)?(?P<tail>[<ox]?)"
    # A link with its text inside, or a plain one. Right after the line, an o or x is its head.
    r"(?:(?:(?:--|==)(?![ox])|-\.)(?![-=.>]|[ox]\s)"
    r'(?P<inside>(?:"[^"]*"|[^"\n])+?)(?:-{2,}|={2,}|\.+-)'
    r"|-{2,}|={2,}|-\.+-|~{3,})"
    r'(?P<head>[>ox]?)(?:[ \t]*\|(?P<beside>(?:"[^"]*"|[^"|\n])*)\|)?\s*'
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
    if is_markdown(text):  # A table may have it in a column of directions.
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


def _check_closed(text: str) -> None:
    """Refuse text that runs over a link: to a later line, or past a bracket it did not open."""
    takes_a_link = "\n" in text and re.search(_ARROW, text)
    if takes_a_link or any(map(_leaves_its_shape, re.findall(r'"([^"]*)"', text))):
        raise FairPoolError(
            f"{text.strip()[:60]!r} may be one text, or a quote or bracket left open over a link. "
            "Close each one on its own line, before the link."
        )


def _leaves_its_shape(quoted: str) -> bool:
    link = _SHAPE_THEN_LINK.search(quoted)
    return link is not None and not re.search(r"[\[({]", quoted[: link.start()])


class _Reader:
    def __init__(self, text: str) -> None:
        self._text = text
        self._position = 0
        self._has_header = bool(self._take(_HEAD))
        self._builder = GraphBuilder()
        self._labels: dict[str, str] = {}
        self._subgraphs: set[str] = set()
        self._link_texts: set[str] = set()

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
        caveats = graph.graph.pop(CAVEATS, [])
        if doubtful := by_name(self._link_texts & set(graph)):
            statement = (
                f"in 'a -- {doubtful[0]} --> b', {doubtful[0]!r} is read as the link's text, "
                "though it is also a node"
            )
            remedy = "Write '-->' on both sides of a node, or quote a text."
            caveats.append(Caveat("ambiguous edge", statement, remedy))
        names = {
            n: label
            for n, label in self._labels.items()
            if fold(label) in known and fold(n) not in known
        }
        renamed = nx.relabel_nodes(graph, names)
        return with_caveats(bare_copy(renamed) if len(renamed) == len(graph) else graph, caveats)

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
            _check_closed(keyword[0])
            self._declare(keyword["word"], keyword["rest"])
            return
        left = self._nodes()
        while link := self._take(_LINK):
            self._check_texts(link)
            right = self._nodes()
            self._builder.connect(
                left, _ARROW_BY_ENDS.get((link["tail"], link["head"]), "--"), right
            )
            left = right
        if not self._take(_END):
            raise self._unexpected()

    def _check_texts(self, link: re.Match[str]) -> None:
        inside = link["inside"] or ""
        _check_closed(inside + (link["beside"] or ""))
        unquoted = re.sub(r'"[^"]*"|[#&]\w+;', "", inside)
        if re.search("->|<-|=>", unquoted):
            raise FairPoolError(
                f"{inside.strip()[:40]!r} may be a link's text, or more links. Write each link as "
                "'a --> b', and put a text in quotes."
            )
        if ";" not in unquoted:
            self._link_texts.update(re.sub(_SHAPE, "", part).strip() for part in inside.split("&"))
        else:
            statement = (
                f"{inside.strip()[:40]!r} is read as a link's text, though ';' may end a link "
                "without a head"
            )
            remedy = "Write each link as 'a --> b', or put the text in quotes."
            self._builder.caveats.append(Caveat("ambiguous edge", statement, remedy))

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
        _check_closed(node[0])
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
