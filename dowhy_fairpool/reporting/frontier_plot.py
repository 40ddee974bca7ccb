"""Accuracy against rank gap."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from ..errors import FairPoolError
from .style import AS_TYPED, BLUE, GREEN, ORANGE, VERMILION, canvas, legend

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METHODS: dict[str, tuple[str, dict[str, Any]]] = {
    "learn": ("learned within a budget", {"color": BLUE, "marker": "o", "linestyle": "-"}),
    "mix": ("dropping and adjusting, mixed", {"color": ORANGE, "marker": "s", "linestyle": "--"}),
    "drop": ("dropping", {"color": GREEN, "marker": "D", "linestyle": ""}),
    "adjust": ("adjusting", {"color": VERMILION, "marker": "v", "linestyle": ""}),
    "unconstrained": (
        "no regard to fairness",
        {"color": "#555555", "marker": "^", "linestyle": ""},
    ),
}


def check_frontier(table: object) -> pd.DataFrame:
    """Refuse anything but a table such as `FairPool.frontier` gives."""
    if not isinstance(table, pd.DataFrame) or not {"method", "accuracy", "rank_gap"} <= set(table):
        raise FairPoolError(
            "The frontier needs a method, an accuracy and a rank gap. Give the result of "
            "pool.frontier."
        )
    return table


def plot_frontier(
    table: pd.DataFrame, *, mark: tuple[float, float] | None = None, figure: Figure | None = None
) -> Figure:
    """Draw each method's accuracy against its rank gap in the least favourable world.

    Parameters
    ----------
    table : pandas.DataFrame
        From `FairPool.frontier`.
    mark : pair of float, optional
        A rank gap and an accuracy to mark as "this pool".
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pandas as pd
    >>> import dowhy_fairpool as fp
    >>> table = pd.DataFrame({"method": "learn", "accuracy": [0.7, 0.8], "rank_gap": [0, 0.03]})
    >>> fp.plot_frontier(table).axes[0].get_ylabel()
    'accuracy'
    """
    table = check_frontier(table)
    figure = canvas(figure, 7.5, 4.2)
    axes = figure.add_subplot()
    entries = []
    for method, lines in table.groupby("method", sort=False):
        words, look = _METHODS.get(str(method), (str(method), {"marker": "x"}))
        measured = lines.dropna(subset=["rank_gap", "accuracy"]).sort_values("rank_gap")
        (curve,) = axes.plot(measured["rank_gap"], measured["accuracy"], markersize=7, **look)
        entries.append((curve, words if len(measured) else f"{words}: not measured"))
    if mark is not None:
        (ring,) = axes.plot(
            *mark, "o", color="black", markersize=16, fillstyle="none", markeredgewidth=2
        )
        entries.append((ring, "this pool"))
    axes.set_xlabel("rank gap in the least favourable expert's world (0 is fair)")
    axes.set_ylabel(
        f"accuracy ({table['metric'].iloc[0]})" if "metric" in table else "accuracy", **AS_TYPED
    )
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#EEEEEE")
    legend(axes, entries, loc="lower right")
    return figure
