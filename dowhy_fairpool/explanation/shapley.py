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
from collections import defaultdict
from collections.abc import Callable

import numpy as np
import pandas as pd

from ..errors import no_warnings, prefixed
from ..runtime.arrays import Array
from ..runtime.memo import caching_means
from ..runtime.progress import progress
from ..runtime.randomness import derive_seed, portable_permutation

_MOST_EXACT = 10
_N_ORDERS = 32
_MIXED_AT_ONCE = 100_000


def shapley_values(
    score: Callable[[pd.DataFrame], Array],
    people: pd.DataFrame,
    background: pd.DataFrame,
    seed: int,
) -> tuple[Array, float]:
    """Return the contributions by row and column, and the background's mean score."""
    n_columns = people.shape[1]
    sets, shares = (
        _all_sets(n_columns) if n_columns <= _MOST_EXACT else _sampled_sets(n_columns, seed)
    )
    own = score(people)
    with prefixed("In the background"), no_warnings():
        baseline = float(score(background).mean())
    cells = {
        name: pd.concat(
            [people[name].astype(object), background[name].astype(object)], ignore_index=True
        ).infer_objects()
        for name in people
    }
    cells = {
        name: column if column.dtype.kind in "biuf" else column.astype("category")
        for name, column in cells.items()
    }
    contributions = np.zeros(people.shape)
    # The empty and the full set are known already.
    contributions += own[:, None] * shares[sets.all(axis=1)].sum(axis=0) + baseline * shares[
        ~sets.any(axis=1)
    ].sum(axis=0)
    inner = np.flatnonzero(sets.any(axis=1) & ~sets.all(axis=1))
    n_pairs, step = len(people) * len(inner), max(1, _MIXED_AT_ONCE // len(background))
    with progress("Explaining", n_pairs) as advance, caching_means(), no_warnings():
        for start in range(0, n_pairs, step):
            rows, places = np.divmod(np.arange(start, min(start + step, n_pairs)), len(inner))
            others = len(people) + np.arange(len(background))
            mixed = {
                name: column.array.take(
                    np.where(sets[inner[places], place, None], rows[:, None], others).ravel()
                )
                for place, (name, column) in enumerate(cells.items())
            }
            with prefixed("On a mix of a person's values and the background's"):
                worth = score(pd.DataFrame(mixed)).reshape(len(rows), -1).mean(axis=1)
            np.add.at(contributions, rows, worth[:, None] * shares[inner[places]])
            advance(len(rows))
    return contributions, baseline


def _all_sets(n_columns: int) -> tuple[Array, Array]:
    """Return every set of columns, and what its worth counts for in each column's contribution."""
    sets = np.array(list(itertools.product([False, True], repeat=n_columns)), dtype=bool).reshape(
        2**n_columns, n_columns
    )
    by_size = np.array(
        [*(1 / (n_columns * math.comb(n_columns - 1, k)) for k in range(n_columns)), 0]
    )
    sizes = sets.sum(axis=1, keepdims=True)
    return sets, np.where(sets, by_size[sizes - 1], -by_size[sizes])


def _sampled_sets(n_columns: int, seed: int) -> tuple[Array, Array]:
    """Return the same for some orders and their reverses: exact up to interactions of pairs."""
    shares: dict[bytes, Array] = defaultdict(lambda: np.zeros(n_columns))
    for number in range(_N_ORDERS):
        drawn = portable_permutation(n_columns, derive_seed(seed, "order", number))
        for order in (drawn, drawn[::-1]):
            members = np.zeros(n_columns, dtype=bool)
            for column in order:
                shares[members.tobytes()][column] -= 1 / (2 * _N_ORDERS)
                members[column] = True
                shares[members.tobytes()][column] += 1 / (2 * _N_ORDERS)
    return np.array([np.frombuffer(key, dtype=bool) for key in shares]), np.array(
        list(shares.values())
    )
