"""A number given by its conditional quantiles: ``link(location + spread * shape(noise))``.

The noise is standard normal, and every step rises with it. The fit tries least squares on the
values, least squares on their logarithm, and an ordered probit, for a count also on a Poisson mean.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ...runtime.arrays import Array, as_columns, count_up, distinct_rows, take_runs
from ...runtime.parallel import one_blas_thread
from ...runtime.searching import search_sorted
from ...tables.domains import Domain
from ..candidates import Candidate, Fittable, TrainingData, better
from ..formulas import Value, apply, total, weighted_sum
from ..mechanism import (
    NEGLIGIBLE,
    Branches,
    ClosedMean,
    Mechanism,
    NoiseEvidence,
    Part,
    RankPreserving,
    same_names,
)
from ..normal import masses_of_parts, normal_between, normal_mass, within_reach
from ..regression.blocks import Basis
from ..regression.counts import CountFit, fit_count
from ..regression.effects import SumOfEffects
from ..regression.least_squares import (
    fit_location,
    fit_log_spread,
    refit_location,
    refit_log_spread,
)
from ..regression.links import ContinuousLink, DiscreteLink, Link, identity_link, log_link
from ..regression.ordinal import OrdinalFit, fit_ordinal, ordinal_link
from ..regression.selection import Fit
from ..regression.shapes import (
    NODE_WEIGHTS,
    NODES,
    Grouping,
    NoiseShape,
    fit_shape,
    groupings_in,
    normal_shape,
    uniform_for_rows,
)
from ..regression.support import Support
from ..thresholds import FITTING
from .additive import Additive, widened

_ROWS_AT_ONCE = 2_000
# A heap of a continuous number is integrated at this many points for each unit of probability.
_HEAP_POINTS = 256
_MIN_HEAP_POINTS = 4


class Position(NamedTuple):
    """All that the parents decide. `lines` says which line of the shape's table holds."""

    location: Value
    spread: Value
    lines: Value


class _Parameters(NamedTuple):
    """The fitted fields, which a saved file holds as one part."""

    location: SumOfEffects
    link: Link
    shape: NoiseShape
    log_spread: SumOfEffects | None
    spread_bounds: tuple[float, float]


@dataclass(eq=False)
class Quantile(Fittable, RankPreserving, ClosedMean):
    """A number whose noise is its rank among people with the same parents.

    A count or a heap leaves that rank in an interval.
    """

    parent_domains: Sequence[Domain]
    domain: Domain
    location: SumOfEffects
    link: Link
    shape: NoiseShape
    log_spread: SumOfEffects | None = None
    #: The logarithm of the spread is kept within what the data showed.
    spread_bounds: tuple[float, float] = (-np.inf, np.inf)

    smooth = True
    n_branches = 3

    def __post_init__(self) -> None:
        self.effects = self.location
        self.mean_is_cheap = self.is_linear
        self.outcomes = self.link.outcomes if isinstance(self.link, DiscreteLink) else None

    @property
    def is_linear(self) -> bool:
        """Whether the link changes nothing."""
        return isinstance(self.link, ContinuousLink) and self.link.is_identity

    @property
    def only_shifts(self) -> bool:
        """Whether the parents move the location alone, and neither the spread nor the shape."""
        return self.log_spread is None and self.shape.parent is None

    # Storing and describing.

    @classmethod
    def parts(cls) -> Sequence[Part]:
        def build(parents: Sequence[Domain], domain: Domain, fitted: _Parameters) -> Quantile:
            return cls(parents, domain, *fitted)

        fields = same_names("parent_domains domain") | {"quantiles": "_parameters"}
        return (
            Part("ranked number", cls, fields, build),
            Part("quantiles", _Parameters, same_names(" ".join(_Parameters._fields))),
            Part("discrete link", DiscreteLink, same_names("cuts outcomes")),
            Part(
                "continuous link", ContinuousLink, same_names("knots values lowest highest whole")
            ),
            Part("noise shape", NoiseShape, same_names("table parent cuts")),
        )

    @property
    def _parameters(self) -> _Parameters:
        return _Parameters(
            self.location, self.link, self.shape, self.log_spread, self.spread_bounds
        )

    def describe(self, parents: Sequence[str]) -> dict[str, str]:
        return {
            "kind": self.link.describe(),
            "terms": self.location.describe(parents),
            "spread": "" if self.log_spread is None else self.log_spread.describe(parents),
            "shape": "" if self.shape.parent is None else str(parents[self.shape.parent]),
        }

    # The distribution.

    def position(self, parents: Sequence[Value]) -> Position:
        """Return the location, the spread and the shape's line."""
        spread = 1.0 if self.log_spread is None else apply(self._spread, self.log_spread(parents))
        return Position(self.location(parents), spread, self.shape.lines(parents))

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        at = self.position(parents)
        shaped = apply(self.shape, at.lines, noise[0])
        latent = apply(total, at.location, apply(np.multiply, at.spread, shaped))
        return latent if self.is_linear else apply(self.link, latent)

    def mean(self, parents: Sequence[Value]) -> Value:
        """Return the mean: exactly where the link is straight or discrete, else by quadrature."""
        at = self.position(parents)
        if not self.is_linear:
            return apply(self._mean, *at)
        mean_noise = apply(self.shape.means.take, at.lines)
        return apply(total, at.location, apply(np.multiply, at.spread, mean_noise))

    def probabilities(self, parents: Sequence[Value]) -> Value:
        return apply(self._probabilities, *self.position(parents))

    def normal_scores(self, parents: Sequence[Array], points: Array) -> Array:
        return self._noise_at(self.position(parents), self.link.latent_at(points))

    def _spread(self, logarithm: Array) -> Array:
        return np.asarray(np.exp(np.clip(logarithm, *self.spread_bounds)))

    def _noise_at(self, at: Position, latent: Array) -> Array:
        """Return the noise that gives a latent number."""
        return self.shape.inverse(at.lines, (latent - at.location) / at.spread)

    def _probabilities(self, *at: Array) -> Array:
        assert isinstance(self.link, DiscreteLink)
        position = Position(*np.broadcast_arrays(*map(np.atleast_2d, at)))
        below = ndtr(self._noise_at(position, self.link.cuts[:, None, None]))
        return np.asarray(np.diff(below, axis=0, prepend=0, append=1))

    def _mean(self, *at: Array) -> Array:
        columns, shape = as_columns(at)
        means = np.empty(math.prod(shape))
        for start in range(0, len(means), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            part = Position(*(column[rows] for column in columns))
            if isinstance(self.link, DiscreteLink):
                means[rows] = weighted_sum(self.link.outcomes, self._probabilities(*part))[:, 0]
            else:
                latent = part.location + part.spread * self.shape(part.lines, NODES)
                means[rows] = (self.link.unrounded(latent) * NODE_WEIGHTS).sum(axis=1)
        return means.reshape(shape)

    # The posterior of the noise.

    def recover(self, parents: Sequence[Array], value: Array) -> NoiseEvidence:
        at = self.position(parents)
        lowest, highest, excess = self.link.latents(value)
        low, high = within_reach(self._noise_at(at, lowest), self._noise_at(at, highest))
        return NoiseEvidence([low, high, excess], np.isfinite(low), loose=low < high)

    def normal_bounds(self, parents: Sequence[Array], value: Array) -> tuple[Array, Array]:
        low, high, _ = self.recover(parents, value).values
        return low, high

    def branch(self, parents: Sequence[Array], evidence: Sequence[Array]) -> Branches:
        columns = np.broadcast_arrays(*evidence, *self.position(parents))
        low, high, excess, *position = (column[:, 0] for column in columns)  # each (n_rows,)
        if isinstance(self.link, DiscreteLink):
            return self._outcomes_reached(self.link, Position(*position), low, high, excess)
        return self._at_even_ranks(Position(*position), low, high, excess)

    def _outcomes_reached(
        self, link: DiscreteLink, at: Position, low: Array, high: Array, excess: Array
    ) -> Branches:
        """Return the outcomes that noise between `low` and `high` gives, exactly."""
        lowest, highest = (
            search_sorted(link.cuts, at.location + at.spread * self.shape(at.lines, end), "right")
            for end in (low, high)
        )
        counts = np.maximum(highest - lowest, 0) + 1  # (n_rows,)
        rows, outcome_index = count_up(counts)  # each (n_branches,)
        outcome_index += lowest[rows]

        # The cuts split a row's interval into a part for each outcome. Each part ends where the
        # next starts, and the last with the interval.
        later = np.flatnonzero(outcome_index > lowest[rows])
        split = rows[later]
        at_cuts = self._noise_at(
            Position(*(column[split] for column in at)), link.bounds[outcome_index[later]]
        )
        starts = low[rows]
        starts[later] = np.clip(at_cuts, low[split], high[split])
        masses = masses_of_parts(starts, high, counts)

        # P(outcome) = (Φ(end) - Φ(start)) / (Φ(high) - Φ(low)), or 1 where it is the only one.
        whole_mass = np.maximum(np.bincount(rows, masses), 1e-300)[rows]
        probabilities = np.where(counts[rows] == 1, 1, masses / whole_mass)
        values = link.outcomes[outcome_index] + excess[rows]
        is_kept = probabilities > NEGLIGIBLE
        return Branches(rows[is_kept], values[is_kept], probabilities[is_kept])

    def _at_even_ranks(self, at: Position, low: Array, high: Array, excess: Array) -> Branches:
        """Return the values at equally likely points of the interval (the midpoint rule)."""
        # A person's many cases share one interval, whose points are worked out once.
        index, inverse = distinct_rows([low, high, at.lines], len(low))
        counts, points = self._even_points(low[index], high[index], at.lines[index])
        rows, point_index = take_runs(counts, inverse)  # each (n_points,)
        latent = at.location[rows] + at.spread[rows] * points[point_index]
        values = self.link(latent) + excess[rows]

        # Neighbouring points that give the same value make one branch.
        is_new = np.ones(len(rows), dtype=bool)
        is_new[1:] = (rows[1:] != rows[:-1]) | (values[1:] != values[:-1])
        starts = np.flatnonzero(is_new)
        probabilities = np.diff(starts, append=len(rows)) / counts[inverse[rows[starts]]]
        return Branches(rows[starts], values[starts], probabilities)

    def _even_points(self, low: Array, high: Array, lines: Array) -> tuple[Array, Array]:
        """Return how many points each interval gets, and ``shape(noise)`` at all of them."""
        wanted = np.ceil(normal_mass(low, high) * _HEAP_POINTS)
        counts = np.maximum(wanted, _MIN_HEAP_POINTS).astype(np.intp)
        intervals, ranks = count_up(counts)
        noise = normal_between(low[intervals], high[intervals], (ranks + 0.5) / counts[intervals])
        return counts, self.shape(lines[intervals], noise)

    # The fit.

    @classmethod
    def candidates(cls, data: TrainingData) -> Iterator[Candidate[Quantile]]:
        if data.domain.labels is None and not data.is_zero_or_one:
            yield fit_quantiles(data)

    def fit(self, data: TrainingData) -> Quantile:
        return fit_quantiles(data).mechanism

    def simplified(self, data: TrainingData) -> Mechanism:
        """Return an `Additive` if the link is the identity and the noise is homoscedastic."""
        if self.is_linear and self.only_shifts:
            return Additive.around(self.location, data, self.location.n_weights)
        return self


@dataclass(frozen=True, eq=False)
class _Candidate(Candidate[Quantile]):
    #: How many of the weights are the shape's.
    n_shape_weights: int = 0


@one_blas_thread()
def fit_quantiles(data: TrainingData, *, monotone: bool = False) -> Candidate[Quantile]:
    """Return the simplest model that fits. With `monotone`, a parent only shifts it, linearly."""
    support = data.support
    basis = Basis(data.parents, data.parent_domains, straight=True) if monotone else data.basis
    location = fit_location(data.values, data.rows, basis)
    untransformed = partial(
        _by_least_squares, data, data.values, location, basis, identity_link(support)
    )
    if support is None:
        return untransformed(with_spread=False)
    uniform = uniform_for_rows(data.values, data.rows, data.parent_domains)
    with_best_shape = partial(_with_best_shape, support=support, uniform=uniform)

    with_spread = not monotone
    probit = None
    if len(support.lows) > 1:
        probit, spread_gain = _by_ordered_probit(data, support, basis, with_spread)
    best = with_best_shape(untransformed(with_spread=False))
    if probit is not None and support.has_heaps:
        # Skip the slow search for heteroscedasticity if the probit is too far ahead to catch.
        lead = best.penalised_deviance - probit.penalised_deviance
        n_rows = max(data.rows.size, FITTING.min_rows_for_a_lead)
        with_spread &= lead < 2 * spread_gain + FITTING.clear_lead_per_row * n_rows
    if with_spread:
        best = with_best_shape(untransformed(with_spread=True))
    best_untransformed = best

    if (
        not (support.discrete or support.has_heaps)
        and 0 < 3 * data.values.min() < data.values.max()
    ):
        logs = np.log(data.values)
        location = fit_location(logs, data.rows, basis)
        logarithmic = _by_least_squares(data, logs, location, basis, log_link(support), with_spread)
        best = _better_or_simpler(best, with_best_shape(logarithmic))
    if probit is not None:
        # Heaps and bounds bias least squares, so there it is not preferred for being simpler.
        best = _least_deviance(best, probit) if support.has_heaps else better(best, probit)
    if support.is_count and len(basis.main) > 1 and not (monotone or _is_plain(best)):
        best = _better_or_simpler(best, _by_poisson_index(data, support, basis))

    # A transformation can mimic shapes that differ between groups, so try those without it too.
    is_transformed = best is not best_untransformed and not support.has_heaps
    starts = [best, best_untransformed] if is_transformed else [best]
    groupings = [] if monotone else list(groupings_in(data.parents, data.parent_domains))
    shaped = [with_best_shape(start, grouping) for start in starts for grouping in groupings]
    chosen = better(best, _least_deviance(*shaped)) if shaped else best
    return replace(
        chosen,
        mechanism=_without_inactive_bounds(chosen.mechanism, data),
        refit=lambda other: _without_inactive_bounds(chosen.refit(other), data),
    )


def _least_deviance(*candidates: _Candidate) -> _Candidate:
    return min(candidates, key=lambda candidate: candidate.penalised_deviance)


def _better_or_simpler(best: _Candidate, logarithmic: _Candidate) -> _Candidate:
    """Where more terms only mimic a logarithm, that needs no clear lead."""
    if logarithmic.n_weights < best.n_weights:
        return _least_deviance(best, logarithmic)
    return better(best, logarithmic)


def _is_plain(candidate: _Candidate) -> bool:
    """Return whether a fit needed no interaction and no spread."""
    effects = candidate.mechanism.location.effects
    return candidate.mechanism.only_shifts and all(len(places) == 1 for places, _ in effects)


def _by_least_squares(
    data: TrainingData, latent: Array, location: Fit, basis: Basis, link: Link, with_spread: bool
) -> _Candidate:
    """Finish a fit of the `location` of the latent numbers that the link turns into values."""
    rows = data.rows
    residuals = latent - location.predictions
    is_noisy = residuals.std() > 1e-6 * latent.std()
    spread = fit_log_spread(residuals, rows, basis) if with_spread and is_noisy else None
    # Weighted least squares: each row counts by the inverse of its variance.
    precision = np.ones(len(latent))
    if spread is not None:
        precision = np.exp(-2 * np.clip(spread.predictions, -2, 2))
        precision /= precision.mean()
        location = fit_location(latent, rows.with_counts(rows.counts * precision), basis, location)
        spread = fit_log_spread(latent - location.predictions, rows, basis)

    def mechanism_of(location: Fit, spread: Fit | None, weights: Array) -> Quantile:
        residuals = latent - location.predictions
        if spread is not None:
            residuals = residuals / np.exp(spread.predictions)
        errors = widened(residuals, len(location.weights))
        sd = max(math.sqrt(np.average(errors**2, weights=weights)), 1e-9 * (latent.std() or 1))
        return _assembled(data, location, spread, link, normal_shape(sd))

    def refit(other: TrainingData) -> Quantile:
        again = refit_location(latent, rows.with_counts(other.weights * precision), location)
        new_spread = spread and refit_log_spread(latent - again.predictions, other.rows, spread)
        return mechanism_of(again, new_spread, other.weights)

    mechanism = mechanism_of(location, spread, data.weights)
    return _Candidate(mechanism, data, _n_weights(location, spread), refit)


def _by_ordered_probit(
    data: TrainingData, support: Support, basis: Basis, with_spread: bool
) -> tuple[_Candidate, float]:
    """Return the candidate, and the deviance that its spread saves."""

    def mechanism_of(fit: OrdinalFit) -> Quantile:
        link = ordinal_link(fit, support)
        return _assembled(data, fit.location, fit.log_spread, link, normal_shape(1))

    fit, refit = fit_ordinal(support, data.rows, basis, with_spread)
    n_weights = _n_weights(fit.location, fit.log_spread) + len(fit.cuts) - 2
    if not support.discrete:
        # It is fitted on the bins that it is judged on, and least squares on the exact values. So
        # each of its weights gains more by chance, by the share of the noise that a bin hides.
        n_weights += round(len(fit.location.weights) * fit.hidden_variance)
    candidate = _Candidate(
        mechanism_of(fit), data, n_weights, lambda other: mechanism_of(refit(other.weights))
    )
    return candidate, fit.spread_gain


def _by_poisson_index(data: TrainingData, support: Support, basis: Basis) -> _Candidate:
    def mechanism_of(fit: CountFit) -> Quantile:
        location, spread = fit.probit.location, fit.probit.log_spread
        on_the_index = _assembled(
            data, location, spread, ordinal_link(fit.probit, support), normal_shape(1)
        )
        log_spread = None if spread is None else fit.of_parents(spread)
        return replace(on_the_index, location=fit.of_parents(location), log_spread=log_spread)

    fit, refit = fit_count(data.values, support, data.rows, basis)
    n_weights = _n_weights(fit.log_mean, fit.probit.log_spread) + len(fit.probit.cuts) - 1
    return _Candidate(mechanism_of(fit), data, n_weights, lambda x: mechanism_of(refit(x.rows)))


def _assembled(
    data: TrainingData, location: Fit, spread: Fit | None, link: Link, shape: NoiseShape
) -> Quantile:
    mechanism = Quantile(tuple(data.parent_domains), data.domain, location.function(), link, shape)
    if spread is None:
        return mechanism
    bounds = spread.predictions.min() - 0.5, spread.predictions.max() + 0.5
    return replace(mechanism, log_spread=spread.function(), spread_bounds=bounds)


def _n_weights(location: Fit, spread: Fit | None) -> int:
    return len(location.weights) + (0 if spread is None else len(spread.weights) - 1)


def _with_best_shape(
    candidate: _Candidate, grouping: Grouping | None = None, *, support: Support, uniform: Array
) -> _Candidate:
    """Return the candidate with its residuals' own shape, if that is better."""
    # A heap's residuals are imputed under the current shape, so iterate, as in stochastic EM.
    for _ in range(4 if support.has_heaps else 1):
        shaped = _with_own_shape(candidate, grouping, uniform)
        if better(candidate, shaped) is candidate:
            break
        candidate = shaped
    return candidate


def _with_own_shape(start: _Candidate, grouping: Grouping | None, uniform: Array) -> _Candidate:
    """Fit the residuals' shape. Where a value leaves its residual open, `uniform` picks one."""

    def reshaped(mechanism: Quantile, data: TrainingData) -> tuple[Quantile, int]:
        parents = data.parent_columns
        noise = normal_between(*mechanism.normal_bounds(parents, data.values[:, None]), uniform)
        residuals = mechanism.shape(mechanism.shape.lines(parents), noise)[:, 0]
        shape, n_weights = fit_shape(residuals, data.rows, grouping)
        return replace(mechanism, shape=shape), n_weights

    def refit(other: TrainingData) -> Quantile:
        return reshaped(start.refit(other), other)[0]

    mechanism, n_shape_weights = reshaped(start.mechanism, start.data)
    n_weights = start.n_weights - start.n_shape_weights + n_shape_weights
    return _Candidate(mechanism, start.data, n_weights, refit, n_shape_weights=n_shape_weights)


def _without_inactive_bounds(mechanism: Quantile, data: TrainingData) -> Quantile:
    """Drop a bound that no combination of parents comes near, so that the model is additive."""
    link, location = mechanism.link, mechanism.location
    if not isinstance(link, ContinuousLink) or len(link.knots) > 2:
        return mechanism
    parents = data.parent_columns
    at = mechanism.position(parents)
    residuals = (data.values[:, None] - at.location) / at.spread * np.max(at.spread)
    effects = [effect(*(parents[i] for i in places)) for places, effect in location.effects]
    least = location.intercept + sum(map(np.min, effects)) + 1.5 * residuals.min()
    most = location.intercept + sum(map(np.max, effects)) + 1.5 * residuals.max()
    lowest = -np.inf if least > link.lowest else link.lowest
    highest = np.inf if most < link.highest else link.highest
    return replace(mechanism, link=replace(link, lowest=lowest, highest=highest))
