"""Tell which of the target's labels an outside model's output is the score of.

A logit is fitted on 0 and 1, whatever the table calls the labels, and does not keep which was 1.
The outcome shows it. Where it does not, `view_of_number` refuses to read the number for a label.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..counterfactuals.worlds import Worlds
from ..errors import Caveat, FairPoolError
from ..models.expert import shared_domain
from ..runtime.arrays import Array
from ..structure.graphs import by_name
from ..tables.domains import Domain, plain
from .accuracy import REVERSED_SCORE, auc
from .goal import NumberOf, choose_label, scores_for
from .labelled import known_outcomes, spread_sample
from .predictors import Predictor
from .thresholds import CHECKING


class Orientation:
    """How a predictor's output goes with the target, in a table and in the experts' models."""

    def __init__(self, predict: Predictor, worlds: Worlds, table: pd.DataFrame | None) -> None:
        self._predict = predict
        self._worlds = worlds
        self._table = table
        self._name = worlds.panel.target
        self.caveats: list[Caveat] = []
        #: The target's domain. Numbers count as labels if the model was fitted on them recoded.
        self.target = shared_domain(worlds.experts, self._name)
        model = predict.model
        fitted = model.two_labels.labels if model.two_labels else model.classes
        if fitted and not self.target.size:
            self.target = self._as_labels(fitted) or self.target
        #: Whose score its one number is, or None if it is that of whichever label is named.
        self.number_of = self._number_of()
        if fitted and len(fitted) == self.target.size == 2 and all(map(self._is_a_label, fitted)):
            self.caveats += self._reversal()

    def scores(self, output: pd.DataFrame, label: Any) -> Array:
        """Return each row's score for a label, from the predictor's output."""
        return scores_for(output, label, self.target, self.number_of)

    def _is_a_label(self, label: Any) -> bool:
        return bool(self.target.size and self.target.position(label) >= 0)

    def _as_labels(self, fitted: Sequence[Any]) -> Domain | None:
        """Return a numeric target's values, if the model has as many labels, but other ones."""
        for people in self._samples:
            outcomes = self._outcomes(people)
            values = np.unique(outcomes[~np.isnan(outcomes)])
            if len(values) == len(fitted) and set(values) != set(fitted):
                return Domain(tuple(int(x) if x.is_integer() else plain(x) for x in values))
        return None

    def _number_of(self) -> NumberOf | None:
        labels = self.target.labels or ()
        model = self._predict.model
        if len(labels) != 2:
            return None
        if model.is_regression and all(isinstance(label, Real) for label in labels):
            return NumberOf(max(labels), total=float(sum(labels)))
        if (fitted := model.two_labels) is None:
            return None
        has_its_labels = all(map(self._is_a_label, fitted.labels))
        stated = NumberOf(fitted.labels[1], fitted.total)
        if has_its_labels and fitted.outcome in (None, str(self._name)):
            return stated
        found = set(self._labels_that_rise(number_of=None))
        if has_its_labels:
            # Another outcome can have the same labels, with another meaning.
            agrees = found <= {choose_label(labels, stated.label)}
            return stated if agrees else NumberOf(None, fitted.total)
        if len(found) != 1:
            return NumberOf(None, fitted.total)
        text = "the model was fitted on a recoded outcome, and is read as the score of {}"
        self.caveats.append(Caveat("recoded outcome", f"{text}, with which it rises", "", [*found]))
        return NumberOf(found.pop(), fitted.total)

    def _reversal(self) -> list[Caveat]:
        """Return a caveat if a model seems to mean the target's two labels the other way round."""
        assert self.target.labels is not None
        is_known = self.number_of is not None and self.number_of.label is not None
        rising = self._labels_that_rise(self.number_of if is_known else None)
        return [REVERSED_SCORE] if next(rising, None) == self.target.labels[0] else []

    def _labels_that_rise(self, number_of: NumberOf | None) -> Iterator[Any]:
        """Yield the label that clearly goes with the second one's score, in each sample."""
        assert self.target.labels is not None
        label = self.target.labels[1]
        for people in self._samples:
            outcomes = self._outcomes(people)
            known = ~np.isnan(outcomes)
            # The model may read a column that simulated people lack.
            try:
                scores = scores_for(self._predict(people[known]), label, self.target, number_of)
            except FairPoolError:
                continue
            found = auc(outcomes[known], scores, np.ones(len(scores)))
            if abs(found.value - 0.5) > CHECKING.clear_errors * found.error + 1e-9:
                yield self.target.labels[int(found.value > 0.5)]

    def _outcomes(self, people: pd.DataFrame) -> Array:
        return known_outcomes(people, self._name, self.target)[0]

    @cached_property
    def _samples(self) -> list[pd.DataFrame]:
        """Some of the table's people, and then each expert's, where enough have an outcome."""
        samples = []
        if self._table is not None:
            samples.append(
                self._table.iloc[spread_sample(len(self._table), CHECKING.simulated_people)]
            )
        for name in by_name(self._worlds.experts):
            with suppress(FairPoolError):
                samples.append(self._worlds.people(name, CHECKING.simulated_people))
        return [
            x
            for x in samples
            if (~np.isnan(self._outcomes(x))).sum() >= CHECKING.min_rows_to_orient
        ]
