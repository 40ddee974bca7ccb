"""Adopt a model's gcm mechanisms. Another library's are called through their public methods."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.stats
from dowhy import gcm
from dowhy.gcm.causal_mechanisms import FunctionalCausalModel, InvertibleFunctionalCausalModel
from dowhy.gcm.ml.regression import (
    InvertibleIdentityFunction,
    LinearRegressionWithFixedParameter,
    SklearnRegressionModel,
)
from sklearn import linear_model

from ...runtime.arrays import Array
from ...runtime.randomness import Stream
from ...tables.domains import NUMERIC, Domain, plain
from ..candidates import TrainingData
from ..external_calls import (
    ExternalCall,
    GcmType,
    encode_result,
    mechanism_errors,
    parent_matrix,
    type_of_samples,
)
from ..formulas import Value, apply
from ..gcm_adapter import GcmAdapter, GcmClassifier, to_gcm
from ..mechanism import (
    Mechanism,
    NoiseEvidence,
    NoisePosterior,
    NormalNoise,
    PredictionFunction,
    Site,
    pinned,
)
from .additive import Additive, GcmPrediction, LinearModel
from .categorical import Categorical, Ordered, categorical
from .root import Frequencies, Marginal

# scipy families whose quantile function is quick, and matches their sampler. Others' need not.
_STRATIFIED = (
    *("norm", "uniform", "expon", "lognorm", "logistic", "laplace", "cauchy", "gumbel_r", "t"),
    *("gamma", "chi2", "beta", "weibull_min", "pareto", "halfnorm", "truncnorm", "triang"),
    *("bernoulli", "binom", "poisson", "geom", "randint", "nbinom"),
)
_LINEAR = (
    linear_model.LinearRegression,
    linear_model.Ridge,
    linear_model.RidgeCV,
    linear_model.Lasso,
    linear_model.LassoCV,
)


def adopt(mechanism: Any, site: Site) -> Mechanism:
    """Return the `Mechanism` that drives a gcm mechanism, or one of our own, at a site.

    One of our own that has been given other kinds of parents is called as an external one is.
    """
    own = mechanism.mechanism if isinstance(mechanism, GcmAdapter) else mechanism
    if isinstance(own, Mechanism) and (placed := own.at(site)) is not None:
        return placed
    if isinstance(own, Categorical) and own.source is None:
        return categorical(ExternalPredictor(to_gcm(own).classifier_model, own.domain, site))
    source = to_gcm(mechanism)
    if not site.parents:
        return ExternalRoot(source, site)
    if _behaves_as(source, gcm.ClassifierFCM):
        with mechanism_errors(site.node):
            domain = Domain(tuple(map(plain, source.classifier_model.classes)))
        classifier = ExternalPredictor(source.classifier_model, domain, site)
        classifier.call = replace(classifier.call, method=source.estimate_probabilities)
        return Ordered(classifier, source)
    if _behaves_as(source, gcm.AdditiveNoiseModel) and isinstance(
        source.invertible_function, InvertibleIdentityFunction
    ):
        noise = adopt(source.noise_model, replace(site, parents=()))
        return Additive(_mean_of(source.prediction_model, site), noise, source)
    if _is_function_of_one_noise(source, site):
        is_invertible = isinstance(source, InvertibleFunctionalCausalModel)
        return (ExternalInvertible if is_invertible else ExternalFunction)(source, site)
    return ExternalSampler(source, site)


class ExternalPredictor(PredictionFunction):
    """A gcm prediction model, or for labels a classification model."""

    def __init__(self, model: Any, domain: Domain, site: Site) -> None:
        self.model = model
        self.domain = domain
        self.parent_domains = site.parent_domains
        self.is_given = _is_given(model)
        # A linear model is computed here, so that the engines can see its terms.
        linear = _linear_part(model)
        is_usable = linear is not None and tuple(linear.parent_domains) == site.parent_domains
        self._linear = linear if is_usable else None
        self.is_external = self._linear is None
        if domain.labels is None:
            self.call = ExternalCall(site.node, model.predict, site.parents)
        else:
            self.call = ExternalCall(site.node, model.predict_probabilities, site.parents, None)

    def __call__(self, parents: Sequence[Value]) -> Value:
        return apply(self.call, *parents) if self._linear is None else self._linear(parents)

    def stored(self) -> Any:
        own = self.model.labels.mechanism if isinstance(self.model, GcmClassifier) else None
        if isinstance(own, Categorical):
            return own.predictor.stored()
        return _stored(self.model)

    def describe(self, parents: Sequence[str]) -> str:
        own = self.stored()
        return (
            own.describe(parents) if isinstance(own, PredictionFunction) else _name_of(self.model)
        )

    def fit(self, data: TrainingData) -> PredictionFunction:
        """Fit a copy of the model. gcm's models take no weights."""
        model = self.model.clone()
        values = self.domain.decode(data.values)
        model.fit(parent_matrix(self.call.types, data.parents), values)
        return ExternalPredictor(model, self.domain, Site(self.call.node, self.call.types))


class External(Mechanism):
    """A gcm mechanism of a class that no family knows."""

    is_external = True

    def __init__(self, source: Any, site: Site, gcm_type: GcmType | None = None) -> None:
        self.source = source
        self.parent_domains = site.parent_domains
        self.is_given = _is_given(source) or _is_given(_inner_model(source))
        self._node = site.node
        self._parent_types = site.parents
        self._gcm_type = gcm_type or type_of_samples(site.sample())
        self.domain = self._gcm_type.domain

    @property
    def gcm_type(self) -> GcmType:
        return self._gcm_type

    def stored(self) -> Any:
        return _stored(self.source)

    def describe(self, parents: Sequence[str]) -> dict[str, str]:
        if isinstance(own := self.stored(), Mechanism):
            return own.describe(parents)
        model = _inner_model(self.source)
        return {"kind": _name_of(self.source), "terms": "" if model is None else _name_of(model)}


class ExternalSampler(External):
    """A mechanism about which nothing is known: it can only be sampled, through stock gcm."""

    functional = False

    def noise(self, stream: Stream) -> Sequence[Array]:
        raise NotImplementedError

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        raise NotImplementedError


class ExternalFunction(External):
    """Any gcm function of the parents and of one number of noise."""

    def __init__(self, source: Any, site: Site) -> None:
        super().__init__(source, site)
        self._two_draws = np.asarray(source.draw_noise_samples(2))

    def noise(self, stream: Stream) -> Sequence[Array]:
        with mechanism_errors(self._node):
            return [stream.sample(self.source.draw_noise_samples).astype(float).reshape(1, -1)]

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        evaluate = self.source.evaluate
        call = ExternalCall(self._node, evaluate, self._parent_types, self.domain, self._as_noise)
        return apply(call, *parents, noise[0])

    def _as_noise(self, noise: Array) -> Array:
        """Return noise in the shape and the type in which the mechanism draws it."""
        shaped = noise.reshape(-1, *self._two_draws.shape[1:])
        return GcmType(NUMERIC, integer=self._two_draws.dtype.kind != "f").decode(shaped)


class ExternalInvertible(ExternalFunction, NoisePosterior):
    """The same, if it can give its noise back."""

    def recover(self, parents: Sequence[Array], value: Array) -> NoiseEvidence:
        decode = self.gcm_type.decode
        call = ExternalCall(self._node, self._estimate, self._parent_types, NUMERIC, decode)
        return pinned(call(*parents, value), value.shape)

    def _estimate(self, parents: Array, value: Array) -> Array:
        return np.asarray(self.source.estimate_noise(value, parents))


class ExternalRoot(External):
    """A gcm distribution, whose noise is its value. Draws are stratified where they can be."""

    is_external = False  # It is sampled before any thread starts.
    smooth = True

    def __init__(self, source: Any, site: Site) -> None:
        with mechanism_errors(site.node):
            if type(source) is gcm.EmpiricalDistribution and source.data is not None:
                gcm_type = type_of_samples(source.data)
                values = gcm_type.domain.encode_all(source.data.reshape(-1))
                marginal: Marginal | None = Frequencies.of(values, gcm_type.domain, keep_all=True)
            else:
                gcm_type = type_of_samples(site.probe.sample(source.draw_samples))
                marginal = _from_scipy(source) if type(source) is gcm.ScipyDistribution else None
        super().__init__(source, site, gcm_type)
        self._marginal = marginal
        self.outcomes = None if marginal is None else marginal.outcomes

    def noise(self, stream: Stream) -> Sequence[Array]:
        if self._marginal is not None:
            return self._marginal.noise(stream)
        with mechanism_errors(self._node):
            return [encode_result(stream.sample(self.source.draw_samples), self.domain)[None, :]]

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        return noise[0]

    def probabilities(self, parents: Sequence[Value]) -> Value:
        assert self._marginal is not None
        return self._marginal.probabilities(parents)

    @property
    def normal_noise(self) -> NormalNoise | None:
        return self._marginal


class _ScipyQuantiles(Marginal):
    """A stock scipy distribution by its quantile function."""

    def __init__(self, model: Any) -> None:
        self._model = model

    def quantile(self, uniform: Array) -> Array:
        return np.asarray(self._model.scipy_distribution.ppf(uniform, **self._model.parameters))

    def uniform_bounds(self, values: Array) -> tuple[Array, Array]:
        distribution = self._model.scipy_distribution(**self._model.parameters)
        is_discrete = isinstance(self._model.scipy_distribution, scipy.stats.rv_discrete)
        # Rounding can leave a residual just short of its whole number, so half a step is added.
        reach = 0.5 if is_discrete else 0.0
        return distribution.cdf(values - reach), distribution.cdf(values + reach)


def _from_scipy(model: Any) -> Marginal | None:
    family = model.scipy_distribution
    if type(family) not in [type(getattr(scipy.stats, name)) for name in _STRATIFIED]:
        return None
    with np.errstate(all="ignore"):
        median = np.asarray(family.ppf(0.5, **model.parameters))
    if median.ndim or not np.isfinite(median):
        return None
    if family.name != "bernoulli":
        return _ScipyQuantiles(model)
    values = np.add(family.support(**model.parameters), 0.0)
    return Frequencies(NUMERIC, values, family.pmf(values, **model.parameters))


def _mean_of(model: Any, site: Site) -> PredictionFunction:
    """Return our own predictor inside a gcm prediction model, or else the one that calls it."""
    own = model.mechanism.predictor if isinstance(model, GcmPrediction) else None
    if own is not None and tuple(own.parent_domains) == site.parent_domains:
        return own
    return ExternalPredictor(model, _numeric_domain(own or model), site)


def _numeric_domain(model: Any) -> Domain:
    """Return the domain in which a model of ours knows its training column, or a bare one."""
    domain = getattr(model, "domain", None)
    return domain if isinstance(domain, Domain) and domain.labels is None else NUMERIC


def _linear_part(model: Any) -> LinearModel | None:
    if type(model) is LinearRegressionWithFixedParameter:
        return LinearModel(list(np.ravel(model.coefficients)), np.ravel(model.intercept)[0])
    fit = model.sklearn_model if type(model) is SklearnRegressionModel else None
    if fit is not None and type(fit) in _LINEAR and hasattr(fit, "coef_"):
        return LinearModel(list(np.ravel(fit.coef_)), np.ravel(fit.intercept_)[0])
    return None


def _behaves_as(mechanism: object, kind: type) -> bool:
    """Return whether a mechanism is of a stock class, and no subclass has changed its sampling."""
    methods = ("evaluate", "draw_samples", "draw_noise_samples")
    return isinstance(mechanism, kind) and all(
        getattr(type(mechanism), method) is getattr(kind, method) for method in methods
    )


def _is_function_of_one_noise(mechanism: Any, site: Site) -> bool:
    if not isinstance(mechanism, FunctionalCausalModel):
        return False
    # A subclass with its own way of sampling need not agree with its `evaluate`.
    if type(mechanism).draw_samples is not FunctionalCausalModel.draw_samples:
        return False
    with mechanism_errors(site.node):
        draws = np.asarray(mechanism.draw_noise_samples(2))
    return draws.size == 2 and draws.dtype.kind in "biuf"


def _is_given(part: object) -> bool:
    return getattr(part, "is_given", False) or isinstance(part, LinearRegressionWithFixedParameter)


def _stored(part: Any) -> Any:
    return part.stored() if isinstance(part, GcmAdapter) else part


def _inner_model(mechanism: Any) -> Any:
    return getattr(mechanism, "prediction_model", getattr(mechanism, "classifier_model", None))


def _name_of(model: Any) -> str:
    """Return a model's class, or that of the user's estimator inside it."""
    return type(getattr(model, "inner", model)).__name__
