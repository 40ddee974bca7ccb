"""The ways to pool opinions into one."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..errors import FairPoolError, RowError, check_choice, rows_at
from ..models.formulas import weighted_sum
from ..runtime.arrays import Array
from .densities import common_grid
from .sampling.draws import Draws
from .shapes import Cells, Mixture, RowByRow, Shape

Pooling: TypeAlias = str | Callable[[Array, Array], Any]

_NAMES = ("linear", "logarithmic", "multiplicative", "quantile")
_NO_OVERLAP = (
    "the experts' distributions do not overlap, so their product says nothing. Use "
    "pooling='linear', which keeps both views."
)


@dataclass(frozen=True)
class Operator:
    """A named operator, or the user's own."""

    pooling: Pooling

    def check(self, weights: Collection[float], categorical: bool) -> None:
        """Refuse an operator that is unknown, or that does not suit the weights or the target."""
        if not callable(self.pooling):
            check_choice("pooling", self.pooling, _NAMES)
        if self.pooling == "multiplicative" and len(set(weights)) > 1:
            raise FairPoolError(
                "Multiplicative pooling takes no weights. Drop them, or use pooling='logarithmic'."
            )
        if self.pooling == "quantile" and categorical:
            raise FairPoolError(
                "Quantile pooling needs a numeric target, and this one is categorical. Use "
                "pooling='linear' or 'logarithmic'."
            )

    @property
    def averages_means(self) -> bool:
        """Whether the pooled mean is the weighted mean of the experts' means."""
        return self.pooling in ("linear", "quantile")

    def of_probabilities(self, probabilities: Array, weights: Array) -> Array:
        """Pool probabilities of shape ``(n_experts, n_rows, n_labels)`` over the first axis."""
        if self.averages_means:
            return weighted_sum(weights, probabilities)
        if callable(self.pooling):
            rows = [
                self._own(probabilities[:, row], weights, row)
                for row in range(probabilities.shape[1])
            ]
            pooled = np.reshape(rows, probabilities.shape[1:])
        else:
            with np.errstate(divide="ignore"):
                pooled = self._product(np.log(probabilities), weights)
        return np.asarray(pooled / pooled.sum(axis=1, keepdims=True))

    def of_draws(self, draws: Sequence[Draws], weights: Array) -> Shape:
        """Pool draws of a number."""
        if self.pooling == "linear":
            return Mixture(draws, weights)
        if self.pooling == "quantile":
            # Q(level) = sum(weight * Q_expert(level)), and sorted draws are a quantile function.
            size = max(part.size for part in draws)
            values = weighted_sum(weights, [_stretched(part.ordered, size) for part in draws])
            shifts = weighted_sum(weights, [part.shifts for part in draws])
            return Mixture([Draws(shifts, values)], np.ones(1))
        rows = []
        for row in range(len(draws[0].shifts)):
            with rows_at(row.__add__):
                rows.append(self._of_densities([part.row(row) for part in draws], weights))
        return RowByRow(rows)

    def _of_densities(self, samples: list[Array], weights: Array) -> Cells:
        grid = common_grid(samples)
        if callable(self.pooling):
            density = self._own(np.exp(grid.log_densities), weights, 0)
        else:
            density = self._product(grid.log_densities[:, None], weights)[0]
        mass = density * grid.widths
        cells = Cells(grid.low, grid.high, mass / mass.sum())
        if not callable(self.pooling):
            _check_overlap(cells, samples)
        return cells

    def _product(self, logs: Array, weights: Array) -> Array:
        """Return prod(p ** power) from logarithms of shape ``(n_experts, n_rows, n_columns)``.

        Each row is scaled to a largest value of 1, which keeps it from underflow.
        """
        powers = weights if self.pooling == "logarithmic" else np.ones(len(weights))
        pooled = weighted_sum(powers, logs)
        peak = pooled.max(axis=1, keepdims=True)
        if np.isinf(peak).any():
            raise RowError(_NO_OVERLAP, np.isinf(peak).argmax())
        return np.asarray(np.exp(pooled - peak))

    def _own(self, opinions: Array, weights: Array, row: int) -> Array:
        assert callable(self.pooling)
        pooled = np.asarray(self.pooling(opinions.copy(), weights.copy()))
        if pooled.shape != opinions.shape[1:] or pooled.dtype.kind not in "biuf":
            raise FairPoolError(
                f"The pooling function got shape {opinions.shape} and returned {pooled.shape}. "
                "Make it return one number for each column."
            )
        if not (np.isfinite(pooled).all() and (pooled >= 0).all() and pooled.any()):
            raise RowError(
                "the pooling function gave numbers that are negative, not finite or all 0. Correct "
                "it; if the experts do not overlap, use pooling='linear'.",
                row,
            )
        return pooled.astype(float)


def _check_overlap(pooled: Cells, samples: list[Array]) -> None:
    """Refuse a product that rests on extrapolated tails alone."""
    low, high = pooled.quantile(np.array([0.001, 0.999]))
    slack = 1e-9 * max(abs(low), abs(high))
    apart = max(draws[0] for draws in samples) > min(draws[-1] for draws in samples) + slack
    # A pool on single points may well fall between the draws of a continuous expert.
    in_gap = (pooled.high > pooled.low).any() and any(
        len(draws) >= 1000
        and np.searchsorted(draws, low) == np.searchsorted(draws, high)
        and (high - low) > 0.01 * draws.std()
        for draws in samples
    )
    if apart or in_gap:
        raise RowError(_NO_OVERLAP)


def _stretched(ordered: Array, size: int) -> Array:
    """Return the mean of the quantile function over each of `size` equal steps."""
    if ordered.shape[1] == size:
        return ordered
    cuts = np.linspace(0, ordered.shape[1], size + 1)
    sums = [np.interp(cuts, np.arange(len(x) + 1), np.append(0, np.cumsum(x))) for x in ordered]
    return np.asarray(np.diff(sums) * size / ordered.shape[1])
