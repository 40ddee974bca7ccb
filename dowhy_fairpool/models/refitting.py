"""Refit an expert on reweighted training rows. Each refit is one more model that could be true.

The weights are those of the Bayesian bootstrap (Rubin 1981), under which no label or small group
ever drops out of the rows. Mechanisms that an expert stated stay as they are.

On a small table, the choice of terms is part of the estimation error, so each refit selects
anew. On a large one it searches once, and each refit keeps those terms. So do most
refits `for_a_bound`, which counts the error of that choice in another way.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import FairPoolError, listing, prefixed
from ..runtime.arrays import Array, effective_size, repeats_for
from ..runtime.parallel import over_slices
from ..runtime.randomness import derive_seed, hashed_uniform, seeded
from ..tables.columns import check_table, naming_rows, read_columns
from ..tables.domains import Domain
from .candidates import TrainingData
from .cleaning import complete_rows, without_strays
from .expert import Expert
from .external_calls import mechanism_errors, parent_matrix
from .families.external import adopt
from .families.root import Frequencies
from .gcm_adapter import to_gcm
from .gcm_bridge import assemble
from .mechanism import Mechanism, Site
from .revealed import among_many, latent_bounds, normal_scores, reveal, with_sources
from .select import default_refitter, fit_default
from .thresholds import FITTING
from .wrappers.repaired import repaired_in
from .wrappers.revealing import Copy


class _Rows(NamedTuple):
    """What one variable is fitted on, with the rows' positions in the table."""

    positions: Array
    data: TrainingData


def refittable(expert: Expert, nodes: Iterable[str]) -> list[str]:
    """Return those of some variables that were fitted here, with any whose noise they share."""
    wanted = set(nodes)
    parents = {name for node in wanted for name in expert.parents[node]}
    wanted |= {expert.revealed[name] for name in parents if name in expert.revealed}
    return [n for n in expert.order if n in wanted and not expert.mechanisms[n].is_given]


class Refitter:
    """One expert's training rows, from which any number of refits of some variables can be made."""

    def __init__(
        self,
        expert: Expert,
        nodes: Iterable[str],
        fitted_on: pd.DataFrame,
        seed: int,
        weights: Array | None = None,
        *,
        n_jobs: int | None = 1,
        for_a_bound: bool = False,
    ) -> None:
        self._expert = expert
        self._seed = seed
        self._n_jobs = n_jobs
        self._for_a_bound = for_a_bound
        self._tree_stretch = FITTING.tree_stretch_for_a_bound if for_a_bound else 1.0
        self._weights = np.ones(len(check_table(fitted_on))) if weights is None else weights
        self.nodes = refittable(expert, nodes)
        self._parents = {node: expert.fitted_parents(node) for node in self.nodes}
        with prefixed("In fitted_on"), expert.named_in_errors():
            self._check_unrepaired()
            self._codes = self._read(fitted_on)
            self._rows = {node: self._rows_for(expert, node) for node in self.nodes}
        self._keeping_terms = list(filter(self._keeps_terms, self.nodes))
        self._with_same_terms: dict[str, Callable[[Array], Mechanism]] = {}

    def refit(self, key: object, *, mirrored: bool = False) -> Expert:
        """Return the refitted expert. Each key gives another refit, and the same weights for all.

        A key's `mirrored` refit has antithetic weights, so the pair is centred on the expert.
        """
        seed = derive_seed(self._seed, "refit", key)
        expert = self._expert
        uniform = hashed_uniform(np.arange(len(self._weights), dtype=np.uint64), seed)
        # Exponential weights, once scaled to a mean of 1, are Dirichlet(1, ..., 1) times n.
        weights = -self._weights * np.log(1 - uniform if mirrored else uniform)

        def with_same_terms(place: slice) -> Mechanism:
            return self._fit_with_same_terms(self._keeping_terms[place.start], weights)

        # Only fits on many rows release the GIL for long enough to gain from threads.
        done = over_slices(with_same_terms, len(self._keeping_terms), 1, self._n_jobs)
        fits = {self._keeping_terms[place.start]: fit for place, fit in done}
        for node in (node for node in self.nodes if node not in self._keeping_terms):
            with expert.named_in_errors(), seeded(derive_seed(seed, node)):
                rows = self._rows[node]
                if self._reads_a_latent(node):
                    rows = self._rows_for(self._with_fits(fits), node)
                fits[node] = self._fit(node, rows.data.reweighted(_scaled(weights[rows.positions])))
        return self._with_fits(fits)

    def training_data(self, node: str) -> TrainingData:
        """Return what one of the `nodes` was fitted on."""
        return self._rows[node].data

    def _reads_a_latent(self, node: str) -> bool:
        """Return whether a parent is a revealed latent, whose column changes with each refit."""
        return not set(self._parents[node]).isdisjoint(self._expert.revealed)

    def _keeps_terms(self, node: str) -> bool:
        rows = self._rows[node]
        is_large = effective_size(self._weights[rows.positions]) >= FITTING.rows_to_keep_terms
        # An effect over many labels has too few rows in each for its misfit to show.
        has_few_labels = all(each.size <= FITTING.few_labels for each in rows.data.parent_domains)
        return bool(
            (is_large or (self._for_a_bound and has_few_labels))
            and self._expert.mechanisms[node].is_default_fit
            and not self._reads_a_latent(node)
        )

    def _fit_with_same_terms(self, node: str, weights: Array) -> Mechanism:
        rows = self._rows[node]
        if node not in self._with_same_terms:
            self._with_same_terms[node] = default_refitter(rows.data)
        return self._with_same_terms[node](_scaled(weights[rows.positions]))

    def _with_fits(self, fits: Mapping[str, Mechanism]) -> Expert:
        mechanisms = {n: each.with_fits(n, fits) for n, each in self._expert.mechanisms.items()}
        return Expert(self._expert.name, assemble(self._expert.graph, mechanisms))

    def _check_unrepaired(self) -> None:
        """Refuse a repaired variable: a refit would undo the repair, and skipping it is biased."""
        if repaired := [n for n in self.nodes if repaired_in(self._expert.mechanisms[n])]:
            raise FairPoolError(
                f"A policy has repaired {listing(map(repr, repaired))}, and no rows come from that "
                "world, so the error of fitting cannot be counted. Leave out fitted_on= and "
                "confidence=, or use the original model."
            )

    def _read(self, table: pd.DataFrame) -> dict[str, Array]:
        expert = self._expert
        names = with_sources(expert, (n for x, own in self._parents.items() for n in (x, *own)))
        domains = expert.domains(name for name in names if name not in expert.revealed)
        refusal = (
            "There is no column for {names}.{hint} Give the rows that the model was fitted on."
        )
        with naming_rows(table.index):
            codes = read_columns(table, domains, expert.mechanisms, refusal=refusal)
        for name in (name for name in codes if domains[name].labels is None):
            codes[name], _ = without_strays(codes[name], name, table.index)
        return codes

    def _rows_for(self, expert: Expert, node: str) -> _Rows:
        """Return what to fit a variable on, with the latents as this version of the expert has."""
        names = self._parents[node]
        facts = {name: column[:, None] for name, column in self._codes.items()}
        facts |= reveal(expert, [node, *names], facts)
        rows = np.flatnonzero(~np.isnan(facts[node][:, 0]) & (self._weights > 0))
        values, *parents = (facts[name][rows, 0] for name in (node, *names))
        domains = [_domain_in_a_fit(expert, name, facts) for name in names]
        kept, parents = complete_rows(values, expert.domain(node), parents, domains)
        if kept.sum() < FITTING.min_rows_to_refit:
            raise FairPoolError(
                f"Only {kept.sum()} rows have {node!r} and its parents, which is too few to refit "
                "it. Give the rows that the model was fitted on."
            )
        columns = [column[kept] for column in parents]
        weights = _scaled(self._weights[rows[kept]])
        groups = expert.mechanisms[node].innermost.tree_groups
        data = TrainingData(columns, domains, values[kept], expert.domain(node), weights)
        return _Rows(rows[kept], replace(data, tree_groups=groups, tree_stretch=self._tree_stretch))

    def _fit(self, node: str, data: TrainingData) -> Mechanism:
        fitted = self._expert.mechanisms[node].innermost
        if fitted.is_default_fit or isinstance(fitted, Frequencies):
            return fit_default(data)
        # gcm's mechanisms take no weights, so rows are repeated to match.
        repeats = repeats_for(data.weights)
        columns = zip(
            [data.values, *data.parents], [data.domain, *data.parent_domains], strict=True
        )
        for column, domain in columns:
            if domain.size:  # No label may be lost.
                _, index = np.unique(column, return_index=True)
                repeats[index] = np.maximum(repeats[index], 1)
        types = [self._expert.mechanisms[name].gcm_type for name in self._parents[node]]
        parents = [column.repeat(repeats) for column in data.parents]
        values = fitted.gcm_type.decode(data.values.repeat(repeats))
        with mechanism_errors(node):
            mechanism = to_gcm(fitted).clone()
            mechanism.fit(*((parent_matrix(types, parents), values) if parents else (values,)))
        return adopt(mechanism, Site(node, types, sample=values.copy))


def _scaled(weights: Array) -> Array:
    return np.asarray(weights / weights.mean())


def _domain_in_a_fit(expert: Expert, name: str, facts: Mapping[str, Array]) -> Domain:
    """Return a parent's domain. That of a revealed latent says how the fit may use it."""
    if name not in expert.revealed:
        return expert.domain(name)
    if isinstance(expert.mechanisms[expert.revealed[name]], Copy):
        fitted = name
        domain = expert.domain(name)
    else:
        fitted = expert.revealed[name]
        known = ~np.isnan(facts[name][:, 0])
        bounds = latent_bounds(expert, name, {n: x[known] for n, x in facts.items()})
        domain = normal_scores(*bounds)[1]
    parents = expert.fitted_parents(fitted)
    return among_many(domain, len(set(parents) & set(expert.revealed)))
