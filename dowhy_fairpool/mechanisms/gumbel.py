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

_TINY = 1e-150


def gumbel_pick(chances: Array, exponentials: Array) -> Array:
    """Return the position of the label that the noise picks."""
    return np.asarray((chances / exponentials).argmax(axis=0), dtype=float)


def posterior_noise(chances: Array, codes: Array, uniform: Array) -> Array:
    """Return noise under which `chances` give the labels `codes`, from one uniform a label."""
    exponentials = -np.log(np.minimum(uniform, 1 - EDGE))
    is_own = OneHot(len(chances))(codes)
    least = total(*(exponentials * is_own))
    return np.asarray(chances * least + exponentials * (1 - is_own))


def twin_chances(before: Array, after: Array, codes: Array) -> Array:
    """Return the exact distribution of the label under `after`, given `codes` under `before`.

    The arguments have shapes ``(labels, rows)`` and ``(rows,)``. With the ratios r = after / before
    and D(r) = sum(max(before * r, after)), the own label i stays with probability r_i / D(r_i). A
    label j with a higher ratio gets after_j times the integral of 1 / D² from r_i to r_j.
    """
    n_labels, n_rows = before.shape
    old, own = np.maximum(before, _TINY), codes.astype(np.intp) * n_rows + np.arange(n_rows)
    ratios = after / old
    order = np.argsort(ratios, axis=0) * n_rows + np.arange(n_rows)
    own_ratio, new = ratios.take(own), np.take(after, order)
    own_height = total(*np.maximum(old * own_ratio, after))
    ratio, below, above = (
        np.maximum(ratios.take(order), own_ratio),
        old.take(order),
        np.zeros_like(new),
    )
    # Label by label: NumPy's cumsum is slow along a short axis.
    for place in range(1, n_labels):
        below[place] += below[place - 1]
        above[-place - 1] = above[-place] + new[-place]
    height = np.where(ratio > own_ratio, ratio * below + above, own_height)
    # D is straight between two ratios, which gives each piece of the integral in closed form.
    pieces = (ratio[1:] - ratio[:-1]) / height[:-1] / height[1:]
    for place in range(1, n_labels - 1):
        pieces[place] += pieces[place - 1]
    chances = np.zeros((n_labels, n_rows))
    chances.put(order[1:], pieces * new[1:])
    chances.put(own, own_ratio / own_height)
    return chances
