"""Voting rules: from who drew an edge to whether it is accepted."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import numpy as np

from ..errors import FairPoolError, did_you_mean

Rule: TypeAlias = str | float | Callable[[dict[str, bool]], bool]

_NAMED: dict[str, Callable[[float], bool]] = {
    "majority": lambda support: support > 0.5,
    "unanimity": lambda support: support == 1,
    "union": lambda support: support > 0,
}
# Support is rounded, so that weights of 0.1 and 0.2 tie with one of 0.3.
_DIGITS = 12


@dataclass(frozen=True)
class VotingRule:
    """A rule and the voters' weights."""

    rule: Rule
    weights: Mapping[str, float]

    def __post_init__(self) -> None:
        rule = self.rule
        named = isinstance(rule, str) and rule in _NAMED
        quota = isinstance(rule, Real) and not isinstance(rule, bool) and 0 <= float(rule) <= 1
        if not (named or quota or callable(rule)):
            raise FairPoolError(
                f"rule={rule!r} is not known.{did_you_mean(rule, _NAMED)} Choose 'majority', "
                "'unanimity', 'union', a quota from 0 to 1, or a function of {expert: bool}."
            )

    def support(self, supporters: Collection[str], voters: Collection[str]) -> float:
        """Return the supporters' share of the voters' weight."""
        total = math.fsum(map(self.weights.__getitem__, voters))
        drawn = math.fsum(map(self.weights.__getitem__, supporters))
        return round(drawn / total, _DIGITS) if total else 0.0

    def accepts(self, supporters: Collection[str], voters: Collection[str], support: float) -> bool:
        """Return the rule's verdict."""
        if isinstance(self.rule, str):
            return _NAMED[self.rule](support)
        if not callable(self.rule):
            return support >= round(float(self.rule), _DIGITS)
        verdict = self.rule({voter: voter in supporters for voter in voters})
        if not isinstance(verdict, bool | np.bool_):
            raise FairPoolError(f"The rule returned {verdict!r}. Make it return True or False.")
        return bool(verdict)

    def __str__(self) -> str:
        if isinstance(self.rule, str):
            return f"the {self.rule} rule"
        return "the given rule" if callable(self.rule) else f"the quota of {float(self.rule):g}"
