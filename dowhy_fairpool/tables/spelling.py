"""Write encoded values back as their owner spells and types them.

A predictor that was fitted on " M", or on a category dtype, must meet a twin in that same form.
Otherwise it may treat the twin as it treats the person, and look fair.
"""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..runtime.arrays import Array
from ..structure.text import fold
from .domains import Domain, TrainingColumn, as_number, distinct_cells, plain, sort_labels

_PADDING = re.compile(r"(\s*)(.*?)(\s*)", re.DOTALL)


def describe_column(column: pd.Series[Any], domain: Domain) -> TrainingColumn:
    """Record a training column's type, and its spelling of each label."""
    found = _spellings(column, domain) if domain.labels is not None else {}
    spellings = tuple(found.get(place, label) for place, label in enumerate(domain.labels or ()))
    n_lone_labels = 0 if domain.labels is None else int((domain.count(column) == 1).sum())
    if isinstance(dtype := column.dtype, pd.CategoricalDtype):
        return TrainingColumn(
            "category",
            spellings,
            categories=_categories_of_labels(dtype, domain),
            ordered=bool(dtype.ordered),
            all_categories=tuple(map(plain, dtype.categories)),
            n_lone_labels=n_lone_labels,
        )
    is_text = pd.api.types.infer_dtype(column) == "string"
    return TrainingColumn("text" if is_text else str(dtype), spellings, n_lone_labels=n_lone_labels)


def _categories_of_labels(dtype: pd.CategoricalDtype, domain: Domain) -> tuple[Any, ...]:
    """Return the categories that a file may hold.

    A dtype often lists its values in the order of the rows, with those of rows since taken out.
    """
    if domain.labels is None:
        return ()
    kept = [each for each in map(plain, dtype.categories) if domain.position(each) >= 0]
    return tuple(kept if dtype.ordered else sort_labels(kept))


class ColumnWriter:
    """Writes one variable like a table's column or, with none, like the training column."""

    def __init__(self, domain: Domain, column: pd.Series[Any] | None = None) -> None:
        self._domain = domain
        training = domain.training
        self._dtype: Any = _dtype_of(training) if column is None else column.dtype
        cells = distinct_cells(column)[1] if column is not None and column.dtype.kind == "O" else []
        texts = [cell for cell in cells if isinstance(cell, str) and cell.strip()]
        texts = texts if 2 * len(texts) > len(cells) else []
        #: Whether the column may spell one value in several ways.
        self.has_variants = bool(texts)
        if domain.labels is not None:
            self.has_variants = len(set(map(domain.position, cells))) < len(cells)
        was_text = column is None and training is not None and training.dtype == "text"
        self._text_like = min(texts, default="0" if was_text else None)
        if domain.labels is not None:
            self._labels = _typed(pd.Series(_all_spellings(domain, column)), self._dtype)

    def write(self, codes: Array) -> pd.Series[Any]:
        """Return the cells. NaN gives a gap."""
        if self._domain.labels is not None:
            places = np.nan_to_num(codes, nan=-1).astype(np.intp)
            return self._labels.reindex(places).reset_index(drop=True)
        if self._text_like is not None:
            texts = [None if np.isnan(x) else _imitate(_digits(x), self._text_like) for x in codes]
            return _typed(pd.Series(texts), self._dtype)
        whole = (
            not _is_float(self._dtype) and ((codes == np.rint(codes)) & (abs(codes) < 2**62)).all()
        )
        return _typed(pd.Series(codes.astype(np.int64) if whole else codes), self._dtype)


def _dtype_of(training: TrainingColumn | None) -> Any:
    if training is None or training.dtype == "text":
        return None
    if training.dtype == "category":
        categories = training.all_categories or training.categories
        return pd.CategoricalDtype(list(categories), training.ordered)
    return pd.api.types.pandas_dtype(training.dtype) if training.dtype.isalnum() else None


def _is_float(dtype: Any) -> bool:
    return dtype is None or dtype.kind == "f"


def _typed(cells: pd.Series[Any], dtype: Any) -> pd.Series[Any]:
    """Return the cells in a dtype, unless that would change one."""
    if isinstance(dtype, pd.CategoricalDtype):
        new = [cell for cell in cells.dropna().unique() if cell not in dtype.categories]
        return cells.astype(
            pd.CategoricalDtype([*dtype.categories, *new], dtype.ordered) if new else dtype
        )
    if dtype is not None:
        with suppress(TypeError, ValueError, OverflowError, NotImplementedError):
            typed = cells.astype(dtype)
            if dtype.kind == "f" or (typed == cells)[cells.notna()].all():
                return typed
    return cells


def _spellings(column: pd.Series[Any], domain: Domain) -> dict[int, Any]:
    """Return the commonest cell for each label that a column has."""
    positions, cells = distinct_cells(column)
    counts = list(np.bincount(positions[positions >= 0], minlength=len(cells)))
    unused = list(map(plain, column.cat.categories)) if column.dtype == "category" else []
    ranked = sorted(
        zip([*counts, *[0] * len(unused)], [*cells, *unused], strict=True),
        key=lambda x: (x[0], str(x[1])),
    )
    return {int(place): cell for _, cell in ranked if (place := domain.position(cell)) >= 0}


def _all_spellings(domain: Domain, column: pd.Series[Any] | None) -> list[Any]:
    """Spell a label that the column lacks as in training, or else in the column's own style."""
    labels = domain.labels or ()
    trained = domain.training.spellings if domain.training else labels
    found = {} if column is None else _spellings(column, domain)
    if all(
        cell == trained[place] and isinstance(cell, str) == isinstance(trained[place], str)
        for place, cell in found.items()
    ):
        return [found.get(place, cell) for place, cell in enumerate(trained)]
    example = min(found)
    return [
        found[place] if place in found else _in_style(label, labels[example], found[example])
        for place, label in enumerate(labels)
    ]


def _in_style(label: Any, example: Any, cell: Any) -> Any:
    """Spell a label in the way that `cell` spells the label `example`."""
    number = as_number(label)
    if not isinstance(cell, str):
        return (
            label
            if number is None
            else type(cell)(number)
            if type(cell)(number) == number
            else number
        )
    if number is not None and fold(cell) in ("true", "false"):
        label = bool(number)
        example = fold(cell).title()
    elif number is not None:
        label = repr(number) if "." in cell else _digits(number)
    text = str(label).strip()
    shown = cell.strip()
    changes = (str, str.lower, str.upper, str.title, str.capitalize)
    change = next((each for each in changes if each(str(example).strip()) == shown), str)
    return _imitate(change(text), cell)


def _imitate(text: str, cell: str) -> str:
    """Put a cell's outer spaces around a text."""
    match = _PADDING.fullmatch(cell)
    return f"{match[1]}{text}{match[3]}" if match else text


def _digits(number: float) -> str:
    return str(int(number)) if float(number).is_integer() else repr(float(number))
