"""How likely candidates for a row's missing cells make one of its known cells.

Every array has a line for each candidate, with shape ``(n_candidates, 1)``.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..errors import RowError
from ..models.expert import Expert
from ..models.families.additive import Additive
from ..models.mechanism import Mechanism
from ..models.normal import normal_mass, normal_moments
from ..models.revealed import latent_bounds, sources_of
from ..runtime.arrays import Array
from .noise_groups import NoiseGroup
from .recovery import recovery_for

#: The log-likelihood of an impossible candidate is this or less: the lower, the further it misses.
IMPOSSIBLE = -1e9
# A density counts as the probability of so narrow a window, so that an atom outweighs it.
_WINDOW = 1e-9
# The steps of normal noise over which a slope is measured: exactly, and over a table's residuals.
_FINE_STEP = 1e-4
_SMOOTHING_STEP = 0.25
_START_OF_THE_TAIL = 2.0
# Noise that has more values than this among so many draws stands for a continuous distribution.
_FEW_VALUES = 50
_N_DRAWS = 200

_OfValues = Callable[[Mapping[str, Array]], Array]


class Likelihood(NamedTuple):
    """The log-likelihood of a variable's value, up to a constant for each row."""

    #: What it reads besides the variable itself.
    inputs: list[str]
    log: _OfValues


def likelihood_of(expert: Expert, node: str, hidden: Collection[str]) -> Likelihood | None:
    """Return a variable's likelihood, or None if its mechanism gives none in closed form.

    The `hidden` latents feed one variable each, and so may count as its noise.
    """
    mechanism = expert.mechanisms[node]
    if (latent := mechanism.noise_parent) is not None:
        return Likelihood(
            sources_of(expert, latent)[1:],
            _ByNormalNoise(
                node,
                mechanism,
                bounds=lambda values: latent_bounds(expert, latent, values),
                value_at=lambda values, normal: mechanism.value(
                    [normal if name == latent else values[name] for name in expert.parents[node]],
                    [],
                ),
            ),
        )
    for group in (NoiseGroup(expert, node, hidden), NoiseGroup(expert, node, ())):
        if found := _by_recovery(group, hidden):
            return found
    if mechanism.outcomes is None:
        return None

    def by_probabilities(values: Mapping[str, Array]) -> Array:
        parents = [values[name] for name in expert.parents[node]]
        return _log(outcome_probability(mechanism, parents, values[node]))

    return Likelihood(expert.parents[node], by_probabilities)


def outcome_probability(mechanism: Mechanism, parents: Sequence[Array], value: Array) -> Array:
    """Return the probability of the outcome that is nearest to each row's value.

    `value` has shape ``(n_rows, 1)``. The parents, and so the result, may have several columns.
    """
    outcomes = np.asarray(mechanism.outcomes)
    shape = np.broadcast_shapes(value.shape, *(parent.shape for parent in parents))
    probabilities = np.broadcast_to(mechanism.probabilities(parents), (len(outcomes), *shape))
    nearest = np.abs(value - outcomes).argmin(axis=1)  # (n_rows,)
    return np.asarray(probabilities[nearest, np.arange(len(value))])


def _by_recovery(group: NoiseGroup, hidden: Collection[str]) -> Likelihood | None:
    with suppress(RowError):
        recovery = recovery_for(group, hidden, moving=(), observed=())
        if recovery.has_normal_noise:

            def value_at(values: Mapping[str, Array], normal: Array) -> Array:
                return np.asarray(recovery.at_normal([values[n] for n in group.inputs], normal))

            log = _ByNormalNoise(group.node, group.mechanism, recovery.normal_bounds, value_at)
            return Likelihood(group.inputs, log)
    return None


class _ByNormalNoise:
    """The likelihood of a value that confines one standard normal noise z to an interval."""

    def __init__(
        self,
        node: str,
        mechanism: Mechanism,
        bounds: Callable[[Mapping[str, Array]], tuple[Array, Array]],
        value_at: Callable[[Mapping[str, Array], Array], Array],
    ) -> None:
        self._node = node
        self._bounds = bounds
        self._value_at = value_at
        mechanism = mechanism.innermost
        self._is_discrete = mechanism.outcomes is not None or mechanism.domain.size > 0
        # A table's residuals are many small atoms, and end where the table's did. They stand for a
        # density, which goes on beyond them.
        self._is_smoothed = False
        if isinstance(mechanism, Additive):
            noise = mechanism.from_normal(ndtri((np.arange(_N_DRAWS)[None] + 0.5) / _N_DRAWS))
            self._is_smoothed = len(np.unique(noise)) > _FEW_VALUES

    def __call__(self, values: Mapping[str, Array]) -> Array:
        low, high = self._bounds(values)
        by_mass = _log(np.where(low < high, normal_mass(low, high), 0))
        if self._is_discrete:
            return by_mass

        def slope_at(normal: Array, step: float) -> Array:
            rise = self._value_at(values, normal + step) - self._value_at(values, normal - step)
            return np.asarray(np.abs(rise) / (2 * step))

        is_possible = low <= high
        normal = np.where(is_possible, normal_moments(low, high)[0], 0)
        scale = slope_at(np.zeros(low.shape), 2)
        slope = slope_at(normal, _SMOOTHING_STEP if self._is_smoothed else _FINE_STEP)
        if self._is_smoothed:
            # Where the residuals end they pile up, which would pass for a peak of the density.
            inside = np.clip(normal, -_START_OF_THE_TAIL, _START_OF_THE_TAIL)
            slope = np.maximum(slope, slope_at(inside, _SMOOTHING_STEP))
        slope = np.where(slope > 0, slope, scale)
        # What a value has beyond all that the noise gives counts as more noise, at its usual scale.
        beyond = np.abs(values[self._node] - self._value_at(values, normal)) / scale
        window = _WINDOW * (np.abs(values[self._node]) + _WINDOW)
        # density = φ(z) / |d value / dz|
        by_density = np.log(window / slope) - (np.abs(normal) + beyond) ** 2 / 2
        found = np.where((low < high) & (not self._is_smoothed), by_mass, by_density)
        missed_by = np.nan_to_num(beyond, nan=0, posinf=0)
        return np.where(is_possible & np.isfinite(found), found, IMPOSSIBLE * (1 + missed_by))


def _log(probabilities: Array) -> Array:
    return np.where(probabilities > 0, np.log(probabilities), IMPOSSIBLE)
