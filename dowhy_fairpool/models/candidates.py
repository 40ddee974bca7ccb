"""What a family is fitted on, what it offers the default fit, and how offers are compared."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Generic, TypeVar

import numpy as np

from ..runtime.arrays import Array
from ..tables.domains import Domain
from .mechanism import Mechanism, normal_noise_of
from .normal import normal_mass
from .regression.blocks import Basis
from .regression.selection import TrainingRows, min_gain
from .regression.support import Support, find_support
from .thresholds import FITTING

Family = TypeVar("Family", bound="Fittable", covariant=True)
Offer = TypeVar("Offer", bound="Candidate[Any]")

# Limits an outlier's influence on a comparison.
_MIN_PROBABILITY = 1e-9


@dataclass(frozen=True, eq=False)
class TrainingData:
    """One variable's encoded values, with its parents' and the weights. Each has shape ``(n,)``."""

    parents: Sequence[Array]
    parent_domains: Sequence[Domain]
    values: Array
    domain: Domain
    weights: Array
    #: Asks for trees, within each group that the parents at these positions make.
    tree_groups: tuple[int, ...] | None = None
    #: A further factor on the trees' shift.
    tree_stretch: float = 1.0

    @cached_property
    def rows(self) -> TrainingRows:
        """The parents and the weights, as a regression takes them."""
        return TrainingRows(self.parents, self.weights)

    @cached_property
    def basis(self) -> Basis:
        """The terms that a regression may choose from."""
        return Basis(self.parents, self.parent_domains)

    @cached_property
    def support(self) -> Support | None:
        """A number's bins, unless it has too few rows or values."""
        return find_support(self.values)

    @property
    def parent_columns(self) -> list[Array]:
        """The parents as a mechanism takes them, each of shape ``(n, 1)``."""
        return [column[:, None] for column in self.parents]

    @property
    def is_zero_or_one(self) -> bool:
        """Whether it is a number that is 0 or 1: the user has then asked for a linear model."""
        return self.domain.labels is None and set(np.unique(self.values)) == {0, 1}

    def reweighted(self, weights: Array) -> TrainingData:
        """Return the same rows under other weights."""
        return replace(self, weights=weights)

    def take(self, rows: Array) -> TrainingData:
        """Return some of the rows."""
        parents = [column[rows] for column in self.parents]
        return replace(self, parents=parents, values=self.values[rows], weights=self.weights[rows])


class Fittable(Mechanism):
    """A family that the default fit may choose."""

    is_default_fit = True

    @classmethod
    @abstractmethod
    def candidates(cls, data: TrainingData) -> Iterator[Candidate[Any]]:
        """Yield its fits to a variable with parents, the simplest first; none if it is unsuited."""

    def fit(self, data: TrainingData) -> Mechanism:
        mechanism: Mechanism = best_of(self.candidates(data)).mechanism
        return mechanism

    def simplified(self, data: TrainingData) -> Mechanism:
        """Return what the default fit keeps, once this mechanism has been chosen."""
        return self

    def deviance(self, data: TrainingData) -> float:
        """Return ``-2 log P`` of the rows' labels, or of their bins for a number."""
        if data.domain.size:
            shape = (data.domain.size, len(data.values), 1)
            probabilities = np.broadcast_to(self.probabilities(data.parent_columns), shape)
            own = probabilities[data.values.astype(np.intp), np.arange(len(data.values)), 0]
            return -2 * float(data.weights @ np.log(own + _MIN_PROBABILITY))
        return math.nan if data.support is None else self._binned_deviance(data, data.support)

    def normal_scores(self, parents: Sequence[Array], points: Array) -> Array:
        """Return ``Φ⁻¹(P(value <= point))``, for points of shape ``(n_rows, n_points)``.

        A family without normal noise overrides this.
        """
        return normal_noise_of(self).normal_bounds(parents, points)[1]

    def _binned_deviance(self, data: TrainingData, support: Support) -> float:
        """Compare on bins, so that densities, counts and heaps are on one scale."""
        bounds = np.r_[-np.inf, support.edges, np.inf]
        empty = support.empty_stretches(FITTING.empty_stretch_margin * data.values.std())
        # (n_rows, 2 + 2 n_empty): the ends of the row's own bin, and then of each empty interval.
        own = np.column_stack([bounds[support.bins], bounds[support.bins + 1]])
        points = np.hstack([own, np.tile(empty.ravel(), (len(own), 1))])
        is_finite = np.isfinite(points)
        scores = self.normal_scores(data.parent_columns, np.where(is_finite, points, 0))
        scores = np.where(is_finite, scores, points)
        masses = normal_mass(scores[:, ::2], scores[:, 1::2])
        deviance = -2 * data.weights @ np.log(masses[:, 0] + _MIN_PROBABILITY)
        # Penalise mass in an empty interval: with none of n rows, its share is under 1 / n.
        expected_in_empty = data.weights @ masses[:, 1:].sum(axis=1)
        return float(deviance + 2 * math.log(data.rows.size) * expected_in_empty)


@dataclass(frozen=True, eq=False)
class Candidate(Generic[Family]):
    """A fitted mechanism. It holds the training rows, so only `mechanism` should outlive a job."""

    mechanism: Family
    data: TrainingData
    n_weights: int
    #: Fits the same terms to the `reweighted` rows, without a search.
    refit: Callable[[TrainingData], Family]
    #: Whether the others must be clearly better than it, even those that are simpler.
    is_presumed: bool = False

    def with_each_part(self, change: Callable[[Candidate[Any]], Candidate[Any]]) -> Candidate[Any]:
        """Return it with a change made to each part that has a noise of its own."""
        return change(self)

    @cached_property
    def penalised_deviance(self) -> float:
        """The measure by which candidates are compared. Less is better."""
        return self.mechanism.deviance(self.data) + FITTING.weight_penalty * self.n_weights


def better(simple: Offer, other: Offer) -> Offer:
    """Return the simple candidate, unless the other's gain is both significant and material."""
    n_rows = simple.data.rows.size
    needed = max(min_gain(0, n_rows), FITTING.min_model_gain_per_row * n_rows)
    return other if simple.penalised_deviance - other.penalised_deviance > needed else simple


def best_of(candidates: Iterable[Offer]) -> Offer:
    """Return the best of some candidates, which come the simplest first."""
    return reduce(better, sorted(candidates, key=lambda each: not each.is_presumed))
