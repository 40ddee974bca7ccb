"""Find the edge list or adjacency table in a DataFrame, a CSV file or a Markdown table."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...errors import FairPoolError, listing
from ..graphs import Graph
from ..text import MAX_BYTES, fold
from .adjacency import is_mark, read_adjacency
from .edge_lists import find_ends, read_edge_table

_SEPARATORS = (",", ";", "\t", "|", " ")
_MOST_TITLE_LINES = 10


def read_frame(frame: pd.DataFrame) -> Graph:
    """Read a from/to table or an adjacency table."""
    if frame.size > MAX_BYTES:
        raise FairPoolError(f"The table is past the limit of {MAX_BYTES:,} cells. Shorten it.")
    header = [_tidy(name) for name in frame.columns]
    cells = [[_tidy(cell) for cell in row] for row in frame.itertuples(index=False)]
    labelled = [[_tidy(label), *row] for label, row in zip(frame.index, cells, strict=True)]
    all_marks = header != [0, 1] or all(is_mark(cell) for row in cells for cell in row)
    graph = _as_adjacency(["", *header], labelled) if all_marks else None
    if graph is None and pd.api.types.is_integer_dtype(frame.index):
        graph = _as_adjacency(header, cells)
    if graph is not None:
        return graph
    if ends := find_ends(header) or ((0, 1) if header == [0, 1] else None):
        return read_edge_table(header, {f"Row {n}": row for n, row in enumerate(cells)}, ends)
    raise FairPoolError(
        "An edge table needs the columns 'from' and 'to'. An adjacency table must list each "
        f"variable once as a row and once as a column. This one's rows are {listing(frame.index)} "
        f"and its columns {listing(frame.columns)}. Rename them."
    )


def read_delimited(text: str, known: Collection[str] = ()) -> Graph | None:
    """Read a table from text, or return None if the text holds none."""
    for separator in _SEPARATORS:
        rows = _split(text, separator) if separator in text else {}
        for line, header in list(rows.items())[:_MOST_TITLE_LINES]:
            if any(re.search(r"->|<-|[{}→←]", cell) for cell in header):
                break
            if sum(cell != "" for cell in header) > 1:
                body = {number: row for number, row in rows.items() if number > line}
                if (graph := _as_table(header, body, separator)) is not None:
                    return graph
                if separator == " " or _looks_like_an_edge(header, body):
                    break
    return _without_header(text, known)


def _tidy(cell: Any) -> Any:
    if not pd.api.types.is_scalar(cell):
        return str(cell)
    if pd.isna(cell):
        return ""
    return (
        cell.strip()
        if isinstance(cell, str)
        else cell.item()
        if isinstance(cell, np.generic)
        else cell
    )


def _split(text: str, separator: str) -> dict[int, list[str]]:
    """Return the rows that hold something, by line, without comments and Markdown's rulers."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=False)
    try:
        rows = [(reader.line_num, [_unquoted(cell) for cell in row]) for row in reader]
    except csv.Error:
        return {}
    return {
        line: row
        for line, row in rows
        if re.search(r"[^-:\s]", "".join(row)) and not re.match(r"#\s|sep=", "".join(row))
    }


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    return cell[1:-1].strip() if re.fullmatch(r"['‘].+['’]|[“„«].+[”“»]", cell) else cell


def _looks_like_an_edge(row: list[str], body: Mapping[int, list[str]]) -> bool:
    """Tell a row of data from a title: one of its names comes again."""
    return not {cell for cell in row if cell}.isdisjoint(itertools.chain(*body.values()))


def _as_table(header: list[str], body: Mapping[int, list[str]], separator: str) -> Graph | None:
    if not body:
        return None
    # R leaves the corner out above its row names.
    if all(len(row) == len(header) + 1 and row[-1] for row in body.values()):
        header = ["", *header]
    width = max(len(header), *map(len, body.values()))
    header, *cells = [row + [""] * (width - len(row)) for row in (header, *body.values())]
    used = [i for i in range(width) if header[i] or any(row[i] for row in cells)]
    header, *cells = [[row[i] for i in used] for row in (header, *cells)]
    if (graph := _as_adjacency(header, cells)) is not None:
        return graph
    if not (ends := find_ends(header)):
        if (
            separator != " "
            and len(header) > 2
            and not header[0]
            and all(is_mark(row[1]) for row in cells)
        ):
            raise FairPoolError(
                "An adjacency table must list each variable once as a row and once as a column, "
                f"but its rows are {listing(row[0] for row in cells)} and its columns "
                f"{listing(header[1:])}."
            )
        return None
    if separator == " " and any(re.search("->|<-", row[end]) for row in cells for end in ends):
        return None
    rows = {f"Line {line}": row for line, row in zip(body, cells, strict=True)}
    last_heading = max(place for place, heading in enumerate(header) if heading)
    for place, row in rows.items():
        if any(row[last_heading + 1 :]):
            raise FairPoolError(
                f"{place} has more cells than the header. Give each edge a line, and quote a name "
                f"that holds {separator!r}."
            )
    return read_edge_table(header, rows, ends)


def _as_adjacency(header: list[Any], rows: list[list[Any]]) -> Graph | None:
    """Read the table if it is square, with or without a column of names."""
    for place in range(len(header)) if len(rows) == len(header) - 1 > 1 else ():
        headings, names = header[:place] + header[place + 1 :], [row[place] for row in rows]
        key: Callable[[Any], Any] = fold if set(headings) != set(names) else lambda name: name
        columns = {key(cell): column for column, cell in enumerate(header) if column != place}
        if len(columns) == len(rows) and set(columns) == set(map(key, names)):
            cells: list[Any] = [[row[columns[key(name)]] for name in names] for row in rows]
            # A corner such as "to \ from" says that the rows are the effects.
            transposed = find_ends(re.split(r"[\\/]", str(header[place]))) == (1, 0)
            return read_adjacency(names, list(zip(*cells, strict=True)) if transposed else cells)
    square = len(rows) == len(header) == len(set(header) - {""})
    if square and not find_ends(header) and all(is_mark(cell) for row in rows for cell in row):
        return read_adjacency(header, rows)
    return None


def _without_header(text: str, known: Collection[str]) -> Graph | None:
    """Read two columns of names, if the first line is clearly an edge too."""
    if re.search(r"->|<-|--|[{}\[→←↔]", text):
        return None
    names = set(map(fold, known))
    for separator in _SEPARATORS[:-1]:
        rows = _split(text, separator)
        if len(rows) > 1 and all(len(row) == 2 and all(row) for row in rows.values()):
            line, first = next(iter(rows.items()))
            others = {number: row for number, row in rows.items() if number > line}
            if not (_looks_like_an_edge(first, others) or names >= set(map(fold, first))):
                raise FairPoolError(
                    f"Line {line}: {first} may be a header or an edge. Head the columns 'from' "
                    "and 'to'."
                )
            return read_edge_table(["", ""], {f"Line {n}": row for n, row in rows.items()}, (0, 1))
    return None
