"""Find effects that differ over many labels, such as that of sex over fifty jobs.

No label has the rows to show its own effect, but together they show how much the effects differ.
That spread is estimated by maximum likelihood (empirical Bayes), and sets the ridge penalty.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Array
from ..effects import Axis
from .blocks import Block, Interaction, VaryingEffect

# The spreads that are tried, as multiples of the variance of an average label's estimate.
_SPREADS = np.geomspace(0.05, 3000, 24)
_LEAST_ROWS = 20


class Evidence(NamedTuple):
    """A varying effect, and the deviance that it saves once its own freedom is paid for."""

    block: VaryingEffect
    gain: float


class LabelledScores(NamedTuple):
    """A parent of many labels, beside a fit's scores."""

    parent: int
    axis: Axis
    #: Each row's place on the axis, and how many people it stands for.
    places: Array
    counts: Array
    #: By label of the fitted variable and row, the sum of its people's scores.
    scores: Array
    #: What one row tells about a weight, in the fit's own units.
    information: float

    def varying_effect(self, parent: int, axis: Axis, values: Array) -> Evidence | None:
        """Return how well another parent's effect is seen to vary, if it can."""
        squares, precisions = (each.ravel() for each in self._slopes(axis, values))
        if not (informed := precisions > 1e-9).any():
            return None
        penalties = precisions[informed].mean() / _SPREADS[:, None]
        gains = (squares / (precisions + penalties) - np.log1p(precisions / penalties)).sum(axis=1)
        penalty = float(penalties[gains.argmax(), 0])
        n_free = float((precisions / (precisions + penalty)).sum() / len(self.scores))
        sides = sorted([(self.parent, self.axis), (parent, axis)], key=lambda side: side[0])
        (first, first_axis), (second, second_axis) = sides
        block = VaryingEffect(
            (first, second), first_axis, second_axis, penalty * self.information, n_free
        )
        return Evidence(block, float(gains.max()))

    def lone_effects(self, parent: int, axis: Axis, values: Array, least: float) -> Block | None:
        """Return free weights for the few labels in which another parent's effect stands out.

        Shrinking would flatten those, since the many others do not vary.
        """
        if len(self.scores) > 1:  # A rare label's scores are too skewed to be tested one by one.
            return None
        squares, precisions = self._slopes(axis, values)
        gains = (squares / (precisions + 1e-9)).sum(axis=0)[0]
        cost = least + 2 * math.log(self.axis.size) + 3 * len(squares)
        stands_out = (gains > cost) & (self._by_label(self.counts) >= _LEAST_ROWS)
        if not stands_out.any():
            return None
        own = Axis(places=(np.cumsum(stands_out) * stands_out)[self.axis.places])
        if self.parent < parent:
            return Interaction((self.parent, parent), own, axis)
        return Interaction((parent, self.parent), axis, own)

    def _slopes(self, axis: Axis, values: Array) -> tuple[Array, Array]:
        """Return squared slopes and their precisions, by column of `axis`, score and label."""
        slopes, sizes = [], []
        people = self._by_label(self.counts)
        for column in axis.columns(values).T[1:]:
            centred = (
                column - (self._by_label(self.counts * column) / (people + 1e-300))[self.places]
            )
            slopes.append([self._by_label(scores * centred) for scores in self.scores])
            sizes.append([self._by_label(self.counts * centred**2)] * len(self.scores))
        return np.array(slopes) ** 2, np.array(sizes)

    def _by_label(self, values: Array) -> Array:
        return np.bincount(self.places, values, self.axis.size)
