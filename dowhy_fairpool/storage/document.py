"""A pool's state as one document of plain values and parts, and back.

``scoring`` has the ``experts`` and the ``learned`` model, each a ``name``, a ``graph``, and
``mechanisms`` or a ``signature``; the roles and settings; ``votes`` and ``opinions``, the weights;
``kept``, the pooled graph's variables; and ``noise``, the uniform draws by variable and slot.
Version 2 added ``excluded``, and to the learned graph ``fills``: for each feature whose missing
cells it reads, the variable that flags them and the value that stands in. Version 3 added to a
graph ``closed_pairs``, the pairs whose hidden cause it counts.

``record`` has ``n_jobs``; what ``calibration`` or ``learning`` reached, with ``row_totals``, the
number of its rows and two weighted sums of their outcomes; ``small_groups``; and ``fitted_for``,
each expert's ``protected=``.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import no_warnings
from ..models.expert import Expert
from ..models.gcm_bridge import assemble
from ..models.wrappers.repaired import Repaired, repaired_in
from ..opinion.operators import Operator
from ..opinion.sampling.holding import StandIn
from ..opinion.sampling.sampler import OWN_NOISE, Settings
from ..opinion.sampling.table_opinions import shared_labels
from ..opinion.source import OpinionWeights
from ..runtime.arrays import Array
from ..runtime.randomness import Stream, hashed_uniform
from ..scores.learning.result import Learning, effects_frame
from ..scores.learning.score import LearnedScore
from ..scores.mixing.result import Calibration
from ..scores.state import PoolState
from ..structure.graphs import (
    CLOSED_PAIRS,
    EXCLUSIVE,
    FITTED_FOR,
    PROJECTED,
    SMALL_GROUPS,
    bare_graph,
    by_name,
)
from ..structure.panel import build_panel
from ..structure.voting import VotingRule
from .parts import NotStorable, encode

_SIGNATURE_PEOPLE = 2_000


def scoring_part(state: PoolState) -> dict[str, Any]:
    """Return all that a score depends on."""
    panel = state.panel
    sampling = state.sampling
    weights = state.opinion_weights
    return {
        "experts": [_expert(expert, state) for expert in state.experts.values()],
        "learned": None if state.learned is None else _learned(state.learned, state),
        "target": panel.target,
        "protected": panel.protected,
        "resolving": panel.resolving,
        "rule": _stored_rule(state.voting_rule.rule),
        "votes": list(state.voting_rule.weights.items()),
        "order": state.order,
        "indirect": bool(state.indirect),
        "kept": list(state.voted.graph),
        "descendants": state.descendants,
        "pooling": None if callable(state.operator.pooling) else state.operator.pooling,
        "opinions": [
            (name, weight, [(key[1], share) for key, share in weights.mixes[name].items()])
            for name, weight in weights.weights.items()
        ],
        "missing": sampling.missing,
        "n_samples": int(sampling.n_samples),
        "random_state": sampling.seed,
        "engine": sampling.engine,
        "noise": sorted(
            ((*key, draws) for key, draws in noise_in_use(state).items()),
            key=lambda each: (str(each[0]), each[1]),
        ),
        # Only a pool that uses a later key has it, so that others keep their fingerprints.
        **({"excluded": panel.excluded} if panel.excluded else {}),
    }


def _stored_rule(rule: Any) -> str | float | None:
    """Return a voting rule's name or its share. A user's function is not stored."""
    if callable(rule):
        return None
    return rule if isinstance(rule, str) else float(rule)


def format_of(state: PoolState) -> int:
    """Return the oldest format that holds a pool, so that older releases read all that they can."""
    has_fills = state.learned is not None and state.learned.stand_ins
    mechanisms = [
        mechanism for expert in state.experts.values() for mechanism in expert.mechanisms.values()
    ]
    of_settings = 2 if state.panel.excluded or has_fills else 1
    return max(of_settings, *(mechanism.first_format for mechanism in mechanisms))


def repaired_mechanisms(state: PoolState) -> list[tuple[str, Repaired]]:
    """Return each mechanism that a policy has repaired, with its expert's name."""
    return [
        (name, repaired)
        for name, expert in state.experts.items()
        for mechanism in expert.mechanisms.values()
        if (repaired := repaired_in(mechanism))
    ]


def record_part(state: PoolState, experts: list[str]) -> dict[str, Any]:
    """Return what a pool says about itself, which changes no score, with the experts in order."""
    calibration = state.calibration
    learning = state.learning
    return {
        "n_jobs": state.sampling.n_jobs,
        "calibration": calibration
        and {
            "weights": calibration.weights.loc[experts].to_numpy(),
            "gaps": calibration.gaps.loc[experts].to_numpy(),
            "max_gap": None if calibration.max_gap is None else float(calibration.max_gap),
            "loss": calibration.loss,
            "n_skipped": calibration.n_skipped,
        },
        "learning": learning
        and {
            "guaranteed": learning.guaranteed,
            "gaps": [(column, x.tolist()) for column, x in learning.gaps.loc[experts].items()],
            "max_rank_gap": learning.max_rank_gap,
            "max_gap": learning.max_gap,
            "n_rows": learning.n_rows,
            "simulated": learning.simulated,
            "max_rank_bias": learning.max_rank_bias,
            "confidence": learning.confidence,
            "monotone": list(learning.monotone.items()),
            "additive": learning.additive,
            "label": learning.label,
            "label_is_named": learning.label_is_named,
            "note": learning.note,
            "read_protected": learning.read_protected,
            "values": learning.values and list(learning.values.items()),
            "row_totals": learning.row_totals,
            "effects": None
            if learning.effects is None
            else list(learning.effects.itertuples(name=None)),
            "automatic": learning.automatic,
            "min_impact_ratio": learning.min_impact_ratio,
            "top": learning.top,
            "higher_is_better": learning.higher_is_better,
            "bands": learning.bands and list(learning.bands.items()),
            "impact_ratio": learning.impact_ratio,
            "impact_ratio_low": learning.impact_ratio_low,
        },
        "small_groups": [
            (name, node, groups)
            for name in experts
            for node, groups in state.experts[name].graph.graph.get(SMALL_GROUPS, {}).items()
            if groups and node in state.panel.protected
        ],
        "fitted_for": [
            (name, protected)
            for name in experts
            if (protected := state.experts[name].graph.graph.get(FITTED_FOR))
        ],
    }


def state_from(
    scoring: Mapping[str, Any], record: Mapping[str, Any], given: Mapping[str, Expert]
) -> PoolState:
    """Return the state of a decoded document. `given` has the experts that it lacks."""
    experts = {
        each["name"]: given[each["name"]] if "signature" in each else _expert_from(each)
        for each in scoring["experts"]
    }
    for name, node, groups in record.get("small_groups", ()):
        experts[name].graph.graph.setdefault(SMALL_GROUPS, {})[node] = list(groups)
    for name, protected in record.get("fitted_for", ()):
        experts[name].graph.graph[FITTED_FOR] = protected
    noise = {(node, slot): draws for node, slot, draws in scoring["noise"]}
    weights = OpinionWeights(
        {name: weight for name, weight, _ in scoring["opinions"]},
        {
            name: {(name, kind): share for kind, share in mix}
            for name, _, mix in scoring["opinions"]
        },
    )
    with no_warnings():
        labels = shared_labels(list(experts.values()), scoring["target"])
    sampling = Settings(
        missing=scoring["missing"],
        n_samples=scoring["n_samples"],
        seed=scoring["random_state"],
        engine=scoring["engine"],
        n_jobs=record["n_jobs"],
        stored_noise=noise,
    )
    state = PoolState(
        experts=experts,
        panel=build_panel(
            experts,
            scoring["target"],
            scoring["protected"],
            scoring["resolving"],
            scoring.get("excluded", ()),
        ),
        voting_rule=VotingRule(scoring["rule"], dict(scoring["votes"])),
        order=scoring["order"],
        indirect=scoring["indirect"],
        descendants=scoring["descendants"],
        operator=Operator(scoring["pooling"]),
        sampling=sampling,
        labels=labels,
        opinion_weights=weights,
        signatures={
            each["name"]: each["signature"] for each in scoring["experts"] if "signature" in each
        },
    )
    index = pd.Index(list(experts), name="expert")
    if found := record["calibration"]:
        calibration = Calibration(
            weights=pd.DataFrame(found["weights"], index, ["drop", "adjust"]),
            gaps=pd.Series(found["gaps"], index, name="mean_gap"),
            max_gap=found["max_gap"],
            loss=found["loss"],
            n_skipped=found["n_skipped"],
        )
        return replace(state, calibration=calibration)
    if found := record["learning"]:
        learned = _learned_from(scoring["learned"], scoring["target"])
        # A file without this key has the last of two labels, unless another was named.
        default_label = labels.labels[-1] if labels.labels and labels.size == 2 else None
        is_named = found.get("label_is_named", found.get("label") not in (None, default_label))
        reads_protected = not set(learned.features).isdisjoint(scoring["protected"])
        effects = found.get("effects")
        learning = Learning(
            features=learned.features,
            guaranteed=found["guaranteed"],
            gaps=pd.DataFrame({column: list(values) for column, values in found["gaps"]}, index),
            max_rank_gap=found["max_rank_gap"],
            max_gap=found["max_gap"],
            n_rows=found["n_rows"],
            simulated=found["simulated"],
            max_rank_bias=found.get("max_rank_bias"),
            confidence=found.get("confidence"),
            monotone=dict(found.get("monotone", ())),
            additive=found.get("additive", False),
            label=found.get("label"),
            note=found.get("note", ""),
            label_is_named=is_named,
            read_protected=found.get("read_protected", reads_protected),
            values={name: list(x) for name, x in found.get("values") or ()} or None,
            row_totals=found.get("row_totals", ()),
            effects=None if effects is None else effects_frame({x[0]: x[1:] for x in effects}),
            automatic=list(found.get("automatic", ())),
            min_impact_ratio=found.get("min_impact_ratio"),
            top=found.get("top"),
            higher_is_better=found.get("higher_is_better"),
            bands={name: list(x) for name, x in found.get("bands") or ()} or None,
            impact_ratio=found.get("impact_ratio"),
            impact_ratio_low=found.get("impact_ratio_low"),
        )
        return replace(state, learned=learned, learning=learning)
    return state


def unstorable_variables(expert: Expert) -> list[str]:
    """Return the variables whose mechanisms cannot be stored, each with what is in the way."""
    found = []
    for node in expert.order:
        try:
            encode(expert.mechanisms[node], {})
        except NotStorable as error:
            found.append(f"{node} ({error})")
    return found


def graph_part(expert: Expert) -> dict[str, Any]:
    """Return an expert's graph."""
    graph = expert.graph
    return {
        "variables": tuple(graph),
        "latent": tuple(by_name(expert.latent)),
        "edges": tuple(graph.edges),
        "projected_edges": graph.graph.get(PROJECTED, ()),
        "exclusive_pairs": graph.graph.get(EXCLUSIVE, ()),
        **({"closed_pairs": graph.graph[CLOSED_PAIRS]} if CLOSED_PAIRS in graph.graph else {}),
    }


def signature_of(expert: Expert) -> Array:
    """Return two averages of each variable over simulated people, which any refit would change."""
    people = expert.simulate(0, _SIGNATURE_PEOPLE)
    weights = hashed_uniform(np.arange(_SIGNATURE_PEOPLE, dtype=np.uint64), 1)
    return np.array(
        [[np.abs(people[node]).mean(), (people[node] * weights).mean()] for node in expert.order]
    )


def _expert(expert: Expert, state: PoolState) -> dict[str, Any]:
    part = {"name": expert.name, "graph": graph_part(expert)}
    if not unstorable_variables(expert):
        return part | {"mechanisms": [expert.mechanisms[node] for node in expert.graph]}
    known = state.signatures.get(expert.name)
    labels = [list(map(str, expert.domain(node).labels or ())) for node in expert.graph]
    return part | {"signature": signature_of(expert) if known is None else known, "labels": labels}


def _learned(learned: LearnedScore, state: PoolState) -> dict[str, Any]:
    """Return a learned score. The format has it in the form of an expert."""
    part = _expert(learned.model, state)
    if learned.stand_ins:
        part["graph"]["fills"] = tuple(map(tuple, learned.stand_ins))
    return part


def _learned_from(part: Mapping[str, Any], target: str) -> LearnedScore:
    stand_ins = tuple(StandIn(*each) for each in part["graph"].get("fills", ()))
    return LearnedScore(_expert_from(part), target, stand_ins)


def _expert_from(part: Mapping[str, Any]) -> Expert:
    found = part["graph"]
    graph = bare_graph(found["variables"], found["edges"], found["latent"])
    names = {
        PROJECTED: "projected_edges",
        EXCLUSIVE: "exclusive_pairs",
        CLOSED_PAIRS: "closed_pairs",
    }
    for key, name in names.items():
        if found.get(name):
            graph.graph[key] = found[name]
    return Expert(
        part["name"],
        assemble(graph, dict(zip(found["variables"], part["mechanisms"], strict=True))),
    )


@dataclass(frozen=True)
class _Recorder(Stream):
    """Notes the uniform draws that are asked for."""

    asked: dict[tuple[str, str], Array] = field(default_factory=dict)

    def uniform(self, slot: object = 0) -> Array:
        if (self.node, str(slot)) not in self.asked:
            self.asked[self.node, str(slot)] = super().uniform(slot)
        return self.asked[self.node, str(slot)]


def noise_in_use(state: PoolState) -> dict[tuple[str, str], Array]:
    """Return the draws that scoring uses. NumPy does not promise them from a seed."""
    sampling = state.sampling
    asked: dict[tuple[str, str], Array] = {}
    replayed = {
        node
        for sampler in state.samplers.values()
        for node in sampler.holding.moving - sampler.holding.protected
    }
    for expert in (*state.experts.values(), *([state.learned.model] if state.learned else [])):
        for node in expert.upstream([state.panel.target]):
            stream = _Recorder(
                sampling.seed,
                node,
                sampling.n_samples,
                expert.generators,
                sampling.stored_noise,
                asked,
            )
            if expert.mechanisms[node].functional:
                expert.mechanisms[node].noise(stream)
            if node in replayed:
                stream.uniform(OWN_NOISE)
    return asked
