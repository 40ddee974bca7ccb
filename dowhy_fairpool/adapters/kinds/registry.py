"""The list of kinds, and the three things that are looked up in it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from ...mechanisms.base import FormulaModel
from ...mechanisms.foreign import GcmType
from ...runtime.randomness import Stream
from ...tables.domains import Domain
from .kernel import Kernel, Part, Site

# The latest comes first.
_KINDS: list[type[Kernel]] = []


def register(kind: type[Kernel]) -> None:
    """Add a kind. It is tried before those that were added earlier."""
    names = {part.name for part in _own_parts(kind)}
    if taken := names & {part.name for part in stored_parts()}:
        raise ValueError(f"Another kind is stored under the name {taken.pop()!r}.")
    _KINDS.insert(0, kind)


def kernel_for(mechanism: Any, site: Site) -> Kernel:
    """Return the kernel of the first kind that recognises a mechanism."""
    kernels = (kind.of(mechanism, site) for kind in _KINDS)
    return next(kernel for kernel in kernels if kernel is not None)


def kernel_of_fit(mechanism: Any, parent_domains: Sequence[Domain]) -> Kernel:
    """Return the kernel of a default fit that is not in a model."""

    def cannot_sample() -> Any:
        raise TypeError(f"A {type(mechanism).__name__} is not a default fit to these parents.")

    parents = [GcmType(domain) for domain in parent_domains]
    return kernel_for(mechanism, Site("", parents, Stream(0, "", 1), cannot_sample))


def describe(mechanism: Any, parents: Sequence[str]) -> dict[str, str]:
    """Return a mechanism's cells in `describe_model`. Class names stand in for what is unknown."""
    descriptions = (kind.describe(mechanism, parents) for kind in _KINDS)
    own = next((cells for cells in descriptions if cells is not None), {})
    return {"kind": type(mechanism).__name__, "terms": _terms(mechanism, parents)} | own


def stored_parts() -> Iterator[Part]:
    """Yield the parts of every kind."""
    for kind in _KINDS:
        yield from _own_parts(kind)


def _own_parts(kind: type[Kernel]) -> Sequence[Part]:
    """Return a kind's parts, unless it only inherits them."""
    return kind.parts if "parts" in vars(kind) else ()


def _terms(mechanism: Any, parents: Sequence[str]) -> str:
    model = getattr(mechanism, "prediction_model", getattr(mechanism, "classifier_model", None))
    if isinstance(model, FormulaModel):
        return model.describe(parents)
    return "" if model is None else type(getattr(model, "inner", model)).__name__
