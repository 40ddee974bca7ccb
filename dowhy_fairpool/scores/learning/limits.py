"""The search's constraints, in smooth forms that are moved until the true figures meet them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from ...models.regression.solver import gram
from ...runtime.arrays import Array
from .objective import Objective
from .options import Budget
from .own_effects import OwnEffects
from .selection_rates import ImpactRatios, SelectionRates
from .terms import Terms
from .thresholds import LEARNING
from .training_worlds import Measured

# A group of which nobody is selected counts with this ratio.
_MIN_RATIO = 0.02


class Trial(NamedTuple):
    """Some weights, and what they truly reach."""

    weights: Array
    measured: Measured
    #: None unless they are limited.
    ratios: ImpactRatios | None


class Violations(NamedTuple):
    """How far some weights are over each constraint. It is negative for one that they meet."""

    values: Array
    #: Gives the weights' gradient in a weighted sum of those.
    gradient: Callable[[Array], Array]


class Limit(ABC):
    """Some constraints of one kind."""

    @abstractmethod
    def is_met(self, trial: Trial) -> bool:
        """Return whether the true figures are within the limit."""

    def is_reached(self, trial: Trial) -> bool:
        """Return whether they leave it too little room for another round to gain anything."""
        return True

    def aim_from(self, last: Trial, margin: float) -> None:  # noqa: B027
        """Move the constraints to where the last trial would have been just within the limit."""

    @abstractmethod
    def violations(self, weights: Array) -> Violations:
        """Return the smooth constraints' violations."""


def rank_gap_aimed_at(budget: Budget, measured: Measured) -> float:
    """Return about the rank gap at which a score like the measured one uses up a budget."""
    used = budget._replace(rank_bias=None).used(measured.gaps).max()
    return float(np.clip(measured.gaps["rank_gap"].max() / max(used, 1e-6), 1e-4, 1))


class GapLimit(Limit):
    """The budget, in every world and for every logit."""

    def __init__(self, objective: Objective, budget: Budget) -> None:
        self._objective = objective
        self._budget = budget

    def is_met(self, trial: Trial) -> bool:
        return self._budget.allows(trial.measured.gaps)

    def is_reached(self, trial: Trial) -> bool:
        return bool(self._used(trial).max() >= LEARNING.gap_reached)

    def _used(self, trial: Trial) -> Array:
        return self._budget._replace(rank_bias=None).used(trial.measured.gaps)

    def aim_from(self, last: Trial, margin: float) -> None:
        aim = rank_gap_aimed_at(self._budget, last.measured)
        self._softness = aim / 5
        smooth = self._objective.smooth_figures(last.weights, self._softness)
        ratios = (LEARNING.gap_aim - margin) / np.maximum(self._used(last), 1e-6)
        self._gaps = (ratios * smooth.gaps.max(axis=1))[:, None]
        if self._budget.rank_bias is not None:
            self._bias = max(LEARNING.bias_aim - 2 * margin, 0) * self._budget.rank_bias
            self._bias_unit = max(self._budget.rank_bias, aim / 4)
            pairs = zip(last.measured.mean_changes, smooth.mean_changes, strict=True)
            self._offsets = [true - own for true, own in pairs]

    def violations(self, weights: Array) -> Violations:
        smooth = self._objective.smooth_figures(weights, self._softness)
        gaps = smooth.gaps
        parts = [np.log(gaps / self._gaps)]
        if self._budget.rank_bias is not None:
            for own, offset in zip(smooth.mean_changes, self._offsets, strict=True):
                # By logit and ordered pair of settings.
                differences = (own + offset)[:, :, None] - (own + offset)[:, None, :]
                parts.append((differences - self._bias) / self._bias_unit)

        def gradient(pulls: Array) -> Array:
            pieces = np.split(pulls, np.cumsum([part.size for part in parts])[:-1])
            of_gaps, *of_pairs = (x.reshape(p.shape) for x, p in zip(pieces, parts, strict=True))
            of_changes = [(x.sum(axis=2) - x.sum(axis=1)) / self._bias_unit for x in of_pairs]
            return smooth.gradient(of_gaps / gaps, of_changes or None)

        return Violations(np.concatenate([part.ravel() for part in parts]), gradient)


class RatioLimit(Limit):
    """The least impact ratio, between every two groups of a variable."""

    def __init__(self, rates: SelectionRates, design: Any) -> None:
        """Take the design matrix of the rows whose rates are fitted."""
        self._rates = rates
        self._design = design
        self._least = np.zeros(1)

    def is_met(self, trial: Trial) -> bool:
        return trial.ratios is not None and self._rates.is_met(trial.ratios)

    def is_reached(self, trial: Trial) -> bool:
        assert trial.ratios is not None
        return bool(trial.ratios.counted.min() <= LEARNING.ratio_reached * self._rates.least)

    def aim_from(self, last: Trial, margin: float) -> None:
        assert last.ratios is not None
        smooth = self._least - self.violations(last.weights).values
        wanted = (LEARNING.ratio_aim + margin) * self._rates.least
        self._least = smooth + np.log(wanted / np.clip(last.ratios.counted, _MIN_RATIO, None))

    def violations(self, weights: Array) -> Violations:
        sign = self._rates.sign
        log_ratios, by_merit = self._rates.smooth_log_ratios(sign * (self._design @ weights)[:, 0])

        def gradient(pulls: Array) -> Array:
            return np.asarray(-sign * (self._design.T @ by_merit(pulls))[:, None])

        return Violations(self._least - log_ratios, gradient)


class InflationLimit(Limit):
    """No column at some places may have a larger effect than the rows support.

    As in `effects`, an effect is its standard deviation times the slope of the unconstrained fit on
    the score. Those columns are in no interaction, so all of that is quadratic in the weights.
    """

    def __init__(
        self, objective: Objective, terms: Terms, own: OwnEffects, places: Collection[int]
    ) -> None:
        shares = own.examples.weights / own.examples.weights.sum()
        means = shares @ objective.design
        self._covariance = gram(objective.design, shares) - np.outer(means, means)
        self._with_fit = (shares * own.scores[0]) @ objective.design
        read = sorted({block.parents[0] for block in terms.blocks}.intersection(places))
        #: By place, which weights are its own.
        self._members = np.array(
            [terms.of_blocks([block.parents == (p,) for block in terms.blocks]) for p in read]
        ).reshape(len(read), terms.n_weights)
        self._largest = np.array([own.by_place[place].largest_supported for place in read])

    def is_met(self, trial: Trial) -> bool:
        return bool((self.violations(trial.weights).values + LEARNING.effect_aim < 1).all())

    def violations(self, weights: Array) -> Violations:
        flat = weights[:, 0]
        variance = flat @ self._covariance @ flat + 1e-18
        slope = self._with_fit @ flat / variance
        own = self._members * flat  # (n_places, n_weights)
        products = (own @ self._covariance) * self._members
        spreads = np.sqrt(np.maximum((own * products).sum(axis=1), 0) + 1e-18)

        def gradient(pulls: Array) -> Array:
            pulls = pulls / self._largest
            of_slope = (self._with_fit - 2 * slope * self._covariance @ flat) / variance
            total = (pulls @ spreads) * of_slope + slope * (pulls / spreads) @ products
            return np.asarray(total[:, None])

        return Violations(slope * spreads / self._largest - LEARNING.effect_aim, gradient)
