"""What values a variable takes, and how a table's cells map onto them.

Inside the package every value is a float: a number as it is, a label as its position among
the domain's labels, and a gap as NaN.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..errors import RowError, did_you_mean, listing
from ..runtime.arrays import Array
from ..structure.text import fold

Column: TypeAlias = "pd.Series[Any] | Array"

UNSEEN = -1.0
_WORD_BREAK = re.compile(r"\s+|(?<=[^\W\d_])[_-](?=[^\W\d_])")
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)")


def as_number(cell: object) -> float | None:
    """Return the number that a cell is or spells, NaN for a blank, and otherwise None."""
    if isinstance(cell, Real | Decimal | np.bool_):
        return float(cell) if not isinstance(cell, int) or abs(cell) < 1e308 else math.inf
    if not isinstance(cell, str):
        return None
    text = fold(cell)
    if _NUMBER.fullmatch(text):
        return float(text)
    return {"": math.nan, "nan": math.nan, "true": 1.0, "false": 0.0}.get(text)


def loose_key(label: object) -> Hashable:
    """Return what 1, "1", 1.0 and True share, and what "Part time" and " part-time." share."""
    number = as_number(label)
    if number is not None and not math.isnan(number):
        return number
    text = fold(label)
    return _WORD_BREAK.sub(" ", text.rstrip(".,;").strip("\"' ")) or text


def plain(label: Any) -> Any:
    """Return a NumPy scalar as a Python one."""
    return label.item() if isinstance(label, np.generic) else label


def sort_labels(labels: Iterable[Any]) -> list[Any]:
    """Sort numbers first, then text."""
    return sorted(labels, key=lambda x: (0, x, "") if isinstance(x, Real) else (1, 0, str(x)))


def distinct_cells(column: Column) -> tuple[Array, list[Any]]:
    """Return each cell's position among the distinct cells (-1 for a gap), and those cells."""
    try:
        positions, cells = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        row, cell = next(
            (x for x in enumerate(column) if not pd.api.types.is_scalar(x[1])), (0, None)
        )
        message = "the cell holds a collection. Put one number or label in each cell."
        if type(cell).__name__ == "StataMissingValue":
            message = "the cell is one of Stata's missing values. Read with convert_missing=False."
        raise RowError(message, row) from error
    if isinstance(column.dtype, pd.ArrowDtype):
        # A dictionary comes back whole, with the values of rows that were filtered out.
        present = positions >= 0
        used, places = np.unique(positions[present], return_inverse=True)
        positions = np.full(len(positions), -1)
        cells = cells[used]
        positions[present] = places
    return positions, [plain(cell) for cell in cells]


@dataclass(frozen=True)
class TrainingColumn:
    """What the column that a variable was fitted on looked like.

    A saved pool holds the fields up to `limits`. So they follow no order of rows, and have no value
    that the column lacked.
    """

    dtype: str
    #: For each label, the cell that stood for it.
    spellings: tuple[Any, ...] = ()
    #: The categories that stand for a label, and whether they have an order.
    categories: tuple[Any, ...] = ()
    ordered: bool = False
    #: For numbers, the bounds past which a value is far outside the data.
    limits: tuple[float, float] | None = None
    #: The dtype's categories just as they were, since a predictor may read their codes.
    all_categories: tuple[Any, ...] = field(default=(), compare=False, repr=False)
    #: How many labels only one row has.
    n_lone_labels: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Domain:
    """A categorical variable's labels, or None for a numeric one. Only the labels compare."""

    labels: tuple[Any, ...] | None = None
    #: For labels that have no order: their positions, commonest first. Spelling only breaks ties.
    draw_order: tuple[int, ...] | None = field(default=None, compare=False)
    training: TrainingColumn | None = field(default=None, compare=False)
    #: For a number that is a parent in a fit: whether its effect must be one straight line.
    straight: bool = field(default=False, compare=False)
    #: Or else, whether it must be one straight line in the number's normal scores.
    by_rank: bool = field(default=False, compare=False)

    @property
    def order(self) -> Array:
        """The labels' positions, in the order in which noise is laid against them."""
        return np.array(self.draw_order or range(self.size), dtype=np.intp)

    def commonest_first(self, counts: Array) -> Domain:
        """Return it with a draw order. Ties stay sorted: the rows' order would pair two columns."""
        return replace(self, draw_order=tuple(np.argsort(-counts, kind="stable").tolist()))

    def without_spelling(self, codes: Array) -> Array:
        """Return encoded values as numbers that stay the same when a label is renamed."""
        if self.draw_order is None:
            return codes
        # NaN takes the place after the last label, and stays.
        places = np.nan_to_num(codes, nan=self.size).astype(np.intp)
        return np.asarray(np.r_[np.argsort(self.order), np.nan][places])

    @property
    def size(self) -> int:
        """The number of labels; 0 for a numeric variable."""
        return len(self.labels or ())

    @property
    def is_unordered(self) -> bool:
        """Whether it has over two labels, and nobody has given them an order."""
        is_only_sorted = self.is_text and self.training is None
        return self.size > 2 and (self.draw_order is not None or is_only_sorted)

    @property
    def is_text(self) -> bool:
        """Whether some label is not a number."""
        return any(not isinstance(label, Real) for label in self.labels or ())

    @property
    def has_words(self) -> bool:
        """Whether some label does not even spell a number."""
        return any(as_number(label) is None for label in self.labels or ())

    def as_numbers(self, codes: Array) -> Array:
        """Return encoded values as numbers, if there are no words among the labels."""
        if self.labels is None:
            return codes
        return np.array([as_number(label) for label in self.labels])[codes.astype(np.intp)]

    def column_of(self, label: Any) -> int:
        """Return a prediction's column for a label's probability or, with None, for the mean."""
        return 0 if label is None else int(self.position(label))

    def position(self, cell: object) -> float:
        """Return a label's position. An exact match wins; a loose one must be the only one."""
        if cell in self._exact:
            return self._exact[cell]
        if isinstance(cell, str):
            trimmed = unicodedata.normalize("NFC", cell.strip())
            if trimmed in self._exact or not trimmed:
                return self._exact.get(trimmed, math.nan)
        matches = self._loose.get(loose_key(cell), [])
        return matches[0] if len(matches) == 1 else UNSEEN

    def encode(self, column: Column) -> Array:
        """Return a column as floats: NaN for a gap, and `UNSEEN` for an unknown label."""
        if self.labels is None:
            return _numbers(column)
        positions, cells = distinct_cells(column)
        table = np.array([*map(self.position, cells), math.nan])
        codes: Array = table[positions]
        return codes

    def encode_all(self, column: Column) -> Array:
        """Encode a column, and refuse a gap or an unknown label."""
        codes = self.encode(column)
        if (lacking := self.lacking(codes)).any():
            row = lacking.argmax()
            raise RowError(self.complaint(np.asarray(column, dtype=object)[row]), row)
        return codes

    def count(self, column: Column) -> Array:
        """Return how many of a column's cells have each label."""
        codes = self.encode(column)
        return np.bincount(codes[codes >= 0].astype(np.intp), minlength=self.size)

    def lacking(self, codes: Array) -> Array:
        """Return where encoded cells are gaps or unknown labels."""
        mask: Array = np.isnan(codes) if self.labels is None else ~(codes >= 0)
        return mask

    def complaint(self, cell: Any) -> str:
        """Say what is wrong with a cell that is lacking."""
        if self.labels is None or pd.isna(cell) or not str(cell).strip():
            return "the value is missing."
        return (
            f"the label {plain(cell)!r} is not known.{did_you_mean(cell, self.labels)} "
            f"The labels are {listing(map(repr, self.labels))}."
        )

    def decode(self, codes: Array) -> Array:
        """Return encoded values as the labels or numbers that they stand for."""
        return codes if self.labels is None else self._array[codes.astype(np.intp)]

    @cached_property
    def _array(self) -> Array:
        if not self.is_text:
            return np.array(self.labels)
        return np.fromiter(self.labels or (), dtype=object)

    @cached_property
    def _exact(self) -> dict[object, float]:
        return {label: float(place) for place, label in enumerate(self.labels or ())}

    @cached_property
    def _loose(self) -> dict[Hashable, list[float]]:
        matches = defaultdict(list)
        for label, place in self._exact.items():
            matches[loose_key(label)].append(place)
        return dict(matches)


NUMERIC = Domain()


def encode_matrix(matrix: Array, domains: Sequence[Domain]) -> list[Array]:
    """Encode parents as gcm passes them, into one ``(n, 1)`` array each."""
    matrix = np.asarray(matrix).reshape(len(matrix), len(domains))
    return [domain.encode_all(matrix[:, place])[:, None] for place, domain in enumerate(domains)]


def unite(domains: Iterable[Domain]) -> Domain:
    """Return one sorted domain with all the labels, each in its first spelling."""
    labels: list[Any] = []
    for domain in domains:
        known = Domain(tuple(labels))
        own = domain.labels or ()
        places = [known.position(label) for label in own]
        labels += [
            label
            for label, place in zip(own, places, strict=True)
            if not place >= 0 or (places.count(place) > 1 and label not in labels)
        ]
    return Domain(tuple(sort_labels(labels)))


def _numbers(column: Column) -> Array:
    numbers: Array
    if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
        numbers = column.astype(float)
    elif isinstance(column, pd.Series) and column.dtype.kind in "biuf":
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        positions, cells = distinct_cells(column)
        parsed = [as_number(cell) for cell in cells]
        if None in parsed:
            wrong = parsed.index(None)
            raise RowError(
                f"{cells[wrong]!r} is not a number. Write plain numbers, with a decimal point and "
                "no thousands separator, and leave a gap empty.",
                int(np.argmax(positions == wrong)),
            )
        numbers = np.array([*parsed, math.nan])[positions]
    if (is_infinite := np.isinf(numbers)).any():
        row = is_infinite.argmax()
        raise RowError("the value is infinite. Give a finite number, or leave it empty.", row)
    return numbers
