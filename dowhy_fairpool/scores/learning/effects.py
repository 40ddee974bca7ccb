"""Compare each feature's effect in a score with its own, and name those that a limit distorted.

A budget can be met by *turning* a feature against its own effect, so that it cancels another's
unfairness. It can also be met by *inflating* one, since noise drowns what a protected variable did.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...errors import Caveat
from ...evidence.thresholds import CHECKING
from ...models.regression.effects import SumOfEffects
from ...runtime.arrays import Array
from .constraints import AUTO, Constraints
from .features import Features
from .own_effects import OwnEffect, OwnEffects, centred_scores, partial_dependence, rises
from .result import effects_frame
from .thresholds import LEARNING

KEPT, TURNED, INFLATED = "kept", "turned", "inflated"
# From this correlation with a feature's order, an effect has a direction of its own.
_MIN_TREND = 0.5


class Compared(NamedTuple):
    """One column's line of `Learning.effects`."""

    own_effect: float
    own_effect_error: float
    in_score: float
    status: str


def compare_columns(
    own: OwnEffects, function: SumOfEffects, features: Features, directed: Collection[str] = ()
) -> dict[str, Compared]:
    """Return a line for each column of a score that reads some of those features.

    Where the user has `directed` a feature, it is their rule that orders its values, and no limit.
    """
    places = [own.features.place(name) for name in features.columns]
    examples = own.examples.with_columns(places)
    scores = centred_scores(function, examples)
    # Each logit of the fit is regressed on the score, which puts both on one scale.
    variances = scores**2 @ examples.weights
    slopes = (own.scores * scores) @ examples.weights / np.where(variances > 0, variances, 1)
    slopes = (np.abs(slopes) if len(scores) == len(slopes) else slopes)[:, None]
    spread, own_spread = (
        float(np.sqrt(np.average(each**2, axis=1, weights=examples.weights).mean())) or 1.0
        for each in (slopes * scores, own.scores)
    )
    lines = {}
    for number, (name, place) in enumerate(zip(features.columns, places, strict=True)):
        effect = own.by_place[place]
        values = partial_dependence(function, examples, number, effect.levels.values)
        learned = slopes * effect.levels.centred(values)
        status = _status(effect, learned, spread, own_spread, is_fair=place not in own.moving)
        if status == INFLATED:
            column = examples.columns[number]
            by_row = slopes * partial_dependence(function, examples, number, column)
            status = KEPT if _stands_in(own, effect, by_row) else INFLATED
        if status == TURNED and name in directed and effect.direction == 0:
            status = KEPT
        lines[name] = _line(effect, learned, status)
    return lines


def _stands_in(own: OwnEffects, effect: OwnEffect, by_row: Array) -> bool:
    """Return whether a column earns its effect in the score, by what it says of other columns."""
    shares = own.examples.weights / own.examples.weights.sum()
    centred = by_row - (by_row @ shares)[:, None]
    size = np.sqrt((centred**2 @ shares).mean())
    alone = ((centred * own.scores) @ shares).mean() / size
    return bool(alone > max(size / LEARNING.max_inflation, CHECKING.clear_errors * effect.error))


def _status(
    effect: OwnEffect, learned: Array, spread: float, own_spread: float, *, is_fair: bool
) -> str:
    levels = effect.levels
    size = levels.size_of(learned)
    share = size / spread
    is_inflated = size > effect.largest_supported and share >= LEARNING.min_inflated_share
    if not effect.is_clear:
        # On few rows, an effect within its error can still decide most of a weak score.
        grown = LEARNING.min_share_growth * effect.size / own_spread
        is_inflated |= share >= max(LEARNING.min_diluting_share, grown)
        # A fair feature cancels nothing, so the sign that chance gave it says nothing.
        if is_fair and is_inflated:
            return INFLATED

    def share_against(own_rises: Array) -> float:
        return levels.spread_of(np.minimum(rises(learned), 0) * own_rises) / spread

    is_opposed = levels.covariance(effect.effects, learned) < 0
    least = LEARNING.min_clearly_turned_share if effect.is_clear else LEARNING.min_turned_share
    if is_opposed and share_against(rises(effect.effects) > 0) >= least:
        return TURNED
    if share_against(effect.clear_rises) >= LEARNING.min_partly_turned_share:
        return TURNED
    return INFLATED if is_inflated else KEPT


def _line(effect: OwnEffect, learned: Array, status: str) -> Compared:
    levels = effect.levels
    own_sign = -1 if levels.trend(effect.effects) < 0 else 1
    sign = own_sign * (-1 if levels.covariance(effect.effects, learned) < 0 else 1)
    if not effect.is_clear and abs(trend := levels.trend(learned)) > _MIN_TREND:
        sign = int(np.sign(trend))
    return Compared(own_sign * effect.size, effect.error, sign * levels.size_of(learned), status)


def effects_table(
    own: OwnEffects, function: SumOfEffects | None, features: Features, constraints: Constraints
) -> pd.DataFrame:
    """Return `Learning.effects`. A missing indicator counts as part of its feature."""
    if function is None:
        return effects_frame({})
    by_column = compare_columns(own, function, features, constraints.monotone)
    lines = {}
    for name in features.domains:
        parts = [by_column[name]]
        if name in features.fills:
            parts.append(by_column[features.fills[name].flag])
        figures = np.array([part[:3] for part in parts])
        signed = np.copysign(np.linalg.norm(figures, axis=0), figures[0])
        if own.by_place[own.features.place(name)].levels.has_order and len(own.scores) == 1:
            signed[[0, 2]] *= constraints.sign(own.examples.labels)
        statuses = {part.status for part in parts}
        lines[name] = (*signed, next(x for x in (TURNED, INFLATED, KEPT) if x in statuses))
    return effects_frame(lines)


def own_directions(
    own: OwnEffects, names: Collection[str], constraints: Constraints
) -> dict[str, int]:
    """Return the direction of those features that have one, as ``monotone=`` takes it."""
    sign = constraints.sign(own.examples.labels)
    directions = {name: own.by_place[own.features.place(name)].direction for name in names}
    return {name: sign * direction for name, direction in directions.items() if direction}


def distorted_features(
    table: pd.DataFrame,
    own: OwnEffects,
    constraints: Constraints,
    protected: Collection[str],
    purpose: str,
) -> Iterator[Caveat]:
    """Yield the caveats on the features that were turned or inflated, to meet some `purpose`."""
    statuses = table["status"].drop(list(protected), errors="ignore")
    if turned := list(statuses.index[statuses == TURNED]):
        directions = dict.fromkeys(turned, AUTO) | own_directions(own, turned, constraints)
        of_label = "" if constraints.label is None else f" of {constraints.label!r}"
        yield Caveat(
            "reversed feature",
            f"to meet {purpose}, the score runs against the own effect of {{}}",
            _remedy(own, turned, f"monotone={directions}, or monotone='auto'"),
            turned,
            detail=f"Some values that go with a higher outcome{of_label} lower the score.",
        )
    if inflated := list(statuses.index[statuses == INFLATED]):
        yield Caveat(
            "inflated feature",
            f"to meet {purpose}, the score inflates {{}} far beyond what the rows support, which "
            "only dilutes the gap, as a lottery would",
            _remedy(own, inflated, "monotone='auto'"),
            inflated,
        )
    if offsetting := [n for n in table.index if n in protected and table["status"][n] != KEPT]:
        statement = "the score reads {} in order to offset its effect on other features"
        yield Caveat("offset", statement, variables=offsetting)


def _remedy(own: OwnEffects, names: Sequence[str], option: str) -> str:
    if len(own.scores) > 1:
        option = f"exclude={list(names)} to the pool"
    return f"See learning.effects. To forbid that, pass {option}."


def unread_features(
    own: OwnEffects, read: Collection[str], constraints: Constraints
) -> list[Caveat]:
    """Return a caveat on the features that ``monotone="auto"`` left out."""
    unclear = [
        name
        for name in own.features.domains
        if name in constraints.automatic
        and name not in read
        and not own.by_place[own.features.place(name)].is_clear
    ]
    statement = "the rows show no clear effect of {}, which the score therefore does not read"
    return [Caveat("no clear effect", statement, variables=unclear)] if unclear else []
