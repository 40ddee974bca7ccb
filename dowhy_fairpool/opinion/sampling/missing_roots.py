"""One plan for all patterns of missing cells in numeric roots whose effects add up.

Wide tables have nearly as many patterns as rows, and a plan for each is slow. Where a root enters
only through addends of its own, a missing cell swaps the row's addend for the drawn one:

    f(X) + rest  becomes  where(X is missing, 0, f(X)) + rest + (X is missing) * f(draws of X)
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ...models.mechanisms.formulas import (
    Input,
    Term,
    Value,
    apply,
    stack,
    substitute,
    terms_in,
    total,
)
from ...models.walk import Drawn
from ...runtime.arrays import Array
from .engine import ArrayEngine
from .expectation import Expectation

# A root with fewer values is better summed exactly, by a plan of its own.
_LEAST_VALUES = 64


class MissingRootsEngine(ArrayEngine):
    """Takes means for rows that may have NaN in any of the variables that it `fills`."""

    def __init__(self, whole: ArrayEngine, roots: Mapping[str, Drawn], seed: int) -> None:
        self._roots = {
            name: root
            for name, root in roots.items()
            if root.functional
            and root.random
            and not root.domain.size
            and not 0 < root.n_branches < _LEAST_VALUES
        }
        self.fills: set[str] = set()
        super().__init__(whole.steps, whole.outcome, whole.n_samples, seed)

    def _choose_path(self) -> tuple[Expectation, int]:
        formula = self._averaged(self._background)
        sole = _sole_inputs(formula)
        if not any(map(self._has_rare_value, self.steps[:-1])):
            usable = {name for name, root in self._roots.items() if not self._has_rare_value(root)}
            self.fills = (usable & set(self.reads)) - _used_outside_sums(formula, sole)
        draws = {name: self._roots[name].value({}) for name in self.fills}
        return Expectation(_with_missing(formula, sole, draws), self.n_samples), 1


def _sole_inputs(formula: Value) -> dict[Term, Hashable]:
    """Map each term that depends on one input, and on no noise, to that input's key."""
    sole: dict[Term, Hashable] = {}
    for term in terms_in([formula]):
        keys = (
            {term.key}
            if isinstance(term, Input)
            else {sole.get(arg) for arg in term.args if isinstance(arg, Term)}
        )
        if len(keys) == 1 and None not in keys and not term.dense:
            sole[term] = keys.pop()
    return sole


def _used_outside_sums(formula: Value, sole: Mapping[Term, Hashable]) -> set[Hashable]:
    """Return the inputs that meet the rest of the formula other than by addition."""
    uses = [formula] if isinstance(formula, Term) else []
    for term in terms_in([formula]):
        if term not in sole and term.function is not total:
            uses += [arg for arg in term.args if isinstance(arg, Term)]
    return {sole[term] for term in uses if term in sole}


def _with_missing(
    formula: Value, sole: Mapping[Term, Hashable], draws: Mapping[Any, Array]
) -> Value:
    """Return the formula in which an input that has `draws` may be NaN."""
    done: dict[Term, Value] = {}
    for term in (term for term in terms_in([formula]) if term not in sole):
        args = []
        missing = []
        drawn = []
        for arg in term.args:
            if isinstance(arg, Term) and (key := sole.get(arg)) in draws:
                is_missing = apply(np.isnan, Input(key))
                missing.append(is_missing)
                drawn.append(substitute(arg, {key: draws[key]}))
                # Any possible value will do in a missing cell: its addend is thrown away.
                filled = apply(np.where, is_missing, draws[key][0, 0], Input(key))
                args.append(apply(np.where, is_missing, 0.0, substitute(arg, {key: filled})))
            else:
                args.append(done.get(arg, arg) if isinstance(arg, Term) else arg)
        if missing:
            addends = np.array(np.broadcast_arrays(*drawn))
            args.append(apply(_drawn_addends, apply(stack, *missing), addends))
        done[term] = apply(term.function, *args)
    return done.get(formula, formula) if isinstance(formula, Term) else formula


def _drawn_addends(missing: Array, drawn: Array) -> Array:
    """Return, for each row, the sum of the drawn addends of its missing cells.

    `missing` has shape ``(n_addends, n_rows, 1)``, and `drawn` ``(n_addends, ..., 1, n_samples)``.
    The result has shape ``(..., n_rows, n_samples)``.
    """
    sums = np.zeros((*drawn.shape[1:-2], missing.shape[1], drawn.shape[-1]))
    for addend, row in np.argwhere(missing[..., 0]):
        sums[..., row, :] += drawn[addend, ..., 0, :]
    return sums
