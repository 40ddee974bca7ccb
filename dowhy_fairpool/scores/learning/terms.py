"""Choose the terms of a learned score: the blocks of its regression."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from ...models.fitting.blocks import (
    Bends,
    Block,
    Choices,
    Heaps,
    Interaction,
    Labels,
    design_matrix,
    is_constant,
    special_codes_in,
    sum_of_effects,
)
from ...models.fitting.least_squares import fit_location
from ...models.fitting.logistic import select_logits
from ...models.fitting.selection import TrainingRows
from ...models.mechanisms.effects import SumOfEffects
from ...runtime.arrays import Array
from .features import Examples, Features
from .ruled_blocks import RuledBlock, Steps, ramps_for
from .rules import Rules, ranks_of_labels

# Rich blocks are added while there are this many rows for each weight.
_ROWS_A_WEIGHT = 40
_MOST_WEIGHTS = 500
_MOST_BENDS = 6
# They are penalised more than those that the data asked for.
_PROTECTED_PENALTY = 10.0
_EXTRA_PENALTY = 30.0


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
        return self.of_blocks([isinstance(b, RuledBlock) and b.direction != 0 for b in self.blocks])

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
    rules: Rules,
    *,
    moving: Collection[int] = (),
    protected: Collection[int] = (),
) -> Terms:
    """Return the terms that predict the target within the rules, and more if the rows bear them.

    A budget needs terms that accuracy alone does not: those that undo a protected variable's effect
    where it is read, and those that use a descendant only where twins differ little in it.
    """
    directions = {
        features.place(name): direction
        for name, direction in rules.directions(examples.labels).items()
        if name in features.domains
    }
    if rules.additive:
        directions = dict.fromkeys(range(len(examples.columns)), 0) | directions
    choices = Choices(examples.columns, examples.domains)
    supported = _supported_blocks(examples, choices)
    blocks = [block for block in supported if not set(block.parents) & set(directions)]
    blocks += _ruled_blocks(examples, directions, supported)
    n_logits = examples.labels.size if examples.labels.size > 2 else 1
    room = min(len(examples.values) / _ROWS_A_WEIGHT, _MOST_WEIGHTS) / n_logits
    room -= sum(block.size for block in blocks)
    taken = {(type(block), block.parents) for block in blocks}
    for block in _rich_blocks(choices, moving, protected) if moving else ():
        is_free = (type(block), block.parents) not in taken and directions.keys().isdisjoint(
            block.parents
        )
        if is_free and block.size <= room:
            undoes = not set(block.parents).isdisjoint(protected)
            block.penalty = _PROTECTED_PENALTY if undoes else _EXTRA_PENALTY
            blocks.append(block)
            room -= block.size
    return Terms(blocks, features, examples)


def _supported_blocks(examples: Examples, choices: Choices) -> list[Block]:
    """Return the blocks that the default fit chooses."""
    columns = examples.columns
    values = examples.values
    weights = examples.weights
    if examples.labels.labels is None:
        return fit_location(values, TrainingRows(columns, weights), choices).blocks
    return select_logits(
        columns, examples.domains, values, examples.labels.size, weights
    ).model.blocks


def _ruled_blocks(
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


def _rich_blocks(
    choices: Choices, moving: Collection[int], protected: Collection[int]
) -> list[Block]:
    """Return every number's bends, and the pairs with a descendant, the most useful first."""
    bends: dict[tuple[int, ...], Block] = {
        block.parents: block
        for block in choices.bends
        if isinstance(block, Bends) and block.size <= _MOST_BENDS
    }
    pairs = [
        Interaction((first, second), choices.axes[first][-1], choices.axes[second][-1])
        for first, second in combinations(choices.axes, 2)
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
