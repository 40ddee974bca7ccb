"""Illustrative mechanisms that the package does not have, each as it would hold them."""

import numpy as np
from scipy import optimize
from scipy.special import ndtr, ndtri

from dowhy_fairpool.models.candidates import Candidate, Fittable
from dowhy_fairpool.models.formulas import apply, total
from dowhy_fairpool.models.mechanism import (
    ClosedMean,
    NoisePosterior,
    Part,
    RankPreserving,
    Wrapper,
    pinned,
    same_names,
)
from dowhy_fairpool.tables.domains import NUMERIC


def linear(weights, parents):
    pairs = zip(weights, parents, strict=True)
    return apply(total, *(apply(np.multiply, *pair) for pair in pairs))


class Waiting(NoisePosterior, ClosedMean):
    """A given waiting time: exponential, with the mean ``exp(weights @ parents)``."""

    domain = NUMERIC
    is_given = True

    def __init__(self, parent_domains, weights):
        self.parent_domains = tuple(parent_domains)
        self.weights = tuple(weights)

    @classmethod
    def parts(cls):
        return [Part("waiting time", cls, same_names("parent_domains weights"))]

    def describe(self, parents):
        return {"kind": "waiting time", "terms": " + ".join(parents)}

    def noise(self, stream):
        return [-np.log1p(-stream.uniform())]

    def mean(self, parents):
        return apply(np.exp, linear(self.weights, parents))

    def value(self, parents, noise):
        return apply(np.multiply, self.mean(parents), noise[0])

    def recover(self, parents, value):
        return pinned(np.where(value > 0, value / self.mean(parents), np.nan), value.shape)


class Cauchy(Fittable, RankPreserving):
    """A fitted line plus Cauchy noise, whose tails no family of the package follows."""

    domain = NUMERIC

    def __init__(self, parent_domains, slopes, intercept, scale):
        self.parent_domains = tuple(parent_domains)
        self.slopes, self.intercept, self.scale = tuple(slopes), intercept, scale

    @classmethod
    def parts(cls):
        return [Part("cauchy", cls, same_names("parent_domains slopes intercept scale"))]

    def describe(self, parents):
        return {"kind": "Cauchy", "terms": " + ".join(parents)}

    def value(self, parents, noise):
        cauchy = apply(lambda normal: self.scale * np.tan(np.pi * (ndtr(normal) - 0.5)), noise[0])
        return apply(total, self.intercept, linear(self.slopes, parents), cauchy)

    def normal_bounds(self, parents, value):
        residuals = value - self.intercept - linear(self.slopes, parents)
        normal = ndtri(0.5 + np.arctan(residuals / self.scale) / np.pi)
        return normal, normal

    @classmethod
    def candidates(cls, data):
        if data.domain.labels is None:
            yield Candidate(cls.most_likely(data), data, len(data.parents) + 2, cls.most_likely)

    @classmethod
    def most_likely(cls, data):
        def loss(point):
            log_scale, intercept, *slopes = point
            residuals = (data.values - intercept - linear(slopes, data.parents)) / np.exp(log_scale)
            return np.average(log_scale + np.log1p(residuals**2), weights=data.weights)

        log_scale, intercept, *slopes = optimize.minimize(loss, np.zeros(len(data.parents) + 2)).x
        return cls(data.parent_domains, slopes, intercept, np.exp(log_scale))


class Shifted(RankPreserving, Wrapper):
    """Another mechanism, whose normal noise is moved by `shift`."""

    not_fitted_because = "A shifted mechanism is not fitted."

    def __init__(self, natural, shift):
        super().__init__(natural, natural.parent_domains)
        self.shift = shift

    @classmethod
    def parts(cls):
        return [Part("shifted", cls, same_names("natural shift"))]

    def describe(self, parents):
        natural = self.natural.describe(parents)
        return natural | {"kind": f"{natural['kind']}, shifted"}

    def value(self, parents, noise):
        normal = apply(total, noise[0], self.shift)
        return self.natural.value(parents, self.natural.normal_noise.from_normal(normal))

    def normal_bounds(self, parents, value):
        low, high = self.natural.normal_noise.normal_bounds(parents, value)
        return low - self.shift, high - self.shift
