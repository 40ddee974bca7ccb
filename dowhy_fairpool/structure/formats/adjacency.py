"""Read adjacency tables: plain ones, and causal-learn's, which mark both ends of an edge."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...errors import FairPoolError
from ..graphs import Graph
from ..text import fold
from .builder import GraphBuilder, arrow_between
from .headings import find_ends, role_of

_WORDS = {"": 0.0, "false": 0.0, "no": 0.0, "true": 1.0, "yes": 1.0, "x": 1.0}
# What people put on a diagonal. Elsewhere a dash may be a negative effect.
_NOTHING = re.compile(r"[-—.·/\\]+|n/?a")
_TAIL = -1
_HEAD = 1
_CIRCLE = 2
_ENDS = {_TAIL: "-", _HEAD: ">", _CIRCLE: "o"}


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
    marks_ends: bool = False,
) -> Graph:
    """Read a square table whose rows are in the order of its columns. A blank cell is ``""``.

    `marks_ends` says that it is causal-learn's. Otherwise a -1 opposite a 1 shows that.
    """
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
    marks_ends |= bool(((matrix == _TAIL) & (matrix.T == _HEAD)).any())
    for row, column in np.argwhere(np.triu((matrix != 0) | (matrix.T != 0))):
        first = names[row]
        second = names[column]
        there = matrix[row, column]
        back = matrix[column, row]
        remedy = "In causal-learn's form, put -1 at (cause, effect) and 1 at (effect, cause)"
        if row == column or (not marks_ends and not (there and back)):
            arrow = "->" if there else "<-"
        elif marks_ends and {there, back} <= set(_ENDS):
            arrow = arrow_between(_ENDS[there], _ENDS[back])
        elif marks_ends:
            raise FairPoolError(f"The marks between {first} and {second} are no edge. {remedy}.")
        else:
            arrow = "--"
            if not there == back == _TAIL:
                remedy = "Keep the cell at (cause, effect), and set the other to 0"
        builder.connect([first], arrow, [second], remedy)
    return builder.graph()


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
