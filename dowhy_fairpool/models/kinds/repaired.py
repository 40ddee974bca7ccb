"""A variable that a policy has repaired."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import FairPoolError
from ...runtime.arrays import Array
from ...runtime.randomness import Stream
from ..mechanisms.foreign import GcmType
from ..mechanisms.formulas import Value
from ..mechanisms.repair import Repair
from ..mechanisms.repaired import REPAIRED_CLASSES, Repaired, repaired_mechanism
from .kernel import Kernel, Part, Remaker, Site, WrappingKernel, same_names
from .registry import describe, kernel_for


class RepairedKernel(WrappingKernel):
    """A natural kernel that is shown other parents, or whose value is changed."""

    parts = (
        *(
            Part("repaired", each, same_names("natural repair"), repaired_mechanism)
            for each in REPAIRED_CLASSES
        ),
        Part(
            "repair", Repair, same_names("node parents natural_parents types treat_as change where")
        ),
        Part("variable type", GcmType, same_names("domain integer")),
    )
    first_format = 2
    remedy = "A policy changes its value, so leave out the table and use simulated people"

    @classmethod
    def of(cls, mechanism: Any, site: Site) -> Kernel | None:
        if not isinstance(mechanism, Repaired):
            return None
        repair = mechanism.repair
        if tuple(repair.type_of(name).domain for name in repair.parents) != site.parent_domains:
            raise FairPoolError(
                f"The parents of {site.node!r} are not those for which a policy repaired it. Edit "
                "the original model, and apply the policy again."
            )
        # Samples of the repaired variable may lack labels that the natural one has.
        own = repair.type_of(site.node)
        every_label = own.decode(np.arange(max(own.domain.size, 1), dtype=float))
        shown = [repair.type_of(name) for name in repair.natural_parents]
        natural_site = replace(site, parents=shown, sample=every_label.copy)
        return cls(kernel_for(mechanism.natural, natural_site), repair)

    @classmethod
    def describe(cls, mechanism: Any, parents: Sequence[str]) -> dict[str, str] | None:
        if not isinstance(mechanism, Repaired):
            return None
        natural = describe(mechanism.natural, mechanism.repair.natural_parents)
        return natural | {"kind": f"{natural['kind']}, repaired by a policy"}

    def __init__(self, natural: Kernel, repair: Repair) -> None:
        super().__init__(natural)
        self._repair = repair
        self._keeps_value = repair.change is None
        if self._keeps_value:
            self.has_mean = natural.has_mean
            self.has_cheap_mean = natural.has_cheap_mean
        # A changed label is still one of the labels, but a changed number may be any number.
        if self._keeps_value or self.domain.size:
            self.outcomes = natural.outcomes

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        natural = self.natural.value(self._repair.shown(parents), noise)
        return self._repair.changed(natural, parents)

    def probabilities(self, parents: Sequence[Value]) -> Value:
        natural = self.natural.probabilities(self._repair.shown(parents))
        return self._repair.changed_probabilities(natural, parents)

    def mean(self, parents: Sequence[Value]) -> Value:
        return self.natural.mean(self._repair.shown(parents))

    def remaker(self, own_parents: list[Array], noise: list[Array], stream: Stream) -> Remaker:
        repair = self._repair
        natural = self.natural.remaker(repair.shown(own_parents), noise, stream)
        return lambda parents, rows: repair.changed(natural(repair.shown(parents), rows), parents)

    @property
    def giving(self) -> Kernel:
        return self.natural.giving if self._keeps_value else self

    def shown_parents(self, parents: Sequence[Value]) -> list[Value]:
        if not self._keeps_value:
            return list(parents)
        return self.natural.shown_parents(self._repair.shown(parents))
