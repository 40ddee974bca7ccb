"""The basis of a learned score: the default fit's blocks, monotone ones, and optional ones."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from ...models.regression.blocks import (
    Basis,
    Block,
    Heaps,
    Interaction,
    Labels,
    Spline,
    design_matrix,
    is_constant,
    knots_for,
    special_codes_in,
    sum_of_effects,
)
from ...models.regression.effects import Curve, Lookup, SumOfEffects
from ...models.regression.least_squares import fit_location
from ...models.regression.logistic import select_logits
from ...models.regression.selection import TrainingRows
from ...runtime.arrays import Array
from .constraints import Constraints, ranks_of_labels
from .features import Examples, Features
from .thresholds import LEARNING


class Terms:
    """Some blocks, and the flags whose missing cells count as the average person's."""

    def __init__(self, blocks: list[Block], features: Features, examples: Examples) -> None:
        self.blocks = blocks
        self.features = features
        self._examples = examples
        #: By such a flag's place, what it adds to a row of the design matrix.
        self._shifts = {
            features.place(fill.flag): _to_average(
                blocks, examples, features.place(name), fill.value
            )
            for name, fill in features.fills.items()
            if not fill.has_own_effect
        }

    def with_blocks(self, blocks: list[Block]) -> Terms:
        """Return other terms of the same features."""
        return Terms(blocks, self.features, self._examples)

    @property
    def n_weights(self) -> int:
        """The number of columns of the design matrix."""
        return 1 + sum(block.size for block in self.blocks)

    def of_blocks(self, chosen: Sequence[bool]) -> Array:
        """Return which columns of the design matrix belong to the chosen blocks."""
        return np.repeat([False, *chosen], [1, *(block.size for block in self.blocks)])

    @property
    def bounded(self) -> Array:
        """Which weights must be 0 or more."""
        return self.of_blocks(
            [isinstance(b, MonotoneBlock) and b.direction != 0 for b in self.blocks]
        )

    def design(self, columns: Sequence[Array], n_rows: int) -> Any:
        """Return the design matrix."""
        design = design_matrix(self.blocks, columns, n_rows)
        for place, shift in self._shifts.items():
            if columns[place].any():
                design += sparse.csr_matrix(columns[place][:, None]) @ sparse.csr_matrix(shift)
        return design

    def function(self, weights: Array) -> SumOfEffects:
        """Return the function of the columns that some weights make."""
        flags = [Labels(place, 2) for place in self._shifts]
        of_flags = [[0 * weights[0], shift @ weights] for shift in self._shifts.values()]
        weights = np.vstack([weights, *of_flags])
        by_logit = weights.T if weights.shape[1] > 1 else weights[:, 0]
        return sum_of_effects([*self.blocks, *flags], by_logit)


def choose_terms(
    examples: Examples,
    features: Features,
    constraints: Constraints,
    *,
    moving: Collection[int] = (),
    protected: Collection[int] = (),
) -> Terms:
    """Return the terms that predict the target, and optional ones if there are enough rows.

    A budget needs terms that accuracy alone does not: those that undo a protected variable's effect
    where it is read, and those that use a descendant only where twins differ little in it.
    """
    directions = {
        features.place(name): direction
        for name, direction in constraints.directions(examples.labels).items()
        if name in features.domains
    }
    if constraints.additive:
        directions = dict.fromkeys(range(len(examples.columns)), 0) | directions
    basis = Basis(examples.columns, examples.domains)
    supported = _supported_blocks(examples, basis)
    blocks = [block for block in supported if not set(block.parents) & set(directions)]
    blocks += _constrained_blocks(examples, directions, supported)
    n_logits = examples.labels.size if examples.labels.size > 2 else 1
    room = min(len(examples.values) / LEARNING.rows_per_weight, LEARNING.max_weights) / n_logits
    room -= sum(block.size for block in blocks)
    taken = {(type(block), block.parents) for block in blocks}
    for block in _optional_blocks(basis, moving, protected) if moving else ():
        is_free = (type(block), block.parents) not in taken and directions.keys().isdisjoint(
            block.parents
        )
        if is_free and block.size <= room:
            undoes = not set(block.parents).isdisjoint(protected)
            block.penalty = LEARNING.protected_penalty if undoes else LEARNING.optional_penalty
            blocks.append(block)
            room -= block.size
    return Terms(blocks, features, examples)


def _supported_blocks(examples: Examples, basis: Basis) -> list[Block]:
    """Return the blocks that the default fit chooses."""
    rows = TrainingRows(examples.columns, examples.weights)
    if examples.labels.labels is None:
        return fit_location(examples.values, rows, basis).blocks
    fit, _ = select_logits(rows, basis, examples.values, examples.labels.size)
    return fit.blocks


def _constrained_blocks(
    examples: Examples, directions: Mapping[int, int], supported: Sequence[Block]
) -> list[Block]:
    heaps = {block.parents[0]: block.values for block in supported if isinstance(block, Heaps)}
    blocks: list[Block] = []
    for place, direction in directions.items():
        values = examples.columns[place]
        domain = examples.domains[place]
        if is_constant(values):
            continue
        if domain.labels is None:
            own_lines = np.union1d(heaps.get(place, ()), special_codes_in(values))
            blocks += ramps_for(place, values, direction, own_lines)
        elif direction and (ranks := ranks_of_labels(domain)) is not None:
            blocks.append(Steps(place, ranks, direction))
        else:
            blocks.append(Labels(place, domain.size))
    return blocks


def _optional_blocks(
    basis: Basis, moving: Collection[int], protected: Collection[int]
) -> list[Block]:
    """Return each number's spline, and each interaction with a descendant, the best first."""
    bends: dict[tuple[int, ...], Block] = {
        block.parents: block
        for block in basis.nonlinear
        if isinstance(block, Spline) and block.size <= LEARNING.max_spline_size
    }
    pairs = [
        Interaction((first, second), basis.axes[first][-1], basis.axes[second][-1])
        for first, second in combinations(basis.axes, 2)
        if first in moving or second in moving
    ]
    pairs.sort(key=lambda block: (not set(block.parents) & set(protected), block.size))
    return [*bends.values(), *pairs]


def _to_average(blocks: Sequence[Block], examples: Examples, place: int, value: float) -> Array:
    """Return the mean row of the design, less what it is when one column has a fixed value."""
    filled = list(examples.columns)
    filled[place] = np.full(len(examples.values), value)
    shares = examples.weights / examples.weights.sum()
    parts = [
        shares @ (block.columns(examples.columns) - block.columns(filled))
        if place in block.parents
        else np.zeros(block.size)
        for block in blocks
    ]
    return np.concatenate([[0.0], *parts])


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
        rises = (self.direction or 1) * weights
        heights = np.r_[0, 0, np.cumsum(rises)]
        slopes = np.r_[0, rises / np.diff(self.knots), 0]
        return Curve(self.knots, np.r_[self.knots[0], self.knots], np.array([heights, slopes]))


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
        heights = sides.ravel()[index]
        slopes = np.r_[0, np.diff(heights) / np.diff(knots), 0]
        coefficients = np.array([weights * np.r_[heights[0], heights], weights * slopes])
        return Curve(knots, np.r_[knots[0], knots], coefficients)


def ramps_for(parent: int, values: Array, direction: int, heaps: Array) -> list[Block]:
    """Return a number's blocks: a linear term, a linear spline, and segments around its heaps."""
    blocks: list[Block] = []
    if len(heaps):
        distinct = np.unique(values)
        around = np.searchsorted(distinct, heaps)[:, None] + np.array([-1, 0, 1])
        knots = np.unique(distinct[around.clip(0, len(distinct) - 1)])
        blocks.append(Ramps(parent, knots, direction, penalty=0.1 * LEARNING.segment_penalty))
        values = values[~np.isin(values, heaps)]
    if not len(values) or is_constant(values):
        return blocks
    knots = np.unique(values)
    if len(knots) > LEARNING.max_values_as_knots:
        count = int(np.clip(round(len(values) ** (1 / 3) / 2.5), 2, LEARNING.max_knots))
        knots = inner if len(inner := knots_for(values, count)) > 1 else knots[[0, -1]]
    blocks.append(Ramps(parent, knots[[0, -1]], direction, LEARNING.linear_penalty))
    if len(knots) > 2:
        blocks.append(Ramps(parent, knots, direction, LEARNING.segment_penalty))
    return blocks
