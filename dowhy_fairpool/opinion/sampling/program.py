"""Run formulas on rows: what depends on the row alone once, the rest in cache-sized chunks.

A *row term* has shape ``(..., n_rows, 1)``. A *dense* term varies with the noise too, and has shape
``(..., n_rows, n_samples)``.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ...errors import rows_at
from ...models.equations.functions import sigmoid
from ...models.formulas import Input, Term, Value, terms_in, total
from ...runtime.arrays import Array

# Row-and-draw pairs in a chunk: few enough for the cache, enough for threads to overlap.
_CHUNK = 100_000
_MAX_BYTES = 8_000_000


class Program:
    """Computes some formulas, each shared term once."""

    def __init__(self, outputs: Sequence[Value]) -> None:
        terms = terms_in(outputs)
        self._bytes_a_row = 0
        self.row_terms = [term for term in terms if not term.dense]
        self.dense_terms = [term for term in terms if term.dense]
        self._outputs = [output for output in outputs if isinstance(output, Term) and output.dense]
        used = [*outputs, *(arg for term in self.dense_terms for arg in term.args)]
        #: The row terms that are outputs, or that meet the noise.
        self.needed = {value for value in used if isinstance(value, Term) and not value.dense}
        self._spent = self._last_uses()
        self._scratch = self._reusable_arrays()

    def _last_uses(self) -> dict[Term, list[Term]]:
        """Return, by dense term, the dense arguments that nothing needs after it."""
        last_user = {
            arg: term
            for term in self.dense_terms
            for arg in term.args
            if isinstance(arg, Term) and arg.dense
        }
        spent: dict[Term, list[Term]] = {term: [] for term in self.dense_terms}
        for arg, term in last_user.items():
            if arg not in self._outputs:
                spent[term].append(arg)
        return spent

    def _reusable_arrays(self) -> dict[Term, tuple[Term, Any]]:
        """Return, by dense term, a spent argument to overwrite, and the function that can."""
        # An array may be overwritten only if no step could have passed it on uncopied.
        may_be_shared = {
            arg
            for term in self.dense_terms
            if not _writer(term)
            for arg in term.args
            if isinstance(arg, Term)
        }
        return {
            term: (arg, _writer(term))
            for term, spent in self._spent.items()
            for arg in spent
            if _writer(arg) and arg not in may_be_shared
        }

    def for_rows(self, inputs: Mapping[Any, Array]) -> dict[Term, Array]:
        """Return every term that does not vary with the noise."""
        known: dict[Term, Array] = {}
        with np.errstate(all="ignore"):
            for term in self.row_terms:
                if isinstance(term, Input):
                    known[term] = inputs[term.key]
                else:
                    known[term] = term.function(*(value_of(arg, known) for arg in term.args))
        return known

    def chunks(
        self, known: Mapping[Term, Array], n_rows: int, n_samples: int
    ) -> Iterator[tuple[slice, dict[Term, Array]]]:
        """Yield each chunk of rows, with the outputs that vary with both row and noise."""
        start = 0
        while self.dense_terms and start < n_rows:
            # The first row shows what a row costs: classes and wide sums take more than one array.
            affordable = _MAX_BYTES // self._bytes_a_row if self._bytes_a_row else 1
            rows = slice(start, start + max(1, min(_CHUNK // n_samples, affordable)))
            with rows_at(start.__add__), np.errstate(all="ignore"):
                dense = self._dense(known, rows)
            yield rows, dense
            start = rows.stop

    def _dense(self, known: Mapping[Term, Array], rows: slice) -> dict[Term, Array]:
        dense: dict[Term, Array] = {}
        n_bytes = most_bytes = 1
        for term in self.dense_terms:
            args = [
                (dense[arg] if arg.dense else known[arg][..., rows, :])
                if isinstance(arg, Term)
                else arg
                for arg in term.args
            ]
            scratch, write = self._scratch.get(term, (None, None))
            if scratch and write and _fits(dense[scratch], args):
                dense[term] = write(*args, out=dense[scratch])
            else:
                dense[term] = term.function(*args)
            n_bytes += dense[term].nbytes
            most_bytes = max(most_bytes, n_bytes)
            for spent in self._spent[term]:
                n_bytes -= dense.pop(spent).nbytes
        self._bytes_a_row = self._bytes_a_row or most_bytes
        return dense


def _writer(term: Term) -> Any:
    """Return the term's function if it makes a new array of floats or takes ``out``, else None."""
    function = np.add if term.function is total and len(term.args) == 2 else term.function
    floats = isinstance(function, np.ufunc) and {"d->d", "dd->d"} & set(function.types)
    return function if floats or function is sigmoid else None


def _fits(scratch: Array, args: Sequence[Value]) -> bool:
    return scratch.dtype == float and scratch.shape == np.broadcast(*args).shape


def value_of(value: Value, known: Mapping[Term, Array]) -> Value:
    """Look a term up; anything else is known already."""
    return known[value] if isinstance(value, Term) else value
