"""Apply a policy to one expert's model."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from dowhy import gcm

from ..errors import Caveat, FairPoolError, did_you_mean, listing, warn_of
from ..models.expert import Expert
from ..models.families.root import GivenFrequencies
from ..models.gcm_bridge import assemble, parents_of
from ..models.wrappers.repaired import Condition, Repair, Repaired, encode_cells
from ..structure.graphs import Edge, Graph, bare_copy, by_name, path_text, path_to, search
from .policy import Policy
from .trial import try_policy


def apply_policy(model: gcm.ProbabilisticCausalModel, policy: Policy) -> gcm.StructuralCausalModel:
    r"""Return the model of the world as it would be under a policy.

    The graph says what the new mechanisms read. An edge goes if its parent is replaced for
    everyone, and a variable that is set for everyone loses all its parents. Each variable of
    `where` becomes a parent of what the policy touches.

    The result is right only if the model misses no common cause of a touched variable and its
    effects, and if no other mechanism would react to the policy. A pool of repaired models is fair
    in the repaired world only: audit it with the original models before it scores real people.

    Parameters
    ----------
    model : gcm.ProbabilisticCausalModel
        Any fitted gcm model. It is left as it is.
    policy : Policy

    Returns
    -------
    gcm.StructuralCausalModel
        A model for stock gcm functions and for `FairPool`. Fitting it leaves the repaired
        mechanisms as they are, with a warning.

    Warns
    -----
    FairnessWarning
        If the model lacks an edge that `treat_as` names, or if the policy gives values far
        outside the data that the model was fitted on.

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations("Gnd = bernoulli(0.5)\nJob = normal(2 * Gnd, 1)\nY = Job")
    >>> repaired = fp.apply_policy(model, fp.Policy(treat_as={"Job": {"Gnd": 0}}))
    >>> list(repaired.graph.edges)
    [('Job', 'Y')]
    >>> fp.FairPool([repaired], target="Y", protected="Gnd").features
    ['Job']
    """
    if not isinstance(policy, Policy):
        raise FairPoolError(f"A {type(policy).__name__} is not a policy. Make one with Policy.")
    expert = Expert("model", model)
    check_variables(policy, expert.order)
    repaired, caveats = repair_expert(expert, policy)
    if absent := absent_edges(expert, policy):
        statement = (
            f"the model has no edge {listing(map(path_text, absent))}, so treat_as= changes "
            "nothing there"
        )
        remedy = "Name a direct effect of that parent, or leave this model as it is."
        caveats.append(Caveat("absent edge", statement, remedy))
    warn_of(caveats)
    return repaired.model()


def check_variables(policy: Policy, known: Collection[str]) -> None:
    """Refuse a policy that names an unknown variable."""
    for name in policy.variables:
        if name not in known:
            raise FairPoolError(
                f"The policy names {name!r}, which is not a known variable."
                f"{did_you_mean(name, known)} Choose from {listing(by_name(known))}."
            )


def absent_edges(expert: Expert, policy: Policy) -> list[Edge]:
    """Return the edges that `treat_as` names and an expert lacks."""
    named = ((parent, node) for node, parents in policy.treat_as.items() for parent in parents)
    return [edge for edge in named if not expert.graph.has_edge(*edge)]


def absent_edge_caveats(expert: Expert, policy: Policy) -> list[Caveat]:
    """Return the caveat of those edges. Among several experts, one may rightly lack them."""
    edges = listing(map(path_text, absent_edges(expert, policy)))
    return (
        [Caveat("absent edge", f"has no edge {edges}, so nothing changes there")] if edges else []
    )


def changed_by(expert: Expert, policy: Policy) -> set[str]:
    """Return the variables whose mechanisms a policy changes in an expert's model."""
    treated = {n for n, own in policy.treat_as.items() if set(own) & set(expert.parents[n])}
    return {*treated, *policy.change}


def repair_of(expert: Expert, policy: Policy, node: str, parents: Sequence[str]) -> Repair:
    """Return what a policy does to a variable with these parents, and with those of `where`."""
    named = policy.treat_as.get(node, {})
    codes = {name: code_of(expert, name, value, "treat_as") for name, value in named.items()}
    change = policy.change.get(node)
    where = tuple((name, _condition(expert, name, policy)) for name in by_name(policy.where))
    wired = tuple(by_name({*parents, *policy.where}))
    return Repair(
        node=node,
        parents=wired,
        natural_parents=tuple(parents),
        types=tuple((name, expert.mechanisms[name].gcm_type) for name in by_name({node, *wired})),
        treat_as=tuple((name, codes[name]) for name in parents if name in codes),
        change=change
        if change is None or callable(change)
        else code_of(expert, node, change, "change"),
        where=where,
    )


def repair_expert(
    expert: Expert, policy: Policy, *, is_tried: bool = True
) -> tuple[Expert, list[Caveat]]:
    """Return the expert under a policy, all of whose variables they have. `trial` tries it."""
    _check_where(expert, policy)
    graph = bare_copy(expert.graph)
    mechanisms = dict(expert.mechanisms)
    repairs = []
    for node in policy.touched:
        if mechanism := _repair_variable(expert, policy, node, graph):
            mechanisms[node] = mechanism
            repairs.append(mechanism.repair)
    repaired = Expert(expert.name, assemble(graph, mechanisms))
    return repaired, try_policy(expert, repaired, repairs) if is_tried else []


def _repair_variable(expert: Expert, policy: Policy, node: str, graph: Graph) -> Repaired | None:
    """Edit the edges into a variable, and return its new mechanism if the policy gives one."""
    natural = expert.mechanisms[node]
    repair = repair_of(expert, policy, node, expert.parents[node])
    if repair.change is None and not repair.treat_as:
        return None
    if repair.where:
        graph.add_edges_from((name, node) for name, _ in repair.where)
    elif isinstance(repair.change, float):
        graph.remove_edges_from((name, node) for name in repair.natural_parents)
        natural = _constant(expert, node, repair.change)
        own_type = ((node, repair.type_of(node)),)
        repair = replace(repair, natural_parents=(), types=own_type, treat_as=(), change=None)
    else:
        graph.remove_edges_from((name, node) for name, _ in repair.treat_as)
    return Repaired(natural, replace(repair, parents=tuple(parents_of(graph, node))))


def _constant(expert: Expert, node: str, code: float) -> GivenFrequencies:
    domain = expert.domain(node)
    outcomes = np.arange(domain.size, dtype=float) if domain.size else np.array([code])
    return GivenFrequencies(domain, outcomes, (outcomes == code).astype(float))


def code_of(expert: Expert, name: str, value: Any, option: str) -> float:
    """Encode a value that an option gives for a variable, or refuse an impossible one."""
    refusal = f"In {option}=, the value {value!r} is impossible for {name!r}"
    return float(encode_cells([value], expert.mechanisms[name].gcm_type, refusal)[0])


def _condition(expert: Expert, name: str, policy: Policy) -> Condition:
    given = policy.where[name]
    if isinstance(given, list) or not callable(given):
        values = given if isinstance(given, list) else [given]
        return tuple(sorted({code_of(expert, name, value, "where") for value in values}))
    condition: Condition = given
    return condition


def _check_where(expert: Expert, policy: Policy) -> None:
    """Refuse to choose people by something that the policy itself would change."""
    reached = search(expert.graph.succ, policy.touched)
    for name in policy.where:
        if name in policy.touched:
            raise FairPoolError(
                f"where= names {name!r}, which the policy touches. Choose people by another "
                "variable, or put the condition into a function in change=."
            )
        if name in reached:
            raise FairPoolError(
                f"where= names {name!r}, which descends from what the policy touches "
                f"({path_text(path_to(reached, name))}), so the policy would change whom it "
                "covers. Choose people by a variable that is settled before."
            )
