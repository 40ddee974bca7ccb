"""Read a training table for a graph, and fit one variable at a time."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd

from ...errors import Caveat, FairPoolError, RowError, prefixed
from ...runtime.arrays import Array, repeats_for
from ...structure.graphs import FITTED_FOR, Graph
from ...tables.columns import match_columns, naming_rows, require_columns
from ...tables.domains import UNSEEN, Domain
from ...tables.dummies import as_plain_numbers, exclusive_pairs
from ...tables.groups import small_groups
from ...tables.kinds import decide_domain, merged_labels
from ..candidates import TrainingData
from ..cleaning import complete_rows, far_limits, without_strays
from ..gcm_bridge import check_place
from ..select import fit_default
from .estimators import from_auto_search, from_user_choice


class TrainingSummary(NamedTuple):
    """How many training rows there were, each column's sum, and how unequal the weights were."""

    size: int
    totals: dict[str, float]
    weight_spread: float

    def are(self, codes: Mapping[str, Array]) -> bool:
        """Return whether some encoded columns are, in the main, those of the training rows."""
        same = [np.isclose(np.nansum(x), self.totals.get(n, np.nan)) for n, x in codes.items()]
        return bool(2 * sum(same) > len(same))


class TrainingTable:
    """A graph's columns, encoded, with stray values as missing."""

    def __init__(
        self,
        graph: Graph,
        data: pd.DataFrame,
        kinds: Mapping[str, Any],
        weights: Array,
        *,
        domains: Mapping[str, Domain] | None = None,
    ) -> None:
        """Read the columns. For a refit, they must have the `domains` of its model."""
        self._graph = graph
        self._weights = weights
        columns = match_columns(data.columns, graph, graph)
        refusal = (
            "The data has no column for {names}.{hint} Add it, or mark the node latent "
            '(observed="no").'
        )
        require_columns(data, graph, columns, refusal)
        self.domains: dict[str, Domain] = {}
        self.codes: dict[str, Array] = {}
        #: Those of reading, and of every fit so far.
        self.caveats: list[Caveat] = []
        for node, name in columns.items():
            with naming_rows(data.index), prefixed(f"Variable {node!r}"):
                known = domains[node] if domains else None
                self.domains[node], self.codes[node] = self._read(
                    data[name], kinds.get(node), known
                )

    def dummies(self) -> tuple[tuple[str, str], ...]:
        """Return the 0/1 variables that exclude each other, with no path between them to say so."""
        graph = self._graph
        pairs = exclusive_pairs(as_plain_numbers(self.codes, self.domains))
        return tuple(
            (a, b) for a, b in pairs if not (nx.has_path(graph, a, b) or nx.has_path(graph, b, a))
        )

    def small_groups(self) -> dict[str, list[tuple[float, int]]]:
        """Return, for each variable, the values that too few rows have."""
        counted = self._weights > 0
        return {
            node: small_groups(codes[counted], self.domains[node])
            for node, codes in self.codes.items()
        }

    def summary(self) -> TrainingSummary:
        """Return what tells these rows from others."""
        totals = {node: float(np.nansum(codes)) for node, codes in self.codes.items()}
        return TrainingSummary(int(np.count_nonzero(self._weights)), totals, self._weights.std())

    def add_latent(self, name: str, codes: Array, domain: Domain) -> None:
        """Add the column of a latent that the rows reveal."""
        self.codes[name] = codes
        self.domains[name] = domain

    def complete_in(self, names: Iterable[str]) -> Array:
        """Return which rows have all of some variables."""
        return np.asarray(~np.isnan([self.codes[name] for name in names]).any(axis=0))

    def fit(self, node: str, parents: list[str], choice: Any) -> Any:
        """Return a variable's fitted mechanism: the user's choice, or with None the default."""
        domain = self.domains[node]
        domains = [self.domains[name] for name in parents]
        values, columns, weights = self._rows_for(node, parents)
        if choice is None or (isinstance(choice, str) and choice == "auto" and not parents):
            groups = self._tree_groups(node, parents)
            return fit_default(TrainingData(columns, domains, values, domain, weights, groups))
        repeats = repeats_for(weights)
        decoded = {
            name: self.domains[name].decode(x.repeat(repeats))
            for name, x in zip(parents, columns, strict=True)
        }
        return _fit_choice(
            node,
            choice,
            pd.DataFrame(decoded).to_numpy(),
            domains,
            domain.decode(values.repeat(repeats)),
            domain,
        )

    def _tree_groups(self, node: str, parents: list[str]) -> tuple[int, ...] | None:
        """Return where a descendant's protected parents with labels are; None for another node."""
        protected = self._graph.graph.get(FITTED_FOR, ())
        if not any(name in protected for name in nx.ancestors(self._graph, node)):
            return None
        return tuple(i for i, x in enumerate(parents) if x in protected and self.domains[x].size)

    def _rows_for(self, node: str, parents: list[str]) -> tuple[Array, list[Array], Array]:
        """Return the variable's values, its parents' and the weights, with none missing."""
        wanted = self._weights > 0
        usable = wanted & ~np.isnan(self.codes[node])
        values, *columns = (self.codes[name][usable] for name in (node, *parents))
        domains = [self.domains[name] for name in parents]
        weights = self._weights[usable]
        complete, columns = complete_rows(values, self.domains[node], columns, domains, weights)
        if complete.sum() < (2 if parents else 1):
            raise FairPoolError(
                f"Too few rows have a value for it and for its parents {parents}. Give more data."
            )
        if 2 * complete.sum() < wanted.sum():
            statement = (
                f"{{}} has a value in only {complete.sum():,} of {wanted.sum():,} rows, and is "
                "fitted on those"
            )
            remedy = "Check that they stand for everyone."
            self.caveats.append(Caveat("mostly missing", statement, remedy, [node]))
        return values[complete], [column[complete] for column in columns], weights[complete]

    def _read(
        self, column: pd.Series[Any], declared: Any, known: Domain | None
    ) -> tuple[Domain, Array]:
        domain = known or decide_domain(column, declared)
        codes = domain.encode(column)
        if domain.labels is not None:
            if (is_unseen := codes == UNSEEN).any():
                row = int(is_unseen.argmax())
                raise RowError(domain.complaint(column.iloc[row]), row)
            if domain.has_words:
                self.caveats += merged_labels(column, declared)
            return domain, codes
        codes, strays = without_strays(codes, column.name, column.index)
        self.caveats += strays
        if known:
            return domain, codes
        assert domain.training is not None
        return replace(domain, training=replace(domain.training, limits=far_limits(codes))), codes


def _fit_choice(
    node: str, choice: Any, inputs: Array, domains: list[Domain], values: Array, domain: Domain
) -> Any:
    try:
        if isinstance(choice, str) and choice == "auto":
            mechanism = from_auto_search(inputs, values, domains, domain)
        else:
            mechanism = from_user_choice(choice, domains, domain)
            check_place(node, mechanism, is_root=not domains)
        mechanism.fit(*((inputs, values) if domains else (values,)))
    except FairPoolError:
        raise
    except Exception as error:  # A user's estimator may raise anything.
        raise FairPoolError(
            f"Its mechanism could not be fitted ({error}). Check its column, or give it another "
            "mechanism."
        ) from error
    return mechanism
