"""Say where a feature moves a learned score against its own effect on the target."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from ...errors import Caveat, listing
from ...models.fitting.blocks import special_codes_in
from ...models.mechanisms.effects import SumOfEffects
from ...runtime.arrays import Array
from ...tables.domains import Domain
from .features import Examples, Features
from .rules import Rules, ranks_of_labels

# An effect counts from this share of the score's spread, and from this many of its errors.
_LEAST_EFFECT = 0.1
_CLEAR_ERRORS = 5
# A learned effect is turned from this share, and flat below that.
_TURNED = 0.2
_FLAT = 0.02
_CLEAR_FOR_A_CODE = 2.5
_MOST_ROWS = 2_000


def turned_by_the_budget(
    learned: SumOfEffects,
    accurate: SumOfEffects,
    features: Features,
    examples: Examples,
    rules: Rules,
    protected: Collection[str],
) -> Iterator[Caveat]:
    """Yield a caveat if features raise the most accurate score but lower the learned, or so."""
    clear = max(_LEAST_EFFECT, _CLEAR_ERRORS / math.sqrt(len(examples.values)))
    turned: dict[str, bool] = {}
    for name in (name for name in features.domains if name not in protected):
        own = _effect(accurate, examples, features.place(name))
        now = _effect(learned, examples, features.place(name))
        if own * now < 0 and abs(own) > clear and abs(now) > _TURNED:
            turned[name] = own > 0
    if turned and len(features.domains) > 1:
        sign = rules.sign(examples.labels)
        directions = {name: sign if rises else -sign for name, rises in turned.items()}
        of_label = "" if rules.label is None else f" of {rules.label!r}"
        warning = (
            f"To meet the budget, the score runs against the own effect of {listing(turned)}: "
            f"what goes with a higher outcome{of_label} lowers it, which cancels a protected "
            f"variable's effect elsewhere. To forbid that, pass monotone={directions}."
        )
        text = "to meet the budget, the score runs against the own effect of {}"
        yield Caveat("score", text, list(turned), warning=warning)


def flattened_by_the_rules(
    accurate: SumOfEffects, features: Features, examples: Examples, rules: Rules
) -> Iterator[Caveat]:
    """Yield a caveat if a direction contradicts the rows, so that the best score is flat in it."""
    clear = max(_LEAST_EFFECT, _CLEAR_ERRORS / math.sqrt(len(examples.values)))
    flat = []
    for name, direction in rules.directions(examples.labels).items():
        if name not in features.domains:
            continue
        place = features.place(name)
        values = _in_order(examples.columns[place], examples.domains[place])
        if (
            values is not None
            and np.ptp(values)
            and abs(_effect(accurate, examples, place)) < _FLAT
        ):
            correlation = np.corrcoef(values, examples.values)[0, 1]
            if direction * correlation < -clear:
                flat.append(name)
    if flat:
        score = "the score" if rules.label is None else f"the probability of {rules.label!r}"
        warning = (
            f"In the rows, {listing(flat)} moves {score} the other way than monotone= allows, so "
            "it has next to no effect, or the wrong one. Check the direction"
            + ("." if rules.label is None else ", or name the other label with label=.")
        )
        text = "the direction that was set for {} goes against the rows"
        yield Caveat("score", text, flat, warning=warning)


def codes_against_the_rules(
    features: Features, examples: Examples, rules: Rules
) -> Iterator[Caveat]:
    """Yield a caveat if a direction ranks a special code where its outcomes do not belong."""
    for name, direction in rules.directions(examples.labels).items():
        if name not in features.domains or features.domains[name].size:
            continue
        values = examples.columns[features.place(name)]
        codes = special_codes_in(values)
        ordinary = np.flatnonzero(~np.isin(values, codes))
        for code in codes:
            # The tenth of the real values that lie nearest, which the rule ties the code to.
            order = np.argsort(np.abs(values[ordinary] - code), kind="stable")
            nearest = ordinary[order[: len(order) // 10 + 1]]
            own = examples.values[values == code]
            rise = (own.mean() - examples.values[nearest].mean()) * np.sign(
                code - values[nearest[0]]
            )
            error = examples.values.std() * math.sqrt(1 / len(own) + 1 / len(nearest))
            if direction * rise < -_CLEAR_FOR_A_CODE * error:
                warning = (
                    f"In {name!r}, {code:g} looks like a code, but monotone= ranks it as a number, "
                    "against its outcomes. That flattens the score of the real values next to it. "
                    "Leave those cells empty, and pass missing='integrate' to the pool."
                )
                text = "monotone= ranks a special code as a number, which bends the score"
                yield Caveat("score", text, warning=warning)


def _in_order(codes: Array, domain: Domain) -> Array | None:
    if domain.labels is None:
        return codes
    ranks = ranks_of_labels(domain)
    return None if ranks is None else np.asarray(ranks[codes.astype(np.intp)])


def _effect(function: SumOfEffects, examples: Examples, place: int) -> float:
    """Return the mean change from a low to a high value of a column, in the score's spreads."""
    ordered = _in_order(examples.columns[place], examples.domains[place])
    if ordered is None or function.intercept.ndim:
        return 0.0
    order = np.argsort(ordered, kind="stable")
    tenth = len(order) // 10
    low, high = examples.columns[place][order[[tenth, -1 - tenth]]]
    if low == high and len(others := order[examples.columns[place][order] != low]):
        # Most rows share one value, as a count's 0. It is set against the middle of the others.
        ends = sorted([order[tenth], others[len(others) // 2]], key=lambda row: ordered[row])
        low, high = examples.columns[place][ends]
    columns = [column[:: len(order) // _MOST_ROWS + 1] for column in examples.columns]
    function = replace(function, link=None)
    n_rows = len(columns[0])
    spread = function.of_columns(columns, n_rows).std()
    own = replace(function, effects=tuple(each for each in function.effects if place in each[0]))

    def mean_at(value: float) -> float:
        columns[place] = np.full(n_rows, value)
        return float(own.of_columns(columns, n_rows).mean())

    return (mean_at(high) - mean_at(low)) / spread if spread else 0.0
