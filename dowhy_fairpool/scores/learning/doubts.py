"""What the twins of a learned score cannot show: missing cells, wrong graphs, other weights."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace

from ...counterfactuals.worlds import Worlds
from ...errors import FairPoolError
from ...evidence.checks.experts import missing_cell_findings
from ...evidence.checks.findings import CheckedRows
from ...evidence.labelled import People, warn_that_weights_break
from ...evidence.measurement import Witness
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


def unequally_missing(worlds: Worlds, people: People, names: Collection[str]) -> set[str]:
    """Return those of some variables whose missing cells may give a protected one away.

    Twins keep a missing cell, so no gap would count an effect of being missing.
    """
    panel = worlds.panel
    if len(match_columns(people.table.columns, panel.protected)) < len(panel.protected):
        return set(names)
    found = set()
    for expert in worlds.experts.values() if names else ():
        rows = CheckedRows.of(expert, people.table, people.population, panel.target)
        for finding in missing_cell_findings(rows, panel, names):
            if finding.p_value <= _SUSPECT_LEVEL and finding.size >= _SUSPECT_SIZE:
                found.add(finding.variable)
    return found


def doubt_graphs(worlds: Worlds, people: People, reads: Sequence[str]) -> list[str]:
    """Warn if the rows contradict the graphs that make a score exactly fair. Return notes."""
    columns = match_columns(people.table.columns, [*reads, *worlds.panel.protected])
    people = people._replace(table=people.table[list(columns.values())])
    # Such a score needs no protected column, so one that cannot be read is no reason to stop.
    with suppress(FairPoolError):
        return Witness(replace(worlds, reads=reads), people).check(worlds.names) if reads else []
    return []


def warn_if_weights_break(training: TrainingWorlds, model: ScoreModel, budget: Budget) -> None:
    """Warn if the loss's weights, read as those of a population, would break the budget."""
    gaps = training.measure(model.predictions, as_in_the_loss=True).gaps
    for name, most in (("rank_gap", budget.rank_gap), ("mean_gap", budget.mean_gap)):
        least = gaps[name] - _CLEAR_ERRORS * gaps[f"{name}_error"]
        if most is not None and least.max() > most * _TOLERATED:
            warn_that_weights_break(name.replace("_", " "), gaps[name].max())
            return
