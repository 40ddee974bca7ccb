"""Fitted functions of the parents, stored as a sum of effects.

The engine can then compute the effect of a held parent once a row, and that of a drawn one once
for all rows. An effect on several labels has the labels on its first axis.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from ...runtime.arrays import Array
from ...runtime.compiling import MIN_COMPILED, compiled
from ...runtime.searching import search_sorted
from ..formulas import Term, Value, apply, total


@dataclass(frozen=True, eq=False)
class Lookup:
    """One number for each label of a parent."""

    effects: Array

    def __call__(self, codes: Array) -> Array:
        return np.asarray(np.take(self.effects, np.asarray(codes, dtype=np.intp), axis=-1))


@dataclass(frozen=True, eq=False)
class Curve:
    """A polynomial for each segment between the knots, and one more beyond each end."""

    knots: Array
    #: By segment, the origin of its polynomial.
    starts: Array
    #: By power, lowest first, and on the last axis by segment.
    coefficients: Array

    def __call__(self, values: Array) -> Array:
        places = search_sorted(self.knots, values, "right")
        if np.size(values) >= MIN_COMPILED:
            # (n_powers, n_labels or 1, n_segments)
            table = np.array(self.coefficients, dtype=float, order="C")
            table = table.reshape(len(table), -1, table.shape[-1])
            flat = np.array(values, dtype=float, order="C").reshape(-1)
            effects = _horner(table, np.array(self.starts, dtype=float), places.reshape(-1), flat)
            return effects.reshape(*self.coefficients.shape[1:-1], *values.shape)
        offset = values - self.starts[places]
        effect: Array = np.take(self.coefficients[-1], places, axis=-1)
        for coefficients in self.coefficients[-2::-1]:
            effect *= offset
            effect += np.take(coefficients, places, axis=-1)
        return effect


@compiled
def _horner(coefficients: Array, starts: Array, places: Array, values: Array) -> Array:
    """Do the arithmetic of `Curve` in one pass over memory, and to the same bits."""
    n_powers, n_labels, _ = coefficients.shape
    effects = np.empty((n_labels, len(values)))
    for label in range(n_labels):
        for each in range(len(values)):
            place = np.uintp(places[each])
            offset = values[each] - starts[place]
            effect = coefficients[n_powers - 1, label, place]
            for power in range(n_powers - 2, -1, -1):
                effect = effect * offset + coefficients[np.uintp(power), label, place]
            effects[label, each] = effect
    return effects


@dataclass(frozen=True, eq=False)
class Axis:
    """One parent's side of an interaction: a place for each label, or knots for a number."""

    places: Array | None = None
    knots: Array | None = None

    @property
    def size(self) -> int:
        """The number of places or knots."""
        return (
            len(self.knots) if self.knots is not None else int(np.max(cast(Array, self.places))) + 1
        )

    def corners(self, values: Array) -> list[tuple[Array, Any]]:
        """Return the places that each value lies between, with their weights."""
        if self.knots is None:
            return [(cast(Array, self.places)[np.asarray(values, dtype=np.intp)], 1.0)]
        left = search_sorted(self.knots[1:-1], values, "right")
        share = (values - self.knots[left]) / np.diff(self.knots)[left]
        return [(left, 1 - share), (left + 1, share)]

    def columns(self, values: Array) -> Array:
        """Return each value's weight on every place, with the places on the last axis."""
        columns = np.zeros((len(values), self.size))
        for corner, weight in self.corners(values):
            columns[np.arange(len(values)), corner] += weight
        return columns


@dataclass(frozen=True, eq=False)
class Surface:
    """An interaction of two parents: a table, with straight lines between a number's knots."""

    first: Axis
    second: Axis
    table: Array

    def __call__(self, first: Array, second: Array) -> Array:
        flat = self.table.reshape(*self.table.shape[:-2], -1)
        width = self.table.shape[-1]
        corners = itertools.product(self.first.corners(first), self.second.corners(second))
        result: Any = None
        for (row, a), (column, b) in corners:
            part = np.take(flat, row * width + column, axis=-1)
            if self.first.knots is not None or self.second.knots is not None:
                part *= a * b
            result = part if result is None else result + part
        return np.asarray(result)


@dataclass(frozen=True, eq=False)
class SumOfEffects:
    """An intercept plus effects, each of the parents at some positions."""

    intercept: Array
    effects: tuple[tuple[tuple[int, ...], Lookup | Curve | Surface], ...] = ()
    #: An increasing function that is applied to the sum.
    link: Curve | None = None

    def __call__(self, parents: Sequence[Value]) -> Value:
        addends = (apply(effect, *(parents[i] for i in places)) for places, effect in self.effects)
        intercept = self.intercept[..., None, None]
        if any(isinstance(parent, Term) for parent in parents):
            result = apply(total, intercept, *addends)
        else:
            result = _running_total(intercept, cast(Iterable[Array], addends))
        return result if self.link is None else apply(self.link, result)

    def of_columns(self, parents: Sequence[Array], n_rows: int) -> Array:
        """Return the sum for flat columns, with the rows on the last axis."""
        result = self([column[:, None] for column in parents])[..., 0]
        return np.broadcast_to(result, (*result.shape[:-1], n_rows))

    @property
    def n_weights(self) -> int:
        """About how many weights were fitted."""
        return 1 + sum(_n_weights_of(effect) for _, effect in self.effects)

    def describe(self, names: Sequence[str]) -> str:
        """List the effects, in the manner of a regression formula."""
        words = []
        for places, effect in self.effects:
            text = " × ".join(str(names[place]) for place in places)
            if isinstance(effect, Curve) and len(effect.knots):
                text = f"heaps({text})" if is_of_heaps(effect) else f"spline({text})"
            words.append(text)
        return " + ".join(dict.fromkeys(words)) or "constant"


def _n_weights_of(effect: Lookup | Curve | Surface) -> int:
    if isinstance(effect, Lookup):
        return effect.effects.size - 1
    if isinstance(effect, Surface):
        return int(np.count_nonzero(effect.table))
    # A line has one weight, also where it is a line in normal scores, and so has knots.
    is_line = len(effect.coefficients) == 2
    return 1 if is_line else max(len(effect.knots) - 1, 1)


def _running_total(start: Array, addends: Iterable[Array]) -> Array:
    """Return what `total` does, with one addend in memory at a time: many labels make it large."""
    result = start.astype(float)
    with np.errstate(all="ignore"):
        for addend in addends:
            result = np.add(result, addend, out=result if result.shape == addend.shape else None)
            del addend
    return result


def is_of_heaps(effect: object) -> bool:
    """Return whether an effect is 0 but at a few values, where rows heap up."""
    return isinstance(effect, Curve) and len(effect.knots) > 0 and len(effect.coefficients) == 1


def piecewise_linear(inputs: Array, outputs: Array) -> Curve:
    """Return the linear interpolant of some points, which extrapolates linearly."""
    return Curve(
        inputs[1:-1], inputs[:-1], np.array([outputs[:-1], np.diff(outputs) / np.diff(inputs)])
    )
