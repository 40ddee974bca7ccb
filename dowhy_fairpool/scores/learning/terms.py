"""Blocks as the columns of one regression, with their bounds and their penalty."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ...models.regression.blocks import Block, Labels, design_matrix, penalties, sum_of_effects
from ...models.regression.effects import SumOfEffects
from ...runtime.arrays import Array
from .features import Examples, Features
from .piecewise import MonotoneBlock


class Terms:
    """Some blocks, and the flags whose missing cells count as the average person's."""

    def __init__(
        self,
        blocks: list[Block],
        features: Features,
        examples: Examples,
        roughness: Mapping[Block, Array] | None = None,
    ) -> None:
        self.blocks = blocks
        self._roughness = roughness or {}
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

    def penalty(self, information: float) -> Array:
        """Return the matrix of the ridge and roughness penalties, given the rows' information."""
        parts = (self._roughness.get(b, np.zeros((b.size, b.size))) for b in self.blocks)
        roughness = linalg.block_diag(0.0, *parts)
        return np.asarray(np.diag(penalties(self.blocks)) + information * roughness)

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
