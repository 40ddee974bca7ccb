"""Which score is meant, and which way is good for the person."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import FairPoolError, listing
from ..runtime.arrays import Array
from ..tables.domains import Domain, plain


class Goal(NamedTuple):
    """The label whose probability is the score, and whether a high score is good.

    None means that the user has not said. The highest scores are then selected.
    """

    label: Any = None
    higher_is_better: bool | None = None

    @property
    def sign(self) -> int:
        """The factor that makes the better of two scores the higher."""
        return -1 if self.higher_is_better is False else 1

    @property
    def is_known(self) -> bool:
        """Whether a score can be called good. A named label is, unless the user says otherwise."""
        return self.higher_is_better is not None or self.label is not None

    def but(self, label: Any, higher_is_better: Any) -> Goal:
        """Return this goal with the options that a user gave, or refuse them."""
        if higher_is_better not in (None, True, False):
            raise FairPoolError(
                f"higher_is_better={higher_is_better!r} is not usable. Give True or False."
            )
        # What was said of one label's probability does not hold of another's.
        is_other_label = label is not None and self.label is not None and label != self.label
        inherited = None if is_other_label else self.higher_is_better
        return Goal(
            label=self.label if label is None else label,
            higher_is_better=inherited if higher_is_better is None else bool(higher_is_better),
        )


class NumberOf(NamedTuple):
    """Which of two labels a model's one number is the score of."""

    #: None if it is the score of one of them, and nothing shows which.
    label: Any
    #: The other label's score is this, less the number.
    total: float


class View(NamedTuple):
    """A label's score, as ``offset + sign * the output that is recorded under key``."""

    label: Any
    key: Any
    sign: int = 1
    offset: float = 0.0


def view_of_number(label: Any, target: Domain, own: NumberOf | None) -> View:
    """Return how to read a predictor's one number.

    It is the score of the label that is asked for, unless its model says that it is the other's.
    """
    if own is not None and own.label is None and label is not None:
        raise FairPoolError(
            f"The model was fitted on a recoded outcome, and nothing shows whether its number "
            f"is the score of {label!r} or of the other label. Pass a function that gives the "
            f"score of {label!r}: lambda df: model.predict(df), or 1 - that."
        )
    if own is not None and own.label is not None:
        label = choose_label(target.labels, own.label if label is None else label)
        if label != choose_label(target.labels, own.label):
            return View(label, key=None, sign=-1, offset=own.total)
    elif label is not None or (target.labels and set(target.labels) == {0, 1}):
        label = choose_label(target.labels, label)
    return View(label, key=None)


def scores_for(output: pd.DataFrame, label: Any, target: Domain, own: NumberOf | None) -> Array:
    """Return each row's score for a label, from the output that `Predictor` gives."""
    if output.shape[1] > 1:
        return np.asarray(output[column_for(label, list(map(plain, output)), target)], dtype=float)
    column = output.iloc[:, 0]
    if column.dtype.kind == "f":
        view = view_of_number(label, target, own)
        return np.asarray(view.offset + view.sign * column.to_numpy())
    if target.labels is None:
        raise FairPoolError("The predictor gives labels for a numeric target. Return numbers.")
    place = target.position(choose_label(target.labels, label))
    codes = target.encode(column)
    if (is_strange := target.lacking(codes)).any():
        raise FairPoolError(
            f"The predictor gives {plain(column[is_strange].iloc[0])!r}, but the target's labels "
            f"are {listing(map(repr, target.labels))}. Pass a function that returns those, or a "
            "number."
        )
    return np.asarray(codes == place, dtype=float)


def column_for(label: Any, columns: Sequence[Any], target: Domain) -> Any:
    """Return the predictor's column for a label, unless its columns may mean other labels."""
    is_recoded = target.size and not all(target.position(each) >= 0 for each in columns)
    is_numbered = list(columns) == list(range(len(columns)))
    if is_recoded and is_numbered and label is not None and target.position(label) >= 0:
        raise FairPoolError(
            f"The predictor's columns are numbered from 0, so it is not known which is the "
            f"target's label {label!r}. Pass a function that names them: lambda df: "
            "pd.DataFrame(model.predict_proba(df[...]), columns=[the labels, in its order])."
        )
    return choose_label(columns, label)


def indicator(outcomes: Array, target: Domain, label: Any) -> Array:
    """Return 1 where an encoded outcome is the label, 0 where it is another, and else NaN."""
    if label is None or not target.size or not (place := target.position(label)) >= 0:
        return np.full(outcomes.shape, np.nan)
    return np.where(np.isnan(outcomes), np.nan, outcomes == place)


def choose_label(labels: Sequence[Any] | None, label: Any) -> Any:
    """Return the label whose probability is the score. Of 0 and 1 it need not be named."""
    if labels is None:
        if label is not None:
            raise FairPoolError(
                f"label={label!r} was given, but the score is a number. Leave it out. If the "
                "target's numbers stand for labels, name it in categorical= of from_graph."
            )
        return None
    if label is None and not set(labels) <= {0, 1}:
        raise FairPoolError(
            f"Say which label's probability is the score: label= one of "
            f"{listing(map(repr, labels))}."
        )
    domain = Domain(tuple(labels))
    if not (place := domain.position(1 if label is None else plain(label))) >= 0:
        raise FairPoolError(f"In label=, {domain.complaint(1 if label is None else label)}")
    return labels[int(place)]
