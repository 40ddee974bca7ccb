"""The Gumbel-max coupling (Oberst and Sontag 2019), for labels that have no order.

Each label has its own exponential noise, and the label with the least noise over probability is
taken. No label comes before another, so no spelling can change a twin. Labels are on the first
axis.
"""

from __future__ import annotations

import numpy as np

from ..runtime.arrays import Array
from ..runtime.compiling import compiled
from ..runtime.randomness import EDGE
from .formulas import OneHot, total

_TINY = 1e-150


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


@compiled
def twin_probabilities(before: Array, after: Array, codes: Array) -> Array:
    """Return the distribution of the label under `after`, given `codes` under `before`.

    The arguments have shapes ``(labels, rows)`` and ``(rows,)``. With the ratios r = after / before
    and D(r) = sum(max(before * r, after)), the own label i stays with probability r_i / D(r_i). A
    label j with a higher ratio gets after_j times the integral of 1 / D² from r_i to r_j.
    """
    n_labels, n_rows = before.shape
    probabilities = np.zeros((n_rows, n_labels))
    ratios = np.empty(n_labels)
    rivals = np.empty(n_labels, np.intp)
    above = np.empty(n_labels + 1)
    for row in range(n_rows):
        own = int(codes[row])
        ratio = after[own, row] / max(before[own, row], _TINY)
        # The rivals are the labels with a higher ratio, in rising order of it.
        n_rivals = 0
        below = 0.0
        for label in range(n_labels):
            old = max(before[label, row], _TINY)
            its_ratio = after[label, row] / old
            if its_ratio <= ratio:
                below += old
                continue
            place = n_rivals
            while place and ratios[place - 1] > its_ratio:
                ratios[place] = ratios[place - 1]
                rivals[place] = rivals[place - 1]
                place -= 1
            ratios[place] = its_ratio
            rivals[place] = label
            n_rivals += 1
        above[n_rivals] = 0.0
        for place in range(n_rivals - 1, -1, -1):
            above[place] = above[place + 1] + after[rivals[place], row]
        height = ratio * below + above[0]
        integral = 0.0
        probabilities[row, own] = ratio / height
        for place in range(n_rivals):
            label = rivals[place]
            below += max(before[label, row], _TINY)
            next_height = ratios[place] * below + above[place + 1]
            # D is straight between two ratios, which gives each piece in closed form.
            integral += (ratios[place] - ratio) / height / next_height
            probabilities[row, label] = integral * after[label, row]
            ratio = ratios[place]
            height = next_height
    return probabilities.T
