"""Find each person's cheapest plan that passes in every world or, failing that, the nearest.

Plans are tried in order of cost, and one is dropped at the first world in which it fails. A plan's
figures are its least over the worlds, so those tried so far bound them from above. That bound lets
the nearest plan be found by branch and bound, without trying every plan in every world.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Array
from .plans import cheapest_first
from .replay import Trials

#: Gives each trial's chance of passing in one world, and its mean score there, with higher better.
Judge = Callable[[Trials], tuple[Array, Array]]

_FIRST_ROUND = 8
# The shares of a person's draws sum to 1 only so nearly.
_CHANCE_DIGITS = 9


class Chosen(NamedTuple):
    """Each person's plan, and its figures in the least favourable world."""

    found: Array
    #: A place among the plans; -1 where none is open to the person.
    plan: Array
    chance: Array
    merit: Array


class Search:
    """`costs` is by person and plan."""

    def __init__(self, judges: Sequence[Judge], plans: Array, costs: Array) -> None:
        self._judges = judges
        self._plans = plans
        self._order = cheapest_first(costs)
        # These are by person and a plan's rank in that person's order.
        self._is_open = np.isfinite(np.take_along_axis(costs, self._order, axis=1))
        self._chances = np.where(self._is_open, np.inf, -np.inf)
        self._merits = self._chances.copy()
        self._n_worlds_tried = np.zeros(costs.shape, dtype=int)

    def run(self, chance: float) -> Chosen:
        """Return the cheapest plans with at least some chance."""
        n_people, n_plans = self._is_open.shape
        found = np.zeros(n_people, dtype=bool)
        ranks = np.zeros(n_people, dtype=np.intp)
        end = 0
        while end < n_plans:
            # A few larger rounds cost less than one for each plan.
            end += max(end // 2, _FIRST_ROUND)
            in_round = ~found[:, None] & (np.arange(n_plans) < end)
            for world in range(len(self._judges)):
                self._try(world, in_round & (self._chances >= chance))
            passes = in_round & (self._chances >= chance)
            ranks = np.where(found, ranks, passes.argmax(axis=1))
            found |= passes.any(axis=1)
        has_plans = self._is_open.any(axis=1)
        ranks = np.where(found, ranks, self._nearest(~found & has_plans))
        at = np.arange(n_people), ranks
        return Chosen(
            found=found,
            plan=np.where(has_plans, self._order[at], -1),
            chance=np.where(has_plans, self._chances[at], np.nan),
            merit=np.where(has_plans, self._merits[at], np.nan),
        )

    def _nearest(self, who: Array) -> Array:
        """Return the rank of the plan with the best chance and, among those, the best score."""
        everyone = np.arange(len(who))
        first = everyone, self._best()
        is_first = np.zeros(self._is_open.shape, dtype=bool)
        is_first[first] = who
        for world in range(len(self._judges)):
            self._try(world, is_first)
        chance, merit = self._chances[first][:, None], self._merits[first][:, None]
        is_cheaper = np.arange(is_first.shape[1]) < first[1][:, None]
        for world in range(len(self._judges)):
            scores_more = (self._merits > merit) | ((self._merits == merit) & is_cheaper)
            may_be_nearer = (self._chances > chance) | ((self._chances == chance) & scores_more)
            self._try(world, who[:, None] & may_be_nearer)
        return self._best()

    def _best(self) -> Array:
        is_likeliest = self._chances == self._chances.max(axis=1, keepdims=True)
        return np.asarray(np.where(is_likeliest, self._merits, -np.inf).argmax(axis=1))

    def _try(self, world: int, wanted: Array) -> None:
        """Lower some plans' figures to those in a world, if it is their next."""
        at = np.nonzero(wanted & (self._n_worlds_tried == world))
        if not len(at[0]):
            return
        chances, merits = self._judges[world](Trials(at[0], self._plans[self._order[at]]))
        self._chances[at] = np.minimum(self._chances[at], chances.round(_CHANCE_DIGITS))
        self._merits[at] = np.minimum(self._merits[at], merits)
        self._n_worlds_tried[at] += 1
