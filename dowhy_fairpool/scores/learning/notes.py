"""What to tell a user about a learned score, or about why there is none.

A note is one clause of `Learning.note`. What the user can act on is also warned of.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from decimal import ROUND_CEILING, Context

import pandas as pd

from ...errors import FairPoolError, listing, warn
from ...evidence.labelled import Labelled
from ...structure.graphs import by_name
from .budget import Budget
from .options import LearningOptions

# Scores that keep less of their spread than this are far from calibrated.
_LEAST_SPREAD = 0.9
# A budget costs nearly all the accuracy if it keeps under this share of the gain over a constant.
_LEAST_GAIN_KEPT = 0.15
_FEW_OF_A_LABEL = 25


def of_shrinking(shrunk_to: float, n_labels: int) -> list[str]:
    """Say if a score keeps only a share of its spread, to meet a mean gap."""
    if shrunk_to == 1:
        return []
    pulled = f"the scores are pulled {max(1 - shrunk_to, 0.01):.0%} of the way to their mean"
    if shrunk_to < _LEAST_SPREAD:
        ranks = "can reorder people" if n_labels > 2 else "changes no one's rank"
        warn(
            f"To meet max_gap, {pulled}, which {ranks} and leaves them uncalibrated. To limit "
            "decisions, use max_rank_gap."
        )
    return [f"to meet max_gap, {pulled}, so they are not calibrated"]


def of_search(stands_in: bool) -> list[str]:
    """Say if a simple score stands in for one that the search did not find."""
    if not stands_in:
        return []
    return ["the search found no score within the budget, so this one has only a few simple terms"]


def of_cost(gain_kept: float, options: LearningOptions) -> list[str]:
    """Say if a budget leaves next to nothing of the accuracy that there is, and what to try."""
    if gain_kept >= _LEAST_GAIN_KEPT:
        return []
    remedies = ["a larger budget"]
    if options.confidence is not None:
        remedies += ["more rows", "a lower confidence"]
    if options.rules.apply:
        remedies.append("fewer rules")
    if not options.read_protected:
        remedies.append("read_protected=True")
    return [
        f"the budget costs nearly all the accuracy: the score keeps {max(gain_kept, 0):.0%} of "
        f"what the same columns gain over a constant without it. Try {listing(remedies)}, or "
        "resolving= for an effect that is legitimate"
    ]


def of_failed_check(faults: list[str]) -> list[str]:
    """Say if even the exactly fair score fails its check."""
    if not faults:
        return []
    warn(
        f"On the labelled rows, the exactly fair score {listing(faults)}. Check the features for "
        "wrong or unequally missing cells, and any direction in monotone=."
    )
    return [f"on the labelled rows, the score {listing(faults)}"]


def of_table(
    rows: Labelled, disputed: Mapping[str, str], unequally_missing: Collection[str]
) -> Iterator[str]:
    """Yield what the graphs and the rows keep a score from knowing."""
    for name, why in disputed.items():
        yield f"{name} is not read, as it {why}"
    if unequally_missing:
        yield (
            f"a missing {listing(by_name(unequally_missing))} counts as the average person's, "
            "whatever such people's outcomes, since being missing may stand in for a protected "
            "group"
        )
    for label, count in zip(rows.labels.labels or (), rows.outcome.sum(axis=0), strict=False):
        if count < _FEW_OF_A_LABEL:
            yield f"only {count:.0f} rows have the label {label!r}, so its probability is rough"


def refusal(
    budget: Budget, least_gaps: pd.DataFrame | None, notes: list[str], *, reads_protected: bool
) -> FairPoolError:
    """Return the refusal of a budget. `least_gaps` are those of the fairest sound score, if any."""
    sentences = ["No predictor that tells people apart was found within the budget."]
    sentences += [f"Learning {note}." for note in notes]
    if least_gaps is None:
        sentences.append("Raise the budget.")
    else:
        limited = [name for name, most in budget._asdict().items() if most is not None]
        figures = least_gaps[[*limited, "rank_gap_upper"]].max().dropna()
        least = listing(f"{name} {_rounded_up(gap)}" for name, gap in figures.items())
        sentences.append(f"The least gaps reached by a simple score are: {least}.")
        sentences.append("Raise the budget to that.")
    if not reads_protected:
        sentences.append("With read_protected=True, the search may get further.")
    return FairPoolError(" ".join(sentences))


def _rounded_up(figure: float) -> str:
    """Write a figure to three digits, so that a budget of that size allows it."""
    return f"{float(Context(prec=3, rounding=ROUND_CEILING).create_decimal(figure)):g}"
