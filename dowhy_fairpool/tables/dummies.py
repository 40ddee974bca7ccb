"""Find 0/1 columns that are the dummies of one attribute."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..runtime.arrays import Array
from .domains import Domain

# Two columns count as exclusive if independent ones would share at least this many rows.
_MIN_EXPECTED = 12


def exclusive_pairs(columns: Mapping[str, Array]) -> list[tuple[str, str]]:
    """Return the pairs of 0/1 columns that are never 1 together, though chance would have it."""
    binary = {
        name: x
        for name, x in sorted(columns.items(), key=lambda item: str(item[0]))
        if np.isin(x[~np.isnan(x)], (0, 1)).all()
    }
    if len(binary) < 2:
        return []
    values = np.column_stack(list(binary.values()))
    ones = (values == 1).astype(np.float32)
    known = (~np.isnan(values)).astype(np.float32)
    counts = ones.T @ known
    expected = counts * counts.T / np.maximum(known.T @ known, 1)
    names = list(binary)
    found = (ones.T @ ones == 0) & (expected >= _MIN_EXPECTED)
    return [(names[first], names[second]) for first, second in np.argwhere(np.triu(found))]


def as_plain_numbers(codes: Mapping[str, Array], domains: Mapping[str, Domain]) -> dict[str, Array]:
    """Return the encoded columns that hold numbers, as those numbers. NaN stays NaN."""
    numbers = {}
    for name, column in codes.items():
        if not domains[name].has_words:
            lacking = domains[name].lacking(column)
            numbers[name] = np.where(
                lacking, np.nan, domains[name].as_numbers(np.where(lacking, 0, column))
            )
    return numbers
