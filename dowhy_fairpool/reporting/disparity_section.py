"""What the report says of a traced disparity, and of compared policies."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import FairPoolError
from ..fair_pool import FairPool
from ..policies.study import POOLED, SHARED_CAUSES, TODAY, TOTAL
from ..storage.document import repaired_mechanisms
from ..structure.graphs import by_name
from .disparity_tables import (
    Question,
    baseline_of,
    by_size,
    check_comparison,
    check_parts,
    left_out,
    lines_of,
    path_name,
    policy_names,
    question_of,
)
from .wording import rounded

# An error below this share of a figure is rounding, and says nothing of how to round it.
_EXACT = 1e-9


class DisparityFacts(NamedTuple):
    """A traced disparity, in words and rounded figures."""

    question: Question
    size: str
    is_lower: bool
    #: The name and the figure of the largest part, if any is not 0.
    largest: tuple[str, str] | None
    has_shared_causes: bool
    table: pd.DataFrame
    notes: dict[str, str]


class PolicyLine(NamedTuple):
    """One policy in one expert's world, or pooled, in rounded figures."""

    name: str
    group: str
    reference: str
    disparity: str
    closed: str
    note: str


class PolicyFacts(NamedTuple):
    """Compared policies."""

    question: Question
    higher_is_better: bool
    pooled: list[PolicyLine]
    by_expert: dict[str, list[PolicyLine]]
    has_absent_experts: bool


def disparity_facts(pool: FairPool, parts: pd.DataFrame) -> DisparityFacts:
    """Return what to say of the result of `trace_disparity`."""
    parts = by_size(check_parts(parts))
    _check_is_of(pool, parts, "disparity")
    errors = pd.DataFrame(parts.attrs.get("error", {})).reindex_like(parts)
    table = pd.DataFrame(
        {name: list(map(_figure, parts[name], errors[name])) for name in parts},
        [path_name(parts, line) for line in parts.index],
    )
    pooled = parts[POOLED].to_numpy()
    place = int(np.abs(pooled[:-1]).argmax()) if pooled[:-1].any() else None
    question = question_of(parts)
    if (scored_by := parts.attrs.get("scored_by")) is not None:
        whose = "this pool" if scored_by == pool.fingerprint else "another predictor"
        question = question._replace(measure=f"{question.measure} from {whose}")
    return DisparityFacts(
        question=question,
        size=_figure(abs(parts[POOLED][TOTAL]), errors[POOLED][TOTAL]),
        is_lower=bool(parts[POOLED][TOTAL] < 0),
        largest=None if place is None else (table.index[place], table[POOLED].iloc[place]),
        has_shared_causes=bool(parts[POOLED].get(SHARED_CAUSES, 0)),
        table=table,
        notes=parts.attrs.get("notes", {}),
    )


def policy_facts(pool: FairPool, table: pd.DataFrame) -> PolicyFacts:
    """Return what to say of the result of `compare_policies`."""
    policies = policy_names(check_comparison(table))
    _check_is_of(pool, table, "policies")
    by_expert = {}
    for policy in policies:
        lines = lines_of(table, policy).drop(POOLED)
        today = lines_of(table, TODAY)
        by_expert[policy] = [
            _line(name, line, today.reindex([name]).iloc[0], policy)
            for name, line in lines.iterrows()
        ]
    return PolicyFacts(
        question=question_of(table),
        higher_is_better=table.attrs.get("higher_is_better", True),
        pooled=[
            _line(policy, lines_of(table, policy).T[POOLED], baseline_of(table, policy), policy)
            for policy in policies
        ],
        by_expert=by_expert,
        has_absent_experts=any(left_out(table, policy) for policy in policies),
    )


def repaired_in(pool: FairPool) -> list[str]:
    """Return the variables that a policy has repaired in some expert's model."""
    return by_name({mechanism.repair.node for _, mechanism in repaired_mechanisms(pool._state)})


def _check_is_of(pool: FairPool, table: pd.DataFrame, option: str) -> None:
    """Refuse figures that the page would credit to the wrong experts."""
    own = {
        "target": pool.target,
        "weights": pool.settings["weights"],
        "models": {name: expert.digest for name, expert in pool._state.experts.items()},
    }
    if any(table.attrs.get(key, value) != value for key, value in own.items()):
        raise FairPoolError(
            f"{option}= was worked out for another target, other experts or other weights. Work "
            "it out with this pool."
        )


def _line(name: Any, line: pd.Series[Any], today: pd.Series[Any], policy: Any) -> PolicyLine:
    closed = "not measured" if pd.isna(line["closed"]) else f"{round(100 * line['closed']):d}%"
    note = line["note"] if isinstance(line["note"], str) else ""
    return PolicyLine(
        name=str(name),
        group=_mean(line["group"], today["group"], line["error"]),
        reference=_mean(line["reference"], today["reference"], line["error"]),
        disparity=_figure(line["disparity"], line["error"]),
        closed="" if policy == TODAY else closed,
        note=note,
    )


def _mean(mean: float, today: float, error: float) -> str:
    """Write a group's mean, with its change from today."""
    change = mean - today
    if not abs(change) > _EXACT * abs(mean):
        return _figure(mean, error)
    return f"{_figure(mean, error)} ({'+' if change > 0 else ''}{_figure(change, error)})"


def _figure(value: float, error: float) -> str:
    return rounded(value, error if error > _EXACT * abs(value) else np.nan)
