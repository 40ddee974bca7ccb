"""What a policy does to real people.

A person's noise is recovered in the model as it is, and replayed under the policy. Where a row has
missing cells, or does not pin its noise down, the change is averaged over their posterior.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..counterfactuals.personal import PersonDraws, draws_by_person
from ..counterfactuals.recovery import Replayed
from ..counterfactuals.twin_maker import TwinMaker
from ..counterfactuals.twins import TwinWriter
from ..errors import Caveat, FairPoolError, listing, note_of
from ..evidence.goal import indicator
from ..evidence.redrawn import undrawn_rows
from ..models.expert import Expert
from ..models.walk import Known, Rule, Step
from ..models.wrappers.repaired import Repair
from ..runtime.arrays import Array, ByRow
from ..runtime.progress import progress
from ..structure.graphs import by_name, search
from ..tables.columns import naming_rows, read_columns
from ..tables.domains import NUMERIC, Domain
from .policy import Policy
from .repairing import absent_edge_caveats, changed_by, repair_expert, repair_of
from .study import POOLED, biasing_causes, open_pairs_behind

DEFAULT_DRAWS = 100


@dataclass(frozen=True)
class Question:
    """Whose change is wanted: the target's, or that of a score which reads some variables."""

    target: str
    #: The label whose probability counts, or None for a number.
    label: Any
    #: Gives the score of each row of a table, and their caveats; None for the target.
    score: Callable[[pd.DataFrame], tuple[Array, list[Caveat]]] | None
    reads: Collection[str]
    n_draws: int
    seed: int
    #: The caveats of the score, which hold for every expert.
    caveats: Sequence[Caveat] = ()


class _Changes(NamedTuple):
    """Each row's change in one expert's world, its Monte Carlo error, and the caveats."""

    values: Array
    errors: Array
    caveats: list[Caveat]


class InterventionMaker(TwinMaker):
    """Recovers the noise of all that lies between some `touched` variables and what is read.

    The `rewired` ones are shown other parents, and the `kept` ones never change. There is one
    setting, which sets nothing.
    """

    def __init__(
        self,
        expert: Expert,
        target: str,
        touched: Collection[str],
        reads: Collection[str],
        *,
        rewired: Collection[str] = (),
        kept: Collection[str] = (),
        unknown_is_missing: bool = False,
    ) -> None:
        super().__init__(expert, target, {}, (), unknown_is_missing=unknown_is_missing)
        wanted = expert.upstream(reads, kept)
        #: Those that can reach what is read.
        self.touched = [node for node in wanted if node in touched]
        self.moving = set(search(expert.graph.succ, self.touched, kept))
        # Where no parent changes, the natural value is the person's own, and needs no noise.
        self._only_set = [
            node
            for node in self.touched
            if node not in rewired and self.moving.isdisjoint(expert.parents[node])
        ]
        self.descendants = [n for n in wanted if n in self.moving and n not in self._only_set]
        self._also_read = list(self._only_set)
        self._never_hidden |= set(touched)


class PolicyTwinMaker(InterventionMaker):
    """Makes the twins who live under a policy."""

    def __init__(self, expert: Expert, target: str, policy: Policy, reads: Collection[str]) -> None:
        super().__init__(expert, target, changed_by(expert, policy), reads, rewired=policy.treat_as)
        self._policy = policy
        self._also_read += policy.where if self.touched else ()
        self._never_hidden |= set(policy.variables)

    def _steps(self, replayed: Mapping[str, Replayed], facts: Mapping[str, Array]) -> list[Step]:
        steps: list[Step] = []
        for node in self.expert.order:
            if node in self._only_set:
                repair = repair_of(self.expert, self._policy, node, parents=[])
                steps.append(
                    Rule(node, partial(_repaired, repair, partial(_as_it_is, facts[node])))
                )
            elif node in self.touched and node in replayed:
                repair = repair_of(self.expert, self._policy, node, replayed[node].inputs)
                steps.append(Rule(node, partial(_repaired, repair, replayed[node].value)))
            elif node in replayed:
                steps.append(replayed[node])
        return steps

    def keeps_missing(self, node: str, draws: PersonDraws) -> Array:
        """Return where a score sees a twin's cell as missing."""
        is_missing = np.isnan(draws.cells[node])
        if node not in self._policy.change or callable(self._policy.change[node]):
            return np.asarray(is_missing)
        # A value that the policy sets is known, whatever the cell was.
        repair = repair_of(self.expert, self._policy, node, parents=[])
        covered = repair.covers([draws.facts[name] for name in repair.parents])
        return np.asarray(is_missing & (covered == 0))


def _as_it_is(own: Array, _: Known) -> Array:
    return own


def _repaired(repair: Repair, natural: Callable[[Known], Any], known: Known) -> Any:
    parents = [known[name] for name in repair.parents]
    shown = dict(zip(repair.natural_parents, repair.shown(parents), strict=True))
    return repair.changed(natural({**known, **shown}), parents)


def outcome_of(codes: Array, domain: Domain, label: Any) -> Array:
    """Return a target's encoded values as numbers or, with a label, as 1 where they are it."""
    if label is None:
        return domain.as_numbers(codes)
    if domain == NUMERIC:
        return np.asarray(codes == label, dtype=float)
    return np.nan_to_num(indicator(codes, domain, label))


def effects_table(
    experts: Mapping[str, Expert],
    weights: Mapping[str, float],
    policy: Policy,
    table: pd.DataFrame,
    question: Question,
) -> tuple[pd.DataFrame, list[Caveat]]:
    """Return the result of `policy_effects`."""
    found = {}
    with progress("Replaying people", len(experts)) as advance:
        for name, expert in experts.items():
            found[name] = _by_expert(expert, policy, table, question)
            advance(1)
    effects = pd.DataFrame({name: each.values for name, each in found.items()}, table.index)
    errors = pd.DataFrame({name: each.errors for name, each in found.items()}, table.index)
    notes = {name: note_of(each.caveats) for name, each in found.items()}
    shares = effects.notna() * np.array([weights[name] for name in experts])
    if len(table) and not shares.to_numpy().any():
        why = "; ".join(f"for {name!r}, {note}" for name, note in notes.items() if weights[name])
        raise FairPoolError(f"No expert can say what the policy does to these people: {why}.")
    totals = shares.sum(axis=1)
    of_pooled = list(question.caveats)
    if lacking := [name for name in experts if effects[name].isna().any()]:
        of_pooled.append(
            Caveat(
                "not measured",
                f"the pooled effect leaves out {listing(lacking)} for the rows that they do not "
                "measure",
                "Correct those rows or models, or use the other experts' figures.",
                detail=f"The effect is not measured for some rows by "
                f"{listing(map(repr, lacking))}, and is NaN there: {notes[lacking[0]]}.",
            )
        )
    notes[POOLED] = note_of(of_pooled)
    # Experts share their draws, so their errors may add up in full.
    for figures in (effects, errors):
        pooled = (figures.fillna(0) * shares).sum(axis=1) / totals.where(totals > 0)
        figures[POOLED] = pooled.to_numpy()
    effects.attrs = {
        "notes": {name: note for name, note in notes.items() if note},
        "error": {name: ByRow(column.tolist()) for name, column in errors.items()},
    }
    return effects, [*(x for each in found.values() for x in each.caveats), *of_pooled]


def _by_expert(expert: Expert, policy: Policy, table: pd.DataFrame, question: Question) -> _Changes:
    changes, errors = np.full((2, len(table)), np.nan)
    if lacking := by_name(set(policy.variables) - set(expert.mechanisms)):
        return _Changes(
            changes, errors, [Caveat("not measured", "the model has no {}", "", lacking)]
        )
    reads = [name for name in question.reads if name in expert.mechanisms]
    with expert.named_in_errors():
        _, of_trial = repair_expert(expert, policy)  # It refuses what `apply_policy` does.
    of_scoring = []
    maker = PolicyTwinMaker(expert, question.target, policy, reads)
    is_incomplete = np.zeros(len(table), dtype=bool)
    is_event = question.score is None and question.label is not None
    if maker.moving.isdisjoint(reads):
        changes[:] = errors[:] = 0
    elif len(table):
        if question.score is None and question.target not in maker.columns_of(table):
            table = table.reindex(columns=[*table.columns, question.target])
        with naming_rows(table.index), expert.named_in_errors():
            prepared = maker.prepare(table, skip=True, with_target=question.score is None)
            is_incomplete[prepared.rows] = np.isnan(list(prepared.facts.values())).any(axis=(0, 2))
            writer = TwinWriter(expert, table, maker.columns_of(table))
            for draws in draws_by_person(maker, table, prepared, question.n_draws, question.seed):
                by_draw, own = _changes(maker, draws, table, writer, question)
                of_scoring += own
                found = draws.mean_and_error(by_draw, is_event=is_event)
                changes[draws.rows], errors[draws.rows] = found
    caveats = absent_edge_caveats(expert, policy)
    if not caveats and maker.moving.isdisjoint(reads):
        caveats.append(Caveat("no path", "has no path from what the policy changes"))
    if unmodelled := [name for name in question.reads if name not in reads]:
        statement = "has no {}, which so stays as it is"
        caveats.append(Caveat("unmodelled variable", statement, variables=unmodelled))
    if n_impossible := int((np.isnan(changes) & ~is_incomplete).sum()):
        statement = f"{n_impossible:,} rows have an unknown label, or no noise explains them"
        caveats.append(Caveat("skipped rows", statement))
    if n_undrawn := int((np.isnan(changes) & is_incomplete).sum()):
        # The pooled effect has the warning.
        caveats.append(replace(undrawn_rows(n_undrawn, expert.name), remedy=""))
    if question.score is not None:
        caveats += _stays_missing(maker, policy, table, reads)
    if unordered := [name for name in maker.descendants if expert.domain(name).is_unordered]:
        statement = "the labels of {} have no order, so nobody keeps a rank in them"
        caveats.append(Caveat("unordered labels", statement, variables=unordered))
    shown = {name for parents in policy.treat_as.values() for name in parents}
    caveats += biasing_causes(expert, open_pairs_behind(expert, reads, {*policy.touched, *shown}))
    # Rows are scored a block at a time, and each block may quote another of its cells.
    caveats += {(each.code, each.variables): each for each in reversed(of_scoring)}.values()
    return _Changes(changes, errors, [*caveats, *of_trial, *question.caveats])


def _stays_missing(
    maker: PolicyTwinMaker, policy: Policy, table: pd.DataFrame, reads: Collection[str]
) -> Iterator[Caveat]:
    """Say how many rows lack a cell that the policy moves and the score reads."""
    is_set = {name for name, value in policy.change.items() if not callable(value)}
    moved = [name for name in reads if name in maker.moving - is_set]
    codes = read_columns(table, maker.expert.domains(moved), maker.expert.mechanisms)
    missing = {name: empty for name, x in codes.items() if (empty := np.isnan(x)).any()}
    if missing:
        statement = (
            f"{np.any(list(missing.values()), axis=0).sum():,} rows have no {{}}, which stays "
            "missing for the score, so their change leaves out all that passes there"
        )
        yield Caveat("stays missing", statement, variables=list(missing))


def _changes(
    maker: PolicyTwinMaker,
    draws: PersonDraws,
    table: pd.DataFrame,
    writer: TwinWriter,
    question: Question,
) -> tuple[Array, list[Caveat]]:
    """Return the change of the target or of the score, for each person and draw."""
    (twins,) = draws.twins(maker)
    if question.score is None:
        domain = maker.expert.domain(question.target)
        after, before = (
            outcome_of(each[question.target], domain, question.label)
            for each in (twins, draws.facts)
        )
        return after - before, []
    score = question.score
    scores, caveats = score(table.iloc[draws.rows])
    own = scores[:, None]
    is_missing = {name: maker.keeps_missing(name, draws) for name in twins}
    changes = draws.scores_of(twins, is_missing, writer, lambda people: score(people)[0]) - own
    # A score can round otherwise in another table.
    return np.where(np.abs(changes) <= 1e-12 * np.abs(own), 0, changes), caveats
