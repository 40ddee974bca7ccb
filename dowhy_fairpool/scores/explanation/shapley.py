"""Shapley contributions of a score's columns, against a background.

A set of columns is worth the mean score of the background's people with the person's values in
those columns. A column's contribution is what it adds to that, averaged over the orders in which
columns can come. Every row uses the same orders and background, so none depends on another.

gcm's own Shapley code scores one set at a time, and draws from the global random state. Here many
sets are scored in one call. The tests hold the two together.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Array
from ...runtime.randomness import derive_seed, portable_permutation

_MOST_EXACT = 10
# Each is also taken in reverse, which makes the pair exact for interactions of two columns.
_N_ORDERS = 32


class Contributions(NamedTuple):
    """By row and column, the contributions, and their standard errors if orders were sampled."""

    values: Array
    errors: Array


class ColumnSets:
    """The sets of columns whose worth is needed: all, or those that some orders pass through."""

    def __init__(self, n_columns: int, seed: int) -> None:
        self.is_sampled = n_columns > _MOST_EXACT
        if self.is_sampled:
            seeds = (derive_seed(seed, "order", number) for number in range(_N_ORDERS))
            drawn = np.array([portable_permutation(n_columns, each) for each in seeds])
            # By order and column, its turn. By order and turn, the set that is there before it.
            self._turns = np.argsort(np.vstack([drawn, drawn[:, ::-1]]), axis=1)
            passed = self._turns[:, None, :] < np.arange(n_columns + 1)[:, None]
            sets, places = np.unique(passed.reshape(-1, n_columns), axis=0, return_inverse=True)
            self._places = places.reshape(2 * _N_ORDERS, -1)
        else:
            every = list(itertools.product([False, True], repeat=n_columns))
            sets = np.array(every, dtype=bool).reshape(2**n_columns, n_columns)
        self._sets = sets
        #: The sets other than the empty one, which is first, and the full one, which is last.
        self.inner: Array = sets[1:-1]

    def contributions(self, baseline: float, worths: Array, own: Array) -> Contributions:
        """Return the contributions, from each row's worth of the inner sets and its own score."""
        worths = np.column_stack([np.full(len(own), baseline), worths, own])
        if not self._sets.shape[1]:
            return Contributions(worths[:, :0], worths[:, :0])
        if not self.is_sampled:
            values = worths @ self._exact_shares()
            return Contributions(values, np.zeros(values.shape))
        gains = np.diff(worths[:, self._places], axis=2)
        by_order = np.take_along_axis(gains, self._turns[None], axis=2)
        by_pair = (by_order[:, :_N_ORDERS] + by_order[:, _N_ORDERS:]) / 2
        errors = by_pair.std(axis=1, ddof=1) / math.sqrt(_N_ORDERS)
        return Contributions(by_pair.mean(axis=1), errors)

    def _exact_shares(self) -> Array:
        """Return what each set's worth counts for in each column's contribution."""
        n_columns, sizes = self._sets.shape[1], self._sets.sum(axis=1, keepdims=True)
        orders = [n_columns * math.comb(n_columns - 1, size) for size in range(n_columns)]
        by_size = np.append(1 / np.array(orders), 0)
        return np.asarray(np.where(self._sets, by_size[sizes - 1], -by_size[sizes]))
