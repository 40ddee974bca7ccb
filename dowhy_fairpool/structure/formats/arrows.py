"""Read plain ``a -> b`` lines."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection
from itertools import pairwise

from ...errors import FairPoolError, listing, prefixed, warn
from ..graphs import Graph
from ..text import fold, unquote
from .builder import ARROW, GraphBuilder, undirected

_QUOTED = r'"(?:[^"\\]|\\.)*"|`[^`]*`'
_TOKEN = re.compile(
    rf"(?P<quoted>{_QUOTED})|(?P<arrow>{ARROW})|(?P<latent>\[\s*latent\s*\])|(?P<comma>[,{{}}])"
    rf'|(?P<end>;)|(?P<word>(?:(?!{ARROW})[^\s,;{{}}"`\[])+)|(?P<stray>\S)'
)
_NOT_IN_NAMES = re.compile(r"[<>=|\]?:~\u2190-\u21ff\u2794-\u27ff\ue000-\uf8ff]")


def read_arrows(text: str, known: Collection[str] = ()) -> Graph:
    """Read straightened lines. Words that together spell a `known` name are one name."""
    reader = _Reader({fold(name) for name in known})
    for number, line in enumerate(text.split("\n"), start=1):
        with prefixed(f"Line {number}"):
            reader.read_line(line)
    reader.warn_of_split_names()
    return reader.builder.graph()


class _Reader:
    def __init__(self, known: set[str]) -> None:
        self.builder = GraphBuilder()
        self._known = known
        self._phrases: dict[str, set[str]] = defaultdict(set)

    def read_line(self, line: str) -> None:
        ends: list[list[str]] = [[]]
        arrows: list[str] = []
        words: list[str] = []
        declared = False
        for match in _TOKEN.finditer(line + " ;"):
            kind, token = match.lastgroup, match[0]
            if kind in ("word", "stray"):
                words.append(token)
                continue
            ends[-1] += self._names(words)
            words = []
            if kind == "quoted":
                ends[-1].append(unquote(token))
                declared = True
            elif kind == "latent" and ends[-1]:
                self.builder.add_node(ends[-1][-1], {"latent": True})
                declared = True
            elif kind == "arrow":
                arrows.append(token)
                ends.append([])
            elif kind == "end":
                self._add(ends, arrows, declared)
                ends, arrows, declared = [[]], [], False

    def _add(self, ends: list[list[str]], arrows: list[str], declared: bool) -> None:
        if arrows and not all(ends):
            raise FairPoolError("An arrow lacks a name at one end. Write 'a -> b' on one line.")
        lone = declared or re.fullmatch(r"\w*", " ".join(ends[0]))
        if not arrows and not lone:
            raise FairPoolError(
                f"{' '.join(ends[0])[:60]!r} has no arrow. Write 'a -> b', start a comment with "
                "'#', quote a lone name, or pass a file as a pathlib.Path."
            )
        for end in ends:
            for name in end:
                self.builder.add_node(name)
        for (left, right), arrow in zip(pairwise(ends), arrows, strict=True):
            self.builder.connect(left, arrow, right)

    def _names(self, words: list[str]) -> list[str]:
        if words and fold(" ".join(words)) in self._known:
            return [" ".join(words)]
        if "-" in words[1:-1]:
            raise undirected(words[words.index("-", 1) - 1], words[words.index("-", 1) + 1])
        for word in words:
            if _NOT_IN_NAMES.search(word) or not re.search(r"\w", word) or word.strip("-") != word:
                raise FairPoolError(
                    f"{word[:60]!r} is neither a name nor an arrow. Write edges as 'a -> b', and "
                    "put an unusual name between double quotes."
                )
        phrase = " ".join(words)
        for word in words:
            self._phrases[word].add(phrase)
        return words

    def _is_never_apart(self, word: str) -> bool:
        return len(self._phrases[word]) == 1 and fold(word) not in self._known

    def warn_of_split_names(self) -> None:
        """Warn of words that only ever stand together, since they may be one name."""
        suspects = {
            phrase
            for phrase in set().union(*self._phrases.values())
            if " " in phrase and all(map(self._is_never_apart, phrase.split()))
        }
        if suspects:
            warn(
                f"Each word of {listing(map(repr, sorted(suspects)))} is read as a variable of its "
                "own. Put commas between variables, or double quotes around a name with spaces."
            )
