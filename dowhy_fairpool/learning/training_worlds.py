"""Each world's twins to fit against, and others to measure on."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..audit.gaps import measure_gaps
from ..audit.samples import WorldSample, can_explain_rows, real_sample, simulated_sample
from ..checks.twins import warn_of_misfit
from ..counterfactuals.twins import Cases
from ..counterfactuals.worlds import Worlds
from ..runtime.memo import once_per_table
from ..runtime.randomness import derive_seed, portable_permutation
from .features import Features
from .objective import EncodedWorld
from .outcomes import predictions_of

# More rows than these make a gap no surer, and learning slower.
_MOST_FITTED, _MOST_HELD_OUT = 16_000, 8_000
# With fewer rows to measure on, simulated people stand in.
_LEAST_HELD_OUT = 15
# Posterior draws a row. Fitting averages over many rows; measuring decides, so it gets more.
_DRAWS_TO_FIT, _DRAWS_TO_MEASURE = 2, 8


class TrainingWorlds:
    """Two thirds of the rows give twins to fit against. The rest measure what was reached."""

    def __init__(self, worlds: Worlds, features: Features, table: pd.DataFrame | None) -> None:
        self._read = once_per_table(features.read)
        fitting = replace(worlds, n_draws=_DRAWS_TO_FIT, reads=list(features.domains))
        measuring = replace(
            fitting, n_draws=_DRAWS_TO_MEASURE, seed=derive_seed(worlds.seed, "held out")
        )
        order = np.empty(0, dtype=np.intp)
        if table is not None:
            complete = np.flatnonzero(~np.isnan(features.read(table)).any(axis=0))
            order = complete[portable_permutation(len(complete), worlds.seed)]
        n_held_out = min(len(order) // 3, _MOST_HELD_OUT)
        self.fitted: list[EncodedWorld] = []
        self._held_out: list[WorldSample] = []
        for name in worlds.names:
            if (
                table is not None
                and n_held_out >= _LEAST_HELD_OUT
                and can_explain_rows(fitting, name, table.iloc[order[:_MOST_FITTED]])
            ):
                warn_of_misfit(fitting, name, table, fitting.reads)
                to_fit = real_sample(fitting, name, table.iloc[order[n_held_out:][:_MOST_FITTED]])
                to_measure = real_sample(measuring, name, table.iloc[order[:n_held_out]])
            else:
                to_fit = simulated_sample(fitting, name)
                to_measure = simulated_sample(measuring, name)
            self.fitted.append(_encode(to_fit, features))
            self._held_out.append(to_measure.kept_in_memory())

    def measure(self, mechanism: Any) -> pd.DataFrame:
        """Return a mechanism's gaps on the held-out twins, by world."""

        def predict(table: pd.DataFrame) -> pd.DataFrame:
            return pd.DataFrame(predictions_of(mechanism, self._read(table), len(table)))

        lines = {}
        for sample in self._held_out:
            meter = measure_gaps(sample, predict)
            rank_gaps, gaps = pd.Series(meter.rank_gaps), pd.Series(meter.gaps)
            lines[sample.name] = {
                "rank_gap": rank_gaps.mean(),
                "mean_gap": gaps.mean(),
                "rank_gap_error": rank_gaps.sem(),
                "mean_gap_error": gaps.sem(),
                "n_rows": gaps.count(),
                "basis": "simulated people" if sample.simulated else "held-out rows",
            }
        return pd.DataFrame.from_dict(lines, orient="index")


def _encode(sample: WorldSample, features: Features) -> EncodedWorld:
    """Return a sample's people and all its blocks of twins as one set of columns."""
    blocks = list(sample.twins())
    parts = [features.read(table) for table in (sample.people, *(each.table for each in blocks))]
    starts = np.cumsum([0, *(len(twins.owners) for twins in blocks)])[:-1]
    places = np.concatenate(
        [
            np.where(twins.cases.twins < 0, -1, twins.cases.twins + start)
            for twins, start in zip(blocks, starts, strict=True)
        ]
    )
    # A row's own setting has no twin, so with two settings one column is enough.
    most_twins = max((places >= 0).sum(axis=1).max(), 1)
    places = -np.sort(-places, axis=1)[:, :most_twins]
    weights = np.concatenate([twins.cases.weights for twins in blocks])
    return EncodedWorld(
        columns=[np.concatenate(each) for each in zip(*parts, strict=True)],
        n_people=len(sample.people),
        owners=np.concatenate([twins.rows[twins.owners] for twins in blocks]),
        cases=Cases(rows=np.empty(0), weights=weights / weights.sum(), twins=places),
    )
