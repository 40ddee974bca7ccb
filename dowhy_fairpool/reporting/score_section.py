"""What the page says of the score itself: what it reads, its points, and people's reasons."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import Caveat, FairPoolError
from ..service.reasons import reason_names
from ..service.rule import DecisionRule
from ..structure.graphs import path_text, path_to
from ..structure.removal import Descendants, proxies_among
from ..tables.columns import match_columns
from .case import Case
from .plots import plot_contributions
from .scorecard_plot import plot_scorecard
from .style import picture
from .wording import contribution_sentence, in_words, number

_MAX_EXPLAINED = 20


def variables_read(case: Case) -> list[str]:
    """Return the experts' variables that the score reads."""
    variables = case.pool._state.panel.variables
    return list(match_columns(case.reads, variables, variables))


def proxies(case: Case) -> list[str]:
    """Return what the score reads that causes a protected variable, or shares a cause with one."""
    if case.is_of_pool:
        return list(case.pool.structure.proxies)
    return list(proxies_among(case.pool._state.panel, variables_read(case)))


def variable_table(case: Case) -> pd.DataFrame:
    """Return, for each variable, whether the score reads it, and what the experts say of it."""
    panel = case.pool._state.panel
    descendants = Descendants(panel)
    read = set(variables_read(case))
    statuses = case.pool.structure.variables["status"]
    lines = {}
    for name in sorted(panel.variables, key=lambda name: name not in read):
        if name == panel.target or (name in panel.latent and name not in read):
            continue
        answer = "yes" if name in read else "no"
        if name in read and name in panel.latent:
            answer = "if the table has it"
        elif case.is_of_pool and case.pool.adjusts and statuses[name] == "adjusted":
            answer = "in part"
        lines[case.names.variable(name)] = answer, _standing(case, descendants, name)
    modelled = match_columns(case.reads, panel.variables, panel.variables).values()
    for column in (column for column in case.reads if column not in modelled):
        lines[case.names.variable(column)] = "yes", "No expert models it, so twins keep it."
    return pd.DataFrame(list(lines.values()), list(lines), ["Is it read?", "What it is"])


def _standing(case: Case, descendants: Descendants, name: str) -> str:
    panel = case.pool._state.panel
    if name in panel.protected:
        return "It is protected."
    if name in panel.resolving:
        return "It was excused: what a protected variable does through it counts as legitimate."
    if name in panel.excluded:
        return "It was ruled out for the pool's scores."
    paths: dict[str, list[str]] = {}
    for expert, reached in descendants.reached.items():
        if name in reached:
            path = path_text(map(case.names.variable, path_to(reached, name)))
            paths.setdefault(path, []).append(expert)
    if not paths:
        exception = ", other than by an excused path" if panel.resolving else ""
        return f"No expert holds that a protected variable affects it{exception}."
    views = "; ".join(f"{path} according to {in_words(who)}" for path, who in paths.items())
    return f"A protected variable affects it: {views}."


def link_table(case: Case) -> pd.DataFrame:
    """Return the edges that some experts drew and others, who have both ends, did not."""
    pool = case.pool
    edges = pool.structure.edges
    edges = edges[edges["support"] < 1]
    read = set(variables_read(case))
    # The vote decides what a score reads only if that score drops what is affected.
    follows_the_vote = case.is_of_pool and not (pool.learning or pool.adjusts)
    lines = {}
    for source, end, support, status, reason in edges[
        ["source", "target", "support", "status", "reason"]
    ].itertuples(index=False):
        effect = f"It {'reads' if source in read else 'does not read'} {source}."
        lines[path_text([source, end])] = {
            "Support": f"{support:.0%}",
            "In this score": f"{status}: {reason}" if follows_the_vote else effect,
        }
    return pd.DataFrame(list(lines.values()), list(lines))


def expert_views(case: Case) -> dict[str, Any] | None:
    """Return each expert's weight and mean prediction, for a score that pools their opinions."""
    pool = case.pool
    if not case.is_of_pool or pool.learning:
        return None
    table = pool.weights.map(number).to_frame("Weight")
    # An average over one person is that person's score.
    if len(case.table) > 1:
        means = (
            pool.predict_experts(case.table).mul(case.weights / case.weights.sum(), axis=0).sum()
        )
        keys = [name if case.label is None else (name, case.label) for name in table.index]
        table["Average score"] = [number(means[key]) for key in keys]
    disagreement = pool.predict_distribution(case.table).disagreement()
    return {"table": table, "disagreement": np.average(disagreement, weights=case.weights)}


def scorecard_facts(case: Case) -> dict[str, Any] | None:
    """Return a scorecard's picture and, by feature, each value and its points as text."""
    learning = case.pool.learning
    if not (case.is_of_pool and learning and learning.additive and learning.features):
        return None
    card = case.pool.scorecard(case.label)
    lines: dict[str, list[tuple[str, str]]] = {}
    drawn = []
    for feature, value, points in card.itertuples(index=False):
        name = case.names.variable(feature)
        # A number's line must be exact, for the points to be added up by hand.
        text = case.names.value(feature, value, digits=10)
        lines.setdefault(name, []).append((text, f"{points:.2f}"))
        drawn.append((name, value if isinstance(value, float) else text, points))
    renamed = pd.DataFrame(drawn, columns=card.columns, dtype=object).astype({"points": float})
    return {"lines": lines, "picture": picture(plot_scorecard, renamed)}


def people_facts(case: Case, rows: list[Any]) -> tuple[dict[str, Any] | None, list[Caveat]]:
    """Return what the score reads of the people who were asked for, and the first ones' reasons."""
    table = case.table
    if unknown := [row for row in rows if isinstance(row, bool) or row not in table.index]:
        raise FairPoolError(f"The table has no row {unknown[0]!r}. Give labels from its index.")
    if not rows:
        return None, []
    positions = pd.Series(np.arange(len(table)), table.index).loc[rows].to_numpy()
    chosen = table.iloc[positions]
    cells = {
        case.names.variable(column): [case.names.value(column, cell) for cell in chosen[column]]
        for column in case.columns_read
    }
    decisions = {
        "Score": [number(score) for score in case.scores[positions]],
        "Selected": np.where(case.selected[positions], "yes", "no"),
    }
    if case.decision_rule is not None:
        decisions["Reasons for refusing"] = _rules_reasons(case, case.decision_rule, chosen)
    parts = [pd.DataFrame(each, range(len(chosen))) for each in (decisions, cells)]
    people = {"table": pd.concat(parts, axis=1).set_axis(chosen.index), "reasons": []}
    try:
        if case.is_of_pool:
            people["reasons"] = _reasons(case, chosen[:_MAX_EXPLAINED])
    except FairPoolError as error:
        statement = "the report gives no reasons for the scores"
        return people, [Caveat.of_refusal("no reasons", statement, error)]
    return people, []


def _rules_reasons(case: Case, rule: DecisionRule, people: pd.DataFrame) -> list[str]:
    """Return the reasons that each person would be given, by their readable names."""
    readable = reason_names([case.names.variable(name) for name in rule.features]).categories
    reasons = rule._decide_a_part(people, n_reasons=4).filter(like="reason_")
    renamed = reasons.apply(lambda column: column.cat.rename_categories(readable))
    return [", ".join(line.dropna()) for _, line in renamed.iterrows()]


def _reasons(case: Case, people: pd.DataFrame) -> list[tuple[Any, str, str | None]]:
    explained = case.pool.explain(people, label=case.label)
    reasons = []
    for row, line in explained.iterrows():
        own = line.drop("baseline").rename(case.names.variable)
        sentence = contribution_sentence(own, line["baseline"])
        if explained.attrs["sampled"]:
            largest = number(explained.attrs["standard_error"], 1)
            sentence += f" These shares are sampled, with a standard error of up to {largest}."
        reasons.append((row, sentence, picture(plot_contributions, own) if len(own) else None))
    return reasons
