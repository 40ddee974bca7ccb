"""The array type, and rows of equally long arrays: take some, or find the equal ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# Past these, keys are numbered anew, so that they stay within 64 bits.
_FEW_CODES = 1_000
_MAX_KEYS = 2**31


class ByRow(tuple[float, ...]):
    """A number for each row, for a table's ``attrs``, which pandas copies at every step."""

    def __deepcopy__(self, memo: object) -> ByRow:
        return self


def take_rows(columns: Mapping[Any, Array], rows: int | slice | Array) -> dict[Any, Array]:
    """Return the same rows of every column."""
    return {key: column[rows] for key, column in columns.items()}


def as_columns(arrays: Sequence[Array]) -> tuple[list[Array], tuple[int, ...]]:
    """Return arrays that broadcast as columns of one length, and the shape that they had."""
    broadcast = np.broadcast_arrays(*map(np.atleast_2d, arrays))
    return [each.reshape(-1, 1) for each in broadcast], broadcast[0].shape


def distinct_rows(columns: Sequence[Array], n_rows: int) -> tuple[Array, Array]:
    """Return where each distinct row first stands, and each row's place among those."""
    keys = np.zeros(n_rows, dtype=np.int64)
    n_keys = 1
    for column in columns:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        n_codes = len(values)
        keys = keys * n_codes + codes
        n_keys = n_keys * n_codes
        if n_keys > _MAX_KEYS or n_codes > _FEW_CODES:
            keys, seen = pd.factorize(keys)
            if (n_keys := len(seen)) == n_rows:
                break
    keys = pd.factorize(keys)[0]
    # Keys are numbered as they first appear, so a new one raises the running maximum.
    first = np.flatnonzero(np.diff(np.maximum.accumulate(keys), prepend=-1))
    return first, keys


def groups_of(columns: Sequence[Array], n_rows: int) -> list[Array]:
    """Return the positions of each set of equal rows."""
    varying = [column for column in columns if n_rows and (column != column[0]).any()]
    if not varying:
        return [np.arange(n_rows)] if n_rows else []
    keys = distinct_rows(varying, n_rows)[1]
    return np.split(np.argsort(keys, kind="stable"), np.cumsum(np.bincount(keys))[:-1])


def take_runs(lengths: Array, picks: Array) -> tuple[Array, Array]:
    """Take whole runs from consecutive runs of some lengths.

    Return, for each item taken, which of the `picks` took it, and its place among all items.
    """
    counts = lengths[picks]
    takers = np.repeat(np.arange(len(picks)), counts)
    offsets = (np.cumsum(lengths) - lengths)[picks] - (np.cumsum(counts) - counts)
    return takers, np.arange(len(takers)) + offsets[takers]


def count_up(counts: Array) -> tuple[Array, Array]:
    """Return, for runs of some lengths, each item's run and its place in that run."""
    runs = np.repeat(np.arange(len(counts)), counts)
    return runs, np.arange(len(runs)) - (np.cumsum(counts) - counts)[runs]


def effective_size(weights: Array) -> Any:
    """Return Kish's (1965) effective sample size along the last axis; 0 where none has weight."""
    return weights.sum(axis=-1) ** 2 / np.maximum((weights**2).sum(axis=-1), 1e-300)


def repeats_for(weights: Array) -> Array:
    """Return how often to repeat each row to match its weight (systematic resampling)."""
    return np.asarray(np.diff(np.floor(np.cumsum(weights) + 0.5), prepend=0).astype(np.intp))
