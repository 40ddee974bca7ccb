"""One expert's draws of a numeric target, for some rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Draws:
    """Row ``i`` has the draws ``shifts[i] + values[i]``. One row of values may serve all rows."""

    shifts: Array  # (n_rows, 1)
    values: Array  # (n_rows or 1, n_draws)

    @property
    def size(self) -> int:
        """The number of draws a row."""
        return int(self.values.shape[1])

    @cached_property
    def ordered(self) -> Array:
        """The values, sorted within each row."""
        return np.sort(self.values, axis=1)

    def row(self, row: int) -> Array:
        """Return one row's draws, sorted."""
        is_shared = len(self.values) == 1
        return np.asarray(self.shifts[row] + self.ordered[0 if is_shared else row])

    def mean(self) -> Array:
        """Return a column of means."""
        return np.asarray(self.shifts + self.values.mean(axis=1, keepdims=True))

    def variance(self) -> Array:
        """Return a column of variances."""
        # Less the first draw, equal draws give exactly 0.
        spread = (self.values - self.values[:, :1]).var(axis=1, keepdims=True)
        return np.broadcast_to(spread, self.shifts.shape)

    def at(self, ranks: Array) -> Array:
        """Return each row's draws of these ranks, which are clipped to the first and the last."""
        ranks = np.clip(ranks, 0, self.size - 1)
        return np.asarray(self.shifts + np.take_along_axis(self.ordered, ranks, axis=1))

    def count_up_to(self, limits: Array) -> Array:
        """Return how many of each row's draws are at most each of its limits."""
        limits = limits - self.shifts
        if len(self.values) == 1:
            return np.asarray(self.ordered[0].searchsorted(limits, "right"))
        pairs = zip(self.ordered, limits, strict=True)
        return np.array([values.searchsorted(limit, "right") for values, limit in pairs])

    def without(self, start: int, stop: int) -> Draws:
        """Return all but one run of the draws."""
        return Draws(self.shifts, np.delete(self.values, slice(start, stop), axis=1))
