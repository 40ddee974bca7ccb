"""Check that what a graph holds apart from a protected variable is so in the data."""

from __future__ import annotations

from collections.abc import Iterator

import networkx as nx
import numpy as np

from ...errors import listing
from ...models.fitting.logistic import fit_logits
from ...models.fitting.numbers import fit_number
from ...models.mechanisms.fitted import probabilities_of_logits
from ...models.mechanisms.formulas import OneHot
from ...models.mechanisms.normal import normal_between
from ...runtime.arrays import Array
from ...runtime.randomness import PortableStream
from ...structure.graphs import Graph, by_name
from ...tables.domains import Domain
from .differences import AMONG, LEAST_IN_GROUP, cells_of, large_strata, largest_difference
from .findings import CheckedRows, Finding

# Besides the separating variables, this many others with labels are used to sort people.
_MOST_OTHERS = 4
# Where less of the target's variance is left than this, it is the fit's own error that is left.
_LEAST_LEFT_OF_A_TARGET = 0.01


def missing_edge(
    rows: CheckedRows,
    graph: Graph,
    node: str,
    protected: str,
    unaffected: list[str],
    *,
    is_target: bool = False,
) -> Iterator[Finding]:
    """Test a variable that counts as fair against a protected one, given what separates them.

    Effects of opposite signs cancel over everyone, so like people are also compared.
    """
    expert = rows.expert
    given = _separator(graph, node, protected, set(rows.codes))
    if given is None:
        return
    rows = rows.complete_in([node, protected, *given])
    if len(rows) < 2 * LEAST_IN_GROUP:
        return
    labelled = [n for n in unaffected if expert.domain(n).size and n not in (node, *given)]
    others = [
        name
        for name in labelled[:_MOST_OTHERS]
        if not np.isnan(rows.codes[name]).any()
        and nx.is_d_separator(graph, {node, name}, {protected}, set(given))
    ]
    columns, domains = rows.columns(given)
    noise = _residuals(
        rows.codes[node],
        expert.domain(node),
        list(columns.values()),
        list(domains.values()),
        rows.weights,
        least_left=_LEAST_LEFT_OF_A_TARGET if is_target else 0,
    )
    if noise is None:
        return
    sorting = rows.columns([*given, *others])
    found = largest_difference(
        noise, rows.groups(protected), rows.weights, large_strata(*sorting), cells_of(*sorting)
    )
    alike = found.among or (f"also among people alike in {listing(given)}" if given else "")
    harm = "this model misses a disparity" if is_target else "a score that reads it is unfair"
    message = (
        f"People whose {found.group} differ from the rest in {node}{alike and f', {alike}'}, "
        f"though the graph says that they cannot. If {protected} causes {node}, {harm}: add that "
        "edge, or a common cause."
    )
    yield Finding(expert.name, node, "missing edge", found.size, found.p_value, message)


def unequally_missing(rows: CheckedRows, node: str, cause: str, least: float) -> Iterator[Finding]:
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
    among = strata.get(found.among.removeprefix(AMONG), True)
    inside, outside = (
        np.average(missing[side & among], weights=rows.weights[side & among])
        for side in (groups[found.group], ~groups[found.group])
    )
    message = (
        f"{node} is missing for {inside:.0%} of the people whose {found.group}, and for "
        f"{outside:.0%} of the rest{found.among and f', {found.among}'}. Twins keep a missing "
        "cell, so no gap counts what that does to a score. Fill the cells in, with 0 where a blank "
        "means none, or exclude the column."
    )
    yield Finding(rows.expert.name, node, "missing cells", found.size, found.p_value, message)


def _separator(graph: Graph, node: str, protected: str, observed: set[str]) -> list[str] | None:
    """Return observed variables given which the graph makes the two independent, if any do."""
    usable = observed - {node, protected}
    parents = set(graph.pred[node]) & usable
    if nx.is_d_separator(graph, {node}, {protected}, parents):
        return by_name(parents)
    found = nx.find_minimal_d_separator(graph, {node}, {protected}, restricted=usable)
    return None if found is None else by_name(found)


def _residuals(
    values: Array,
    domain: Domain,
    given: list[Array],
    domains: list[Domain],
    weights: Array,
    least_left: float,
) -> Array | None:
    """Return what is left of a variable once the default fit has taken others' effects out.

    It is None if that is under the share `least_left` of a number's variance.
    """
    weights = weights / weights.mean()
    columns = [column[:, None] for column in given]
    if domain.labels is not None:
        probabilities = (
            probabilities_of_logits(
                fit_logits(given, domains, values, domain.size, weights).model(columns)
            )
            if given
            else 0.0
        )
        return np.asarray((OneHot(domain.size)(values[:, None]) - probabilities)[..., 0].T)
    if not given:
        return values
    model = fit_number(given, domains, values, weights).model
    if least_left and np.var(values[:, None] - model.mean(columns)) < least_left * values.var():
        return None
    low, high, _ = model.noise_bounds(columns, values[:, None])
    return normal_between(low, high, PortableStream(0, "check", len(values)).uniform().T)[:, 0]
