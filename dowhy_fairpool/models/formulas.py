"""Lazy array formulas, which are evaluated once the rows are known.

Values broadcast over rows and noise draws. A person's value has shape ``(rows, 1)``, a noise
draw ``(1, draws)``, and class probabilities put the classes in front. `apply` computes at once
whatever it can, and returns a `Term` for what depends on a row. So one definition of a mechanism
serves stock gcm, which passes arrays, and the engine, which passes terms. For the engine, all
that does not depend on the row is then computed once.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from ..errors import RowError
from ..runtime.arrays import Array

# A Term, an array or a float.
Value: TypeAlias = Any

_ALLOWS_UNDEFINED = ContextVar("allows_undefined", default=False)


class Term:
    """A function of values that are not all known yet."""

    __slots__ = ("args", "dense", "function")

    def __init__(self, function: Callable[..., Any], args: tuple[Value, ...] = ()) -> None:
        self.function = function
        self.args = args
        #: Whether it varies with the noise as well as with the row.
        self.dense: bool = any(map(is_noisy, args))


class Input(Term):
    """A value that will be given under `key`."""

    __slots__ = ("key",)

    def __init__(self, key: Hashable) -> None:
        super().__init__(np.asarray)
        self.key = key


def is_noisy(value: Value) -> bool:
    """Return whether a value varies from draw to draw."""
    return value.dense if isinstance(value, Term) else np.shape(value)[-1:] > (1,)


def apply(function: Callable[..., Any], *args: Value) -> Value:
    """Call a function now, or return the term that will."""
    if not any(isinstance(arg, Term) for arg in args):
        with np.errstate(all="ignore"):
            return function(*args)
    if function is total:
        return _regrouped(args)
    if function is np.multiply:
        for factor, other in (args, args[::-1]):
            if isinstance(factor, float) and is_split(other):
                return Term(total, tuple(apply(np.multiply, factor, arg) for arg in other.args))
    return Term(function, args)


def total(*addends: Array) -> Array:
    """Add."""
    return reduce(np.add, addends)


def weighted_sum(weights: Array, arrays: Sequence[Array] | Array) -> Array:
    """Add term by term; a matrix product would round differently from row to row."""
    return total(*(weight * array for weight, array in zip(weights, arrays, strict=True)))


def is_split(value: Value) -> bool:
    """Return whether a value is a row's part plus a part made of noise alone."""
    return (
        isinstance(value, Term)
        and value.function is total
        and value.dense
        and not any(isinstance(arg, Term) and arg.dense for arg in value.args)
    )


def _regrouped(addends: tuple[Value, ...]) -> Value:
    """Add the rows' parts and the noise's parts apart, so that they meet in one addition."""
    mixed = [a for a in addends if isinstance(a, Term) and a.dense and not is_split(a)]
    light = [a for a in addends if not any(a is term for term in mixed)]
    if len(light) > 1:
        parts = [part for a in light for part in (a.args if is_split(a) else [a])]
        rows = [part for part in parts if isinstance(part, Term)]
        known = [part for part in parts if not isinstance(part, Term)]
        light = [apply(total, *known)] if known else []
        if rows:
            light = [_sum_term([_sum_term(rows), *light])]
    return _sum_term([*light, *mixed])


def _sum_term(addends: list[Value]) -> Value:
    return addends[0] if len(addends) == 1 else Term(total, tuple(addends))


def terms_in(values: Iterable[Value]) -> list[Term]:
    """Return every term that the values need, each after its arguments."""
    ordered: dict[Term, None] = {}
    stack = [(value, False) for value in values if isinstance(value, Term)]
    while stack:
        term, ready = stack.pop()
        if ready:
            ordered[term] = None
        elif term not in ordered:
            stack.append((term, True))
            stack += [(arg, False) for arg in term.args if isinstance(arg, Term)]
    return list(ordered)


def inputs_of(value: Value) -> set[Hashable]:
    """Return the keys of the inputs that a value depends on."""
    return {term.key for term in terms_in([value]) if isinstance(term, Input)}


def substitute(value: Value, given: Mapping[Any, Value]) -> Value:
    """Return the value with arrays, or other terms, in place of its inputs."""
    done: dict[Term, Value] = {}
    for term in terms_in([value]):
        if isinstance(term, Input):
            done[term] = given[term.key]
        else:
            args = (done[arg] if isinstance(arg, Term) else arg for arg in term.args)
            done[term] = apply(term.function, *args)
    return done[value] if isinstance(value, Term) else value


def first_row(mask: Array) -> int:
    """Return the first row in which a broadcast mask is true."""
    return int(np.argwhere(mask)[0][-2]) if np.ndim(mask) >= 2 else 0


@dataclass(frozen=True)
class Finite:
    """Pass values on, and refuse any that is not finite."""

    message: str

    def __call__(self, values: Array) -> Array:
        if not (np.isfinite(values).all() or _ALLOWS_UNDEFINED.get()):
            raise RowError(self.message, first_row(~np.isfinite(values)))
        return values


@contextmanager
def allowing_undefined() -> Iterator[None]:
    """Let equations give NaN inside the block, for a caller that only tries values out."""
    token = _ALLOWS_UNDEFINED.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _ALLOWS_UNDEFINED.reset(token)


@dataclass(frozen=True)
class Recode:
    """Map each of some values to its counterpart."""

    old: tuple[float, ...]
    new: tuple[float, ...]

    def __call__(self, values: Array) -> Array:
        order = np.argsort(self.old)
        places = np.searchsorted(np.array(self.old)[order], values)
        recoded: Array = np.array([*np.array(self.new)[order], np.nan])[places]
        return recoded


def recode(value: Value, old: Iterable[float], new: Iterable[float]) -> Value:
    """Apply a `Recode`, unless it would change nothing."""
    change = Recode(tuple(map(float, old)), tuple(map(float, new)))
    return value if change.old == change.new else apply(change, value)


def pick(probabilities: Array | Sequence[Array], uniform: Array) -> Array:
    """Return the first class at which the cumulative probability reaches the uniform draw."""
    reached = probabilities[0]
    picked = np.zeros(np.broadcast_shapes(np.shape(reached), np.shape(uniform)))
    for probability in probabilities[1:]:
        picked += reached < uniform
        reached = reached + probability
    return picked


def noise_interval(probabilities: Array, classes: Array) -> tuple[Array, Array]:
    """Return the bounds of the uniform draws for which `pick` gives these classes."""
    places = classes.astype(np.intp)[None]
    probabilities = np.broadcast_to(probabilities, (len(probabilities), *classes.shape))
    bounds = np.concatenate([np.zeros((1, *classes.shape)), np.cumsum(probabilities, axis=0)])
    return np.take_along_axis(bounds, places, 0)[0], np.take_along_axis(bounds, places + 1, 0)[0]


def stack(*probabilities: Array) -> Array:
    """Put each class's probability behind one axis of classes."""
    return np.stack(np.broadcast_arrays(*map(np.atleast_2d, probabilities)))


@dataclass(frozen=True)
class OneHot:
    """Give all the probability to the class that a code stands for."""

    n_classes: int

    def __call__(self, codes: Array) -> Array:
        hot: Array = codes == np.arange(self.n_classes)[:, None, None]
        return hot.astype(float)
