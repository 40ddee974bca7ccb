"""The figures that the report gives."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

from ..baseline import predict_unconstrained
from ..errors import FairPoolError, warn
from ..fairness.audit import Audit
from ..fairness.calibration import split_outcome
from ..opinion.distribution import PooledDistribution
from ..pool import FairPool
from ..runtime.arrays import Array
from ..tables.columns import match_columns
from ..tables.domains import Domain


def best_audit(pool: FairPool, table: pd.DataFrame) -> Audit | None:
    """Audit the table's people; failing that, simulated ones; failing that, none."""
    for data, name in ((table, "this table"), (None, "simulated people")):
        try:
            audit = pool.audit(data, unrecoverable="skip")
            if audit.summary["n_rows"].any():
                return audit
        except FairPoolError as error:
            # The reason may show a person's values, so it stays out of the page.
            warn(f"The report has no audit of {name}. {error}")
    return None


def contested_edges(pool: FairPool) -> pd.DataFrame:
    """Return the edges that some experts drew and others, who have both ends, did not."""
    edges = pool.structure.edges
    return edges[edges["support"] < 1].sort_values(
        "status", key=lambda s: s == "removed", kind="stable"
    )


def accuracy(
    pool: FairPool, table: pd.DataFrame, pooled: PooledDistribution
) -> pd.DataFrame | None:
    """Return the accuracy of the pool and of two baselines, on the rows that have the target."""
    column = match_columns(table.columns, [pool.target]).get(pool.target)
    labels = Domain(None if pooled.labels is None else tuple(pooled.labels))
    if column is None:
        return None
    known = table[column].notna().to_numpy()
    if not known.any():
        return None
    rows, outcome = split_outcome(table[known], pool.target, labels)
    fair = pooled.mean().to_frame() if pooled.labels is None else pooled.probabilities()
    predictions = {"This pool": fair.to_numpy()[known]}
    options = ("target", "missing", "n_samples", "random_state", "engine", "n_jobs")
    # The table need only have the pool's own columns in order; the others may be unusable.
    with suppress(FairPoolError):
        unfair = predict_unconstrained(pool.experts, rows, **{o: pool.settings[o] for o in options})
        by_expert = unfair.to_numpy().reshape(len(rows), -1, outcome.shape[1])
        predictions["The same experts, using every column"] = np.average(
            by_expert, axis=1, weights=pool.weights
        )
    predictions["One score for everyone"] = np.broadcast_to(outcome.mean(axis=0), outcome.shape)
    return pd.DataFrame(
        {name: _scores(outcome, guess, labels) for name, guess in predictions.items()}
    ).T


def _scores(outcome: Array, guess: Array, labels: Domain) -> dict[str, float]:
    squared = float(((guess - outcome) ** 2).sum(axis=1).mean())
    if labels.labels is None:
        return {"RMSE": squared**0.5, "Mean absolute error": float(np.abs(guess - outcome).mean())}
    right = guess.argmax(axis=1) == outcome.argmax(axis=1)
    scores = {"Accuracy": float(right.mean()), "Brier score": squared}
    if labels.size == 2 and outcome.any(axis=0).all():
        scores["AUC"] = float(roc_auc_score(outcome[:, 1], guess[:, 1]))
    return scores
