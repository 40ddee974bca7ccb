"""Both groups' means in one expert's world, today and under each policy, on the same people."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..errors import prefixed
from ..models.expert import Expert
from ..runtime.arrays import Array
from .people import NOBODY, People
from .policy import Policy
from .repairing import repair_expert
from .study import TODAY, Study


def means_by_policy(
    study: Study, expert: Expert, policies: Mapping[str, Policy]
) -> dict[str, Array]:
    """Return, by policy, a line for each run: the group's mean and the reference's."""
    reads = study.measure.reads(expert)
    repaired = {}
    members = {TODAY: study.groups.members(expert, reads)}
    for name, policy in policies.items():
        with prefixed(f"Policy {name!r}"):
            repaired[name] = repair_expert(expert, policy)
            members[name] = study.groups.members(repaired[name], reads)
    means = {name: np.empty((len(study.runs), 2)) for name in members}
    for line, run in enumerate(study.runs):
        for side, own in enumerate(members[TODAY]):
            today = People(expert, run.seed, run.size, own.settled(run.seed, run.size))
            means[TODAY][line, side] = study.measure.means(today, [NOBODY])[0]
            for name, policy in policies.items():
                with prefixed(f"Policy {name!r}"):
                    settled = members[name][side].settled(run.seed, run.size)
                    people = today.under(repaired[name], settled, policy.touched)
                    means[name][line, side] = study.measure.means(people, [NOBODY])[0]
    return means
