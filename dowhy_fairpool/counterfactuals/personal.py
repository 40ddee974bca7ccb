"""Twins for figures about one person, with the Monte Carlo error of each.

A person gets independent runs of weighted draws, of their missing cells and of any noise that the
row leaves loose. The spread between the runs is the error. All rows share the draws.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import rows_at
from ..models.mechanism import NoiseEvidence
from ..models.revealed import reveal
from ..runtime.arrays import Array, distinct_rows, effective_size, groups_of, take_rows
from ..runtime.randomness import PortableStream, derive_seed
from ..tables.columns import read_columns
from .posterior import MIN_EFFECTIVE_DRAWS, Posterior
from .recovery import Replayed, evidence_by_key
from .twin_maker import Rows, TwinMaker
from .twins import TwinWriter

N_RUNS = 8
# With fewer draws in a run, weighted ones would be worth too few.
_MIN_DRAWS = 25
_DRAWS_AT_ONCE = 100_000


class PersonDraws(NamedTuple):
    """Some people's draws. Arrays of values broadcast to ``(n_people, n_draws)``."""

    #: Their positions in the table.
    rows: Array
    #: Each draw's share of its person. The runs stand one after another.
    shares: Array
    #: Their own cells, each of shape ``(n_people, 1)``, with NaN for a missing one.
    cells: dict[str, Array]
    #: The same in each draw, with none missing.
    facts: dict[str, Array]
    #: Those facts, and the evidence of their noise.
    held: dict[Any, Array]
    #: The steps that keep that noise.
    replayed: dict[str, Replayed]

    def twins(self, maker: TwinMaker) -> list[dict[str, Array]]:
        """Return, for each of a maker's settings, the variables that twins can change."""
        with rows_at(self.rows.__getitem__):
            return maker.in_each_setting(self.replayed, self.held)

    def take(self, index: Array) -> PersonDraws:
        """Return the draws of some of the people."""
        held = take_rows(self.held, index)
        return self._replace(
            rows=self.rows[index],
            shares=self.shares[index],
            cells=take_rows(self.cells, index),
            facts={name: held[name] for name in self.facts},
            held=held,
        )

    def mean_and_error(self, by_draw: Array, *, is_event: bool) -> tuple[Array, Array]:
        """Return each person's mean of some values, and its standard error.

        The chance of an event is never surer than one draw, since a rare one may not be drawn.
        """
        # Less the first draw, equal draws give exactly their value.
        by_draw = np.broadcast_to(by_draw, self.shares.shape)
        offsets = by_draw - by_draw[:, :1]
        mean_offsets = (self.shares * offsets).sum(axis=1)
        if self.shares.shape[1] == 1:
            return by_draw[:, 0], np.zeros(len(self.rows))
        influences = self.shares * (offsets - mean_offsets[:, None])
        by_run = influences.reshape(len(self.rows), N_RUNS, -1).sum(axis=2)
        between_runs = np.sqrt((by_run**2).sum(axis=1) * N_RUNS / (N_RUNS - 1))
        # Stratified runs can agree by chance, and still be a draw off.
        of_one_draw = np.abs(self.shares if is_event else influences).max(axis=1)
        errors = np.hypot(between_runs, of_one_draw)
        return by_draw[:, 0] + mean_offsets, errors

    def scores_of(
        self,
        twins: Mapping[str, Array],
        is_missing: Mapping[str, Array],
        writer: TwinWriter,
        score: Callable[[pd.DataFrame], Array],
    ) -> Array:
        """Return a score of each draw's twin, some of whose cells are shown as missing."""
        shape = self.shares.shape
        shown = {}
        for name, values in twins.items():
            if not writer.has_column(name):
                continue
            own = np.where(values == self.facts[name], self.cells[name], values)
            # A value that was set is known, even where a draw of the missing cell equals it.
            own = np.where(is_missing[name], np.nan, np.where(np.isnan(own), values, own))
            shown[name] = np.broadcast_to(own, shape).ravel()
        owners = self.rows.repeat(shape[1])
        index, inverse = distinct_rows([owners, *shown.values()], len(owners))
        scores = score(writer.table_of(owners[index], take_rows(shown, index)))
        return scores[inverse].reshape(*shape, *scores.shape[1:])


def draws_by_person(
    maker: TwinMaker, table: pd.DataFrame, prepared: Rows, n_draws: int, seed: int
) -> Iterator[PersonDraws]:
    """Yield the draws of the `prepared` rows of a table, but for those that have none.

    A row has none if no noise explains it, or if the posterior of its missing cells is not found.
    """
    expert = maker.expert
    size = max(n_draws, _MIN_DRAWS)

    @cache
    def uniform(node: str, slot: object) -> Array:
        seeds = (derive_seed(seed, "run", run) for run in range(N_RUNS))
        return np.hstack([PortableStream(each, node, size).uniform(slot) for each in seeds])

    needed = [name for name in prepared.facts if name not in expert.revealed]
    is_whole = np.ones(len(prepared.rows), dtype=bool)
    for name in needed:
        is_whole &= ~np.isnan(prepared.facts[name][:, 0])
    for rows, cells in _alike(maker, table, prepared, is_whole):
        known = [name for name, column in cells.items() if not np.isnan(column[0, 0])]
        cells = {name: cells[name] for name in (*known, *prepared.facts)}
        posterior = None if set(needed) <= set(known) else Posterior(expert, known, needed, seed)
        step = math.ceil(_DRAWS_AT_ONCE / (N_RUNS * size))
        if posterior is not None:
            step = min(step, posterior.rows_at_once)
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            yield from _draws(
                maker, prepared, rows[part], take_rows(cells, part), posterior, uniform
            )


def _alike(
    maker: TwinMaker, table: pd.DataFrame, prepared: Rows, is_whole: Array
) -> Iterator[tuple[Array, dict[str, Array]]]:
    """Yield the positions and the cells of the whole rows, and of each pattern of missing cells."""
    if is_whole.any():
        yield prepared.rows[is_whole], take_rows(prepared.facts, is_whole)
    expert = maker.expert
    rows = prepared.rows[~is_whole]
    # Any other cell of the row may tell of those that are missing.
    domains = expert.domains(maker.columns_of(table))
    with rows_at(rows.__getitem__):
        codes = read_columns(table.iloc[rows], domains, expert.mechanisms)
        cells = {name: column[:, None] for name, column in codes.items()}
        cells = (
            take_rows(prepared.facts, ~is_whole) | cells | reveal(expert, expert.revealed, cells)
        )
    for same in groups_of([np.isnan(column[:, 0]) for column in cells.values()], len(rows)):
        yield rows[same], take_rows(cells, same)


def _draws(
    maker: TwinMaker,
    prepared: Rows,
    rows: Array,
    cells: dict[str, Array],
    posterior: Posterior | None,
    uniform: Callable[[str, object], Array],
) -> Iterator[PersonDraws]:
    """Yield the draws of rows that miss the same cells."""
    facts = {name: cells[name] for name in prepared.facts}
    shares = np.ones((len(rows), 1))
    if posterior is not None:
        drawn, shares = posterior.draw(cells, len(rows), uniform)
        if not len(found := np.flatnonzero(shares.any(axis=1))):
            return
        facts |= {name: drawn[name] for name in facts if name in drawn}
        rows, shares = rows[found], shares[found]
        cells, facts = take_rows(cells, found), take_rows(facts, found)
        facts = {name: _without_idle_draws(x, shares) for name, x in facts.items()}

    # Noise is recovered from one column of values at a time.
    with rows_at(lambda position: rows[position // shares.shape[1]]):
        flat = {n: np.broadcast_to(x, shares.shape).reshape(-1, 1) for n, x in facts.items()}
        flat |= reveal(maker.expert, flat, flat)
        evidence = {
            node: _shaped(recovery.evidence_in(flat), shares.shape)
            for node, recovery in prepared.recoveries.items()
        }
    facts |= {n: flat[n].reshape(shares.shape) for n in maker.expert.revealed if n in facts}
    is_loose = np.full(len(rows), posterior is not None)
    for each in evidence.values():
        shares = shares * each.possible
        is_loose |= each.loose.any(axis=1)
    has_draws = effective_size(shares) >= (1 if posterior is None else MIN_EFFECTIVE_DRAWS)

    # A row that pins all its noise down needs one draw.
    for chosen, loose in ((has_draws & is_loose, True), (has_draws & ~is_loose, False)):
        if not chosen.any():
            continue
        own = shares[chosen]
        held = take_rows({**facts, **evidence_by_key(evidence)}, chosen)
        held = {key: _without_idle_draws(x, own) for key, x in held.items()}
        replayed = {}
        for node, recovery in prepared.recoveries.items():
            slots = range(recovery.n_uniforms)
            draws = [uniform(node, f"loose {slot}") for slot in slots] if loose else None
            replayed[node] = Replayed(recovery, len(evidence[node].values), draws)
        own = own * np.ones(uniform("", 0).shape if loose else 1)
        yield PersonDraws(
            rows=rows[chosen],
            shares=own / own.sum(axis=1, keepdims=True),
            cells=take_rows(cells, chosen),
            facts={name: held[name] for name in facts},
            held=held,
            replayed=replayed,
        )


def _shaped(evidence: NoiseEvidence, shape: tuple[int, ...]) -> NoiseEvidence:
    """Return the evidence of flattened draws by row and draw."""
    possible, loose, *values = (
        np.broadcast_to(each, (math.prod(shape), 1)).reshape(shape)
        for each in (evidence.possible, evidence.loose, *evidence.values)
    )
    return NoiseEvidence(values, possible, loose)


def _without_idle_draws(values: Array, shares: Array) -> Array:
    """Put a row's likeliest draw in place of those with no weight, which no model need accept."""
    if values.shape[1] == 1:
        return values
    likeliest = np.take_along_axis(values, shares.argmax(axis=1)[:, None], axis=1)
    return np.where(shares > 0, values, likeliest)
