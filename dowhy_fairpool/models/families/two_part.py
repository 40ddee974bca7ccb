"""A number with *atoms*: special codes such as -9, or the 0 of an amount that many people lack.

One mechanism says who is on which atom, and another gives the *size* for the rest (Cragg 1971).
Each has its own parents' effects and its own noise. A row on an atom says nothing of its size, so a
twin who leaves the atom draws one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ...runtime.arrays import Array
from ...runtime.randomness import EDGE, Stream
from ...tables.domains import Domain
from ..candidates import Candidate, Fittable, TrainingData, best_of
from ..formulas import Value, apply, noise_interval, pick, total, weighted_sum
from ..mechanism import (
    Branches,
    ClosedMean,
    Mechanism,
    NoiseEvidence,
    NoisePosterior,
    NormalNoise,
    Part,
    RankPreserving,
    same_names,
)
from ..normal import draw_normal_between, finite_bounds
from ..regression.blocks import is_constant, is_isolated, special_codes_in
from ..regression.effects import SumOfEffects
from ..thresholds import FITTING
from .boosted import with_trees
from .categorical import Ordered, fit_labels
from .quantile import Quantile, fit_quantiles

# Stands for no bound on a size's normal noise.
_UNBOUNDED = 7.0
# gcm holds one number of noise: the state's, on a grid of so many steps a unit, times a width
# that leaves room to add the size's.
_GCM_STEPS = 4096
_GCM_WIDTH = 32


@dataclass(eq=False)
class TwoPart(Fittable, NoisePosterior, ClosedMean):
    """The `state` is an atom's position or, last, that there is a size.

    The evidence is the state's, and then the size's three arrays.
    """

    atoms: Array
    state: Ordered | RankPreserving
    size: RankPreserving

    first_format = 5
    n_slots = 2
    n_uniforms = 2

    def __post_init__(self) -> None:
        self.parent_domains = self.size.parent_domains
        self.domain = self.size.domain
        self.smooth = self.state.smooth and self.size.smooth
        self.n_branches = self.state.n_branches and self.size.n_branches + 1
        self.mean_is_cheap = isinstance(self.size, Quantile) and self.size.mean_is_cheap
        groups = (part.tree_groups for part in (self.state, self.size))
        self.tree_groups = next((each for each in groups if each is not None), None)
        if self.size.outcomes is not None:
            self.outcomes = np.sort(np.r_[self.atoms, self.size.outcomes])

    @classmethod
    def parts(cls) -> Sequence[Part]:
        return (Part("two parts", cls, same_names("atoms state size")),)

    @property
    def fitted_sums(self) -> Sequence[SumOfEffects]:
        return [*self.state.fitted_sums, *self.size.fitted_sums]

    def describe(self, parents: Sequence[str]) -> dict[str, str]:
        atoms = " or ".join(f"{atom + 0:.12g}" for atom in self.atoms)
        size = self.size.describe(parents)
        return size | {
            "kind": f"two parts: {atoms}, else {size['kind']}",
            "terms": f"at {atoms}: {self.state.describe(parents)['terms']}; size: {size['terms']}",
        }

    # The distribution.

    def noise(self, stream: Stream) -> Sequence[Array]:
        return [ndtri(stream.uniform(slot)) for slot in range(2)]

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        state = self.state.at_normal(parents, noise[0])
        return apply(self._joined, state, self.size.value(parents, [noise[1]]))

    def probabilities(self, parents: Sequence[Value]) -> Value:
        of_parts = (part.probabilities(parents) for part in (self.state, self.size))
        return apply(self._probabilities, *of_parts)

    @property
    def closed_mean(self) -> ClosedMean | None:
        return self if self.size.closed_mean is not None else None

    def mean(self, parents: Sequence[Value]) -> Value:
        assert self.size.closed_mean is not None
        size = self.size.closed_mean.mean(parents)
        return apply(self._mean, self.state.probabilities(parents), size)

    def normal_scores(self, parents: Sequence[Array], points: Array) -> Array:
        assert isinstance(self.size, Quantile)  # Trees come after the choice of a family.
        *on_atoms, has_size = self.state.probabilities(parents)
        below = [p * (atom <= points) for p, atom in zip(on_atoms, self.atoms, strict=True)]
        of_size = has_size * ndtr(self.size.normal_scores(parents, points))
        return np.asarray(ndtri(np.minimum(total(of_size, *below), 1)))

    def _joined(self, state: Array, size: Array) -> Array:
        atom = self.atoms.take(np.asarray(state, dtype=np.intp), mode="clip")
        return np.where(state < len(self.atoms), atom, size)

    def _probabilities(self, of_state: Array, of_size: Array) -> Array:
        each = np.broadcast_arrays(*of_state[:-1], *(of_state[-1] * of_size))
        return np.array(each)[np.argsort(np.r_[self.atoms, self.size.outcomes])]

    def _mean(self, of_state: Array, size: Array) -> Array:
        return np.asarray(weighted_sum(self.atoms, of_state[:-1]) + of_state[-1] * size)

    # The posterior of the noise.

    def recover(self, parents: Sequence[Array], value: Array) -> NoiseEvidence:
        state = _state_of(value, self.atoms)
        has_size = state == len(self.atoms)
        of_state = self.state.recover(parents, state)
        of_size = self.size.recover(parents, value)
        pairs = zip(of_size.values, (-_UNBOUNDED, _UNBOUNDED, 0.0), strict=True)
        return NoiseEvidence(
            [*of_state.values, *(np.where(has_size, known, unknown) for known, unknown in pairs)],
            of_state.possible & (of_size.possible | ~has_size),
            of_state.loose,
        )

    def bounds_by_part(self, parents: Sequence[Array], value: Array) -> list[tuple[Array, Array]]:
        """Return the least and the greatest of each of the two normal noises."""
        low, high, _ = self.recover(parents, value).values[-3:]
        of_state = self.state.normal_bounds(parents, _state_of(value, self.atoms))
        return [finite_bounds(*of_state), finite_bounds(low, high)]

    def replay(
        self, parents: Sequence[Value], evidence: Sequence[Value], uniform: Sequence[Value]
    ) -> Value:
        state = self.state.replay(parents, evidence[:-3], uniform[:1])
        return apply(self._joined, state, self.size.replay(parents, evidence[-3:], uniform[1:]))

    def branch(self, parents: Sequence[Array], evidence: Sequence[Array]) -> Branches:
        rows, states, probabilities = self.state.branch(parents, evidence[:-3])
        has_size = states == len(self.atoms)
        sized = rows[has_size]
        columns = [x[sized] for x in np.broadcast_arrays(*parents, *evidence[-3:])]
        sizes = self.size.branch(columns[:-3], columns[-3:])
        joined = Branches(
            np.r_[rows[~has_size], sized[sizes.rows]],
            np.r_[self.atoms[states[~has_size].astype(np.intp)], sizes.values],
            np.r_[
                probabilities[~has_size], probabilities[has_size][sizes.rows] * sizes.probabilities
            ],
        )
        order = np.argsort(joined.rows, kind="stable")
        return Branches(*(column[order] for column in joined))

    def recovered_noise(self, evidence: Sequence[Array], uniform: Array) -> Array:
        """Return the size's rank within the state's interval, which is standard normal too."""
        rank = ndtr(self.size.recovered_noise(evidence[-3:], uniform))
        return self.state.recovered_noise(evidence[:-3], rank)

    @property
    def normal_noise(self) -> NormalNoise:
        return _ByOneRank(self)

    # Stock gcm's one number holds both noises, so that its counterfactuals are the same twins.

    def draw_gcm_noise(self, size: int) -> Array:
        of_state, of_size = np.random.standard_normal((2, size, 1))
        return np.asarray(_GCM_WIDTH * np.rint(_GCM_STEPS * of_state) + of_size)

    def at_gcm_noise(self, parents: Sequence[Array], noise: Array) -> Array:
        noise = np.asarray(noise, dtype=float).reshape(-1, 1)
        steps = np.rint(noise / _GCM_WIDTH)
        return np.asarray(self.value(parents, [steps / _GCM_STEPS, noise - _GCM_WIDTH * steps]))

    def estimate_gcm_noise(self, parents: Sequence[Array], value: Array) -> Array:
        (low, high), of_size = self.bounds_by_part(parents, value)
        steps = np.rint(_GCM_STEPS * draw_normal_between(low, high, value.shape))
        steps = np.clip(steps, np.floor(_GCM_STEPS * low) + 1, np.ceil(_GCM_STEPS * high) - 1)
        return np.asarray(_GCM_WIDTH * steps + draw_normal_between(*of_size, value.shape))

    # The fit.

    @classmethod
    def candidates(cls, data: TrainingData) -> Iterator[Candidate[TwoPart]]:
        if data.domain.labels is not None or data.support is None:
            return
        codes = _codes_in(data.values)
        amounts = data.values[~np.isin(data.values, codes)]
        if len(codes) and _can_be_sizes(amounts):
            # A code is no amount, so it is ranked as one only if that fits clearly better.
            yield replace(_fitted(data, codes), is_presumed=True)
        heaps = _heaps_for_none(amounts)
        if len(heaps) and _can_be_sizes(amounts[~np.isin(amounts, heaps)]):
            yield _fitted(data, np.r_[codes, heaps])

    def fit(self, data: TrainingData) -> Mechanism:
        data = replace(data, tree_groups=self.tree_groups)
        chosen = best_of([*self.candidates(data)] or [fit_quantiles(data)])
        mechanism: Mechanism = chosen.with_each_part(with_trees).mechanism
        return mechanism


class _ByOneRank(RankPreserving):
    """The same distribution from one normal noise, as a latent or a likelihood needs it.

    The atoms take the lowest ranks, and the sizes the rest. Twins are those of the two parts,
    unless their chance of an atom differs from the person's.
    """

    def __init__(self, parts: TwoPart) -> None:
        self._parts = parts
        self.parent_domains = parts.parent_domains
        self.domain = parts.domain

    def describe(self, parents: Sequence[str]) -> dict[str, str]:
        return self._parts.describe(parents)

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        parts = self._parts
        of_state = parts.state.probabilities(parents)
        size = parts.size.value(parents, [apply(_noise_of_size, of_state, noise[0])])
        return apply(parts._joined, apply(pick, of_state, apply(ndtr, noise[0])), size)

    def normal_bounds(self, parents: Sequence[Array], value: Array) -> tuple[Array, Array]:
        parts = self._parts
        value = np.broadcast_arrays(value, *parents)[0]
        state = _state_of(value, parts.atoms)
        of_state = parts.state.probabilities(parents)
        on_atom = noise_interval(of_state, state)
        of_size = parts.size.normal_bounds(parents, value)
        # From above, which keeps the upper tail exact: 1 - rank = P(size) * (1 - rank of the size).
        low, high = (
            np.where(
                state < len(parts.atoms),
                ndtri(np.minimum(rank, 1)),
                -ndtri(of_state[-1] * ndtr(-noise)),
            )
            for rank, noise in zip(on_atom, of_size, strict=True)
        )
        return low, high


def _noise_of_size(of_state: Array, normal: Array) -> Array:
    return np.asarray(-ndtri(np.clip(ndtr(-normal) / of_state[-1], 1e-300, 1 - EDGE)))


def _state_of(values: Array, atoms: Array) -> Array:
    # Match within float32 precision, since a table may be stored in that.
    is_on = np.abs(values[..., None] - atoms) <= 1e-7 * np.abs(atoms)
    return np.where(is_on.any(axis=-1), is_on.argmax(axis=-1), len(atoms)).astype(float)


def _codes_in(values: Array) -> Array:
    """Return the special codes: values far from the rest, or common ones that stand apart."""
    distinct, counts = np.unique(values, return_counts=True)
    far = special_codes_in(values)
    if len(distinct) <= FITTING.few_values:
        return far
    # The amounts are the cluster of most values, since most rows may have a code.
    apart = is_isolated(distinct, np.ones(len(distinct)))
    # So do a few negative values in an amount, unless they are as rare as the end of a tail.
    if np.count_nonzero(distinct < 0) <= FITTING.few_values:
        apart |= (distinct < 0) & (counts > 3 * np.median(counts))
    common = distinct[apart & (counts >= FITTING.min_rows)]
    # More of them are a second mode, and with few others there is no amount.
    are_codes = len(common) <= FITTING.few_values <= np.count_nonzero(~apart)
    return np.union1d(far, common) if are_codes else far


def _heaps_for_none(amounts: Array) -> Array:
    """Return the heaps that are least, or not positive. A count's 0 does not stand out enough."""
    distinct, counts = np.unique(amounts, return_counts=True)
    padded = np.pad(counts, 1)
    stands_out = counts > 3 * np.maximum(padded[:-2], padded[2:])
    is_common = counts >= max(FITTING.min_rows, FITTING.min_heap_share * len(amounts))
    may_mean_none = (distinct <= max(distinct[0], 0)) & (len(distinct) > FITTING.few_values)
    return np.asarray(distinct[stands_out & is_common & may_mean_none])


def _can_be_sizes(values: Array) -> bool:
    return len(values) >= FITTING.min_rows and not is_constant(values)


@dataclass(frozen=True, eq=False)
class _Candidate(Candidate[TwoPart]):
    #: The candidates for the state and for the size.
    of_parts: Sequence[Candidate[Any]] = ()

    def with_each_part(self, change: Callable[[Candidate[Any]], Candidate[Any]]) -> _Candidate:
        return _joined(self.data, self.mechanism.atoms, *map(change, self.of_parts))


def _fitted(data: TrainingData, atoms: Array) -> _Candidate:
    states = _state_of(data.values, atoms)
    labels = Domain(tuple(range(len(atoms) + 1)))
    # A parent that moves only the size must not move twins on or off an atom by its error alone.
    state = fit_labels(replace(data, values=states, domain=labels), prune=True)
    return _joined(data, atoms, state, fit_quantiles(data.take(states == len(atoms))))


def _joined(
    data: TrainingData, atoms: Array, state: Candidate[Any], size: Candidate[Any]
) -> _Candidate:
    has_size = state.data.values == len(atoms)

    def refit(other: TrainingData) -> TwoPart:
        return TwoPart(
            atoms,
            state.refit(state.data.reweighted(other.weights)),
            size.refit(other.take(has_size)),
        )

    mechanism = TwoPart(atoms, state.mechanism, size.mechanism)
    n_weights = state.n_weights + size.n_weights
    return _Candidate(mechanism, data, n_weights, refit, of_parts=(state, size))
