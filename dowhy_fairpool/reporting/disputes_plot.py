"""What is at stake in the leading disputes."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..disputes.table import COLUMNS
from ..errors import FairPoolError, check_count
from ..evidence.thresholds import CHECKING
from .style import AS_TYPED, BLUE, HATCHES, VERMILION, canvas, legend
from .wording import shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIDES = {
    "->": "{0} → {1}",
    "<-": "{1} → {0}",
    "<->": "{0} ↔ {1}",
    "none": "no link of {0} and {1}",
}


def check_disputes(table: Any) -> pd.DataFrame:
    """Return a table of disputes, or refuse it."""
    if not isinstance(table, pd.DataFrame) or not set(table) >= set(COLUMNS):
        raise FairPoolError("Give the result of pool.disputes.")
    return table


def plot_disputes(
    table: pd.DataFrame,
    *,
    n_sides: int = 6,
    names: Mapping[Any, str] | None = None,
    figure: Figure | None = None,
) -> Figure:
    r"""Draw what each leading side would change: decisions, accuracy, the gap and the features.

    Parameters
    ----------
    table : pandas.DataFrame
        From `FairPool.disputes`.
    n_sides : int
        How many of its first lines to draw.
    names : dict, optional
        Readable names, by variable.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> shared = "A = bernoulli(0.5)\nC = normal(0, 1)\nY = X + C\n"
    >>> experts = [fp.from_equations(shared + x) for x in ("X = normal(A, 1)", "X = normal(0, 1)")]
    >>> table = fp.FairPool(experts, target="Y", protected="A").disputes()
    >>> [label.get_text() for label in fp.plot_disputes(table).axes[0].get_yticklabels()]
    ['no link of A and X', 'A → X']
    """
    check_count("n_sides", n_sides)
    lines = check_disputes(table).head(n_sides)
    figure = canvas(figure, 10, 1.9 + 0.55 * len(lines))
    if not len(lines):
        figure.text(0.5, 0.5, "The experts dispute no pair of variables.", ha="center")
        return figure

    def name_of(variable: Any) -> str:
        return str((names or {}).get(variable, variable))

    decisions, accuracy, gaps, features = figure.subplots(1, 4, sharey=True)
    places = np.arange(len(lines))
    is_refuted = (lines["rows_say"] == "refuted").to_numpy()
    _bars(decisions, 100 * lines["decisions_changed"], "{:.1f}%", is_refuted)
    decisions.set(title="Decisions that change", xlabel="% of people")
    decisions.set_xlim(0, np.nanmax([5, *(105 * lines["decisions_changed"])]))
    entries = [(_swatch(False), "not refuted"), (_swatch(True), "refuted by the rows")]
    if lines["decisions_noise"].notna().any():
        line = decisions.vlines(100 * lines["decisions_noise"], places - 0.2, places + 0.36)
        line.set(color="black", linestyle=":")
        entries.append((line, "noise"))
    _bars(accuracy, lines["accuracy_change"], "{:+.3f}", is_refuted)
    margins = CHECKING.z_95 * lines["accuracy_change_error"]
    ends = lines["accuracy_change"] - margins, lines["accuracy_change"] + margins
    accuracy.hlines(places, *ends, color="black")
    accuracy.set(title=f"Change of {lines['metric'].iloc[0]}", xlabel="held out, with 95% interval")
    _bars(gaps, lines["rank_gap_change"], "{:+.3f}", is_refuted)
    gaps.set(title="Change of rank gap", xlabel="of today's score, at worst")
    for axes in (accuracy, gaps):
        widest = max(0.01, *np.abs(axes.get_xlim()))
        axes.set_xlim(-widest, widest)
        axes.locator_params(axis="x", nbins=3)

    features.set_title("Guaranteed features")
    features.set_axis_off()
    for place, (_, line) in enumerate(lines.iterrows()):
        changes = [
            f"{verb} {shown(list(map(name_of, cell)) if isinstance(cell, list) else cell)}"
            for verb, cell in (("gains", line["features_gained"]), ("loses", line["features_lost"]))
            if cell not in ([], "[]")
        ]
        text = textwrap.fill("; ".join(changes) or "the same", 28, max_lines=3)
        across = features.get_yaxis_transform()
        features.text(0, place, text, fontsize=9, va="center", transform=across, **AS_TYPED)
    sides = (
        _SIDES[side].format(name_of(first), name_of(second))
        for first, second, side in zip(lines["first"], lines["second"], lines["side"], strict=True)
    )
    labels = [textwrap.fill(side, 26, break_on_hyphens=False) for side in sides]
    decisions.set_yticks(places, labels, **AS_TYPED)
    decisions.set_ylim(len(lines) - 0.6, -0.7)
    some = f" The first {len(lines)} of {len(table)} sides." if len(lines) < len(table) else ""
    figure.suptitle(f"If every expert took this side. A stake is no evidence.{some}", fontsize=11)
    legend(figure, entries, loc="outside lower center", ncols=3)
    return figure


def _style(is_refuted: bool) -> dict[str, Any]:
    if is_refuted:
        return {"facecolor": "white", "edgecolor": VERMILION, "hatch": HATCHES[0] * 2}
    return {"facecolor": BLUE}


def _swatch(is_refuted: bool) -> Any:
    from matplotlib.patches import Patch

    return Patch(**_style(is_refuted))


def _bars(axes: Any, values: pd.Series[float], form: str, is_refuted: Any) -> None:
    """Draw a bar for each side, with its figure above it."""
    for place, value in enumerate(values):
        axes.barh(
            place, np.nan_to_num(value), 0.36, visible=pd.notna(value), **_style(is_refuted[place])
        )
        text = "not measured" if np.isnan(value) else form.format(value)
        axes.text(0.02, place - 0.24, text, fontsize=9, transform=axes.get_yaxis_transform())
    axes.spines[["top", "right"]].set_visible(False)
