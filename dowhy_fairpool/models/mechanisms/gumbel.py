"""The Gumbel-max coupling (Oberst and Sontag 2019), for labels that have no order.

Each label has its own exponential noise, and the label with the least noise over probability is
taken. No label comes before another, so no spelling can change a twin. Labels are on the first
axis.
"""

from __future__ import annotations

import numpy as np

from ...runtime.arrays import Array
from ...runtime.randomness import EDGE
from .formulas import OneHot, total


def gumbel_pick(probabilities: Array, exponentials: Array) -> Array:
    """Return the position of the label that the noise picks."""
    return np.asarray((probabilities / exponentials).argmax(axis=0), dtype=float)


def posterior_noise(probabilities: Array, codes: Array, uniform: Array) -> Array:
    """Return noise under which `probabilities` give the `codes`, from one uniform a label."""
    # The winning ratio is exponential whichever label wins. By the lack of memory, each loser's
    # noise is what it takes to lose, plus a fresh exponential.
    exponentials = -np.log(np.minimum(uniform, 1 - EDGE))
    is_own = OneHot(len(probabilities))(codes)
    least = total(*(exponentials * is_own))
    return np.asarray(probabilities * least + exponentials * (1 - is_own))
