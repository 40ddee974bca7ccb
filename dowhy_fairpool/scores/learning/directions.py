"""Say where a feature moves a learned score against its own effect on the target."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from ...errors import Caveat, listing
from ...models.regression.blocks import special_codes_in
from ...models.regression.effects import SumOfEffects
from ...runtime.arrays import Array
from ...tables.domains import Domain
from .constraints import Constraints, ranks_of_labels
from .features import Examples, Features
from .thresholds import LEARNING

_MAX_ROWS = 2_000


def reversed_features(
    learned: SumOfEffects,
    accurate: SumOfEffects,
    features: Features,
    examples: Examples,
    constraints: Constraints,
    protected: Collection[str],
) -> Iterator[Caveat]:
    """Yield a caveat if a feature's effect has the opposite sign to its unconstrained one."""
    clear = _least_clear_effect(examples)
    turned: dict[str, bool] = {}
    for name in (name for name in features.domains if name not in protected):
        own = _effect(accurate, examples, features.place(name))
        now = _effect(learned, examples, features.place(name))
        if own * now < 0 and abs(own) > clear and abs(now) > LEARNING.reversed_effect:
            turned[name] = own > 0
    if turned and len(features.domains) > 1:
        sign = constraints.sign(examples.labels)
        directions = {name: sign if rises else -sign for name, rises in turned.items()}
        of_label = "" if constraints.label is None else f" of {constraints.label!r}"
        yield Caveat(
            "reversed feature",
            "to meet the budget, the score runs against the own effect of {}",
            f"To forbid that, pass monotone={directions}.",
            list(turned),
            detail=f"What goes with a higher outcome{of_label} lowers it, to cancel a protected "
            "variable's effect elsewhere.",
        )


def monotone_conflicts(
    accurate: SumOfEffects, features: Features, examples: Examples, constraints: Constraints
) -> Iterator[Caveat]:
    """Yield a caveat if a direction contradicts the rows, so that the best score is flat in it."""
    clear = _least_clear_effect(examples)
    flat = []
    for name, direction in constraints.directions(examples.labels).items():
        if name not in features.domains:
            continue
        place = features.place(name)
        values = _in_order(examples.columns[place], examples.domains[place])
        if (
            values is not None
            and np.ptp(values)
            and abs(_effect(accurate, examples, place)) < LEARNING.flat_effect
        ):
            correlation = np.corrcoef(values, examples.values)[0, 1]
            if direction * correlation < -clear:
                flat.append(name)
    if flat:
        score = (
            "the score"
            if constraints.label is None
            else f"the probability of {constraints.label!r}"
        )
        other_label = "" if constraints.label is None else ", or name the other label with label="
        yield Caveat(
            "monotone conflict",
            "the direction that was set for {} goes against the rows",
            f"Check the direction{other_label}.",
            flat,
            detail=f"There, {listing(flat)} moves {score} the other way than monotone= allows, so "
            "it has next to no effect, or the wrong one.",
        )


def misranked_codes(
    features: Features, examples: Examples, constraints: Constraints
) -> Iterator[Caveat]:
    """Yield a caveat if a direction ranks a special code where its outcomes do not belong."""
    for name, direction in constraints.directions(examples.labels).items():
        if name not in features.domains or features.domains[name].size:
            continue
        values = examples.columns[features.place(name)]
        codes = special_codes_in(values)
        ordinary = np.flatnonzero(~np.isin(values, codes))
        for code in codes:
            # Compare with the nearest tenth of the ordinary values, which it is tied to.
            order = np.argsort(np.abs(values[ordinary] - code), kind="stable")
            nearest = ordinary[order[: len(order) // 10 + 1]]
            own = examples.values[values == code]
            rise = (own.mean() - examples.values[nearest].mean()) * np.sign(
                code - values[nearest[0]]
            )
            error = examples.values.std() * math.sqrt(1 / len(own) + 1 / len(nearest))
            if direction * rise < -LEARNING.special_code_errors * error:
                yield Caveat(
                    "special code",
                    "the direction that was set for {} ranks a special code as a number, which "
                    "flattens the score of the values next to it",
                    "Leave those cells empty, and pass missing='integrate' to the pool.",
                    [name],
                    detail=f"{code:g} looks like a code.",
                )


def _in_order(codes: Array, domain: Domain) -> Array | None:
    if domain.labels is None:
        return codes
    ranks = ranks_of_labels(domain)
    return None if ranks is None else np.asarray(ranks[codes.astype(np.intp)])


def _least_clear_effect(examples: Examples) -> float:
    """Return the standardised effect from which a feature's own is both material and no chance."""
    return max(LEARNING.min_effect, LEARNING.effect_errors / math.sqrt(len(examples.values)))


def _effect(function: SumOfEffects, examples: Examples, place: int) -> float:
    """Return a column's partial effect from its first to its last decile, standardised."""
    ordered = _in_order(examples.columns[place], examples.domains[place])
    if ordered is None or function.intercept.ndim:
        return 0.0
    order = np.argsort(ordered, kind="stable")
    tenth = len(order) // 10
    low, high = examples.columns[place][order[[tenth, -1 - tenth]]]
    if low == high and len(others := order[examples.columns[place][order] != low]):
        # Most rows share one value, such as a count's 0: compare it with the median of the others.
        ends = sorted([order[tenth], others[len(others) // 2]], key=lambda row: ordered[row])
        low, high = examples.columns[place][ends]
    columns = [column[:: len(order) // _MAX_ROWS + 1] for column in examples.columns]
    function = replace(function, link=None)
    n_rows = len(columns[0])
    spread = function.of_columns(columns, n_rows).std()
    own = replace(function, effects=tuple(each for each in function.effects if place in each[0]))

    def mean_at(value: float) -> float:
        columns[place] = np.full(n_rows, value)
        return float(own.of_columns(columns, n_rows).mean())

    return (mean_at(high) - mean_at(low)) / spread if spread else 0.0
