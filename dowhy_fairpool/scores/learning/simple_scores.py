"""Simple scores to try beside the search, which do not depend on the budget.

Where features have few values, most people tie, and a small change of weights moves whole groups
past each other. The smooth rank gap cannot see those jumps. So the exactly fair score is also
tried with a little, or more, of each other term added. One such term is a cut-off on one feature,
which moves few people, and so meets a budget that no smooth score can.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from itertools import islice

import numpy as np

from ...evidence.labelled import outcome_columns
from ...models.regression.effects import SumOfEffects
from ...models.regression.solver import gram
from ...runtime.arrays import Array, distinct_rows
from .features import Examples
from .objective import Objective
from .score_functions import added, rescaled, without_constant_effects
from .terms import Cut, Terms
from .thresholds import LEARNING

# The smallest multiple only breaks the fair score's ties.
_SHARES = (0.002, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0)
_LATER_SHARES = (0.002, 0.3, 1.0)
# Where no feature is exactly fair, a number of many values is cut at these quantiles.
_CUT_LEVELS = (0.02, 0.06, 0.15, 0.3, 0.5, 0.7, 0.85, 0.94, 0.98)


def has_few_values(examples: Examples) -> bool:
    """Return whether most examples have the same features as many others."""
    n_rows = len(examples.values)
    return len(distinct_rows(examples.columns, n_rows)[0]) <= min(
        LEARNING.max_distinct_rows, n_rows / 4
    )


class SimpleScores:
    """Makes such scores, given the unconstrained weights `best`."""

    def __init__(
        self,
        objective: Objective,
        terms: Terms,
        examples: Examples,
        best: Array,
        moving: Collection[int],
    ) -> None:
        # A missing indicator counts as part of its feature.
        features = terms.features
        unfair = {features.place(name) for name in features.at_places(moving).columns}
        is_fair = terms.of_blocks([unfair.isdisjoint(block.parents) for block in terms.blocks])
        is_fair[0] = True
        fair_weights = _nearest(objective, examples, objective.scores(best), is_fair)
        fair = without_constant_effects(terms.function(fair_weights))
        index = distinct_rows(examples.columns, len(examples.values))[0]
        self._columns = [column[index] for column in examples.columns]
        self._n_distinct = len(index)

        rest = best - fair_weights
        cut_all = len(moving) >= len(features.domains)
        additions = _additions(objective, terms, examples, rest, moving, cut_all=cut_all)
        self._additions = list(
            map(without_constant_effects, islice(additions, LEARNING.max_candidate_terms))
        )
        #: The exactly fair score with one term added.
        self.of_one_term = self.extending(fair, _SHARES)

    def extending(
        self, score: SumOfEffects, shares: Sequence[float] = _LATER_SHARES
    ) -> list[SumOfEffects]:
        """Return a score plus each share of each term. No two of the results rank alike."""
        before = score.of_columns(self._columns, self._n_distinct)
        found = {}
        for addition in self._additions:
            more = addition.of_columns(self._columns, self._n_distinct)
            for share in shares:
                ranks = np.unique((before + share * more).round(9), return_inverse=True)[1]
                ranks = ranks.reshape(more.shape)
                if np.ptp(ranks, axis=-1).any():
                    found[ranks.tobytes()] = added(score, rescaled(addition, share))
        return list(found.values())


def _additions(
    objective: Objective,
    terms: Terms,
    examples: Examples,
    rest: Array,
    moving: Collection[int],
    cut_all: bool,
) -> Iterator[SumOfEffects]:
    """Yield the weights that the fair score lacks, each moving feature alone, and its cut-offs."""
    yield terms.function(rest)
    alone = {}
    for place in moving:
        own = terms.of_blocks([block.parents == (place,) for block in terms.blocks])
        own[0] = True
        alone[place] = terms.function(_nearest(objective, examples, objective.scores(rest), own))
    yield from alone.values()
    # The features that matter most come first, since only so many additions are tried.
    spreads = {}
    for place, function in alone.items():
        scores = function.of_columns(examples.columns, len(examples.values))
        spreads[place] = scores.std(axis=-1).max()
    for place in sorted(alone, key=lambda place: -spreads[place]):
        n_values = examples.domains[place].size or len(np.unique(examples.columns[place]))
        if n_values <= LEARNING.max_cut_values or cut_all:
            for cut, heights in _cuts(alone[place], place, examples):
                yield terms.with_blocks([cut]).function(np.array([0 * heights, heights]))


def _cuts(function: SumOfEffects, place: int, examples: Examples) -> Iterator[tuple[Cut, Array]]:
    """Yield each cut-off on one feature's effect, with its height for each logit."""
    if n_labels := examples.domains[place].size:
        values = np.arange(n_labels, dtype=float)
        borders = None
    else:
        values, borders = _bands(examples.columns[place])
    columns = [np.zeros(len(values))] * len(examples.columns)
    columns[place] = values
    effects = np.atleast_2d(function.of_columns(columns, len(values))).T  # (n_values, n_logits)
    # Order the values along the first principal component of their effects on the logits.
    direction = np.linalg.svd(effects - effects.mean(axis=0))[2][0]
    along = (effects @ direction).round(9)
    for level in np.unique(along)[1:]:
        cut = Cut(place, along >= level, borders)
        if len(direction) == 1:
            yield cut, np.ptp(along) * direction
        else:
            # Calibration gives several logits only a common slope, so each needs its own height.
            yield cut, _log_ratios(cut.columns(examples.columns).toarray()[:, 0], examples)


def _bands(column: Array) -> tuple[Array, Array]:
    """Return the middle value of each band of a number, and the borders as `Cut` takes them."""
    values = np.unique(column)
    lasts = np.arange(len(values) - 1)
    if len(values) > LEARNING.max_cut_values:
        quantiles = np.quantile(column, _CUT_LEVELS, method="lower")
        lasts = np.intersect1d(lasts, np.searchsorted(values, quantiles))
    middles = (np.r_[0, lasts + 1] + np.r_[lasts, len(values) - 1]) // 2
    return values[middles], np.column_stack([values[lasts], values[lasts + 1]])


def _log_ratios(is_upper: Array, examples: Examples) -> Array:
    """Return, by label, the logarithm of its share above a cut over its share below."""
    outcomes = outcome_columns(examples.values, examples.labels)
    sides = np.array([is_upper, 1 - is_upper]) * examples.weights  # (2, n_rows)
    counts = sides @ outcomes + 0.5
    upper, lower = np.log(counts / counts.sum(axis=1, keepdims=True))
    return np.asarray(upper - lower)


def _nearest(objective: Objective, examples: Examples, scores: Array, used: Array) -> Array:
    """Project scores on some columns by least squares, and clip the weights to their bounds."""
    design = objective.design[:, np.flatnonzero(used)]
    products = design.T @ (scores * examples.weights[:, None])
    weights = np.zeros((len(used), scores.shape[1]))
    weights[used] = np.linalg.lstsq(gram(design, examples.weights), products, rcond=1e-10)[0]
    return objective.within_bounds(weights)
