"""Each kind of part that a file can hold, to JSON and back.

A part is ``{"kind": ..., field: ...}``. The kinds and fields are the format, and must not change.
The classes and attributes behind them may. Each family of mechanisms lists its own parts.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from ..models.mechanism import Part, Storable, same_names
from ..models.registry import PARTS_BY_NAME, PARTS_BY_TYPE, register_parts
from ..models.regression.effects import Axis, Curve, Lookup, SumOfEffects, Surface
from ..runtime.arrays import Array
from ..tables.domains import Domain, TrainingColumn, plain
from .archive import plain_array


class NotStorable(Exception):
    """Something is of no kind that the format has."""


# What no one family owns.
register_parts(
    [
        Part("domain", Domain, same_names("labels draw_order training")),
        Part(
            "training column",
            TrainingColumn,
            same_names("dtype spellings categories ordered limits"),
        ),
        Part("interval", pd.Interval, same_names("left right closed")),
        Part("lookup", Lookup, same_names("effects")),
        Part("curve", Curve, same_names("knots starts coefficients")),
        Part("axis", Axis, same_names("places knots")),
        Part("surface", Surface, same_names("first second table")),
        Part("sum", SumOfEffects, same_names("intercept effects link")),
    ]
)
# Labels of these types are written as text.
_AS_TEXT: dict[str, tuple[type, Callable[[str], Any]]] = {
    "number": (float, float),
    "decimal": (Decimal, Decimal),
    "timestamp": (pd.Timestamp, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
}


def encode(value: Any, arrays: dict[str, Array], strict: bool = True) -> Any:
    """Return JSON for a value, and put the arrays that it names into `arrays`.

    Unless `strict`, a value of no known kind is written as its repr, which serves a digest.
    """
    value = value.stored() if isinstance(value, Storable) else plain(value)
    if (
        value is None
        or type(value) in (bool, int, str)
        or (type(value) is float and math.isfinite(value))
    ):
        return value
    if type(value) in (list, tuple):
        return [encode(each, arrays, strict) for each in value]
    if type(value) is dict:
        return {key: encode(each, arrays, strict) for key, each in value.items()}
    if isinstance(value, np.ndarray):
        name, arrays[name] = plain_array(value)
        return {"kind": "array", "name": name}
    for name, (made_of, _) in _AS_TEXT.items():
        if type(value) is made_of:
            return {"kind": name, "text": str(value)}
    part = PARTS_BY_TYPE.get(type(value))
    if part is None:
        if strict:
            raise NotStorable(type(value).__name__)
        return repr(value)
    fields = {
        key: encode(attrgetter(path)(value), arrays, strict) for key, path in part.fields.items()
    }
    return {"kind": part.name} | fields


def decode(value: Any, arrays: Mapping[str, Array]) -> Any:
    """Return what JSON stands for. Lists come back as tuples."""
    if isinstance(value, list):
        return tuple(decode(each, arrays) for each in value)
    if not isinstance(value, dict):
        return value
    if "kind" not in value:
        return {key: decode(each, arrays) for key, each in value.items()}
    if value["kind"] == "array":
        return arrays[value["name"]]
    if value["kind"] in _AS_TEXT:
        return _AS_TEXT[value["kind"]][1](value["text"])
    part = PARTS_BY_NAME[value["kind"]]
    build = part.build or part.made_of
    return build(*(decode(value[key], arrays) for key in part.fields))
