"""The rows that experts are refitted on for a bound or an interval, and what those leave out."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..counterfactuals.worlds import Worlds
from ..errors import Caveat, FairPoolError, listing
from ..models.expert import Expert
from ..models.gcm_bridge import is_given_by_parameters
from ..models.refitting import Refitter
from ..runtime.arrays import Array
from ..runtime.randomness import portable_permutation
from ..tables.columns import check_table, match_columns
from .misfit import noise_correlation
from .thresholds import CHECKING


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """The experts' training rows, checked. Every bound and interval gets its refits from here."""

    #: None where the experts need no refit, as when all their mechanisms are given.
    rows: pd.DataFrame | None
    weights: Array | None
    caveats: Sequence[Caveat]

    @classmethod
    def of(
        cls,
        fitted_on: pd.DataFrame | None,
        protected: Sequence[str],
        measured_on: pd.DataFrame | None,
        weights: Array | None = None,
    ) -> Bootstrap:
        """Take in the training rows. Both tables must have one row a person."""
        tables = [check_table(table) for table in (fitted_on, measured_on) if table is not None]
        if measured_on is fitted_on:
            tables = tables[:1]
        key = next(filter(None, (_person_key(table, protected) for table in tables)), "")
        if not key:
            return cls(fitted_on, weights, [])
        caveat = Caveat(
            "repeated people",
            "rows seem to repeat people, so bounds are too low and intervals too narrow",
            "Keep one row a person.",
            detail=f"Rows that share {key} are always of one protected group.",
        )
        return cls(fitted_on, weights, [caveat])

    def refitter(
        self,
        expert: Expert,
        nodes: Collection[str],
        seed: int,
        n_jobs: int | None,
        *,
        for_a_bound: bool = False,
    ) -> Refitter:
        """Return the refitter of some of an expert's mechanisms."""
        if self.rows is None:
            raise FairPoolError(
                f"confidence= counts the error of fitting {listing(nodes)} for {expert.name!r}, "
                "which needs rows. Give data, or the experts' training rows as fitted_on=."
            )
        return Refitter(
            expert, nodes, self.rows, seed, self.weights, n_jobs=n_jobs, for_a_bound=for_a_bound
        )


class RefittedWorlds:
    """The versions of one expert's world that a bound is measured in.

    Each has a refit of the mechanisms that twins rest on, and twins that allow for their `misfit`.
    That stands for the terms that the fit left out, so few refits search for them.
    """

    def __init__(self, bootstrap: Bootstrap, worlds: Worlds, name: str) -> None:
        expert = worlds.experts[name]
        self._refitter = bootstrap.refitter(
            expert, worlds.replayed(name), worlds.seed, worlds.n_jobs, for_a_bound=True
        )
        self.nodes = self._refitter.nodes
        with expert.named_in_errors():
            self._correlations = {
                node: noise_correlation(
                    expert.mechanisms[node].innermost,
                    self._refitter.training_data(node),
                    expert.fitted_parents(node),
                    worlds.panel.protected,
                )
                for node in self.nodes
            }

    def refit(self, worlds: Worlds, key: object, *, mirrored: bool = False) -> Worlds:
        """Return some worlds with the version that `Refitter.refit` gives."""
        refitted = worlds.with_expert(self._refitter.refit(key, mirrored=mirrored))
        return replace(refitted, noise_correlations=self._correlations)


def given_mechanisms(expert: Expert, nodes: Iterable[str]) -> list[Caveat]:
    """Return a caveat if some of the mechanisms behind a figure cannot be refitted."""
    if not (given := [node for node in nodes if expert.mechanisms[node].is_given]):
        return []
    # Equations are a belief, but a network's tables were most likely fitted elsewhere.
    may_be_fitted = any(is_given_by_parameters(expert.mechanisms[node]) for node in given)
    remedy = "If its parameters were fitted to rows, use from_graph(network, rows)."
    statement = "the model of {} was given, so the error of fitting it is not counted"
    caveat = Caveat(
        "given mechanism",
        statement,
        remedy if may_be_fitted else "",
        given,
        [expert.name],
        detail="It is not refitted.",
    )
    return [caveat]


def _person_key(table: pd.DataFrame, protected: Iterable[str]) -> str:
    """Name the index or a column whose equal values mark rows of one person, or nothing."""
    columns = list(match_columns(table.columns, protected).values())
    if not columns:
        return ""
    # The order of rows may follow the groups, and must not count.
    table = table.iloc[portable_permutation(len(table), 0)]
    groups = table.groupby(columns, dropna=False, observed=True, sort=False).ngroup().to_numpy()
    keys: dict[str, Any] = {"an index label": table.index}
    keys |= {f"a value of {name!r}": table[name] for name in table if name not in columns}
    for words, key in keys.items():
        with suppress(TypeError, NotImplementedError):  # Cells that cannot be sorted.
            if _identifies_people(pd.factorize(key, sort=True)[0], groups):
                return words
    return ""


def _identifies_people(values: Array, groups: Array) -> bool:
    """Return whether rows with one value share their group, while neighbouring values do not.

    A number that is only correlated with the group, as height is with sex, fails the second test.
    """
    n_values = values.max(initial=-1) + 1
    known = np.flatnonzero(values >= 0)
    n_repeats = len(known) - n_values
    if n_values < CHECKING.min_distinct_ids or not (
        CHECKING.min_repeated_share * len(values)
        <= n_repeats
        <= CHECKING.max_rows_per_id * n_values
    ):
        return False
    order = known[np.argsort(values[known], kind="stable")]
    is_same_value = np.diff(values[order]) == 0  # (n_known - 1,), for each pair of neighbours
    changes_group = np.diff(groups[order]) != 0
    n_changes_between = changes_group[~is_same_value].sum()
    by_chance = n_changes_between / (n_values - 1) * n_repeats
    is_clear = min(n_changes_between, by_chance) >= CHECKING.id_purity_factor
    return bool(
        is_clear and CHECKING.id_purity_factor * changes_group[is_same_value].sum() <= by_chance
    )
