"""What the page says of other assumptions: the weakest departure that breaks the budget."""

from __future__ import annotations

from typing import Any, NamedTuple

import pandas as pd

from ..errors import FairPoolError
from ..evidence.result import Audit
from ..evidence.sensitivity import AS_FITTED, TWIN_CORRELATION, hidden_cause_name
from ..evidence.subject import subject_of
from ..fair_pool import FairPool
from ..models.adapters.confounding import stated_strengths
from .case import Case
from .names import Names
from .sensitivity_plot import check_sensitivity, plot_sensitivity
from .style import picture
from .wording import in_words, rounded

_PRECISION = 0.001


class Departure(NamedTuple):
    """One line of the table, in the page's words."""

    assumption: str
    strength: str
    expert: str
    gap: str


class Trials(NamedTuple):
    """Of one kind of departure: the weakest that breaks the budget, and the one that does worst."""

    breaking: Departure | None
    worst: Departure
    #: The least and the largest strength that was tried.
    least: str
    most: str


class SensitivityFacts(NamedTuple):
    """All that the page says of a table of sensitivity."""

    budget: float | None
    is_over_as_fitted: bool
    #: Whether there is a budget, and every measured world is known to keep it as fitted.
    has_room: bool
    hidden_cause: Trials | None
    twins: Trials | None
    unmeasured: list[str]
    picture: str


def stated_causes(pool: FairPool, names: Names) -> list[str]:
    """Return a sentence for each expert whose figures rest on stated hidden causes."""
    sentences = []
    for name, expert in pool._state.experts.items():
        causes = [
            f"a {hidden_cause_name(map(names.variable, pair))} with a strength of {strength:g}"
            for pair, strength in stated_strengths(expert).items()
            if strength
        ]
        if causes:
            sentences.append(f"The model of {name} assumes {in_words(causes)}.")
    return sentences


def sensitivity_facts(case: Case, table: Any, audit: Audit | None) -> SensitivityFacts:
    """Return what to say of the result of `FairPool.sensitivity`."""
    attrs = check_sensitivity(table).attrs
    if "subject" not in attrs:
        raise FairPoolError(
            "sensitivity= does not record which score, rows and budget it is of, as after a CSV "
            "file. Give pool.sensitivity(df) itself, or keep it with to_pickle."
        )
    subject = audit.subject if audit else None
    subject = subject or subject_of(
        case.predict, case.pool._state.worlds(), case.table, case.weights
    )
    if attrs["subject"] != subject.digest:
        raise FairPoolError(
            "sensitivity= was worked out for another score, other experts or other rows. Give "
            "pool.sensitivity(df) for this score and this table."
        )
    if audit and attrs.get("values", audit.values) != audit.values:
        raise FairPoolError(
            "sensitivity= compares other protected values than the page does. Give the same "
            "values= to pool.sensitivity and to the audit, or give them to neither."
        )
    table = table.assign(departure=_departures(case.pool, table))
    names = {
        assumption: hidden_cause_name(map(case.names.variable, pair))
        for assumption, pair in attrs.get("pairs", {}).items()
    }
    table = table.replace({"assumption": names})
    fitted = table[table["assumption"] == AS_FITTED]
    tried = table[table["assumption"] != AS_FITTED]
    of_twins = tried["assumption"] == TWIN_CORRELATION
    return SensitivityFacts(
        budget=attrs.get("max_rank_gap"),
        has_room=bool(fitted.dropna(subset="rank_gap")["within_budget"].fillna(False).all()),
        is_over_as_fitted=not fitted["within_budget"].fillna(True).all(),
        hidden_cause=_trials(tried[~of_twins]),
        twins=_trials(tried[of_twins]),
        unmeasured=list(tried.loc[tried["rank_gap"].isna(), "assumption"].unique()),
        picture=picture(plot_sensitivity, table),
    )


def _departures(pool: FairPool, table: pd.DataFrame) -> pd.Series[float]:
    """Return how far each line's strength is from the one that its expert assumes."""
    assumed = {(name, TWIN_CORRELATION): 1.0 for name in pool._state.experts}
    for name, expert in pool._state.experts.items():
        for pair, strength in stated_strengths(expert).items():
            assumed[name, hidden_cause_name(pair)] = strength
    keys = zip(table["expert"], table["assumption"], strict=True)
    return (table["strength"] - [assumed.get(key, 0.0) for key in keys]).abs().round(9)


def _trials(lines: pd.DataFrame) -> Trials | None:
    lines = lines.dropna(subset="rank_gap")
    if not len(lines):
        return None
    lines = lines.sort_values(["departure", "rank_gap"], ascending=[True, False])
    breaking = lines[~lines["within_budget"].fillna(True).astype(bool)]
    return Trials(
        breaking=_departure(breaking.iloc[0]) if len(breaking) else None,
        worst=_departure(lines.iloc[int(lines["rank_gap"].argmax())]),
        least=f"{lines['strength'].min():g}",
        most=f"{lines['strength'].max():g}",
    )


def _departure(line: pd.Series[Any]) -> Departure:
    gap = rounded(line["rank_gap"], _PRECISION)
    return Departure(line["assumption"], f"{line['strength']:g}", line["expert"], gap)
