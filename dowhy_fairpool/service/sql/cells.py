"""Read a column's cells in SQL as `Domain.encode` does, whatever type the database gives them.

A cell is read as text, and then as a number or a label. Each step is a column of its own, which
the next refers to.
"""

from __future__ import annotations

import math
import re
import sys
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, cast

from sqlglot import exp

from ...tables.domains import loose_key
from .syntax import Sql, filled, first_of

#: A step's columns, by name.
Step = dict[str, Sql]

# Characters go by their numbers, so that no editor or encoding changes the statement's meaning.
# These are the space, tab and line ends, the zero-width space and the byte order mark.
_TRIMMED = "TRIM(TRIM($text), ' ' || CHR(9) || CHR(10) || CHR(13) || CHR(8203) || CHR(65279))"
_LOOK_ALIKES = {0xA0: " ", 0x2019: "'", 0x2013: "-", 0x2212: "-"}
# Most databases stop the whole query at a cast that overflows, so the exponent is bounded.
_NUMBER = "^[+-]?([0-9]+[.]?[0-9]*|[.][0-9]+)(e(-[0-9]+|[+]?0*[12]?[0-9]?[0-9]))?$"
# These lose digits when they write a number as text, so a stored number is read as it is.
_AS_STORED = {
    "sqlite": "CASE WHEN TYPEOF($cell) IN ('integer', 'real') THEN $cell END",
    "duckdb": "CASE WHEN TYPEOF($cell) IN ('FLOAT', 'DOUBLE') "
    "THEN NULLIF(TRY_CAST($cell AS DOUBLE), 'nan') END",
}
# A database that loads a CSV file may turn a column of these into booleans.
_READ_AS_BOOLEAN = (("no", "yes"), ("n", "y"), ("f", "t"), ("off", "on"))
_SEPARATOR = re.compile("[ _-]")
_LETTER = re.compile(r"[^\W\d_]")


class Cells:
    """The cells of one feature. `names` starts the names of its columns."""

    def __init__(self, cell: Sql, names: str, dialect: str) -> None:
        self._cell = cell
        self._names = names
        self._dialect = dialect

    def column(self, role: str) -> Sql:
        """Return one of the feature's own columns."""
        return exp.column(self.name(role))

    def name(self, role: str) -> str:
        """Return such a column's name."""
        return f"{self._names}_{role}"

    @property
    def is_blank(self) -> Sql:
        """Whether a number's cell is missing."""
        return filled("COALESCE($folded, '') IN ('', 'nan')", folded=self.column("folded"))

    def steps(self, *, has_labels: bool) -> tuple[Step, Step]:
        """Return the two steps that give ``text``, ``folded``, ``number`` and a label's ``key``."""
        plain = text = filled("CAST($cell AS TEXT)", cell=self._cell)
        for old, new in _LOOK_ALIKES.items():
            plain = filled("REPLACE($text, CHR($old), $new)", text=plain, old=old, new=new)
        first = {"folded": filled(f"LOWER({_TRIMMED})", text=plain)}
        folded = self.column("folded")
        spelled = first_of(
            [
                (self._is_number(folded), filled("CAST($x AS DOUBLE)", x=folded)),
                (filled("$x = 'true'", x=folded), 1.0),
                (filled("$x = 'false'", x=folded), 0.0),
            ]
        )
        second = {"number": spelled}
        if self._dialect in _AS_STORED:
            stored = filled(_AS_STORED[self._dialect], cell=self._cell)
            first["stored"] = filled("CAST($x AS DOUBLE)", x=stored)
            second["number"] = filled("COALESCE($x, $y)", x=self.column("stored"), y=spelled)
        if has_labels:
            first["text"] = text
            second["key"] = _key_of(folded)
        return self._named(first), self._named(second)

    def _named(self, step: Step) -> Step:
        return {self.name(role): value for role, value in step.items()}

    def _is_number(self, value: Sql) -> Sql:
        if self._dialect == "sqlite":
            # It has no regular expressions, but reads text as a number to compare it with one.
            return filled("CAST($x AS DOUBLE) = $x", x=value)
        return filled("REGEXP_MATCHES($x, $pattern)", x=value, pattern=_NUMBER)

    def interpolated(self, knots: Sequence[float], values: Sequence[float]) -> Sql:
        """Return straight lines between knots, and flat beyond. It is NULL for no finite number."""
        number = self.column("number")
        cases: list[tuple[Sql, Any]] = [
            (filled("ABS($x) > $most", x=number, most=sys.float_info.max / 2), exp.Null()),
            (filled("$x <= $knot", x=number, knot=knots[0]), values[0]),
        ]
        for (start, at_start), (end, at_end) in pairwise(zip(knots, values, strict=True)):
            slope = (at_end - at_start) / (end - start)
            line = filled(
                "$y + ($x - $start) * $slope", y=at_start, x=number, start=start, slope=slope
            )
            cases.append((filled("$x < $knot", x=number, knot=end), line))
        cases.append((filled("$x >= $knot", x=number, knot=knots[-1]), values[-1]))
        return first_of(cases)

    def looked_up(self, labels: Sequence[Any], values: Sequence[float]) -> Sql:
        """Return each label's value, as `Domain.position` finds it. It is NULL for no label."""
        text, number = self.column("text"), self.column("number")
        keys = [loose_key(label) for label in labels]
        n_with_key = Counter(keys)
        exact, trimmed, of_numbers, of_words = [], [], [], []
        for label, key, value in zip(labels, keys, values, strict=True):
            exact.append((filled("$x = $label", x=text, label=str(label)), value))
            if n_with_key[key] > 1:
                trimmed.append((filled("TRIM($x) = $label", x=text, label=str(label)), value))
            elif isinstance(key, str):
                of_words += [(match, value) for match in self._matches(str(label), key)]
            elif isinstance(key, float) and math.isfinite(key):
                of_numbers.append((filled("$x = $label", x=number, label=key), value))
        for words in _READ_AS_BOOLEAN:
            if all(n_with_key[word] == 1 for word in words):
                by_key = dict(zip(keys, values, strict=True))
                for word, boolean in zip(words, ("false", "true"), strict=True):
                    exact.append((filled("$x = $label", x=text, label=boolean), by_key[word]))
        is_number = filled("$x IS NOT NULL", x=number)
        return first_of([*exact, *trimmed, (is_number, first_of(of_numbers)), *of_words])

    def _matches(self, label: str, key: str) -> Iterator[Sql]:
        """Yield the conditions under which a cell has a label's `loose_key`."""
        own = self.column("key")
        spaced = filled("REPLACE(REPLACE($key, '_', ' '), '-', ' ')", key=own)
        for spelling in _spellings(label, key):
            conditions = [filled("$x = $key", x=spaced, key=_SEPARATOR.sub(" ", spelling))]
            # Only between two letters are a space, a hyphen and an underscore the same.
            for found in _SEPARATOR.finditer(spelling):
                at = found.start()
                if not at or len(_LETTER.findall(spelling[at - 1 : at + 2])) < 2:
                    same = filled("SUBSTRING($x, $at, 1) = $mark", x=own, at=at + 1, mark=found[0])
                    conditions.append(same)
            yield cast(Sql, exp.and_(*conditions, copy=False))


def _key_of(folded: Sql) -> Sql:
    """Return folded text without a last full stop, outer quotes, or runs of up to eight spaces."""
    key = filled("TRIM(RTRIM($x, '.,;'), $quotes)", x=folded, quotes="\"' ")
    for _ in range(3):
        key = filled("REPLACE($x, '  ', ' ')", x=key)
    return filled("COALESCE(NULLIF($key, ''), $x)", key=key, x=folded)


def _spellings(label: str, key: str) -> list[str]:
    """Return what a label's usual spellings are once a database has folded them.

    SQLite lowers only ASCII letters, and none of them composes accents or turns ß into ss.
    """
    words = " ".join(label.split()).rstrip(".,;").strip("\"' ")
    spellings = [key]
    for text in (words, key):
        for cased in (text, text.upper(), text.lower(), text.title(), text.capitalize()):
            for form in (unicodedata.normalize(form, cased) for form in ("NFC", "NFD")):
                lowered = form.lower(), form.encode().lower().decode()
                spellings += [x for x in lowered if not x.isascii() and loose_key(x) == key]
    return list(dict.fromkeys(spellings))
