"""Adaptive importance sampling of standard normal noise, for many rows at once.

Each row has its own likelihood. Its proposal is Student's t, whose centre and covariance are fitted
to weighted draws in a few stages. The largest weights are clipped while they are few, which moves
the proposal safely into a far tail (Koblents and Míguez 2015). All rows share the draws that are
shifted and scaled, so a row's result depends on no other.

One t cannot follow the separate modes that labels make. So a row has *strata*, one for each
combination of labels, and its proposal is a mixture of one t for each.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, stdtrit

from ..runtime.arrays import Array, effective_size
from ..runtime.randomness import PortableStream
from .likelihood import IMPOSSIBLE

#: Takes some rows' positions; each draw's stratum, which broadcasts to ``(n_rows, n_draws)``; and
#: noise of shape ``(n_rows, n_draws, n_dimensions)``.
LogLikelihood = Callable[[Array, Array, Array], Array]

_DEGREES_OF_FREEDOM = 5
_FIRST_SPREAD = 1.5
_MAX_STAGES = 15
_DRAWS_PER_DIMENSION = 100
# The share of a stage's draws that get the same, clipped weight; and that must count to stop.
_CLIPPED_SHARE = 0.1
_SETTLED_SHARE = 0.25
# A stage keeps this share of the last one's covariance, so that no direction is lost.
_KEPT_COVARIANCE = 1e-4
# Where a weight would be this many times the mean, the proposal hardly ever draws.
_UNREACHED = 100
#: A proposal that does not reach more than this share of the posterior has missed a mode.
_MAX_MISSED = 0.01


class Weighted(NamedTuple):
    """Draws of shape ``(n_rows, n_draws, n_dimensions)``, and the log of their weights."""

    noise: Array
    log_weights: Array


class _Stage(NamedTuple):
    components: Array
    drawn: Weighted
    #: The log of prior times likelihood, for each draw.
    log_target: Array


def draws_a_stage(n_dimensions: int) -> int:
    """Return how many draws a stage makes in each stratum of a row."""
    return _DRAWS_PER_DIMENSION * (n_dimensions + 1) if n_dimensions else 1


class Proposal:
    """For each *component*, which is a row's stratum: ``noise = centre + factor @ t``.

    Each place of t is an independent Student's t.
    """

    def __init__(
        self, log_likelihood: LogLikelihood, shape: tuple[int, int], n_dimensions: int, seed: int
    ) -> None:
        n_rows, n_strata = shape
        components = np.arange(n_rows * n_strata)
        self._centres = np.zeros((len(components), n_dimensions))
        self._factors = np.tile(_FIRST_SPREAD * np.eye(n_dimensions), (len(components), 1, 1))
        self._stages: list[_Stage] = []
        log_masses = np.empty(len(components))
        n_draws = draws_a_stage(n_dimensions)
        while len(components) and len(self._stages) < _MAX_STAGES:
            stream = PortableStream(seed, f"stage {len(self._stages)}", n_draws)
            uniform = np.reshape([stream.uniform(x) for x in range(n_dimensions)], (-1, n_draws)).T
            noise, log_ratio = self._draw_from(components, stdtrit(_DEGREES_OF_FREEDOM, uniform))
            rows, strata = np.divmod(components, n_strata)
            log_of_cells = log_likelihood(rows, strata[:, None], noise)
            drawn = Weighted(noise, log_ratio + log_of_cells)
            log_masses[components] = logsumexp(drawn.log_weights, axis=1)
            if not n_dimensions:
                break
            self._stages.append(_Stage(components, drawn, _log_normal(noise) + log_of_cells))
            self._fit(components, drawn)
            worth = effective_size(shares_of(drawn.log_weights))
            components = components[worth < _SETTLED_SHARE * n_draws]
        # The root gives an unlikely stratum enough draws for its share to be measured.
        masses = shares_of(log_masses.reshape(shape))
        chances = masses + np.sqrt(masses) + 1e-12
        self._chances = chances / chances.sum(axis=1, keepdims=True)  # (n_rows, n_strata)

    def draw(self, of_strata: Array, uniform: Array) -> tuple[Array, Weighted]:
        """Return each row's strata and noise, from uniform draws that all rows share.

        Those have the shapes ``(n_draws,)`` and ``(n_draws, n_dimensions)``. The weights are prior
        over proposal, and still lack the likelihood, which includes the stratum's own probability.
        """
        n_rows, n_strata = self._chances.shape
        ends = self._chances.cumsum(axis=1)[:, None, :-1]
        strata = (of_strata[:, None] >= ends).sum(axis=2)  # (n_rows, n_draws)
        components = n_strata * np.arange(n_rows)[:, None] + strata
        noise = np.empty((*strata.shape, uniform.shape[1]))
        log_weights = -np.log(self._chances.ravel()[components])
        standard = stdtrit(_DEGREES_OF_FREEDOM, uniform)
        for stratum in np.unique(strata):
            drawn = self._draw_from(n_strata * np.arange(n_rows) + stratum, standard)
            chosen = strata == stratum
            noise[chosen] = drawn.noise[chosen]
            log_weights[chosen] += drawn.log_weights[chosen]
        return strata, Weighted(noise, log_weights)

    def misses_a_mode(self, log_weights: Array) -> Array:
        """Return the rows for which a stage met posterior mass that the last draws cannot reach."""
        log_mean = logsumexp(log_weights, axis=1) - np.log(log_weights.shape[1])  # (n_rows,)
        log_mean = log_mean.repeat(self._chances.shape[1])[:, None]
        log_chances = np.log(self._chances).reshape(-1, 1)
        missed = np.zeros(len(log_mean))
        for components, drawn, log_target in self._stages:
            offsets = (drawn.noise - self._centres[components, None]).swapaxes(1, 2)
            standard = np.linalg.solve(self._factors[components], offsets).swapaxes(1, 2)
            log_proposal = self._log_density(components, standard) + log_chances[components]
            log_weight_now = log_target - log_proposal - log_mean[components]
            masses = np.exp(np.minimum(drawn.log_weights - log_mean[components], 50))
            unreached = (masses * (log_weight_now > np.log(_UNREACHED))).mean(axis=1)
            missed[components] = np.maximum(missed[components], unreached)
        return np.asarray(missed.reshape(self._chances.shape).sum(axis=1) > _MAX_MISSED)

    def _draw_from(self, components: Array, standard: Array) -> Weighted:
        """Shift and scale Student's t, of shape ``(n_draws, n_dimensions)``."""
        offsets = np.einsum("rij,dj->rdi", self._factors[components], standard)
        noise = self._centres[components, None] + offsets
        return Weighted(noise, _log_normal(noise) - self._log_density(components, standard))

    def _fit(self, components: Array, drawn: Weighted) -> None:
        n_clipped = round(_CLIPPED_SHARE * drawn.log_weights.shape[1])
        ceiling = np.sort(drawn.log_weights, axis=1)[:, -n_clipped, None]
        # Clipping must not raise impossible draws to the level of a few possible ones.
        is_possible = drawn.log_weights > IMPOSSIBLE / 2
        lowest_possible = np.where(is_possible, drawn.log_weights, np.inf).min(axis=1)[:, None]
        n_possible = is_possible.sum(axis=1)[:, None]
        is_enough = n_possible > drawn.noise.shape[2] + 1
        ceiling = np.where(is_enough, np.maximum(ceiling, lowest_possible), ceiling)
        weights = np.exp(np.minimum(drawn.log_weights - ceiling, 0))
        weights /= weights.sum(axis=1, keepdims=True)

        centres = np.einsum("rd,rdi->ri", weights, drawn.noise)
        offsets = drawn.noise - centres[:, None]
        covariance = np.einsum("rd,rdi,rdj->rij", weights, offsets, offsets)
        factors = self._factors[components]
        covariance += _KEPT_COVARIANCE * factors @ factors.swapaxes(1, 2)
        # Rounding must not leave a very thin direction with a variance under 0.
        sizes = np.trace(covariance, axis1=1, axis2=2)[:, None, None]
        self._centres[components] = centres
        self._factors[components] = np.linalg.cholesky(
            covariance + 1e-13 * sizes * np.eye(centres.shape[1])
        )

    def _log_density(self, components: Array, standard: Array) -> Array:
        """Return the proposal's log density, up to a constant."""
        nu = _DEGREES_OF_FREEDOM
        diagonals = np.diagonal(self._factors[components], axis1=1, axis2=2)
        log_determinants = np.log(diagonals).sum(axis=1)
        of_standard = -(nu + 1) / 2 * np.log1p(standard**2 / nu).sum(axis=-1)
        return np.asarray(of_standard - log_determinants[:, None])


def shares_of(log_weights: Array) -> Array:
    """Return each draw's share of its row. They are all 0 where no draw is possible."""
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    weights[log_weights <= IMPOSSIBLE / 2] = 0
    return np.asarray(weights / np.maximum(weights.sum(axis=1, keepdims=True), 1))


def _log_normal(noise: Array) -> Array:
    return np.asarray(-(noise**2).sum(axis=-1) / 2)
