"""Where a pooled distribution gets its opinions, and whose they are."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ..models.formulas import total
from ..runtime.arrays import Array
from ..structure.weights import check_weights
from ..tables.domains import Domain
from .sampling.draws import Draws


class Source(Protocol):
    """Opinions about some rows, by key. `TableOpinions` documents the methods."""

    index: pd.Index[Any]
    labels: Domain
    name: Hashable

    def means(
        self, keys: Sequence[Any], combine: Callable[[Array], Array], replicates: bool = False
    ) -> Array: ...

    def at(self, position: int) -> Source: ...

    def replicate_error(self, keys: Sequence[Any], weights: Array) -> Array: ...

    def from_draws(
        self, keys: Sequence[Any], summarise: Callable[[list[Draws]], Array], width: int, slow: bool
    ) -> Array: ...


@dataclass(frozen=True)
class OpinionWeights:
    """Each expert's weight, and how their own opinion is mixed from the source's."""

    weights: Mapping[str, float]
    mixes: Mapping[str, Mapping[Any, float]]

    def alone(self, expert: str) -> OpinionWeights:
        """Return one expert's opinion alone."""
        return OpinionWeights({expert: 1.0}, {expert: self.mixes[expert]})

    def in_use(self) -> tuple[list[Any], Array, list[str]]:
        """Return the opinions that have weight, their weights, and their experts."""
        entries = [
            (key, self.weights[expert] * share, expert)
            for expert in self.weights
            for key, share in self.mixes[expert].items()
            if self.weights[expert] * share > 0
        ]
        keys, weights, experts = zip(*entries, strict=True)
        return list(keys), np.array(weights), list(experts)

    def with_shares(self, shares: Mapping[Any, float]) -> OpinionWeights:
        """Return weights given by ``(expert, kind)``. One with no weight keeps their own mix."""
        weights = {}
        mixes = dict(self.mixes)
        for expert in self.weights:
            own = {key: share for key, share in shares.items() if key[0] == expert and share}
            weights[expert] = sum(own.values(), 0.0)
            if own:
                mixes[expert] = {key: share / weights[expert] for key, share in own.items()}
        return OpinionWeights(weights, mixes)

    def among(self, experts: Collection[str]) -> OpinionWeights:
        """Return some experts' weights, rescaled."""
        weights = check_weights({name: self.weights[name] for name in experts}, list(experts))
        return OpinionWeights(weights, {name: self.mixes[name] for name in experts})


def one_opinion_each(weights: Mapping[str, float]) -> OpinionWeights:
    """Return the weights of experts who each have one opinion, under their own name."""
    return OpinionWeights(weights, {name: {name: 1.0} for name in weights})


def expert_table(source: Source, opinion_weights: OpinionWeights) -> pd.DataFrame:
    """Return a column for each expert, or for each expert and label."""
    keys = [key for mix in opinion_weights.mixes.values() for key in mix]

    def side_by_side(means: Array) -> Array:
        own = [
            total(*(share * means[keys.index(key), ..., 0] for key, share in mix.items()))
            for mix in opinion_weights.mixes.values()
        ]
        return np.hstack(own)

    columns: pd.Index[Any] = pd.Index(list(opinion_weights.mixes), name="expert")
    if source.labels.labels is not None:
        labels = pd.Index(source.labels.labels, name="label")
        columns = pd.MultiIndex.from_product([columns, labels])
    return pd.DataFrame(source.means(keys, side_by_side), source.index, columns, copy=False)
