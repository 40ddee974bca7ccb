"""Say where a direction that the user set does not suit the rows."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ...errors import Caveat, listing
from ...models.regression.blocks import special_codes_in
from ...models.regression.effects import SumOfEffects
from ...runtime.arrays import Array
from ...tables.domains import Domain
from .constraints import Constraints, ranks_of_labels
from .features import Examples, Features
from .own_effects import Levels, centred_scores, partial_dependence
from .thresholds import LEARNING


def monotone_conflicts(
    accurate: SumOfEffects, features: Features, examples: Examples, constraints: Constraints
) -> Iterator[Caveat]:
    """Yield a caveat if a direction contradicts the rows, so that the best score is flat in it."""
    clear = max(LEARNING.min_conflict, LEARNING.conflict_errors / math.sqrt(len(examples.values)))
    flat = []
    for name, direction in constraints.directions(examples.labels).items():
        if name not in features.domains:
            continue
        place = features.place(name)
        values = _in_order(examples.columns[place], examples.domains[place])
        if values is not None and np.ptp(values):
            correlation = np.corrcoef(values, examples.values)[0, 1]
            if direction * correlation < -clear and _is_flat(accurate, examples, place):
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


def _is_flat(function: SumOfEffects, examples: Examples, place: int) -> bool:
    """Return whether a column hardly moves a score."""
    levels = Levels.of(examples, place)
    effect = levels.centred(partial_dependence(function, examples, place, levels.values))
    spread = centred_scores(function, examples).std()
    return bool(levels.size_of(effect) <= LEARNING.flat_effect * spread)
