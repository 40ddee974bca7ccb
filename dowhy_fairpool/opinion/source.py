"""Where a pooled distribution gets its opinions, and whose they are."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ..experts.domains import Array, Domain
from ..experts.formulas import total
from ..sampling.draws import Draws
from ..structure.weights import check_weights


class Source(Protocol):
    """Opinions about some rows, by key. `sampling.survey.Survey` documents the methods."""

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
class Voices:
    """Each expert's weight, and how their own opinion is mixed from the source's."""

    weights: Mapping[str, float]
    mixes: Mapping[str, Mapping[Any, float]]

    def alone(self, expert: str) -> Voices:
        """Return one expert's voice."""
        return Voices({expert: 1.0}, {expert: self.mixes[expert]})

    def heard(self) -> tuple[list[Any], Array, list[str]]:
        """Return the opinions that have weight, their weights, and their experts."""
        entries = [
            (key, self.weights[expert] * share, expert)
            for expert in self.weights
            for key, share in self.mixes[expert].items()
            if self.weights[expert] * share > 0
        ]
        keys, weights, experts = zip(*entries, strict=True)
        return list(keys), np.array(weights), list(experts)

    def with_shares(self, shares: Mapping[Any, float]) -> Voices:
        """Return voices weighted by ``(expert, kind)``. One with no weight keeps their own mix."""
        weights, mixes = {}, dict(self.mixes)
        for expert in self.weights:
            own = {key: share for key, share in shares.items() if key[0] == expert and share}
            weights[expert] = sum(own.values(), 0.0)
            if own:
                mixes[expert] = {key: share / weights[expert] for key, share in own.items()}
        return Voices(weights, mixes)

    def among(self, experts: Collection[str]) -> Voices:
        """Return some experts' voices, with their weights rescaled."""
        weights = check_weights({name: self.weights[name] for name in experts}, list(experts))
        return Voices(weights, {name: self.mixes[name] for name in experts})


def plain_voices(weights: Mapping[str, float]) -> Voices:
    """Return the voices of experts who each have one opinion, under their own name."""
    return Voices(weights, {name: {name: 1.0} for name in weights})


def expert_table(source: Source, voices: Voices) -> pd.DataFrame:
    """Return a column for each expert, or for each expert and label."""
    keys = [key for mix in voices.mixes.values() for key in mix]

    def side_by_side(means: Array) -> Array:
        own = [
            total(*(share * means[keys.index(key), ..., 0] for key, share in mix.items()))
            for mix in voices.mixes.values()
        ]
        return np.hstack(own)

    columns: pd.Index[Any] = pd.Index(list(voices.mixes), name="expert")
    if source.labels.labels is not None:
        labels = pd.Index(source.labels.labels, name="label")
        columns = pd.MultiIndex.from_product([columns, labels])
    return pd.DataFrame(source.means(keys, side_by_side), source.index, columns, copy=False)
