"""The gcm mechanisms of a repaired variable: its natural mechanism, inside a `Repair`."""

from __future__ import annotations

import copy
from collections.abc import Sequence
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

from ...errors import FairPoolError, warn
from ...runtime.arrays import Array
from ...tables.domains import encode_matrix
from .base import Fixed, Wrapper
from .foreign import encode_result, parent_matrix
from .repair import Repair


class Repaired(Wrapper):
    """What all repaired mechanisms share. No data comes from a repaired world, so none refits."""

    def __init__(self, natural: Any, repair: Repair) -> None:
        self.natural = natural
        self.repair = repair
        self._own = repair.type_of(repair.node)

    @property
    def has_function(self) -> bool:
        """Whether this policy, or one applied before it, holds code of the user's."""
        earlier = repaired_in(self.natural)
        return self.repair.has_function or (earlier is not None and earlier.has_function)

    def fit(self, X: Array, Y: Array | None = None) -> None:
        """Change nothing, and say so."""
        warn(
            f"A policy has repaired {self.repair.node!r}, so fitting leaves it as it is. Fit the "
            "original model, and apply the policy again."
        )

    def clone(self) -> Any:
        return copy.copy(self)

    def _encoded(self, parent_samples: Array) -> list[Array]:
        domains = [self.repair.type_of(name).domain for name in self.repair.parents]
        return encode_matrix(parent_samples, domains)

    def _shown(self, parents: Sequence[Array], size: int) -> Array:
        """Return the natural mechanism's parents as gcm would pass them."""
        types = [self.repair.type_of(name) for name in self.repair.natural_parents]
        columns = [np.broadcast_to(x, (size, 1))[:, 0] for x in self.repair.shown(parents)]
        return parent_matrix(types, columns)

    def _natural_draws(self, parents: Sequence[Array], size: int) -> Array:
        if self.repair.natural_parents:
            return np.asarray(self.natural.draw_samples(self._shown(parents, size)))
        # Some distributions return their draws grouped, which would tie them to other roots.
        return np.random.permutation(np.asarray(self.natural.draw_samples(size)))

    def _changed(self, natural: Array, parents: Sequence[Array]) -> Array:
        codes = encode_result(np.asarray(natural), self._own.domain)[:, None]
        return self._own.decode(self.repair.changed(codes, parents))


class RepairedRoot(Repaired, StochasticModel):
    """A repaired variable with no parent left."""

    def draw_samples(self, num_samples: int) -> Array:
        return self._changed(self._natural_draws([], num_samples), [])


class RepairedSampler(Repaired, ConditionalStochasticModel):
    """A repaired variable whose natural mechanism can only be sampled."""

    def draw_samples(self, parent_samples: Array) -> Array:
        parents = self._encoded(parent_samples)
        return self._changed(self._natural_draws(parents, len(parent_samples)), parents)


class RepairedMechanism(Repaired, InvertibleFunctionalCausalModel):
    """A repaired variable that keeps its natural noise. A natural root's noise is its value."""

    @property
    def invertible(self) -> bool:
        """Whether `estimate_noise` works."""
        return (
            self.repair.change is None
            and isinstance(self.natural, InvertibleFunctionalCausalModel)
            and getattr(self.natural, "invertible", True)
        )

    def draw_noise_samples(self, num_samples: int) -> Array:
        if self.repair.natural_parents:
            return np.asarray(self.natural.draw_noise_samples(num_samples))
        return encode_result(self._natural_draws([], num_samples), self._own.domain)[:, None]

    def evaluate(self, parent_samples: Array, noise_samples: Array) -> Array:
        parents = self._encoded(parent_samples)
        if not self.repair.natural_parents:
            return self._changed(self._own.decode(noise_samples.astype(float)), parents)
        shown = self._shown(parents, len(parent_samples))
        return self._changed(self.natural.evaluate(shown, noise_samples), parents)

    def estimate_noise(self, target_samples: Array, parent_samples: Array) -> Array:
        if not self.invertible:
            raise FairPoolError(
                f"The noise of the repaired {self.repair.node!r} cannot be recovered from its "
                "value. Recover it in the original model."
            )
        shown = self._shown(self._encoded(parent_samples), len(parent_samples))
        return np.asarray(self.natural.estimate_noise(target_samples, shown))


class RepairedLabels(RepairedMechanism, ProbabilityEstimatorModel):
    """The same for labels with probabilities, which come in the natural mechanism's order."""

    def estimate_probabilities(self, parent_samples: Array) -> Array:
        parents = self._encoded(parent_samples)
        domain = self._own.domain
        natural = self.natural.estimate_probabilities(self._shown(parents, len(parent_samples)))
        places = np.arange(domain.size)
        if isinstance(self.natural, gcm.ClassifierFCM):
            names = np.array(self.natural.get_class_names(places), dtype=object)
            places = domain.encode_all(names).astype(np.intp)
        probabilities = self.repair.changed_probabilities(
            natural.T[np.argsort(places), :, None], parents
        )
        return np.asarray(probabilities[places, :, 0].T)


class _RepairedClassifier(Fixed, gcm.ClassificationModel):
    """A repaired mechanism's probabilities, where gcm looks for a classifier."""

    def __init__(self, mechanism: RepairedLabels) -> None:
        self._mechanism = mechanism

    @property
    def classes(self) -> list[Any]:
        return list(self._mechanism.natural.classifier_model.classes)

    def predict_probabilities(self, X: Any) -> Array:
        return self._mechanism.estimate_probabilities(X)

    def predict(self, X: Array) -> Array:
        likeliest = self.predict_probabilities(X).argmax(axis=1)
        return np.asarray(np.array(self.classes, dtype=object)[likeliest, None])


class RepairedText(RepairedLabels, gcm.ClassifierFCM):
    """The same for text. gcm averages effects on text only for a classifier."""

    def __init__(self, natural: Any, repair: Repair) -> None:
        Repaired.__init__(self, natural, repair)
        gcm.ClassifierFCM.__init__(self, _RepairedClassifier(self))


REPAIRED_CLASSES = (RepairedRoot, RepairedSampler, RepairedMechanism, RepairedLabels, RepairedText)


def repaired_in(mechanism: object) -> Repaired | None:
    """Return the latest repair of a mechanism, whatever is wrapped around it, or None."""
    while isinstance(mechanism, Wrapper):
        if isinstance(mechanism, Repaired):
            return mechanism
        mechanism = mechanism.natural
    return None


def repaired_mechanism(natural: Any, repair: Repair) -> Repaired:
    """Return the gcm mechanism that can do all that the natural one could."""
    if not repair.parents:
        return RepairedRoot(natural, repair)
    if not repair.natural_parents:
        return RepairedMechanism(natural, repair)
    # A subclass with its own way of sampling need not agree with its `evaluate`.
    if not isinstance(natural, FunctionalCausalModel) or (
        type(natural).draw_samples is not FunctionalCausalModel.draw_samples
    ):
        return RepairedSampler(natural, repair)
    if isinstance(natural, gcm.ClassifierFCM):
        return RepairedText(natural, repair)
    if isinstance(natural, ProbabilityEstimatorModel) and repair.type_of(repair.node).domain.size:
        return RepairedLabels(natural, repair)
    return RepairedMechanism(natural, repair)
