"""The disparity in real rows, against which the models' can be checked."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import Caveat, FairPoolError, listing
from ..evidence.estimates import weighted_mean
from ..evidence.thresholds import CHECKING
from ..models.expert import shared_domain
from ..models.wrappers.repaired import is_at
from ..runtime.arrays import Array
from ..tables.columns import check_table, naming_rows, read_columns
from .figures import monte_carlo_error, value_of
from .groups import group_name
from .study import Study


class Observed(NamedTuple):
    """The disparity in the rows that have an outcome, and its standard error."""

    value: float
    error: float
    #: The share of the group that has no outcome, and that of the reference.
    lacking: tuple[float, float] = (0.0, 0.0)
    is_weighted: bool = False

    @property
    def is_of_everyone(self) -> bool:
        """Whether nearly all people of both groups are counted."""
        return max(self.lacking) <= CHECKING.max_missing_outcomes

    def could_be_luck(self, disparity: float) -> bool:
        """Return whether a model's disparity is within what luck gives rows like these."""
        return abs(disparity) < CHECKING.z_90 * self.error


def observed_disparity(study: Study, data: pd.DataFrame, weights: Array) -> Observed:
    """Return the group's mean in some rows less the reference's."""
    domains = {name: shared_domain(study.able, name) for name in study.groups.variables}
    with naming_rows(check_table(data).index):
        codes = read_columns(data, domains, refusal="The data has no column for {names}. Add it.")
    values = study.measure.of_rows(data)
    means = []
    lacking = []
    for group in (study.groups.group, study.groups.reference):
        everyone = weights > 0
        for name, value in group.items():
            code = domains[name].encode(np.array([value], dtype=object))[0]
            everyone &= is_at(codes[name], code)
        members = everyone & ~np.isnan(values)
        if members.sum() < CHECKING.min_outcome_rows:
            raise FairPoolError(
                f"Only {members.sum()} rows of the data have {group_name(group)} and an outcome. "
                f"Give at least {CHECKING.min_outcome_rows}, or leave data= out."
            )
        means.append(weighted_mean(values[members], weights[members]))
        lacking.append(float(1 - weights[members].sum() / weights[everyone].sum()))
    return Observed(
        value=means[0].value - means[1].value,
        error=math.hypot(means[0].error, means[1].error),
        lacking=(lacking[0], lacking[1]),
        is_weighted=bool(np.ptp(weights) > 0),
    )


def misses(total: float, error: float, observed: Observed) -> bool:
    """Return whether a model's disparity, with its error, is clearly not that of the rows."""
    tolerated = max(
        CHECKING.clear_errors * math.hypot(observed.error, error),
        CHECKING.min_relative_miss * abs(observed.value),
    )
    return bool(abs(total - observed.value) > tolerated)


def refutations(totals: Mapping[str, Array], observed: Observed | None) -> dict[str, Caveat]:
    """Return the caveat of each expert whose disparity is not that of the rows."""
    if observed is None:
        return {}
    wrong = [
        name
        for name, total in totals.items()
        if misses(float(value_of(total)), float(monte_carlo_error(total)), observed)
    ]
    if not wrong:
        return {}
    places = max(0, -math.floor(math.log10(observed.error or 1)))
    figure = f"{observed.value:,.{places}f} (± {observed.error:,.{places}f})"
    statement = f"the data has a disparity of {figure}, which this model misses"
    causes = "A graph lacks an edge, or a fit misses an effect or had other weights."
    if not observed.is_of_everyone:
        group, reference = observed.lacking
        statement = (
            f"the rows with an outcome have a disparity of {figure}, which this model does not, "
            "perhaps for the missing outcomes"
        )
        causes = (
            f"That may be right, as {group:.0%} of the group and {reference:.0%} of the reference "
            "have no outcome. Or a graph lacks an edge."
        )
    detail = f"The pooled figures still count it. {causes}"
    remedy = "See pool.check, and from_graph's mechanisms=."
    return {name: Caveat("refuted total", statement, remedy, (), [name], detail) for name in wrong}


def pooled_refutation(wrong: Collection[str], observed: Observed | None) -> list[Caveat]:
    """Return the caveat of a pooled figure that counts some such experts."""
    if not wrong or observed is None:
        return []
    fault = (
        "the data refutes" if observed.is_of_everyone else "is not that of the rows with an outcome"
    )
    return [Caveat("refuted total", f"counts {listing(wrong)}, whose total {fault}")]
