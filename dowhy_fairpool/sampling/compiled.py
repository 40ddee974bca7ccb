"""The inner loops of `tabulated`, compiled by numba when they are first used.

`codes` holds each drawn variable's outcome by row and draw. A line of `terms` is (first variable,
second variable, width, offset), and picks the line ``offset + first * width + second`` of a table:
of the row's own if the width is 0, else of the one that all rows share.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np

from ..runtime.arrays import Array

Function = TypeVar("Function", bound=Callable[..., Any])


def _compiled(function: Function) -> Function:
    """Compile a function, and keep the machine code on the disk for as long as that works."""
    jit: Any = partial(numba.njit, function, nogil=True, error_model="numpy")
    uncached = jit()
    try:
        chosen = jit(cache=True)
    except (RuntimeError, OSError):  # There is no folder to keep the machine code in.
        return cast(Function, uncached)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal chosen
        try:
            return chosen(*arguments)
        except Exception:  # A damaged cache is a pickle, and may raise anything.
            # It fails before the loop has changed an argument. Any other error comes again.
            chosen = uncached
            return uncached(*arguments)

    return cast(Function, call)


@_compiled
def find_cases(
    codes: Array, parents: Array, sizes: Array, slots: Array, cases: Array, firsts: Array
) -> int:
    """Count one row's distinct parent values. Note each draw's case, and each case's first draw."""
    cases[:] = 0
    for place in range(len(parents)):
        column, size = codes[parents[place]], sizes[place]
        for draw in range(len(cases)):
            cases[draw] = cases[draw] * size + column[draw]
    count = 0
    slots[:] = -1
    for draw in range(len(cases)):
        key = cases[draw]
        if slots[key] < 0:
            slots[key], firsts[count] = count, draw
            count += 1
        cases[draw] = slots[key]
    return count


@_compiled
def multiply_terms(
    codes: Array, draws: Array, terms: Array, own: Array, shared: Array, out: Array
) -> None:
    """Fill `out`, by table column and case, with the product of the terms at some draws."""
    for column in range(own.shape[0]):
        product = out[column, : len(draws)]
        product[:] = own[column, 0]
        for term in range(len(terms)):
            first, second, width, offset = (
                codes[terms[term, 0]],
                codes[terms[term, 1]],
                terms[term, 2],
                terms[term, 3],
            )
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


@_compiled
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
        level, place = uniform[draw] * whole[own], 0
        for label in range(len(odds) - 1):
            place += odds[label, own] < level
        out[draw] = order[np.uint32(place)]
    return bool(((whole[:count] > 1e-250) & (whole[:count] < 1e250)).all())


@_compiled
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
