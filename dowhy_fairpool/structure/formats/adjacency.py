"""Read adjacency tables: plain ones, and causal-learn's, which mark both ends of an edge."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import FairPoolError
from ..graphs import Graph
from ..text import fold
from .builder import GraphBuilder, undirected

_WORDS = {"": 0.0, "false": 0.0, "no": 0.0, "true": 1.0, "yes": 1.0, "x": 1.0}
_TAIL, _HEAD = -1, 1


def read_adjacency(names: Sequence[Any], cells: Sequence[Sequence[Any]]) -> Graph:
    """Read a square table whose rows are in the order of its columns. A blank cell is ``""``."""
    matrix = np.array([[_number(cell) for cell in row] for row in cells]).reshape(
        len(names), len(names)
    )
    for row, column in np.argwhere(~np.isfinite(matrix)):
        raise FairPoolError(
            f"The adjacency table's cell in row {names[row]!r}, column {names[column]!r} is not a "
            "number. Write 1 where the row causes the column, and 0 or nothing elsewhere."
        )
    builder = GraphBuilder()
    for name in names:
        builder.add_node(name)
    marks_ends = bool(((matrix == _TAIL) & (matrix.T == _HEAD)).any())
    for row, column in np.argwhere(np.triu((matrix != 0) | (matrix.T != 0))):
        first, second, there, back = (
            names[row],
            names[column],
            matrix[row, column],
            matrix[column, row],
        )
        if row == column or (not marks_ends and not (there and back)):
            arrow = "->" if there else "<-"
        elif marks_ends and _HEAD in (there, back) and {there, back} <= {_TAIL, _HEAD}:
            arrow = "<" * int(there == _HEAD) + "-" + ">" * int(back == _HEAD)
        elif marks_ends or there == back == _TAIL:
            raise undirected(
                first,
                second,
                "In causal-learn's form, put -1 at (cause, effect) and 1 at (effect, cause)",
            )
        else:
            raise undirected(
                first, second, "Keep the cell at (cause, effect), and set the other to 0"
            )
        builder.connect([first], arrow, [second])
    return builder.graph()


def is_mark(cell: object) -> bool:
    """Return whether a cell could stand inside an adjacency table."""
    return math.isfinite(_number(cell))


def _number(cell: Any) -> float:
    if isinstance(cell, str) and fold(cell) in _WORDS:
        return _WORDS[fold(cell)]
    try:
        return float(cell.replace(",", ".") if isinstance(cell, str) else cell)
    except (TypeError, ValueError, OverflowError):
        return math.nan
