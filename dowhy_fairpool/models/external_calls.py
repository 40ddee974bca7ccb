"""Call mechanisms that are not this package's own, on broadcast and encoded values."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import FairPoolError, RowError, prefixed, rows_at
from ..runtime.arrays import Array, as_columns, distinct_rows
from ..tables.domains import NUMERIC, Domain, distinct_cells, sort_labels
from .formulas import first_row


@contextmanager
def mechanism_errors(node: str) -> Iterator[None]:
    """Turn whatever a mechanism raises into a refusal that names its variable.

    Outside a model, where the variable has no name, errors pass as they are.
    """
    if node == "":
        yield
        return
    try:
        with prefixed(f"variable {node!r}"):
            yield
    except FairPoolError:
        raise
    except Exception as error:  # A user's mechanism may raise anything.
        raise FairPoolError(
            f"The mechanism of {node!r} failed ({type(error).__name__}: {error}). Check that it "
            "is fitted, and that gcm.draw_samples runs on the model."
        ) from error


def domain_of(samples: Array) -> Domain:
    """Return the domain that gcm would take samples to have: labels if text or boolean."""
    samples = samples.reshape(-1)
    if samples.dtype.kind in "iuf":
        return NUMERIC
    cells = distinct_cells(samples)[1]
    if any(isinstance(cell, str | bool) for cell in cells):
        return Domain(tuple(sort_labels(cells)))
    return NUMERIC


@dataclass(frozen=True)
class GcmType:
    """How a variable's values look to gcm: its domain, and whether they are integers."""

    domain: Domain
    integer: bool = False

    def decode(self, codes: Array) -> Array:
        """Return values as the model's own sampling would give them."""
        if self.integer and self.domain.labels is None and (codes == np.rint(codes)).all():
            return codes.astype(np.int64)
        return self.domain.decode(codes)


def type_of_samples(samples: Array) -> GcmType:
    """Return how gcm sees a variable of which only samples are known."""
    return GcmType(domain_of(samples), integer=samples.dtype.kind in "iu")


def parent_matrix(types: Sequence[GcmType], columns: Sequence[Array]) -> Array:
    """Return parents in one array, of the type that pandas would give them."""
    decoded = [gcm_type.decode(column) for gcm_type, column in zip(types, columns, strict=True)]
    kinds = {column.dtype.kind for column in decoded}
    if len(kinds) > 1 and kinds & {"b", "O"}:
        decoded = [column.astype(object) for column in decoded]
    return np.column_stack(decoded)


@dataclass(frozen=True, eq=False)
class ExternalCall:
    """A mechanism's method as a function of its parents, and then of any further argument."""

    node: str
    method: Callable[..., Any]
    types: Sequence[GcmType]
    #: The domain of the result, or None for class probabilities.
    domain: Domain | None = NUMERIC
    #: Turns the further argument into what the method expects.
    extra: Callable[[Array], Array] | None = None

    def __call__(self, *args: Array) -> Array:
        stacked, shape = as_columns(args)
        columns = [column[:, 0] for column in stacked]
        if not (size := len(columns[0])):
            return np.empty(shape)
        index = inverse = np.arange(size)
        if self.extra is None and any(gcm_type.domain.labels for gcm_type in self.types):
            index, inverse = distinct_rows(columns, size)
            columns = [column[index] for column in columns]
        with rows_at(lambda place: index[place] // shape[1]), mechanism_errors(self.node):
            further = [] if self.extra is None else [self.extra(columns.pop())]
            result = np.asarray(self.method(parent_matrix(self.types, columns), *further))
            if self.domain is None:
                return _rescaled(result)[inverse].T.reshape(-1, *shape)
            return encode_result(result, self.domain)[inverse].reshape(shape)


def encode_result(result: Array, domain: Domain) -> Array:
    """Encode what a mechanism returned, and refuse what is not finite or not a known label."""
    result = result.reshape(-1)
    if (is_missing := pd.isna(result)).any():
        row = is_missing.argmax()
        raise RowError("the value is not finite. Check its mechanism and its parents.", row)
    return domain.encode_all(result)


def _rescaled(probabilities: Array) -> Array:
    sums = probabilities.sum(axis=1, keepdims=True, dtype=float)
    wrong = ~(np.abs(sums - 1) <= 1e-3) | (probabilities < 0).any(axis=1, keepdims=True)
    if wrong.any():
        message = "its probabilities are negative or do not sum to 1. Correct its classifier."
        raise RowError(message, first_row(wrong))
    return np.asarray(probabilities / sums)
