"""Measure each row's gap and rank gap in one world, a block of twins at a time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..counterfactuals.twins import Twins
from ..runtime.arrays import Array
from ..tables.domains import plain
from .decisions import ScoreMoves
from .estimates import NOT_MEASURED, Estimate, weighted_mean
from .predictors import distance
from .ranks import RankChanges

# With more labels than this, a predictor's output is text that has no ranks.
_MAX_LABELS = 100


class GapMeter:
    """Compares a predictor's output for some people, as `Predictor` gives it, with their twins'."""

    def __init__(self, factual: pd.DataFrame, weights: Array, keep_moves: bool = False) -> None:
        self._factual = factual
        self._weights = weights
        self._keep_moves = keep_moves
        self._is_label = factual.dtypes.iloc[0].kind != "f"
        self._is_number = not self._is_label and factual.shape[1] == 1
        #: Each row's gap; NaN where it has no twins.
        self.gaps = np.full(len(factual), np.nan)
        self._labels = self._labels_in(factual)
        # With two labels, the first probability's ranking is the reverse of the second's.
        self._mirrored = self._labels[:1] if factual.shape[1] == 2 else []
        self._ranks: dict[Any, RankChanges] = {}
        self.moves: dict[Any, ScoreMoves] = {}

    @property
    def labels(self) -> list[Any] | None:
        """The labels that have a score, or None if the output is one number."""
        return None if self._is_number else self._labels

    @property
    def audited(self) -> Array:
        """Which rows have twins."""
        return np.asarray(~np.isnan(self.gaps))

    @property
    def has_ranks(self) -> bool:
        """Whether the output ranks people, and some of them have twins."""
        return len(self._labels) <= _MAX_LABELS and bool(self._weights @ self.audited)

    def add(self, twins: Twins, after: pd.DataFrame) -> None:
        """Take in the output for a block of twins."""
        rows = twins.rows[twins.owners]
        self.gaps[twins.rows] = twins.cases.mean_largest(
            twin_gaps(self._factual.iloc[rows], after), len(twins.rows)
        )
        self._labels = list(dict.fromkeys([*self._labels, *self._labels_in(after)]))
        if len(self._labels) > _MAX_LABELS:
            return
        for label in (label for label in self._labels if label not in self._mirrored):
            if label not in self._ranks:
                self._ranks[label] = RankChanges(label_scores(self._factual, label), self._weights)
                if self._keep_moves:
                    self.moves[label] = ScoreMoves(self._ranks[label].scores)
            scores = label_scores(after, label)
            self._ranks[label].add(twins, scores)
            if self._keep_moves:
                self.moves[label].add(twins, scores)

    @property
    def worst_ranking(self) -> RankChanges:
        """The ranking by the label whose mean rank gap is largest."""
        return max(self._ranks.values(), key=lambda ranks: self._weights @ ranks.gaps)

    @property
    def worst_label(self) -> Any:
        """That ranking's label, where there are three or more to choose from; or else None."""
        if not self.has_ranks or len(self._labels) < 3:
            return None
        worst = self.worst_ranking
        return next(label for label, ranks in self._ranks.items() if ranks is worst)

    @property
    def rank_gaps(self) -> Array:
        """Each row's gap in that ranking."""
        if not self.has_ranks:
            return np.full(len(self.gaps), np.nan)
        return np.where(self.audited, self.worst_ranking.gaps, np.nan)

    @property
    def mean_gap(self) -> Estimate:
        """The mean gap."""
        return weighted_mean(self.gaps, self._weights)

    @property
    def rank_gap(self) -> Estimate:
        """The mean rank gap."""
        return self.worst_ranking.mean_gap(self.audited) if self.has_ranks else NOT_MEASURED

    def rank_gaps_by_label(self) -> dict[Any, float]:
        """Return the mean rank gap by each label's score. Of two, only the second is there."""
        return {label: ranks.mean_gap(self.audited).value for label, ranks in self._ranks.items()}

    def mean_changes(self) -> dict[Any, Array]:
        """Return, by label and protected setting, the mean change of percentile."""
        if not self.has_ranks:
            return {}
        changes = {label: ranks.mean_changes(self.audited) for label, ranks in self._ranks.items()}
        if self._mirrored:
            return {self._mirrored[0]: -changes[self._labels[1]]} | changes
        return changes

    @property
    def rank_bias(self) -> float:
        """How far the most favoured setting ranks above the least, by the worst label."""
        return max((float(np.ptp(x)) for x in self.mean_changes().values()), default=np.nan)

    def _labels_in(self, output: pd.DataFrame) -> list[Any]:
        if self._is_label:
            return list(map(plain, output.iloc[:, 0].unique()))
        return [None] if self._is_number else list(map(plain, output.columns))


def label_scores(output: pd.DataFrame, label: Any) -> Array:
    """Return one label's scores in a predictor's output or, with None, its one number."""
    if label is None:
        return output.iloc[:, 0].to_numpy(dtype=float)
    if output.shape[1] == 1:
        return np.asarray(output.iloc[:, 0] == label, dtype=float)
    return output[label].to_numpy() if label in output.columns else np.zeros(len(output))


def aligned(before: pd.DataFrame, after: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give two outputs the same labels."""
    if before.shape[1] == after.shape[1] == 1 or before.columns.equals(after.columns):
        return before, after
    return before.align(after, axis=1, fill_value=0.0)


def twin_gaps(before: pd.DataFrame, after: pd.DataFrame) -> Array:
    """Return the distance between each twin's output and its person's."""
    first, second = aligned(before, after)
    return distance(first.to_numpy(), second.to_numpy())
