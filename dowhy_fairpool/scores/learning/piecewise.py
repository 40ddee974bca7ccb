"""Piecewise-linear and stepped blocks, which a scorecard can print and a direction can bound."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ...models.regression.blocks import Block, is_constant, knots_for
from ...models.regression.effects import Curve, Lookup
from ...runtime.arrays import Array
from .thresholds import LEARNING


class MonotoneBlock(Block):
    """With a `direction` of 1 or -1, weights of 0 or more never move the score the other way."""

    direction: int


class Ramps(MonotoneBlock):
    """A linear spline: a column for each segment, which rises from 0 to 1 over that segment."""

    def __init__(self, parent: int, knots: Array, direction: int, penalty: float) -> None:
        self.parents = (parent,)
        self.knots = knots
        self.size = len(knots) - 1
        self.direction = direction
        self.penalty = penalty

    def columns(self, parents: Sequence[Array]) -> Any:
        shares = (parents[self.parents[0]][:, None] - self.knots[:-1]) / np.diff(self.knots)
        return sparse.csr_matrix((self.direction or 1) * np.clip(shares, 0, 1))

    def effect(self, weights: Array) -> Curve:
        return _broken_line(self.knots, np.r_[0, np.cumsum((self.direction or 1) * weights)])


class RampsAroundHeaps(Ramps):
    """Segments that let a point mass stand apart from its neighbours, and so are not smoothed."""


class Shape(MonotoneBlock):
    """One column: a given broken line, which a weight can flatten or steepen but not reverse."""

    size = 1
    direction = 1
    penalty = LEARNING.linear_penalty

    def __init__(self, parent: int, knots: Array, heights: Array) -> None:
        self.parents = (parent,)
        self._knots = knots
        self._heights = (heights - heights.min()) / (np.ptp(heights) or 1)

    def columns(self, parents: Sequence[Array]) -> Any:
        column = np.interp(parents[self.parents[0]], self._knots, self._heights)
        return sparse.csr_matrix(column[:, None])

    def effect(self, weights: Array) -> Curve:
        return _broken_line(self._knots, weights * self._heights)


class Steps(MonotoneBlock):
    """A column for each step from one ordered label to the next."""

    def __init__(self, parent: int, ranks: Array, direction: int) -> None:
        self.parents = (parent,)
        self.size = len(ranks) - 1
        self.direction = direction
        self._by_label = direction * (ranks[:, None] > np.arange(self.size)).astype(float)

    def columns(self, parents: Sequence[Array]) -> Any:
        return sparse.csr_matrix(self._by_label)[parents[self.parents[0]].astype(np.intp)]

    def effect(self, weights: Array) -> Lookup:
        return Lookup(np.cumsum(self._by_label * weights, axis=1)[:, -1])


class Cut(Block):
    """One column, which is 1 for some of a feature's labels or bands. Those then tie exactly."""

    size = 1

    def __init__(self, parent: int, is_upper: Array, borders: Array | None = None) -> None:
        """Take an entry of `is_upper` for each label or, for a number, for each band.

        `borders` has the shape ``(n_bands - 1, 2)``: a band's last value, and the next one's first.
        """
        self.parents = (parent,)
        self._is_upper = is_upper.astype(float)
        self._borders = borders

    def columns(self, parents: Sequence[Array]) -> Any:
        return sparse.csr_matrix(self.effect(np.ones(1))(parents[self.parents[0]])[:, None])

    def effect(self, weights: Array) -> Lookup | Curve:
        if self._borders is None:
            return Lookup(weights * self._is_upper)
        # Constant within a band, and linear across each border at which the side changes.
        changes = np.flatnonzero(np.diff(self._is_upper))
        sides = np.column_stack([self._is_upper[changes], self._is_upper[changes + 1]])
        knots, index = np.unique(self._borders[changes], return_index=True)
        return _broken_line(knots, weights * sides.ravel()[index])


def _broken_line(knots: Array, heights: Array) -> Curve:
    """Return the line through some heights, which is flat beyond the ends.

    The heights have the shape ``(any logits, n_knots)``.
    """
    no_padding = [(0, 0)] * (heights.ndim - 1)
    starts = np.pad(heights, [*no_padding, (1, 0)], mode="edge")
    slopes = np.pad(np.diff(heights) / np.diff(knots), [*no_padding, (1, 1)])
    return Curve(knots, np.r_[knots[0], knots], np.array([starts, slopes]))


def ramps_for(parent: int, values: Array, direction: int, heaps: Array, bends: bool) -> list[Ramps]:
    """Return a number's line, a linear spline if it `bends`, and segments around its heaps."""
    blocks: list[Ramps] = []
    if len(heaps):
        distinct = np.unique(values)
        around = np.searchsorted(distinct, heaps)[:, None] + np.array([-1, 0, 1])
        knots = np.unique(distinct[around.clip(0, len(distinct) - 1)])
        blocks.append(RampsAroundHeaps(parent, knots, direction, 0.1 * LEARNING.segment_penalty))
        values = values[~np.isin(values, heaps)]
    if not len(values) or is_constant(values):
        return blocks
    knots = np.unique(values)
    if len(knots) > LEARNING.max_values_as_knots:
        count = int(np.clip(round(len(values) ** (1 / 3) / 2.5), 2, LEARNING.max_knots))
        knots = inner if len(inner := knots_for(values, count)) > 1 else knots[[0, -1]]
    blocks.append(Ramps(parent, knots[[0, -1]], direction, LEARNING.linear_penalty))
    if bends and len(knots) > 2:
        blocks.append(Ramps(parent, knots, direction, LEARNING.segment_penalty))
    return blocks
