"""A label that is drawn from class probabilities."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ...errors import RowError
from ...runtime.arrays import Array
from ...runtime.randomness import EDGE, Stream, hashed_uniform
from ...tables.domains import Domain
from ..candidates import Candidate, Fittable, TrainingData
from ..formulas import Value, apply, noise_interval, pick, stack, total
from ..gumbel import gumbel_pick, posterior_noise, twin_probabilities
from ..mechanism import (
    NEGLIGIBLE,
    Branches,
    Counterfactual,
    FittedPrediction,
    NoiseEvidence,
    NoisePosterior,
    NormalNoise,
    Part,
    PredictionFunction,
    PredictorMechanism,
    Site,
    branches_of,
    same_names,
)
from ..regression.logistic import probabilities_of_logits, select_logits
from ..regression.selection import Fit

# Stock gcm's noise is one number, so a rare label's is found by rejection sampling.
_MAX_TRIES = 2**24
_TRIES_AT_ONCE = 2**19


class LogisticModel(FittedPrediction):
    """Probabilities, by logistic regression on lines, splines, labels and interactions.

    The effects give each label's logit; for two labels, only the second's against the first.
    """

    def __call__(self, parents: Sequence[Value]) -> Value:
        return apply(probabilities_of_logits, self.effects(parents))

    def fit(self, data: TrainingData) -> PredictionFunction:
        return fit_labels(data).mechanism.predictor


class TableClassifier(PredictionFunction):
    """A table of probabilities: the labels on its first axis, and then each parent's."""

    is_given = True

    def __init__(self, parent_domains: Sequence[Domain], domain: Domain, table: Array) -> None:
        self.parent_domains = tuple(parent_domains)
        self.domain = domain
        self.table = table
        self._strides = [float(np.prod(table.shape[axis + 1 :])) for axis in range(1, table.ndim)]
        self._columns = table.reshape(len(table), -1)

    def __call__(self, parents: Sequence[Value]) -> Value:
        pairs = zip(self._strides, parents, strict=True)
        return apply(self._look_up, apply(total, *(apply(np.multiply, *pair) for pair in pairs)))

    def _look_up(self, column: Array) -> Array:
        return np.take(self._columns, np.atleast_2d(column).astype(np.intp), axis=1)


def categorical(predictor: PredictionFunction) -> Categorical:
    """Return the mechanism that draws from a predictor's probabilities."""
    # For two labels the two couplings are the same.
    is_unordered = predictor.domain.draw_order is not None and predictor.domain.size > 2
    return (Unordered if is_unordered else Ordered)(predictor)


@dataclass(eq=False)
class Categorical(PredictorMechanism, Fittable, NoisePosterior):
    """The first label at which the cumulative probability reaches uniform noise.

    Its two subclasses draw alike, and differ in the coupling: in what a twin's label is.
    """

    predictor: PredictionFunction
    source: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.outcomes = np.arange(self.domain.size, dtype=float)
        self.gcm_classes = np.arange(self.domain.size)
        self.gcm_classifier = self.predictor.model
        self.n_branches = min(self.domain.size, 3)

    @classmethod
    def candidates(cls, data: TrainingData) -> Iterator[Candidate[Categorical]]:
        if data.domain.labels is not None:
            yield fit_labels(data)

    def fit(self, data: TrainingData) -> Categorical:
        return categorical(self.predictor.fit(data))

    def at(self, site: Site) -> Categorical | None:
        # An external classifier is told the types of its parents anew.
        return None if self.is_external or super().at(site) is None else self

    @classmethod
    def parts(cls) -> Sequence[Part]:
        return (
            Part("label", Ordered, {"chances": "predictor"}, categorical),
            Part("label", Unordered, {"chances": "predictor"}, categorical),
            Part(
                "logistic",
                LogisticModel,
                same_names("parent_domains domain") | {"function": "effects"},
            ),
            Part("table", TableClassifier, same_names("parent_domains domain table")),
        )

    def stored(self) -> Any:
        return self if self.source is None else self.source

    def describe(self, parents: Sequence[str]) -> dict[str, str]:
        kind = "unordered labels" if isinstance(self, Unordered) else "ordered labels"
        kind = "two labels" if self.domain.size <= 2 else kind
        return {
            "kind": kind if self.source is None else type(self.source).__name__,
            "terms": self.predictor.describe(parents),
        }

    def noise(self, stream: Stream) -> Sequence[Array]:
        return [stream.uniform()]

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        pick = partial(pick_in_order, order=self.domain.order)
        return apply(pick, self.probabilities(parents), noise[0])

    def probabilities(self, parents: Sequence[Value]) -> Value:
        return self.predictor(parents)

    @property
    def gcm_invertible(self) -> bool:
        return True

    def draw_gcm_noise(self, size: int) -> Array:
        return np.random.random((size, 1))

    def at_gcm_noise(self, parents: Sequence[Array], noise: Array) -> Array:
        return self._pick(self.probabilities(parents), noise.reshape(-1, 1).astype(float))

    def estimate_gcm_noise(self, parents: Sequence[Array], value: Array) -> Array:
        low, high = self._uniform_bounds(parents, value)
        if (is_impossible := high <= low).any():
            row = is_impossible.argmax()
            raise RowError(f"Row {row} has a label of probability 0. Check it.", row)
        return self._gcm_noise_between(low, high, parents, value)

    def _pick(self, probabilities: Array, gcm_noise: Array) -> Array:
        return pick_in_order(probabilities, gcm_noise, self.domain.order)

    def _gcm_noise_between(
        self, low: Array, high: Array, parents: Sequence[Array], value: Array
    ) -> Array:
        return np.asarray(high - np.random.random(low.shape) * (high - low))

    def _uniform_bounds(self, parents: Sequence[Array], value: Array) -> tuple[Array, Array]:
        """Return the ends of each label's stretch of cumulative probability."""
        order = self.domain.order
        ranks = np.argsort(order)[value.astype(np.intp)]
        return noise_interval(self.probabilities(parents)[order], ranks)


class Ordered(Categorical, NormalNoise):
    """Two labels, or labels in an order. The evidence is the two bounds of the uniform noise."""

    def recover(self, parents: Sequence[Array], value: Array) -> NoiseEvidence:
        low, high = self._uniform_bounds(parents, value)
        return NoiseEvidence([low, high], low < high, loose=np.ones(value.shape, dtype=bool))

    def replay(
        self, parents: Sequence[Value], evidence: Sequence[Value], uniform: Sequence[Value]
    ) -> Value:
        return self.value(parents, [apply(_uniform_between, *evidence, uniform[0])])

    def branch(self, parents: Sequence[Array], evidence: Sequence[Array]) -> Branches:
        low, high = evidence
        order = self.domain.order
        cumulative = np.cumsum(self.probabilities(parents)[order], axis=0)  # (n_labels, n_rows, 1)
        # The last label takes whatever rounding leaves.
        cumulative[-1] = np.inf
        # P(label <= k | low < noise <= high) = (clip(F(k), low, high) - low) / (high - low)
        posterior = (np.clip(cumulative, low, high) - low) / (high - low)
        return branches_of(np.diff(posterior, axis=0, prepend=0)[..., 0], order.astype(float))

    def recovered_noise(self, evidence: Sequence[Array], uniform: Array) -> Array:
        low, high = evidence
        return np.asarray(ndtri(np.clip(_uniform_between(low, high, uniform), EDGE, 1 - EDGE)))

    def from_normal(self, normal: Value) -> Sequence[Value]:
        return [apply(ndtr, normal)]

    def normal_bounds(self, parents: Sequence[Array], value: Array) -> tuple[Array, Array]:
        low, high = self._uniform_bounds(parents, value)
        # Rounding can take a sum of probabilities past 1.
        return ndtri(np.minimum(low, 1)), ndtri(np.minimum(high, 1))


class Unordered(Categorical):
    """Three or more labels without an order, whose twins follow Gumbel-max.

    The evidence is the label, and then every label's probability. gcm's one number of noise is the
    key from which each label's own is derived.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        # A label's noise goes by its rank in the drawing order, which no spelling changes.
        self._ranks = np.argsort(self.domain.order)
        self.n_branches = self.domain.size
        self.n_uniforms = self.domain.size

    def recover(self, parents: Sequence[Array], value: Array) -> NoiseEvidence:
        shape = (self.domain.size, *value.shape)  # (n_labels, n_rows, 1)
        probabilities = np.broadcast_to(self.probabilities(parents), shape)
        of_own_label = np.take_along_axis(probabilities, value.astype(np.intp)[None], 0)[0]
        loose = np.ones(value.shape, dtype=bool)
        return NoiseEvidence([value, *probabilities], of_own_label > 0, loose)

    def replay(
        self, parents: Sequence[Value], evidence: Sequence[Value], uniform: Sequence[Value]
    ) -> Value:
        label, *before = evidence
        by_label = np.array([uniform[rank] for rank in self._ranks])
        exponentials = apply(posterior_noise, apply(stack, *before), label, by_label)
        return apply(gumbel_pick, self.probabilities(parents), exponentials)

    def branch(self, parents: Sequence[Array], evidence: Sequence[Array]) -> Branches:
        labels = evidence[0][:, 0].astype(np.intp)  # (n_rows,)
        before = np.array(evidence[1:])[..., 0]  # (n_labels, n_rows)
        after = np.array(np.broadcast_to(self.probabilities(parents)[..., 0], before.shape))
        outcomes = np.arange(self.domain.size, dtype=float)
        return branches_of(twin_probabilities(before, after, labels), outcomes, NEGLIGIBLE)

    def counterfactual(
        self, own_parents: list[Array], noise: list[Array], stream: Stream
    ) -> Counterfactual:
        # The label came from one uniform number, so its Gumbel noise is drawn given that label.
        probabilities = self.probabilities(own_parents)  # (n_labels, n_people, 1)
        labels = pick_in_order(probabilities, noise[0], self.domain.order)
        uniform = np.array([stream.uniform(rank + 1).T for rank in self._ranks])
        exponentials = posterior_noise(probabilities, labels, uniform)
        return lambda parents, rows: gumbel_pick(self.probabilities(parents), exponentials[:, rows])

    def _pick(self, probabilities: Array, gcm_noise: Array) -> Array:
        uniform = [hashed_uniform(gcm_noise.view(np.uint64), int(rank) + 1) for rank in self._ranks]
        return gumbel_pick(probabilities, -np.log(uniform))

    def _gcm_noise_between(
        self, low: Array, high: Array, parents: Sequence[Array], value: Array
    ) -> Array:
        """Return keys that give each row its label, by rejection sampling."""
        shape = (self.domain.size, *value.shape)
        probabilities = np.broadcast_to(self.probabilities(parents), shape)
        keys = np.empty(value.shape)
        waiting = np.arange(len(value))
        n_tried = 0
        while len(waiting):
            if n_tried > _MAX_TRIES:
                raise RowError(
                    f"Row {waiting[0]} has a label too unlikely for gcm's one number of noise. "
                    "Leave the row out, or use audit_fairness.",
                    waiting[0],
                )
            # The tries double from round to round, for as long as they fit in memory.
            n_tries = max(1, min(n_tried, _TRIES_AT_ONCE // len(waiting)))
            tries = np.random.random((len(waiting), n_tries))
            hits = self._pick(probabilities[:, waiting], tries) == value[waiting]
            keys[waiting, 0] = tries[np.arange(len(waiting)), hits.argmax(axis=1)]
            waiting = waiting[~hits.any(axis=1)]
            n_tried += n_tries
        return keys


def fit_labels(data: TrainingData, *, prune: bool = False) -> Candidate[Categorical]:
    """Return the logistic regression. With `prune`, a parent with no clear effect has none."""
    n_labels = data.domain.size

    def mechanism_of(fit: Fit) -> Categorical:
        logits = (fit._replace(weights=fit.weights[:, 0]) if n_labels == 2 else fit).function()
        return categorical(LogisticModel(data.parent_domains, data.domain, logits))

    fit, refit = select_logits(data.rows, data.basis, data.values, n_labels, prune=prune)
    n_weights = len(fit.weights) * (n_labels - 1)
    return Candidate(
        mechanism_of(fit), data, n_weights, lambda other: mechanism_of(refit(other.weights))
    )


def pick_in_order(probabilities: Array, uniform: Array, order: Array) -> Array:
    """Return what `pick` gives when the labels are taken in another order."""
    places = pick([probabilities[place] for place in order], uniform)
    return np.asarray(order.astype(float)[places.astype(np.intp)])


def _uniform_between(low: Array, high: Array, uniform: Array) -> Array:
    return np.asarray(high - (1 - uniform) * (high - low))
