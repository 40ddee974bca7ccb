"""Three or more labels without an order."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...runtime.arrays import Array
from ...runtime.randomness import Stream
from ..mechanisms.categorical import CategoricalMechanism, pick_in_order
from ..mechanisms.formulas import Value, apply, stack
from ..mechanisms.gumbel import gumbel_pick, posterior_noise
from .classifier import ClassifierKernel
from .kernel import ROUNDING, Branches, Kernel, NoiseEvidence, Remaker, Site, branches_of


class UnorderedKernel(ClassifierKernel):
    """Labels whose twins follow Gumbel-max (Oberst and Sontag 2019).

    A fresh draw has the same distribution under either coupling, so it takes one uniform number, as
    an ordered label does. The evidence is the label, and then every label's probability.
    """

    has_normal_noise = False

    @classmethod
    def of(cls, mechanism: Any, site: Site) -> Kernel | None:
        return super().of(mechanism, site) if _is_unordered(mechanism) else None

    @classmethod
    def describe(cls, mechanism: Any, parents: Sequence[str]) -> dict[str, str] | None:
        return {"kind": "unordered labels"} if _is_unordered(mechanism) else None

    def __init__(self, mechanism: Any, site: Site) -> None:
        super().__init__(mechanism, site)
        # A label's noise goes by its rank in the drawing order, which no spelling changes.
        self._ranks = np.argsort(self.domain.order)
        self.n_branches = self.domain.size
        self.n_uniforms = self.domain.size

    def recover(self, parents: Sequence[Array], value: Array) -> NoiseEvidence:
        shape = (self.domain.size, *value.shape)  # (n_labels, n_rows, 1)
        probabilities = np.broadcast_to(self.probabilities(parents), shape)
        of_own_label = np.take_along_axis(probabilities, value.astype(np.intp)[None], 0)[0]
        loose = np.ones(value.shape, dtype=bool)
        return NoiseEvidence([value, *probabilities], of_own_label > 0, loose)

    def replay(
        self, parents: Sequence[Value], evidence: Sequence[Value], uniform: Sequence[Value]
    ) -> Value:
        label, *before = evidence
        by_label = np.array([uniform[rank] for rank in self._ranks])
        exponentials = apply(posterior_noise, apply(stack, *before), label, by_label)
        return apply(gumbel_pick, self.probabilities(parents), exponentials)

    def branch(self, parents: Sequence[Array], evidence: Sequence[Array]) -> Branches:
        from ..mechanisms.gumbel import twin_probabilities  # Importing numba takes a while.

        labels = evidence[0][:, 0].astype(np.intp)  # (n_rows,)
        before = np.array(evidence[1:])[..., 0]  # (n_labels, n_rows)
        after = np.array(np.broadcast_to(self.probabilities(parents)[..., 0], before.shape))
        outcomes = np.arange(self.domain.size, dtype=float)
        return branches_of(twin_probabilities(before, after, labels), outcomes, ROUNDING)

    def remaker(self, own_parents: list[Array], noise: list[Array], stream: Stream) -> Remaker:
        # The label came from one uniform number, so its Gumbel noise is drawn given that label.
        probabilities = self.probabilities(own_parents)  # (n_labels, n_people, 1)
        labels = pick_in_order(probabilities, noise[0], self.domain.order)
        uniform = np.array([stream.uniform(rank + 1).T for rank in self._ranks])
        exponentials = posterior_noise(probabilities, labels, uniform)
        return lambda parents, rows: gumbel_pick(self.probabilities(parents), exponentials[:, rows])


def _is_unordered(mechanism: Any) -> bool:
    return isinstance(mechanism, CategoricalMechanism) and mechanism.is_unordered
