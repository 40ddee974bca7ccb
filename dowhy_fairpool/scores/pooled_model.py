"""The pooled model as a gcm model over the fair features and the target."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from dowhy import gcm
from dowhy.gcm.causal_mechanisms import InvertibleFunctionalCausalModel, StochasticModel

from ..models.expert import Expert, shared_domain
from ..models.external_calls import GcmType
from ..models.families.categorical import categorical
from ..models.families.external import ExternalPredictor
from ..models.gcm_adapter import Fixed
from ..models.gcm_bridge import assemble, parents_of
from ..models.mechanism import Site
from ..opinion.distribution import PooledDistribution
from ..opinion.operators import Operator
from ..opinion.sampling.holding import held_for_dropping, read_rows
from ..opinion.sampling.sampler import Sampler, Settings
from ..opinion.sampling.table_opinions import TableOpinions
from ..opinion.source import one_opinion_each
from ..runtime.arrays import Array, groups_of
from ..structure.graphs import bare_graph, latent_nodes, project_out
from ..structure.pooled import PooledGraph
from ..structure.weights import check_weights
from ..tables.domains import Domain

_LEVELS = 2**17
_TRIES = 64


def build_pooled_model(
    experts: Mapping[str, Expert],
    structure: PooledGraph,
    weights: Mapping[str, float],
    operator: Operator,
    labels: Domain,
    settings: Settings,
) -> gcm.StructuralCausalModel:
    """Return the model whose mechanisms pool the experts' distributions."""
    target = structure.target
    features = structure.fair_features
    pooled = project_out(structure.graph, latent_nodes(structure.graph))
    graph = bare_graph(pooled, {*pooled.edges, *((name, target) for name in features)}, ())
    domains = {name: shared_domain(experts, name) for name in features} | {target: labels}
    # A feature may draw a label that only some experts know. The others draw their own.
    settings = replace(settings, missing="integrate")
    mechanisms = {}
    for node in graph:
        parents = parents_of(graph, node)
        samplers = {
            name: Sampler(expert, node, domains[node], held_for_dropping(expert, parents), settings)
            for name, expert in experts.items()
            if node in expert.mechanisms
        }
        shares = {name: weights[name] for name in samplers}
        conditional = _Conditional(
            {parent: domains[parent] for parent in parents},
            samplers,
            check_weights(shares if any(shares.values()) else None, list(samplers)),
            operator if node == target else Operator("linear"),
        )
        mechanisms[node] = _mechanism(node, conditional, domains[node])
    return assemble(graph, mechanisms)


class _Conditional:
    """One variable's pooled distribution, with its pooled parents held."""

    def __init__(
        self,
        parents: Mapping[str, Domain],
        samplers: Mapping[str, Sampler],
        weights: Mapping[str, float],
        operator: Operator,
    ) -> None:
        self.parents = parents
        self._samplers = samplers
        self._opinion_weights = one_opinion_each(weights)
        self._operator = operator

    def distribution(self, table: pd.DataFrame) -> PooledDistribution:
        opinions = TableOpinions(self._samplers, table)
        return PooledDistribution(opinions, self._opinion_weights, self._operator)

    def table(self, parent_samples: Array) -> pd.DataFrame:
        return pd.DataFrame(parent_samples, columns=list(self.parents))

    def typical_size(self) -> float:
        """Return about how large the variable is, by the first expert."""
        sampler = next(iter(self._samplers.values()))
        node = sampler.outcome.node
        return float(np.abs(sampler.expert.simulate(0, 100, [node])[node]).mean()) or 1.0

    def values(self, table: pd.DataFrame, uniform: Array) -> Array:
        """Return a number for each row, as a function of its uniform noise."""
        values = np.empty(len(table))
        if self._operator.pooling != "linear":
            codes = [domain.encode(table[name]) for name, domain in self.parents.items()]
            for same in groups_of(codes, len(table)):
                values[same] = (
                    self.distribution(table.iloc[same[:1]]).quantile(uniform[same]).iloc[0]
                )
            return values
        # The noise picks an expert, and what is left of it picks one of that expert's draws.
        names, weights, _ = self._opinion_weights.in_use()
        starts = np.cumsum(weights) - weights
        picked = np.searchsorted(starts[1:], uniform, side="right")
        for place, name in enumerate(names):
            sampler = self._samplers[name]
            rows = np.flatnonzero(picked == place)
            size = sampler.settings.n_samples
            ranks = ((uniform[rows] - starts[place]) / weights[place] * size).astype(np.intp)
            with sampler.expert.named_in_errors():
                columns = {parent: parent for parent in self.parents}
                known = read_rows(
                    sampler.expert, sampler.holding, table.iloc[rows], columns, "integrate"
                )
                drawn = sampler.one_draw(known, np.clip(ranks, 0, size - 1))
            values[rows] = sampler.outcome.own.as_numbers(drawn)
        return values


def _mechanism(node: str, conditional: _Conditional, domain: Domain) -> Any:
    if not conditional.parents:
        return _PooledRoot(conditional, domain)
    if domain.labels is None:
        return _PooledNumber(conditional)
    site = Site(node, [GcmType(parent) for parent in conditional.parents.values()])
    return categorical(ExternalPredictor(_PooledClassifier(conditional, domain), domain, site))


class _PooledRoot(Fixed, StochasticModel):
    def __init__(self, conditional: _Conditional, domain: Domain) -> None:
        self._conditional = conditional
        self._domain = domain

    def draw_samples(self, num_samples: int) -> Array:
        table = pd.DataFrame(index=range(num_samples))
        if self._domain.labels is None:
            return self._conditional.values(table, np.random.random(num_samples))[:, None]
        probabilities = (
            self._conditional.distribution(pd.DataFrame(index=[0])).probabilities().iloc[0]
        )
        return self._domain.decode(
            np.random.choice(len(probabilities), (num_samples, 1), p=probabilities)
        )


class _PooledNumber(Fixed, InvertibleFunctionalCausalModel):
    """One of the pool's draws, plus whatever an observed value has beyond the nearest draw.

    gcm keeps one number of noise. Its whole part is the draw's level, in steps of 1 / _LEVELS, and
    its fraction is that rest, squeezed by an arctangent.
    """

    def __init__(self, conditional: _Conditional) -> None:
        self._conditional = conditional

    def draw_noise_samples(self, num_samples: int) -> Array:
        return np.random.randint(_LEVELS, size=(num_samples, 1)).astype(float)

    def evaluate(self, parent_samples: Array, noise_samples: Array) -> Array:
        noise = noise_samples.reshape(-1).astype(float)
        levels = np.clip(np.rint(noise), 0, _LEVELS - 1)
        draws = self._draws(self._conditional.table(parent_samples), levels)
        return np.asarray(draws + self._scale * np.tan(np.pi * (noise - np.rint(noise))))[:, None]

    def estimate_noise(self, target_samples: Array, parent_samples: Array) -> Array:
        table = self._conditional.table(parent_samples)
        values = target_samples.reshape(-1, 1).astype(float)
        tries = np.random.randint(_LEVELS, size=(len(table), _TRIES))
        draws = self._draws(table.iloc[np.arange(len(table)).repeat(_TRIES)], tries.ravel())
        rests = values - draws.reshape(tries.shape)
        best = np.abs(rests).argmin(axis=1)[:, None]
        return np.asarray(
            np.take_along_axis(tries + np.arctan(rests / self._scale) / np.pi, best, 1)
        )

    @cached_property
    def _scale(self) -> float:
        return self._conditional.typical_size()

    def _draws(self, table: pd.DataFrame, levels: Array) -> Array:
        return self._conditional.values(table, (levels + 0.5) / _LEVELS)


class _PooledClassifier(Fixed, gcm.ClassificationModel):
    def __init__(self, conditional: _Conditional, domain: Domain) -> None:
        self._conditional = conditional
        self.domain = domain

    @property
    def classes(self) -> list[Any]:
        return list(self.domain.labels or ())

    def predict_probabilities(self, X: Any) -> Array:
        return self._distribution(X).probabilities().to_numpy(copy=True)

    def predict(self, X: Array) -> Array:
        return self._distribution(X).mode().to_numpy()[:, None]

    def _distribution(self, parent_samples: Array) -> PooledDistribution:
        return self._conditional.distribution(self._conditional.table(parent_samples))
