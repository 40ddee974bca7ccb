"""One expert's world: the same noise, with other protected values."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import FairPoolError, RowError, rows_at
from ..models.expert import Expert
from ..models.mechanism import Counterfactual, NoiseEvidence
from ..models.revealed import reveal, with_sources
from ..models.walk import Known, Rule, Step, walk
from ..runtime.arrays import Array, distinct_rows, take_rows
from ..runtime.randomness import PortableStream, derive_seed, hash_rows, uniform_by_row
from ..tables.columns import encode_columns, match_columns, require_columns
from ..tables.domains import UNSEEN
from .completion import complete
from .loosening import loosened
from .noise_groups import NoiseGroup, protected_and_descendants
from .recovery import (
    Recovery,
    Replayed,
    evidence_by_key,
    keeping_revealed_inputs,
    recovery_for,
    revealed_recoveries,
)
from .twins import EncodedTwins, merge_draws

# Where rows have few distinct values, their sampling errors do not average out, so each gets more
# draws: as many as this many distinct rows would have in all, up to a limit.
_ENOUGH_DISTINCT = 1_024
_MAX_DRAWS = 2_000
# So it is with heaps, as at 0, among many distinct rows. Draws then rise with the square root of
# the chance that two rows are equal, from this chance on, and by this factor at most.
_RARELY_EQUAL = 0.01
_MAX_FOR_HEAPS = 4
_DRAWS_AT_ONCE = 50_000


class Rows(NamedTuple):
    """The rows that can have twins, as far as their labels tell, and how to recover their noise."""

    #: Each one's position in the table.
    rows: Array  # (n_rows,)
    #: What twins need of them, with NaN for a missing cell.
    facts: dict[str, Array]  # each (n_rows, 1)
    recoveries: dict[str, Recovery]
    #: Where twins depend on how the missing cells are filled in.
    fill_matters: Array  # (n_rows,)

    def take(self, index: Array) -> Rows:
        """Return some of the rows."""
        facts = take_rows(self.facts, index)
        return Rows(self.rows[index], facts, self.recoveries, self.fill_matters[index])


class Recovered(NamedTuple):
    """Whole rows whose noise was recovered, their encoded values, and that noise by variable."""

    #: Each one's position in the table. A row with missing cells may come once for each completion.
    rows: Array  # (n_whole,)
    #: Each one's share of its row.
    shares: Array  # (n_whole,)
    facts: dict[str, Array]  # each (n_whole, 1)
    #: By variable that has missing cells, where its value was filled in.
    filled: dict[str, Array]  # each (n_whole,)
    recoveries: dict[str, Recovery]
    evidence: dict[str, NoiseEvidence]

    def take(self, index: Array) -> Recovered:
        """Return some of the rows."""
        evidence = {
            node: NoiseEvidence(
                [x[index] for x in found.values], found.possible[index], found.loose[index]
            )
            for node, found in self.evidence.items()
        }
        return Recovered(
            rows=self.rows[index],
            shares=self.shares[index],
            facts=take_rows(self.facts, index),
            filled=take_rows(self.filled, index),
            recoveries=self.recoveries,
            evidence=evidence,
        )


class TwinMaker:
    """An expert, and the protected settings to try.

    With `reads`, twins change only those variables and their causes, and need only those columns.
    With `unknown_is_missing`, an unknown label counts as a missing cell, unless it is protected.
    Where `correlations` has under 1 for a variable, real rows' twins keep its noise only loosely.
    """

    def __init__(
        self,
        expert: Expert,
        target: str,
        choices: Mapping[str, Sequence[float]],
        resolving: Collection[str],
        reads: Collection[str] | None = None,
        *,
        unknown_is_missing: bool = False,
        correlations: Mapping[str, float] | None = None,
    ) -> None:
        self._unknown_is_missing = unknown_is_missing
        self.expert = expert
        self._target = target
        self.choices = choices
        settings = list(itertools.product(*choices.values()))
        #: How many protected settings are tried.
        self.n_settings = len(settings)
        # By protected variable, its value in each setting. Shape (n_settings,).
        self._settings = dict(zip(choices, np.array(settings, dtype=float).T, strict=True))
        self.moving = protected_and_descendants(expert, choices, resolving)
        #: The correlations under 1. The noise of a variable that twins set, or keep, has none.
        self.loosened = {
            node: correlation
            for node, correlation in (correlations or {}).items()
            if correlation < 1 and node in self.moving and node not in choices
        }
        self._never_hidden = {*choices, *resolving, *expert.revealed}
        wanted = expert.order if reads is None else expert.upstream(reads, resolving)
        self.descendants = [node for node in wanted if node in self.moving and node not in choices]
        #: What must be read besides the replayed variables and their inputs.
        self._also_read = list(choices)
        self._draw_factors: dict[tuple[str, ...], int] = {}

    def columns_of(self, table: pd.DataFrame) -> dict[str, Any]:
        """Map each variable that has a column to that column."""
        wanted = (name for name in self.expert.order if name not in self.expert.revealed)
        return match_columns(table.columns, wanted, self.expert.mechanisms)

    def twins_of(
        self, table: pd.DataFrame, n_draws: int, seed: int, skip: str
    ) -> Iterator[tuple[Array, EncodedTwins]]:
        """Yield the positions of some real rows, and their twins. See `recover` for `skip`."""
        noise = self.recover(table, skip, seed)
        target = self._target
        if (
            target in self.descendants
            and target in self.columns_of(table)
            and target not in noise.recoveries
        ):
            # No predictor should need the target, so a row may go without the target's twin.
            with suppress(FairPoolError):
                full = self.recover(table, "all", seed, with_target=True)
                if len(full.rows):
                    yield self.twins_by_row(full, n_draws, seed)
                    noise = noise.take(~np.isin(noise.rows, full.rows))
            noise.facts[target] = np.full((len(noise.rows), 1), np.nan)
        if len(noise.rows):
            yield self.twins_by_row(noise, n_draws, seed)

    def prepare(self, table: pd.DataFrame, *, skip: bool, with_target: bool = False) -> Rows:
        """Read what twins need of a table. With `skip`, an unknown label leaves its row out."""
        columns = self.columns_of(table)
        groups = [self.noise_group(node, columns) for node in self.descendants if node in columns]
        if not (with_target or any(self._target in group.inputs for group in groups)):
            groups = [group for group in groups if group.node != self._target]
        needed = [
            *self._also_read,
            *(name for group in groups for name in (*group.inputs, group.node)),
        ]
        rows, facts = self.read(table, list(dict.fromkeys(needed)), skip=skip)
        recoveries = self._recoveries(groups, columns, facts)

        # A missing cell matters if it is protected, or an input of a descendant that the row has.
        missing = {name: np.isnan(column[:, 0]) for name, column in facts.items()}
        matters = np.zeros(len(rows), dtype=bool)
        for name in self.choices:
            matters |= missing[name]
        for group in groups:
            matters |= ~missing[group.node] & np.any([missing[x] for x in group.inputs], axis=0)
        return Rows(rows, facts, recoveries, matters)

    def can_recover(self, table: pd.DataFrame) -> bool:
        """Return whether there is a way to recover the noise from a table with such columns."""
        with suppress(FairPoolError):
            self.prepare(table.iloc[:1], skip=True)
            return True
        return False

    def recover(
        self, table: pd.DataFrame, skip: str, seed: int, with_target: bool = False
    ) -> Recovered:
        """Recover the descendants' noise.

        `skip` says which rows to leave out and not refuse: "none", those with "unknown" labels, or
        "all" that have no twins.
        """
        prepared = self.prepare(table, skip=skip != "none", with_target=with_target)
        rows, facts, recoveries, matters = prepared
        missing = {name: np.isnan(column[:, 0]) for name, column in facts.items()}
        with rows_at(rows.__getitem__):
            origins, shares, facts = complete(self.expert, facts, matters, seed)
        # Completing drew a latent whose source was missing. Now it has its sources.
        with rows_at(rows[origins].__getitem__):
            facts |= reveal(self.expert, facts, facts)

        # A row has twins as long as one of its completions is possible.
        evidence = {}
        possible = np.ones(len(origins), dtype=bool)  # (n_whole,)
        with rows_at(rows[origins].__getitem__):
            for node, recovery in recoveries.items():
                evidence[node] = recovery.evidence_in(facts)
                possible &= evidence[node].possible[:, 0]
                has_twins = np.bincount(origins, possible)[origins] > 0
                if skip != "all" and not has_twins.all():
                    raise recovery.impossible(int(has_twins.argmin()))
        known = {*self.columns_of(table), *self.expert.revealed}
        facts = {name: column for name, column in facts.items() if name in known}
        recovered = Recovered(
            rows=rows[origins],
            shares=shares,
            facts=facts,
            filled={name: cells[origins] for name, cells in missing.items() if cells.any()},
            recoveries=recoveries,
            evidence=evidence,
        )
        return recovered.take(possible)

    def _recoveries(
        self, groups: Sequence[NoiseGroup], columns: Collection[str], facts: Collection[str]
    ) -> dict[str, Recovery]:
        """Return the recoveries of the latents that twins draw, and then those of the groups."""
        expert = self.expert
        drawn = {name for group in groups for name in group.mechanism.drawn_parents}
        loose = {name for name in facts if expert.revealed.get(name) in self.loosened}
        firsts = (expert.revealed[name] for name in facts if name in drawn | loose)
        recoveries = revealed_recoveries(expert, firsts)
        recoveries |= {group.node: self.recovery(group, columns) for group in groups}
        for name, recovery in recoveries.items():
            recovery = loosened(recovery, self.loosened.get(expert.revealed.get(name, name), 1))
            recoveries[name] = keeping_revealed_inputs(recovery, unless=loose)
        return recoveries

    def noise_group(self, node: str, columns: Collection[str]) -> NoiseGroup:
        """Return a variable with the latents above it, for a table with these columns."""
        return NoiseGroup(self.expert, node, self._hidden(columns))

    def recovery(self, group: NoiseGroup, columns: Collection[str]) -> Recovery:
        """Return the way to recover a group's noise from such a table, or refuse."""
        return recovery_for(group, self._hidden(columns), self.moving, columns)

    def _hidden(self, columns: Collection[str]) -> set[str]:
        return self.expert.latent - set(columns) - self._never_hidden

    def simulated_twins(
        self, people: Mapping[str, Array], shown: Collection[str], seed: int
    ) -> EncodedTwins:
        """Return the twins of people whom `Expert.simulate` made, and whose noise is known."""
        facts = {node: column[:, None] for node, column in people.items()}
        remakers = {node: self._remaker(node, facts, seed) for node in self.descendants}
        unmoved = {node: column for node, column in facts.items() if node not in remakers}

        def remake(node: str, rows: Array, known: Known) -> Array:
            return remakers[node]([known[parent] for parent in self.expert.parents[node]], rows)

        def world_of(setting: Mapping[str, Array], rows: Array) -> dict[str, Array]:
            steps = [Rule(node, partial(remake, node, rows)) for node in remakers]
            return walk(steps, held={**take_rows(unmoved, rows), **setting})

        changed = [node for node in self.descendants if node in shown]
        return self._merged(facts, world_of, changed, n_draws=1)

    def _remaker(self, node: str, facts: Mapping[str, Array], seed: int) -> Counterfactual:
        expert = self.expert
        mechanism = expert.mechanisms[node]
        size = len(facts[node])
        if not mechanism.functional:
            raise FairPoolError(
                f"The mechanism of {node!r} can only be sampled, so a person's noise cannot "
                "be kept. Make it a gcm FunctionalCausalModel."
            )
        parents = [facts[parent] for parent in expert.parents[node]]
        noise = expert.simulated_noise(node, seed, size)
        return mechanism.counterfactual(parents, noise, PortableStream(seed, node, size))

    def read(
        self, table: pd.DataFrame, needed: list[str], *, skip: bool
    ) -> tuple[Array, dict[str, Array]]:
        """Return the positions of the rows without unknown labels, and their encoded values."""
        columns = self.columns_of(table)
        refusal = "Twins need a column for {names}.{hint} Add it to the data."
        expert = self.expert
        require_columns(table, [n for n in needed if n not in expert.revealed], columns, refusal)
        domains = expert.domains(with_sources(expert, needed))
        facts = {}
        usable = np.ones(len(table), dtype=bool)
        for name, codes in encode_columns(table, domains, columns).items():
            domain = domains[name]
            facts[name] = np.where(domain.lacking(codes), np.nan, codes)
            if domain.size and (name in self.choices or not self._unknown_is_missing):
                usable &= codes != UNSEEN
            if not skip and not usable.all():
                row = int(usable.argmin())
                complaint = f"variable {name!r}: {domain.complaint(table[columns[name]].iloc[row])}"
                raise RowError(f"{complaint} Twins need it: correct or drop the row.", row)
        rows = np.flatnonzero(usable)
        # A revealed latent's source that has no column counts as missing.
        empty = np.full(len(table), np.nan)
        facts = {name: facts.get(name, empty)[rows, None] for name in domains}
        with rows_at(rows.__getitem__):
            return rows, facts | reveal(expert, facts, facts)

    def twins_by_row(self, noise: Recovered, n_draws: int, seed: int) -> tuple[Array, EncodedTwins]:
        """Return the rows and their twins, in which a missing cell is missing again."""
        twins = self.replay(noise, n_draws, seed)
        if not noise.filled:
            return noise.rows, twins
        rows, inverse = np.unique(noise.rows, return_inverse=True)
        # Impossible completions are gone, so each row's shares are scaled to sum to 1 again.
        shares = noise.shares / np.bincount(inverse, noise.shares)[inverse]
        values = dict(twins.values)
        for name in set(values) & set(noise.filled):
            values[name] = np.where(noise.filled[name][twins.owners], np.nan, values[name])
        cases = twins.cases._replace(
            rows=inverse[twins.cases.rows], weights=twins.cases.weights * shares[twins.cases.rows]
        )
        return rows, EncodedTwins(inverse[twins.owners], values, cases)

    def replay(self, noise: Recovered, n_draws: int, seed: int) -> EncodedTwins:
        """Replay each distinct row once, with draws that depend on its own values alone."""
        index, inverse = distinct_rows([x[:, 0] for x in noise.facts.values()], len(noise.rows))
        noise = noise.take(index)
        known = [name for name in noise.facts if name != self._target or name in noise.recoveries]
        known = [name for name in known if name not in self.expert.revealed]
        loose = any(found.loose.any() for found in noise.evidence.values())
        n_draws = self._enough_draws(tuple(known), n_draws) if loose else 1
        # The draws go by these digests, which renaming a label must not change.
        plain = [
            self.expert.domain(name).without_spelling(noise.facts[name][:, 0]) for name in known
        ]
        digests = hash_rows(plain, len(index))
        held: dict[Any, Array] = {**noise.facts}
        held |= evidence_by_key(noise.evidence)

        def step_of(node: str, rows: Array) -> Replayed:
            recovery = noise.recoveries[node]
            found = noise.evidence[node]
            size = n_draws if found.loose.any() else 1
            uniform = [  # each (n_rows, size)
                uniform_by_row(digests[rows], size, derive_seed(seed, node, slot))
                for slot in range(recovery.n_uniforms)
            ]
            return Replayed(recovery, len(found.values), uniform)

        def world_of(setting: Mapping[str, Array], rows: Array) -> dict[str, Array]:
            replayed = {node: step_of(node, rows) for node in noise.recoveries}
            return self._world(replayed, take_rows(held, rows), setting)

        changed = [node for node in self.descendants if node in noise.facts]
        with rows_at(noise.rows.__getitem__):
            twins = self._merged(noise.facts, world_of, changed, n_draws)
        return twins.for_rows(inverse, len(index))

    def in_each_setting(
        self, replayed: Mapping[str, Replayed], held: Known
    ) -> list[dict[str, Array]]:
        """Return, for each setting, the variables that twins can change.

        `held` has the rows' values, and the evidence of their noise.
        """
        changing = [name for name in self.expert.order if name in self.moving and name in held]
        twins = []
        for place in range(self.n_settings):
            setting = {name: x[None, place, None] for name, x in self._settings.items()}
            world = self._world(replayed, held, setting)
            # Under their own protected values, people are themselves.
            is_own: Any = bool(setting)
            for name, value in setting.items():
                is_own = is_own & (held[name] == value)
            twins.append(
                {
                    name: np.where(is_own, held[name], unless_rounding(world[name], held[name]))
                    for name in changing
                    if name not in self.expert.revealed
                }
            )
        return twins

    def _world(
        self, replayed: Mapping[str, Replayed], held: Known, setting: Mapping[str, Array]
    ) -> dict[str, Array]:
        steps = self._steps(replayed, held)
        stepped = {step.node for step in steps}
        return walk(steps, {**{k: x for k, x in held.items() if k not in stepped}, **setting})

    def _steps(self, replayed: Mapping[str, Replayed], facts: Mapping[str, Array]) -> list[Step]:
        """Return the steps that give a twin, causes first."""
        return list(replayed.values())

    def _enough_draws(self, variables: tuple[str, ...], n_draws: int) -> int:
        """Return the draws a row: the more of the model's rows are equal, the more."""
        if variables not in self._draw_factors:
            n_people = 2 * _ENOUGH_DISTINCT
            people = self.expert.simulate(0, n_people, variables)
            index, inverse = distinct_rows([people[name] for name in variables], n_people)
            chance_of_equal = ((np.bincount(inverse) / n_people) ** 2).sum()
            for_heaps = min(math.ceil(math.sqrt(chance_of_equal / _RARELY_EQUAL)), _MAX_FOR_HEAPS)
            self._draw_factors[variables] = max(_ENOUGH_DISTINCT // len(index), for_heaps)
        return max(n_draws, min(_MAX_DRAWS, n_draws * self._draw_factors[variables]))

    def _merged(
        self,
        facts: Mapping[str, Array],
        world_of: Callable[[Mapping[str, Array], Array], dict[str, Array]],
        changed: Sequence[str],
        n_draws: int,
    ) -> EncodedTwins:
        """Return the rows' twins. `world_of` gives some rows' values, each under a setting."""
        differs = np.any([facts[name] != x for name, x in self._settings.items()], axis=0)
        # A *pair* is a row with a setting that is not its own.
        pair_rows, pair_settings = np.nonzero(differs)
        drawn = {name: np.empty((len(pair_rows), n_draws)) for name in (*self.choices, *changed)}
        step = max(_DRAWS_AT_ONCE // n_draws, 1)
        for start in range(0, len(pair_rows), step):
            pairs = slice(start, start + step)
            rows = pair_rows[pairs]
            setting = {name: x[pair_settings[pairs], None] for name, x in self._settings.items()}
            with rows_at(rows.__getitem__):
                world = world_of(setting, rows)
            for name, values in drawn.items():
                values[pairs] = unless_rounding(world[name], facts[name][rows])
        return merge_draws(differs, drawn, n_draws)


def unless_rounding(twin: Array, fact: Array) -> Array:
    """Undo the rounding that the trip through the noise leaves, which a threshold must not see."""
    return np.where(np.abs(twin - fact) <= 1e-11 * np.abs(fact), fact, twin)
