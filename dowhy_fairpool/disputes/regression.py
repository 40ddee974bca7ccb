"""Quick unconstrained scores: least squares of the outcome on any set of variables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..evidence.goal import indicator
from ..evidence.labelled import Labelled, spread_sample
from ..evidence.ranks import Percentiles
from ..evidence.thresholds import CHECKING
from ..models.expert import Expert, shared_domain
from ..models.regression.blocks import Basis
from ..models.regression.effects import SumOfEffects
from ..models.regression.least_squares import fit_location
from ..models.regression.selection import TrainingRows
from ..runtime.arrays import Array
from ..scores.learning.features import Features


class QuickRegressions:
    """Fits a label's indicator, or a number's normal score. Only the ranking is of use."""

    def __init__(self, experts: Mapping[str, Expert], rows: Labelled, label: Any) -> None:
        self._experts = experts
        self._rows = rows.take(spread_sample(len(rows.codes), CHECKING.max_rows))
        codes = self._rows.codes
        if label is None:
            self._outcomes = ndtri(Percentiles(codes)(codes))
        else:
            self._outcomes = indicator(codes, rows.labels, label)
        self._fits: dict[tuple[str, ...], tuple[Features, SumOfEffects]] = {}

    def scores(self, names: Sequence[str], table: pd.DataFrame) -> Array:
        """Return a table's scores by the regression on some variables."""
        if not names:
            return np.zeros(len(table))
        if tuple(names) not in self._fits:
            self._fits[tuple(names)] = self._fit(names)
        features, function = self._fits[tuple(names)]
        return function.of_columns(features.read(table), len(table))

    def _fit(self, names: Sequence[str]) -> tuple[Features, SumOfEffects]:
        table = self._rows.table
        features = Features({name: shared_domain(self._experts, name) for name in names})
        features = features.with_fills(table, filled=names, with_effects=())
        columns = features.read(table)
        rows = TrainingRows(columns, self._rows.weights)
        basis = Basis(columns, list(features.columns.values()))
        return features, fit_location(self._outcomes, rows, basis).function()
