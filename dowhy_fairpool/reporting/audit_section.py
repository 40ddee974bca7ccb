"""What the page says of an audit: decisions that would change, whom they favour, and how surely."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import pandas as pd

from ..errors import Caveat, FairPoolError, notes_among, sentence
from ..evidence.checks.findings import findings_table, largest_first
from ..evidence.decisions import CutOff, Direction
from ..evidence.flips import flip_table
from ..evidence.result import Audit
from ..fair_pool import FairPool
from ..runtime.arrays import Array
from ..scores.checking import findings_for
from .case import Case
from .names import Names
from .wording import per_hundred, rounded, shown


def flip_facts(audit: Audit, rule: CutOff, all_paths: bool = False) -> dict[str, Any] | None:
    """Return the flips in the least favourable world."""
    flips = flip_table(audit.decisions.worlds(all_paths), rule)
    if flips["flip_rate"].isna().all():
        return None
    worst = cast(Any, flips["flip_rate"].idxmax())
    n_rows = audit.summary["n_rows"].to_dict()
    selected = flips["selected"][worst]
    losing = flips["selected_flip_rate"].dropna()
    return {
        "expert": worst,
        "flips": per_hundred(flips["flip_rate"][worst], n_rows[worst]),
        "selected": per_hundred(selected, n_rows[worst]),
        "cut_off": flips["cut_off"][worst],
        "losing": per_hundred(losing.max(), selected * n_rows[worst]) if len(losing) else None,
        "losing_expert": losing.idxmax() if len(losing) else None,
        "unmeasured": list(flips.index[flips["flip_rate"].isna()]),
        "by_expert": {
            name: per_hundred(rate, n_rows[name])
            for name, rate in flips["flip_rate"].to_dict().items()
        },
    }


def direction_facts(case: Case, audit: Audit, all_paths: bool = False) -> dict[str, Any] | None:
    """Return whom the score favours and by how much, in the world where that is most."""
    has_paths = not all_paths or case.pool.structure.resolving
    worlds = audit.decisions.worlds(all_paths) if has_paths else {}
    found = {name: world.direction(case.rule.goal) for name, world in worlds.items() if world}
    found = {name: each for name, each in found.items() if each.favours is not None}
    if not found:
        return None
    expert = max(found, key=lambda name: found[name].rank_bias)
    worst = found[expert]
    favoured = {name: _telling(case, each, each.favours) for name, each in found.items()}
    return {
        "expert": expert,
        "favours": case.names.setting(favoured[expert]),
        "least": case.names.setting(_telling(case, worst, worst.least_favoured)),
        "percentiles": rounded(100 * worst.rank_bias, 0.1),
        "others": {
            name: case.names.setting(values)
            for name, values in favoured.items()
            if not values.items() <= favoured[expert].items()
        },
    }


def _telling(case: Case, direction: Direction, setting: Any) -> dict[str, Any]:
    """Return a setting's values, without the variables that make no difference."""
    protected = case.pool.structure.protected
    values = setting if len(protected) > 1 else {protected[0]: setting}
    return {name: value for name, value in values.items() if name not in direction.irrelevant}


def certainty_facts(audit: Audit) -> dict[str, Any] | None:
    """Return the worst world's rank gap, with its upper bound and any floor that is above it."""
    summary = audit.summary
    if summary["rank_gap"].isna().all():
        return None
    worst = summary.loc[[summary["rank_gap"].idxmax()]].iloc[0]
    bounds = summary.dropna(subset="rank_gap")["rank_gap_upper"]
    floor = None
    if audit.contradicted:
        floors = summary.loc[audit.contradicted].sort_values("rank_gap_floor").iloc[-1]
        floor = {
            "expert": floors.name,
            "least": rounded(floors["rank_gap_floor"], floors["rank_gap_floor_error"]),
            "audited": rounded(floors["rank_gap"], floors["rank_gap_error"]),
        }
    return {
        "gap": rounded(worst["rank_gap"], worst["rank_gap_error"]),
        "all_paths": rounded(summary["rank_gap_all_paths"].max(), worst["rank_gap_error"]),
        "upper": None if bounds.isna().any() else rounded(bounds.max(), 0.001),
        "floor": floor,
    }


def audit_table(case: Case, audit: Audit) -> pd.DataFrame:
    """Return an audit's summary, with each figure rounded to its error."""
    flips = (flip_facts(audit, case.rule) or {}).get("by_expert", {})
    lines = {}
    for name, line in audit.summary.to_dict("index").items():
        lines[name] = {
            "Other decision, in 100": flips.get(name, "not measured"),
            "Rank gap": rounded(line["rank_gap"], line["rank_gap_error"]),
            "Over all paths": rounded(line["rank_gap_all_paths"], line["rank_gap_error"]),
            "Floor": rounded(line["rank_gap_floor"], line["rank_gap_floor_error"]),
            "Upper bound": rounded(line["rank_gap_upper"], line["rank_gap_error"]),
            "Average gap": rounded(line["mean_gap"], line["mean_gap_error"]),
            "Largest gap": rounded(line["max_gap"], line["max_gap"] / 10),
            "People": f"{line['n_rows']:,}",
        }
    table = pd.DataFrame.from_dict(lines, orient="index")
    if not case.pool.structure.resolving:
        table = table.drop(columns="Over all paths")
    return table if audit.confidence else table.drop(columns="Upper bound")


def caveat_sentences(
    caveats: Iterable[Caveat], experts: list[str], names: Names
) -> list[tuple[str, str]]:
    """Return the kind of figure that each caveat bears on, and its sentence."""
    named = (replace(each, experts=list(map(names.expert, each.experts))) for each in caveats)
    notes = notes_among(named, list(map(names.expert, experts)), names.variable)
    return [(figure, sentence(note)) for note, figure in notes.items()]


def expert_findings(
    pool: FairPool,
    table: pd.DataFrame,
    weights: Array,
    names: Names,
    audit: Audit | None = None,
    reads: Collection[str] = (),
) -> pd.DataFrame | None:
    """Return what `FairPool.check` finds, with shared findings merged. None if it cannot check."""

    def audit_of_rows() -> Audit | None:
        return None if audit is None or audit.simulated else audit

    with suppress(FairPoolError):
        found, _ = findings_for(pool._state, table, weights, audit_of_rows, reads)
        found = [each.for_readers() for each in largest_first(found)]
        findings = findings_table(found)
        findings["meaning"] = [sentence(each.note(names.variable)) for each in found]
        # The largest comes first, and speaks for the others.
        alike = findings.groupby(["variable", "check"], sort=False)
        experts = alike["expert"].agg(lambda each: shown(list(each.unique())))
        return alike.first().assign(expert=experts).reset_index()
    return None
