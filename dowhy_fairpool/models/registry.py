"""The list of families. The default fit and the saved format both read it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .mechanism import Mechanism, Part

FAMILIES: list[type[Mechanism]] = []
#: Every family's parts, to look up when writing a file and when reading one.
PARTS_BY_TYPE: dict[type, Part] = {}
PARTS_BY_NAME: dict[str, Part] = {}


def register(family: type[Any]) -> None:
    """Add a family, which may be an abstract `Mechanism`, after those that were added earlier."""
    register_parts(family.parts())
    FAMILIES.append(family)


def register_parts(parts: Sequence[Part]) -> None:
    """Add classes that a saved file can hold."""
    if taken := {part.name for part in parts} & set(PARTS_BY_NAME):
        raise ValueError(f"Another family is stored under the name {taken.pop()!r}.")
    PARTS_BY_TYPE.update({part.made_of: part for part in parts})
    PARTS_BY_NAME.update({part.name: part for part in parts})
