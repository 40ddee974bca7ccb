"""The words that head a table's causes and its effects."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Literal, NamedTuple

from ..text import fold

# Pairs of headings, the cause's first.
_HEADINGS = (
    "from to, source target, src dst, src dest, src tgt, source dest, source destination, "
    "source sink, origin destination, cause effect, parent child, tail head, start end, "
    "exposure outcome, predictor outcome, predictor response, node1 node2, var1 var2, v1 v2, "
    "u v, v w, name to, von nach, von zu, quelle ziel, ursache wirkung, de à, de a, de vers, "
    "source cible, cause effet, causa efecto, causa effetto, origen destino, van naar"
)
_PAIRS = [tuple(pair.split()) for pair in _HEADINGS.split(", ")]
_CAUSES = {cause for cause, _ in _PAIRS}
_EFFECTS = {effect for _, effect in _PAIRS}
_FILLER = re.compile(
    r"(?<=\w)[\s_.-]*(?:node|variable|var|name|id|s)$|^(?:node|variable)[\s_.-]+(?=\D)"
)
# Without its partner, such a word does not say which end it is.
_VAGUE = re.compile(r"name|de|.|\w+\d")
# Headings that people also give to variables.
_ALSO_NAMES = re.compile(
    r"exposure|outcome|predictor|response|parent|child|start|end|origin|destination|tail|head"
    r"|.|\w+\d"
)
# Headings that can only mean an end. A "source" may be a citation, and an "effect" a size.
_ONLY_ENDS = {"from", "to", "cause", "parent", "child", "src", "dst", "tgt", "ursache", "causa"}
_ANOTHER = re.compile(r"^(?:other|another|second|third|2nd|3rd|extra|also|co)|\d+$")


class Ends(NamedTuple):
    """The places of the causes' column and the effects'."""

    cause: int
    effect: int


LEFT_TO_RIGHT = Ends(cause=0, effect=1)


def word_of(heading: object) -> str:
    """Return a heading without case, punctuation, or a filler such as "node"."""
    return _word_of(str(heading))


@lru_cache(maxsize=4096)  # Every cell is tried as a heading, and most come many times.
def _word_of(text: str) -> str:
    return re.sub(r"[\W_]", "", _FILLER.sub("", fold(text)))


def find_ends(header: Sequence[object]) -> Ends | None:
    """Return the places of the cause's and the effect's column, if the headings say."""
    words = list(map(word_of, header))
    if _CAUSES.isdisjoint(words):
        return None
    for cause, effect in _PAIRS:
        if words.count(cause) == words.count(effect) == 1:
            return Ends(words.index(cause), words.index(effect))
    return None


def names_no_direction(header: Sequence[object], ends: Ends) -> bool:
    """Return whether the ends are only numbered, as those of an undirected skeleton are.

    V1 and V2 are what R calls the columns of a table with no header, which reads left to right.
    """
    return word_of(header[ends.cause]) in ("node1", "var1")


def role_of(heading: object) -> Literal["cause", "effect"] | None:
    """Return the end that one heading names, if it does so by itself."""
    word = word_of(heading)
    if _VAGUE.fullmatch(word):
        return None
    if word in _CAUSES:
        return "cause"
    return "effect" if word in _EFFECTS else None


def may_name_a_variable(heading: object) -> bool:
    """Return whether the heading of an end is also a likely name for a variable."""
    return bool(_ALSO_NAMES.fullmatch(word_of(heading)))


def repeats_an_end(header: Sequence[object], ends: Ends, place: int) -> bool:
    """Return whether a column is headed as ``parent2`` is beside ``parent``."""
    stems = {_ANOTHER.sub("", word_of(header[end])) for end in ends} - {""}
    word = word_of(header[place])
    return word not in stems and word_of(_ANOTHER.sub("", word)) in stems


def rivals_an_end(header: Sequence[object], ends: Ends, place: int) -> bool:
    """Return whether a column that is not read as an end has as good a heading for one."""
    others = ["" if column in ends else heading for column, heading in enumerate(header)]
    return word_of(header[place]) in _ONLY_ENDS or place in (find_ends(others) or ())
