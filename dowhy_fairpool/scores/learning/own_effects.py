"""Each column's effect on the target in a fit with no budget and no constraint, and its error.

An effect is a partial dependence (Friedman 2001): the mean score if everyone had one value. It is
in log odds, or in standard deviations of a numeric target.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import linalg, stats

from ...evidence.thresholds import CHECKING
from ...models.regression.blocks import Basis, Block, sum_of_effects
from ...models.regression.effects import SumOfEffects, Surface
from ...models.regression.least_squares import fit_location
from ...models.regression.logistic import select_logits
from ...models.regression.selection import TrainingRows
from ...runtime.arrays import Array
from .constraints import ranks_of_labels
from .features import Examples, Features
from .objective import Objective
from .terms import Terms
from .thresholds import LEARNING

# A number of more values is summarised at so many quantiles.
_MAX_LEVELS = 100


@dataclass(frozen=True, eq=False)
class Levels:
    """A column's values, from low to high if they have an order, and their shares of the people."""

    values: Array
    shares: Array
    has_order: bool

    @classmethod
    def of(cls, examples: Examples, place: int) -> Levels:
        """Return the levels of one of the examples' columns."""
        values, inverse = np.unique(examples.columns[place], return_inverse=True)
        shares = np.bincount(inverse, examples.weights) / examples.weights.sum()
        domain = examples.domains[place]
        if domain.labels is not None:
            ranks = ranks_of_labels(domain)
            order = domain.order if ranks is None else np.argsort(ranks)
            order = np.searchsorted(values, order[np.isin(order, values)])
            return cls(values[order], shares[order], has_order=ranks is not None)
        if len(values) > _MAX_LEVELS:
            middles = (np.arange(_MAX_LEVELS) + 0.5) / _MAX_LEVELS
            picks, counts = np.unique(np.searchsorted(shares.cumsum(), middles), return_counts=True)
            values, shares = values[picks], counts / _MAX_LEVELS
        return cls(values, shares, has_order=True)

    def centred(self, effects: Array) -> Array:
        """Return effects of shape ``(..., n_levels)``, less their mean over people."""
        return np.asarray(effects - (effects @ self.shares)[..., None])

    def covariance(self, first: Array, second: Array) -> float:
        """Return that of two centred effects of shape ``(n_logits, n_levels)``, over people."""
        return float(((first * second) @ self.shares).mean())

    def size_of(self, effects: Array) -> float:
        """Return a centred effect's standard deviation among people."""
        return float(np.sqrt(self.covariance(effects, effects)))

    def spread_of(self, differences: Array) -> float:
        """Return the standard deviation that is due to some pairs of levels, each counted once."""
        return float(np.sqrt((differences**2 @ self.shares @ self.shares).mean()))

    def trend(self, effects: Array) -> float:
        """Return the correlation of a centred effect with the levels' order, or 0 with none."""
        if not self.has_order or len(effects) > 1:
            return 0.0
        ranks = self.centred(self.shares.cumsum() - self.shares / 2)
        spreads = np.sqrt(self.covariance(effects, effects) * self.covariance(ranks, ranks))
        return self.covariance(effects, ranks) / spreads if spreads else 0.0


@dataclass(frozen=True, eq=False)
class OwnEffect:
    """One column's effect."""

    levels: Levels
    #: Gives the effect at any values, with shape ``(n_logits, n_values)``.
    at: Callable[[Array], Array]
    #: The sampling covariance of `effects`, with shape ``(n_logits, n_levels, n_levels)``.
    covariance: Array

    @cached_property
    def effects(self) -> Array:
        """The centred effect at each level."""
        return self.levels.centred(self.at(self.levels.values))

    @property
    def size(self) -> float:
        """The effect's standard deviation among people."""
        return self.levels.size_of(self.effects)

    @cached_property
    def error(self) -> float:
        """The root mean square of the effect's standard errors."""
        variances = np.diagonal(self.covariance, axis1=1, axis2=2) @ self.levels.shares
        return float(np.sqrt(max(variances.mean(), 0)))

    @cached_property
    def is_clear(self) -> bool:
        """Whether the size is beyond chance, by a scaled chi-square (Satterthwaite 1946)."""
        if not self.error:
            return self.size > 0
        shares = self.levels.shares
        half_variance = (self.covariance**2 @ shares @ shares).sum() / len(self.covariance) ** 2
        freedom = self.error**4 / half_variance
        statistic = freedom * (self.size / self.error) ** 2
        return bool(stats.chi2.sf(statistic, freedom) < LEARNING.clear_p_value)

    @cached_property
    def _clear_rises(self) -> Array:
        """By logit and pair of levels, whether the effect is clearly higher at the second."""
        variances = np.diagonal(self.covariance, axis1=1, axis2=2)
        of_pairs = variances[:, :, None] + variances[:, None, :] - 2 * self.covariance
        errors = np.sqrt(np.maximum(of_pairs, 0))
        return np.asarray(rises(self.effects) > CHECKING.clear_errors * errors)

    @cached_property
    def direction(self) -> int:
        """1 or -1 if the effect rises or falls with the levels, and 0 if it turns back."""
        direction = int(np.sign(self.levels.trend(self.effects)))
        backwards = (np.tril if direction > 0 else np.triu)(self._clear_rises)
        # A dip in a thin tail is no reason to let a score hold good values against people.
        dip = self.levels.spread_of(rises(self.effects) * backwards)
        return 0 if dip > LEARNING.min_turning_back * self.size else direction

    @property
    def clear_rises(self) -> Array:
        """By logit and pair of levels, whether a score must not be lower at the second."""
        if not self.direction:
            return self._clear_rises
        return np.asarray((np.triu if self.direction > 0 else np.tril)(self._clear_rises))

    @property
    def largest_supported(self) -> float:
        """The size beyond which an effect in a score is inflated."""
        return LEARNING.max_inflation * (self.size + self.error)


def rises(effects: Array) -> Array:
    """Return, by logit and pair of levels, how much higher an effect is at the second."""
    return np.asarray(effects[:, None, :] - effects[:, :, None])


class OwnEffects:
    """What the rows say of some features. Twins change the columns at the `moving` places."""

    def __init__(
        self, examples: Examples, features: Features, moving: Collection[int] = ()
    ) -> None:
        self.examples = examples.for_ranking()
        self.features = features
        self.moving = moving

    @cached_property
    def basis(self) -> Basis:
        """The candidate blocks."""
        return Basis(self.examples.columns, self.examples.domains)

    @cached_property
    def supported(self) -> list[Block]:
        """The blocks that the default fit chooses."""
        return _selected_blocks(self.examples, self.basis)

    @cached_property
    def supported_if_fair(self) -> list[Block]:
        """Those that it chooses without the moving columns, if there are any."""
        if not self.moving:
            return []
        examples = self.examples
        columns = [x * (place not in self.moving) for place, x in enumerate(examples.columns)]
        basis = Basis(columns, examples.domains)
        return _selected_blocks(examples._replace(columns=columns), basis) if basis.main else []

    @cached_property
    def scores(self) -> Array:
        """The fit's centred scores for the examples, with shape ``(n_logits, n_rows)``."""
        return centred_scores(self._fit.function, self.examples)

    @cached_property
    def by_place(self) -> dict[int, OwnEffect]:
        """Each column's effect.

        A fair column may act through moving ones, and stands in for them as far as a budget leaves
        them out. So its effect without them counts, if that is clear and larger, and its direct
        effect is not clearly the opposite.
        """
        effects = {place: self._fit.effect(place) for place in range(len(self.examples.columns))}
        if self.supported_if_fair:
            fair_fit = _Fit(self.supported_if_fair, self.features, self.examples)
            for place in effects.keys() - self.moving:
                direct, total = effects[place], fair_fit.effect(place)
                agree = direct.levels.covariance(direct.effects, total.effects) > 0
                is_larger = total.size > direct.size
                if total.is_clear and (not direct.is_clear or (agree and is_larger)):
                    effects[place] = total
        return effects

    @cached_property
    def _fit(self) -> _Fit:
        return _Fit(self.supported, self.features, self.examples)


class _Fit:
    """A regression on some blocks, with its sampling error."""

    def __init__(self, blocks: list[Block], features: Features, examples: Examples) -> None:
        self._examples = examples
        terms = Terms(blocks, features, examples)
        objective = Objective(examples, terms, worlds=[])
        weights = objective.unconstrained()[0]
        self.function = terms.function(weights)
        scale = np.sqrt(objective.dispersion(weights))
        # For each logit, functions whose outer products add up to the covariance.
        self._deviations = [
            sum_of_effects(blocks, scale * _inverse_root(hessian))
            for hessian in objective.hessians(weights)
        ]

    def effect(self, place: int) -> OwnEffect:
        levels = Levels.of(self._examples, place)
        roots = (
            levels.centred(_dependence(each, self._examples, place, levels.values))
            for each in self._deviations
        )
        at = partial(partial_dependence, self.function, self._examples, place)
        return OwnEffect(levels, at, np.array([root.T @ root for root in roots]))


def _inverse_root(hessian: Array) -> Array:
    """Return R with ``R.T @ R`` equal to the inverse of a Hessian."""
    lower = linalg.cholesky(hessian, lower=True)
    return np.asarray(linalg.solve_triangular(lower, np.eye(len(lower)), lower=True))


def _selected_blocks(examples: Examples, basis: Basis) -> list[Block]:
    rows = TrainingRows(examples.columns, examples.weights)
    if examples.labels.labels is None:
        return fit_location(examples.values, rows, basis).blocks
    fit, _ = select_logits(rows, basis, examples.values, examples.labels.size)
    return fit.blocks


def centred_scores(function: SumOfEffects, examples: Examples) -> Array:
    """Return a function's sums before any link, less their mean, as ``(n_logits, n_rows)``."""
    sums = SumOfEffects(function.intercept, function.effects)
    scores = _between_logits(sums.of_columns(examples.columns, len(examples.values)))
    return np.asarray(scores - np.average(scores, axis=1, weights=examples.weights)[:, None])


def partial_dependence(
    function: SumOfEffects, examples: Examples, place: int, values: Array
) -> Array:
    """Return a column's effect at some values, up to a constant, as ``(n_logits, n_values)``."""
    return _between_logits(_dependence(function, examples, place, values))


def _between_logits(scores: Array) -> Array:
    """Return one logit as it is. Of several, only the differences count."""
    scores = np.atleast_2d(scores)
    return scores if len(scores) == 1 else np.asarray(scores - scores.mean(axis=0))


def _dependence(function: SumOfEffects, examples: Examples, place: int, values: Array) -> Array:
    total = np.zeros((*function.intercept.shape, len(values)))
    for places, effect in function.effects:
        if place not in places:
            continue
        if isinstance(effect, Surface):
            total += _averaged_over_other(effect, places, examples, place, values)
        else:
            total += effect(values)
    return total


def _averaged_over_other(
    surface: Surface, places: Sequence[int], examples: Examples, place: int, values: Array
) -> Array:
    own, other, table = surface.first, surface.second, surface.table
    if place == places[1]:
        own, other, table = other, own, table.swapaxes(-1, -2)
    corners = other.corners(examples.columns[places[place == places[0]]])
    people = sum(np.bincount(at, examples.weights * share, other.size) for at, share in corners)
    return np.asarray(table @ (people / examples.weights.sum()) @ own.columns(values).T)
