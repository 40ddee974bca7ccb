"""What a policy does to real people.

A person's noise is recovered in the model as it is, and replayed under the policy. Where a row does
not pin its noise down, the change is averaged over the noise's posterior.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..counterfactuals.recovery import Replayed
from ..counterfactuals.twin_maker import Recovered, TwinMaker
from ..counterfactuals.twins import TwinWriter
from ..errors import FairPoolError, gathering_caveats, listing, no_warnings, note_of, rows_at, warn
from ..evidence.goal import indicator
from ..models.expert import Expert
from ..models.mechanisms.repair import Repair
from ..models.walk import Known, Rule, Step
from ..runtime.arrays import Array
from ..runtime.progress import progress
from ..structure.graphs import by_name, path_text, search
from ..tables.columns import naming_rows, read_columns
from ..tables.domains import NUMERIC, Domain
from .policy import Policy
from .repairing import absent_edges, changed_by, repair_expert, repair_of
from .study import POOLED, hidden_cause_note, joined, open_pairs_behind

DEFAULT_DRAWS = 100
# About how many numbers of noise are drawn at a time.
_BLOCK_DRAWS = 2_000_000


@dataclass(frozen=True)
class Question:
    """Whose change is wanted: the target's, or that of a score which reads some variables."""

    target: str
    #: The label whose probability counts, or None for a number.
    label: Any
    #: The score of each row of a table; None for the target.
    score: Callable[[pd.DataFrame], Array] | None
    reads: Collection[str]
    n_draws: int
    seed: int


class PolicyTwinMaker(TwinMaker):
    """Makes the twins who live under a policy. There is one setting, which sets nothing."""

    def __init__(self, expert: Expert, target: str, policy: Policy, reads: Collection[str]) -> None:
        super().__init__(expert, target, {}, (), unknown_is_missing=False)
        self._policy = policy
        wanted = expert.upstream(reads)
        self._touched = [node for node in wanted if node in changed_by(expert, policy)]
        self.moving = set(search(expert.graph.succ, self._touched))
        # Where no parent changes, the natural value is the person's own, and needs no noise.
        self._only_set = [
            node
            for node in self._touched
            if node not in policy.treat_as and self.moving.isdisjoint(expert.parents[node])
        ]
        self.descendants = [n for n in wanted if n in self.moving and n not in self._only_set]
        self._also_read = [*self._only_set, *(policy.where if self._touched else ())]
        self._never_hidden |= set(policy.variables)

    def _fill_matters(self, groups: Any, missing: Mapping[str, Array]) -> Array:
        return np.asarray(np.any(list(missing.values()), axis=0))

    def _changing(self) -> list[str]:
        return [*self._only_set, *self.descendants]

    def _differs(self, facts: Mapping[str, Array]) -> Array:
        return np.ones((len(next(iter(facts.values()))), 1), dtype=bool)

    def _steps(self, replayed: Mapping[str, Replayed], facts: Mapping[str, Array]) -> list[Step]:
        steps: list[Step] = []
        for node in self.expert.order:
            if node in self._only_set:
                repair = repair_of(self.expert, self._policy, node, parents=[])
                steps.append(
                    Rule(node, partial(_repaired, repair, partial(_as_it_is, facts[node])))
                )
            elif node in self._touched and node in replayed:
                repair = repair_of(self.expert, self._policy, node, replayed[node].inputs)
                steps.append(Rule(node, partial(_repaired, repair, replayed[node].value)))
            elif node in replayed:
                steps.append(replayed[node])
        return steps

    def outcome_changes(self, noise: Recovered, question: Question) -> Array:
        """Return the mean change of the target in each completed row."""
        twins = self.replay(noise, question.n_draws, question.seed)
        domain = self.expert.domain(question.target)
        after, before = (
            _of_label(codes, domain, question)
            for codes in (twins.values[question.target], noise.facts[question.target][:, 0])
        )
        weights = twins.cases.twin_weights(len(twins.owners))
        changes = after - before[twins.owners]
        return np.bincount(twins.owners, weights * changes, len(noise.rows))

    def keeps_missing(self, node: str, noise: Recovered) -> Array:
        if node not in self._policy.change or callable(self._policy.change[node]):
            return noise.filled[node]
        # A value that the policy sets is known, whatever the cell was.
        repair = repair_of(self.expert, self._policy, node, parents=[])
        covered = repair.covers([noise.facts[name] for name in repair.parents])[:, 0]
        return np.asarray(noise.filled[node] & (covered == 0))


def _as_it_is(own: Array, _: Known) -> Array:
    return own


def _repaired(repair: Repair, natural: Callable[[Known], Any], known: Known) -> Any:
    parents = [known[name] for name in repair.parents]
    shown = dict(zip(repair.natural_parents, repair.shown(parents), strict=True))
    return repair.changed(natural({**known, **shown}), parents)


def _of_label(codes: Array, domain: Domain, question: Question) -> Array:
    if question.label is None:
        return domain.as_numbers(codes)
    if domain == NUMERIC:
        return np.asarray(codes == question.label, dtype=float)
    return np.nan_to_num(indicator(codes, domain, question.label))


def effects_table(
    experts: Mapping[str, Expert],
    weights: Mapping[str, float],
    policy: Policy,
    table: pd.DataFrame,
    question: Question,
) -> pd.DataFrame:
    """Return the result of `policy_effects`."""
    changes = {}
    notes = {}
    with progress("Replaying people", len(experts)) as advance:
        for name, expert in experts.items():
            changes[name], notes[name] = _by_expert(expert, policy, table, question)
            advance(1)
    effects = pd.DataFrame(changes, table.index)
    shares = effects.notna() * np.array([weights[name] for name in experts])
    if len(table) and not shares.to_numpy().any():
        why = "; ".join(f"for {name!r}, {note}" for name, note in notes.items() if weights[name])
        raise FairPoolError(f"No expert can say what the policy does to these people: {why}.")
    totals = shares.sum(axis=1)
    pooled = (effects.fillna(0) * shares).sum(axis=1) / totals.where(totals > 0)
    if lacking := [name for name in experts if effects[name].isna().any()]:
        notes[POOLED] = f"leaves out {listing(lacking)} for the rows that they do not measure"
        warn(
            f"The policy's effect is not measured for some rows by {listing(map(repr, lacking))}: "
            f"{notes[lacking[0]]}. Those cells are NaN, and are left out of the pooled effect."
        )
    effects[POOLED] = pooled.to_numpy()
    effects.attrs = {"notes": {name: note for name, note in notes.items() if note}}
    return effects


def _by_expert(
    expert: Expert, policy: Policy, table: pd.DataFrame, question: Question
) -> tuple[Array, str]:
    """Return each row's change in one expert's world, and a note."""
    changes = np.full(len(table), np.nan)
    if lacking := by_name(set(policy.variables) - set(expert.kernels)):
        return changes, f"the model has no {listing(lacking)}"
    reads = [name for name in question.reads if name in expert.kernels]
    with gathering_caveats() as caveats, expert.named_in_errors():
        repair_expert(expert, policy)  # It refuses and warns as `apply_policy` does.
    maker = PolicyTwinMaker(expert, question.target, policy, reads)
    if maker.moving.isdisjoint(reads):
        changes[:] = 0
    else:
        for rows, found in _blocks(maker, table, question):
            changes[rows] = found
    absent = listing(map(path_text, absent_edges(expert, policy)))
    unmodelled = listing(name for name in question.reads if name not in reads)
    shown = {name for parents in policy.treat_as.values() for name in parents}
    n_impossible = int(np.isnan(changes).sum())
    unordered = listing(name for name in maker.descendants if expert.domain(name).is_unordered)
    return changes, joined(
        absent and f"has no edge {absent}, so nothing changes there",
        "" if absent or maker.moving & set(reads) else "has no path from what the policy changes",
        unmodelled and f"has no {unmodelled}, which so stays as it is",
        f"{n_impossible:,} rows have an unknown label, or no noise explains them"
        * bool(n_impossible),
        _missing_note(maker, policy, table, reads) if question.score else "",
        unordered and f"the labels of {unordered} have no order, so nobody keeps a rank in them",
        hidden_cause_note(expert, open_pairs_behind(expert, reads, {*policy.touched, *shown})),
        note_of(caveats),
    )


def _missing_note(
    maker: PolicyTwinMaker, policy: Policy, table: pd.DataFrame, reads: Collection[str]
) -> str:
    """Say how many rows lack a cell that the policy moves and the score reads."""
    is_set = {name for name, value in policy.change.items() if not callable(value)}
    moved = [name for name in reads if name in maker.moving - is_set]
    codes = read_columns(table, maker.expert.domains(moved), maker.expert.kernels)
    missing = {name: empty for name, x in codes.items() if (empty := np.isnan(x)).any()}
    if not missing:
        return ""
    return (
        f"{np.any(list(missing.values()), axis=0).sum():,} rows have no {listing(missing)}, which "
        "stays missing for the score, so their change leaves out all that passes there"
    )


def _blocks(
    maker: PolicyTwinMaker, table: pd.DataFrame, question: Question
) -> Iterator[tuple[Array, Array]]:
    """Yield the positions of the rows that some noise explains, and their changes."""
    expert = maker.expert
    if question.score is None and question.target not in maker.columns_of(table):
        table = table.assign(**{question.target: np.nan})
    columns = maker.columns_of(table)
    writer = TwinWriter(expert, table, columns)
    n_uniforms = max((expert.kernels[node].n_uniforms for node in maker.descendants), default=1)
    step = max(1, _BLOCK_DRAWS // (question.n_draws * max(n_uniforms, 10)))
    for start in range(0, len(table), step):
        block = table.iloc[start : start + step]
        with naming_rows(table.index), rows_at(start.__add__), expert.named_in_errors():
            noise = maker.recover(block, "all", question.seed, with_target=question.score is None)
            if not len(noise.rows):
                continue
            if question.score is None:
                rows, inverse = np.unique(noise.rows, return_inverse=True)
                by_completion = maker.outcome_changes(noise, question)
                totals = np.bincount(inverse, noise.shares * by_completion)
                yield rows + start, totals / np.bincount(inverse, noise.shares)
                continue
            rows, encoded = maker.twins_by_row(noise, question.n_draws, question.seed)
        twins = writer.write(rows + start, encoded)
        own = question.score(block.iloc[rows])
        with no_warnings():
            changes = question.score(twins.table) - own[twins.owners]
        weights = twins.cases.twin_weights(len(twins.owners))
        # A score can round otherwise in another table.
        changes[np.abs(changes) <= 1e-12 * np.abs(own[twins.owners])] = 0
        yield twins.rows, np.bincount(twins.owners, weights * changes, len(rows))
