"""The kernel of a variable that a policy has repaired. It keeps the natural kernel's noise."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..adapters.kinds.kernel import Kernel
from ..errors import FairPoolError
from ..mechanisms.foreign import GcmType
from ..mechanisms.formulas import Value
from ..mechanisms.repair import Repair
from ..mechanisms.repaired import Repaired
from ..runtime.arrays import Array
from ..runtime.randomness import Stream
from .kernels import kernel_for


class RepairedKernel(Kernel):
    """A natural kernel that is shown other parents, or whose value is changed."""

    def __init__(self, natural: Kernel, repair: Repair) -> None:
        super().__init__(natural.gcm_type)
        self.natural, self.repair = natural, repair
        self.functional, self.random = natural.functional, natural.random
        # A repair need not be smooth in the parents, which is assumed of what is not foreign.
        self.foreign = natural.foreign = True
        if repair.change is None:
            self.has_mean, self.has_cheap_mean = natural.has_mean, natural.has_cheap_mean
        if repair.change is None or self.domain.size:
            self.outcomes = natural.outcomes

    def noise(self, stream: Stream) -> Sequence[Array]:
        return self.natural.noise(stream)

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        return self.repair.changed(self.natural.value(self.repair.shown(parents), noise), parents)

    def probabilities(self, parents: Sequence[Value]) -> Value:
        natural = self.natural.probabilities(self.repair.shown(parents))
        return self.repair.changed_chances(natural, parents)

    def mean(self, parents: Sequence[Value]) -> Value:
        return self.natural.mean(self.repair.shown(parents))


def kernel_with_repairs(
    node: str,
    mechanism: Any,
    parents: Sequence[GcmType],
    probe: Stream,
    sample: Callable[[], Array],
) -> Kernel:
    """Return what `kernel_for` does, inside any repairs that the mechanism has."""
    if not isinstance(mechanism, Repaired):
        return kernel_for(node, mechanism, parents, probe, sample)
    repair = mechanism.repair
    if [repair.type_of(name).domain for name in repair.parents] != [p.domain for p in parents]:
        raise FairPoolError(
            f"The parents of {node!r} are not those for which a policy repaired it. Edit the "
            "original model, and apply the policy again."
        )
    own = repair.type_of(node)
    every_label = own.decode(np.arange(max(own.domain.size, 1), dtype=float))
    shown = [repair.type_of(name) for name in repair.natural_parents]
    natural = kernel_with_repairs(node, mechanism.natural, shown, probe, every_label.copy)
    return RepairedKernel(natural, repair)


def natural_kernel(kernel: Kernel) -> Kernel:
    """Return the kernel under all repairs, whose noise they use."""
    return natural_kernel(kernel.natural) if isinstance(kernel, RepairedKernel) else kernel


def giving_kernel(kernel: Kernel) -> Kernel:
    """Return the kernel that gives the value: the natural one, unless a repair changes that."""
    if isinstance(kernel, RepairedKernel) and kernel.repair.change is None:
        return giving_kernel(kernel.natural)
    return kernel


def shown_parents(kernel: Kernel, parents: Sequence[Value]) -> list[Value]:
    """Return the parents that the `giving_kernel` gets."""
    if isinstance(kernel, RepairedKernel) and kernel.repair.change is None:
        return shown_parents(kernel.natural, kernel.repair.shown(parents))
    return list(parents)
