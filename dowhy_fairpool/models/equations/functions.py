"""The elementwise functions and operators that equations may use."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...runtime.arrays import Array

# Numbers this close compare as equal, so that the order of a sum cannot flip a decision.
_TOLERANCE = 1e-12


def sigmoid(values: Array, out: Array | None = None) -> Array:
    """Return 1 / (1 + exp(-x)); several times faster than scipy's."""
    result = np.negative(values, out=np.empty(np.shape(values)) if out is None else out)
    np.exp(result, out=result)
    result += 1
    return np.reciprocal(result, out=result)


def softplus(values: Array) -> Array:
    """Return log(1 + exp(x)) without overflow."""
    return np.asarray(np.logaddexp(0, values))


def as_float(truth: Array) -> Array:
    """Return 1 for true and 0 for false."""
    return np.asarray(truth, dtype=float)


def just_above(values: Array) -> Array:
    """Return the largest numbers that count as equal to these."""
    return np.asarray(values + _TOLERANCE * np.clip(np.abs(values), 1, 1e300))


def just_below(values: Array) -> Array:
    """Return the smallest numbers that count as equal to these."""
    return -just_above(-values)


def equal(left: Array, right: Array) -> Array:
    """Compare for equality."""
    return np.asarray((left >= just_below(right)) & (left <= just_above(right)))


def unless_nan(result: Array, *operands: Array) -> Array:
    """Return NaN where an operand is NaN, which a comparison would otherwise hide."""
    for operand in operands:
        result = np.where(np.isnan(operand), np.nan, result)
    return result


def nonnegative(values: Array) -> Array:
    """Return NaN where a scale is impossible."""
    return np.where(values >= 0, values, np.nan)


class Function(NamedTuple):
    """A function, how many arguments it takes, and what it needs to give a finite result."""

    call: Callable[..., Any]
    arity: int = 1
    needs: str = ""


OPERATORS = {
    "*": Function(np.multiply, 2),
    "/": Function(np.divide, 2, "'/' needs a divisor other than 0"),
    "//": Function(np.floor_divide, 2, "'//' needs a divisor other than 0"),
    "%": Function(np.mod, 2, "'%' needs a divisor other than 0"),
    "^": Function(np.power, 2, "a power needs a real result under the limit of 1.8e308"),
}
FUNCTIONS = {
    "abs": Function(np.abs),
    "sign": Function(np.sign),
    "floor": Function(np.floor),
    "ceil": Function(np.ceil),
    "round": Function(np.rint),
    "exp": Function(np.exp),
    "expm1": Function(np.expm1),
    "log": Function(np.log, 1, "log needs a positive number"),
    "log2": Function(np.log2, 1, "log2 needs a positive number"),
    "log10": Function(np.log10, 1, "log10 needs a positive number"),
    "log1p": Function(np.log1p, 1, "log1p needs a number above -1"),
    "sqrt": Function(np.sqrt, 1, "sqrt needs a number of 0 or more"),
    "square": Function(np.square),
    "pow": OPERATORS["^"],
    "power": OPERATORS["^"],
    "sin": Function(np.sin),
    "cos": Function(np.cos),
    "tan": Function(np.tan),
    "arctan": Function(np.arctan),
    "sinh": Function(np.sinh),
    "cosh": Function(np.cosh),
    "tanh": Function(np.tanh),
    "sigmoid": Function(sigmoid),
    "expit": Function(sigmoid),
    "logit": Function(special.logit, 1, "logit needs a number between 0 and 1"),
    "softplus": Function(softplus),
    "min": Function(np.minimum, 2),
    "max": Function(np.maximum, 2),
    "minimum": Function(np.minimum, 2),
    "maximum": Function(np.maximum, 2),
}
