"""Twins: the same noise with other protected values, in one expert's world."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import FairPoolError, RowError, did_you_mean, listing, prefixed, rows_at
from ..experts.expert import Expert
from ..runtime.arrays import Array, distinct_rows, take_rows
from ..runtime.randomness import EDGE, derive_seed
from ..tables.columns import match_columns
from ..tables.domains import Domain
from .recovery import Evidence, NoiseGroup, Recovery, protected_and_descendants, recovery_for

_Settings = Mapping[str, float]


class Twins(NamedTuple):
    """The twins of some of a table's rows."""

    #: The positions of the rows that have twins.
    rows: Array
    #: The distinct twins, with the table's columns and their rows' labels.
    table: pd.DataFrame
    #: For each twin, its row's place in `rows`.
    owners: Array
    #: By row, protected setting and posterior draw, a twin's place; -1 for the row itself.
    places: Array


class _Recovered(NamedTuple):
    """The rows whose noise was recovered, their encoded values, and that noise by variable."""

    rows: Array
    facts: dict[str, Array]
    recoveries: dict[str, Recovery]
    evidence: dict[str, Evidence]


class World:
    """One expert's world, with the protected settings to try in it."""

    def __init__(
        self,
        expert: Expert,
        target: str,
        choices: Mapping[str, Sequence[float]],
        resolving: Collection[str],
    ) -> None:
        self.expert, self._target, self._protected = expert, target, list(choices)
        self._settings = [
            dict(zip(choices, values, strict=True))
            for values in itertools.product(*choices.values())
        ]
        self._moving = protected_and_descendants(expert, choices, resolving)
        self._never_hidden = {*choices, *resolving}
        self._descendants = [n for n in expert.order if n in self._moving and n not in choices]

    @property
    def n_settings(self) -> int:
        """How many protected settings are tried."""
        return len(self._settings)

    def twins_of(self, table: pd.DataFrame, n_draws: int, seed: int, skip: bool = False) -> Twins:
        """Return the twins of real rows. With `skip`, leave out rows that have none."""
        columns = match_columns(table.columns, self.expert.order, self.expert.kernels)
        hidden = self.expert.latent - set(columns) - self._never_hidden
        noise = self._recover(self._groups_needed(columns, hidden), table, columns, hidden, skip)
        changed = [*self._protected, *(node for node in self._descendants if node in columns)]
        if self._target in changed and self._target not in noise.recoveries:
            noise = self._with_target_if_possible(noise, table, columns, hidden)
        loose = any(found.loose.any() for found in noise.evidence.values())
        shape = len(noise.rows), n_draws if loose else 1
        uniform = {node: _stratified(derive_seed(seed, node), shape) for node in noise.recoveries}
        with rows_at(noise.rows.__getitem__):
            worlds = [_replay(noise, uniform, setting) for setting in self._settings]
        return self._collect(table, columns, noise.rows, noise.facts, worlds, changed, shape)

    def simulated_twins(self, table: pd.DataFrame, people: Mapping[str, Array], seed: int) -> Twins:
        """Return the twins of people whom `Expert.simulate` made, and whose noise is known."""
        expert, n_rows = self.expert, len(table)
        facts = {node: column[:, None] for node, column in people.items()}
        changed = [node for node in (*self._protected, *self._descendants) if node in table]
        for node in self._descendants:
            if not expert.kernels[node].functional:
                raise FairPoolError(
                    f"The mechanism of {node!r} can only be sampled, so a person's noise cannot "
                    "be kept. Make it a gcm FunctionalCausalModel."
                )
        noise = {
            node: [x.T for x in expert.noise(node, seed, n_rows)] for node in self._descendants
        }
        worlds = []
        for setting in self._settings:
            world = _set(facts, setting)
            for node in self._descendants:
                parents = [world[parent] for parent in expert.parents[node]]
                world[node] = expert.kernels[node].value(parents, noise[node])
            worlds.append(world)
        columns = {node: node for node in changed}
        return self._collect(table, columns, np.arange(n_rows), facts, worlds, changed, (n_rows, 1))

    def _read(
        self, table: pd.DataFrame, columns: Mapping[str, Any], needed: list[str], skip: bool
    ) -> tuple[Array, dict[str, Array]]:
        if absent := [name for name in needed if name not in columns]:
            raise FairPoolError(
                f"Twins need a column for {listing(map(repr, absent))}."
                f"{did_you_mean(absent[0], table.columns)} Add it to the data."
            )
        facts, whole = {}, np.ones(len(table), dtype=bool)
        for name in needed:
            domain, cells = self.expert.domain(name), table[columns[name]]
            with prefixed(f"variable {name!r}"):
                facts[name] = domain.encode(cells)
                whole &= ~domain.lacking(facts[name])
                if not skip and not whole.all():
                    row = int(whole.argmin())
                    complaint = domain.complaint(cells.iloc[row])
                    raise RowError(f"{complaint} Twins need it: correct or drop the row.", row)
        return np.flatnonzero(whole), {name: column[whole, None] for name, column in facts.items()}

    def _groups_needed(self, columns: Mapping[str, Any], hidden: set[str]) -> list[NoiseGroup]:
        """Return the descendants to recover. The target is one only if another follows from it."""
        groups = [NoiseGroup(self.expert, n, hidden) for n in self._descendants if n in columns]
        if any(self._target in group.inputs for group in groups):
            return groups
        return [group for group in groups if group.node != self._target]

    def _recover(
        self,
        groups: Sequence[NoiseGroup],
        table: pd.DataFrame,
        columns: Mapping[str, Any],
        hidden: set[str],
        skip: bool,
    ) -> _Recovered:
        needed = [*self._protected, *(n for group in groups for n in (*group.inputs, group.node))]
        rows, facts = self._read(table, columns, list(dict.fromkeys(needed)), skip)
        recoveries = {g.node: recovery_for(g, hidden, self._moving, columns) for g in groups}
        with rows_at(rows.__getitem__):
            return _recover_all(recoveries, rows, facts, skip)

    def _with_target_if_possible(
        self, noise: _Recovered, table: pd.DataFrame, columns: Mapping[str, Any], hidden: set[str]
    ) -> _Recovered:
        """Give the target a twin too, or else a gap: no predictor should need it."""
        group = NoiseGroup(self.expert, self._target, hidden)
        try:
            own = self._recover([group], table.iloc[noise.rows], columns, hidden, skip=False)
        except FairPoolError:
            gaps = np.full((len(noise.rows), 1), np.nan)
            return noise._replace(facts=noise.facts | {self._target: gaps})
        return _Recovered(
            noise.rows,
            own.facts | noise.facts,
            noise.recoveries | own.recoveries,
            noise.evidence | own.evidence,
        )

    def _collect(
        self,
        table: pd.DataFrame,
        columns: Mapping[str, Any],
        rows: Array,
        facts: Mapping[str, Array],
        worlds: Sequence[Mapping[str, Array]],
        changed: Sequence[str],
        shape: tuple[int, int],
    ) -> Twins:
        """Merge equal twins, and write them as rows of the table."""

        def by_setting(arrays: Sequence[Array]) -> Array:
            return np.stack([np.broadcast_to(array, shape) for array in arrays], axis=1)

        other = by_setting(
            [np.any([facts[n] != value for n, value in s.items()], axis=0) for s in self._settings]
        )
        owners = np.nonzero(other)[0]
        values = {}
        for node in changed:
            twin, fact = (
                by_setting([world[node] for world in worlds])[other],
                facts[node][owners, 0],
            )
            # The trip through the noise leaves rounding, which a threshold must not see.
            values[node] = np.where(np.isclose(twin, fact, rtol=1e-11, atol=0), fact, twin)
        first, back = distinct_rows([owners, *values.values()], len(owners))
        places = np.full(other.shape, -1)
        places[other] = back
        twins = table.iloc[rows[owners[first]]].copy()
        for node in changed:
            cells = table[columns[node]]
            twins[columns[node]] = _like(cells, self.expert.domain(node), values[node][first])
        return Twins(rows, twins, owners[first], places)


def _recover_all(
    recoveries: Mapping[str, Recovery], rows: Array, facts: Mapping[str, Array], skip: bool
) -> _Recovered:
    evidence, possible = {}, np.ones(len(rows), dtype=bool)
    for node, recovery in recoveries.items():
        evidence[node] = recovery.recover(
            [facts[name] for name in recovery.group.inputs], facts[node]
        )
        possible &= evidence[node].possible[:, 0]
        if not skip and not possible.all():
            raise recovery.impossible(int(possible.argmin()))
    kept = {
        node: Evidence([x[possible] for x in values], fits[possible], loose[possible])
        for node, (values, fits, loose) in evidence.items()
    }
    return _Recovered(rows[possible], take_rows(facts, possible), dict(recoveries), kept)


def _set(facts: Mapping[str, Array], setting: _Settings) -> dict[str, Array]:
    return {**facts, **{node: np.full((1, 1), value) for node, value in setting.items()}}


def _replay(
    noise: _Recovered, uniform: Mapping[str, Array], setting: _Settings
) -> dict[str, Array]:
    world = _set(noise.facts, setting)
    for node, recovery in noise.recoveries.items():
        inputs = [world[name] for name in recovery.group.inputs]
        world[node] = recovery.replay(inputs, noise.evidence[node].values, uniform[node])
    return world


def _stratified(seed: int, shape: tuple[int, int]) -> Array:
    """Return uniform draws that are stratified within a row, and independent between rows."""
    generator = np.random.default_rng(seed)
    strata = generator.permuted(np.broadcast_to(np.arange(shape[1]), shape), axis=1)
    return np.asarray(np.clip((strata + generator.random(shape)) / shape[1], EDGE, 1 - EDGE))


def _like(cells: pd.Series[Any], domain: Domain, codes: Array) -> Any:
    """Decode values as the table spells and types them, which a fitted predictor may rely on."""
    if np.isnan(codes).any():
        return np.full(len(codes), np.nan)
    if domain.labels is None:
        whole = isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "iu"
        return codes.astype(np.int64) if whole and (codes == np.rint(codes)).all() else codes
    distinct = cells.drop_duplicates().iloc[::-1]
    spelled = dict(enumerate(domain.labels)) | dict(
        zip(domain.encode(distinct), distinct, strict=True)
    )
    labels = pd.Series([spelled[place] for place in range(domain.size)])
    if isinstance(cells.dtype, pd.CategoricalDtype) and labels.isin(cells.dtype.categories).all():
        labels = labels.astype(cells.dtype)
    return labels.array.take(codes.astype(np.intp))
