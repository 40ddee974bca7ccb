"""What is asked of learning: the budget, and the other options."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...errors import FairPoolError, check_amount, check_confidence
from ...evidence.bootstrap import Bootstrap
from ...runtime.arrays import Array
from .constraints import UNCONSTRAINED, Constraints


class Budget(NamedTuple):
    """The largest rank gap, mean gap and rank bias allowed in any world. None is no limit."""

    rank_gap: float | None
    mean_gap: float | None = None
    rank_bias: float | None = None

    @property
    def is_zero(self) -> bool:
        """Whether no gap is allowed, as when no budget is given."""
        return 0 in self or all(most is None for most in self)

    def times(self, share: float) -> Budget:
        """Return the budget with a share of each limit."""
        return Budget(*(None if most is None else share * most for most in self))

    def allows(self, gaps: pd.DataFrame) -> bool:
        """Return whether some gaps are within the budget in every world."""
        return bool(self.used(gaps).max() <= 1)

    def used(self, gaps: pd.DataFrame) -> Array:
        """Return, by world, the largest share of a limit that some gaps use.

        Where the rank gap has an upper bound, it is the bound that counts.
        """
        counted = gaps.assign(rank_gap=gaps["rank_gap_upper"].fillna(gaps["rank_gap"]))
        shares = [
            counted[name].to_numpy(float) / most for name, most in self._asdict().items() if most
        ]
        return np.asarray(np.max(shares, axis=0))


def check_budget(
    max_rank_gap: float | None,
    max_gap: float | None = None,
    max_rank_bias: float | None = None,
    confidence: float | None = None,
) -> Budget:
    """Return the budget of these options, or refuse them."""
    given = {"max_rank_gap": max_rank_gap, "max_gap": max_gap, "max_rank_bias": max_rank_bias}
    for option, value in given.items():
        if value is not None:
            check_amount(option, value)
            if option != "max_gap" and 1 < value < np.inf:
                raise FairPoolError(
                    f"{option}={value!r} is not usable. Give a share, such as 0.03."
                )
    if max_rank_bias is not None and max_rank_gap is None:
        raise FairPoolError(
            "max_rank_bias= alone lets opposite wrongs cancel: a score can raise some of a group, "
            "lower others, and have no bias. Give max_rank_gap= too."
        )
    if confidence is not None:
        check_confidence(confidence)
        if max_rank_gap is None and max_gap is not None:
            raise FairPoolError("confidence= bounds the rank gap. Give max_rank_gap= too.")
    return Budget(*(None if value is None else float(value) for value in given.values()))


class Confidence(NamedTuple):
    """How sure the rank gap must be, and the rows that the experts were fitted on."""

    level: float
    bootstrap: Bootstrap


class LearningOptions(NamedTuple):
    """The checked options of `FairPool.learn`."""

    read_protected: bool = False
    constraints: Constraints = UNCONSTRAINED
    confidence: Confidence | None = None
    #: Whether the pool scores rows that have missing cells.
    scores_missing: bool = False
    #: Whether the rows' weights count in the loss alone.
    only_loss_is_weighted: bool = False
    #: Whether floors and checks hold the twins against the rows. They change no score.
    checks_twins: bool = True
