"""Notice a trace that gives one group values of a mediator which that group seldom has.

To split a disparity, a mechanism gets one group's protected value with the other's mediator. Where
few rows are like that (a failure of *positivity*), the fit's form decides, and refits share it.
"""

from __future__ import annotations

import numpy as np

from ..errors import Caveat
from ..evidence.thresholds import CHECKING
from ..models.expert import Expert
from ..runtime.arrays import Array
from ..runtime.randomness import derive_seed
from ..structure.graphs import by_name
from .study import Study

_N_BANDS = 10


def poor_overlap(study: Study, expert: Expert) -> list[Caveat]:
    """Return a note on the mediators that one group has far more often than the other."""
    protected = set(study.groups.variables)
    shared = {
        parent
        for node in study.fitted_nodes(expert)
        if protected & set(expert.parents[node])
        for parent in expert.parents[node]
        if parent not in protected and protected & set(expert.parents[parent])
    }
    people = study.switchable_people(expert, derive_seed(study.seed, "overlap"))
    everything = frozenset(expert.order)
    with expert.named_in_errors():
        unshared = [
            name
            for name in by_name(shared)
            if _share_apart(
                people.value(name, frozenset()),
                people.value(name, everything),
                is_label=expert.domain(name).size > 0,
            )
            > CHECKING.noted_share_apart
        ]
    statement = (
        "many in one group have values of {} that the other seldom has, so the split into parts "
        "rests on few rows, and may be further off than its errors say"
    )
    return [Caveat("poor overlap", statement, "", unshared, [expert.name])] if unshared else []


def _share_apart(first: Array, second: Array, *, is_label: bool) -> float:
    """Return the larger share of a group that is in bands which the other group seldom reaches."""
    both = np.r_[first, second]
    cuts = np.unique(both if is_label else np.quantile(both, np.arange(1, _N_BANDS) / _N_BANDS))
    bands = np.searchsorted(cuts, [first, second])  # (2, n_people)
    shares = np.array([np.bincount(each, minlength=len(cuts) + 1) for each in bands]) / len(first)
    is_apart = shares > CHECKING.poor_overlap_ratio * shares[::-1]
    return float((shares * is_apart).sum(axis=1).max())
