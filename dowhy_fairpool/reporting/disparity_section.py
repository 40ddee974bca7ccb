"""What the report says of a traced disparity, and of compared policies."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import Caveat, FairPoolError
from ..evidence.goal import Goal
from ..evidence.thresholds import CHECKING
from ..fair_pool import FairPool
from ..policies.groups import Groups, group_name
from ..policies.observed import observed_disparity
from ..policies.outcomes import Measure, ScoreMeasure, TargetMeasure, outcome_in_words
from ..policies.study import POOLED, SHARED_CAUSES, TODAY, TOTAL, Study
from ..runtime.arrays import Array
from ..storage.document import repaired_mechanisms
from ..structure.graphs import by_name
from .disparity_tables import (
    QuestionInWords,
    baseline_of,
    beside_parts,
    by_size,
    check_comparison,
    check_parts,
    checked_against,
    left_out,
    lines_of,
    observed_in,
    path_name,
    policy_names,
    question_of,
    refuted_totals,
)
from .names import Names
from .wording import rounded

# An error below this share of a figure is rounding, and says nothing of how to round it.
_EXACT = 1e-9


class DisparityFacts(NamedTuple):
    """A traced disparity, in words and rounded figures."""

    question: QuestionInWords
    size: str
    is_lower: bool
    #: The pooled total with its sign, and its interval if it has one.
    total: str
    #: The name and the figure of the largest part, if any is not 0.
    largest: tuple[str, str] | None
    has_shared_causes: bool
    table: pd.DataFrame
    notes: dict[str, str]


class OwnDisparity(NamedTuple):
    """The disparity in the table itself, and the experts whose models miss it."""

    question: QuestionInWords
    size: str
    is_lower: bool
    margin: str
    #: By refuted expert, their total.
    refuted: dict[str, str]
    #: The trace or the comparison, checked against this table.
    checked: pd.DataFrame
    is_weighted: bool
    #: The shares of the group and the reference that have no outcome, if those can matter.
    lacking: tuple[str, ...]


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

    question: QuestionInWords
    higher_is_better: bool
    pooled: list[PolicyLine]
    by_expert: dict[str, list[PolicyLine]]
    has_absent_experts: bool


def own_disparity(
    pool: FairPool, result: pd.DataFrame, table: pd.DataFrame, weights: Array, names: Names
) -> OwnDisparity | None:
    """Return what the page's table says of the groups that a trace or a comparison is about."""
    attrs = result.attrs
    observed = observed_in(result)
    state = pool._state
    # Without the weights that the result was checked with, the page's table is other people.
    lacks_weights = observed is not None and observed.is_weighted and not np.ptp(weights)
    is_at_hand = "groups" in attrs and attrs.get("scored_by") in (None, pool.fingerprint)
    # Another predictor's scores are not at hand, and the table may have no outcomes.
    with suppress(FairPoolError):
        if is_at_hand and not lacks_weights:
            measure: Measure = TargetMeasure(pool.target, state.labels, attrs["label"])
            if attrs["scored_by"] is not None:
                measure = ScoreMeasure(pool, state.worlds(), attrs["label"])
            groups = Groups(*attrs["groups"])
            study = Study(state.experts, state.voting_rule.weights, groups, measure, 0, 0)
            observed = observed_disparity(study, table, weights)
    if observed is None:
        return None
    checked = checked_against(result, observed)
    return OwnDisparity(
        question=_question(pool, result, names),
        size=rounded(abs(observed.value), observed.error),
        is_lower=observed.value < 0,
        margin=rounded(CHECKING.z_95 * observed.error, observed.error),
        refuted={str(n): rounded(x, observed.error) for n, x in refuted_totals(checked).items()},
        checked=checked,
        is_weighted=observed.is_weighted,
        lacking=() if observed.is_of_everyone else tuple(f"{x:.0%}" for x in observed.lacking),
    )


def disparity_facts(pool: FairPool, parts: pd.DataFrame, names: Names) -> DisparityFacts:
    """Return what to say of the result of `trace_disparity`."""
    parts = by_size(check_parts(parts))
    refuted = refuted_totals(parts)
    errors, low, high = (beside_parts(parts, key) for key in ("error", "low", "high"))
    table = pd.DataFrame(
        {
            f"{name} (refuted)" if name in refuted else name: list(
                map(_with_interval, parts[name], errors[name], low[name], high[name])
            )
            for name in parts
        },
        [path_name(parts, line) for line in parts.index],
    )
    pooled = parts[POOLED].to_numpy()
    place = int(np.abs(pooled[:-1]).argmax()) if pooled[:-1].any() else None
    return DisparityFacts(
        question=_question(pool, parts, names),
        total=table[POOLED].iloc[-1],
        size=_figure(abs(parts[POOLED][TOTAL]), errors[POOLED][TOTAL]),
        is_lower=bool(parts[POOLED][TOTAL] < 0),
        largest=None if place is None else (table.index[place], table[POOLED].iloc[place]),
        has_shared_causes=bool(parts[POOLED].get(SHARED_CAUSES, 0)),
        table=table,
        notes=parts.attrs.get("notes", {}),
    )


def policy_facts(pool: FairPool, table: pd.DataFrame, names: Names) -> PolicyFacts:
    """Return what to say of the result of `compare_policies`."""
    policies = policy_names(check_comparison(table))
    refuted = refuted_totals(table)
    by_expert = {}
    for policy in policies:
        lines = lines_of(table, policy).drop(POOLED)
        today = lines_of(table, TODAY)
        by_expert[policy] = [
            _line(
                f"{name} (refuted)" if name in refuted else name,
                line,
                today.reindex([name]).iloc[0],
                policy,
            )
            for name, line in lines.iterrows()
        ]
    return PolicyFacts(
        question=_question(pool, table, names),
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


def _question(pool: FairPool, result: pd.DataFrame, names: Names) -> QuestionInWords:
    """Return what a result compares, with the page's names."""
    question = question_of(result)
    if (scored_by := result.attrs.get("scored_by")) is not None:
        whose = "this pool" if scored_by == pool.fingerprint else "another predictor"
        question = question._replace(measure=f"{question.measure} from {whose}")
    elif "label" in result.attrs:
        label = result.attrs["label"]
        label = None if label is None else names.value(pool.target, label)
        question = question._replace(measure=outcome_in_words(names.variable(pool.target), label))
    if "groups" not in result.attrs:
        return question
    group, reference = (
        group_name({names.variable(n): names.value(n, x) for n, x in values.items()})
        for values in result.attrs["groups"]
    )
    return question._replace(group=group, reference=reference)


def check_is_of(pool: FairPool, table: pd.DataFrame, option: str) -> None:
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


def unknown_origin(table: pd.DataFrame, what: str) -> list[Caveat]:
    """Return a caveat if a table has lost its ``attrs``, so that `check_is_of` cannot check it."""
    if "models" in table.attrs:
        return []
    statement = (
        f"the {what} does not record which experts it is of, and may have lost notes and intervals"
    )
    remedy = "Pass the result itself, or keep it with to_pickle: a CSV file drops its attrs."
    return [Caveat("unknown origin", statement, remedy)]


def check_direction(policies: pd.DataFrame | None, goal: Goal) -> None:
    """Refuse policies whose notes take the other direction for good than the page does."""
    if policies is None or goal.higher_is_better is None:
        return
    attrs = check_comparison(policies).attrs
    is_of_label = goal.label is None or attrs.get("label") == goal.label
    if is_of_label and attrs.get("higher_is_better") not in (None, goal.higher_is_better):
        raise FairPoolError(
            f"The page has higher_is_better={goal.higher_is_better}, but policies= was worked out "
            "with the opposite, and so says the wrong groups are worse off. Pass the same "
            "higher_is_better= to compare_policies."
        )


def _line(name: Any, line: pd.Series[Any], today: pd.Series[Any], policy: Any) -> PolicyLine:
    closed = "not measured" if pd.isna(line["disparity"]) else "not defined"
    if pd.notna(line["closed"]):
        closed = f"{round(100 * line['closed']):d}%"
    if pd.notna(line.get("closed_low")):
        closed += f" ({100 * line['closed_low']:.0f} to {100 * line['closed_high']:.0f})"
    ends = (line.get(f"disparity_{end}", np.nan) for end in ("low", "high"))
    note = line["note"] if isinstance(line["note"], str) else ""
    return PolicyLine(
        name=str(name),
        group=_mean(line["group"], today["group"], line["error"]),
        reference=_mean(line["reference"], today["reference"], line["error"]),
        disparity=_with_interval(line["disparity"], line["error"], *ends),
        closed="" if policy == TODAY else closed,
        note=note,
    )


def _mean(mean: float, today: float, error: float) -> str:
    """Write a group's mean, with its change from today."""
    change = mean - today
    if not abs(change) > _EXACT * abs(mean):
        return _figure(mean, error)
    return f"{_figure(mean, error)} ({'+' if change > 0 else ''}{_figure(change, error)})"


def _with_interval(value: float, error: float, low: float, high: float) -> str:
    if not high - low > _EXACT * abs(value):
        return _figure(value, error)
    return f"{_figure(value, error)} ({_figure(low, error)} to {_figure(high, error)})"


def _figure(value: float, error: float) -> str:
    return rounded(value, error if error > _EXACT * abs(value) else np.nan)
