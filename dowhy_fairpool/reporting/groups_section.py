"""What the page says of how each protected group fares."""

from __future__ import annotations

from typing import Any, NamedTuple

import pandas as pd

from ..errors import Caveat
from ..evidence.flips import combined_table, flip_table, group_table, least_served
from ..evidence.groups import Bands
from ..evidence.impact import verdict
from ..evidence.result import Audit
from ..evidence.thresholds import CHECKING
from .case import Case
from .wording import percent


class GroupTable(NamedTuple):
    """The groups of one protected variable, or of all together."""

    heading: str
    #: The expert whose twins change most decisions, of those who model these variables.
    expert: str
    table: pd.DataFrame
    n_unknown: int
    #: How many groups are too small to show, and how many people they have.
    n_hidden: int
    n_hidden_people: int
    has_small_groups: bool
    is_combined: bool


class LeastServed(NamedTuple):
    """The group with the least impact ratio, in words."""

    group: str
    ratio: str
    verdict: str
    value: float


class GroupFacts(NamedTuple):
    """The tables, and their lowest lines."""

    tables: list[GroupTable]
    least: LeastServed | None
    #: The same among the combined groups, if it is lower still.
    least_combined: LeastServed | None
    #: The protected variables that no expert models, and the whole set if none models all.
    not_shown: list[str]
    caveats: list[Caveat]


def group_facts(case: Case, audit: Audit, bands: Bands) -> GroupFacts:
    """Return a table for each protected variable and, with several, one for their combinations."""
    protected = case.pool.structure.protected
    # The least favourable world comes first.
    flips = flip_table(audit.decisions.by_world, case.rule)["flip_rate"].dropna()
    order = list(flips.sort_values(ascending=False, kind="stable").index)
    tables = []
    not_shown = []
    caveats = []
    worlds = audit.decisions.measured
    least: dict[bool, list[LeastServed]] = {False: [], True: []}
    for variables in [*([name] for name in protected), *([protected] * (len(protected) > 1))]:
        is_combined = len(variables) > 1
        able = (name for name in order if set(variables) <= set(worlds[name].protected))
        if (expert := next(able, None)) is None:
            not_shown.append(case.names.variables(variables))
            continue
        lines = _lines(case, audit, expert, variables, bands)
        tables.append(_table(case, expert, variables, lines))
        line, left_out = least_served(lines)
        caveats += left_out
        if line is not None:
            least[is_combined].append(_in_words(case, variables, line))
    single = min(least[False], key=lambda each: each.value, default=None)
    lower = (each for each in least[True] if single is None or each.value < single.value)
    return GroupFacts(tables, single, next(lower, None), not_shown, caveats)


def ratio_text(value: float, low: float, high: float) -> str:
    """Write an impact ratio with its interval."""
    if pd.isna(low):
        return "not measured"
    return f"{value:.2f} ({low:.2f} to {high:.2f})"


def _lines(
    case: Case, audit: Audit, expert: str, variables: list[str], bands: Bands
) -> pd.DataFrame:
    """Return one world's groups, indexed by the value of each variable."""
    is_combined = len(variables) > 1
    table_of = combined_table if is_combined else group_table
    lines = table_of(audit.decisions.by_world, case.rule, bands)
    index = lines.index
    is_wanted = index.get_level_values(0) == expert
    if is_combined:
        levels = [1 + list(index.names[1:]).index(name) for name in variables]
    else:
        is_wanted &= index.get_level_values("protected") == variables[0]
        levels = [2]
    values = pd.MultiIndex.from_arrays([index.get_level_values(level) for level in levels])
    return lines.set_axis(values)[is_wanted]


def _table(case: Case, expert: str, variables: list[str], lines: pd.DataFrame) -> GroupTable:
    is_unknown = lines.index.to_frame().isna().any(axis=1).to_numpy()
    is_hidden = (lines["n_rows"] < CHECKING.min_rows_to_show).to_numpy()
    shown = lines[~is_hidden]
    names = [
        ", ".join(
            "not known" if pd.isna(value) else case.names.value(name, value)
            for name, value in zip(variables, values, strict=True)
        )
        for values in shown.index
    ]
    return GroupTable(
        heading=case.names.variables(variables),
        expert=expert,
        table=pd.DataFrame([_cells(case, line) for line in shown.to_dict("records")], names),
        n_unknown=int(lines["n_rows"][is_unknown].sum()),
        n_hidden=int(is_hidden.sum()),
        n_hidden_people=int(lines["n_rows"][is_hidden].sum()),
        has_small_groups=bool((shown["n_rows"] < CHECKING.min_rows_to_count).any()),
        is_combined=len(variables) > 1,
    )


def _cells(case: Case, line: dict[Any, Any]) -> dict[str, str]:
    n_rows = line["n_rows"]
    ends = line["impact_ratio_low"], line["impact_ratio_high"]
    cells = {
        "People": f"{n_rows:,}",
        "Selected": percent(line["selected"], n_rows),
        "Impact ratio": ratio_text(line["impact_ratio"], *ends),
        "Against four fifths": verdict(*ends),
        "Would gain": percent(line["would_gain"], n_rows),
        "Would lose": percent(line["would_lose"], n_rows),
    }
    if "true_positive_rate" in line:
        label = case.names.value(case.pool.target, case.label)
        sought = f"{'with' if case.rule.goal.sign > 0 else 'without'} “{label}”"
        cells[f"Selected, of those {sought}"] = percent(line["true_positive_rate"], n_rows / 2)
        cells["Selected, of the others"] = percent(line["false_positive_rate"], n_rows / 2)
    return cells


def _in_words(case: Case, variables: list[str], line: pd.Series[Any]) -> LeastServed:
    values: Any = line.name
    ends = line["impact_ratio_low"], line["impact_ratio_high"]
    return LeastServed(
        group=case.names.setting(dict(zip(variables, values, strict=True))),
        ratio=ratio_text(line["impact_ratio"], *ends),
        verdict=verdict(*ends),
        value=line["impact_ratio"],
    )
