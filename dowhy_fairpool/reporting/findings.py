"""The figures that the report gives."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, cast

import pandas as pd

from ..errors import FairPoolError, warn
from ..evidence.decisions import NEARLY_ALL, CutOff
from ..evidence.result import Audit
from ..evidence.subject import subject_of
from ..fair_pool import FairPool
from ..runtime.arrays import Array
from ..scores.checking import findings_for
from .wording import per_hundred, rounded, shown

# A smaller group's figures would show its members' decisions.
_LEAST_IN_GROUP = 5


def audit_for(
    pool: FairPool, table: pd.DataFrame, weights: Array, given: Audit | None
) -> Audit | None:
    """Return the given audit if it is of this pool and these people, and else a new one.

    That is of the table's people; failing that, of simulated ones; failing that, none.
    """
    if given is not None:
        wanted = subject_of(pool.fingerprint, pool._state.worlds(), table, weights)
        other = given._subject.difference_from(wanted) if given._subject else "something else"
        if not other:
            return given
        warn(
            f"The audit that was given is of {other}, so the report runs its own. Pass "
            "pool.audit(df) for this pool and this table."
        )
    for data, name in ((table, "this table"), (None, "simulated people")):
        try:
            people = None if data is None else weights
            audit = pool.audit(data, unrecoverable="skip", population_weight=people)
            if audit.summary["n_rows"].any():
                return audit
        except FairPoolError as error:
            # The reason may show a person's values, so it stays out of the page.
            warn(f"The report has no audit of {name}. {error}")
    return None


def contested_edges(pool: FairPool) -> pd.DataFrame:
    """Return the edges that some experts drew and others, who have both ends, did not."""
    edges = pool.structure.edges
    return edges[edges["support"] < 1].sort_values(
        "status", key=lambda s: s == "removed", kind="stable"
    )


def decisions(audit: Audit, rule: CutOff) -> dict[str, Any] | None:
    """Return the flips in the least favourable world, and how each group fares there."""
    flips = audit.flips(**rule._asdict())
    if flips["flip_rate"].isna().all():
        return None
    worst = cast(Any, flips["flip_rate"].idxmax())
    n_rows = audit.summary["n_rows"].to_dict()
    selected = flips["selected"][worst]
    losing = flips["selected_flip_rate"].dropna()
    groups = audit.flips(**rule._asdict(), by_group=True).reset_index()
    groups = groups[(groups["expert"] == worst) & (groups["n_rows"] >= _LEAST_IN_GROUP)]
    return {
        "expert": worst,
        "flips": per_hundred(flips["flip_rate"][worst], n_rows[worst]),
        "selected": per_hundred(selected, n_rows[worst]),
        "decides_little": not 0 < selected < NEARLY_ALL,
        "losing": per_hundred(losing.max(), selected * n_rows[worst]) if len(losing) else None,
        "losing_expert": losing.idxmax() if len(losing) else None,
        "unmeasured": list(flips.index[flips["flip_rate"].isna()]),
        "by_expert": {
            name: per_hundred(rate, n_rows[name])
            for name, rate in flips["flip_rate"].to_dict().items()
        },
        "groups": [
            {
                "name": f"{line['protected']}: {_cell(line['value'])}",
                "size": line["n_rows"],
                "shares": [
                    per_hundred(line[column], line["n_rows"])
                    for column in ("selected", "would_gain", "would_lose")
                ],
                "ratio": rounded(line["impact_ratio"], 0.01),
            }
            for line in groups.to_dict("records")
        ],
    }


def direction(audit: Audit, label: Any) -> dict[str, Any] | None:
    """Return whom the score favours and by how much, in the world where that is most."""
    found = {name: x.direction(label) for name, x in (audit._decisions or {}).items() if x}
    found = {name: each for name, each in found.items() if each.favours is not None}
    if not found:
        return None
    worst = max(found, key=lambda name: found[name].rank_bias)
    others = {n: shown(x.favours) for n, x in found.items() if x.favours != found[worst].favours}
    return {
        "expert": worst,
        "favours": shown(found[worst].favours),
        "places": rounded(100 * found[worst].rank_bias, 0.1),
        "others": others,
    }


def certainty(audit: Audit) -> dict[str, Any] | None:
    """Return the worst world's rank gap, with its upper bound and any floor that is above it."""
    summary = audit.summary
    if summary["rank_gap"].isna().all():
        return None
    worst = summary.loc[[summary["rank_gap"].idxmax()]].iloc[0]
    floor = None
    if audit._contradicted:
        floors = summary.loc[list(audit._contradicted)].sort_values("rank_gap_floor").iloc[-1]
        floor = {
            "expert": floors.name,
            "least": rounded(floors["rank_gap_floor"], floors["rank_gap_floor_error"]),
            "audited": rounded(floors["rank_gap"], floors["rank_gap_error"]),
        }
    return {
        "gap": rounded(worst["rank_gap"], worst["rank_gap_error"]),
        "upper": audit.confidence and rounded(summary["rank_gap_upper"].max(), 0.001),
        "floor": floor,
    }


def audit_table(audit: Audit, flips: Mapping[str, str]) -> pd.DataFrame:
    """Return an audit's summary, with each figure rounded to its error."""
    lines = {}
    for name, line in audit.summary.to_dict("index").items():
        floor = rounded(line["rank_gap_floor"], line["rank_gap_floor_error"])
        lines[name] = {
            "Other decision, in 100": flips.get(cast(str, name), "not measured"),
            "Rank gap": rounded(line["rank_gap"], line["rank_gap_error"]),
            "Floor": f"{floor}: {line['floor_note']}" if line["floor_note"] else floor,
            "Upper bound": rounded(line["rank_gap_upper"], line["rank_gap_error"]),
            "Average gap": rounded(line["mean_gap"], line["mean_gap_error"]),
            "Largest gap": rounded(line["max_gap"], line["max_gap"] / 10),
            "People": f"{line['n_rows']:,}",
            "Note": line["note"],
        }
    table = pd.DataFrame.from_dict(lines, orient="index")
    return table if audit.confidence else table.drop(columns="Upper bound")


def expert_findings(
    pool: FairPool, table: pd.DataFrame, weights: Array, audit: Audit | None
) -> pd.DataFrame | None:
    """Return what `FairPool.check` finds, with shared findings merged. None if it cannot check."""

    def audit_of_rows() -> Audit | None:
        is_of_rows = audit is None or not audit.simulated
        return (
            audit
            if is_of_rows
            else pool.audit(table, unrecoverable="skip", population_weight=weights)
        )

    with suppress(FairPoolError):
        findings = findings_for(pool._state, table, weights, audit_of_rows)
        # Why something was not checked may show a person's values.
        hidden = (findings["check"] == "not checked") & (findings["variable"] == "")
        findings["message"] = findings["message"].mask(hidden, "Twins could not be made.")
        # The largest comes first, and speaks for the others.
        alike = findings.groupby(["variable", "check"], sort=False)
        merged = alike.first().assign(expert=alike["expert"].agg(lambda x: shown(list(x.unique()))))
        return merged.reset_index()
    return None


def scorecard_lines(card: pd.DataFrame) -> dict[Any, list[tuple[str, str]]]:
    """Return, by feature, each value and its points as text."""
    lines: dict[Any, list[tuple[str, str]]] = {}
    for feature, value, points in card.itertuples(index=False):
        lines.setdefault(feature, []).append((_cell(value), f"{points:.2f}"))
    return lines


def _cell(value: Any) -> str:
    if pd.isna(value):
        return "missing"
    return f"{value:.10g}" if isinstance(value, float) else str(value)
