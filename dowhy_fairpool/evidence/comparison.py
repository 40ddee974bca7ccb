"""Set scores side by side, on the same people and the same twins."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..counterfactuals.worlds import Worlds
from ..errors import (
    Caveat,
    FairPoolError,
    gathering_caveats,
    no_warnings,
    notes_among,
    prefixed,
    tell,
    warning_once,
)
from ..models.expert import shared_domain
from ..runtime.arrays import Array
from ..runtime.memo import caching_means
from ..tables.columns import check_table
from ..tables.row_weights import check_population_weight
from .accuracy import Accuracy, judged
from .auditor import AuditOptions, Auditor
from .decisions import CutOff, WorldDecisions
from .goal import choose_label
from .groups import Bands
from .impact import FOUR_FIFTHS, LEAST_TO_COUNT, LEAST_TO_SHOW
from .predictors import Predictor
from .result import Audit

THIS_POOL = "this pool"
_COLUMNS = [
    *("accuracy", "metric", "accuracy_difference_error", "rank_gap", "flip_rate"),
    *("selected_flip_rate", "least_impact_ratio", "changed", "accuracy_difference", "selected"),
    *("least_impact_ratio_low", "least_impact_ratio_high"),
    *("rank_gap_all_paths", "flip_rate_all_paths", "reads", "note"),
]
# Ties that move the share selected by more than this make two scores hard to compare.
_ALIKE_SELECTED = 0.02
_ALIKE_AT_A_THRESHOLD = 0.05
_ROWS_TO_TRY = 1_000


class Audited(NamedTuple):
    """A score's audit, and the table's columns that it reads."""

    audit: Audit
    reads: list[Any]


class Comparison(NamedTuple):
    """The table of `FairPool.compare`, and by score the caveats that its notes are made from."""

    table: pd.DataFrame
    caveats: dict[str, list[Caveat]]


def compare_scores(
    own: Any,
    others: Any,
    worlds: Worlds,
    data: pd.DataFrame,
    *,
    rule: CutOff,
    bands: Any,
    population_weight: Any,
) -> pd.DataFrame:
    """Return the result of `FairPool.compare`."""
    if not len(check_table(data)):
        raise FairPoolError("The table has no rows to compare scores on. Give some.")
    choose_label(shared_domain(worlds.experts, worlds.panel.target).labels, rule.goal.label)
    weights = check_population_weight(population_weight, data)
    options = AuditOptions(data, weights, skip="all", goal=rule.goal)
    with caching_means(), warning_once():
        audits = audit_each({THIS_POOL: own} | check_scores(others, THIS_POOL), worlds, options)
        return comparison_of(audits, rule, audits[THIS_POOL].audit._checked_bands(bands)).table


def check_scores(scores: Any, taken: str) -> dict[str, Any]:
    """Return the scores to compare with, by name, or refuse them."""
    if not isinstance(scores, Mapping):
        raise FairPoolError(
            f"The scores to compare must be named, and a {type(scores).__name__} has no names. "
            "Give a dict such as {'today': model}."
        )
    if taken in scores:
        raise FairPoolError(f"The name {taken!r} is that of the first line. Choose another.")
    return dict(scores)


def audit_each(
    scores: Mapping[str, Any], worlds: Worlds, options: AuditOptions
) -> dict[str, Audited]:
    """Audit some scores on a table. Twins depend on worlds and rows alone, so all share them."""
    assert options.data is not None
    predictors = {}
    reads = {}
    # A score that cannot be run is refused before any time is spent on the others.
    for name, score in scores.items():
        with prefixed(f"The score {name!r}"), no_warnings():
            predictors[name] = Predictor(score)
            predictors[name](options.data.iloc[:_ROWS_TO_TRY])
            reads[name] = predictors[name].columns_read(options.data, list(options.data.columns))
    audits = {}
    for name, predict in predictors.items():
        with prefixed(f"The score {name!r}"):
            audits[name] = Audited(Auditor(predict, worlds, options).run(), reads[name])
    return audits


def comparison_of(
    audits: Mapping[str, Audited], rule: CutOff, bands: Bands, *, is_own_cut_off: bool = False
) -> Comparison:
    """Return a line for each audit of one table. The first is the one to compare with.

    The others are cut at the share that it selects if ties make that another than was asked for,
    or if the threshold `is_own_cut_off`: one that was set on the first score's own scale.
    """
    lines = {}
    caveats = {}
    first: tuple[Accuracy, Array] | None = None
    for name, (audit, reads) in audits.items():
        with prefixed(f"The score {name!r}"), gathering_caveats() as own:
            world = _any_world(audit)
            label = world.view(rule.goal.label).label
            outcomes = world.has_label(label) if world.target_domain.size else world.outcomes
            accuracy = judged(outcomes, world.scores(label), world.weights, label)
            selected = world.decide(rule)[1]["selected"].to_numpy()
            first = first or (accuracy, selected)
            difference = accuracy.minus(first[0])
            share = float(np.average(selected, weights=world.weights))
            is_off = _is_off_by_ties(rule, share, world.weights)
            if rule.threshold is not None:
                _doubt_unequal_shares(share, float(np.average(first[1], weights=world.weights)))
            lines[name] = _fairness(audit, rule, bands) | {
                "accuracy": accuracy.value,
                "metric": "AUC" if world.target_domain.size else "R²",
                "accuracy_difference": difference.value,
                "accuracy_difference_error": difference.error,
                "selected": share,
                "reads": reads,
                "changed": np.average(selected != first[1], weights=world.weights),
            }
        if (is_off or is_own_cut_off) and len(lines) == 1 and 0 < share < 1:
            rule = rule._replace(top=share, threshold=None)
        caveats[name] = [*audit._caveats, *own]
        lines[name]["note"] = "; ".join(notes_among(caveats[name], list(audit.summary.index)))
    table = pd.DataFrame(list(lines.values()), pd.Index(list(lines), name="score"), _COLUMNS)
    return Comparison(table, caveats)


def least_served(groups: pd.DataFrame) -> pd.Series[Any] | None:
    """Return the line with the least impact ratio, of the known groups whose ratio is not luck."""
    is_known = ~groups.index.to_frame().isna().any(axis=1).to_numpy()
    groups = groups[is_known].dropna(subset="impact_ratio_low")
    is_large = groups["n_rows"] >= LEAST_TO_COUNT
    is_clear = (groups["impact_ratio_high"] < FOUR_FIFTHS) | (is_large.sum() < 2)
    counted = groups[is_large | (is_clear & (groups["n_rows"] >= LEAST_TO_SHOW))]
    if len(counted) < len(groups):
        text = "the least impact ratio leaves out groups that are too small to judge"
        tell(Caveat("groups", text))
    return counted.iloc[int(counted["impact_ratio"].argmin())] if len(counted) else None


def _any_world(audit: Audit) -> WorldDecisions:
    """Return a world. Real people's scores, outcomes and decisions are the same in all."""
    if not audit._worlds:
        raise FairPoolError(
            "No expert has twins for these rows, or the score does not rank people. pool.audit "
            "says why; correct that first."
        )
    return next(iter(audit._worlds.values()))


def _is_off_by_ties(rule: CutOff, share: float, weights: Array) -> bool:
    """Return whether a score selects clearly another share than `top` asks for, and say so."""
    if rule.top is None:
        return False
    wanted = rule.n_selected(weights.sum()) / weights.sum()
    if is_off := bool(abs(share - wanted) > _ALIKE_SELECTED):
        tell(Caveat("decision", f"because of ties it selects {share:.0%}, not {wanted:.0%}"))
    return is_off


def _doubt_unequal_shares(share: float, first_share: float) -> None:
    """Say if one threshold selects clearly another share than it does by the first score."""
    if abs(share - first_share) > _ALIKE_AT_A_THRESHOLD:
        text = (
            f"at this cut-off it selects {share:.0%}, and the first score {first_share:.0%}, which "
            "by itself changes its flips and impact ratios"
        )
        tell(Caveat("decision", text))


def _fairness(audit: Audit, rule: CutOff, bands: Bands) -> dict[str, Any]:
    """Return a score's figures of fairness, each in the least favourable world."""
    flips = audit._flips(rule)
    groups = audit._flips(rule, by_group=True, bands=bands).droplevel("expert")
    least = least_served(groups[~groups.index.duplicated()])
    ratios = {
        f"least_{column}": np.nan if least is None else least[column]
        for column in ("impact_ratio", "impact_ratio_low", "impact_ratio_high")
    }
    return ratios | {
        "rank_gap": audit.summary["rank_gap"].max(),
        "rank_gap_all_paths": audit.summary["rank_gap_all_paths"].max(),
        "flip_rate": flips["flip_rate"].max(),
        "flip_rate_all_paths": audit._flips(rule, all_paths=True)["flip_rate"].max(),
        "selected_flip_rate": flips["selected_flip_rate"].max(),
    }
