"""Each person's advice, with its effect on the outcome and all that must be said of it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...errors import Caveat, FairPoolError, check_count, listing, note_among, rows_at
from ...models.expert import Expert
from ...models.formulas import weighted_sum
from ...policies.effects import DEFAULT_DRAWS, outcome_of
from ...policies.study import biasing_causes, open_pairs_behind
from ...runtime.arrays import Array, take_rows
from ...runtime.progress import progress
from ...structure.graphs import by_name
from ...tables.columns import match_columns, naming_rows, read_columns
from ..intake import Intake
from ..terms import RuleTerms
from .actions import read_actions
from .plans import all_plans, costs_of
from .replay import People, Trials, World
from .search import Chosen, Search
from .values import PlannedValues

# The draws in each of a person's runs. Many plans are tried, and one has its outcome measured.
_DRAWS_TO_SEARCH = 25
_PEOPLE_AT_ONCE = 250
# A plan games the score if the outcome gains no more than this share of what the score does.
_GAMING_SHARE = 0.1
_LACKING = "The table has no column for {names}, which has an action.{hint} Add the column."
_SELECTED = {"found": True, "cost": 0.0, "chance": 1.0, "outcome_change": 0.0}
_NO_PLAN = {"found": False, "cost": math.nan, "chance": math.nan, "outcome_change": math.nan}
_TYPES = {"found": bool, "plan": object, "cost": float, "chance": float, "outcome_change": float}


class Adviser:
    """A rule, and the plans that people may take."""

    def __init__(
        self, intake: Intake, terms: RuleTerms, actions: Any, max_actions: int, chance: float
    ) -> None:
        check_count("max_actions", max_actions)
        self._intake = intake
        self._terms = terms
        self._chance = _checked_chance(chance)
        self._state = state = intake.state
        self._variables = read_actions(actions, state)
        self._plans = all_plans(self._variables, int(max_actions))
        worlds = [
            partial(World, state.experts[n], state.panel, self._variables)
            for n in by_name(state.experts)
        ]
        # Their order changes no result. A plan that fails is best found out where that is quick.
        self._of_score = sorted(
            (world(terms.features) for world in worlds), key=lambda x: len(x.maker.descendants)
        )
        self._of_outcome = [world([state.panel.target]) for world in worlds]
        self._caveats: list[Caveat] = []

    def advise(self, table: pd.DataFrame) -> tuple[pd.DataFrame, list[Caveat]]:
        """Return the result of `DecisionRule.recourse`, and its caveats."""
        panel = self._state.panel
        scores, self._caveats = self._intake.scores(self._intake.read(table))
        # Advice is for an outcome that is still to come, so a known one is not read.
        wanted = [name for name in panel.variables if name != panel.target]
        columns = match_columns(table.columns, wanted, panel.variables)
        with naming_rows(table.index):
            domains = {each.name: each.domain for each in self._variables}
            own = read_columns(table, domains, panel.variables, refusal=_LACKING)
        cells = table[list(columns.values())].set_axis(list(columns), axis=1)
        self._caveats += self._standing_caveats(cells)

        lines = [{**_SELECTED, "plan": {}, "note": "already selected"} for _ in scores]
        refused = np.flatnonzero(~self._terms.selects(scores))
        with progress("Trying plans", len(refused)) as advance:
            for start in range(0, len(refused), _PEOPLE_AT_ONCE):
                rows = refused[start : start + _PEOPLE_AT_ONCE]
                with naming_rows(table.index[rows]):
                    some = self._lines(cells.iloc[rows], take_rows(own, rows), scores[rows])
                for row, line in zip(rows, some, strict=True):
                    lines[row] = line
                advance(len(rows))
        advice = pd.DataFrame(lines, table.index, [*_TYPES, "note"]).astype(_TYPES)
        if note := note_among(self._caveats, list(self._state.experts)):
            advice.attrs["note"] = note
        return advice, self._caveats

    def _standing_caveats(self, table: pd.DataFrame) -> Iterator[Caveat]:
        """Yield what holds for everyone's advice."""
        target = self._state.panel.target
        features = self._terms.features
        names = [each.name for each in self._variables]
        reaching = {*features, *(n for world in self._of_score for n in world.maker.touched)}
        if idle := [name for name in names if name not in reaching]:
            statement = "the score depends on {} in no expert's world, so that helps nobody"
            yield Caveat("no path", statement, "Leave it out of the actions.", idle)
        following = {n for world in self._of_score for n in world.maker.descendants}
        if following := following.intersection(features):
            statement = "a plan may pass only once {} has followed from it"
            yield Caveat("knock-on", statement, "", by_name(following))
        worlds = (*self._of_score, *self._of_outcome)
        if absent := by_name({n for world in worlds for n in world.needs(table)} - {target}):
            yield Caveat(
                "absent column",
                "the table has no column for {}, so it is drawn, and what a plan does is less sure",
                "Add the column.",
                absent,
            )
        for world in self._of_score:
            expert = world.expert
            if world.lacking:
                statement = "the model has no {}, so nothing follows from changing it"
                yield Caveat("unmodelled variable", statement, "", world.lacking, [expert.name])
            reads = [name for name in (*features, target) if name in expert.mechanisms]
            touched = set(names) - set(world.lacking)
            yield from biasing_causes(expert, open_pairs_behind(expert, reads, touched))
            if unordered := [n for n in world.maker.descendants if expert.domain(n).is_unordered]:
                statement = "the labels of {} have no order, so nobody keeps a rank in them"
                yield Caveat("unordered labels", statement, "", unordered, [expert.name])

    def _lines(
        self, table: pd.DataFrame, own: Mapping[str, Array], scores: Array
    ) -> Iterator[dict[str, Any]]:
        """Yield the lines of some refused people."""
        seed = self._state.sampling.seed
        worlds = [each.with_people(table, own, _DRAWS_TO_SEARCH, seed) for each in self._of_score]
        costs = costs_of(self._plans, self._variables, own)
        have_draws = np.array([people.have_draws for people in worlds])  # (n_worlds, n_people)
        costs[~have_draws.all(axis=0)] = np.inf
        judges = [partial(self._judge, people) for people in worlds]
        chosen = Search(judges, self._plans, costs).run(self._chance)
        steps = np.where(chosen.plan[:, None] >= 0, self._plans[chosen.plan], -1)
        values = PlannedValues(worlds, own, steps)
        plans = values.plans
        knock_ons = self._knock_on_notes(table, scores, values, chosen.found)
        gains = self._outcome_gains(table, own, steps, chosen.found)
        for row in range(len(table)):
            line: dict[str, Any] = {**_NO_PLAN, "plan": {}, "chance": chosen.chance[row]}
            lost = [
                x.world.expert.name
                for x, has in zip(worlds, have_draws, strict=True)
                if not has[row]
            ]
            if lost:
                notes = [self._unexplained(lost)]
            elif not chosen.found[row]:
                notes = [self._how_near(chosen, row, plans[row])]
            else:
                gain = gains.iloc[row]
                line["found"] = True
                line["plan"] = plans[row]
                line["cost"] = costs[row, chosen.plan[row]]
                line["outcome_change"] = self._terms.sign * gain.min(skipna=False) + 0.0
                notes = [
                    *self._outcome_notes(gain, chosen.merit[row] - self._terms.sign * scores[row]),
                    *values.notes[row],
                    *knock_ons[row],
                    *self._far_notes(plans[row]),
                ]
            notes += self._missing_notes(worlds, own, row, line["plan"])
            yield line | {"note": "; ".join(notes)}

    def _judge(self, people: People, trials: Trials) -> tuple[Array, Array]:
        chances, merits = np.zeros((2, len(trials.people)))
        for replay in people.replay(trials):
            scores = people.scores(trials, replay, self._terms.features, self._intake.twin_scores)
            draws = replay.draws
            chances[replay.places] = (draws.shares * self._terms.selects(scores)).sum(axis=1)
            merits[replay.places] = (
                self._terms.sign * draws.mean_and_error(scores, is_event=False)[0]
            )
        return chances, merits

    def _knock_on_notes(
        self, table: pd.DataFrame, scores: Array, values: PlannedValues, found: Array
    ) -> list[list[str]]:
        """Say what must follow from a plan, if that is up to the person or it does harm alone."""
        features = self._terms.features
        controlled = {each.name for each in self._variables}
        knock_ons = {
            row: dict(values.knock_ons(row, features)) for row in np.flatnonzero(found).tolist()
        }
        rows = [row for row, following in knock_ons.items() if following]
        notes: list[list[str]] = [[] for _ in found]
        if not rows:
            return notes
        as_typed = table.iloc[rows].astype(object)
        for place, row in enumerate(rows):
            for name, value in values.plans[row].items():
                as_typed.iloc[place, list(table).index(name)] = value
        changes = self._intake.twin_scores(as_typed[list(features)]) - scores[rows]
        for row, harms in zip(rows, self._terms.sign * changes < -self._terms.slack, strict=True):
            following = knock_ons[row]
            if harms or not controlled.isdisjoint(following):
                moves = listing(f"{name} goes to about {to}" for name, to in following.items())
                alone = ", without which it does harm" if harms else ""
                notes[row].append(f"the plan counts on what follows from it ({moves}){alone}")
        return notes

    def _outcome_gains(
        self, table: pd.DataFrame, own: Mapping[str, Array], steps: Array, found: Array
    ) -> pd.DataFrame:
        """Return, by person and expert, how far a plan that was found improves the outcome."""
        target = self._state.panel.target
        rows = np.flatnonzero(found)
        trials = Trials(np.arange(len(rows)), steps[rows])
        gains = {}
        for world in self._of_outcome:
            expert = world.expert
            gains[expert.name] = gain = np.zeros(len(table))
            if target not in world.maker.descendants or not len(rows):
                continue
            gain[rows] = np.nan
            with rows_at(rows.__getitem__):
                people = world.with_people(
                    table.iloc[rows], take_rows(own, rows), DEFAULT_DRAWS, self._state.sampling.seed
                )
                for places, draws, twins in people.replay(trials):
                    after, before = (
                        _expected_outcome(expert, target, self._terms.label, values)
                        for values in (draws.facts | twins, draws.facts)
                    )
                    change, _ = draws.mean_and_error(after - before, is_event=False)
                    gain[rows[places]] = self._terms.sign * change
        return pd.DataFrame(gains)

    def _outcome_notes(self, gains: pd.Series[float], of_score: float) -> Iterator[str]:
        target = self._state.panel.target
        if len(names := gains.index[gains.isna()]):
            yield f"the effect on {target} is not measured for {listing(names)}"
        if len(names := gains.index[gains <= _GAMING_SHARE * max(of_score, 0)]):
            yield (
                f"for {listing(names)}, the plan moves the score but not the outcome: {target} "
                "hardly gains, or loses"
            )

    def _far_notes(self, plan: Mapping[str, Any]) -> Iterator[str]:
        for each in (each for each in self._variables if each.is_number and each.name in plan):
            low, high = each.known_range
            if not low <= plan[each.name] <= high:
                statement = "some plans take {} beyond the values that the experts' people have"
                remedy = "Give its action lowest= or highest=, or smaller steps."
                self._caveats.append(Caveat("far policy", statement, remedy, [each.name]))
                yield f"{each.name} goes beyond the values that the experts' people have"

    def _how_near(self, chosen: Chosen, row: int, plan: Mapping[str, Any]) -> str:
        if chosen.plan[row] < 0:
            return "no plan: none of the actions is open to this person"
        steps = listing(f"{name} to {value}" for name, value in plan.items())
        return (
            f"no plan passes: the nearest ({steps}) has a chance of {chosen.chance[row]:.3g} and a "
            f"mean score of {self._terms.sign * chosen.merit[row]:.4g} at worst, against a cut-off "
            f"of {self._terms.cut_off:.4g}"
        )

    def _unexplained(self, experts: list[str]) -> str:
        statement = "no noise explains some rows, so they get no plan"
        remedy = "Correct those rows, which their notes mark, or give the model room for them."
        self._caveats.append(Caveat("skipped rows", statement, remedy, experts=experts))
        return f"no plan was tried: for {listing(experts)}, no noise explains this row"

    def _missing_notes(
        self, worlds: list[People], own: Mapping[str, Array], row: int, plan: Mapping[str, Any]
    ) -> Iterator[str]:
        numbers = [each.name for each in self._variables if each.is_number]
        if closed := [name for name in numbers if np.isnan(own[name][row])]:
            yield f"{listing(closed)} is missing, so no step in it was tried"
        if unknown := [name for name in plan if np.isnan(own[name][row])]:
            yield f"{listing(unknown)} is missing or an unknown label, so it may need no change"
        missing = {name for people in worlds for name, who in people.missing.items() if who[row]}
        if drawn := by_name(missing - {*closed, *plan}):
            yield (
                f"{listing(drawn)} is missing or an unknown label: it is drawn, and stays missing "
                "for the score"
            )


def _expected_outcome(
    expert: Expert, target: str, label: Any, values: Mapping[str, Array]
) -> Array:
    """Return the outcome by person and draw; from probabilities, since draws hide a small gain."""
    mechanism = expert.mechanisms[target]
    domain = expert.domain(target)
    if mechanism.outcomes is None or not set(expert.parents[target]) <= set(values):
        return outcome_of(values[target], domain, label)
    parents = np.broadcast_arrays(*(values[name] for name in expert.parents[target]))
    by_outcome = outcome_of(np.asarray(mechanism.outcomes, dtype=float), domain, label)
    return np.asarray(weighted_sum(by_outcome, mechanism.probabilities(parents)))


def _checked_chance(chance: Any) -> float:
    if isinstance(chance, bool) or not (isinstance(chance, Real) and 0 < float(chance) <= 1):
        raise FairPoolError(
            f"chance={chance!r} is not usable. Give a number above 0 and up to 1, such as 0.9."
        )
    return float(chance)
