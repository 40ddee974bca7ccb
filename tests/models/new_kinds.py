"""Two illustrative kinds of mechanism that the package does not have, as it would hold them."""

import numpy as np
from dowhy.gcm.causal_mechanisms import FunctionalCausalModel
from scipy.special import ndtri

from dowhy_fairpool.models.kinds.kernel import (
    Kernel,
    NoiseEvidence,
    Part,
    WrappingKernel,
    pinned,
    same_names,
)
from dowhy_fairpool.models.kinds.registry import describe, kernel_for, kernel_of_fit
from dowhy_fairpool.models.mechanisms.base import Fixed, Wrapper
from dowhy_fairpool.models.mechanisms.foreign import GcmType
from dowhy_fairpool.models.mechanisms.formulas import apply, total
from dowhy_fairpool.models.mechanisms.normal import normal_between, within_reach
from dowhy_fairpool.tables.domains import NUMERIC, encode_matrix


class Waiting(Fixed, FunctionalCausalModel):
    """A waiting time: exponential, with the mean ``exp(weights @ parents)``."""

    def __init__(self, weights):
        self.weights = tuple(weights)

    def draw_noise_samples(self, num_samples):
        return np.random.exponential(size=(num_samples, 1))

    def evaluate(self, parent_samples, noise_samples):
        return np.exp(parent_samples.astype(float) @ self.weights)[:, None] * noise_samples


class WaitingKernel(Kernel):
    parts = (Part("waiting time", Waiting, same_names("weights")),)
    functional = True
    foreign = False
    has_mean = True
    has_cheap_mean = True
    recovers = True

    @classmethod
    def of(cls, mechanism, site):
        return cls(mechanism.weights) if isinstance(mechanism, Waiting) else None

    @classmethod
    def describe(cls, mechanism, parents):
        if not isinstance(mechanism, Waiting):
            return None
        return {"kind": "waiting time", "terms": " + ".join(parents)}

    def __init__(self, weights):
        super().__init__(GcmType(NUMERIC))
        self._weights = weights

    def noise(self, stream):
        return [-np.log1p(-stream.uniform())]

    def mean(self, parents):
        pairs = zip(self._weights, parents, strict=True)
        return apply(np.exp, apply(total, *(apply(np.multiply, *pair) for pair in pairs)))

    def value(self, parents, noise):
        return apply(np.multiply, self.mean(parents), noise[0])

    def recover(self, parents, value):
        return pinned(np.where(value > 0, value / self.mean(parents), np.nan), value.shape)


class Shifted(Fixed, Wrapper, FunctionalCausalModel):
    """Another mechanism, whose normal noise is moved by `shift`."""

    def __init__(self, natural, parent_domains, shift):
        self.natural = natural
        self.parent_domains = tuple(parent_domains)
        self.shift = shift

    def draw_noise_samples(self, num_samples):
        return np.random.standard_normal((num_samples, 1))

    def evaluate(self, parent_samples, noise_samples):
        kernel = ShiftedKernel(kernel_of_fit(self.natural, self.parent_domains), self.shift)
        parents = encode_matrix(parent_samples, self.parent_domains)
        return kernel.domain.decode(kernel.value(parents, [noise_samples]))


class ShiftedKernel(WrappingKernel):
    parts = (Part("shifted", Shifted, same_names("natural parent_domains shift")),)
    recovers = True

    @classmethod
    def of(cls, mechanism, site):
        if not isinstance(mechanism, Shifted):
            return None
        return cls(kernel_for(mechanism.natural, site), mechanism.shift)

    @classmethod
    def describe(cls, mechanism, parents):
        if not isinstance(mechanism, Shifted):
            return None
        natural = describe(mechanism.natural, parents)
        return natural | {"kind": f"{natural['kind']}, shifted"}

    def __init__(self, natural, shift):
        assert natural.has_normal_noise
        super().__init__(natural)
        self._shift = shift

    def noise(self, stream):
        return [ndtri(stream.uniform())]

    def value(self, parents, noise):
        normal = apply(total, noise[0], self._shift)
        return self.natural.value(parents, self.natural.from_normal(normal))

    def recover(self, parents, value):
        low, high = self.natural.normal_bounds(parents, value)
        low, high = within_reach(low - self._shift, high - self._shift)
        return NoiseEvidence([low, high], possible=low <= high, loose=low < high)

    def replay(self, parents, evidence, uniform):
        return self.value(parents, [apply(normal_between, *evidence, uniform[0])])
