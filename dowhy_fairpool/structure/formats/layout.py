"""Settle what a table's shape leaves open: whether its first row and column are data."""

from __future__ import annotations

import re
from collections.abc import Sequence, Set
from typing import Any

from ...errors import FairPoolError
from ..text import fold
from .headings import Ends, may_name_a_variable

_ROW_NUMBER = re.compile(r"(?:e|edge|r|row)?[ _]?\d+", re.IGNORECASE)


def headings_used_as_names(
    header: Sequence[Any], rows: Sequence[Sequence[Any]], ends: Ends, known: Set[str]
) -> int:
    """Return how many of the two headings are variables, as ``Exposure`` and ``V1`` may be.

    It is 0 where one of them can only be a heading. `known` holds the data's columns, folded.
    """
    pair = [header[end] for end in ends]
    below = {row[end] for row in rows if [row[end] for end in ends] != pair for end in ends}
    unused = [heading for heading in pair if heading not in below]
    if not all(map(may_name_a_variable, unused)):
        return 0
    if known:
        return 2 if all(fold(heading) in known for heading in unused) else 0
    is_series = len(unused) == 1 and all(str(heading)[-1].isdigit() for heading in pair)
    return 2 if is_series else 2 - len(unused)


def check_row_names(
    names: Sequence[Any], rows: Sequence[Sequence[Any]], ends: Ends, known: Set[str], place: str
) -> None:
    """Refuse a first column without a heading, unless it clearly only names the rows.

    R writes its row names so. But so does whoever adds a last column and forgets its heading.
    """
    causes, effects = ({row[end] for row in rows} for end in ends)
    texts = list(map(str, names))
    are_numbers = all(map(_ROW_NUMBER.fullmatch, texts))
    has_numbered_causes = any(_ROW_NUMBER.fullmatch(str(cause)) for cause in causes)
    are_own = len(set(texts)) == len(texts) and not {*names} & (causes | effects)
    ends_fit = bool(causes & effects) or known >= set(map(fold, causes | effects))
    if are_numbers and not has_numbered_causes:
        return
    if are_own and ends_fit and known.isdisjoint(map(fold, texts)):
        return
    shifted = [names[0], *rows[0]]
    raise FairPoolError(
        f"{place} has more cells than the header. It may be {shifted[ends.cause]} -> "
        f"{shifted[ends.effect]} with a remark after it, or {rows[0][ends.cause]} -> "
        f"{rows[0][ends.effect]} in a row named {names[0]!r}. Give every column a heading."
    )
