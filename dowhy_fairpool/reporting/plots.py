"""One person's distributions and reasons, and the audit."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import FairPoolError
from ..evidence.result import Audit
from ..opinion.distribution import PooledDistribution
from .style import AS_TYPED, BLUE, DASHES, GREEN, HATCHES, SERIES, VERMILION, canvas, legend
from .wording import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BINS = 70


def plot_distribution(
    dist: PooledDistribution, row: Any = None, *, figure: Figure | None = None
) -> Figure:
    """Draw one person's distribution for each expert, and the pooled one.

    Parameters
    ----------
    dist : PooledDistribution
    row : optional
        The person's label in the index; an integer is a position if the labels are not numbers.
        It may be left out if there is one row. For a repeated label, pass ``dist.at(position)``.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> dist = fp.pool_opinions({"alice": [1, 2, 2, 3], "bob": [2, 3, 3, 4]})
    >>> [text.get_text() for text in fp.plot_distribution(dist).axes[0].get_legend().get_texts()]
    ['alice', 'bob', 'pooled', 'pooled mean, 2.5']
    """
    if not isinstance(dist, PooledDistribution):
        raise FairPoolError("Give the result of predict_distribution or pool_opinions.")
    person = dist.at(_position(dist, row))
    figure = canvas(figure, 7.5, 3.8)
    axes = figure.add_subplot()
    entries = _densities(axes, person) if person.labels is None else _bars(axes, person)
    axes.set_title(f"Row {person.index[0]}", **AS_TYPED)
    axes.set_xlabel(str(person.name), **AS_TYPED)
    axes.spines[["top", "right"]].set_visible(False)
    legend(axes, entries, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _position(dist: PooledDistribution, row: Any) -> int:
    if row is None and len(dist) == 1:
        return 0
    matches: Any = np.arange(len(dist))[dist.index.get_loc(row)] if row in dist.index else []
    if np.size(matches) == 1:
        return int(np.ravel(matches)[0])
    if isinstance(row, int | np.integer) and dist.index.dtype.kind not in "iuf":
        return int(row)
    raise FairPoolError(
        f"{np.size(matches)} rows have the label {row!r}. Name exactly one, or pass "
        "dist.at(position)."
    )


def _densities(axes: Any, person: PooledDistribution) -> list[tuple[Any, str]]:
    experts = dict(person.experts)
    ends = np.array([each.quantile([0.002, 0.998]).iloc[0] for each in (person, *experts.values())])
    margin = 0.04 * np.ptp(ends) or 0.5
    edges = np.linspace(ends.min() - margin, ends.max() + margin, _BINS + 1)

    def steps(dist: PooledDistribution, **look: Any) -> Any:
        return axes.stairs(np.diff(dist.cdf(edges).iloc[0]) / np.diff(edges), edges, **look)

    entries = [
        (steps(dist, color=colour, linestyle=dash, linewidth=1.6, zorder=2), str(name))
        for (name, dist), colour, dash in zip(experts.items(), cycle(SERIES), cycle(DASHES))
    ]
    mean = person.mean().iloc[0]
    axes.set_ylabel("density")
    return [
        *entries,
        (steps(person, fill=True, color="#CCCCCC", zorder=1), "pooled"),
        (axes.axvline(mean, color="black"), f"pooled mean, {number(mean)}"),
    ]


def _bars(axes: Any, person: PooledDistribution) -> list[tuple[Any, str]]:
    looks = (
        {"color": colour, "hatch": hatch, "edgecolor": "white"}
        for colour, hatch in zip(cycle(SERIES), cycle(HATCHES))
    )
    series = [(str(name), dist, next(looks)) for name, dist in person.experts.items()]
    series.append(("pooled", person, {"color": "#222222"}))
    centres = np.arange(len(person.labels or ()))
    width = 0.8 / len(series)
    axes.set_xticks(centres, list(map(str, person.labels or ())), **AS_TYPED)
    axes.set(ylabel="probability", ylim=(0, 1))
    starts = centres - 0.4 + width * np.arange(len(series))[:, None]
    return [
        (axes.bar(start, dist.probabilities().iloc[0], width, align="edge", **look), name)
        for start, (name, dist, look) in zip(starts, series, strict=True)
    ]


def plot_audit(audit: Audit, *, figure: Figure | None = None) -> Figure:
    r"""Draw the mean gap, the largest gap and the rank gap in each expert's world.

    Parameters
    ----------
    audit : Audit
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations("A = bernoulli(0.5)\nY = A + normal(0, 1)")
    >>> audit = fp.audit_fairness(lambda df: df["A"], [model], target="Y", protected="A")
    >>> fp.plot_audit(audit).axes[0].get_ylabel()
    "expert's world"
    """
    if not isinstance(audit, Audit):
        raise FairPoolError("Give the result of audit_fairness or pool.audit.")
    summary = audit.summary.reindex(columns=["mean_gap", "max_gap", "rank_gap"])
    figure = canvas(figure, 9, 1.6 + 0.6 * len(summary))
    axes, ranks = figure.subplots(1, 2, sharey=True)
    places = np.arange(len(summary))
    bars = axes.barh(places, summary["mean_gap"].fillna(0), 0.35, color=BLUE)
    (marks,) = axes.plot(summary["max_gap"], places, "D", color=VERMILION, clip_on=False)
    line = axes.axvline(audit.tolerance, color="#555555", linestyle=":")
    rank_bars = ranks.barh(places, summary["rank_gap"].fillna(0), 0.35, color=GREEN)
    for place, (mean, most, rank) in enumerate(summary.to_numpy()):
        for panel, figure_shown, words in (
            (axes, mean, f"mean {number(mean, 2)}, largest {number(most, 2)}"),
            (ranks, rank, f"rank gap {number(rank, 2)}"),
        ):
            text = "not measured" if np.isnan(figure_shown) else words
            panel.text(0.01, place - 0.22, text, fontsize=9, transform=panel.get_yaxis_transform())
    axes.set_yticks(places, list(map(str, summary.index)), **AS_TYPED)
    widest = max(summary["max_gap"].fillna(0).max(), 2 * audit.tolerance) or 1
    axes.set(xlim=(0, 1.05 * widest), ylim=(len(summary) - 0.6, -0.6))
    axes.set(xlabel="change in the score between a person and a twin", ylabel="expert's world")
    ranks.set(
        xlim=(0, 1.05 * max(summary["rank_gap"].fillna(0).max(), 0.1)),
        xlabel="change in their percentile, from 0 to 1",
    )
    for panel in (axes, ranks):
        panel.spines[["top", "right"]].set_visible(False)
    entries = [
        (bars, "mean gap"),
        (marks, "largest gap"),
        (line, f"tolerance, {audit.tolerance:g}"),
        (rank_bars, "rank gap"),
    ]
    legend(figure, entries, loc="outside upper center", ncols=4)
    return figure


def plot_contributions(contributions: pd.Series[float], *, figure: Figure | None = None) -> Figure:
    """Draw what each column adds to one person's score, the largest first."""
    shown = contributions.sort_values(key=abs, ascending=False)
    figure = canvas(figure, 6.5, 0.9 + 0.3 * len(shown))
    axes = figure.add_subplot()
    places = np.arange(len(shown))
    axes.barh(places, shown, 0.6, color=[BLUE if value > 0 else VERMILION for value in shown])
    axes.set_yticks(places, list(map(str, shown.index)), **AS_TYPED)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set(ylim=(len(shown) - 0.5, -0.5), xlabel="what it takes from the score, or adds to it")
    axes.spines[["top", "right"]].set_visible(False)
    return figure
