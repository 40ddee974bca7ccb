"""All that a rule is besides its pool, and how reference rows set it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import Caveat, FairPoolError
from ..evidence.decisions import CutOff, ScoreMoves
from ..evidence.goal import Goal, View
from ..evidence.labelled import spread_sample
from ..evidence.thresholds import CHECKING
from ..runtime.arrays import Array
from ..scores.pool_caveats import strong_proxies
from ..tables.row_weights import read_population_weight
from .drift import Profile
from .intake import Batch, Intake
from .reasons import just_passed

# A loaded pool scores to this precision. A score so near the cut-off reaches it.
_ROUNDING = 1e-10
#: Points that are this near the cut-off's, and selected, are shown as the cut-off's.
POINTS_ROUNDING = 1e-6
#: The saved format in which a new rule is written.
FORMAT = 4
_MAX_EXPLAINED = 200


@dataclass(frozen=True, eq=False)
class RuleTerms:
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
    #: Whether Shapley values come from `SampledContributions`.
    samples_orders: bool
    #: The column that weighed the reference rows, and so weighs a batch that has it.
    weight_column: str | None
    #: The saved format. A rule stays in its own, which fixes how its fingerprint is made.
    format: int

    @property
    def sign(self) -> int:
        """The factor that makes the better of two scores the higher."""
        return 1 if self.higher_is_better else -1

    def selects(self, scores: Array) -> Array:
        """Return which scores reach the cut-off."""
        return np.asarray(self.sign * (scores - self.cut_off) >= -self.slack)


def slack_at(cut_off: float, typical_score: float) -> float:
    """Return how far on the wrong side of a cut-off a score may be, by rounding."""
    return _ROUNDING * (abs(cut_off) + typical_score / 100)


def terms_from(
    intake: Intake, reference: pd.DataFrame, rule: CutOff, population_weight: Any
) -> tuple[RuleTerms, list[Caveat], list[Caveat]]:
    """Return the terms that some reference rows give, their caveats, and those of the rows."""
    weights, of_rows = read_population_weight(population_weight, reference)
    reference = reference if weights.all() else reference[weights > 0]
    weights = weights[weights > 0]
    caveats = _check_size(len(reference))
    batch = intake.read(reference)
    scores, of_scoring = intake.scores(batch)
    # Sorted by their cells, the same rows in another order give the same sums and samples.
    order = np.lexsort([weights, *batch.codes.values(), scores])
    batch, scores, weights = batch.take(order), scores[order], weights[order]

    cut_off, _ = ScoreMoves(scores).cut(rule, weights, View(intake.label, key=None))
    slack = slack_at(cut_off, float(np.quantile(np.abs(scores), 0.9, method="higher")))
    merits = rule.goal.sign * scores
    selected = merits >= rule.goal.sign * cut_off - slack
    share_selected = float(np.average(selected, weights=weights))
    caveats += _share_caveats(rule, share_selected, weights.sum())
    passed = just_passed(merits, selected, weights)
    cut_off_points = None
    spread = float(np.ptp(scores)) or 1.0
    if intake.scorecard is None:
        benchmarks, of_reasons = _mean_contributions(intake, batch.take(passed), weights[passed])
        caveats += of_reasons
    else:
        points = intake.scorecard.points(batch.codes, len(scores))
        benchmarks = np.average(points[passed].T, axis=1, weights=weights[passed])
        spread = 100.0
        cut_off_points = intake.scorecard.points_at(cut_off, scores, points.sum(axis=1), slack)
    profiles = [
        Profile.of(codes, intake.domains[name].size, weights) for name, codes in batch.codes.items()
    ]
    terms = RuleTerms(
        label=intake.label,
        higher_is_better=rule.goal.sign > 0,
        features=intake.features,
        cut_off=cut_off,
        slack=slack,
        cut_off_points=cut_off_points,
        benchmarks=benchmarks,
        spread=spread,
        profiles=(*profiles, Profile.of(scores, 0, weights)),
        share_selected=share_selected,
        samples_orders=intake.needs_sampling,
        weight_column=population_weight if isinstance(population_weight, str) else None,
        format=FORMAT,
    )
    return terms, [*caveats, *standing_caveats(intake, terms)], [*of_rows, *of_scoring]


def check_goal(label: Any, higher_is_better: Any) -> Goal:
    """Return a rule's goal, which must say which way is good."""
    if higher_is_better is None:
        raise FairPoolError("higher_is_better=None is not usable in a rule. Give True or False.")
    return Goal().but(label, higher_is_better)


def _check_size(n_rows: int) -> list[Caveat]:
    if n_rows < CHECKING.min_batch_rows:
        raise FairPoolError(
            f"{n_rows} reference rows are too few to set a cut-off on, or to compare a batch with. "
            f"Give at least {CHECKING.min_batch_rows}, and better a thousand."
        )
    statement = (
        f"the rule rests on only {n_rows} reference rows, so its share and its reasons are partly "
        "luck, and it will notice only gross drift"
    )
    caveat = Caveat("few reference rows", statement, "Give several hundred.")
    return [caveat] if n_rows < CHECKING.ample_reference_rows else []


def _share_caveats(rule: CutOff, share: float, n_people: float) -> Iterator[Caveat]:
    wanted = None if rule.top is None else rule.n_selected(n_people) / n_people
    if not share or (share >= CHECKING.nearly_all and share > (wanted or 0) + 1e-9) or share == 1:
        whom = "nobody" if not share else "everybody" if share == 1 else "nearly everybody"
        remedy = "Too many scores tie: use a score that reads more."
        yield Caveat(
            "extreme cut-off",
            f"the cut-off selects {whom} among the reference rows",
            "Give one within the scores' range." if wanted is None else remedy,
        )
    elif wanted is not None and abs(share - wanted) > CHECKING.max_share_difference:
        yield Caveat(
            "ties at cut-off",
            f"because of ties, the cut-off selects {share:.0%} of the reference rows, not "
            f"{wanted:.0%}",
            "Equal scores get equal decisions, so use a score that reads more.",
        )


def _mean_contributions(
    intake: Intake, batch: Batch, weights: Array
) -> tuple[Array | None, list[Caveat]]:
    """Return some rows' mean Shapley values; or None and a caveat, if the pool cannot give any."""
    rows = spread_sample(len(weights), _MAX_EXPLAINED)
    try:
        return intake.mean_contributions(batch.table.iloc[rows], weights[rows]), []
    except FairPoolError as error:
        statement = "the rule will give no reasons, since its scores cannot be explained"
        return None, [Caveat.of_refusal("no reasons", statement, error)]


def standing_caveats(intake: Intake, terms: RuleTerms) -> Iterator[Caveat]:
    """Yield the caveats that need no reference rows, and so hold for a loaded rule too."""
    state = intake.state
    goal = Goal(terms.label, terms.higher_is_better)
    yield from state.stated.other_decision(terms.share_selected, goal)
    latents = set(terms.features) & state.panel.latent
    yield from strong_proxies(state, latents.intersection(state.structure.proxies))
    if intake.scorecard is not None:
        card = intake.scorecard.table()
        merits = terms.sign * card["points"]
        is_blank = card["value"].isna()
        best = merits[~is_blank].groupby(card["feature"]).max()
        if len(rewarded := card["feature"][is_blank & (merits > card["feature"].map(best) + 1e-6)]):
            yield Caveat(
                "rewarded blank",
                "leaving {} empty does better on the scorecard than any value, so applicants gain "
                "by withholding it",
                "Fill those cells in before learning, or review the decisions whose n_missing is "
                "not 0.",
                list(rewarded),
            )
    protected = [name for name in terms.features if name in state.panel.protected]
    if protected and terms.benchmarks is not None:
        yield Caveat(
            "protected reason",
            "the score reads the protected {}, so a refused person may be given that as a reason",
            "If that must not happen, use a score that does not read it.",
            protected,
        )
