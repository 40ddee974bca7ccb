"""Set up the explanation of a pool's scores."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..audit.decisions import choose_label
from ..errors import FairPoolError, listing, no_warnings, warning_once
from ..explanation.shapley import shapley_values
from ..tables.columns import check_table, match_columns
from .state import PoolState

_N_BACKGROUND = 100


def explanation_table(
    state: PoolState, table: pd.DataFrame, background: pd.DataFrame | None, label: Any
) -> pd.DataFrame:
    """Return each row's contributions, and the baseline."""
    labels = state.labels.labels
    chosen = choose_label(labels, label)
    place = 0 if chosen is None else list(labels or ()).index(chosen)
    with warning_once():
        # Scoring the table as it is names a lacking column, or a bad cell, as `predict` would.
        state.scores(check_table(table))
        columns = match_columns(table.columns, state.features, state.panel.variables)
        people = table[list(columns.values())].set_axis(list(columns), axis=1)
        others = (
            _simulated(state, list(columns))
            if background is None
            else _given(state, background, list(columns))
        )
        with no_warnings():
            contributions, baseline = shapley_values(
                lambda rows: state.scores(rows)[:, place], people, others, state.sampling.seed
            )
    names = [f"{name}_" if name == "baseline" else name for name in columns]
    return pd.DataFrame(contributions, table.index, names).assign(baseline=baseline)


def _given(state: PoolState, background: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    columns = match_columns(check_table(background).columns, names, state.panel.variables)
    if (absent := [name for name in names if name not in columns]) or not len(background):
        raise FairPoolError(
            "The background has no "
            f"{f'column for {listing(map(repr, absent))}' if absent else 'rows'}. Give people "
            "with every column that the pool reads, or leave it out."
        )
    return background[[columns[name] for name in names]].set_axis(names, axis=1)


def _simulated(state: PoolState, names: list[str]) -> pd.DataFrame:
    weights = state.voting_rule.weights
    return state.worlds().mixed_people(weights, max(_N_BACKGROUND, len(weights)), names)[names]
