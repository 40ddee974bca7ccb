"""Quick estimates of a score's accuracy and gaps, which decide the candidates that are measured.

A score enters as its values on `Screen.columns`, so a sum of two scores costs one addition.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ...evidence.labelled import outcome_columns, spread_sample
from ...evidence.ranks import Percentiles
from ...models.regression.effects import SumOfEffects
from ...runtime.arrays import Array, distinct_rows
from .features import Examples
from .objective import EncodedWorld, one_versus_rest
from .score_functions import added, rescaled
from .thresholds import LEARNING


class SampledTwins(NamedTuple):
    """Some of a world's people with their twins."""

    #: Each person's place among the rows, and then their twins'. Shape ``(n_people, n_settings)``.
    places: Array
    #: Each person's share of everyone.
    shares: Array

    def without_repeats(self) -> SampledTwins:
        """Return the same with equal people and twins merged."""
        index, inverse = distinct_rows(list(self.places.T), len(self.shares))
        return SampledTwins(self.places[index], np.bincount(inverse, self.shares))

    def rank_changes(self, scores: Array) -> Array:
        """Return the size of each twin's change of percentile, by person and setting."""
        own = scores[self.places]
        percentiles = Percentiles(own[:, 0], self.shares)(own)
        return np.asarray(np.abs(percentiles[:, 1:] - percentiles[:, :1]))

    def mean_largest(self, changes: Array) -> float:
        """Return the mean over people of their twins' largest change."""
        return float(self.shares @ changes.max(axis=1))


@dataclass(frozen=True, eq=False)
class Candidate:
    """A score whose values are ``base + share * addition``. Many share those two arrays."""

    screen: Screen
    function: SumOfEffects
    base: Array
    share: float = 0.0
    addition: Array | float = 0.0

    @property
    def values(self) -> Array:
        """Its values on `Screen.columns`, with shape ``(n_logits, n_rows)``."""
        return np.asarray(self.base + self.share * self.addition)

    @cached_property
    def gain(self) -> float:
        """How much more accurate it is than a constant."""
        is_one_logit = len(self.base) == 1
        return self.screen.ranking_gain(self.values) if is_one_logit else self.calibrated_figures[0]

    @cached_property
    def calibrated_figures(self) -> tuple[float, float]:
        """What `Screen.calibrated_figures` gives."""
        return self.screen.calibrated_figures(self.values)

    @cached_property
    def rank_gap(self) -> float:
        """Its rank gap on the sampled twins."""
        return self.screen.rank_gap(self.values)

    def plus(self, term: Candidate, share: float) -> Candidate:
        """Return it with a share of another score added."""
        function = added(self.function, rescaled(term.function, share))
        return Candidate(self.screen, function, self._merged, share, term.base)

    @cached_property
    def _merged(self) -> Array:
        return self.values


class Screen:
    """A sample of the labelled rows, and one of the twins that are fitted against."""

    def __init__(self, examples: Examples, worlds: Sequence[EncodedWorld]) -> None:
        some = spread_sample(len(examples.values), LEARNING.max_rows_to_compare)
        sampled = [_sample_of(world) for world in worlds]
        parts = [[column[some] for column in examples.columns]]
        for world, (places, _) in zip(worlds, sampled, strict=True):
            parts.append([column[places.ravel()] for column in world.columns])
        columns = [np.concatenate(each) for each in zip(*parts, strict=True)]
        index, inverse = distinct_rows(columns, len(columns[0]))
        #: The distinct rows: those of the examples first, and then the twins.
        self.columns = [column[index] for column in columns]
        of_examples, *of_worlds = np.split(inverse, np.cumsum([len(x[0]) for x in parts])[:-1])
        self.worlds = [
            SampledTwins(rows.reshape(places.shape), shares).without_repeats()
            for rows, (places, shares) in zip(of_worlds, sampled, strict=True)
        ]

        #: The fewest people of any world's sample.
        self.n_people = min((len(world.shares) for world in sampled), default=1)

        weights = examples.weights[some] / examples.weights[some].sum()
        self._people = np.bincount(of_examples, weights)
        self._has_labels = bool(examples.labels.size)

        def totals(values: Array) -> Array:
            outcomes = outcome_columns(values[some], examples.labels).T
            outcomes = outcomes[1:] if len(outcomes) == 2 else outcomes
            centred = outcomes - (outcomes @ weights)[:, None]
            return np.array([np.bincount(of_examples, weights * each) for each in centred])

        #: By logit, each distinct row's sum of centred outcomes.
        self._totals = totals(examples.values)
        self._ranked_totals = totals(examples.for_ranking().values)

    def candidate(self, function: SumOfEffects) -> Candidate:
        """Return a score, ready to be screened."""
        values = function.of_columns(self.columns, len(self.columns[0]))
        return Candidate(self, function, np.atleast_2d(values))

    def ranking_gain(self, values: Array) -> float:
        """Return how much better than a constant one logit ranks people. It is negative if worse.

        For two labels that rises with the AUC. For a number it is the sum of two explained
        variances: that of the best rising function of the score, and of a line in its percentiles.
        """
        _, people, sums = self._by_level(values[0], self._ranked_totals[0])
        ranks = people.cumsum() - people / 2 - 0.5
        covariance = float(ranks @ sums)
        if self._has_labels or len(people) == 1:
            return covariance
        of_line = covariance * abs(covariance) / (people @ ranks**2)
        return float(people @ _rising_means(people, sums) ** 2 + of_line)

    def calibrated_figures(self, values: Array) -> tuple[float, float]:
        """Return the variance that a score explains once it is calibrated, and its mean gap."""
        explained = 0.0
        predictions = []
        for scores, totals in zip(_odds(values), self._totals, strict=True):
            levels, people, sums = self._by_level(scores, totals)
            means = _rising_means(people, sums)
            explained += people @ means**2
            predictions.append(np.interp(scores, levels, means))
        gaps = [0.0]
        for world in self.worlds:
            own = np.array(predictions)[:, world.places]
            # Several probabilities are compared by their total variation.
            changes = np.abs(own - own[..., :1]).sum(axis=0) / min(len(own), 2)
            gaps.append(world.mean_largest(changes))
        return float(explained), max(gaps)

    def rank_gap(self, values: Array) -> float:
        """Return a score's rank gap in the least favourable world."""
        changes = ((w, w.rank_changes(scores)) for scores in _odds(values) for w in self.worlds)
        return max((world.mean_largest(each) for world, each in changes), default=0.0)

    def _by_level(self, scores: Array, totals: Array) -> tuple[Array, Array, Array]:
        """Return the distinct scores of the examples, with their people and sums of outcomes."""
        own = scores[: len(self._people)]
        unit = np.ptp(own) or 1.0
        levels, inverse = np.unique(np.round(own / unit, 10), return_inverse=True)
        return unit * levels, np.bincount(inverse, self._people), np.bincount(inverse, totals)


def _odds(values: Array) -> Array:
    return np.asarray(one_versus_rest(values.T)[0].T)


def _rising_means(people: Array, sums: Array) -> Array:
    return np.asarray(optimize.isotonic_regression(sums / people, weights=people).x)


def _sample_of(world: EncodedWorld) -> SampledTwins:
    """Return a systematic sample of a world's cases, with places among that world's own rows."""
    links = world.links
    size = LEARNING.sampled_twins // links.case_twins.shape[1]
    size = int(np.clip(size, LEARNING.min_sampled_people, LEARNING.max_sampled_people))
    # A case with no twin has no gap.
    shares = links.case_shares * (links.case_twins[:, 0] >= 0)
    if not shares.any():
        return SampledTwins(np.zeros((1, 2), dtype=np.intp), np.ones(1))
    steps = (np.arange(size) + 0.5) / size * shares.sum()
    cases, counts = np.unique(np.searchsorted(shares.cumsum(), steps), return_counts=True)
    twins = links.case_twins[cases]
    people = links.owners[twins[:, :1]]
    places = np.where(twins < 0, people, len(links.shares) + twins)
    return SampledTwins(np.hstack([people, places]), counts / size * shares.sum())
