"""Notice a disparity that rests on a few extreme outcomes.

A mean of a long-tailed number follows its far tail, where a fit has few rows or none. Refits share
that blind spot, so an interval does not show it.
"""

from __future__ import annotations

import numpy as np

from ..errors import Caveat
from ..evidence.thresholds import CHECKING
from ..models.expert import Expert
from ..runtime.arrays import Array
from ..runtime.randomness import derive_seed
from .study import Study

# Changes below this share of the outcomes are rounding.
_ROUNDING = 1e-9


def heavy_tails(study: Study, expert: Expert) -> list[Caveat]:
    """Say how much of the group's effect lies in the outcome's tails, if that is much."""
    has_labels = study.measure.label is not None or expert.domain(study.measure.target).size > 0
    if has_labels or not study.fitted_nodes(expert):
        return []
    with expert.named_in_errors():
        share = _share_in_tails(*_outcomes(study, expert))
    if not share > CHECKING.noted_tail_effect:
        return []
    statement = (
        f"{share:.0%} of the group's effect lies in the highest and lowest "
        f"{CHECKING.tail_share:.0%} of the outcomes, where a fit has few rows, so the figures may "
        "be further off than their errors say"
    )
    remedy = f"Model the logarithm of {study.measure.target!r}, or whether it passes a threshold."
    return [
        Caveat(
            "heavy tails",
            statement,
            remedy if share > CHECKING.warned_tail_effect else "",
            (),
            [expert.name],
        )
    ]


def _outcomes(study: Study, expert: Expert) -> tuple[Array, Array]:
    """Return the same people's outcomes with the reference's values, and with the group's."""
    people = study.switchable_people(expert, derive_seed(study.seed, "tails"))
    every_child = frozenset([*expert.order, study.measure.target])
    return (
        study.measure.of_people(people, frozenset()),
        study.measure.of_people(people, every_child),
    )


def _share_in_tails(before: Array, after: Array) -> float:
    """Return the share of people's changes that is lost when the outcomes are winsorised."""
    whole = np.abs(after - before).sum()
    if whole <= _ROUNDING * np.abs(before).sum():
        return 0.0
    low, high = np.quantile([before, after], [CHECKING.tail_share, 1 - CHECKING.tail_share])
    inside = np.abs(np.clip(after, low, high) - np.clip(before, low, high)).sum()
    return float(1 - inside / whole)
