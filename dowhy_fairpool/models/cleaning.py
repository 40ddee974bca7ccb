"""Clean training rows: find outliers and stray fractions, and impute missing parents."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from sklearn.linear_model import Ridge

from ..errors import Caveat, listing
from ..runtime.arrays import Array
from ..runtime.randomness import shuffled_by_ranks
from ..tables.domains import Domain, plain
from .regression.blocks import is_constant
from .thresholds import FITTING


def without_strays(values: Array, name: object, index: pd.Index[Any]) -> tuple[Array, list[Caveat]]:
    """Return a numeric column with NaN in place of its stray values, and the caveats on those."""
    strays = np.zeros(len(values), dtype=bool)
    caveats = []
    for found, fault, remedy in (
        (_find_outliers(values), "lies far from all others", "transform the column"),
        (_find_fractions(values), "is a fraction among whole numbers", "round it"),
    ):
        if found.any():
            rows = listing(map(repr, map(plain, index[found])), 4)
            caveat = Caveat(
                "stray value",
                f"a value of {{}} {fault}, so it is left out of the fit",
                f"If it means 'missing', leave the cell empty; if it is real, {remedy}.",
                [name],
                detail=f"The value is {values[found][0]:g} (row {rows}).",
                is_private=True,
            )
            caveats.append(caveat)
        strays |= found
    return np.where(strays, np.nan, values), caveats


def complete_rows(
    values: Array,
    domain: Domain,
    parents: list[Array],
    domains: Sequence[Domain],
    weights: Array | None = None,
) -> tuple[Array, list[Array]]:
    """Return which rows to fit on, and the parents, filled in if too much would be lost."""
    missing = np.isnan([values, *parents])
    complete = np.asarray(~missing.any(axis=0))
    if (
        missing.any()
        and not missing.all(axis=1).any()
        and _loses_too_much(complete, parents, domains)
    ):
        columns = [values, *parents]
        domains = [domain, *domains]
        # Filling draws at random, so it takes the rows in an order that only their content decides.
        content = [each.without_spelling(x) for each, x in zip(domains, columns, strict=True)]
        order = shuffled_by_ranks(content if weights is None else [*content, weights], len(values))
        filled = _fill_missing([column[order] for column in columns], domains)
        return np.ones(len(values), dtype=bool), [x[np.argsort(order)] for x in filled[1:]]
    return complete, parents


def _find_outliers(values: Array) -> Array:
    """Return where a few values lie so far from all others that they are likely codes or typos.

    Such a value is more than three times the others' range beyond them, though their tail is light.
    """
    strays = np.zeros(len(values), dtype=bool)
    known = values[~np.isnan(values)]
    if len(known) < FITTING.min_rows_to_judge:
        return strays
    most = max(2, len(known) // 50)
    for side in (1, -1):
        ordered = np.sort(side * known)
        middle, upper = np.quantile(ordered, [0.5, 0.9])
        # Try each of the last few gaps between order statistics as the start of the outliers.
        last_kept = ordered[-most - 1 : -1]
        first_cut = ordered[-most:]
        apart = first_cut - last_kept > 3 * (last_kept - ordered[most])
        has_spread = upper > middle or ordered[most] < middle
        light = (last_kept - middle <= 6 * (upper - middle)) & has_spread
        if (found := np.flatnonzero(apart & light & (last_kept > ordered[most]))).size:
            strays |= side * values >= first_cut[found[0]]
    return strays


def _find_fractions(values: Array) -> Array:
    """Return where a count has one of a few fractions, which would make it fit as an amount."""
    known = ~np.isnan(values)
    is_fraction = known & (np.abs(values - np.rint(values)) > 1e-6)
    # Ignore zeros: a continuous amount may have many.
    n_whole = np.count_nonzero(known & ~is_fraction & (values != 0))
    return np.asarray(
        is_fraction & (FITTING.whole_numbers_per_stray * is_fraction.sum() <= n_whole)
    )


def far_limits(values: Array) -> tuple[float, float] | None:
    """Return the bounds past which a new value is far outside these. Long tails get more room."""
    ordered = np.sort(values[~np.isnan(values)])
    if not len(ordered) or is_constant(ordered):
        return None
    inner = min(10, len(ordered) - 1)
    least = 0.2 * np.ptp(ordered)
    below = 4 * (ordered[inner] - ordered[0])
    above = 4 * (ordered[-1] - ordered[-1 - inner])
    return float(ordered[0] - max(below, least)), float(ordered[-1] + max(above, least))


def _loses_too_much(complete: Array, parents: Sequence[Array], domains: Sequence[Domain]) -> bool:
    """Return whether the complete rows miss a third of all rows, or most of some label's."""
    for codes, domain in zip(parents, domains, strict=True):
        if domain.labels is not None:
            known = ~np.isnan(codes)
            counts = np.bincount(codes[known].astype(np.intp))
            kept = np.bincount(codes[known].astype(np.intp), complete[known])
            if ((counts >= FITTING.min_rows_to_judge) & (kept < counts / 3)).any():
                return True
    return bool(complete.mean() < 2 / 3)


def _fill_missing(columns: Sequence[Array], domains: Sequence[Domain]) -> list[Array]:
    """Fill each missing cell from a row that is predicted alike (chained equations).

    This is predictive mean matching (Little 1988), with a ridge regression on the other columns.

    The columns include the variable being fitted: leaving it out would weaken every effect.
    """
    generator = np.random.default_rng(0)
    missing = [np.isnan(column) for column in columns]
    filled = [
        np.where(empty, generator.choice(x[~empty], len(x)), x)
        for x, empty in zip(columns, missing, strict=True)
    ]
    parts = list(map(_predictors, filled, domains))
    starts = np.cumsum([0, *(part.shape[1] for part in parts)])
    design = np.hstack([*parts, np.ones((len(filled[0]), 1))])
    incomplete = [place for place, empty in enumerate(missing) if empty.any()]
    for place in incomplete * FITTING.n_imputation_rounds:
        empty = missing[place]
        own = np.arange(starts[place], starts[place + 1])
        others = np.delete(design, own, axis=1)
        ridge = Ridge(fit_intercept=False).fit(others[~empty], design[np.ix_(~empty, own)])
        predicted = ridge.predict(others).reshape(len(design), -1)  # (n_rows, n_own)
        donors = np.flatnonzero(~empty)[_similar(predicted[~empty], predicted[empty], generator)]
        filled[place][empty] = filled[place][donors]
        design[np.ix_(empty, own)] = design[np.ix_(donors, own)]
    return filled


def _predictors(values: Array, domain: Domain) -> Array:
    if domain.labels is None:
        return np.asarray((values - values.mean()) / (values.std() or 1))[:, None]
    return np.asarray(values[:, None] == domain.order[:20], dtype=float)


def _similar(known: Array, wanted: Array, generator: np.random.Generator) -> Array:
    """Return, for each wanted prediction, one of the five nearest known ones."""
    # Jitter breaks ties between equal predictions at random.
    tree = KDTree(known + generator.normal(0, 1e-3, known.shape))
    ranks = list(range(1, min(5, len(known)) + 1))
    nearest = tree.query(wanted + generator.normal(0, 1e-3, wanted.shape), ranks, eps=0.5)[1]
    return np.asarray(
        nearest[np.arange(len(wanted)), generator.integers(len(ranks), size=len(wanted))]
    )
