"""Set up each expert's world: which protected values to compare, and whom to compare."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from ..errors import FairPoolError, listing, prefixed, rows_at, warn
from ..experts.expert import Expert
from ..runtime.arrays import Array
from ..runtime.randomness import derive_seed
from ..structure.graphs import by_name, search
from ..structure.panel import Panel
from ..tables.columns import match_columns, naming_rows
from .twins import Twins, World

Values: TypeAlias = Mapping[str, Iterable[Any]] | Iterable[Any] | None

_FEW_VALUES = 10
_MOST_SETTINGS = 2_000
# How many twins, before equal ones are merged, are made at a time.
_BLOCK_TWINS = 60_000


@dataclass(frozen=True)
class Worlds:
    """The experts, and the questions that every world is asked."""

    experts: Mapping[str, Expert]
    panel: Panel
    values: Values
    n_draws: int
    seed: int

    def __post_init__(self) -> None:
        protected, values = self.panel.protected, self.values
        if values is None:
            return
        if not isinstance(values, Mapping) and len(protected) == 1:
            values = {protected[0]: values}
        if not isinstance(values, Mapping) or not set(values) <= set(protected):
            raise FairPoolError(
                f"values= needs protected names as keys. Give a dict for {listing(protected)}."
            )
        lists = {name: list(x) if is_list_like(x) else [x] for name, x in values.items()}
        object.__setattr__(self, "values", lists)

    def unmodelled(self, name: str) -> list[str]:
        """Return the protected variables that an expert lacks."""
        return [node for node in self.panel.protected if node not in self.experts[name].kernels]

    def has_world(self, name: str) -> bool:
        """Return whether an expert models any protected variable."""
        return len(self.unmodelled(name)) < len(self.panel.protected)

    def twins(self, name: str, table: pd.DataFrame, skip: bool) -> Iterator[tuple[int, Twins]]:
        """Yield, for each block of rows, its size and its twins."""
        expert = self.experts[name]
        with naming_rows(table.index), expert.named_in_errors():
            world = self._world(expert, table)
        step = max(1, _BLOCK_TWINS // (world.n_settings * self.n_draws))
        for start in range(0, len(table), step):
            block, seed = table.iloc[start : start + step], derive_seed(self.seed, start)
            with naming_rows(table.index), rows_at(start.__add__), expert.named_in_errors():
                twins = world.twins_of(block, self.n_draws, seed, skip)
            yield len(block), twins._replace(rows=twins.rows + start)

    def simulated(self, name: str, n_people: int) -> tuple[pd.DataFrame, Twins]:
        """Return people drawn from an expert's model, and their twins.

        Latent variables get no column. Those that only others model come from their models.
        """
        columns: dict[str, Array] = {}
        for other in dict.fromkeys([name, *by_name(self.experts)]):
            expert = self.experts[other]
            shown = set(expert.order) - self.panel.latent | set(self.panel.protected)
            if other != name and shown & set(expert.order) <= set(columns):
                continue
            with expert.named_in_errors():
                drawn = expert.simulate(derive_seed(self.seed, other), n_people)
            if other == name:
                people = drawn
            for node in expert.order:
                if node in shown:
                    columns.setdefault(node, expert.kernels[node].gcm_type.decode(drawn[node]))
        table, expert = pd.DataFrame(columns), self.experts[name]
        with expert.named_in_errors():
            world = self._world(expert, table)
            return table, world.simulated_twins(table, people, derive_seed(self.seed, name))

    def _world(self, expert: Expert, table: pd.DataFrame) -> World:
        panel, choices = self.panel, {}
        affected = search(
            panel.children_with_latents[expert.name], panel.protected, panel.resolving
        )
        projected = by_name(set(affected) - set(expert.kernels) - set(panel.protected))
        if frozen := match_columns(table.columns, projected, panel.variables):
            warn(
                f"For {expert.name!r}, the latent {listing(frozen)} descends from a protected "
                "variable, but twins keep its column as it is, so gaps may be too small. Fit that "
                "expert without the latent mark."
            )
        for node in self.panel.protected:
            if node in expert.kernels:
                with prefixed(f"variable {node!r}"):
                    choices[node] = self._choices(expert, node, table)
        if math.prod(map(len, choices.values())) > _MOST_SETTINGS:
            raise FairPoolError(
                f"There are more than {_MOST_SETTINGS:,} combinations of protected values. "
                "Choose fewer with values=."
            )
        return World(expert, self.panel.target, choices, self.panel.resolving)

    def _choices(self, expert: Expert, node: str, table: pd.DataFrame) -> Sequence[float]:
        domain = expert.domain(node)
        if isinstance(self.values, Mapping) and node in self.values:
            given = np.array(self.values[node], dtype=object)
            try:
                codes = domain.encode_all(given)
            except FairPoolError as error:
                raise FairPoolError(f"in values=, {error}") from error
            if not len(codes):
                raise FairPoolError("values= is empty. Give at least one value to compare.")
            return list(np.unique(codes))
        if domain.labels is not None:
            return list(map(float, range(domain.size)))
        # The data alone will not do: it may hold one person, or one group.
        modelled = expert.simulate(self.seed, 2_000, [node])[node]
        column = match_columns(table.columns, [node], expert.kernels)
        seen = domain.encode(table[column[node]]) if column else modelled
        seen = seen[~np.isnan(seen)]
        if len(distinct := np.union1d(seen, modelled)) <= _FEW_VALUES:
            return list(distinct)
        values = seen if len(np.unique(seen)) > _FEW_VALUES else modelled
        whole = (values == np.rint(values)).all()
        deciles = np.quantile(
            values, np.arange(1, 10) / 10, method="nearest" if whole else "linear"
        )
        return list(np.unique(deciles))
