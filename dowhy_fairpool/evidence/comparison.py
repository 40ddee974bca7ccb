"""Set scores side by side, on the same people and the same twins."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..counterfactuals.worlds import Worlds
from ..errors import Caveat, FairPoolError, note_among, prefixed
from ..models.expert import shared_domain
from ..runtime.arrays import Array
from ..runtime.memo import caching_means
from ..tables.columns import check_table
from ..tables.row_weights import read_population_weight
from .accuracy import Accuracy, measure_accuracy, metric_of, not_measured
from .auditor import AuditOptions, Auditor
from .decisions import CutOff, WorldDecisions
from .flips import Decisions, extreme_cut_offs, flip_table, group_table, least_served
from .goal import choose_label
from .groups import Bands
from .predictors import Predictor
from .result import Audit
from .thresholds import CHECKING

THIS_POOL = "this pool"
_COLUMNS = [
    *("accuracy", "metric", "accuracy_difference_error", "rank_gap", "flip_rate"),
    *("selected_flip_rate", "least_impact_ratio", "changed", "accuracy_difference", "selected"),
    *("least_impact_ratio_low", "least_impact_ratio_high"),
    *("rank_gap_all_paths", "flip_rate_all_paths", "reads", "note"),
]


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
) -> Comparison:
    """Return the result of `FairPool.compare`."""
    if not len(check_table(data)):
        raise FairPoolError("The table has no rows to compare scores on. Give some.")
    choose_label(shared_domain(worlds.experts, worlds.panel.target).labels, rule.goal.label)
    weights, caveats = read_population_weight(population_weight, data)
    options = AuditOptions(data, weights, skip="all", goal=rule.goal, caveats=caveats)
    with caching_means():
        audits = audit_each({THIS_POOL: own} | check_scores(others, THIS_POOL), worlds, options)
        return comparison_of(audits, rule, audits[THIS_POOL].audit.decisions.check_bands(bands))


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
        with prefixed(f"The score {name!r}"):
            predictors[name] = Predictor(score)
            predictors[name](options.data.iloc[: CHECKING.probe_rows])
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
    lines: dict[str, dict[str, Any]] = {}
    caveats = {}
    metric = ""
    first: tuple[Accuracy, Array] | None = None
    for name, (audit, reads) in audits.items():
        with prefixed(f"The score {name!r}"):
            world = _any_world(audit)
            label = world.view(rule.goal.label).label
            metric = metric or metric_of(label)
            accuracy, own = _accuracy(world, label, metric)
            selected = world.decide(rule)[1]["selected"].to_numpy()
            first = first or (accuracy, selected)
            difference = accuracy.minus(first[0])
            share = float(np.average(selected, weights=world.weights))
            ties = ties_at_cut_off(rule, share, world.weights)
            own += ties
            if rule.threshold is not None:
                own += _unequal_shares(share, float(np.average(first[1], weights=world.weights)))
            if audit.decisions.own_cut_off is not None:
                own += _rule_cut_anew(world, audit.decisions.own_cut_off, selected)
            fairness, of_fairness = _fairness(audit.decisions, rule, bands)
            own += of_fairness
            lines[name] = fairness | {
                "accuracy": accuracy.value,
                "metric": metric,
                "accuracy_difference": difference.value,
                "accuracy_difference_error": difference.error,
                "selected": share,
                "reads": reads,
                "changed": np.average(selected != first[1], weights=world.weights),
            }
        if (ties or is_own_cut_off) and len(lines) == 1 and 0 < share < 1:
            rule = rule._replace(top=share, threshold=None)
        caveats[name] = [*_for_one_label(audit, lines[name]["rank_gap"]), *own]
        lines[name]["note"] = note_among(caveats[name], list(audit.summary.index))
    table = pd.DataFrame(list(lines.values()), pd.Index(list(lines), name="score"), _COLUMNS)
    return Comparison(table, caveats)


def _accuracy(world: WorldDecisions, label: Any, metric: str) -> tuple[Accuracy, list[Caveat]]:
    """Return a score's accuracy by the first line's metric, if it can be judged by that."""
    if metric_of(label) == metric:
        outcomes = world.outcomes if label is None else world.has_label(label)
        return measure_accuracy(outcomes, world.scores(label), world.weights, label)
    text = "accuracy is not measured, since a label's probability and a number cannot be compared"
    n_rows = int(np.sum(~np.isnan(world.outcomes) & (world.weights > 0)))
    return not_measured(n_rows), [Caveat("other metric", text)]


def _any_world(audit: Audit) -> WorldDecisions:
    """Return a world. Real people's scores, outcomes and decisions are the same in all."""
    if not audit.decisions.measured:
        raise FairPoolError(
            "No expert has twins for these rows, or the score does not rank people. pool.audit "
            "says why; correct that first."
        )
    return next(iter(audit.decisions.measured.values()))


def ties_at_cut_off(rule: CutOff, share: float, weights: Array) -> list[Caveat]:
    """Return a caveat if a score selects clearly another share than `top` asks for."""
    if rule.top is None:
        return []
    wanted = rule.n_selected(weights.sum()) / weights.sum()
    text = f"because of ties it selects {share:.0%}, not {wanted:.0%}"
    return [Caveat("ties at cut-off", text)] if abs(share - wanted) > CHECKING.max_tie_shift else []


def _unequal_shares(share: float, first_share: float) -> Iterator[Caveat]:
    """Say if one threshold selects clearly another share than it does by the first score."""
    if abs(share - first_share) > CHECKING.max_share_difference:
        text = (
            f"at this cut-off it selects {share:.0%}, and the first score {first_share:.0%}, which "
            "by itself changes its flips and impact ratios"
        )
        yield Caveat("unequal shares", text)


def _rule_cut_anew(world: WorldDecisions, own: CutOff, selected: Array) -> Iterator[Caveat]:
    """Say if a rule, at its own cut-off, decides otherwise than its score does in a comparison."""
    by_the_rule = world.decide(own)[1]["selected"].to_numpy()
    if changed := np.average(by_the_rule != selected, weights=world.weights):
        share = np.average(by_the_rule, weights=world.weights)
        text = (
            "the rule's score is cut as the others are; at its own cut-off it selects "
            f"{share:.0%}, and {changed:.1%} of the people get another decision"
        )
        yield Caveat("rule cut anew", text)


def _for_one_label(audit: Audit, rank_gap: float) -> list[Caveat]:
    """Return an audit's caveats for a line that has one label's rank gap, and not the largest."""
    caveats = [each for each in audit.caveats if each.code != "other label"]
    if (largest := audit.summary["rank_gap"].max()) > rank_gap:
        text = f"the probability of another label has a larger rank gap, of {largest:.2g}"
        caveats.append(Caveat("other label", text))
    return caveats


def _fairness(
    decisions: Decisions, rule: CutOff, bands: Bands
) -> tuple[dict[str, Any], list[Caveat]]:
    """Return a score's fairness metrics, each in the least favourable world."""
    flips = flip_table(decisions.by_world, rule)
    groups = group_table(decisions.by_world, rule, bands).droplevel("expert")
    least, of_groups = least_served(groups[~groups.index.duplicated()])
    ratios = {
        f"least_{column}": np.nan if least is None else least[column]
        for column in ("impact_ratio", "impact_ratio_low", "impact_ratio_high")
    }
    figures = ratios | {
        "rank_gap": decisions.rank_gap_of(rule.goal.label),
        "rank_gap_all_paths": decisions.rank_gap_of(rule.goal.label, all_paths=True),
        "flip_rate": flips["flip_rate"].max(),
        "flip_rate_all_paths": flip_table(decisions.over_all_paths, rule)["flip_rate"].max(),
        "selected_flip_rate": flips["selected_flip_rate"].max(),
    }
    return figures, [*extreme_cut_offs(decisions.by_world, rule), *of_groups]
