"""What a user should know about a pool before they trust its scores."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pandas as pd

from ..errors import Caveat, listing
from ..evidence.checks.differences import split_rows
from ..evidence.thresholds import CHECKING
from ..models.expert import Expert
from ..opinion.sampling.table_opinions import differing_labels
from ..runtime.arrays import Array
from ..structure.graphs import EXCLUSIVE, by_name, search
from ..structure.hidden_causes import open_pairs
from ..structure.pooled import no_fair_feature, weaknesses_of
from ..structure.removal import Descendants
from ..tables.columns import check_table, match_columns
from .learning.readable import disputed_causes, readable_variables
from .learning.result import Learning
from .state import PoolState


def pool_caveats(state: PoolState) -> list[Caveat]:
    """Return the caveats that hold whatever table is scored."""
    found = [
        *differing_labels(state.experts.values(), state.panel.target, state.labels),
        *(caveat for sampler in state.samplers_in_use for caveat in sampler.caveats),
        *_tidied_labels(state),
        *_dummies(state),
        *_confounded(state),
    ]
    if state.learning is not None and not state.features:
        found += _nothing_to_read(state, state.learning)
    elif state.learning is None and not state.adjusts:
        found += weaknesses_of(state.voted)
    elif state.learning is None and not set(state.features) - set(state.panel.protected):
        found.append(
            no_fair_feature(
                "Call pool.learn, which also reads what shares a cause with the target.",
                f"Adjusting reads only causes of {state.panel.target!r}, and none can be read.",
            )
        )
    return [*found, *strong_proxies(state, set(state.structure.proxies) - state.panel.latent)]


def latent_proxies(state: PoolState, table: pd.DataFrame) -> list[Caveat]:
    """Return the caveat of a latent proxy, which is read only from a table that has its column."""
    latents = by_name(set(state.structure.proxies) & state.panel.latent)
    given = match_columns(check_table(table).columns, latents, state.panel.variables)
    return strong_proxies(state, given) if given else []


def _nothing_to_read(state: PoolState, learning: Learning) -> Iterator[Caveat]:
    """Say why the graphs leave a learned score no feature. If they leave one, learning says why."""
    if set(readable_variables(state.panel, state.voting_rule)) - Descendants(state.panel).removed:
        return
    if disputed := disputed_causes(state.panel, state.voting_rule):
        name, why = next(iter(disputed.items()))
        yield no_fair_feature(
            "Settle that edge, or pool without that expert.", f"{name} is not read, as it {why}."
        )
    elif learning.max_rank_gap or learning.max_gap:
        yield no_fair_feature(
            "Consider another rule, or read_protected=True. The `variables` table says why each is "
            "left out."
        )
    else:
        yield no_fair_feature(
            "Give pool.learn a budget, such as max_rank_gap=0.05, or consider resolving=."
        )


def strong_proxies(state: PoolState, proxies: Collection[str]) -> list[Caveat]:
    """Return a caveat if some proxies give a protected variable away in an expert's model."""
    # An expert's gap counts what descends from a protected variable for that expert.
    descendants = Descendants(state.panel).reached
    kept = {name: set(proxies) - set(descendants[name]) for name in by_name(state.experts)}
    for name, candidates in kept.items():
        expert = state.experts[name]
        own = [node for node in by_name(candidates) if node in expert.mechanisms]
        modelled = [node for node in state.panel.protected if node in expert.mechanisms]
        for protected in modelled if own else ():
            people = expert.simulate(0, CHECKING.simulated_people, [protected, *own])
            share = _explained(expert, people, protected, own)
            if share >= CHECKING.min_proxy_r_squared:
                how = "; ".join(f"{node} {state.structure.proxies[node]}" for node in own[:4])
                caveat = Caveat(
                    "proxy",
                    f"the scores read {{}}, a proxy that explains {share:.0%} of {protected}, and "
                    "no audit counts that",
                    "If it must not count, protect it too, or leave a latent's column out.",
                    own,
                    detail=f"{how}.",
                )
                return [caveat]
    return [*_unmeasured_proxies(state, kept)][:1]


def _unmeasured_proxies(state: PoolState, proxies: Mapping[str, set[str]]) -> Iterator[Caveat]:
    """Find a proxy by a hidden cause that the model leaves out. No simulation shows how strong."""
    protected = set(state.panel.protected)
    for name, candidates in proxies.items():
        graph = state.experts[name].graph
        for pair in open_pairs(graph):
            others = set(pair) - protected
            causes = set(search(graph.pred, protected))
            if not others or causes.isdisjoint(pair):
                continue
            if own := by_name(candidates & set(search(graph.succ, others, protected))):
                yield Caveat(
                    "proxy",
                    f"the scores read {{}}, a proxy by the hidden cause of {pair.first} and "
                    f"{pair.second}, and no audit counts that",
                    "Fit with latents='fit' to learn how strong it is. If it must not count, "
                    "protect it too.",
                    own,
                    detail=f"{name!r} drew that cause.",
                )


def _explained(
    expert: Expert, people: Mapping[str, Array], protected: str, proxies: list[str]
) -> float:
    """Return the adjusted R² of the best-predicted protected group on the proxies' bands."""

    def indicators(node: str) -> list[Array]:
        n_bands = 2 if node == protected else 8
        return list(split_rows(node, people[node], expert.domain(node), n_bands).values())

    n_people = len(people[protected])
    bands = [rows for node in proxies for rows in indicators(node)]
    design = np.array([np.ones(n_people), *bands]).T
    large = [x for x in indicators(protected) if CHECKING.min_group_rows <= x.sum() < n_people]
    groups = np.array(large, dtype=float).T
    if not groups.size:
        return 0.0
    weights, _, rank, _ = np.linalg.lstsq(design, groups)
    left = (groups - design @ weights).var(axis=0) / groups.var(axis=0)
    return float(1 - left.min() * (n_people - 1) / max(n_people - rank, 1))


def _confounded(state: PoolState) -> Iterator[Caveat]:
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
            if node != target and expert.mechanisms[node].random
        }
        for feature in (node for node in holding.required if node not in holding.moving):
            if shared := by_name(causes & set(search(expert.parents, [feature], barred))):
                yield Caveat(
                    "confounded feature",
                    f"the feature {{}} shares the cause {listing(shared)} with {target}, so scores "
                    "show the effect of setting it, not what it predicts, and may rank badly",
                    "Use pool.learn, which reads both.",
                    [feature],
                    [expert.name],
                )
                return


def _dummies(state: PoolState) -> Iterator[Caveat]:
    pairs = {
        pair for graph in state.panel.graphs.values() for pair in graph.graph.get(EXCLUSIVE, ())
    }
    if names := {name for pair in pairs if set(pair) & set(state.panel.protected) for name in pair}:
        yield Caveat(
            "protected dummies",
            "{} look like dummies of one protected attribute, so one left unprotected reveals the "
            "others, and twins get none of them or two",
            "Merge them into one column, and protect that.",
            by_name(names),
        )


def _tidied_labels(state: PoolState) -> Iterator[Caveat]:
    target = state.panel.target
    for domain in (expert.domain(target) for expert in state.experts.values()):
        spellings = domain.training.spellings if domain.training else ()
        for label, cell in zip(domain.labels or (), spellings, strict=False):
            if cell not in (state.labels.labels or ()) and domain.draw_order is not None:
                yield Caveat(
                    "respelt labels",
                    f"in {{}}, the data's {cell!r} is predicted as {label!r}, so the two will not "
                    "compare equal",
                    "To keep the data's labels, fit with "
                    f"categorical={{{target!r}: {list(spellings)}}}.",
                    [target],
                )
                return
