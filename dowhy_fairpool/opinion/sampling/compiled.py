"""The inner loops of `tabulated` and `enumeration`, compiled by numba when they are first used.

`codes` has shape ``(n_drawn, n_samples)``, and holds the position of each drawn variable's outcome.
A line of `terms` is (first variable, second variable, width, offset). It picks the line
``offset + first * width + second`` of a table of shape ``(n_columns, n_lines)``: of the row's `own`
if the width is 0, and else of the `shared` one.

An unsigned index spares numba its check for a negative one.
"""

from __future__ import annotations

import numpy as np

from ...runtime.arrays import Array
from ...runtime.compiling import compiled

#: Thinning counts weight in integers, so that no rounding depends on a row's neighbours.
UNIT_BITS = 30


@compiled
def find_cases(
    codes: Array, parents: Array, sizes: Array, slots: Array, cases: Array, firsts: Array
) -> int:
    """Count one row's distinct parent values. Note each draw's case, and each case's first draw."""
    # A draw's key has its parents' positions as digits, each in the base of its own size.
    cases[:] = 0
    for place in range(len(parents)):
        column = codes[parents[place]]
        size = sizes[place]
        for draw in range(len(cases)):
            cases[draw] = cases[draw] * size + column[draw]
    n_cases = 0
    slots[:] = -1
    for draw in range(len(cases)):
        key = cases[draw]
        if slots[key] < 0:
            slots[key] = n_cases
            firsts[n_cases] = draw
            n_cases += 1
        cases[draw] = slots[key]
    return n_cases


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
                    line = np.uint32(first[draws[case]] * width + second[draws[case]])
                    product[case] *= table[line]
            else:
                table = own[column, offset:]
                for case in range(len(draws)):
                    product[case] *= table[second[draws[case]]]


@compiled
def pick_labels(
    odds: Array, n_cases: int, cases: Array, uniform: Array, order: Array, out: Array
) -> bool:
    """Draw labels from each case's odds, which are in `order`. Return whether all were finite."""
    # The odds, of shape (n_labels, n_samples), become cumulative in place.
    for label in range(1, len(odds)):
        for case in range(n_cases):
            odds[label, case] += odds[label - 1, case]
    total_odds = odds[-1]
    for draw in range(len(cases)):
        own_case = np.uint32(cases[draw])
        level = uniform[draw] * total_odds[own_case]
        place = 0
        for label in range(len(odds) - 1):
            place += odds[label, own_case] < level
        out[draw] = order[np.uint32(place)]
    return bool(((total_odds[:n_cases] > 1e-250) & (total_odds[:n_cases] < 1e250)).all())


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
        # The outcome is the number of cuts that location + spread * noise reaches.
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
    probabilities: Array,
    least: float,
    offset: int,
) -> tuple[Array, Array, Array]:
    """Split cases into their branches, and thin the light ones by systematic resampling.

    A branch that weighs at least `least` is kept as it is. Lighter ones add to a running sum, which
    starts at `offset` in each row. The one that takes the sum to `least` is kept, at that weight.

    The first four arrays have shape ``(n_cases,)``. A case's branches are `counts` of the
    `probabilities`, from `starts` on. Return each kept branch's case, index and weight.
    """
    parents = np.empty(counts.sum(), np.intp)
    branch_index = np.empty(counts.sum(), np.intp)
    kept_weights = np.empty(len(parents))
    n_kept = 0
    reached = 0
    one_unit = 1 << UNIT_BITS
    for case in range(len(rows)):
        if case == 0 or rows[case] != rows[case - 1]:
            reached = offset
        for branch in range(starts[case], starts[case] + counts[case]):
            weight = weights[case] * probabilities[branch]
            reached += int(weight / least * one_unit) if weight / least < 1 else one_unit
            if reached >= one_unit:
                reached -= one_unit
                parents[n_kept] = case
                branch_index[n_kept] = branch
                kept_weights[n_kept] = least if weight < least else weight
                n_kept += 1
    return parents[:n_kept], branch_index[:n_kept], kept_weights[:n_kept]
