"""Give a fitted model a hidden cause of a stated strength, by the method of `Confounded`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from dowhy import gcm

from ...errors import Caveat, FairPoolError, did_you_mean, listing, warn_of
from ...structure.graphs import Graph, bare_copy, by_name, path_text
from ...structure.hidden_causes import Pair, close_pairs, in_causal_order
from ...tables.domains import NUMERIC
from ..expert import Expert
from ..external_calls import GcmType
from ..families.root import Normal
from ..families.two_part import TwoPart
from ..gcm_bridge import assemble
from ..mechanism import Mechanism, Wrapper, normal_noise_of
from ..wrappers.confounded import Confounded, HiddenCause, confounded
from ..wrappers.repaired import repaired_in
from ..wrappers.revealing import Copy, Revealing, latent_name
from ..wrappers.wiring import Wiring

_N_TRIED = 200
_FAR_NOISE = 6.0


def confound(
    model: gcm.ProbabilisticCausalModel, pair: Sequence[str], strength: float
) -> gcm.StructuralCausalModel:
    r"""Return the model in which a variable and its parent share a hidden cause.

    Nothing is refitted, and the model gives the same distribution of rows as before. What changes
    is how much of the two variables' association is an effect. No data can tell the strength, so
    treat each one as one more expert. Call this again on the result to add another pair.

    Parameters
    ----------
    model : gcm.ProbabilisticCausalModel
        Any fitted gcm model. It is left as it is.
    pair : pair of str
        A variable and one of its parents. Each is a number, or has two labels or ordered ones.
    strength : float
        The correlation of their noises, between -1 and 1. If it is positive, the hidden cause
        raises both. Of two labels, the higher is the later in the model's order, such as 1, "M"
        or "yes".

    Returns
    -------
    gcm.StructuralCausalModel
        It has one more latent, which holds the parent's noise.

    Warns
    -----
    FairnessWarning
        If the variable needs its parent's own parents as new ones, to keep the rows' distribution.

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations("A = bernoulli(0.5)\nM = A + normal(0, 1)\nY = M + normal(0, 1)")
    >>> experts = {"none": model, "hidden": fp.confound(model, ("A", "M"), 0.3)}
    >>> audit = fp.audit_fairness(lambda df: df["M"], experts, target="Y", protected="A")
    >>> audit.summary["mean_gap"].round(1).to_dict()
    {'none': 1.0, 'hidden': 0.5}
    """
    expert = Expert("model", model)
    checked = _check_pair(expert, pair)
    changed = with_hidden_cause(expert, checked, check_strength(strength))
    first, second = checked
    new_parents = set(changed.parents[second]) - set(expert.parents[second]) - changed.latent
    if edges := [path_text([name, second]) for name in by_name(new_parents)]:
        caveat = Caveat(
            "added edge",
            f"with a hidden cause of {first!r} and {second!r}, the rows keep their distribution "
            f"only if there is also the edge {listing(edges)}, so it was added",
            "If there is no such edge, the data can tell the strength: draw the pair, and use "
            "latents='fit'.",
            checked,
        )
        warn_of([caveat])
    return changed.model()


def check_strength(strength: object) -> float:
    """Return a hidden cause's strength, or refuse it."""
    if isinstance(strength, bool) or not (isinstance(strength, Real) and abs(float(strength)) < 1):
        raise FairPoolError(
            f"The strength {strength!r} is not usable. It is a correlation: give a number between "
            "-1 and 1, such as 0.3."
        )
    return float(strength)


def with_hidden_cause(expert: Expert, pair: Pair, strength: float) -> Expert:
    """Return an expert with one more stated hidden cause, or with another strength for it."""
    if obstacle := obstacle_to_stating(expert, pair):
        raise FairPoolError(
            f"No strength can be stated for {pair.first!r} and {pair.second!r}, since {obstacle}."
        )
    strengths = stated_strengths(expert) | {pair: strength}
    if repaired := [node for _, node in strengths if repaired_in(expert.mechanisms[node])]:
        raise FairPoolError(
            f"A policy has repaired {repaired[0]!r}. Add every hidden cause before the policy."
        )
    loadings = _loadings(expert, strengths)
    graph = bare_copy(expert.graph)
    mechanisms: dict[str, Any] = dict(expert.mechanisms)
    types = {node: mechanism.gcm_type for node, mechanism in expert.mechanisms.items()}
    latents = {node: latent for latent, node in expert.revealed.items()}
    if pair.first not in latents:
        latents[pair.first] = _add_latent(expert, pair.first, graph, mechanisms, types)

    def cause_of(each: Pair) -> HiddenCause:
        is_value = isinstance(mechanisms[each.first], Copy)
        source = latents[each.first] if is_value else each.first
        sign = _direction(expert, each.first) * _direction(expert, each.second)
        return HiddenCause(
            first=each.first,
            mechanism=mechanisms[source].innermost,
            parents=tuple(mechanisms[source].fitted_parents(expert.parents.get(source, ()))),
            latent=latents[each.first],
            is_natural_value=is_value,
            strength=strengths[each],
            loading=sign * loadings[each],
        )

    causes = {each: cause_of(each) for each in sorted(strengths, key=str)}
    for node in {each.second for each in strengths} | {pair.first}:
        if not isinstance(mechanisms[node], Copy):
            own = [cause for each, cause in causes.items() if each.second == node]
            mechanisms[node] = _wrapped(expert, node, own, latents.get(node), types)
            graph.add_edges_from((name, node) for name in mechanisms[node].wiring.parents)
    close_pairs(graph, [pair])
    return Expert(expert.name, assemble(graph, mechanisms))


def obstacle_to_stating(expert: Expert, pair: Pair) -> str:
    """Say why a pair can have no stated strength, and then what to do; or nothing."""
    first, second = pair
    parents = expert.fitted_parents(second)
    if first not in parents:
        return (
            "neither is a parent of the other. The data can then tell the strength: draw "
            f"{pair} in the graph, and fit it with latents='fit'"
        )
    if expert.mechanisms[first].noise_parent in parents:
        return "their hidden cause was fitted. Use the model as it is, or fit it without that"
    for node in pair:
        if repaired_in(expert.mechanisms[node]):
            return f"a policy has repaired {node}. Add the hidden cause first, and then the policy"
        if expert.domain(node).is_unordered:
            return (
                f"the labels of {node} have no order. Give them one with from_graph's "
                "categorical=, or merge them into two"
            )
        if expert.mechanisms[fitted_variable(expert, node)].innermost.normal_noise is None:
            return (
                f"the noise of {node} is not one number with a rank. Give it one source of noise, "
                "or fit it with from_graph"
            )
    return ""


def _check_pair(expert: Expert, pair: Any) -> Pair:
    names = list(pair) if isinstance(pair, Sequence) and not isinstance(pair, str) else []
    if len(names) != 2 or names[0] == names[1]:
        raise FairPoolError(f"{pair!r} is not a pair. Give two variables, such as ('sex', 'job').")
    variables = [name for name in expert.order if name not in expert.revealed]
    for name in names:
        if name not in variables:
            raise FairPoolError(
                f"The model has no variable {name!r}.{did_you_mean(name, variables)} Choose from "
                f"{listing(variables)}."
            )
    return in_causal_order(expert.graph, *names)


def stated_strengths(expert: Expert) -> dict[Pair, float]:
    """Return the hidden causes that `confound` gave an expert, each with its strength."""
    strengths: dict[Pair, float] = {}
    for node, mechanism in expert.mechanisms.items():
        while isinstance(mechanism, Wrapper):
            if isinstance(mechanism, Confounded):
                strengths |= {Pair(each.first, node): each.strength for each in mechanism.causes}
            mechanism = mechanism.natural
    return strengths


def _loadings(expert: Expert, strengths: Mapping[Pair, float]) -> dict[Pair, float]:
    """Return the weights that give the stated correlations: a Cholesky factor, a row at a time.

    A pair with no stated strength has no weight, and is correlated only through the others.
    """
    rows: dict[str, dict[str, float]] = {}
    for node in expert.order:
        row: dict[str, float] = {}
        for first in (name for name in rows if Pair(name, node) in strengths):
            through_others = sum(x * rows[first].get(name, 0.0) for name, x in row.items())
            row[first] = (strengths[Pair(first, node)] - through_others) / rows[first][first]
        if (left := 1 - sum(x**2 for x in row.values())) <= 1e-9:
            stated = listing(f"{pair} at {x:g}" for pair, x in strengths.items())
            raise FairPoolError(
                f"These strengths cannot hold together: {stated}. They would explain more than "
                f"all the noise of {node!r}. Weaken one; or, if one cause lies behind three "
                "variables, state all three pairs, the earliest variables first."
            )
        rows[node] = row | {node: math.sqrt(left)}
    return {pair: rows[pair.second][pair.first] for pair in strengths}


def _add_latent(
    expert: Expert, node: str, graph: Graph, mechanisms: dict[str, Any], types: dict[str, GcmType]
) -> str:
    """Add the latent that holds a variable's noise, and return its name."""
    is_root = not expert.parents[node]
    latent = latent_name(node, is_natural_value=is_root)
    if latent in graph:
        raise FairPoolError(f"A variable is named {latent!r}, as a latent must be. Rename it.")
    graph.add_node(latent, observed="no")
    graph.add_edge(latent, node)
    types[latent] = types[node] if is_root else GcmType(NUMERIC)
    mechanisms[latent] = mechanisms[node] if is_root else Normal(0.0, 1.0)
    if is_root:
        mechanisms[node] = Copy(latent, types[node])
    return latent


def _wrapped(
    expert: Expert,
    node: str,
    causes: Sequence[HiddenCause],
    latent: str | None,
    types: Mapping[str, GcmType],
) -> Mechanism:
    """Return a variable's fitted mechanism, with its hidden causes and the latent of its noise."""

    def wiring(natural_parents: Sequence[str], more: Sequence[str]) -> Wiring:
        parents = tuple(sorted({*natural_parents, *more}))
        return Wiring(parents, tuple(types[name] for name in parents), tuple(natural_parents))

    mechanism = expert.mechanisms[node].innermost
    parents = expert.fitted_parents(node)
    if causes:
        needed = [name for cause in causes for name in (cause.latent, *cause.parents)]
        mechanism = confounded(mechanism, wiring(parents, needed), causes)
        parents = mechanism.wiring.parents
    return mechanism if latent is None else Revealing(mechanism, wiring(parents, [latent]), latent)


def fitted_variable(expert: Expert, node: str) -> str:
    """Return the variable whose mechanism gives a node's value: itself, or its natural value."""
    mechanism = expert.mechanisms[node]
    return mechanism.noise_parent if isinstance(mechanism, Copy) else node


def _direction(expert: Expert, node: str) -> int:
    """Return 1 if more normal noise gives a higher number or a later label, and else -1."""
    fitted = fitted_variable(expert, node)
    mechanism = expert.mechanisms[fitted].innermost
    if isinstance(mechanism, TwoPart):  # A code is no high number, even where it is 999.
        return 1
    people = expert.simulate(0, _N_TRIED, [node])
    parents = [people[name][:, None] for name in expert.fitted_parents(fitted)]
    noise = np.array([[-_FAR_NOISE, _FAR_NOISE]])
    values = normal_noise_of(mechanism).at_normal(parents, noise)  # (n_people, 2)
    return -1 if np.diff(values, axis=-1).sum() < 0 else 1
