"""Print an additive score as a table of points."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...models.expert import Expert
from ...models.mechanisms.effects import Curve
from ...runtime.arrays import Array
from ...structure.graphs import FILLS

_TOTAL_POINTS = 100


def scorecard_of(learned: Expert, target: str, sign: int) -> pd.DataFrame:
    """Return the points of every feature. With `sign` -1 they rank by the first of two labels.

    Each feature's worst line has 0 points, and the best lines together have 100.
    """
    function, parents = learned.kernels[target].effects, learned.parents[target]
    fills = {name: (flag, value) for name, flag, value in learned.graph.graph.get(FILLS, ())}

    def effects_of(name: str) -> list[Any]:
        own = (parents.index(name),)
        return [
            effect for places, effect in (function.effects if function else ()) if places == own
        ]

    def points_at(name: str, codes: Array) -> Array:
        return sign * sum((effect(codes) for effect in effects_of(name)), np.zeros(len(codes)))

    flags = {flag for flag, _ in fills.values()}
    lines: list[Any] = []
    for name in (name for name in parents if name not in flags):
        domain, codes = learned.domain(name), _lines_of(learned, name, effects_of(name))
        values, points = domain.decode(codes).tolist(), points_at(name, codes)
        if name in fills:
            flag, value = fills[name]
            missing = points_at(name, np.array([value])) + np.diff(points_at(flag, np.arange(2.0)))
            values, points = [*values, np.nan], np.r_[points, missing]
        lines += zip([name] * len(values), values, points - points.min(), strict=True)
    card = pd.DataFrame(
        np.array(lines, dtype=object).reshape(-1, 3), columns=["feature", "value", "points"]
    )
    card = card.astype({"points": float})
    most = card.groupby("feature")["points"].max().sum()
    return card.assign(points=card["points"] * (_TOTAL_POINTS / (most or 1)))


def _lines_of(learned: Expert, name: str, effects: list[Any]) -> Array:
    """Return the encoded values that get a line: every label, or a number's knots."""
    if size := learned.domain(name).size:
        return np.arange(size, dtype=float)
    knots = [effect.knots for effect in effects if isinstance(effect, Curve)]
    return np.unique(np.concatenate(knots or [learned.mechanisms[name].outcomes[:1]]))
