"""Notice a disparity that rests on a few extreme outcomes.

A mean of a long-tailed number follows its far tail, where a fit has few rows or none. Refits share
that blind spot, so an interval does not show it.
"""

from __future__ import annotations

import numpy as np

from ..errors import warn
from ..models.expert import Expert
from ..runtime.arrays import Array
from ..runtime.randomness import derive_seed
from .people import People
from .study import DEFAULT_PEOPLE, Study

# This share of the outcomes, at each end, is the tail.
_TAIL = 0.01
# Tails that hold more of the effect than these shares get a note, and a warning. With normal
# noise they hold about 0.01 of it, and with ordinary salaries 0.02 to 0.08.
_NOTED_SHARE = 0.1
_WARNED_SHARE = 0.2
# Changes below this share of the outcomes are rounding.
_ROUNDING = 1e-9


def tail_note(study: Study, expert: Expert) -> str:
    """Say how much of the group's effect lies in the outcome's tails, if that is much."""
    has_labels = study.measure.label is not None or expert.domain(study.measure.target).size > 0
    if has_labels or not study.fitted_nodes(expert):
        return ""
    with expert.named_in_errors():
        share = _share_in_tails(*_outcomes(study, expert))
    if not share > _NOTED_SHARE:
        return ""
    found = (
        f"{share:.0%} of the group's effect lies in the highest and lowest {_TAIL:.0%} of the "
        "outcomes, where a fit has few rows, so the figures may be further off than their errors "
        "say"
    )
    if share > _WARNED_SHARE:
        warn(
            f"The disparity rests on a few people: for {expert.name!r}, {found}. Model the "
            f"logarithm of {study.measure.target!r}, or whether it passes a threshold."
        )
    return found


def _outcomes(study: Study, expert: Expert) -> tuple[Array, Array]:
    """Return the same people's outcomes with the reference's values, and with the group's."""
    group, reference = study.groups.members(expert, study.measure.reads(expert))
    fixed = reference.fixed(DEFAULT_PEOPLE)
    people = People(expert, derive_seed(study.seed, "tails"), DEFAULT_PEOPLE, fixed, group.codes)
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
    low, high = np.quantile([before, after], [_TAIL, 1 - _TAIL])
    inside = np.abs(np.clip(after, low, high) - np.clip(before, low, high)).sum()
    return float(1 - inside / whole)
