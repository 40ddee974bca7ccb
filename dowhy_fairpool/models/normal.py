"""Standard normal noise that a row confines to an interval."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..runtime.arrays import Array
from ..runtime.randomness import EDGE

# Past this, a tail's probability is too small for a float.
_FARTHEST = 30.0
_REACH = 8.0
_ROUNDING = 1e-9
# The moments of a narrower interval are lost to rounding.
_NARROW = 1e-4


def normal_between(low: Array, high: Array, uniform: Array) -> Array:
    """Return standard normal noise that is confined to an interval."""
    # noise = Φ⁻¹(Φ(low) + uniform * (Φ(high) - Φ(low))), mirrored for an interval above 0.
    side = np.where(low > 0, -1.0, 1.0)  # Floating point is accurate in the lower tail only.
    start = special.ndtr(side * low)
    end = special.ndtr(side * high)
    return np.asarray(np.clip(side * special.ndtri(start + uniform * (end - start)), low, high))


def draw_normal_between(low: Array, high: Array, shape: tuple[int, ...]) -> Array:
    """Draw the same from np.random, as stock gcm's mechanisms do."""
    return normal_between(low, high, np.clip(np.random.random(shape), EDGE, 1))


def shifted(shift_and_scale: Array, noise: Array) -> Array:
    """Return ``shift + scale * noise``. The shift and the scale are on the first axis."""
    return np.asarray(shift_and_scale[0] + shift_and_scale[1] * noise)


def within_reach(low: Array, high: Array) -> tuple[Array, Array]:
    """Truncate intervals to where their mass is, which far in a tail is at the nearer end."""
    near = np.where(low > 0, low, high)
    far = (np.abs(near) > _FARTHEST) & ((low > 0) | (high < 0))
    with np.errstate(invalid="ignore"):
        point = near + np.sign(near) * np.minimum((high - low) / 2, np.abs(near) * 1e-6)
    top = np.maximum(low, 0) + 7
    bottom = np.minimum(high, 0) - 7
    new_low = np.where(far, point, np.maximum(low, bottom))
    new_high = np.where(far, point, np.minimum(high, top))
    return new_low, new_high


def normal_mass(low: Array, high: Array) -> Array:
    """Return the probability of an interval, exactly also in the upper tail."""
    side = np.where(low > 0, -1.0, 1.0)
    return np.asarray(np.abs(special.ndtr(side * high) - special.ndtr(side * low)))


def masses_of_parts(starts: Array, highs: Array, counts: Array) -> Array:
    """Return `normal_mass` for the adjoining parts of some intervals, with one Φ for each bound.

    Each interval has `counts` of the `starts` in turn, and its last part ends at its `highs`.
    """
    last = np.cumsum(counts) - 1
    # Φ(x) is this signed tail, plus 1 above 0. Kept apart, they are exact in both tails.
    below, at_high = (np.where(x > 0, -1, 1) * special.ndtr(-np.abs(x)) for x in (starts, highs))
    above = np.roll(below, -1)
    above[last] = at_high
    ends_above_0 = np.roll(starts, -1) > 0
    ends_above_0[last] = highs > 0
    return np.asarray(np.abs(above - below + (ends_above_0 & (starts <= 0))))


def normal_moments(low: Array, high: Array) -> tuple[Array, Array]:
    """Return the mean and the variance of standard normal noise that is confined to an interval."""
    low, high = finite_bounds(low, high)
    is_point = high - low < _NARROW
    mass = np.where(is_point, 1.0, normal_mass(low, high))
    at_low = np.exp(-(low**2) / 2) / (np.sqrt(2 * np.pi) * mass)
    at_high = np.exp(-(high**2) / 2) / (np.sqrt(2 * np.pi) * mass)
    # mean = (φ(a) - φ(b)) / mass;  variance = 1 + (a φ(a) - b φ(b)) / mass - mean²
    mean = np.where(is_point, (low + high) / 2, at_low - at_high)
    variance = np.where(is_point, 0.0, 1 + low * at_low - high * at_high - mean**2)
    return mean, np.clip(variance, 0, 1)


def finite_bounds(low: Array, high: Array) -> tuple[Array, Array]:
    """Cut intervals off where a probability no longer differs from 0 or 1."""
    # Rounding can swap the two ends of a zero-width interval.
    high = np.where((high < low) & (low < high + _ROUNDING), low, high)
    return np.clip(low, -_REACH, _REACH), np.clip(high, -_REACH, _REACH)
