"""Build SQL as a tree, in which a user's name or label is only ever a leaf, and write it out."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import sqlglot
from sqlglot import exp
from sqlglot.dialects import DIALECT_MODULE_NAMES
from sqlglot.errors import ErrorLevel, SqlglotError

from ...errors import FairPoolError, did_you_mean, listing

Sql = exp.Expression


def check_dialect(dialect: Any) -> str:
    """Return the name of one of sqlglot's dialects, or refuse it."""
    name = str(dialect).lower().replace("postgresql", "postgres")
    if name not in DIALECT_MODULE_NAMES:
        raise FairPoolError(
            f"dialect={dialect!r} is not known.{did_you_mean(name, DIALECT_MODULE_NAMES)} Give one "
            "of sqlglot's, such as 'sqlite', 'duckdb', 'postgres', 'spark' or 'bigquery'."
        )
    return name


def filled(template: str, **parts: Sql | str | float) -> Sql:
    """Return one of this package's own templates, with a part in the place of each ``$name``."""
    leaves = {name: leaf(part) for name, part in parts.items()}
    result: Sql = _parsed(template).transform(
        lambda node: leaves[node.name].copy() if isinstance(node, exp.Placeholder) else node
    )
    return result


@cache
def _parsed(template: str) -> Any:
    return sqlglot.parse_one(template, read="duckdb")


def leaf(value: Sql | str | float) -> Sql:
    """Return text or a number as a literal."""
    if isinstance(value, Sql):
        return value
    if isinstance(value, str):
        return exp.Literal.string(value)
    # Without an exponent, many databases read a number as a decimal with few digits to spare.
    digits = repr(abs(value if isinstance(value, int) else float(value)))
    is_complete = isinstance(value, int) or "e" in digits
    number = exp.Literal(this=digits if is_complete else f"{digits}e0", is_string=False)
    return exp.Neg(this=number) if value < 0 else number


def first_of(cases: Iterable[tuple[Sql, Any]], otherwise: Any = None) -> Sql:
    """Return the value of the first case whose condition holds. By default the rest are NULL."""
    default = None if otherwise is None else leaf(otherwise)
    if ifs := [exp.If(this=condition, true=leaf(value)) for condition, value in cases]:
        return exp.Case(ifs=ifs, default=default)
    return default or exp.Null()


def sum_of(addends: list[Sql]) -> Sql:
    """Return a sum, added in halves: databases limit the depth of an expression."""
    if len(addends) < 2:
        return addends[0] if addends else leaf(0)
    half = len(addends) // 2
    rest = sum_of(addends[half:])
    rest = exp.Paren(this=rest) if isinstance(rest, exp.Add) else rest
    return exp.Add(this=sum_of(addends[:half]), expression=rest)


def written(select: Sql, dialect: str, users_text: Sequence[str]) -> str:
    """Return a statement's text, once it is read back with all of a user's text unchanged."""
    remedy = "Use a dialect that is near to it, such as 'postgres'."
    # Some versions of sqlglot indent the lines inside a quoted name too.
    indents = not any("\n" in each for each in users_text)
    try:
        text = select.sql(dialect, pretty=indents, unsupported_level=ErrorLevel.RAISE)
        read_back = sqlglot.parse_one(text, read=dialect)
    except SqlglotError as error:
        raise FairPoolError(f"The rule cannot be written in {dialect!r}. {remedy}") from error
    leaves = {node.name for node in read_back.find_all(exp.Literal, exp.Identifier)}
    if lost := [each for each in users_text if each not in leaves or "\0" in each]:
        raise FairPoolError(
            f"{listing(map(repr, lost))} cannot be written as it is in {dialect!r}. Rename it. "
            "A table in a schema is given as (schema, table)."
        )
    return text
