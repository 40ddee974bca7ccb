"""Refit experts on reweighted training rows. Each refit is one more world that could be true.

The weights are those of the Bayesian bootstrap (Rubin 1981), under which no label or small group
ever drops out of the rows. Mechanisms that an expert stated stay as they are.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import FairPoolError, listing, no_warnings, prefixed
from ..models.expert import Expert
from ..models.fitting.cleaning import complete_rows, without_strays
from ..models.mechanisms.fitted import fit_default, is_default_fit
from ..models.mechanisms.foreign import mechanism_errors, parent_matrix
from ..models.mechanisms.gcm_bridge import assemble, is_given
from ..models.mechanisms.repaired import repaired_in
from ..runtime.arrays import Array, repeats_for
from ..runtime.randomness import derive_seed, hashed_uniform, seeded
from ..tables.columns import check_table, naming_rows, read_columns
from .worlds import Worlds

_LEAST_ROWS = 10


def replayed_descendants(worlds: Worlds, name: str) -> list[str]:
    """Return the variables whose mechanisms a predictor's twins rest on."""
    expert = worlds.experts[name]
    target = worlds.panel.target
    nodes = worlds.twin_maker(name).descendants
    if worlds.reads is None and not set(expert.graph.succ[target]) & set(nodes):
        return [node for node in nodes if node != target]
    return nodes


def fitted_descendants(worlds: Worlds, name: str) -> list[str]:
    """Return those of them that were fitted here, and so can be refitted."""
    mechanisms = worlds.experts[name].mechanisms
    return [node for node in replayed_descendants(worlds, name) if not is_given(mechanisms[node])]


class Refitter:
    """One expert's training rows, from which any number of refits can be made."""

    def __init__(self, worlds: Worlds, name: str, fitted_on: pd.DataFrame) -> None:
        self._expert = worlds.experts[name]
        self._seed = worlds.seed
        self._n_rows = len(check_table(fitted_on))
        self.nodes = fitted_descendants(worlds, name)
        with prefixed("In fitted_on"), self._expert.named_in_errors():
            self._check_unrepaired()
            codes = self._read(fitted_on)
            self._rows = {node: self._rows_for(node, codes) for node in self.nodes}

    def refit(self, worlds: Worlds, key: object, *, mirrored: bool = False) -> Worlds:
        """Return the worlds with this expert refitted. Each key gives another refit.

        A key's `mirrored` refit errs the other way, so the pair is centred on the expert.
        """
        seed = derive_seed(self._seed, "refit", key)
        expert = self._expert
        uniform = hashed_uniform(np.arange(self._n_rows, dtype=np.uint64), seed)
        # Exponential weights, once scaled to a mean of 1, are Dirichlet(1, ..., 1) times n.
        weights = -np.log(1 - uniform if mirrored else uniform)
        mechanisms = dict(expert.mechanisms)
        for node, (rows, values, parents) in self._rows.items():
            with expert.named_in_errors(), seeded(derive_seed(seed, node)), no_warnings():
                own = weights[rows] / weights[rows].mean()
                mechanisms[node] = self._fit(node, values, parents, own)
        refitted = Expert(expert.name, assemble(expert.graph, mechanisms))
        return replace(worlds, experts={**worlds.experts, expert.name: refitted})

    def _check_unrepaired(self) -> None:
        """Refuse what a refit would undo, and what a bound would flatter by leaving it out."""
        if repaired := [n for n in self.nodes if repaired_in(self._expert.mechanisms[n])]:
            raise FairPoolError(
                f"A policy has repaired {listing(map(repr, repaired))}, and no rows come from that "
                "world, so the error of fitting cannot be counted. Leave out fitted_on= and "
                "confidence=, or use the original model."
            )

    def _read(self, table: pd.DataFrame) -> dict[str, Array]:
        expert = self._expert
        domains = expert.domains(n for node in self.nodes for n in (node, *expert.parents[node]))
        refusal = (
            "There is no column for {names}.{hint} Give the rows that the model was fitted on."
        )
        with naming_rows(table.index):
            codes = read_columns(table, domains, expert.kernels, refusal=refusal)
        with no_warnings():
            for name in (name for name in codes if domains[name].labels is None):
                codes[name] = without_strays(codes[name], name, table.index)
        return codes

    def _rows_for(self, node: str, codes: Mapping[str, Array]) -> tuple[Array, Array, list[Array]]:
        """Return the positions of the rows to fit a variable on, its values, and its parents'."""
        expert = self._expert
        rows = np.flatnonzero(~np.isnan(codes[node]))
        parents = [codes[name][rows] for name in expert.parents[node]]
        domains = [expert.domain(name) for name in expert.parents[node]]
        kept, parents = complete_rows(codes[node][rows], expert.domain(node), parents, domains)
        if kept.sum() < _LEAST_ROWS:
            raise FairPoolError(
                f"Only {kept.sum()} rows have {node!r} and its parents, which is too few to refit "
                "it. Give the rows that the model was fitted on."
            )
        return rows[kept], codes[node][rows[kept]], [column[kept] for column in parents]

    def _fit(self, node: str, values: Array, parents: list[Array], weights: Array) -> Any:
        expert = self._expert
        types = [expert.kernels[name].gcm_type for name in expert.parents[node]]
        if is_default_fit(expert.mechanisms[node]):
            domains = [each.domain for each in types]
            return fit_default(parents, domains, values, expert.domain(node), weights)
        repeats = repeats_for(weights)
        domains = [expert.domain(node), *(each.domain for each in types)]
        for column, domain in zip([values, *parents], domains, strict=True):
            if domain.size:  # No label may be lost.
                _, index = np.unique(column, return_index=True)
                repeats[index] = np.maximum(repeats[index], 1)
        with mechanism_errors(node):
            mechanism = expert.mechanisms[node].clone()
            mechanism.fit(
                parent_matrix(types, [column.repeat(repeats) for column in parents]),
                expert.kernels[node].gcm_type.decode(values.repeat(repeats)),
            )
        return mechanism
