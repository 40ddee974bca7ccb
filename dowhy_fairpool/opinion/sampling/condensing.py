"""Replace a numeric root's many values by a few weighted points (Gauss quadrature).

n points keep the root's first 2n - 1 moments. That is nearly exact for what is smooth in the root,
as fitted mechanisms are.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...counterfactuals.recovery import EngineStep
from ...models.formulas import Value
from ...models.walk import Drawn, Known

_MIN_POINTS = 10


class Condensed(Drawn):
    """A numeric root whose outcomes are the points of its own Gauss quadrature."""

    def __init__(self, root: Drawn, n_points: int) -> None:
        vars(self).update(vars(root))
        values = np.asarray(root.outcomes)  # (n_values,)
        probabilities = root.probabilities({}).reshape(-1)  # (n_values,)

        # Orthonormal polynomials under the root's distribution, each times sqrt(probability).
        # Chebyshev polynomials on [-1, 1] are a well conditioned start.
        scaled = 2 * (values - values.min()) / np.ptp(values) - 1
        chebyshev = np.polynomial.chebyshev.chebvander(scaled, n_points - 1)
        basis, _ = np.linalg.qr(chebyshev * np.sqrt(probabilities)[:, None])  # (n_values, n_points)

        # Golub and Welsch 1969: J[i, j] = E[X p_i(X) p_j(X)]. The points are its eigenvalues, and
        # the weights are the squares of its eigenvectors' first components.
        jacobi_matrix = (basis.T * values) @ basis  # (n_points, n_points)
        points, eigenvectors = np.linalg.eigh(jacobi_matrix)
        self.outcomes = points
        self.n_branches = n_points
        self._weights = eigenvectors[0] ** 2

    def probabilities(self, known: Known) -> Value:
        return self._weights[:, None, None]


def with_condensed_roots(
    steps: Sequence[EngineStep], target: Drawn, max_cases: int
) -> list[EngineStep]:
    """Condense the numeric roots, where all that reads them is smooth, to about so many cases."""
    if not all(step.smooth for step in (*steps, target)):
        return list(steps)
    roots = [step for step in steps if isinstance(step, Drawn) and not step.inputs]
    numeric = [root for root in roots if not root.domain.size and root.n_branches > _MIN_POINTS]

    # max_cases = n_other_cases * n_points ** len(numeric)
    n_other_cases = math.prod(root.n_branches for root in roots if root not in numeric)
    n_points = round((max_cases / n_other_cases) ** (1 / max(len(numeric), 1)))
    n_points = max(n_points, _MIN_POINTS)

    worth_it = [root for root in numeric if root.n_branches > 2 * n_points]
    condensed = {root.node: Condensed(root, n_points) for root in worth_it}
    return [condensed.get(step.node, step) for step in steps]
