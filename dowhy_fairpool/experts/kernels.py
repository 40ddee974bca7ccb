"""One view of every gcm mechanism, in which it works on many rows and draws at once.

A kernel drives a mechanism through its public methods, and tells the engine what structure it
may rely on: additive noise, class probabilities, or a formula.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.stats
from dowhy import gcm
from dowhy.gcm.ml.regression import (
    InvertibleIdentityFunction,
    LinearRegressionWithFixedParameter,
    SklearnRegressionModel,
)
from scipy.special import ndtri
from sklearn import linear_model

from ..adapters.kinds.functional import FunctionalKernel
from ..adapters.kinds.kernel import Kernel, Site
from ..adapters.kinds.sampled import SampledKernel
from ..equations.equation import Equation, EquationMechanism, EquationRoot
from ..mechanisms.base import Fixed, FormulaModel
from ..mechanisms.categorical import CategoricalMechanism, pick_in_order
from ..mechanisms.fitted import QuantileMechanism
from ..mechanisms.foreign import ForeignCall, GcmType, domain_of, encode_result, mechanism_errors
from ..mechanisms.formulas import Value, apply, total
from ..mechanisms.gcm_bridge import behaves_as
from ..mechanisms.linear import LinearModel
from ..mechanisms.links import DiscreteLink
from ..mechanisms.marginals import Frequencies, Marginal
from ..mechanisms.wrapped import Relabelled
from ..runtime.arrays import Array
from ..runtime.randomness import Stream
from ..tables.domains import NUMERIC, Domain, plain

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


class _ScipyQuantiles(Fixed, Marginal):
    """A stock scipy distribution by its quantile function, so that its draws are stratified."""

    def __init__(self, model: Any) -> None:
        self._model = model

    def quantile(self, uniform: Array) -> Array:
        return np.asarray(self._model.scipy_distribution.ppf(uniform, **self._model.parameters))


def _stratified(model: Any) -> Any:
    """Return a scipy distribution in a form whose draws can be stratified, or else as it is."""
    family = model.scipy_distribution
    if type(family) not in [type(getattr(scipy.stats, name)) for name in _STRATIFIED]:
        return model
    with np.errstate(all="ignore"):
        median = np.asarray(family.ppf(0.5, **model.parameters))
    if median.ndim or not np.isfinite(median):
        return model
    if family.name != "bernoulli":
        return _ScipyQuantiles(model)
    values = np.add(family.support(**model.parameters), 0.0)
    coin = Frequencies(NUMERIC, family.pmf(values, **model.parameters))
    coin.outcomes = values
    return coin


class RootKernel(Kernel):
    """A distribution, whose noise is its value."""

    functional, foreign = True, False

    def __init__(self, node: str, model: Any, probe: Stream) -> None:
        self._node, self._model, self._marginal = node, model, model
        if isinstance(model, Marginal):
            super().__init__(GcmType(model.domain))
        else:
            empirical = type(model) is gcm.EmpiricalDistribution and model.data is not None
            with mechanism_errors(node):
                samples = model.data if empirical else probe.sample(model.draw_samples)
                super().__init__(GcmType(domain_of(samples), samples.dtype.kind in "iu"))
                if empirical:
                    self._marginal = Frequencies(self.domain, keep_all=True)
                    self._marginal.fit(samples)
                elif type(model) is gcm.ScipyDistribution:
                    self._marginal = _stratified(model)
        if isinstance(self._marginal, Frequencies):
            self.outcomes = self._marginal.outcomes

    def noise(self, stream: Stream) -> Sequence[Array]:
        if isinstance(self._marginal, Marginal):
            return [self._marginal.quantile(stream.uniform())]
        with mechanism_errors(self._node):
            return [encode_result(stream.sample(self._model.draw_samples), self.domain)[None, :]]

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        return noise[0]

    def probabilities(self, parents: Sequence[Value]) -> Value:
        return self._marginal.chances[:, None, None]


class EquationKernel(Kernel):
    """An equation."""

    functional, foreign = True, False

    def __init__(self, equation: Equation) -> None:
        super().__init__(GcmType(equation.domain))
        self.equation, self.random = equation, equation.n_slots > 0
        if equation.has_chances:
            self.outcomes = np.arange(self.domain.size, dtype=float)

    def noise(self, stream: Stream) -> Sequence[Array]:
        return [ndtri(stream.uniform(slot)) for slot in range(self.equation.n_slots)]

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        return self.equation.value(parents, noise)

    def probabilities(self, parents: Sequence[Value]) -> Value:
        return self.equation.chances(parents)


class ClassifierKernel(Kernel):
    """A label picked from class probabilities by uniform noise."""

    functional = True

    def __init__(self, node: str, mechanism: Any, parents: Sequence[GcmType]) -> None:
        model = self.model = mechanism.classifier_model
        with mechanism_errors(node):
            own = isinstance(mechanism, CategoricalMechanism)
            super().__init__(
                GcmType(mechanism.domain if own else Domain(tuple(map(plain, model.classes))))
            )
        #: Whether twins follow Gumbel-max. A fresh draw has the same distribution either way.
        self.is_unordered = own and mechanism.is_unordered
        self.outcomes = np.arange(self.domain.size, dtype=float)
        self._formula = _formula_of(model, parents)
        self._call = ForeignCall(node, mechanism.estimate_probabilities, parents, None)
        self.foreign = self._formula is None

    def noise(self, stream: Stream) -> Sequence[Array]:
        return [stream.uniform()]

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        return apply(
            partial(pick_in_order, order=self.domain.order), self.probabilities(parents), noise[0]
        )

    def probabilities(self, parents: Sequence[Value]) -> Value:
        return self._formula(parents) if self._formula else apply(self._call, *parents)


class AdditiveKernel(Kernel):
    """A prediction plus noise."""

    functional = True

    def __init__(
        self, node: str, mechanism: Any, parents: Sequence[GcmType], probe: Stream
    ) -> None:
        model = mechanism.prediction_model
        super().__init__(
            GcmType(model.domain if isinstance(model, FormulaModel | Relabelled) else NUMERIC)
        )
        self._noise = RootKernel(node, mechanism.noise_model, probe)
        self._formula = _formula_of(mechanism.prediction_model, parents)
        self._call = ForeignCall(node, mechanism.prediction_model.predict, parents)
        self.foreign = self._formula is None

    def noise(self, stream: Stream) -> Sequence[Array]:
        return self._noise.noise(stream)

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        prediction = self._formula(parents) if self._formula else apply(self._call, *parents)
        return apply(total, prediction, noise[0])


class QuantileKernel(Kernel):
    """A number at the rank that standard normal noise gives."""

    functional, foreign, has_mean = True, False, True

    def __init__(self, mechanism: QuantileMechanism) -> None:
        super().__init__(GcmType(mechanism.domain))
        self.quantiles = mechanism.quantiles
        self.has_cheap_mean = self.quantiles.is_linear
        if isinstance(self.quantiles.link, DiscreteLink):
            self.outcomes = self.quantiles.link.outcomes

    def noise(self, stream: Stream) -> Sequence[Array]:
        return [ndtri(stream.uniform())]

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        return self.quantiles.value(parents, noise[0])

    def probabilities(self, parents: Sequence[Value]) -> Value:
        return self.quantiles.chances(parents)

    def mean(self, parents: Sequence[Value]) -> Value:
        return self.quantiles.mean(parents)


def kernel_for(
    node: str,
    mechanism: Any,
    parents: Sequence[GcmType],
    probe: Stream,
    sample: Callable[[], Array],
) -> Kernel:
    """Return the most informed kernel. `sample` draws the node, to find an unknown domain."""
    site = Site(node, parents, probe, sample)
    if isinstance(mechanism, EquationRoot | EquationMechanism) and (
        mechanism.equation.parent_domains == tuple(gcm_type.domain for gcm_type in parents)
    ):
        return EquationKernel(mechanism.equation)
    if not parents:
        return RootKernel(node, mechanism, probe)
    if type(mechanism) is QuantileMechanism and mechanism.parent_domains == tuple(
        each.domain for each in parents
    ):
        return QuantileKernel(mechanism)
    if behaves_as(mechanism, gcm.ClassifierFCM) or behaves_as(mechanism, CategoricalMechanism):
        return ClassifierKernel(node, mechanism, parents)
    if behaves_as(mechanism, gcm.AdditiveNoiseModel) and isinstance(
        mechanism.invertible_function, InvertibleIdentityFunction
    ):
        return AdditiveKernel(node, mechanism, parents, probe)
    return FunctionalKernel.of(mechanism, site) or SampledKernel.of(mechanism, site)


def _formula_of(
    model: Any, parents: Sequence[GcmType]
) -> Callable[[Sequence[Value]], Value] | None:
    """Return a prediction model's formula, if it has one for these parents."""
    if type(model) is LinearRegressionWithFixedParameter:
        model = LinearModel(list(np.ravel(model.coefficients)), np.ravel(model.intercept)[0])
    elif type(model) is SklearnRegressionModel:
        fit = model.sklearn_model
        if type(fit) in _LINEAR and hasattr(fit, "coef_"):
            model = LinearModel(list(np.ravel(fit.coef_)), np.ravel(fit.intercept_)[0])
    domains = tuple(gcm_type.domain for gcm_type in parents)
    if isinstance(model, FormulaModel) and model.parent_domains == domains:
        return model.formula
    return None
