"""What a policy does to one variable, on encoded values.

A variable's *natural* mechanism is the one that it had before. A repair shows that mechanism other
parents, changes the value that it gives, or both, for everyone or for some people.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from ...errors import FairPoolError
from ...runtime.arrays import Array
from ...tables.domains import plain
from ...tables.spelling import ColumnWriter
from .foreign import GcmType
from .formulas import Value, apply, weighted_sum

#: A user's function of one value.
Function: TypeAlias = Callable[[Any], Any]
#: The encoded values that a policy covers, or a function that says whether it covers one.
Condition: TypeAlias = tuple[float, ...] | Function


@dataclass(frozen=True, eq=False)
class Repair:
    """One variable's share of a policy. Pairs stand for dicts, as a saved pool holds them."""

    node: str
    #: The parents after the repair and before it, each in gcm's order.
    parents: tuple[str, ...]
    natural_parents: tuple[str, ...]
    #: How gcm sees the variable, and each parent of either kind.
    types: tuple[tuple[str, GcmType], ...]
    #: The parents in whose place the natural mechanism gets a fixed value.
    treat_as: tuple[tuple[str, float], ...] = ()
    change: float | Function | None = None
    where: tuple[tuple[str, Condition], ...] = ()

    @property
    def has_function(self) -> bool:
        """Whether it holds code of the user's."""
        return callable(self.change) or any(callable(each) for _, each in self.where)

    def type_of(self, name: str) -> GcmType:
        """Return how gcm sees the variable or a parent."""
        return dict(self.types)[name]

    def covers(self, parents: Sequence[Value]) -> Value:
        """Return 1 for the people whom the policy covers, and 0 for the others."""
        values = dict(zip(self.parents, parents, strict=True))
        covered: Value = np.ones((1, 1))
        for name, condition in self.where:
            meets = partial(meets_condition, name, self.type_of(name), condition)
            covered = apply(np.minimum, covered, apply(meets, values[name]))
        return covered

    def shown(self, parents: Sequence[Value]) -> list[Value]:
        """Return the parents that the natural mechanism gets."""
        values = dict(zip(self.parents, parents, strict=True))
        for name, code in self.treat_as:
            fixed = np.full((1, 1), code, dtype=float)
            values[name] = (
                apply(np.where, self.covers(parents), fixed, values[name]) if self.where else fixed
            )
        return [values[name] for name in self.natural_parents]

    def changed(self, natural: Value, parents: Sequence[Value]) -> Value:
        """Return the value that takes the place of the natural one."""
        if self.change is None:
            return natural
        return apply(self._change_covered, natural, self.covers(parents))

    def changed_probabilities(self, natural: Value, parents: Sequence[Value]) -> Value:
        """Return the probability of each label, from the natural probabilities."""
        if self.change is None:
            return natural
        return apply(self._move_probabilities, natural, self.covers(parents))

    @cached_property
    def new_labels(self) -> Array:
        """For each label's position, that of the label which it is changed to."""
        return self._change_all(np.arange(self.type_of(self.node).domain.size, dtype=float))

    def _change_covered(self, natural: Array, covered: Array) -> Array:
        natural, covered = np.broadcast_arrays(natural, np.not_equal(covered, 0))
        values = natural.astype(float)
        values[covered] = self._change_all(natural[covered])
        return values

    def _move_probabilities(self, natural: Array, covered: Array) -> Array:
        moves = self.new_labels == np.arange(len(natural))[:, None]
        return np.where(covered, np.stack([weighted_sum(row, natural) for row in moves]), natural)

    def _change_all(self, codes: Array) -> Array:
        if not callable(self.change):
            return np.full(codes.shape, self.change, dtype=float)
        own = self.type_of(self.node)
        distinct, inverse = np.unique(codes, return_inverse=True)
        results = call_on_each(self.change, self.node, own, distinct)
        return encode_cells(results, own, f"The change of {self.node!r} is impossible")[inverse]


def call_on_each(function: Function, name: str, own: GcmType, codes: Array) -> list[Any]:
    """Call a user's function on one value at a time, so that no result depends on other rows.

    Text comes as the training table spelt it, so that ``grade == "1"`` holds where it should.
    """
    training = own.domain.training
    is_text = training is not None and (
        training.dtype == "text"
        or any(isinstance(each, str) for each in (*training.spellings, *training.all_categories))
    )
    cells = ColumnWriter(own.domain).write(codes) if is_text else own.decode(codes)
    results = []
    with np.errstate(all="ignore"):
        for cell in cells.tolist():
            try:
                results.append(function(cell))
            except Exception as error:  # A user's function may raise anything.
                raise FairPoolError(
                    f"The policy's function of {name!r} failed on {cell!r} "
                    f"({type(error).__name__}: {error}). It must take one value, and return one."
                ) from error
    return results


def encode_cells(cells: Sequence[Any], own: GcmType, refusal: str) -> Array:
    """Encode values that a policy gives, and refuse any that the variable cannot take."""
    if all(type(cell) in (int, float) for cell in cells):
        column = np.array(cells, dtype=float if own.domain.labels is None else None)
    else:
        column = np.fromiter(map(_unboxed, cells), dtype=object, count=len(cells))
    try:
        codes = own.domain.encode(column)
    except FairPoolError as error:
        raise FairPoolError(
            f"{refusal}: it gives a value that is not one {_kind_of(own)}. Give only such values."
        ) from error
    if (is_lacking := own.domain.lacking(codes)).any():
        place = is_lacking.argmax()
        if np.isnan(codes[place]):
            raise FairPoolError(f"{refusal}: it gives NaN or None. Give a {_kind_of(own)}.")
        raise FairPoolError(f"{refusal}: {own.domain.complaint(column[place])}")
    return codes


def meets_condition(name: str, own: GcmType, condition: Condition, codes: Array) -> Array:
    """Return 1 where encoded values meet a condition of `where`, and 0 elsewhere."""
    if not callable(condition):
        return np.asarray(sum(is_at(codes, code) for code in condition), dtype=bool).astype(float)
    distinct, inverse = np.unique(codes, return_inverse=True)
    answers = call_on_each(condition, name, own, distinct)
    if not all(isinstance(_unboxed(answer), bool) for answer in answers):
        raise FairPoolError(f"In where=, the function of {name!r} must return True or False.")
    return np.array(answers, dtype=float)[inverse].reshape(np.shape(codes))


def is_at(codes: Array, code: float) -> Array:
    """Return where values are a given one, but for rounding: 0.1 + 0.2 is at 0.3."""
    return np.isclose(codes, code, rtol=1e-12, atol=0)


def _unboxed(cell: Any) -> Any:
    """Return the value in what ``np.where`` gives for one value."""
    return plain(cell[()] if isinstance(cell, np.ndarray) and not cell.ndim else cell)


def _kind_of(own: GcmType) -> str:
    return "finite number" if own.domain.labels is None else "label that the variable has"
