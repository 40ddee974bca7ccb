"""Every combination of a few actions, and what each costs a person."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations, product
from typing import Any

import numpy as np

from ...errors import FairPoolError
from ...runtime.arrays import Array
from .actions import Actionable

MAX_PLANS = 10_000
# Costs that agree to so many bits are equal, so that rounding picks no plan.
_COST_BITS = 40


def all_plans(variables: Sequence[Actionable], max_actions: int) -> Array:
    """Return each plan's step for each variable, or -1 for none. Shorter plans come first."""
    sizes = [each.n_steps for each in variables]
    max_actions = min(max_actions, len(sizes))
    # By number of actions, how many plans there are.
    counts = [1] + [0] * max_actions
    for size in sizes:
        counts = [own + size * fewer for own, fewer in zip(counts, [0, *counts], strict=False)]
    if (n_plans := sum(counts[1:])) > MAX_PLANS:
        raise FairPoolError(
            f"These actions make {n_plans:,} plans, and the limit is {MAX_PLANS:,}. Give fewer "
            "steps, fewer actions, or a smaller max_actions=."
        )
    plans: list[tuple[int, ...]] = []
    for n_actions in range(1, max_actions + 1):
        for places in combinations(range(len(sizes)), n_actions):
            choices = (range(size) if at in places else [-1] for at, size in enumerate(sizes))
            plans += product(*choices)
    return np.array(plans)


def costs_of(plans: Array, variables: Sequence[Actionable], own: Mapping[str, Array]) -> Array:
    """Return the cost by person and plan. It is infinite where a plan is not open to them."""
    costs: Any = 0
    changes_something: Any = False
    for each, steps in zip(variables, plans.T, strict=True):
        is_taken = steps >= 0
        costs = costs + np.where(is_taken, each.costs(own[each.name])[:, steps], 0)
        changes_something = changes_something | (is_taken & each.changes(own[each.name])[:, steps])
    return np.where(changes_something, costs, np.inf)


def cheapest_first(costs: Array) -> Array:
    """Return each person's plans in order of cost. Equal ones keep the order of `all_plans`."""
    fractions, exponents = np.frexp(costs)
    rounded = np.ldexp(np.rint(np.ldexp(fractions, _COST_BITS)), exponents)
    return np.argsort(rounded, axis=1, kind="stable")
