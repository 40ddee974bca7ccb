"""Minimise a smooth loss with SciPy's L-BFGS, in coordinates in which it is nearly round."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import linalg, optimize

from ...runtime.arrays import Array

# In those coordinates a gradient is a distance in standard errors.
_CLOSE_ENOUGH = 0.01
_DENSE_ROWS = 4096


def gram(design: Any, weights: Array) -> Array:
    """Return ``design.T @ diag(weights) @ design`` for a sparse design, as a dense matrix."""
    n_rows, width = design.shape
    # A sparse product costs about 30 times a dense one for each pair of cells that it meets.
    if 30 * (design.nnz / max(n_rows, 1)) ** 2 < width**2 / 2:
        return np.asarray((design.T @ design.multiply(weights[:, None]).tocsr()).toarray())
    result = np.zeros((width, width))
    roots = np.sqrt(weights)
    for start in range(0, n_rows, _DENSE_ROWS):
        part = design[start : start + _DENSE_ROWS].toarray()
        part *= roots[start : start + _DENSE_ROWS, None]
        result += part.T @ part
    return result


def minimise(
    loss: Callable[[Array], tuple[float, Array]],
    start: Array,
    hessians: Sequence[Array],
    most_steps: int = 200,
) -> tuple[Array, bool]:
    """Return the best weights, and whether they were reached within `most_steps`.

    `loss` gives its value and gradient. `start` has a column for each of the `hessians`, which need
    only be rough. The search runs over z in ``weights = start + R z``, where R R' is the inverse of
    a Hessian, so that the loss is about ``|z - best| ** 2 / 2``.
    """
    roots = np.array([_inverse_root(hessian) for hessian in hessians])  # (n_hessians, n, n)

    def weights_at(point: Array) -> Array:
        steps = roots @ point.reshape(len(roots), -1, 1)  # (n_hessians, n, 1)
        return np.asarray(start + steps[..., 0].T.reshape(start.shape))

    def round_loss(point: Array) -> tuple[float, Array]:
        value, gradient = loss(weights_at(point))
        by_hessian = gradient.reshape(len(start), -1).T[:, None, :]  # (n_hessians, 1, n)
        return value, (by_hessian @ roots).ravel()

    options = {"maxiter": most_steps, "gtol": _CLOSE_ENOUGH, "ftol": 1e-12, "maxcor": 20}
    with np.errstate(over="ignore", invalid="ignore"):
        found = optimize.minimize(
            round_loss, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options
        )
    return weights_at(found.x), found.nit < most_steps


def _inverse_root(hessian: Array) -> Array:
    """Return the transposed inverse of a Cholesky factor."""
    jitter = np.diag(1e-9 * np.diag(hessian) + 1e-12)
    lower = linalg.cholesky(hessian + jitter, lower=True, overwrite_a=True, check_finite=False)
    return np.asarray(linalg.lapack.dtrtri(lower, lower=True, overwrite_c=True)[0].T)


def padded(weights: Array, length: int) -> Array:
    """Return earlier weights, with zeros for the columns that came since."""
    return np.concatenate([weights, np.zeros((length - len(weights), *weights.shape[1:]))])
