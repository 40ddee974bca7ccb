"""Read which way a table's rows point, from the columns beside their ends.

A mark that is not understood is never taken for ``->``.
"""

from __future__ import annotations

import html
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ...errors import Caveat, FairPoolError, prefixed
from ..text import fold, straighten
from .builder import ARROW
from .headings import Ends, word_of

# Headings: of a column that holds nothing but directions, of one that may, and of free text.
_DIRECTION = re.compile(r"(?:edge|arrow|link|causal)?(?:dir|direction|orientation)|arrow|richtung")
_KIND = re.compile(r"(?:edge|link|arc)?(?:type|kind|mark)|edge|link|arc|relation(?:ship)?")
_NOTE = re.compile(r"note|comment|remark")

_MARKUP = re.compile(r"</?(?:code|b|i|tt|em|strong)>|^[`'\"$]+|[`'\"$]+$|\\(?=\W)")
_BOLD = re.compile(r"(\*\*?|__?)(.+)\1")
_FORWARD = re.compile(r"[-=.~]*>+")
_ARROW_SIGNS = "\u2190\u2192\u2194\u219a-\u21ff\u2794-\u27bf\u27f5-\u27ff\u2b05\u2b0c◀◄"
_LIKE_AN_ARROW = re.compile(
    rf"(?=.*(?:[<>{_ARROW_SIGNS}]|[o@*][-=]|[-=][o@*]|\|-))[-=.~<>ox@*|?\ufe0f{_ARROW_SIGNS}]+"
    r"|\\\w*(?:left\w*arrow|gets)"
)
_WORDS = {"undirected": "--", "mutual": "--", "bidirected": "<->"}
# Words that turn an edge or take its direction away: in any column, and in a column of kinds.
_NOT_FORWARD = re.compile(
    r"(?:bi|non|un)[- ]?direct\w+|(?:two|both)[- ](?:ways?|directions)|reciprocal|backwards?"
    r"|reversed?|depends on|(?:is )?(?:(?:an? )?(?:effect|child|result) of|due to"
    r"|(?:caused|affected|influenced|determined|driven|explained) by)"
)
_NO_ARROW = re.compile(r"back|both|.* by|(?:is )?(?:confound|correlat|associat|covar)\w+(?: with)?")
# A column of directions often holds the effect's sign, which leaves the arrow as it is.
_FORWARD_OR_SIGN = re.compile(
    r"forwards?|directed|direct|causes?|to|right|one[- ]way|uni-?directional|\\to|\\rightarrow"
    r"|pos(?:itive)?|neg(?:ative)?|(?:in|de)creas\w+|up|down|inverse|mixed|[-+±/↑↓]+|[-+]?[\d.,]+"
)
_NO = ("false", "no", "n", "f", "0", "0.0")


class Directions:
    """The arrow of each row, from the cause's column to the effect's."""

    def __init__(
        self, header: Sequence[Any], rows: Mapping[str, Sequence[Any]], ends: Ends
    ) -> None:
        self._header = header
        self._rows = rows
        self._ends = ends
        self._words = {
            column: word_of(heading) for column, heading in enumerate(header) if column not in ends
        }
        #: The columns in which every cell must be understood.
        self._strict = set(filter(self._holds_directions, self._words))

    @property
    def are_given(self) -> bool:
        """Whether some column says which way the rows point."""
        return any(any(row[column] != "" for row in self._rows.values()) for column in self._strict)

    def by_row(self) -> dict[str, str]:
        """Return each row's arrow, or refuse."""
        arrows = {}
        for place, row in self._rows.items():
            with prefixed(place):
                arrows[place] = self._arrow_of(row)
        return arrows

    def _holds_directions(self, column: int) -> bool:
        word = self._words[column]
        marks = [_mark(row[column]) for row in self._rows.values() if row[column] != ""]
        n_arrows = sum(bool(re.match("<-|-+>", mark)) for mark in marks)
        mostly_arrows = 2 * n_arrows >= len(marks) and not _NOTE.fullmatch(word)
        return mostly_arrows or bool(_DIRECTION.fullmatch(word))

    def _arrow_of(self, row: Sequence[Any]) -> str:
        found = {self._arrow_in(row, column) for column in self._words} - {""}
        if len(found) > 1:
            raise FairPoolError(f"Its cells say both {' and '.join(sorted(found))}. Keep one.")
        return found.pop() if found else "->"

    def _arrow_in(self, row: Sequence[Any], column: int) -> str:
        """Return the arrow that one cell shows, as those of Gephi and DAGitty do, or ``""``."""
        word = self._words[column]
        text = _mark(row[column])
        signs = text.replace(" ", "")
        is_note = bool(_NOTE.fullmatch(word))
        if not text or (is_note and not text.strip("-")):
            return ""
        if _FORWARD.fullmatch(signs):
            return self._as_seen("->", row, column)
        if re.fullmatch(ARROW, text):
            return self._as_seen(re.sub("-+", "-", text) if text.strip("-") else "--", row, column)
        if text in _WORDS:
            return _WORDS[text]
        if text in ("o->", "<-o", "o-o"):
            return self._as_seen(text, row, column)
        if word == "directed" and text in _NO:
            return "--"
        if _LIKE_AN_ARROW.fullmatch(signs) or (not is_note and self._is_doubtful(row, column)):
            raise self._two_readings(row, column, "is not a known direction")
        return ""

    def _is_doubtful(self, row: Sequence[Any], column: int) -> bool:
        word = self._words[column]
        text = _mark(row[column])
        if column in self._strict:
            cause, effect = (fold(row[end]) for end in self._ends)
            repeats_the_edge = re.split(r"\s*-+>\s*", text) == [cause, effect]
            return not (repeats_the_edge or _FORWARD_OR_SIGN.fullmatch(text))
        if word in _WORDS or _NOT_FORWARD.fullmatch(word):  # A column of yes and no.
            return text not in _NO
        return bool(
            _NOT_FORWARD.fullmatch(text) or (_KIND.fullmatch(word) and _NO_ARROW.fullmatch(text))
        )

    def _as_seen(self, arrow: str, row: Sequence[Any], column: int) -> str:
        """Refuse an arrow that points one way on the page, and the other way by the headings."""
        cause, effect = self._ends
        plain = arrow.strip("o")
        if effect < cause and (plain == "<-" or (plain == "->" and effect < column < cause)):
            raise self._two_readings(row, column, "is unclear with the effects on the left")
        return arrow

    def _two_readings(self, row: Sequence[Any], column: int, problem: str) -> FairPoolError:
        cause, effect = (row[end] for end in self._ends)
        return FairPoolError(
            f"{row[column]!r:.60} under {self._header[column]!r} {problem}: it may mean {cause} -> "
            f"{effect} or {cause} <- {effect}. With the causes' column first, write '->', '<-', or "
            "'<->' for a hidden common cause; or delete the column."
        )

    def caveats(self) -> Iterator[Caveat]:
        """Yield a caveat for the first -1 that may be meant to turn an edge."""
        for place, row in self._rows.items():
            for column in sorted(self._strict):
                if _mark(row[column]) in ("-1", "-1.0"):
                    yield Caveat(
                        "ambiguous edge",
                        f"{place}: -1 under {self._header[column]!r} is read as the effect's sign, "
                        "and turns no edge",
                        "Head the column 'sign', or write '<-' to turn one.",
                    )
                    return


def _mark(cell: object) -> str:
    """Return a cell without the markup or the typesetting that a page puts around an arrow."""
    text = straighten(fold(html.unescape(str(cell))), "(?!)")
    if bold := _BOLD.fullmatch(text):
        text = bold[2] if bold[2].strip("-*") else text
    return straighten(_MARKUP.sub("", text), "(?!)").strip()
