"""The gcm mechanisms that the default fit returns. ``gcm.fit`` fits them anew."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
from dowhy import gcm
from dowhy.gcm.causal_mechanisms import InvertibleFunctionalCausalModel

from ...runtime.arrays import Array
from ...runtime.blas import one_blas_thread
from ...runtime.randomness import EDGE
from ...tables.domains import Domain, encode_matrix
from ..fitting.blocks import Choices
from ..fitting.least_squares import fit_location, refit_location
from ..fitting.logistic import fit_logits
from ..fitting.numbers import fit_number, widened
from ..fitting.searched import Searched
from ..fitting.selection import Fit, TrainingRows
from .base import FormulaClassifier, FormulaModel, innermost
from .categorical import label_mechanism
from .effects import Curve, Lookup, SumOfEffects
from .formulas import Value, apply, total
from .marginals import Residuals
from .normal import normal_between
from .quantiles import ConditionalQuantiles

Function: TypeAlias = SumOfEffects | ConditionalQuantiles

# Experts often give a variable the same parents. Such a fit is made once, while a model holds it.
_FITS: WeakValueDictionary[bytes, Function] = WeakValueDictionary()


class Examples(NamedTuple):
    """What a variable with parents is fitted on, as encoded columns."""

    parents: Sequence[Array]
    domains: Sequence[Domain]
    values: Array
    domain: Domain


def fit_default(
    parents: Sequence[Array],
    domains: Sequence[Domain],
    values: Array,
    domain: Domain,
    weights: Array,
) -> Any:
    """Return the fitted mechanism of a variable with parents, from encoded columns."""
    examples = Examples(parents, domains, values, domain)
    key = _digest(examples, weights)
    if (function := _FITS.get(key)) is None:
        function = _FITS[key] = _search(examples, weights).model
    return _mechanism(examples, function, weights)


def default_refitter(examples: Examples, weights: Array) -> Callable[[Array], Any]:
    """Search for a variable's terms once, and return what fits them under other weights."""
    searched = _search(examples, weights)
    return lambda other: _mechanism(examples, one_blas_thread()(searched.refit)(other), other)


def _digest(examples: Examples, weights: Array) -> bytes:
    """Return a digest of all that `_search` reads."""
    parents, domains, values, domain = examples
    digest = hashlib.sha256(repr([(x.size, x.straight) for x in (domain, *domains)]).encode())
    for column in (values, weights, *parents, *(x.order for x in domains if x.size)):
        digest.update(np.ascontiguousarray(column, dtype=float).data)
    return digest.digest()


def _search(examples: Examples, weights: Array) -> Searched[Any]:
    """Return the logits of labels, or a number's mean or quantiles."""
    parents, domains, values, domain = examples
    if domain.labels is not None:
        return fit_logits(parents, domains, values, domain.size, weights)
    if not _is_flag(values):
        return fit_number(parents, domains, values, weights).then(_only_the_mean_if_additive)
    rows = TrainingRows(parents, weights)
    fit = fit_location(values, rows, Choices(parents, domains))
    searched = Searched(fit, lambda other: refit_location(values, rows.with_counts(other), fit))
    return searched.then(Fit.function)


def _is_flag(values: Array) -> bool:
    """Return whether a number is 0 or 1, for which the user has asked for a plain regression."""
    return set(np.unique(values)) == {0, 1}


def _only_the_mean_if_additive(model: ConditionalQuantiles) -> Function:
    is_additive = model.is_linear and model.log_spread is None and model.shape.parent is None
    return model.location if is_additive else model


def _mechanism(examples: Examples, function: Function, weights: Array) -> Any:
    parents, domains, values, domain = examples
    if isinstance(function, ConditionalQuantiles):
        return QuantileMechanism(domains, domain, function)
    if domain.labels is not None:
        return label_mechanism(LogisticModel(domains, domain, function))
    residuals = values - function.of_columns(parents, len(values))
    if not _is_flag(values):
        residuals = widened(residuals, _n_weights(function))
    return additive_mechanism(domains, domain, function, residuals, weights)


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
        ).model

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
        self._quantiles = fit_number(
            parents, self.parent_domains, values, np.ones(len(values))
        ).model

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
