"""Split a disparity by the edges that leave the protected variables.

Each child gets its own copy of the protected values. *Switching* a child moves its copy from the
reference to the group, and its part is its Shapley value in switching them all. What then still
differs between the real groups comes from causes that they share with the outcome.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd

from ..errors import Caveat, FairPoolError, listing, merged, note_of
from ..models.expert import Expert
from ..runtime.arrays import Array
from ..runtime.progress import with_progress
from ..runtime.shapley import MAX_EXACT, Coalitions
from ..structure.graphs import by_name
from .figures import interval, standard_error, value_of
from .groups import Members
from .observed import Observed, pooled_refutation, refutations
from .outcomes import ScoreMeasure
from .overlap import poor_overlap
from .people import AS_IT_IS, SimulatedPeople, Switches
from .study import (
    POOLED,
    SHARED_CAUSES,
    TOTAL,
    Run,
    Study,
    disagreement,
    not_measured_without,
    without_interval,
)
from .tails import heavy_tails

# Where children are too many to take all orders, each run takes so many, and their reverses.
_ORDERS_PER_RUN = 4
_MAX_EXACT_WORK = 20_000


def trace(study: Study, observed: Observed | None) -> tuple[pd.DataFrame, list[Caveat]]:
    """Return the parts of the disparity, with their errors and notes in ``attrs``."""
    children = by_name({child for each in study.able.values() for child in _children(study, each)})
    if taken := {SHARED_CAUSES, TOTAL} & set(children):
        raise FairPoolError(
            f"A variable is named {taken.pop()!r}, as a line of the result is. Rename it."
        )
    by_run = {}
    of_refits = {}
    for name, expert in with_progress("Tracing", study.able.items()):
        of_runs = partial(_trace_expert, study, children)
        by_run[name], of_refits[name] = study.figures(expert, of_runs)
        if study.open_pairs(expert):
            by_run[name] = without_interval(by_run[name])
    pooled = study.pooled(by_run)
    assert pooled is not None
    index = pd.Index([*children, SHARED_CAUSES, TOTAL], name="through", tupleize_cols=False)
    figures = {**by_run, POOLED: pooled}
    columns = [*study.experts, POOLED]

    def table(of_figure: Callable[[Array], Array]) -> pd.DataFrame:
        cells = {name: of_figure(figure) for name, figure in figures.items()}
        return pd.DataFrame(cells, index, columns).astype(float)

    parts = table(value_of)
    caveats = _caveats(study, by_run, of_refits, children, observed)
    lacks_an_interval = any(map(study.open_pairs, study.able.values()))
    parts.attrs = study.record(lacks_an_interval=lacks_an_interval) | {
        "error": table(standard_error).to_dict(),
        "low": table(lambda figure: interval(figure, study.confidence)[0]).to_dict(),
        "high": table(lambda figure: interval(figure, study.confidence)[1]).to_dict(),
        "notes": {name: note_of(own) for name, own in caveats.items() if own},
        "observed": None if observed is None else observed._asdict(),
    }
    return parts, [each for own in caveats.values() for each in own]


def _children(study: Study, expert: Expert) -> set[str]:
    """Return the protected variables' children. A score that reads one counts as the target."""
    protected = set(study.groups.variables)
    children = {child for name in protected for child in expert.graph.succ[name]} - protected
    if protected & set(study.measure.reads(expert)):
        children.add(study.measure.target)
    return children


def _movers(study: Study, expert: Expert) -> list[str]:
    """Return the children whose switch can reach the outcome. The others' parts are exactly 0."""
    protected = set(study.groups.variables)
    reads = set(study.measure.reads(expert))
    reaching = set(expert.upstream(reads - protected, protected))
    if protected & reads:
        reaching.add(study.measure.target)
    return by_name(_children(study, expert) & reaching)


def _samples_orders(study: Study, expert: Expert) -> bool:
    """Return whether all sets of switches would be too many, or take too long."""
    movers = set(_movers(study, expert))
    if len(movers) > MAX_EXACT:
        return True
    # A variable works out each of its labels' probability, for each set of the switches above it.
    work = sum(
        max(expert.domain(node).size, 1) * 2 ** len(movers.intersection(expert.upstream([node])))
        for node in expert.upstream(study.measure.reads(expert))
    )
    return work > _MAX_EXACT_WORK and 2 ** len(movers) > 2 * _ORDERS_PER_RUN * len(movers)


def _trace_expert(
    study: Study, children: Sequence[str], expert: Expert, runs: Sequence[Run]
) -> Array:
    """Return a line for each run: the children's parts, the shared causes' and the total."""
    with expert.named_in_errors():
        group, reference = study.groups.members(expert, study.measure.reads(expert))
        movers = _movers(study, expert)
        is_sampled = _samples_orders(study, expert)
        lines = []
        for run in runs:
            people = SimulatedPeople(
                expert, run.seed, run.size, reference.fixed(run.size), group.codes
            )
            parts, effect = _shapley_parts(study, people, movers, is_sampled=is_sampled)
            total = effect
            if group.has_shared_causes:
                total = _mean(study, expert, group, run) - _mean(study, expert, reference, run)
            lines.append([*(parts.get(child, 0.0) for child in children), total - effect, total])
    return np.array(lines)


def _mean(study: Study, expert: Expert, members: Members, run: Run) -> float:
    people = SimulatedPeople(expert, run.seed, run.size, members.settled(run.seed, run.size))
    return float(study.measure.means(people, AS_IT_IS)[0])


def _shapley_parts(
    study: Study, people: SimulatedPeople, movers: Sequence[str], *, is_sampled: bool
) -> tuple[dict[str, float], float]:
    """Return each child's part, and the effect of switching them all."""
    coalitions = Coalitions(len(movers), _ORDERS_PER_RUN, people.seed, is_sampled=is_sampled)
    sets = [frozenset(compress(movers, members)) for members in coalitions.sets.tolist()]
    switches = Switches(sets, dict(zip(movers, coalitions.sets.T, strict=True)))
    means = study.measure.means(people, switches)
    parts = coalitions.values(means[None]).values[0]
    return dict(zip(movers, parts, strict=True)), means[-1] - means[0]


def _caveats(
    study: Study,
    by_run: dict[str, Array],
    of_refits: dict[str, list[Caveat]],
    children: Sequence[str],
    observed: Observed | None,
) -> dict[str, list[Caveat]]:
    """Return the caveats of each column: each expert's, and the pooled one."""
    refuted = refutations({name: figure[:, -1] for name, figure in by_run.items()}, observed)
    caveats: dict[str, list[Caveat]] = {}
    inherited: list[Caveat] = []
    for name, expert in study.experts.items():
        if name not in by_run:
            caveats[name] = [not_measured_without(study.groups.lacked_by(expert))]
            continue
        doubts = [*study.caveats(expert), *of_refits[name], *heavy_tails(study, expert)]
        doubts += poor_overlap(study, expert)
        inherited += [replace(each, experts=[name]) for each in doubts]
        caveats[name] = [*_of_edges(study, expert, children), *doubts]
        if name in refuted:
            caveats[name].append(refuted[name])

    pooled = caveats[POOLED] = []
    if unable := [name for name in study.experts if name not in by_run]:
        pooled.append(
            Caveat(
                "not measured",
                f"the pooled figure leaves out {listing(unable)}",
                "Add the variable to those models, or leave them out of the pool.",
                detail=f"The disparity is not measured for {listing(map(repr, unable))}, whose "
                "models lack a variable that tells the groups apart.",
            )
        )
    # The experts' own columns have the remedies.
    for each in merged(inherited):
        whose = "" if len(each.experts) == len(by_run) else f"for {listing(each.experts)}, "
        pooled.append(Caveat(each.code, whose + each.note()))
    scale = max(float(np.nanmax(np.abs(runs))) for runs in by_run.values())
    lines = [*(f"the part through {child}" for child in children), "the shared causes' part"]
    for place, line in enumerate([*lines, "the disparity"]):
        signs = {name: study.sign(runs[:, place], scale) for name, runs in by_run.items()}
        pooled += disagreement(line, signs)
    pooled += pooled_refutation(refuted, observed)
    return caveats


def _of_edges(study: Study, expert: Expert, children: Sequence[str]) -> Iterator[Caveat]:
    own = _children(study, expert)
    protected = " or ".join(map(str, study.groups.variables))
    absent = [child for child in children if child not in own]
    if isinstance(study.measure, ScoreMeasure):
        absent = [child for child in absent if child != study.measure.target]
    if absent:
        statement = f"has no edge from {protected} to {listing(absent)}, so nothing passes there"
        yield Caveat("absent edge", statement)
    if _samples_orders(study, expert):
        yield Caveat(
            "sampled orders", "the orders of the edges were sampled, which the errors count"
        )
