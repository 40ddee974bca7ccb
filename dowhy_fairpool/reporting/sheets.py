"""What only the two sheets to sign need: the limits' verdicts, and tables that are cut to fit."""

from __future__ import annotations

from typing import Any, NamedTuple

import pandas as pd

from ..counterfactuals.worlds import MAX_VALUES_COMPARED
from ..errors import FairPoolError, no_warnings
from ..evidence import limits
from ..evidence.result import Audit
from .audit_section import caveat_sentences, flip_facts
from .case import Case
from .groups_section import GroupFacts
from .wording import rounded, shown

_MAX_GROUP_LINES = 10
_GROUP_COLUMNS = ["People", "Selected", "Impact ratio", "Would gain", "Would lose"]
_GAPS = {
    "max_rank_gap": "A person's rank moves by at most {} on average",
    "max_gap": "A person's score moves by at most {} on average",
    "max_rank_bias": "No group ranks higher by more than {} on average",
}


class LimitLine(NamedTuple):
    """One stated limit, in the page's words."""

    limit: str
    found: str
    verdict: str
    sentences: list[str]
    #: Whether it rests on the experts' twins, whose caveats the summary gives.
    is_gap: bool


def limit_facts(case: Case, audit: Audit | None) -> list[LimitLine]:
    """Return each limit that the score was made within, and whether these people meet it."""
    if audit is None:
        return []
    lines = limits.limit_lines(audit.summary, audit.decisions, audit.caveats, case.rule)
    return [_in_words(case, line, list(audit.summary.index)) for line in lines]


def _in_words(case: Case, line: limits.Line, experts: list[str]) -> LimitLine:
    names = case.names
    is_gap = line.option in _GAPS
    if is_gap:
        limit = _GAPS[line.option].format(shown(line.limit)) if line.limit else "No score changes"
        whose = f", according to {names.expert(line.of)}" if line.figure > 0 else ""
    else:
        variable = "" if line.of is None else f" by {names.variable(line.of)}"
        limit = f"Every impact ratio{variable} is at least {shown(line.limit)}"
        whose = "" if line.group is None else f", for “{names.value(line.of, line.group)}”"
    # Enough digits to tell each end of the interval from the limit.
    error = min(0.01, line.high - line.low, *(abs(x - line.limit) for x in (line.low, line.high)))
    figure, low, high = (rounded(x, error) for x in (line.figure, line.low, line.high))
    found = f"{figure} ({low} to {high}){whose}" if line.high > line.low else figure
    if line.low > line.figure:
        found = f"at least {low}, as the table itself shows, though {figure}{whose}"
    own = [each for each in line.caveats if not is_gap or each.code == "no bound"]
    sentences = [text for _, text in caveat_sentences(own, experts, names)]
    return LimitLine(limit, found, line.verdict, sentences, is_gap)


def lowest_groups(groups: GroupFacts | None) -> dict[str, Any] | None:
    """Return one table of the single variables' groups, with those of the lowest ratios."""
    tables = [
        each.table[_GROUP_COLUMNS].add_prefix(f"{each.heading}: ", axis=0)
        for each in (groups.tables if groups else ())
        if len(each.table) and not each.is_combined
    ]
    if not tables:
        return None
    table = pd.concat(tables)
    # A ratio's text starts with its value, and "not measured" sorts last.
    lowest = table["Impact ratio"].to_numpy().argsort(kind="stable")[:_MAX_GROUP_LINES]
    return {"table": table.iloc[sorted(lowest)], "n_left_out": len(table) - len(lowest)}


def distorted_features(case: Case) -> dict[str, Any] | None:
    """Return the features that a limit turned or inflated, and the table of all effects."""
    learning = case.pool.learning if case.is_of_pool else None
    if learning is None or learning.effects is None or not len(learning.effects):
        return None
    effects = learning.effects
    lines = {
        case.names.variable(name): {
            "Own effect": rounded(own, error),
            "Its error": rounded(error, error),
            "In this score": rounded(in_score, error),
            "Status": status,
        }
        for name, own, error, in_score, status in effects.itertuples()
    }
    by_status = {x: list(effects.index[effects["status"] == x]) for x in ("turned", "inflated")}
    return by_status | {"table": pd.DataFrame.from_dict(lines, orient="index")}


def without_extremes(case: Case, audit: Audit | None) -> dict[str, Any] | None:
    """Return the flips if twins do not take a protected number's lowest and highest value.

    A few odd entries can put those far from anyone, and a person counts by their furthest twin.
    """
    flips = audit and flip_facts(audit, case.rule)
    if not (audit and flips and audit.subject and audit.values) or flips["flips"] == "0":
        return None
    chosen = audit.subject.chosen_values or {}
    expert = case.pool._state.experts[flips["expert"]]
    compared = {
        name: values
        for name, values in audit.values[flips["expert"]].items()
        if name not in chosen and not expert.domain(name).size and len(values) > 3
        if (outcomes := expert.mechanisms[name].outcomes) is None
        or len(outcomes) > MAX_VALUES_COMPARED
    }
    if not compared:
        return None
    try:
        with no_warnings():
            inner = case.pool.audit(
                None if audit.simulated else case.table,
                predictor=case.predictor,
                label=case.label,
                values={**chosen, **{name: values[1:-1] for name, values in compared.items()}},
                n_draws=audit.subject.n_draws,
                twin_correlation=audit.subject.twin_correlation,
                unrecoverable="skip",
                population_weight=None if audit.simulated else case.weights,
            )
    except FairPoolError:
        inner = None
    found = inner and flip_facts(inner, case.rule)
    ends = {
        case.names.variable(name): [case.names.value(name, values[at]) for at in (0, -1, 1, -2)]
        for name, values in compared.items()
    }
    return {"ends": ends, "flips": found["flips"] if found else None}
