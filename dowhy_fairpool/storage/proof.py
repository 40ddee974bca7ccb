"""The scores of simulated people that a file carries, to prove that it loads as it was saved.

People drawn from stored mechanisms say nothing that the file does not. Another library's model may
have its training rows by heart, as trees and nearest neighbours do: its simulated people are then
real ones, and their scores their real outcomes. With such an expert, a file holds only averages.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..errors import FairPoolError, no_warnings
from ..opinion.sampling.table_opinions import means_of_one
from ..runtime.arrays import Array
from ..runtime.randomness import hashed_uniform
from ..scores.state import PoolState
from ..structure.graphs import by_name
from .document import unstorable_variables

#: An expert's name and the kind of opinion, or None for the pool itself.
Opinion: TypeAlias = tuple[str, str] | None

# Part of the format, and of the fingerprint of a pool with its own pooling function.
_N_CHECK_ROWS = 4
# Enough to hide each person in the average, and few enough for a slow model to score.
_N_AVERAGED_PEOPLE = 20
_TOLERANCE = 1e-9


def check_parts(state: PoolState) -> dict[str, list[dict[str, Any]]]:
    """Return the parts of a file that `passes_checks` reads."""
    if any(map(unstorable_variables, state.experts.values())):
        return {"checks": [], "averaged_checks": _averaged_scores(state)}
    return {"checks": scored_rows(state)}


def passes_checks(state: PoolState, document: Mapping[str, Any]) -> bool:
    """Return whether a loaded state gives the scores that its file recorded."""
    for check in document["checks"]:
        columns = {name: pd.Series(list(cells), dtype=object) for name, cells in check["rows"]}
        people = pd.DataFrame(columns, range(_N_CHECK_ROWS))
        if not agree(_scores(state, check["opinion"], people), check["scores"]):
            return False
    for check in document.get("averaged_checks", ()):
        people = _people(state, check["expert"], check["n_people"])
        if not agree(_average(_scores(state, check["opinion"], people)), check["average"]):
            return False
    return True


def agree(found: Array, saved: Array) -> bool:
    """Return whether numbers differ by no more than two machines' rounding."""
    return found.shape == saved.shape and np.allclose(
        found, saved, rtol=_TOLERANCE, atol=_TOLERANCE
    )


def scored_rows(state: PoolState) -> list[dict[str, Any]]:
    """Return a few people from each expert's model, with their scores."""
    checks = []
    for name in state.experts:
        people = _people(state, name, _N_CHECK_ROWS)
        rows = [(column, people[column].tolist()) for column in people]
        for opinion, scores in _scores_by_opinion(state, name, people):
            checks.append({"opinion": opinion, "rows": rows, "scores": scores})
    return checks


def _averaged_scores(state: PoolState) -> list[dict[str, Any]]:
    checks = []
    for name in state.experts:
        people = _people(state, name, _N_AVERAGED_PEOPLE)
        drawn = {"expert": name, "n_people": _N_AVERAGED_PEOPLE}
        for opinion, scores in _scores_by_opinion(state, name, people):
            checks.append({**drawn, "opinion": opinion, "average": _average(scores)})
    return checks


def _people(state: PoolState, expert: str, n_people: int) -> pd.DataFrame:
    read = by_name(
        {name for sampler in state.samplers.values() for name in sampler.holding.required}
    )
    return state.worlds().people(expert, n_people, read)[read].astype(object)


def _scores_by_opinion(
    state: PoolState, expert: str, people: pd.DataFrame
) -> Iterator[tuple[Opinion, Array]]:
    """Score an expert's people by the pool, and by each of that expert's opinions."""
    for opinion in (None, *(key for key in state.samplers if key[0] == expert)):
        # One expert's people may be impossible for another.
        with suppress(FairPoolError):
            yield opinion, _scores(state, opinion, people)


def _scores(state: PoolState, opinion: Opinion, people: pd.DataFrame) -> Array:
    with no_warnings():
        if opinion is None:
            return state.scores(people)
        return means_of_one(opinion, state.samplers[opinion], people)


def _average(scores: Array) -> Array:
    """Average people's scores with unequal weights, so that two changes do not cancel."""
    weights = hashed_uniform(np.arange(len(scores), dtype=np.uint64), 1)
    return np.asarray(np.average(scores, axis=0, weights=weights))
