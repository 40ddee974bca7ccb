"""One view of every gcm mechanism, in which it works on many rows and draws at once.

A kernel drives a mechanism through its public methods, and tells the engine what structure it
may rely on: additive noise, class probabilities, or a formula.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..adapters.kinds.additive import AdditiveKernel as AdditiveKernel
from ..adapters.kinds.classifier import ClassifierKernel as ClassifierKernel
from ..adapters.kinds.functional import FunctionalKernel
from ..adapters.kinds.kernel import Kernel, Site
from ..adapters.kinds.quantile import QuantileKernel
from ..adapters.kinds.root import RootKernel
from ..adapters.kinds.sampled import SampledKernel
from ..adapters.kinds.unordered import UnorderedKernel
from ..equations.equation import Equation, EquationMechanism, EquationRoot
from ..mechanisms.foreign import GcmType
from ..mechanisms.formulas import Value
from ..runtime.arrays import Array
from ..runtime.randomness import Stream


class EquationKernel(Kernel):
    """An equation."""

    functional, foreign = True, False

    def __init__(self, equation: Equation) -> None:
        super().__init__(GcmType(equation.domain))
        self.equation, self.random = equation, equation.n_slots > 0
        if equation.has_chances:
            self.outcomes = np.arange(self.domain.size, dtype=float)

    def noise(self, stream: Stream) -> Sequence[Array]:
        return [ndtri(stream.uniform(slot)) for slot in range(self.equation.n_slots)]

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        return self.equation.value(parents, noise)

    def probabilities(self, parents: Sequence[Value]) -> Value:
        return self.equation.chances(parents)


def kernel_for(
    node: str,
    mechanism: Any,
    parents: Sequence[GcmType],
    probe: Stream,
    sample: Callable[[], Array],
) -> Kernel:
    """Return the most informed kernel. `sample` draws the node, to find an unknown domain."""
    site = Site(node, parents, probe, sample)
    if isinstance(mechanism, EquationRoot | EquationMechanism) and (
        mechanism.equation.parent_domains == tuple(gcm_type.domain for gcm_type in parents)
    ):
        return EquationKernel(mechanism.equation)
    if not parents:
        return RootKernel(mechanism, site)
    if number := QuantileKernel.of(mechanism, site):
        return number
    if label := UnorderedKernel.of(mechanism, site) or ClassifierKernel.of(mechanism, site):
        return label
    if additive := AdditiveKernel.of(mechanism, site):
        return additive
    return FunctionalKernel.of(mechanism, site) or SampledKernel.of(mechanism, site)
