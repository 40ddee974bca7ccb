"""The caveats of a learned score, and the refusal when there is none."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import ROUND_CEILING, Context

import pandas as pd

from ...counterfactuals.worlds import Worlds
from ...errors import Caveat, FairPoolError, listing
from ...evidence.checks.experts import missing_cell_findings
from ...evidence.checks.findings import CheckedRows
from ...evidence.labelled import Labelled, People, weights_break_budget
from ...evidence.measurement import ObservedRows
from ...evidence.thresholds import CHECKING
from ...runtime.arrays import Array
from ...structure.graphs import by_name
from ...tables.columns import match_columns
from .options import Budget, LearningOptions
from .outcomes import ScoreModel
from .selection_rates import ImpactRatios, SelectionRates
from .self_check import is_calibrated
from .thresholds import LEARNING
from .training_worlds import TrainingWorlds


def shrunk_scores(shrunk_to: float, n_labels: int) -> Iterator[Caveat]:
    """Yield a caveat if a score keeps only a share of its spread, to meet a mean gap."""
    if shrunk_to == 1:
        return
    ranks = "can reorder people" if n_labels > 2 else "changes no one's rank"
    yield Caveat(
        "shrunk scores",
        f"to meet max_gap, the scores are pulled {max(1 - shrunk_to, 0.01):.0%} of the way to "
        "their mean, so they are not calibrated",
        "To limit decisions, use max_rank_gap." if shrunk_to < LEARNING.min_spread_kept else "",
        detail=f"That {ranks}.",
    )


def accuracy_cost(gain_kept: float, options: LearningOptions) -> Iterator[Caveat]:
    """Yield a caveat if a budget costs most of the accuracy that the features have."""
    if gain_kept >= LEARNING.min_gain_kept:
        return
    remedies = ["a larger budget"]
    if options.confidence is not None:
        remedies += ["more rows", "a lower confidence"]
    if options.constraints.are_active:
        remedies.append("fewer constraints")
    if options.selection.min_impact_ratio is not None:
        remedies.append("a lower min_impact_ratio")
    if not options.read_protected:
        remedies.append("read_protected=True")
    yield Caveat(
        "accuracy cost",
        f"the budget costs most of the accuracy: the score keeps {max(gain_kept, 0):.0%} of what "
        "the same columns gain over a constant without it",
        f"Try {listing(remedies)}, or resolving= for an effect that is legitimate.",
    )


def failed_self_check(faults: list[str]) -> Iterator[Caveat]:
    """Yield the caveat that even the exactly fair score fails its check."""
    yield Caveat(
        "failed self-check",
        f"on the labelled rows, the exactly fair score {listing(faults)}",
        "Check the features for wrong or unequally missing cells, and any direction in monotone=.",
    )


def near_ties(predictions: Array, rows: Labelled) -> Iterator[Caveat]:
    """Yield a caveat if a score that passed its check did so only as near ties were not split."""
    score, outcome = predictions[:, -1], rows.outcome[:, -1]
    if not is_calibrated(score, outcome, rows.weights, tolerance=LEARNING.min_near_tie_error):
        yield Caveat(
            "near ties",
            "the scores are calibrated only where nearly equal ones are taken together, and among "
            "those a higher score need not mean a higher outcome",
            "Do not put a cut-off between nearly equal scores, or loosen the budget or monotone=.",
        )


def constant_score(features: Sequence[str]) -> Caveat:
    """Return the caveat of fair features of which none can move the score."""
    return Caveat(
        "constant score",
        "in the rows, {} is constant or goes against its direction, so everyone gets the same "
        "score",
        "Check those columns, and monotone=.",
        features,
    )


def unused_information(
    rows: Labelled, disputed: Mapping[str, str], unequally_missing: Collection[str]
) -> Iterator[Caveat]:
    """Yield the caveats on information that the score could not use."""
    for name, why in disputed.items():
        yield Caveat("disputed cause", f"{{}} is not read, as it {why}", variables=[name])
    if unequally_missing:
        statement = (
            "a missing {} counts as the average person's, whatever such people's outcomes, since "
            "being missing may stand in for a protected group"
        )
        yield Caveat("averaged missing", statement, variables=by_name(unequally_missing))
    for label, count in zip(rows.labels.labels or (), rows.outcome.sum(axis=0), strict=False):
        if count < LEARNING.rare_label_rows:
            text = f"only {count:.0f} rows have the label {label!r}, so its probability is rough"
            yield Caveat("rare label", text)


def refusal(
    budget: Budget,
    least_gaps: pd.DataFrame | None,
    caveats: list[Caveat],
    *,
    reads_protected: bool,
    limits_ratio: bool,
) -> FairPoolError:
    """Return the refusal of a budget. `least_gaps` are those of the fairest sound score, if any."""
    sentences = ["No predictor that tells people apart was found within the budget."]
    sentences += [f"Learning {caveat.note()}." for caveat in caveats]
    if least_gaps is None:
        sentences.append("Raise the budget.")
    else:
        limited = [name for name, most in budget._asdict().items() if most is not None]
        figures = least_gaps[[*limited, "rank_gap_upper"]].max().dropna()
        least = listing(f"{name} {_rounded_up(gap)}" for name, gap in figures.items())
        sentences.append(f"The least gaps reached by a simple score are: {least}.")
        sentences.append("Raise the budget to that.")
    if limits_ratio:
        sentences.append("Or lower min_impact_ratio, or give another top= if many people tie.")
    if not reads_protected:
        sentences.append("With read_protected=True, the search may get further.")
    return FairPoolError(" ".join(sentences))


def ratio_refusal(
    rates: SelectionRates, found: Iterable[ImpactRatios | None], has_budget: bool
) -> FairPoolError | None:
    """Return the refusal of an impact ratio, if some scores meet all else and none meets that."""
    usable = [each for each in found if each is not None and rates.is_selective(each)]
    best = max(usable, key=lambda each: each.counted.min(), default=None)
    if best is None or rates.is_met(best):
        return None
    reached, counted = (math.floor(100 * x.min()) / 100 for x in (best.ratios, best.counted))
    lower_end = "" if counted == reached else f", with a lower end of {counted:.2f}"
    scores = "score within the budget" if has_budget else "exactly fair score"
    other = "raise max_rank_gap, so that the score may lean further towards that group"
    return FairPoolError(
        f"No {scores} was found with min_impact_ratio={rates.least:g}. The best impact ratio found "
        f"is {reached:.2f}{lower_end}, for {rates.least_served(best)}. Ask for {counted:.2f} or "
        f"less, select a larger share with top=, or {other}."
    )


def _rounded_up(figure: float) -> str:
    """Write a figure to three digits, so that a budget of that size allows it."""
    return f"{float(Context(prec=3, rounding=ROUND_CEILING).create_decimal(figure)):g}"


def unequally_missing(worlds: Worlds, people: People, names: Collection[str]) -> set[str]:
    """Return those of some variables whose missingness may be a proxy of a protected one.

    Twins keep a missing cell, so no gap would count an effect of being missing.
    """
    panel = worlds.panel
    if len(match_columns(people.table.columns, panel.protected)) < len(panel.protected):
        return set(names)
    found: set[str] = set()
    for expert in worlds.experts.values() if names else ():
        rows = CheckedRows.of(expert, people.table, people.population, panel.target)
        for finding in missing_cell_findings(rows, panel, names):
            if (
                finding.p_value <= LEARNING.missingness_p_value
                and finding.size >= LEARNING.missingness_difference
            ):
                found.update(finding.variables)
    return found


def contradicted_graphs(worlds: Worlds, people: People, reads: Sequence[str]) -> list[Caveat]:
    """Return caveats if the rows contradict the graphs that make a score exactly fair."""
    columns = match_columns(people.table.columns, [*reads, *worlds.panel.protected])
    people = people._replace(table=people.table[list(columns.values())])
    # Such a score needs no protected column, so one that cannot be read is no reason to stop.
    with suppress(FairPoolError):
        return (
            ObservedRows(replace(worlds, reads=reads), people).caveats(worlds.names)
            if reads
            else []
        )
    return []


def weighted_overrun(training: TrainingWorlds, model: ScoreModel, budget: Budget) -> list[Caveat]:
    """Return a caveat if the budget would break under the sample weights."""
    gaps = training.measure(model.predictions, as_in_the_loss=True).gaps
    for name, most in (("rank_gap", budget.rank_gap), ("mean_gap", budget.mean_gap)):
        least = gaps[name] - LEARNING.overrun_errors * gaps[f"{name}_error"]
        if most is not None and least.max() > most * CHECKING.budget_tolerance:
            return [weights_break_budget(name.replace("_", " "), gaps[name].max())]
    return []
