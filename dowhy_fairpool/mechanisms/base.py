"""The gcm mechanisms and prediction models that the adapters share."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from dowhy import gcm
from dowhy.gcm.causal_mechanisms import InvertibleFunctionalCausalModel, StochasticModel
from scipy.special import ndtri

from ..errors import RowError
from ..runtime.arrays import Array
from ..runtime.randomness import EDGE
from ..tables.domains import NUMERIC, Domain, encode_matrix
from .formulas import Value, pick

_MOST_POINTS = 1024


class Fixed:
    """For a model whose parameters are given: fitting leaves it as it is."""

    def fit(self, X: Array, Y: Array | None = None) -> None:
        """Do nothing."""

    def clone(self) -> Any:
        return copy.copy(self)


class Marginal(StochasticModel):
    """A distribution given by its quantile function, so that its draws can be stratified."""

    domain: Domain = NUMERIC
    fitted = True

    @abstractmethod
    def quantile(self, uniform: Array) -> Array:
        """Return encoded values."""

    def draw_samples(self, num_samples: int) -> Array:
        uniform = np.clip(np.random.random((num_samples, 1)), EDGE, 1)
        return self.domain.decode(self.quantile(uniform))


class Normal(Fixed, Marginal):
    """A normal distribution."""

    def __init__(self, mean: float, sd: float) -> None:
        self.mean, self.sd = mean, sd

    def quantile(self, uniform: Array) -> Array:
        return np.asarray(self.mean + self.sd * ndtri(uniform))


class Frequencies(Marginal):
    """How often each value occurs. Unlike gcm's empirical distribution, it keeps no column.

    Very many distinct numbers are summarised by the means of slices, unless `whole` is set.
    """

    def __init__(self, domain: Domain, chances: Array | None = None, whole: bool = False) -> None:
        self.domain, self._whole = domain, whole
        self.outcomes: Array = np.arange(domain.size, dtype=float)
        self.chances: Array = np.empty(0) if chances is None else chances
        self.fitted = chances is not None

    def fit(self, X: Array) -> None:
        values = self.domain.encode_all(X.reshape(-1))
        if self.domain.labels is not None:
            counts = np.bincount(values.astype(np.intp), minlength=self.domain.size)
        else:
            self.outcomes, counts = np.unique(values, return_counts=True)
            if len(counts) > _MOST_POINTS and not self._whole:
                self.outcomes, counts = _slice_means(values), np.ones(_MOST_POINTS, dtype=np.intp)
        self.chances, self.fitted = counts / counts.sum(), True

    def quantile(self, uniform: Array) -> Array:
        places = np.searchsorted(np.cumsum(self.chances)[:-1], uniform)
        return np.asarray(self.outcomes[places])

    def clone(self) -> Frequencies:
        return Frequencies(self.domain)


class Residuals(Marginal):
    """A continuous distribution with the shape and the mean of a regression's residuals."""

    fitted = False

    def fit(self, X: Array) -> None:
        self._points, self.fitted = _slice_means(X.reshape(-1).astype(float)), True

    def quantile(self, uniform: Array) -> Array:
        middles = (np.arange(len(self._points)) + 0.5) / len(self._points)
        return np.asarray(np.interp(uniform, middles, self._points))

    def clone(self) -> Residuals:
        return Residuals()


def _slice_means(values: Array) -> Array:
    """Return the means of equally likely slices of the sorted values."""
    slices = min(len(values), _MOST_POINTS)
    centre = values.mean()
    running = np.concatenate([[0.0], np.cumsum(np.sort(values) - centre)])
    cuts = np.interp(np.linspace(0, len(values), slices + 1), np.arange(len(running)), running)
    return np.asarray(centre + np.diff(cuts) * slices / len(values))


class FormulaModel(gcm.PredictionModel):
    """A prediction model that can say its prediction as a formula of encoded parents."""

    def __init__(self, parent_domains: Sequence[Domain], domain: Domain = NUMERIC) -> None:
        self.parent_domains, self.domain = tuple(parent_domains), domain

    @abstractmethod
    def formula(self, parents: Sequence[Value]) -> Value:
        """Return the prediction, or for a classifier the probability of each class."""

    def predict(self, X: Array) -> Array:
        return np.asarray(self.formula(encode_matrix(X, self.parent_domains)))


class FormulaClassifier(FormulaModel, gcm.ClassificationModel):
    """A classifier whose labels keep their own type."""

    @property
    def classes(self) -> list[Any]:
        return list(self.domain.labels or ())

    def predict_probabilities(self, X: Any) -> Array:
        chances = self.formula(encode_matrix(X, self.parent_domains))
        return np.broadcast_to(chances, (self.domain.size, len(X), 1))[:, :, 0].T.copy()

    def predict(self, X: Array) -> Array:
        return self.domain.decode(self.predict_probabilities(X).argmax(axis=1))[:, None]


class CategoricalMechanism(gcm.ClassifierFCM, InvertibleFunctionalCausalModel):
    """A label chosen by uniform noise from class probabilities, for labels of any type.

    A label does not pin its noise down, so `estimate_noise` draws it from its posterior.
    """

    def __init__(self, classifier: gcm.ClassificationModel) -> None:
        super().__init__(classifier)
        self._domain = Domain(tuple(classifier.classes))

    def fit(self, X: Array, Y: Array) -> None:
        self.classifier_model.fit(X, Y)

    def evaluate(self, parent_samples: Array, noise_samples: Array) -> Array:
        chances = self.estimate_probabilities(parent_samples).T
        return self._domain.decode(pick(chances, noise_samples.reshape(-1)))[:, None]

    def estimate_noise(self, target_samples: Array, parent_samples: Array) -> Array:
        codes = self._domain.encode_all(target_samples.reshape(-1))[:, None]
        low, high = noise_interval(self.estimate_probabilities(parent_samples).T[..., None], codes)
        for row in np.flatnonzero(high <= low):
            raise RowError(f"Row {row} has a label of probability 0. Check it.", row)
        return np.asarray(high - np.random.random(low.shape) * (high - low))

    def clone(self) -> CategoricalMechanism:
        return CategoricalMechanism(self.classifier_model.clone())


def noise_interval(chances: Array, codes: Array) -> tuple[Array, Array]:
    """Return the bounds of the uniform noise for which `pick` gives these codes."""
    chances = np.broadcast_to(chances, (len(chances), *codes.shape))
    bounds = np.concatenate([np.zeros((1, *codes.shape)), np.cumsum(chances, axis=0)])
    places = codes.astype(np.intp)[None]
    return np.take_along_axis(bounds, places, 0)[0], np.take_along_axis(bounds, places + 1, 0)[0]
