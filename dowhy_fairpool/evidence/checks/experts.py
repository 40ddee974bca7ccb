"""Say where data contradicts an expert on what matters for fairness.

`check_experts` and every warning about a misfit rest on `findings_of`, so they never disagree.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from typing import Any, cast

import networkx as nx
import numpy as np
import pandas as pd

from ...counterfactuals.noise_groups import protected_and_descendants
from ...counterfactuals.worlds import Worlds
from ...errors import Caveat, FairPoolError, listing, tell
from ...models.expert import Expert, copy_experts
from ...runtime.arrays import Array
from ...runtime.progress import progress
from ...structure.graphs import Graph, search
from ...structure.panel import Names, Panel, build_panel
from ...structure.weights import Experts
from ...tables.columns import (
    check_table,
    match_columns,
    naming_rows,
    require_columns,
)
from ...tables.row_weights import check_population_weight
from .differences import LEAST_IN_GROUP
from .edges import missing_edge, unequally_missing
from .findings import CheckedRows, Finding, findings_table
from .small_groups import small_group_findings
from .twins import check_twins

# A smaller difference in missing cells may come from causes that the two variables share.
_DECIDED_BY_A_PARENT = 0.25


def check_experts(
    experts: Experts,
    data: pd.DataFrame,
    *,
    target: str,
    protected: Names,
    resolving: Names = (),
    population_weight: Any = None,
) -> pd.DataFrame:
    r"""Check each expert's graph and twins against data.

    An empty result says that nothing large was found. It does not say that a model is right: no
    data can show how one person would have differed.

    Parameters
    ----------
    experts : dict or list
        Fitted gcm models.
    data : pandas.DataFrame
        Rows with the protected variables. They may be the training rows. Of more than 20,000, a
        random sample of that size is checked.
    target, protected, resolving
        As in `pool_graphs`.
    population_weight : str or array, optional
        As in `audit_fairness`.

    Returns
    -------
    pandas.DataFrame
        ``expert``, ``variable``, ``check``, ``size`` (0 to 1, the largest first), ``p_value`` and
        ``message``. The checks are:

        - ``missing edge``: a variable depends on a protected one, though the graph says that it
          cannot. That defeats even the default guarantee or, for the target, a trace.
        - ``unequal noise``: recovered noise differs between protected groups.
        - ``doubtful order``: labels that were given an order do not behave as a scale.
        - ``impossible twins``: twins have values, or mixes of dummies, that no row has.
        - ``impossible rows``: no noise explains some rows.
        - ``missing cells``: a variable is missing more often in one protected group, or for
          some values of a parent that twins change.
        - ``small group``, with no size: a protected group had under 50 training rows.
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
    modelled = [name for name in panel.protected if name in panel.variables]
    require_columns(data, modelled, found, "The data has no column for {names}.{hint} Add it.")
    if len(data) < 2 * LEAST_IN_GROUP:
        raise FairPoolError(
            f"{len(data)} rows are too few to check against. Give at least {2 * LEAST_IN_GROUP}."
        )
    weights = check_population_weight(population_weight, data)
    findings: list[Finding] = []
    with progress("Checking", len(copies)) as advance:
        for expert in copies.values():
            findings += findings_of(expert, panel, data, weights)
            findings += _target_findings(expert, panel, data, weights)
            findings += small_group_findings(expert, panel)
            advance(1)
    return findings_table(findings)


def warn_of_misfit(
    worlds: Worlds, names: Iterable[str], table: pd.DataFrame, weights: Array
) -> None:
    """Warn, once for all these worlds, of the findings that bear on what a predictor reads."""
    if len(table) < 2 * LEAST_IN_GROUP:
        return
    by_world = {name: found for name in names if (found := _misfits(worlds, name, table, weights))}
    if not by_world:
        return
    places = "; of ".join(
        f"{name!r} in {listing(dict.fromkeys(finding.variable for finding in found))}"
        for name, found in by_world.items()
    )
    largest = max((found[0] for found in by_world.values()), key=lambda finding: finding.size)
    whose = f"For {largest.expert!r}: " if len(by_world) > 1 else ""
    warning = (
        f"The data contradicts the twins of {places}, so gaps there may be wrong. "
        f"{whose}{largest.message} check_experts lists all findings."
    )
    findings = [finding for found in by_world.values() for finding in found]
    checks = listing(dict.fromkeys(finding.check for finding in findings))
    text = f"the data contradicts the twins in {{}} ({checks}), so gaps may be larger"
    variables = list(dict.fromkeys(finding.variable for finding in findings))
    tell(Caveat("twins", text, variables, list(by_world), warning))


def _misfits(worlds: Worlds, name: str, table: pd.DataFrame, weights: Array) -> list[Finding]:
    """Return one world's findings to warn of, the largest first."""
    expert = worlds.experts[name]
    panel = worlds.panel
    relevant = None
    if worlds.reads is not None:
        moving = protected_and_descendants(expert, panel.protected, panel.resolving)
        read_moving = moving & set(worlds.reads)
        relevant = {*worlds.reads, *moving.intersection(expert.upstream(read_moving))}
    found = [
        finding
        for finding in findings_of(expert, panel, table, weights, relevant)
        # Rows that have no twins are counted where they are left out.
        if finding.check not in ("not checked", "impossible rows")
    ]
    return sorted(found, key=lambda finding: -finding.size)


def findings_of(
    expert: Expert,
    panel: Panel,
    table: pd.DataFrame,
    weights: Array,
    relevant: Collection[str] | None = None,
) -> list[Finding]:
    """Return the findings that matter. Asking only for `relevant` variables changes none."""
    relevant = expert.order if relevant is None else relevant
    n_tests = len(panel.graphs) * len(expert.order) * len(panel.protected)
    with naming_rows(table.index), expert.named_in_errors():
        rows = CheckedRows.of(expert, table, weights, panel.target)
        findings = [
            *_check_graph(rows, panel, relevant),
            *check_twins(rows, panel, table, relevant),
        ]
    return [finding for finding in findings if finding.matters(n_tests)]


def _target_findings(
    expert: Expert, panel: Panel, table: pd.DataFrame, weights: Array
) -> list[Finding]:
    """Test the target against each protected variable that is not its parent.

    That bears on no score's gap, but on every disparity.
    """
    graph: Graph = nx.DiGraph(cast(Any, panel.children_with_latents[expert.name]))
    target = panel.target
    apart = [n for n in panel.protected if n in graph and not graph.has_edge(n, target)]
    findings: list[Finding] = []
    # An outcome that cannot be read is not known, and no other check needs it.
    with suppress(FairPoolError):
        rows = CheckedRows.of(expert, table, weights, unread=None) if apart else None
        for protected in apart:
            if rows and target in rows.codes and _has_two_groups(rows, protected):
                findings += missing_edge(rows, graph, target, protected, [], is_target=True)
    n_tests = len(panel.graphs) * len(expert.order) * len(panel.protected)
    return [finding for finding in findings if finding.matters(n_tests)]


def _check_graph(rows: CheckedRows, panel: Panel, relevant: Collection[str]) -> Iterator[Finding]:
    def unchecked(variable: str, reason: str) -> Finding:
        return Finding(expert.name, variable, "not checked", np.nan, np.nan, reason)

    expert = rows.expert
    for name in expert.order:
        if name not in {*rows.codes, *expert.latent, panel.target}:
            yield unchecked(name, f"The data has no column for {name}. Add it.")
    graph: Graph = nx.DiGraph(cast(Any, panel.children_with_latents[expert.name]))
    affected = {*search(graph.succ, panel.protected, panel.resolving), *panel.resolving}
    observed = [name for name in rows.codes if name not in (panel.target, *panel.protected)]
    unaffected = [name for name in observed if name not in affected]
    for protected in (name for name in panel.protected if name in graph):
        if not _has_two_groups(rows, protected):
            yield unchecked(
                protected,
                f"{protected} is latent, or the data has no two groups of {LEAST_IN_GROUP} rows "
                "in it.",
            )
            continue
        for node in (name for name in unaffected if name in relevant):
            yield from missing_edge(rows, graph, node, protected, unaffected)
    yield from missing_cell_findings(rows, panel, relevant)


def missing_cell_findings(
    rows: CheckedRows, panel: Panel, relevant: Collection[str]
) -> Iterator[Finding]:
    """Yield a finding, of any size, on whether missing cells follow what twins change."""
    expert = rows.expert
    observed = [name for name in rows.codes if name not in (panel.target, *panel.protected)]
    affected = search(panel.children_with_latents[expert.name], panel.protected, panel.resolving)
    with_groups = [name for name in panel.protected if _has_two_groups(rows, name)]
    for node in (name for name in observed if name in relevant):
        for protected in with_groups:
            yield from unequally_missing(rows, node, protected, least=0)
        # A parent may decide a blank, as having no job does for a wage.
        for parent in expert.parents[node]:
            if parent in observed and parent in affected:
                yield from unequally_missing(rows, node, parent, least=_DECIDED_BY_A_PARENT)


def _has_two_groups(rows: CheckedRows, protected: str) -> bool:
    if protected not in rows.codes:
        return False
    known = rows.complete_in([protected])
    sizes = (members.sum() for members in known.groups(protected).values())
    return any(LEAST_IN_GROUP <= size <= len(known) - LEAST_IN_GROUP for size in sizes)
