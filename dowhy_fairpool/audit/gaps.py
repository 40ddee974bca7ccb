"""Measure each row's gap and rank gap in one world, a block of twins at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..counterfactuals.twins import Twins
from ..runtime.arrays import Array
from ..tables.domains import plain
from .decisions import ScoreMoves
from .predictors import distance
from .ranks import Percentiles
from .samples import WorldSample

# With more labels than this, a predictor's output is text that has no ranks.
_MOST_LABELS = 100


class GapMeter:
    """Compares a predictor's output for some people, as `Predictor` gives it, with their twins'."""

    def __init__(self, factual: pd.DataFrame, keep_moves: bool = False) -> None:
        self._factual, self._keep_moves = factual, keep_moves
        self._is_label = factual.dtypes.iloc[0].kind != "f"
        self._is_number = not self._is_label and factual.shape[1] == 1
        #: Each row's gap; NaN where it has no twins.
        self.gaps = np.full(len(factual), np.nan)
        self._ranks: dict[Any, tuple[Percentiles, Array, Array]] = {}
        self.moves: dict[Any, ScoreMoves] = {}

    @property
    def labels(self) -> list[Any] | None:
        """The labels that have a score, or None if the output is one number."""
        return None if self._is_number else list(self._ranks)

    def add(self, twins: Twins, after: pd.DataFrame) -> None:
        """Take in the output for a block of twins."""
        rows = twins.rows[twins.owners]
        self.gaps[twins.rows] = twins.cases.mean_largest(
            twin_gaps(self._factual.iloc[rows], after), len(twins.rows)
        )
        labels = dict.fromkeys(
            [*(self._ranks or self._labels_in(self._factual)), *self._labels_in(after)]
        )
        for label in list(labels)[: _MOST_LABELS + 1]:
            if label not in self._ranks:
                scores = self._scores(self._factual, label)
                percentiles = Percentiles(scores)
                self._ranks[label] = percentiles, percentiles(scores), np.zeros(len(scores))
                mirrored = self._factual.shape[1] == 2 and label == self._factual.columns[0]
                if self._keep_moves and not mirrored:
                    self.moves[label] = ScoreMoves(scores)
            percentiles, own, rank_gaps = self._ranks[label]
            before, scores = self._scores(self._factual, label)[rows], self._scores(after, label)
            moved = np.flatnonzero(np.abs(scores - before) > percentiles.slack(before))
            changes = np.zeros(len(rows))
            changes[moved] = np.abs(percentiles(scores[moved]) - own[rows[moved]])
            rank_gaps[twins.rows] = twins.cases.mean_largest(changes, len(twins.rows))
            if label in self.moves:
                self.moves[label].add(twins, scores)

    @property
    def rank_gaps(self) -> Array:
        """Each row's rank gap, for the label whose mean is largest."""
        if not 0 < len(self._ranks) <= _MOST_LABELS:
            return np.full(len(self.gaps), np.nan)
        largest = max(
            (rank_gaps for *_, rank_gaps in self._ranks.values()), key=lambda each: each.sum()
        )
        return np.where(np.isnan(self.gaps), np.nan, largest)

    def _labels_in(self, output: pd.DataFrame) -> list[Any]:
        if self._is_label:
            return list(map(plain, output.iloc[:, 0].unique()))
        return [None] if self._is_number else list(map(plain, output.columns))

    def _scores(self, output: pd.DataFrame, label: Any) -> Array:
        if self._is_label:
            return np.asarray(output.iloc[:, 0] == label, dtype=float)
        if self._is_number:
            return output.iloc[:, 0].to_numpy(dtype=float)
        return output[label].to_numpy() if label in output.columns else np.zeros(len(output))


def measure_gaps(
    sample: WorldSample,
    predict: Callable[[pd.DataFrame], pd.DataFrame],
    *,
    factual: pd.DataFrame | None = None,
    keep_moves: bool = False,
    after_block: Callable[[Twins, pd.DataFrame], object] | None = None,
) -> GapMeter:
    """Compare a predictor's output for a sample's people, `factual` if known, with their twins'."""
    factual = sample.output_for_people(predict) if factual is None else factual
    meter = GapMeter(factual, keep_moves=keep_moves)
    for twins in sample.twins():
        after = sample.output_for_twins(predict, twins, factual)
        meter.add(twins, after)
        if after_block is not None:
            after_block(twins, after)
    return meter


def aligned(before: pd.DataFrame, after: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give two outputs the same labels."""
    if before.shape[1] == after.shape[1] == 1 or before.columns.equals(after.columns):
        return before, after
    return before.align(after, axis=1, fill_value=0.0)


def twin_gaps(before: pd.DataFrame, after: pd.DataFrame) -> Array:
    """Return the distance between each twin's output and its person's."""
    first, second = aligned(before, after)
    return distance(first.to_numpy(), second.to_numpy())
