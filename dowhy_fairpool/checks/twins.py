"""Check one expert's twins against data.

An audit and an adjusted score use the same fit, so neither can see that fit's errors. Data can:
under a right model, recovered noise has one distribution in every protected group, and twins look
like rows.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..counterfactuals.noise_groups import protected_and_descendants
from ..counterfactuals.recovery import Recovery
from ..counterfactuals.twin_maker import Recovered, TwinMaker
from ..counterfactuals.twins import EncodedTwins
from ..counterfactuals.worlds import Worlds
from ..errors import listing, warn
from ..experts.expert import Expert
from ..experts.kernels import AdditiveKernel, ClassifierKernel
from ..mechanisms.fitting.support import find_support
from ..mechanisms.formulas import OneHot
from ..mechanisms.links import DiscreteLink
from ..runtime.arrays import Array
from ..runtime.randomness import PortableStream
from ..structure.panel import Panel
from ..tables.columns import match_columns
from ..tables.domains import Domain
from ..tables.dummies import as_plain_numbers, exclusive_pairs
from .differences import LEAST_IN_GROUP, largest_difference, split_rows

_LEAST_ROWS, _MOST_ROWS_IN_PASSING = 2 * LEAST_IN_GROUP, 5_000
_LEVEL = 0.005
# Smaller findings are ignored.
_LEAST_SIZE = {
    "missing edge": 0.08,
    "unequal noise": 0.1,
    "impossible twins": 0.02,
    "impossible rows": 0.02,
}
_REFIT = "Let from_graph choose its mechanism, or add the cause that it lacks."


class Finding(NamedTuple):
    """One line of `check_experts`."""

    expert: str
    variable: str
    check: str
    size: float
    p_value: float
    message: str


def that_matter(findings: Sequence[Finding]) -> list[Finding]:
    """Return the findings that are large and clear enough, the largest first."""
    level = _LEVEL / max(len(findings), 1)
    kept = [
        f
        for f in findings
        if f.check in _LEAST_SIZE and f.size >= _LEAST_SIZE[f.check] and f.p_value <= level
    ]
    return sorted(kept, key=lambda finding: -finding.size)


def warn_of_misfit(
    worlds: Worlds, name: str, table: pd.DataFrame, reads: Collection[str] | None
) -> None:
    """Warn if the rows contradict the twins that a gap was measured on."""
    expert, panel = worlds.experts[name], worlds.panel
    if reads is not None:
        reads = list(match_columns(reads, expert.order, expert.kernels))
        if not set(reads) & protected_and_descendants(expert, panel.protected, panel.resolving):
            return
    sample = table.iloc[:: math.ceil(len(table) / _MOST_ROWS_IN_PASSING)]
    found = [
        f
        for f in that_matter(check_twins(expert, panel, sample, reads))
        if f.check != "impossible rows"
    ]
    if found:
        warn(
            f"The data contradicts the twins of {name!r} in "
            f"{listing(dict.fromkeys(f.variable for f in found))}, so gaps in that world may be "
            f"wrong. {found[0].message} check_experts lists all findings."
        )


def check_twins(
    expert: Expert, panel: Panel, table: pd.DataFrame, reads: Collection[str] | None = None
) -> list[Finding]:
    """Return a finding, of any size, for each comparison that could be made."""
    columns = match_columns(table.columns, expert.order, expert.kernels)
    codes = {
        name: expert.domain(name).encode(table[column])
        for name, column in columns.items()
        if name != panel.target
    }
    choices = {n: _common_values(codes[n], expert.domain(n)) for n in panel.protected if n in codes}
    if len(table) < _LEAST_ROWS or not choices or not all(choices.values()):
        return []
    wanted = [name for name in (codes if reads is None else reads) if name != panel.target]
    maker = TwinMaker(expert, panel.target, choices, panel.resolving, wanted)
    noise = maker.recover(table, "all")
    findings = [*_impossible_rows(maker, table, noise), *_unequal_noise(maker, noise)]
    if len(noise.rows) >= _LEAST_ROWS:
        step = math.ceil(len(noise.rows) * maker.n_settings / 50_000)
        for rows, twins in maker.twins_of(table.iloc[noise.rows[::step]], 1, 0, "all"):
            findings += _impossible_twins(maker, codes, noise.rows[::step][rows], twins)
    return findings


def _common_values(codes: Array, domain: Domain) -> list[float]:
    """Return one value from each protected group that has enough rows to compare twins with."""
    codes = codes[~domain.lacking(codes)]
    groups = split_rows("", codes, domain, 4).values() if len(codes) else ()
    return [
        float(np.quantile(codes[rows], 0.5, method="lower"))
        for rows in groups
        if rows.sum() >= LEAST_IN_GROUP
    ]


def _impossible_rows(maker: TwinMaker, table: pd.DataFrame, noise: Recovered) -> Iterator[Finding]:
    if len(noise.rows) == len(table):
        return
    _, facts = maker.read(table, list(noise.facts), skip=True)
    for node, recovery in noise.recoveries.items():
        possible = recovery.recover(
            [facts[name] for name in recovery.group.inputs], facts[node]
        ).possible
        share = float(1 - possible.mean()) if len(possible) else 0.0
        message = (
            f"No noise gives the {node} of {share:.0%} of the rows, "
            f"so they have no twins. Give its equation room for them."
        )
        yield Finding(maker.expert.name, node, "impossible rows", share, 0.0, message)


def _unequal_noise(maker: TwinMaker, noise: Recovered) -> Iterator[Finding]:
    expert, facts = maker.expert, {name: column[:, 0] for name, column in noise.facts.items()}
    for node, recovery in noise.recoveries.items() if len(noise.rows) >= _LEAST_ROWS else ():
        group = recovery.group
        residuals = _noise_of(recovery, noise)
        latents = set(group.noisy) - {node}
        # An interaction that the model lacks shows only among people with like parents.
        strata = (
            {}
            if latents
            else {n: _large_strata(n, facts[n], expert.domain(n)) for n in group.inputs}
        )
        for protected in maker.choices:
            if residuals is None or {node, *latents} & set(expert.upstream([protected])):
                continue
            others = {
                key: rows
                for name, each in strata.items()
                if name != protected
                for key, rows in each.items()
            }
            found = largest_difference(
                residuals,
                split_rows(protected, facts[protected], expert.domain(protected), 4),
                others,
            )
            where = f", among those whose {found.among}" if found.among else ""
            message = (
                f"People whose {found.group} have other noise in {node} than the rest{where}, "
                f"so twins keep a trace of {protected}. {_REFIT}"
            )
            yield Finding(expert.name, node, "unequal noise", found.size, found.p_value, message)


def _large_strata(name: str, codes: Array, domain: Domain) -> dict[str, Array]:
    return {
        key: rows for key, rows in split_rows(name, codes, domain, 2).items() if rows.mean() >= 0.1
    }


def _noise_of(recovery: Recovery, noise: Recovered) -> Array | None:
    """Return each row's noise, for labels as residuals; None where there is next to none."""
    group, value = recovery.group, noise.facts[recovery.group.node]
    if isinstance(group.kernel, ClassifierKernel):
        chances = group.chances([noise.facts[name] for name in group.inputs])
        return np.asarray((OneHot(len(chances))(value) - chances)[..., 0].T)
    evidence = noise.evidence[group.node]
    drawn = recovery.noise(evidence.values, PortableStream(0, group.node, len(value)).uniform().T)[
        :, 0
    ]
    negligible = isinstance(group.kernel, AdditiveKernel) and drawn.std() <= 1e-4 * value.std()
    return None if negligible or not group.noisy else drawn


def _impossible_twins(
    maker: TwinMaker, codes: Mapping[str, Array], rows: Array, twins: EncodedTwins
) -> Iterator[Finding]:
    expert = maker.expert
    if not len(twins.owners):
        return
    weights = twins.cases.twin_weights(len(twins.owners))
    # Twins of another group can be compared only with that group's rows.
    n_rows = min(
        members.sum()
        for name in maker.choices
        for members in split_rows(
            name, codes[name][~expert.domain(name).lacking(codes[name])], expert.domain(name), 4
        ).values()
        if members.sum() >= LEAST_IN_GROUP
    )

    def finding(variable: str, odd: Array, what: str, remedy: str) -> Finding:
        share = float(weights @ odd / weights.sum())
        message = f"{share:.0%} of the twins have {what}, which no row has. {remedy}"
        return Finding(
            expert.name, variable, "impossible twins", share, max(1 - share, 0) ** n_rows, message
        )

    for node, values in twins.values.items():
        if node in codes and node not in maker.choices and expert.domain(node).labels is None:
            odd = _unlike_the_column(values, codes[node][~np.isnan(codes[node])])
            yield max(
                (finding(node, mask, f"{kind} {node}", _REFIT) for kind, mask in odd.items()),
                key=lambda f: f.size,
            )
    domains = {name: expert.domain(name) for name in codes}
    of_twins = as_plain_numbers(
        {n: twins.values.get(n, x[rows[twins.owners]]) for n, x in codes.items()}, domains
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
