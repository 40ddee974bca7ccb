"""Read a matrix that marks both ends of each edge, as causal-learn's PC, GES and FCI give it.

The cell in row i and column j is the mark at i: -1 for a tail, 1 for an arrowhead, 2 for a circle.
pcalg's ``amat.pag`` looks alike, but has the mark at j there: 1 for a circle, 2 for an arrowhead,
3 for a tail. The two agree on ``o->``, and what is ``<->`` in one is ``o-o`` in the other.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import FairPoolError
from ...runtime.arrays import Array
from .builder import GraphBuilder, arrow_between

_TAIL = -1
_HEAD = 1
_CIRCLE = 2
_ENDS = {_TAIL: "-", _HEAD: ">", _CIRCLE: "o"}
_CAUSAL_LEARNS_FORM = "In causal-learn's form, put -1 at (cause, effect) and 1 at (effect, cause)"
_WAY_IN = (
    "Pass causal-learn's own graph object. For pcalg's amat.pag, or any other marks, write the "
    "edges as text, with ->, <->, o-> and o-o"
)


def has_end_marks(matrix: Array) -> bool:
    """Return whether a matrix is one of end marks, and not of edges and their weights."""
    if ((matrix == _TAIL) & (matrix.T == _HEAD)).any():
        return True
    marks = matrix[matrix != 0]
    has_both_ends = ((matrix != 0) == (matrix.T != 0)).all() and not matrix.diagonal().any()
    # Ones alone are the usual way to write undirected edges.
    return bool(has_both_ends and (marks == np.rint(marks)).all() and (marks != 1).any())


def connect_by_marks(
    builder: GraphBuilder, names: Sequence[Any], matrix: Array, is_causal_learns: bool
) -> None:
    """Add a matrix's edges, or refuse a mark that is not known or can be read in two ways."""
    pairs = np.argwhere(np.triu((matrix != 0) | (matrix.T != 0)))
    for row, column in pairs:
        marks = matrix[row, column], matrix[column, row]
        if row != column and not set(marks) <= set(_ENDS):
            remedy = _WAY_IN if all(marks) else _CAUSAL_LEARNS_FORM
            raise FairPoolError(
                f"The marks between {names[row]} and {names[column]} are no edge: {marks[0]:g} and "
                f"{marks[1]:g}. A known mark is -1, 1 or 2. {remedy}."
            )
    if not is_causal_learns:
        _check_one_reading(names, matrix)
    for row, column in pairs:
        ends = matrix[row, column], matrix[column, row]
        arrow = "->" if row == column else arrow_between(*(_ENDS[mark] for mark in ends))
        builder.connect([names[row]], arrow, [names[column]], _CAUSAL_LEARNS_FORM)


def _check_one_reading(names: Sequence[Any], matrix: Array) -> None:
    """Refuse a matrix with no tail beside another mark, unless it cannot be misread as pcalg's.

    In ``a *-> b o-o c``, a is always joined to c (Zhang 2008, rule 1). So a pair of equal marks
    beside such an arrow is ``<->``, which shows whose marks they are.
    """
    if ((matrix == _TAIL) & (matrix.T > 0)).any():
        return
    points_to = (matrix == _CIRCLE) & (matrix.T == _HEAD)  # a o-> b, in either form
    is_apart = (matrix == 0) & ~np.eye(len(matrix), dtype=bool)
    # [b, c]: some a points to b, and is not joined to c.
    must_be_bidirected = points_to.T.astype(float) @ is_apart > 0
    ones, twos = ((matrix == mark) & (mark == matrix.T) for mark in (_HEAD, _CIRCLE))
    if (ones & must_be_bidirected).any():
        return
    for row, column in np.argwhere(ones | (twos & must_be_bidirected)):
        raise FairPoolError(
            f"The marks between {names[row]} and {names[column]} can mean a hidden cause (<->) or "
            f"an open direction (o-o), as causal-learn and pcalg write them differently. {_WAY_IN}."
        )
