"""The list of kinds. A mechanism's kernel, description and stored parts are looked up in it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

from ...runtime.randomness import Stream
from ...tables.domains import Domain
from ..mechanisms.base import FormulaModel
from ..mechanisms.foreign import GcmType
from .kernel import Kernel, Part, Site

# The latest comes first.
_KINDS: list[type[Kernel]] = []


class Parts(NamedTuple):
    """Parts of the saved format, to look up when writing and when reading."""

    by_type: Mapping[type, Part]
    by_name: Mapping[str, Part]

    @classmethod
    def of(cls, parts: Sequence[Part]) -> Parts:
        """Return the look-ups of some parts."""
        return cls({part.made_of: part for part in parts}, {part.name: part for part in parts})


def register(kind: type[Kernel]) -> None:
    """Add a kind. It is tried before those that were added earlier."""
    names = {part.name for part in _own_parts(kind)}
    if taken := names & set(stored_parts().by_name):
        raise ValueError(f"Another kind is stored under the name {taken.pop()!r}.")
    _KINDS.insert(0, kind)


def kernel_for(mechanism: Any, site: Site) -> Kernel:
    """Return the kernel of the first kind that recognises a mechanism."""
    kernels = (kind.of(mechanism, site) for kind in _KINDS)
    return next(kernel for kernel in kernels if kernel is not None)


def kernel_of_fit(mechanism: Any, parent_domains: Sequence[Domain] | None = None) -> Kernel:
    """Return the kernel of a fit that is not in a model. A default fit knows its own parents."""
    if parent_domains is None:
        parent_domains = getattr(_inner_model(mechanism) or mechanism, "parent_domains", ())
    return kernel_for(mechanism, site_outside_a_model([GcmType(each) for each in parent_domains]))


def site_outside_a_model(parents: Sequence[GcmType]) -> Site:
    """Return a site for kinds that need not sample a model to learn their own values."""

    def cannot_sample() -> Any:
        raise TypeError("The mechanism can only be sampled, which needs a whole model.")

    return Site("", parents, Stream(0, "", 1), cannot_sample)


def describe(mechanism: Any, parents: Sequence[str]) -> dict[str, str]:
    """Return a mechanism's cells in `describe_model`. Class names stand in for what is unknown."""
    descriptions = (kind.describe(mechanism, parents) for kind in _KINDS)
    own = next((cells for cells in descriptions if cells is not None), {})
    return {"kind": type(mechanism).__name__, "terms": _terms(mechanism, parents)} | own


def stored_parts() -> Parts:
    """Return the parts of every kind."""
    kinds: tuple[Any, ...] = tuple(_KINDS)
    return _parts_of(kinds)


@cache
def _parts_of(kinds: tuple[type[Kernel], ...]) -> Parts:
    return Parts.of([part for kind in kinds for part in _own_parts(kind)])


def _own_parts(kind: type[Kernel]) -> Sequence[Part]:
    """Return a kind's parts, unless it only inherits them."""
    return kind.parts if "parts" in vars(kind) else ()


def _inner_model(mechanism: Any) -> Any:
    return getattr(mechanism, "prediction_model", getattr(mechanism, "classifier_model", None))


def _terms(mechanism: Any, parents: Sequence[str]) -> str:
    model = _inner_model(mechanism)
    if isinstance(model, FormulaModel):
        return model.describe(parents)
    return "" if model is None else type(getattr(model, "inner", model)).__name__
