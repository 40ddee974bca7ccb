"""How much of a protected variable's effect a fit may have missed, for an upper bound to count.

Refits show how far the fit's own terms may be off. They cannot show the effects that were too small
or too irregular to be chosen, and a learned score leans on just those: it cancels every effect that
the fit knows. Each such effect moves a twin's normal noise away from the person's. The *misfit* is
the variance of that move, and a bound's twins keep their noise with the correlation that gives it.

No one of those effects is clear, but together they make the noise differ between protected groups,
among like people, by more than chance does. That *excess* gives two estimates, and the larger
counts. A *visible* misfit is the excess itself, in the partition of the people where it is largest.
An *irregular* one varies too finely for a partition to show more than a share, and needs a prior.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.special import erfcx, ndtr

from ..models.candidates import TrainingData
from ..models.formulas import OneHot
from ..models.mechanism import Mechanism
from ..runtime.arrays import Array
from .checks.differences import cells_of, split_rows
from .thresholds import CHECKING

_N_COSINES = 4
_N_BANDS = 3
# With an error of this size the rows say nothing, as for a tiny group, and only the prior counts.
_NO_EVIDENCE = 0.3


def noise_correlation(
    mechanism: Mechanism, data: TrainingData, parents: Sequence[str], protected: Collection[str]
) -> float:
    """Return how closely a bound's twins keep a variable's noise."""
    # Trees take up what the cells would show in these rows, but leave their own error.
    of_trees = 0.0 if mechanism.tree_groups is None else CHECKING.usual_misfit
    misfit = max([of_trees, *_estimates(mechanism, data, parents, protected)])
    # Var[twin's noise - person's noise] = 2 * (1 - correlation)
    return max(1 - misfit / 2, 0.0)


def _estimates(
    mechanism: Mechanism, data: TrainingData, parents: Sequence[str], protected: Collection[str]
) -> Iterator[float]:
    """Yield both estimates for each group of each protected parent."""
    if not set(parents) & set(protected) or (scores := _scores(mechanism, data)) is None:
        return
    columns = dict(zip(parents, data.parents, strict=True))
    domains = dict(zip(parents, data.parent_domains, strict=True))
    for name in (name for name in parents if name in protected):
        others = {other: column for other, column in columns.items() if other != name}
        partitions = [*cells_of(others, domains).values()] or [np.zeros(len(scores), dtype=np.intp)]
        for members in split_rows(name, columns[name], domains[name], _N_BANDS).values():
            found = [_excess(scores, members, data.weights, cells) for cells in partitions]
            excesses, errors = np.transpose(found)
            yield _visible(excesses, errors)
            yield _irregular(excesses.mean(), errors.mean() + 1e-9)


def _scores(mechanism: Mechanism, data: TrainingData) -> Array | None:
    """Return the rows' residuals, as ``(n_rows, n_scores)``; None if the noise has no such form.

    They are scaled so that the squared differences of two groups' means add up to about the misfit.
    """
    values = data.values[:, None]
    if mechanism.normal_noise is not None:
        low, high = mechanism.normal_noise.normal_bounds(data.parent_columns, values)
        return np.hstack(list(_cosines(ndtr(low), ndtr(high))))
    if not data.domain.size or mechanism.outcomes is None:
        return None
    is_own = OneHot(data.domain.size)(values)
    residuals = (is_own - mechanism.probabilities(data.parent_columns))[..., 0].T
    return np.asarray(residuals / max(float((residuals**2).sum(axis=1).mean()), 1e-3))


def _cosines(low: Array, high: Array) -> Iterator[Array]:
    """Yield the components of the Cramér-von Mises distance (Durbin and Knott 1972).

    The j-th is the mean of ``sqrt(2) * cos(j π u) / j`` over a row's interval of ranks u.
    """
    for j in range(1, _N_COSINES + 1):
        mean = math.sqrt(2) * np.cos(j * np.pi * (low + high) / 2) * np.sinc(j * (high - low) / 2)
        # A wide interval shows only this share of a shift.
        yield mean / (max(float(mean.var()), CHECKING.min_share_of_a_shift) if j == 1 else j)


def _excess(scores: Array, members: Array, weights: Array, cells: Array) -> tuple[float, float]:
    """Return the mean squared difference of a group from the rest within cells, and its error.

    What chance gives is taken off, so the estimate may be negative.
    """
    # Index 2 * cell holds the other rows, and 2 * cell + 1 the group's.
    halves = 2 * cells + members
    n_halves = 2 * (cells.max() + 1)
    people, squares = (
        np.bincount(halves, x, n_halves).reshape(-1, 2) for x in (weights, weights**2)
    )
    if not (used := people.min(axis=1) > 0).any():
        return 0.0, _NO_EVIDENCE
    summing = sparse.csc_matrix(
        (weights, halves, np.arange(len(cells) + 1)), (n_halves, len(cells))
    )
    means = (summing @ scores).reshape(len(people), 2, -1)[used] / people[used, :, None]
    precisions = 1 / (squares[used] / people[used] ** 2).sum(axis=1)  # (n_cells,)
    variances = scores.var(axis=0)  # (n_scores,)
    # Each cell has E[precision * difference ** 2] = precision * misfit + variance.
    statistic = precisions @ ((means[:, 0] - means[:, 1]) ** 2).sum(axis=1)
    by_chance = len(precisions) * variances.sum()
    error = math.sqrt(2 * len(precisions) * variances @ variances)
    return (statistic - by_chance) / precisions.sum(), error / precisions.sum()


def _visible(excesses: Array, errors: Array) -> float:
    """Return the largest excess plus its error, less what the best of so many has by chance."""
    by_chance = math.sqrt(2 * math.log(len(excesses))) * errors
    return float(np.max(excesses + errors - by_chance, where=errors < _NO_EVIDENCE, initial=0))


def _irregular(excess: float, error: float) -> float:
    """Return its posterior mean under an exponential prior, which gives a truncated normal."""
    prior = CHECKING.usual_misfit
    estimate, error = (x / CHECKING.share_of_misfit_in_cells for x in (excess, error))
    centre = estimate - error**2 / prior
    # E[z | z > a] = sqrt(2 / π) / erfcx(a / sqrt(2)), which is the inverse Mills ratio.
    mean = centre + error * math.sqrt(2 / math.pi) / erfcx(-centre / error / math.sqrt(2))
    # A larger one would be visible.
    return min(float(mean), CHECKING.max_irregular_misfit)
