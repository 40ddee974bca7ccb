"""Find the edge list or adjacency table in a DataFrame."""

from __future__ import annotations

from collections.abc import Set
from typing import Any

import numpy as np
import pandas as pd

from ...errors import Caveat, FairPoolError, listing
from ..graphs import Graph
from ..text import MAX_BYTES
from .adjacency import as_adjacency, is_mark
from .builder import with_caveats
from .edge_lists import read_edge_table
from .headings import LEFT_TO_RIGHT, find_ends, role_of
from .layout import check_row_names, headings_used_as_names


def read_frame(frame: pd.DataFrame, known: Set[str]) -> Graph:
    """Read a from/to table or an adjacency table. `known` holds the data's columns, folded."""
    if frame.size > MAX_BYTES:
        raise FairPoolError(f"The table is past the limit of {MAX_BYTES:,} cells. Shorten it.")
    header = list(map(_tidy, frame.columns))
    labels = list(map(_tidy, frame.index))
    cells = [[_tidy(cell) for cell in row] for row in frame.itertuples(index=False)]
    labelled = [[label, *row] for label, row in zip(labels, cells, strict=True)]
    is_numbered = pd.api.types.is_integer_dtype(frame.index)
    rows_are = _role_of_rows(frame)
    graph = None
    if header != [0, 1] or all(is_mark(cell) for row in cells for cell in row):
        graph = as_adjacency([frame.index.name or "", *header], labelled, rows_are=rows_are)
    if graph is None and is_numbered:
        graph = as_adjacency(header, cells, rows_are=rows_are)
    if graph is not None:
        return graph
    ends = find_ends(header) or (LEFT_TO_RIGHT if header == [0, 1] else None)
    if ends is None:
        raise FairPoolError(
            "An edge table needs the columns 'from' and 'to'. An adjacency table must list each "
            "variable once as a row and once as a column. This one's rows are "
            f"{listing(frame.index)} and its columns {listing(frame.columns)}. Rename them."
        )
    # pandas makes an index of the first column where a file's rows are longer than its header.
    if cells and not is_numbered and not any(frame.index.names):
        check_row_names(labels, cells, ends, known, "With its index, row 0")
    elif not is_numbered:
        header = [*header, frame.index.name or ""]
        cells = [[*row, label] for label, row in zip(labels, cells, strict=True)]
    caveats = []
    if len(header) == 2 and headings_used_as_names(header, cells, ends, known) == 2:
        statement = (
            f"{header[0]!r} and {header[1]!r} are read as headings, though they are variables too"
        )
        remedy = (
            "If they are the first edge, read the file with header=None; if not, rename the "
            "columns 'from' and 'to'."
        )
        caveats.append(Caveat("ambiguous header", statement, remedy))
    rows = {f"Row {n}": row for n, row in enumerate(cells)}
    return with_caveats(read_edge_table(header, rows, ends, known), caveats)


def _role_of_rows(frame: pd.DataFrame) -> str | None:
    """Return whether the rows are causes or effects, if the name of an axis says."""
    rows = role_of(frame.index.name)
    columns = role_of(frame.columns.name)
    if rows and rows == columns:
        raise FairPoolError(
            f"The table's rows ({frame.index.name!r}) and its columns ({frame.columns.name!r}) are "
            f"both named as the {rows}s. Name one axis 'cause' and the other 'effect'."
        )
    if rows is None and columns is not None:
        return "effect" if columns == "cause" else "cause"
    return rows


def _tidy(cell: Any) -> Any:
    if not pd.api.types.is_scalar(cell):
        return str(cell)
    if pd.isna(cell):
        return ""
    if isinstance(cell, str):
        return cell.strip()
    return cell.item() if isinstance(cell, np.generic) else cell
