"""The gaps that learning may leave."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import FairPoolError, check_amount
from ..runtime.arrays import Array


class Budget(NamedTuple):
    """The largest rank gap and mean gap allowed in any world. None is no limit."""

    rank_gap: float | None
    mean_gap: float | None

    @property
    def is_zero(self) -> bool:
        """Whether no gap is allowed, as when no budget is given."""
        return 0 in self or self == (None, None)

    def allows(self, gaps: pd.DataFrame) -> bool:
        """Return whether some gaps are within the budget in every world."""
        return bool(self.used(gaps).max() <= 1)

    def used(self, gaps: pd.DataFrame) -> Array:
        """Return, by world, the largest share of a budget that some gaps use."""
        shares = [
            gaps[name].to_numpy(float) / most
            for name, most in zip(self._fields, self, strict=True)
            if most
        ]
        return np.asarray(np.max(shares, axis=0))


def check_budget(max_rank_gap: float | None, max_gap: float | None) -> Budget:
    """Return the budget of two options, or refuse them."""
    for option, value in (("max_rank_gap", max_rank_gap), ("max_gap", max_gap)):
        if value is not None:
            check_amount(option, value)
    if max_rank_gap is not None and 1 < max_rank_gap < np.inf:
        raise FairPoolError(
            f"max_rank_gap={max_rank_gap!r} is not usable. Give a share, such as 0.03."
        )
    return Budget(*(None if value is None else float(value) for value in (max_rank_gap, max_gap)))
