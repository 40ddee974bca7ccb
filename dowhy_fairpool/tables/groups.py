"""Groups of rows that are too small to fit an effect on."""

from __future__ import annotations

import numpy as np

from ..runtime.arrays import Array
from .domains import Domain

#: With fewer rows than this, refits of a group no longer show how wrong its twins may be.
MIN_ROWS_TO_FIT = 50
# A number with more values than this is fitted as a curve, and its values are no groups.
_MAX_NUMBERS = 4


def small_groups(codes: Array, domain: Domain) -> list[tuple[float, int]]:
    """Return each encoded value that too few rows have, with their number."""
    known = codes[~domain.lacking(codes)]
    if domain.labels is None:
        values, counts = np.unique(known, return_counts=True)
        if len(values) > _MAX_NUMBERS:
            return []
    else:
        values = np.arange(domain.size)
        counts = np.bincount(known.astype(np.intp), minlength=domain.size)
    small = counts < MIN_ROWS_TO_FIT
    return list(zip(map(float, values[small]), map(int, counts[small]), strict=True))
