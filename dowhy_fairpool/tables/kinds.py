"""Decide from a column's values whether it is numeric or categorical, and find its labels."""

from __future__ import annotations

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence, Set
from dataclasses import replace
from itertools import product
from typing import Any, cast

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from ..errors import Caveat, FairPoolError, listing
from ..structure.text import fold
from .domains import (
    NUMERIC,
    UNSEEN,
    Domain,
    as_number,
    distinct_cells,
    loose_key,
    plain,
    sort_labels,
)
from .spelling import describe_column

_FEW = 20
_MAX_LABELS = 500
_MAX_UNITS = 4
_CODE = re.compile(r"(?=.*\d)(?=.*[A-Z])[A-Z\d-]+")
_DIGITS = r"[-+−]?(?:\d{1,3}(?:[ '’\xa0\u202f]\d{3})+|\d|[.,]\d)[\d.,]*"
_CURRENCY = r"(?:[A-Z]{0,2}[$€£¥₹₩₽¢]|USD|EUR|GBP|CHF|JPY|CAD|AUD|INR|kr\.?|zł)"
_AMOUNT = re.compile(rf"\(?[-+−]?(?:{_CURRENCY}\s?)?{_DIGITS}(?:\s?(?:{_CURRENCY}|[%‰]))?\)?")
_WITH_UNIT = re.compile(rf"{_CURRENCY}?{_DIGITS}\s?([^\W\d]{{1,7}})")
_MONTH = r"(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(?:\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}"
    rf"|{_MONTH} \d\d?,? \d{{4}})"
    r"(?:[ T]\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
_YEAR = r"(?:19|20)\d\d"
# A month, a quarter or a week, as text or as pandas writes a Period.
_PERIOD = re.compile(
    rf"{_YEAR}[-/. ]?(?:M?(?:0?[1-9]|1[0-2])|Q[1-4]|W\d\d|{_MONTH})"
    rf"|(?:0?[1-9]|1[0-2]|Q[1-4])[-/. ]{_YEAR}|{_MONTH}[-/ ]?(?:{_YEAR}|\d\d)"
    rf"|(?:0[1-9]|1[0-2])/\d\d|\d\d-{_MONTH}"
    rf"|{_YEAR}-\d\d-\d\d/{_YEAR}-\d\d-\d\d",
    re.IGNORECASE,
)
_TIME = re.compile(r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M)?", re.IGNORECASE)
_DAYS_SINCE = "(pd.to_datetime({}) - pd.Timestamp('2000-01-01')).dt.days"
_AS_DAYS = _DAYS_SINCE.format("column")
_AS_HOURS = "t = pd.to_datetime(column.astype(str), format='mixed'); t.dt.hour + t.dt.minute / 60"
_AS_QUARTERS = (
    r"t = column.astype(str).str.upper(); "
    r"t.str.extract(r'(\d{4})')[0].astype(float) + t.str.extract(r'Q(\d)')[0].astype(float) / 4"
)


def decide_domain(column: pd.Series[Any], declared: bool | Sequence[Any] | None) -> Domain:
    """Return a column's domain. `declared` is the user's word: a kind, the labels, or None."""
    if declared is not None and not isinstance(declared, bool | np.bool_):
        if not is_list_like(declared) or not len(declared):
            raise FairPoolError(
                f"categorical= gives it {declared!r}. Give True, False or a list of labels."
            )
        domain = Domain(tuple(dict.fromkeys(map(plain, declared))))
        # A set has no order to keep.
        if isinstance(declared, Set):
            domain = _with_draw_order(Domain(tuple(sort_labels(domain.labels or ()))), column)
    elif (domain := _sorted_domain(column, declared)).labels is not None:
        order = ordered_categories(column)
        domain = _with_draw_order(domain, column) if order is None else _in_order(domain, order)
    return replace(domain, training=describe_column(column, domain))


def ordered_categories(column: pd.Series[Any]) -> list[Any] | None:
    """Return the categories of an ordered pandas or Arrow column, and None for any other."""
    dtype: Any = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        return list(map(plain, dtype.categories))
    if isinstance(dtype, pd.ArrowDtype) and getattr(dtype.pyarrow_dtype, "ordered", False):
        chunks = cast(Any, column.array).__arrow_array__().unify_dictionaries().chunks
        return list(map(plain, chunks[0].dictionary.to_pylist())) if chunks else []
    return None


def _in_order(domain: Domain, categories: Sequence[Any]) -> Domain:
    """Order the labels as the categories are. A scale keeps the few steps that nobody is on."""
    places = {each: domain.position(each) for each in categories}
    is_scale = list(places.values()).count(UNSEEN) <= _FEW
    labels = []
    for category, place in places.items():
        if place >= 0:
            labels.append((domain.labels or ())[int(place)])
        elif place == UNSEEN and is_scale:
            labels.append(category)
    return Domain(tuple(dict.fromkeys(labels)))


def _with_draw_order(domain: Domain, column: pd.Series[Any]) -> Domain:
    return domain.commonest_first(domain.count(column))


def _sorted_domain(column: pd.Series[Any], declared: object) -> Domain:
    if column.dtype.kind in "mMc":
        line = f" For days, use {_AS_DAYS}." if column.dtype.kind == "M" else ""
        raise FairPoolError(
            f"Its type is {column.dtype}. Turn it into real numbers or labels.{line}"
        )
    counts = _counts_of(column)
    numbers = {cell: as_number(cell) for cell in counts}
    words = [cell for cell, number in numbers.items() if number is None]
    values = {n for n in numbers.values() if n is not None and not math.isnan(n)}
    if not words and not values:
        raise FairPoolError("Its column is empty. Fill it, or mark the node latent.")
    if declared is None:
        is_category = isinstance(column.dtype, pd.CategoricalDtype)
        if ordered_categories(column) is None:
            _check_times(words)
        _check_words(words, values, is_category)
        marked = is_category and len(values) <= _FEW
        declared = bool(words) or values <= {0, 1} or marked
    if not declared:
        return NUMERIC
    if words:
        return Domain(tuple(sort_labels(group[0] for group in _spellings(counts).values())))
    NUMERIC.encode(column)
    if all(fold(cell) in ("true", "false") for cell in counts):
        return Domain(tuple(map(bool, sorted(values))))
    return Domain(tuple(int(value) if value.is_integer() else value for value in sorted(values)))


def _check_words(words: list[Any], values: set[float], is_category: bool) -> None:
    texts = [str(word) for word in words]
    amounts = [text for text in texts if _AMOUNT.fullmatch(text) or _DATE.fullmatch(text)]
    units = Counter(match[1].casefold() for text in texts if (match := _WITH_UNIT.fullmatch(text)))
    # Numbers among codes with letters, such as 92MP, are codes too. A measure has few units.
    n_codes = sum(map(bool, map(_CODE.fullmatch, texts)))
    are_codes = (is_category and n_codes > 0) or len(units) > _MAX_UNITS
    n_numbers = 0 if are_codes else max(len(values), units.total())
    if words and (max(n_numbers, len(amounts)) > _FEW or len(amounts) > len(words) / 2):
        raise FairPoolError(
            f"It looks numeric, but {listing(map(repr, amounts or words), 3)} is not a plain "
            "number. Use a decimal point, and no unit or separator; count a date in days, after "
            "pd.to_datetime with its format=; leave gaps empty; or name it in categorical=."
        )
    if len(words) > _MAX_LABELS:
        raise FairPoolError(
            f"It has {len(words):,} labels, so it may be an identifier or free text. Group the "
            "labels, or name it in categorical=."
        )


def _counts_of(column: pd.Series[Any]) -> Counter[Any]:
    """Count a column's cells, without the spaces around text and without blanks."""
    positions, cells = distinct_cells(column)
    sizes = np.bincount(positions[positions >= 0], minlength=len(cells))
    counts: Counter[Any] = Counter()
    for cell, size in zip(cells, sizes, strict=True):
        counts[cell.strip() if isinstance(cell, str) else cell] += size
    counts.pop("", None)
    return counts


def _spellings(counts: Counter[Any]) -> dict[Any, list[Any]]:
    """Group the cells that are one label, with the commonest spelling first."""
    spellings = defaultdict(list)
    for cell in sorted(counts, key=lambda cell: (-counts[cell], str(cell))):
        spellings[loose_key(cell)].append(cell)
    return spellings


def merged_labels(column: pd.Series[Any], declared: object) -> Iterator[Caveat]:
    """Yield a caveat for each label that is spelt in several ways, unless the user listed them."""
    for key, group in () if is_list_like(declared) else _spellings(_counts_of(column)).items():
        if isinstance(key, str) and len(group) > 1:
            statement = f"in {{}}, {listing(map(repr, group))} are read as one label"
            remedy = (
                f"If they differ, list the labels: categorical={{{str(column.name)!r}: [...]}}."
            )
            yield Caveat("merged labels", statement, remedy, [column.name])


def _check_times(words: list[Any]) -> None:
    """Refuse many months or times of day, which would be labels with no order."""
    for what, pattern in (("months", _PERIOD), ("times", _TIME)):
        found = [str(word) for word in words if pattern.fullmatch(str(word))]
        if len(found) > max(_FEW, len(words) / 2):
            line = _AS_HOURS if pattern is _TIME else _line_for_periods(found)
            raise FairPoolError(
                f"It holds {what} or the like, such as {found[0]!r}, which as labels would have no "
                f"order. Make them numbers: {line}. Or name it in categorical=."
            )


def _line_for_periods(texts: list[str]) -> str:
    """Return code that reads these texts. Left to guess, pandas reads Apr-19 as 19 April."""
    if all("q" in text.casefold() for text in texts):
        return _AS_QUARTERS
    for year, month, between in product(("%Y", "%y"), ("%m", "%b", "%B"), (*"-/. m", "")):
        for form in (month + between + year, year + between + month):
            if pd.to_datetime(texts, format=form, errors="coerce").notna().all():
                return _DAYS_SINCE.format(f"column.astype(str), format={form!r}")
    return "count them from a fixed start, after pd.to_datetime with their format="
