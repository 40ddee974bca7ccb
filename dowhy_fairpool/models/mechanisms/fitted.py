"""The gcm mechanisms that the default fit returns. ``gcm.fit`` fits them anew."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from dowhy import gcm
from dowhy.gcm.causal_mechanisms import InvertibleFunctionalCausalModel

from ...runtime.arrays import Array
from ...runtime.randomness import EDGE
from ...tables.domains import Domain, encode_matrix
from ..fitting.blocks import Choices
from ..fitting.least_squares import fit_location
from ..fitting.logistic import fit_logits
from ..fitting.numbers import fit_number, widened
from ..fitting.selection import TrainingRows
from .base import FormulaClassifier, FormulaModel, innermost
from .categorical import label_mechanism
from .effects import Curve, Lookup, SumOfEffects
from .formulas import Value, apply, total
from .marginals import Residuals
from .normal import normal_between
from .quantiles import ConditionalQuantiles


def fit_default(
    parents: Sequence[Array],
    domains: Sequence[Domain],
    values: Array,
    domain: Domain,
    weights: Array,
) -> Any:
    """Return the fitted mechanism of a variable with parents, from encoded columns."""
    if domain.labels is not None:
        logits = fit_logits(parents, domains, values, domain.size, weights)
        return label_mechanism(LogisticModel(domains, domain, logits))
    if set(np.unique(values)) == {0, 1}:
        # A 0/1 column is numeric only where the user has asked for a plain regression.
        location = fit_location(
            values, TrainingRows(parents, weights), Choices(parents, domains)
        ).function()
        return additive_mechanism(
            domains, domain, location, values - location.of_columns(parents, len(values)), weights
        )
    model = fit_number(parents, domains, values, weights)
    if not model.is_linear or model.log_spread is not None or model.shape.parent is not None:
        return QuantileMechanism(domains, domain, model)
    residuals = values - model.location.of_columns(parents, len(values))
    return additive_mechanism(
        domains, domain, model.location, widened(residuals, _n_weights(model.location)), weights
    )


def is_default_fit(mechanism: object) -> bool:
    """Return whether a mechanism is one that `fit_default` gives, or is built around one."""
    mechanism = innermost(mechanism)
    parts = (getattr(mechanism, name, None) for name in ("prediction_model", "classifier_model"))
    return isinstance(mechanism, QuantileMechanism) or any(
        isinstance(part, _EffectsModel) for part in parts
    )


def additive_mechanism(
    domains: Sequence[Domain],
    domain: Domain,
    location: SumOfEffects,
    residuals: Array,
    weights: Array,
) -> gcm.AdditiveNoiseModel:
    """Return the mechanism that adds noise like the residuals to a fitted mean."""
    noise = Residuals()
    noise.fit(residuals, weights)
    return gcm.AdditiveNoiseModel(MeanModel(domains, domain, location), noise)


def _n_weights(function: SumOfEffects) -> int:
    sizes = (
        effect.effects.size - 1
        if isinstance(effect, Lookup)
        else max(len(effect.knots) - 1, 1)
        if isinstance(effect, Curve)
        else np.count_nonzero(effect.table)
        for _, effect in function.effects
    )
    return 1 + int(sum(sizes))


def _flat_columns(X: Array, domains: Sequence[Domain]) -> list[Array]:
    return [column[:, 0] for column in encode_matrix(X, domains)]


class _EffectsModel(FormulaModel):
    def __init__(
        self, parent_domains: Sequence[Domain], domain: Domain, function: SumOfEffects | None = None
    ) -> None:
        super().__init__(parent_domains, domain)
        self.function = function

    @property
    def fitted(self) -> bool:
        return self.function is not None

    def formula(self, parents: Sequence[Value]) -> Value:
        assert self.function is not None, "The model is not fitted."
        return self.function(parents)

    def describe(self, parents: Sequence[str]) -> str:
        if self.function is None:
            return super().describe(parents)
        return self.function.describe(parents)

    def clone(self) -> Any:
        return type(self)(self.parent_domains, self.domain)


class MeanModel(_EffectsModel):
    """A mean, by ridge regression on lines, splines, labels and interactions."""

    def fit(self, X: Array, Y: Array) -> None:
        parents = _flat_columns(X, self.parent_domains)
        values = self.domain.encode_all(Y.reshape(-1))
        rows = TrainingRows(parents, np.ones(len(values)))
        self.function = fit_location(values, rows, Choices(parents, self.parent_domains)).function()


class LogisticModel(_EffectsModel, FormulaClassifier):
    """Probabilities, by logistic regression on the same."""

    def fit(self, X: Array, Y: Array) -> None:
        parents = _flat_columns(X, self.parent_domains)
        codes = self.domain.encode_all(Y.reshape(-1))
        self.function = fit_logits(
            parents, self.parent_domains, codes, self.domain.size, np.ones(len(codes))
        )

    def formula(self, parents: Sequence[Value]) -> Value:
        return apply(probabilities_of_logits, super().formula(parents))


def probabilities_of_logits(logits: Array) -> Array:
    """Return probabilities from each label's logit, or from one logit between two labels."""
    if logits.ndim == 2:
        # (1 / (1 + odds), odds / (1 + odds)), with odds = exp(logit)
        probabilities = np.empty((2, *logits.shape))
        odds = np.exp(np.minimum(logits, 700), out=probabilities[1])
        np.reciprocal(odds + 1, out=probabilities[0])
        odds *= probabilities[0]
        return probabilities
    # The softmax. Taking the largest logit off keeps the exponentials finite.
    odds = logits - logits.max(axis=0)
    np.exp(odds, out=odds)
    # Class by class: NumPy's own sum takes another order when there is a single row.
    odds /= total(*odds)
    return np.asarray(odds)


class QuantileMechanism(InvertibleFunctionalCausalModel):
    """A number whose standard normal noise is its rank among people with the same parents.

    A count or a heap does not pin that rank down, so `estimate_noise` draws it from its posterior.
    """

    def __init__(
        self,
        parent_domains: Sequence[Domain],
        domain: Domain,
        quantiles: ConditionalQuantiles | None = None,
    ) -> None:
        self.parent_domains = tuple(parent_domains)
        self.domain = domain
        self._quantiles = quantiles

    @property
    def fitted(self) -> bool:
        """Whether it has been fitted."""
        return self._quantiles is not None

    @property
    def quantiles(self) -> ConditionalQuantiles:
        """The fitted model."""
        assert self._quantiles is not None, "The model is not fitted."
        return self._quantiles

    def fit(self, X: Array, Y: Array) -> None:
        parents = _flat_columns(X, self.parent_domains)
        values = self.domain.encode_all(Y.reshape(-1))
        self._quantiles = fit_number(parents, self.parent_domains, values, np.ones(len(values)))

    def draw_noise_samples(self, num_samples: int) -> Array:
        return np.random.standard_normal((num_samples, 1))

    def evaluate(self, parent_samples: Array, noise_samples: Array) -> Array:
        noise = np.asarray(noise_samples, dtype=float).reshape(-1, 1)
        return np.asarray(
            self.quantiles.value(encode_matrix(parent_samples, self.parent_domains), noise)
        )

    def estimate_noise(self, target_samples: Array, parent_samples: Array) -> Array:
        values = self.domain.encode_all(target_samples.reshape(-1))[:, None]
        low, high, _ = self.quantiles.noise_bounds(
            encode_matrix(parent_samples, self.parent_domains), values
        )
        return normal_between(low, high, np.clip(np.random.random(values.shape), EDGE, 1))

    def clone(self) -> QuantileMechanism:
        return QuantileMechanism(self.parent_domains, self.domain)
