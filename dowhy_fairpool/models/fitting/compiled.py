"""The inner loop of `solver.gram`, compiled by numba when it is first used."""

from __future__ import annotations

from ...runtime.arrays import Array
from ...runtime.compiling import compiled


@compiled
def add_products(
    starts: Array, columns: Array, values: Array, weights: Array, limits: Array, half: Array
) -> None:
    """Add each row's products of two cells to `half`, so that ``half + half.T`` is their sum.

    The first three arrays are those of a CSR matrix. A cell meets the later cells of its row, until
    one's column reaches the limit of its own.
    """
    for row in range(len(weights)):
        end = starts[row + 1]
        for first in range(starts[row], end):
            sums = half[columns[first]]
            limit = limits[columns[first]]
            weighted = weights[row] * values[first]
            sums[columns[first]] += weighted * values[first] / 2
            for second in range(first + 1, end):
                if columns[second] >= limit:
                    break
                sums[columns[second]] += weighted * values[second]
