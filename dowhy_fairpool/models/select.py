"""The default fit: ask each family for candidates, and take the least penalised deviance."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from ..runtime.arrays import Array
from ..runtime.parallel import one_blas_thread
from .candidates import Candidate, Fittable, TrainingData, best_of
from .families.root import Frequencies
from .mechanism import Mechanism
from .registry import FAMILIES

# Experts often give a variable the same parents. Such a fit is made once, while a model holds it.
_FITS: WeakValueDictionary[bytes, Mechanism] = WeakValueDictionary()


def fit_default(data: TrainingData) -> Mechanism:
    """Return a variable's fitted mechanism."""
    if not data.parents:
        return Frequencies.of(data.values, data.domain, data.weights)
    key = _digest(data)
    if (mechanism := _FITS.get(key)) is None:
        mechanism = _FITS[key] = select(data).mechanism.simplified(data)
    return mechanism


def default_refitter(data: TrainingData) -> Callable[[Array], Mechanism]:
    """Search for a variable's terms once, and return what fits them under other weights."""
    chosen: Candidate[Fittable] = select(data)

    @one_blas_thread()
    def refit(weights: Array) -> Mechanism:
        reweighted = data.reweighted(weights)
        return chosen.refit(reweighted).simplified(reweighted)

    return refit


@one_blas_thread()
def select(data: TrainingData) -> Candidate[Any]:
    """Return the best candidate of any family."""
    fittable = (family for family in FAMILIES if issubclass(family, Fittable))
    return best_of(candidate for family in fittable for candidate in family.candidates(data))


def _digest(data: TrainingData) -> bytes:
    """Return a digest of all that a fitted mechanism depends on."""
    domains = [data.domain, *data.parent_domains]
    # A domain's repr leaves out the categories that no row has.
    categories = [each.training and each.training.all_categories for each in domains]
    digest = hashlib.sha256(repr((FAMILIES, domains, categories)).encode())
    for column in (data.values, data.weights, *data.parents):
        digest.update(np.ascontiguousarray(column, dtype=float).data)
    return digest.digest()
