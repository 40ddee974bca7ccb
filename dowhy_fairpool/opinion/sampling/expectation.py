"""Take a formula's mean over the noise, without pairing rows with draws where that is needless.

A formula is rewritten as a sum of products ``factor * part``, where the factor depends on the row
alone. The mean passes through such a sum. A part made of noise alone is averaged once, for all
rows. Only a part that truly mixes row and noise is computed for every pair.

    E[sum of factor(row) * part(row, noise)] = sum of factor(row) * E[part(row, noise)]
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...models.formulas import Finite, Term, Value, apply, is_noisy, terms_in, total
from ...runtime.arrays import Array
from .program import Program, value_of

_MAX_PRODUCTS = 64


class _Product(NamedTuple):
    #: Does not vary with the noise.
    factor: Value
    #: Varies with the noise. None stands for 1.
    part: Value


class Expectation:
    """The mean of one formula."""

    def __init__(self, formula: Value, n_samples: int) -> None:
        self._n_samples = n_samples
        forms: dict[Term, list[_Product]] = {}
        for term in terms_in([formula]):
            if term.dense:
                forms[term] = _expand(term, [_form(arg, forms) for arg in term.args])
        self._products = _form(formula, forms)
        self.program = Program([value for product in self._products for value in product])

    @property
    def closed(self) -> bool:
        """Whether no row has to be paired with a draw."""
        return not self.program.dense_terms

    @property
    def exact(self) -> bool:
        """Whether no draw plays a part."""
        return all(product.part is None for product in self._products)

    @property
    def shared_noise(self) -> Array | None:
        """The draws, of shape ``(1, n_samples)``, if a row only adds a number to them."""
        noisy = [product for product in self._products if product.part is not None]
        if not noisy:
            return np.zeros((1, self._n_samples))
        if len(noisy) == 1 and not any(isinstance(value, Term) for value in noisy[0]):
            return np.asarray(noisy[0].factor * noisy[0].part)
        return None

    def shifts(self, inputs: Mapping[Any, Array], n_rows: int) -> Array:
        """Return each row's own number, to add to the `shared_noise`."""
        known = self.program.for_rows(inputs)
        own = [value_of(factor, known) for factor, part in self._products if part is None]
        return total(np.zeros((n_rows, 1)), *own)

    def __call__(self, inputs: Mapping[Any, Array], n_rows: int, bounds: Array) -> Array:
        """Return each run's mean, with shape ``(n_labels or 1, n_rows, n_runs)``."""
        return self.from_row_terms(self.program.for_rows(inputs), n_rows, bounds)

    def from_row_terms(self, known: Mapping[Term, Array], n_rows: int, bounds: Array) -> Array:
        """Return the same, given the program's `needed` terms."""
        # By part that mixes row and noise, its means for each chunk of rows.
        pieces: dict[Term, list[Array]] = {}
        with np.errstate(all="ignore"):
            for _, dense in self.program.chunks(known, n_rows, self._n_samples):
                for part, draws in dense.items():
                    pieces.setdefault(part, []).append(run_means(draws, bounds))
            mean: Array = np.zeros((1, n_rows, len(bounds) - 1))
            for factor, part in self._products:
                addend = value_of(factor, known)
                if part is not None:
                    average = (
                        np.concatenate(pieces[part], axis=-2)
                        if isinstance(part, Term)
                        else run_means(part, bounds)
                    )
                    # A branch that a row does not take may well be undefined for it.
                    addend = np.where(addend == 0, 0.0, addend * average)
                mean = mean + addend
        return mean


def run_means(draws: Array, bounds: Array) -> Array:
    """Average the draws between each pair of bounds: ``(..., n_samples)`` to ``(..., n_runs)``."""
    if len(bounds) == 2:
        return np.asarray(draws.mean(axis=-1, keepdims=True))
    return np.asarray(np.add.reduceat(draws, bounds[:-1], axis=-1, dtype=float) / np.diff(bounds))


def _form(value: Value, forms: Mapping[Term, list[_Product]]) -> list[_Product]:
    """Return a value as a sum of products, given those of the terms before it."""
    if not is_noisy(value):
        return [_Product(value, None)]
    return forms[value] if isinstance(value, Term) else [_Product(1.0, value)]


def _expand(term: Term, args: list[list[_Product]]) -> list[_Product]:
    """Return a term as a sum of products. One that cannot be split is a part of its own."""
    products = list(_distribute(term, args))
    merged = _merge(products)
    return merged if 0 < len(merged) <= _MAX_PRODUCTS else [_Product(1.0, term)]


def _distribute(term: Term, args: list[list[_Product]]) -> Iterable[_Product]:
    """Apply a term's function to its arguments' products, or return none if it is not linear."""
    function = term.function
    # What is not finite stays so in the mean, where it is caught and traced back.
    if function is total or isinstance(function, Finite):
        return [product for arg in args for product in arg]
    # where(c, f * p, g * q) = where(c, f, 0) * p + where(c, 0, g) * q
    if function is np.where and not is_noisy(condition := term.args[0]):
        return [
            *(_Product(apply(np.where, condition, factor, 0.0), part) for factor, part in args[1]),
            *(_Product(apply(np.where, condition, 0.0, factor), part) for factor, part in args[2]),
        ]
    if function is np.multiply or function is np.divide:
        for place in (1, 0) if function is np.multiply else (1,):
            scale = term.args[place]
            form = args[1 - place]
            if not is_noisy(scale):
                # (f * p) * s = (f * s) * p
                return [_Product(apply(function, factor, scale), part) for factor, part in form]
            if not any(isinstance(value, Term) for value in (scale, *(p.part for p in form))):
                # (f * p) * s = f * (p * s), where p and s are both noise alone
                return [
                    _Product(factor, apply(function, 1.0 if part is None else part, scale))
                    for factor, part in form
                ]
    return []


def _merge(products: list[_Product]) -> list[_Product]:
    """Add up the factors of each part, and the noise that has constant factors."""
    groups: dict[int, list[_Product]] = {}
    for product in products:
        groups.setdefault(id(product.part), []).append(product)
    merged = []
    noise = []
    for group in groups.values():
        factor = apply(total, *(product.factor for product in group))
        part = group[0].part
        if isinstance(part, np.ndarray) and not isinstance(factor, Term):
            noise.append(np.where(factor == 0, 0.0, apply(np.multiply, factor, part)))
        else:
            merged.append(_Product(factor, part))
    return [*merged, _Product(1.0, apply(total, *noise))] if noise else merged
