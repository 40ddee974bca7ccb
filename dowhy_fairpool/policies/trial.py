"""Try a policy on simulated people, so that its faults show when it is applied."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..errors import FairPoolError, warn
from ..models.expert import Expert
from ..models.fitting.cleaning import far_limits
from ..models.mechanisms.effects import Curve, is_of_heaps
from ..models.mechanisms.gcm_bridge import is_given
from ..models.mechanisms.repair import Function, Repair, call_on_each, meets_condition
from ..runtime.arrays import Array
from ..runtime.randomness import seeded

# Enough people to meet a value that one in a thousand has.
_TRIAL_PEOPLE = 10_000
# Enough repeated calls to catch a function that is random one time in a hundred.
_REPEATED_CALLS = 1_000


def try_policy(expert: Expert, repaired: Expert, repairs: Sequence[Repair]) -> None:
    """Refuse random functions and impossible values, and warn of values far outside the data."""
    if not repairs:
        return
    today = expert.simulate(0, _TRIAL_PEOPLE, {name for each in repairs for name, _ in each.types})
    for repair in repairs:
        for name, function in (*repair.where, (repair.node, repair.change)):
            if callable(function):
                _check_repeatable(expert, name, function, _covered(repair, name, today))
        if repair.change is not None and expert.domain(repair.node).size:
            _ = repair.new_labels  # A rare label may be missing from the trial.
    _check_someone_is_covered(expert, repairs[0], today)
    after = repaired.simulate(0, _TRIAL_PEOPLE, [repair.node for repair in repairs])
    for repair in repairs:
        for name, code in repair.treat_as:
            _warn_if_far(expert, name, today[name], np.array([code]))
        if repair.change is not None or not repair.natural_parents:
            before = today[repair.node]
            now = after[repair.node]
            _warn_if_far(expert, repair.node, before, now[now != before])
        if callable(repair.change):
            _warn_of_idle_change(repair, today)
            _warn_of_lost_heaps(expert, repair.node, today[repair.node], after[repair.node])


def _covered(repair: Repair, name: str, today: Mapping[str, Array]) -> Array:
    """Return the values that a function is called on: a change sees only those it covers."""
    if name != repair.node:
        return today[name]
    covered = repair.covers([today[parent][:, None] for parent in repair.parents])
    return np.asarray(today[name][np.broadcast_to(covered[:, 0] != 0, today[name].shape)])


def _check_repeatable(expert: Expert, name: str, function: Function, codes: Array) -> None:
    own = expert.kernels[name].gcm_type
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
        kernel = expert.kernels[name]
        listed = np.arange(kernel.domain.size) if kernel.outcomes is None else kernel.outcomes
        possible = np.union1d(today[name], listed)
        if not meets_condition(name, kernel.gcm_type, condition, possible).any():
            raise FairPoolError(
                f"where= covers nobody: none of {_TRIAL_PEOPLE:,} simulated people has such a "
                f"value of {name!r}. Give a value that people have or, for a range of numbers, a "
                "function such as lambda x: x < 30."
            )


def _warn_of_idle_change(repair: Repair, today: Mapping[str, Array]) -> None:
    natural = today[repair.node][:, None]
    parents = [today[n][:, None] for n in repair.parents]
    if np.array_equal(repair.changed(natural, parents), natural):
        warn(
            f"The policy's function of {repair.node!r} changes it for none of {_TRIAL_PEOPLE:,} "
            "simulated people. Check the values that it looks for, and where=."
        )


def _warn_of_lost_heaps(expert: Expert, name: str, before: Array, after: Array) -> None:
    """Warn if people leave a value whose own effect may be a step, or a mark of who is there."""
    for child in expert.graph.succ[name]:
        place = expert.parents[child].index(name)
        function = expert.kernels[child].effects
        effects = function.effects if function else ()
        own = [e for places, e in effects if places == (place,) and isinstance(e, Curve)]
        shifts = [np.abs(np.mean(e(after) - e(before), axis=-1)).sum() for e in own]
        for effect, shift in zip(own, shifts, strict=True):
            # A heap that gives under half of the shift cannot turn it round.
            if not is_of_heaps(effect) or 2 * shift <= sum(shifts):
                continue
            was, now = (np.atleast_2d(effect(x)).any(axis=0) for x in (before, after))
            if (left := was & ~now).any():
                warn(
                    f"Many rows have {name!r} at {before[left][0]:g}, and the fit of {child!r} "
                    "gives that value an effect of its own. People whom the policy moves away "
                    "lose it, so even the sign of the change may be wrong. Give from_graph "
                    f"another mechanism for {child!r}, such as boosted trees."
                )


def _warn_if_far(expert: Expert, name: str, today: Array, given: Array) -> None:
    limits = _limits(expert, name, today)
    if limits is not None and ((given < limits[0]) | (given > limits[1])).any():
        warn(
            f"The policy takes {name!r} far outside the data that the model was fitted on, so its "
            "effects are an extrapolation. Make a smaller change, or fit on data that covers it."
        )


def _limits(expert: Expert, name: str, today: Array) -> tuple[float, float] | None:
    """Return the bounds of the fitted data. A stock gcm model keeps none, so its draws stand in."""
    domain = expert.domain(name)
    if domain.labels is not None:
        return None
    if domain.training is not None and domain.training.limits is not None:
        return domain.training.limits
    is_read_by_a_fit = any(not is_given(expert.mechanisms[n]) for n in expert.graph.succ[name])
    return far_limits(today) if is_read_by_a_fit else None
