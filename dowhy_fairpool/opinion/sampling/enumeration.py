"""Sum over a discrete background case by case, instead of sampling it.

Each row splits into weighted cases, one variable at a time, which makes a tree. Everything is
computed at the level of the last variable that it depends on, and not again for each leaf.

A tree with too many leaves is thinned as it grows: cases lighter than one draw are merged into
whole draws by systematic resampling. That has no bias, and less error than sampling them all.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from typing import Any, NamedTuple

import numpy as np

from ...counterfactuals.recovery import EngineStep
from ...errors import rows_at
from ...models.formulas import Input, Term, total
from ...models.mechanism import Branches
from ...runtime.arrays import Array, distinct_rows, take_rows, take_runs
from ...runtime.parallel import over_slices
from ...runtime.randomness import derive_seed
from .compiled import UNIT_BITS, thin_branches
from .expectation import Expectation

_MAX_LEAVES = 2_000
_MAX_AT_ONCE = 2_000_000


def count_leaves(steps: Sequence[EngineStep]) -> int:
    """Return about how many cases a row splits into, or 0 if they cannot be listed."""
    return math.prod(step.n_branches for step in steps if step.random)


def is_small(leaves: int) -> bool:
    """Return whether so many cases are all listed."""
    return 0 < leaves <= _MAX_LEAVES


class _TooManyCases(Exception):
    """The rows must be taken in smaller parts."""


class _AtLevel(NamedTuple):
    """Values that are known for each case of one level of a tree."""

    level: int
    values: Array  # (..., n_cases, 1)


class _Tree:
    """Rows at level 0, and at each further level the cases that the one above splits into."""

    def __init__(self, inputs: Mapping[Any, Array], n_rows: int) -> None:
        self.known = {key: _AtLevel(0, column) for key, column in inputs.items()}
        #: By level, its number of cases.
        self.sizes = [n_rows]
        #: Each leaf's probability within its row.
        self.weights = np.ones(n_rows)
        self._ancestors: dict[tuple[int, int], Array] = {}

    @property
    def depth(self) -> int:
        return len(self.sizes) - 1

    def ancestors(self, level: int, above: int) -> Array:
        """Return, for each case of a level, the case of a level above that it came from."""
        if level == above:
            return np.arange(self.sizes[level])
        if (level, above) not in self._ancestors:
            parents = self._ancestors[level, level - 1]
            self._ancestors[level, above] = self.ancestors(level - 1, above)[parents]
        return self._ancestors[level, above]

    def spread(self, found: _AtLevel, level: int) -> Array:
        """Return values of a level above for each case of this one."""
        if found.level == level:
            return found.values
        return np.take(found.values, self.ancestors(level, found.level), axis=-2)

    def grow(self, node: str, parents: Array, values: Array, weights: Array) -> None:
        """Add a level. Each array has shape ``(n_new_cases,)``."""
        self._ancestors[self.depth + 1, self.depth] = parents
        self.sizes.append(len(parents))
        self.known[node] = _AtLevel(self.depth, values[:, None])
        self.weights = weights

    def read_by(self, step: EngineStep) -> tuple[int, dict[Any, _AtLevel]]:
        """Return the deepest level that a step reads, and all that it reads."""
        found = {key: self.known[key] for key in (*step.inputs, *step.evidence)}
        return max((each.level for each in found.values()), default=0), found

    def compute(self, step: EngineStep) -> None:
        """Add a variable that has no branches, at the deepest level that it reads."""
        level, found = self.read_by(step)
        inputs = {key: self.spread(each, level) for key, each in found.items()}
        with self.naming_rows(level):
            values = np.broadcast_to(step.value(inputs), (self.sizes[level], 1))
        self.known[step.node] = _AtLevel(level, values)

    def evaluate(self, terms: Sequence[Term]) -> dict[Term, _AtLevel]:
        """Return each term at the deepest level that it reads."""
        done: dict[Term, _AtLevel] = {}
        for term in terms:
            if isinstance(term, Input):
                done[term] = self.known[term.key]
                continue
            varying = [done[arg] for arg in term.args if isinstance(arg, Term)]
            if term.function is total:
                constants = [arg for arg in term.args if not isinstance(arg, Term)]
                done[term] = self._sum(varying, constants)
                continue
            level = max(each.level for each in varying)
            args = [
                self.spread(done[arg], level) if isinstance(arg, Term) else arg for arg in term.args
            ]
            with self.naming_rows(level):
                done[term] = _AtLevel(level, term.function(*args))
        return done

    def _sum(self, addends: Sequence[_AtLevel], constants: Sequence[Array]) -> _AtLevel:
        """Add from the top level down, so that each addition is over as few cases as can be."""
        top, *deeper = sorted(addends, key=lambda addend: addend.level)
        running = _AtLevel(top.level, total(top.values, *constants))
        for addend in deeper:
            running = _AtLevel(addend.level, self.spread(running, addend.level) + addend.values)
        return running

    def naming_rows(self, level: int) -> AbstractContextManager[None]:
        """Turn a failing case's position into its row's."""
        return rows_at(lambda case: self.ancestors(level, 0)[case])


class Enumeration:
    """Averages the target over each row's cases. With `max_cases`, the tree is thinned."""

    def __init__(
        self,
        steps: Sequence[EngineStep],
        target: Expectation,
        max_cases: int | None = None,
        seed: int = 0,
    ) -> None:
        self._steps = steps
        self._target = target
        self._max_cases = max_cases
        self._seed = seed
        self.exact = max_cases is None and target.exact
        self.program = target.program
        #: The variables whose every value is listed.
        self.listed = {step.node for step in steps if max_cases is None}
        # Set once a tree has grown too large, so that later rows do not start one in vain.
        self._most_rows: int | None = None

    def __call__(self, inputs: Mapping[Any, Array], n_rows: int, bounds: Array) -> Array:
        """Return means as an `Expectation` does."""
        n_runs = len(bounds) - 1
        if self._max_cases is None or n_runs == 1:
            return self._in_parts(inputs, n_rows, bounds, 0)
        # Each run thins a tree of its own, so that their spread shows the error of thinning.
        means = [self._in_parts(inputs, n_rows, bounds, run)[..., run] for run in range(n_runs)]
        return np.stack(means, axis=-1)

    def _in_parts(self, inputs: Mapping[Any, Array], n_rows: int, bounds: Array, run: int) -> Array:
        """Return the means, and halve the rows until their tree fits in memory."""
        most_rows = self._most_rows
        if most_rows is None or n_rows <= most_rows:
            with suppress(_TooManyCases), np.errstate(all="ignore"):
                return self._mean(_Tree(inputs, n_rows), bounds, run)
            most_rows = self._most_rows = (n_rows + 1) // 2

        def of_part(rows: slice) -> Array:
            return self._in_parts(take_rows(inputs, rows), rows.stop - rows.start, bounds, run)

        parts = [means for _, means in over_slices(of_part, n_rows, most_rows)]
        return np.concatenate(parts, axis=1)

    def _mean(self, tree: _Tree, bounds: Array, run: int) -> Array:
        for step in self._steps:
            if step.random:
                self._grow(tree, step, len(bounds) - 1, run)
            else:
                tree.compute(step)

        found = tree.evaluate(self.program.row_terms)
        at_leaves = {term: tree.spread(found[term], tree.depth) for term in self.program.needed}
        with tree.naming_rows(tree.depth):
            # (n_labels or 1, n_leaves, n_runs)
            means = self._target.from_row_terms(at_leaves, len(tree.weights), bounds)

        # E[target | row] = sum over the row's leaves of P(leaf) * E[target | leaf]
        first_leaves = np.searchsorted(tree.ancestors(tree.depth, 0), np.arange(tree.sizes[0]))
        sums: Array = np.add.reduceat(means * tree.weights[:, None], first_leaves, axis=1)
        if self._max_cases is None:
            return sums
        # After thinning, a row's weights sum to 1 only on average.
        return np.asarray(sums / np.add.reduceat(tree.weights, first_leaves)[:, None])

    def _grow(self, tree: _Tree, step: EngineStep, n_runs: int, run: int) -> None:
        """Split every leaf by a step's values."""
        split = _split(tree, step)
        if self._max_cases is None:
            parents, branch_index = take_runs(split.counts, split.picks)
            weights = tree.weights[parents] * split.branches.probabilities[branch_index]
        else:
            least_weight = min(n_runs / self._max_cases, 1.0)
            seed = derive_seed(self._seed, step.node, run)
            parents, branch_index, weights = _thinned(tree, split, least_weight, seed)
        tree.grow(step.node, parents, split.branches.values[branch_index], weights)


class _Split(NamedTuple):
    """A step's branches, for each distinct set of its inputs in turn."""

    branches: Branches
    #: How many branches each set has.
    counts: Array  # (n_distinct,)
    #: Each leaf's set.
    picks: Array  # (n_leaves,)


def _split(tree: _Tree, step: EngineStep) -> _Split:
    level, found = tree.read_by(step)
    # Cases that differ only in what the step does not read share its probabilities.
    drawn = [tree.spread(each, level)[:, 0] for each in found.values() if each.level > 0]
    reads_the_row = len(drawn) < len(found)
    by_row = [tree.ancestors(level, 0)] if reads_the_row else []
    index, inverse = distinct_rows([*by_row, *drawn], tree.sizes[level])
    _check_size(tree, len(index) * step.n_branches)

    inputs = {  # each (n_distinct, 1)
        key: each.values[tree.ancestors(level, each.level)[index]] for key, each in found.items()
    }
    with tree.naming_rows(level), rows_at(index.__getitem__):
        branches = step.branch(inputs, len(index))
    counts = np.bincount(branches.rows, minlength=len(index))
    picks = inverse[tree.ancestors(tree.depth, level)]
    _check_size(tree, counts[picks].sum())
    return _Split(branches, counts, picks)


def _check_size(tree: _Tree, size: int) -> None:
    if size > _MAX_AT_ONCE and tree.sizes[0] > 1:
        raise _TooManyCases


def _thinned(tree: _Tree, split: _Split, least: float, seed: int) -> tuple[Array, Array, Array]:
    """Return the branches that stay: their leaves, their index in the split, and their weights."""
    starts = np.cumsum(split.counts) - split.counts
    return thin_branches(
        tree.ancestors(tree.depth, 0),
        tree.weights,
        starts[split.picks],
        split.counts[split.picks],
        np.ascontiguousarray(split.branches.probabilities, dtype=float),
        least,
        seed % 2**UNIT_BITS,
    )
