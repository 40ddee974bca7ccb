"""Read adjacency tables: plain ones here, and those that mark both ends in `end_marks`."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...errors import FairPoolError
from ...runtime.arrays import Array
from ..graphs import Graph
from ..text import fold
from .builder import GraphBuilder
from .end_marks import connect_by_marks, has_end_marks
from .headings import find_ends, role_of

_WORDS = {"": 0.0, "false": 0.0, "no": 0.0, "true": 1.0, "yes": 1.0, "x": 1.0}
# What people put on a diagonal. Elsewhere a dash may be a negative effect.
_NOTHING = re.compile(r"[-—.·/\\]+|n/?a")


def as_adjacency(
    header: list[Any], rows: list[list[Any]], *, rows_are: str | None = None
) -> Graph | None:
    """Read the table if it is square, with or without a column of names.

    `rows_are` is "cause" or "effect", where the names of a DataFrame's axes say so.
    """
    for place in range(len(header)) if len(rows) == len(header) - 1 > 1 else ():
        headings = header[:place] + header[place + 1 :]
        names = [row[place] for row in rows]
        key: Callable[[Any], Any] = fold if set(headings) != set(names) else lambda name: name
        columns = {key(cell): column for column, cell in enumerate(header) if column != place}
        if len(columns) == len(rows) and set(columns) == set(map(key, names)):
            cells = [[row[columns[key(name)]] for name in names] for row in rows]
            return read_adjacency(names, cells, rows_are=rows_are or _role_of_rows(header[place]))
    square = len(rows) == len(header) == len(set(header) - {""})
    if square and not find_ends(header) and all(is_mark(cell) for row in rows for cell in row):
        return read_adjacency(header, rows, rows_are=rows_are)
    return None


def _role_of_rows(corner: object) -> str | None:
    """Read a corner such as "to/from", which names the rows and then the columns."""
    halves = re.split(r"[\\/]", str(corner))
    roles = [role for word in re.findall(r"[^\W_]+", str(corner)) if (role := role_of(word))]
    if find_ends(halves) == (1, 0) or (len(halves) == 2 and roles == ["effect", "cause"]):
        return "effect"
    if roles[:1] == ["effect"]:
        raise FairPoolError(
            f"The adjacency table's corner {corner!r} may say that its rows are the effects, or "
            "that its columns are. Write 'effect/cause' there if each column causes its rows, and "
            "'cause/effect' if each row causes its columns."
        )
    return None


def read_adjacency(
    names: Sequence[Any],
    cells: Sequence[Sequence[Any]],
    *,
    rows_are: str | None = None,
    is_causal_learns: bool = False,
) -> Graph:
    """Read a square table whose rows are in the order of its columns. A blank cell is ``""``."""
    matrix = np.array([[_number(cell) for cell in row] for row in cells]).reshape(
        len(names), len(names)
    )
    for place in range(len(names)):
        if _NOTHING.fullmatch(fold(cells[place][place])):
            matrix[place, place] = 0
    for row, column in np.argwhere(~np.isfinite(matrix)):
        raise FairPoolError(
            f"The adjacency table's cell in row {names[row]!r}, column {names[column]!r} is not a "
            "number. Write 1 where the row causes the column, and 0 or nothing elsewhere."
        )
    if rows_are == "effect":
        matrix = matrix.T
    builder = GraphBuilder()
    for name in names:
        builder.add_node(name)
    if is_causal_learns or has_end_marks(matrix):
        connect_by_marks(builder, names, matrix, is_causal_learns)
        return builder.graph()
    for row, column in np.argwhere(np.triu((matrix != 0) | (matrix.T != 0))):
        is_both_ways = row != column and matrix[row, column] and matrix[column, row]
        arrow = "--" if is_both_ways else "->" if matrix[row, column] else "<-"
        remedy = "Keep the cell at (cause, effect), and set the other to 0"
        builder.connect([names[row]], arrow, [names[column]], remedy)
    for row, column in np.argwhere(np.triu(_of_unknown_order(cells))):
        builder.leave_unordered(names[row], names[column])
    return builder.graph()


def _of_unknown_order(cells: Sequence[Sequence[Any]]) -> Array:
    """Return the cells in which a LiNGAM has NaN, since it found no order for the two variables.

    A NaN comes here as a blank. Where people leave cells blank for no edge, they do so opposite an
    edge too. A LiNGAM writes a 0 there and on the diagonal, and has NaN on both sides of a pair.
    """
    is_blank = np.array([[cell == "" for cell in row] for row in cells], dtype=bool)
    if is_blank.size and not is_blank.diagonal().any() and (is_blank == is_blank.T).all():
        return is_blank
    return np.zeros((len(cells), len(cells)), dtype=bool)


def is_mark(cell: object) -> bool:
    """Return whether a cell could stand inside an adjacency table."""
    return math.isfinite(_number(cell)) or bool(_NOTHING.fullmatch(fold(cell)))


def _number(cell: Any) -> float:
    if isinstance(cell, str) and fold(cell) in _WORDS:
        return _WORDS[fold(cell)]
    try:
        return float(cell.replace(",", ".") if isinstance(cell, str) else cell)
    except (TypeError, ValueError, OverflowError):
        return math.nan
