"""Fill in missing cells, so that a row that has some can have twins.

A twin keeps a missing cell missing. But the noise of the row's other variables can only be
recovered from whole values, so the row is first completed in a few likely ways. Candidates are
drawn from the mechanisms, and weighted by how well they explain the cells that are known.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import rows_at
from ..models.expert import Expert
from ..models.walk import Known, Rule, walk
from ..runtime.arrays import Array, distinct_rows
from ..runtime.randomness import derive_seed, hash_rows, hashed_uniform
from .likelihood import outcome_probability

_N_CANDIDATES = 48
_N_KERNEL_DRAWS = 12
_ROWS_AT_ONCE = 500
# A row keeps all its distinct candidates if they are this few, and else a weighted sample of them.
_MAX_KEPT = 8
_N_SAMPLED = 4
# No known cell rules a candidate out altogether: recovering the noise decides that.
_MIN_LIKELIHOOD = 1e-12


class Completions(NamedTuple):
    """Whole rows, in the order of those that they complete."""

    #: The row that each completes.
    origins: Array  # (n_whole,)
    #: Each one's share of that row.
    shares: Array  # (n_whole,)
    facts: dict[str, Array]  # each (n_whole, 1)


def complete(expert: Expert, facts: Mapping[str, Array], matters: Array, seed: int) -> Completions:
    """Complete rows that have NaN. Where no twin depends on how (`matters`), one way is enough."""
    incomplete = np.any([np.isnan(column[:, 0]) for column in facts.values()], axis=0)
    whole = np.flatnonzero(~incomplete)
    parts = [Completions(whole, np.ones(len(whole)), {n: x[whole] for n, x in facts.items()})]
    for size, chosen in ((_N_CANDIDATES, matters), (1, ~matters)):
        positions = np.flatnonzero(incomplete & chosen)
        step = _ROWS_AT_ONCE * _N_CANDIDATES // size
        for start in range(0, len(positions), step):
            rows = positions[start : start + step]
            with rows_at(rows.__getitem__):
                part = _complete(expert, {n: x[rows] for n, x in facts.items()}, size, seed)
            parts.append(part._replace(origins=rows[part.origins]))
    origins = np.concatenate([part.origins for part in parts])
    order = np.argsort(origins, kind="stable")
    return Completions(
        origins=origins[order],
        shares=np.concatenate([part.shares for part in parts])[order],
        facts={name: np.concatenate([part.facts[name] for part in parts])[order] for name in facts},
    )


def _complete(expert: Expert, facts: Mapping[str, Array], size: int, seed: int) -> Completions:
    """Complete rows of shape ``(n_rows, 1)`` from `size` candidates each."""
    n_rows = len(next(iter(facts.values())))
    digests = hash_rows([column[:, 0] for column in facts.values()], n_rows)
    lacking = [name for name, column in facts.items() if np.isnan(column).any()]
    nodes = expert.upstream(facts)

    def candidates(node: str, known: Known) -> Array:
        parents = [known[parent] for parent in expert.parents[node]]
        drawn = _draw(expert, node, parents, digests, size, seed)  # (n_rows, size)
        return np.where(np.isnan(facts[node]), drawn, facts[node]) if node in facts else drawn

    whole = {name: column for name, column in facts.items() if name not in lacking}
    values = walk([Rule(node, partial(candidates, node)) for node in nodes], held=whole)

    # Likelihood weighting: weight = product of P(cell | candidate's parents) over the known cells.
    weights = np.ones((n_rows, size))
    for node in nodes:
        parents = [values[parent] for parent in expert.parents[node]]
        if node in facts and expert.mechanisms[node].functional and _vary(parents):
            likelihood = _likelihood(expert, node, parents, facts[node], seed)
            weights *= np.where(np.isnan(facts[node]), 1, likelihood)
            weights /= weights.sum(axis=1, keepdims=True)
    weights /= weights.sum(axis=1, keepdims=True)

    # Equal candidates of one row are one completion.
    flat = {name: np.broadcast_to(values[name], weights.shape).ravel() for name in facts}
    origins = np.repeat(np.arange(n_rows), size)  # (n_rows * size,)
    index, inverse = distinct_rows([origins, *(flat[name] for name in lacking)], weights.size)
    has_many = np.bincount(origins[index]) > _MAX_KEPT  # (n_rows,)
    resampled = _resampled(weights, offsets=hashed_uniform(digests, seed))
    shares = np.bincount(inverse, np.where(has_many[:, None], resampled, weights).ravel())

    has_share = shares > 0  # (n_distinct,)
    kept = index[has_share]
    columns = {name: column[kept, None] for name, column in flat.items()}
    return Completions(origins[kept], shares[has_share], columns)


def _resampled(weights: Array, offsets: Array) -> Array:
    """Return weights of shape ``(n_rows, size)`` as `_N_SAMPLED` equal parts a row.

    This is systematic resampling: a candidate gets a part for each whole number that
    ``offset + _N_SAMPLED * cumulative weight`` passes at it.
    """
    reached = np.cumsum(weights, axis=1) * _N_SAMPLED + offsets[:, None]
    return np.asarray(np.diff(np.floor(reached), axis=1, prepend=0) / _N_SAMPLED)


def _vary(columns: Sequence[Array]) -> bool:
    return any(column.shape[1] > 1 for column in columns)


def _draw(
    expert: Expert, node: str, parents: Sequence[Array], digests: Array, size: int, seed: int
) -> Array:
    """Draw candidates. All rows share stratified noise, and each starts at its own place in it."""
    starts = (hashed_uniform(digests, derive_seed(seed, node)) * _N_CANDIDATES).astype(np.intp)
    draw_index = (starts[:, None] + np.arange(size)) % _N_CANDIDATES  # (n_rows, size)
    if not expert.mechanisms[node].functional:
        return np.asarray(expert.simulate(seed, _N_CANDIDATES, [node])[node][draw_index])
    noise = [draws[draw_index, 0] for draws in expert.simulated_noise(node, seed, _N_CANDIDATES)]
    return np.broadcast_to(expert.mechanisms[node].value(parents, noise), draw_index.shape)


def _likelihood(
    expert: Expert, node: str, parents: Sequence[Array], known: Array, seed: int
) -> Array:
    """Return how likely each candidate makes a known cell, up to a factor for each row.

    `known` has shape ``(n_rows, 1)``. The parents broadcast to the result's, ``(n_rows, size)``.
    """
    mechanism = expert.mechanisms[node]
    parents = np.broadcast_arrays(*parents)
    if mechanism.outcomes is not None:
        return outcome_probability(mechanism, parents, np.nan_to_num(known)) + _MIN_LIKELIHOOD

    shape = parents[0].shape
    noise = [draws.T for draws in expert.simulated_noise(node, seed, _N_KERNEL_DRAWS)]
    drawn = mechanism.value([column.reshape(-1, 1) for column in parents], noise)
    drawn = np.broadcast_to(drawn, (parents[0].size, _N_KERNEL_DRAWS))
    drawn = drawn.reshape(*shape, -1)  # (n_rows, size, n_draws)
    if mechanism.domain.labels is not None:
        return np.asarray((drawn == known[..., None]).mean(axis=2) + _MIN_LIKELIHOOD)

    # A Gaussian kernel density estimate: the mean of exp(-((draw - known) / bandwidth)² / 2).
    # The spread over all candidates gives a bandwidth even where the mechanism has no noise.
    within_candidates = drawn.std(axis=2).mean(axis=1)  # (n_rows,)
    over_candidates = drawn.std(axis=(1, 2))  # (n_rows,)
    bandwidth = np.maximum(0.4 * within_candidates, 0.05 * over_candidates)
    distances = (drawn - known[..., None]) / (bandwidth[:, None, None] + 1e-12)
    density = np.exp(-np.minimum(distances**2, 1e3) / 2).mean(axis=2)
    return np.asarray(density + _MIN_LIKELIHOOD)
