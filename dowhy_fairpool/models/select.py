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
from .families.boosted import with_trees
from .families.root import Frequencies
from .mechanism import Mechanism
from .registry import FAMILIES

# Experts often give a variable the same parents. Such a fit is made once, while a model holds it.
_FITS: WeakValueDictionary[bytes, Mechanism] = WeakValueDictionary()


def fit_default(data: TrainingData, *, one_sum: bool = False) -> Mechanism:
    """Return a variable's fitted mechanism. With `one_sum`, it is one that has `effects`."""
    if not data.parents:
        return Frequencies.of(data.values, data.domain, data.weights)
    key = _digest(data, one_sum)
    if (mechanism := _FITS.get(key)) is None:
        mechanism = _FITS[key] = select(data, one_sum=one_sum).mechanism.simplified(data)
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
def select(data: TrainingData, *, one_sum: bool = False) -> Candidate[Any]:
    """Return the best candidate of any family, with any trees that the data asks for."""
    fittable = (family for family in FAMILIES if issubclass(family, Fittable))
    candidates = (candidate for family in fittable for candidate in family.candidates(data))
    best = best_of(each for each in candidates if each.mechanism.effects or not one_sum)
    return best.with_each_part(with_trees)


def _digest(data: TrainingData, one_sum: bool) -> bytes:
    """Return a digest of all that a fitted mechanism depends on."""
    domains = [data.domain, *data.parent_domains]
    # A domain's repr leaves out the categories that no row has.
    categories = [each.training and each.training.all_categories for each in domains]
    settings = (FAMILIES, domains, categories, data.tree_groups, data.tree_stretch, one_sum)
    digest = hashlib.sha256(repr(settings).encode())
    for column in (data.values, data.weights, *data.parents):
        digest.update(np.ascontiguousarray(column, dtype=float).data)
    return digest.digest()
