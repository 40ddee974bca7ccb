"""A rank gap under other assumptions."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..errors import FairPoolError, listing
from ..evidence.sensitivity import AS_FITTED, COLUMNS, TWIN_CORRELATION
from .style import AS_TYPED, SERIES, canvas, legend

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARKERS = "osD^vP*X<>"
_MAX_LINES = 8


def plot_sensitivity(table: pd.DataFrame, *, figure: Figure | None = None) -> Figure:
    r"""Draw the rank gap against a hidden cause's strength, and against the twins' correlation.

    Each point is that of the least favourable expert. Of more than eight hidden causes, those that
    give the largest gaps are drawn.

    Parameters
    ----------
    table : pandas.DataFrame
        From `FairPool.sensitivity`.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from dowhy import gcm
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations("A = bernoulli(0.5)\nX = normal(A, 1)\nY = X")
    >>> pool = fp.FairPool([model], target="Y", protected="A", descendants="adjust")
    >>> table = pool.sensitivity(gcm.draw_samples(model, 300))
    >>> [axes.get_title() for axes in fp.plot_sensitivity(table).axes]
    ['If there is a hidden cause', 'If a twin does not keep their rank']
    """
    check_sensitivity(table)
    figure = canvas(figure, 9, 4.4)
    left, right = figure.subplots(1, 2, sharey=True)
    hidden = table[~table["assumption"].isin([AS_FITTED, TWIN_CORRELATION])]
    largest = hidden.groupby("assumption")["rank_gap"].max().sort_values(ascending=False)
    entries = []
    for place, assumption in enumerate(largest.dropna().index[:_MAX_LINES]):
        style = {"color": SERIES[place % len(SERIES)], "marker": _MARKERS[place]}
        line = _curve(left, table, assumption, as_fitted_at=0.0, **style)
        entries.append((line, textwrap.shorten(assumption.removeprefix("hidden cause "), 44)))
    _curve(right, table, TWIN_CORRELATION, as_fitted_at=1.0, color="black", marker="o")
    if (budget := table.attrs.get("max_rank_gap")) is not None:
        lines = [axes.axhline(budget, color="#555555", linestyle=":") for axes in (left, right)]
        entries.append((lines[0], f"the budget of {budget:g}"))

    words = "strength of the hidden cause; 0 is as fitted"
    if unmeasured := [x.removeprefix("hidden cause ") for x in largest.index[largest.isna()]]:
        words += "\n" + textwrap.fill(f"Not measured: that {listing(unmeasured, 3)}", 60)
    left.set(title="If there is a hidden cause", ylabel="rank gap")
    left.set_xlabel(words, **AS_TYPED)
    left.set_ylim(bottom=0)
    right.set(title="If a twin does not keep their rank", xlabel="twin correlation; 1 is as fitted")
    right.invert_xaxis()
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
    if entries:
        legend(figure, entries, loc="outside lower center", ncols=3, fontsize=9)
    return figure


def check_sensitivity(table: object) -> pd.DataFrame:
    """Refuse anything but a table of sensitivity."""
    if not isinstance(table, pd.DataFrame) or not len(table) or not set(table) >= set(COLUMNS):
        raise FairPoolError("Give the result of pool.sensitivity.")
    return table


def _curve(
    axes: Any, table: pd.DataFrame, assumption: str, as_fitted_at: float, **style: Any
) -> Any:
    """Draw one assumption's largest gaps, through the gap of the same experts as fitted."""
    lines = table[table["assumption"] == assumption].dropna(subset="rank_gap")
    fitted = table[(table["assumption"] == AS_FITTED) & table["expert"].isin(lines["expert"])]
    points = pd.concat([lines, fitted.assign(strength=as_fitted_at)])
    gaps = points.groupby("strength")["rank_gap"].max()
    return axes.plot(gaps.index, gaps, markersize=4, **style)[0]
