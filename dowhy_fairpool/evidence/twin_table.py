"""An audit's table of twins, which is large, and so is built only when it is asked for.

Twins are made again, as they depend on the rows and the seed alone. The predictor's outputs are
kept while they are small. Past that it is asked again, and must answer as it did.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..counterfactuals.twins import Twins
from ..counterfactuals.worlds import Worlds
from ..errors import FairPoolError
from ..tables.columns import match_columns
from .gaps import aligned, twin_gaps
from .predictors import Predictor
from .samples import WorldSample

_OWN_COLUMNS = ("expert", "row", "weight", "prediction", "gap")
_MAX_BYTES_KEPT = 60_000_000


@dataclass
class _AuditedWorld:
    sample: WorldSample
    factual: pd.DataFrame
    #: For each block of twins, a digest of the output, and the output if it was kept.
    outputs: list[tuple[int, pd.DataFrame | None]] = field(default_factory=list)


class TwinTable:
    """Collects what is needed, and builds the table when called."""

    def __init__(self, worlds: Worlds, predict: Predictor) -> None:
        self._worlds = worlds
        self._predict = predict
        self._bytes = 0
        self._audited: dict[str, _AuditedWorld] = {}

    def start(self, sample: WorldSample, factual: pd.DataFrame) -> None:
        """Begin an expert's world."""
        self._audited[sample.name] = _AuditedWorld(sample, factual)

    def add(self, name: str, output: pd.DataFrame) -> None:
        """Note the output for the next block of twins."""
        self._bytes += 8 * output.size
        self._audited[name].outputs.append((_digest(output), output))
        if self._bytes > _MAX_BYTES_KEPT:
            for world in self._audited.values():
                world.outputs = [(digest, None) for digest, _ in world.outputs]

    def __call__(self) -> pd.DataFrame:
        tables = []
        for name, world in self._audited.items():
            parts: list[pd.DataFrame] = []
            positions = []
            for twins, (digest, output) in zip(world.sample.twins(), world.outputs, strict=True):
                after = (
                    world.sample.output_for_twins(self._predict, twins, world.factual)
                    if output is None
                    else output
                )
                if _digest(after) != digest:
                    raise FairPoolError(
                        "The predictor has changed since this large audit. Run the audit again."
                    )
                if len(twins.owners) or not parts:
                    parts.append(self._lines(name, world, twins, after))
                    positions.append(twins.rows[twins.owners])
            if parts:
                tables.append(
                    pd.concat(parts).iloc[np.argsort(np.concatenate(positions), kind="stable")]
                )
        tables = [table for table in tables if len(table)] or tables
        return (
            pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=_OWN_COLUMNS)
        )

    def _lines(
        self, name: str, world: _AuditedWorld, twins: Twins, after: pd.DataFrame
    ) -> pd.DataFrame:
        """Return each twin beside its row, with both predictions."""
        people = world.sample.people
        rows = twins.rows[twins.owners]
        before, after = aligned(world.factual.iloc[rows], after)
        table: dict[str, Any] = {
            "expert": [name] * len(rows),
            "row": people.index[rows].to_flat_index(),
            "weight": twins.cases.twin_weights(len(rows)),
        }
        variables = self._worlds.experts[name].order
        for node, column in match_columns(
            people.columns, variables, self._worlds.panel.variables
        ).items():
            heading = f"{node}_" if node in _OWN_COLUMNS or node in table else str(node)
            table[heading] = people[column].array.take(rows)
            table[f"{heading}_twin"] = twins.table[column].array
        for place, label in enumerate(before.columns):
            heading = "prediction" if before.shape[1] == 1 else f"prediction_{label}"
            table[heading] = before.iloc[:, place].to_numpy()
            table[f"{heading}_twin"] = after.iloc[:, place].to_numpy()
        return pd.DataFrame(table | {"gap": twin_gaps(before, after)})


def _digest(output: pd.DataFrame) -> int:
    return int(pd.util.hash_pandas_object(output, index=False).to_numpy().sum())
