"""Read edges that come as pairs, or as a table with a column for each end."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence, Set
from typing import Any

from ...errors import Caveat, FairPoolError, prefixed
from ..graphs import Graph, by_name
from ..text import fold
from .builder import GraphBuilder
from .directions import Directions
from .headings import Ends, find_ends, may_name_a_variable, names_no_direction, role_of, word_of
from .unread import check_columns

_DITTO = re.compile(r"[\"'“”„‘’〃″^]+|-[\"”]-|ditto")
# An arrow, or half of a pair of quotes. After a digit, a quote means inches.
_STRAY_MARK = re.compile(r'->|<-|[→←]|^["“][^"”]*$|^[^"“]*[^\d"“]["”]$')


def read_pairs(pairs: Iterable[Any]) -> Graph:
    """Read ``(cause, effect)`` pairs."""
    builder = GraphBuilder()
    for pair in pairs:
        ends = list(pair) if isinstance(pair, list | tuple) else []
        if len(ends) == 3 and isinstance(ends[2], dict):  # As networkx lists edges with their data.
            ends.pop()
        if len(ends) != 2 or not all(isinstance(end, str | int) for end in ends):
            raise FairPoolError(
                f"{pair!r:.60} is not an edge. Give each as a pair of names: (cause, effect)."
            )
        builder.add_edge(ends[0], "->", ends[1])
    return builder.graph()


def read_edge_table(
    header: Sequence[Any], rows: Mapping[str, Sequence[Any]], ends: Ends, known: Set[str]
) -> Graph:
    """Read rows, keyed by how a message names them. A blank cell is ``""``."""
    rows = _rows_of_edges(header, rows, ends, known)
    builder = GraphBuilder()
    lone = {}
    directions = Directions(header, rows, ends)
    if names_no_direction(header, ends) and not directions.are_given:
        statement = (
            f"the header {header[ends.cause]},{header[ends.effect]} names no direction, and each "
            "row is read as an arrow from the first to the second"
        )
        remedy = (
            "If that is right, head the columns 'from,to'. If not, add a column 'direction' of "
            "'--' for possible_graphs."
        )
        builder.caveats.append(Caveat("ambiguous header", statement, remedy))
    for place, arrow in directions.by_row().items():
        cause, effect = (rows[place][end] for end in ends)
        with prefixed(place):
            if cause == "":
                raise FairPoolError("The edge has no cause. Fill in both ends in every row.")
            for name in (cause, effect):
                if _DITTO.fullmatch(fold(name)):
                    raise FairPoolError(f"{name!r} is a ditto mark. Write the name out.")
            if effect == "":
                lone[cause] = place
            else:
                builder.add_edge(cause, arrow, effect)
    for name, place in lone.items():
        if name not in builder.nodes:
            raise FairPoolError(f"{place}: {name!r} has no effect. Fill it in, or delete the row.")
    builder.caveats += directions.caveats()
    builder.caveats += check_columns(header, rows, ends, known | set(map(fold, builder.nodes)))
    builder.caveats += _ambiguous_names(builder.nodes)
    return builder.graph()


def _rows_of_edges(
    header: Sequence[Any], rows: Mapping[str, Sequence[Any]], ends: Ends, known: Set[str]
) -> dict[str, Sequence[Any]]:
    """Leave out blank rows and repeats of the header, and refuse the header of another table."""
    filled = {place: row for place, row in rows.items() if any(cell != "" for cell in row)}
    places = list(filled)
    own_words = _words(header)
    # For each name, the pairs that it is in. A heading is only ever in one.
    company = defaultdict(set)
    for row in filled.values():
        for end in ends:
            company[row[end]].add(frozenset(fold(row[other]) for other in ends))
    for place in places:
        row = filled[place]
        pair = [filled[place][end] for end in ends]
        if not _is_like_a_header(row, ends) or known >= set(map(fold, pair)):
            continue
        words = _words(row)
        is_name = [len(company[cell]) > 1 or _is_one_of_a_series(cell, company) for cell in pair]
        if all(is_name):
            continue
        if words == own_words:
            del filled[place]
            continue
        # A table has at least one row, so neither the first row nor the last starts another.
        is_edge = any(is_name) or place in (places[0], places[-1])
        if not is_edge or set(words) == set(own_words):
            raise FairPoolError(
                f"{place} may be the edge {pair[0]} -> {pair[1]}, or the header of a second "
                "table. Put all edges under one header, or write them as 'a -> b'."
            )
    return filled


def _words(row: Sequence[Any]) -> list[str]:
    return list(map(word_of, row))


def _is_like_a_header(row: Sequence[Any], ends: Ends) -> bool:
    cause, effect = (row[end] for end in ends)
    is_turned = role_of(cause) == "effect" or role_of(effect) == "cause"
    has_only_headings = not (may_name_a_variable(cause) or may_name_a_variable(effect))
    return find_ends(row) is not None or (is_turned and has_only_headings)


def _is_one_of_a_series(word: object, names: Iterable[Any]) -> bool:
    """Return whether a word such as V1 belongs with variables such as V3."""
    numbered = re.fullmatch(r"(.+)[12]", str(word))
    if numbered is None:
        return False
    later = re.compile(rf"{re.escape(numbered[1])}(?:[3-9]|\d\d+)")
    return any(later.fullmatch(str(name)) for name in names)


def _ambiguous_names(names: Collection[str]) -> Iterator[Caveat]:
    """Find what cuts a path in a typed table: two spellings, or a list in one cell."""
    spellings = Counter(map(_letters, names))
    twice = [name for name in names if spellings[_letters(name)] > 1]
    parts = {name: re.split(r"[,;|&+\n\t]", str(name)) for name in names}
    lists = [
        n
        for n, each in parts.items()
        if len(each) > 1 and any(_letters(p) in spellings for p in each)
    ]
    marked = [name for name in names if _STRAY_MARK.search(str(name))]
    if doubtful := {*twice, *lists, *marked}:
        statement = "{} are read as variables of their own"
        remedy = "Spell each variable one way, and give each edge a row."
        yield Caveat("ambiguous name", statement, remedy, by_name(doubtful))


def _letters(name: object) -> str:
    """Return a name without case, width, markup or the punctuation around it."""
    text = unicodedata.normalize("NFKC", re.sub(r"</?\w+>|&nbsp;", "", fold(name)))
    return re.sub(r"[\s_-]+", " ", text).strip(" .,;:*`'\"“”").lstrip("#")
