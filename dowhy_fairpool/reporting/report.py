"""One self-contained HTML page for the decision-maker."""

from __future__ import annotations

import os
import platform
from collections.abc import Iterable, Mapping
from datetime import date
from importlib.metadata import PackageNotFoundError, version
from importlib.resources import files
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from ..disparity import state_of
from ..errors import Caveat, FairPoolError, check_choice, gathering_caveats, warning_once
from ..evidence.comparison import THIS_POOL, check_scores
from ..evidence.decisions import check_cut_off
from ..evidence.goal import Goal, choose_label
from ..evidence.groups import Bands, check_bands
from ..evidence.result import Audit
from ..fair_pool import FairPool
from ..models.expert import shared_domain
from ..runtime.arrays import Array
from ..runtime.files import check_destination, replace_file
from ..runtime.memo import caching_means
from ..scores.warnings import warnings_for
from ..service.rule import DecisionRule
from ..structure.weights import Experts
from ..tables.columns import check_table
from ..tables.domains import Domain
from ..tables.row_weights import check_population_weight
from . import audit_section, score_section, wording
from .accuracy_section import AccuracyFacts, accuracy_facts
from .case import Case, is_audit_of
from .comparison_section import comparison_facts
from .disparity_plots import plot_disparity, plot_policies
from .disparity_section import (
    check_direction,
    check_is_of,
    disparity_facts,
    own_disparity,
    policy_facts,
    repaired_in,
)
from .disparity_tables import check_comparison, check_parts, confidence_levels, with_names
from .frontier_plot import check_frontier, plot_frontier
from .graph_plot import plot_graphs
from .groups_section import group_facts
from .names import Names
from .pictures import picture
from .plots import plot_audit
from .sensitivity_section import sensitivity_facts, stated_causes

_PACKAGES = ("dowhy-fairpool", "dowhy", "numpy", "pandas", "scipy", "scikit-learn", "networkx")
_MOST_DRAWN = 60


def write_report(
    pool: FairPool | DecisionRule | Experts,
    df: pd.DataFrame,
    path: str | os.PathLike[str],
    *,
    audit: Audit | None = None,
    rows: Iterable[Any] = (),
    title: str | None = None,
    top: float | None = None,
    threshold: float | None = None,
    label: Any = None,
    frontier: pd.DataFrame | None = None,
    population_weight: Any = None,
    disparity: pd.DataFrame | None = None,
    policies: pd.DataFrame | None = None,
    higher_is_better: bool | None = None,
    compare: Mapping[str, Any] | None = None,
    predictor: Any = None,
    bands: Bands | None = None,
    names: Mapping[Any, Any] | None = None,
    sensitivity: pd.DataFrame | None = None,
    subject: str = "score",
) -> Path:
    r"""Write one HTML page that explains a score and how it does on a table.

    A summary says how accurate the score is, how many people would get another decision, how groups
    fare, and what all that assumes. The evidence follows, and an appendix has what only a
    programmer needs. The page loads nothing from outside, and can be printed.

    Parameters
    ----------
    pool : FairPool or DecisionRule
        A rule brings its own cut-off, label and direction, and the page has its fingerprint.
    df : pandas.DataFrame
        The people. Only summaries of them are shown.
    path : str or Path
        The file to write. An existing one is replaced only once the new page is complete.
    audit : Audit, optional
        An audit of this score on `df`, to save running one or to show its upper bound. One of
        another predictor, experts, rows or columns is not used, with a warning. If the table
        cannot be audited, simulated people are, with a warning, and the page says so.
    rows : list, optional
        The index labels of people to show, with their scores and the cells that are read. A pool
        gives reasons for the first 20.
    title : str, optional
    top, threshold, label, higher_is_better, bands
        The decision and the groups, as in `Audit.flips`. By default the top quarter is selected.
        The label and the direction default to the audit's or the pool's. If neither is known, the
        page goes by the last label, and calls no score good.
    frontier : pandas.DataFrame, optional
        From `FairPool.frontier`, with `df` as its test rows. The page draws it and marks this pool.
    population_weight : str or array, optional
        As in `audit_fairness`. By default, the weights of the given audit.
    disparity, policies : pandas.DataFrame, optional
        From `trace_disparity` and `compare_policies`, with this pool's experts. Each is shown.
    compare : dict, optional
        Other scores by name, to set beside this one as `FairPool.compare` does.
    predictor : optional
        The score to report on, if it is not the pool's. The pool then only gives the experts.
    names : dict, optional
        Readable names. A key is a variable, a pair such as ``("sex", "F")``, or a label that only
        one variable has. The appendix keeps the table's own names.
    sensitivity : pandas.DataFrame, optional
        From `FairPool.sensitivity`, for this score and `df`. The summary says what it takes to
        break the budget.
    subject : {"score", "disparity"}
        With "disparity", the page is about `disparity` and `policies` alone, and has no score. It
        opens with the table's own disparity. The experts may then stand in place of a pool.

    Returns
    -------
    pathlib.Path

    Examples
    --------
    >>> import tempfile
    >>> import pandas as pd
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations("A = bernoulli(0.5)\nX = normal(0, 1)\nY = X + A")
    >>> pool = fp.FairPool([model], target="Y", protected="A")
    >>> people = pd.DataFrame({"A": [0, 1], "X": [0.3, 0.8]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     page = fp.write_report(pool, people, f"{folder}/report.html").read_text("utf-8")
    >>> "What is guaranteed" in page
    True
    """
    check_choice("subject", subject, ("score", "disparity"))
    if subject == "disparity":
        _check_no_score(
            audit=audit,
            top=top,
            threshold=threshold,
            label=label,
            frontier=frontier,
            compare=compare,
            predictor=predictor,
            sensitivity=sensitivity,
            bands=bands,
            rows=rows if np.size(cast(Any, rows)) else None,
        )
        check_direction(policies, Goal().but(None, higher_is_better))
        options = {"title": title, "names": names, "population_weight": population_weight}
        return _write_on_a_disparity(pool, df, path, disparity, policies, **options)
    decision_rule = None
    if isinstance(pool, DecisionRule):
        decision_rule = pool
        options = {"top": top, "threshold": threshold, "predictor": predictor}
        _check_left_to(
            decision_rule, options | {"label": label, "higher_is_better": higher_is_better}
        )
        threshold = decision_rule.cut_off
        label = decision_rule.label
        higher_is_better = decision_rule.higher_is_better
        pool = decision_rule.pool
        # The pool would read a latent's column that the rule does not.
        unread = set(pool.features) - set(decision_rule.features)
        df = check_table(df).drop(columns=list(unread & set(df.columns))) if unread else df
    if not isinstance(pool, FairPool) or not isinstance(audit, Audit | None):
        raise FairPoolError("Give a FairPool, and as audit= only the result of pool.audit.")
    if not len(check_table(df)):
        raise FairPoolError("The table has no rows to report on. Give at least one.")
    path = check_destination(path)
    if population_weight is None and audit is not None and audit._subject is not None:
        is_of_rows = not audit.simulated and audit.gaps.index.equals(df.index)
        population_weight = audit._subject.weights if is_of_rows else None
    weights = check_population_weight(population_weight, df)
    domains = _domains(pool)
    protected = {name: domains[name] for name in pool.structure.protected if name in domains}
    cuts = check_bands(bands, protected)
    own_name = THIS_POOL if predictor is None else "this score"
    others = None if compare is None else check_scores(compare, own_name)
    frontier = None if frontier is None else check_frontier(frontier)
    chosen_rows = [rows] if isinstance(rows, str | int) else list(rows)

    with caching_means(), warning_once():
        if audit is not None and not is_audit_of(audit, pool, predictor, df, weights):
            audit = None
        goal = (audit._goal if audit else Goal(pool._state.label)).but(label, higher_is_better)
        case = Case(
            pool=pool,
            predictor=predictor,
            table=df,
            weights=weights,
            rule=check_cut_off(top, threshold, _with_a_label(goal, pool.classes_)),
            knows_what_is_good=goal.is_known,
            names=Names(names, domains, df.columns),
            decision_rule=decision_rule,
        )
        check_direction(policies, case.rule.goal)
        facts = _disparity_sections(pool, df, weights, case.names, disparity, policies)
        with gathering_caveats() as caveats:
            _ = case.scores
            if decision_rule is not None:
                decision_rule.decide(df, n_reasons=0)
        facts["people"] = score_section.people_facts(case, chosen_rows)
        audit = audit or case.new_audit()
        facts |= _score_sections(case) | _audit_sections(case, audit, cuts, caveats)
        facts |= _frontier_section(case, frontier, audit, facts["accuracy"])
        facts["comparison"] = others and comparison_facts(case, own_name, others, audit, cuts)
        facts["sensitivity"] = (
            None if sensitivity is None else sensitivity_facts(case, sensitivity, audit)
        )
    kind = "Fair scores" if predictor is None else "An audit of a score"
    title = title or f"{kind} for {case.names.variable(pool.target)}"
    return _write(path, "score_page.html", pool, case.names, case=case, title=title, **facts)


def _write_on_a_disparity(
    experts: Any,
    table: pd.DataFrame,
    path: str | os.PathLike[str],
    disparity: pd.DataFrame | None,
    policies: pd.DataFrame | None,
    *,
    title: str | None,
    names: Any,
    population_weight: Any,
) -> Path:
    """Write the page that has no score."""
    if disparity is None and policies is None:
        raise FairPoolError("subject='disparity' needs disparity=, policies= or both. Give one.")
    attrs = (check_comparison(policies) if disparity is None else check_parts(disparity)).attrs
    pool = experts.pool if isinstance(experts, DecisionRule) else experts
    if not isinstance(pool, FairPool):
        protected = list(attrs["groups"][0]) if "groups" in attrs else None
        pool = FairPool._from_state(state_of(experts, attrs.get("target"), protected))
    destination = check_destination(path)
    weights = check_population_weight(population_weight, check_table(table))
    readable = Names(names, _domains(pool), table.columns)
    with warning_once():
        facts = _disparity_sections(pool, table, weights, readable, disparity, policies)
        findings = audit_section.expert_findings(pool, table, weights, readable)
    title = title or f"The disparity in {readable.variable(pool.target)}"
    facts |= {"title": title, "findings": findings, "people": table}
    return _write(destination, "disparity_page.html", pool, readable, **facts)


def _check_no_score(**options: Any) -> None:
    if given := [option for option, value in options.items() if value is not None]:
        raise FairPoolError(
            f"{given[0]}= is about a score, and subject='disparity' has none. Leave one out."
        )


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


def _domains(pool: FairPool) -> dict[str, Domain]:
    """Return each variable's domain. Where experts disagree on its kind, the first one's serves."""
    experts = pool._state.experts
    domains = {}
    for name in pool._state.panel.variables:
        try:
            domains[name] = shared_domain(experts, name)
        except FairPoolError:
            domains[name] = next(x.domain(name) for x in experts.values() if name in x.kernels)
    return domains


def _with_a_label(goal: Goal, labels: list[Any] | None) -> Goal:
    label = labels[-1] if labels and goal.label is None else goal.label
    return goal._replace(label=choose_label(labels, label))


def _write(path: Path, template: str, pool: FairPool, names: Names, **facts: Any) -> Path:
    import jinja2

    folder = files(__package__) / "templates"
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (folder / name).read_text("utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters.update(
        shown=wording.shown,
        rounded=wording.rounded,
        in_words=wording.in_words,
        merged_reasons=wording.merged_reasons,
        without_advice=wording.without_advice,
        named=names.variables,
    )
    page = environment.get_template(template).render(
        pool=pool,
        names=names,
        structure=pool.structure,
        stated_causes=stated_causes(pool, names),
        today=date.today().isoformat(),
        versions={"Python": platform.python_version()} | {n: _version(n) for n in _PACKAGES},
        **facts,
    )
    replace_file(path, page.encode("utf-8", errors="replace"))
    return path


def _disparity_sections(
    pool: FairPool,
    table: pd.DataFrame,
    weights: Array,
    names: Names,
    disparity: pd.DataFrame | None,
    policies: pd.DataFrame | None,
) -> dict[str, Any]:
    """Return what the sections on a disparity and on policies show, where they were asked for."""
    facts: dict[str, Any] = {"repaired": repaired_in(pool), "disparity": None, "policies": None}
    levels = []
    if disparity is not None:
        check_is_of(pool, check_parts(disparity), "disparity")
        own = facts["own_disparity"] = own_disparity(pool, disparity, table, weights, names)
        parts = with_names(own.checked if own else disparity, names.variable)
        facts["disparity"] = disparity_facts(pool, parts, names)
        facts["disparity_picture"] = picture(plot_disparity, parts)
        levels += confidence_levels(disparity)
    if policies is not None:
        check_is_of(pool, check_comparison(policies), "policies")
        own = own_disparity(pool, policies, table, weights, names)
        facts.setdefault("own_disparity", own)
        policies = own.checked if own else policies
        facts["policies"] = policy_facts(pool, policies, names)
        facts["policies_picture"] = picture(plot_policies, policies)
        levels += confidence_levels(policies)
    return facts | {"levels": list(dict.fromkeys(levels))}


def _score_sections(case: Case) -> dict[str, Any]:
    """Return what the page says of how the score is made."""
    pool = case.pool
    is_drawn = len(pool.structure.variables) <= _MOST_DRAWN
    return {
        "scorecard": score_section.scorecard_facts(case),
        "variables": score_section.variable_table(case),
        "proxies": score_section.proxies(case),
        "links": score_section.link_table(case),
        "views": score_section.expert_views(case),
        "graphs": is_drawn and picture(plot_graphs, pool, names=case.names.of_variables),
        "pool_warnings": warnings_for(pool._state) if case.is_of_pool else [],
    }


def _audit_sections(
    case: Case, audit: Audit | None, bands: Bands, of_scoring: list[Caveat]
) -> dict[str, Any]:
    """Return the figures on accuracy and fairness, with the caveats of all of them."""
    has_excused = bool(case.pool.structure.resolving)
    with gathering_caveats() as of_figures:
        facts = {
            "audit": audit,
            "accuracy": accuracy_facts(case),
            "flips": audit and audit_section.flip_facts(audit, case.rule),
            "all_paths": audit and has_excused and audit_section.flip_facts(audit, case.rule, True),
            "direction": audit and audit_section.direction_facts(case, audit),
            "direction_over_all_paths": audit and audit_section.direction_facts(case, audit, True),
            "certainty": audit and audit_section.certainty_facts(audit),
            "groups": audit and group_facts(case, audit, bands),
            "audit_table": None if audit is None else audit_section.audit_table(case, audit),
            "audit_picture": audit and picture(plot_audit, audit),
            "findings": audit_section.expert_findings(
                case.pool, case.table, case.weights, case.names, audit, case.reads
            ),
        }
    caveats = [*of_scoring, *(audit._caveats if audit else ()), *of_figures]
    experts = list(case.pool._state.experts)
    # A warning about the score itself may quote a person's cell.
    advice = (each.warning for each in caveats if each.warning and each.about != "score")
    return facts | {
        "caveats": audit_section.caveat_sentences(caveats, experts, case.names),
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


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"
