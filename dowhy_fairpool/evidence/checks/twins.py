"""Check one expert's twins against data.

An audit and an adjusted score use the same fit, so neither can see that fit's errors. Data can:
under a right model, recovered noise has one distribution in every protected group, and twins look
like rows.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ...counterfactuals.recovery import Recovery
from ...counterfactuals.twin_maker import TwinMaker
from ...counterfactuals.twins import EncodedTwins
from ...errors import Caveat, FairPoolError, listing, rows_at
from ...models.expert import Expert
from ...models.families.additive import Additive
from ...models.families.categorical import Categorical
from ...models.formulas import OneHot
from ...models.mechanism import NoiseEvidence
from ...models.regression.links import DiscreteLink
from ...models.regression.support import find_support
from ...models.revealed import reveal
from ...runtime.arrays import Array
from ...runtime.randomness import PortableStream
from ...structure.graphs import FITTED_FOR, path_text
from ...structure.panel import Panel
from ...tables.dummies import as_plain_numbers, exclusive_pairs
from ..thresholds import CHECKING
from .differences import cells_of, large_strata, largest_difference
from .findings import CheckedRows
from .orders import contradicted_order


def check_twins(
    rows: CheckedRows, panel: Panel, table: pd.DataFrame, relevant: Collection[str]
) -> Iterator[Caveat]:
    """Yield a finding, of any size, for each comparison that could be made."""
    expert = rows.expert
    choices = {name: _common_values(rows, name) for name in panel.protected if name in rows.codes}
    if len(rows) < CHECKING.min_rows or not choices or not all(choices.values()):
        return
    observed = [name for name in rows.codes if name != panel.target]
    maker = TwinMaker(expert, panel.target, choices, panel.resolving, observed)
    if not maker.moving & set(relevant):
        return
    columns = {name: column[:, None] for name, column in rows.codes.items()}
    latents = {name: x[:, 0] for name, x in reveal(expert, expert.revealed, columns).items()}
    with_latents = replace(rows, codes=rows.codes | latents)
    recoveries = {}
    failures = {}
    for node in (node for node in maker.descendants if node in rows.codes):
        try:
            recoveries[node] = _recovery(maker, node, with_latents)
            if node in relevant and node != panel.target:
                yield from _check_noise(with_latents, recoveries[node], list(choices))
                for name in (name for name in expert.upstream([node]) if name in choices):
                    yield from contradicted_order(rows, node, name)
        except FairPoolError as error:
            failures[node] = error
    sound = [name for name in observed if not set(failures) & set(expert.upstream([name]))]
    maker = TwinMaker(expert, panel.target, choices, panel.resolving, sound)
    try:
        findings = list(_impossible_twins(maker, rows, table))
        yield from (finding for finding in findings if finding.variables[0] in relevant)
    except FairPoolError as error:
        failures[""] = error
    for failure in list(failures.values())[:1]:
        yield Caveat(
            "not checked",
            "twins could not be made, and so were not checked",
            experts=[expert.name],
            detail=str(failure),
            is_private=True,
        )


def _remedy_for_mechanism(expert: Expert, node: str) -> str:
    """Say what a user can do about a mechanism that does not follow the data."""
    mechanism = expert.mechanisms[node]
    if mechanism.is_given:
        return f"Correct the model of {node}, or fit the graph to the data with from_graph."
    if not mechanism.is_default_fit:
        return "Let from_graph choose its mechanism, or add the cause that it lacks."
    return (
        f"Fit {node} on more rows or with a cause that it may lack, or exclude it from the score."
    )


def _remedy_for_noise(expert: Expert, node: str, protected: str) -> str:
    """Say what a user can do where a variable's noise differs with a protected variable."""
    mechanism = expert.mechanisms[node].innermost
    parents = expert.fitted_parents(node)
    has_no_trees = protected not in expert.graph.graph.get(FITTED_FOR, ())
    can_have_trees = mechanism.is_default_fit and mechanism.normal_noise and len(parents) > 1
    remedy = _remedy_for_mechanism(expert, node)
    if has_no_trees and can_have_trees:
        remedy = f"Fit it more closely, with from_graph(..., protected={protected!r})."
    if protected in parents or mechanism.is_given:
        return remedy
    edge = path_text([protected, node])
    return f"If the edge {edge} is missing, add it. If not, {remedy[0].lower()}{remedy[1:]}"


def _common_values(rows: CheckedRows, protected: str) -> list[float]:
    """Return one value from each protected group that has enough rows to compare twins with."""
    known = rows.complete_in([protected])
    return [
        float(np.quantile(known.codes[protected][members], 0.5, method="lower"))
        for members in known.groups(protected).values()
        if members.sum() >= CHECKING.min_group_rows
    ]


def _recovery(maker: TwinMaker, node: str, rows: CheckedRows) -> Recovery:
    group = maker.noise_group(node, rows.codes)
    if absent := [name for name in group.inputs if name not in rows.codes]:
        raise FairPoolError(f"Twins need a column for {listing(map(repr, absent))}.")
    return maker.recovery(group, rows.codes)


def _check_noise(rows: CheckedRows, recovery: Recovery, protected: list[str]) -> Iterator[Caveat]:
    """Test that one variable's noise can be recovered, and is alike in all groups."""
    expert = rows.expert
    group = recovery.group
    node = recovery.group.node
    rows = rows.complete_in([node, *group.inputs, *protected])
    if len(rows) < CHECKING.min_rows:
        return
    possible = _evidence(recovery, rows).possible[:, 0]
    if not possible.all():
        share = float(np.average(~possible, weights=rows.weights))
        yield Caveat(
            "impossible rows",
            f"the model cannot produce the {{}} of {share:.0%} of the rows, so they have no twins",
            "Give its equation room for them.",
            [node],
            [expert.name],
            size=share,
            p_value=0.0,
        )
        rows = rows.take(possible)
    noise = _noise_of(recovery, rows) if len(rows) >= CHECKING.min_rows else None
    latents = set(group.noisy) - {node}
    own_noise = group.mechanism.noise_parent
    for name in protected:
        if noise is None or {node, *latents} & set(expert.upstream([name])):
            continue
        # An omitted interaction shows only within strata of the parents.
        sorting = rows.columns(
            [] if latents else [n for n in group.inputs if n not in (name, own_noise)]
        )
        found = largest_difference(
            noise,
            rows.groups(name),
            rows.weights,
            large_strata(*sorting),
            cells_of(*sorting),
            rows.inflation,
        )
        yield Caveat(
            "unequal noise",
            "the fit of {} differs between the protected groups, so its twins are biased",
            _remedy_for_noise(expert, node, name),
            [node],
            [expert.name],
            detail=f"Its residuals differ for people whose {found.group}"
            f"{found.among and f', {found.among}'}.",
            size=found.size,
            p_value=found.p_value,
        )


def _evidence(recovery: Recovery, rows: CheckedRows) -> NoiseEvidence:
    inputs = [rows.codes[name][:, None] for name in recovery.group.inputs]
    return recovery.recover(inputs, rows.codes[recovery.group.node][:, None])


def _noise_of(recovery: Recovery, rows: CheckedRows) -> Array | None:
    """Return each row's noise, for labels as residuals; None where there is next to none."""
    group = recovery.group
    value = rows.codes[recovery.group.node][:, None]
    if isinstance(group.mechanism, Categorical):
        probabilities = group.probabilities([rows.codes[name][:, None] for name in group.inputs])
        return np.asarray((OneHot(len(probabilities))(value) - probabilities)[..., 0].T)
    uniform = PortableStream(0, group.node, len(value)).uniform().T
    drawn = recovery.noise(_evidence(recovery, rows).values, uniform)[:, 0]
    negligible = isinstance(group.mechanism, Additive) and drawn.std() <= 1e-4 * value.std()
    has_noise = group.noisy or group.mechanism.noise_parent
    return drawn if has_noise and not negligible else None


def _impossible_twins(maker: TwinMaker, rows: CheckedRows, table: pd.DataFrame) -> Iterator[Caveat]:
    some = rows.take(slice(max(CHECKING.twins_to_check // maker.n_settings, CHECKING.min_rows)))
    columns = maker.columns_of(table)
    people = table[[columns[name] for name in rows.codes]].iloc[some.positions]
    with rows_at(some.positions.__getitem__):
        blocks = list(maker.twins_of(people, n_draws=1, seed=0, skip="all"))
    for places, twins in blocks:
        if len(places) >= CHECKING.min_rows and len(twins.owners):
            yield from _unlike_the_rows(maker, rows, some.take(places), twins)


def _unlike_the_rows(
    maker: TwinMaker, rows: CheckedRows, people: CheckedRows, twins: EncodedTwins
) -> Iterator[Caveat]:
    expert = maker.expert
    weights = twins.cases.twin_weights(len(twins.owners)) * people.weights[twins.owners]
    # Twins of another group can be compared only with that group's rows.
    n_rows = min(
        members.sum()
        for name in maker.choices
        for members in rows.complete_in([name]).groups(name).values()
        if members.sum() >= CHECKING.min_group_rows
    )

    def finding(variable: str, odd: Array, what: str, remedy: str) -> Caveat:
        share = float(weights @ odd / weights.sum())
        return Caveat(
            "impossible twins",
            "some twins have values of {} that no real person has",
            remedy,
            [variable],
            [expert.name],
            detail=f"{share:.0%} of the twins have {what}.",
            size=share,
            p_value=max(1 - share, 0) ** n_rows,
        )

    for node, values in twins.values.items():
        if node in maker.choices or expert.domain(node).size:
            continue
        if len(column := rows.complete_in([node]).codes[node]):
            found = (
                finding(
                    node,
                    odd & ~np.isnan(values),
                    f"{kind} {node}",
                    _remedy_for_mechanism(expert, node),
                )
                for kind, odd in _unlike_the_column(np.nan_to_num(values), column).items()
            )
            yield max(found, key=lambda each: each.size)
    codes, domains = rows.columns(rows.codes)
    of_twins = as_plain_numbers(
        {name: twins.values.get(name, x[twins.owners]) for name, x in people.codes.items()}, domains
    )
    for first, second in exclusive_pairs(as_plain_numbers(codes, domains)):
        both = (of_twins[first] == 1) & (of_twins[second] == 1)
        remedy = "If they are dummies of one attribute, merge them into one column."
        yield finding(
            first if first in twins.values else second, both, f"both {first} and {second}", remedy
        )


def _unlike_the_column(twins: Array, column: Array) -> dict[str, Array]:
    support = find_support(column)
    odd = {"a negative": (twins < -1e-9) & (column.min() >= 0)}
    if (column == np.rint(column)).all():
        odd["a fractional"] = np.abs(twins - np.rint(twins)) > 1e-6
    if support is not None and support.discrete:
        nearest = DiscreteLink(support.edges, support.lows)(twins)
        # Where many values occur once, unseen ones are to be expected (Good and Turing).
        if (np.bincount(support.bins) == 1).sum() < 0.002 * len(column):
            odd["a value of"] = ~np.isclose(twins, nearest, rtol=1e-6)
    return odd
