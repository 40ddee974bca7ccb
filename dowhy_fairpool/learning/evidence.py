"""Look for signs that a learned score's gaps are larger than its twins say."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..audit.estimates import NOT_MEASURED, Estimate
from ..audit.floor import FloorMeter
from ..audit.labelled import Labelled, warn_that_weights_break
from ..audit.ranks import Percentiles
from ..checks.experts import warn_of_misfit
from ..checks.small_groups import warn_of_small_groups
from ..counterfactuals.worlds import Worlds
from ..errors import warn
from ..tables.columns import match_columns
from .budget import Budget
from .features import Features
from .outcomes import predictions_of
from .training_worlds import TrainingWorlds

# Other weights break a budget once they pass it by this factor, and by this many errors.
_TOLERATED, _CLEAR_ERRORS = 1.2, 2


class Evidence:
    """The rows, as a witness against the twins. Making it warns of what holds for any score."""

    def __init__(
        self, worlds: Worlds, features: Features, rows: Labelled, training: TrainingWorlds
    ) -> None:
        self._features, self._rows, self._training = features, rows, training
        self._scored = rows.take(np.sort(training.scored))
        self._floors = FloorMeter(worlds, self._scored.table, self._scored.population)
        warn_of_misfit(worlds, training.real_worlds, rows.table, rows.population)
        for name in worlds.names:
            warn_of_small_groups(worlds, name, training.fitted_on)

    def with_floors(self, gaps: pd.DataFrame, mechanism: Any) -> pd.DataFrame:
        """Return the gaps with each world's floor on all rows. Warn where it proves them wrong."""
        floors, table = dict.fromkeys(gaps.index, NOT_MEASURED), self._scored.table
        upper = gaps["rank_gap_upper"].copy()
        if self._training.real_worlds:
            scores = predictions_of(mechanism, self._features.read(table), len(table))
            rankings = [
                Percentiles(score, self._scored.population)(score)
                for score in (scores.T[1:] if scores.shape[1] == 2 else scores.T)
            ]
        for name in self._training.real_worlds:
            names = self._features.domains
            outside = match_columns(self._floors.outside_columns(name), names, names)
            gap = Estimate(gaps["rank_gap"][name], gaps["rank_gap_error"][name])
            found = (
                self._floors.floor(name, each, list(outside.values()), gap.value)
                for each in rankings
            )
            floor = max(found, key=lambda each: each.estimate.value)
            floors[name] = floor.estimate
            if floor.contradicts(gap):
                warn(floor.complaint(name, gap))
                upper[name] = np.maximum(upper[name], floor.estimate.value)
        values, errors = zip(*floors.values(), strict=True)
        return gaps.assign(rank_gap_floor=values, rank_gap_floor_error=errors, rank_gap_upper=upper)

    def warn_if_weights_break(self, budget: Budget, mechanism: Any) -> None:
        """Warn if the loss's weights, read as those of a population, would break the budget."""
        gaps = self._training.measure(partial(predictions_of, mechanism), self._rows.weights).gaps
        for name, most in (("rank_gap", budget.rank_gap), ("mean_gap", budget.mean_gap)):
            least = gaps[name] - _CLEAR_ERRORS * gaps[f"{name}_error"]
            if most is not None and least.max() > most * _TOLERATED:
                warn_that_weights_break(name.replace("_", " "), gaps[name].max())
                return
