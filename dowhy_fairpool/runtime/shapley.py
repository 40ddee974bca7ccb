"""Shapley values (Shapley 1953): what each player adds, averaged over the orders of arrival.

    value of i = sum over the sets S without i of  (worth(S + i) - worth(S)) / (n * C(n - 1, |S|))

The players are a score's columns in an explanation, and a protected variable's children in a trace.
gcm's own code asks for one set at a time, and draws from the global random state. Here the caller
gets all the sets at once. The tests hold the two together.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from .arrays import Array
from .randomness import derive_seed, portable_permutation

#: All sets of this many players are 1,024. Of more players, some orders are sampled.
MAX_EXACT = 10


class ShapleyValues(NamedTuple):
    """Each has the shape ``(n_games, n_players)``. The errors are 0 unless orders were sampled."""

    values: Array
    errors: Array


class Coalitions:
    """The sets of players whose worth is needed: all, or those that some orders pass through."""

    def __init__(
        self, n_players: int, n_orders: int, seed: int, *, is_sampled: bool = False
    ) -> None:
        self.is_sampled = is_sampled or n_players > MAX_EXACT
        #: ``(n_sets, n_players)``: who is in each set. The first is empty, and the last is full.
        self.sets: Array
        # (n_players, n_steps): a set's place before and after the player joins it.
        self._before: Array
        self._after: Array
        # (n_steps,): each step's weight in the player's value.
        self._weights: Array
        if self.is_sampled:
            self._sample_orders(n_players, n_orders, seed)
        else:
            self._take_all_sets(n_players)

    def values(self, worths: Array) -> ShapleyValues:
        """Return the values in some games, from the sets' worths of shape ``(n_games, n_sets)``."""
        gains = worths[:, self._after] - worths[:, self._before]  # (n_games, n_players, n_steps)
        values = (gains * self._weights).sum(axis=2)
        if not self.is_sampled:
            return ShapleyValues(values, np.zeros(values.shape))
        forwards, backwards = np.split(gains, 2, axis=2)
        by_pair = (forwards + backwards) / 2
        return ShapleyValues(values, by_pair.std(axis=2, ddof=1) / math.sqrt(by_pair.shape[2]))

    def _take_all_sets(self, n_players: int) -> None:
        every = list(itertools.product([False, True], repeat=n_players))
        self.sets = np.array(every, dtype=bool).reshape(2**n_players, n_players)
        # A set's place is a binary number, in which the first player is the highest digit.
        digits = 2 ** np.arange(n_players)[::-1]
        without = [np.flatnonzero(~is_member) for is_member in self.sets.T]
        self._before = np.array(without, dtype=np.intp).reshape(n_players, len(every) // 2)
        self._after = self._before + digits[:, None]
        # Whoever is left out, the sets of the others come in the same order of sizes.
        sizes = self.sets[: len(every) // 2].sum(axis=1)
        self._weights = np.array([1 / (n_players * math.comb(n_players - 1, k)) for k in sizes])

    def _sample_orders(self, n_players: int, n_orders: int, seed: int) -> None:
        """Take each order in reverse too, which makes the pair exact for interactions of two."""
        seeds = (derive_seed(seed, "order", number) for number in range(n_orders))
        drawn = np.array([portable_permutation(n_players, each) for each in seeds])
        turns = np.argsort(np.vstack([drawn, drawn[:, ::-1]]), axis=1)  # (2 n_orders, n_players)
        # (2 n_orders, n_players + 1, n_players): who is there before each turn.
        arrived = turns[:, None, :] < np.arange(n_players + 1)[:, None]
        every = arrived.reshape(-1, n_players)
        # As bytes, the sets sort as they would by their players, and far more quickly.
        keys = np.packbits(every, axis=1)
        keys = keys.view(f"V{keys.shape[1]}").ravel()
        _, index, inverse = np.unique(keys, return_index=True, return_inverse=True)
        self.sets = every[index]
        places = inverse.reshape(len(turns), n_players + 1)
        self._before = np.take_along_axis(places, turns, axis=1).T
        self._after = np.take_along_axis(places, turns + 1, axis=1).T
        self._weights = np.full(len(turns), 1 / len(turns))
