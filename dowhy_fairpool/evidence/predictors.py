"""Call any predictor the same way, and measure how far two of its outputs lie apart."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import Caveat, FairnessWarning, FairPoolError, RowError, listing, no_warnings
from ..runtime.arrays import Array
from ..runtime.randomness import portable_permutation
from ..tables.columns import is_reordered, match_columns, naming_rows
from ..tables.domains import Domain
from .libraries import adapt

_PROBED_ROWS = 1_000
_ROWS_TO_TRY = 20
# Models that work in float32 round by the size of the table, within this share of their range.
_ROUNDING = 1e-4


class PoolFacts(NamedTuple):
    """What a pool says of itself, and an audit cannot find out by calling it."""

    reads: list[str]
    #: Whether it takes an unknown label for a missing cell.
    unknown_is_missing: bool
    fingerprint: str
    #: The label that it was learned for, or None.
    label: Any
    n_jobs: int | None


class ScoredByPool:
    """The base of every predictor whose scores are a pool's."""

    def _pool_facts(self) -> PoolFacts | None:
        """Return the pool's facts, or None if there is no pool yet."""
        raise NotImplementedError


class Predictor:
    """A `FairPool`, a fitted model that `libraries` knows how to call, or a function."""

    def __init__(self, predictor: Any) -> None:
        self._name = type(predictor).__name__
        self._model = adapt(predictor)
        self._features = self._model.features
        self._classes = self._model.classes
        #: The label whose score it gives, if that is one number and the model says.
        self.number_of = self._model.number_of
        facts = predictor._pool_facts() if isinstance(predictor, ScoredByPool) else None
        self.is_pool = facts is not None
        #: The columns that it reads, where it says.
        self.reads: list[str] | None = facts.reads if facts else self._features
        self.n_jobs = facts.n_jobs if facts else None
        self.unknown_is_missing = facts.unknown_is_missing if facts else False
        self.fingerprint = facts.fingerprint if facts else None
        self.label = facts.label if facts else None
        self._may_read_by_position = self.reads is None and hasattr(predictor, "predict")
        if hasattr(predictor, "fit") and self._features is None:
            raise self._unknown_columns()

    def __call__(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return one column of numbers or of labels, or a column of probabilities a label."""
        frame = self._frame(self._input(table))
        with naming_rows(table.index):
            numeric = all(dtype.kind == "f" for dtype in frame.dtypes)
            wrong = ~np.isfinite(frame.to_numpy()) if numeric else frame.isna().to_numpy()
            if wrong.any():
                row = wrong.any(axis=1).argmax()
                raise RowError("the predictor's output is not finite. Check it on this row.", row)
        if frame.shape[1] > 1 and not (
            numeric and np.allclose(frame.to_numpy().sum(axis=1), 1, atol=1e-3)
        ):
            raise FairPoolError(
                "The predictor's columns do not sum to 1. Return one number a row, or class "
                "probabilities."
            )
        if self._may_read_by_position:
            self._check_reads_by_name(table.iloc[:_ROWS_TO_TRY])
        return frame

    def columns_read(self, table: pd.DataFrame, candidates: list[Any]) -> list[Any]:
        """Return those of some columns that it reads. A function is tried with them shuffled."""
        if self.reads is not None:
            return list(match_columns(candidates, self.reads, self.reads).values())
        rows = table.iloc[portable_permutation(len(table), 0)[:_PROBED_ROWS]]

        def follows(columns: list[Any]) -> bool:
            shuffled = rows.copy()
            for column in columns:
                shuffled[column] = rows[column].array.take(np.roll(np.arange(len(rows)), 1))
            try:
                return not self(shuffled).equals(own)
            except FairPoolError:
                return True

        if not candidates:
            return []
        with no_warnings():
            own = self(rows)
            return [name for name in candidates if follows([name])] if follows(candidates) else []

    def doubts(self, table: pd.DataFrame, labels: Domain) -> Iterator[Caveat]:
        """Say why its output may not mean what it seems to, for a target with these labels."""
        if self.is_pool:
            return
        rows = table.iloc[portable_permutation(len(table), 0)[:_PROBED_ROWS]]
        with no_warnings():
            output = self(rows)
            follows_others = self._follows_other_rows(rows, output)
        if self._model.remark:
            yield Caveat("score", self._model.remark)
        if follows_others:
            yield Caveat(
                "score",
                "a row's score changes with the other rows, so these figures are wrong",
                warning="The predictor gives a row another score among other rows, as a rank, a "
                "quantile or a random draw does, so figures that compare its scores are wrong. Fix "
                "such cut-offs and scales beforehand, on real rows.",
            )
        own = labels.labels or ()
        if own and (strange := [x for x in self._classes or () if not labels.position(x) >= 0]):
            yield Caveat(
                "score",
                "the model was fitted on other labels than the outcome's, so it may be misread",
                warning=f"The predictor has the label {strange[0]!r}, but the target's labels are "
                f"{listing(map(repr, own))}, so its other labels may mean something else too. Pass "
                "a function that returns a DataFrame with a column for each of those labels.",
            )
        places = range(output.shape[1])
        is_unnamed = self._classes is None and len(places) > 1 and list(output) == list(places)
        if is_unnamed and set(own) & set(places) and set(own) != set(places):
            yield Caveat(
                "score",
                "the score's columns are numbered from 0, and may not be the outcome's labels",
                warning="The predictor's columns have no names, so label=0 is the first of them, "
                f"whatever the target's labels ({listing(own)}). Return a DataFrame with a column "
                "for each label, named as in the table.",
            )

    def _follows_other_rows(self, rows: pd.DataFrame, output: pd.DataFrame) -> bool:
        """Return whether the half with the highest scores gets others when it stands alone."""
        is_numeric = output.dtypes.iloc[0].kind == "f"
        order = np.argsort(output.iloc[:, 0].astype(float if is_numeric else str).to_numpy())
        half = np.sort(order[len(order) // 2 :])
        try:
            alone = self(rows.iloc[half]).to_numpy()
            among_all = output.to_numpy()[half]
        except FairPoolError:  # It may need every label to be there.
            return False
        if alone.shape != among_all.shape:
            return False
        if not is_numeric or alone.dtype.kind != "f":
            return bool((alone != among_all).any())
        return not np.allclose(alone, among_all, atol=_ROUNDING * np.ptp(output.to_numpy()))

    def _frame(self, table: pd.DataFrame) -> pd.DataFrame:
        index = table.index
        try:
            output = self._model.call(table)
            has_index = isinstance(output, pd.Series | pd.DataFrame)
            reorders = has_index and self._reorders(table, output.index)
        except (FairPoolError, FairnessWarning):
            raise
        except Exception as error:  # A user's predictor may raise anything.
            raise FairPoolError(
                f"The predictor failed ({type(error).__name__}: {error}). It must take a DataFrame "
                "like the data; wrap it in a function such as lambda df: model.predict(df[...])."
            ) from error
        if np.ndim(output) not in (1, 2) or len(output) != len(index):
            raise FairPoolError(
                f"The predictor gave shape {np.shape(output)} for {len(index)} rows. Make it "
                "return one number, label or line of class probabilities for each row."
            )
        if reorders:
            raise FairPoolError(
                "The predictor returns the rows in another order than it was given them, as after "
                "a sort or a groupby. Make it keep their order; twins may repeat an index label."
            )
        frame = pd.DataFrame(output).reset_index(drop=True).infer_objects()
        if self._classes is not None:
            one_label = frame.shape[1] != len(self._classes)
            frame = frame.astype(object) if one_label else frame.set_axis(self._classes, axis=1)
        return frame.astype(float) if all(dtype.kind in "biuf" for dtype in frame.dtypes) else frame

    def _reorders(self, table: pd.DataFrame, returned: pd.Index[Any]) -> bool:
        """Return whether an output's index shows its rows to be in another order."""
        if returned.nlevels > table.index.nlevels:  # A groupby puts its keys first.
            keys: list[Any] = list(range(returned.nlevels - table.index.nlevels))
            returned = returned.droplevel(keys)
        if not is_reordered(returned, table.index):
            return False
        if not returned.equals(pd.RangeIndex(len(table))):
            return True
        # It is sorted, or only numbered anew. Without the label 0, a new numbering still has one.
        return 0 not in self._model.call(table[table.index != 0].copy()).index

    def _input(self, table: pd.DataFrame) -> pd.DataFrame:
        if self._features is None:
            return table.copy()
        features = self._features
        columns = match_columns(table.columns, features, features)
        # LightGBM writes a space in a name as an underscore, and statsmodels adds a constant.
        underscored = {re.sub(r"\s", "_", str(column)): column for column in table.columns}
        columns = {name: underscored[name] for name in features if name in underscored} | columns
        if absent := [name for name in features if name not in columns and name != "const"]:
            raise FairPoolError(
                f"The predictor needs a column for {listing(map(repr, absent))}. Pass data that "
                "has it, or a function that makes the predictor's columns."
            )
        return pd.DataFrame(
            {
                n: table[columns[n]].reset_index(drop=True) if n in columns else 1.0
                for n in features
            },
            pd.RangeIndex(len(table)),
        ).set_axis(table.index)

    def _check_reads_by_name(self, rows: pd.DataFrame) -> None:
        """Refuse a model that takes whatever columns come first for its own."""
        self._may_read_by_position = False
        try:
            first, second = (self._frame(each.copy()) for each in (rows, rows.iloc[:, ::-1]))
            pd.testing.assert_frame_equal(first, second)
        except (FairPoolError, AssertionError) as error:
            raise self._unknown_columns() from error

    def _unknown_columns(self) -> FairPoolError:
        return FairPoolError(
            f"The {self._name} does not say which columns it was fitted on. Fit it on a "
            "DataFrame, or pass a function such as lambda df: model.predict(df[...])."
        )


def distance(first: Array, second: Array) -> Array:
    """Return the absolute change of a number, or the total variation between probabilities."""
    if first.dtype.kind != "f" or second.dtype.kind != "f":
        return np.asarray(first != second, dtype=float)[:, 0]
    return np.asarray(np.abs(first - second).sum(axis=1) / min(first.shape[1], 2))
