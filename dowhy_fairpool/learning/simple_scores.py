"""Simple scores to try beside the search, which do not depend on the budget.

Where features have few values, most people tie, and a small change of weights moves whole groups
past each other. The smooth rank gap cannot see those jumps. So the exactly fair score is also
tried with a little, or more, of each other term added.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np

from ..mechanisms.fitting.solver import gram
from ..runtime.arrays import Array, distinct_rows
from .features import Examples
from .objective import Objective
from .terms import Terms

# The least share only breaks the fair score's ties.
_SHARES = (0.002, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0)
_MOST_DISTINCT_ROWS, _MOST_CUT_VALUES, _MOST_ADDITIONS = 1_000, 12, 40


def has_few_values(examples: Examples) -> bool:
    """Return whether most examples have the same features as many others."""
    n_rows = len(examples.values)
    return len(distinct_rows(examples.columns, n_rows)[0]) <= min(_MOST_DISTINCT_ROWS, n_rows / 4)


def simple_scores(
    objective: Objective, terms: Terms, examples: Examples, best: Array, moving: Collection[int]
) -> list[Array]:
    """Return the weights of such scores, given the unconstrained `best`. No two rank alike."""
    scores = objective.scores(best)
    is_fair = ~terms.of_blocks([not set(b.parents).isdisjoint(moving) for b in terms.blocks])
    fair = objective.within_bounds(_nearest(objective, examples, scores, is_fair))
    additions = [best - fair, *_single_terms(objective, terms, examples, scores, fair, moving)]
    distinct = objective.design[distinct_rows(examples.columns, len(scores))[0]]
    found = {}
    for addition in additions[:_MOST_ADDITIONS]:
        for share in _SHARES:
            weights = objective.within_bounds(fair + share * addition)
            ranks = np.unique((distinct @ weights).round(9), return_inverse=True)[1]
            if np.ptp(ranks, axis=0).any():
                found[ranks.tobytes()] = weights
    return list(found.values())


def _single_terms(
    objective: Objective,
    terms: Terms,
    examples: Examples,
    scores: Array,
    fair: Array,
    moving: Collection[int],
) -> Iterator[Array]:
    """Yield the weights of each moving feature alone, and of each cut-off on one of few values."""
    left, cuts = scores - objective.scores(fair), []
    for place in moving:
        own = terms.of_blocks([block.parents == (place,) for block in terms.blocks])
        own[0] = True
        yield (weights := _nearest(objective, examples, left, own))
        effects = objective.scores(weights).round(9)
        if len(levels := np.unique(effects[:, 0])) <= _MOST_CUT_VALUES:
            steps = ((effects[:, :1] >= level) * np.ptp(effects, axis=0) for level in levels[1:])
            cuts += [_nearest(objective, examples, step, own) for step in steps]
    yield from cuts


def _nearest(objective: Objective, examples: Examples, scores: Array, used: Array) -> Array:
    """Return the weights on some columns whose scores come nearest to these."""
    design = objective.design[:, np.flatnonzero(used)]
    slopes = design.T @ (scores * examples.weights[:, None])
    weights = np.zeros((len(used), scores.shape[1]))
    weights[used] = np.linalg.lstsq(gram(design, examples.weights), slopes, rcond=1e-10)[0]
    return weights
