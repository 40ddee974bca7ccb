"""The page on a disparity, whose sections the page on a score can have too."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..disparity import state_of
from ..errors import Caveat, FairPoolError
from ..evidence.goal import Goal
from ..fair_pool import FairPool
from ..runtime.arrays import Array
from ..service.rule import DecisionRule
from ..tables.columns import check_table
from ..tables.row_weights import read_population_weight
from . import audit_section
from .disparity_plots import plot_disparity, plot_policies
from .disparity_section import (
    check_direction,
    check_is_of,
    disparity_facts,
    own_disparity,
    policy_facts,
    repaired_in,
    unknown_origin,
)
from .disparity_tables import check_comparison, check_parts, confidence_levels, with_names
from .names import Names
from .page import PageOptions, domains_of, render
from .style import picture


def disparity_page(
    experts: Any, table: pd.DataFrame, options: PageOptions
) -> tuple[str, list[Caveat]]:
    """Return the HTML of the page that has no score, and its caveats."""
    disparity, policies = options.disparity, options.policies
    check_direction(policies, Goal().but(None, options.higher_is_better))
    if disparity is None and policies is None:
        raise FairPoolError("subject='disparity' needs disparity=, policies= or both. Give one.")
    attrs = (check_comparison(policies) if disparity is None else check_parts(disparity)).attrs
    pool = experts.pool if isinstance(experts, DecisionRule) else experts
    if not isinstance(pool, FairPool):
        protected = list(attrs["groups"][0]) if "groups" in attrs else None
        pool = FairPool._from_state(state_of(experts, attrs.get("target"), protected))
    weights, of_weights = read_population_weight(options.population_weight, check_table(table))
    names = Names(options.names, domains_of(pool), table.columns)
    facts, of_sections = disparity_sections(pool, table, weights, names, options)
    caveats = [*of_weights, *of_sections]
    facts |= {
        "title": options.title or f"The disparity in {names.variable(pool.target)}",
        "findings": audit_section.expert_findings(pool, table, weights, names),
        "people": table,
        "caveats": audit_section.caveat_sentences(caveats, list(pool._state.experts), names),
    }
    return render("disparity_page.html", pool, names, **facts), caveats


def disparity_sections(
    pool: FairPool, table: pd.DataFrame, weights: Array, names: Names, options: PageOptions
) -> tuple[dict[str, Any], list[Caveat]]:
    """Return what the sections on a disparity and on policies show, where they were asked for."""
    facts: dict[str, Any] = {"repaired": repaired_in(pool), "disparity": None, "policies": None}
    disparity, policies = options.disparity, options.policies
    levels = []
    caveats = []
    if disparity is not None:
        check_is_of(pool, check_parts(disparity), "disparity")
        caveats += unknown_origin(disparity, "traced disparity")
        own = facts["own_disparity"] = own_disparity(pool, disparity, table, weights, names)
        parts = with_names(own.checked if own else disparity, names.variable)
        facts["disparity"] = disparity_facts(pool, parts, names)
        facts["disparity_picture"] = picture(plot_disparity, parts)
        levels += confidence_levels(disparity)
    if policies is not None:
        check_is_of(pool, check_comparison(policies), "policies")
        caveats += unknown_origin(policies, "comparison of policies")
        own = own_disparity(pool, policies, table, weights, names)
        facts.setdefault("own_disparity", own)
        policies = own.checked if own else policies
        facts["policies"] = policy_facts(pool, policies, names)
        facts["policies_picture"] = picture(plot_policies, policies)
        levels += confidence_levels(policies)
    return facts | {"levels": list(dict.fromkeys(levels))}, caveats
