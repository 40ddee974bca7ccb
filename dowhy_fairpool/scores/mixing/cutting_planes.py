"""Choose the mix of opinions with the least squared error within a fairness budget.

A world's mean gap is convex and piecewise linear in the weights, with a piece for every twin. That
is too many constraints to write out, so they are added as needed: solve with CVXPY, add the piece
that the solution breaks most in each world, and solve again (Kelley's cutting planes).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import FairPoolError
from ...runtime.arrays import Array

_MAX_ROUNDS = 500
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True, eq=False)
class GapFunction:
    """One world's mean gap, as a function of the weights."""

    #: By twin, label and opinion, the twin's output less its row's. The last twin is all zeros.
    changes: Array
    #: By case and protected setting, a twin's place; and each case's share of all rows.
    places: Array
    shares: Array

    def tangent(self, weights: Array) -> Array:
        """Return the gradient here. The gap is ``gradient @ weights``, and never less."""
        change = self.changes @ weights
        scale = 1 / min(change.shape[1], 2)
        worst = np.abs(change).sum(axis=1)[self.places].argmax(axis=1)
        twins = np.take_along_axis(self.places, worst[:, None], axis=1).reshape(-1)
        has_twin = twins >= 0
        shares = np.bincount(twins[has_twin], self.shares[has_twin], len(change))
        return np.asarray(np.tensordot(np.sign(change) * shares[:, None], self.changes) * scale)

    def __call__(self, weights: Array) -> float:
        return float(self.tangent(weights) @ weights)


def best_weights(errors: Array, worlds: Mapping[str, GapFunction], max_gap: float) -> Array:
    """Return the best weights. `errors` has a column of residuals for each opinion."""
    factor = np.asarray(np.linalg.qr(errors, mode="r")) / (
        np.linalg.norm(errors, axis=0).max() or 1.0
    )
    solver = _Solver(list(worlds.values()), errors.shape[1])
    weights = solver.solve(factor, np.inf)
    if solver.worst(weights) <= max_gap:
        return weights
    fairest = solver.fairest()
    least = solver.worst(fairest)
    if least > max_gap + 1e-12 * solver.unit:
        raise FairPoolError(
            f"No mix of the experts' opinions meets max_gap={max_gap:g}. The least gap within "
            f"reach is {least:.6g}. Raise max_gap, or use order='removal-pooling'."
        )
    if solver.gapless.any() and max_gap <= _NEGLIGIBLE * solver.unit:
        weights = np.zeros(len(weights))
        weights[solver.gapless] = best_weights(errors[:, solver.gapless], {}, np.inf)
        return weights
    weights = solver.solve(factor, max(max_gap, least + _NEGLIGIBLE * solver.unit))
    # The solver may overshoot by its tolerance. By convexity, this step back is enough.
    if (reached := solver.worst(weights)) > max_gap:
        if (in_use := weights * solver.gapless).any():
            fairest = in_use / in_use.sum()
        back = min(1.0, (reached - max_gap) / max(reached - least, 1e-300) + 1e-12)
        weights = (1 - back) * weights + back * fairest
    return weights


class _Solver:
    def __init__(self, worlds: list[GapFunction], n_opinions: int) -> None:
        self._worlds = worlds
        self._size = n_opinions
        self._cuts: list[Array] = []
        alone = np.array([self.worst(weights) for weights in np.eye(n_opinions)])
        #: Gaps are solved for in this unit, so that the target's own scale does not matter.
        self.unit = alone.max() or 1.0
        self.gapless = alone <= 1e-12 * self.unit

    def worst(self, weights: Array) -> float:
        """Return the worst world's gap, and remember each world's tangent as a constraint."""
        tangents = [world.tangent(weights) for world in self._worlds]
        self._cuts += tangents
        return max((float(tangent @ weights) for tangent in tangents), default=0.0)

    def fairest(self) -> Array:
        if self.gapless.any():
            return np.asarray(self.gapless / self.gapless.sum())
        return self.solve(None, np.inf)

    def solve(self, factor: Array | None, limit: float) -> Array:
        """Minimise the squared error within a limit, or with no `factor` the gap itself."""
        import cvxpy

        cp: Any = cvxpy
        for _ in range(_MAX_ROUNDS):
            weights = cp.Variable(self._size, nonneg=True)
            bound = cp.Variable(nonneg=True)
            constraints = [cp.sum(weights) == 1, bound <= min(limit / self.unit, 2)]
            if self._cuts:
                constraints.append(np.array(self._cuts) / self.unit @ weights <= bound)
            goal = bound if factor is None else cp.sum_squares(factor @ weights)
            problem = cp.Problem(cp.Minimize(goal), constraints)
            problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
            if weights.value is None:
                break
            found = np.where(weights.value > _NEGLIGIBLE, weights.value, 0)
            found /= found.sum()
            allowed = bound.value * self.unit if factor is None else limit
            if self.worst(found) <= allowed * (1 + 1e-5) + 10 * _NEGLIGIBLE * self.unit:
                return found
        raise FairPoolError(
            f"The solver did not settle ({problem.status}). Try a slightly larger max_gap."
        )
