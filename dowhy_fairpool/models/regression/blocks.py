"""Blocks of a regression's columns: dummies, linear terms, splines, heaps, interactions."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.special import ndtri

from ...runtime.arrays import Array
from ...tables.domains import Domain
from ..thresholds import FITTING
from .effects import Axis, Curve, Lookup, SumOfEffects, Surface, piecewise_linear

#: The design matrix is built in chunks of this many rows, to bound memory.
ROWS_AT_ONCE = 25_000
_ROUNDING = 1e-10


class Block(ABC):
    """Some columns of the design matrix, and the effect that their weights make."""

    parents: tuple[int, ...]
    size: int
    #: The ridge penalty on each weight.
    penalty = 1.0

    @property
    def n_free(self) -> float:
        """Its effective degrees of freedom."""
        return self.size

    @abstractmethod
    def columns(self, parents: Sequence[Array]) -> Any:
        """Return the columns, as a sparse matrix of shape ``(n_rows, size)``."""

    @abstractmethod
    def effect(self, weights: Array) -> Lookup | Curve | Surface:
        """Return the effect of weights that have the columns on their last axis."""


class Labels(Block):
    """A column for each label."""

    def __init__(self, parent: int, n_labels: int) -> None:
        self.parents = (parent,)
        self.size = n_labels

    def columns(self, parents: Sequence[Array]) -> Any:
        codes = parents[self.parents[0]].astype(np.int32)
        return _sparse_rows(codes[:, None], np.ones((len(codes), 1)), self.size)

    def effect(self, weights: Array) -> Lookup:
        # Labels whose rows are alike have one effect, but a solver leaves them apart by rounding.
        # A cut-off would then fall between them, and decide by the order of the labels.
        order = np.argsort(weights, axis=-1)
        ordered = np.take_along_axis(weights, order, axis=-1)
        is_apart = np.diff(ordered, prepend=-np.inf) > _ROUNDING * np.abs(weights).max()
        tied = np.maximum.accumulate(np.where(is_apart, ordered, -np.inf), axis=-1)
        return Lookup(np.take_along_axis(tied, np.argsort(order, axis=-1), axis=-1))


class Smooth(Block):
    """A smooth effect of a number. It is 0 at the number's special codes."""

    codes: Array

    def is_amount(self, parents: Sequence[Array]) -> Array:
        """Return which rows have no special code, with shape ``(n_rows, 1)``."""
        return ~np.isin(parents[self.parents[0]], self.codes)[:, None]


class Line(Smooth):
    """A number, standardised."""

    size = 1
    penalty = 0.1

    def __init__(self, parent: int, amounts: Array, codes: Array) -> None:
        self.parents = (parent,)
        self.codes = codes
        self.centre = amounts.mean()
        self.scale = amounts.std()

    def columns(self, parents: Sequence[Array]) -> Any:
        standardised = (parents[self.parents[0]] - self.centre) / self.scale
        return _dense_rows(standardised[:, None] * self.is_amount(parents))

    def effect(self, weights: Array) -> Curve:
        return Curve(
            np.empty(0), np.array([self.centre]), np.array([0 * weights, weights / self.scale])
        )


class NormalScores(Block):
    """A number's normal score, interpolated linearly between some of its quantiles."""

    size = 1
    penalty = 0.1

    def __init__(self, parent: int, values: Array) -> None:
        self.parents = (parent,)
        knots = knots_for(values, FITTING.n_normal_score_knots)
        ordered = np.sort(values)
        # Tied values get their mid-rank.
        ranks = sum(np.searchsorted(ordered, knots, side) for side in ("left", "right")) / 2
        self._curve = piecewise_linear(knots, ndtri(ranks / len(values)))

    def columns(self, parents: Sequence[Array]) -> Any:
        return _dense_rows(self._curve(parents[self.parents[0]])[:, None])

    def effect(self, weights: Array) -> Curve:
        curve = self._curve
        return Curve(curve.knots, curve.starts, np.array([weights * x for x in curve.coefficients]))


class Spline(Smooth):
    """The nonlinear part of a natural cubic spline, with a weight for each inner knot."""

    penalty = 0.3

    def __init__(self, parent: int, knots: Array, codes: Array) -> None:
        self.codes = codes
        self.parents = (parent,)
        self.knots = knots
        self.size = len(knots) - 2

    def columns(self, parents: Sequence[Array]) -> Any:
        places, values = pd.factorize(parents[self.parents[0]])
        by_value = np.ascontiguousarray(self.effect(np.eye(self.size))(values).T)
        return _dense_rows(by_value[places] * self.is_amount(parents))

    def effect(self, weights: Array) -> Curve:
        heights = np.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(1, 1)])
        spline = CubicSpline(self.knots, heights.T, bc_type="natural")
        starts = np.r_[self.knots[0], self.knots]
        # Taylor coefficients at the start of each segment: (4, any logits, n_segments).
        coefficients = np.array(
            [spline(starts, order).T / math.factorial(order) for order in range(4)]
        )
        # Extrapolate linearly beyond the outer knots.
        coefficients[2:, ..., [0, -1]] = 0
        return Curve(self.knots, starts, coefficients)


class Heaps(Block):
    """An indicator for each *heap*: a point mass in a numeric column, such as 40 hours a week."""

    def __init__(self, parent: int, values: Array) -> None:
        self.parents = (parent,)
        self.values = values
        self.size = len(values)

    def columns(self, parents: Sequence[Array]) -> Any:
        return sparse.csr_matrix(self.effect(np.eye(self.size))(parents[self.parents[0]]).T)

    def effect(self, weights: Array) -> Curve:
        # Match within float32 precision, since a table may be stored in that.
        width = np.minimum(1e-7 * np.abs(self.values), np.diff(self.values).min(initial=1) / 4)
        above = np.nextafter(self.values + width, np.inf)
        knots = np.column_stack([self.values - width, above]).ravel()
        heights = np.zeros((1, *weights.shape[:-1], len(knots) + 1))
        heights[..., 1::2] = weights
        return Curve(knots, np.zeros(len(knots) + 1), heights)


class Codes(Heaps):
    """A column for each special code. Unlike other heaps, they are always included."""


class Interaction(Block):
    """Products of two parents' columns. Each axis's first level is the reference."""

    def __init__(self, parents: tuple[int, int], first: Axis, second: Axis) -> None:
        self.parents = parents
        self.first = first
        self.second = second
        self.size = (first.size - 1) * (second.size - 1)

    def columns(self, parents: Sequence[Array]) -> Any:
        sides = (
            self.first.corners(parents[self.parents[0]]),
            self.second.corners(parents[self.parents[1]]),
        )
        places = []
        values = []
        for (row, row_weight), (column, column_weight) in itertools.product(*sides):
            used = (row > 0) & (column > 0)
            places.append(((row - 1) * (self.second.size - 1) + column - 1) * used)
            values.append(row_weight * column_weight * used)
        matrix = _sparse_rows(np.column_stack(places), np.column_stack(values), self.size)
        matrix.eliminate_zeros()
        return matrix

    def effect(self, weights: Array) -> Surface:
        table = np.zeros((*weights.shape[:-1], self.first.size, self.second.size))
        table[..., 1:, 1:] = weights.reshape(*weights.shape[:-1], self.first.size - 1, -1)
        return Surface(self.first, self.second, table)


class VaryingEffect(Interaction):
    """One parent's effect, as it differs for every label of another.

    This is a random slope: its penalty is estimated, so a rare label keeps the common effect.
    """

    def __init__(
        self, parents: tuple[int, int], first: Axis, second: Axis, penalty: float, n_free: float
    ) -> None:
        super().__init__(parents, first, second)
        self.penalty = penalty
        self._n_free = n_free

    @property
    def n_free(self) -> float:
        return self._n_free


def _sparse_rows(places: Array, values: Array, size: int) -> Any:
    starts = np.arange(len(places) + 1, dtype=np.int32) * places.shape[1]
    return sparse.csr_matrix(
        (values.ravel(), places.ravel().astype(np.int32), starts), (len(places), size)
    )


def _dense_rows(values: Array) -> Any:
    return _sparse_rows(
        np.broadcast_to(np.arange(values.shape[1]), values.shape), values, values.shape[1]
    )


def design_matrix(blocks: Sequence[Block], parents: Sequence[Array], n_rows: int) -> Any:
    """Return a column of ones, and then each block's columns."""
    parts = []
    # Joining columns takes several copies of them, and joining rows only one.
    for start in range(0, max(n_rows, 1), ROWS_AT_ONCE):
        some = [column[start : start + ROWS_AT_ONCE] for column in parents]
        ones = _dense_rows(np.ones((min(ROWS_AT_ONCE, n_rows - start), 1)))
        parts.append(
            sparse.hstack([ones, *(block.columns(some) for block in blocks)], format="csr")
        )
    return parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")


def penalties(blocks: Sequence[Block]) -> Array:
    """Return the ridge penalty of each column of the design matrix."""
    return np.repeat(
        [1e-6, *(block.penalty for block in blocks)], [1, *(block.size for block in blocks)]
    )


def sum_of_effects(blocks: Sequence[Block], weights: Array) -> SumOfEffects:
    """Return the function that weights on the design matrix make. It merges line and spline."""
    parts = np.split(weights, np.cumsum([1, *(block.size for block in blocks)])[:-1], axis=-1)
    effects: dict[object, tuple[tuple[int, ...], Lookup | Curve | Surface]] = {}
    for block, part in zip(blocks, parts[1:], strict=True):
        key = block.parents if isinstance(block, Smooth) else block
        effect = block.effect(np.array(part))
        if key in effects:
            curves = cast(tuple[Curve, Curve], (effects[key][1], effect))
            line, effect = sorted(curves, key=lambda curve: len(curve.knots))
            effect.coefficients[0] += line.coefficients[1] * (effect.starts - line.starts)
            effect.coefficients[1] += line.coefficients[1]
        effects[key] = block.parents, effect
    # Subtract the spline's value at each special code.
    codes = {block.parents: block.codes for block in blocks if isinstance(block, Smooth)}
    for parents in (parents for parents in codes if len(codes[parents])):
        curve = cast(Curve, effects[parents][1])
        heaps = Heaps(parents[0], codes[parents])
        effects[heaps] = parents, heaps.effect(-curve(codes[parents]))
    return SumOfEffects(np.array(weights[..., 0]), tuple(effects.values()))


def is_constant(values: Array) -> bool:
    """Return whether a column varies by rounding at most, that of a float32 included."""
    span = np.ptp(values)
    size = np.abs(values).max()
    return bool(
        span <= 1e-12 * size or (span <= 2e-7 * size and len(np.unique(values)) <= 2 and span < 1)
    )


def knots_for(values: Array, count: int) -> Array:
    """Return up to `count` knots at quantiles. The outermost rows lie beyond them."""
    levels = np.linspace(0.005, 0.995, count)
    knots = np.unique(np.quantile(values, levels, method="nearest"))
    # Where one value dominates, quantiles of the rows coincide.
    if 2 * len(knots) <= count and (others := values[values != np.median(values)]).size:
        knots = np.union1d(knots, np.quantile(others, levels[::2], method="nearest"))
    return np.asarray(knots[np.diff(knots, prepend=-np.inf) > 1e-9 * np.ptp(values)])


def heaps_in(values: Array) -> Array:
    """Return the values that are far commoner than their neighbours, or common and isolated."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 4 or counts.max() < FITTING.min_rows:
        return distinct[:0]
    # On under 6 values, SciPy's median_filter gives other results, and 1.15.0 can abort.
    neighbours = sliding_window_view(np.pad(counts, 5, mode="reflect"), 11)
    stands_out = counts > 3 * np.median(neighbours, axis=1)
    apart = is_isolated(distinct, counts)
    is_heap = (counts >= FITTING.min_rows) & (stands_out | apart)
    # Many heaps among many values are rounding. The column's own fit draws none of those, so its
    # twins and simulated people would all lose their effects.
    if len(distinct) > FITTING.max_whole_outcomes and is_heap.sum() > FITTING.max_heaped_bins:
        is_heap &= apart | (counts > 3 * np.median(counts[is_heap]))
    found = np.flatnonzero(is_heap)
    ranked = found[np.lexsort((-counts[found], ~apart[found]))]
    return np.asarray(distinct[np.sort(ranked[: FITTING.max_heaps])])


def special_codes_in(values: Array) -> Array:
    """Return the special codes, such as -9 for "no record" among scores of 680.

    Several rows share such a value, and a gap wider than all the other values parts it from them.
    """
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < FITTING.few_values:
        return distinct[:0]
    apart = is_isolated(distinct, counts)
    ordinary = distinct[~apart]
    distances = np.maximum(ordinary[0] - distinct, distinct - ordinary[-1])
    is_code = (counts >= FITTING.min_rows_per_code) & (distances > np.ptp(ordinary) / 2)
    is_amount = len(ordinary) >= FITTING.few_values and is_code.sum() <= FITTING.max_heaps
    return np.asarray(distinct[is_code & is_amount])


def wide_steps(distinct: Array) -> Array:
    """Return which steps between some sorted values are wide gaps."""
    steps = np.diff(distinct)
    return np.asarray(steps > max(5 * np.median(steps), FITTING.wide_gap_share * steps.sum()))


def is_isolated(distinct: Array, counts: Array) -> Array:
    """Return which sorted values a wide gap separates from the cluster that has most rows."""
    stretches = np.r_[0, np.cumsum(wide_steps(distinct))]
    return np.asarray(stretches != np.bincount(stretches, counts).argmax())


class Basis:
    """The candidate blocks for some parents."""

    def __init__(
        self, parents: Sequence[Array], domains: Sequence[Domain], *, straight: bool = False
    ) -> None:
        """With `straight`, a number offers only one line through all its values."""
        self.main: list[Block] = []
        #: The candidate splines and heaps of numeric parents.
        self.nonlinear: list[Block] = []
        #: By parent, its axes for interactions, the coarsest first.
        self.axes: dict[int, list[Axis]] = {}
        #: By number, the axis that an interaction gets if those prove too coarse.
        self.fine_axes: dict[int, Axis] = {}
        #: By parent of many labels, the axis that gives every label a place of its own.
        self.every_label: dict[int, Axis] = {}
        for place, (values, domain) in enumerate(zip(parents, domains, strict=True)):
            if is_constant(values):
                continue
            if domain.labels is None and (straight or domain.straight):
                self.main.append(Line(place, values, codes=np.empty(0)))
            elif domain.labels is None and domain.by_rank:
                self.main.append(NormalScores(place, values))
            elif domain.labels is None:
                self._add_number(place, values)
            else:
                self._add_labels(place, values, domain)

    def _add_number(self, place: int, values: Array) -> None:
        codes = special_codes_in(values)
        amounts = values[~np.isin(values, codes)]
        self.main.append(Line(place, amounts, codes))
        if len(codes):
            self.main.append(Codes(place, codes))
        options = (knots_for(amounts, n) for n in (3, 5, 8, 13) if len(amounts) >= 8 * n)
        self.nonlinear += {len(k): Spline(place, k, codes) for k in options if len(k) > 2}.values()
        if len(heaps := heaps_in(amounts)):
            self.nonlinear.append(Heaps(place, heaps))
        line = values.mean() + values.std() * np.array([0.0, 1.0])
        bent = knots_for(values, 5)
        self.axes[place] = [Axis(knots=line), *([Axis(knots=bent)] if len(bent) > 2 else [])]
        if len(values) >= FITTING.n_fine_knots * FITTING.min_rows_per_knot:
            self.fine_axes[place] = Axis(knots=knots_for(values, FITTING.n_fine_knots))

    def _add_labels(self, place: int, codes: Array, domain: Domain) -> None:
        self.main.append(Labels(place, domain.size))
        counts = np.bincount(codes.astype(np.intp), minlength=domain.size)
        if np.count_nonzero(counts) >= FITTING.many_labels:
            self.every_label[place] = Axis(places=np.argsort(domain.order) + 1)
        by_count = domain.order[np.argsort(-counts[domain.order], kind="stable")]
        common = by_count[: FITTING.few_labels]
        common = common[counts[common] >= FITTING.min_rows]
        if len(common) > 1:
            places = np.zeros(domain.size, dtype=np.intp)
            places[common] = np.arange(len(common))
            self.axes[place] = [Axis(places=places)]
