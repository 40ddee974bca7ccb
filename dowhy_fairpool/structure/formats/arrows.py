"""Read plain ``a -> b`` lines, strictly: what is not understood is refused, never skipped."""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

from ...errors import Caveat, FairPoolError, prefixed
from ..graphs import UNDIRECTED, Graph
from ..text import fold, unquote
from .builder import ARROW, GraphBuilder, split_names, undirected, with_caveats
from .dot import read_group

_QUOTED = r'"(?:[^"\\]|\\.)*"|`[^`]*`'
# Between two names, as FCI's edges are written.
_WITH_CIRCLE = r'(?<=[\w"`] )o-+>|(?<=[\w"`] )(?:o-+o|<-+o)(?= +[\w"`])'
_TOKEN = re.compile(
    rf"(?P<quoted>{_QUOTED})|(?P<arrow>{_WITH_CIRCLE}|{ARROW})|(?P<latent>\[\s*latent\s*\])|(?P<mark>[,;{{}}\n])"
    rf'|(?P<word>(?:(?!{ARROW})[^\s,;{{}}"`\[])+)|(?P<stray>\S)'
)
_NOT_IN_NAMES = re.compile(r"[<>=|\]?:~\u2190-\u21ff\u2794-\u27ff\ue000-\uf8ff]|^[(%]|^\d+[.)]$")
# What may join two names, or follow one, in another notation.
_JOINERS = re.compile(r"[&+/]|\(.*\)$|\.$")


def read_arrows(text: str, known: Collection[str] = ()) -> Graph:
    """Read straightened lines. Words that together spell a `known` name are one name."""
    return _Reader(text, {fold(name) for name in known}).read()


@dataclass
class _Statement:
    """A chain of arrows, with the names at each end."""

    ends: list[list[str]] = field(default_factory=lambda: [[]])
    arrows: list[str] = field(default_factory=list)
    #: Whether quotes, braces or a mark show that a name without an arrow is meant as one.
    declared: bool = False


class _Reader:
    def __init__(self, text: str, known: set[str]) -> None:
        self._text = text + "\n"
        self._known = known
        self._tokens = list(_TOKEN.finditer(self._text))[::-1]
        self._builder = GraphBuilder()
        self._line = 1
        self._phrases: dict[str, set[str]] = defaultdict(set)

    def read(self) -> Graph:
        while self._tokens:
            with prefixed(f"Line {self._line}"):
                self._add(self._statement())
        graph = self._builder.graph()
        if len(self._phrases) > 1 and not graph.edges and UNDIRECTED not in graph.graph:
            raise FairPoolError(
                "The text has names but no edge. Write edges as 'a -> b', or give a table the "
                "header 'from,to'."
            )
        return with_caveats(graph, self._ambiguous_names())

    def _statement(self) -> _Statement:
        statement = _Statement()
        last = ""
        while self._tokens:
            words = self._words()
            token = self._tokens.pop()
            kind = token.lastgroup
            text = token[0]
            if (last == "{" and (words or kind == "quoted")) or (
                text == "{" and (words or last == "name")
            ):
                raise FairPoolError(
                    "A name stands beside a group in braces. Put a comma or ';' between them. DOT "
                    "starts with 'digraph name {', and DAGitty with 'dag {'."
                )
            statement.ends[-1] += self._names(words)
            self._line += text.count("\n")
            if text == ";" or (text == "\n" and (words or not self._line_goes_on(last))):
                break
            self._extend(statement, token)
            last = "name" if kind == "quoted" else "arrow" if kind == "arrow" else text
        return statement

    def _extend(self, statement: _Statement, token: re.Match[str]) -> None:
        kind = token.lastgroup
        text = token[0]
        end = statement.ends[-1]
        statement.declared |= kind in ("quoted", "latent") or text == "{"
        if kind == "quoted":
            end.append(unquote(text))
        elif kind == "latent" and end:
            self._builder.add_node(end[-1], {"latent": True})
        elif kind == "arrow":
            statement.arrows.append(text)
            statement.ends.append([])
        elif text == "{":
            end += self._group(token)
        elif text not in ",\n":
            raise FairPoolError(f"{text!r} is out of place. Check the braces and brackets.")

    def _line_goes_on(self, last: str) -> bool:
        """Return whether a group follows an arrow, or a list a comma, on the next line."""
        following = list(itertools.takewhile(lambda t: t[0] not in ";\n", reversed(self._tokens)))
        if last == "arrow":
            return bool(following) and following[0][0] == "{"
        return (
            last == ","
            and bool(following)
            and all(t.lastgroup not in ("arrow", "latent") for t in following)
        )

    def _words(self) -> list[str]:
        words = []
        while self._tokens[-1].lastgroup in ("word", "stray"):
            words.append(self._tokens.pop()[0])
        return words

    def _group(self, opening: re.Match[str]) -> list[str]:
        """Read up to the matching brace. Inside, a group means what it does in DAGitty."""
        inside = []
        depth = 1
        while depth:
            if not self._tokens:
                raise FairPoolError("A '{' is never closed. Close it.")
            inside.append(self._tokens.pop())
            depth += (inside[-1][0] == "{") - (inside[-1][0] == "}")
        text = self._text[opening.start() : inside[-1].end()]
        self._line += text.count("\n")
        if any(t.lastgroup in ("arrow", "latent", "stray") or t[0] == "{" for t in inside):
            return read_group(text, self._builder)
        names: list[str] = []
        for kind, run in itertools.groupby(inside, lambda token: token.lastgroup):
            texts = [token[0] for token in run]
            if kind != "mark":
                names += (
                    map(unquote, texts) if kind == "quoted" else self._names(texts, listed=True)
                )
        return names

    def _add(self, statement: _Statement) -> None:
        ends = statement.ends
        arrows = statement.arrows
        if arrows and not all(ends):
            raise FairPoolError("An arrow lacks a name at one end. Write 'a -> b' on one line.")
        if not arrows and not (statement.declared or re.fullmatch(r"\w*", " ".join(ends[0]))):
            raise FairPoolError(
                f"{' '.join(ends[0])[:60]!r} has no arrow. Write 'a -> b', start a comment with "
                "'#', quote a lone name, give a table the header 'from,to', or pass a file as a "
                "pathlib.Path."
            )
        for name in itertools.chain(*ends):
            self._builder.add_node(name)
        for (left, right), arrow in zip(pairwise(ends), arrows, strict=True):
            self._builder.connect(left, arrow, right)

    def _names(self, words: list[str], listed: bool = False) -> list[str]:
        if words and fold(" ".join(words)) in self._known:
            return [" ".join(words)]
        if "-" in words[1:-1]:
            raise undirected(words[words.index("-", 1) - 1], words[words.index("-", 1) + 1])
        for word in words:
            if not _is_name(word) and fold(word) not in self._known:
                raise FairPoolError(
                    f"{word[:60]!r} is neither a name nor an arrow. Write edges as 'a -> b', and "
                    "put an unusual name between double quotes."
                )
            self._phrases[word].add(word if listed else " ".join(words))
        return words

    def _is_never_apart(self, word: str) -> bool:
        return len(self._phrases[word]) == 1 and fold(word) not in self._known

    def _ambiguous_names(self) -> Iterator[Caveat]:
        phrases: set[str] = set().union(*self._phrases.values())
        yield from split_names(
            [p for p in phrases if " " in p and all(map(self._is_never_apart, p.split()))]
        )
        joined = [
            word
            for word in self._phrases
            if fold(word) not in self._known
            and self._builder.nodes & set(_JOINERS.split(word)) - {word}
        ]
        if joined:
            statement = "{} is read as a variable of its own, though it holds another's name"
            remedy = "Put commas between variables, or quote the name if it is meant."
            yield Caveat("ambiguous name", statement, remedy, joined)


def _is_name(word: str) -> bool:
    balanced = word.count("(") == word.count(")")
    has_letter = bool(re.search(r"\w", word))
    return balanced and has_letter and word.strip("-") == word and not _NOT_IN_NAMES.search(word)
