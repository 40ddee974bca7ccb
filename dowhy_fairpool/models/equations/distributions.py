"""Distributions as functions of standard normal noise, which makes each draw structural."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.stats
from scipy.special import ndtr, ndtri

from ...runtime.arrays import Array
from ..formulas import pick, stack, total

SCIPY = {
    name: family
    for name, family in vars(scipy.stats).items()
    if isinstance(family, scipy.stats.rv_continuous | scipy.stats.rv_discrete)
    and name != "poisson_binom"  # Its parameter is a vector.
}
# Past this the cumulative probability is too near 1 to be held exactly.
_FAR_TAIL = 4.0
_SUM_TOLERANCE = 1e-6


def shapes_of(name: str) -> list[str]:
    """Return the names of a scipy distribution's shape parameters."""
    return [shape.strip() for shape in (SCIPY[name].shapes or "").split(",") if shape]


@dataclass(frozen=True)
class ScipyQuantile:
    """A scipy distribution's value at the same rank as the noise; NaN for impossible shapes."""

    name: str

    @property
    def family(self) -> Any:
        """The scipy distribution."""
        return SCIPY[self.name]

    @property
    def discrete(self) -> bool:
        """Whether its values are whole numbers."""
        return isinstance(self.family, scipy.stats.rv_discrete)

    def __call__(self, noise: Array, *shapes: Array) -> Array:
        noise, *spread = np.broadcast_arrays(noise, *shapes)
        values: Array = np.array(self.family.ppf(ndtr(np.clip(noise, -37, _FAR_TAIL)), *spread))
        if (far := noise > _FAR_TAIL).any():
            values[far] = self.family.isf(ndtr(-noise[far]), *(shape[far] for shape in spread))
        return np.asarray(values)

    def noise_at(self, values: Array, *shapes: Array) -> Array:
        """Return the largest noise that gives at most these values."""
        below = self.family.cdf(values, *shapes)
        above = self.family.sf(values, *shapes)
        return np.asarray(np.where(below < 0.5, ndtri(below), -ndtri(above)))


def checked_probabilities(*probabilities: Array) -> Array:
    """Stack probabilities, with NaN where they are negative or do not sum to 1."""
    stacked = stack(*probabilities)
    sums = total(*stacked)
    possible = (np.abs(sums - 1) <= _SUM_TOLERANCE) & (stacked.min(axis=0) >= -1e-12)
    return np.asarray(np.maximum(stacked, 0) / np.where(possible, sums, np.nan))


def coin_probabilities(probability: Array) -> Array:
    """Stack the probabilities of 0 and 1, with NaN where they are impossible."""
    probability = np.where(
        np.abs(probability - 0.5) <= 0.5 + 1e-12, np.clip(probability, 0, 1), np.nan
    )
    return stack(1 - probability, probability)


@dataclass(frozen=True)
class Choice:
    """One of some values, picked by the noise's rank against cumulative probabilities."""

    values: tuple[float, ...]

    def __call__(self, uniform: Array, probabilities: Array) -> Array:
        picked = np.take(self.values, pick(probabilities, uniform).astype(np.intp))
        return np.where(np.isnan(probabilities[0]), np.nan, picked)
