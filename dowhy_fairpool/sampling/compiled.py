"""The inner loops of `tabulated` and `enumeration`, compiled by numba when they are first used.

`codes` holds each drawn variable's outcome by row and draw. A line of `terms` is (first variable,
second variable, width, offset), and picks the line ``offset + first * width + second`` of a table:
of the row's own if the width is 0, else of the one that all rows share.
"""

from __future__ import annotations

import numpy as np

from ..runtime.arrays import Array
from ..runtime.compiling import compiled

#: Thinning counts weight in whole units, so that no rounding depends on a row's neighbours.
UNIT_BITS = 30


@compiled
def find_cases(
    codes: Array, parents: Array, sizes: Array, slots: Array, cases: Array, firsts: Array
) -> int:
    """Count one row's distinct parent values. Note each draw's case, and each case's first draw."""
    cases[:] = 0
    for place in range(len(parents)):
        column = codes[parents[place]]
        size = sizes[place]
        for draw in range(len(cases)):
            cases[draw] = cases[draw] * size + column[draw]
    count = 0
    slots[:] = -1
    for draw in range(len(cases)):
        key = cases[draw]
        if slots[key] < 0:
            slots[key] = count
            firsts[count] = draw
            count += 1
        cases[draw] = slots[key]
    return count


@compiled
def multiply_terms(
    codes: Array, draws: Array, terms: Array, own: Array, shared: Array, out: Array
) -> None:
    """Fill `out`, by table column and case, with the product of the terms at some draws."""
    for column in range(own.shape[0]):
        product = out[column, : len(draws)]
        product[:] = own[column, 0]
        for term in range(len(terms)):
            first = codes[terms[term, 0]]
            second = codes[terms[term, 1]]
            width = terms[term, 2]
            offset = terms[term, 3]
            if width:
                table = shared[column, offset:]
                for case in range(len(draws)):
                    product[case] *= table[
                        np.uint32(first[draws[case]] * width + second[draws[case]])
                    ]
            else:
                table = own[column, offset:]
                for case in range(len(draws)):
                    product[case] *= table[second[draws[case]]]


@compiled
def pick_labels(
    odds: Array, count: int, cases: Array, uniform: Array, order: Array, out: Array
) -> bool:
    """Draw labels from each case's odds, which are in `order`. Return whether all were finite."""
    for label in range(1, len(odds)):
        for case in range(count):
            odds[label, case] += odds[label - 1, case]
    whole = odds[-1]
    for draw in range(len(cases)):
        own = np.uint32(cases[draw])
        level = uniform[draw] * whole[own]
        place = 0
        for label in range(len(odds) - 1):
            place += odds[label, own] < level
        out[draw] = order[np.uint32(place)]
    return bool(((whole[:count] > 1e-250) & (whole[:count] < 1e250)).all())


@compiled
def pick_numbers(
    locations: Array,
    spreads: Array,
    cases: Array,
    noise: Array,
    lines: Array,
    cuts: Array,
    guide: Array,
    out: Array,
) -> None:
    """Draw outcomes of a latent number. `guide` says where to start looking among the cuts."""
    scale = (len(guide) - 1) / max(cuts[-2] - cuts[0], 1e-9)
    for draw in range(len(cases)):
        case = np.uint32(cases[draw])
        latent = locations[case] + spreads[case] * noise[lines[draw], draw]
        place = guide[np.uint32(min(max(0.0, (latent - cuts[0]) * scale), len(guide) - 1))]
        while cuts[place] <= latent:
            place += np.uint8(1)
        out[draw] = place


@compiled
def thin_branches(
    rows: Array,
    weights: Array,
    starts: Array,
    counts: Array,
    chances: Array,
    least: float,
    offset: int,
) -> tuple[Array, Array, Array]:
    """Split cases, and keep those that weigh `least` and each lighter one that completes as much.

    A case has a row, a weight, and a run of branches among the `chances`. Return the kept
    branches' cases, places and weights.
    """
    parents = np.empty(counts.sum(), np.intp)
    places = np.empty(counts.sum(), np.intp)
    kept = np.empty(len(parents))
    n_kept = 0
    reached = 0
    whole = 1 << UNIT_BITS
    for case in range(len(rows)):
        if case == 0 or rows[case] != rows[case - 1]:
            reached = offset
        for place in range(starts[case], starts[case] + counts[case]):
            weight = weights[case] * chances[place]
            reached += int(weight / least * whole) if weight / least < 1 else whole
            if reached >= whole:
                reached -= whole
                parents[n_kept] = case
                places[n_kept] = place
                kept[n_kept] = least if weight < least else weight
                n_kept += 1
    return parents[:n_kept], places[:n_kept], kept[:n_kept]
