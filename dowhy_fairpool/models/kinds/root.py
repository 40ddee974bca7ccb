"""A distribution without parents."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.stats
from dowhy import gcm
from scipy.special import ndtr, ndtri

from ...runtime.arrays import Array
from ...runtime.randomness import EDGE, Stream
from ...tables.domains import NUMERIC, Domain
from ..mechanisms.base import Fixed
from ..mechanisms.foreign import GcmType, encode_result, mechanism_errors
from ..mechanisms.formulas import Value, apply
from ..mechanisms.marginals import Frequencies, GivenFrequencies, Marginal, Normal, Residuals
from .kernel import Kernel, Part, Site, same_names, type_of_samples

# scipy families whose quantile function is quick, and matches their sampler. Others' need not.
_STRATIFIED = (
    *("norm", "uniform", "expon", "lognorm", "logistic", "laplace", "cauchy", "gumbel_r", "t"),
    *("gamma", "chi2", "beta", "weibull_min", "pareto", "halfnorm", "truncnorm", "triang"),
    *("bernoulli", "binom", "poisson", "geom", "randint", "nbinom"),
)
_FREQUENCIES = same_names("domain outcomes") | {"chances": "probabilities"}


def _frequencies(
    made_of: type[Frequencies], domain: Domain, outcomes: Array, probabilities: Array
) -> Frequencies:
    root = made_of(domain, probabilities)
    root.outcomes = outcomes
    return root


def _residuals(levels: Array, points: Array) -> Residuals:
    noise = Residuals()
    noise.levels = levels
    noise.points = points
    noise.fitted = True
    return noise


class RootKernel(Kernel):
    """A distribution, whose noise is its value."""

    parts = (
        Part("frequencies", Frequencies, _FREQUENCIES, partial(_frequencies, Frequencies)),
        Part(
            "given frequencies",
            GivenFrequencies,
            _FREQUENCIES,
            partial(_frequencies, GivenFrequencies),
        ),
        Part("normal", Normal, same_names("mean sd")),
        Part("residuals", Residuals, same_names("levels points"), _residuals),
    )
    functional = True
    foreign = False
    smooth = True

    @classmethod
    def of(cls, mechanism: Any, site: Site) -> Kernel | None:
        return None if site.parents else cls(mechanism, site)

    @classmethod
    def describe(cls, mechanism: Any, parents: Sequence[str]) -> dict[str, str] | None:
        return {"kind": "frequencies"} if isinstance(mechanism, Frequencies) else None

    def __init__(self, model: Any, site: Site) -> None:
        self._node = site.node
        with mechanism_errors(site.node):
            gcm_type, self._distribution = _stratified(model, site.probe)
        super().__init__(gcm_type)
        self.has_normal_noise = isinstance(self._distribution, Marginal)
        if isinstance(self._distribution, Frequencies):
            self.outcomes = self._distribution.outcomes

    def noise(self, stream: Stream) -> Sequence[Array]:
        if isinstance(self._distribution, Marginal):
            return [self._distribution.quantile(stream.uniform())]
        with mechanism_errors(self._node):
            draws = stream.sample(self._distribution.draw_samples)
            return [encode_result(draws, self.domain)[None, :]]

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        return noise[0]

    def probabilities(self, parents: Sequence[Value]) -> Value:
        return self._distribution.probabilities[:, None, None]

    def from_normal(self, normal: Value) -> Sequence[Value]:
        uniform = apply(np.clip, apply(ndtr, normal), EDGE, 1 - EDGE)
        return [apply(self._distribution.quantile, uniform)]

    def normal_bounds(self, parents: Sequence[Array], value: Array) -> tuple[Array, Array]:
        low, high = self._distribution.uniform_bounds(value)
        return ndtri(low), ndtri(high)


class _ScipyQuantiles(Fixed, Marginal):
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


def _stratified(model: Any, probe: Stream) -> tuple[GcmType, Any]:
    """Return a distribution's type, and the distribution: as a `Marginal` if it can be one."""
    if isinstance(model, Marginal):
        return GcmType(model.domain), model
    if type(model) is gcm.EmpiricalDistribution and model.data is not None:
        gcm_type = type_of_samples(model.data)
        frequencies = Frequencies(gcm_type.domain, keep_all=True)
        frequencies.fit(model.data)
        return gcm_type, frequencies
    gcm_type = type_of_samples(probe.sample(model.draw_samples))
    return gcm_type, _from_scipy(model) if type(model) is gcm.ScipyDistribution else model


def _from_scipy(model: Any) -> Any:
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
    return _frequencies(Frequencies, NUMERIC, values, family.pmf(values, **model.parameters))
