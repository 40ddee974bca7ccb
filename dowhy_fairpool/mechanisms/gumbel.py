"""The Gumbel-max coupling (Oberst and Sontag 2019), for labels that have no order.

Each label has its own exponential noise, and the label with the least noise over probability is
taken. No label comes before another, so no spelling can change a twin. Labels are on the first
axis.
"""

from __future__ import annotations

import numpy as np

from ..runtime.arrays import Array
from ..runtime.randomness import EDGE
from .formulas import OneHot, total


def gumbel_pick(chances: Array, exponentials: Array) -> Array:
    """Return the position of the label that the noise picks."""
    return np.asarray((chances / exponentials).argmax(axis=0), dtype=float)


def posterior_noise(chances: Array, codes: Array, uniform: Array) -> Array:
    """Return noise under which `chances` give the labels `codes`, from one uniform a label."""
    exponentials = -np.log(np.minimum(uniform, 1 - EDGE))
    is_own = OneHot(len(chances))(codes)
    least = total(*(exponentials * is_own))
    return np.asarray(chances * least + exponentials * (1 - is_own))
