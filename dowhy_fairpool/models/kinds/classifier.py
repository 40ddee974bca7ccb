"""Two labels, or labels in an order."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from dowhy import gcm
from scipy.special import ndtr, ndtri

from ...runtime.arrays import Array
from ...runtime.randomness import Stream
from ...tables.domains import Domain, plain
from ..mechanisms.categorical import (
    CategoricalMechanism,
    TableClassifier,
    TextMechanism,
    label_mechanism,
    noise_interval,
    pick_in_order,
)
from ..mechanisms.fitted import LogisticModel
from ..mechanisms.foreign import ForeignCall, GcmType, mechanism_errors
from ..mechanisms.formulas import Value, apply
from ..mechanisms.gcm_bridge import behaves_as
from ..mechanisms.linear import formula_of
from .kernel import Branches, Kernel, NoiseEvidence, Part, Site, branches_of, same_names


class ClassifierKernel(Kernel):
    """The first label at which the cumulative probability reaches uniform noise.

    A label confines the noise to that label's stretch of cumulative probability. The evidence is
    the two ends of that stretch.
    """

    parts = (
        Part("label", CategoricalMechanism, {"chances": "classifier_model"}, label_mechanism),
        Part("label", TextMechanism, {"chances": "classifier_model"}, label_mechanism),
        Part("logistic", LogisticModel, same_names("parent_domains domain function")),
        Part("table", TableClassifier, same_names("parent_domains domain table")),
    )
    functional = True
    recovers = True
    picks_label = True
    has_normal_noise = True

    @classmethod
    def of(cls, mechanism: Any, site: Site) -> Kernel | None:
        if behaves_as(mechanism, gcm.ClassifierFCM) or behaves_as(mechanism, CategoricalMechanism):
            return cls(mechanism, site)
        return None

    @classmethod
    def describe(cls, mechanism: Any, parents: Sequence[str]) -> dict[str, str] | None:
        if not isinstance(mechanism, CategoricalMechanism):
            return None
        return {"kind": "two labels" if mechanism.domain.size <= 2 else "ordered labels"}

    def __init__(self, mechanism: Any, site: Site) -> None:
        model = mechanism.classifier_model
        with mechanism_errors(site.node):
            is_own = isinstance(mechanism, CategoricalMechanism)
            domain = mechanism.domain if is_own else Domain(tuple(map(plain, model.classes)))
        super().__init__(GcmType(domain))
        self._formula = formula_of(model, site.parent_domains)
        self._call = ForeignCall(site.node, mechanism.estimate_probabilities, site.parents, None)
        self.outcomes = np.arange(domain.size, dtype=float)
        self.n_branches = min(domain.size, 3)
        self.foreign = self._formula is None
        self.smooth = not self.foreign
        self.effects = model.function if isinstance(model, LogisticModel) else None
        self.logits = None if self.foreign else self.effects

    def noise(self, stream: Stream) -> Sequence[Array]:
        return [stream.uniform()]

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        pick = partial(pick_in_order, order=self.domain.order)
        return apply(pick, self.probabilities(parents), noise[0])

    def probabilities(self, parents: Sequence[Value]) -> Value:
        return self._formula(parents) if self._formula else apply(self._call, *parents)

    def recover(self, parents: Sequence[Array], value: Array) -> NoiseEvidence:
        low, high = noise_interval(self.probabilities(parents), value, self.domain.order)
        return NoiseEvidence([low, high], low < high, loose=np.ones(value.shape, dtype=bool))

    def replay(
        self, parents: Sequence[Value], evidence: Sequence[Value], uniform: Sequence[Value]
    ) -> Value:
        return self.value(parents, [apply(_uniform_between, *evidence, uniform[0])])

    def branch(self, parents: Sequence[Array], evidence: Sequence[Array]) -> Branches:
        low, high = evidence
        order = self.domain.order
        cumulative = np.cumsum(self.probabilities(parents)[order], axis=0)  # (n_labels, n_rows, 1)
        # The last label takes whatever rounding leaves.
        cumulative[-1] = np.inf
        # P(label <= k | low < noise <= high) = (clip(F(k), low, high) - low) / (high - low)
        posterior = (np.clip(cumulative, low, high) - low) / (high - low)
        return branches_of(np.diff(posterior, axis=0, prepend=0)[..., 0], order.astype(float))

    def from_normal(self, normal: Value) -> Sequence[Value]:
        return [apply(ndtr, normal)]

    def normal_bounds(self, parents: Sequence[Array], value: Array) -> tuple[Array, Array]:
        low, high = noise_interval(self.probabilities(parents), value, self.domain.order)
        # Rounding can take a sum of probabilities past 1.
        return ndtri(np.minimum(low, 1)), ndtri(np.minimum(high, 1))


def _uniform_between(low: Array, high: Array, uniform: Array) -> Array:
    return np.asarray(high - (1 - uniform) * (high - low))
