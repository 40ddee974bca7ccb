"""Make sure that what a table's reader leaves unread holds no edge.

Names come folded: those of the graph that was read, and the data's columns where they are known.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence, Set
from typing import Any

from ...errors import Caveat, FairPoolError
from ..text import fold, straighten
from .headings import Ends, find_ends, repeats_an_end, rivals_an_end
from .rows import SEPARATORS, Row, plain_cells

_ARROW = re.compile("->|<-|==>")
_LETTER = re.compile(r"[^\W\d_]")
_BULLET = re.compile(r"^\s*(?:[-*+>]|\d+[.)])\s+")
_YES_OR_NO = {"y", "n"}


def check_columns(
    header: Sequence[Any], rows: Mapping[str, Sequence[Any]], ends: Ends, names: Set[str]
) -> list[Caveat]:
    """Refuse an unread column that looks like variables. One with a few gets a caveat."""
    for column in (column for column in range(len(header)) if column not in ends):
        filled = {place: row for place, row in rows.items() if row[column] != ""}
        if repeats_an_end(header, ends, column):
            suspects = list(filled)
        elif rivals_an_end(header, ends, column):
            suspects = [place for place, row in filled.items() if _is_word(row[column])]
        elif {fold(row[column]) for row in filled.values()} <= _YES_OR_NO:
            continue
        else:
            suspects = [p for p, row in filled.items() if _names_a_third(row, column, ends, names)]
        if not suspects:
            continue
        row = rows[suspects[0]]
        caveat = Caveat(
            "unread text",
            f"{suspects[0]}: {row[column]!r:.60} under {header[column]!r} may be a remark on "
            f"{row[ends.cause]} -> {row[ends.effect]}, or the end of an edge",
            "Give each edge a row there, and delete the other column.",
            detail=f"Only the columns {header[ends.cause]!r} and {header[ends.effect]!r} are read.",
        )
        if 2 * len(suspects) >= len(filled):
            raise FairPoolError(caveat.message())
        return [caveat]
    return []


def _is_word(cell: object) -> bool:
    return isinstance(cell, str) and bool(_LETTER.search(cell))


def _names_a_third(row: Sequence[Any], column: int, ends: Ends, names: Set[str]) -> bool:
    """Return whether a cell is, or lists, variables other than the two of its own row."""
    if not _is_word(row[column]):  # A weight may equal a numbered variable.
        return False
    text = fold(row[column])
    parts = {text} if text in names else set(re.split(r"\s*(?:[,;|&+\n]|<?-+>|<-+)\s*", text))
    return parts <= names and not parts <= {fold(row[end]) for end in ends}


def check_prose(lines: Mapping[int, str], names: Set[str], where: str) -> None:
    """Refuse numbered lines of text, if one has an arrow or looks like part of a table."""
    for number, line in lines.items():
        if _ARROW.search(straighten(line, "(?!)")) or _is_like_a_row(line, names):
            raise FairPoolError(
                f"Line {number}: {line.strip()[:60]!r} is {where}. It may be a remark, or part of "
                "the graph. Keep one graph: move its edges in with the others, or delete it."
            )


def _is_like_a_row(line: str, names: Set[str]) -> bool:
    for separator in SEPARATORS:
        cells = [cell for cell in plain_cells(_BULLET.sub("", line), separator) if cell]
        n_names = len({fold(cell) for cell in cells} & names)
        # Sentences have spaces and commas too, so there the line must hold nothing else.
        has_only_a_pair = len(cells) == 2
        if find_ends(cells) and (separator != " " or has_only_a_pair):
            return True
        if n_names > 1 and (separator in "|\t" or n_names == len(cells)):
            return True
        if n_names and has_only_a_pair and separator in ",;" and all(map(str.isidentifier, cells)):
            return True
    return False


def check_quoted_lines(row: Row, separator: str, ends: Ends, names: Set[str]) -> None:
    """Refuse a row of several lines that may be several rows between two stray quotes."""
    own_pair = {row.cells[end] for end in ends if end < len(row.cells)}
    for number, line in enumerate(row.text.split("\n"), row.line):
        cells = plain_cells(line, separator)
        pair = [cells[end] for end in ends if end < len(cells) and cells[end]]
        if len(pair) < 2 or own_pair <= set(cells):
            continue
        is_full_row = len(cells) == len(row.cells) and not any(" " in cell for cell in pair)
        if is_full_row or any(fold(cell) in names for cell in pair):
            raise FairPoolError(
                f"Line {number}: {line.strip()[:60]!r} may be the edge {pair[0]} -> {pair[1]}, or "
                "part of a quoted cell of several lines. Close each quote on its own line."
            )


def edges_in_comments(comments: Sequence[Row], ends: Ends, names: Set[str]) -> Iterator[Caveat]:
    """Yield a caveat for the first comment that may be an edge whose first name starts with '#'."""
    for row in comments:
        if min(ends) > 0 or len(row.cells) <= max(ends):
            continue
        first, other = fold(row.cells[0].lstrip("# ")), fold(row.cells[max(ends)])
        if other in names and first not in names:
            yield Caveat(
                "unread text",
                f"line {row.line} is read as a comment, though it may be the edge "
                f"{row.cells[ends.cause]!r} -> {row.cells[ends.effect]!r}",
                "Quote a name that starts with '#', or delete the line.",
            )
            return
