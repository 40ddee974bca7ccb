"""Groups' selection rates under a score: as they are, and in a smooth form for the search.

The search fits the smooth rates of two thirds of the rows, and so also fits their luck. A limit is
therefore met only if it holds on the last third, and on all rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import expit

from ...errors import Caveat, FairPoolError, listing
from ...evidence.comparison import ties_at_cut_off
from ...evidence.decisions import CutOff
from ...evidence.goal import Goal
from ...evidence.groups import ProtectedColumn
from ...evidence.impact import TAIL, effective_size, lower_end
from ...evidence.labelled import People
from ...evidence.thresholds import CHECKING
from ...runtime.arrays import Array
from ...tables.columns import match_columns, require_columns
from ...tables.domains import Domain
from .options import LearningOptions
from .thresholds import LEARNING


class ImpactRatios(NamedTuple):
    """What a score reaches. Arrays have an entry for each ordered pair of a variable's groups."""

    ratios: Array
    #: Their lower ends if a confidence was asked for, or else the ratios again.
    counted: Array
    share_selected: float


class _Group(NamedTuple):
    variable: str
    value: Any
    #: The positions of its rows.
    rows: Array


class SelectionRates:
    """Some people in a random order, and their groups."""

    def __init__(
        self,
        people: People,
        protected: Mapping[str, Domain],
        labels: Domain,
        options: LearningOptions,
    ) -> None:
        selection = options.selection
        assert selection.min_impact_ratio is not None
        self.people = people
        self.least = selection.min_impact_ratio
        self._confidence = options.confidence and options.confidence.level
        goal = Goal(options.constraints.label, selection.higher_is_better)
        self._cut_off = CutOff(selection.top, None, goal)
        is_plain = set(labels.labels or ()) <= {0, 1}
        self._is_label_assumed = not (options.constraints.label_is_named or is_plain)
        self._column = labels.column_of(goal.label)
        #: The factor that makes the better of two logits the higher.
        self.sign = goal.sign * options.constraints.sign(labels)
        self._n_held_out = len(people.table) // 3
        #: The rows whose smooth rates are fitted.
        self.fitted = slice(self._n_held_out, self._n_held_out + CHECKING.max_rows)

        groups = list(_groups_in(people.table, protected, selection.bands or {}))
        self._groups = [each for each in groups if len(each.rows) >= CHECKING.min_rows_to_count]
        self._too_small = [each for each in groups if len(each.rows) < CHECKING.min_rows_to_count]
        variables = np.array([each.variable for each in self._groups], dtype=object)
        for name in protected:
            if np.count_nonzero(variables == name) < 2:
                raise FairPoolError(
                    f"min_impact_ratio= compares groups, but {name!r} has no two with "
                    f"{CHECKING.min_rows_to_count} rows each. Give more rows, merge its labels, "
                    "or choose other bands=."
                )
        is_pair = (variables[:, None] == variables) & ~np.eye(len(variables), dtype=bool)
        self._first, self._second = np.nonzero(is_pair)
        members = np.zeros((len(self._groups), len(people.table)))
        for line, group in zip(members, self._groups, strict=True):
            line[group.rows] = people.population[group.rows]
        members = members[:, self.fitted]
        #: By group and fitted row, that row's share of the group.
        self._members = members / np.maximum(members.sum(axis=1, keepdims=True), 1e-300)

    def measure(self, predictions: Array) -> ImpactRatios:
        """Return the ratios under the people's predictions, or under their one logit."""
        if predictions.shape[1] > 1:
            scores = predictions[:, self._column]
        else:
            scores = self.sign * self._cut_off.goal.sign * predictions[:, 0]
        weights = self.people.population
        selected = self._cut_off.selects(scores, weights).astype(float)
        tail = 1 - (self._confidence or 0.5)
        held_out = self._ratios(selected, self._n_held_out, tail)
        # On all rows, the interval is also that which an audit shows.
        ratios, lows = np.fmin(held_out, self._ratios(selected, len(selected), min(tail, TAIL)))
        counted = np.fmin(lows, ratios) if self._confidence else ratios
        return ImpactRatios(ratios, counted, float(np.average(selected, weights=weights)))

    def is_met(self, found: ImpactRatios) -> bool:
        """Return whether the limit holds. To select far more people does not meet it."""
        return bool(found.counted.min() >= self.least) and self.is_selective(found)

    def is_selective(self, found: ImpactRatios) -> bool:
        """Return whether, despite ties, about the share that was asked for is selected."""
        shift = abs(found.share_selected - (self._cut_off.top or 0))
        is_everyone = found.share_selected >= CHECKING.nearly_all
        return shift <= CHECKING.max_share_shift_for_ratio and not is_everyone

    def _ratios(self, selected: Array, n_rows: int, tail: float) -> Array:
        """Return the ratios among the first rows, and their lower ends. Small groups get NaN."""
        rates, sizes = np.full((2, len(self._groups)), np.nan)
        for number, group in enumerate(self._groups):
            if len(rows := group.rows[group.rows < n_rows]) >= CHECKING.min_rows_to_count:
                weights = self.people.population[rows]
                rates[number] = np.average(selected[rows], weights=weights)
                sizes[number] = effective_size(selected[rows], weights)
        first, second = self._first, self._second
        lows = lower_end(rates[first], sizes[first], rates[second], sizes[second], tail)
        # Nobody is selected less often than a group of which nobody is.
        is_empty = rates[second] == 0
        ratios = rates[first] / np.where(is_empty, 1, rates[second])
        return np.where(is_empty, 1, [ratios, np.where(np.isnan(ratios), np.nan, lows)])

    def smooth_log_ratios(self, merits: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Return the pairs' log ratios under a logistic cut-off on the fitted rows' merits.

        The function that comes with them gives the merits' gradient in a weighted sum of those.
        """
        shares = self.people.population[self.fitted] / self.people.population[self.fitted].sum()
        centred = merits - shares @ merits
        width = LEARNING.cut_off_width * (np.sqrt(shares @ centred**2) + 1e-9)
        scaled = centred / width
        top = self._cut_off.top
        ends = scaled.min() - 30, scaled.max() + 30
        cut = optimize.brentq(lambda x: shares @ expit(scaled - x) - top, *ends)
        selected = expit(scaled - cut)
        rates = self._members @ selected + 1e-6

        def gradient(of_pairs: Array) -> Array:
            by_log_rate = np.bincount(self._first, of_pairs, len(rates))
            by_log_rate -= np.bincount(self._second, of_pairs, len(rates))
            slopes = selected * (1 - selected)
            by_scaled = (by_log_rate / rates) @ self._members * slopes
            # The cut-off moves to keep the share selected, and the scale follows the spread.
            by_scaled -= by_scaled.sum() * shares * slopes / (shares @ slopes + 1e-300)
            through_width = LEARNING.cut_off_width**2 * shares * scaled * (by_scaled @ scaled)
            return np.asarray((by_scaled - through_width) / width)

        return np.log(rates[self._first] / rates[self._second]), gradient

    def least_served(self, found: ImpactRatios) -> str:
        """Name the group with the least ratio."""
        return _name_of(self._groups[self._first[found.counted.argmin()]])

    def caveats(self, found: ImpactRatios) -> Iterator[Caveat]:
        """Yield the caveats on whom, and what share, the limit covers."""
        if self._is_label_assumed:
            goal = self._cut_off.goal
            end = "highest" if goal.sign > 0 else "lowest"
            statement = f"the impact ratio selects by the {end} probabilities of {goal.label!r}"
            yield Caveat("assumed label", statement)
        if self._too_small:
            yield Caveat(
                "unlimited groups",
                f"the limit on the impact ratio leaves out groups of {{}} that have under "
                f"{CHECKING.min_rows_to_count} rows",
                "Give more rows, merge labels, or choose other bands=.",
                _variables_of(self._too_small),
                detail=f"Those are {listing(map(_name_of, self._too_small), 6)}.",
                is_private=True,
            )
        least = CHECKING.min_rows_to_count
        if few := [x for x in self._groups if np.count_nonzero(x.rows < self._n_held_out) < least]:
            yield Caveat(
                "in-sample ratio",
                "some groups of {} are too small to hold rows out, so their impact ratio on new "
                "people may be well under the limit",
                "Audit new rows before you rely on it.",
                _variables_of(few),
            )
        for tie in ties_at_cut_off(self._cut_off, found.share_selected, self.people.population):
            statement = f"the impact ratio is that of another share: {tie.statement}"
            yield Caveat("tied selection", statement, "Check that this share will do.")


def _groups_in(
    table: pd.DataFrame, protected: Mapping[str, Domain], bands: Mapping[str, Sequence[float]]
) -> Iterator[_Group]:
    columns = match_columns(table.columns, list(protected))
    refusal = "The data has no column for {names}, whose groups min_impact_ratio= compares.{hint}"
    require_columns(table, list(protected), columns, f"{refusal} Add it.")
    for name, domain in protected.items():
        groups = ProtectedColumn(domain, table[columns[name]]).groups(bands.get(name, ()))
        for code in np.unique(groups.codes[groups.codes >= 0]):
            yield _Group(name, groups.categories[code], np.flatnonzero(groups.codes == code))


def _name_of(group: _Group) -> str:
    return f"{group.variable} = {group.value}"


def _variables_of(groups: Sequence[_Group]) -> list[str]:
    return list(dict.fromkeys(group.variable for group in groups))
