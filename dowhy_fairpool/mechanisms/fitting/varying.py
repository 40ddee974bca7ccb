"""Find effects that differ over many labels, such as that of sex over fifty jobs.

No label has the rows to show its own effect, but together they show how much the effects differ.
That spread is estimated by maximum likelihood (empirical Bayes), and sets the ridge penalty.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Array
from ..effects import Axis
from .blocks import VaryingEffect

# The spreads that are tried, as multiples of the variance of an average label's estimate.
_SPREADS = np.geomspace(0.05, 3000, 24)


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
        slopes, sizes = [], []
        people = self._by_label(self.counts)
        for column in axis.columns(values).T[1:]:
            centred = (
                column - (self._by_label(self.counts * column) / (people + 1e-300))[self.places]
            )
            slopes.append([self._by_label(scores * centred) for scores in self.scores])
            sizes.append([self._by_label(self.counts * centred**2)] * len(self.scores))
        squares: Array = np.array(slopes).ravel() ** 2
        precisions: Array = np.array(sizes).ravel()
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

    def _by_label(self, values: Array) -> Array:
        return np.bincount(self.places, values, self.axis.size)
