"""One view of every gcm mechanism, in which it works on many rows and draws at once.

A kernel drives a mechanism through its public methods, and tells the engine what structure it
may rely on: additive noise, class probabilities, or a formula.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from ..adapters.kinds.additive import AdditiveKernel as AdditiveKernel
from ..adapters.kinds.classifier import ClassifierKernel as ClassifierKernel
from ..adapters.kinds.equation import EquationKernel
from ..adapters.kinds.functional import FunctionalKernel
from ..adapters.kinds.kernel import Kernel, Site
from ..adapters.kinds.quantile import QuantileKernel
from ..adapters.kinds.root import RootKernel
from ..adapters.kinds.sampled import SampledKernel
from ..adapters.kinds.unordered import UnorderedKernel
from ..mechanisms.foreign import GcmType
from ..runtime.arrays import Array
from ..runtime.randomness import Stream


def kernel_for(
    node: str,
    mechanism: Any,
    parents: Sequence[GcmType],
    probe: Stream,
    sample: Callable[[], Array],
) -> Kernel:
    """Return the most informed kernel. `sample` draws the node, to find an unknown domain."""
    site = Site(node, parents, probe, sample)
    if equation := EquationKernel.of(mechanism, site):
        return equation
    if not parents:
        return RootKernel(mechanism, site)
    if number := QuantileKernel.of(mechanism, site):
        return number
    if label := UnorderedKernel.of(mechanism, site) or ClassifierKernel.of(mechanism, site):
        return label
    if additive := AdditiveKernel.of(mechanism, site):
        return additive
    return FunctionalKernel.of(mechanism, site) or SampledKernel.of(mechanism, site)
