"""A fitted mechanism, with boosted trees for what it leaves in its normal noise.

The default fit has no interaction of three parents. What it misses shows in its normal noise z,
which should be standard normal whatever the parents are. So within each protected group,

    z = shift(parents) + exp(log_scale(parents)) * e

where both functions are trees, and e is the variable's noise. A group in which cross-validation
finds nothing has no trees, and keeps z.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ...runtime.arrays import Array, as_columns, groups_of
from ..candidates import Candidate, Fittable, TrainingData, best_of
from ..formulas import Value, apply
from ..mechanism import (
    Branches,
    Mechanism,
    NoiseEvidence,
    Part,
    RankPreserving,
    same_names,
)
from ..normal import (
    finite_bounds,
    normal_between,
    normal_mass,
    normal_moments,
    shifted,
    within_reach,
)
from ..regression.effects import SumOfEffects
from ..regression.shapes import uniform_for_rows
from ..regression.solver import minimise
from ..regression.trees import Booster, Boosting, Gradients, Trees
from ..thresholds import FITTING
from .categorical import Ordered
from .quantile import Quantile

# The scale stays within this factor of 1, on the logarithmic scale.
_MAX_LOG_SCALE = 2.5
# An interval of noise that is narrower than this counts as a point.
_NARROW = 1e-4
# A squared residual counts as at most this, which limits an outlier's influence on the scale.
_MAX_SQUARE = 9.0
# Past this, a label's cumulative probability cannot be told from 0 or 1.
_FAR = 7.0


class GroupTrees(NamedTuple):
    """The trees of the people who have some values of the parents that make the groups."""

    values: tuple[float, ...]
    shift: Trees
    log_scale: Trees


@dataclass(eq=False)
class Boosted(Fittable, RankPreserving):
    """A number or an ordered label, whose `base` gets ``shift + scale * noise`` as normal noise."""

    base: Quantile | Ordered
    groups: Sequence[GroupTrees]
    tree_groups: tuple[int, ...] = ()

    first_format = 5

    def __post_init__(self) -> None:
        self.parent_domains = self.base.parent_domains
        self.domain = self.base.domain
        self.outcomes = self.base.outcomes
        self.gcm_classes = self.base.gcm_classes
        self.n_branches = self.base.n_branches

    @classmethod
    def parts(cls) -> Sequence[Part]:
        return (
            Part("boosted", cls, same_names("base groups tree_groups")),
            Part("group trees", GroupTrees, same_names("values shift log_scale")),
            Part("trees", Trees, same_names("intercept parents lows highs leaves")),
        )

    @property
    def fitted_sums(self) -> Sequence[SumOfEffects]:
        return self.base.fitted_sums

    def describe(self, parents: Sequence[str]) -> dict[str, str]:
        cells = self.base.describe(parents)
        by = " and ".join(str(parents[place]) for place in self.tree_groups)
        counts = {
            "terms": sum(len(group.shift.leaves) for group in self.groups),
            "spread": sum(len(group.log_scale.leaves) for group in self.groups),
        }
        for column, count in counts.items():
            if count:
                trees = f"trees({count}{by and f', by {by}'})"
                cells[column] = " + ".join(filter(None, [cells.get(column), trees]))
        return cells

    # The distribution.

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        normal = apply(shifted, apply(self.shift_and_scale, *parents), noise[0])
        return self.base.at_normal(parents, normal)

    def probabilities(self, parents: Sequence[Value]) -> Value:
        moved = apply(self.shift_and_scale, *parents)
        return apply(self.shifted_probabilities, self.base.probabilities(parents), moved)

    def shift_and_scale(self, *parents: Array) -> Array:
        """Return the shift and the scale, on a new first axis."""
        columns, shape = as_columns(parents)
        rows = np.hstack(columns)  # (n_points, n_parents)
        found = np.zeros((2, len(rows)))
        for group in self.groups:
            members = np.flatnonzero((rows[:, list(self.tree_groups)] == group.values).all(axis=1))
            found[:, members] = group.shift(rows[members]), group.log_scale(rows[members])
        found[1] = np.exp(np.clip(found[1], -_MAX_LOG_SCALE, _MAX_LOG_SCALE))
        return found.reshape(2, *shape)

    def shifted_probabilities(self, of_base: Array, shift_and_scale: Array) -> Array:
        """P(outcome <= k) = Φ((Φ⁻¹(the base's P(outcome <= k)) - shift) / scale)."""
        shift, scale = shift_and_scale
        order = self.domain.order if self.domain.size else np.arange(len(of_base))
        cuts = ndtri(np.minimum(np.cumsum(of_base[order[:-1]], axis=0), 1))
        below = ndtr((cuts - shift) / scale)
        return np.asarray(np.diff(below, axis=0, prepend=0, append=1)[np.argsort(order)])

    # The posterior of the noise.

    def recover(self, parents: Sequence[Array], value: Array) -> NoiseEvidence:
        of_base = self.base.recover(parents, value)
        excess = np.zeros(value.shape) if self.domain.size else of_base.values[2]
        low, high = self.normal_bounds(parents, value)
        return NoiseEvidence([low, high, excess], of_base.possible, loose=low < high)

    def normal_bounds(self, parents: Sequence[Array], value: Array) -> tuple[Array, Array]:
        shift, scale = self.shift_and_scale(*parents)
        low, high = self.base.normal_bounds(parents, value)
        return within_reach((low - shift) / scale, (high - shift) / scale)

    def branch(self, parents: Sequence[Array], evidence: Sequence[Array]) -> Branches:
        """Take the base's branches, and weigh each by the mass of the noise that gives it."""
        low, high, excess, shift, scale = np.broadcast_arrays(
            *evidence, *self.shift_and_scale(*parents)
        )
        start, end = shift + scale * low, shift + scale * high
        if self.domain.size:
            start, end = np.minimum(start, _FAR), np.maximum(end, -_FAR)
            of_base = [ndtr(start), ndtr(end)]
        else:
            start, end = within_reach(start, end)
            of_base = [start, end, excess]
        rows, values, shares = self.base.branch(parents, of_base)

        # A row's branches come in the order of the noise, so their running sum gives their ends.
        is_first = np.diff(rows, prepend=-1) > 0
        is_last = np.diff(rows, append=len(low)) > 0
        running = pd.Series(shares).groupby(rows).cumsum().to_numpy()
        low, high, start, end, shift, scale = (
            x[rows, 0] for x in (low, high, start, end, shift, scale)
        )
        ends = (normal_between(start, end, np.clip(running, 0, 1)) - shift) / scale
        ends = np.where(is_last, high, np.clip(ends, low, high))
        masses = normal_mass(np.where(is_first, low, np.roll(ends, 1)), ends) + 1e-300
        return Branches(rows, values, masses / np.bincount(rows, masses)[rows])

    # The fit.

    @classmethod
    def candidates(cls, data: TrainingData) -> Iterator[Candidate[Any]]:
        """Offer none: `with_trees` adds trees to the candidate that was chosen."""
        return iter(())

    def fit(self, data: TrainingData) -> Mechanism:
        data = replace(data, tree_groups=self.tree_groups)
        mechanism: Mechanism = with_trees(best_of(self.base.candidates(data))).mechanism
        return mechanism


def with_trees(candidate: Candidate[Any]) -> Candidate[Any]:
    """Return a candidate with trees for what it leaves, or as it is if they find nothing."""
    data = candidate.data
    places = data.tree_groups
    if places is None or not isinstance(candidate.mechanism, Quantile | Ordered):
        return candidate
    order = np.argsort(uniform_for_rows(data.values, data.rows, data.parent_domains)[:, 0])
    noise = _Noise.of(candidate.mechanism, data)
    stages = []
    for members in groups_of([data.parents[place][order] for place in places], len(order)):
        rows = order[members]
        if stage := _boost(data, rows, noise.take(rows)):
            stages.append((tuple(float(data.parents[x][rows[0]]) for x in places), rows, stage))
    if not stages:
        return candidate

    def boosted(base: Any, data: TrainingData) -> Boosted:
        noise = _Noise.of(base, data)
        groups = [GroupTrees(values, *stage(noise.take(rows))) for values, rows, stage in stages]
        groups = [x._replace(shift=x.shift.stretched(0.0, data.tree_stretch)) for x in groups]
        return Boosted(base, sorted(groups, key=lambda group: group.values), places)

    return Candidate(
        boosted(candidate.mechanism, data),
        data,
        candidate.n_weights,
        lambda other: boosted(candidate.refit(other), other),
    )


class _Noise(NamedTuple):
    """The bounds of some rows' normal noise, and the rows' weights."""

    low: Array
    high: Array
    weights: Array

    @staticmethod
    def of(base: Quantile | Ordered, data: TrainingData) -> _Noise:
        low, high = finite_bounds(*base.normal_bounds(data.parent_columns, data.values[:, None]))
        return _Noise(low[:, 0], high[:, 0], data.weights)

    def take(self, rows: Array) -> _Noise:
        return _Noise(*(column[rows] for column in self))

    def standardised(self, shift: Array, log_scale: Array) -> _Noise:
        low, high = ((end - shift) / np.exp(log_scale) for end in (self.low, self.high))
        return _Noise(low, high, self.weights)

    @property
    def shift_gradients(self) -> Gradients:
        """Given an interval, the score of a shift is E[z], and its information 1 - Var[z]."""
        mean, variance = normal_moments(self.low, self.high)
        return Gradients(self.weights * mean, self.weights * (1 - variance))

    @property
    def scale_gradients(self) -> Gradients:
        """The score of a log scale is E[z²] - 1. Its information is at most 2."""
        mean, variance = normal_moments(self.low, self.high)
        squares = np.minimum(mean**2 + variance, _MAX_SQUARE)
        scores = squares - np.average(squares, weights=self.weights)
        return Gradients(self.weights * scores, self.weights * 2 * (1 - variance.mean()) ** 2)


def _boost(
    data: TrainingData, rows: Array, noise: _Noise
) -> Callable[[_Noise], tuple[Trees, Trees]] | None:
    """Find one group's splits. Return what weighs their leaves, or None if there are none."""
    if len(rows) < FITTING.min_rows_for_trees:
        return None
    booster = Booster([column[rows] for column in data.parents], data.parent_domains)
    shift = booster.boost(noise.shift_gradients)
    log_scale = None
    # Wide intervals, as of two labels, cannot tell a scale from a shift.
    if normal_moments(noise.low, noise.high)[1].mean() < FITTING.max_variance_for_a_scale:
        log_scale = booster.boost(_left_by(shift, noise).scale_gradients)
    return partial(_weighed, shift, log_scale) if shift or log_scale else None


def _weighed(
    shift: Boosting | None, log_scale: Boosting | None, noise: _Noise
) -> tuple[Trees, Trees]:
    """Weigh the leaves, and stretch the trees by their held-out slopes: early stopping shrinks."""
    of_shift, of_scale = _held_out_lines(shift, log_scale, noise).tolist()
    shifts = shift.trees(noise.shift_gradients) if shift else Trees.none()
    scales = log_scale.trees(_left_by(shift, noise).scale_gradients) if log_scale else Trees.none()
    return shifts.stretched(*of_shift), scales.stretched(*of_scale)


def _left_by(shift: Boosting | None, noise: _Noise) -> _Noise:
    """Return the noise that the held-out predictions of the shift leave."""
    (intercept, slope), (log_scale, _) = _held_out_lines(shift, None, noise)
    return noise.standardised(intercept + slope * (shift.held_out if shift else 0), log_scale)


def _held_out_lines(shift: Boosting | None, log_scale: Boosting | None, noise: _Noise) -> Array:
    """Return the likeliest intercept and slope of the shift, and then those of the log scale."""
    ones = np.ones(len(noise.low))
    # (2, 2, n_rows): for the shift and the log scale, a constant and the held-out predictions.
    columns = np.array([[ones, each.held_out if each else 0 * ones] for each in (shift, log_scale)])
    is_point = noise.high - noise.low < _NARROW
    # A standard normal prior about these decides what two labels leave open.
    centre = np.array([[0.0, 1.0], [0.0, 1.0]])

    def loss(point: Array) -> tuple[float, Array]:
        lines = point.T
        shifts, log_scales = (lines[:, :, None] * columns).sum(axis=1)
        low, high, weights = noise.standardised(shifts, log_scales)
        of_intervals = np.log(normal_mass(low, high) + 1e-300)
        likelihoods = np.where(is_point, -(low**2) / 2 - log_scales, of_intervals)
        mean, variance = normal_moments(low, high)
        mean = np.where(is_point, low, mean)
        scores = np.array([mean / np.exp(log_scales), mean**2 + variance - 1]) * weights
        gradient = lines - centre - (columns * scores[:, None]).sum(axis=2)
        return float(((lines - centre) ** 2).sum() / 2 - weights @ likelihoods), gradient.T

    informations = noise.shift_gradients.information, noise.scale_gradients.information
    hessians = [(x * w) @ x.T + np.eye(2) for x, w in zip(columns, informations, strict=True)]
    return minimise(loss, centre.T, hessians)[0].T
