"""Mechanisms for labels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from dowhy import gcm
from dowhy.gcm.causal_mechanisms import InvertibleFunctionalCausalModel, ProbabilityEstimatorModel

from ...errors import RowError
from ...runtime.arrays import Array
from ...runtime.randomness import hashed_uniform
from ...tables.domains import Domain
from .base import Fixed, FormulaClassifier
from .formulas import Value, apply, pick, total
from .gumbel import gumbel_pick

# Stock gcm's noise is one number, so a rare label's is found by trying: at most this many.
_MOST_TRIES = 2**24
_TRIES_AT_ONCE = 2**19


def label_mechanism(classifier: gcm.ClassificationModel) -> CategoricalMechanism:
    """Return the mechanism around a classifier that has a `domain`."""
    domain: Domain = cast(Any, classifier).domain
    return (TextMechanism if domain.is_text else CategoricalMechanism)(classifier, domain)


class CategoricalMechanism(InvertibleFunctionalCausalModel, ProbabilityEstimatorModel):
    """A label chosen from class probabilities.

    Two labels, or labels in an order, are chosen by uniform noise against cumulative probabilities.
    Others are chosen by Gumbel-max, with the uniform noise as the key to each label's own. A label
    does not pin its noise down, so `estimate_noise` draws it from its posterior.
    """

    def __init__(self, classifier: gcm.ClassificationModel, domain: Domain) -> None:
        self._classifier = classifier
        self.domain = domain

    @property
    def classifier_model(self) -> gcm.ClassificationModel:
        """The model of the probabilities."""
        return self._classifier

    @property
    def is_unordered(self) -> bool:
        """Whether it uses Gumbel-max. For two labels the couplings are the same."""
        return self.domain.draw_order is not None and self.domain.size > 2

    def fit(self, X: Array, Y: Array) -> None:
        self._classifier.fit(X, Y)

    def estimate_probabilities(self, parent_samples: Array) -> Array:
        return self._classifier.predict_probabilities(cast(Any, parent_samples))

    def get_class_names(self, class_indices: Array) -> list[Any]:
        return list(self.domain.decode(np.asarray(class_indices)))

    def draw_noise_samples(self, num_samples: int) -> Array:
        return np.random.random((num_samples, 1))

    def evaluate(self, parent_samples: Array, noise_samples: Array) -> Array:
        probabilities = self.estimate_probabilities(parent_samples).T  # (n_labels, n_rows)
        codes = self._pick(probabilities, noise_samples.reshape(-1).astype(float))
        return self.domain.decode(codes)[:, None]

    def estimate_noise(self, target_samples: Array, parent_samples: Array) -> Array:
        codes = self.domain.encode_all(target_samples.reshape(-1))[:, None]
        probabilities = self.estimate_probabilities(parent_samples).T[..., None]
        low, high = noise_interval(probabilities, codes, self.domain.order)
        if (is_impossible := high <= low).any():
            row = is_impossible.argmax()
            raise RowError(f"Row {row} has a label of probability 0. Check it.", row)
        if self.is_unordered:
            return self._keys_that_give(codes, probabilities)
        return np.asarray(high - np.random.random(low.shape) * (high - low))

    def clone(self) -> CategoricalMechanism:
        return type(self)(self._classifier.clone(), self.domain)

    def _pick(self, probabilities: Array, noise: Array) -> Array:
        if not self.is_unordered:
            return pick_in_order(probabilities, noise, self.domain.order)
        ranks = np.argsort(self.domain.order)
        uniform = [hashed_uniform(noise.view(np.uint64), int(rank) + 1) for rank in ranks]
        return gumbel_pick(probabilities, -np.log(uniform))

    def _keys_that_give(self, codes: Array, probabilities: Array) -> Array:
        """Return noise that gives each row its label, by rejection sampling."""
        keys = np.empty(codes.shape)
        waiting = np.arange(len(codes))
        tried = 0
        while len(waiting):
            if tried > _MOST_TRIES:
                message = (
                    f"Row {waiting[0]} has a label too unlikely for gcm's one number of noise."
                )
                raise RowError(f"{message} Leave the row out, or use audit_fairness.", waiting[0])
            # The tries double from round to round, for as long as they fit in memory.
            n_tries = max(1, min(tried, _TRIES_AT_ONCE // len(waiting)))
            tries = np.random.random((len(waiting), n_tries))
            hits = self._pick(probabilities[:, waiting], tries) == codes[waiting]
            keys[waiting, 0] = tries[np.arange(len(waiting)), hits.argmax(axis=1)]
            waiting = waiting[~hits.any(axis=1)]
            tried = tried + tries.shape[1]
        return keys


class TextMechanism(CategoricalMechanism, gcm.ClassifierFCM):
    """The same for text. gcm recodes a ClassifierFCM's labels in place, which spoils numbers."""


def pick_in_order(probabilities: Array, uniform: Array, order: Array) -> Array:
    """Return what `pick` gives when the labels are taken in another order."""
    places = pick([probabilities[place] for place in order], uniform)
    return np.asarray(order.astype(float)[places.astype(np.intp)])


def noise_interval(
    probabilities: Array, codes: Array, order: Array | None = None
) -> tuple[Array, Array]:
    """Return the bounds of the uniform noise for which `pick` gives these codes.

    The probabilities have the labels on their first axis. The bounds have the shape of the codes.
    """
    places = codes.astype(np.intp)[None]
    if order is not None:
        probabilities = probabilities[order]
        places = np.argsort(order)[places]
    probabilities = np.broadcast_to(probabilities, (len(probabilities), *codes.shape))
    bounds = np.concatenate([np.zeros((1, *codes.shape)), np.cumsum(probabilities, axis=0)])
    return np.take_along_axis(bounds, places, 0)[0], np.take_along_axis(bounds, places + 1, 0)[0]


@dataclass(frozen=True, eq=False)
class _Columns:
    table: Array

    def __call__(self, place: Array) -> Array:
        return np.take(self.table, np.atleast_2d(place).astype(np.intp), axis=1)


class TableClassifier(Fixed, FormulaClassifier):
    """A table of probabilities: the labels on its first axis, and then each parent's."""

    def __init__(self, parent_domains: Sequence[Domain], domain: Domain, table: Array) -> None:
        super().__init__(parent_domains, domain)
        self.table = table
        self._strides = [float(np.prod(table.shape[axis + 1 :])) for axis in range(1, table.ndim)]
        self._columns = _Columns(table.reshape(len(table), -1))

    def formula(self, parents: Sequence[Value]) -> Value:
        pairs = zip(self._strides, parents, strict=True)
        return apply(self._columns, apply(total, *(apply(np.multiply, *pair) for pair in pairs)))
