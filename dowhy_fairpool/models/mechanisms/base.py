"""What all of this package's mechanisms and prediction models build on."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from dowhy import gcm

from ...errors import warn
from ...runtime.arrays import Array
from ...tables.domains import NUMERIC, Domain, encode_matrix
from .formulas import Value


class Fixed:
    """For a model whose parameters are given: fitting leaves it as it is, and says so."""

    #: The parts of one gcm model that were asked to fit since the last warning, and this one's key.
    fit_requests: tuple[set[int], int] | None = None

    def fit(self, X: Array, Y: Array | None = None) -> None:
        """Change nothing, and warn once for each pass over a model."""
        asked, own = self.fit_requests or (set(), 0)
        if not asked or own in asked:
            asked.clear()
            warn(
                "The model's mechanisms are given, so fitting leaves them as they are, and what "
                "refits a model (such as distribution_change) finds no change. To learn from data, "
                "use from_graph(model, data)."
            )
        asked.add(own)

    def clone(self) -> Any:
        return copy.copy(self)


class Wrapper:
    """For a mechanism that is built around another one, which is called the *natural* one."""

    natural: Any


def innermost(mechanism: Any) -> Any:
    """Return a mechanism without whatever is built around it."""
    return innermost(mechanism.natural) if isinstance(mechanism, Wrapper) else mechanism


class FormulaModel(gcm.PredictionModel):
    """A prediction model that can say its prediction as a formula of encoded parents."""

    def __init__(self, parent_domains: Sequence[Domain], domain: Domain = NUMERIC) -> None:
        self.parent_domains = tuple(parent_domains)
        self.domain = domain

    @abstractmethod
    def formula(self, parents: Sequence[Value]) -> Value:
        """Return the prediction, or for a classifier the probability of each class."""

    def describe(self, parents: Sequence[str]) -> str:
        """Return the model's terms, for `describe_model`."""
        return type(self).__name__

    def predict(self, X: Array) -> Array:
        return np.asarray(self.formula(encode_matrix(X, self.parent_domains)))


class FormulaClassifier(FormulaModel, gcm.ClassificationModel):
    """A classifier whose labels keep their own type."""

    @property
    def classes(self) -> list[Any]:
        return list(self.domain.labels or ())

    def predict_probabilities(self, X: Any) -> Array:
        probabilities = self.formula(encode_matrix(X, self.parent_domains))
        return np.broadcast_to(probabilities, (self.domain.size, len(X), 1))[:, :, 0].T.copy()

    def predict(self, X: Array) -> Array:
        return self.domain.decode(self.predict_probabilities(X).argmax(axis=1))[:, None]
