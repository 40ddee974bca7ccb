"""Solve a formula for the one input that is not known, such as an equation's noise.

The solver walks from the result down to the unknown, and carries an interval for each row: the
values of the current term that would give the result. A point means that the row pins the unknown
down. An interval, as a threshold or a discrete draw leaves, means that it does not. Bounds that
are NaN or crossed mean that the row is impossible.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...runtime.arrays import Array
from ..formulas import (
    Finite,
    Input,
    Recode,
    Term,
    Value,
    noise_interval,
    substitute,
    terms_in,
    total,
)
from . import functions
from .distributions import Choice, ScipyQuantile

# How far an observed number may miss an exact one; enough for a table saved as float32.
_TOLERANCE = 1e-6
_FARTHEST = 37.0
_INF = np.inf


class Unsolvable(Exception):
    """The formula does not confine its unknown to one interval."""


class Bounds(NamedTuple):
    """An interval for each row."""

    low: Array
    high: Array

    @property
    def possible(self) -> Array:
        """Where it is not empty."""
        return np.asarray(self.low <= self.high)

    @property
    def slack(self) -> Array:
        """How far a point may be missed; an interval has none."""
        return np.where(self.low == self.high, _TOLERANCE * np.maximum(1, np.abs(self.low)), 0)

    def holds(self, values: Value) -> Array:
        """Return where the values lie inside."""
        return np.asarray((values >= self.low - self.slack) & (values <= self.high + self.slack))

    def only_where(self, mask: Array) -> Bounds:
        """Return these bounds, made empty outside the mask."""
        return Bounds(np.where(mask, self.low, np.nan), np.where(mask, self.high, np.nan))

    def within(self, least: Value, most: Value) -> Bounds:
        """Return the part that lies in a range."""
        meets = (self.high + self.slack >= least) & (self.low - self.slack <= most) & self.possible
        return Bounds(*(np.clip(end, least, most) for end in self)).only_where(meets)


_ANYTHING = Bounds(np.array(-_INF), np.array(_INF))
# Increasing functions: the inverse, and the range.
_INCREASING: dict[Callable[..., Any], tuple[Callable[..., Any], float, float]] = {
    np.exp: (np.log, 5e-324, _INF),
    np.expm1: (np.log1p, -1, _INF),
    np.log: (np.exp, -_INF, _INF),
    np.log2: (np.exp2, -_INF, _INF),
    np.log10: (special.exp10, -_INF, _INF),
    np.log1p: (np.expm1, -_INF, _INF),
    np.sqrt: (np.square, 0, _INF),
    np.sinh: (np.arcsinh, -_INF, _INF),
    np.tanh: (np.arctanh, -1, 1),
    np.arctan: (np.tan, -np.pi / 2, np.pi / 2),
    functions.sigmoid: (special.logit, 0, 1),
    functions.softplus: (lambda y: y + np.log(-np.expm1(-y)), 0, _INF),
    special.logit: (special.expit, -_INF, _INF),
    special.ndtr: (special.ndtri, 0, 1),
    functions.as_float: (np.asarray, 0, 1),
    functions.nonnegative: (np.asarray, 0, _INF),
}
# How far below and above a whole number each rounding reaches.
_ROUNDINGS: dict[Callable[..., Any], tuple[float, float]] = {
    np.floor: (0, 1),
    np.ceil: (1, 0),
    np.rint: (0.5, 0.5),
}


def solve(formula: Value, unknown: Hashable, result: Array, known: Mapping[Any, Array]) -> Bounds:
    """Return, for each row, the values of the input `unknown` that give `result`."""
    with np.errstate(all="ignore"):
        low, high = _Solver(formula, unknown, known).solve(formula, Bounds(result, result))
    low, high = (np.broadcast_to(end, result.shape) for end in (low, high))
    # The edge of a bounded distribution is possible, though its noise is infinite.
    edge = (low == high) & np.isinf(low)
    return Bounds(*(np.where(edge, np.sign(end) * _FARTHEST, end) for end in (low, high)))


def is_solvable(formula: Value, unknown: Hashable) -> bool:
    """Return whether `solve` can work on a formula."""
    no_rows = np.empty((0, 1))
    keys = [term.key for term in terms_in([formula]) if isinstance(term, Input)]
    try:
        solve(formula, unknown, no_rows, dict.fromkeys(keys, no_rows))
    except (Unsolvable, RecursionError):
        return False
    return True


def _either(mask: Array, first: Bounds, second: Bounds) -> Bounds:
    return Bounds(np.where(mask, first.low, second.low), np.where(mask, first.high, second.high))


def _ordered(first: Array, second: Array, source: Bounds) -> Bounds:
    return Bounds(np.minimum(first, second), np.maximum(first, second)).only_where(source.possible)


def _truths(true: Array, false: Array) -> Bounds:
    return Bounds(np.where(false, 0.0, 1.0), np.where(true, 1.0, 0.0))


class _Solver:
    def __init__(self, formula: Value, unknown: Hashable, known: Mapping[Any, Array]) -> None:
        self._known = known
        self._open: set[Term] = set()
        for term in terms_in([formula]):
            if (isinstance(term, Input) and term.key == unknown) or any(
                map(self._is_open, term.args)
            ):
                self._open.add(term)

    def _is_open(self, value: Value) -> bool:
        return isinstance(value, Term) and value in self._open

    def solve(self, term: Value, bounds: Bounds, points: bool = True) -> Bounds:
        """Solve below `term`. With `points`, no step above has widened a point to an interval."""
        if not self._is_open(term):
            return _ANYTHING.only_where(bounds.holds(substitute(term, self._known)))
        if isinstance(term, Input):
            return bounds
        function = term.function
        args = term.args
        if isinstance(function, Finite) or function is functions.unless_nan:
            return self.solve(args[0], bounds, points)
        if function is np.where:
            return self._conditional(args, bounds, points)
        places = [place for place, arg in enumerate(args) if self._is_open(arg)]
        if len(places) > 1:
            raise Unsolvable
        others = [substitute(arg, self._known) for arg in args if not self._is_open(arg)]
        below, widens = _undo(function, places[0], others, bounds, points)
        return self.solve(args[places[0]], below, points and not widens)

    def _conditional(self, args: tuple[Value, ...], bounds: Bounds, points: bool) -> Bounds:
        condition, *branches = args
        first, second = (self.solve(branch, bounds, points) for branch in branches)
        if not self._is_open(condition):
            return _either(substitute(condition, self._known) != 0, first, second)
        if any(map(self._is_open, branches)):
            raise Unsolvable
        return self.solve(condition, _truths(first.possible, second.possible), False)


def _undo(
    function: Any, place: int, others: list[Array], bounds: Bounds, points: bool
) -> tuple[Bounds, bool]:
    """Return the bounds on the open argument, and whether a point may have become an interval."""
    low, high = bounds
    if isinstance(function, ScipyQuantile) and place == 0:
        return _undo_quantile(function, others, bounds), function.discrete
    if isinstance(function, Choice) and place == 0:
        first, last = _run_inside(function.values, bounds, points)
        below = Bounds(noise_interval(others[0], first)[0], noise_interval(others[0], last)[1])
        return below.only_where((below.low < below.high) & (first <= last)), True
    if isinstance(function, Recode) and points:
        first, last = _run_inside(function.new, bounds, points)
        old = np.take(function.old, first)
        return Bounds(old, old).only_where(first <= last), False
    if function in _INCREASING:
        inverse, least, most = _INCREASING[function]
        return Bounds(*map(inverse, bounds.within(least, most))), False
    if function in _ROUNDINGS:
        first, last = _whole_numbers(bounds)
        down, up = _ROUNDINGS[function]
        below = Bounds(first - down + 1e-9 * (down > 0), last + up - 1e-9 * (up > 0))
        return below.only_where(first <= last), True
    if function is total:
        return Bounds(low - total(*others), high - total(*others)), False
    if function is np.multiply or (function is np.divide and place == 0):
        factor = others[0] if function is np.multiply else np.divide(1, others[0])
        free = _ANYTHING.only_where(bounds.holds(0.0))
        return _either(factor == 0, free, _ordered(low / factor, high / factor, bounds)), False
    if function is np.divide and points:
        return _ordered(others[0] / low, others[0] / high, bounds), False
    if function is np.power:
        return _undo_power(place, others[0], bounds), False
    if function is np.maximum:
        below = Bounds(np.where(bounds.holds(others[0]), -_INF, low), high)
        return below.only_where(high + bounds.slack >= others[0]), True
    if function is np.minimum:
        below = Bounds(low, np.where(bounds.holds(others[0]), _INF, high))
        return below.only_where(low - bounds.slack <= others[0]), True
    if function is np.logical_not:
        return _truths(bounds.holds(0.0), bounds.holds(1.0)), True
    if function in (np.greater, np.less):
        over = bounds.holds(1.0)
        under = bounds.holds(0.0)
        if (function is np.greater) != (place == 0):
            over, under = under, over
        below = Bounds(np.where(under, -_INF, others[0]), np.where(over, _INF, others[0]))
        return below.only_where(over | under), True
    raise Unsolvable


def _undo_power(place: int, other: Array, bounds: Bounds) -> Bounds:
    if np.ndim(other) or other == 0:
        raise Unsolvable
    if place == 1 and other > 0 and other != 1:
        low, high = (np.log(end) / np.log(other) for end in bounds.within(5e-324, _INF))
        return _ordered(low, high, bounds)
    if place == 1 or other < 0 or other % 2 == 0:
        raise Unsolvable
    inside = bounds if other % 2 == 1 else bounds.within(0, _INF)
    return Bounds(*(np.sign(end) * np.abs(end) ** (1 / other) for end in inside))


def _undo_quantile(quantile: ScipyQuantile, shapes: list[Array], bounds: Bounds) -> Bounds:
    if quantile.discrete:
        first, last = _whole_numbers(bounds)
        below = Bounds(quantile.noise_at(first - 1, *shapes), quantile.noise_at(last, *shapes))
        return below.only_where(below.low < below.high)
    inside = bounds.within(*quantile.family.support(*shapes))
    return Bounds(*(quantile.noise_at(end, *shapes) for end in inside))


def _whole_numbers(bounds: Bounds) -> tuple[Array, Array]:
    return np.ceil(bounds.low - bounds.slack), np.floor(bounds.high + bounds.slack)


def _run_inside(values: tuple[float, ...], bounds: Bounds, points: bool) -> tuple[Array, Array]:
    """Return the first and last place of the values inside; crossed where there is none."""
    if not points and list(values) not in (sorted(values), sorted(values, reverse=True)):
        raise Unsolvable
    inside = np.array([bounds.holds(value) for value in values])
    found = inside.any(axis=0)
    first = inside.argmax(axis=0)
    last = len(values) - 1 - inside[::-1].argmax(axis=0)
    return np.where(found, first, len(values) - 1), np.where(found, last, -1)
