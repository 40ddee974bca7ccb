"""What must hold of decisions: by group, beside another score, and over all paths."""

import numpy as np
import pandas as pd
from sklearn.metrics import r2_score, roc_auc_score

from . import fairness, tolerances
from .public_path import scores_of

TOP = 0.3
BANDS = {"B": [40]}


def goal_of(problem):
    """Return the label, and whether a high score is good. For a third of the seeds it is not."""
    return {
        "label": problem.labels and problem.labels[-1],
        "higher_is_better": problem.seed % 3 > 0,
    }


def _has_ages(problem):
    return "B" in problem.world.protected and problem.world.variables["B"].kind == "age"


def counts_groups_by_hand(problem, learned, people, weights, audit):
    """Each group's rates are those of plain pandas, and its interval holds its ratio."""
    goal = goal_of(problem)
    sign = 1 if goal["higher_is_better"] else -1
    scores = sign * scores_of(learned, people, problem.labels)[:, -1]
    selected = audit.flips(top=TOP, by_row=True, **goal)["selected"].to_numpy(bool)
    if not selected.all() and scores[selected].min() <= scores[~selected].max():
        yield "someone is selected ahead of a person with a better score"
    bands = BANDS if _has_ages(problem) else None
    groups = audit.flips(top=TOP, by_group=True, bands=bands, **goal).loc["first"]

    def rate(among):
        return np.average(selected[among], weights=weights[among]) if among.any() else np.nan

    members = {("A", label): people["A"] == label for label in people["A"].unique()}
    if bands:
        members |= {("B", "under 40"): people["B"] < 40, ("B", "40 or more"): people["B"] >= 40}
    lines = groups.to_dict("index")
    for group, is_member in members.items():
        wanted = {"selected": rate(is_member.to_numpy())}
        if problem.labels and len(problem.labels) == 2:
            is_good = (people["Y"] == goal["label"]) == goal["higher_is_better"]
            wanted["true_positive_rate"] = rate((is_member & is_good).to_numpy())
            wanted["false_positive_rate"] = rate((is_member & ~is_good).to_numpy())
        for figure, value in wanted.items():
            if not np.isclose(lines[group][figure], value, tolerances.BY_HAND, equal_nan=True):
                yield f"{figure} of {group} is {lines[group][figure]}, and by hand {value}"
    low, ratio, high = (groups[f"impact_ratio{end}"] for end in ("_low", "", "_high"))
    if ((low > ratio + tolerances.ROUNDING) | (ratio > high + tolerances.ROUNDING)).any():
        yield "an impact ratio lies outside its own interval"


def compares_as_by_hand(problem, learned, people, weights):
    """A score differs in nothing from a copy of itself, and has scikit-learn's accuracy."""
    goal = goal_of(problem)

    def copy(table):
        return pd.Series(scores_of(learned, table, problem.labels)[:, -1], table.index)

    table = learned.compare(
        {"copy": copy},
        people,
        top=TOP,
        values=problem.learn_options.get("values"),
        population_weight=weights,
        **goal,
    )
    own, other = table.loc["this pool"], table.loc["copy"]
    for figure in ("changed", "accuracy_difference", "accuracy_difference_error"):
        if abs(other[figure]) > tolerances.ROUNDING:
            yield f"against a copy of itself, {figure} is {other[figure]}"
    ratios = table["least_impact_ratio"]
    if not np.isclose(*ratios, tolerances.BY_HAND, equal_nan=True):
        yield "a copy of the score has another least impact ratio"
    outcomes = people["Y"] == goal["label"] if problem.labels else people["Y"]
    if outcomes.nunique() > 1:
        metric = roc_auc_score if problem.labels else r2_score
        by_hand = metric(outcomes, copy(people), sample_weight=weights)
        if not np.isclose(own["accuracy"], by_hand, tolerances.BY_HAND):
            yield f"compare gives an accuracy of {own['accuracy']}, and scikit-learn {by_hand}"


def gaps_over_all_paths(problem, learned, audit):
    """Return the stated and the true rank gap when no path is excused."""
    people = problem.with_twins
    scores = scores_of(learned, people.table, problem.labels)
    twins = [scores_of(learned, table, problem.labels) for table in people.twins_over_all_paths]
    true = fairness.true_rank_gap(scores, twins, people.population)
    return float(audit.summary["rank_gap_all_paths"].max()), true
