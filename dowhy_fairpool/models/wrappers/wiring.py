"""What the wrappers for hidden causes share: a natural mechanism that has gained parents."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

from ...errors import Caveat, FairPoolError
from ...runtime.arrays import Array
from ..external_calls import GcmType
from ..families.external import adopt
from ..formulas import Value
from ..mechanism import Mechanism, Site, Wrapper, normal_noise_of

Item = TypeVar("Item")


class Wiring(NamedTuple):
    """A mechanism's parents in gcm's order, their types, and those that the natural one gets."""

    parents: tuple[str, ...]
    types: tuple[GcmType, ...]
    natural_parents: tuple[str, ...]

    def pick(self, parents: Sequence[Item], names: Sequence[str]) -> list[Item]:
        """Return some of the parents' values, by name."""
        return [parents[self.parents.index(name)] for name in names]

    def natural(self, parents: Sequence[Item]) -> list[Item]:
        """Return the values that the natural mechanism gets."""
        return self.pick(parents, self.natural_parents)

    def placed(self, mechanism: Mechanism, names: Sequence[str], site: Site) -> Mechanism:
        """Return a mechanism that gets some of the parents, at the wrapper's site."""
        if tuple(each.domain for each in self.types) != site.parent_domains:
            raise FairPoolError(
                f"The parents of {site.node!r} are not those for which its hidden cause was "
                "added. Edit the original model, and add the hidden cause again."
            )
        return adopt(mechanism, replace(site, parents=self.pick(site.parents, names)))


class Rewired(Wrapper):
    """A wrapper whose natural mechanism has normal noise, and gets only some of its parents."""

    not_fitted = Caveat(
        "not fitted",
        "a mechanism with a hidden cause is left as it is by fitting",
        "Fit the graph with from_graph, and add the hidden cause again.",
    )
    first_format = 3

    def __init__(self, natural: Mechanism, wiring: Wiring) -> None:
        super().__init__(natural, [each.domain for each in wiring.types])
        self.wiring = wiring

    def fitted_parents(self, parents: Sequence[str]) -> Sequence[str]:
        return self.natural.fitted_parents(self.wiring.natural_parents)

    def _natural_value(self, parents: Sequence[Value], normal: Value) -> Value:
        """Return the natural mechanism's value at some normal noise."""
        return normal_noise_of(self.natural).at_normal(self.wiring.natural(parents), normal)

    def _natural_bounds(self, parents: Sequence[Array], value: Array) -> tuple[Array, Array]:
        """Return the bounds of the natural mechanism's normal noise that gives a value."""
        return normal_noise_of(self.natural).normal_bounds(self.wiring.natural(parents), value)

    def _describe(self, addition: str) -> dict[str, str]:
        natural = self.natural.describe(self.wiring.natural_parents)
        return natural | {"kind": f"{natural['kind']}, {addition}"}
