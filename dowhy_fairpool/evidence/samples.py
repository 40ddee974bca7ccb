"""The sample that a figure is measured on: one world's people, with their twins.

The audit, the budgets and the frontier all measure on a `WorldSample`, so they count the same
people in the same way: everyone who would be scored, missing cells or not, by their weight.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from ..counterfactuals.twins import Twins
from ..counterfactuals.worlds import Worlds
from ..errors import FairPoolError, RowError, prefixed
from ..runtime.arrays import Array
from ..runtime.parallel import Result
from .thresholds import CHECKING


@dataclass(frozen=True, eq=False)
class WorldSample:
    """One world's people, and their twins."""

    name: str
    people: pd.DataFrame
    #: How many people each row stands for.
    weights: Array
    #: Gives the twins, a block at a time, and the same ones on every call.
    twins: Callable[[], Iterable[Twins]]
    simulated: bool

    def kept_in_memory(self) -> WorldSample:
        """Return the sample with its twins made once, for measuring many predictors."""
        return replace(self, twins=list(self.twins()).copy)

    def in_other(self, worlds: Worlds) -> WorldSample:
        """Return the same rows, or as many simulated people, in another version of the world."""
        if self.simulated:
            return simulated_sample(worlds, self.name, len(self.people))
        return real_sample(worlds, self.name, self.people, self.weights)

    def output_for_people(self, predict: Callable[[pd.DataFrame], Result]) -> Result:
        """Return a predictor's output for the people."""
        if not self.simulated:
            return predict(self.people)
        with prefixed(f"On people simulated from {self.name!r}"):
            return predict(self.people)

    def output_for_twins(
        self, predict: Callable[[pd.DataFrame], Result], twins: Twins, factual: Result
    ) -> Result:
        """Return a predictor's output for a block of twins, in the form of its `factual` output."""
        if not len(twins.table):
            return cast(Result, cast(Any, factual)[:0])
        with prefixed(f"On twins in the world of {self.name!r}"):
            return predict(twins.table)


def real_sample(
    worlds: Worlds, name: str, table: pd.DataFrame, weights: Array, skip: str = "all"
) -> WorldSample:
    """Return a table's rows as a world's people. `TwinMaker.recover` explains `skip`."""
    return WorldSample(
        name, table, weights, partial(worlds.twins, name, table, skip), simulated=False
    )


def draws_per_row(n_draws: int, n_rows: int) -> int:
    """Return the posterior draws a row, where only a mean over the rows is wanted."""
    return int(np.clip(round(n_draws * CHECKING.rows_with_all_draws / max(n_rows, 1)), 1, n_draws))


def simulated_sample(
    worlds: Worlds, name: str, n_people: int = CHECKING.people_in_simulated_world
) -> WorldSample:
    """Return people drawn from a world's own model."""
    people = worlds.people(name, n_people)
    twins = partial(worlds.simulated_twins, name, people)
    return WorldSample(name, people, np.ones(n_people), twins, simulated=True)


def can_explain_rows(worlds: Worlds, name: str, table: pd.DataFrame) -> bool:
    """Return whether an expert's world has twins for nearly all of a table's rows."""
    maker = worlds.twin_maker(name)
    try:
        with maker.expert.named_in_errors():
            noise = maker.recover(table, "all", worlds.seed)
    except RowError:
        return False
    for node in maker.choices:
        if node in noise.filled and noise.filled[node].all():
            raise FairPoolError(
                f"No row has a value of {node!r}, so no gap can be measured. Fill that column."
            )
    usable = len(maker.read(table, list(noise.facts), skip=True)[0])
    if not usable:
        raise FairPoolError(
            f"Every row has a label that {name!r} does not know, so no gap can be measured. Spell "
            "the labels as the model does."
        )
    return len(np.unique(noise.rows)) >= (1 - CHECKING.max_impossible_share) * usable
