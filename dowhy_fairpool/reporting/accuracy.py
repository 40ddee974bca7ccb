"""How accurate a pool is on a table, beside two baselines."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import FairPoolError, no_warnings
from ..evidence.estimates import weighted_mean
from ..evidence.labelled import accuracy_of, labelled_rows
from ..evidence.ranks import Percentiles
from ..fair_pool import FairPool
from ..runtime.arrays import Array
from ..tables.columns import match_columns
from ..tables.domains import as_number
from .wording import rounded


def unconstrained_name(pool: FairPool) -> str:
    """Name the predictor that has no regard to fairness."""
    return f"The same experts, using every column{' not excluded' * bool(pool.structure.excluded)}"


class Accuracy(NamedTuple):
    """Rounded figures by predictor, and this pool's as `FairPool.frontier` measures it."""

    table: pd.DataFrame
    n_rows: int
    of_pool: float


def accuracy(pool: FairPool, table: pd.DataFrame, scores: Array, weights: Array) -> Accuracy | None:
    """Return the accuracy of the pool and of two baselines, on the rows with a known outcome."""
    state = pool._state
    column = match_columns(table.columns, [pool.target]).get(pool.target)
    if column is None:
        return None
    cells = (
        table[column]
        if state.labels.size
        else pd.Series([as_number(cell) for cell in table[column]], dtype=float).replace(
            [np.inf, -np.inf], np.nan
        )
    )
    known = ~state.labels.lacking(state.labels.encode(cells)) & (weights > 0)
    if not known.any():
        return None
    outcome = labelled_rows(table[known], pool.target, state.labels).outcome
    weights = weights[known]
    predictions = {"This pool": scores[known]}
    # The table need only have the pool's own columns in order; the others may be unusable.
    with suppress(FairPoolError), no_warnings():
        predictions[unconstrained_name(pool)] = state.unconstrained_scores(table[known])
    predictions["One score for everyone"] = np.broadcast_to(
        np.average(outcome, axis=0, weights=weights), outcome.shape
    )
    figures = pd.DataFrame(
        {name: _figures(outcome, guess, weights) for name, guess in predictions.items()}
    ).T
    return Accuracy(figures, len(outcome), accuracy_of(outcome, predictions["This pool"], weights))


def _figures(outcome: Array, guess: Array, weights: Array) -> dict[str, str]:
    def mean_of(values: Array) -> str:
        return rounded(*weighted_mean(values * 1.0, weights))

    squared = ((guess - outcome) ** 2).sum(axis=1)
    if outcome.shape[1] == 1:
        mean_square = weighted_mean(squared, weights)
        rmse = math.sqrt(mean_square.value)
        return {
            "RMSE": rounded(rmse, mean_square.error / (2 * rmse or 1)),
            "Mean absolute error": mean_of(np.abs(guess - outcome)[:, 0]),
        }
    figures = {
        "Accuracy": mean_of(guess.argmax(axis=1) == outcome.argmax(axis=1)),
        "Brier score": mean_of(squared),
    }
    if outcome.shape[1] == 2 and outcome.any(axis=0).all():
        # DeLong's error: from how each person ranks among those with the other outcome.
        errors = []
        for own in outcome.T == 1:
            among_others = Percentiles(guess[~own, 1], weights[~own])(guess[own, 1])
            errors.append(weighted_mean(among_others, weights[own]).error)
        figures["AUC"] = rounded(accuracy_of(outcome, guess, weights), math.hypot(*errors))
    return figures
