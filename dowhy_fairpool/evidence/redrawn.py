"""Each person's probability of the other decision, where their twins depend on a missing cell.

An audit imputes such a row a few times, which is accurate for means but not for that person. So
when people are listed one by one, those rows get new twins, from `draws_by_person`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..counterfactuals.personal import PersonDraws, draws_by_person
from ..counterfactuals.twin_maker import Rows
from ..counterfactuals.twins import TwinWriter
from ..counterfactuals.worlds import Worlds
from ..errors import Caveat, FairPoolError
from ..runtime.arrays import Array
from ..tables.columns import naming_rows
from .decisions import Chances
from .gaps import label_scores, twin_gaps
from .predictors import Predictor
from .samples import WorldSample
from .thresholds import CHECKING


class _Extremes(NamedTuple):
    """Some people's draws, and the lowest and highest score among each draw's twins."""

    draws: PersonDraws
    scores: Array  # (2, n_people, n_draws, n_labels)


class Redrawn:
    """One world's rows whose twins depend on a missing cell. They are drawn when first needed."""

    def __init__(
        self,
        worlds: Worlds,
        sample: WorldSample,
        predict: Predictor,
        factual: pd.DataFrame,
        labels: Sequence[Any],
    ) -> None:
        self._source = worlds, sample, predict, factual
        self._name = sample.name
        self._labels = list(labels)

    def __call__(
        self, label: Any, selects: Callable[[Array], Array], selected: Array, rough: Chances
    ) -> Chances:
        """Return the audit's `rough` chances, with closer ones or NaN for these rows."""
        rows, parts, obstacle = self._drawn
        chances, errors = rough.values.copy(), rough.errors.copy()
        chances[rows] = errors[rows] = np.nan
        for draws, scores in parts:
            of_twins = selects(scores[..., self._labels.index(label)])
            flips = (of_twins != selected[draws.rows, None]).any(axis=0)
            chances[draws.rows], errors[draws.rows] = draws.mean_and_error(
                flips * 1.0, is_event=True
            )
        has_twins = ~np.isnan(rough.values)
        chances, errors = np.where(has_twins, [chances.clip(0, 1), errors], np.nan)
        if not (n_undrawn := int(np.isnan(chances[has_twins]).sum())):
            return Chances(chances, errors)
        if obstacle is None:
            return Chances(chances, errors, [undrawn_rows(n_undrawn, self._name)])
        statement = f"{n_undrawn:,} rows with missing cells are left out, and have NaN"
        return Chances(chances, errors, [Caveat.of_refusal("undrawn rows", statement, obstacle)])

    @cached_property
    def _drawn(self) -> tuple[Array, list[_Extremes], FairPoolError | None]:
        """The rows' positions, their draws, and the error that prevented them, if any."""
        worlds, sample, _, _ = self._source
        prepared = worlds.twin_maker(sample.name).prepare(sample.people, skip=True)
        prepared = prepared.take(prepared.fill_matters)
        try:
            with naming_rows(sample.people.index):
                parts = list(self._extremes(prepared)) if len(prepared.rows) else []
                return prepared.rows, parts, None
        except FairPoolError as error:
            return prepared.rows, [], FairPoolError(str(error))  # A traceback would hold the draws.

    def _extremes(self, prepared: Rows) -> Iterator[_Extremes]:
        worlds, sample, predict, factual = self._source
        maker = worlds.twin_maker(sample.name)
        table = sample.people
        writer = TwinWriter(maker.expert, table, maker.columns_of(table))
        _check_unchanged(predict(table.iloc[prepared.rows]), factual.iloc[prepared.rows])

        def scores_of(people: pd.DataFrame) -> Array:
            output = predict(people)
            return np.column_stack([label_scores(output, label) for label in self._labels])

        for draws in draws_by_person(maker, table, prepared, worlds.n_draws, worlds.seed):
            is_missing = {name: np.isnan(cells) for name, cells in draws.cells.items()}
            scores = [draws.scores_of(x, is_missing, writer, scores_of) for x in draws.twins(maker)]
            extremes = np.array([np.min(scores, axis=0), np.max(scores, axis=0)])
            yield _Extremes(draws._replace(cells={}, facts={}, held={}, replayed={}), extremes)

    def __getstate__(self) -> dict[str, Any]:
        # The predictor may not pickle.
        return {"_name": self._name, "_labels": self._labels, "_drawn": self._drawn}


def undrawn_rows(n_rows: int, expert: str) -> Caveat:
    """Return the caveat of rows whose missing cells could not be drawn from their posterior."""
    return Caveat(
        "undrawn rows",
        f"in {n_rows:,} rows, too few draws of the missing cells fit the known ones",
        "Check those rows, fill the cells in, or raise n_draws.",
        experts=[expert],
        detail="Their figures are NaN.",
    )


def _check_unchanged(now: pd.DataFrame, before: pd.DataFrame) -> None:
    is_numeric = before.dtypes.iloc[0].kind == "f"
    if twin_gaps(before, now).max() > (
        CHECKING.float32_tolerance * before.abs().max().max() if is_numeric else 0
    ):
        raise FairPoolError("The predictor has changed since this audit. Run the audit again.")
