"""Arithmetic on a score, which is a sum of effects of the features."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...models.regression.effects import Curve, Lookup, SumOfEffects, Surface
from ...runtime.arrays import Array

_ROUNDING = 1e-8


def rescaled(function: SumOfEffects, slope: float, intercept: Array | float = 0.0) -> SumOfEffects:
    """Return ``slope * function + intercept``. The intercept may have an entry for each logit."""
    if function.link is not None:
        coefficients = slope * function.link.coefficients
        coefficients[0] += intercept
        return replace(function, link=replace(function.link, coefficients=coefficients))
    effects = tuple((places, _times(slope, effect)) for places, effect in function.effects)
    return SumOfEffects(np.asarray(slope * function.intercept + intercept), effects)


def added(first: SumOfEffects, second: SumOfEffects) -> SumOfEffects:
    """Return the sum of two functions that have no link."""
    intercept = np.asarray(first.intercept + second.intercept)
    return SumOfEffects(intercept, first.effects + second.effects)


def without_constant_effects(function: SumOfEffects) -> SumOfEffects:
    """Return the same scores, with constant effects moved into the intercept."""
    intercept = function.intercept
    effects = []
    for places, effect in function.effects:
        level = _level_of(effect, intercept.shape)
        if _is_constant_effect(effect, level):
            intercept = np.asarray(intercept + level)
        else:
            effects.append((places, effect))
    return replace(function, intercept=intercept, effects=tuple(effects))


def _level_of(effect: Lookup | Curve | Surface, shape: tuple[int, ...]) -> Array:
    """Return a table's first entry for each logit, and 0 for a curve."""
    if isinstance(effect, Curve):
        return np.zeros(shape)
    return _weights_of(effect).reshape(*shape, -1)[..., 0]


def _is_constant_effect(effect: Lookup | Curve | Surface, level: Array) -> bool:
    """Return whether an effect is constant, or moves every label's logit alike but for rounding."""
    weights = _weights_of(effect)
    if not isinstance(effect, Curve):
        weights = weights.reshape(*level.shape, -1) - level[..., None]
    if level.size == 1 or not weights.any():
        return not weights.any()
    between_logits = np.ptp(weights, axis=1 if isinstance(effect, Curve) else 0)
    return bool(between_logits.max() <= _ROUNDING * np.abs(_weights_of(effect)).max())


def columns_read(function: SumOfEffects) -> set[int]:
    """Return the places of the columns that can move a function."""
    return {place for places, _ in without_constant_effects(function).effects for place in places}


def n_weights_in(function: SumOfEffects) -> int:
    """Return about how many free weights a function has."""
    n_weights = 0
    for _, effect in without_constant_effects(function).effects:
        if isinstance(effect, Curve):
            n_weights += max(len(effect.knots) - 1, 1) * function.intercept.size
        else:
            n_weights += int(np.count_nonzero(_weights_of(effect)))
    return n_weights


def on_columns(function: SumOfEffects, kept: Sequence[int]) -> SumOfEffects:
    """Return the same function for a table of some columns, which has all that it reads."""
    effects = tuple(
        (tuple(kept.index(place) for place in places), effect)
        for places, effect in without_constant_effects(function).effects
    )
    return replace(function, effects=effects)


def _weights_of(effect: Lookup | Curve | Surface) -> Array:
    if isinstance(effect, Lookup):
        return effect.effects
    return effect.coefficients if isinstance(effect, Curve) else effect.table


def _times(factor: float, effect: Lookup | Curve | Surface) -> Lookup | Curve | Surface:
    if isinstance(effect, Lookup):
        return Lookup(factor * effect.effects)
    if isinstance(effect, Curve):
        return replace(effect, coefficients=factor * effect.coefficients)
    return replace(effect, table=factor * effect.table)
