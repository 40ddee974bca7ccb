"""Try plans in one expert's world: recover people's noise once, and replay it under each plan."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...counterfactuals.personal import PersonDraws, draws_by_person
from ...counterfactuals.recovery import Replayed
from ...counterfactuals.twin_maker import unless_rounding
from ...counterfactuals.twins import TwinWriter
from ...errors import rows_at
from ...models.expert import Expert
from ...models.walk import Known, Rule, walk
from ...policies.effects import InterventionMaker
from ...runtime.arrays import Array
from ...structure.panel import Panel
from .actions import Actionable

_DRAWS_AT_ONCE = 200_000


class Trials(NamedTuple):
    """Some people, each with a plan. A person may come several times."""

    people: Array  # (n_trials,): positions in the table
    steps: Array  # (n_trials, n_variables): as in `all_plans`

    def take(self, index: Array | slice) -> Trials:
        """Return some of the trials."""
        return Trials(self.people[index], self.steps[index])


class Replay(NamedTuple):
    """Some trials' twins."""

    #: Their positions among the trials.
    places: Array
    #: The draws of their people, one row a trial.
    draws: PersonDraws
    #: The variables that actions can change, by trial and draw.
    twins: dict[str, Array]


class World:
    """One expert's world, as far as some actions reach the variables that it `reads`.

    Protected variables keep their values, even where an expert has an action cause them.
    """

    def __init__(
        self, expert: Expert, panel: Panel, variables: Sequence[Actionable], reads: Collection[str]
    ) -> None:
        self.expert = expert
        self.variables = variables
        self._target = panel.target
        self._with_target = panel.target in reads
        modelled = set(expert.mechanisms) - set(expert.revealed)
        #: The variables with an action that this expert does not have.
        self.lacking = [each.name for each in variables if each.name not in modelled]
        self.maker = InterventionMaker(
            expert,
            panel.target,
            touched=[each.name for each in variables if each.name in modelled],
            reads=[name for name in reads if name in modelled],
            kept=panel.protected,
            unknown_is_missing=True,
        )

    def needs(self, table: pd.DataFrame) -> list[str]:
        """Return the variables that twins need and a table lacks, but for latents."""
        expert = self.expert
        given = self.maker.columns_of(table)
        observed = {*given, *(set(expert.order) - expert.latent)}
        groups = (self.maker.noise_group(node, observed) for node in self.maker.descendants)
        needed = {name for group in groups for name in (group.node, *group.inputs)}
        return [n for n in expert.order if n in (needed & observed) and n not in given]

    def with_people(
        self, table: pd.DataFrame, own: Mapping[str, Array], n_draws: int, seed: int
    ) -> People:
        """Return some people in this world. A column that their table lacks is drawn."""
        table = table.reindex(columns=[*table.columns, *self.needs(table)])
        with self.expert.named_in_errors():
            rows = self.maker.prepare(table, skip=True, with_target=self._with_target)
            draws = list(draws_by_person(self.maker, table, rows, n_draws, seed))
        missing = {name: np.isnan(cells[:, 0]) for name, cells in rows.facts.items()}
        return People(self, table, own, draws, missing)


class People(NamedTuple):
    """Some people in one world, with their noise recovered."""

    world: World
    #: Its columns have the variables' own names.
    table: pd.DataFrame
    #: By variable with an action, their encoded values.
    own: Mapping[str, Array]
    #: Those whom no noise explains have none.
    draws: list[PersonDraws]
    #: By variable that twins need, whose cell is missing.
    missing: dict[str, Array]

    @property
    def have_draws(self) -> Array:
        """Who can be replayed."""
        return np.isin(np.arange(len(self.table)), [x for each in self.draws for x in each.rows])

    def replay(self, trials: Trials) -> Iterator[Replay]:
        """Yield the twins of those trials whose people have draws."""
        for draws in self.draws:
            positions = np.full(len(self.table), -1)
            positions[draws.rows] = np.arange(len(draws.rows))
            places = np.flatnonzero(positions[trials.people] >= 0)
            size = max(_DRAWS_AT_ONCE // draws.shares.shape[1], 1)
            for start in range(0, len(places), size):
                some = places[start : start + size]
                own = draws.take(positions[trials.people[some]])
                with rows_at(own.rows.__getitem__), self.world.expert.named_in_errors():
                    twins = self._twins(own, trials.steps[some])
                yield Replay(some, own, twins)

    def _twins(self, draws: PersonDraws, steps: Array) -> dict[str, Array]:
        maker = self.world.maker
        actions = {
            each.name: partial(
                each.applied, maker.expert, own=self.own[each.name][draws.rows], steps=own_steps
            )
            for each, own_steps in zip(self.world.variables, steps.T, strict=True)
        }

        def value(node: str, known: Known) -> Array:
            natural = draws.held[node]
            if node in draws.replayed:
                natural = _replayed(draws.replayed[node], known, draws.held, maker.moving)
            return actions[node](natural) if node in actions else natural

        moved = [node for node in maker.expert.order if node in maker.moving and node in draws.held]
        moved = [node for node in moved if node in draws.replayed or node in actions]
        # The latents that twins draw come first, and no action changes them.
        drawn = [step for node, step in draws.replayed.items() if node not in moved]
        stepped = {*moved, *draws.replayed}
        held = {key: values for key, values in draws.held.items() if key not in stepped}
        known = walk([*drawn, *(Rule(node, partial(value, node)) for node in moved)], held)
        return {node: known[node] for node in moved}

    def scores(
        self,
        trials: Trials,
        replay: Replay,
        features: Sequence[str],
        score: Callable[[pd.DataFrame], Array],
    ) -> Array:
        """Return the score of each twin, by trial and draw."""
        _, draws, twins = replay
        steps = trials.steps[replay.places]
        table = self.table[list(features)].take(draws.rows)
        is_missing = {name: np.isnan(draws.cells[name]) for name in twins}
        for each, own_steps in zip(self.world.variables, steps.T, strict=True):
            is_taken = own_steps >= 0
            if each.name in is_missing:
                is_missing[each.name] = is_missing[each.name] & ~is_taken[:, None]
            elif each.name in table and each.name in self.world.lacking:
                # Nothing follows from it in this world, but the score reads it all the same.
                cells = table[each.name].to_numpy(dtype=object, copy=True)
                new = each.new_codes(self.own[each.name][draws.rows], own_steps)
                cells[is_taken] = each.domain.decode(new[is_taken])
                table[each.name] = cells
        writer = TwinWriter(self.world.expert, table, {name: name for name in features})
        by_trial = draws._replace(rows=np.arange(len(table)))
        return by_trial.scores_of(twins, is_missing, writer, score)


def _replayed(step: Replayed, known: Known, facts: Known, moving: Collection[str]) -> Array:
    """Return a variable's value, which is the person's own wherever its causes are."""
    is_changed: Any = False
    for name in (name for name in step.inputs if name in moving):
        is_changed = is_changed | (known[name] != facts[name])
    fact = facts[step.node]
    if not np.any(is_changed):
        return np.asarray(fact)
    return np.where(is_changed, unless_rounding(step.value(known), fact), fact)
