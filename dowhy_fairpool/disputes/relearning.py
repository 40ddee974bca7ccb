"""Make a pool again with other experts, and for a learned one learn again by its own rules."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import Caveat, FairPoolError
from ..evidence.labelled import Labelled, labelled_rows
from ..models.expert import Expert
from ..runtime.arrays import Array
from ..scores.fitting import learner_for
from ..scores.learning.constraints import AUTO
from ..scores.learning.options import Budget, Selection
from ..scores.state import PoolState
from ..tables.columns import check_table, match_columns
from ..tables.row_weights import read_population_weight, read_sample_weight


class Training(NamedTuple):
    """The rows to learn from again. A weight is None where the user gave none."""

    table: pd.DataFrame
    sample_weight: Array | None
    population_weight: Array | None
    caveats: list[Caveat]

    @classmethod
    def of(cls, table: pd.DataFrame, sample_weight: Any, population_weight: Any) -> Training:
        """Take in the user's table and weights."""
        if not len(check_table(table)):
            raise FairPoolError("The table has no rows. Give those that the pool was made from.")
        in_the_loss, of_loss = read_sample_weight(sample_weight, table)
        population, of_population = read_population_weight(population_weight, table)
        return cls(
            table,
            None if sample_weight is None else in_the_loss,
            None if population_weight is None else population,
            [*of_loss, *of_population],
        )

    @property
    def options(self) -> dict[str, Any]:
        """The weights, as `learn` takes them."""
        return {"sample_weight": self.sample_weight, "population_weight": self.population_weight}

    def take(self, rows: Array) -> Training:
        """Return some of the rows."""
        weights: Any = {key: None if x is None else x[rows] for key, x in self.options.items()}
        return self._replace(table=self.table.iloc[rows], **weights)


def training_for(
    state: PoolState,
    df: pd.DataFrame,
    fitted_on: pd.DataFrame | None,
    sample_weight: Any,
    population_weight: Any,
) -> Training | None:
    """Return the rows that a pool learns from again: `fitted_on`, or else a labelled `df`."""
    if state.learning is None or (state.learning.simulated and fitted_on is None):
        return None
    target = state.panel.target
    if fitted_on is None and not match_columns(check_table(df).columns, [target]):
        raise FairPoolError(
            f"A learned pool must learn again, and the table has no {target!r}. Give the rows "
            "that it learned from as fitted_on=."
        )
    training = Training.of(df if fitted_on is None else fitted_on, sample_weight, population_weight)
    if state.learning.simulated:
        return training
    rows = labelled_rows(training.table, target, state.labels, **training.options)
    return training._replace(caveats=[*training.caveats, *other_rows(state, rows)])


def other_rows(state: PoolState, rows: Labelled) -> Iterator[Caveat]:
    """Yield a caveat if a pool is known to have learned from other rows or weights."""
    totals = state.learning.row_totals if state.learning else ()
    if totals and not np.allclose(rows.totals, totals, rtol=1e-9):
        yield Caveat(
            "other rows",
            "the pool learned from other rows or weights, so these figures are of another score",
            "Give the rows that it learned from, and the same sample_weight= or "
            "population_weight=.",
        )


def remade(
    state: PoolState,
    experts: Mapping[str, Expert],
    training: Training | None,
    *,
    checks_twins: bool = True,
) -> PoolState:
    """Return the state that a pool would have, had it been made with these experts."""
    other = state.with_experts(experts)
    if (learning := state.learning) is None:
        return other.prepared()
    rows = None if training is None else training.table
    directions: dict[str, Any] = {**learning.monotone, **dict.fromkeys(learning.automatic, AUTO)}
    selection = Selection(*(getattr(learning, option) for option in Selection._fields))
    learner = learner_for(
        other,
        None if learning.simulated else rows,
        read_protected=learning.read_protected,
        values=learning.values,
        confidence=learning.confidence,
        fitted_on=rows if learning.simulated and learning.confidence else None,
        monotone={n: x for n, x in directions.items() if n in other.panel.variables},
        additive=learning.additive,
        label=state.label,
        selection=selection,
        checks_twins=checks_twins,
        **({} if training is None or learning.simulated else training.options),
    )
    return other.with_learned(*learner.learn(budget_of(state))).prepared()


def budget_of(state: PoolState) -> Budget:
    """Return the budget that a pool was learned within. Any other pool has none."""
    if (learning := state.learning) is None:
        return Budget(None)
    return Budget(learning.max_rank_gap, learning.max_gap, learning.max_rank_bias)
