"""The worth of sets of columns for any score: mix people with the background, and score them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ...errors import prefixed
from ...runtime.arrays import Array
from ...runtime.progress import progress

_MIXED_AT_ONCE = 100_000


def worths_by_scoring(
    score: Callable[[pd.DataFrame], Array],
    people: pd.DataFrame,
    background: pd.DataFrame,
    sets: Array,
) -> Array:
    """Return, by row and set, the background's mean score with the row's values in that set."""
    cells = [_joined(people[name], background[name]) for name in people]
    others = len(people) + np.arange(len(background))
    worths = np.empty(len(people) * len(sets))
    step = max(1, _MIXED_AT_ONCE // len(background))
    with progress("Explaining", len(worths)) as advance:
        for start in range(0, len(worths), step):
            pairs = np.arange(start, min(start + step, len(worths)))
            rows, chosen = np.divmod(pairs, len(sets))
            mixed = {
                name: column.take(
                    np.where(sets[chosen, place, None], rows[:, None], others).ravel()
                )
                for place, (name, column) in enumerate(zip(people, cells, strict=True))
            }
            with prefixed("On a mix of a person's values and the background's"):
                worths[pairs] = score(pd.DataFrame(mixed)).reshape(len(rows), -1).mean(axis=1)
            advance(len(rows))
    return worths.reshape(len(people), len(sets))


def _joined(first: pd.Series[Any], second: pd.Series[Any]) -> Any:
    column = pd.concat([first.astype(object), second.astype(object)]).infer_objects()
    return (column if column.dtype.kind in "biuf" else column.astype("category")).array
