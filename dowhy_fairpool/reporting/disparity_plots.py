"""Draw where a disparity comes from, and what policies would do to it."""

from __future__ import annotations

import textwrap
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from ..errors import listing
from ..policies.study import POOLED, TODAY, TOTAL
from .disparity_tables import (
    baseline_of,
    beside_parts,
    by_size,
    check_comparison,
    check_parts,
    left_out,
    lines_of,
    path_name,
    policy_names,
    question_of,
    refuted_totals,
)
from .style import AS_TYPED, SERIES, canvas, legend
from .wording import rounded

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Entries: TypeAlias = list[tuple[Any, str]]

# In inches.
_WIDTH = 9.5
_MIN_ROW = 0.44
_TEXT_LINE = 0.17
_MARGINS = 1.3
_LEGEND_ROW = 0.24
# In characters. A longer name is cut in the middle, since names often differ only at the end.
_LABEL_WIDTH = 30
_LONGEST_NAME = 84
_LONGEST_ENTRY = 36
_LEGEND_COLUMNS = 3
_MARKERS = "osD^vP*X<>"
_BAR = "#C9D3DB"
_TOTAL_BAR = "#93A4B1"
_GREY = "#666666"


def plot_disparity(parts: pd.DataFrame, *, figure: Figure | None = None) -> Figure:
    r"""Draw each path's part of a disparity: a bar for the pool, and a mark for each expert.

    Intervals are drawn if the trace has any. The legend marks an expert whom its rows refute.

    Parameters
    ----------
    parts : pandas.DataFrame
        From `trace_disparity`.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations("A = bernoulli(0.5)\nJob = normal(2 * A, 1)\nY = Job + A / 2")
    >>> pool = fp.FairPool([model], target="Y", protected="A", descendants="adjust")
    >>> figure = fp.plot_disparity(fp.trace_disparity(pool, group=1, reference=0))
    >>> [label.get_text() for label in figure.axes[0].get_yticklabels()]
    ['through Job', 'directly', 'shared causes', 'in total']
    """
    checked = check_parts(parts)
    question = question_of(parts)
    parts = by_size(checked)
    names = [_wrapped(path_name(parts, line)) for line in parts.index]
    figure = canvas(figure, _WIDTH, _height(names, parts.shape[1] + 1))
    axes = figure.add_subplot()
    is_total = [line == TOTAL for line in parts.index]
    entries = _bars_and_marks(axes, parts, is_total, refuted_totals(checked))
    entries += _intervals(axes, parts, *(beside_parts(parts, end) for end in ("low", "high")))
    axes.axhline(len(parts) - 1.5, color=_GREY, linewidth=0.6)
    _name_rows(axes, names)
    _figures_beside(axes, [rounded(value) for value in parts[POOLED]], "pooled")
    figure.suptitle("Where the disparity comes from")
    less = f"{question.measure}: {question.group} minus {question.reference}"
    sides = f"Left of 0 lowers it for {question.group}, and right of 0 raises it."
    axes.set_xlabel(f"{_wrapped(less, 70, 210)}\n{_wrapped(sides, 70, 140)}", **AS_TYPED)
    _add_legend(figure, entries)
    return figure


def plot_policies(table: pd.DataFrame, *, figure: Figure | None = None) -> Figure:
    r"""Draw how both groups would fare under each policy, and the disparity that would be left.

    Parameters
    ----------
    table : pandas.DataFrame
        From `compare_policies`.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations("A = bernoulli(0.5)\nJob = normal(2 * A, 1)\nY = Job + A / 2")
    >>> pool = fp.FairPool([model], target="Y", protected="A", descendants="adjust")
    >>> policies = {"blind": fp.Policy(treat_as={"Job": {"A": 1}})}
    >>> figure = fp.plot_policies(fp.compare_policies(pool, policies, group=0, reference=1))
    >>> [axes.get_title() for axes in figure.axes]
    ['How each group fares', 'The disparity that is left']
    """
    policies = policy_names(check_comparison(table))
    question = question_of(table)
    names = [_policy_label(table, policy) for policy in policies]
    disparities, low, high = (
        pd.DataFrame([lines_of(table, policy).reindex(columns=[name])[name] for policy in policies])
        for name in ("disparity", "disparity_low", "disparity_high")
    )
    figure = canvas(figure, _WIDTH, _height(names, disparities.shape[1] + 4))
    left = figure.add_subplot(1, 2, 1)
    right = figure.add_subplot(1, 2, 2)
    entries = _group_means(left, table)
    is_today = [policy == TODAY for policy in policies]
    entries += _bars_and_marks(right, disparities, is_today, refuted_totals(table))
    entries += _intervals(right, table, low, high)
    _name_rows(left, names)
    _name_rows(right, [""] * len(names))
    _figures_beside(right, [_closed(table, policy) for policy in policies], "closed")
    less = f"{question.group} minus {question.reference}"
    left.set_title("How each group fares")
    left.set_xlabel(_wrapped(question.measure, 34), **AS_TYPED)
    right.set_title("The disparity that is left")
    right.set_xlabel(_wrapped(less, 34, 130), **AS_TYPED)
    _add_legend(figure, entries)
    return figure


def _bars_and_marks(
    axes: Any, figures: pd.DataFrame, stressed: Sequence[bool], refuted: Collection[Any]
) -> _Entries:
    """Draw a row for each line: its pooled figure as a bar, and each expert's as a mark."""
    rows = np.arange(len(figures))
    experts = figures.drop(columns=POOLED)
    colours = [_TOTAL_BAR if each else _BAR for each in stressed]
    axes.barh(rows, figures[POOLED], 0.72, color=colours)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.use_sticky_edges = False
    entries: _Entries = [(axes.fill([], [], color=_BAR)[0], "pooled over the experts")]
    # Each expert keeps one height within a row, so that equal figures hide nobody.
    offsets = _offsets(experts.shape[1])
    for place, (name, values) in enumerate(experts.items()):
        marker = _MARKERS[place % len(_MARKERS)]
        colour = SERIES[place % len(SERIES)]
        (marks,) = axes.plot(values, rows + offsets[place], marker, color=colour, markersize=4.5)
        entry = _cut(str(name), _LONGEST_ENTRY)
        if values.isna().all():
            entry += " (not measured)"
        elif name in refuted:
            entry += " (refuted)"
        entries.append((marks, entry))
    return entries


def _offsets(n_experts: int) -> Any:
    return np.linspace(-0.36, 0.26, n_experts + 2)[1:-1]


def _intervals(axes: Any, result: pd.DataFrame, low: pd.DataFrame, high: pd.DataFrame) -> _Entries:
    """Draw a line through each expert's mark, and one along the foot of the pooled bar."""
    if low.isna().all(axis=None):
        return []
    rows = np.arange(len(low))
    experts = low.columns.drop(POOLED)
    for place, (name, offset) in enumerate(zip(experts, _offsets(len(experts)), strict=True)):
        colour = SERIES[place % len(SERIES)]
        axes.hlines(rows + offset, low[name], high[name], color=colour, linewidth=0.9)
    pooled = axes.hlines(rows + 0.3, low[POOLED], high[POOLED], color="black", linewidth=1.8)
    level = result.attrs.get("confidence")
    return [(pooled, f"{f'{level:.0%} ' if level else ''}interval; black is the pool's")]


def _group_means(axes: Any, table: pd.DataFrame) -> _Entries:
    """Draw each group's pooled mean, with a line from where the same experts put it today."""
    policies = policy_names(table)
    question = question_of(table)
    now = pd.DataFrame([lines_of(table, policy).loc[POOLED] for policy in policies])
    before = pd.DataFrame([baseline_of(table, policy) for policy in policies])
    entries: _Entries = []
    for column, name, marker, colour, offset in (
        ("group", question.group, "o", "black", -0.14),
        ("reference", question.reference, "s", "white", 0.14),
    ):
        rows = np.arange(len(policies)) + offset
        axes.hlines(rows, before[column], now[column], color=_GREY, linewidth=1.5)
        (starts,) = axes.plot(before[column], rows, "|", color="black", markersize=9)
        (marks,) = axes.plot(now[column], rows, marker, color=colour, mec="black", markersize=7)
        entries.append((marks, _cut(name, _LONGEST_ENTRY)))
    return [*entries, (starts, "where that group is today")]


def _policy_label(table: pd.DataFrame, policy: Any) -> str:
    label = _wrapped(str(policy))
    if pd.isna(lines_of(table, policy).loc[POOLED, "disparity"]):
        return f"{label}\n(not measured)"
    if absent := left_out(table, policy):
        return f"{label}\n{_wrapped(f'(without {listing(absent)})', longest=2 * _LABEL_WIDTH)}"
    return label


def _closed(table: pd.DataFrame, policy: Any) -> str:
    closed = lines_of(table, policy)["closed"][POOLED]
    return "" if policy == TODAY else "n/a" if pd.isna(closed) else f"{round(100 * closed):d}%"


def _name_rows(axes: Any, names: Sequence[str]) -> None:
    axes.set_yticks(range(len(names)), names, fontsize=9, **AS_TYPED)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    axes.locator_params(axis="x", nbins=6)
    axes.spines[["top", "right", "left"]].set_visible(False)
    for row in range(1, len(names), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="#F5F5F5", zorder=0, linewidth=0)


def _figures_beside(axes: Any, texts: Sequence[str], heading: str) -> None:
    place = {"transform": axes.get_yaxis_transform(), "fontsize": 9}
    axes.text(1.02, -0.5, heading, va="bottom", color=_GREY, **place)
    for row, text in enumerate(texts):
        axes.text(1.02, row, text, va="center", **place)


def _add_legend(figure: Figure, entries: _Entries) -> None:
    legend(figure, entries, loc="outside lower center", ncols=_LEGEND_COLUMNS, fontsize=9)


def _height(names: Sequence[str], n_entries: int) -> float:
    row = max(_MIN_ROW, *(_TEXT_LINE * (name.count("\n") + 1) for name in names))
    return row * len(names) + _MARGINS + _LEGEND_ROW * -(-n_entries // _LEGEND_COLUMNS)


def _wrapped(text: str, width: int = _LABEL_WIDTH, longest: int = _LONGEST_NAME) -> str:
    return textwrap.fill(_cut(text, longest), width)


def _cut(text: str, longest: int) -> str:
    half = longest // 2
    return text if len(text) <= longest else f"{text[: half - 1]}…{text[-half:]}"
