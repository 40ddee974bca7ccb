"""Find effects that differ over many labels, such as that of sex over fifty jobs.

No label has enough rows to estimate its own effect, but together they give the effects' variance.
That is estimated by maximum likelihood (empirical Bayes), and sets the ridge penalty.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Array
from ..thresholds import FITTING
from .blocks import Block, Interaction, VaryingEffect
from .effects import Axis

# The spreads that are tried, as multiples of the variance of an average label's estimate.
_SPREADS = np.geomspace(0.05, 3000, 24)


class VaryingCandidate(NamedTuple):
    """A varying effect, and twice the log marginal likelihood that it gains."""

    block: VaryingEffect
    gain: float


class LabelGradients(NamedTuple):
    """The log-likelihood's gradient in another parent's effect, within each label."""

    parent: int
    axis: Axis
    #: The squared gradients and their variances, of shape ``(n_logits, n_columns, n_labels)``.
    squares: Array
    precisions: Array
    #: How many people have each label.
    people: Array


class LabelledScores(NamedTuple):
    """A parent of many labels, beside a fit's scores."""

    parent: int
    axis: Axis
    #: Each row's place on the axis, and how many people it stands for.
    places: Array
    counts: Array
    #: ``(n_logits, n_rows)``: the sum of its people's scores.
    scores: Array
    #: The Fisher information of one row, in the fit's own units.
    information: float

    def varying_effect(self, gradients: LabelGradients) -> VaryingCandidate | None:
        """Return another parent's random slope, unless no label has information on it."""
        squares = gradients.squares.ravel()
        precisions = gradients.precisions.ravel()
        if not (informed := precisions > 1e-9).any():
            return None
        penalties = precisions[informed].mean() / _SPREADS[:, None]  # (n_spreads, 1)
        # Twice the log marginal likelihood of a normal prior, against no effect:
        # gradient ** 2 / (precision + penalty) - log(1 + precision / penalty)
        gains = (squares / (precisions + penalties) - np.log1p(precisions / penalties)).sum(axis=1)
        penalty = float(penalties[gains.argmax(), 0])
        n_free = float((precisions / (precisions + penalty)).sum() / len(self.scores))
        sides = sorted(
            [(self.parent, self.axis), (gradients.parent, gradients.axis)], key=lambda x: x[0]
        )
        (first, first_axis), (second, second_axis) = sides
        block = VaryingEffect(
            (first, second), first_axis, second_axis, penalty * self.information, n_free
        )
        return VaryingCandidate(block, float(gains.max()))

    def outlying_effects(self, gradients: LabelGradients, least: float) -> Block | None:
        """Return unshrunk weights for the few labels in which another parent's effect is outlying.

        A random slope would shrink those away, since the many others do not vary.
        """
        if len(self.scores) > 1:  # A rare label's scores are too skewed to be tested one by one.
            return None
        parent = gradients.parent
        axis = gradients.axis
        gains = (gradients.squares / (gradients.precisions + 1e-6))[0].sum(axis=0)
        cost = least + 2 * math.log(self.axis.size) + FITTING.weight_penalty * (axis.size - 1)
        stands_out = (gains > cost) & (gradients.people >= FITTING.min_rows)
        if not stands_out.any():
            return None
        own = Axis(places=(np.cumsum(stands_out) * stands_out)[self.axis.places])
        if self.parent < parent:
            return Interaction((self.parent, parent), own, axis)
        return Interaction((parent, self.parent), axis, own)

    def gradients_of(self, parent: int, axis: Axis, values: Array) -> LabelGradients:
        """Return how the scores follow another parent, a label or a line, within each label."""
        corner, height = axis.corners(values)[-1]
        shape = (self.axis.size, axis.size)
        cells = self.places * axis.size + corner

        def by_cell(each: Array) -> Array:
            """Sum over rows, to the shape ``(n_places of the other parent, n_labels)``."""
            return np.bincount(cells, each, math.prod(shape)).reshape(shape).T

        # Within a label: gradient = sum(score * (x - mean)), precision = sum((x - mean) ** 2).
        people = by_cell(self.counts).sum(axis=0)
        sums = by_cell(self.counts * height)[1:]
        means = sums / (people + 1e-300)
        gradients = [by_cell(x * height)[1:] - means * by_cell(x).sum(axis=0) for x in self.scores]
        precisions = np.maximum(by_cell(self.counts * height**2)[1:] - means * sums, 0)
        squares = np.array(gradients) ** 2
        precisions = np.broadcast_to(precisions, squares.shape)
        return LabelGradients(parent, axis, squares, precisions, people)
