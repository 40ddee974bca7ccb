"""Percentiles of scores, with scores that differ by rounding alone as ties."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..runtime.arrays import Array

_ROUNDING = 1e-11


class Percentiles:
    """Each score's mid-rank among some people's scores, from 0 to 1. Rescaling changes none."""

    def __init__(self, scores: Array) -> None:
        self._ordered = np.sort(scores)
        # A sum that cancels to 0 keeps the rounding of its parts, which are about this large.
        self._typical = float(np.quantile(np.abs(scores), 0.9, method="higher")) / 100

    def slack(self, scores: Any) -> Any:
        """Return how far from these scores another may be, and still tie."""
        return _ROUNDING * (np.abs(scores) + self._typical)

    def __call__(self, scores: Array) -> Array:
        slack = self.slack(scores)
        below = np.searchsorted(self._ordered, scores - slack, side="left")
        up_to = np.searchsorted(self._ordered, scores + slack, side="right")
        return np.asarray((below + up_to) / (2 * len(self._ordered)))
