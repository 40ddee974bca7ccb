"""Try a policy on simulated people, so that its faults show when it is applied."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..errors import Caveat, FairPoolError
from ..models.cleaning import far_limits
from ..models.expert import Expert
from ..models.regression.effects import Curve, is_of_heaps
from ..models.wrappers.repaired import Function, Repair, call_on_each, meets_condition
from ..runtime.arrays import Array
from ..runtime.randomness import seeded

# Enough people to meet a value that one in a thousand has.
_TRIAL_PEOPLE = 10_000
# Enough repeated calls to catch a function that is random one time in a hundred.
_REPEATED_CALLS = 1_000


def try_policy(expert: Expert, repaired: Expert, repairs: Sequence[Repair]) -> list[Caveat]:
    """Refuse random functions and impossible values. Return the caveats of other values."""
    if not repairs:
        return []
    today = expert.simulate(0, _TRIAL_PEOPLE, {name for each in repairs for name, _ in each.types})
    for repair in repairs:
        for name, function in (*repair.where, (repair.node, repair.change)):
            if callable(function):
                _check_repeatable(expert, name, function, _covered(repair, name, today))
        if repair.change is not None and expert.domain(repair.node).size:
            _ = repair.new_labels  # A rare label may be missing from the trial.
    _check_someone_is_covered(expert, repairs[0], today)
    after = repaired.simulate(0, _TRIAL_PEOPLE, [repair.node for repair in repairs])
    caveats: list[Caveat] = []
    for repair in repairs:
        before = today[repair.node]
        now = after[repair.node]
        for name, code in repair.treat_as:
            caveats += _far_values(expert, name, today[name], np.array([code]))
        if repair.change is not None or not repair.natural_parents:
            caveats += _far_values(expert, repair.node, before, now[now != before])
        if callable(repair.change):
            caveats += _idle_change(repair, today)
            caveats += _lost_point_masses(expert, repair.node, before, now)
    return caveats


def _covered(repair: Repair, name: str, today: Mapping[str, Array]) -> Array:
    """Return the values that a function is called on: a change sees only those it covers."""
    if name != repair.node:
        return today[name]
    covered = repair.covers([today[parent][:, None] for parent in repair.parents])
    return np.asarray(today[name][np.broadcast_to(covered[:, 0] != 0, today[name].shape)])


def _check_repeatable(expert: Expert, name: str, function: Function, codes: Array) -> None:
    own = expert.mechanisms[name].gcm_type
    some = codes[:_REPEATED_CALLS]
    with seeded(0):
        first, second = (list(map(repr, call_on_each(function, name, own, some))) for _ in range(2))
    if first != second:
        raise FairPoolError(
            f"The policy's function of {name!r} gives different results for the same value. Make "
            "it a fixed rule. For a lottery, add a random variable to the model and use where=."
        )


def _check_someone_is_covered(expert: Expert, repair: Repair, today: Mapping[str, Array]) -> None:
    for name, condition in repair.where:
        mechanism = expert.mechanisms[name]
        listed = (
            np.arange(mechanism.domain.size) if mechanism.outcomes is None else mechanism.outcomes
        )
        possible = np.union1d(today[name], listed)
        if not meets_condition(name, mechanism.gcm_type, condition, possible).any():
            raise FairPoolError(
                f"where= covers nobody: none of {_TRIAL_PEOPLE:,} simulated people has such a "
                f"value of {name!r}. Give a value that people have or, for a range of numbers, a "
                "function such as lambda x: x < 30."
            )


def _idle_change(repair: Repair, today: Mapping[str, Array]) -> Iterator[Caveat]:
    natural = today[repair.node][:, None]
    parents = [today[n][:, None] for n in repair.parents]
    if np.array_equal(repair.changed(natural, parents), natural):
        yield Caveat(
            "idle policy",
            f"the policy's function of {{}} changes it for none of {_TRIAL_PEOPLE:,} simulated "
            "people",
            "Check the values that it looks for, and where=.",
            [repair.node],
        )


def _lost_point_masses(expert: Expert, name: str, before: Array, after: Array) -> Iterator[Caveat]:
    """Yield a caveat if people leave a point mass, whose fitted effect may not be causal."""
    for child in expert.graph.succ[name]:
        place = expert.parents[child].index(name)
        effects = [each for sum_ in expert.mechanisms[child].fitted_sums for each in sum_.effects]
        own = [e for places, e in effects if places == (place,) and isinstance(e, Curve)]
        shifts = [np.abs(np.mean(e(after) - e(before), axis=-1)).sum() for e in own]
        for effect, shift in zip(own, shifts, strict=True):
            # A heap that gives under half of the shift cannot turn it round.
            if not is_of_heaps(effect) or 2 * shift <= sum(shifts):
                continue
            was, now = (np.atleast_2d(effect(x)).any(axis=0) for x in (before, after))
            if (left := was & ~now).any():
                yield Caveat(
                    "lost point mass",
                    f"many rows have {{}} at {before[left][0]:g}, and the fit of {child} gives "
                    "that value an effect of its own, so even the sign of the change may be wrong",
                    f"Give from_graph another mechanism for {child!r}, such as boosted trees.",
                    [name],
                    detail="People whom the policy moves away lose that effect.",
                )


def _far_values(expert: Expert, name: str, today: Array, given: Array) -> Iterator[Caveat]:
    limits = _limits(expert, name, today)
    if limits is not None and ((given < limits[0]) | (given > limits[1])).any():
        yield Caveat(
            "far policy",
            "the policy takes {} far outside the data that the model was fitted on, so its effects "
            "are an extrapolation",
            "Make a smaller change, or fit on data that covers it.",
            [name],
        )


def _limits(expert: Expert, name: str, today: Array) -> tuple[float, float] | None:
    """Return the bounds of the fitted data. A stock gcm model keeps none, so its draws stand in."""
    domain = expert.domain(name)
    if domain.labels is not None:
        return None
    if domain.training is not None and domain.training.limits is not None:
        return domain.training.limits
    is_read_by_a_fit = any(not expert.mechanisms[n].is_given for n in expert.graph.succ[name])
    return far_limits(today) if is_read_by_a_fit else None
