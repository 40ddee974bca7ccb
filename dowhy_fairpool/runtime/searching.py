"""Find many values' places in a sorted array, as `numpy.searchsorted` does, but faster.

NumPy searches for one value after another, and the processor mispredicts every second comparison.
Here a block of values takes each step of the binary search together, with no branch.
"""

from __future__ import annotations

from typing import Literal

import numpy as np

from .arrays import Array
from .compiling import MIN_COMPILED, compiled

_BLOCK = 512


def search_sorted(ordered: Array, values: Array, side: Literal["left", "right"]) -> Array:
    """Return ``np.searchsorted(ordered, values, side)``."""
    if np.size(values) < MIN_COMPILED or not len(ordered) or np.isnan(ordered[-1]):
        return np.searchsorted(ordered, values, side)
    flat = np.array(values, dtype=float, order="C").reshape(-1)
    places = np.zeros(len(flat), dtype=np.uintp)
    _bisect(np.array(ordered, dtype=float), flat, side == "right", places)
    return places.view(np.intp).reshape(values.shape)


@compiled
def _bisect(ordered: Array, values: Array, after_equals: bool, places: Array) -> None:
    for start in range(0, len(values), _BLOCK):
        block = values[start : start + _BLOCK]
        found = places[start : start + _BLOCK]
        n_left = len(ordered)
        while n_left:
            half = max(n_left // 2, 1)
            # With one candidate left, it is the one to compare with.
            ahead = np.uintp(n_left // 2)
            for each in range(len(block)):
                pivot = ordered[found[each] + ahead]
                # Negated, so that NaN goes to the end.
                is_past = not (block[each] < pivot if after_equals else block[each] <= pivot)
                found[each] += np.uintp(half * is_past)
            n_left -= half
