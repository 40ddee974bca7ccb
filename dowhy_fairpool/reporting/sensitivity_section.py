"""What the page says of other assumptions: the weakest departure that breaks the budget."""

from __future__ import annotations

from typing import Any, NamedTuple

import pandas as pd

from ..errors import FairPoolError
from ..evidence.result import Audit
from ..evidence.sensitivity import AS_FITTED, TWIN_CORRELATION, hidden_cause_name
from .case import Case
from .pictures import picture
from .sensitivity_plot import check_sensitivity, plot_sensitivity
from .wording import rounded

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
    furthest: str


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


def sensitivity_facts(case: Case, table: Any, audit: Audit | None) -> SensitivityFacts:
    """Return what to say of the result of `FairPool.sensitivity`."""
    attrs = check_sensitivity(table).attrs
    subject = audit and audit._subject
    if subject and attrs.get("subject", subject.digest) != subject.digest:
        raise FairPoolError(
            "sensitivity= was worked out for another score, other experts or other rows. Give "
            "pool.sensitivity(df) for this score and this table."
        )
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
        hidden_cause=_trials(tried[~of_twins], as_fitted_at=0),
        twins=_trials(tried[of_twins], as_fitted_at=1),
        unmeasured=list(tried.loc[tried["rank_gap"].isna(), "assumption"].unique()),
        picture=picture(plot_sensitivity, table),
    )


def _trials(lines: pd.DataFrame, as_fitted_at: float) -> Trials | None:
    lines = lines.dropna(subset="rank_gap")
    if not len(lines):
        return None
    lines = lines.assign(distance=(lines["strength"] - as_fitted_at).abs().round(9))
    lines = lines.sort_values(["distance", "rank_gap"], ascending=[True, False])
    breaking = lines[~lines["within_budget"].fillna(True).astype(bool)]
    return Trials(
        breaking=_departure(breaking.iloc[0]) if len(breaking) else None,
        worst=_departure(lines.iloc[int(lines["rank_gap"].argmax())]),
        furthest=f"{abs(lines['strength'].iloc[-1]):g}",
    )


def _departure(line: pd.Series[Any]) -> Departure:
    gap = rounded(line["rank_gap"], _PRECISION)
    return Departure(line["assumption"], f"{line['strength']:g}", line["expert"], gap)
