"""One plan for all patterns of missing cells in numbers whose effects add up.

Wide tables have nearly as many patterns as rows, and a plan for each is slow. Where a number enters
only through addends of its own, a missing cell swaps the row's addend for the drawn one:

    f(X) + rest  becomes  where(X is missing, 0, f(X)) + rest + (X is missing) * f(draws of X)

A root's draws serve every row. Any other number is drawn from the row's own parents.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ...errors import rows_at
from ...models.expert import Expert
from ...models.formulas import (
    Input,
    Term,
    Value,
    apply,
    inputs_of,
    stack,
    substitute,
    terms_in,
    total,
)
from ...models.walk import Drawn
from ...runtime.arrays import Array
from ...structure.graphs import by_name
from .engine import ArrayEngine
from .expectation import Expectation

# A number with fewer values is better summed exactly, by a plan of its own.
_MIN_VALUES = 64
# With fewer columns, patterns are few, and a plan for each is quicker than a draw for each row.
_WIDE = 20


class MissingCellsEngine(ArrayEngine):
    """Takes means for rows that may have NaN in any of the variables that it `fills`."""

    def __init__(
        self, whole: ArrayEngine, expert: Expert, held: Mapping[str, Drawn], seed: int
    ) -> None:
        def can_draw(step: Drawn) -> bool:
            if not step.functional or not step.random or step.domain.size:
                return False
            has_its_parents = len(held) >= _WIDE and set(step.inputs) <= set(held)
            is_quick = not step.inputs or (has_its_parents and not step.is_external)
            return is_quick and not 0 < step.n_branches < _MIN_VALUES

        self._drawable = {name: step for name, step in held.items() if can_draw(step)}
        self._expert = expert
        self.fills: set[str] = set()
        super().__init__(whole.steps, whole.outcome, whole.n_samples, seed)
        parents = (parent for name in by_name(self.fills) for parent in held[name].inputs)
        self.reads = list(dict.fromkeys([*self.reads, *parents]))

    def serves(self, missing: Mapping[str, Array]) -> Array:
        """Return the rows that have missing cells, all of which it can fill."""
        served = np.any(list(missing.values()), axis=0)
        for name, is_missing in missing.items():
            if name not in self.fills:
                served &= ~is_missing
                continue
            for parent in set(self._drawable[name].inputs) & set(missing):
                served &= ~(is_missing & missing[parent])
        return np.asarray(served)

    def _choose_path(self) -> tuple[Expectation, int]:
        formula = self._averaged(self._background)
        sole = _sole_inputs(formula)
        if not any(map(self._has_rare_value, self.steps[:-1])):
            usable = {n for n, step in self._drawable.items() if not self._has_rare_value(step)}
            self.fills = (usable & set(self.reads)) - _used_outside_sums(formula, sole)
        steps = {name: self._drawable[name] for name in self.fills}
        draws = {n: x.value({name: Input(name) for name in x.inputs}) for n, x in steps.items()}
        # Any possible value will do in a missing cell: its addend is thrown away.
        stand_ins = {name: draws[name][0, 0] for name in steps if not steps[name].inputs}
        if others := self.fills - set(stand_ins):
            someone = self._expert.simulate(0, 1, others)
            stand_ins |= {name: someone[name][0] for name in others}
        with_missing = _with_missing(formula, sole, draws, stand_ins, self.n_samples)
        return Expectation(with_missing, self.n_samples), 1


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
    formula: Value,
    sole: Mapping[Term, Hashable],
    draws: Mapping[Any, Value],
    stand_ins: Mapping[Any, float],
    n_samples: int,
) -> Value:
    """Return the formula in which an input that has `draws` may be NaN."""
    done: dict[Term, Value] = {}
    for term in (term for term in terms_in([formula]) if term not in sole):
        args = []
        missing = []
        drawn = []
        shapes = []
        for arg in term.args:
            if isinstance(arg, Term) and (key := sole.get(arg)) in draws:
                is_missing = apply(np.isnan, Input(key))
                missing.append(is_missing)
                drawn.append(substitute(arg, {key: draws[key]}))
                filled = apply(np.where, is_missing, stand_ins[key], Input(key))
                own = substitute(arg, {key: filled})
                args.append(apply(np.where, is_missing, 0.0, own))
                shapes.append(np.shape(substitute(arg, {key: np.full((1, 1), stand_ins[key])})))
            else:
                args.append(done.get(arg, arg) if isinstance(arg, Term) else arg)
        if missing:
            addends = _DrawnAddends(drawn)
            zeros = np.zeros(np.broadcast_shapes(*shapes, (1, n_samples)))
            parents = map(Input, addends.parents)
            args.append(apply(addends, zeros, apply(stack, *missing), *parents))
        done[term] = apply(term.function, *args)
    return done.get(formula, formula) if isinstance(formula, Term) else formula


class _DrawnAddends:
    """Gives, for each row, the sum of the drawn addends of its missing cells."""

    def __init__(self, addends: Sequence[Value]) -> None:
        self._addends = addends
        #: What the addends read.
        self.parents = sorted({key for addend in addends for key in inputs_of(addend)}, key=str)

    def __call__(self, zeros: Array, missing: Array, *parents: Array) -> Array:
        """Return the sums, with shape ``(..., n_rows, n_samples)``.

        `zeros` has that shape for one row, and `missing` has ``(n_addends, n_rows, 1)``.
        """
        sums = np.repeat(zeros, missing.shape[1], axis=-2)
        for place, row in np.argwhere(missing[..., 0]):
            own = {name: x[row, None] for name, x in zip(self.parents, parents, strict=True)}
            with rows_at(int(row).__add__):
                sums[..., row, :] += substitute(self._addends[place], own)[..., 0, :]
        return sums
