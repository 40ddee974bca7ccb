"""All that a pool is, in one frozen object. A changed pool is a new state, made by `replace`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from .experts.expert import Expert
from .fairness.calibration import Calibration
from .opinion.operators import Operator
from .opinion.source import OpinionWeights
from .sampling.holding import held_for_adjusting, held_for_dropping
from .sampling.sampler import Sampler, Settings
from .structure.graphs import by_name, latent_nodes
from .structure.panel import Panel
from .structure.pooled import PooledGraph
from .structure.rules import VotingRule
from .tables.domains import Domain


@dataclass(frozen=True, eq=False)
class PoolState:
    """The experts and the choices. All else follows from them, and is worked out when needed."""

    experts: Mapping[str, Expert]
    panel: Panel
    voting_rule: VotingRule
    order: str
    indirect: bool
    descendants: str
    operator: Operator
    sampling: Settings
    labels: Domain
    #: By expert and ``(expert, "drop" or "adjust")``.
    opinion_weights: OpinionWeights
    calibration: Calibration | None = None

    @cached_property
    def structure(self) -> PooledGraph:
        """The result of step 1."""
        return PooledGraph(self.panel, self.voting_rule, self.order, self.indirect)

    @cached_property
    def samplers(self) -> dict[tuple[str, str], Sampler]:
        """A sampler for each opinion that an expert's own mix has."""
        mixes = self.opinion_weights.mixes.values()
        return {key: self.sampler_for(*key) for mix in mixes for key in mix}

    def sampler_for(self, name: str, kind: str) -> Sampler:
        """Return the sampler of an expert's dropping or adjusting opinion."""
        panel, expert = self.panel, self.experts[name]
        if kind == "drop":
            latents = by_name(latent_nodes(self.structure.graph) - {panel.target})
            holding = held_for_dropping(expert, self.structure.fair_features, latents)
        else:
            holding = held_for_adjusting(expert, panel.target, panel.protected, panel.resolving)
        return Sampler(expert, panel.target, self.labels, holding, self.sampling)

    def without(self, absent: str) -> PoolState:
        """Return the state in which one expert has no say in either step."""
        experts = {name: expert for name, expert in self.experts.items() if name != absent}
        graphs = {name: graph for name, graph in self.panel.graphs.items() if name != absent}
        return replace(
            self,
            experts=experts,
            panel=replace(self.panel, graphs=graphs),
            opinion_weights=self.opinion_weights.among(experts),
        )


def uncalibrated(weights: Mapping[str, float], descendants: str) -> OpinionWeights:
    """Return the weights under which each expert has one opinion, of the given kind."""
    return OpinionWeights(weights, {name: {(name, descendants): 1.0} for name in weights})
