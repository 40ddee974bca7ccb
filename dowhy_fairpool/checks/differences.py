"""Test whether something has the same distribution in every protected group."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import kolmogorov, ndtr

from ..runtime.arrays import Array
from ..tables.domains import Domain

LEAST_IN_GROUP = 20
_MOST_GROUPS = 10


class Difference(NamedTuple):
    """The largest difference between one group and the others, from 0 to 1."""

    size: float
    p_value: float
    #: The group, and the rows among which it differs, in words.
    group: str = ""
    among: str = ""


NO_DIFFERENCE = Difference(0.0, 1.0)


def split_rows(name: str, codes: Array, domain: Domain, n_bands: int) -> dict[str, Array]:
    """Return groups of rows, by how to say them: by value, or for many numbers by band."""
    values = np.unique(codes)
    if domain.labels is not None or len(values) <= min(_MOST_GROUPS, 2 * n_bands):
        return {f"{name} is {_shown(value, domain)}": codes == value for value in values}
    cuts = np.unique(np.quantile(codes, np.arange(1, n_bands) / n_bands, method="lower"))
    bands = np.searchsorted(cuts, codes)
    members = [bands == band for band in np.unique(bands)]
    return {
        f"{name} is {codes[rows].min():.4g} to {codes[rows].max():.4g}": rows for rows in members
    }


def _shown(code: float, domain: Domain) -> str:
    return f"{code:g}" if domain.labels is None else repr(domain.labels[int(code)])


def largest_difference(
    noise: Array, groups: Mapping[str, Array], strata: Mapping[str, Array]
) -> Difference:
    """Compare each group with the rest, overall and within each stratum.

    Flat noise is compared by the Kolmogorov-Smirnov distance. Noise with a column for each label
    is compared by the total variation between its means. The p-value allows for all comparisons.
    """
    found = []
    for among, rows in {"": np.ones(len(noise), dtype=bool), **strata}.items():
        compare = (
            _distribution_distance(noise[rows])
            if noise.ndim == 1
            else partial(_mean_distance, noise[rows])
        )
        for group, members in list(groups.items())[: 1 if len(groups) == 2 else None]:
            if LEAST_IN_GROUP <= members[rows].sum() <= rows.sum() - LEAST_IN_GROUP:
                found.append(Difference(*compare(members[rows]), group, among))
    # The largest of the clear ones counts, so that a small group's luck does not win.
    clear = [each for each in found if each.p_value * len(found) <= 1e-4]
    best = max(clear) if clear else min(found, key=lambda each: each.p_value, default=NO_DIFFERENCE)
    return best._replace(p_value=min(1.0, best.p_value * max(len(found), 1)))


def _distribution_distance(noise: Array) -> Callable[[Array], tuple[float, float]]:
    order = np.argsort(noise)
    # Values that differ by rounding alone are one step of the distribution function.
    steps = np.diff(noise[order], append=np.inf) > 1e-6 * (noise.std() if len(noise) else 0)

    def compare(members: Array) -> tuple[float, float]:
        inside, outside = members.sum(), (~members).sum()
        difference = np.cumsum(np.where(members[order], 1 / inside, -1 / outside))
        size = float(np.abs(difference[steps]).max())
        return size, float(kolmogorov(size * math.sqrt(inside * outside / len(members))))

    return compare


def _mean_distance(residuals: Array, members: Array) -> tuple[float, float]:
    inside, outside = members.sum(), (~members).sum()
    differences = residuals[members].mean(axis=0) - residuals[~members].mean(axis=0)
    variances = np.maximum(residuals.var(axis=0), 5 / min(inside, outside))
    errors = np.sqrt(
        np.maximum(
            variances * (1 / inside + 1 / outside),
            residuals[members].var(axis=0) / inside + residuals[~members].var(axis=0) / outside,
        )
    )
    return float(min(np.abs(differences).sum() / 2, 1)), float(
        2 * len(errors) * ndtr(-np.abs(differences / errors).max())
    )
