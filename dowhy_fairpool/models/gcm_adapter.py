"""Present any `Mechanism` to stock gcm, which samples, evaluates, inverts, fits and clones it.

gcm tells what a mechanism can do by its class, so `to_gcm` picks one of a few.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import singledispatch
from typing import Any

import numpy as np
from dowhy import gcm
from dowhy.gcm.causal_mechanisms import (
    ConditionalStochasticModel,
    FunctionalCausalModel,
    InvertibleFunctionalCausalModel,
    ProbabilityEstimatorModel,
    StochasticModel,
)

from ..errors import Caveat, FairPoolError, warn_of
from ..runtime.arrays import Array
from ..runtime.randomness import Stream
from ..tables.domains import Domain, encode_matrix
from .candidates import TrainingData
from .formulas import OneHot
from .mechanism import Mechanism, Storable, Wrapper

_DRAWS_FOR_PROBABILITIES = 400
_GIVEN = Caveat(
    "not fitted",
    "the model's mechanisms are given, so fitting leaves them as they are, and what refits a model "
    "(such as distribution_change) finds no change",
    "To learn from data, use from_graph(model, data).",
)


class Fixed:
    """For a gcm mechanism whose parameters are given: fitting leaves it as it is, and says so."""

    is_given = True
    #: The parts of one gcm model that were asked to fit since the last warning, and this one's key.
    fit_requests: tuple[set[int], int] | None = None

    def fit(self, X: Array, Y: Array | None = None) -> None:
        """Change nothing, and warn once for each pass over a model."""
        asked, own = self.fit_requests or (set(), 0)
        if not asked or own in asked:
            asked.clear()
            warn_of([_GIVEN])
        asked.add(own)

    def clone(self) -> Any:
        return copy.copy(self)


class GcmAdapter(Fixed, Storable):
    """Holds a mechanism for gcm. Fitting puts a new mechanism in its place."""

    def __init__(self, mechanism: Mechanism) -> None:
        self._mechanism = mechanism
        self.is_given = mechanism.is_given
        self.fitted = True

    @property
    def mechanism(self) -> Mechanism:
        """The mechanism, once it is fitted."""
        if not self.fitted:
            raise FairPoolError("The mechanism is not fitted. Call gcm.fit on its model.")
        return self._mechanism

    @property
    def domain(self) -> Domain:
        """The variable's labels, if it has any."""
        return self._mechanism.domain

    def stored(self) -> Any:
        return self.mechanism.stored()

    def fit(self, X: Array, Y: Array | None = None) -> None:
        """Fit the mechanism's own family anew. A root has its values in X."""
        mechanism = self._mechanism
        if isinstance(mechanism, Wrapper):
            warn_of([mechanism.not_fitted])
        elif self.is_given:
            super().fit(X, Y)
        else:
            parents = [] if Y is None else [column[:, 0] for column in self._encoded(X)]
            values = mechanism.domain.encode_all((X if Y is None else Y).reshape(-1))
            weights = np.ones(len(values))
            self._mechanism = self._fitted_to(
                TrainingData(parents, mechanism.parent_domains, values, mechanism.domain, weights)
            )
            self.fitted = True

    def clone(self) -> Any:
        clone = super().clone()
        clone.fitted = self.is_given or isinstance(self._mechanism, Wrapper)
        return clone

    def _fitted_to(self, data: TrainingData) -> Mechanism:
        return self._mechanism.fit(data)

    def _encoded(self, parent_samples: Array) -> list[Array]:
        return encode_matrix(parent_samples, self._mechanism.parent_domains)

    def _decoded(self, values: Array, size: int) -> Array:
        return self.mechanism.gcm_type.decode(np.broadcast_to(values, (size, 1)).copy())


class GcmRoot(GcmAdapter, StochasticModel):
    """A mechanism without parents."""

    def draw_samples(self, num_samples: int) -> Array:
        return self._decoded(self.mechanism.draw([], num_samples), num_samples)


class GcmSampler(GcmAdapter, ConditionalStochasticModel):
    """A mechanism that can only be sampled."""

    def draw_samples(self, parent_samples: Array) -> Array:
        size = len(parent_samples)
        return self._decoded(self.mechanism.draw(self._encoded(parent_samples), size), size)


class GcmFunction(GcmAdapter, FunctionalCausalModel):
    """A function of the parents and of one number of noise."""

    @property
    def invertible(self) -> bool:
        """Whether `estimate_noise` works."""
        return self._mechanism.gcm_invertible

    def draw_noise_samples(self, num_samples: int) -> Array:
        return self._mechanism.draw_gcm_noise(num_samples)

    def evaluate(self, parent_samples: Array, noise_samples: Array) -> Array:
        values = self.mechanism.at_gcm_noise(self._encoded(parent_samples), noise_samples)
        return self._decoded(values, len(parent_samples))

    def estimate_noise(self, target_samples: Array, parent_samples: Array) -> Array:
        """Return noise that gives each value. Where several would, one is drawn."""
        values = self.mechanism.domain.encode_all(target_samples.reshape(-1))[:, None]
        return self.mechanism.estimate_gcm_noise(self._encoded(parent_samples), values)


class GcmInvertible(GcmFunction, InvertibleFunctionalCausalModel):
    """The same, where gcm may rely on `estimate_noise`."""


class GcmLabels(GcmInvertible, ProbabilityEstimatorModel):
    """A label. gcm measures influence on its probabilities."""

    @property
    def classes(self) -> Array:
        """The labels, in the order of their probabilities."""
        return self._mechanism.domain.decode(np.asarray(self._mechanism.gcm_classes))

    @property
    def classifier_model(self) -> Any:
        """The model of the probabilities."""
        external = self._mechanism.gcm_classifier
        return GcmClassifier(self) if external is None else external

    def estimate_probabilities(self, parent_samples: Array) -> Array:
        mechanism = self.mechanism
        probabilities = _probabilities(mechanism, self._encoded(parent_samples))
        by_label = np.broadcast_to(probabilities, (mechanism.domain.size, len(parent_samples), 1))
        return np.array(by_label[mechanism.gcm_classes, :, 0].T)

    def get_class_names(self, class_indices: Array) -> list[Any]:
        return list(self.classes[np.asarray(class_indices, dtype=np.intp)])


class GcmText(GcmLabels, gcm.ClassifierFCM):
    """A label that is text, on which gcm averages effects only for a `ClassifierFCM`.

    Numbers cannot use this class, since gcm recodes its labels in place.
    """

    def __repr__(self) -> str:
        return object.__repr__(self)


class GcmClassifier(gcm.ClassificationModel):
    """A label's probabilities, where gcm looks for a classifier."""

    def __init__(self, labels: GcmLabels) -> None:
        self.labels = labels

    @property
    def classes(self) -> list[Any]:
        return list(self.labels.classes.tolist())

    def predict_probabilities(self, X: Any) -> Array:
        return self.labels.estimate_probabilities(X)

    def predict(self, X: Array) -> Array:
        return np.asarray(self.labels.classes[self.predict_probabilities(X).argmax(axis=1), None])

    def fit(self, X: Array, Y: Array) -> None:
        self.labels.fit(X, Y)

    def clone(self) -> GcmClassifier:
        return GcmClassifier(self.labels.clone())


@singledispatch
def to_gcm(mechanism: Any) -> Any:
    """Return the gcm mechanism of a `Mechanism`, and any other object as it is."""
    return mechanism


@to_gcm.register
def _adapter_for(mechanism: Mechanism) -> Any:
    if mechanism.source is not None:
        return mechanism.source
    if not mechanism.parent_domains:
        return GcmRoot(mechanism)
    if not mechanism.functional:
        return GcmSampler(mechanism)
    if mechanism.gcm_classes is not None:
        return (GcmText if mechanism.domain.is_text else GcmLabels)(mechanism)
    return (GcmInvertible if mechanism.gcm_invertible else GcmFunction)(mechanism)


def is_invertible(mechanism: object) -> bool:
    """Return whether a gcm mechanism can give its noise back."""
    is_of_the_class = isinstance(mechanism, InvertibleFunctionalCausalModel)
    return is_of_the_class and getattr(mechanism, "invertible", True)


def _probabilities(mechanism: Mechanism, parents: Sequence[Array]) -> Array:
    """Return each label's probability: in closed form, or else as its share of some draws."""
    if mechanism.outcomes is not None:
        return np.asarray(mechanism.probabilities(parents))
    drawn = mechanism.value(parents, mechanism.noise(Stream(0, "", _DRAWS_FOR_PROBABILITIES)))
    return np.asarray(OneHot(mechanism.domain.size)(drawn).mean(axis=-1, keepdims=True))
