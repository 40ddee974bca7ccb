"""Decide from a column's values whether it is numeric or categorical, and find its labels."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from ..errors import FairPoolError, listing, warn
from ..structure.text import fold
from .domains import NUMERIC, Domain, as_number, distinct_cells, loose_key, plain, sort_labels

_FEW = 20
_MOST_LABELS = 500


def decide_domain(column: pd.Series[Any], declared: bool | Sequence[Any] | None) -> Domain:
    """Return a column's domain. `declared` is the user's word: a kind, the labels, or None."""
    if declared is not None and not isinstance(declared, bool | np.bool_):
        if not is_list_like(declared) or not len(declared):
            raise FairPoolError(
                f"categorical= gives it {declared!r}. Give True, False or a list of labels."
            )
        return Domain(tuple(dict.fromkeys(map(plain, declared))))
    if column.dtype.kind in "mMc":
        raise FairPoolError(f"Its type is {column.dtype}. Turn it into real numbers or labels.")
    positions, cells = distinct_cells(column)
    sizes = np.bincount(positions[positions >= 0], minlength=len(cells))
    counts: Counter[Any] = Counter()
    for cell, size in zip(cells, sizes, strict=True):
        counts[cell.strip() if isinstance(cell, str) else cell] += size
    counts.pop("", None)
    numbers = {cell: as_number(cell) for cell in counts}
    words = [cell for cell, number in numbers.items() if number is None]
    values = {n for n in numbers.values() if n is not None and not math.isnan(n)}
    if not words and not values:
        raise FairPoolError("Its column is empty. Fill it, or mark the node latent.")
    if declared is None:
        _check_words(words, values)
        marked = isinstance(column.dtype, pd.CategoricalDtype) and len(values) <= _FEW
        declared = bool(words) or values <= {0, 1} or marked
    if not declared:
        return NUMERIC
    if words:
        return _text_domain(counts, str(column.name))
    NUMERIC.encode(column)
    if all(fold(cell) in ("true", "false") for cell in counts):
        return Domain(tuple(map(bool, sorted(values))))
    return Domain(tuple(int(value) if value.is_integer() else value for value in sorted(values)))


def _check_words(words: list[Any], values: set[float]) -> None:
    spelled = [word for word in words if as_number(str(word).replace(",", "")) is not None]
    if (words and len(values) > _FEW) or len(spelled) > _FEW or 0 < len(spelled) == len(words):
        raise FairPoolError(
            f"It looks numeric, but {listing(map(repr, words), 3)} is not a plain number. Use a "
            "decimal point and leave gaps empty, or name it in categorical=."
        )
    if len(words) > _MOST_LABELS:
        raise FairPoolError(
            f"It has {len(words):,} labels, so it may be an identifier or free text. Group the "
            "labels, or name it in categorical=."
        )


def _text_domain(counts: Counter[Any], name: str) -> Domain:
    spellings = defaultdict(list)
    for cell in sorted(counts, key=lambda cell: (-counts[cell], str(cell))):
        spellings[loose_key(cell)].append(cell)
    for key, group in spellings.items():
        if isinstance(key, str) and len(group) > 1:
            warn(
                f"In {name!r}, {listing(map(repr, group))} are read as one label. If they differ, "
                f"list the labels: categorical={{{name!r}: [...]}}."
            )
    return Domain(tuple(sort_labels(group[0] for group in spellings.values())))
