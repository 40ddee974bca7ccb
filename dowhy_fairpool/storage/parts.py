"""Each kind of part that a file can hold, to JSON and back.

A part is ``{"kind": ..., field: ...}``. The kinds and fields are the format, and must not change.
The classes and attributes behind them may. Each family of mechanisms lists its own parts.

The kind ``array`` has a ``name``; ``number``, ``decimal``, ``timestamp`` and ``date`` have a
``text``. The others, with their fields, are:

- domain (labels, draw_order, training): a variable's labels, or null for a number; for labels
  without an order, the order of drawing
- training column (dtype, spellings, categories, ordered, limits): the training column's type,
  spellings, and limits for the far-outside warning
- lookup (effects): an effect for each label
- curve (knots, starts, coefficients): polynomial pieces, lowest power first
- axis (places, knots): one side of an interaction
- surface (first, second, table): an interaction's table
- sum (intercept, effects, link): an intercept plus (parents' positions, effect) pairs, through an
  optional curve
- discrete link (cuts, outcomes): a latent number to one of some values
- continuous link (knots, values, lowest, highest, whole): a latent number to a value
- noise shape (table, parent, cuts): quantiles at the normal scores −4, −3.875, …, 4
- quantiles (location, link, shape, log_spread, spread_bounds): link(location + spread ×
  shape(noise))
- frequencies (domain, outcomes, chances): a fitted root
- given frequencies (domain, outcomes, chances): a root from pgmpy
- normal (mean, sd): a root or noise from pgmpy
- residuals (levels, points): a quantile function
- linear (slopes, intercept): a mean from pgmpy
- mean (parent_domains, domain, function): a fitted mean
- logistic (parent_domains, domain, function): fitted logits
- table (parent_domains, domain, table): probabilities from pgmpy
- additive noise (mean, noise): a mechanism
- ranked number (parent_domains, domain, quantiles): a mechanism
- label (chances): a mechanism
- equation (text, line, parents, parent_domains): a mechanism, in equation language 1
- interval (left, right, closed): a label that is a pandas interval
- variable type (domain, integer): how gcm sees a variable
- repair (node, parents, natural_parents, types, treat_as, change, where): a policy's change to one
  variable
- repaired (natural, repair): a mechanism under a policy
- copy (latent): a variable that equals its natural value
- wiring (parents, types, natural_parents): a mechanism's parents, and those that the one inside it
  gets
- shared noise (natural, wiring, latent): a mechanism whose normal noise is a latent
- hidden cause (first, mechanism, parents, latent, is_natural_value, strength, loading): a stated
  hidden cause
- confounded (natural, wiring, causes): a mechanism with stated hidden causes
- latent name (text): the latent of a variable whose own name is not text
- two parts (atoms, state, size): a mechanism. The labels of state are the atoms' positions, and
  last that there is a size.
- boosted (base, groups, tree_groups): a mechanism with trees, and the positions of the parents
  that make their groups
- group trees (values, shift, log_scale): the trees of the people with these values of those
  parents
- trees (intercept, parents, lows, highs, leaves): a line for each tree, with 7 splits and 8
  leaves. Split i leads to 2i + 2 if the parent is over its low and at most its high, and else to
  2i + 1.

Version 2 of the format added the kinds from ``variable type`` on, version 3 those from ``copy``,
version 4 ``latent name``, and version 5 those from ``two parts``.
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
