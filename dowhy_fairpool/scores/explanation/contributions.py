"""Split each row's score into a Shapley contribution of each column, against a background.

A set of columns is worth the mean score of the background's people with the person's values in
those columns. Every row uses the same orders and background, so none depends on another.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ...errors import FairPoolError, listing, prefixed
from ...evidence.goal import choose_label
from ...opinion.sampling.holding import read_rows
from ...runtime.arrays import Array, take_rows
from ...runtime.memo import caching_means
from ...runtime.parallel import one_blas_thread
from ...runtime.progress import progress
from ...runtime.shapley import Coalitions
from ...tables.columns import check_table, match_columns
from ..state import PoolState
from .terms import TermSums

_N_BACKGROUND = 100
# Pairs of a person and one of the background.
_PAIRS_AT_ONCE = 5_000
#: How many mixes of two people are scored at a time.
MIXED_AT_ONCE = 100_000
# Orders of many columns. Each is also taken in reverse.
_N_ORDERS = 32


def explanation_table(
    state: PoolState, table: pd.DataFrame, background: pd.DataFrame | None, label: Any
) -> pd.DataFrame:
    """Return each row's contributions, and the baseline. The caller checks the rows."""
    labels = state.labels.labels
    chosen = choose_label(labels, state.label if label is None else label)
    place = 0 if chosen is None else list(labels or ()).index(chosen)
    # Scoring the table as it is refuses a lacking column, or a bad cell, as `predict` would.
    own = state.scores(check_table(table))[:, place]
    columns = match_columns(table.columns, state.features, state.panel.variables)
    people = table[list(columns.values())].set_axis(list(columns), axis=1)
    names = list(columns)
    coalitions = Coalitions(len(names), _N_ORDERS, state.sampling.seed)
    others = (
        simulated_background(state, names)
        if background is None
        else _given(state, background, names)
    )
    values, errors = np.empty((2, *people.shape))
    with (
        caching_means(),
        one_blas_thread(),
        progress("Explaining", len(own)) as advance,
    ):
        with prefixed("In the background"):
            baseline = float(state.scores(others)[:, place].mean())
        # The empty set is worth the baseline, and the full one the person's own score.
        worths = _Worths(state, others, coalitions.sets[1:-1], place)
        step = max(1, _PAIRS_AT_ONCE // len(others))
        for start in range(0, len(own), step):
            rows = slice(start, start + step)
            inner = worths.of(people.iloc[rows], own[rows])
            advance(len(inner))
            of_all_sets = np.column_stack([np.full(len(inner), baseline), inner, own[rows]])
            values[rows], errors[rows] = coalitions.values(of_all_sets)
    headings = [f"{name}_" if name == "baseline" else name for name in names]
    result = pd.DataFrame(values, table.index, headings).assign(baseline=baseline)
    result.attrs = {
        "sampled": coalitions.is_sampled,
        "standard_error": float(errors.max(initial=0)),
    }
    return result


class _Worths:
    """The worth of sets of columns: by a learned score's terms where it can be, else by scoring."""

    def __init__(self, state: PoolState, others: pd.DataFrame, sets: Array, label: int) -> None:
        self._state = state
        self._others = others
        self._sets = sets
        self._label = label
        self._terms: TermSums | None = None
        learned = state.learned
        if learned and learned.follows_its_sum and len(sets) and list(others) == state.features:
            codes = self._encoded(others)
            if not np.isnan(list(codes.values())).any():
                self._terms = TermSums(learned, state.features, codes, sets)

    def of(self, people: pd.DataFrame, own: Array) -> Array:
        """Return the worths by row and set. A cell that is drawn has no term of its own."""
        worths = np.empty((len(people), len(self._sets)))
        drawn = np.ones(len(people), dtype=bool)
        if self._terms is not None:
            codes = self._encoded(people)
            drawn = np.asarray(np.isnan(list(codes.values())).any(axis=0))
            worths[~drawn] = self._terms.worths(take_rows(codes, ~drawn), own[~drawn], self._label)
        if drawn.any():
            worths[drawn] = _worths_by_scoring(self._score, people[drawn], self._others, self._sets)
        return worths

    def _score(self, table: pd.DataFrame) -> Array:
        return self._state.scores(table)[:, self._label]

    def _encoded(self, table: pd.DataFrame) -> dict[str, Array]:
        (sampler,) = self._state.samplers_in_use
        columns = {name: name for name in self._state.features}
        missing = self._state.sampling.missing
        return read_rows(sampler.expert, sampler.holding, table, columns, missing)


def _given(state: PoolState, background: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    columns = match_columns(check_table(background).columns, names, state.panel.variables)
    if (absent := [name for name in names if name not in columns]) or not len(background):
        raise FairPoolError(
            "The background has no "
            f"{f'column for {listing(map(repr, absent))}' if absent else 'rows'}. Give people "
            "with every column that the pool reads, or leave it out."
        )
    return background[[columns[name] for name in names]].set_axis(names, axis=1)


def simulated_background(state: PoolState, names: list[str]) -> pd.DataFrame:
    """Return the people from the experts' models whom a person is compared with by default."""
    weights = state.voting_rule.weights
    return state.worlds().mixed_people(weights, max(_N_BACKGROUND, len(weights)), names)[names]


def _worths_by_scoring(
    score: Callable[[pd.DataFrame], Array],
    people: pd.DataFrame,
    background: pd.DataFrame,
    sets: Array,
) -> Array:
    """Return, by row and set, the background's mean score with the row's values in that set."""
    mixer = CoalitionScorer(score, people, background)
    others = np.arange(len(background))
    worths = np.empty(len(people) * len(sets))
    step = max(1, MIXED_AT_ONCE // len(background))
    with progress("Explaining", len(worths)) as advance:
        for start in range(0, len(worths), step):
            pairs = np.arange(start, min(start + step, len(worths)))
            rows, chosen = np.divmod(pairs, len(sets))
            worths[pairs] = mixer.scores(rows[:, None], others, sets[chosen, None]).mean(axis=1)
            advance(len(rows))
    return worths.reshape(len(people), len(sets))


class CoalitionScorer:
    """Scores rows that have some cells from a person, and the rest from one of the background."""

    def __init__(
        self, score: Callable[[pd.DataFrame], Array], people: pd.DataFrame, background: pd.DataFrame
    ) -> None:
        self._score = score
        self._n_people = len(people)
        self._cells = {name: _joined(people[name], background[name]) for name in people}

    def scores(self, rows: Array, others: Array, is_own: Array) -> Array:
        """Return the scores of some mixes. `is_own` has a last axis of columns; all broadcast."""
        sources = np.where(is_own, rows[..., None], self._n_people + others[..., None])
        mixed = {
            name: cells.take(sources[..., place].ravel())
            for place, (name, cells) in enumerate(self._cells.items())
        }
        with prefixed("On a mix of a person's values and the background's"):
            return self._score(pd.DataFrame(mixed)).reshape(sources.shape[:-1])


def _joined(first: pd.Series[Any], second: pd.Series[Any]) -> Any:
    column = pd.concat([first.astype(object), second.astype(object)]).infer_objects()
    return (column if column.dtype.kind in "biuf" else column.astype("category")).array
