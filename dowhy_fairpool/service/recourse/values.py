"""The values that a plan gives a person: those that it sets, and those that follow from them."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ...runtime.arrays import Array
from ...tables.domains import plain
from .actions import Actionable
from .replay import People, Trials


class PlannedValues:
    """Some people's plans. `steps` is by person and variable, as in `all_plans`."""

    def __init__(self, worlds: Sequence[People], own: Mapping[str, Array], steps: Array) -> None:
        #: By variable, and then by world and person: its median, and whether that has moved.
        self._medians: dict[str, list[tuple[Array, Array]]] = {}
        self._n_worlds = len(worlds)
        for people in worlds:
            for name, found in _medians(people, steps).items():
                self._medians.setdefault(name, []).append(found)
        #: By person, each variable's new value; and the notes on those that are estimates.
        self.plans: list[dict[str, Any]] = [{} for _ in steps]
        self.notes: list[list[str]] = [[] for _ in steps]
        for variable, own_steps in zip(worlds[0].world.variables, steps.T, strict=True):
            for row in np.flatnonzero(own_steps >= 0).tolist():
                self._add(variable, row, own[variable.name][[row]], own_steps[[row]])

    def _add(self, variable: Actionable, row: int, own: Array, step: Array) -> None:
        name = variable.name
        alone = variable.new_codes(own, step)
        value = plain(variable.domain.decode(alone)[0])
        if variable.is_shift:
            (shift,) = variable.shifts(own, step)
            (value,) = variable.numbers(alone)
            values = [float(medians[row]) for medians, _ in self._medians.get(name, ())]
            values += [value] * (self._n_worlds - len(values))
            if not np.allclose(values, value, rtol=1e-9, atol=0):
                value = max(values) if shift > 0 else min(values)
                self.notes[row].append(
                    f"the step in {name} is {shift:+g}, on top of what the rest of the plan does "
                    "to it, so its new value is an estimate, from the world where it goes furthest"
                )
        self.plans[row][name] = _tidy(value) if variable.is_number else value

    def knock_ons(self, row: int, names: Collection[str]) -> Iterator[tuple[str, str]]:
        """Yield those of some variables that follow from a person's plan, and where they go."""
        for name in (name for name in names if name not in self.plans[row]):
            found = self._medians.get(name, ())
            if values := sorted({medians[row] for medians, moved in found if moved[row]}, key=str):
                if all(isinstance(value, float) for value in values):
                    ends = (str(_tidy(float(f"{x:.4g}"))) for x in (min(values), max(values)))
                    yield name, " to ".join(dict.fromkeys(ends))
                else:
                    yield name, " or ".join(map(str, values))


def _medians(people: People, steps: Array) -> dict[str, tuple[Array, Array]]:
    """Return each person's median of the variables that one world replays, and if it has moved.

    Of words, it is the likeliest.
    """
    expert = people.world.expert
    rows = np.flatnonzero((steps >= 0).any(axis=1))
    found = {
        name: (np.full(len(steps), np.nan, dtype=object), np.zeros(len(steps), dtype=bool))
        for name in people.world.maker.descendants
    }
    for places, draws, twins in people.replay(Trials(rows, steps[rows])):
        for name, (medians, moved) in found.items():
            domain = expert.domain(name)
            after, before = (
                _typical(values[name], draws.shares, domain.size * domain.has_words)
                for values in (twins, draws.facts)
            )
            read = domain.decode if domain.has_words else domain.as_numbers
            medians[rows[places]] = read(after)
            moved[rows[places]] = after != before
    return found


def _typical(codes: Array, shares: Array, n_labels: int) -> Array:
    codes = np.broadcast_to(codes, shares.shape)
    if n_labels:
        chances = [(shares * (codes == label)).sum(axis=1) for label in range(n_labels)]
        return np.asarray(np.argmax(chances, axis=0))
    order = np.argsort(codes, axis=1)
    reached = np.cumsum(np.take_along_axis(shares, order, axis=1), axis=1)
    middle = np.take_along_axis(order, (reached < 0.5).sum(axis=1, keepdims=True), axis=1)
    return np.take_along_axis(codes, middle, axis=1)[:, 0]


def _tidy(number: float) -> float:
    """Return a number as one would write it: 0.3 for 0.1 + 0.2, and 40 for 40.0."""
    rounded = float(f"{number:.14g}")
    return int(rounded) if rounded.is_integer() else rounded
