"""Gradient-boosted regression trees (Friedman 2001), held as arrays.

scikit-learn finds each tree's splits. The loss is a quadratic approximation of a log-likelihood,
``sum(information * prediction ** 2 / 2 - score * prediction)``, so a leaf takes a Newton step.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from sklearn import config_context
from sklearn.tree import DecisionTreeRegressor

from ...runtime.arrays import Array
from ...runtime.compiling import compiled
from ...tables.domains import Domain
from ..thresholds import FITTING

# These two are part of the saved format.
_DEPTH = 3
_N_LEAVES = 2**_DEPTH
_N_SPLITS = _N_LEAVES - 1
# A row with less, such as one whose label is certain, has no say in a split.
_NO_INFORMATION = 1e-5


@dataclass(frozen=True, eq=False)
class Trees:
    """An intercept plus full binary trees, whose split i leads to the splits 2i + 1 and 2i + 2.

    A row takes the second way if its value of the split's parent is in ``(low, high]``.
    """

    intercept: float
    #: Each of these has shape ``(n_trees, 7)``.
    parents: Array
    lows: Array
    highs: Array
    #: ``(n_trees, 8)``
    leaves: Array

    def __post_init__(self) -> None:
        # The compiled loop checks no index, and the arrays may come from a file.
        splits = {self.parents.shape, self.lows.shape, self.highs.shape}
        if splits != {(len(self.leaves), _N_SPLITS)} or self.leaves.shape[1:] != (_N_LEAVES,):
            raise ValueError("The arrays of the trees do not match.")

    @staticmethod
    def none() -> Trees:
        """Return the function that is 0 everywhere."""
        splits = np.zeros((0, _N_SPLITS))
        return Trees(0.0, splits.astype(np.intp), splits, splits, np.zeros((0, _N_LEAVES)))

    def __call__(self, rows: Array) -> Array:
        """Return the prediction for the parents' values, of shape ``(n_rows, n_parents)``."""
        predictions = np.full(len(rows), self.intercept)
        if len(self.leaves):
            if not 0 <= self.parents.min() <= self.parents.max() < rows.shape[1]:
                raise ValueError("A tree splits on a parent that is not there.")
            rows = np.ascontiguousarray(rows, dtype=float)
            _add_leaves(rows, self.parents, self.lows, self.highs, self.leaves, predictions)
        return predictions

    def stretched(self, intercept: float, slope: float) -> Trees:
        """Return ``intercept + slope * prediction``."""
        return replace(
            self, intercept=intercept + slope * self.intercept, leaves=slope * self.leaves
        )


@compiled
def _add_leaves(
    rows: Array, parents: Array, lows: Array, highs: Array, leaves: Array, predictions: Array
) -> None:
    for row in range(len(rows)):
        for tree in range(len(leaves)):
            node = 0
            for _ in range(_DEPTH):
                value = rows[row, parents[tree, node]]
                node = 2 * node + 1 + ((value > lows[tree, node]) & (value <= highs[tree, node]))
            predictions[row] += leaves[tree, node - _N_SPLITS]


class Gradients(NamedTuple):
    """Each row's score and information, times its weight."""

    scores: Array
    information: Array


class Boosting(NamedTuple):
    """Trees whose splits were found on some rows, and whose leaves are yet to be weighed."""

    splits: Trees
    #: ``(n_trees, n_rows)``: the leaf that each row reaches.
    reached: Array
    #: Each row's prediction by trees that were fitted without it.
    held_out: Array

    def trees(self, gradients: Gradients) -> Trees:
        """Return the trees with their leaves weighed, one tree after the other."""
        predictions = np.zeros(len(self.held_out))
        leaves = np.empty(self.splits.leaves.shape)
        for number, reached in enumerate(self.reached):
            leaves[number] = _newton_steps(reached, gradients, predictions)
            predictions += leaves[number, reached]
        return replace(self.splits, leaves=leaves)


class Booster:
    """Boosts trees on some of the parents. The rows must come in a random order."""

    def __init__(self, parents: Sequence[Array], domains: Sequence[Domain]) -> None:
        self._columns = [
            column
            for place, (values, domain) in enumerate(zip(parents, domains, strict=True))
            for column in _columns_of(place, values, domain)
        ]
        self._bins = np.array([column.bins for column in self._columns], dtype=np.float32).T.copy()

    def boost(self, gradients: Gradients) -> Boosting | None:
        """Return the trees that cross-validation chooses, or None if they predict no better."""
        n_informative = np.count_nonzero(gradients.information > _NO_INFORMATION)
        if not self._columns or n_informative < FITTING.min_rows_for_trees:
            return None
        n_trees, held_out = self._cross_validate(gradients)
        if not _is_clearly_correlated(held_out, gradients):
            return None
        everyone = np.ones(len(held_out), dtype=bool)
        rounds = self._rounds(gradients, everyone)
        trees, reached = zip(*(next(rounds)[:2] for _ in range(n_trees)), strict=True)
        parents, lows, highs = np.array([self._splits_of(tree) for tree in trees]).transpose(
            2, 0, 1
        )
        leaves = np.zeros((n_trees, _N_LEAVES))
        splits = Trees(0.0, parents.astype(np.intp), lows.copy(), highs.copy(), leaves)
        return Boosting(splits, np.array(reached, dtype=np.uint8), held_out)

    def _cross_validate(self, gradients: Gradients) -> tuple[int, Array]:
        """Return the number of trees with the least held-out loss, and their predictions."""
        rows = np.arange(len(self._bins))
        folds = rows % FITTING.n_folds
        by_fold = [self._rounds(gradients, folds != fold) for fold in range(FITTING.n_folds)]
        least_loss = 0.0
        best = 0, np.zeros(len(rows))
        for n_trees in range(1, FITTING.max_trees + 1):
            held_out = np.array([next(rounds)[2] for rounds in by_fold])[folds, rows]
            loss = gradients.information @ held_out**2 / 2 - gradients.scores @ held_out
            if loss < least_loss:
                least_loss = loss
                best = n_trees, held_out
            if n_trees - best[0] >= FITTING.boosting_patience:
                break
        return best

    def _rounds(
        self, gradients: Gradients, is_used: Array
    ) -> Iterator[tuple[DecisionTreeRegressor, Array, Array]]:
        """Fit on some rows, and yield each tree, with all rows' leaves and predictions so far."""
        generator = np.random.RandomState(0)
        used = np.flatnonzero(is_used & (gradients.information > _NO_INFORMATION))
        own = Gradients(gradients.scores * is_used, gradients.information * is_used)
        predictions = np.zeros(len(is_used))
        size = min((len(used) + 1) // 2, FITTING.max_rows_per_tree)
        while True:
            # Each tree is split on another half of the rows (Friedman 2002).
            rows = generator.permutation(used)[:size]
            residuals = own.scores[rows] / own.information[rows] - predictions[rows]
            tree = DecisionTreeRegressor(
                max_depth=_DEPTH, min_samples_leaf=FITTING.min_rows_per_leaf, random_state=generator
            )
            with config_context(assume_finite=True, skip_parameter_validation=True):
                # Rounded, so that a change of units in the last digits breaks no tie another way.
                tree.fit(self._bins[rows], residuals.round(6), own.information[rows].round(6))
                reached = _leaf_numbers(tree)[tree.apply(self._bins)]
            predictions = predictions + _newton_steps(reached, own, predictions)[reached]
            yield tree, reached, predictions

    def _splits_of(self, tree: DecisionTreeRegressor) -> Array:
        """Return each split's parent, low and high. One that the tree lacks sends all one way."""
        splits = np.zeros((_N_SPLITS, 3))
        for node, position in enumerate(_positions(tree)):
            if tree.tree_.children_left[node] >= 0:
                column = self._columns[tree.tree_.feature[node]]
                low = column.cuts[int(tree.tree_.threshold[node])]
                splits[position] = column.parent, low, column.high
        return splits


class _Column(NamedTuple):
    """A parent as a tree sees it: each row's bin. The bins above k have ``(cuts[k], high]``."""

    parent: int
    bins: Array
    cuts: Array
    high: float = np.inf


def _columns_of(place: int, values: Array, domain: Domain) -> Iterator[_Column]:
    """Yield a parent's quantile bins, or an indicator of each common unordered label."""
    if domain.straight or domain.by_rank:
        return
    if domain.is_unordered:
        for label in domain.order:
            if FITTING.min_rows_per_leaf <= (values == label).sum() < len(values):
                yield _Column(place, values == label, np.array([label - 0.5]), label + 0.5)
        return
    distinct = np.unique(values)
    levels = np.arange(1, FITTING.n_tree_bins) / FITTING.n_tree_bins
    # Cut on both sides of a quantile's value, so that a heap can have a leaf of its own.
    ties = np.quantile(values, levels, method="lower")
    places = np.searchsorted(distinct, ties)
    is_heap = np.r_[False, np.diff(ties) == 0]
    places = np.unique(np.r_[places, places[is_heap] - 1])
    places = places[(places >= 0) & (places < len(distinct) - 1)]
    # A cut lies halfway between two values, so rounding moves no row across it.
    cuts = (distinct[places] + distinct[places + 1]) / 2
    if len(cuts):
        yield _Column(place, np.searchsorted(cuts, values), cuts)


def _positions(tree: DecisionTreeRegressor) -> Array:
    """Return the position of each of a tree's nodes in a full binary tree."""
    positions = np.zeros(tree.tree_.node_count, dtype=np.intp)
    children = zip(tree.tree_.children_left, tree.tree_.children_right, strict=True)
    for node, (left, right) in enumerate(children):
        if left >= 0:
            positions[[left, right]] = 2 * positions[node] + np.array([1, 2])
    return positions


def _leaf_numbers(tree: DecisionTreeRegressor) -> Array:
    """Return, by node, the leaf of the full tree that is reached from it by the first way."""
    positions = _positions(tree)
    for _ in range(_DEPTH):
        positions = np.where(positions < _N_SPLITS, 2 * positions + 1, positions)
    return np.asarray(positions - _N_SPLITS)


def _newton_steps(reached: Array, gradients: Gradients, predictions: Array) -> Array:
    """Return each leaf's value: a shrunk Newton step from the predictions so far."""
    scores = np.bincount(reached, gradients.scores - gradients.information * predictions, _N_LEAVES)
    information = np.bincount(reached, gradients.information, _N_LEAVES)
    return np.asarray(FITTING.learning_rate * scores / (information + FITTING.leaf_penalty))


def _is_clearly_correlated(held_out: Array, gradients: Gradients) -> bool:
    """Return whether held-out predictions go with the scores, by more than chance allows."""
    centred = held_out - np.average(held_out, weights=gradients.information)
    products = centred * gradients.scores
    return bool(products.sum() > FITTING.errors_to_keep_trees * np.sqrt(products @ products))
