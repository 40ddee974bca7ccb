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
    old, new = np.maximum(before.T, _TINY), np.ascontiguousarray(after.T)
    rows, own = np.arange(len(codes)), codes.astype(np.intp)
    ratios = new / old
    order = np.argsort(ratios, axis=1) + (rows * len(before))[:, None]
    ratio, new_sorted = ratios.take(order), new.take(order)
    above = np.zeros_like(new_sorted)
    above[:, :-1] = np.cumsum(new_sorted[:, :0:-1], axis=1)[:, ::-1]
    own_ratio = ratios[rows, own][:, None]
    own_height = np.cumsum(np.maximum(old * own_ratio, new), axis=1)[:, -1:]
    height = np.maximum(ratio * np.cumsum(old.take(order), axis=1) + above, own_height)
    # D is straight between two ratios, which gives each piece of the integral in closed form.
    pieces = np.diff(np.maximum(ratio, own_ratio), axis=1) / height[:, :-1] / height[:, 1:]
    chances = np.zeros(new.shape)
    chances.put(order[:, 1:], np.cumsum(pieces, axis=1) * new_sorted[:, 1:])
    chances[rows, own] = (own_ratio / own_height)[:, 0]
    return chances.T
