"""Choose a number's distribution given its parents.

Three models are tried: least squares on the values, least squares on their logarithm, and an
ordered probit. They are compared by the probability that they give each row's bin.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Array
from ...runtime.blas import one_blas_thread
from ...tables.domains import Domain
from ..mechanisms.links import ContinuousLink, DiscreteLink, Link
from ..mechanisms.normal import normal_mass
from ..mechanisms.quantiles import ConditionalQuantiles, NoiseShape, Position
from .blocks import Choices
from .least_squares import fit_location, fit_log_spread, refit_location, refit_log_spread
from .ordinal import OrdinalFit, fit_ordinal, ordinal_link
from .searched import Searched
from .selection import Fit, TrainingRows, cost
from .shapes import fit_shape, grouping_parents, normal_shape, uniform_for_rows
from .support import Support, find_support

# Another model replaces a simpler one only if it saves this much deviance a row.
_WORTHWHILE = 0.01
# A lead of this much deviance a row, on at least so many rows, is more than a spread can save.
_CLEAR_LEAD = 0.1
_MANY_ROWS = 5_000
# A value lies in a gap if it is further than so many standard deviations from every bin.
_MARGIN_OF_A_GAP = 0.25


class _Candidate(NamedTuple):
    model: ConditionalQuantiles
    #: Fits the same terms and kind of shape to the rows with other counts.
    refit: Callable[[TrainingRows], ConditionalQuantiles]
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
) -> Searched[ConditionalQuantiles]:
    """Return the simplest model that fits. With `rising`, one parent only moves it, in a line."""
    rows = TrainingRows(parents, weights)
    choices = Choices(parents, domains, straight=rising)
    support = find_support(values)
    location = fit_location(values, rows, choices)
    by_least_squares = partial(
        _by_least_squares, values, location, rows, choices, _identity(support)
    )
    if support is None:
        return _searched(by_least_squares(with_spread=False), rows)
    judge = _Judge(values, support, rows, uniform_for_rows(values, rows, domains))
    ordinal = None
    with_spread = not rising
    if len(support.lows) > 1:
        ordinal, saved_by_spread = _by_ordered_probit(support, rows, choices, with_spread)
    best = judge.with_best_shape(by_least_squares(with_spread=False), None)
    if ordinal is not None and support.has_heaps:
        # The search for a spread is slow, and cannot make up for a large lead.
        lead = judge.penalised(best) - judge.penalised(ordinal)
        with_spread &= lead < 2 * saved_by_spread + _CLEAR_LEAD * max(rows.size, _MANY_ROWS)
    if with_spread:
        best = judge.with_best_shape(by_least_squares(with_spread=True), None)
    plain = best
    if not (support.discrete or support.has_heaps) and 0 < 3 * values.min() < values.max():
        logarithms = np.log(values)
        location = fit_location(logarithms, rows, choices)
        logarithmic = _by_least_squares(
            logarithms, location, rows, choices, _logarithm(support), with_spread
        )
        best = judge.better(best, judge.with_best_shape(logarithmic, None))
    # Least squares is biased by heaps and bounds, so there it gets no head start.
    if ordinal is not None and support.has_heaps:
        best = min(best, ordinal, key=judge.penalised)
    elif ordinal is not None:
        best = judge.better(best, ordinal)
    # A transformation may have won only by standing in for shapes that differ between groups.
    starts = [best] if best is plain or support.has_heaps else [best, plain]
    groupings = [] if rising else list(grouping_parents(parents, domains))
    shaped = [judge.with_best_shape(start, grouping) for start in starts for grouping in groupings]
    best = judge.better(best, min(shaped, key=judge.penalised, default=best))
    return _searched(best, rows).then(lambda model: _without_idle_bounds(model, values, rows))


def _searched(best: _Candidate, rows: TrainingRows) -> Searched[ConditionalQuantiles]:
    return Searched(best.model, lambda weights: best.refit(rows.with_counts(weights)))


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
    latent: Array,
    location: Fit,
    rows: TrainingRows,
    choices: Choices,
    link: Link,
    with_spread: bool,
) -> _Candidate:
    """Finish a fit of the `location` of the latent numbers that the link turns into values."""
    residuals = latent - location.design @ location.weights
    noisy = residuals.std() > 1e-6 * latent.std()
    spread = fit_log_spread(residuals, rows, choices) if with_spread and noisy else None
    # Weighted least squares: each row counts by the inverse of its variance.
    precision = np.ones(len(latent))
    if spread is not None:
        precision = np.exp(-2 * np.clip(spread.design @ spread.weights, -2, 2))
        precision /= precision.mean()
        location = fit_location(
            latent, rows.with_counts(rows.counts * precision), choices, location
        )
        spread = fit_log_spread(latent - location.design @ location.weights, rows, choices)

    def model_of(location: Fit, spread: Fit | None, rows: TrainingRows) -> ConditionalQuantiles:
        residuals = latent - location.design @ location.weights
        if spread is not None:
            residuals = residuals / np.exp(spread.design @ spread.weights)
        errors = widened(residuals, len(location.weights))
        sd = math.sqrt(np.average(errors**2, weights=rows.counts))
        return _model(location, spread, link, normal_shape(max(sd, 1e-9 * (latent.std() or 1))))

    def refit(rows: TrainingRows) -> ConditionalQuantiles:
        again = refit_location(latent, rows.with_counts(rows.counts * precision), location)
        residuals = latent - again.design @ again.weights
        return model_of(again, spread and refit_log_spread(residuals, rows, spread), rows)

    return _Candidate(model_of(location, spread, rows), refit, _n_weights(location, spread))


def _by_ordered_probit(
    support: Support, rows: TrainingRows, choices: Choices, with_spread: bool
) -> tuple[_Candidate, float]:
    """Return the candidate, and the deviance that its spread saves."""

    def model_of(fit: OrdinalFit) -> ConditionalQuantiles:
        return _model(fit.location, fit.log_spread, ordinal_link(fit, support), normal_shape(1))

    searched = fit_ordinal(support, rows, choices, with_spread)
    fit = searched.model
    n_weights = _n_weights(fit.location, fit.log_spread) + len(fit.cuts) - 2
    found = _Candidate(model_of(fit), lambda x: model_of(searched.refit(x.counts)), n_weights)
    return found, fit.saved_by_spread


def _model(
    location: Fit, spread: Fit | None, link: Link, shape: NoiseShape
) -> ConditionalQuantiles:
    model = ConditionalQuantiles(location.function(), link, shape)
    if spread is None:
        return model
    seen = spread.design @ spread.weights
    bounds = seen.min() - 0.5, seen.max() + 0.5
    return replace(model, log_spread=spread.function(), spread_bounds=bounds)


def _n_weights(location: Fit, spread: Fit | None) -> int:
    return len(location.weights) + (0 if spread is None else len(spread.weights) - 1)


class _Judge:
    """Compares models on the same bins."""

    def __init__(self, values: Array, support: Support, rows: TrainingRows, uniform: Array) -> None:
        self._values = values
        self._uniform = uniform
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
            deviance = -2 * float(self._rows.counts @ np.log(probabilities[:, 0] + 1e-9))
            # A value where none of n rows lies has a probability under 1 / n, and costs as much.
            in_gaps = 2 * math.log(self._rows.size) * self._expected_in_gaps(model, at)
            self._deviances[model] = deviance + in_gaps
        return self._deviances[model]

    def _expected_in_gaps(self, model: ConditionalQuantiles, at: Position) -> float:
        """Return how many people a model puts between a code and the real values, or the like."""
        if isinstance(model.link, DiscreteLink):
            return 0.0
        unrounded = replace(model.link, whole=False)
        n_people = 0.0
        for ends in self._support.gaps(margin=_MARGIN_OF_A_GAP * self._values.std()):
            start, end = (model.noise_at(at, x) for x in unrounded.latents(ends[:, None]).high)
            n_people += float(self._rows.counts @ normal_mass(start, end)[:, 0])
        return n_people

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
            shaped = _with_own_shape(best, self._values, self._rows, self._uniform, grouping)
            if self.better(best, shaped) is best:
                break
            best = shaped
        return best


def _with_own_shape(
    start: _Candidate,
    values: Array,
    rows: TrainingRows,
    uniform: Array,
    grouping: tuple[int, Array] | None,
) -> _Candidate:
    """Return a candidate with the shape that its residuals have."""

    def refit(rows: TrainingRows) -> ConditionalQuantiles:
        model = start.refit(rows)
        return replace(model, shape=fit_shape(model, values, rows, uniform, grouping)[0])

    shape, in_shape = fit_shape(start.model, values, rows, uniform, grouping)
    n_weights = start.n_weights - start.in_shape + in_shape
    return _Candidate(replace(start.model, shape=shape), refit, n_weights, in_shape)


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
