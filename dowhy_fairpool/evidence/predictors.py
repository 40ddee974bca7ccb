"""Call any predictor the same way, and measure how far two of its outputs lie apart."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import (
    Caveat,
    FairPoolError,
    RowError,
    listing,
    nested_caveats,
)
from ..runtime.arrays import Array
from ..runtime.randomness import portable_permutation
from ..tables.columns import is_reordered, match_columns, naming_rows
from ..tables.domains import Domain
from ..tables.row_weights import read_population_weight
from .decisions import CutOff
from .goal import Goal
from .libraries import OutsideModel, adapt
from .stated import Stated
from .thresholds import CHECKING

_ROWS_TO_TRY = 20


class PoolFacts(NamedTuple):
    """The properties of a pool that an audit cannot find out by calling it."""

    reads: list[str]
    #: Whether it takes an unknown label for a missing cell.
    unknown_is_missing: bool
    fingerprint: str
    n_jobs: int | None
    stated: Stated
    #: Gives a table's means, or a column of probabilities for each label.
    output: Callable[[pd.DataFrame], Any] | None
    #: A rule's own decision.
    cut_off: CutOff | None = None
    #: Gives the weights that a rule takes for a table's rows, unless it is given others.
    weights_of: Callable[[pd.DataFrame], tuple[Array, list[Caveat]]] | None = None


class ScoredByPool:
    """The base of every predictor whose scores are a pool's."""

    def _pool_facts(self) -> PoolFacts | None:
        """Return the pool's facts, or None if there is no pool yet."""
        raise NotImplementedError


def facts_of(predictor: Any) -> PoolFacts | None:
    """Return what a predictor says of its pool, if it has one."""
    return predictor._pool_facts() if isinstance(predictor, ScoredByPool) else None


def goal_for(predictor: Any, label: Any) -> Goal:
    """Return the goal unless the user gives one: a rule's or a pool's, or else a label."""
    facts = facts_of(predictor)
    if facts and facts.cut_off:
        return facts.cut_off.goal
    own = facts.stated.goal if facts else Goal()
    return own._replace(label=label) if own.label is None else own


def stated_by(predictor: Any) -> Stated:
    """Return what a predictor's pool was made with. Another predictor states nothing."""
    facts = facts_of(predictor)
    return facts.stated if facts else Stated()


def population_for(
    predictor: Any, table: pd.DataFrame, population_weight: Any
) -> tuple[Array, list[Caveat]]:
    """Return each row's population weight. A rule has a default column for it."""
    facts = facts_of(predictor)
    if population_weight is None and facts and facts.weights_of:
        return facts.weights_of(table)
    return read_population_weight(population_weight, table)


class Predictor:
    """A pool, a rule, a fitted model that `libraries` knows how to call, or a function."""

    def __init__(self, predictor: Any) -> None:
        self._name = type(predictor).__name__
        facts = facts_of(predictor)
        own = facts.output if facts else None
        self.model = adapt(predictor) if own is None else OutsideModel(own, is_regression=True)
        self._features = self.model.features
        self._classes = self.model.classes
        self.is_pool = facts is not None
        #: The columns that it reads, where it says.
        self.reads: list[str] | None = facts.reads if facts else self._features
        self.n_jobs = facts.n_jobs if facts else None
        self.unknown_is_missing = facts.unknown_is_missing if facts else False
        self.fingerprint = facts.fingerprint if facts else None
        self.goal = goal_for(predictor, None)
        self.stated = facts.stated if facts else Stated()
        #: A rule's own decision.
        self.cut_off = facts.cut_off if facts else None
        is_function = self.model.call is predictor
        self._may_read_by_position = self.reads is None and not is_function

    def __call__(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the output for twins, simulated people, or rows that are checked elsewhere."""
        return self.checked(table)[0]

    def checked(self, table: pd.DataFrame) -> tuple[pd.DataFrame, list[Caveat]]:
        """Return the output, and the caveats of any pool that scored the rows on the way.

        The output is one column of numbers or of labels, or a column of probabilities a label.
        """
        with nested_caveats() as caveats:
            return self._output(table), caveats

    def _output(self, table: pd.DataFrame) -> pd.DataFrame:
        if self._may_read_by_position:
            self._check_reads_by_name(table.iloc[:_ROWS_TO_TRY])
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
        return frame

    def columns_read(self, table: pd.DataFrame, candidates: list[Any]) -> list[Any]:
        """Return those of some columns that it reads. A function is tried with them shuffled."""
        if self.reads is not None:
            return list(match_columns(candidates, self.reads, self.reads).values())
        rows = _probe_rows(table)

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
        own = self(rows)
        return [name for name in candidates if follows([name])] if follows(candidates) else []

    def caveats(self, table: pd.DataFrame, labels: Domain) -> Iterator[Caveat]:
        """Say why its output may not mean what it seems to, for a target with these labels."""
        if self.is_pool:
            return
        rows = _probe_rows(table)
        output = self(rows)
        if self.model.gives_hard_labels:
            yield Caveat(
                "hard labels",
                "the model gives only labels, so a change that keeps the label is not counted",
            )
        if self._follows_other_rows(rows, output):
            yield Caveat(
                "unstable score",
                "a row's score changes with the other rows, so these figures are wrong",
                "Fix any ranks, quantiles, scales or random draws in the predictor beforehand, on "
                "real rows.",
            )
        own = labels.labels or ()
        if own and (strange := [x for x in self._classes or () if not labels.position(x) >= 0]):
            yield Caveat(
                "foreign labels",
                "the model was fitted on other labels than the outcome's, so it may be misread",
                "Pass a function that returns a DataFrame with a column for each of those labels.",
                detail=f"The predictor has the label {strange[0]!r}, but the target's labels are "
                f"{listing(map(repr, own))}.",
            )
        places = range(output.shape[1])
        is_unnamed = self._classes is None and len(places) > 1 and list(output) == list(places)
        if is_unnamed and set(own) & set(places) and set(own) != set(places):
            yield Caveat(
                "unnamed columns",
                "the score's columns are numbered from 0, and may not be the outcome's labels",
                "Return a DataFrame with a column for each label, named as in the table.",
                detail=f"So label=0 is the first column, whatever the labels ({listing(own)}).",
            )

    def _follows_other_rows(self, rows: pd.DataFrame, output: pd.DataFrame) -> bool:
        """Return whether the top half's scores change when it is scored without the rest."""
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
        return not np.allclose(
            alone, among_all, atol=CHECKING.float32_tolerance * np.ptp(output.to_numpy())
        )

    def _frame(self, table: pd.DataFrame) -> pd.DataFrame:
        index = table.index
        try:
            output = self.model.call(table)
            has_index = isinstance(output, pd.Series | pd.DataFrame)
            reorders = has_index and self._reorders(table, output.index)
        except FairPoolError:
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
            if one_label and not frame.isin(self._classes).all(axis=None):
                raise FairPoolError(
                    f"The {self._name} has the labels {listing(map(repr, self._classes))}, but "
                    "gives neither those nor a probability for each. Pass a function that gives "
                    "the score of one label, and name that with label=."
                )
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
        return 0 not in self.model.call(table[table.index != 0].copy()).index

    def _input(self, table: pd.DataFrame) -> pd.DataFrame:
        if self._features is None:
            return table.copy()
        features = self._features
        columns = match_columns(table.columns, features, features)
        # LightGBM writes a space in a name as an underscore.
        underscored = {re.sub(r"\s", "_", str(column)): column for column in table.columns}
        columns = {name: underscored[name] for name in features if name in underscored} | columns
        constants = dict([self.model.intercept] if self.model.intercept else [])
        if absent := [name for name in features if name not in columns and name not in constants]:
            raise FairPoolError(
                f"The predictor needs a column for {listing(map(repr, absent))}. Pass data that "
                "has it, or a function that makes the predictor's columns."
            )
        return pd.DataFrame(
            {
                n: table[columns[n]].reset_index(drop=True) if n in columns else constants[n]
                for n in features
            },
            pd.RangeIndex(len(table)),
        ).set_axis(table.index)

    def _check_reads_by_name(self, rows: pd.DataFrame) -> None:
        """Refuse a model that takes whatever columns come first for its own."""
        places = np.arange(rows.shape[1])
        refusal = (
            f"The {self._name} does not say which columns it was fitted on. Fit it on a "
            "DataFrame, or pass a function such as lambda df: model.predict(df[...])."
        )
        try:
            as_given = self._frame(rows.copy())
            for order in (places[::-1], np.roll(places, 1)):
                pd.testing.assert_frame_equal(as_given, self._frame(rows.iloc[:, order].copy()))
        except AssertionError as error:
            raise FairPoolError(refusal) from error
        except FairPoolError as error:
            cause = str(error.__cause__ or error)
            raise FairPoolError(f"{refusal} On the whole table it failed: {cause:.200}") from error
        self._may_read_by_position = False


def distance(first: Array, second: Array) -> Array:
    """Return the absolute change of a number, or the total variation between probabilities."""
    if first.dtype.kind != "f" or second.dtype.kind != "f":
        return np.asarray(first != second, dtype=float)[:, 0]
    return np.asarray(np.abs(first - second).sum(axis=1) / min(first.shape[1], 2))


def _probe_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Return the shuffled sample of rows on which a predictor is tried."""
    return table.iloc[portable_permutation(len(table), 0)[: CHECKING.probe_rows]]
