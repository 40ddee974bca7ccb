"""Say where data contradicts an expert on what matters for fairness."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, cast

import networkx as nx
import numpy as np
import pandas as pd

from ..errors import FairPoolError, listing, prefixed
from ..experts.expert import Expert, copy_experts
from ..mechanisms.fitted import chances_of_logits
from ..mechanisms.fitting.logistic import fit_logits
from ..mechanisms.fitting.numbers import fit_number
from ..mechanisms.formulas import OneHot
from ..mechanisms.normal import normal_between
from ..runtime.arrays import Array
from ..runtime.progress import progress
from ..runtime.randomness import PortableStream
from ..structure.graphs import Graph, by_name, search
from ..structure.panel import Names, Panel, build_panel
from ..structure.weights import Experts
from ..tables.columns import check_table, hint_for_column, match_columns, naming_rows
from ..tables.domains import Domain
from .differences import LEAST_IN_GROUP, largest_difference, split_rows
from .twins import Finding, check_twins, that_matter

_MOST_ROWS = 30_000


def check_experts(
    experts: Experts, data: pd.DataFrame, *, target: str, protected: Names, resolving: Names = ()
) -> pd.DataFrame:
    r"""Check each expert's graph and twins against data.

    An empty result says that nothing large was found. It does not say that a model is right: no
    data can show how one person would have differed.

    Parameters
    ----------
    experts : dict or list
        Fitted gcm models.
    data : pandas.DataFrame
        Rows with the protected variables. They may be the training rows.
    target, protected, resolving
        As in `pool_graphs`.

    Returns
    -------
    pandas.DataFrame
        ``expert``, ``variable``, ``check``, ``size`` (0 to 1, the largest first), ``p_value`` and
        ``message``. The checks are:

        - ``missing edge``: a variable depends on a protected one, though the graph says that it
          cannot. That defeats even the default guarantee.
        - ``unequal noise``: recovered noise differs between protected groups.
        - ``impossible twins``: twins have values, or mixes of dummies, that no row has.
        - ``impossible rows``: no noise explains some rows.
        - ``not checked``, with no size: columns or rows are lacking, or noise cannot be recovered.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import dowhy_fairpool as fp
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"A": rng.integers(0, 2, 1000)})
    >>> data["X"] = data["Y"] = data["A"] + rng.normal(size=1000)
    >>> experts = {"bob": fp.from_graph("A, X -> Y", data)}
    >>> fp.check_experts(experts, data, target="Y", protected="A")[["expert", "variable", "check"]]
      expert variable         check
    0    bob        X  missing edge
    """
    copies = copy_experts(experts)
    panel = build_panel(copies, target, () if protected is None else protected, resolving)
    found = match_columns(check_table(data).columns, panel.protected, panel.variables)
    if absent := [
        name for name in panel.protected if name not in found and name in panel.variables
    ]:
        raise FairPoolError(
            f"The data has no column for "
            f"{listing(map(repr, absent))}.{hint_for_column(absent[0], data)} Add it."
        )
    if len(data) < 2 * LEAST_IN_GROUP:
        raise FairPoolError(
            f"{len(data)} rows are too few to check against. Give at least {2 * LEAST_IN_GROUP}."
        )
    rows = data.iloc[:: math.ceil(len(data) / _MOST_ROWS)]
    findings: list[Finding] = []
    with progress("Checking", len(copies)) as advance:
        for expert in copies.values():
            with naming_rows(rows.index), expert.named_in_errors():
                findings += _check_expert(expert, panel, rows)
            advance(1)
    unchecked = [finding for finding in findings if finding.check == "not checked"]
    table = pd.DataFrame([*that_matter(findings), *unchecked], columns=list(Finding._fields))
    return table.astype({"size": float, "p_value": float})


def _check_expert(expert: Expert, panel: Panel, table: pd.DataFrame) -> Iterator[Finding]:
    def unchecked(variable: str, reason: str) -> Finding:
        return Finding(expert.name, variable, "not checked", np.nan, np.nan, reason)

    codes = {}
    for name, column in match_columns(table.columns, expert.order, expert.kernels).items():
        with prefixed(f"variable {name!r}"):
            encoded = expert.domain(name).encode(table[column])
        codes[name] = np.where(expert.domain(name).lacking(encoded), np.nan, encoded)
    for name in (
        name for name in expert.order if name not in {*codes, *expert.latent, panel.target}
    ):
        yield unchecked(name, f"The data has no column for {name}. Add it.")
    graph: Graph = nx.DiGraph(cast(Any, panel.children_with_latents[expert.name]))
    for name in (name for name in panel.protected if name in graph):
        known = codes[name][~np.isnan(codes[name])] if name in codes else np.empty(0)
        groups = split_rows(name, known, expert.domain(name), 4) if len(known) else {}
        if not any(
            LEAST_IN_GROUP <= rows.sum() <= len(known) - LEAST_IN_GROUP for rows in groups.values()
        ):
            yield unchecked(
                name,
                f"{name} is latent, or the data has no two groups of {LEAST_IN_GROUP} rows in it.",
            )
        else:
            yield from _missing_edges(expert, panel, graph, name, codes)
    try:
        yield from check_twins(expert, panel, table)
    except FairPoolError as error:
        yield unchecked("", f"Twins could not be made: {error}")


def _missing_edges(
    expert: Expert, panel: Panel, graph: Graph, protected: str, codes: Mapping[str, Array]
) -> Iterator[Finding]:
    """Test each variable that counts as fair against what the graph separates it from."""
    affected = set(search(graph.succ, panel.protected, panel.resolving))
    for node in (node for node in codes if node not in {*affected, *panel.resolving, panel.target}):
        given = _separator(graph, node, protected, set(codes))
        if given is None:
            continue
        whole = ~np.isnan([codes[name] for name in (node, protected, *given)]).any(axis=0)
        if whole.sum() < 2 * LEAST_IN_GROUP:
            continue
        noise = _residuals(
            codes[node][whole],
            expert.domain(node),
            [codes[name][whole] for name in given],
            [expert.domain(name) for name in given],
        )
        found = largest_difference(
            noise, split_rows(protected, codes[protected][whole], expert.domain(protected), 4), {}
        )
        alike = f", also among people alike in {listing(given)}" if given else ""
        message = (
            f"People whose {found.group} differ from the rest in {node}{alike}, though the "
            f"graph says that they cannot. If {protected} causes {node}, a score that reads it "
            f"is unfair: add that edge, or a common cause."
        )
        yield Finding(expert.name, node, "missing edge", found.size, found.p_value, message)


def _separator(graph: Graph, node: str, protected: str, observed: set[str]) -> list[str] | None:
    """Return observed variables given which the graph makes the two independent, if any do."""
    usable = observed - {node, protected}
    parents = set(graph.pred[node]) & usable
    if nx.is_d_separator(graph, {node}, {protected}, parents):
        return by_name(parents)
    found = nx.find_minimal_d_separator(graph, {node}, {protected}, restricted=usable)
    return None if found is None else by_name(found)


def _residuals(values: Array, domain: Domain, given: list[Array], domains: list[Domain]) -> Array:
    """Return what is left of a variable once the default fit has taken others' effects out."""
    weights, columns = np.ones(len(values)), [column[:, None] for column in given]
    if domain.labels is not None:
        chances = (
            chances_of_logits(fit_logits(given, domains, values, domain.size, weights)(columns))
            if given
            else 0.0
        )
        return np.asarray((OneHot(domain.size)(values[:, None]) - chances)[..., 0].T)
    if not given:
        return values
    low, high, _ = fit_number(given, domains, values, weights).noise_bounds(
        columns, values[:, None]
    )
    return normal_between(low, high, PortableStream(0, "check", len(values)).uniform().T)[:, 0]
