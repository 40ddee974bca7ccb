"""Look for signs that a learned score's gaps are larger than its twins say."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from ...counterfactuals.worlds import Worlds
from ...errors import FairPoolError, warn
from ...evidence.checks.experts import missing_cell_findings, warn_of_misfit
from ...evidence.checks.findings import CheckedRows
from ...evidence.checks.small_groups import warn_of_small_groups
from ...evidence.estimates import NOT_MEASURED, Estimate
from ...evidence.floor import FloorMeter
from ...evidence.labelled import People, warn_that_weights_break
from ...evidence.ranks import Percentiles
from ...tables.columns import match_columns
from .budget import Budget
from .outcomes import ScoreModel
from .training_worlds import TrainingWorlds

# Other weights break a budget once they pass it by this factor, and by this many errors.
_TOLERATED = 1.2
_CLEAR_ERRORS = 2
# Cells count as unequally missing from this p-value and difference: far less than is warned of.
_SUSPECT_LEVEL = 0.02
_SUSPECT_SIZE = 0.01


class Witness:
    """The real rows, if there are any, as a witness against the graphs and the twins."""

    def __init__(self, worlds: Worlds, people: People | None) -> None:
        self._worlds = worlds
        self._people = people
        #: The notes that were already worked out, by the variables that a score reads.
        self._doubts: dict[tuple[str, ...], list[str]] = {}
        self._floors: dict[tuple[str, ...], FloorMeter] = {}

    def unequally_missing(self, names: Collection[str]) -> set[str]:
        """Return those of some variables whose missing cells may give a protected one away.

        Twins keep a missing cell, so no gap would count an effect of being missing.
        """
        people = self._people
        panel = self._worlds.panel
        if people is None or not names:
            return set()
        if len(match_columns(people.table.columns, panel.protected)) < len(panel.protected):
            return set(names)
        found = set()
        for expert in self._worlds.experts.values():
            rows = CheckedRows.of(expert, people.table, people.population, panel.target)
            for finding in missing_cell_findings(rows, panel, names):
                if finding.p_value <= _SUSPECT_LEVEL and finding.size >= _SUSPECT_SIZE:
                    found.add(finding.variable)
        return found

    def doubt_graphs(self, reads: Sequence[str]) -> list[str]:
        """Warn if the rows contradict the graphs that make a score exactly fair. Return notes."""
        if self._people is None or not reads:
            return []
        panel = self._worlds.panel
        columns = match_columns(self._people.table.columns, [*reads, *panel.protected])
        people = self._people._replace(table=self._people.table[list(columns.values())])
        # Such a score needs no protected column, so one that cannot be read is no reason to stop.
        with suppress(FairPoolError):
            return self._doubt(reads, self._worlds.names, people)
        return []

    def doubt_twins(self, reads: Sequence[str], training: TrainingWorlds) -> list[str]:
        """Warn if the rows contradict the twins that a score was measured on. Return notes."""
        notes = self._doubt(reads, training.real_worlds, self._people) if self._people else []
        for name in self._worlds.names:
            warn_of_small_groups(replace(self._worlds, reads=reads), name, training.fitted_on)
        return notes

    def _doubt(self, reads: Sequence[str], names: list[str], people: People) -> list[str]:
        if tuple(reads) not in self._doubts:
            worlds = replace(self._worlds, reads=reads)
            note = warn_of_misfit(worlds, names, people.table, people.population)
            self._doubts[tuple(reads)] = [note] if note else []
        return self._doubts[tuple(reads)]

    def with_floors(
        self, gaps: pd.DataFrame, model: ScoreModel, reads: Sequence[str], training: TrainingWorlds
    ) -> pd.DataFrame:
        """Return the gaps with each world's floor on all rows. Warn where it proves them wrong."""
        floors = dict.fromkeys(gaps.index, NOT_MEASURED)
        upper = gaps["rank_gap_upper"].copy()
        if training.real_worlds:
            people, scores = training.scores_of_people(model.predictions)
            worlds = replace(self._worlds, reads=reads)
            meter = self._floors.setdefault(
                tuple(reads), FloorMeter(worlds, people.table, people.population)
            )
            rankings = [
                Percentiles(score, people.population)(score)
                for score in (scores.T[1:] if scores.shape[1] == 2 else scores.T)
            ]
        for name in training.real_worlds:
            outside = list(match_columns(meter.outside_columns(name), reads, reads).values())
            gap = Estimate(gaps["rank_gap"][name], gaps["rank_gap_error"][name])
            found = (meter.floor(name, each, outside, gap.value) for each in rankings)
            floor = max(found, key=lambda each: each.estimate.value)
            floors[name] = floor.estimate
            if floor.contradicts(gap):
                warn(floor.complaint(name, gap))
                upper[name] = np.maximum(upper[name], floor.estimate.value)
        values, errors = zip(*floors.values(), strict=True)
        return gaps.assign(rank_gap_floor=values, rank_gap_floor_error=errors, rank_gap_upper=upper)


def warn_if_weights_break(training: TrainingWorlds, model: ScoreModel, budget: Budget) -> None:
    """Warn if the loss's weights, read as those of a population, would break the budget."""
    gaps = training.measure(model.predictions, as_in_the_loss=True).gaps
    for name, most in (("rank_gap", budget.rank_gap), ("mean_gap", budget.mean_gap)):
        least = gaps[name] - _CLEAR_ERRORS * gaps[f"{name}_error"]
        if most is not None and least.max() > most * _TOLERATED:
            warn_that_weights_break(name.replace("_", " "), gaps[name].max())
            return
