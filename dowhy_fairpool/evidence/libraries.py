"""What each kind of outside model is scored on. docs/evidence.md has `_KINDS` as a table.

A model is of the first kind that it fits. One that fits none, or whose output would leave a part
of its score out, is refused with the function to pass in its place.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import FairPoolError
from ..tables.domains import plain

# A formula writes the dummy of a label as ``Y[approved]``.
_DUMMY = re.compile(r"[^\[]*\[(.*)\]")
# And a plain column as ``Y`` or ``C(Y)``, before any such label.
_OUTCOME = re.compile(r"(?:C\((.*)\)|(.*?))(?:\[.*\])?")
_ANY_FUNCTION = "Pass a function of a DataFrame that gives each row's score"


class TwoLabels(NamedTuple):
    """The labels that a model of one number was fitted on. The number rises with the second."""

    labels: tuple[Any, Any] = (0, 1)
    #: The first label's score is this, less the number: 1 for a probability, 0 for a margin.
    total: float = 1.0
    #: The column or expression that they are the labels of, if the model says.
    outcome: str | None = None


class OutsideModel(NamedTuple):
    """A function of a table, and what its library says of it."""

    call: Callable[[pd.DataFrame], Any]
    #: The columns that it takes, in order; None if it finds them itself.
    features: list[Any] | None = None
    #: The labels that it gives, or that its columns stand for.
    classes: list[Any] | None = None
    two_labels: TwoLabels | None = None
    #: Whether its number is a mean of the outcome itself.
    is_regression: bool = False
    #: The one of its `features` that is a constant, and that constant.
    intercept: tuple[Any, float] | None = None
    #: Whether it gives only the likeliest label.
    gives_hard_labels: bool = False


def adapt(predictor: Any) -> OutsideModel:
    """Return a predictor's most continuous output, or refuse one that would be misread."""
    for fits, read in _KINDS:
        if fits(predictor):
            return read(predictor)
    raise FairPoolError(
        f"A {type(predictor).__name__} cannot predict. Give a FairPool, a DecisionRule, a fitted "
        "model, or a function of a DataFrame, such as lambda df: model.score(df[...])."
    )


# Recognising. No library is imported for it, so a class is known by its name.


def _is_a(thing: Any, *names: str) -> bool:
    return any(each.__name__ in names for each in type(thing).__mro__)


def _is_from(library: str, thing: Any) -> bool:
    return any(each.__module__.partition(".")[0] == library for each in type(thing).__mro__)


def _result_of(*names: str) -> Callable[[Any], bool]:
    """Return the test for a fitted statsmodels model of some classes, or with none of any."""

    def fits(result: Any) -> bool:
        model = getattr(result, "model", None)
        is_result = _is_from("statsmodels", result) and _is_from("statsmodels", model)
        return is_result and (not names or _is_a(model, *names))

    return fits


def _has(method: str) -> Callable[[Any], bool]:
    return lambda model: callable(getattr(model, method, None))


def _refused(cause: str, remedy: str = _ANY_FUNCTION) -> Callable[[Any], OutsideModel]:
    def refuse(predictor: Any) -> OutsideModel:
        named = predictor.model if _result_of()(predictor) else predictor
        raise FairPoolError(f"This {type(named).__name__} {cause}. {remedy}.")

    return refuse


# scikit-learn's interface, which LightGBM, CatBoost and most wrappers follow.


def _feature_names(model: Any) -> list[Any] | None:
    for attribute in ("feature_names_in_", "feature_name_", "feature_names_", "feature_name"):
        with suppress(AttributeError, ValueError):
            if (names := getattr(model, attribute)) is not None:
                return list(names() if callable(names) else names)
    return None


def _classes(model: Any) -> list[Any] | None:
    # CatBoost's regressors have an empty `classes_`.
    given = getattr(model, "classes_", None)
    return None if given is None else list(map(plain, given)) or None


def _has_several_outcomes(model: Any) -> bool:
    return any(isinstance(each, np.ndarray) for each in _classes(model) or ())


def _by_probabilities(model: Any) -> OutsideModel:
    if classes := _classes(model):
        return OutsideModel(model.predict_proba, _feature_names(model), classes)
    call = partial(_second_of_two, model.predict_proba)
    return OutsideModel(call, _feature_names(model), two_labels=TwoLabels())


def _second_of_two(predict_proba: Callable[[pd.DataFrame], Any], table: pd.DataFrame) -> Any:
    """Return probabilities. Of two unlabelled columns, only the second is kept."""
    output = predict_proba(table)
    is_unnamed = np.ndim(output) == 2 and list(pd.DataFrame(output)) == [0, 1]
    if is_unnamed and np.allclose(np.sum(output, axis=1), 1, atol=1e-3):
        return output[1] if isinstance(output, pd.DataFrame) else np.asarray(output)[:, 1]
    return output


def _by_margin(model: Any) -> OutsideModel:
    """Return the `decision_function`, unless it has a column for each of many labels."""
    classes = _classes(model)
    if classes and len(classes) > 2:
        return _by_predictions(model)
    two_labels = TwoLabels((classes[0], classes[-1]), total=0) if classes else None
    return OutsideModel(model.decision_function, _feature_names(model), two_labels=two_labels)


def _by_predictions(model: Any) -> OutsideModel:
    if classes := _classes(model):
        return OutsideModel(model.predict, _feature_names(model), classes, gives_hard_labels=True)
    return OutsideModel(model.predict, _feature_names(model), is_regression=True)


def _booster(booster: Any) -> OutsideModel:
    if booster.params.get("objective") in ("binary", "cross_entropy", "xentropy"):
        return OutsideModel(booster.predict, booster.feature_name(), two_labels=TwoLabels())
    return _by_predictions(booster)


def _catboost(model: Any) -> OutsideModel:
    """Return the probabilities of a plain `CatBoost`, whose `predict` gives log-odds."""
    call = partial(model.predict, prediction_type="Probability")
    return OutsideModel(call, _feature_names(model), _classes(model))


def _scorecard(card: Any) -> OutsideModel:
    if not hasattr(card.estimator_, "predict_proba"):  # That of a number has a method that raises.
        model = _by_predictions(card)
    else:
        model = _by_probabilities(card)
    return model._replace(features=list(card.binning_process_.variable_names))


# statsmodels.


def _statsmodels(result: Any) -> OutsideModel:
    """Return a result's predictions, on the columns that it was fitted on."""
    model = result.model
    for part in ("exposure", "offset"):
        if np.any(getattr(model, part, None)):
            raise FairPoolError(
                f"This statsmodels model was fitted with {part}=, which its predict leaves out, "
                "so gaps would be too small. Pass a function that puts it in: "
                f"lambda df: result.predict(df, {part}=df['its column'])."
            )
    if getattr(model, "formula", None) is not None:  # It then finds the columns itself.
        return OutsideModel(result.predict)
    given = model.data.orig_exog
    if hasattr(given, "design_info"):
        return OutsideModel(partial(_on_design, result.predict, given.design_info))
    # `exog_names` also has other parameters, such as a dispersion or an ordered model's thresholds.
    is_named = isinstance(given, pd.DataFrame | pd.Series)
    names = list(pd.DataFrame(given) if is_named else model.exog_names[: model.exog.shape[1]])
    place = model.data.const_idx
    intercept = None if place is None else (names[place], float(model.exog[0, place]))
    return OutsideModel(result.predict, names, intercept=intercept)


def _on_design(predict: Callable[[Any], Any], design_info: Any, table: pd.DataFrame) -> Any:
    import patsy

    return predict(np.asarray(patsy.dmatrix(design_info, table, NA_action="raise")))


def _dummies(model: Any) -> list[str]:
    """Return the labels of an outcome that a formula has turned into dummies."""
    names = getattr(getattr(model.data.orig_endog, "design_info", None), "column_names", None)
    names = names or pd.DataFrame(model.data.orig_endog).columns
    return [match[1] for name in names if (match := _DUMMY.fullmatch(str(name)))]


def _ordered(result: Any) -> OutsideModel:
    return _statsmodels(result)._replace(classes=list(map(_whole, result.model.labels)))


def _multinomial(result: Any) -> OutsideModel:
    """Label the columns, which statsmodels numbers from 0."""
    model = result.model
    outcomes = pd.DataFrame(model.data.orig_endog)
    if outcomes.shape[1] > 1:
        classes = _dummies(model) or list(outcomes.columns)
    else:
        _, first_rows = np.unique(model.endog, return_index=True)
        classes = list(map(_whole, outcomes.iloc[first_rows, 0]))
    return _statsmodels(result)._replace(classes=classes)


def _mean_or_probability(result: Any) -> OutsideModel:
    model = result.model
    if not (_is_a(model, "BinaryModel") or _is_a(getattr(model, "family", None), "Binomial")):
        return _statsmodels(result)._replace(is_regression=True)
    # A binomial model of two dummies gives the probability of the first.
    dummies = _dummies(model)
    two_labels = TwoLabels((dummies[1], dummies[0])) if len(dummies) == 2 else TwoLabels()
    return _statsmodels(result)._replace(two_labels=two_labels._replace(outcome=_outcome(model)))


def _outcome(model: Any) -> str | None:
    """Return the name of the outcome that a model was fitted on, unless it was a bare array."""
    given = model.data.orig_endog
    if not (isinstance(given, pd.Series | pd.DataFrame) or hasattr(given, "design_info")):
        return None
    match = _OUTCOME.fullmatch(str(np.ravel(model.endog_names)[0]))
    return match and (match[1] or match[2])


def _has_own_inflation(result: Any) -> bool:
    return _result_of("GenericZeroInflated")(result) and bool(np.ptp(result.model.exog_infl))


def _whole(label: Any) -> Any:
    """Return a label as it was before a formula made it a float."""
    label = plain(label)
    return int(label) if isinstance(label, float) and label.is_integer() else label


_LEAVES_OUT_GROUPS = "predicts without each group's own effect, so gaps would be too small"
_ADD_THEM = "Pass a function that adds it: lambda df: "
#: Each kind of predictor: whether one is of that kind, and how it is then read.
_KINDS: list[tuple[Callable[[Any], bool], Callable[[Any], OutsideModel]]] = [
    (
        _result_of("MixedLM"),
        _refused(
            _LEAVES_OUT_GROUPS,
            f"{_ADD_THEM}result.predict(df) + df['the group'].map({{group: x.iloc[0] for group, x "
            "in result.random_effects.items()})",
        ),
    ),
    (
        _result_of("_BayesMixedGLM"),
        _refused(
            _LEAVES_OUT_GROUPS,
            f"{_ADD_THEM}result.predict(df, linear=True) + df['the group'].map(effects), with the "
            "effects by group from result.random_effects()",
        ),
    ),
    (
        _has_own_inflation,
        _refused(
            "has other columns for its zeros, which its predict does not find",
            "Pass a function that gives them: lambda df: result.predict(..., exog_infl=...)",
        ),
    ),
    (_result_of("NominalGEE", "OrdinalGEE"), _refused("was fitted on a row for each label")),
    (_result_of("OrderedModel"), _ordered),
    (_result_of("MultinomialModel"), _multinomial),
    (
        _result_of("RegressionModel", "RLM", "GLM", "DiscreteModel", "BetaModel"),
        _mean_or_probability,
    ),
    (
        _result_of(),
        _refused(
            "is of no kind whose predictions are known to be a person's whole score",
            f"{_ANY_FUNCTION}, such as lambda df: df[columns] @ result.params",
        ),
    ),
    (lambda model: _is_from("optbinning", model) and _is_a(model, "Scorecard"), _scorecard),
    (lambda model: _is_from("lightgbm", model) and _is_a(model, "Booster"), _booster),
    (
        lambda model: _is_a(model, "ClusterMixin", "DensityMixin"),
        _refused(
            "numbers clusters, and a cluster's number is no score",
            f"{_ANY_FUNCTION}, such as lambda df: price_by_cluster[model.predict(df[...])]",
        ),
    ),
    (
        _has_several_outcomes,
        _refused(
            "predicts several outcomes",
            "Pass a function that picks one: lambda df: model.predict_proba(df[...])[0][:, 1]",
        ),
    ),
    (_has("predict_proba"), _by_probabilities),
    (lambda model: _is_from("catboost", model) and bool(_classes(model)), _catboost),
    (_has("decision_function"), _by_margin),
    (_has("predict"), _by_predictions),
    (callable, lambda function: OutsideModel(function, _feature_names(function))),
]
