"""Standard normal noise that a row confines to an interval."""

from __future__ import annotations

import numpy as np
from scipy import special

from ...runtime.arrays import Array

# Past this, a tail's probability is too small for a float.
_FARTHEST = 30.0


def normal_between(low: Array, high: Array, uniform: Array) -> Array:
    """Return standard normal noise that is confined to an interval."""
    # noise = Φ⁻¹(Φ(low) + uniform * (Φ(high) - Φ(low))), mirrored for an interval above 0.
    side = np.where(low > 0, -1.0, 1.0)  # The lower tail is the one held exactly.
    start = special.ndtr(side * low)
    end = special.ndtr(side * high)
    return np.asarray(np.clip(side * special.ndtri(start + uniform * (end - start)), low, high))


def within_reach(low: Array, high: Array) -> tuple[Array, Array]:
    """Narrow intervals to where their probability is: far out, just inside the nearer end."""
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
