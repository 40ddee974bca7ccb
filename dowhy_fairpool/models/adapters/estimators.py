"""Fit a user's own estimator or gcm mechanism on columns whose kinds are already decided."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sklearn.base
from dowhy import gcm

from ...errors import FairPoolError
from ...runtime.arrays import Array
from ...tables.domains import Domain, encode_matrix
from ...tables.spelling import ColumnWriter
from ..external_calls import GcmType
from ..families.categorical import categorical
from ..families.external import ExternalPredictor
from ..families.root import Frequencies, Residuals
from ..gcm_adapter import to_gcm
from ..mechanism import Mechanism, PredictorMechanism, Site


class Relabelled(gcm.ClassificationModel):
    """Give a prediction model its labels as text, the only kind gcm knows."""

    def __init__(self, inner: Any, parent_domains: Sequence[Domain], domain: Domain) -> None:
        self.inner = inner
        self.parent_domains = tuple(parent_domains)
        self.domain = domain

    @property
    def classes(self) -> list[Any]:
        return list(self.domain.labels or ())

    def fit(self, X: Array, Y: Array) -> None:
        self.inner.fit(self.features(X), self.outcome(Y))

    def predict(self, X: Array) -> Array:
        if self.domain.labels is None:
            return np.asarray(self.inner.predict(self.features(X))).reshape(-1, 1)
        return self.domain.decode(self.predict_probabilities(X).argmax(axis=1))[:, None]

    def predict_probabilities(self, X: Any) -> Array:
        probabilities = np.zeros((len(X), self.domain.size))
        names = list(map(str, self.classes))
        places = [names.index(name) for name in self.inner.classes]
        probabilities[:, places] = self.inner.predict_probabilities(self.features(X))
        return probabilities

    def clone(self) -> Relabelled:
        return Relabelled(self.inner.clone(), self.parent_domains, self.domain)

    def features(self, X: Array) -> Array:
        """Return the parents as the inner model gets them."""
        pairs = zip(encode_matrix(X, self.parent_domains), self.parent_domains, strict=True)
        return np.hstack([self._columns(codes, domain) for codes, domain in pairs])

    def outcome(self, Y: Array) -> Array:
        """Return the node's values as the inner model gets them."""
        codes = self.domain.encode_all(Y.reshape(-1))[:, None]
        return codes if self.domain.labels is None else _as_text(codes, self.domain)

    def _columns(self, codes: Array, domain: Domain) -> Array:
        if domain.labels is None or set(domain.labels) <= {0, 1}:
            return domain.decode(codes).astype(float)
        return self._label_columns(codes, domain)

    def _label_columns(self, codes: Array, domain: Domain) -> Array:
        return _as_text(codes, domain)


class EstimatorModel(Relabelled):
    """Give a scikit-learn estimator one-hot parents, and its labels as their owner has them."""

    def fit(self, X: Array, Y: Array) -> None:
        features = self.features(X)
        codes = self.domain.encode_all(Y.reshape(-1))
        if self.domain.labels is None:
            self.inner.fit(features, codes)
            return
        try:
            self.inner.fit(features, np.asarray(ColumnWriter(self.domain).write(codes)))
            self._places = self.domain.encode_all(np.asarray(self.inner.classes_)).astype(np.intp)
        except (ValueError, TypeError) as error:
            # XGBoost takes no labels but 0, 1, 2 and so on, and scikit-learn no fractions.
            if not re.search("Invalid classes|label type|not supported between", str(error)):
                raise
            self._places, numbered = np.unique(codes.astype(np.intp), return_inverse=True)
            self.inner.fit(features, numbered)

    def predict_probabilities(self, X: Any) -> Array:
        probabilities = np.zeros((len(X), self.domain.size))
        probabilities[:, self._places] = self.inner.predict_proba(self.features(X))
        return probabilities

    def clone(self) -> EstimatorModel:
        return EstimatorModel(sklearn.base.clone(self.inner), self.parent_domains, self.domain)

    def _label_columns(self, codes: Array, domain: Domain) -> Array:
        return np.asarray(codes == domain.order, dtype=float)


def _as_text(codes: Array, domain: Domain) -> Array:
    return Domain(tuple(map(str, domain.labels or ()))).decode(codes)


def with_noise(model: Relabelled) -> Any:
    """Return the unfitted gcm mechanism that adds the right kind of noise to a prediction model."""
    # A clone keeps only the family of what it was made from.
    if model.domain.labels is None:
        return gcm.AdditiveNoiseModel(model, to_gcm(Residuals.of(np.zeros(2))).clone())
    site = Site("", [GcmType(domain) for domain in model.parent_domains])
    return to_gcm(categorical(ExternalPredictor(model, model.domain, site))).clone()


def from_auto_search(
    parents: Array, values: Array, domains: Sequence[Domain], domain: Domain
) -> Any:
    """Return an unfitted mechanism around the model that DoWhy's own search picks."""
    model = Relabelled(None, domains, domain)
    features = model.features(parents)
    outcome = model.outcome(values).reshape(-1)
    model.inner = gcm.auto.select_model(features, outcome, gcm.auto.AssignmentQuality.GOOD)[0]
    return with_noise(model)


def from_user_choice(choice: Any, domains: Sequence[Domain], domain: Domain) -> Any:
    """Return an unfitted mechanism made from a copy of the user's choice."""
    if isinstance(choice, sklearn.base.BaseEstimator) and domains:
        classifies = hasattr(choice, "predict_proba")
        _check_kind(choice, classifies, domain)
        return with_noise(EstimatorModel(sklearn.base.clone(choice), domains, domain))
    if isinstance(choice, type) or not hasattr(choice, "draw_samples"):
        raise FairPoolError(
            f"{choice!r} cannot be its mechanism. Give a gcm mechanism, 'auto', or for a node "
            "with parents a scikit-learn estimator."
        )
    mechanism = choice.clone()
    if type(mechanism) is gcm.ClassifierFCM:
        _check_kind(choice, True, domain)
        # It keeps its own noise: uniform, against its classes in gcm's order.
        in_order = replace(domain, draw_order=None)
        return with_noise(Relabelled(mechanism.classifier_model, domains, in_order))
    if isinstance(mechanism, gcm.PostNonlinearModel):
        _check_kind(choice, False, domain)
        model = mechanism.prediction_model
        # A fitted model's own mechanism comes here to be refitted on other parents.
        inner = model.inner if isinstance(model, Relabelled) else model
        model = Relabelled(inner, domains, domain)
        if type(mechanism) is gcm.PostNonlinearModel:
            return type(mechanism)(model, mechanism.noise_model, mechanism.invertible_function)
        if type(mechanism) in (gcm.AdditiveNoiseModel, gcm.DiscreteAdditiveNoiseModel):
            kind: Any = type(mechanism)
            return kind(model, mechanism.noise_model)
    return mechanism


def choice_behind(mechanism: Mechanism) -> Any:
    """Return the user's choice that fits a mechanism's like on other parents; None by default."""
    if mechanism.is_default_fit or isinstance(mechanism, Frequencies):
        return None
    model = mechanism.predictor.model if isinstance(mechanism, PredictorMechanism) else None
    if isinstance(model, EstimatorModel):
        return model.inner
    if isinstance(model, Relabelled) and model.domain.size:
        return gcm.ClassifierFCM(model.inner)
    return to_gcm(mechanism)


def _check_kind(choice: object, classifies: bool, domain: Domain) -> None:
    if classifies != (domain.labels is not None) or (
        not classifies and isinstance(choice, sklearn.base.ClassifierMixin)
    ):
        kind, needed = (
            ("numeric", "a regressor")
            if domain.labels is None
            else ("categorical", "a classifier that gives probabilities")
        )
        raise FairPoolError(
            f"It is {kind}, which {type(choice).__name__} does not suit. Give {needed}, or change "
            "its kind with categorical={name: True or False}."
        )
