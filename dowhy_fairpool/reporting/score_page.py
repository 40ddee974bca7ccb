"""The page on a score."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import Caveat, FairPoolError, merged, no_warnings
from ..evidence.comparison import THIS_POOL, check_scores
from ..evidence.decisions import check_cut_off
from ..evidence.flips import extreme_cut_offs
from ..evidence.goal import Goal, choose_label
from ..evidence.groups import Bands, check_bands
from ..evidence.predictors import facts_of, goal_for, population_for, stated_by
from ..evidence.result import Audit
from ..fair_pool import FairPool
from ..runtime.memo import caching_means
from ..scores.pool_caveats import pool_caveats
from ..service.rule import DecisionRule
from ..tables.columns import check_table
from . import audit_section, score_section, sheets
from .accuracy_section import AccuracyFacts, accuracy_facts
from .case import Case, audit_mismatch
from .comparison_section import comparison_facts
from .disparity_page import disparity_sections
from .disparity_section import (
    check_direction,
)
from .disputes_section import dispute_facts
from .frontier_plot import check_frontier, plot_frontier
from .graph_plot import plot_graphs
from .groups_section import group_facts
from .names import Names
from .page import PageOptions, domains_of, render
from .plots import plot_audit
from .sensitivity_section import sensitivity_facts
from .style import picture

_MAX_DRAWN = 60
# The appendix gives each finding with its remedy, so a caveat that sums them up would repeat them.
_SUMMING_UP = ("contradicted twins", "floor above gap", "small group")
# The page takes these from `Learning.effects`, which a saved pool keeps.
_OF_EFFECTS = ("reversed feature", "inflated feature")


class ScoreOptions(NamedTuple):
    """The options of `write_report` that are about a score."""

    audit: Audit | None
    top: float | None
    threshold: float | None
    label: Any
    frontier: pd.DataFrame | None
    compare: Mapping[str, Any] | None
    predictor: Any
    sensitivity: pd.DataFrame | None
    disputes: pd.DataFrame | None
    bands: Bands | None
    rows: list[Any] | None


def score_page(
    source: Any, table: pd.DataFrame, shared: PageOptions, options: ScoreOptions
) -> tuple[str, list[Caveat]]:
    """Return the page's HTML, and the caveats of which the user has not been warned before."""
    with caching_means():
        case, given, caveats = _read_case(source, table, shared, options)
        pool = case.pool
        domains = case.names.domains
        protected = {name: domains[name] for name in pool.structure.protected if name in domains}
        stated = case.predict.stated
        cuts = check_bands(stated.bands if options.bands is None else options.bands, protected)
        own_name = THIS_POOL if case.is_of_pool else "this score"
        others = None if options.compare is None else check_scores(options.compare, own_name)
        frontier = None if options.frontier is None else check_frontier(options.frontier)
        check_direction(shared.policies, case.rule.goal)
        disputes = None if options.disputes is None else dispute_facts(case, options.disputes)

        facts, of_sections = disparity_sections(pool, case.table, case.weights, case.names, shared)
        caveats += [*of_sections, *case.scoring_caveats()]
        # These call the pool's public methods on the same rows, whose caveats are known by now.
        with no_warnings():
            facts["people"], of_people = score_section.people_facts(case, options.rows or [])
            facts |= _score_sections(case)
        audit, of_audit = (given, []) if given else case.new_audit()
        sections, of_figures = _audit_sections(case, audit, cuts)
        caveats += [*of_people, *of_audit, *of_figures]
        facts |= sections | _frontier_section(case, frontier, audit, sections["accuracy"])
        facts["comparison"] = others and comparison_facts(case, own_name, others, audit, cuts)
        facts["disputes"] = disputes
        facts["sensitivity"] = None
        if options.sensitivity is not None:
            facts["sensitivity"] = sensitivity_facts(case, options.sensitivity, audit)

    known = list(given.caveats) if given else []
    facts |= _caveat_sections(case, [*caveats, *known], facts["findings"])
    if others:
        caveats += [each for each in facts["comparison"].caveats if each not in known]
    kind = "Fair scores" if case.is_of_pool else "An audit of a score"
    title = shared.title or f"{kind} for {case.names.variable(pool.target)}"
    return render("score_page.html", pool, case.names, case=case, title=title, **facts), caveats


def _read_case(
    source: Any, table: pd.DataFrame, shared: PageOptions, options: ScoreOptions
) -> tuple[Case, Audit | None, list[Caveat]]:
    """Return what the page is about, the given audit if it is of that, and the caveats of both."""
    audit, predictor = options.audit, options.predictor
    threshold, label, higher_is_better = options.threshold, options.label, shared.higher_is_better
    rule = source if isinstance(source, DecisionRule) else None
    pool = source if rule is None else rule.pool
    if rule is not None:
        decision = {"top": options.top, "threshold": threshold, "predictor": predictor}
        _check_left_to(rule, decision | {"label": label, "higher_is_better": higher_is_better})
        threshold, label, higher_is_better = rule.cut_off, rule.label, rule.higher_is_better
        # The pool would read a latent's column that the rule does not.
        if unread := set(pool.features) - set(rule.features):
            table = check_table(table).drop(columns=list(unread & set(table.columns)))
    if not isinstance(pool, FairPool) or not isinstance(audit, Audit | None):
        raise FairPoolError("Give a FairPool, and as audit= only the result of pool.audit.")
    if not len(check_table(table)):
        raise FairPoolError("The table has no rows to report on. Give at least one.")

    population_weight = shared.population_weight
    if population_weight is None and audit is not None and audit.subject is not None:
        is_of_rows = not audit.simulated and audit.gaps.index.equals(table.index)
        population_weight = audit.subject.weights if is_of_rows else None
    weights, caveats = population_for(rule or predictor, table, population_weight)
    if audit is not None and (mismatch := audit_mismatch(audit, pool, predictor, table, weights)):
        caveats += mismatch
        audit = None
    score = pool if predictor is None else predictor
    goal = audit.decisions.goal if audit else goal_for(score, pool._state.label)
    goal = goal.but(label, higher_is_better)
    own_cut_off = of_predictor.cut_off if (of_predictor := facts_of(predictor)) else None
    with_label = _with_a_label(goal, pool.classes_)
    case = Case(
        pool=pool,
        predictor=predictor,
        table=table,
        weights=weights,
        rule=check_cut_off(options.top, threshold, with_label, own_cut_off, stated_by(score).top),
        knows_what_is_good=goal.is_known,
        names=Names(shared.names, domains_of(pool), table.columns),
        decision_rule=rule,
    )
    return case, audit, caveats


def _check_left_to(rule: DecisionRule, options: Mapping[str, Any]) -> None:
    """Refuse an option that would describe another decision than a rule's."""
    own = {
        "threshold": rule.cut_off,
        "label": rule.label,
        "higher_is_better": rule.higher_is_better,
    }
    for option, value in options.items():
        if value is not None and (option not in own or value != own[option]):
            raise FairPoolError(
                f"A rule has its own score and cut-off, so {option}= cannot change them. Leave it "
                "out, or report on rule.pool."
            )


def _with_a_label(goal: Goal, labels: list[Any] | None) -> Goal:
    label = labels[-1] if labels and goal.label is None else goal.label
    return goal._replace(label=choose_label(labels, label))


def _score_sections(case: Case) -> dict[str, Any]:
    """Return what the page says of how the score is made."""
    pool = case.pool
    is_drawn = len(pool.structure.variables) <= _MAX_DRAWN
    return {
        "scorecard": score_section.scorecard_facts(case),
        "effects": sheets.distorted_features(case),
        "variables": score_section.variable_table(case),
        "proxies": score_section.proxies(case),
        "links": score_section.link_table(case),
        "views": score_section.expert_views(case),
        "graphs": is_drawn and picture(plot_graphs, pool, names=case.names.of_variables),
    }


def _audit_sections(
    case: Case, audit: Audit | None, bands: Bands
) -> tuple[dict[str, Any], list[Caveat]]:
    """Return the figures on accuracy and fairness, with the caveats that the audit lacks."""
    has_excused = bool(case.pool.structure.resolving)
    accuracy, caveats = accuracy_facts(case)
    groups = None
    if audit is not None:
        groups = group_facts(case, audit, bands)
        caveats += [*extreme_cut_offs(audit.decisions.by_world, case.rule), *groups.caveats]
    facts = {
        "audit": audit,
        "accuracy": accuracy,
        "limits": sheets.limit_facts(case, audit),
        "lowest_groups": sheets.lowest_groups(groups),
        "without_extremes": sheets.without_extremes(case, audit),
        "flips": audit and audit_section.flip_facts(audit, case.rule),
        "all_paths": audit and has_excused and audit_section.flip_facts(audit, case.rule, True),
        "direction": audit and audit_section.direction_facts(case, audit),
        "direction_over_all_paths": audit and audit_section.direction_facts(case, audit, True),
        "certainty": audit and audit_section.certainty_facts(audit),
        "groups": groups,
        "audit_table": None if audit is None else audit_section.audit_table(case, audit),
        "audit_picture": audit and picture(plot_audit, audit),
        "findings": audit_section.expert_findings(
            case.pool, case.table, case.weights, case.names, audit, case.reads
        ),
    }
    return facts, caveats


def _caveat_sections(
    case: Case, of_figures: list[Caveat], findings: pd.DataFrame | None
) -> dict[str, Any]:
    """Return the sentences that stand beside the figures, and the appendix's list of remedies."""
    state = case.pool._state
    # A fault in the call that changed no figure is of no use to the page's reader.
    caveats = [each for each in of_figures if each.figure != "input"]
    training = None
    if case.is_of_pool:
        caveats += [
            *pool_caveats(state),
            *(case.decision_rule._caveats if case.decision_rule else ()),
        ]
        training = state.learning or state.calibration
    # Training's caveats are of other rows. Its note stands beside its own figures.
    advised = merged([*caveats, *(training.caveats if training else ())])
    is_listed = findings is not None and len(findings) > 0
    advice = (
        each.for_readers().message()
        for each in advised
        if each.remedy
        and each.code not in _OF_EFFECTS
        and not (is_listed and each.code in _SUMMING_UP)
    )
    return {
        "caveats": audit_section.caveat_sentences(caveats, list(state.experts), case.names),
        "advice": list(dict.fromkeys(advice)),
    }


def _frontier_section(
    case: Case, frontier: pd.DataFrame | None, audit: Audit | None, accuracy: AccuracyFacts | None
) -> dict[str, Any]:
    rank_gap = audit.summary["rank_gap"].max() if audit else np.nan
    mark = (rank_gap, accuracy.on_frontier if accuracy else np.nan)
    is_marked = case.is_of_pool and bool(np.isfinite(mark).all())
    options = {"mark": mark} if is_marked else {}
    drawn = None if frontier is None else picture(plot_frontier, frontier, **options)
    return {"frontier": drawn, "marked": is_marked}
