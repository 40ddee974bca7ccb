"""How accurate a score is on a table, beside two baselines."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import Caveat, FairPoolError
from ..evidence.accuracy import accuracy_of, auc, measure_accuracy
from ..evidence.estimates import weighted_mean
from ..evidence.goal import indicator
from ..evidence.labelled import known_outcomes, outcome_columns
from ..runtime.arrays import Array
from .case import Case
from .wording import rounded

_CONSTANT = "One score for everyone"


class AccuracyFacts(NamedTuple):
    """Rounded figures by predictor."""

    table: pd.DataFrame
    n_rows: int
    #: The headline figure of the score, and of the experts with no regard to fairness.
    own: str
    unconstrained: str | None
    #: The score's accuracy as `FairPool.frontier` measures it; NaN if it cannot be.
    on_frontier: float


class _Guess(NamedTuple):
    """One predictor's output for everyone."""

    scores: Array  # (n_rows,)
    #: Each label's probability, with shape (n_rows, n_labels); None if it gives none.
    probabilities: Array | None
    #: Whether each row is selected.
    selected: Array

    def take(self, rows: Array) -> _Guess:
        probabilities = None if self.probabilities is None else self.probabilities[rows]
        return _Guess(self.scores[rows], probabilities, self.selected[rows])


def accuracy_facts(case: Case) -> tuple[AccuracyFacts | None, list[Caveat]]:
    """Return the accuracy of the score and of two baselines, on the rows with a known outcome."""
    state = case.pool._state
    codes, caveats = known_outcomes(case.table, case.pool.target, state.labels)
    known = ~np.isnan(codes) & (case.weights > 0)
    if not known.any():
        return None, caveats
    weights = case.weights[known]
    columns = outcome_columns(codes[known], state.labels)
    outcomes = codes if case.label is None else indicator(codes, state.labels, case.label)
    caveats += measure_accuracy(outcomes, case.scores, case.weights, case.label)[1]

    own = _Guess(case.scores, _probabilities(case), case.selected)
    guesses = {"This pool" if case.is_of_pool else "This score": own}
    unless_excluded = " not excluded" if case.pool.structure.excluded else ""
    unconstrained = f"The same experts, using every column{unless_excluded}"
    # The table need only have the score's own columns in order; the others may be unusable.
    with suppress(FairPoolError):
        guesses[unconstrained] = _guess_of(case, state.unconstrained_scores(case.table))
    mean = np.average(columns, axis=0, weights=weights)
    # Any other decision, such as drawing lots for the places, would make an easier baseline.
    is_mostly_good = np.average(outcomes[known] == (case.rule.goal.sign > 0), weights=weights) > 0.5
    constant = _guess_of(case, np.tile(mean, (len(codes), 1)))
    guesses[_CONSTANT] = constant._replace(selected=np.full(len(codes), is_mostly_good))

    lines = {}
    for name, guess in guesses.items():
        guess = guess.take(known)
        if case.label is None:
            lines[name] = _of_numbers(outcomes[known], guess.scores, weights)
        else:
            lines[name] = _of_labels(outcomes[known], columns, guess, weights, case.rule.goal.sign)
    table = pd.DataFrame(lines).T
    headline = table["RMSE" if case.label is None else "AUC"]
    predictions = own.scores[:, None] if case.label is None else own.probabilities
    facts = AccuracyFacts(
        table=table,
        n_rows=len(weights),
        own=headline.iloc[0],
        unconstrained=headline.get(unconstrained),
        on_frontier=math.nan
        if predictions is None
        else accuracy_of(columns, predictions[known], weights),
    )
    return facts, caveats


def _probabilities(case: Case) -> Array | None:
    """Return the score's probabilities in the order of the target's labels, if it gives any."""
    target = case.pool._state.labels
    places = [target.position(label) for label in case.output] if target.size else []
    if case.output.shape[1] > 1 and sorted(places) == list(range(target.size)):
        return case.output.to_numpy(dtype=float)[:, np.argsort(places)]
    if target.size == 2 and case.scores.min() >= 0 and case.scores.max() <= 1:
        is_label = np.arange(2) == target.position(case.label)
        return np.where(is_label, case.scores[:, None], 1 - case.scores[:, None])
    return None


def _guess_of(case: Case, output: Array) -> _Guess:
    """Return the guess of a column of means, or of a column of probabilities for each label."""
    scores = output[:, case.pool._state.labels.column_of(case.label)]
    rule = case.rule
    share = float(np.average(case.selected, weights=case.weights))
    if 0 < share < 1:
        # Accuracy at a cut-off moves with the share that is selected, so all select the same.
        rule = rule._replace(top=share, threshold=None)
    return _Guess(scores, output, rule.selects(scores, case.weights))


def _of_numbers(outcomes: Array, scores: Array, weights: Array) -> dict[str, str]:
    mean_square = weighted_mean((scores - outcomes) ** 2, weights)
    rmse = math.sqrt(mean_square.value)
    return {
        "RMSE": rounded(rmse, mean_square.error / (2 * rmse or 1)),
        "Mean absolute error": rounded(*weighted_mean(np.abs(scores - outcomes), weights)),
    }


def _of_labels(
    has_label: Array, columns: Array, guess: _Guess, weights: Array, sign: int
) -> dict[str, str]:
    is_good = has_label == (sign > 0)
    is_right = (is_good == guess.selected) * 1.0
    brier = "not measured"
    if guess.probabilities is not None:
        squares = ((guess.probabilities - columns) ** 2).sum(axis=1)
        # Of two labels, one counts, as in scikit-learn.
        brier = rounded(*weighted_mean(squares / (2 if columns.shape[1] == 2 else 1), weights))
    ranking = auc(has_label, guess.scores, weights)
    return {
        "Accuracy at this cut-off": rounded(*weighted_mean(is_right, weights)),
        "Brier score": brier,
        "AUC": rounded(ranking.value, max(ranking.error, 0.001)),
    }
