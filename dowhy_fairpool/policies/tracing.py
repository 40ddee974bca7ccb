"""Split a disparity by the edges that leave the protected variables.

Each child gets its own copy of the protected values. *Switching* a child moves its copy from the
reference to the group, and its part is its Shapley value in switching them all. What then still
differs between the real groups comes from causes that they share with the outcome.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd

from ..errors import FairPoolError, listing, warn
from ..models.expert import Expert
from ..runtime.arrays import Array
from ..runtime.progress import progress
from ..runtime.shapley import MOST_EXACT, Coalitions
from ..structure.graphs import by_name
from .figures import interval, standard_error, value_of
from .groups import Members
from .observed import Observed, pooled_refutation, refutations
from .outcomes import ScoreMeasure
from .people import AS_IT_IS, People, Switches
from .study import (
    POOLED,
    SHARED_CAUSES,
    TOTAL,
    Run,
    Study,
    disagreement,
    joined,
    without_interval,
)
from .tails import tail_note

# Where children are too many to take all orders, each run takes so many, and their reverses.
_ORDERS_A_RUN = 4
_MOST_EXACT_WORK = 20_000


def trace(study: Study, observed: Observed | None) -> pd.DataFrame:
    """Return the parts of the disparity, with their errors and notes in ``attrs``."""
    children = by_name({child for each in study.able.values() for child in _children(study, each)})
    if taken := {SHARED_CAUSES, TOTAL} & set(children):
        raise FairPoolError(
            f"A variable is named {taken.pop()!r}, as a line of the result is. Rename it."
        )
    by_run = {}
    with progress("Tracing", len(study.able)) as advance:
        for name, expert in study.able.items():
            with advance.part(1):
                by_run[name] = study.figures(expert, partial(_trace_expert, study, children))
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
    lacks_an_interval = any(map(study.open_pairs, study.able.values()))
    parts.attrs = study.record(lacks_an_interval=lacks_an_interval) | {
        "error": table(standard_error).to_dict(),
        "low": table(lambda figure: interval(figure, study.confidence)[0]).to_dict(),
        "high": table(lambda figure: interval(figure, study.confidence)[1]).to_dict(),
        "notes": _notes(study, by_run, children, observed),
        "observed": None if observed is None else observed._asdict(),
    }
    return parts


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
    if len(movers) > MOST_EXACT:
        return True
    # A variable works out each of its labels' probability, for each set of the switches above it.
    work = sum(
        max(expert.domain(node).size, 1) * 2 ** len(movers.intersection(expert.upstream([node])))
        for node in expert.upstream(study.measure.reads(expert))
    )
    return work > _MOST_EXACT_WORK and 2 ** len(movers) > 2 * _ORDERS_A_RUN * len(movers)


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
            people = People(expert, run.seed, run.size, reference.fixed(run.size), group.codes)
            parts, effect = _shapley_parts(study, people, movers, is_sampled=is_sampled)
            total = effect
            if group.has_shared_causes:
                total = _mean(study, expert, group, run) - _mean(study, expert, reference, run)
            lines.append([*(parts.get(child, 0.0) for child in children), total - effect, total])
    return np.array(lines)


def _mean(study: Study, expert: Expert, members: Members, run: Run) -> float:
    people = People(expert, run.seed, run.size, members.settled(run.seed, run.size))
    return float(study.measure.means(people, AS_IT_IS)[0])


def _shapley_parts(
    study: Study, people: People, movers: Sequence[str], *, is_sampled: bool
) -> tuple[dict[str, float], float]:
    """Return each child's part, and the effect of switching them all."""
    coalitions = Coalitions(len(movers), _ORDERS_A_RUN, people.seed, is_sampled=is_sampled)
    sets = [frozenset(compress(movers, members)) for members in coalitions.sets.tolist()]
    switches = Switches(sets, dict(zip(movers, coalitions.sets.T, strict=True)))
    means = study.measure.means(people, switches)
    parts = coalitions.values(means[None]).values[0]
    return dict(zip(movers, parts, strict=True)), means[-1] - means[0]


def _notes(
    study: Study, by_run: dict[str, Array], children: Sequence[str], observed: Observed | None
) -> dict[str, str]:
    notes = {name: _expert_note(study, each, children) for name, each in study.experts.items()}
    tails = {name: note for name, each in study.able.items() if (note := tail_note(study, each))}
    notes |= {name: joined(notes[name], note) for name, note in tails.items()}
    unable = [name for name in study.experts if name not in by_run]
    doubtful = [name for name, each in study.able.items() if study.open_pairs(each)]
    if unable:
        warn(
            f"The disparity is not measured for {listing(map(repr, unable))}, whose models lack a "
            "variable that tells the groups apart. The pooled figures leave them out. Add the "
            "variable to those models, or leave them out of the pool."
        )
    scale = max(float(np.nanmax(np.abs(runs))) for runs in by_run.values())
    lines = [*(f"the part through {child}" for child in children), "the shared causes' part"]
    disagreements = (
        disagreement(line, {n: study.sign(runs[:, place], scale) for n, runs in by_run.items()})
        for place, line in enumerate([*lines, "the disparity"])
    )
    notes[POOLED] = joined(
        f"leaves out {listing(unable)}" if unable else "",
        *(f"for {name}, {study.confounding_note(study.experts[name])}" for name in doubtful),
        *(f"for {name}, {note}" for name, note in tails.items()),
        *disagreements,
    )
    totals = {name: figure[:, -1] for name, figure in by_run.items()}
    refuted = refutations(totals, observed)
    for name, note in {**refuted, POOLED: pooled_refutation(refuted, observed)}.items():
        notes[name] = joined(notes[name], note)
    return {name: note for name, note in notes.items() if note}


def _expert_note(study: Study, expert: Expert, children: Sequence[str]) -> str:
    if lacking := study.groups.lacked_by(expert):
        return f"not measured: the model has no {listing(lacking)}"
    own = _children(study, expert)
    protected = " or ".join(map(str, study.groups.variables))
    absent = [child for child in children if child not in own]
    if isinstance(study.measure, ScoreMeasure):
        absent = [child for child in absent if child != study.measure.target]
    is_sampled = _samples_orders(study, expert)
    return joined(
        f"has no edge from {protected} to {listing(absent)}, so nothing passes there"
        if absent
        else "",
        study.measure.note(expert),
        study.confounding_note(expert),
        study.small_group_note(expert),
        study.given_note(expert),
        "the orders of the edges were sampled, which the errors count" if is_sampled else "",
    )
