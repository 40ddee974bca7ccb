"""The disparity in real rows, against which the models' can be checked."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from ..errors import FairPoolError
from ..evidence.estimates import Estimate, weighted_mean
from ..models.expert import shared_domain
from ..models.mechanisms.repair import is_at
from ..runtime.arrays import Array
from ..tables.columns import check_table, naming_rows, read_columns
from ..tables.row_weights import check_population_weight
from .groups import group_name
from .study import Study, standard_error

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


def misses(total_by_run: Array, observed: Estimate) -> bool:
    """Return whether a model's disparity is clearly not that of the rows."""
    error = math.hypot(observed.error, float(standard_error(total_by_run)))
    tolerated = max(_CLEAR_ERRORS * error, _LEAST_SHARE * abs(observed.value))
    return bool(abs(total_by_run.mean() - observed.value) > tolerated)
