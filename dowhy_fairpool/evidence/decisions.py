"""Decisions at a cut-off, and whose twins fall on its other side."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..counterfactuals.twins import Twins
from ..errors import Caveat, FairPoolError
from ..runtime.arrays import Array, distinct_rows
from ..tables.domains import Domain, sort_labels
from .goal import Goal, NumberOf, View, column_for, indicator, view_of_number
from .groups import ProtectedColumn
from .ranks import Percentiles
from .thresholds import CHECKING


class CutOff(NamedTuple):
    """Whom to select: the best share or number (`top`), or all who reach a `threshold`."""

    top: float | None
    threshold: float | None
    goal: Goal

    def n_selected(self, n_people: float) -> float:
        """Return how many of so many people `top` selects."""
        assert self.top is not None
        if self.top < 1:
            return self.top * n_people
        if self.top > n_people:
            raise FairPoolError(
                f"top={self.top:.0f} is more than the {n_people:,.10g} people who were audited. "
                "Give fewer, or a share between 0 and 1."
            )
        return self.top

    def selects(self, scores: Array, weights: Array) -> Array:
        """Return whom it selects, by these scores for its label."""
        _, rows = ScoreMoves(scores).decide(self, weights, View(self.goal.label, key=None))
        return rows["selected"].to_numpy()


class Direction(NamedTuple):
    """How far the most favoured protected setting ranks from the least, and for which label."""

    rank_bias: float
    favours: Any
    label: Any
    least_favoured: Any = None
    #: The protected variables whose values make no difference.
    irrelevant: tuple[str, ...] = ()


class Chances(NamedTuple):
    """Each person's chance of the other decision, its Monte Carlo error, and why some have none."""

    values: Array
    errors: Array
    caveats: Sequence[Caveat] = ()


class Moves(NamedTuple):
    """Scores that some rows' twins reach, each with its posterior probability."""

    rows: Array
    #: How many of the scores belong to each row.
    counts: Array
    scores: Array
    #: The distinct probabilities, and each score's place among them: a large audit keeps millions.
    weights: Array
    weight_places: Array

    def probability(self, crosses: Array) -> Array:
        """Return, for each of the rows, the probability of the scores that cross."""
        owners = np.repeat(np.arange(len(self.rows)), self.counts)
        return np.bincount(owners, self.weights[self.weight_places] * crosses, len(self.rows))


@dataclass
class ScoreMoves:
    """One score of each person, and the highest and lowest that their twins get."""

    scores: Array
    rises: list[Moves] = field(default_factory=list)
    falls: list[Moves] = field(default_factory=list)

    def add(self, twins: Twins, after: Array) -> None:
        """Record the twins' scores. Only those that differ from the person's own are kept."""
        cases = twins.cases
        own = self.scores[twins.rows[cases.rows]]  # (n_cases,)
        # (n_cases, n_settings). A row's own setting has no twin, and keeps the row's score.
        has_twin = cases.twins >= 0
        by_setting = np.repeat(own[:, None], has_twin.shape[1], axis=1)
        by_setting[has_twin] = after[cases.twins[has_twin]]
        self.rises.append(_moves(twins, own, by_setting.max(axis=1)))
        self.falls.append(_moves(twins, own, by_setting.min(axis=1)))

    def cut(
        self, rule: CutOff, weights: Array, view: View
    ) -> tuple[float, Callable[[Array], Array]]:
        """Return the cut-off, and what tells whether recorded scores reach it."""
        # With this sign, a higher score is a better one.
        sign = view.sign * rule.goal.sign
        scores = sign * self.scores
        slack = Percentiles(scores).slack
        if rule.threshold is None:
            cut = _last_selected(scores, weights, rule.n_selected(weights.sum()), slack)
        else:
            cut = rule.goal.sign * (rule.threshold - view.offset)
        least = cut - slack(cut)
        cut_off = view.offset + rule.goal.sign * cut if rule.threshold is None else rule.threshold
        return float(cut_off), lambda recorded: sign * recorded >= least

    def decide(self, rule: CutOff, weights: Array, view: View) -> tuple[float, pd.DataFrame]:
        """Return the cut-off, and each row's decision and chance of the other one."""
        cut_off, selects = self.cut(rule, weights, view)
        selected = selects(self.scores)
        flips = np.zeros(len(selected))
        for moves in (*self.rises, *self.falls):
            crosses = selects(moves.scores) != selected[moves.rows].repeat(moves.counts)
            flips[moves.rows] += moves.probability(crosses)
        flips = np.minimum(flips, 1)
        table = pd.DataFrame(
            {"selected": selected, "would_gain": flips * ~selected, "would_lose": flips * selected}
        )
        return cut_off, table


def _moves(twins: Twins, own: Array, reached: Array) -> Moves:
    """Return the scores that cases reach, with those of one row and one score merged."""
    cases = twins.cases
    moved = np.flatnonzero(reached != own)
    index, inverse = distinct_rows([cases.rows[moved], reached[moved]], len(moved))
    owners, counts = np.unique(cases.rows[moved[index]], return_counts=True)
    probabilities = np.bincount(inverse, cases.weights[moved]).astype(np.float32)
    places, distinct = pd.factorize(probabilities)
    return Moves(
        rows=_narrowed(twins.rows[owners]),
        counts=_narrowed(counts),
        scores=reached[moved[index]],
        weights=distinct,
        weight_places=_narrowed(places),
    )


def _narrowed(counts: Array) -> Array:
    """Return whole numbers from 0 in the smallest type that holds them."""
    return counts.astype(np.min_scalar_type(counts.max(initial=0)))


def _last_selected(
    scores: Array, weights: Array, n_people: float, slack: Callable[[Any], Any]
) -> float:
    """Return the lowest selected score. All ties are selected, unless that is nearly everyone."""
    counted = weights > 0
    order = np.argsort(-scores[counted], kind="stable")
    ordered = scores[counted][order]  # from the highest
    people_so_far = np.cumsum(weights[counted][order])
    last = int(np.searchsorted(people_so_far, n_people * (1 - 1e-12)))
    cut = ordered[min(last, len(order) - 1)]
    is_above = ordered > cut + slack(cut)
    n_with_ties = people_so_far[ordered >= cut - slack(cut)][-1]
    ties_take_everyone = n_with_ties >= CHECKING.nearly_all * people_so_far[-1] > n_people
    return float(ordered[is_above][-1] if ties_take_everyone and is_above.any() else cut)


@dataclass(frozen=True, eq=False)
class WorldDecisions:
    """All that is needed to count one world's flips at any cut-off."""

    #: The predictor's labels, or None if it gives one number.
    labels: list[Any] | None
    #: By label. Of two probabilities, only the second is there.
    moves: Mapping[Any, ScoreMoves]
    audited: Array
    weights: Array
    #: Each row's value of each protected variable.
    protected: Mapping[str, ProtectedColumn]
    #: The protected settings, and by label the mean change of percentile under each.
    settings: list[Any]
    mean_changes: Mapping[Any, Array]
    #: By label, as in `moves`: the mean rank gap.
    rank_gaps: Mapping[Any, float]
    #: The target's labels, and each row's encoded outcome, with NaN where it is not known.
    target_domain: Domain
    outcomes: Array
    number_of: NumberOf | None
    #: The least number of posterior draws a row, and the `Redrawn` rows.
    n_draws: int
    redrawn: Callable[[Any, Callable[[Array], Array], Array, Chances], Chances] | None

    def view(self, label: Any) -> View:
        """Return how to read a label's score from what is recorded."""
        if self.labels is None:
            return view_of_number(label, self.target_domain, self.number_of)
        return self._view_of_column(column_for(label, self.labels, self.target_domain))

    def _view_of_column(self, label: Any) -> View:
        if label in self.moves:
            return View(label, key=label)
        return View(label, key=next(iter(self.moves)), sign=-1, offset=1)

    def scores(self, label: Any) -> Array:
        """Return each row's score for a label."""
        view = self.view(label)
        return np.asarray(view.offset + view.sign * self.moves[view.key].scores)

    def has_label(self, label: Any) -> Array:
        """Return 1 where a row's outcome is the label, 0 where it is another, and else NaN."""
        return indicator(self.outcomes, self.target_domain, self.view(label).label)

    def decide(self, rule: CutOff) -> tuple[float, pd.DataFrame]:
        """Return what `ScoreMoves.decide` does, for the rule's label."""
        view = self.view(rule.goal.label)
        return self.moves[view.key].decide(rule, self.weights, view)

    def share_selected(self, rule: CutOff) -> float:
        """Return the share of people whom a cut-off selects."""
        view = self.view(rule.goal.label)
        moves = self.moves[view.key]
        _, selects = moves.cut(rule, self.weights, view)
        return float(np.average(selects(moves.scores), weights=self.weights))

    def chances(self, rule: CutOff, rows: pd.DataFrame) -> Chances:
        """Return each person's own chance of the other decision, from what `decide` gave."""
        values = np.where(self.audited, rows["would_gain"] + rows["would_lose"], np.nan)
        # The error of independent draws is an upper bound for stratified ones.
        found = Chances(values, np.sqrt(values * (1 - values) / self.n_draws))
        if self.redrawn is None:
            return found
        view = self.view(rule.goal.label)
        _, selects = self.moves[view.key].cut(rule, self.weights, view)
        return self.redrawn(view.key, selects, rows["selected"].to_numpy(), found)

    def direction(self, goal: Goal) -> Direction:
        """Return whom a label's score favours: by default the last of two, or the most biased."""
        if goal.label is None and self.labels is not None:
            most_biased = max(self.labels, key=lambda each: np.ptp(self.mean_changes[each]))
            label = sort_labels(self.labels)[-1] if len(self.labels) <= 2 else most_biased
            view = self._view_of_column(label)
        else:
            view = self.view(goal.label)
        gains = goal.sign * view.sign * self.mean_changes[view.key]  # (n_settings,)
        bias = float(np.ptp(gains))
        if bias <= 1e-12:
            return Direction(bias, favours=None, label=view.label)
        return Direction(
            rank_bias=bias,
            favours=self.settings[gains.argmax()],
            label=view.label,
            least_favoured=self.settings[gains.argmin()],
            irrelevant=tuple(name for name in self.protected if self._is_irrelevant(name, gains)),
        )

    def _is_irrelevant(self, name: str, gains: Array) -> bool:
        """Return whether settings that differ only in one variable have the same gain."""
        if not isinstance(self.settings[0], dict):
            return False
        others = [repr(setting | {name: None}) for setting in self.settings]
        return bool(pd.Series(gains).groupby(others).agg(np.ptp).max() <= 1e-12)


def check_cut_off(
    top: Any, threshold: Any, goal: Goal, own: CutOff | None = None, own_top: float | None = None
) -> CutOff:
    """Return how people are selected: by default as a rule or a score says, or the top quarter."""
    if top is None and threshold is None and own is not None:
        if own.goal != goal:
            raise FairPoolError(
                "The rule's cut-off holds for its own label and direction only. Leave out label= "
                "and higher_is_better=, or give another cut-off with top= or threshold=."
            )
        return own
    if top is not None and threshold is not None:
        raise FairPoolError("top= and threshold= both set the cut-off. Give one of them.")
    if threshold is not None:
        if not (isinstance(threshold, Real) and math.isfinite(threshold)):
            raise FairPoolError(f"threshold={threshold!r} is not usable. Give a score.")
        return CutOff(top=None, threshold=float(threshold), goal=goal)
    share = (own_top or 0.25) if top is None else float(top) if isinstance(top, Real) else math.nan
    if not (0 < share < 1 or (share >= 2 and share.is_integer())):
        raise FairPoolError(
            f"top={top!r} is not usable. Give a share between 0 and 1, such as 0.25, or a whole "
            "number of people from 2."
        )
    return CutOff(top=share, threshold=None, goal=goal)
