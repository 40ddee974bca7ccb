"""The upper bound: a rank gap that counts the error of fitting, and that of the rows.

It holds if the graph and the kind of mechanism are right.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import stats

from .estimates import Estimate

#: How many refits a bound rests on. Student's t allows for so few.
N_REFITS = 10


def upper_bound(gap: Estimate, refitted: Sequence[float], confidence: float) -> float:
    """Return the bound from a world's rank gap, and the gaps in its refits, if it has any.

    A score that was fitted to a world's twins is fairer there than in any refit, so the bound
    starts from the refits' mean where that is larger.
    """
    if not len(refitted):
        centre, reach = gap.value, stats.norm.ppf(confidence) * gap.error
    else:
        spread = math.hypot(float(np.std(refitted, ddof=1)), gap.error)
        centre = float(np.maximum(gap.value, np.mean(refitted)))
        reach = stats.t.ppf(confidence, len(refitted) - 1) * spread
    return float(np.minimum(centre + np.maximum(reach, 0), 1))
