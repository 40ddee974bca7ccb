"""Figures and reasons in the report's words."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

_DESCENT = re.compile(r"(descends from .+? for) (.+?): (.+)")


def rounded(value: float, error: float = np.nan) -> str:
    """Write a figure to the first digit of its standard error. Only 0 shows as 0."""
    if pd.isna(value):
        return "not measured"
    if abs(value) < 1e-12:
        return "0"
    places = 2 - math.floor(math.log10(abs(value)))
    if error > 0:
        places = min(places + 1, -math.floor(math.log10(error)))
    if round(value, places) == 0:
        places = -math.floor(math.log10(abs(value)))
    return f"{round(value, places):,.{max(places, 0)}f}"


def per_hundred(share: float, n_people: float) -> str:
    """Write a share of some people as so many in a hundred, to whole ones at the roughest."""
    error = math.sqrt(max(share * (1 - share), 0) / n_people) if n_people else np.nan
    return rounded(100 * share, 100 * float(np.clip(error, 0.001, 0.05)))


def merged_reasons(reason: str, experts: Collection[str]) -> list[str]:
    """Split a variable's reasons, and give a path that several experts share once."""
    shared: dict[tuple[str, str], list[str]] = {}
    for part in reason.split("; "):
        match = _DESCENT.fullmatch(part)
        if match and match[2] in map(str, experts):
            shared.setdefault((match[1], match[3]), []).append(match[2])
        else:
            shared[part, ""] = []
    return [
        f"{start} {', '.join(names)}: {path}" if names else start
        for (start, path), names in shared.items()
    ]


def contribution_sentence(contributions: pd.Series[float], baseline: float) -> str:
    """Say what moved one person's score most, up and down."""
    parts = [
        f"The score is {rounded(baseline + contributions.sum())}, against {rounded(baseline)} "
        "for an average person in the experts' models."
    ]
    for verb, side in (
        ("raises", contributions[contributions > 1e-12]),
        ("lowers", -contributions[contributions < -1e-12]),
    ):
        if len(side):
            parts.append(f"What {verb} it most is {side.idxmax()}, by {side.max():.2g}.")
    return " ".join(parts)


def shown(value: Any) -> str:
    """Write a cell or a setting."""
    if isinstance(value, float):
        return "not measured" if pd.isna(value) else f"{round(value, 9) + 0.0:.4g}"
    if isinstance(value, dict | pd.Series):
        return ", ".join(f"{key}: {shown(each)}" for key, each in value.items())
    if isinstance(value, list):
        return (
            ", ".join(shown(each) if isinstance(each, float) else str(each) for each in value)
            or "none"
        )
    return f"the function {getattr(value, '__name__', '')}" if callable(value) else str(value)
