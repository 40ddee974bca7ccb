"""The basis of a learned score: the default fit's blocks, constrained ones, and optional ones."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from itertools import combinations

import numpy as np

from ...models.regression.blocks import (
    Block,
    Heaps,
    Interaction,
    Labels,
    Spline,
    is_constant,
    special_codes_in,
)
from .constraints import Constraints, ranks_of_labels
from .own_effects import OwnEffects
from .piecewise import Ramps, Shape, Steps, ramps_for
from .roughness import roughness_of
from .terms import Terms
from .thresholds import LEARNING


def choose_terms(
    own: OwnEffects, constraints: Constraints, protected: Collection[int] = ()
) -> Terms:
    """Return the terms that predict the target, and optional ones if there are enough rows.

    A budget needs terms that accuracy alone does not: those that undo a protected variable's effect
    where it is read, and those that use a descendant only where twins differ little in it.
    """
    examples = own.examples
    features = own.features
    automatic = constraints.automatic_places(features)
    directions = {
        features.place(name): direction
        for name, direction in constraints.directions(examples.labels).items()
        if name in features.domains
    }
    if constraints.additive:
        directions = dict.fromkeys(range(len(examples.columns)), 0) | directions
    constrained = {*directions, *automatic}
    free_bends = _free_bends(own)
    blocks = [block for block in own.supported if constrained.isdisjoint(block.parents)]
    for place in sorted(constrained):
        if is_constant(examples.columns[place]):
            continue
        if place in automatic:
            blocks += _following_own_effect(own, place, free_bends[place] > 0)
        else:
            blocks += _directed_blocks(own, place, directions[place], free_bends[place] > 0)

    n_logits = examples.labels.size if examples.labels.size > 2 else 1
    room = min(len(examples.values) / LEARNING.rows_per_weight, LEARNING.max_weights) / n_logits
    room -= sum(block.size for block in blocks)
    taken = {(type(block), block.parents) for block in blocks}
    for block in _optional_blocks(own, protected, free_bends) if own.moving else ():
        is_free = (type(block), block.parents) not in taken
        if is_free and constrained.isdisjoint(block.parents) and block.size <= room:
            undoes = not set(block.parents).isdisjoint(protected)
            block.penalty = LEARNING.protected_penalty if undoes else LEARNING.optional_penalty
            blocks.append(block)
            room -= block.size

    # The default fit's own blocks are as smooth as the rows allow.
    roughness = {b: roughness_of(b, free_bends) for b in blocks if b not in own.supported}
    return Terms(blocks, features, examples, roughness)


def _free_bends(own: OwnEffects) -> Mapping[int, int]:
    """Return, by place, how many bends are nearly free. With none, a number stays straight."""
    bends = dict.fromkeys(range(len(own.examples.columns)), 0)
    for block in (*own.supported, *own.supported_if_fair):
        if isinstance(block, Spline):
            bends[block.parents[0]] = max(bends[block.parents[0]], block.size + 1)
    for place in own.moving:
        bends[place] += LEARNING.bends_for_budget * own.by_place[place].is_clear
    return bends


def _directed_blocks(own: OwnEffects, place: int, direction: int, bends: bool) -> list[Block]:
    """Return a column's additive blocks, which obey a direction unless that is 0."""
    domain = own.examples.domains[place]
    if domain.labels is None:
        return [*_ramps(own, place, direction, bends)]
    if direction and (ranks := ranks_of_labels(domain)) is not None:
        return [Steps(place, ranks, direction)]
    return [Labels(place, domain.size)]


def _following_own_effect(own: OwnEffects, place: int, bends: bool) -> list[Block]:
    """Return blocks that cannot run against a column's own effect, and none if that is unclear."""
    effect = own.by_place[place]
    domain = own.examples.domains[place]
    if not effect.is_clear:
        return []
    if effect.direction:
        return _directed_blocks(own, place, effect.direction, bends)
    if domain.labels is None:
        knots = np.unique(np.concatenate([block.knots for block in _ramps(own, place, 0, True)]))
        return [Shape(place, knots, effect.at(knots)[0])]
    order = np.argsort(effect.at(np.arange(domain.size, dtype=float))[0], kind="stable")
    return [Steps(place, np.argsort(order), direction=1)]


def _ramps(own: OwnEffects, place: int, direction: int, bends: bool) -> list[Ramps]:
    values = own.examples.columns[place]
    heaps = [b.values for b in own.supported if isinstance(b, Heaps) and b.parents == (place,)]
    own_lines = np.unique(np.concatenate([special_codes_in(values), *heaps]))
    return ramps_for(place, values, direction, own_lines, bends)


def _optional_blocks(
    own: OwnEffects, protected: Collection[int], free_bends: Mapping[int, int]
) -> list[Block]:
    """Return each number's spline, and each interaction with a descendant, the best first."""
    splines = (each for each in own.basis.nonlinear if isinstance(each, Spline))
    bends: dict[tuple[int, ...], Block] = {
        block.parents: block
        for block in splines
        if block.size <= LEARNING.max_spline_size and free_bends[block.parents[0]]
    }
    # A number's first axis is a straight line.
    axes = {place: each[-1 if free_bends[place] else 0] for place, each in own.basis.axes.items()}
    pairs = [
        Interaction((first, second), axes[first], axes[second])
        for first, second in combinations(axes, 2)
        if first in own.moving or second in own.moving
    ]
    pairs.sort(key=lambda block: (not set(block.parents) & set(protected), block.size))
    return [*bends.values(), *pairs]
