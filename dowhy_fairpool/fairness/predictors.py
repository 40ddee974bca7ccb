"""Call any predictor the same way, and measure how far two of its outputs lie apart."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..errors import FairPoolError, RowError, listing
from ..runtime.arrays import Array
from ..tables.columns import match_columns, naming_rows


class Predictor:
    """A `FairPool`, a fitted scikit-learn estimator, or a function of a DataFrame."""

    def __init__(self, predictor: Any) -> None:
        self._features = getattr(predictor, "feature_names_in_", None)
        self._classes = getattr(predictor, "classes_", None)
        self._call: Callable[[pd.DataFrame], Any]
        if hasattr(predictor, "fit") and self._features is None:
            raise FairPoolError(
                f"The {type(predictor).__name__} does not say which columns it was fitted on. Fit "
                "it on a DataFrame, or pass a function such as lambda df: model.predict(df[...])."
            )
        if self._classes is not None and hasattr(predictor, "predict_proba"):
            self._call = predictor.predict_proba
        elif hasattr(predictor, "predict") or callable(predictor):
            self._call = getattr(predictor, "predict", predictor)
        else:
            raise FairPoolError(
                f"A {type(predictor).__name__} cannot predict. Give a FairPool, a fitted "
                "scikit-learn estimator, or a function of a DataFrame."
            )

    def __call__(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return one column of numbers or of labels, or a column of probabilities a label."""
        output = self._call(self._input(table))
        if np.ndim(output) not in (1, 2) or len(output) != len(table):
            raise FairPoolError(
                f"The predictor gave shape {np.shape(output)} for {len(table)} rows. Make it "
                "return one number, label or line of class probabilities for each row."
            )
        frame = pd.DataFrame(output).reset_index(drop=True).infer_objects()
        if self._classes is not None:
            one_label = frame.shape[1] != len(self._classes)
            frame = frame.astype(object) if one_label else frame.set_axis(self._classes, axis=1)
        if all(dtype.kind in "biuf" for dtype in frame.dtypes):
            frame = frame.astype(float)
        with naming_rows(table.index):
            for row in np.flatnonzero((frame.isna() | frame.isin([np.inf, -np.inf])).any(axis=1)):
                raise RowError("the predictor's output is not finite. Check it on this row.", row)
        if frame.shape[1] > 1 and not np.allclose(
            frame.sum(axis=1, numeric_only=True), 1, atol=1e-3
        ):
            raise FairPoolError(
                "The predictor's columns do not sum to 1. Return one number a row, or class "
                "probabilities."
            )
        return frame

    def _input(self, table: pd.DataFrame) -> pd.DataFrame:
        if self._features is None:
            return table.copy()
        features = list(self._features)
        columns = match_columns(table.columns, features, features)
        if absent := [name for name in features if name not in columns]:
            raise FairPoolError(
                f"The predictor needs a column for {listing(map(repr, absent))}. Pass data that "
                "has it."
            )
        return table[[columns[name] for name in features]].set_axis(features, axis=1)


def distance(first: Array, second: Array) -> Array:
    """Return the absolute change of a number, or the total variation between probabilities."""
    if first.dtype.kind != "f" or second.dtype.kind != "f":
        return np.asarray(first != second, dtype=float)[:, 0]
    return np.asarray(np.abs(first - second).sum(axis=1) / min(first.shape[1], 2))


def row_gaps(twin_gaps: Array, places: Array) -> Array:
    """Return each row's largest gap over protected settings, averaged over posterior draws."""
    return np.asarray(np.append(twin_gaps, 0)[places].max(axis=1).mean(axis=1))
