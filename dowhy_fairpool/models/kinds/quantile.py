"""A number that the default fit gives by its quantiles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from ...runtime.arrays import Array, count_up, distinct_rows, take_runs
from ...runtime.randomness import Stream
from ..mechanisms.effects import count_reached
from ..mechanisms.fitted import QuantileMechanism
from ..mechanisms.foreign import GcmType
from ..mechanisms.formulas import Value, apply, total
from ..mechanisms.links import ContinuousLink, DiscreteLink, Link
from ..mechanisms.normal import normal_between, normal_mass
from ..mechanisms.quantiles import ConditionalQuantiles, NoiseShape, Position
from .kernel import ROUNDING, Branches, Kernel, NoiseEvidence, Part, Site, same_names

# A heap of a continuous number is integrated at this many points for each unit of probability.
_HEAP_POINTS = 256
_LEAST_HEAP_POINTS = 4


class QuantileKernel(Kernel):
    """``value = link(location + spread * shape(noise))``, with standard normal noise.

    A value confines the noise to an interval. The evidence is the interval's two ends, and the
    *excess*: what the value has beyond anything that the link gives. Twins carry the excess along.
    """

    parts = (
        Part("ranked number", QuantileMechanism, same_names("parent_domains domain quantiles")),
        Part(
            "quantiles",
            ConditionalQuantiles,
            same_names("location link shape log_spread spread_bounds"),
        ),
        Part("discrete link", DiscreteLink, same_names("cuts outcomes")),
        Part("continuous link", ContinuousLink, same_names("knots values lowest highest whole")),
        Part("noise shape", NoiseShape, same_names("table parent cuts")),
    )
    functional = True
    has_mean = True
    recovers = True
    n_branches = 3
    foreign = False
    smooth = True
    has_normal_noise = True
    quantiles: ConditionalQuantiles

    @classmethod
    def of(cls, mechanism: Any, site: Site) -> Kernel | None:
        if type(mechanism) is QuantileMechanism and mechanism.parent_domains == site.parent_domains:
            return cls(mechanism)
        return None

    @classmethod
    def describe(cls, mechanism: Any, parents: Sequence[str]) -> dict[str, str] | None:
        if not isinstance(mechanism, QuantileMechanism):
            return None
        model = mechanism.quantiles
        return {
            "kind": _describe_link(model.link),
            "terms": model.location.describe(parents),
            "spread": "" if model.log_spread is None else model.log_spread.describe(parents),
            "shape": "" if model.shape.parent is None else str(parents[model.shape.parent]),
        }

    def __init__(self, mechanism: QuantileMechanism) -> None:
        super().__init__(GcmType(mechanism.domain))
        self.quantiles = mechanism.quantiles
        self.effects = self.quantiles.location
        self.has_cheap_mean = self.quantiles.is_linear
        if isinstance(self.quantiles.link, DiscreteLink):
            self.outcomes = self.quantiles.link.outcomes

    def noise(self, stream: Stream) -> Sequence[Array]:
        return [ndtri(stream.uniform())]

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        return self.quantiles.value(parents, noise[0])

    def probabilities(self, parents: Sequence[Value]) -> Value:
        return self.quantiles.probabilities(parents)

    def mean(self, parents: Sequence[Value]) -> Value:
        return self.quantiles.mean(parents)

    def recover(self, parents: Sequence[Array], value: Array) -> NoiseEvidence:
        bounds = self.quantiles.noise_bounds(parents, value)
        return NoiseEvidence(bounds, np.isfinite(bounds.low), loose=bounds.low < bounds.high)

    def recovered_noise(self, evidence: Sequence[Array], uniform: Array) -> Array:
        low, high, _ = evidence
        return normal_between(low, high, uniform)

    def replay(
        self, parents: Sequence[Value], evidence: Sequence[Value], uniform: Sequence[Value]
    ) -> Value:
        low, high, excess = evidence
        noise = apply(normal_between, low, high, uniform[0])
        return apply(total, self.quantiles.value(parents, noise), excess)

    def branch(self, parents: Sequence[Array], evidence: Sequence[Array]) -> Branches:
        columns = np.broadcast_arrays(*evidence, *self.quantiles.position(parents))
        low, high, excess, *position = (column[:, 0] for column in columns)  # each (n_rows,)
        at = Position(*position)
        link = self.quantiles.link
        if isinstance(link, DiscreteLink):
            return self._outcomes_reached(link, at, low, high, excess)
        return self._at_even_ranks(at, low, high, excess)

    def from_normal(self, normal: Value) -> Sequence[Value]:
        return [normal]

    def normal_bounds(self, parents: Sequence[Array], value: Array) -> tuple[Array, Array]:
        low, high, _ = self.quantiles.noise_bounds(parents, value)
        return low, high

    def _outcomes_reached(
        self, link: DiscreteLink, at: Position, low: Array, high: Array, excess: Array
    ) -> Branches:
        """Return the outcomes that noise between `low` and `high` gives, exactly."""
        model = self.quantiles
        lowest = count_reached(link.cuts, at.location + at.spread * model.shape(at.lines, low))
        highest = count_reached(link.cuts, at.location + at.spread * model.shape(at.lines, high))
        counts = highest - lowest + 1  # (n_rows,)
        rows, outcome_index = count_up(counts)  # each (n_branches,)
        outcome_index += lowest[rows]

        # The part of the row's interval in which the noise gives each outcome.
        at = Position(*(column[rows] for column in at))
        start = np.clip(model.noise_at(at, link.bounds[outcome_index]), low[rows], high[rows])
        end = np.clip(model.noise_at(at, link.bounds[outcome_index + 1]), low[rows], high[rows])

        # P(outcome) = (Φ(end) - Φ(start)) / (Φ(high) - Φ(low)), or 1 where it is the only one.
        whole_mass = np.maximum(normal_mass(low, high), 1e-300)[rows]
        probabilities = np.where(counts[rows] == 1, 1, normal_mass(start, end) / whole_mass)
        values = link.outcomes[outcome_index] + excess[rows]
        is_kept = probabilities > ROUNDING
        return Branches(rows[is_kept], values[is_kept], probabilities[is_kept])

    def _at_even_ranks(self, at: Position, low: Array, high: Array, excess: Array) -> Branches:
        """Return the values at equally likely points of the interval (the midpoint rule)."""
        # A person's many cases share one interval, whose points are worked out once.
        index, inverse = distinct_rows([low, high, at.lines], len(low))
        counts, points = self._even_points(low[index], high[index], at.lines[index])
        rows, point_index = take_runs(counts, inverse)  # each (n_points,)
        latent = at.location[rows] + at.spread[rows] * points[point_index]
        values = self.quantiles.link(latent) + excess[rows]

        # Neighbouring points that give the same value make one branch.
        is_new = np.ones(len(rows), dtype=bool)
        is_new[1:] = (rows[1:] != rows[:-1]) | (values[1:] != values[:-1])
        starts = np.flatnonzero(is_new)
        probabilities = np.diff(starts, append=len(rows)) / counts[inverse[rows[starts]]]
        return Branches(rows[starts], values[starts], probabilities)

    def _even_points(self, low: Array, high: Array, lines: Array) -> tuple[Array, Array]:
        """Return how many points each interval gets, and ``shape(noise)`` at all of them."""
        wanted = np.ceil(normal_mass(low, high) * _HEAP_POINTS)
        counts = np.maximum(wanted, _LEAST_HEAP_POINTS).astype(np.intp)
        intervals, ranks = count_up(counts)
        noise = normal_between(low[intervals], high[intervals], (ranks + 0.5) / counts[intervals])
        return counts, self.quantiles.shape(lines[intervals], noise)


def _describe_link(link: Link) -> str:
    if isinstance(link, DiscreteLink):
        return f"one of {len(link.outcomes)} values"
    features = {
        "whole numbers" if link.whole else "continuous": True,
        "transformed": len(link.knots) > 2,
        "with heaps": (np.diff(link.values) == 0).any(),
        f"from {link.lowest:g}": np.isfinite(link.lowest),
        f"up to {link.highest:g}": np.isfinite(link.highest),
    }
    return ", ".join(words for words, holds in features.items() if holds)
