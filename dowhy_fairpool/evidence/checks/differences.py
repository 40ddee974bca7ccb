"""Test whether something has the same distribution in every protected group."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, kolmogorov, ndtr
from scipy.stats import rankdata

from ...runtime.arrays import Array, distinct_rows, effective_size
from ...tables.domains import Domain
from ..thresholds import CHECKING


class Difference(NamedTuple):
    """The largest difference between one group and the others, from 0 to 1."""

    size: float
    p_value: float
    #: The group, and the rows among which it differs, in words.
    group: str = ""
    among: str = ""
    #: The key of those rows, if they are one of the strata.
    stratum: str = ""


NO_DIFFERENCE = Difference(0.0, 1.0)


def split_rows(name: str, codes: Array, domain: Domain, n_bands: int) -> dict[str, Array]:
    """Return groups of rows, keyed by their description: by value, or for many numbers by band."""
    values = np.unique(codes)
    if domain.labels is not None or len(values) <= min(CHECKING.max_discrete_values, 2 * n_bands):
        return {f"{name} is {_shown(value, domain)}": codes == value for value in values}
    cuts = np.unique(np.quantile(codes, np.arange(1, n_bands) / n_bands, method="lower"))
    bands = np.searchsorted(cuts, codes)
    members = [bands == band for band in np.unique(bands)]
    return {
        f"{name} is {codes[rows].min():.4g} to {codes[rows].max():.4g}": rows for rows in members
    }


def _shown(code: float, domain: Domain) -> str:
    return f"{code:g}" if domain.labels is None else repr(domain.labels[int(code)])


def large_strata(columns: Mapping[str, Array], domains: Mapping[str, Domain]) -> dict[str, Array]:
    """Return the rows with each common value of some variables, or in each half of a number."""
    return {
        key: rows
        for name, codes in columns.items()
        for key, rows in split_rows(name, codes, domains[name], 2).items()
        if rows.mean() >= 0.1
    }


def cells_of(columns: Mapping[str, Array], domains: Mapping[str, Domain]) -> dict[str, Array]:
    """Return each row's cell in cross-classifications by one variable, two or three."""

    def places(name: str, n_bands: int) -> Array:
        codes = columns[name]
        if domains[name].labels is not None:
            return codes.astype(np.intp)
        return np.searchsorted(np.quantile(codes, np.arange(1, n_bands) / n_bands), codes)

    cells = {str(name): places(name, 5) for name in columns}
    for n_together, n_bands in ((2, 3), (3, 2)):
        coarse = {
            name: places(name, n_bands) for name in list(columns)[: CHECKING.max_crossed_variables]
        }
        for names in combinations(coarse, n_together):
            _, inverse = distinct_rows([coarse[name] for name in names], len(coarse[names[0]]))
            cells[" and ".join(map(str, names))] = inverse
    return cells


def is_comparable(members: Array) -> bool:
    """Return whether a group and the other rows are both large enough for a test."""
    return bool(CHECKING.min_group_rows <= members.sum() <= len(members) - CHECKING.min_group_rows)


def largest_difference(
    noise: Array,
    groups: Mapping[str, Array],
    weights: Array,
    strata: Mapping[str, Array] | None = None,
    cells: Mapping[str, Array] | None = None,
    inflation: float = 1.0,
) -> Difference:
    """Compare each group with the rest: overall, within each stratum, and cell by cell.

    Numeric noise is compared by the Kolmogorov-Smirnov distance. Noise with a column for each label
    is compared by the total variation between its means. The p-value allows for all comparisons,
    and for a variance that is `inflation` times that of these rows alone.
    """
    found = []
    is_numeric = noise.ndim == 1
    order = np.argsort(noise, kind="stable") if is_numeric else np.arange(len(noise))
    compared = list(groups.items())[: 1 if len(groups) == 2 else None]
    distance = _distribution_distance if is_numeric else _mean_distance
    among: dict[str, Array] = {"": order}
    for key, rows in (strata or {}).items():
        among[key] = order[rows[order]]
    for stratum, rows in among.items():
        where = stratum and f"among those whose {stratum}"
        for group, members in compared:
            if is_comparable(members[rows]):
                size, p_value = distance(noise[rows], members[rows], weights[rows], inflation)
                found.append(Difference(size, p_value, group, where, stratum))
    scores = _as_ranks(noise) if is_numeric and cells else noise
    for key, places in (cells or {}).items():
        for group, members in compared:
            size, p_value = _cell_distance(scores, members, weights, places, inflation)
            found.append(Difference(size, p_value, group, f"among people alike in {key}"))
    # Take the largest significant difference: a small group's noisy one would win on size alone.
    clear = [each for each in found if each.p_value * len(found) <= CHECKING.clear_p_value]
    best = max(clear) if clear else min(found, key=lambda each: each.p_value, default=NO_DIFFERENCE)
    return best._replace(p_value=min(1.0, best.p_value * max(len(found), 1)))


def _distribution_distance(
    ordered: Array, members: Array, weights: Array, inflation: float
) -> tuple[float, float]:
    # Values that differ by rounding alone are one step of the distribution function.
    steps = np.diff(ordered, append=np.inf) > 1e-6 * ordered.std()
    inside = weights[members]
    outside = weights[~members]
    difference = np.cumsum(weights / np.where(members, inside.sum(), -outside.sum()))
    size = float(np.abs(difference[steps]).max())
    n_rows = 1 / (1 / effective_size(inside) + 1 / effective_size(outside))
    return size, float(kolmogorov(size * math.sqrt(n_rows / inflation)))


def _mean_distance(
    residuals: Array, members: Array, weights: Array, inflation: float
) -> tuple[float, float]:
    sides = np.array([members, ~members]) * weights
    sizes = np.array([effective_size(side) for side in sides])
    sides /= sides.sum(axis=1, keepdims=True)
    means = sides @ residuals
    variances = sides @ residuals**2 - means**2
    # Bound a rare label's variance below, as if five rows had it.
    pooled = np.maximum(sizes @ variances / sizes.sum(), 5 / sizes.min())
    errors = np.sqrt(np.maximum(pooled * (1 / sizes).sum(), (1 / sizes) @ variances))
    differences = np.abs(means[0] - means[1])
    p_value = 2 * len(errors) * ndtr(-(differences / errors).max() / math.sqrt(inflation))
    return float(min(differences.sum() / 2, 1)), float(p_value)


def _as_ranks(noise: Array) -> Array:
    """Return ranks on the scale on which a small shift of their mean is about the KS distance."""
    steps = np.round(noise / (1e-6 * noise.std() or 1))
    return np.asarray(math.sqrt(2) * rankdata(steps)[:, None] / len(noise))


def _cell_distance(
    scores: Array, members: Array, weights: Array, places: Array, inflation: float
) -> tuple[float, float]:
    """Return the root mean square difference within cells, and its chi-square p-value."""
    # Index 2 * cell holds the other rows, and 2 * cell + 1 the group's.
    n_cells = places.max() + 1
    halves = 2 * places + members
    summing = sparse.csc_matrix(
        (weights, halves, np.arange(len(halves) + 1)), (2 * n_cells, len(halves))
    )
    people = np.bincount(halves, weights, 2 * n_cells).reshape(-1, 2)
    sizes = people**2 / (np.bincount(halves, weights**2, 2 * n_cells).reshape(-1, 2) + 1e-300)
    if not (used := sizes.min(axis=1) >= CHECKING.min_cell_rows).any():
        return 0.0, 1.0
    # (n_used_cells, 2, n_columns)
    sums, squares = ((summing @ x).reshape(n_cells, 2, -1)[used] for x in (scores, scores**2))
    people = people[used]
    sizes = sizes[used]
    totals = people.sum(axis=1, keepdims=True)
    variances = squares.sum(axis=1) / totals - (sums.sum(axis=1) / totals) ** 2
    variances = np.maximum(variances, 0.5 / sizes.min(axis=1, keepdims=True))
    errors = variances * (1 / sizes).sum(axis=1, keepdims=True)
    differences = (sums[:, 0] / people[:, :1] - sums[:, 1] / people[:, 1:]) ** 2
    # chi-square = sum over cells of (difference of means) ** 2 / its variance
    statistic = (differences / errors).sum(axis=0).max() / inflation
    p_value = scores.shape[1] * chdtrc(used.sum(), statistic)
    typical = (totals * (differences - errors)).sum(axis=0).max() / weights.sum()
    return min(math.sqrt(max(typical, 0)), 1.0), float(p_value)
