"""Read the results of `trace_disparity` and `compare_policies`, for plots and the report."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import FairPoolError
from ..policies.observed import Observed, misses
from ..policies.study import POOLED, SHARED_CAUSES, TODAY, TOTAL

_POLICY_COLUMNS = {"group", "reference", "disparity", "closed", "error", "note"}


class QuestionInWords(NamedTuple):
    """What was compared, in words."""

    measure: str
    group: str
    reference: str


def question_of(table: pd.DataFrame) -> QuestionInWords:
    """Return what a result compares. A table that was read from a file no longer says."""
    return QuestionInWords(
        measure=table.attrs.get("measure", "average outcome"),
        group=table.attrs.get("group", "the group"),
        reference=table.attrs.get("reference", "the reference"),
    )


def check_parts(parts: object) -> pd.DataFrame:
    """Refuse anything but a traced disparity."""
    if not isinstance(parts, pd.DataFrame) or POOLED not in parts or TOTAL not in parts.index:
        raise FairPoolError(
            "Give the result of trace_disparity, with its 'total' line and its 'pooled' column."
        )
    return parts


def check_comparison(table: object) -> pd.DataFrame:
    """Refuse anything but a comparison of policies."""
    if (
        not isinstance(table, pd.DataFrame)
        or not set(table.columns) >= _POLICY_COLUMNS
        or table.index.nlevels != 2
        or any((name, POOLED) not in table.index for name in [TODAY, *policy_names(table)])
    ):
        raise FairPoolError(
            "Give the result of compare_policies, with its 'today' and 'pooled' lines."
        )
    return table


def by_size(parts: pd.DataFrame) -> pd.DataFrame:
    """Return the parts with the largest path first, and the shared causes and the total last."""
    last = [name for name in (SHARED_CAUSES, TOTAL) if name in parts.index]
    paths = parts[POOLED].drop(last).abs().sort_values(ascending=False, kind="stable")
    return parts.loc[[*paths.index, *last]]


def with_names(parts: pd.DataFrame, name_of: Callable[[Any], str]) -> pd.DataFrame:
    """Return the parts with each mediator called by its readable name."""
    fixed = (parts.attrs.get("target"), SHARED_CAUSES, TOTAL)
    names = {line: name_of(line) for line in parts.index if line not in fixed}
    renamed = parts.rename(index=names)
    for key in ("error", "low", "high"):
        renamed.attrs[key] = pd.DataFrame(parts.attrs.get(key)).rename(index=names).to_dict()
    return renamed


def beside_parts(parts: pd.DataFrame, key: str) -> pd.DataFrame:
    """Return the parts' "error", "low" or "high" in their own shape, with NaN if there is none."""
    return pd.DataFrame(parts.attrs.get(key, {}), dtype=float).reindex_like(parts)


def confidence_levels(result: pd.DataFrame) -> list[float | None]:
    """Return the confidence of a result's intervals, and None if some figure has no interval."""
    if POOLED in result:
        figures = result.loc[TOTAL]
        ends = beside_parts(result, "low").loc[TOTAL]
    else:
        figures = result["disparity"]
        ends = result.reindex(columns=["disparity_low"])["disparity_low"]
    has_interval = ends.notna().to_numpy()[figures.notna().to_numpy()]
    return [result.attrs.get("confidence") if each else None for each in np.unique(has_interval)]


def observed_in(result: pd.DataFrame) -> Observed | None:
    """Return the disparity of the rows that a trace or a comparison was checked against."""
    observed = result.attrs.get("observed")
    return Observed(**observed) if observed else None


def checked_against(result: pd.DataFrame, observed: Observed) -> pd.DataFrame:
    """Return a copy of a trace or a comparison, as if it had been checked against other rows."""
    copy = result.copy()
    copy.attrs = {**result.attrs, "observed": observed._asdict()}
    if POOLED not in result and result.attrs.get("confidence") is None:
        # A share of a disparity that may be luck means nothing, and can be huge.
        today = lines_of(result, TODAY)["disparity"]
        is_luck = [
            policy != TODAY and observed.could_be_luck(today.get(expert, np.nan))
            for policy, expert in result.index
        ]
        copy.loc[is_luck, "closed"] = np.nan
    return copy


def refuted_totals(result: pd.DataFrame) -> dict[Any, float]:
    """Return the total of each expert whose model misses the rows' own disparity."""
    observed = observed_in(result)
    if observed is None or not observed.is_of_everyone:
        return {}
    totals: Any
    errors: Any
    if POOLED in result:
        totals, errors = result.loc[TOTAL], beside_parts(result, "error").loc[TOTAL]
    else:
        totals, errors = (lines_of(result, TODAY)[name] for name in ("disparity", "error"))
    # An error of fitting is the table's own luck again, which would count twice.
    errors = errors.fillna(0) * (result.attrs.get("confidence") is None)
    totals = totals.drop(POOLED).dropna()
    return {name: x for name, x in totals.items() if misses(x, errors[name], observed)}


def path_name(parts: pd.DataFrame, line: Any) -> str:
    """Name a line of the parts for a reader who has not met the terms."""
    if line == parts.attrs.get("target"):
        return "directly"
    return {SHARED_CAUSES: "shared causes", TOTAL: "in total"}.get(line, f"through {line}")


def policy_names(table: pd.DataFrame) -> list[Any]:
    """Return the policies in their order, with today's."""
    return list(dict.fromkeys(table.index.get_level_values(0)))


def lines_of(table: pd.DataFrame, policy: Any) -> pd.DataFrame:
    """Return one policy's lines, by expert."""
    return table[[name == policy for name, _ in table.index]].droplevel(0)


def left_out(table: pd.DataFrame, policy: Any) -> list[Any]:
    """Return the experts who could not judge a policy."""
    disparities = lines_of(table, policy)["disparity"].drop(POOLED)
    return list(disparities.index[disparities.isna()])


def baseline_of(table: pd.DataFrame, policy: Any) -> pd.Series[float]:
    """Return today's figures, pooled over the experts who judged a policy; NaN if unknown."""
    today = lines_of(table, TODAY)[["group", "reference", "disparity"]]
    absent = left_out(table, policy)
    if absent == left_out(table, TODAY):
        return today.T[POOLED]
    weights = pd.Series(table.attrs.get("weights", {}), dtype=float).drop(absent, errors="ignore")
    if not weights.sum() or not set(weights.index) <= set(today.index):
        return pd.Series(np.nan, today.columns)
    return pd.Series(np.average(today.loc[weights.index], axis=0, weights=weights), today.columns)
