"""Each kind of part that a file can hold, to JSON and back.

A part is ``{"kind": ..., field: ...}``. The kinds and fields here are the format, and must not
change. The classes and attributes behind them may.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dowhy import gcm

from ..equations.equation import (
    Equation,
    EquationMechanism,
    EquationRoot,
    LabelEquationMechanism,
    TextEquationMechanism,
    mechanism_of,
)
from ..equations.syntax import parse
from ..mechanisms.categorical import (
    CategoricalMechanism,
    TableClassifier,
    TextMechanism,
    label_mechanism,
)
from ..mechanisms.effects import Axis, Curve, Lookup, SumOfEffects, Surface
from ..mechanisms.fitted import LogisticModel, MeanModel, QuantileMechanism
from ..mechanisms.foreign import GcmType
from ..mechanisms.linear import LinearModel
from ..mechanisms.links import ContinuousLink, DiscreteLink
from ..mechanisms.marginals import Frequencies, GivenFrequencies, Normal, Residuals
from ..mechanisms.quantiles import ConditionalQuantiles, NoiseShape
from ..mechanisms.repair import Repair
from ..mechanisms.repaired import REPAIRED_KINDS, repaired_mechanism
from ..runtime.arrays import Array
from ..tables.domains import Domain, TrainingColumn, plain
from .archive import plain_array


class NotStorable(Exception):
    """Something is of no kind that the format has."""


class _Kind(NamedTuple):
    made_of: type
    #: By field in the file, the attribute that has its value.
    fields: Mapping[str, str]
    #: Makes the object from the fields' values, in that order. By default its class does.
    build: Callable[..., Any] | None = None


def _same(fields: str) -> dict[str, str]:
    return {name: name for name in fields.split()}


def _frequencies(
    kind: type[Frequencies], domain: Domain, outcomes: Array, chances: Array
) -> Frequencies:
    root = kind(domain, chances)
    root.outcomes = outcomes
    return root


def _residuals(levels: Array, points: Array) -> Residuals:
    noise = Residuals()
    noise.levels, noise.points, noise.fitted = levels, points, True
    return noise


def _equation(text: str, line: int, parents: Sequence[str], domains: Sequence[Domain]) -> Any:
    (statement,) = parse(text).values()
    by_parent = dict(zip(parents, domains, strict=True))
    return mechanism_of(
        Equation(replace(statement, line=line), by_parent, {*parents, statement.name})
    )


_EQUATION = {
    "text": "equation.text",
    "line": "equation.line",
    "parents": "equation.parents",
    "parent_domains": "equation.parent_domains",
}
_KINDS: list[tuple[str, _Kind]] = [
    ("domain", _Kind(Domain, _same("labels draw_order training"))),
    ("training column", _Kind(TrainingColumn, _same("dtype spellings categories ordered limits"))),
    ("lookup", _Kind(Lookup, _same("effects"))),
    ("curve", _Kind(Curve, _same("knots starts coefficients"))),
    ("axis", _Kind(Axis, _same("places knots"))),
    ("surface", _Kind(Surface, _same("first second table"))),
    ("sum", _Kind(SumOfEffects, _same("intercept effects link"))),
    ("discrete link", _Kind(DiscreteLink, _same("cuts outcomes"))),
    ("continuous link", _Kind(ContinuousLink, _same("knots values lowest highest whole"))),
    ("noise shape", _Kind(NoiseShape, _same("table parent cuts"))),
    (
        "quantiles",
        _Kind(ConditionalQuantiles, _same("location link shape log_spread spread_bounds")),
    ),
    (
        "frequencies",
        _Kind(Frequencies, _same("domain outcomes chances"), partial(_frequencies, Frequencies)),
    ),
    (
        "given frequencies",
        _Kind(
            GivenFrequencies,
            _same("domain outcomes chances"),
            partial(_frequencies, GivenFrequencies),
        ),
    ),
    ("normal", _Kind(Normal, _same("mean sd"))),
    ("residuals", _Kind(Residuals, _same("levels points"), _residuals)),
    ("linear", _Kind(LinearModel, _same("slopes intercept"))),
    ("mean", _Kind(MeanModel, _same("parent_domains domain function"))),
    ("logistic", _Kind(LogisticModel, _same("parent_domains domain function"))),
    ("table", _Kind(TableClassifier, _same("parent_domains domain table"))),
    (
        "additive noise",
        _Kind(gcm.AdditiveNoiseModel, {"mean": "prediction_model", "noise": "noise_model"}),
    ),
    ("ranked number", _Kind(QuantileMechanism, _same("parent_domains domain quantiles"))),
    *(
        ("label", _Kind(each, {"chances": "classifier_model"}, label_mechanism))
        for each in (CategoricalMechanism, TextMechanism)
    ),
    *(
        ("equation", _Kind(each, _EQUATION, _equation))
        for each in (EquationRoot, EquationMechanism, LabelEquationMechanism, TextEquationMechanism)
    ),
    ("interval", _Kind(pd.Interval, _same("left right closed"))),
    # From format 2.
    ("variable type", _Kind(GcmType, _same("domain integer"))),
    ("repair", _Kind(Repair, _same("node parents natural_parents types treat_as change where"))),
    *(
        ("repaired", _Kind(each, _same("natural repair"), repaired_mechanism))
        for each in REPAIRED_KINDS
    ),
]
# Labels of these types are written as text.
_AS_TEXT: dict[str, tuple[type, Callable[[str], Any]]] = {
    "number": (float, float),
    "decimal": (Decimal, Decimal),
    "timestamp": (pd.Timestamp, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
}
_BY_TYPE = {kind.made_of: (name, kind) for name, kind in _KINDS}
_BY_NAME = dict(_KINDS)


def encode(value: Any, arrays: dict[str, Array], strict: bool = True) -> Any:
    """Return JSON for a value, and put the arrays that it names into `arrays`.

    Unless `strict`, a value of no known kind is written as its repr, which serves a digest.
    """
    value = plain(value)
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
    if type(value) not in _BY_TYPE:
        if strict:
            raise NotStorable(type(value).__name__)
        return repr(value)
    name, kind = _BY_TYPE[type(value)]
    return {"kind": name} | {
        key: encode(attrgetter(path)(value), arrays, strict) for key, path in kind.fields.items()
    }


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
    kind = _BY_NAME[value["kind"]]
    return (kind.build or kind.made_of)(*(decode(value[key], arrays) for key in kind.fields))
