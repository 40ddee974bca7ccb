"""Draw one person's missing cells from their posterior, given every cell that the row has.

`completion` fills cells in a few likely ways, which serves a mean over many rows. A figure for one
person needs more: a known cell may put a missing one far out in its tail. So the noise of the
missing cells is drawn by `importance`, and each draw is weighted by the known cells' `likelihood`.
Missing labels that a known cell tells of are *enumerated*: each combination of them is a stratum.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy.special import ndtr, ndtri

from ..models.expert import Expert
from ..models.formulas import allowing_undefined
from ..models.normal import normal_moments
from ..models.revealed import latent_bounds, sources_of
from ..models.wrappers.revealing import Copy
from ..runtime.arrays import Array, effective_size
from ..runtime.randomness import EDGE, Stream
from ..structure.graphs import first_visible, search
from .importance import Proposal, draws_a_stage, shares_of
from .likelihood import IMPOSSIBLE, Likelihood, likelihood_of

#: Gives a variable's uniform draws for a slot, with shape ``(1, n_draws)``.
Uniform = Callable[[str, object], Array]

#: A row whose weighted draws are worth fewer than this has no figure.
MIN_EFFECTIVE_DRAWS = 25
# A draw with less than this share of a row's largest weight is left out. It may be absurd.
_NEGLIGIBLE = 1e-7
# A number that has no likelihood must be met to about this share of its spread over candidates.
_BANDWIDTH = 0.01
# Noise that has no quantile function is taken from so many sorted draws.
_N_SORTED = 20_000
# Labels beyond so many combinations are drawn through their noise, as numbers are.
_MAX_STRATA = 100
_CANDIDATES_AT_ONCE = 200_000


class WeightedDraws(NamedTuple):
    """Weighted draws of some rows' cells. Each array has shape ``(n_rows, n_draws)``."""

    values: dict[str, Array]
    #: Each draw's share of its row. They are all 0 where the posterior was not found.
    shares: Array


@dataclass(frozen=True)
class _GivenNoise(Stream):
    """Noise at the ranks of given standard normal numbers, which come by slot."""

    normals: Sequence[Array] = field(default_factory=list)

    def uniform(self, slot: object = 0) -> Array:
        assert isinstance(slot, int)
        return np.asarray(np.clip(ndtr(self.normals[slot].T), EDGE, 1 - EDGE))

    def sample(self, draw: Callable[[int], Array]) -> Array:
        draws = Stream(self.seed, self.node, _N_SORTED, self.generators).sample(draw)
        return np.asarray(np.sort(draws.ravel())[(self.uniform()[0] * _N_SORTED).astype(np.intp)])


class Posterior:
    """The `wanted` variables, in rows that have just the `known` ones."""

    def __init__(
        self, expert: Expert, known: Collection[str], wanted: Collection[str], seed: int
    ) -> None:
        self._expert = expert
        self._seed = seed
        self._known = set(known)
        self._likelihoods: dict[str, Likelihood | None] = {}
        self._inputs = self._inputs_by_variable(wanted)
        unknown, evidence = self._bearing_on(wanted)
        graph: nx.DiGraph[str] = nx.DiGraph()
        graph.add_nodes_from(unknown | evidence)
        graph.add_edges_from((x, n) for n in list(graph) for x in self._inputs[n] if x in unknown)
        self._order = list(nx.lexicographical_topological_sort(graph, key=str))
        #: The known variables that the draws depend on.
        self._reads = self._known & {x for node in self._order for x in (node, *self._inputs[node])}

        informed = search(graph.pred, evidence)
        outcomes = self._enumerate([n for n in self._order if n in informed and n in unknown])
        strata = np.array(list(itertools.product(*outcomes.values())), dtype=float)
        self._n_strata = len(strata)
        #: Each enumerated variable's value, by stratum.
        self._enumerated = dict(zip(outcomes, strata.T, strict=True))

        # A *place* is one standard normal number of one variable's noise.
        places = [(n, slot) for n in self._order for slot in range(self._n_places(n))]
        self._adapted = [place for place in places if place[0] in informed]
        self._free = [place for place in places if place[0] not in informed]

    @property
    def rows_at_once(self) -> int:
        """How many rows `draw` should be given, at most, to bound its memory."""
        return math.ceil(_CANDIDATES_AT_ONCE / self._n_strata / draws_a_stage(len(self._adapted)))

    def draw(self, cells: Mapping[str, Array], n_rows: int, uniform: Uniform) -> WeightedDraws:
        """Return weighted draws for rows whose known cells have shape ``(n_rows, 1)``."""
        n_draws = uniform("", 0).shape[1]
        if not all(self._expert.mechanisms[node].functional for node in self._order):
            return WeightedDraws({}, np.zeros((n_rows, n_draws)))
        bandwidths: dict[str, Array] = {}

        def log_likelihood(rows: Array, strata: Array, noise: Array) -> Array:
            return self._try(cells, rows, strata, noise, None, bandwidths)[1]

        shape = n_rows, self._n_strata
        proposal = Proposal(log_likelihood, shape, len(self._adapted), self._seed)
        shared = np.reshape([uniform(*place) for place in self._adapted], (-1, n_draws)).T
        strata, (noise, log_weights) = proposal.draw(uniform("", "stratum")[0], shared)
        free = [ndtri(uniform(*place)) for place in self._free]
        values, log_of_cells = self._try(cells, np.arange(n_rows), strata, noise, free, bandwidths)
        log_weights = log_weights + log_of_cells

        shares = shares_of(log_weights)
        shares[shares < _NEGLIGIBLE * shares.max(axis=1, keepdims=True)] = 0
        shares[effective_size(shares) < MIN_EFFECTIVE_DRAWS] = 0
        shares[proposal.misses_a_mode(log_weights)] = 0
        return WeightedDraws(values, shares)

    def _inputs_by_variable(self, wanted: Collection[str]) -> dict[str, Sequence[str]]:
        """Return what each variable is worked out from, or for a known one is weighted by."""
        expert = self._expert
        unknown = expert.latent - self._known - {*wanted, *expert.revealed}
        hidden = {x for x in unknown if len(first_visible(expert.graph.succ, x, unknown)) == 1}
        inputs: dict[str, Sequence[str]] = dict(expert.parents)
        for latent, node in expert.revealed.items():
            if self._is_noise(latent):
                # A variable's noise is worked out from the variable, as in a whole row.
                inputs[latent] = sources_of(expert, latent)
                inputs[node] = inputs[latent][1:]
            elif node in self._known:
                inputs[node] = []
        for node in self._known:
            if self._is_noise(node):
                inputs[node] = []
            elif not self._known.issuperset(inputs[node]):
                found = self._likelihoods[node] = likelihood_of(expert, node, hidden)
                inputs[node] = inputs[node] if found is None else found.inputs
        return inputs

    def _bearing_on(self, wanted: Collection[str]) -> tuple[set[str], set[str]]:
        """Return the unknown variables that go with the wanted ones, and their known children."""
        children: dict[str, list[str]] = {node: [] for node in self._inputs}
        for node in search(self._inputs, self._known):
            for name in self._inputs[node]:
                children[name].append(node)
        links = {
            node: [
                *(name for name in inputs if name not in self._known),
                *(() if node in self._known else children[node]),
            ]
            for node, inputs in self._inputs.items()
        }
        reached = set(search(links, set(wanted) - self._known))
        return reached - self._known, reached & self._known

    def _enumerate(self, nodes: Sequence[str]) -> dict[str, Array]:
        """Return the outcomes of those of some unknown variables that are tried in turn."""
        mechanisms = self._expert.mechanisms
        discrete = {
            node: np.asarray(mechanisms[node].outcomes)
            for node in nodes
            if mechanisms[node].outcomes is not None and self._n_places(node)
        }
        chosen: dict[str, Array] = {}
        for node, outcomes in sorted(discrete.items(), key=lambda each: len(each[1])):
            if len(outcomes) * math.prod(map(len, chosen.values())) > _MAX_STRATA:
                break
            likelihood = likelihood_of(self._expert, node, hidden=())
            if likelihood and set(likelihood.inputs) == set(self._inputs[node]):
                self._likelihoods[node] = likelihood
                chosen[node] = outcomes
        return chosen

    def _is_noise(self, node: str) -> bool:
        """Return whether a variable is a latent that holds another's normal noise."""
        owner = self._expert.revealed.get(node)
        return owner is not None and not isinstance(self._expert.mechanisms[owner], Copy)

    def _n_places(self, node: str) -> int:
        mechanism = self._expert.mechanisms[node]
        if self._is_noise(node) or self._likelihoods.get(node):
            return 0
        return (
            1
            if mechanism.noise_parent and self._is_noise(mechanism.noise_parent)
            else mechanism.n_slots
        )

    def _try(
        self,
        cells: Mapping[str, Array],
        rows: Array,
        strata: Array,
        noise: Array,
        free: Sequence[Array] | None,
        bandwidths: dict[str, Array],
    ) -> tuple[dict[str, Array], Array]:
        """Return the values that some rows' noise gives, and the log-likelihood of their cells.

        Without the `free` noise, which no known cell tells of, what needs it is left out.
        """
        shape = noise.shape[:2]  # (n_rows, n_draws), flattened below
        by_place = dict(zip(self._adapted, noise.reshape(math.prod(shape), -1).T, strict=True))
        for place, draws in zip(self._free, free or (), strict=False):
            by_place[place] = np.broadcast_to(draws, shape).ravel()
        values = {name: cells[name][rows].repeat(shape[1], axis=0) for name in self._reads}
        drawn = {}
        log = np.zeros(shape)
        for node in self._order:
            places = [(node, slot) for slot in range(self._n_places(node))]
            if not (set(places) <= set(by_place) and set(self._inputs[node]) <= set(values)):
                continue
            if node in self._enumerated:
                drawn[node] = np.broadcast_to(self._enumerated[node][strata], shape)
                values[node] = drawn[node].reshape(-1, 1)
            with allowing_undefined():
                if likelihood := self._likelihoods.get(node):
                    log += likelihood.log(values).reshape(shape)
                    continue
                value = self._value(node, values, [by_place[each][:, None] for each in places])
            value = np.broadcast_to(value, (math.prod(shape), 1)).reshape(shape)
            log[~np.isfinite(value)] += IMPOSSIBLE
            drawn[node] = np.nan_to_num(value, posinf=0, neginf=0)
            if node in self._known:
                # The first stage has every row, and is spread as widely as the model allows.
                if node not in bandwidths:
                    by_row = drawn[node].reshape(len(cells[node]), -1)
                    bandwidths[node] = self._bandwidth(node, by_row)
                log += _nearness(drawn[node] - cells[node][rows], bandwidths[node][rows])
            else:
                values[node] = drawn[node].reshape(-1, 1)
        return drawn, log

    def _value(self, node: str, values: Mapping[str, Array], normals: Sequence[Array]) -> Array:
        expert = self._expert
        if self._is_noise(node):
            return normal_moments(*latent_bounds(expert, node, values))[0]
        mechanism = expert.mechanisms[node]
        if mechanism.noise_parent and self._is_noise(mechanism.noise_parent):
            values = {**values, mechanism.noise_parent: normals[0]}
        stream = _GivenNoise(self._seed, node, 0, expert.generators, normals=normals)
        noise = [draws.T for draws in mechanism.noise(stream)]
        return np.asarray(mechanism.value([values[name] for name in expert.parents[node]], noise))

    def _bandwidth(self, node: str, candidates: Array) -> Array:
        """Return how near each row's candidates must come to a known cell with no likelihood."""
        lower, upper = np.quantile(candidates, [0.25, 0.75], axis=1, keepdims=True)
        spread = 0 if self._expert.domain(node).size else _BANDWIDTH * (upper - lower) / 2
        # A table may have come back rounded to a float32.
        return np.asarray(np.maximum(spread, 1e-6 * (np.abs(lower) + np.abs(upper)) + 1e-12))


def _nearness(misses: Array, bandwidth: Array) -> Array:
    """Return the log of a Gaussian kernel, as in approximate Bayesian computation."""
    distances = np.abs(misses) / bandwidth
    return np.where(distances < 6, -(distances**2) / 2, IMPOSSIBLE * (1 + np.log1p(distances)))
