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

from ..adapters.kinds.kernel import Branches
from ..counterfactuals.recovery import EngineStep
from ..errors import rows_at
from ..mechanisms.formulas import Input, Term, total
from ..runtime.arrays import Array, distinct_rows, take_rows, take_runs
from ..runtime.parallel import over_slices
from ..runtime.randomness import derive_seed
from .expectation import Expectation

_MOST_LEAVES = 2_000
_MOST_AT_ONCE = 2_000_000


def count_leaves(steps: Sequence[EngineStep]) -> int:
    """Return about how many cases a row splits into, or 0 if they cannot be listed."""
    return math.prod(step.n_branches for step in steps if step.random)


def is_small(leaves: int) -> bool:
    """Return whether so many cases are all listed."""
    return 0 < leaves <= _MOST_LEAVES


class _TooManyCases(Exception):
    """The rows must be taken in smaller parts."""


class _Tree:
    """Rows at level 0, and at each further level the cases that the one above splits into."""

    def __init__(self, inputs: Mapping[Any, Array], n_rows: int) -> None:
        #: By variable, its level and its values there.
        self.values = {key: (0, column) for key, column in inputs.items()}
        self.sizes = [n_rows]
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
            self._ancestors[level, above] = self.ancestors(level - 1, above)[
                self._ancestors[level, level - 1]
            ]
        return self._ancestors[level, above]

    def spread(self, found: tuple[int, Array], level: int) -> Array:
        """Return values of a level above for each case of this one."""
        own, values = found
        return values if own == level else np.take(values, self.ancestors(level, own), axis=-2)

    def grow(self, node: str, parents: Array, values: Array, weights: Array) -> None:
        """Add a level."""
        self._ancestors[self.depth + 1, self.depth] = parents
        self.sizes.append(len(parents))
        self.values[node] = (self.depth, values[:, None])
        self.weights = weights

    def evaluate(self, terms: Sequence[Term]) -> dict[Term, tuple[int, Array]]:
        """Return each term's level, and its values there."""
        known: dict[Term, tuple[int, Array]] = {}
        for term in terms:
            if isinstance(term, Input):
                known[term] = self.values[term.key]
                continue
            parts = sorted(
                (known[arg] for arg in term.args if isinstance(arg, Term)), key=lambda x: x[0]
            )
            level = parts[-1][0]
            if term.function is total:
                running = (
                    parts[0][0],
                    total(parts[0][1], *(a for a in term.args if not isinstance(a, Term))),
                )
                for own, values in parts[1:]:
                    running = own, self.spread(running, own) + values
                known[term] = running
                continue
            args = [
                self.spread(known[arg], level) if isinstance(arg, Term) else arg
                for arg in term.args
            ]
            with self.naming_rows(level):
                known[term] = level, term.function(*args)
        return known

    def naming_rows(self, level: int) -> AbstractContextManager[None]:
        """Turn a failing case's position into its row's."""
        return rows_at(lambda case: self.ancestors(level, 0)[case])


class Enumeration:
    """Averages the target over each row's cases. With `most_cases`, the tree is thinned."""

    def __init__(
        self,
        steps: Sequence[EngineStep],
        target: Expectation,
        most_cases: int | None = None,
        seed: int = 0,
    ) -> None:
        self._steps = steps
        self._target = target
        self._most_cases = most_cases
        self._seed = seed
        self.exact = most_cases is None and target.exact
        self.program = target.program
        #: The variables whose every value is listed.
        self.listed = {step.node for step in steps if most_cases is None}
        # Set once a tree has grown too large, so that later rows do not start one in vain.
        self._most_rows: int | None = None

    def __call__(self, inputs: Mapping[Any, Array], n_rows: int, bounds: Array) -> Array:
        """Return means as an `Expectation` does."""
        runs = len(bounds) - 1
        if self._most_cases is None or runs == 1:
            return self._in_parts(inputs, n_rows, bounds, 0)
        return np.stack(
            [self._in_parts(inputs, n_rows, bounds, run)[..., run] for run in range(runs)], axis=-1
        )

    def _in_parts(self, inputs: Mapping[Any, Array], n_rows: int, bounds: Array, run: int) -> Array:
        most_rows = self._most_rows
        if most_rows is None or n_rows <= most_rows:
            with suppress(_TooManyCases), np.errstate(all="ignore"):
                return self._mean(_Tree(inputs, n_rows), bounds, run)
            most_rows = self._most_rows = (n_rows + 1) // 2
        parts = over_slices(
            lambda rows: self._in_parts(
                take_rows(inputs, rows), rows.stop - rows.start, bounds, run
            ),
            n_rows,
            most_rows,
        )
        return np.concatenate([means for _, means in parts], axis=1)

    def _mean(self, tree: _Tree, bounds: Array, run: int) -> Array:
        for step in self._steps:
            if not step.random:
                level, values = _arguments(tree, step)
                with tree.naming_rows(level):
                    tree.values[step.node] = (
                        level,
                        np.broadcast_to(step.value(values), (tree.sizes[level], 1)),
                    )
                continue
            split = _split(tree, step)
            if self._most_cases is None:
                parents, places = take_runs(split.counts, split.picks)
                weights = tree.weights[parents] * split.branches.probabilities[places]
            else:
                least = min((len(bounds) - 1) / self._most_cases, 1.0)
                seed = derive_seed(self._seed, step.node, run)
                parents, places, weights = _thinned(tree, split, least, seed)
            tree.grow(step.node, parents, split.branches.values[places], weights)
        found = tree.evaluate(self.program.row_terms)
        known = {term: tree.spread(found[term], tree.depth) for term in self.program.needed}
        with tree.naming_rows(tree.depth):
            means = self._target.from_row_terms(known, len(tree.weights), bounds)
        starts = np.searchsorted(tree.ancestors(tree.depth, 0), np.arange(tree.sizes[0]))
        sums = np.add.reduceat(means * tree.weights[:, None], starts, axis=1)
        return np.asarray(
            sums
            if self._most_cases is None
            else sums / np.add.reduceat(tree.weights, starts)[:, None]
        )


def _arguments(tree: _Tree, step: EngineStep) -> tuple[int, dict[Any, Array]]:
    """Return the deepest level that a step reads, and all that it reads at that level."""
    found = {key: tree.values[key] for key in (*step.inputs, *step.evidence)}
    level = max((own for own, _ in found.values()), default=0)
    return level, {key: tree.spread(each, level) for key, each in found.items()}


class _Split(NamedTuple):
    """A step's branches: a run of them for each distinct set of its inputs."""

    branches: Branches
    counts: Array
    #: For each case of the tree's last level, its run.
    picks: Array


def _split(tree: _Tree, step: EngineStep) -> _Split:
    found = {key: tree.values[key] for key in (*step.inputs, *step.evidence)}
    level = max((own for own, _ in found.values()), default=0)
    # Cases that differ only in what the step does not read share its probabilities.
    drawn = [tree.spread(each, level)[:, 0] for each in found.values() if each[0]]
    by_row = [tree.ancestors(level, 0)] if len(drawn) < len(found) else []
    first, back = distinct_rows([*by_row, *drawn], tree.sizes[level])
    _check_size(tree, len(first) * step.n_branches)
    values = {
        key: column[tree.ancestors(level, own)[first]] for key, (own, column) in found.items()
    }
    with tree.naming_rows(level), rows_at(first.__getitem__):
        branches = step.branch(values, len(first))
    counts = np.bincount(branches.rows, minlength=len(first))
    picks = back[tree.ancestors(tree.depth, level)]
    _check_size(tree, counts[picks].sum())
    return _Split(branches, counts, picks)


def _check_size(tree: _Tree, size: int) -> None:
    if size > _MOST_AT_ONCE and tree.sizes[0] > 1:
        raise _TooManyCases


def _thinned(tree: _Tree, split: _Split, least: float, seed: int) -> tuple[Array, Array, Array]:
    """Return the branches that stay: their cases, their places, and their weights."""
    from .compiled import UNIT_BITS, thin_branches  # Importing numba takes a while.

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
