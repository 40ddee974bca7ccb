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
_LEAST_WHO_PASSED = 20
# Fewer people's mean would come near to one person's row.
_LEAST_IN_A_MEAN = 10
# Shortfalls are compared to this share of the scores' spread, so that rounding decides nothing.
_PRECISION = 1e-9


def just_passed(merits: Array, selected: Array) -> Array:
    """Return the positions of the selected rows nearest the cut-off, with all who tie with them.

    A *merit* is a score with the sign that makes higher better.
    """
    ordered = np.sort(merits)[::-1]
    n_selected = max(int(selected.sum()), _LEAST_IN_A_MEAN)
    n_wanted = max(round(_JUST_PASSED * len(merits)), _LEAST_WHO_PASSED)
    lowest = ordered[n_selected - 1]
    highest = ordered[max(n_selected - n_wanted, 0)]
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
    left = np.rint(shortfalls / (_PRECISION * spread))
    reasons = np.full((n_people, n_reasons), -1, dtype=np.int32)
    people: Any = np.arange(n_people)
    for place in range(min(n_reasons, n_features)):
        largest = left.argmax(axis=1)
        named = largest + n_features * is_missing[people, largest]
        reasons[:, place] = np.where(left[people, largest] > 0, named, -1)
        left[people, largest] = 0
    return reasons
