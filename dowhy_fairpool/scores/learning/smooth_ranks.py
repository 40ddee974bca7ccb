"""A differentiable surrogate of a world's rank gap and rank bias, with its gradient.

It replaces each percentile by that under a smoothed distribution of the people's own standardised
scores. Like the rank gap, it gains nothing from shrinking the score.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from ...runtime.arrays import Array
from .thresholds import LEARNING

_GRID = np.linspace(-6, 6, 385)
_STEP = _GRID[1] - _GRID[0]
# By percentile point and mass point, the share of the mass that lies below, after smoothing.
_BELOW = ndtr((_GRID[:, None] - _GRID) / LEARNING.rank_bandwidth)


class TwinLinks(NamedTuple):
    """Which twin belongs to whom, in a list of a world's people followed by their twins."""

    #: Each person's share of all people.
    shares: Array
    #: Each twin's person.
    owners: Array
    #: Each case's share of all people, and its twins' places, with -1 for none.
    case_shares: Array
    case_twins: Array
    #: A sparse matrix that averages the twins of each protected setting.
    by_setting: Any


class SmoothRanks:
    """The smooth percentiles of one score in one world."""

    def __init__(self, scores: Array, links: TwinLinks, softness: float) -> None:
        self._links = links
        n_people = len(links.shares)
        mean = links.shares @ scores[:n_people]
        self._sd = np.sqrt(links.shares @ (scores[:n_people] - mean) ** 2) + 1e-9
        self._standard = (scores - mean) / self._sd
        # Tabulate the distribution function on the grid, and interpolate linearly.
        position = np.clip((self._standard - _GRID[0]) / _STEP, 0, len(_GRID) - 1.001)
        self._left = position.astype(np.intp)
        self._share = position - self._left
        table = _BELOW @ _on_grid(self._left[:n_people], self._share[:n_people], links.shares)
        self._rises = np.diff(table)[self._left]
        percentiles = table[self._left] + self._share * self._rises
        self._changes = percentiles[n_people:] - percentiles[links.owners]  # (n_twins,)
        # A smooth absolute value: sqrt(change ** 2 + softness ** 2) - softness.
        self._sizes = np.sqrt(self._changes**2 + softness**2)
        # -1 points at the 0 that is appended.
        padded = np.append(self._sizes - softness, 0)
        self._largest = links.case_twins[:, 0]
        if links.case_twins.shape[1] > 1:
            settings = padded[links.case_twins].argmax(axis=1)
            self._largest = links.case_twins[np.arange(len(settings)), settings]
        self.gap = float(links.case_shares @ padded[self._largest]) + 1e-9

    @property
    def mean_changes(self) -> Array:
        """By protected setting, the mean change of percentile."""
        return np.asarray(self._links.by_setting @ self._changes)

    def gradient(self, of_gap: float, of_changes: Array | None = None) -> Array:
        """Return each score's gradient in a weighted sum of the gap and the mean changes."""
        links = self._links
        standard = self._standard
        n_people = len(self._links.shares)
        # The chain rule, backwards: changes, percentiles, standardised scores, scores.
        counted = np.bincount(self._largest + 1, links.case_shares, len(self._sizes) + 1)[1:]
        by_change = of_gap * counted * self._changes / self._sizes
        if of_changes is not None:
            by_change += of_changes @ links.by_setting
        by_percentile = np.r_[-np.bincount(links.owners, by_change, n_people), by_change]
        by_standard = by_percentile * self._rises / _STEP
        # A person's score also moves the distribution in which everyone is ranked.
        by_mass = _on_grid(self._left, self._share, by_percentile) @ _BELOW
        by_standard[:n_people] += np.diff(by_mass)[self._left[:n_people]] / _STEP * links.shares
        by_standard[np.abs(standard) >= _GRID[-1]] = 0
        # And it moves the mean and the spread that all scores are standardised by.
        through_scale = by_standard.sum() + standard[:n_people] * (by_standard @ standard)
        by_standard[:n_people] -= through_scale * links.shares
        return np.asarray(by_standard / self._sd)


def _on_grid(left: Array, share: Array, weights: Array) -> Array:
    """Split each weight between the two grid points around it."""
    upper = np.bincount(left, weights * share, len(_GRID))
    return np.asarray(np.bincount(left, weights, len(_GRID)) - upper + np.roll(upper, 1))
