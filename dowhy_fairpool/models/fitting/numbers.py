"""Choose a number's distribution given its parents.

Three models are tried: least squares on the values, least squares on their logarithm, and an
ordered probit. They are compared by the probability that they give each row's bin.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Array
from ...runtime.blas import one_blas_thread
from ...tables.domains import Domain
from ..mechanisms.links import ContinuousLink, DiscreteLink, Link
from ..mechanisms.normal import normal_mass
from ..mechanisms.quantiles import ConditionalQuantiles, NoiseShape
from .blocks import Choices
from .least_squares import fit_location, fit_log_spread
from .ordinal import fit_ordinal, ordinal_link
from .selection import Fit, TrainingRows, cost
from .shapes import fit_shape, grouping_parents, normal_shape
from .support import Support, find_support

# Another model replaces a simpler one only if it saves this much deviance a row.
_WORTHWHILE = 0.01


class _Candidate(NamedTuple):
    model: ConditionalQuantiles
    n_weights: int
    #: How many of those weights are the shape's.
    in_shape: int = 0


@one_blas_thread()
def fit_number(
    parents: Sequence[Array],
    domains: Sequence[Domain],
    values: Array,
    weights: Array,
    rising: bool = False,
) -> ConditionalQuantiles:
    """Return the simplest model that fits. With `rising`, one parent only moves it, in a line."""
    rows = TrainingRows(parents, weights)
    choices = Choices(parents, domains, straight=rising)
    support = find_support(values)
    best = _by_least_squares(
        values, rows, choices, _identity(support), support is not None and not rising
    )
    if support is None:
        return best.model
    judge = _Judge(values, support, rows)
    best = plain = judge.with_best_shape(best, None)
    if not (support.discrete or support.has_heaps) and 0 < 3 * values.min() < values.max():
        logarithmic = _by_least_squares(values, rows, choices, _logarithm(support), not rising)
        best = judge.better(best, judge.with_best_shape(logarithmic, None))
    if len(support.lows) > 1:
        ordinal = _by_ordered_probit(support, rows, choices, not rising)
        # Least squares is biased by heaps and bounds, so there it gets no head start.
        if support.has_heaps:
            best = min(best, ordinal, key=judge.penalised)
        else:
            best = judge.better(best, ordinal)
    # A transformation may have won only by standing in for shapes that differ between groups.
    starts = [best] if best is plain or support.has_heaps else [best, plain]
    groupings = [] if rising else list(grouping_parents(parents, domains))
    shaped = [judge.with_best_shape(start, grouping) for start in starts for grouping in groupings]
    best = judge.better(best, min(shaped, key=judge.penalised, default=best))
    return _without_idle_bounds(best.model, values, rows)


def widened(residuals: Array, n_weights: int) -> Array:
    """Scale residuals up to the size of errors on new rows, which the fit has not seen."""
    return np.asarray(residuals / max(1 - n_weights / len(residuals), 0.5))


def _identity(support: Support | None) -> Link:
    ends = np.array([0.0, 1.0])
    if support is None:
        return ContinuousLink(ends, ends)
    if support.discrete:
        return DiscreteLink(support.edges, support.lows)
    return ContinuousLink(ends, ends, support.lowest, support.highest, support.whole)


def _logarithm(support: Support) -> Link:
    knots = np.linspace(np.log(support.lows[0]) - 4, np.log(support.highs[-1]) + 2, 400)
    return ContinuousLink(knots, np.exp(knots), support.lowest, support.highest, support.whole)


def _by_least_squares(
    values: Array, rows: TrainingRows, choices: Choices, link: Link, with_spread: bool
) -> _Candidate:
    transforms = isinstance(link, ContinuousLink) and len(link.knots) > 2
    latent = np.log(values) if transforms else values
    location = fit_location(latent, rows, choices)
    residuals = latent - location.design @ location.weights
    noisy = residuals.std() > 1e-6 * latent.std()
    spread = fit_log_spread(residuals, rows, choices) if with_spread and noisy else None
    if spread is not None:
        # Weighted least squares: each row counts by the inverse of its variance.
        precision = np.exp(-2 * np.clip(spread.design @ spread.weights, -2, 2))
        location = fit_location(
            latent,
            TrainingRows(rows.parents, rows.counts * precision / precision.mean()),
            choices,
            location,
        )
        residuals = latent - location.design @ location.weights
        spread = fit_log_spread(residuals, rows, choices)
    if spread is not None:
        residuals = residuals / np.exp(spread.design @ spread.weights)
    sd = math.sqrt(np.average(widened(residuals, len(location.weights)) ** 2, weights=rows.counts))
    return _candidate(location, spread, link, normal_shape(max(sd, 1e-9 * (latent.std() or 1))))


def _by_ordered_probit(
    support: Support, rows: TrainingRows, choices: Choices, with_spread: bool
) -> _Candidate:
    fit = fit_ordinal(support, rows, choices, with_spread)
    candidate = _candidate(
        fit.location, fit.log_spread, ordinal_link(fit, support), normal_shape(1)
    )
    return candidate._replace(n_weights=candidate.n_weights + len(fit.cuts) - 2)


def _candidate(location: Fit, spread: Fit | None, link: Link, shape: NoiseShape) -> _Candidate:
    model = ConditionalQuantiles(location.function(), link, shape)
    if spread is None:
        return _Candidate(model, len(location.weights))
    seen = spread.design @ spread.weights
    model = replace(
        model, log_spread=spread.function(), spread_bounds=(seen.min() - 0.5, seen.max() + 0.5)
    )
    return _Candidate(model, len(location.weights) + len(spread.weights) - 1)


class _Judge:
    """Compares models on the same bins."""

    def __init__(self, values: Array, support: Support, rows: TrainingRows) -> None:
        self._values = values
        self._support = support
        self._rows = rows
        self._deviances: dict[ConditionalQuantiles, float] = {}

    def deviance(self, model: ConditionalQuantiles) -> float:
        if model not in self._deviances:
            # deviance = -2 sum(log(P(the row's bin))), from the latent numbers at the bins' edges
            bins = self._support.bins[:, None]
            if isinstance(model.link, DiscreteLink):
                cuts = model.link.cuts
            else:
                cuts = replace(model.link, whole=False).latents(self._support.edges).high
            bounds = np.r_[-np.inf, cuts, np.inf]
            at = model.position([column[:, None] for column in self._rows.parents])
            probabilities = normal_mass(
                model.noise_at(at, bounds[bins]), model.noise_at(at, bounds[bins + 1])
            )
            self._deviances[model] = -2 * float(
                self._rows.counts @ np.log(probabilities[:, 0] + 1e-9)
            )
        return self._deviances[model]

    def penalised(self, candidate: _Candidate) -> float:
        return self.deviance(candidate.model) + 3 * candidate.n_weights

    def better(self, simple: _Candidate, other: _Candidate) -> _Candidate:
        saved = self.penalised(simple) - self.penalised(other)
        needed = max(cost(0, self._rows.size), _WORTHWHILE * self._rows.size)
        return other if saved > needed else simple

    def with_best_shape(
        self, candidate: _Candidate, grouping: tuple[int, Array] | None
    ) -> _Candidate:
        """Return the candidate with the residuals' own shape, if that is better."""
        best = candidate
        # Residuals that were drawn lean towards the shape that they were drawn under.
        for _ in range(4 if self._support.has_heaps else 1):
            shape, n_weights = fit_shape(best.model, self._values, self._rows, grouping)
            shaped = _Candidate(
                replace(best.model, shape=shape),
                best.n_weights - best.in_shape + n_weights,
                n_weights,
            )
            if self.better(best, shaped) is best:
                break
            best = shaped
        return best


def _without_idle_bounds(
    model: ConditionalQuantiles, values: Array, rows: TrainingRows
) -> ConditionalQuantiles:
    """Drop a floor or ceiling that no mix of the parents' values comes near: a sum is quicker."""
    link = model.link
    if not isinstance(link, ContinuousLink) or len(link.knots) > 2:
        return model
    parents = [column[:, None] for column in rows.parents]
    at = model.position(parents)
    residuals = (values[:, None] - at.location) / at.spread * np.max(at.spread)
    effects = [effect(*(parents[i] for i in places)) for places, effect in model.location.effects]
    least = model.location.intercept + sum(map(np.min, effects)) + 1.5 * residuals.min()
    most = model.location.intercept + sum(map(np.max, effects)) + 1.5 * residuals.max()
    lowest = -np.inf if least > link.lowest else link.lowest
    highest = np.inf if most < link.highest else link.highest
    return replace(model, link=replace(link, lowest=lowest, highest=highest))
