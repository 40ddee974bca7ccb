"""What the kinds for hidden causes share: a natural mechanism, among more parents than its own."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from dowhy.gcm.causal_mechanisms import FunctionalCausalModel

from ...errors import FairPoolError, warn
from ...runtime.arrays import Array
from ...tables.domains import encode_matrix
from ..mechanisms.base import Wrapper
from ..mechanisms.foreign import GcmType
from ..mechanisms.formulas import Value
from .kernel import Kernel, Site
from .registry import kernel_for, site_outside_a_model


class Wiring(NamedTuple):
    """A mechanism's parents in gcm's order, their types, and those that the natural one gets."""

    parents: tuple[str, ...]
    types: tuple[GcmType, ...]
    natural_parents: tuple[str, ...]

    def pick(self, parents: Sequence[Value], names: Sequence[str]) -> list[Value]:
        """Return some of the parents' values, by name."""
        return [parents[self.parents.index(name)] for name in names]

    def natural(self, parents: Sequence[Value]) -> list[Value]:
        """Return the values that the natural mechanism gets."""
        return self.pick(parents, self.natural_parents)

    def kernel_of(self, mechanism: Any, names: Sequence[str], site: Site) -> Kernel:
        """Return the kernel of a mechanism that gets some of the parents."""
        if tuple(each.domain for each in self.types) != site.parent_domains:
            raise FairPoolError(
                f"The parents of {site.node!r} are not those for which its hidden cause was "
                "added. Edit the original model, and add the hidden cause again."
            )
        return kernel_for(mechanism, replace(site, parents=self.pick(site.parents, names)))


class Rewired(Wrapper, FunctionalCausalModel):
    """The gcm mechanism of such a kind. Its noise is standard normal, and its kernel computes."""

    def __init__(self, natural: Any, wiring: Wiring) -> None:
        self.natural = natural
        self.wiring = wiring

    def draw_noise_samples(self, num_samples: int) -> Array:
        return np.random.standard_normal((num_samples, 1))

    def evaluate(self, parent_samples: Array, noise_samples: Array) -> Array:
        types = self.wiring.types
        kernel = kernel_for(self, site_outside_a_model(types))
        parents = encode_matrix(parent_samples, [each.domain for each in types])
        noise = np.asarray(noise_samples, dtype=float).reshape(-1, 1)
        return kernel.gcm_type.decode(np.broadcast_to(kernel.value(parents, [noise]), noise.shape))

    def fit(self, X: Array, Y: Array) -> None:
        """Change nothing, and say so."""
        warn(
            "A mechanism with a hidden cause is left as it is by fitting. Fit the graph with "
            "from_graph, and add the hidden cause again."
        )

    def clone(self) -> Any:
        return copy.copy(self)

    def with_fits(self, node: str, fits: Mapping[str, Any]) -> Any:
        """Return a variable's mechanism around new fits, which come by variable."""
        rebuilt = copy.copy(self)
        if isinstance(self.natural, Rewired):
            rebuilt.natural = self.natural.with_fits(node, fits)
        else:
            rebuilt.natural = fits.get(node, self.natural)
        return rebuilt


def fitted_parents(mechanism: Any, parents: Sequence[str]) -> Sequence[str]:
    """Return those of a mechanism's parents that its innermost, fitted one gets."""
    if isinstance(mechanism, Rewired):
        return fitted_parents(mechanism.natural, mechanism.wiring.natural_parents)
    return parents


def as_columns(arrays: Sequence[Array]) -> tuple[list[Array], tuple[int, ...]]:
    """Return arrays that broadcast as columns of one length, and the shape that they had."""
    spread = np.broadcast_arrays(*map(np.atleast_2d, arrays))
    return [each.reshape(-1, 1) for each in spread], spread[0].shape
