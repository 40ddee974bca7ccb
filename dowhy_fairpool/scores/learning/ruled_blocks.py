"""Blocks whose effects can be printed as points, and held to one direction."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ...models.fitting.blocks import Block, is_constant, knots_for
from ...models.mechanisms.effects import Curve, Lookup
from ...runtime.arrays import Array

# A number with this few values gets a knot at each.
_FEW_VALUES = 16
_MOST_KNOTS = 12
# The straight line is nearly free, and each departure from it must earn its place.
_LINE_PENALTY = 0.02
_PIECE_PENALTY = 2.0


class RuledBlock(Block):
    """With a `direction` of 1 or -1, weights of 0 or more never move the score the other way."""

    direction: int


class Ramps(RuledBlock):
    """A column for each stretch between two knots, which rises from 0 to 1 over that stretch."""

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
        rises = (self.direction or 1) * weights
        heights = np.r_[0, 0, np.cumsum(rises)]
        slopes = np.r_[0, rises / np.diff(self.knots), 0]
        return Curve(self.knots, np.r_[self.knots[0], self.knots], np.array([heights, slopes]))


class Steps(RuledBlock):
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
        # Flat within a band, and straight across each border at which the side changes.
        changes = np.flatnonzero(np.diff(self._is_upper))
        sides = np.column_stack([self._is_upper[changes], self._is_upper[changes + 1]])
        knots, index = np.unique(self._borders[changes], return_index=True)
        heights = sides.ravel()[index]
        slopes = np.r_[0, np.diff(heights) / np.diff(knots), 0]
        coefficients = np.array([weights * np.r_[heights[0], heights], weights * slopes])
        return Curve(knots, np.r_[knots[0], knots], coefficients)


def ramps_for(parent: int, values: Array, direction: int, heaps: Array) -> list[Block]:
    """Return a number's blocks: a line, pieces that bend it, and pieces around its heaps."""
    blocks: list[Block] = []
    if len(heaps):
        distinct = np.unique(values)
        around = np.searchsorted(distinct, heaps)[:, None] + np.array([-1, 0, 1])
        knots = np.unique(distinct[around.clip(0, len(distinct) - 1)])
        blocks.append(Ramps(parent, knots, direction, penalty=0.1 * _PIECE_PENALTY))
        values = values[~np.isin(values, heaps)]
    if not len(values) or is_constant(values):
        return blocks
    knots = np.unique(values)
    if len(knots) > _FEW_VALUES:
        count = int(np.clip(round(len(values) ** (1 / 3) / 2.5), 2, _MOST_KNOTS))
        knots = inner if len(inner := knots_for(values, count)) > 1 else knots[[0, -1]]
    blocks.append(Ramps(parent, knots[[0, -1]], direction, _LINE_PENALTY))
    if len(knots) > 2:
        blocks.append(Ramps(parent, knots, direction, _PIECE_PENALTY))
    return blocks
