"""Shapley contributions at a cost that grows in line with the number of columns.

`contributions` scores every set of columns with every person of the background. Here each person
of the background has one order of the columns, which is also taken in reverse (Štrumbelj and
Kononenko 2014). That is exact for a score whose columns interact at most in pairs.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...errors import prefixed
from ...runtime.arrays import Array
from ...runtime.progress import progress
from ...runtime.randomness import derive_seed, portable_permutation
from ..state import PoolState
from .contributions import MIXED_AT_ONCE, CoalitionScorer, simulated_background

# In a mean over people, they are matched with the background this many times.
_N_MATCHINGS = 4


class SampledContributions:
    """Contributions against the simulated background of `explain`. Tables have `names` alone."""

    def __init__(self, state: PoolState, names: Sequence[str], label_position: int) -> None:
        self._state = state
        self._label_position = label_position
        self._background = simulated_background(state, list(names))
        with prefixed("In the background"):
            self._background_scores = self._score(self._background)
        seeds = (derive_seed(state.sampling.seed, "order", n) for n in range(len(self._background)))
        #: When each column has its turn. Shape ``(n_background, n_columns)``.
        self._turns = np.array([portable_permutation(len(names), seed) for seed in seeds])

    def of_each(self, people: pd.DataFrame) -> Array:
        """Return each person's contributions, with shape ``(n_people, n_columns)``."""
        n_background = len(self._background)
        rows, others = np.divmod(np.arange(len(people) * n_background), n_background)
        by_pair = self._of_pairs(people, rows, others)
        return np.asarray(by_pair.reshape(len(people), n_background, -1).mean(axis=1))

    def mean_of(self, people: pd.DataFrame, weights: Array) -> Array:
        """Return the people's mean contributions, from a few pairs for each person.

        People and background are laid side by side on the interval from 0 to 1, and those who
        overlap make a pair. So everyone on either side counts by just their own weight.
        """
        n_background = len(self._background)
        ends_of_people = np.cumsum(weights)[:-1] / weights.sum()
        borders = np.union1d(ends_of_people, np.arange(n_background + 1) / n_background)
        middles = (borders[:-1] + borders[1:]) / 2
        rows = np.searchsorted(ends_of_people, middles)
        slots = np.minimum(middles * n_background, n_background - 1).astype(np.intp)
        others = [portable_permutation(n_background, n)[slots] for n in range(_N_MATCHINGS)]
        by_pair = self._of_pairs(people, np.tile(rows, _N_MATCHINGS), np.concatenate(others))
        shares = np.tile(np.diff(borders), _N_MATCHINGS)
        return np.asarray(np.average(by_pair, axis=0, weights=shares))

    def _of_pairs(self, people: pd.DataFrame, rows: Array, others: Array) -> Array:
        """Return what each column adds on the way from one of the background to a person."""
        n_columns = people.shape[1]
        own_scores = self._score(people)
        mixer = CoalitionScorer(self._score, people, self._background)
        gains = np.empty((len(rows), n_columns))
        step = max(1, MIXED_AT_ONCE // (2 * n_columns))
        with progress("Explaining", len(rows)) as advance:
            for start in range(0, len(rows), step):
                pairs = slice(start, start + step)
                forwards = self._turns[others[pairs]]
                turns = np.array([forwards, n_columns - 1 - forwards])  # (2, n_pairs, n_columns)
                # (2, n_pairs, n_columns - 1, n_columns): who has arrived, between the two ends.
                is_own = turns[:, :, None, :] < np.arange(1, n_columns)[:, None]
                path = np.empty((2, len(forwards), n_columns + 1))
                path[..., 0] = self._background_scores[others[pairs]]
                path[..., 1:-1] = mixer.scores(rows[pairs, None], others[pairs, None], is_own)
                path[..., -1] = own_scores[rows[pairs]]
                gains[pairs] = np.take_along_axis(np.diff(path), turns, axis=2).mean(axis=0)
                advance(len(forwards))
        return gains

    def _score(self, table: pd.DataFrame) -> Array:
        return self._state.scores(table)[:, self._label_position]
