"""The figures that the report gives."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from ..audit.labelled import accuracy_of, labelled_rows
from ..audit.ranks import Percentiles
from ..audit.result import Audit
from ..errors import FairPoolError, no_warnings, warn
from ..fair_pool import FairPool
from ..runtime.arrays import Array
from ..tables.columns import match_columns
from ..tables.domains import as_number
from .wording import per_hundred, rounded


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


UNCONSTRAINED = "The same experts, using every column"
# A smaller group's figures would show its members' decisions.
_LEAST_IN_GROUP = 5


class Accuracy(NamedTuple):
    """Rounded figures by predictor, and this pool's as `FairPool.frontier` measures it."""

    table: pd.DataFrame
    n_rows: int
    of_pool: float


def accuracy(pool: FairPool, table: pd.DataFrame, scores: Array) -> Accuracy | None:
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
    known = ~state.labels.lacking(state.labels.encode(cells))
    if not known.any():
        return None
    outcome = labelled_rows(table[known], pool.target, state.labels).outcome
    predictions = {"This pool": scores[known]}
    # The table need only have the pool's own columns in order; the others may be unusable.
    with suppress(FairPoolError), no_warnings():
        predictions[UNCONSTRAINED] = state.unconstrained_scores(table[known])
    predictions["One score for everyone"] = np.broadcast_to(outcome.mean(axis=0), outcome.shape)
    figures = pd.DataFrame(
        {name: _figures(outcome, guess) for name, guess in predictions.items()}
    ).T
    return Accuracy(figures, len(outcome), accuracy_of(outcome, predictions["This pool"]))


def _figures(outcome: Array, guess: Array) -> dict[str, str]:
    def mean_of(values: Array) -> str:
        return rounded(float(values.mean()), _error(values))

    squared = ((guess - outcome) ** 2).sum(axis=1)
    if outcome.shape[1] == 1:
        rmse = math.sqrt(squared.mean())
        return {
            "RMSE": rounded(rmse, _error(squared) / (2 * rmse or 1)),
            "Mean absolute error": mean_of(np.abs(guess - outcome)[:, 0]),
        }
    figures = {
        "Accuracy": mean_of(guess.argmax(axis=1) == outcome.argmax(axis=1)),
        "Brier score": mean_of(squared),
    }
    if outcome.shape[1] == 2 and outcome.any(axis=0).all():
        # DeLong's error: from how each person ranks among those with the other outcome.
        sides = guess[outcome[:, 1] == 1, 1], guess[outcome[:, 1] == 0, 1]
        errors = [_error(Percentiles(other)(own)) for own, other in (sides, sides[::-1])]
        figures["AUC"] = rounded(accuracy_of(outcome, guess), math.hypot(*errors))
    return figures


def _error(values: Array) -> float:
    return float(values.std() / math.sqrt(len(values)))


def decisions(audit: Audit, options: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return the flips in the least favourable world, and how each group fares there."""
    flips = audit.flips(**options)
    if flips["flip_rate"].isna().all():
        return None
    worst = cast(Any, flips["flip_rate"].idxmax())
    n_people = audit.summary["n_rows"][worst]
    groups = audit.flips(**options, by_group=True).reset_index()
    groups = groups[(groups["expert"] == worst) & (groups["n_rows"] >= _LEAST_IN_GROUP)]
    return {
        "expert": worst,
        "n_people": n_people,
        "flips": per_hundred(flips["flip_rate"][worst], n_people),
        "selected": per_hundred(flips["selected"][worst], n_people),
        "unmeasured": list(flips.index[flips["flip_rate"].isna()]),
        "by_expert": {
            name: per_hundred(rate, audit.summary["n_rows"].to_dict()[name])
            for name, rate in flips["flip_rate"].to_dict().items()
        },
        "groups": [
            (protected, value, size, *(per_hundred(share, size) for share in shares))
            for _, protected, value, size, *shares in groups.itertuples(index=False)
        ],
    }


def audit_table(audit: Audit, flips: Mapping[str, str]) -> pd.DataFrame:
    """Return an audit's summary, with each figure rounded to its error."""
    summary = audit.summary.reindex(
        columns=[
            "rank_gap",
            "rank_gap_error",
            "mean_gap",
            "mean_gap_error",
            "max_gap",
            "n_rows",
            "note",
        ]
    )
    lines = [
        (
            flips.get(name, "not measured"),
            rounded(rank, rank_error),
            rounded(mean, mean_error),
            rounded(most, most / 10),
            f"{size:,}",
            note,
        )
        for name, rank, rank_error, mean, mean_error, most, size, note in summary.itertuples()
    ]
    return pd.DataFrame(
        lines,
        summary.index,
        ["Other decision, in 100", "Rank gap", "Average gap", "Largest gap", "People", "Note"],
    )


def expert_findings(pool: FairPool, table: pd.DataFrame) -> pd.DataFrame | None:
    """Return what the table says against the experts, or None if it cannot be checked."""
    with suppress(FairPoolError):
        findings = pool.check(table)
        # Why something was not checked may show a person's values.
        hidden = (findings["check"] == "not checked") & (findings["variable"] == "")
        return findings.assign(message=findings["message"].mask(hidden, "Twins could not be made."))
    return None
