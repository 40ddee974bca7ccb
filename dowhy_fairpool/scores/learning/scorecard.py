"""Print an additive score as a table of points."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...models.mechanisms.effects import Curve
from ...runtime.arrays import Array
from .score import LearnedScore

_TOTAL_POINTS = 100


def scorecard_of(learned: LearnedScore, sign: int) -> pd.DataFrame:
    """Return the points of every feature. With `sign` -1 they rank by the first of two labels.

    Each feature's worst line has 0 points, and the best lines together have 100.
    """
    stand_ins = {each.name: each for each in learned.stand_ins}

    def points_at(name: str, codes: Array) -> Array:
        effects = (effect(codes) for effect in _effects_of(learned, name))
        return sign * sum(effects, np.zeros(len(codes)))

    lines: list[Any] = []
    for name in learned.features:
        codes = _lines_of(learned, name)
        values = learned.model.domain(name).decode(codes).tolist()
        points = points_at(name, codes)
        if name in stand_ins:
            _, flag, value = stand_ins[name]
            missing = points_at(name, np.array([value])) + np.diff(points_at(flag, np.arange(2.0)))
            values.append(np.nan)
            points = np.r_[points, missing]
        lines += zip([name] * len(values), values, points - points.min(), strict=True)
    card = pd.DataFrame(
        np.array(lines, dtype=object).reshape(-1, 3), columns=["feature", "value", "points"]
    )
    card = card.astype({"points": float})
    most = card.groupby("feature")["points"].max().sum()
    return card.assign(points=card["points"] * (_TOTAL_POINTS / (most or 1)))


def _effects_of(learned: LearnedScore, name: str) -> list[Any]:
    own = (learned.columns.index(name),)
    effects = learned.function.effects if learned.function else ()
    return [effect for places, effect in effects if places == own]


def _lines_of(learned: LearnedScore, name: str) -> Array:
    """Return the encoded values that get a line: every label, or a number's knots."""
    if size := learned.model.domain(name).size:
        return np.arange(size, dtype=float)
    knots = [effect.knots for effect in _effects_of(learned, name) if isinstance(effect, Curve)]
    return np.unique(np.concatenate(knots or [learned.model.mechanisms[name].outcomes[:1]]))
