"""The pooled distribution of the target, for each of some rows."""

from __future__ import annotations

import html
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import entr

from ..errors import FairPoolError, check_count, listing
from ..models.formulas import pick, weighted_sum
from ..runtime.arrays import Array
from ..runtime.randomness import EDGE, MAX_DRAWS, fix_seed, replicate_bounds
from .operators import Operator
from .sampling.draws import Draws
from .shapes import Cells, Mixture, RowByRow, Shape
from .source import OpinionWeights, Source


class PooledDistribution:
    """One pooled distribution a row, from `FairPool.predict_distribution` or `pool_opinions`.

    Only the means are stored. Anything else is computed on request, from the same noise.
    Results keep the rows' index. A scalar argument gives a Series, and a list a DataFrame.

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> dist = fp.pool_opinions({"alice": [1, 2, 3, 4], "bob": [5, 6, 7, 8]})
    >>> dist.mean().item(), dist.quantile(0.25).item(), dist.cdf(6).item()
    (4.5, 2.0, 0.75)
    >>> dist.interval(0.5).to_dict("records"), dist.experts["bob"].mean().item()
    ([{'lower': 2.0, 'upper': 6.0}], 6.5)
    >>> round(dist.disagreement().item(), 3), round(dist.std().item(), 3), dist.sample(3).shape
    (0.762, 2.291, (1, 3))
    """

    def __init__(
        self,
        source: Source,
        opinion_weights: OpinionWeights,
        operator: Operator,
        store: bool = True,
    ) -> None:
        self._source = source
        self._opinion_weights = opinion_weights
        self._keys, self._weights, self._owners = opinion_weights.in_use()
        # One opinion is its own pool, with no need to estimate a density.
        alone = len(self._keys) == 1 and not callable(operator.pooling)
        self._operator = Operator("linear") if alone else operator
        # Storing the means meets any bad row at once. A single question has no use for them.
        self._stored = self._compute_means() if store else None

    @property
    def index(self) -> pd.Index[Any]:
        """The rows' labels."""
        return self._source.index

    @property
    def name(self) -> Any:
        """The target's name."""
        return self._source.name

    @property
    def labels(self) -> list[Any] | None:
        """The labels of a categorical target, and None for a numeric one."""
        labels = self._source.labels.labels
        return None if labels is None else list(labels)

    @property
    def experts(self) -> Mapping[str, PooledDistribution]:
        """Each expert's own distribution."""
        return _ByExpert(self._source, self._opinion_weights)

    def __len__(self) -> int:
        return len(self.index)

    def at(self, position: int) -> PooledDistribution:
        """Return the distribution of the row at one position."""
        if not -len(self) <= position < len(self):
            raise FairPoolError(f"There is no position {position}. There are {len(self)} rows.")
        return PooledDistribution(self._source.at(position), self._opinion_weights, self._operator)

    def probabilities(self) -> pd.DataFrame:
        """Return the probability of each label of a categorical target."""
        self._check_labels()
        return pd.DataFrame(self._means(), index=self.index, columns=self.labels, copy=False)

    def mode(self) -> pd.Series[Any]:
        """Return the likeliest label; of tied ones, the first in sorted order."""
        self._check_labels()
        if self._stored is None:
            places = self._source.means(self._keys, lambda x: _likeliest(self._pooled(x[..., 0])))
        else:
            places = _likeliest(self._stored)
        # Taken from all the labels, so that the type does not depend on which rows there are.
        labels = pd.Series(self.labels).array.take(places)
        return pd.Series(labels, index=self.index, name=self.name, copy=False)

    def mean(self) -> pd.Series[float]:
        """Return the mean. Labels must be numbers for this, as for the spread and quantiles."""
        if self.labels is None:
            return self._series(self._means()[:, 0])
        return self._series(weighted_sum(self._label_values(), self._means().T))

    def std(self) -> pd.Series[float]:
        """Return the standard deviation."""
        return self._series(np.sqrt(self._ask(lambda shape: shape.variance())[:, 0]))

    def standard_error(self) -> pd.Series[float]:
        """Return the Monte Carlo error of the mean, or the largest of a label's probability.

        It comes from 20 independent replicates of the noise, and is 0 where the result is exact.
        It does not cover error in the experts' models, or bias in an estimated density.
        """
        if self._operator.averages_means:
            return self._series(self._source.replicate_error(self._keys, self._weights))
        if self.labels is None:
            return self._series(self._from_draws(self._jackknife_of_draws)[:, 0])
        return self._series(self._source.means(self._keys, self._jackknife_of_probabilities, True))

    def cdf(self, x: float | Sequence[float] | Array) -> Any:
        """Return the probability of a value of at most `x`."""
        limits = _numbers("x", x, -np.inf, np.inf)
        return self._by(x, limits, self._ask(lambda shape: shape.cdf(limits), len(limits)))

    def quantile(self, q: float | Sequence[float] | Array) -> Any:
        """Return the least value at which the distribution function reaches `q`."""
        levels = _numbers("q", q, 0, 1)
        return self._by(q, levels, self._ask(lambda shape: shape.quantile(levels), len(levels)))

    def interval(self, level: float = 0.9) -> pd.DataFrame:
        """Return the ``lower`` and ``upper`` end of the central interval of this probability."""
        if not isinstance(level, Real) or not 0 <= level <= 1:
            raise FairPoolError(f"level={level!r} is not usable. Give a number from 0 to 1.")
        ends: pd.DataFrame = self.quantile([(1 - level) / 2, (1 + level) / 2])
        return ends.set_axis(["lower", "upper"], axis=1)

    def sample(self, n: int = 1, *, random_state: int | None = 0) -> pd.DataFrame:
        """Return `n` draws a row. All rows use the same random numbers, so none is luckier."""
        check_count("n", n, most=MAX_DRAWS)
        levels = np.clip(np.random.default_rng(fix_seed(random_state)).random(n), EDGE, 1)
        if self.labels is None:
            draws = self._ask(lambda shape: shape.quantile(levels), n)
        else:
            draws = self._source.labels.decode(pick(self._means().T[..., None], levels))
        return pd.DataFrame(draws, index=self.index)

    def disagreement(self) -> pd.Series[float]:
        """Return the share of the uncertainty that lies between experts, from 0 to 1.

        It is the between-expert part of the variance, or for labels of the entropy, of the
        experts' weighted mixture, whichever operator pools them.
        """
        if self.labels is None:
            parts = self._from_draws(self._variances, 2, slow=False)
        else:
            parts = self._source.means(self._keys, self._entropies)
        between, whole = parts.T
        return self._series(np.clip(between / np.where(whole > 0, whole, np.inf), 0, 1))

    def __repr__(self) -> str:
        pooling = getattr(self._operator.pooling, "__name__", self._operator.pooling)
        return (
            f"<PooledDistribution of {self.name} for {len(self):,} row{'s' * (len(self) != 1)}: "
            f"{pooling} pool of {listing(self._opinion_weights.weights)}>"
        )

    def _repr_html_(self) -> str:
        head = pd.DataFrame(self._means()[:10], self.index[:10], self.labels or ["mean"])
        return f"<p>{html.escape(repr(self)[1:-1])}</p>{head.to_html()}"

    def _series(self, values: Array) -> pd.Series[Any]:
        return pd.Series(values, index=self.index, name=self.name, copy=False)

    def _by(self, asked: Any, points: Array, values: Array) -> Any:
        if np.ndim(asked) == 0:
            return self._series(values[:, 0])
        return pd.DataFrame(values, index=self.index, columns=points, copy=False)

    def _pooled(self, probabilities: Array) -> Array:
        return self._operator.of_probabilities(probabilities, self._weights)

    def _compute_means(self) -> Array:
        if self.labels is None and not self._operator.averages_means:
            return self._ask(lambda shape: shape.mean())
        return self._source.means(self._keys, lambda means: self._pooled(means[..., 0]))

    def _means(self) -> Array:
        """Return an array of means or probabilities that the caller may keep."""
        return self._compute_means() if self._stored is None else self._stored.copy()

    def _check_labels(self) -> None:
        if self.labels is None:
            raise FairPoolError(
                f"The target {self.name!r} is numeric, so it has no class probabilities. Use "
                "predict or the distribution's cdf, or if its numbers are labels, fit with "
                f"categorical=[{self.name!r}]."
            )

    def _label_values(self) -> Array:
        if self._source.labels.has_words:
            raise FairPoolError(
                f"The target {self.name!r} has text labels, which have no mean, spread or order. "
                "Use probabilities() or mode()."
            )
        return self._source.labels.as_numbers(np.arange(self._source.labels.size))

    def _from_draws(
        self, summarise: Callable[[list[Draws]], Array], width: int = 1, slow: bool = True
    ) -> Array:
        return self._source.from_draws(self._keys, summarise, width, slow)

    def _ask(self, question: Callable[[Shape], Array], width: int = 1) -> Array:
        if self.labels is not None:
            values = self._label_values()
            answers = np.empty((len(self), width))
            order = np.argsort(values)
            values = values[order]
            for row, probabilities in enumerate(self._means()):
                points = Cells(low=values, high=values, mass=probabilities[order])
                answers[row] = question(RowByRow([points]))[0]
            return answers
        return self._from_draws(
            lambda draws: question(self._operator.of_draws(draws, self._weights)),
            width,
            slow=not self._operator.averages_means,
        )

    def _jackknife_of_draws(self, draws: list[Draws]) -> Array:
        runs = min(len(replicate_bounds(part.size)) for part in draws)
        cuts = [pairwise(np.linspace(0, part.size, runs).astype(int)) for part in draws]
        means = [
            self._operator.of_draws(
                [part.without(*run) for part, run in zip(draws, left_out, strict=True)],
                self._weights,
            ).mean()
            for left_out in zip(*cuts, strict=True)
        ]
        return _jackknife(means)

    def _jackknife_of_probabilities(self, probabilities: Array) -> Array:
        runs = range(probabilities.shape[-1])
        pools = [self._pooled(np.delete(probabilities, run, axis=-1).mean(axis=-1)) for run in runs]
        return np.asarray(_jackknife(pools).max(axis=1))

    def _by_expert(self, values: Sequence[Array] | Array) -> tuple[Array, list[Array]]:
        """Return each expert's weight, and the weighted mean of that expert's values."""
        own = [
            self._weights * [owner == expert for owner in self._owners]
            for expert in dict.fromkeys(self._owners)
        ]
        return np.sum(own, axis=1), [weighted_sum(each / each.sum(), values) for each in own]

    def _variances(self, draws: list[Draws]) -> Array:
        """Return by row the variance of the experts' means, and that of their mixture."""
        mixture = Mixture(draws, self._weights)
        weights, means = self._by_expert([part.mean() - draws[0].mean() for part in draws])
        centre = weighted_sum(weights, means)
        between = weighted_sum(weights, [(mean - centre) ** 2 for mean in means])
        return np.hstack([between, mixture.variance()])

    def _entropies(self, probabilities: Array) -> Array:
        """Return by row the entropy between experts, H(mixture) - mean H(expert), and the whole."""
        weights, own = self._by_expert(probabilities[..., 0])
        whole = entr(weighted_sum(weights, own)).sum(axis=1).round(14)
        within = weighted_sum(weights, [entr(each).sum(axis=1) for each in own])
        return np.column_stack([whole - within, whole])


class _ByExpert(Mapping[str, PooledDistribution]):
    def __init__(self, source: Source, opinion_weights: OpinionWeights) -> None:
        self._source = source
        self._opinion_weights = opinion_weights

    def __getitem__(self, expert: str) -> PooledDistribution:
        return PooledDistribution(
            self._source, self._opinion_weights.alone(expert), Operator("linear")
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self._opinion_weights.weights)

    def __len__(self) -> int:
        return len(self._opinion_weights.weights)

    def __repr__(self) -> str:
        return f"<distributions of {listing(self)}>"


def _likeliest(probabilities: Array) -> Array:
    return np.asarray(
        probabilities.round(12).argmax(axis=1), np.min_scalar_type(-probabilities.shape[1])
    )


def _jackknife(estimates: Sequence[Array]) -> Array:
    return np.asarray(np.std(estimates, axis=0) * np.sqrt(len(estimates) - 1))


def _numbers(name: str, given: Any, least: float, most: float) -> Array:
    values = np.atleast_1d(given)
    usable = values.dtype.kind in "biuf" and values.ndim == 1 and len(values)
    if not usable or not ((values >= least) & (values <= most)).all():
        raise FairPoolError(
            f"{name}={given!r} is not usable. Give a number from {least} to {most}, or a list."
        )
    return values.astype(float)
