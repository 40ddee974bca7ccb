"""Each world's twins to fit against, and others to measure on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ...counterfactuals.worlds import Worlds
from ...errors import Caveat, FairPoolError
from ...evidence.bootstrap import RefittedWorlds
from ...evidence.labelled import People
from ...evidence.measurement import ObservedRows, Refits, measure_world
from ...evidence.samples import WorldSample, can_explain_rows, real_sample, simulated_sample
from ...evidence.thresholds import CHECKING
from ...models.refitting import refittable
from ...runtime.arrays import Array, distinct_rows
from ...runtime.progress import progress, with_progress
from ...runtime.randomness import derive_seed, shuffled_by_ranks
from ...tables.columns import read_columns
from .features import Features
from .objective import EncodedWorld
from .options import Confidence
from .smooth_ranks import TwinLinks
from .thresholds import LEARNING

#: Gives a table's scores, by row and label, from its columns and their length.
Scorer = Callable[[Sequence[Array], int], Array]


class Measured(NamedTuple):
    """What a score reaches on the held-out twins."""

    #: By world, as `Learning.gaps` has them.
    gaps: pd.DataFrame
    #: For each world, the mean change of percentile by logit and protected setting.
    mean_changes: list[Array]
    caveats: list[Caveat]


class _HeldOut(NamedTuple):
    sample: WorldSample
    #: None unless a bound is wanted.
    refits: Refits | None
    #: The positions of real people among the rows.
    rows: Array | None


class _DistinctColumns(NamedTuple):
    """A table's distinct rows as columns. The table is kept, so that its id is not reused."""

    table: pd.DataFrame
    columns: list[Array]
    inverse: Array

    @classmethod
    def of(cls, table: pd.DataFrame, features: Features) -> _DistinctColumns:
        columns = features.read(table)
        index, inverse = distinct_rows(columns, len(table))
        return cls(table, [column[index] for column in columns], inverse)


class TrainingWorlds:
    """Two thirds of the rows give twins to fit against. The rest measure what was reached."""

    def __init__(
        self,
        worlds: Worlds,
        features: Features,
        people: People | None,
        confidence: Confidence | None,
    ) -> None:
        self._features = features
        self._people = people
        self._confidence = confidence
        self._fitting = replace(worlds, n_draws=LEARNING.draws_to_fit, reads=list(features.domains))
        self._measuring = replace(
            self._fitting,
            n_draws=LEARNING.draws_to_measure,
            seed=derive_seed(worlds.seed, "held out"),
        )
        #: The positions of the rows that the score would be given for, shuffled.
        self.scored = np.empty(0, dtype=np.intp)
        if people is not None:
            order = shuffled_rows(worlds, people)
            self.scored = order[features.complete_in(people.table)[order]]
        self.fitted: list[EncodedWorld] = []
        self._held_out: list[_HeldOut] = []
        #: By identity, the tables that every score is measured on.
        self._columns: dict[int, _DistinctColumns] = {}
        for name in with_progress("Making twins", worlds.names):
            self._add_world(name)

    @property
    def real_worlds(self) -> list[str]:
        """The worlds that are measured on real rows."""
        return [each.sample.name for each in self._held_out if each.rows is not None]

    @property
    def n_held_out(self) -> int:
        """The fewest people that any world is measured on."""
        return min((len(each.sample.people) for each in self._held_out), default=1)

    def scored_people(self, most: int | None) -> People | None:
        """Return the real rows that a score would be given for, or a sample of so many."""
        return self._people and self._people.take(np.sort(self.scored[:most]))

    def measure(
        self, score: Scorer, *, observed: ObservedRows | None = None, as_in_the_loss: bool = False
    ) -> Measured:
        """Return a score's gaps on the held-out twins. Rows may be weighed `as_in_the_loss`."""

        def predict(table: pd.DataFrame) -> pd.DataFrame:
            if id(table) not in self._columns:
                self._columns[id(table)] = _DistinctColumns.of(table, self._features)
            _, columns, inverse = self._columns[id(table)]
            return pd.DataFrame(score(columns, len(columns[0]))[inverse])

        lines = {}
        mean_changes = []
        caveats: list[Caveat] = []
        for sample, refits, rows in self._held_out:
            if as_in_the_loss and self._people is not None and rows is not None:
                sample = replace(sample, weights=self._people.weights[rows])
                refits = None
            found = measure_world(sample, predict, refits=refits, observed=observed)
            lines[sample.name] = found.figures | {
                "basis": "simulated people" if sample.simulated else "held-out rows",
                "rank_bias": found.meter.rank_bias,
            }
            caveats += found.caveats
            by_label = list(found.meter.mean_changes().values())
            mean_changes.append(np.array(by_label[1:] if len(by_label) == 2 else by_label))
        return Measured(pd.DataFrame.from_dict(lines, orient="index"), mean_changes, caveats)

    def _add_world(self, name: str) -> None:
        n_other_settings = max(self._fitting.twin_maker(name).n_settings - 1, 1)
        most = max(LEARNING.max_twins // n_other_settings, LEARNING.min_rows_with_twins)
        n_held_out = min(len(self.scored) // 3, LEARNING.max_rows_with_twins, most)
        fitted: Array | None = None
        held_out: Array | None = None
        if self._people is not None and n_held_out >= LEARNING.min_held_out_rows:
            rows = self.scored[:n_held_out]
            if can_explain_rows(self._fitting, name, self._people.table.iloc[rows]):
                fitted = self.scored[n_held_out:][: min(LEARNING.max_rows_with_twins, most)]
                held_out = rows
        to_fit = [self._sample(self._fitting, name, fitted)]
        refits = []
        to_measure = self._sample(self._measuring, name, held_out).kept_in_memory()
        if (refitter := self._refitter(name)) is not None:
            to_fit = []
            few_draws = replace(self._measuring, n_draws=LEARNING.draws_to_fit)
            with progress(
                "Refitting", LEARNING.refits_to_fit + CHECKING.refits_for_bound
            ) as advance:
                for number in range(LEARNING.refits_to_fit):
                    pair, second = divmod(number, 2)
                    refit = refitter.refit(self._fitting, ("to fit", pair), mirrored=bool(second))
                    to_fit.append(self._sample(refit, name, _part_of(fitted, number)))
                    advance(1)
                for number in range(CHECKING.refits_for_bound):
                    refit = refitter.refit(few_draws, ("to measure", number))
                    refits.append(to_measure.in_other(refit).kept_in_memory())
                    advance(1)
        self.fitted.append(_encode(to_fit, self._features))
        bound = self._confidence and Refits(refits, self._confidence.level)
        self._held_out.append(_HeldOut(to_measure, bound, held_out))

    def _sample(self, worlds: Worlds, name: str, rows: Array | None) -> WorldSample:
        if self._people is None or rows is None:
            return simulated_sample(worlds, name)
        return real_sample(
            worlds, name, self._people.table.iloc[rows], self._people.population[rows]
        )

    def _refitter(self, name: str) -> RefittedWorlds | None:
        expert = self._fitting.experts[name]
        nodes = refittable(expert, self._fitting.replayed(name))
        if self._confidence is None or not nodes:
            return None
        return RefittedWorlds(self._confidence.bootstrap, self._fitting, name)


def shuffled_rows(worlds: Worlds, people: People) -> Array:
    """Return the rows in a random order that their own order, units and spelling do not change."""
    expert = worlds.experts[min(worlds.experts, key=str)]
    columns: list[Array] = []
    for name, domain in expert.domains(expert.order).items():
        # A column that no score or twin reads may hold anything.
        with suppress(FairPoolError):
            found = read_columns(people.table, {name: domain}, expert.mechanisms)
            columns += map(domain.without_spelling, found.values())
    return shuffled_by_ranks(columns, len(people.table), worlds.seed)


def _part_of(rows: Array | None, number: int) -> Array | None:
    """Return the rows that one refit is fitted against: all of a few, or its share of many."""
    if rows is None:
        return None
    size = LEARNING.max_rows_with_twins // LEARNING.refits_to_fit
    return np.asarray(np.roll(rows, -number * size)[:size])


def _encode(samples: Sequence[WorldSample], features: Features) -> EncodedWorld:
    """Return some samples' people, and then all their twins, as one world."""
    tables = [sample.people for sample in samples]
    owners = []
    case_people = []
    case_twins = []
    n_people = n_twins = 0
    for sample in samples:
        for twins in sample.twins():
            cases = twins.cases
            tables.append(twins.table)
            owners.append(n_people + twins.rows[twins.owners])
            case_people.append(cases.weights * sample.weights[twins.rows[cases.rows]])
            case_twins.append(np.where(cases.twins < 0, -1, cases.twins + n_twins))
            n_twins += len(twins.owners)
        n_people += len(sample.people)
    places = np.concatenate(case_twins)
    people = np.concatenate(case_people)
    case_shares = people / people.sum()
    weights = np.concatenate([s.weights for s in samples])
    case, setting = np.nonzero(places >= 0)
    entries = case_shares[case], (setting, places[case, setting])
    # A row's own setting has no twin, so with two settings one column is enough.
    most_twins = max((places >= 0).sum(axis=1).max(), 1)
    links = TwinLinks(
        shares=weights / weights.sum(),
        owners=np.concatenate(owners),
        case_shares=case_shares,
        case_twins=-np.sort(-places, axis=1)[:, :most_twins],
        by_setting=sparse.csr_matrix(entries, (places.shape[1], n_twins)),
    )
    columns = zip(*map(features.read, tables), strict=True)
    return EncodedWorld([np.concatenate(each) for each in columns], links)
