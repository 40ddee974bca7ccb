"""Several scores side by side."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import FairPoolError
from ..evidence.impact import FOUR_FIFTHS
from .style import AS_TYPED, BLUE, canvas, legend

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEEDED = {"accuracy", "metric", "flip_rate", "flip_rate_all_paths", "least_impact_ratio"}
_NEEDED |= {"least_impact_ratio_low", "least_impact_ratio_high"}
_GREY = "#8A97A1"


def plot_comparison(table: pd.DataFrame, *, figure: Figure | None = None) -> Figure:
    r"""Draw each score's accuracy, its flip rate, and its least impact ratio with the interval.

    Parameters
    ----------
    table : pandas.DataFrame
        From `FairPool.compare`.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from dowhy import gcm
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations("A = bernoulli(0.5)\nC = normal(0, 1)\nY = A + C")
    >>> pool = fp.FairPool([model], target="Y", protected="A")
    >>> table = pool.compare({"today": lambda df: df["A"] + df["C"]}, gcm.draw_samples(model, 500))
    >>> [label.get_text() for label in fp.plot_comparison(table).axes[0].get_yticklabels()]
    ['this pool', 'today']
    """
    if not isinstance(table, pd.DataFrame) or not len(table) or not set(table) >= _NEEDED:
        raise FairPoolError("Give the result of pool.compare.")
    figure = canvas(figure, 9, 1.3 + 0.5 * len(table))
    accuracy, flips, ratios = figure.subplots(1, 3, sharey=True)
    metric = table["metric"].iloc[0]
    # Bars start at what a constant reaches, so their lengths can be compared.
    chance = 0.5 if metric == "AUC" else 0.0
    _bars(accuracy, table["accuracy"], "{:.3f}", start=chance)
    accuracy.set(xlim=(chance, 1), title=f"Accuracy ({metric})", xlabel="higher is better")

    all_paths = 100 * table["flip_rate_all_paths"]
    if (table["flip_rate_all_paths"] > table["flip_rate"]).any():
        outline = flips.barh(range(len(table)), all_paths, 0.4, fill=False, edgecolor=_GREY)
        legend(figure, [(outline, "counting excused paths")], loc="outside lower center")
    _bars(flips, 100 * table["flip_rate"], "{:.1f}%")
    widest = np.nanmax([5, *all_paths, *(100 * table["flip_rate"])])
    flips.set(xlim=(0, 1.05 * widest), title="A twin gets the other decision")
    flips.set_xlabel("% of people; lower is fairer")

    _bars(ratios, table["least_impact_ratio"], "{:.2f}")
    ends = table["least_impact_ratio_low"], table["least_impact_ratio_high"]
    ratios.hlines(range(len(table)), *ends, color="black")
    ratios.axvline(FOUR_FIFTHS, color="#555555", linestyle=":")
    ratios.set(xlim=(0, 1.02), title="Least impact ratio", xlabel="1 is equal; dots at four fifths")

    names = [textwrap.fill(str(name), 22) for name in table.index]
    accuracy.set_yticks(range(len(table)), names, **AS_TYPED)
    accuracy.set_ylim(len(table) - 0.6, -0.7)
    return figure


def _bars(axes: Any, values: pd.Series[float], form: str, start: float = 0.0) -> None:
    """Draw a bar for each score, with its figure above it. The first score is stressed."""
    colours = [BLUE] + [_GREY] * (len(values) - 1)
    axes.barh(range(len(values)), (values - start).fillna(0), 0.4, left=start, color=colours)
    for place, value in enumerate(values):
        text = "not measured" if np.isnan(value) else form.format(value)
        axes.text(0.01, place - 0.26, text, fontsize=9, transform=axes.get_yaxis_transform())
    axes.spines[["top", "right"]].set_visible(False)
