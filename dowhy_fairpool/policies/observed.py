"""The disparity in real rows, against which the models' can be checked."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import FairPoolError, listing, warn
from ..evidence.estimates import Estimate, weighted_mean
from ..models.expert import shared_domain
from ..models.mechanisms.repair import is_at
from ..runtime.arrays import Array
from ..tables.columns import check_table, naming_rows, read_columns
from ..tables.row_weights import check_population_weight
from .figures import monte_carlo_error, value_of
from .groups import group_name
from .study import POOLED, Study

_LEAST_ROWS = 5
# A model misses the rows' disparity by this many standard errors, and by this share of it.
_CLEAR_ERRORS = 3
_LEAST_SHARE = 0.1


def observed_disparity(study: Study, data: pd.DataFrame, population_weight: Any) -> Estimate:
    """Return the group's mean in some rows less the reference's."""
    domains = {name: shared_domain(study.able, name) for name in study.groups.variables}
    with naming_rows(check_table(data).index):
        codes = read_columns(data, domains, refusal="The data has no column for {names}. Add it.")
    weights = check_population_weight(population_weight, data)
    values = study.measure.of_rows(data)
    means = []
    for group in (study.groups.group, study.groups.reference):
        members = ~np.isnan(values) & (weights > 0)
        for name, value in group.items():
            code = domains[name].encode(np.array([value], dtype=object))[0]
            members &= is_at(codes[name], code)
        if members.sum() < _LEAST_ROWS:
            raise FairPoolError(
                f"Only {members.sum()} rows of the data have {group_name(group)} and an outcome. "
                f"Give at least {_LEAST_ROWS}, or leave data= out."
            )
        means.append(weighted_mean(values[members], weights[members]))
    return Estimate(means[0].value - means[1].value, math.hypot(means[0].error, means[1].error))


def misses(total: float, error: float, observed: Estimate) -> bool:
    """Return whether a model's disparity, with its error, is clearly not that of the rows."""
    tolerated = max(
        _CLEAR_ERRORS * math.hypot(observed.error, error), _LEAST_SHARE * abs(observed.value)
    )
    return bool(abs(total - observed.value) > tolerated)


def refutations(totals: Mapping[str, Array], observed: Estimate | None) -> dict[str, str]:
    """Warn of the experts whose disparity the rows refute. Return their notes, and the pool's."""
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
    found = (
        f"the data has a disparity of {observed.value:,.{places}f} (± {observed.error:,.{places}f})"
    )
    warn(
        f"For {listing(map(repr, wrong))}, the total is not the real one: {found}. The pooled "
        "figures still count them. A graph lacks an edge, or a fit misses an effect: see "
        "pool.check, and from_graph's mechanisms=."
    )
    notes = dict.fromkeys(wrong, f"{found}, which this model misses")
    return notes | {POOLED: f"counts {listing(wrong)}, whose total the data refutes"}
