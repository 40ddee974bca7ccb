"""Recognise dates, months and times of day in text, and say how to make them numbers."""

from __future__ import annotations

import re
from itertools import product
from typing import Any

import pandas as pd

from ..errors import FairPoolError

_MONTH = r"(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)[a-z]*\.?"
DATE = re.compile(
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
AS_DAYS = _DAYS_SINCE.format("column")
_AS_HOURS = "t = pd.to_datetime(column.astype(str), format='mixed'); t.dt.hour + t.dt.minute / 60"
_AS_QUARTERS = (
    r"t = column.astype(str).str.upper(); "
    r"t.str.extract(r'(\d{4})')[0].astype(float) + t.str.extract(r'Q(\d)')[0].astype(float) / 4"
)


def check_times(words: list[Any], most_as_labels: int) -> None:
    """Refuse many months or times of day, which would be labels with no order."""
    for what, pattern in (("months", _PERIOD), ("times", _TIME)):
        found = [str(word) for word in words if pattern.fullmatch(str(word))]
        if len(found) > max(most_as_labels, len(words) / 2):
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
