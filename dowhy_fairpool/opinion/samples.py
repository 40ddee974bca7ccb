"""Pool opinions that are given as samples or probabilities, with no causal model."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import FairPoolError, prefixed
from ..models.external_calls import domain_of
from ..runtime.arrays import Array
from ..runtime.randomness import REPLICATES
from ..structure.weights import Experts, Weights, check_weights, name_experts
from ..tables.domains import NUMERIC, Domain, plain, unite
from .distribution import PooledDistribution
from .operators import Operator, Pooling
from .sampling.draws import Draws
from .source import one_opinion_each


def pool_opinions(
    opinions: Experts, *, pooling: Pooling = "linear", weights: Weights = None
) -> PooledDistribution:
    """Pool several opinions of one quantity.

    Parameters
    ----------
    opinions : dict or list
        By expert, samples (numbers, or text or boolean labels), or a dict of label probabilities.
    pooling : {"linear", "logarithmic", "multiplicative", "quantile"} or callable
        The mixture ``sum(w * p)``; the normalised ``prod(p ** w)``; the normalised ``prod(p)``;
        or the weighted mean of the quantile functions. A callable gets an array with a row for
        each expert who has weight, and those weights. Its columns hold the probabilities of labels,
        or densities on a grid. It returns one number a column, which is then normalised.
    weights : dict, optional
        By expert.

    Returns
    -------
    PooledDistribution
        With one row.

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> views = {"alice": {"no": 0.2, "yes": 0.8}, "bob": {"no": 0.8, "yes": 0.2}}
    >>> fp.pool_opinions(views, pooling="logarithmic").probabilities()
        no  yes
    0  0.5  0.5
    """
    named = name_experts(opinions)
    shares = check_weights(weights, list(named))
    source = _Given(named)
    operator = Operator(pooling)
    operator.check(shares.values(), source.labels.labels is not None)
    return PooledDistribution(source, one_opinion_each(shares), operator)


class _Given:
    """A source of one row."""

    def __init__(self, opinions: Mapping[str, Any]) -> None:
        self.index: pd.Index[Any] = pd.RangeIndex(1)
        self.name: Hashable = "opinion"
        given = {}
        domains = {}
        for expert, opinion in opinions.items():
            with prefixed(f"Expert {expert!r}"):
                given[expert], domains[expert] = _checked(opinion)
        if len({domain.labels is None for domain in domains.values()}) > 1:
            raise FairPoolError("Some opinions are numbers and some are labels. Give one kind.")
        self.labels = unite(domains.values()) if any(d.size for d in domains.values()) else NUMERIC
        self._draws: dict[str, Array] = {}
        self._probabilities: dict[str, Array] = {}
        for expert, opinion in given.items():
            with prefixed(f"Expert {expert!r}"):
                self._add(expert, opinion)

    def _add(self, expert: str, opinion: Mapping[Any, float] | Array) -> None:
        if isinstance(opinion, Mapping):
            places = [int(self.labels.position(plain(label))) for label in opinion]
            self._probabilities[expert] = np.bincount(
                places, list(opinion.values()), self.labels.size
            )
        else:
            # Shuffled, so that runs of sorted samples are replicates too.
            codes = np.sort(self.labels.encode_all(opinion))
            self._draws[expert] = np.random.default_rng(0).permutation(codes)

    def at(self, position: int) -> _Given:
        return self

    def means(
        self, keys: Sequence[Any], combine: Callable[[Array], Array], replicates: bool = False
    ) -> Array:
        runs = max(2, min([REPLICATES, *map(len, self._draws.values())])) if replicates else 1
        means = [[self._mean(key, run, runs) for run in range(runs)] for key in keys]
        return combine(np.swapaxes(means, 1, 2)[:, None])

    def replicate_error(self, keys: Sequence[Any], weights: Array) -> Array:
        variance = np.zeros(self.labels.size or 1)
        for key, weight in zip(keys, weights, strict=True):
            if key in self._draws:
                draws = self._draws[key]
                mean = self._mean(key)
                spread = mean * (1 - mean) if self.labels.size else draws.var()
                variance += weight**2 * spread / max(len(draws) - 1, 1)
        return np.asarray(np.sqrt(variance.max(keepdims=True)))

    def from_draws(
        self, keys: Sequence[Any], summarise: Callable[[list[Draws]], Array], width: int, slow: bool
    ) -> Array:
        return summarise([Draws(np.zeros((1, 1)), self._draws[key][None]) for key in keys])

    def _mean(self, key: str, run: int = 0, runs: int = 1) -> Array:
        if key in self._probabilities:
            return self._probabilities[key]
        draws = self._draws[key][run % len(self._draws[key]) :: runs]
        if self.labels.labels is None:
            return np.asarray(draws.mean(keepdims=True))
        return np.bincount(draws.astype(np.intp), minlength=self.labels.size) / len(draws)


def _checked(opinion: Any) -> tuple[Mapping[Any, float] | Array, Domain]:
    if isinstance(opinion, Mapping):
        probabilities = NUMERIC.encode_all(np.array(list(opinion.values()), dtype=object))
        if (probabilities < 0).any() or abs(probabilities.sum() - 1) > 1e-6:
            raise FairPoolError("The probabilities must be 0 or more and sum to 1. Correct them.")
        shares = dict(zip(opinion, probabilities / probabilities.sum(), strict=True))
        return shares, Domain(tuple(map(plain, opinion)))
    samples = np.array(opinion, dtype=None if isinstance(opinion, np.ndarray) else object)
    if samples.ndim == 0 or not samples.size or max(samples.shape) != samples.size:
        raise FairPoolError("The samples are not one list of values. Give a flat, non-empty list.")
    return samples.reshape(-1), domain_of(samples)
