"""What is asked of learning: the budget, and the other options."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...errors import FairPoolError, check_amount, check_confidence
from ...evidence.bootstrap import Bootstrap
from ...evidence.decisions import check_cut_off
from ...evidence.goal import Goal
from ...evidence.groups import Bands, check_bands
from ...runtime.arrays import Array
from ...tables.domains import Domain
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


#: What a score that reads no descendant is searched within, since it has no gap.
ANY_GAP = Budget(np.inf)


class Selection(NamedTuple):
    """The decision that a score is learned for. None is what the user did not say."""

    #: The least selection rate of a group, as a share of the highest.
    min_impact_ratio: float | None = None
    #: The share that is selected.
    top: float | None = None
    higher_is_better: bool | None = None
    bands: Bands | None = None


def check_selection(
    given: Selection, protected: Mapping[str, Domain], n_people: float | None
) -> Selection:
    """Return these options as they are stored, or refuse them. A count becomes a share."""
    least = given.min_impact_ratio
    if least is not None and (
        isinstance(least, bool) or not isinstance(least, Real) or not 0 < least < 1
    ):
        raise FairPoolError(
            f"min_impact_ratio={least!r} is not usable. Give a ratio between 0 and 1, such as 0.8."
        )
    cut_off = check_cut_off(given.top, None, Goal().but(None, given.higher_is_better))
    top = None if given.top is None and least is None else cut_off.top
    if top is not None and top >= 1:
        if n_people is None or top >= n_people:
            raise FairPoolError(
                f"top={top:.0f} is a number of people, so learning needs a table of more than "
                "that. Give a share between 0 and 1."
            )
        top /= n_people
    bands = check_bands(given.bands, protected) or None
    return Selection(least and float(least), top, cut_off.goal.higher_is_better, bands)


class Confidence(NamedTuple):
    """How sure the rank gap must be, and the rows that the experts were fitted on."""

    level: float
    bootstrap: Bootstrap


class LearningOptions(NamedTuple):
    """The checked options of `FairPool.learn`."""

    read_protected: bool = False
    constraints: Constraints = UNCONSTRAINED
    selection: Selection = Selection()
    confidence: Confidence | None = None
    #: Whether the pool scores rows that have missing cells.
    scores_missing: bool = False
    #: Whether the rows' weights count in the loss alone.
    only_loss_is_weighted: bool = False
    #: Whether floors and checks hold the twins against the rows. They change no score.
    checks_twins: bool = True
    #: The most rows that a floor is found on, if not all.
    rows_for_floors: int | None = None
