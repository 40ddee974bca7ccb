"""Fit the hidden causes that an expert drew, where the data can tell their strength.

Of two variables that share one, the later gets the earlier's noise as one more parent: a control
function (Heckman and Robb 1985). That noise becomes a latent of the model. It descends from no
observed variable, so nothing becomes a descendant of a protected one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from typing import Any

import networkx as nx
import numpy as np

from ...errors import Caveat, FairPoolError
from ...runtime.randomness import seeded
from ...structure.graphs import PROJECTED, Graph, bare_copy
from ...structure.hidden_causes import Pair, close_pairs, fits_any_strength, open_pairs
from ..external_calls import GcmType
from ..families.external import adopt
from ..families.root import Normal
from ..gcm_bridge import parents_of
from ..mechanism import Site
from ..regression.blocks import Basis
from ..regression.least_squares import fit_location
from ..regression.selection import TrainingRows
from ..revealed import among_many, normal_scores
from ..thresholds import FITTING
from ..wrappers.revealing import Copy, Revealing, latent_name
from ..wrappers.wiring import Wiring
from .training import TrainingTable


class LatentFitter:
    """Fits every variable of a projected graph. `fit` fits one variable on some parents."""

    def __init__(
        self, graph: Graph, table: TrainingTable, fit: Callable[[str, list[str]], Any]
    ) -> None:
        self._observed = graph
        self._table = table
        self._fit = fit
        self._drawn = open_pairs(graph)
        self._mechanisms: dict[str, Any] = {}
        #: By variable, the parents that it was fitted on.
        self._parents: dict[str, list[str]] = {}
        #: By variable, the latent that holds its noise, if it has one that can be shared.
        self._latents: dict[str, str] = {}
        self._fitted: list[Pair] = []
        #: By pair, why it cannot be fitted, and the remedy.
        self._unfitted: dict[Pair, tuple[str, str]] = {}

    def run(self) -> tuple[Graph, dict[str, Any]]:
        """Return the graph with its latents, and every mechanism."""
        earlier = self._earlier_partners(self._order())
        for node, partners in earlier.items():
            parents = parents_of(self._observed, node)
            for first in partners:
                if obstacle := self._obstacle(Pair(first, node), parents):
                    self._unfitted[Pair(first, node)] = obstacle
                else:
                    parents = sorted([*parents, self._latents[first]])
                    self._fitted.append(Pair(first, node))
            self._parents[node] = parents
            self._mechanisms[node] = self._fit(node, parents)
            if any(node in each for each in earlier.values()):
                self._add_noise_column(node)
        return self._with_latents()

    @property
    def caveats(self) -> Iterator[Caveat]:
        """One for each hidden cause that `run` could not fit."""
        for pair, (cause, remedy) in self._unfitted.items():
            implied = "" if self._is_drawn(pair) else ", which the drawn ones imply,"
            statement = (
                f"the hidden cause of {pair.first!r} and {pair.second!r}{implied} cannot be "
                f"fitted, and is left out: {cause}"
            )
            yield Caveat("unfitted hidden cause", statement, remedy, pair)

    def _is_drawn(self, pair: Pair) -> bool:
        return pair in self._drawn or pair[::-1] in self._drawn

    def _order(self) -> list[str]:
        """Return the variables in a causal order in which the earlier have noise to share."""
        graph = self._observed

        def priority(node: str) -> tuple[Any, ...]:
            domain = self._table.domains[node]
            n_partners = sum(node in pair for pair in self._drawn)
            has_no_rank = bool(graph.pred[node]) and domain.is_unordered
            # Minimum-degree ordering keeps the fill-in small. An outcome tends to come last.
            is_last = not graph.succ[node]
            return (
                n_partners > 0,
                has_no_rank,
                n_partners,
                is_last,
                len(graph.pred[node]),
                str(node),
            )

        return list(nx.lexicographical_topological_sort(graph, key=priority))

    def _earlier_partners(self, order: list[str]) -> dict[str, list[str]]:
        """Return, by variable, the earlier ones whose noise it needs.

        Given one variable's noise, its later partners are correlated with each other. This is the
        fill-in of a Cholesky factor.
        """
        ties: nx.Graph[str] = nx.Graph(self._drawn)
        ties.add_nodes_from(order)
        earlier: dict[str, list[str]] = {}
        for node in order:
            needed = set(ties[node]) & set(earlier)
            ties.add_edges_from(combinations(set(ties[node]) - needed, 2))
            # A natural value has in it the noise of its own earlier partners.
            roots = [name for name in needed if not self._observed.pred[name]]
            needed = needed.union(*(earlier[name] for name in roots))
            earlier[node] = [name for name in earlier if name in needed]
        return earlier

    def _add_noise_column(self, node: str) -> None:
        """Give the table the latent of a fitted variable, if its noise has a rank."""
        table = self._table
        is_root = not self._observed.pred[node]
        latent = latent_name(node, is_natural_value=is_root)
        if latent in self._observed:
            raise FairPoolError(f"A variable is named {latent!r}, as a latent must be. Rename it.")
        parents = self._parents[node]
        n_latents = len(set(parents) - set(self._observed))
        if is_root:
            table.add_latent(latent, table.codes[node], among_many(table.domains[node], n_latents))
            self._latents[node] = latent
            return
        rows = table.complete_in([node, *parents])
        value, *columns = (table.codes[name][rows, None] for name in (node, *parents))
        types = [GcmType(table.domains[name]) for name in parents]
        site = Site(node, types, sample=partial(table.domains[node].decode, value))
        with seeded(0):
            mechanism = adopt(self._mechanisms[node], site)
        if mechanism.normal_noise is None or table.domains[node].is_unordered:
            return
        self._mechanisms[node] = mechanism
        scores, domain = normal_scores(*mechanism.normal_noise.normal_bounds(columns, value))
        codes = np.full(len(rows), np.nan)
        codes[rows] = scores[:, 0]
        table.add_latent(latent, codes, among_many(domain, n_latents))
        self._latents[node] = latent

    def _obstacle(self, pair: Pair, parents: list[str]) -> tuple[str, str] | None:
        """Say why the second of a pair cannot be fitted on the first's noise, and what to do."""
        first, second = pair
        state_it = f"State one with confound(model, {tuple(pair)}, strength)."
        if fits_any_strength(self._observed, pair):
            also = ", and so is each of its own parents" if self._observed.pred[first] else ""
            return (
                f"{first} is a parent of {second}{also}, so the data fits every strength equally "
                "well"
            ), state_it
        if first not in self._latents:
            return (
                f"the noise of {first} has no rank, as with labels that have no order",
                "Give its labels an order in categorical=, or let from_graph choose its mechanism.",
            )
        if self._observed.pred[first] and self._is_weak_instrument(first, parents):
            return (
                f"in these rows, the parents of {second} all but give the noise of {first}, so the "
                "data can hardly tell one strength from another"
            ), state_it
        return None

    def _is_weak_instrument(self, node: str, parents: list[str]) -> bool:
        """Return whether some parents explain nearly all of a node's noise: a weak instrument."""
        table = self._table
        latent = self._latents[node]
        rows = table.complete_in([latent, *parents])
        if rows.sum() < FITTING.min_rows_to_judge:
            return True
        if not self._following(node) & set(parents):
            return False
        values, *columns = (table.codes[name][rows] for name in (latent, *parents))
        basis = Basis(columns, [table.domains[name] for name in parents])
        fit = fit_location(values, TrainingRows(columns, np.ones(len(values))), basis)
        unexplained = (values - fit.predictions).var()
        return bool(
            unexplained
            <= values.var()
            * max(FITTING.min_unexplained_share, FITTING.min_rows_to_judge / len(values))
        )

    def _following(self, node: str) -> set[str]:
        """Return all that was fitted so far and depends on a variable's noise."""
        following = {node, self._latents[node]}
        for name, parents in self._parents.items():  # causes first
            if following.intersection(parents):
                following.add(name)
                # A natural value follows what its variable follows. A noise follows nothing.
                if name in self._latents and not self._observed.pred[name]:
                    following.add(self._latents[name])
        return following

    def _with_latents(self) -> tuple[Graph, dict[str, Any]]:
        graph = bare_copy(self._observed)
        mechanisms = dict(self._mechanisms)
        shared = {pair.first for pair in self._fitted}
        for node, parents in self._parents.items():
            fitted_node = node
            if node in shared:
                latent = self._latents[node]
                graph.add_node(latent, observed="no")
                graph.add_edge(latent, node)
                if self._observed.pred[node]:
                    wired = tuple(sorted([*parents, latent]))
                    types = tuple(GcmType(self._table.domains[name]) for name in wired)
                    wiring = Wiring(wired, types, natural_parents=tuple(parents))
                    mechanisms[node] = Revealing(mechanisms[node], wiring, latent)
                    mechanisms[latent] = Normal(0.0, 1.0)
                else:
                    mechanisms[latent] = mechanisms[node]
                    mechanisms[node] = Copy(latent, GcmType(self._table.domains[node]))
                    fitted_node = latent
            graph.add_edges_from((name, fitted_node) for name in parents)
        close_pairs(graph, self._fitted)
        # A pair that only the fill-in ties together stays open too.
        for pair in (pair for pair in self._unfitted if not self._is_drawn(pair)):
            cause = f"U({pair.first}, {pair.second})"
            graph.graph[PROJECTED] += ((cause, pair.first), (cause, pair.second))
        return graph, mechanisms
