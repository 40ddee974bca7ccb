"""Operators on formulas that know their labels, and what could make them fail."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...errors import FairPoolError, did_you_mean, listing
from ...tables.domains import Domain
from ..formulas import Term, Value, apply, total
from . import functions
from .functions import Function


@dataclass(frozen=True)
class Typed:
    """A formula, its labels if it is categorical, and what it needs in order to be finite."""

    value: Value
    labels: tuple[Any, ...] | None = None
    needs: frozenset[str] = field(default_factory=frozenset)

    @property
    def is_text(self) -> bool:
        """Whether its values are text."""
        return Domain(self.labels).is_text

    @property
    def is_constant(self) -> bool:
        """Whether it is known already."""
        return not isinstance(self.value, Term)


def not_finite(needs: frozenset[str]) -> FairPoolError:
    """Return the refusal of a constant that cannot be computed."""
    cause = "; ".join(sorted(needs)) or "numbers must stay under the limit of 1.8e308"
    return FairPoolError(f"A constant is impossible or not finite: {cause}. Correct it.")


def call(function: Callable[..., Any], *arguments: Typed, needs: str = "") -> Typed:
    """Apply a function. A constant result is computed, and checked, at once."""
    value = apply(function, *(argument.value for argument in arguments))
    all_needs = frozenset([needs] if needs else []).union(*(a.needs for a in arguments))
    if isinstance(value, Term):
        return Typed(value, None, all_needs)
    if not np.isfinite(value).all():
        raise not_finite(all_needs)
    return Typed(value if np.ndim(value) else float(value))


def operate(function: Function, *arguments: Typed) -> Typed:
    """Apply one of the allowed functions."""
    last = arguments[-1]
    if function.call is np.divide and last.is_constant:
        if last.value == 0:
            raise not_finite(frozenset([function.needs]))
        return call(np.divide, *arguments)
    if function.call is np.power and last.is_constant and last.value == 2:
        return call(np.square, arguments[0])
    return call(function.call, *arguments, needs=function.needs)


def negated(operand: Typed) -> Typed:
    """Change the sign."""
    return call(np.multiply, Typed(-1.0), operand)


def scaled(standard: Typed, loc: Typed | None, scale: Typed | None, needs: str) -> Typed:
    """Stretch and move a standard draw."""
    if scale is not None:
        standard = call(np.multiply, call(functions.nonnegative, scale, needs=needs), standard)
    return standard if loc is None else call(total, loc, standard)


def _decided(result: Typed, operands: Sequence[Typed], labels: tuple[Any, ...] | None) -> Typed:
    """Keep a failed operand from vanishing into a true or a false."""
    if doubtful := [operand for operand in operands if operand.needs]:
        result = call(functions.unless_nan, result, *doubtful)
    return Typed(result.value, labels, result.needs)


def _boolean(test: Typed, *operands: Typed) -> Typed:
    return _decided(call(functions.as_float, test), operands, (0, 1))


def comparison(operator: str, left: Typed, right: Typed) -> Typed:
    """Compare two formulas, giving 1 or 0."""
    if left.is_constant and not right.is_constant:
        left, right = right, left
        operator = operator.translate(str.maketrans("<>", "><"))
    if left.is_text or right.is_text:
        _check_text_comparison(operator, left, right)
    if operator in ("==", "!="):
        same = call(functions.equal, left, right)
        return _boolean(same if operator == "==" else call(np.logical_not, same), left, right)
    edge = functions.just_above if operator in (">", "<=") else functions.just_below
    test = np.greater if ">" in operator else np.less
    return _boolean(call(test, left, call(edge, right)), left, right)


def _check_text_comparison(operator: str, left: Typed, right: Typed) -> None:
    if left.is_text != right.is_text or operator not in ("==", "!="):
        raise FairPoolError(
            "Text can only be compared with text, by == or !=. Put a label between quotes, and a "
            "variable's name between backticks."
        )
    ours = left.labels or ()
    theirs = right.labels or ()
    if not set(ours) & set(theirs):
        raise FairPoolError(
            f"{listing(map(repr, theirs))} is never a value of what it is compared with."
            f"{did_you_mean(theirs[0], ours)} Use one of {listing(map(repr, ours))}."
        )


def _is_binary(operand: Typed) -> bool:
    return operand.value in (0, 1) if operand.labels is None else set(operand.labels) <= {0, 1}


def negation(operand: Typed) -> Typed:
    """Apply ``not``."""
    if _is_binary(operand):
        return _boolean(call(np.logical_not, operand), operand)
    return comparison("==", operand, Typed(0.0))


def truth(operand: Typed) -> Typed:
    """Give 1 where a formula is not 0, and 0 where it is."""
    return operand if _is_binary(operand) else comparison("!=", operand, Typed(0.0))


def both(first: Typed, second: Typed) -> Typed:
    """Apply ``and``; the second counts only where the first is true."""
    return choose(first, second, Typed(0.0))


def either(first: Typed, second: Typed) -> Typed:
    """Apply ``or``; the second counts only where the first is false."""
    return choose(first, Typed(1.0), second)


def choose(condition: Typed, first: Typed, second: Typed) -> Typed:
    """Apply ``first if condition else second``."""
    labels: tuple[Any, ...] | None = None
    if not first.is_text and _is_binary(first) and _is_binary(second):
        labels = (0, 1)
    elif first.labels and second.labels:
        labels = tuple(dict.fromkeys(first.labels + second.labels))
    test = truth(condition)
    if not test.is_constant and test.value.function is functions.as_float:
        test = Typed(test.value.args[0])
    return _decided(call(np.where, test, first, second), [condition], labels)
