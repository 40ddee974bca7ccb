"""Set up each expert's world: which protected values to compare, and whom to compare."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from ..errors import FairPoolError, listing, prefixed, rows_at
from ..models.expert import Expert
from ..runtime.randomness import derive_seed
from ..structure.graphs import by_name, search
from ..structure.hidden_causes import Pair, open_pairs, pairs_that_change_twins
from ..structure.panel import Panel
from ..tables.columns import match_columns, naming_rows
from .twin_maker import TwinMaker
from .twins import Twins, TwinWriter

Values: TypeAlias = Mapping[str, Iterable[Any]] | Iterable[Any] | None

#: A protected number with more values than this is compared at its deciles and its two ends.
MAX_VALUES_COMPARED = 11
_MAX_SETTINGS = 2_000
_RANGE_DRAWS = 10_000
# How many twins, before equal ones are merged, are made at a time.
_BLOCK_TWINS = 200_000


@dataclass(frozen=True)
class Worlds:
    """The experts, and the questions that every world is asked."""

    experts: Mapping[str, Expert]
    panel: Panel
    values: Values
    n_draws: int
    seed: int
    #: All that the predictor reads, if that is known.
    reads: Collection[str] | None = None
    #: Whether the predictor takes an unknown label for a missing cell.
    unknown_is_missing: bool = False
    #: How closely a twin keeps a person's noise. `loosening` explains it.
    twin_correlation: float = 1.0
    #: By variable, a further factor of that correlation.
    noise_correlations: Mapping[str, float] = field(default_factory=dict)
    #: The threads that refits may use.
    n_jobs: int | None = None
    _made: dict[str, TwinMaker] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        protected = self.panel.protected
        values = self.values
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

    @property
    def names(self) -> list[str]:
        """The experts who model a protected variable, and so have twins."""
        return [
            name for name in self.experts if len(self.unmodelled(name)) < len(self.panel.protected)
        ]

    def unmodelled(self, name: str) -> list[str]:
        """Return the protected variables that an expert lacks."""
        return [node for node in self.panel.protected if node not in self.experts[name].mechanisms]

    def unmovable(self, name: str, columns: Iterable[Any]) -> list[str]:
        """Return what twins should change but cannot, since it was projected out as latent.

        That is a protected variable with effects, or a descendant that is among the columns.
        """
        panel = self.panel
        children = self.panel.children_with_latents[name]
        moving = set(search(children, panel.protected, panel.resolving))
        lost = moving - set(self.experts[name].mechanisms)
        lost_descendants = by_name(lost - set(panel.protected))
        descendants = match_columns(list(columns), lost_descendants, panel.variables)
        return [
            *(node for node in panel.protected if node in lost and children[node]),
            *descendants,
        ]

    def check_measurable(self, reads: Iterable[str]) -> None:
        """Refuse a budget that some expert's world cannot be held to."""
        for name in self.experts:
            if lost := self.unmovable(name, reads):
                raise FairPoolError(
                    f"No gap can be measured in the world of {name!r}: {listing(lost)} is latent "
                    "there, so twins cannot change it. Fit that expert with its column and without "
                    "the mark, write the model as equations, or drop descendants without a budget."
                )

    def with_expert(self, expert: Expert) -> Worlds:
        """Return the worlds with another version of one expert."""
        panel = replace(self.panel, graphs={**self.panel.graphs, expert.name: expert.graph})
        return replace(self, experts={**self.experts, expert.name: expert}, panel=panel)

    def twin_maker(self, name: str) -> TwinMaker:
        """Return what makes twins in an expert's world."""
        if name not in self._made:
            expert = self.experts[name]
            choices = {}
            for node in (node for node in self.panel.protected if node in expert.mechanisms):
                with expert.named_in_errors(), prefixed(f"variable {node!r}"):
                    choices[node] = self._choices(expert, node)
            if math.prod(map(len, choices.values())) > _MAX_SETTINGS:
                raise FairPoolError(
                    f"There are more than {_MAX_SETTINGS:,} combinations of protected values. "
                    "Choose fewer with values=."
                )
            self._made[name] = TwinMaker(
                expert,
                self.panel.target,
                choices,
                self.panel.resolving,
                self.reads,
                unknown_is_missing=self.unknown_is_missing,
                correlations={
                    node: self.twin_correlation * self.noise_correlations.get(node, 1.0)
                    for node in expert.order
                },
            )
        return self._made[name]

    def compared_values(self, name: str) -> dict[str, list[Any]]:
        """Return the values that each protected variable is set to."""
        expert = self.experts[name]
        choices = self.twin_maker(name).choices
        return {
            node: expert.domain(node).decode(np.array(codes)).tolist()
            for node, codes in choices.items()
        }

    def settings(self, name: str) -> list[Any]:
        """Return each protected setting: a value or, for several variables, a dict of them."""
        values = self.compared_values(name)
        settings = [dict(zip(values, each, strict=True)) for each in product(*values.values())]
        protected = self.panel.protected
        return settings if len(protected) > 1 else [each[protected[0]] for each in settings]

    def moves_what_is_read(self, name: str) -> bool:
        """Return whether twins can differ in anything that the predictor reads."""
        return self.reads is None or bool(self.twin_maker(name).moving & set(self.reads))

    def replayed(self, name: str) -> list[str]:
        """Return the variables whose mechanisms the predictor's twins rest on."""
        target = self.panel.target
        nodes = self.twin_maker(name).descendants
        if self.reads is None and not set(self.experts[name].graph.succ[target]) & set(nodes):
            return [node for node in nodes if node != target]
        return nodes

    def open_pairs(self, name: str, *, simulated: bool = False) -> list[Pair]:
        """Return the hidden causes that an expert drew, left out, and that can change a gap."""
        expert = self.experts[name]
        maker = self.twin_maker(name)
        replayed = self.replayed(name)
        pairs = pairs_that_change_twins(expert.graph, maker.choices, maker.moving, replayed)
        if simulated and replayed:
            # Real rows bring their correlations with them. Simulated people lack those left out.
            reads = set(expert.order) - {self.panel.target} if self.reads is None else self.reads
            causes = set(expert.upstream([*reads, *maker.choices]))
            pairs += [
                pair
                for pair in open_pairs(expert.graph)
                if set(pair) <= causes and maker.moving & set(pair)
            ]
        return list(dict.fromkeys(pairs))

    def twins(self, name: str, table: pd.DataFrame, skip: str) -> Iterator[Twins]:
        """Yield the twins of real rows, a block at a time. `TwinMaker.recover` explains `skip`."""
        expert = self.experts[name]
        maker = self.twin_maker(name)
        writer = TwinWriter(expert, table, maker.columns_of(table))
        step = max(1, _BLOCK_TWINS // (maker.n_settings * self.n_draws))
        for start in range(0, len(table), step):
            with naming_rows(table.index), rows_at(start.__add__), expert.named_in_errors():
                block = table.iloc[start : start + step]
                found = list(maker.twins_of(block, self.n_draws, self.seed, skip))
            for rows, twins in found:
                yield writer.write(rows + start, twins)

    def people(self, name: str, n_people: int, latents: Collection[str] = ()) -> pd.DataFrame:
        """Return people drawn from an expert's model.

        Only the given `latents` get a column. What only others model comes from their models.
        """
        columns: dict[str, Any] = {}
        for other in dict.fromkeys([name, *by_name(self.experts)]):
            expert = self.experts[other]
            shown = [
                node
                for node in expert.order
                if node not in self.panel.latent or node in (*self.panel.protected, *latents)
            ]
            if wanted := [node for node in shown if node not in columns]:
                with expert.named_in_errors():
                    drawn = expert.simulate(derive_seed(self.seed, other), n_people, wanted)
                columns |= {node: expert.write(node, drawn[node]) for node in wanted}
        return pd.DataFrame(columns)

    def mixed_people(
        self, weights: Mapping[str, float], n_people: int, latents: Collection[str] = ()
    ) -> pd.DataFrame:
        """Return about so many people, as many from each expert's model as their weight says."""
        sizes = {name: round(weights[name] * n_people) for name in by_name(weights)}
        parts = [self.people(name, size, latents) for name, size in sizes.items() if size]
        return pd.concat(parts, ignore_index=True)

    def simulated_twins(self, name: str, people: pd.DataFrame) -> Iterator[Twins]:
        """Yield the twins of the table that `people` gave."""
        expert = self.experts[name]
        maker = self.twin_maker(name)
        # Only noise that is recovered can be loosened.
        if self.twin_correlation < 1 or (maker.loosened and maker.can_recover(people)):
            yield from self.twins(name, people, skip="all")
            return
        seed = derive_seed(self.seed, name)
        with expert.named_in_errors():
            twins = maker.simulated_twins(expert.simulate(seed, len(people)), people.columns, seed)
        writer = TwinWriter(expert, people, maker.columns_of(people))
        yield writer.write(np.arange(len(people)), twins)

    def _choices(self, expert: Expert, node: str) -> Sequence[float]:
        """Return the encoded values that a protected variable is set to."""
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
        # The model decides, not the rows: they may stop short of where a predictor turns unfair.
        drawn = expert.simulate(0, _RANGE_DRAWS, [node])[node]
        mechanism = expert.mechanisms[node]
        possible = np.unique(drawn) if mechanism.outcomes is None else mechanism.outcomes
        if len(possible) <= MAX_VALUES_COMPARED:
            return list(possible)
        deciles = np.quantile(drawn, np.arange(1, 10) / 10, method="nearest")
        return list(np.union1d(deciles, possible[[0, -1]]))
