"""What the page says of the leading disputes: each as a question that an expert can answer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import Caveat, FairPoolError, notes_among, sentence
from ..evidence.thresholds import CHECKING
from .case import Case
from .disputes_plot import check_disputes, plot_disputes
from .names import Names
from .style import picture
from .wording import in_words, rounded, shown

_N_QUESTIONS = 3
_ANSWERS = {
    "->": "{0} affects {1}",
    "<-": "{1} affects {0}",
    "<->": "They share a hidden cause",
    "none": "No direct link",
}
_ROWS_SAY = {"refuted": "refute it", "allowed": "do not refute it", "not tested": "not tested"}


class Question(NamedTuple):
    """One dispute. Its table has a line for each answer, and its notes are by answer too."""

    text: str
    answers: pd.DataFrame
    notes: dict[str, str]


class DisputeFacts(NamedTuple):
    """All that the page says of a table of disputes."""

    n_disputes: int
    questions: list[Question]
    #: Whom the table's decisions select, and the share that noise changes; if any were measured.
    decision: str
    noise: str
    #: The sentences that bear on every measured figure.
    caveats: list[str]
    picture: str


def dispute_facts(case: Case, table: Any) -> DisputeFacts:
    """Return what to say of the result of `FairPool.disputes`."""
    attrs = check_disputes(table).attrs
    if "fingerprint" not in attrs:
        raise FairPoolError(
            "disputes= does not record which pool it is of, as after a CSV file. Give "
            "pool.disputes(train) itself, or keep it with to_pickle."
        )
    if attrs["fingerprint"] != case.pool.fingerprint or not case.is_of_pool:
        raise FairPoolError(
            "disputes= was worked out for another score, whose stakes differ. Give the result of "
            "disputes for the pool that the page is about."
        )
    names = case.names
    by_pair = [lines for _, lines in table.groupby(["first", "second"], sort=False)]
    noise = table["decisions_noise"].max()
    top = attrs["top"]
    share = f"{top:,.0f}" if top > 1 else f"{shown(100 * top)}%"
    label = attrs["label"]
    score = "score" if label is None else f"score for “{names.value(case.pool.target, label)}”"
    end = "highest" if attrs["sign"] > 0 else "lowest"
    of_all = [each for each in attrs["shared_caveats"] if each.code != "default label"]
    share_on_page = np.average(case.selected, weights=case.weights)
    is_same_goal = (label, attrs["sign"]) == (case.label, case.rule.goal.sign)
    is_same_share = (
        top == case.rule.top or abs(share_on_page - top) <= CHECKING.max_share_difference
    )
    is_measured = table["decisions_changed"].notna().any()
    if is_measured and not (is_same_goal and is_same_share):
        text = "the rest of this page is about another decision, whose stakes may differ"
        of_all.insert(0, Caveat("unequal shares", text))
    shared = notes_among(of_all, list(case.pool._state.experts), names.variable)
    return DisputeFacts(
        n_disputes=len(by_pair),
        questions=[_question(lines, names, attrs["caveats"]) for lines in by_pair[:_N_QUESTIONS]],
        decision=f"the {share} with the {end} {score}" if is_measured else "",
        noise="" if pd.isna(noise) else f"{100 * noise:.1f}%",
        caveats=list(map(sentence, shared)),
        picture=picture(plot_disputes, table, names=names.of_variables) if len(table) else "",
    )


def _question(
    lines: pd.DataFrame, names: Names, caveats: Mapping[Any, Sequence[Caveat]]
) -> Question:
    pair = [names.variable(lines[end].iloc[0]) for end in ("first", "second")]
    sides = set(lines["side"])
    options = {
        "->": "does {0} affect {1}",
        "<-": "does {1} affect {0}",
        "<->": "do {0} and {1} share a hidden cause",
    }
    text = ", or ".join(option.format(*pair) for side, option in options.items() if side in sides)
    cells = []
    notes = {}
    answers = [_ANSWERS[side].format(*pair) for side in lines["side"]]
    for answer, (_, line) in zip(answers, lines.iterrows(), strict=True):
        changed = line["decisions_changed"]
        accuracy = _signed(line["accuracy_change"], line["accuracy_change_error"])
        if pd.notna(error := line["accuracy_change_error"]) and error > 0:
            accuracy += f" (standard error {rounded(error, error)})"
        features = [
            f"{verb} {names.variables(line[column])}"
            for verb, column in (("gains", "features_gained"), ("loses", "features_lost"))
            if line[column]
        ]
        cells.append(
            {
                "Drawn by": in_words(line["drawn_by"]),
                "The rows": _ROWS_SAY[line["rows_say"]],
                "Decisions that change": "not measured" if pd.isna(changed) else f"{changed:.1%}",
                f"Change of {line['metric']}": accuracy,
                "Change of rank gap": _signed(line["rank_gap_change"], 0.001),
                "The guaranteed score": "; ".join(features) or "reads the same",
            }
        )
        own = caveats.get((line["first"], line["second"], *line["drawn_by"]), ())
        # The page says once that only the leading sides are measured in full.
        if said := [x.note(names.variable) for x in own if x.code != "other sides lead"]:
            notes[answer] = "; ".join(dict.fromkeys(said))
    return Question(f"D{text[1:]}?", pd.DataFrame(cells, answers), notes)


def _signed(change: float, error: float) -> str:
    text = rounded(change, error)
    return f"+{text}" if change > 0 and text != "0" else text
