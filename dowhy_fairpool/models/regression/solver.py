"""Minimise a smooth loss with SciPy's L-BFGS, preconditioned by an approximate Hessian."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg, optimize

from ...runtime.arrays import Array
from ...runtime.compiling import compiled

#: Gives a value and its gradient.
Loss: TypeAlias = Callable[[Array], tuple[float, Array]]

#: After preconditioning, a gradient is the distance from the optimum in standard errors.
FIT_TOLERANCE = 0.01
#: Enough for a bootstrap refit or a very large model, whose sampling error is far larger.
REFIT_TOLERANCE = 0.1
_WIDE = 400
_DENSE_ROWS = 4096
# A product of two cells costs about so many times more in the sparse loop than in a dense matrix.
_SPARSE_COST = 12
# Fewer products than this are not worth loading the sparse loop for.
_FEW_PRODUCTS = 2e7


def gram(design: Any, weights: Array, limits: Array | None = None) -> Array:
    """Return ``design.T @ diag(weights) @ design`` for a sparse design, as a dense matrix.

    `limits` has, for each column, the first later one whose product with it is not needed.
    """
    n_rows, width = design.shape
    cells_a_row = design.nnz / max(n_rows, 1)
    needed = 1.0 if limits is None else (limits - np.arange(width)).mean() / (width / 2)
    if n_rows * width**2 > _FEW_PRODUCTS and _SPARSE_COST * needed * cells_a_row**2 < width**2:
        design = design.tocsr()
        half = np.zeros((width, width))
        limits = np.full(width, width) if limits is None else limits
        columns = design.indices.astype(np.uint32)
        weights = np.ascontiguousarray(weights, dtype=float)
        _add_products(design.indptr, columns, design.data, weights, limits, half)
        return half + half.T
    result = np.zeros((width, width))
    roots = np.sqrt(weights)
    for start in range(0, n_rows, _DENSE_ROWS):
        part = design[start : start + _DENSE_ROWS].toarray()
        part *= roots[start : start + _DENSE_ROWS, None]
        result += part.T @ part
    return result


@compiled
def _add_products(
    starts: Array, columns: Array, values: Array, weights: Array, limits: Array, half: Array
) -> None:
    """Add each row's products of two cells to `half`, so that ``half + half.T`` is their sum.

    The first three arrays are those of a CSR matrix. A cell meets the later cells of its row, until
    one's column reaches the limit of its own.
    """
    for row in range(len(weights)):
        end = starts[row + 1]
        for first in range(starts[row], end):
            sums = half[columns[first]]
            limit = limits[columns[first]]
            weighted = weights[row] * values[first]
            sums[columns[first]] += weighted * values[first] / 2
            for second in range(first + 1, end):
                if columns[second] >= limit:
                    break
                sums[columns[second]] += weighted * values[second]


class Preconditioner:
    """Coordinates z in which a loss is about ``|z - best| ** 2 / 2``, and a search in them.

    They are given by ``z = R (weights - start)``, where R' R is a Hessian and R is triangular.
    There is a Hessian for each column of the weights, and it may be approximate.
    """

    def __init__(self, hessians: Iterable[Array]) -> None:
        self._roots = [_cholesky(hessian) for hessian in hessians]  # each (n, n)

    def minimise(
        self, loss: Loss, start: Array, max_steps: int = 200, tolerance: float = FIT_TOLERANCE
    ) -> tuple[Array, bool]:
        """Return the best weights, and whether they were reached within `max_steps`."""
        roots = self._roots
        precision = roots[0].dtype
        solve = linalg.get_blas_funcs("trsv", dtype=precision)

        def weights_at(point: Array) -> Array:
            parts = point.reshape(len(roots), -1).astype(precision)  # (n_hessians, n)
            steps = np.column_stack([solve(root, x) for root, x in zip(roots, parts, strict=True)])
            return np.asarray(start + steps.reshape(start.shape))

        def whitened_loss(point: Array) -> tuple[float, Array]:
            value, gradient = loss(weights_at(point))
            parts = gradient.reshape(len(start), -1).T.astype(precision, order="C")
            slopes = [solve(root, x, trans=1) for root, x in zip(roots, parts, strict=True)]
            return value, np.concatenate(slopes, dtype=float)

        options = {"maxiter": max_steps, "gtol": tolerance, "ftol": 1e-12, "maxcor": 20}
        with np.errstate(over="ignore", invalid="ignore"):
            found = optimize.minimize(
                whitened_loss, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options
            )
        return weights_at(found.x), found.nit < max_steps


def minimise(
    loss: Loss, start: Array, hessians: Sequence[Array], max_steps: int = 200
) -> tuple[Array, bool]:
    """Return what `Preconditioner.minimise` gives, for Hessians that serve only once."""
    return Preconditioner(hessians).minimise(loss, start, max_steps)


def _cholesky(hessian: Array) -> Array:
    """Return the upper Cholesky factor. The cells under its diagonal are not to be read."""
    steady = hessian.copy()
    steady[np.diag_indices_from(steady)] += 1e-9 * np.diag(hessian) + 1e-12
    # The transpose is the same matrix, laid out as LAPACK wants it.
    root = linalg.cho_factor(steady.T, overwrite_a=True, check_finite=False)[0]
    # Memory bandwidth dominates a step with a large factor, so hold that in float32.
    return np.asarray(root, dtype=np.float32 if len(root) > _WIDE else float)


def padded(weights: Array, length: int) -> Array:
    """Return earlier weights, with zeros for the columns that came since."""
    return np.concatenate([weights, np.zeros((length - len(weights), *weights.shape[1:]))])
