"""Figures and reasons in the report's words."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd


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


def percent(share: float, n_people: float) -> str:
    """Write the same as a percentage."""
    return "not measured" if pd.isna(share) else f"{per_hundred(share, n_people)}%"


def in_words(items: Iterable[object], conjunction: str = "and") -> str:
    """Join items as a sentence does."""
    *others, last = [str(item) for item in items] or ["none"]
    return f"{', '.join(others)} {conjunction} {last}" if others else last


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
            parts.append(f"What {verb} it most is {side.idxmax()}, by {rounded(side.max())}.")
    return " ".join(parts)


def number(value: float, digits: int = 3) -> str:
    """Write a number to a few digits, with every whole one and no exponent."""
    if not math.isfinite(value):
        return "not measured" if math.isnan(value) else str(value)
    if abs(value) < 1e-12:
        return "0"
    text = f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def shown(value: Any, digits: int = 3) -> str:
    """Write a cell or a setting."""
    if isinstance(value, float):
        return number(value, digits)
    if isinstance(value, dict | pd.Series):
        return ", ".join(f"{key}: {shown(each, digits)}" for key, each in value.items())
    if isinstance(value, list):
        return ", ".join(shown(each, digits) for each in value) or "none"
    return f"the function {getattr(value, '__name__', '')}" if callable(value) else str(value)
