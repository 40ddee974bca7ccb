"""Say where data contradicts an expert on what matters for fairness.

`check_experts` and every warning about a misfit rest on `findings_of`, so they never disagree.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, cast

import networkx as nx
import pandas as pd

from ...counterfactuals.noise_groups import protected_and_descendants
from ...counterfactuals.worlds import Worlds
from ...errors import Caveat, FairPoolError, listing, warn_of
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
from ...tables.row_weights import read_population_weight
from ..thresholds import CHECKING
from .differences import is_comparable
from .edges import missing_edge, unequally_missing
from .findings import CheckedRows, findings_table, is_significant, largest_first
from .known_limits import small_group_findings
from .twins import check_twins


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
    findings, caveats = all_findings(copies, panel, data, population_weight)
    warn_of(caveats)
    return findings_table(findings)


def all_findings(
    experts: Mapping[str, Expert], panel: Panel, data: pd.DataFrame, population_weight: Any
) -> tuple[list[Caveat], list[Caveat]]:
    """Return the findings of `check_experts`, and the caveats of its arguments."""
    found = match_columns(check_table(data).columns, panel.protected, panel.variables)
    modelled = [name for name in panel.protected if name in panel.variables]
    require_columns(data, modelled, found, "The data has no column for {names}.{hint} Add it.")
    if len(data) < CHECKING.min_rows:
        raise FairPoolError(
            f"{len(data)} rows are too few to check against. Give at least {CHECKING.min_rows}."
        )
    weights, caveats = read_population_weight(population_weight, data)
    findings: list[Caveat] = []
    with progress("Checking", len(experts)) as advance:
        for expert in experts.values():
            findings += findings_of(expert, panel, data, weights)
            findings += _target_findings(expert, panel, data, weights)
            findings += small_group_findings(expert, panel)
            advance(1)
    return findings, caveats


def contradicted_twins(
    worlds: Worlds, names: Iterable[str], table: pd.DataFrame, weights: Array
) -> list[Caveat]:
    """Return one caveat for all these worlds' findings that bear on what a predictor reads."""
    if len(table) < CHECKING.min_rows:
        return []
    if not (findings := [x for name in names for x in _misfits(worlds, name, table, weights)]):
        return []
    largest = max(findings, key=lambda finding: finding.size)
    experts = list(dict.fromkeys(finding.experts[0] for finding in findings))
    whose = f"For {largest.experts[0]!r}: " if len(experts) > 1 else ""
    checks = listing(dict.fromkeys(finding.code for finding in findings))
    caveat = Caveat(
        "contradicted twins",
        f"the data contradicts the twins in {{}} ({checks}), so gaps may be larger",
        f"{largest.remedy} check_experts lists all findings.",
        list(dict.fromkeys(finding.variables[0] for finding in findings)),
        experts,
        detail=whose + largest.detail,
    )
    return [caveat]


def _misfits(worlds: Worlds, name: str, table: pd.DataFrame, weights: Array) -> list[Caveat]:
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
        if finding.code not in ("not checked", "impossible rows")
    ]
    return largest_first(found)


def findings_of(
    expert: Expert,
    panel: Panel,
    table: pd.DataFrame,
    weights: Array,
    relevant: Collection[str] | None = None,
) -> list[Caveat]:
    """Return the findings that matter. Asking only for `relevant` variables changes none."""
    relevant = expert.order if relevant is None else relevant
    n_tests = len(panel.graphs) * len(expert.order) * len(panel.protected)
    with naming_rows(table.index), expert.named_in_errors():
        rows = CheckedRows.of(expert, table, weights, panel.target)
        findings = [
            *_check_graph(rows, panel, relevant),
            *check_twins(rows, panel, table, relevant),
        ]
    return [finding for finding in findings if is_significant(finding, n_tests)]


def _target_findings(
    expert: Expert, panel: Panel, table: pd.DataFrame, weights: Array
) -> list[Caveat]:
    """Test the target against each protected variable that is not its parent.

    A missing edge there changes no score's gap, but does change a traced disparity.
    """
    graph: Graph = nx.DiGraph(cast(Any, panel.children_with_latents[expert.name]))
    target = panel.target
    apart = [n for n in panel.protected if n in graph and not graph.has_edge(n, target)]
    findings: list[Caveat] = []
    # An outcome that cannot be read is not known, and no other check needs it.
    with suppress(FairPoolError):
        rows = CheckedRows.of(expert, table, weights, unread=None) if apart else None
        for protected in apart:
            if rows and target in rows.codes and _has_two_groups(rows, protected):
                findings += missing_edge(rows, graph, target, protected, [], is_target=True)
    n_tests = len(panel.graphs) * len(expert.order) * len(panel.protected)
    return [finding for finding in findings if is_significant(finding, n_tests)]


def _check_graph(rows: CheckedRows, panel: Panel, relevant: Collection[str]) -> Iterator[Caveat]:
    def unchecked(variable: str, detail: str, remedy: str) -> Caveat:
        statement = "{} could not be checked"
        return Caveat("not checked", statement, remedy, [variable], [expert.name], detail)

    expert = rows.expert
    for name in expert.order:
        if name not in {*rows.codes, *expert.latent, panel.target}:
            yield unchecked(name, f"The data has no column for {name}.", "Add it.")
    graph: Graph = nx.DiGraph(cast(Any, panel.children_with_latents[expert.name]))
    affected = {*search(graph.succ, panel.protected, panel.resolving), *panel.resolving}
    observed = [name for name in rows.codes if name not in (panel.target, *panel.protected)]
    unaffected = [name for name in observed if name not in affected]
    for protected in (name for name in panel.protected if name in graph):
        if not _has_two_groups(rows, protected):
            yield unchecked(
                protected,
                "It is latent, or the data has no two groups of "
                f"{CHECKING.min_group_rows} rows in it.",
                "Give rows of several groups.",
            )
            continue
        for node in (name for name in unaffected if name in relevant):
            yield from missing_edge(rows, graph, node, protected, unaffected)
    yield from missing_cell_findings(rows, panel, relevant)


def missing_cell_findings(
    rows: CheckedRows, panel: Panel, relevant: Collection[str]
) -> Iterator[Caveat]:
    """Yield a finding, of any size, on whether missing cells follow what twins change."""
    expert = rows.expert
    observed = [name for name in rows.codes if name not in (panel.target, *panel.protected)]
    affected = search(panel.children_with_latents[expert.name], panel.protected, panel.resolving)
    with_groups = [name for name in panel.protected if _has_two_groups(rows, name)]
    for node in (name for name in observed if name in relevant):
        for protected in with_groups:
            yield from unequally_missing(rows, node, protected, least=0)
        # Missingness may depend on a parent: people with no job have no wage.
        for parent in expert.parents[node]:
            if parent in observed and parent in affected:
                yield from unequally_missing(
                    rows, node, parent, least=CHECKING.min_missingness_by_parent
                )


def _has_two_groups(rows: CheckedRows, protected: str) -> bool:
    if protected not in rows.codes:
        return False
    known = rows.complete_in([protected])
    return any(map(is_comparable, known.groups(protected).values()))
