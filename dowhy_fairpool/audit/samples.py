"""People and their twins in each world: the table's rows if it explains them, else its own."""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd

from ..counterfactuals.twins import Twins
from ..counterfactuals.worlds import Worlds
from ..errors import FairPoolError, RowError

_N_SIMULATED = 6_000
# A world that finds more than this share of the rows impossible does not explain them.
_MOST_IMPOSSIBLE = 0.02


class WorldSample(NamedTuple):
    """One world's people, and their twins in blocks."""

    name: str
    people: pd.DataFrame
    twins: list[Twins]
    simulated: bool


def explains(worlds: Worlds, name: str, table: pd.DataFrame) -> bool:
    """Return whether an expert's world has twins for nearly all of a table's complete rows."""
    world = worlds.twin_maker(name)
    try:
        with world.expert.named_in_errors():
            noise = world.recover(table, "all")
    except RowError:
        return False
    complete = len(world.read(table, list(noise.facts), skip=True)[0])
    if not complete:
        raise FairPoolError(
            f"Every row has a gap that twins need under {name!r}, so no gap can be measured. "
            f"Give complete rows."
        )
    return len(noise.rows) >= (1 - _MOST_IMPOSSIBLE) * complete


def sample_world(worlds: Worlds, name: str, table: pd.DataFrame | None) -> WorldSample:
    """Return the twins of a table's rows or, with none, of simulated people."""
    if table is not None:
        return WorldSample(name, table, list(worlds.twins(name, table, "all")), False)
    people = worlds.people(name, _N_SIMULATED)
    return WorldSample(name, people, list(worlds.simulated_twins(name, people)), True)
