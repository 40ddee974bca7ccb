"""One expert's world: the same noise, with other protected values."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..adapters.kinds.kernel import NoiseEvidence, Remaker
from ..errors import FairPoolError, RowError, listing, prefixed, rows_at
from ..experts.expert import Expert
from ..experts.walk import Known, Rule, walk
from ..runtime.arrays import Array, distinct_rows, take_rows
from ..runtime.randomness import PortableStream, derive_seed, hash_rows, uniform_by_row
from ..tables.columns import hint_for_column, match_columns
from ..tables.domains import UNSEEN
from .completion import complete
from .noise_groups import NoiseGroup, protected_and_descendants
from .recovery import Recovery, Replayed, evidence_by_key, recovery_for
from .twins import EncodedTwins, merge_draws

# Where rows have few distinct values, their sampling errors do not average out, so each gets more
# draws: as many as this many distinct rows would have in all, up to a limit.
_ENOUGH_DISTINCT = 1_024
_MOST_DRAWS = 2_000


class Recovered(NamedTuple):
    """Whole rows whose noise was recovered, their encoded values, and that noise by variable."""

    #: Each one's position in the table. A row with missing cells may come once for each completion.
    rows: Array
    shares: Array
    facts: dict[str, Array]
    #: By variable that has missing cells, where its value was filled in.
    filled: dict[str, Array]
    recoveries: dict[str, Recovery]
    evidence: dict[str, NoiseEvidence]

    def take(self, places: Array) -> Recovered:
        """Return some of the rows."""
        evidence = {
            node: NoiseEvidence(
                [x[places] for x in found.values], found.possible[places], found.loose[places]
            )
            for node, found in self.evidence.items()
        }
        return Recovered(
            rows=self.rows[places],
            shares=self.shares[places],
            facts=take_rows(self.facts, places),
            filled=take_rows(self.filled, places),
            recoveries=self.recoveries,
            evidence=evidence,
        )


class TwinMaker:
    """An expert, and the protected settings to try.

    With `reads`, twins change only those variables and their causes, and need only those columns.
    With `unknown_is_missing`, an unknown label counts as a missing cell, unless it is protected.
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
    ) -> None:
        self._unknown_is_missing = unknown_is_missing
        self.expert = expert
        self._target = target
        self.choices = choices
        self.settings = [
            dict(zip(choices, values, strict=True))
            for values in itertools.product(*choices.values())
        ]
        self.moving = protected_and_descendants(expert, choices, resolving)
        self._never_hidden = {*choices, *resolving}
        wanted = expert.order if reads is None else expert.upstream(reads, resolving)
        self.descendants = [node for node in wanted if node in self.moving and node not in choices]
        self._variety: dict[tuple[str, ...], int] = {}

    @property
    def n_settings(self) -> int:
        """How many protected settings are tried."""
        return len(self.settings)

    def columns_of(self, table: pd.DataFrame) -> dict[str, Any]:
        """Map each variable that has a column to that column."""
        return match_columns(table.columns, self.expert.order, self.expert.kernels)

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
                    yield self._twins_by_row(full, n_draws, seed)
                    noise = noise.take(~np.isin(noise.rows, full.rows))
            noise.facts[target] = np.full((len(noise.rows), 1), np.nan)
        if len(noise.rows):
            yield self._twins_by_row(noise, n_draws, seed)

    def recover(
        self, table: pd.DataFrame, skip: str, seed: int, with_target: bool = False
    ) -> Recovered:
        """Recover the descendants' noise.

        `skip` says which rows to leave out and not refuse: "none", those with "unknown" labels, or
        "all" that have no twins.
        """
        columns = self.columns_of(table)
        groups = [self.noise_group(node, columns) for node in self.descendants if node in columns]
        if not (with_target or any(self._target in group.inputs for group in groups)):
            groups = [group for group in groups if group.node != self._target]
        needed = [
            *self.choices,
            *(name for group in groups for name in (*group.inputs, group.node)),
        ]
        rows, facts = self.read(table, list(dict.fromkeys(needed)), skip=skip != "none")
        recoveries = {group.node: self.recovery(group, columns) for group in groups}
        missing = {name: np.isnan(column[:, 0]) for name, column in facts.items()}
        matters = np.any([missing[name] for name in self.choices], axis=0)
        for group in groups:
            matters |= ~missing[group.node] & np.any([missing[n] for n in group.inputs], axis=0)
        with rows_at(rows.__getitem__):
            origins, shares, facts = complete(self.expert, facts, matters, seed)
        evidence = {}
        possible = np.ones(len(origins), dtype=bool)
        with rows_at(rows[origins].__getitem__):
            for node, recovery in recoveries.items():
                inputs = [facts[name] for name in recovery.group.inputs]
                evidence[node] = recovery.recover(inputs, facts[node])
                possible &= evidence[node].possible[:, 0]
                has_twins = np.bincount(origins, possible)[origins] > 0
                if skip != "all" and not has_twins.all():
                    raise recovery.impossible(int(has_twins.argmin()))
        return Recovered(
            rows=rows[origins],
            shares=shares,
            facts=facts,
            filled={name: cells[origins] for name, cells in missing.items() if cells.any()},
            recoveries=recoveries,
            evidence=evidence,
        ).take(possible)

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

        def world_of(setting: Mapping[str, float], rows: Array) -> dict[str, Array]:
            steps = [Rule(node, partial(remake, node, rows)) for node in remakers]
            return walk(steps, held=_with_setting(take_rows(unmoved, rows), setting))

        changed = [node for node in self.descendants if node in shown]
        return self._merged(facts, world_of, changed, n_draws=1)

    def _remaker(self, node: str, facts: Mapping[str, Array], seed: int) -> Remaker:
        expert = self.expert
        kernel = expert.kernels[node]
        size = len(facts[node])
        if not kernel.functional:
            raise FairPoolError(
                f"The mechanism of {node!r} can only be sampled, so a person's noise cannot "
                "be kept. Make it a gcm FunctionalCausalModel."
            )
        parents = [facts[parent] for parent in expert.parents[node]]
        noise = expert.simulated_noise(node, seed, size)
        return kernel.remaker(parents, noise, PortableStream(seed, node, size))

    def read(
        self, table: pd.DataFrame, needed: list[str], *, skip: bool
    ) -> tuple[Array, dict[str, Array]]:
        """Return the positions of the rows without unknown labels, and their encoded values."""
        columns = self.columns_of(table)
        if absent := [name for name in needed if name not in columns]:
            raise FairPoolError(
                f"Twins need a column for {listing(map(repr, absent))}."
                f"{hint_for_column(absent[0], table)} Add it to the data."
            )
        facts = {}
        usable = np.ones(len(table), dtype=bool)
        for name in needed:
            domain = self.expert.domain(name)
            cells = table[columns[name]]
            with prefixed(f"variable {name!r}"):
                codes = domain.encode(cells)
                facts[name] = np.where(domain.lacking(codes), np.nan, codes)
                if domain.size and (name in self.choices or not self._unknown_is_missing):
                    usable &= codes != UNSEEN
                if not skip and not usable.all():
                    row = int(usable.argmin())
                    complaint = domain.complaint(cells.iloc[row])
                    raise RowError(f"{complaint} Twins need it: correct or drop the row.", row)
        return np.flatnonzero(usable), {name: x[usable, None] for name, x in facts.items()}

    def _twins_by_row(
        self, noise: Recovered, n_draws: int, seed: int
    ) -> tuple[Array, EncodedTwins]:
        """Return the rows and their twins, in which a missing cell is missing again."""
        twins = self._replay(noise, n_draws, seed)
        if not noise.filled:
            return noise.rows, twins
        rows, places = np.unique(noise.rows, return_inverse=True)
        shares = noise.shares / np.bincount(places, noise.shares)[places]
        values = dict(twins.values)
        for name in set(values) & set(noise.filled):
            values[name] = np.where(noise.filled[name][twins.owners], np.nan, values[name])
        cases = twins.cases._replace(
            rows=places[twins.cases.rows], weights=twins.cases.weights * shares[twins.cases.rows]
        )
        return rows, EncodedTwins(places[twins.owners], values, cases)

    def _replay(self, noise: Recovered, n_draws: int, seed: int) -> EncodedTwins:
        """Replay each distinct row once, with draws that depend on its own values alone."""
        first, back = distinct_rows([x[:, 0] for x in noise.facts.values()], len(noise.rows))
        noise = noise.take(first)
        known = [name for name in noise.facts if name != self._target or name in noise.recoveries]
        loose = any(found.loose.any() for found in noise.evidence.values())
        n_draws = self._enough_draws(tuple(known), n_draws) if loose else 1
        plain = [
            self.expert.domain(name).without_spelling(noise.facts[name][:, 0]) for name in known
        ]
        digests = hash_rows(plain, len(first))
        unmoved = {name: x for name, x in noise.facts.items() if name not in noise.recoveries}
        held = unmoved | evidence_by_key(noise.evidence)

        def step_of(node: str, rows: Array) -> Replayed:
            recovery = noise.recoveries[node]
            found = noise.evidence[node]
            size = n_draws if found.loose.any() else 1
            uniform = [  # each (n_rows, size)
                uniform_by_row(digests[rows], size, derive_seed(seed, node, slot))
                for slot in range(recovery.n_uniforms)
            ]
            return Replayed(recovery, len(found.values), uniform)

        def world_of(setting: Mapping[str, float], rows: Array) -> dict[str, Array]:
            steps = (step_of(node, rows) for node in noise.recoveries)
            return walk(steps, _with_setting(take_rows(held, rows), setting))

        changed = [node for node in self.descendants if node in noise.facts]
        with rows_at(noise.rows.__getitem__):
            return self._merged(noise.facts, world_of, changed, n_draws).for_rows(back, len(first))

    def _enough_draws(self, variables: tuple[str, ...], n_draws: int) -> int:
        if variables not in self._variety:
            people = self.expert.simulate(0, 2 * _ENOUGH_DISTINCT, variables)
            first = distinct_rows([people[name] for name in variables], 2 * _ENOUGH_DISTINCT)[0]
            self._variety[variables] = len(first)
        return max(
            n_draws, min(_MOST_DRAWS, n_draws * (_ENOUGH_DISTINCT // self._variety[variables]))
        )

    def _merged(
        self,
        facts: Mapping[str, Array],
        world_of: Callable[[Mapping[str, float], Array], dict[str, Array]],
        changed: Sequence[str],
        n_draws: int,
    ) -> EncodedTwins:
        differs = np.hstack(
            [np.any([facts[n] != value for n, value in s.items()], axis=0) for s in self.settings]
        )
        drawn = []
        for setting, rows in zip(self.settings, map(np.flatnonzero, differs.T), strict=True):
            with rows_at(rows.__getitem__):
                world = world_of(setting, rows) if len(rows) else take_rows(facts, rows)
            drawn.append(
                {
                    n: _unless_rounding(world[n], facts[n][rows], n_draws)
                    for n in (*self.choices, *changed)
                }
            )
        return merge_draws(differs, drawn, n_draws)


def _with_setting(facts: Mapping[str, Array], setting: Mapping[str, float]) -> dict[str, Array]:
    return {**facts, **{node: np.full((1, 1), value) for node, value in setting.items()}}


def _unless_rounding(twin: Array, fact: Array, n_draws: int) -> Array:
    """Undo the rounding that the trip through the noise leaves, which a threshold must not see."""
    values = np.where(np.abs(twin - fact) <= 1e-11 * np.abs(fact), fact, twin)
    return np.broadcast_to(values, (len(fact), n_draws))
