"""Work a formula out under many sets of switches, each of its terms only as often as it differs.

A mediator has few *variants*, since few switches reach it. So has a term in that mediator alone.
Only a sum of many terms differs from set to set, and that is one matrix product.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..models.formulas import Input, Term, Value, apply, terms_in, total
from ..runtime.arrays import Array, distinct_rows

_MANY_ADDENDS = 5


class Variants(NamedTuple):
    """People's values under each set of switches."""

    #: Shape ``(..., n_people, n_variants)``, or any that broadcasts to it.
    values: Any
    #: Each set's variant, or None if there is only one. Shape ``(n_sets,)``.
    of_set: Array | None


def evaluate(formula: Value, given: Mapping[Any, Variants]) -> Variants:
    """Return a formula's variants, from those of its inputs."""
    # A sum stays a list of its addends until something other than a sum needs it.
    addends: dict[Term, list[Variants]] = {}

    def addends_of(value: Value) -> list[Variants]:
        return addends[value] if isinstance(value, Term) else [Variants(value, None)]

    def whole(value: Value) -> Variants:
        if len(addends_of(value)) > 1:
            addends[value] = [_sum(addends[value])]
        return addends_of(value)[0]

    for term in terms_in([formula]):
        if isinstance(term, Input):
            addends[term] = [given[term.key]]
        elif term.function is total:
            addends[term] = [each for argument in term.args for each in addends_of(argument)]
        else:
            addends[term] = [_applied(term.function, [whole(argument) for argument in term.args])]
    return whole(formula)


def _applied(function: Any, arguments: Sequence[Variants]) -> Variants:
    """Call a function on each combination of its arguments' variants that some set has."""
    varying = [each.of_set for each in arguments if each.of_set is not None]
    if len(varying) < 2:
        values = apply(function, *(each.values for each in arguments))
        return Variants(values, varying[0] if varying else None)
    sets, of_set = distinct_rows(varying, len(varying[0]))
    picked = (x.values if x.of_set is None else x.values[..., x.of_set[sets]] for x in arguments)
    return Variants(apply(function, *picked), of_set)


def _sum(addends: Sequence[Variants]) -> Variants:
    varying = [(each.values, each.of_set) for each in addends if each.of_set is not None]
    # In a matrix product, an infinite variant would spoil the sets that do not have it.
    if len(varying) < _MANY_ADDENDS or not all(np.isfinite(x).all() for x, _ in varying):
        return _applied(total, addends)
    first = total(*(x.values if x.of_set is None else x.values[..., :1] for x in addends))
    changes = [  # each (..., n_people, n_variants - 1)
        np.broadcast_to(x[..., 1:] - x[..., :1], (*first.shape[:-1], x.shape[-1] - 1))
        for x, _ in varying
    ]
    # (n_changes, n_sets): which sets have each change.
    has = np.vstack([np.arange(1, x.shape[-1])[:, None] == of_set for x, of_set in varying])
    sums = np.concatenate(changes, axis=-1) @ has.astype(float)
    sums += first
    return Variants(sums, np.arange(has.shape[1]))
