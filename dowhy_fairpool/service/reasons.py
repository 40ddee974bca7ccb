"""Say why a person was not selected.

A feature's *shortfall* is its mean contribution among those who just passed, less the person's own.
The reasons are the features with the largest shortfalls above 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..runtime.arrays import Array

# Those who just passed are this share of the reference rows, and so many at least.
_JUST_PASSED = 0.05
_MIN_WHO_PASSED = 20
# Fewer people's mean would come near to one person's row.
_MIN_IN_MEAN = 10
#: Shortfalls are compared to this share of the scores' spread, so that rounding decides nothing.
PRECISION = 1e-9


def just_passed(merits: Array, selected: Array, weights: Array) -> Array:
    """Return the positions of the selected rows nearest the cut-off, with all who tie with them.

    A *merit* is a score with the sign that makes higher better.
    """
    order = np.argsort(-merits)
    n_selected = max(int(selected.sum()), _MIN_IN_MEAN)
    upwards = order[:n_selected][::-1]  # from the cut-off
    # A row counts if its middle lies within the share.
    people_below = np.cumsum(weights[upwards]) - weights[upwards] / 2
    n_wanted = max(np.sum(people_below <= _JUST_PASSED * weights.sum()), _MIN_WHO_PASSED)
    lowest, highest = merits[upwards[:n_wanted][[0, -1]]]
    return np.flatnonzero((lowest <= merits) & (merits <= highest))


def reason_names(features: Sequence[str]) -> pd.CategoricalDtype:
    """Return all that a reason can be: each feature, and then each as missing."""
    names = [*features, *(f"{name} (missing)" for name in features)]
    return pd.CategoricalDtype(pd.Index(names, tupleize_cols=False))


def ranked_reasons(shortfalls: Array, is_missing: Array, n_reasons: int, spread: float) -> Array:
    """Return each person's reasons, as places among `reason_names`, with -1 where there is none.

    The arguments have shape ``(n_people, n_features)``, and the result ``(n_people, n_reasons)``.
    Of equal shortfalls, the earlier feature comes first.
    """
    n_people, n_features = shortfalls.shape
    left = np.rint(shortfalls / (PRECISION * spread))
    reasons = np.full((n_people, n_reasons), -1, dtype=np.int32)
    people: Any = np.arange(n_people)
    for place in range(min(n_reasons, n_features)):
        largest = left.argmax(axis=1)
        named = largest + n_features * is_missing[people, largest]
        reasons[:, place] = np.where(left[people, largest] > 0, named, -1)
        left[people, largest] = 0
    return reasons
