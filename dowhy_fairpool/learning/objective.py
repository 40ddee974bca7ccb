"""The loss of a linear score, and a smooth stand-in for its rank gap in each world.

The stand-in replaces each percentile by that under a smoothed distribution of the people's own
standardised scores. Like the rank gap, it gains nothing from shrinking the score.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, softmax

from ..counterfactuals.twins import Cases
from ..mechanisms.fitting.blocks import Block, design_matrix, penalties
from ..mechanisms.fitting.logistic import label_loss
from ..mechanisms.fitting.solver import gram, minimise
from ..runtime.arrays import Array, distinct_rows
from .features import Examples

_GRID = np.linspace(-6, 6, 385)
_STEP = _GRID[1] - _GRID[0]
# By percentile point and mass point, the share of the mass that lies below, after smoothing.
_BELOW = ndtr((_GRID[:, None] - _GRID) / 0.06)


class EncodedWorld(NamedTuple):
    """A world's people, then their twins, as columns. Each twin's person is at `owners`."""

    columns: list[Array]
    n_people: int
    owners: Array
    cases: Cases


class _PlacedWorld(NamedTuple):
    """The same, by place among the distinct rows of the design matrix."""

    places: Array
    n_people: int
    owners: Array
    cases: Cases


class Objective:
    """Weights have a line for each column of the design, and a column for each logit."""

    def __init__(
        self, examples: Examples, blocks: list[Block], worlds: Sequence[EncodedWorld]
    ) -> None:
        self._examples, n_labels = examples, examples.labels.size
        sizes = [len(examples.values), *(world.n_people + len(world.owners) for world in worlds)]
        columns = [
            np.concatenate(parts)
            for parts in zip(examples.columns, *(w.columns for w in worlds), strict=True)
        ]
        first, back = distinct_rows(columns, sum(sizes))
        self._design = design_matrix(blocks, [column[first] for column in columns], len(first))
        self._labelled, *places = np.split(back, np.cumsum(sizes)[:-1])
        self._worlds = [
            _PlacedWorld(own, *world[1:]) for own, world in zip(places, worlds, strict=True)
        ]
        self._own_design, self._ridge = self._design[self._labelled], penalties(blocks)[:, None]
        self.n_logits = n_labels if n_labels > 2 else 1
        if n_labels:
            self._tally = (
                examples.values == np.arange(n_labels)[:, None]
            ) * examples.weights + 1e-9
        else:
            self._standardised = (examples.values - examples.values.mean()) / (
                examples.values.std() or 1
            )

    def unconstrained(self) -> tuple[Array, float]:
        """Return the most accurate weights, and how much loss they save against a constant."""
        weights = np.zeros((self._design.shape[1], self.n_logits))
        if self._examples.labels.size:
            shares = np.log(self._tally.sum(axis=1))
            weights[0] = shares if self.n_logits > 1 else shares[1] - shares[0]
        constant = self.loss(weights)[0]
        weights = minimise(self.loss, weights, self._curvatures(weights))[0]
        return weights, max(constant - self.loss(weights)[0], 1.0)

    def scores(self, weights: Array) -> Array:
        """Return the examples' scores, by row and logit."""
        return np.asarray(self._own_design @ weights)

    def loss(self, weights: Array) -> tuple[float, Array]:
        """Return the penalised negative log-likelihood, and its slope."""
        counts, scores = self._examples.weights, self.scores(weights).T
        if self._examples.labels.size:
            value, chances = label_loss(scores, self._tally)
            slopes = chances * counts - self._tally[-self.n_logits :]
        else:
            errors = scores - self._standardised
            value, slopes = float(counts @ errors[0] ** 2) / 2, errors * counts
        return value + float(
            (self._ridge * weights**2).sum()
        ) / 2, self._own_design.T @ slopes.T + self._ridge * weights

    def smooth_gaps(
        self, weights: Array, softness: float
    ) -> tuple[Array, Callable[[Array], Array]]:
        """Return the gap by world and logit, and the function that gives a weighted sum's slope."""
        logits = self._design @ weights
        odds, rivals = _against_the_rest(logits)
        found = [
            [_smooth_gap(odds[world.places, k], world, softness) for k in range(self.n_logits)]
            for world in self._worlds
        ]

        def slope(multipliers: Array) -> Array:
            by_odds = np.zeros(odds.shape)
            for place, logit in np.argwhere(multipliers):
                by_place = found[place][logit][1]() * multipliers[place, logit]
                by_odds[:, logit] += np.bincount(self._worlds[place].places, by_place, len(odds))
            return np.asarray(
                self._design.T
                @ (
                    by_odds
                    if rivals is None
                    else by_odds - np.einsum("rk,krj->rj", by_odds, rivals)
                )
            )

        return np.array([[gap for gap, _ in world] for world in found]), slope

    def curvatures(self, weights: Array, stiffness: float) -> list[Array]:
        """Return rough Hessians: the loss's, plus `stiffness` times the twins' squared changes."""
        spread = self.scores(weights).std(axis=0)
        return [
            own + stiffness / sd**2 * self._changes
            for own, sd in zip(self._curvatures(weights), spread + 1e-3, strict=True)
        ]

    @cached_property
    def _changes(self) -> Array:
        products = []
        for world in self._worlds:
            some = slice(None, None, len(world.owners) // 8_000 + 1)
            change = (
                self._design[world.places[world.n_people :][some]]
                - self._design[world.places[world.owners][some]]
            )
            products.append(gram(change, np.full(change.shape[0], 1 / max(change.shape[0], 1))))
        return np.asarray(np.mean(products, axis=0))

    def _curvatures(self, weights: Array) -> list[Array]:
        counts, variances = self._examples.weights, np.ones((1, 1))
        if self._examples.labels.size:
            chances = label_loss(self.scores(weights).T, self._tally)[1]
            variances = chances * (1 - chances)
        return [
            gram(self._own_design, counts * each) + np.diag(self._ridge[:, 0]) for each in variances
        ]


def _against_the_rest(logits: Array) -> tuple[Array, Array | None]:
    """Return each label's log odds, which rank as its probability does, and its rivals' shares."""
    if logits.shape[1] == 1:
        return logits, None
    others = logits + np.where(np.eye(logits.shape[1]), -np.inf, 0)[:, None]
    return logits - logsumexp(others, axis=2).T, softmax(others, axis=2)


def _smooth_gap(
    scores: Array, world: _PlacedWorld, softness: float
) -> tuple[float, Callable[[], Array]]:
    """Return the smooth rank gap, and the function that gives its slope in each score."""
    n_people, cases = world.n_people, world.cases
    mean, sd = scores[:n_people].mean(), scores[:n_people].std() + 1e-9
    standard = (scores - mean) / sd
    position = np.clip((standard - _GRID[0]) / _STEP, 0, len(_GRID) - 1.001)
    left = position.astype(np.intp)
    share = position - left
    table = _BELOW @ _on_grid(left[:n_people], share[:n_people], np.full(n_people, 1 / n_people))
    rises = np.diff(table)[left]
    percentiles = table[left] + share * rises
    changes = percentiles[n_people:] - percentiles[world.owners]
    sizes = np.sqrt(changes**2 + softness**2)
    # A row's own setting is -1, which points at the 0 that is appended.
    padded_sizes = np.append(sizes - softness, 0)
    if cases.twins.shape[1] == 1:
        largest = cases.twins[:, 0]
    else:
        largest = np.take_along_axis(
            cases.twins, padded_sizes[cases.twins].argmax(axis=1)[:, None], 1
        )[:, 0]

    def slope() -> Array:
        by_change = np.bincount(largest + 1, cases.weights, len(sizes) + 1)[1:] * changes / sizes
        by_percentile = np.r_[-np.bincount(world.owners, by_change, n_people), by_change]
        by_standard = by_percentile * rises / _STEP
        by_mass = _on_grid(left, share, by_percentile) @ _BELOW
        by_standard[:n_people] += np.diff(by_mass)[left[:n_people]] / _STEP / n_people
        by_standard[np.abs(standard) >= _GRID[-1]] = 0
        through_scale = (
            by_standard.sum() + standard[:n_people] * (by_standard @ standard)
        ) / n_people
        by_standard[:n_people] -= through_scale
        return np.asarray(by_standard / sd)

    return float(cases.weights @ padded_sizes[largest]) + 1e-9, slope


def _on_grid(left: Array, share: Array, weights: Array) -> Array:
    """Split each weight between the two grid points around it."""
    upper = np.bincount(left, weights * share, len(_GRID))
    return np.asarray(np.bincount(left, weights, len(_GRID)) - upper + np.roll(upper, 1))
