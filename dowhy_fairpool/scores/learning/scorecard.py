"""An additive score as points: a table of them, and each person's own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...models.regression.effects import Curve
from ...runtime.arrays import Array
from ..explanation.terms import scores_of_sums
from .score import LearnedScore

_TOTAL_POINTS = 100
_BISECTION_STEPS = 60


class Scorecard:
    """Points that rise with the probability of a label, or with a numeric score.

    Each feature's worst line has 0 points, and the best lines together have 100.
    """

    def __init__(self, learned: LearnedScore, label: Any) -> None:
        self._learned = learned
        labels = learned.model.domain(learned.target)
        self._place = labels.column_of(label)
        self._sign = -1 if label is not None and self._place == 0 else 1
        self._domains = learned.model.domains(learned.features)
        self._effects = {name: _effects_of(learned, name) for name in learned.columns}
        self._stand_ins = {each.name: each for each in learned.stand_ins}
        #: By feature, the encoded values that get a line. NaN is the line of a missing cell.
        self._lines = {
            name: np.r_[_lines_of(learned, name), [np.nan] * (name in self._stand_ins)]
            for name in learned.features
        }
        effects = {name: self._effect(name, codes) for name, codes in self._lines.items()}
        self._least = {name: each.min() for name, each in effects.items()}
        self._points_per_unit = _TOTAL_POINTS / (sum(map(np.ptp, effects.values())) or 1)

    def table(self) -> pd.DataFrame:
        """Return every feature's lines."""
        lines: list[Any] = []
        for name, codes in self._lines.items():
            known = self._domains[name].decode(codes[~np.isnan(codes)]).tolist()
            values = [*known, *[np.nan] * (len(codes) - len(known))]
            lines += zip([name] * len(codes), values, self._points(name, codes), strict=True)
        cells = np.array(lines, dtype=object).reshape(-1, 3)
        return pd.DataFrame(cells, columns=["feature", "value", "points"]).astype({"points": float})

    def points(self, codes: Mapping[str, Array], n_rows: int) -> Array:
        """Return the points of some encoded columns, with shape ``(n_rows, n_features)``."""
        points = np.empty((n_rows, len(self._lines)), order="F")
        for place, name in enumerate(self._lines):
            points[:, place] = self._points(name, codes[name])
        return points

    def points_at(self, score: float, scores: Array, totals: Array, slack: float = 0.0) -> float:
        """Return the total that gives a score, from some people's scores and totals.

        A person's score within `slack` of it counts as equal. A score that nobody could reach, or
        that everybody passes, gives -1 or 101.
        """
        nearest = int(np.abs(scores - score).argmin())
        if abs(scores[nearest] - score) <= slack:
            return float(totals[nearest])
        # A number's score also has the mean of the pool's own noise draws.
        wanted = score - scores[nearest] + self._score_at(totals[nearest])
        low = -1.0
        high = _TOTAL_POINTS + 1.0
        for _ in range(_BISECTION_STEPS):
            middle = (low + high) / 2
            if self._score_at(middle) < wanted:
                low = middle
            else:
                high = middle
        return high

    def _score_at(self, total: float) -> float:
        function = self._learned.function
        if function is None:
            return 0.0
        # Each flag adds its effect at 0 for a cell that is there, and the lines leave that out.
        flags = sum(self._sum(each.flag, np.zeros(1)) for each in self._stand_ins.values())
        effects = self._sign * (total / self._points_per_unit + sum(self._least.values()))
        sums = np.reshape(function.intercept + flags + effects, (1, 1, 1))
        return float(scores_of_sums(self._learned, sums, self._place).item())

    def _points(self, name: str, codes: Array) -> Array:
        return np.asarray((self._effect(name, codes) - self._least[name]) * self._points_per_unit)

    def _effect(self, name: str, codes: Array) -> Array:
        if name not in self._stand_ins or not (lacking := self._domains[name].lacking(codes)).any():
            return self._sign * self._sum(name, codes)
        _, flag, value = self._stand_ins[name]
        of_missing = np.diff(self._sum(flag, np.arange(2.0)))
        effect = self._sum(name, np.where(lacking, value, codes)) + lacking * of_missing
        return np.asarray(self._sign * effect)

    def _sum(self, name: str, codes: Array) -> Array:
        return np.asarray(sum((each(codes) for each in self._effects[name]), np.zeros(len(codes))))


def _effects_of(learned: LearnedScore, name: str) -> list[Any]:
    own = (learned.columns.index(name),)
    effects = learned.function.effects if learned.function else ()
    return [effect for places, effect in effects if places == own]


def _lines_of(learned: LearnedScore, name: str) -> Array:
    """Return the encoded values that get a line: every label, or a number's knots."""
    if size := learned.model.domain(name).size:
        return np.arange(size, dtype=float)
    knots = [effect.knots for effect in _effects_of(learned, name) if isinstance(effect, Curve)]
    if knots:
        return np.unique(np.concatenate(knots))
    seen = learned.model.mechanisms[name].outcomes
    assert seen is not None
    return seen[:1]
