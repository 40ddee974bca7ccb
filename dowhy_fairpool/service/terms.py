"""All that a rule is besides its pool, and how reference rows set it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import FairPoolError, listing, warn
from ..evidence.decisions import NEARLY_ALL, CutOff, ScoreMoves
from ..evidence.goal import Goal, View
from ..evidence.labelled import spread_sample
from ..runtime.arrays import Array
from ..scores.state import PoolState
from .drift import Profile
from .intake import Batch, Intake
from .reasons import just_passed

_LEAST_ROWS = 20
_ENOUGH_ROWS = 100
# A loaded pool scores to this precision. A score so near the cut-off reaches it.
_ROUNDING = 1e-10
# Ties that move the share selected by more than this are warned of.
_NEAR_THE_SHARE = 0.05
_MOST_EXPLAINED = 200


@dataclass(frozen=True, eq=False)
class Terms:
    """The cut-off, and summaries of the reference rows. No row is kept."""

    label: Any
    higher_is_better: bool
    features: tuple[str, ...]
    cut_off: float
    #: How far on the wrong side of the cut-off a score may be, by rounding.
    slack: float
    cut_off_points: float | None
    #: Each feature's mean contribution among those who just passed; None if there are no reasons.
    benchmarks: Array | None
    #: The size of the differences between people's contributions.
    spread: float
    #: One for each feature, and then the score's.
    profiles: tuple[Profile, ...]
    share_selected: float

    @property
    def sign(self) -> int:
        """The factor that makes the better of two scores the higher."""
        return 1 if self.higher_is_better else -1

    def selects(self, scores: Array) -> Array:
        """Return which scores reach the cut-off."""
        return np.asarray(self.sign * (scores - self.cut_off) >= -self.slack)

    def as_part(self) -> dict[str, Any]:
        """Return the terms as a saved file holds them."""
        return vars(self) | {"profiles": [tuple(each) for each in self.profiles]}

    @classmethod
    def from_part(cls, part: Mapping[str, Any]) -> Terms:
        """Return the terms in a saved file."""
        return cls(**{**part, "profiles": tuple(Profile(*each) for each in part["profiles"])})


def terms_from(intake: Intake, reference: pd.DataFrame, rule: CutOff) -> Terms:
    """Return the terms that some reference rows give."""
    _check_size(len(reference))
    batch = intake.read(reference)
    scores = intake.scores(batch)
    cut_off, _ = ScoreMoves(scores).decide(rule, np.ones(len(scores)), View(intake.label, key=None))
    typical = float(np.quantile(np.abs(scores), 0.9, method="higher"))
    slack = _ROUNDING * (abs(cut_off) + typical / 100)
    merits = rule.goal.sign * scores
    selected = merits >= rule.goal.sign * cut_off - slack
    _warn_of_the_share(rule, selected)

    passed = just_passed(merits, selected)
    cut_off_points = None
    spread = float(np.ptp(scores)) or 1.0
    if intake.scorecard is None:
        benchmarks = _mean_contributions(intake, batch, passed, scores)
    else:
        points = intake.scorecard.points(batch.codes, len(scores))
        benchmarks = points[passed].mean(axis=0)
        spread = 100.0
        _warn_of_rewarded_blanks(intake.scorecard.table(), rule.goal.sign)
        cut_off_points = intake.scorecard.points_at(cut_off, scores, points.sum(axis=1))
    if intake.features and benchmarks is not None:
        _warn_of_protected_reasons(intake.state, intake.features)
    profiles = [Profile.of(codes, intake.domains[name].size) for name, codes in batch.codes.items()]
    return Terms(
        label=intake.label,
        higher_is_better=rule.goal.sign > 0,
        features=intake.features,
        cut_off=cut_off,
        slack=slack,
        cut_off_points=cut_off_points,
        benchmarks=benchmarks,
        spread=spread,
        profiles=(*profiles, Profile.of(scores, n_labels=0)),
        share_selected=float(selected.mean()),
    )


def check_goal(label: Any, higher_is_better: Any) -> Goal:
    """Return a rule's goal, which must say which way is good."""
    if higher_is_better is None:
        raise FairPoolError("higher_is_better=None is not usable in a rule. Give True or False.")
    return Goal().but(label, higher_is_better)


def _check_size(n_rows: int) -> None:
    if n_rows < _LEAST_ROWS:
        raise FairPoolError(
            f"{n_rows} reference rows are too few to set a cut-off on, or to compare a batch with. "
            f"Give at least {_LEAST_ROWS}, and better a thousand."
        )
    if n_rows < _ENOUGH_ROWS:
        warn(
            f"The rule rests on only {n_rows} reference rows, so its share and its reasons are "
            "partly luck, and it will notice only gross drift. Give several hundred."
        )


def _warn_of_the_share(rule: CutOff, selected: Array) -> None:
    share = float(selected.mean())
    wanted = None if rule.top is None else rule.n_selected(len(selected)) / len(selected)
    if not share or (share >= NEARLY_ALL and share > (wanted or 0) + 1e-9) or share == 1:
        whom = "nobody" if not share else "everybody" if share == 1 else "nearly everybody"
        remedy = "Give one within the scores' range" if wanted is None else "Too many scores tie"
        warn(f"The cut-off selects {whom} among the reference rows. {remedy}.")
    elif wanted is not None and abs(share - wanted) > _NEAR_THE_SHARE:
        warn(
            f"Because of ties, the cut-off selects {share:.0%} of the reference rows, not "
            f"{wanted:.0%}. Equal scores get equal decisions. Use a score that reads more."
        )


def _mean_contributions(intake: Intake, batch: Batch, rows: Array, scores: Array) -> Array | None:
    """Return some rows' mean Shapley values, or None if the pool cannot give any."""
    # Sorted by their cells, the same rows in another order give the same sample.
    rows = rows[np.lexsort([*(codes[rows] for codes in batch.codes.values()), scores[rows]])]
    people = batch.table.iloc[rows[spread_sample(len(rows), _MOST_EXPLAINED)]]
    try:
        return np.asarray(intake.contributions(people).mean(axis=0))
    except FairPoolError as error:
        warn(f"The rule will give no reasons, since its scores cannot be explained. {error}")
        return None


def _warn_of_rewarded_blanks(card: pd.DataFrame, sign: int) -> None:
    merits = sign * card["points"]
    is_blank = card["value"].isna()
    best = merits[~is_blank].groupby(card["feature"]).max()
    rewarded = card["feature"][is_blank & (merits > card["feature"].map(best) + 1e-6)]
    if len(rewarded):
        warn(
            f"Leaving {listing(map(repr, rewarded))} empty does better on the scorecard than any "
            "value, so applicants gain by withholding it. Fill those cells in before learning, or "
            "review the decisions whose n_missing is not 0."
        )


def _warn_of_protected_reasons(state: PoolState, features: tuple[str, ...]) -> None:
    if read := [name for name in features if name in state.panel.protected]:
        warn(
            f"The score reads the protected {listing(map(repr, read))}, so a refused person may be "
            "given that as a reason. If that must not happen, use a score that does not read it."
        )
