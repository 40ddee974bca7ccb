"""Latents that a row reveals: a variable's noise, which its value and its parents give away.

Such a latent never has a column. It is worked out from its *sources*. Where those leave it in an
interval, as a label or a count does, its value in a row is the mean of that interval.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from ..errors import rows_at
from ..runtime.arrays import Array
from ..tables.domains import NUMERIC, Domain
from .expert import Expert
from .normal import normal_moments
from .thresholds import FITTING
from .wrappers.revealing import Copy, Revealing

# The finite-difference step of a slope, and the least variance left to a variable's own noise.
_STEP = 0.25
_MIN_OWN_VARIANCE = 0.1


def sources_of(expert: Expert, latent: str) -> list[str]:
    """Return the variable whose noise a latent is, and that variable's other parents."""
    node = expert.revealed[latent]
    return [node, *(name for name in expert.parents[node] if name != latent)]


def with_sources(expert: Expert, names: Iterable[str]) -> list[str]:
    """Return some variables, and all that the revealed latents among them are worked out from."""
    found = list(dict.fromkeys(names))
    for name in found:
        if name in expert.revealed:
            found += [each for each in sources_of(expert, name) if each not in found]
    return found


def latent_bounds(expert: Expert, latent: str, facts: Mapping[str, Array]) -> tuple[Array, Array]:
    """Return the least and the greatest value of a latent, in rows that have all its sources."""
    node = expert.revealed[latent]
    mechanism = expert.mechanisms[node]
    if not isinstance(mechanism, Revealing):  # The variable is a copy of its natural value.
        return facts[node], facts[node]
    parents = [facts[node] if name == latent else facts[name] for name in expert.parents[node]]
    return mechanism.latent_bounds(parents, facts[node])


def latent_posterior(
    expert: Expert, latent: str, facts: Mapping[str, Array], low: Array, high: Array
) -> tuple[Array, Array]:
    """Return the mean and the standard deviation of a latent's posterior, before truncation.

    A variable that was fitted on the latent's mean m says where in the bounds it lies. With the
    slope k, that variable's normal noise is ``k * (latent - m)`` plus noise of its own.
    """
    mean, variance = normal_moments(low, high)
    precision = np.ones(mean.shape)
    weighted = np.zeros(mean.shape)
    for child in expert.graph.succ[latent]:
        mechanism = expert.mechanisms[child]
        is_known = {child, *expert.parents[child]} <= set(facts)
        if latent in mechanism.drawn_parents or not (is_known and variance.any()):
            continue
        if isinstance(mechanism, Revealing):
            bounds = mechanism.latent_bounds
        elif mechanism.normal_noise is not None:
            bounds = mechanism.normal_noise.normal_bounds
        else:
            continue
        (noise, noise_variance), (moved, _) = (
            normal_moments(*bounds([row[name] for name in expert.parents[child]], facts[child]))
            for row in (facts, {**facts, latent: mean + _STEP})
        )
        slope = (noise - moved) / _STEP
        own_variance = np.maximum(1 - slope**2 * variance, _MIN_OWN_VARIANCE) + noise_variance
        precision += slope**2 / own_variance
        weighted += slope * (noise + slope * mean) / own_variance
    return weighted / precision, precision**-0.5


def reveal(expert: Expert, names: Iterable[str], facts: Mapping[str, Array]) -> dict[str, Array]:
    """Return the revealed latents among some variables, with NaN where a source is missing.

    Every array has shape ``(n_rows, 1)``. A latent whose source has no column is left out.
    """
    wanted = set(with_sources(expert, names))
    known = {name: column for name, column in facts.items() if name not in expert.revealed}
    for node in expert.order:
        latent = expert.mechanisms[node].noise_parent
        if latent is None or latent not in wanted:
            continue
        sources = sources_of(expert, latent)
        if not set(sources) <= set(known):
            continue
        rows = np.flatnonzero(~np.isnan([known[name][:, 0] for name in sources]).any(axis=0))
        with rows_at(rows.__getitem__):
            low, high = latent_bounds(expert, latent, {n: known[n][rows] for n in sources})
        known[latent] = np.full(known[node].shape, np.nan)
        is_value = isinstance(expert.mechanisms[node], Copy)
        known[latent][rows] = low if is_value else normal_moments(low, high)[0]
    return {name: column for name, column in known.items() if name in expert.revealed}


def normal_scores(low: Array, high: Array) -> tuple[Array, Domain]:
    """Return the column of some normal noise to fit on, and its domain.

    The means of wide intervals take few values, which cannot identify a spline.
    """
    means, variances = normal_moments(low, high)
    is_rough = variances.mean() > FITTING.max_posterior_variance
    return means, Domain(straight=True) if is_rough else NUMERIC


def among_many(domain: Domain, n_latent_parents: int) -> Domain:
    """Return the domain to fit on a latent whose own variable was fitted on so many latents.

    After the first few children of one hidden cause, each adds little to what is known of it. A
    search for all their splines and interactions would take time with the square of their number.
    """
    return (
        replace(domain, by_rank=True) if n_latent_parents >= FITTING.n_latents_searched else domain
    )
