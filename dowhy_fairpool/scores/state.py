"""All that a pool is, in one frozen object. A changed pool is a new state, made by `replace`."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..counterfactuals.worlds import Values, Worlds
from ..errors import Caveat
from ..evidence.decisions import CutOff, check_cut_off
from ..evidence.goal import Goal
from ..evidence.stated import Stated
from ..models.expert import Expert
from ..models.formulas import weighted_sum
from ..opinion.distribution import PooledDistribution
from ..opinion.operators import Operator
from ..opinion.sampling.holding import held_for_adjusting, held_for_dropping
from ..opinion.sampling.sampler import Sampler, Settings
from ..opinion.sampling.table_opinions import TableOpinions
from ..opinion.source import OpinionWeights
from ..runtime.arrays import Array
from ..structure.graphs import by_name, latent_nodes
from ..structure.panel import Names, Panel, build_panel
from ..structure.pooled import PooledGraph
from ..structure.removal import Descendants, find_proxies, proxies_among
from ..structure.voting import VotingRule
from ..tables.domains import Domain
from .baseline import unconstrained_samplers
from .learning.readable import effects_of_target, readable_variables
from .learning.result import Learning
from .learning.score import LEARNED, LearnedScore
from .mixing.result import Calibration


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
    #: The model that `learn` fitted, which then gives the one opinion.
    learned: LearnedScore | None = None
    learning: Learning | None = None
    #: For experts that a saved file could not hold, what it recorded of their behaviour.
    signatures: Mapping[str, Array] = field(default_factory=dict)

    def prepared(self) -> PoolState:
        """Return this state, having met any refusal at once and fixed noise that has no seed."""
        _ = self.structure, self.samplers
        return self

    @cached_property
    def voted(self) -> PooledGraph:
        """The result of step 1."""
        return PooledGraph(self.panel, self.voting_rule, self.order, self.indirect)

    @cached_property
    def structure(self) -> PooledGraph:
        """The same, with what this pool really reads."""
        if self.learned is not None:
            moving = Descendants(self.panel).removed
            reads = {
                n: "read as it is, with its effect held within the budget"
                if n in moving
                else "learned from"
                for n in self.features
            }
            readable = readable_variables(self.panel, self.voting_rule)
            unread = dict.fromkeys(set(readable) - moving, "the learned score gives it no effect")
            for name, why in effects_of_target(self.panel).items():
                unread[name] = f"a learned score never reads it, as it {why}"
            return self.voted.as_read_by(reads, proxies_among(self.panel, reads), unread)
        reads = {}
        for holding in (sampler.holding for sampler in self.samplers_in_use):
            for name in holding.variables:
                if name in holding.protected:
                    reads[name] = "read only to take its effect out"
                elif name in holding.moving:
                    reads[name] = "what is left once that effect is taken out counts"
                else:
                    reads.setdefault(name, "an expert who adjusts reads it as it is")
        unadjusted = {
            n
            for s in self.samplers_in_use
            for n in s.holding.variables
            if n not in s.holding.moving
        }
        return self.voted.as_read_by(reads, find_proxies(self.panel, by_name(unadjusted)))

    @property
    def samplers_in_use(self) -> list[Sampler]:
        """The samplers of the opinions that have weight."""
        return [self.samplers[key] for key in self.opinion_weights.in_use()[0]]

    @property
    def features(self) -> list[str]:
        """The variables whose columns a score may depend on."""
        return by_name(
            {name for sampler in self.samplers_in_use for name in sampler.holding.variables}
        )

    @property
    def label(self) -> Any:
        """The label that the user learned the score for, or None."""
        learning = self.learning
        is_chosen = learning and (learning.label_is_named or learning.min_impact_ratio is not None)
        return learning.label if learning and is_chosen else None

    @property
    def stated(self) -> Stated:
        """The limits and the decision that the score was made for."""
        if (learning := self.learning) is None:
            is_guaranteed = not (self.adjusts or self.structure.unfair_under)
            max_gap = self.calibration.max_gap if self.calibration else None
            return Stated(max_rank_gap=0.0 if is_guaranteed else None, max_gap=max_gap)
        has_budget = learning.max_rank_gap is not None or learning.max_gap is not None
        return Stated(
            max_rank_gap=learning.max_rank_gap if has_budget else 0.0,
            max_gap=learning.max_gap,
            max_rank_bias=learning.max_rank_bias,
            min_impact_ratio=learning.min_impact_ratio,
            top=learning.top,
            goal=Goal(self.label, learning.higher_is_better),
            bands=learning.bands,
            values=learning.values,
        )

    def cut_off(self, top: Any, threshold: Any, label: Any, higher_is_better: Any) -> CutOff:
        """Return the decision of these options, which default to those it was learned with."""
        goal = self.stated.goal.but(label, higher_is_better)
        return check_cut_off(top, threshold, goal, own_top=self.stated.top)

    @property
    def adjusts(self) -> bool:
        """Whether an opinion that has weight adjusts descendants."""
        return any(kind == "adjust" for _, kind in self.opinion_weights.in_use()[0])

    def worlds(
        self, values: Values = None, n_draws: int = 1, reads: Collection[str] | None = None
    ) -> Worlds:
        """Return the experts' worlds."""
        return Worlds(
            experts=self.experts,
            panel=self.panel,
            values=values,
            n_draws=n_draws,
            seed=self.sampling.seed,
            reads=reads,
            unknown_is_missing=self.sampling.missing == "integrate",
            n_jobs=self.sampling.n_jobs,
        )

    def opinions(
        self, table: pd.DataFrame, *, keep: bool = False, warns: bool = False
    ) -> TableOpinions:
        """Return the opinions that this pool has of a table's rows."""
        multiplies = not self._operator_in_use.averages_means
        return TableOpinions(self.samplers, table, keep, multiplies, warns=warns)

    def distribution(self, opinions: TableOpinions, keep: bool = False) -> PooledDistribution:
        """Return the pooled distribution of such opinions."""
        return PooledDistribution(opinions, self.opinion_weights, self._operator_in_use, keep)

    @property
    def _operator_in_use(self) -> Operator:
        return self.operator if self.learned is None else Operator("linear")

    def scores(self, table: pd.DataFrame) -> Array:
        """Return a column of means, or each label's probability, for rows that need no check."""
        return self._scores(self.opinions(table))

    def checked_scores(self, table: pd.DataFrame) -> tuple[Array, list[Caveat]]:
        """Return the same for the user's own rows, with their caveats."""
        opinions = self.opinions(table)
        return self._scores(opinions), opinions.caveats

    def _scores(self, opinions: TableOpinions) -> Array:
        pooled = self.distribution(opinions)
        return (pooled.probabilities() if self.labels.size else pooled.mean().to_frame()).to_numpy()

    def unconstrained_scores(self, table: pd.DataFrame) -> Array:
        """Return the same with no regard to fairness: the experts' mean, holding all they may."""
        weights = self.voting_rule.weights
        opinions = TableOpinions(self.baseline_samplers, table)
        return opinions.means(
            list(weights), lambda means: weighted_sum(np.array([*weights.values()]), means[..., 0])
        )

    @cached_property
    def baseline_samplers(self) -> dict[str, Sampler]:
        """By expert, the sampler behind those scores."""
        return unconstrained_samplers(self.experts, self.panel, self.labels, self.sampling)

    def plain(self, descendants: str) -> PoolState:
        """Return the state that drops or adjusts, with no calibration and no learning."""
        weights = uncalibrated(self.voting_rule.weights, descendants)
        return replace(self, opinion_weights=weights, calibration=None, learned=None, learning=None)

    def with_calibration(self, calibration: Calibration) -> PoolState:
        """Return the state that mixes opinions as a calibration says."""
        shares = {
            (name, str(kind)): float(share)
            for kind, by_expert in calibration.weights.items()
            for name, share in zip(self.experts, by_expert, strict=True)
        }
        plain = self.plain(self.descendants)
        return replace(
            plain,
            opinion_weights=plain.opinion_weights.with_shares(shares),
            calibration=calibration,
        )

    def with_learned(self, learned: LearnedScore, learning: Learning | None) -> PoolState:
        """Return the state in which a learned model gives the one opinion."""
        weights = uncalibrated({LEARNED: 1.0}, LEARNED)
        return replace(
            self, opinion_weights=weights, calibration=None, learned=learned, learning=learning
        )

    @cached_property
    def samplers(self) -> dict[tuple[str, str], Sampler]:
        """A sampler for each opinion that an expert's own mix has."""
        mixes = self.opinion_weights.mixes.values()
        return {key: self.sampler_for(*key) for mix in mixes for key in mix}

    def sampler_for(self, name: str, kind: str) -> Sampler:
        """Return the sampler of an expert's dropping or adjusting opinion, or the learned one."""
        panel = self.panel
        if self.learned is not None and kind == LEARNED:
            holding = self.learned.holding
            return Sampler(self.learned.model, panel.target, self.labels, holding, self.sampling)
        expert = self.experts[name]
        if kind == "drop":
            latents = by_name(latent_nodes(self.voted.graph) - {panel.target, *panel.excluded})
            holding = held_for_dropping(expert, self.voted.fair_features, latents)
        else:
            holding = held_for_adjusting(expert, panel)
        return Sampler(expert, panel.target, self.labels, holding, self.sampling)

    def excluding(self, names: Names) -> PoolState:
        """Return the state in which no score may read some more variables."""
        panel = self.panel
        more = build_panel(self.experts, panel.target, panel.protected, exclude=names).excluded
        excluded = tuple(by_name({*panel.excluded, *more}))
        return replace(self, panel=replace(panel, excluded=excluded))

    def with_experts(self, experts: Mapping[str, Expert]) -> PoolState:
        """Return the state of some of the experts, or other versions of them, before learning.

        They keep their relative weights. One who is alone has all the say.
        """
        state = self if self.learned is None else self.plain(self.descendants)
        if len(experts) == 1:
            votes = dict.fromkeys(experts, 1.0)
            opinion_weights = state.opinion_weights.alone(*experts)
        else:
            opinion_weights = state.opinion_weights.among(experts)
            votes = {name: self.voting_rule.weights[name] for name in experts}
        return replace(
            state,
            experts=experts,
            panel=replace(self.panel, graphs={n: experts[n].graph for n in by_name(experts)}),
            voting_rule=replace(self.voting_rule, weights=votes),
            opinion_weights=opinion_weights,
        )


def uncalibrated(weights: Mapping[str, float], descendants: str) -> OpinionWeights:
    """Return the weights under which each expert has one opinion, of the given kind."""
    return OpinionWeights(weights, {name: {(name, descendants): 1.0} for name in weights})
