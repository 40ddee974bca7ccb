"""Who would fall on the other side of a cut-off."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..counterfactuals.twins import Twins
from ..errors import FairPoolError, listing
from ..runtime.arrays import Array, distinct_rows
from ..tables.domains import Domain, plain, sort_labels
from ..tables.spelling import ColumnWriter
from .ranks import Percentiles

_MOST_GROUPS = 10
#: A cut-off that selects this share of people decides next to nothing.
NEARLY_ALL = 0.99


class CutOff(NamedTuple):
    """Whom to select by a label's score: the `top` share or number, or all from a `threshold`."""

    top: float | None
    threshold: float | None
    label: Any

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


class Direction(NamedTuple):
    """How far the most favoured protected setting ranks above the least, and for which label."""

    rank_bias: float
    favours: Any
    label: Any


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

    def decide(self, rule: CutOff, weights: Array, sign: int) -> tuple[float, pd.DataFrame]:
        """Return the cut-off, and each row's decision and chance of the other one.

        With `sign` -1, the score is 1 less the recorded one: that of the other of two labels.
        """
        offset = (1 - sign) / 2
        scores = sign * self.scores
        slack = Percentiles(scores).slack
        if rule.threshold is None:
            cut = _last_selected(scores, weights, rule.n_selected(weights.sum()), slack)
        else:
            cut = rule.threshold - offset
        least = cut - slack(cut)
        selected = scores >= least
        flips = np.zeros(len(scores))
        for moves in (*self.rises, *self.falls):
            is_twin_selected = sign * moves.scores >= least
            crosses = is_twin_selected != selected[moves.rows].repeat(moves.counts)
            flips[moves.rows] += moves.probability(crosses)
        flips = np.minimum(flips, 1)
        table = pd.DataFrame(
            {"selected": selected, "would_gain": flips * ~selected, "would_lose": flips * selected}
        )
        return float(cut + offset if rule.threshold is None else rule.threshold), table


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
    """Return the least selected score. Ties are selected alike, unless that is nearly everyone."""
    counted = weights > 0
    order = np.argsort(-scores[counted], kind="stable")
    ordered = scores[counted][order]  # from the highest
    people_so_far = np.cumsum(weights[counted][order])
    last = int(np.searchsorted(people_so_far, n_people * (1 - 1e-12)))
    cut = ordered[min(last, len(order) - 1)]
    is_above = ordered > cut + slack(cut)
    n_with_ties = people_so_far[ordered >= cut - slack(cut)][-1]
    ties_take_everyone = n_with_ties >= NEARLY_ALL * people_so_far[-1] > n_people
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
    groups: Mapping[str, pd.Categorical[Any]]
    #: The protected settings, and by label the mean change of percentile under each.
    settings: list[Any]
    mean_changes: Mapping[Any, Array]

    def decide(self, rule: CutOff) -> tuple[float, pd.DataFrame]:
        """Return what `ScoreMoves.decide` does, for the rule's label."""
        label = choose_label(self.labels, rule.label)
        if label in self.moves:
            return self.moves[label].decide(rule, self.weights, sign=1)
        return next(iter(self.moves.values())).decide(rule, self.weights, sign=-1)

    def direction(self, label: Any = None) -> Direction:
        """Return whom a label's score favours: by default the last of two, or the most biased."""
        if label is not None or self.labels is None:
            label = choose_label(self.labels, label)
        elif len(self.labels) <= 2:
            label = sort_labels(self.labels)[-1]
        else:
            label = max(self.labels, key=lambda each: np.ptp(self.mean_changes[each]))
        changes = self.mean_changes[label]
        bias = float(np.ptp(changes))
        return Direction(bias, self.settings[changes.argmax()] if bias > 1e-12 else None, label)


def choose_label(labels: Sequence[Any] | None, label: Any) -> Any:
    """Return the label whose probability is the score. Of 0 and 1 it need not be named."""
    if labels is None:
        if label is not None:
            raise FairPoolError(
                f"label={label!r} was given, but the score is a number. Leave it out."
            )
        return None
    if label is None and not set(labels) <= {0, 1}:
        raise FairPoolError(
            f"Say which label's probability is the score: label= one of "
            f"{listing(map(repr, labels))}."
        )
    domain = Domain(tuple(labels))
    if not (place := domain.position(1 if label is None else plain(label))) >= 0:
        raise FairPoolError(f"In label=, {domain.complaint(1 if label is None else label)}")
    return labels[int(place)]


def check_cut_off(top: Any, threshold: Any, label: Any = None) -> CutOff:
    """Return the rule that selects people: the top quarter, if neither option is given."""
    if top is not None and threshold is not None:
        raise FairPoolError("top= and threshold= both set the cut-off. Give one of them.")
    if threshold is not None:
        if not (isinstance(threshold, Real) and math.isfinite(threshold)):
            raise FairPoolError(f"threshold={threshold!r} is not usable. Give a score.")
        return CutOff(top=None, threshold=float(threshold), label=label)
    share = 0.25 if top is None else float(top) if isinstance(top, Real) else math.nan
    if not (0 < share < 1 or (share >= 2 and share.is_integer())):
        raise FairPoolError(
            f"top={top!r} is not usable. Give a share between 0 and 1, such as 0.25, or a whole "
            "number of people from 2."
        )
    return CutOff(top=share, threshold=None, label=label)


def protected_groups(domain: Domain, column: pd.Series[Any]) -> pd.Categorical[Any]:
    """Return each row's label or number. Many numbers are put into quarters."""
    codes = domain.encode(column)
    codes = np.where(domain.lacking(codes), np.nan, codes)
    if domain.labels is None and len(np.unique(codes[~np.isnan(codes)])) > _MOST_GROUPS:
        quarters = np.nanquantile(codes, [0.25, 0.5, 0.75], method="lower")
        places = np.where(np.isnan(codes), np.nan, np.searchsorted(quarters, codes))
        ends = pd.Series(codes).groupby(places).agg(["min", "max"])
        names = [f"{low:.10g} to {high:.10g}" for low, high in ends.to_numpy()]
        return pd.Categorical.from_codes(pd.factorize(places, sort=True)[0], pd.Index(names))
    places, values = pd.factorize(codes, sort=True)
    return pd.Categorical.from_codes(
        places, pd.Index(ColumnWriter(domain, column).write(values).tolist())
    )
