"""Draw a scorecard: a panel a feature, all on one scale of points."""

from __future__ import annotations

import math
import textwrap
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import FairPoolError
from .style import AS_TYPED, BLUE, ORANGE, canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# In inches.
_WIDTH = 9
_CURVE_HEIGHT = 1.5
_BAR_HEIGHT = 0.19
_MARGIN = 0.6
_LONGEST_LABEL = 28


def plot_scorecard(card: pd.DataFrame, *, figure: Figure | None = None) -> Figure:
    r"""Draw each feature's points: a line for a number, and bars for labels.

    Parameters
    ----------
    card : pandas.DataFrame
        From `FairPool.scorecard`.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations("A = bernoulli(0.5)\nX = normal(0, 1)\nY = X + A")
    >>> pool = fp.FairPool([model], target="Y", protected="A").learn(additive=True)
    >>> [axes.get_title(loc="left") for axes in fp.plot_scorecard(pool.scorecard()).axes]
    ['X']
    """
    if not isinstance(card, pd.DataFrame) or not {"feature", "value", "points"} <= set(
        card.columns
    ):
        raise FairPoolError("Give the result of pool.scorecard().")
    if card.empty:
        raise FairPoolError("The scorecard has no feature to draw. Learn with a larger budget.")
    # Features of one kind and size share a row of the figure.
    panels = sorted((lines for _, lines in card.groupby("feature", sort=False)), key=_height)
    n_columns = min(len(panels), 2)
    heights = [
        max(map(_height, panels[i : i + n_columns])) for i in range(0, len(panels), n_columns)
    ]
    figure = canvas(figure, _WIDTH, sum(heights) + _MARGIN * len(heights))
    grid = figure.add_gridspec(math.ceil(len(panels) / n_columns), n_columns, height_ratios=heights)
    most = 1.08 * (card["points"].max() or 1)
    for place, lines in enumerate(panels):
        axes = figure.add_subplot(grid[divmod(place, n_columns)])
        (_curve if _is_number(lines) else _bars)(axes, lines, most)
        axes.set_title(textwrap.fill(str(lines["feature"].iloc[0]), 40), loc="left", **AS_TYPED)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _is_number(lines: pd.DataFrame) -> bool:
    values = lines["value"].dropna()
    are_numbers = all(isinstance(x, Real) and not isinstance(x, bool) for x in values)
    return are_numbers and any(isinstance(x, float) for x in values) and not set(values) <= {0, 1}


def _height(lines: pd.DataFrame) -> float:
    return _CURVE_HEIGHT if _is_number(lines) else _BAR_HEIGHT * (len(lines) + 2)


def _curve(axes: Any, lines: pd.DataFrame, most: float) -> None:
    missing = lines["value"].isna()
    values = lines["value"][~missing].to_numpy(float)
    points = lines["points"][~missing].to_numpy()
    beyond = 0.05 * (np.ptp(values) or 1)
    ends = np.r_[values[0] - beyond, values, values[-1] + beyond]
    axes.plot(ends, np.interp(ends, values, points), color=BLUE)
    axes.plot(values, points, "o", color=BLUE, markersize=3)
    for height in lines["points"][missing]:
        axes.axhline(height, color=ORANGE, linestyle="--", linewidth=1, label="missing")
        axes.legend(frameon=False, fontsize=8)
    axes.set(ylim=(-0.04 * most, most), ylabel="points")


def _bars(axes: Any, lines: pd.DataFrame, most: float) -> None:
    missing = lines["value"].isna()
    places = np.arange(len(lines))
    names = ["missing" if pd.isna(value) else str(value) for value in lines["value"]]
    axes.barh(places, lines["points"], 0.7, color=np.where(missing, ORANGE, BLUE))
    short = [
        name if len(name) <= _LONGEST_LABEL else f"{name[: _LONGEST_LABEL - 1]}…" for name in names
    ]
    axes.set_yticks(places, short, fontsize=8, **AS_TYPED)
    axes.set(xlim=(0, most), ylim=(len(lines) - 0.4, -0.6), xlabel="points")
