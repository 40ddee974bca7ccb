"""Hold an audit's figures against the limits that its score was made within."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import Caveat, note_among
from .decisions import CutOff
from .flips import Decisions, group_table, least_served
from .thresholds import CHECKING

MET, NOT_MET, TOO_CLOSE, NOT_MEASURED = "met", "not met", "too close to tell", "not measured"
# The kinds of caveat that bear on a gap.
_OF_GAPS = ("people", "twins", "kept column", "hidden cause", "floor", "bound", "score")


class Line(NamedTuple):
    """One limit, the figure that it is about, and that figure's interval."""

    option: str
    limit: float
    figure: float
    low: float
    high: float
    verdict: str
    #: The least favourable expert or, for an impact ratio, the protected variable.
    of: Any
    #: For an impact ratio, the group that is selected least often.
    group: Any = None
    caveats: Sequence[Caveat] = ()


def limit_lines(
    summary: pd.DataFrame,
    decisions: Decisions,
    caveats: Sequence[Caveat],
    rule: CutOff,
) -> list[Line]:
    """Return a line for each limit."""
    stated = decisions.stated
    of_gaps = [each for each in caveats if each.figure in _OF_GAPS]
    lines = [
        _gap_line(option, limit, _intervals(summary, column), of_gaps)
        for option, column, limit in (
            ("max_rank_gap", "rank_gap", stated.max_rank_gap),
            ("max_gap", "mean_gap", stated.max_gap),
            ("max_rank_bias", "rank_bias", stated.max_rank_bias),
        )
        if limit is not None
    ]
    if stated.min_impact_ratio is not None:
        lines += _ratio_lines(decisions, stated.min_impact_ratio, rule)
    return lines


def limit_table(lines: Sequence[Line], experts: Sequence[str]) -> pd.DataFrame:
    """Return the table of `Audit.limits`."""
    table = pd.DataFrame(lines, columns=Line._fields).set_index("option")
    notes = [note_among(line.caveats, experts) for line in lines]
    return table.drop(columns="caveats").assign(note=notes)


def _intervals(summary: pd.DataFrame, column: str) -> pd.DataFrame:
    """Return each world's figure and the ends of its 95% interval."""
    figure = summary[column]
    if column == "rank_bias":
        # It is a difference of two mean changes, whose mean square is at most that of the gaps.
        squares = summary["rank_gap_error"] ** 2 + summary["rank_gap"] ** 2 / summary["n_rows"]
        error = (2 * squares) ** 0.5
    else:
        error = summary[f"{column}_error"]
    low = (figure - CHECKING.z_95 * error).clip(lower=0)
    high = figure + CHECKING.z_95 * error
    if column == "rank_gap":
        floor = summary["rank_gap_floor"] - CHECKING.z_95 * summary["rank_gap_floor_error"]
        low = pd.concat([low, floor], axis=1).max(axis=1)
        # A floor above the whole interval refutes the twins, and leaves no upper end.
        high = pd.concat([high, summary["rank_gap_upper"]], axis=1).max(axis=1).mask(low > high, 1)
    has_bound = summary["rank_gap_upper"].notna() & (column == "rank_gap")
    return pd.DataFrame({"figure": figure, "low": low, "high": high, "has_bound": has_bound})


def _gap_line(option: str, limit: float, by_world: pd.DataFrame, caveats: list[Caveat]) -> Line:
    measured = by_world.dropna(subset="figure")
    if not len(measured):
        return Line(option, limit, math.nan, math.nan, math.nan, NOT_MEASURED, None, None, caveats)
    figure, low, high = (float(measured[end].max()) for end in ("figure", "low", "high"))
    verdict = NOT_MET if low > limit else MET if high <= limit else TOO_CLOSE
    # The figure is then known to be too small, or has no bound.
    is_refuted = any(each.figure in ("floor", "hidden cause") for each in caveats)
    if verdict == MET and is_refuted:
        verdict = TOO_CLOSE
    if figure > 0 and not measured["has_bound"].all():
        text = "the interval leaves out the error of fitting the experts' models"
        caveats = [*caveats, Caveat("no bound", text)]
    worst = measured["figure"].idxmax()
    return Line(option, limit, figure, low, high, verdict, worst, None, caveats)


def _ratio_lines(decisions: Decisions, limit: float, rule: CutOff) -> Iterator[Line]:
    """Yield a line for each protected variable."""
    option = "min_impact_ratio"
    if not decisions.measured:
        yield Line(option, limit, math.nan, math.nan, math.nan, NOT_MEASURED, None)
        return
    share = next(iter(decisions.measured.values())).share_selected(rule)
    caveats = list(decisions.stated.other_decision(share, rule.goal))
    # The limit is of the groups that it was stated for, whatever others are shown.
    bands = decisions.check_bands(None)
    groups = group_table(decisions.by_world, rule, bands).droplevel("expert")
    for variable, lines in groups[~groups.index.duplicated()].groupby("protected", sort=False):
        least, left_out = least_served(lines)
        if least is None:
            yield Line(option, limit, math.nan, math.nan, math.nan, NOT_MEASURED, variable)
            continue
        is_known = np.asarray(lines.index.get_level_values("value").notna())
        large = lines[(lines["n_rows"] >= CHECKING.min_rows_to_count) & is_known]
        low, high = (
            float(np.nanmin([least[end], *large[end]]))
            for end in ("impact_ratio_low", "impact_ratio_high")
        )
        verdict = NOT_MET if high < limit else MET if low >= limit else TOO_CLOSE
        group: Any = least.name
        figures = least["impact_ratio"], low, high
        yield Line(option, limit, *figures, verdict, variable, group[1], [*caveats, *left_out])
