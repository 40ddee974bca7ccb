"""Give equal rows equal bits across the blocks of a large table.

Equal rows in one block are computed once. Across blocks this package's own mechanisms give the
same bits anyway, but another library's matrix products round by a row's position.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..runtime.arrays import Array, distinct_rows


def equalise(result: Array, read: Callable[[Array], list[Array]], step: int) -> None:
    """Copy each row's result from the first equal row, looking at about `step` rows at a time.

    `read` gives the encoded columns at some positions.
    """
    n_rows = len(result)
    n_buckets = n_rows // step + 1
    buckets = np.empty(n_rows, dtype=np.min_scalar_type(n_buckets))
    for start in range(0, n_rows, step):
        rows = np.arange(start, min(start + step, n_rows))
        digest = np.zeros(len(rows), dtype=np.uint64)
        for column in read(rows):
            # Every NaN, and both zeros, must hash alike.
            digest = digest * np.uint64(31) + pd.util.hash_array(np.nan_to_num(column) + 0.0)
        buckets[rows] = digest % np.uint64(n_buckets)
    for bucket in range(n_buckets):
        members = np.flatnonzero(buckets == bucket)
        firsts = members[:0]
        for start in range(0, len(members), step):
            rows = np.concatenate([firsts, members[start : start + step]])
            first, back = distinct_rows(read(rows), len(rows))
            firsts = rows[first]
            result[rows] = result[firsts[back]]
