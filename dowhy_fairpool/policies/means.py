"""Both groups' means in one expert's world, today and under each policy, on the same people."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..errors import gathering_caveats, note_of, prefixed
from ..models.expert import Expert
from ..runtime.arrays import Array
from .people import AS_IT_IS, People
from .policy import Policy
from .repairing import repair_expert
from .study import TODAY, Run, Study


def means_by_policy(
    study: Study, expert: Expert, policies: Mapping[str, Policy]
) -> tuple[dict[str, Array], dict[str, str]]:
    """Return, by policy, the figures of the group's mean and the reference's; and notes on it."""
    notes = {}
    repaired = {}
    for name, policy in policies.items():
        with prefixed(f"Policy {name!r}"), gathering_caveats() as caveats:
            repaired[name] = repair_expert(expert, policy)
        notes[name] = note_of(caveats)

    def of_runs(version: Expert, runs: Sequence[Run]) -> Array:
        own = repaired
        if version is not expert:
            own = {n: repair_expert(version, each, is_tried=False) for n, each in policies.items()}
        return _means(study, version, policies, own, runs)

    means = study.figures(expert, of_runs)
    return {name: means[:, place] for place, name in enumerate([TODAY, *policies])}, notes


def _means(
    study: Study,
    expert: Expert,
    policies: Mapping[str, Policy],
    repaired: Mapping[str, Expert],
    runs: Sequence[Run],
) -> Array:
    """Return the means with shape ``(n_runs, 1 + n_policies, 2)``. Today's come first."""
    reads = study.measure.reads(expert)
    members = {TODAY: study.groups.members(expert, reads)}
    for name in policies:
        with prefixed(f"Policy {name!r}"):
            members[name] = study.groups.members(repaired[name], reads)
    means = np.empty((len(runs), len(members), 2))
    for line, run in enumerate(runs):
        for side, own in enumerate(members[TODAY]):
            today = People(expert, run.seed, run.size, own.settled(run.seed, run.size))
            means[line, 0, side] = study.measure.means(today, AS_IT_IS)[0]
            for place, (name, policy) in enumerate(policies.items(), 1):
                with prefixed(f"Policy {name!r}"):
                    settled = members[name][side].settled(run.seed, run.size)
                    people = today.under(repaired[name], settled, policy.touched)
                    means[line, place, side] = study.measure.means(people, AS_IT_IS)[0]
    return means
