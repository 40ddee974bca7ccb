"""Penalise second differences (Eilers and Marx 1996), so that a score does not zigzag.

Noise lowers a rank gap, so a budget rewards every chance wiggle. On equal segments of [0, 1], the
m-th bending mode of unit variance has a roughness near ``(pi * (m + 0.5)) ** 4``. The penalty is
scaled so that it halves the first mode beyond a number's free bends, and all but removes the later
ones. A straight line costs nothing.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ...models.regression.blocks import Block, Interaction, Spline
from ...models.regression.effects import Axis
from ...runtime.arrays import Array
from .piecewise import Ramps, RampsAroundHeaps


def roughness_of(block: Block, free_bends: Mapping[int, int]) -> Array:
    """Return the penalty matrix of a block's weights, for each unit of the rows' information."""
    bends = [free_bends[place] for place in block.parents]
    if isinstance(block, Spline):
        return _of_heights(block.knots, bends[0])[1:-1, 1:-1]
    if isinstance(block, Ramps) and not isinstance(block, RampsAroundHeaps):
        to_heights = np.tri(block.size + 1, block.size, k=-1)
        return np.asarray(to_heights.T @ _of_heights(block.knots, bends[0]) @ to_heights)
    if isinstance(block, Interaction):
        # The mean roughness of the table's rows, plus that of its columns.
        first, second = _along(block.first, bends[0]), _along(block.second, bends[1])
        of_first = np.kron(first, np.eye(len(second))) / block.second.size
        return np.asarray(of_first + np.kron(np.eye(len(first)), second) / block.first.size)
    return np.zeros((block.size, block.size))


def _along(axis: Axis, n_bends: int) -> Array:
    """Return the penalty along an axis, whose first level has no weight. Labels have none."""
    if axis.knots is None:
        return np.zeros((axis.size - 1, axis.size - 1))
    return _of_heights(axis.knots, n_bends)[1:, 1:]


def _of_heights(knots: Array, n_bends: int) -> Array:
    """Return the penalty on the heights at some knots."""
    widths = np.diff(knots)
    slopes = np.diff(np.eye(len(knots)), axis=0) / widths[:, None]  # (n_segments, n_knots)
    # Knots lie at quantiles. A change of slope counts over the harmonic mean of its two segments.
    spans = 2 / (1 / widths[:-1] + 1 / widths[1:])
    differences = np.diff(slopes, axis=0) * spans[:, None]
    roughness = len(widths) ** 3 * differences.T @ differences
    return np.asarray(roughness / (np.pi * (n_bends + 1.5)) ** 4)
