"""Simple scores, which compete with the search under every budget.

Where features have few values, most people tie, and a small change of weights moves whole groups
past each other. The smooth rank gap cannot see those jumps. So the exactly fair score is also
tried with a little, or more, of each other term added. One such term is a cut-off on one feature,
which moves few people, and so meets a budget that no smooth score can.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice, product

import numpy as np

from ...evidence.labelled import outcome_columns
from ...models.regression.effects import SumOfEffects
from ...models.regression.solver import gram
from ...runtime.arrays import Array
from .features import Examples
from .objective import Objective
from .own_effects import OwnEffects
from .piecewise import Cut
from .score_functions import without_constant_effects
from .screening import Candidate, Screen
from .terms import Terms
from .thresholds import LEARNING

# The smallest multiple only breaks the fair score's ties.
_SHARES = (1.0, 0.8, 0.65, 0.5, 0.4, 0.3, 0.2, 0.15, 0.1, 0.05, 0.002)
_LATER_SHARES = (1.0, 0.3, 0.002)
# A number of many values is cut at these quantiles.
_LOWER_CUTS = np.array([0.01, 0.02, 0.035, 0.06, 0.1, 0.15, 0.22, 0.33])
_CUT_LEVELS = np.r_[_LOWER_CUTS, 0.5, 1 - _LOWER_CUTS]


class SimpleScores:
    """Makes such scores, given the unconstrained weights `best`."""

    def __init__(
        self, objective: Objective, terms: Terms, own: OwnEffects, best: Array, screen: Screen
    ) -> None:
        features = terms.features
        examples = own.examples
        # A missing indicator counts as part of its feature.
        unfair = {features.place(name) for name in features.at_places(own.moving).columns}
        is_fair = terms.of_blocks([unfair.isdisjoint(block.parents) for block in terms.blocks])
        is_fair[0] = True
        fair_weights = _nearest(objective, examples, objective.scores(best), is_fair)
        fair = screen.candidate(without_constant_effects(terms.function(fair_weights)))

        additions = _additions(objective, terms, examples, best - fair_weights, own.moving)
        varying = (each for each in map(without_constant_effects, additions) if each.effects)
        self._terms = list(map(screen.candidate, islice(varying, LEARNING.max_candidate_terms)))
        shares = _SHARES if fair.function.effects else _SHARES[:1]
        #: The exactly fair score, plus each share of each term.
        self.of_one_term = [fair.plus(term, share) for term in self._terms for share in shares]
        #: For each gap on a fixed ladder, the scores that forward selection gave.
        self._by_step: list[list[Candidate]] = []
        self._extensions: dict[Candidate, list[Candidate]] = {}

    def of_more_terms(self, gap: float) -> list[Candidate]:
        """Return the scores of forward selection within each gap of the ladder, up to this one.

        Each step starts from the best of those before it, so no budget changes what a step finds.
        """
        n_steps = max(math.ceil(math.log(gap / LEARNING.path_end, LEARNING.ladder_step)), 0)
        while len(self._by_step) < n_steps:
            most = LEARNING.path_end * LEARNING.ladder_step ** (len(self._by_step) + 1)
            known = chain(self.of_one_term, *self._by_step)
            best = _best_within(known, most, min_gain=0)
            found: list[Candidate] = []
            self._by_step.append(found)
            for _ in range(LEARNING.terms_per_step):
                if best:
                    least = LEARNING.min_term_gain * best[0].gain
                    best = _best_within(self._extending(best[0]), most, least)
                    found += best
        return list(chain(*self._by_step[:n_steps]))

    def _extending(self, score: Candidate) -> list[Candidate]:
        if score not in self._extensions:
            # Several logits are calibrated by one slope, which cannot stretch a tie-breaker.
            shares = _LATER_SHARES if len(score.base) == 1 else _LATER_SHARES[:-1]
            pairs = product(self._terms, shares)
            self._extensions[score] = [score.plus(term, share) for term, share in pairs]
        return self._extensions[score]


def _best_within(scores: Iterable[Candidate], gap: float, min_gain: float) -> list[Candidate]:
    """Return the few best within a gap. On the held-out twins, the very best may be outside it."""
    better = sorted((each for each in scores if each.gain > min_gain), key=lambda each: -each.gain)
    distinct = {round(each.gain / better[0].gain, 9): each for each in better}.values()
    return list(islice((each for each in distinct if each.rank_gap <= gap), LEARNING.shortlist))


def _additions(
    objective: Objective,
    terms: Terms,
    examples: Examples,
    rest: Array,
    moving: Collection[int],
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
    """Project scores on some columns by penalised least squares, within the weights' bounds."""
    design = objective.design[:, np.flatnonzero(used)]
    products = design.T @ (scores * examples.weights[:, None])
    weights = np.zeros((len(used), scores.shape[1]))
    matrix = gram(design, examples.weights) + objective.least_squares_penalty[np.ix_(used, used)]
    weights[used] = np.linalg.lstsq(matrix, products, rcond=1e-10)[0]
    return objective.within_bounds(weights)
