"""What a user should know about a pool before they trust its scores."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from ..errors import listing
from ..evidence.checks.differences import LEAST_IN_GROUP, split_rows
from ..models.expert import Expert
from ..runtime.arrays import Array
from ..structure.graphs import EXCLUSIVE, by_name, search
from ..structure.hidden_causes import open_pairs
from ..structure.pooled import weaknesses_of
from ..structure.removal import Descendants
from .learning.readable import disputed_causes, readable_variables
from .learning.result import Learning
from .state import PoolState

_N_SIMULATED = 2_000
# Proxies matter once they explain this share of a protected variable's variance.
_STRONG = 0.2


def warnings_for(state: PoolState) -> list[str]:
    """Return the warnings that hold whatever table is scored."""
    found = [*_tidied_labels(state), *_dummies(state), *_confounded(state)]
    if state.learning is not None and not state.features:
        found += _nothing_to_read(state, state.learning)
    elif state.learning is None and not state.adjusts:
        found += weaknesses_of(state.voted)
    elif state.learning is None and not set(state.features) - set(state.panel.protected):
        found.append(
            f"No expert has a cause of {state.panel.target!r} that can be read, so everyone gets "
            "the same score. Adjusting reads only causes. pool.learn also reads what shares a "
            "cause with the target."
        )
    return [*found, *strong_proxies(state, set(state.structure.proxies) - state.panel.latent)]


def _nothing_to_read(state: PoolState, learning: Learning) -> Iterator[str]:
    """Say why the graphs leave a learned score no feature. If they leave one, learning says why."""
    if set(readable_variables(state.panel, state.voting_rule)) - Descendants(state.panel).removed:
        return
    if disputed := disputed_causes(state.panel, state.voting_rule):
        name, why = next(iter(disputed.items()))
        remedy = f"{name} is not read, as it {why}. Settle that edge, or pool without that expert."
    elif learning.max_rank_gap or learning.max_gap:
        remedy = "The `variables` table says why. Consider another rule, or read_protected=True."
    else:
        remedy = "Give a budget, such as max_rank_gap=0.03, or consider resolving=."
    yield f"No fair feature is left, so everyone gets the same score. {remedy}"


def strong_proxies(state: PoolState, proxies: Collection[str]) -> list[str]:
    """Return a warning if some proxies give a protected variable away in an expert's model."""
    for name in by_name(state.experts):
        expert = state.experts[name]
        own = [node for node in by_name(proxies) if node in expert.kernels]
        for protected in (node for node in state.panel.protected if own and node in expert.kernels):
            people = expert.simulate(0, _N_SIMULATED, [protected, *own])
            if (share := _explained(expert, people, protected, own)) >= _STRONG:
                how = "; ".join(f"{node} {state.structure.proxies[node]}" for node in own[:4])
                return [
                    f"The scores read {listing(own)}, a proxy that explains {share:.0%} of "
                    f"{protected} for {name!r} ({how}). Twins keep it, so no audit counts it. If "
                    "it must not count, protect it too, or leave a latent's column out."
                ]
    return [*_unmeasured_proxies(state, proxies)][:1]


def _unmeasured_proxies(state: PoolState, proxies: Collection[str]) -> Iterator[str]:
    """Find a proxy by a hidden cause that the model leaves out. No simulation shows how strong."""
    protected = set(state.panel.protected)
    for name in by_name(state.experts):
        graph = state.experts[name].graph
        for pair in open_pairs(graph):
            others = set(pair) - protected
            causes = set(search(graph.pred, protected))
            if not others or causes.isdisjoint(pair):
                continue
            if own := by_name(set(proxies) & set(search(graph.succ, others, protected))):
                yield (
                    f"The scores read {listing(own)}, a proxy by the hidden cause of {pair.first} "
                    f"and {pair.second} that {name!r} drew. Twins keep it, so no audit counts it. "
                    "Fit with latents='fit' to learn how strong it is. If it must not count, "
                    "protect it too."
                )


def _explained(
    expert: Expert, people: Mapping[str, Array], protected: str, proxies: list[str]
) -> float:
    """Return the adjusted R² of the best-predicted protected group on the proxies' bands."""

    def indicators(node: str) -> list[Array]:
        return list(
            split_rows(
                node, people[node], expert.domain(node), 8 if node != protected else 2
            ).values()
        )

    design = np.array(
        [np.ones(_N_SIMULATED), *(rows for node in proxies for rows in indicators(node))]
    ).T
    groups = np.array(
        [rows for rows in indicators(protected) if LEAST_IN_GROUP <= rows.sum() < _N_SIMULATED],
        dtype=float,
    ).T
    if not groups.size:
        return 0.0
    weights, _, rank, _ = np.linalg.lstsq(design, groups)
    left = (groups - design @ weights).var(axis=0) / groups.var(axis=0)
    return float(1 - left.min() * (_N_SIMULATED - 1) / max(_N_SIMULATED - rank, 1))


def _confounded(state: PoolState) -> Iterator[str]:
    """Find a held feature that shares a cause with the target, which intervening ignores."""
    target = state.panel.target
    protected = state.panel.protected
    for sampler in state.samplers_in_use:
        expert = sampler.expert
        holding = sampler.holding
        barred = {*holding.required, *protected}
        causes = {
            node
            for node in search(expert.parents, [target], barred)
            if node != target and expert.kernels[node].random
        }
        for feature in (node for node in holding.required if node not in holding.moving):
            if shared := by_name(causes & set(search(expert.parents, [feature], barred))):
                yield (
                    f"For {expert.name!r}, {feature} shares the cause {listing(shared)} with "
                    f"{target}, and that cause is drawn unless it is held too. Scores then show "
                    f"what setting {feature} would do, not what it says about a person, and may "
                    "rank people badly. pool.learn uses both."
                )
                return


def _dummies(state: PoolState) -> Iterator[str]:
    pairs = {
        pair for graph in state.panel.graphs.values() for pair in graph.graph.get(EXCLUSIVE, ())
    }
    if names := {name for pair in pairs if set(pair) & set(state.panel.protected) for name in pair}:
        yield (
            f"{listing(by_name(names))} look like dummies of one protected attribute. One left "
            "unprotected gives the others away, and twins get none of them or two. Merge them "
            "into one column, and protect that."
        )


def _tidied_labels(state: PoolState) -> Iterator[str]:
    target = state.panel.target
    for domain in (expert.domain(target) for expert in state.experts.values()):
        spellings = domain.training.spellings if domain.training else ()
        for label, cell in zip(domain.labels or (), spellings, strict=False):
            if cell not in (state.labels.labels or ()) and domain.draw_order is not None:
                yield (
                    f"The data has {cell!r} in {target!r}, which predictions give as {label!r}, "
                    f"so the two will not compare equal. To keep the data's labels, fit with "
                    f"categorical={{{target!r}: {list(spellings)}}}."
                )
                return
