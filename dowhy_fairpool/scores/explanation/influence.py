"""What changes when each expert is left out."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from ...errors import Caveat, FairPoolError, note_of
from ...evidence.predictors import Predictor, distance
from ...runtime.progress import progress
from ...structure.graphs import by_name


def leave_each_out(
    experts: Collection[str],
    without: Callable[[str | None], tuple[Any, Iterable[str]]],
    table: pd.DataFrame,
    shared: Iterable[Caveat],
) -> tuple[pd.DataFrame, list[Caveat]]:
    """Compare predictions. `without` gives a predictor and its features, for None the full one.

    The `shared` caveats bear on every line.
    """
    if len(experts) < 2:
        raise FairPoolError("With one expert, no one can be left out. Pool at least two.")
    lines = []
    with progress("Leaving experts out", len(experts) + 1) as advance:
        predictor, features = without(None)
        full, of_full = Predictor(predictor).checked(table)
        of_full = [*shared, *of_full]
        caveats = list(of_full)
        advance(1)
        for expert in experts:
            line: dict[str, Any] = {"mean_change": np.nan, "max_change": np.nan, "note": ""}
            try:
                predictor, others = without(expert)
                line["features_gained"] = by_name(set(others) - set(features))
                line["features_lost"] = by_name(set(features) - set(others))
                scores, own = Predictor(predictor).checked(table)
                # Each smaller pool would repeat the full one's warnings, in other words.
                known = {(each.code, each.variables) for each in caveats}
                caveats += [each for each in own if (each.code, each.variables) not in known]
                line["note"] = note_of([*of_full, *own])
                changes = pd.Series(distance(full.to_numpy(), scores.to_numpy()))
                line |= {"mean_change": changes.mean(), "max_change": changes.max()}
            except FairPoolError as error:
                # Without this expert's objection, a feature may return that the table lacks.
                line["note"] = f"not scored: {error}"
            lines.append(line)
            advance(1)
    columns = ["mean_change", "max_change", "features_gained", "features_lost", "note"]
    return pd.DataFrame(lines, pd.Index(list(experts), name="expert"), columns), caveats
