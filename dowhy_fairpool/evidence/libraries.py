"""How to call a fitted model of scikit-learn, statsmodels, LightGBM or CatBoost."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import FairPoolError
from ..tables.domains import plain
from .goal import NumberOf

# A formula writes the dummy of a label as ``Y[approved]``.
_DUMMY = re.compile(r"[^\[]*\[(.*)\]")
_HARD_LABELS = "the model gives only labels, so a change that keeps the label is not counted"


class Model(NamedTuple):
    """A function of a table, and what its library says of it."""

    call: Callable[[pd.DataFrame], Any]
    #: The columns that it takes, in order; None if it finds them itself.
    features: list[str] | None
    #: The labels that it gives, or that its columns stand for.
    classes: list[Any] | None = None
    number_of: NumberOf | None = None
    #: What a reader should know of its output.
    remark: str = ""


def adapt(predictor: Any) -> Model:
    """Return the finest score that a predictor has, or refuse one that would be misread."""
    if hasattr(getattr(predictor, "model", None), "exog_names"):
        return _statsmodels(predictor)
    if not (hasattr(predictor, "predict") or hasattr(predictor, "predict_proba")):
        if not callable(predictor):
            raise FairPoolError(
                f"A {type(predictor).__name__} cannot predict. Give a FairPool, a fitted "
                "scikit-learn estimator, or a function of a DataFrame."
            )
        return Model(predictor, _feature_names(predictor))
    features = _feature_names(predictor)
    # CatBoost's regressors have an empty `classes_`.
    given = getattr(predictor, "classes_", None)
    classes = [] if given is None else list(map(plain, given))
    if not classes:
        # Fitted to an outcome of 0 and 1, a regression gives the probability of 1.
        return Model(predictor.predict, features, number_of=NumberOf(1, total=1))
    if hasattr(predictor, "predict_proba"):
        return Model(predictor.predict_proba, features, classes)
    if hasattr(predictor, "decision_function") and len(classes) == 2:
        margin = NumberOf(classes[1], total=0)
        return Model(predictor.decision_function, features, number_of=margin)
    return Model(predictor.predict, features, classes, remark=_HARD_LABELS)


def _feature_names(predictor: Any) -> list[str] | None:
    for attribute in ("feature_names_in_", "feature_name_", "feature_names_", "feature_name"):
        with suppress(AttributeError, ValueError):
            if (names := getattr(predictor, attribute)) is not None:
                return list(names() if callable(names) else names)
    return None


def _statsmodels(result: Any) -> Model:
    model = result.model
    _check_predicts_from_all(model)
    # With a formula, statsmodels finds the columns itself.
    has_formula = getattr(model, "formula", None) is not None
    features = None if has_formula else list(model.exog_names)
    if hasattr(model, "k_levels"):  # An ordered model also lists its thresholds as columns.
        features = features and features[: model.k_vars]
        return Model(result.predict, features, list(map(_whole, model.labels)))
    outcomes = pd.DataFrame(model.data.orig_endog)
    dummies = [match[1] for name in outcomes if (match := _DUMMY.fullmatch(str(name)))]
    if hasattr(model, "J"):  # A multinomial model has J labels, and numbers its columns from 0.
        if outcomes.shape[1] > 1:
            return Model(result.predict, features, dummies or list(outcomes.columns))
        _, first_rows = np.unique(model.endog, return_index=True)
        return Model(result.predict, features, list(map(_whole, outcomes.iloc[first_rows, 0])))
    # A binomial model of two dummies gives the probability of the first.
    label = dummies[0] if len(dummies) == 2 else 1
    return Model(result.predict, features, number_of=NumberOf(label, total=1))


def _check_predicts_from_all(model: Any) -> None:
    """Refuse a model whose `predict` drops a part of the score, which no twin could then move."""
    for part in ("exposure", "offset"):
        if np.any(getattr(model, part, None)):
            raise FairPoolError(
                f"This statsmodels model was fitted with {part}=, which its predict leaves out, "
                "so gaps would be too small. Pass a function that puts it in: "
                f"lambda df: result.predict(df, {part}=df['its column'])."
            )
    if hasattr(model, "group_labels") and hasattr(model, "k_re"):
        raise FairPoolError(
            "A mixed model's predict leaves out each group's own effect, so gaps would be too "
            "small. Pass a function that adds it: lambda df: result.predict(df) + df['the group']"
            ".map({group: x.iloc[0] for group, x in result.random_effects.items()})."
        )


def _whole(label: Any) -> Any:
    """Return a label as it was before a formula made it a float."""
    label = plain(label)
    return int(label) if isinstance(label, float) and label.is_integer() else label
