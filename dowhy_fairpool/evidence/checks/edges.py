"""Test a graph's conditional independences between protected variables and the others."""

from __future__ import annotations

from collections.abc import Iterator

import networkx as nx
import numpy as np

from ...errors import Caveat, listing
from ...models.candidates import TrainingData
from ...models.families.categorical import fit_labels
from ...models.families.quantile import fit_quantiles
from ...models.formulas import OneHot
from ...models.normal import normal_between
from ...runtime.arrays import Array
from ...runtime.randomness import PortableStream
from ...structure.graphs import Graph, by_name
from ...tables.domains import Domain
from ..thresholds import CHECKING
from .differences import cells_of, large_strata, largest_difference
from .findings import CheckedRows


def missing_edge(
    rows: CheckedRows,
    graph: Graph,
    node: str,
    protected: str,
    unaffected: list[str],
    *,
    is_target: bool = False,
) -> Iterator[Caveat]:
    """Test a variable that counts as fair against a protected one, given what separates them.

    Effects of opposite signs cancel overall, so the test is also run within strata.
    """
    expert = rows.expert
    given = separator_of(graph, node, protected, set(rows.codes))
    if given is None:
        return
    rows = rows.complete_in([node, protected, *given])
    if len(rows) < CHECKING.min_rows:
        return
    labelled = [n for n in unaffected if expert.domain(n).size and n not in (node, *given)]
    others = [
        name
        for name in labelled[: CHECKING.max_extra_strata]
        if not np.isnan(rows.codes[name]).any()
        and nx.is_d_separator(graph, {node, name}, {protected}, set(given))
    ]
    columns, domains = rows.columns(given)
    noise = residuals_of(
        rows.codes[node],
        expert.domain(node),
        list(columns.values()),
        list(domains.values()),
        rows.weights,
        min_residual_share=CHECKING.min_residual_share if is_target else 0,
    )
    if noise is None:
        return
    sorting = rows.columns([*given, *others])
    found = largest_difference(
        noise, rows.groups(protected), rows.weights, large_strata(*sorting), cells_of(*sorting)
    )
    alike = found.among or (f"also among people alike in {listing(given)}" if given else "")
    among = alike and f", {alike}"
    harm = "this model misses a disparity" if is_target else "a score that reads it is unfair"
    yield Caveat(
        "missing edge",
        "{} differs between the protected groups in a way that the graph rules out",
        f"If {protected} causes {node}, {harm}: add that edge, or a common cause.",
        [node],
        [expert.name],
        detail=f"People whose {found.group} differ from the rest in {node}{among}.",
        size=found.size,
        p_value=found.p_value,
    )


def unequally_missing(rows: CheckedRows, node: str, cause: str, least: float) -> Iterator[Caveat]:
    """Test whether a variable is missing as often whatever the value of one that twins change.

    Differences of opposite signs cancel over everyone, so people with like parents are also
    compared. A difference under `least` is no finding.
    """
    rows = rows.complete_in([cause])
    if not (missing := np.isnan(rows.codes[node])).any():
        return
    parents = (name for name in rows.expert.parents[node] if name in rows.codes and name != cause)
    sorting = rows.columns(name for name in parents if not np.isnan(rows.codes[name]).any())
    groups = rows.groups(cause)
    strata = large_strata(*sorting)
    found = largest_difference(
        np.column_stack([missing, ~missing]) * 1.0, groups, rows.weights, strata
    )
    if not found.group or found.size < least:
        return
    among = strata.get(found.stratum, True)
    inside, outside = (
        np.average(missing[side & among], weights=rows.weights[side & among])
        for side in (groups[found.group], ~groups[found.group])
    )
    yield Caveat(
        "missing cells",
        "{} is missing more often for some people, and no gap counts that",
        "Fill the cells in, with 0 where a blank means none, or exclude the column.",
        [node],
        [rows.expert.name],
        detail=f"{node} is missing for {inside:.0%} of the people whose {found.group}, and for "
        f"{outside:.0%} of the rest{found.among and f', {found.among}'}.",
        size=found.size,
        p_value=found.p_value,
    )


def separator_of(graph: Graph, node: str, other: str, observed: set[str]) -> list[str] | None:
    """Return observed variables given which the graph makes the two independent, if any do."""
    usable = observed - {node, other}
    parents = set(graph.pred[node]) & usable
    if nx.is_d_separator(graph, {node}, {other}, parents):
        return by_name(parents)
    found = nx.find_minimal_d_separator(graph, {node}, {other}, restricted=usable)
    return None if found is None else by_name(found)


def residuals_of(
    values: Array,
    domain: Domain,
    given: list[Array],
    domains: list[Domain],
    weights: Array,
    min_residual_share: float,
) -> Array | None:
    """Return a variable's residuals from the default fit on some others.

    It is None if that is under the share `min_residual_share` of a number's variance.
    """
    data = TrainingData(given, domains, values, domain, weights / weights.mean())
    columns = data.parent_columns
    if domain.labels is not None:
        fit = fit_labels(data).mechanism if given else None
        probabilities = 0.0 if fit is None else fit.probabilities(columns)
        return np.asarray((OneHot(domain.size)(values[:, None]) - probabilities)[..., 0].T)
    if not given:
        return values
    model = fit_quantiles(data).mechanism
    if (
        min_residual_share
        and np.var(values[:, None] - model.mean(columns)) < min_residual_share * values.var()
    ):
        return None
    low, high = model.normal_bounds(columns, values[:, None])
    return normal_between(low, high, PortableStream(0, "check", len(values)).uniform().T)[:, 0]
