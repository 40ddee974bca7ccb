"""What the page says of other scores, on the same people and twins."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from ..errors import Caveat, FairPoolError
from ..evidence.auditor import AuditOptions
from ..evidence.comparison import Audited, audit_each, comparison_of
from ..evidence.groups import Bands
from ..evidence.result import Audit
from ..evidence.thresholds import CHECKING
from .audit_section import caveat_sentences
from .case import Case
from .comparison_plot import plot_comparison
from .groups_section import ratio_text
from .style import picture
from .wording import per_hundred, percent, rounded

_MAX_ON_SHEET = 5


class Rival(NamedTuple):
    """Another score, in the summary's words."""

    name: str
    #: "more", "less" or "unclear"; None if accuracy was not measured.
    own_accuracy: str | None
    accuracy: str
    flips: str
    flips_over_all_paths: str
    least_ratio: str
    changed: str
    #: Its own caveats on who is selected, and whether it has others that the first score lacks.
    on_the_decision: list[str]
    has_caveats: bool


class ComparisonFacts(NamedTuple):
    """The table, its picture, and each score's columns and caveats."""

    metric: str
    #: Whether each score's cut-off is set to select one share.
    is_by_share: bool
    own_accuracy: str
    rivals: list[Rival]
    table: pd.DataFrame
    #: The leading figures of the first few scores, with a line for each score.
    in_short: pd.DataFrame
    picture: str
    reads: dict[str, str]
    sentences: dict[str, list[str]]
    #: Those of all scores.
    caveats: list[Caveat]


def comparison_facts(
    case: Case, own_name: str, others: dict[str, Any], audit: Audit | None, bands: Bands
) -> ComparisonFacts:
    """Measure the other scores on the twins of the page's own audit."""
    if audit is None or audit.simulated or audit.subject is None:
        raise FairPoolError(
            "compare= needs twins of the table's own people, and the page has none. Give a table "
            "that pool.audit accepts, and no audit of simulated people."
        )
    subject = audit.subject
    worlds = replace(
        case.pool._state.worlds(subject.chosen_values, subject.n_draws),
        seed=subject.seed,
        twin_correlation=subject.twin_correlation,
        unknown_is_missing=case.predict.unknown_is_missing,
    )
    options = AuditOptions(case.table, case.weights, skip="all", goal=case.rule.goal)
    audits = {own_name: Audited(audit, case.columns_read)} | audit_each(others, worlds, options)
    is_of_rule = case.decision_rule is not None
    table, caveats = comparison_of(audits, case.rule, bands, is_own_cut_off=is_of_rule)
    experts = list(audit.summary.index)
    lines = {str(name): line for name, line in table.iterrows()}
    sentences = {
        str(name): caveat_sentences(each, experts, case.names) for name, each in caveats.items()
    }
    particular = {
        name: [each for each in own if each not in sentences[own_name]]
        for name, own in sentences.items()
    }
    cells = {name: _cells(case, line, name == own_name) for name, line in lines.items()}
    n_rows = len(case.table)
    in_short = {
        name: {
            line["metric"]: rounded(line["accuracy"], 0.001),
            "Selected": percent(line["selected"], n_rows),
            "Other decision": percent(line["flip_rate"], n_rows),
            "Rank gap": rounded(line["rank_gap"], 0.001),
            "Least impact ratio": rounded(line["least_impact_ratio"], 0.01),
        }
        for name, line in list(lines.items())[:_MAX_ON_SHEET]
    }
    rivals = [
        Rival(
            name=name,
            own_accuracy=_how_accurate_is_the_first(line),
            accuracy=rounded(line["accuracy"], 0.001),
            flips=per_hundred(line["flip_rate"], n_rows),
            flips_over_all_paths=per_hundred(line["flip_rate_all_paths"], n_rows),
            least_ratio=rounded(line["least_impact_ratio"], 0.01),
            changed=per_hundred(line["changed"], n_rows),
            on_the_decision=[text for about, text in particular[name] if about == "decision"],
            has_caveats=any(about != "decision" for about, _ in particular[name]),
        )
        for name, line in lines.items()
        if name != own_name
    ]
    return ComparisonFacts(
        metric=table["metric"].iloc[0],
        is_by_share=case.rule.top is not None or (is_of_rule and 0 < table["selected"].iloc[0] < 1),
        own_accuracy=rounded(table["accuracy"].iloc[0], 0.001),
        rivals=rivals,
        table=pd.DataFrame(cells),
        in_short=pd.DataFrame.from_dict(in_short, orient="index"),
        picture=picture(plot_comparison, table),
        reads={name: case.names.variables(line["reads"]) for name, line in lines.items()},
        sentences={name: [text for _, text in each] for name, each in sentences.items()},
        caveats=[each for own in caveats.values() for each in own],
    )


def _how_accurate_is_the_first(line: pd.Series[Any]) -> str | None:
    difference = line["accuracy_difference"]
    if pd.isna(difference):
        return None
    if abs(difference) <= CHECKING.z_95 * line["accuracy_difference_error"]:
        return "unclear"
    return "less" if difference > 0 else "more"


def _cells(case: Case, line: pd.Series[Any], is_own: bool) -> dict[str, str]:
    n_rows = len(case.table)
    error = line["accuracy_difference_error"]
    difference = "not measured"
    if pd.notna(error):
        sign = "+" if line["accuracy_difference"] > 0 else ""
        margin = rounded(CHECKING.z_95 * error, error)
        difference = f"{sign}{rounded(line['accuracy_difference'], error)} ± {margin}"
    cells = {
        f"Accuracy ({line['metric']})": rounded(line["accuracy"], 0.001),
        "Difference in accuracy, with its 95% margin": "" if is_own else difference,
        "People who are selected": percent(line["selected"], n_rows),
        "People whose twin gets the other decision": percent(line["flip_rate"], n_rows),
    }
    if case.pool.structure.resolving:
        cells["The same, counting excused paths"] = percent(line["flip_rate_all_paths"], n_rows)
    ratio = line[["least_impact_ratio", "least_impact_ratio_low", "least_impact_ratio_high"]]
    return cells | {
        "Selected people whose twin is not": percent(
            line["selected_flip_rate"], n_rows * line["selected"]
        ),
        "Rank gap": rounded(line["rank_gap"], 0.001),
        "Least impact ratio, with its 95% interval": ratio_text(*ratio),
        "Decisions that differ from the first score's": ""
        if is_own
        else percent(line["changed"], n_rows),
    }
