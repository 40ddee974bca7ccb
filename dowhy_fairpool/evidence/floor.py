"""The floor: a lower bound on the rank gap, from the graph and the rows alone.

If the variables that twins keep block every back-door path, twins are distributed like real people
of the other group who are alike in those variables. So however twins are made, a rank gap is at
least the mean difference in percentile between such people.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import networkx as nx
import numpy as np
import pandas as pd
from scipy.special import ndtr

from ..counterfactuals.worlds import Worlds
from ..errors import Caveat, listing
from ..runtime.arrays import Array
from ..runtime.randomness import shuffled_by_content
from ..structure.graphs import Graph, by_name, search
from ..tables.columns import read_columns
from .estimates import NOT_MEASURED, Estimate
from .floor_estimate import Covariate, FloorRows, as_covariate, floor_of, row_differences
from .thresholds import CHECKING


class Floor(NamedTuple):
    """A floor, or why there is none."""

    estimate: Estimate
    reason: str = ""

    def contradicts(self, gap: Estimate) -> bool:
        """Return whether it proves a rank gap that was measured on twins too small."""
        error = math.hypot(self.estimate.error, gap.error)
        return self.estimate.value - gap.value > max(
            CHECKING.clear_errors * error, CHECKING.floor_min_excess
        )

    def caveats(self, name: str, gap: Estimate) -> list[Caveat]:
        """Return a caveat if it contradicts an expert's rank gap. Its size is the difference."""
        if not self.contradicts(gap):
            return []
        least, error = self.estimate
        excess = least - gap.value
        combined_error = math.hypot(error, gap.error)
        caveat = Caveat(
            "floor above gap",
            "the data contradicts the twins: the rows alone show a rank gap of at least "
            f"{least:.2g}",
            "Trust the larger figure. Add a missing edge, give from_graph protected= if it had "
            "none, or exclude the variable from the score.",
            experts=[name],
            detail=f"Its standard error is {error:.1g}, and the twins give {gap.value:.2g}.",
            size=excess,
            p_value=float(ndtr(-excess / combined_error)) if combined_error else 0.0,
        )
        return [caveat]


def _no_floor(reason: str) -> Floor:
    return Floor(NOT_MEASURED, reason)


class FloorMeter:
    """Measures one predictor's floor on one table. Equal estimates are computed once."""

    def __init__(self, worlds: Worlds, table: pd.DataFrame, weights: Array) -> None:
        self._worlds = worlds
        self._table = table
        self._weights = weights
        self._known: dict[tuple[Any, ...], Estimate] = {}

    def outside_columns(self, name: str) -> list[Any]:
        """Return the table's columns that an expert does not model."""
        modelled = set(self._worlds.twin_maker(name).columns_of(self._table).values())
        return [column for column in self._table.columns if column not in modelled]

    def floor(self, name: str, percentiles: Array, outside: Sequence[Any]) -> Floor:
        """Return a world's floor. `outside` has the unmodelled columns that the score reads."""
        worlds = self._worlds
        maker = self._worlds.twin_maker(name)
        if not worlds.moves_what_is_read(name) or maker.n_settings == 1:
            return Floor(Estimate(0.0, 0.0))
        expert = maker.expert
        columns = maker.columns_of(self._table)
        graph: Graph = nx.DiGraph(cast(Any, worlds.panel.children_with_latents[name]))
        reads = set(columns) - {worlds.panel.target} if worlds.reads is None else worlds.reads
        reads = set(reads) & set(columns)
        causes = set(search(graph.pred, [*reads, *maker.choices]))
        kept = by_name((causes & set(columns)) - maker.moving)
        if reason := _identification_failure(
            graph, set(maker.choices), maker.moving, reads, set(kept)
        ):
            return _no_floor(reason)

        needed = [*kept, *by_name(reads & maker.moving), *maker.choices]
        codes = read_columns(self._table, expert.domains(needed), expert.mechanisms)
        covariates = {n: Covariate(codes[n], bool(expert.domain(n).size)) for n in kept}
        # Twins keep a missing cell too.
        for node in by_name((reads & maker.moving) - set(maker.choices)):
            if (missing := np.isnan(codes[node])).any():
                covariates[node] = Covariate(missing * 1.0, is_label=True)

        # A row that lacks its group or a confounder cannot be compared.
        causes_of_protected = search(graph.pred, maker.choices)
        linked = set(search(graph.succ, causes_of_protected, maker.choices))
        confounders = [covariates[node].values for node in kept if node in linked]
        groups = self._groups(name, {node: codes[node] for node in maker.choices})
        groups[np.isnan([groups, *confounders]).any(axis=0) | (self._weights == 0)] = -1
        if np.count_nonzero(groups >= 0) < CHECKING.floor_min_rows:
            return _no_floor(f"fewer than {CHECKING.floor_min_rows} rows can be compared")
        rows = FloorRows(
            percentiles, groups, list(covariates.values()), self._weights, bool(confounders)
        )
        estimate = self._estimate(rows)
        # An unmodelled column may be a confounder, which must be adjusted for, or a mediator,
        # which must not. The smaller floor is valid either way.
        if outside and estimate.value > 0:
            more = [*rows.covariates, *(as_covariate(self._table[column]) for column in outside)]
            estimate = min(
                estimate, self._estimate(rows._replace(covariates=more, confounded=True))
            )
        if math.isnan(estimate.value):
            return _no_floor(f"no two protected groups have {CHECKING.min_group_rows} rows each")
        return Floor(estimate)

    def _groups(self, name: str, protected: dict[str, Array]) -> Array:
        """Return each row's group, or -1 if its values are none of those that twins get."""
        maker = self._worlds.twin_maker(name)
        given = self._worlds.values
        places = []
        for node, codes in protected.items():
            choices = np.array(maker.choices[node])
            known = ~np.isnan(codes)
            compared = np.isin(codes, choices)
            if compared[known].all() or (isinstance(given, dict) and node in given):
                places.append(np.where(compared, codes, np.nan))
            else:
                cuts = np.nanquantile(
                    codes, np.arange(1, CHECKING.floor_bands) / CHECKING.floor_bands
                )
                places.append(np.where(known, np.searchsorted(cuts, codes), np.nan))
        groups = np.unique(np.nan_to_num(places).T, axis=0, return_inverse=True)[1].reshape(-1)
        return np.where(np.isnan(places).any(axis=0), -1, groups)

    def _estimate(self, rows: FloorRows) -> Estimate:
        columns = [rows.percentiles, rows.groups, *(each.values for each in rows.covariates)]
        key = rows.confounded, *(hash(column.tobytes()) for column in columns)
        if key not in self._known:
            order = shuffled_by_content([*columns, rows.weights], len(rows.groups))
            self._known[key] = _estimate_on(
                rows, order[rows.weights[order] > 0][: CHECKING.max_rows]
            )
        return self._known[key]


def _estimate_on(rows: FloorRows, sample: Array) -> Estimate:
    """Return the floor on some rows. Those that cannot be compared count as 0."""
    sizes = np.bincount(rows.groups[sample] + 1)[1:]
    largest = np.argsort(-sizes, kind="stable")[: CHECKING.floor_max_groups]
    common = np.sort(largest[sizes[largest] >= CHECKING.min_group_rows])
    if len(common) < 2:
        return NOT_MEASURED
    compared = np.isin(rows.groups[sample], common)
    used = sample[compared]
    differences = np.zeros(len(sample))
    differences[compared] = row_differences(
        rows._replace(
            percentiles=rows.percentiles[used],
            groups=np.searchsorted(common, rows.groups[used]),
            covariates=[each._replace(values=each.values[used]) for each in rows.covariates],
            weights=rows.weights[used] / rows.weights[used].mean(),
        )
    )
    return floor_of(differences, rows.weights[sample])


def _identification_failure(
    graph: Graph, protected: set[str], moving: set[str], reads: set[str], kept: set[str]
) -> str:
    """Return why a graph does not justify a floor, or nothing if it does."""
    effects = moving - protected
    if resolving := by_name(kept & set(search(graph.succ, effects))):
        return f"{listing(resolving)} is kept by twins, but has a cause that they change"
    cut = graph.copy()
    cut.remove_edges_from([(node, child) for node in protected for child in moving])
    if reads & effects and not nx.is_d_separator(cut, protected, reads & effects, kept):
        return "a protected variable shares an unobserved cause with what the score reads"
    return ""
