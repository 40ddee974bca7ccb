"""The worth of sets of columns for a learned score, without scoring every mix of two people.

A learned score is a rising function of a sum of terms, each in one or two features. In a mix, a
term has the person's value, or the background's, or for two features one of each. So each term is
worked out a few times, and the sums for all sets are matrix products.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...models.families.quantile import Quantile
from ...models.regression.effects import Lookup, SumOfEffects
from ...models.regression.logistic import probabilities_of_logits
from ...runtime.arrays import Array
from ..learning.score import LearnedScore

# So many sums stay in the processor's cache.
_SUMS_AT_ONCE = 30_000


class TermSums:
    """A learned score's terms on a background. Columns are encoded, filled, and have no NaN."""

    def __init__(
        self,
        learned: LearnedScore,
        names: Sequence[str],
        background: Mapping[str, Array],
        sets: Array,
    ) -> None:
        """Take the `sets` as ``(n_sets, n_names)``: which features have the person's own value."""
        function = learned.function
        assert function is not None
        self._function = function
        self._learned = learned
        self._parents = learned.columns
        self._others = [background[name] for name in self._parents]
        # A flag comes and goes with its feature.
        owners = {each.flag: each.name for each in learned.stand_ins}
        held = [sets[:, names.index(owners.get(name, name))] for name in self._parents]
        terms = [places for places, _ in function.effects]
        self._all_own = _as_matrix([held[t[0]] & held[t[-1]] for t in terms], len(sets))
        none_own = _as_matrix([~held[t[0]] & ~held[t[-1]] for t in terms], len(sets))
        self._pairs = [(places, effect) for places, effect in function.effects if len(places) == 2]
        one_own = [
            held[a] & ~held[b] for places, _ in self._pairs for a, b in (places, places[::-1])
        ]
        self._one_own = _as_matrix(one_own, len(sets))
        intercept = function.intercept.reshape(-1, 1, 1)
        self._of_others = intercept + self._terms(self._others) @ none_own

    def worths(self, people: Mapping[str, Array], own: Array, label: int) -> Array:
        """Return, by row and set, the background's mean score with the row's values in that set."""
        columns = [people[name] for name in self._parents]
        terms = self._terms(columns)
        n_sets = self._all_own.shape[1]
        of_people = terms @ self._all_own
        crossed = self._crossed(columns)
        step = max(1, _SUMS_AT_ONCE // len(self._others[0]))
        worths = np.empty((len(own), n_sets))
        for start in range(0, n_sets, step):
            part = slice(start, start + step)
            of_others = np.ascontiguousarray(self._of_others[..., part])
            one_own = np.ascontiguousarray(self._one_own[:, part])
            for row in range(len(own)):
                sums = of_others + of_people[:, row, None, part]
                if self._pairs:
                    sums += crossed[:, row] @ one_own
                worths[row, part] = scores_of_sums(self._learned, sums, label).mean(axis=0)
        # A number's score also has the mean of the pool's own noise draws.
        whole = self._function.intercept.reshape(-1, 1, 1) + terms.sum(axis=2, keepdims=True)
        return np.asarray(worths + (own[:, None] - scores_of_sums(self._learned, whole, label)))

    def _terms(self, columns: Sequence[Array]) -> Array:
        """Return the terms by logit, row and term."""
        shape = self._function.intercept.size, len(columns[0]), len(self._function.effects)
        terms = np.empty(shape)
        for number, (places, effect) in enumerate(self._function.effects):
            terms[..., number] = effect(*(columns[place] for place in places))
        return terms

    def _crossed(self, columns: Sequence[Array]) -> Array:
        """Return the terms in two features by logit, row, other person, and who gives which."""
        shape = self._function.intercept.size, len(columns[0]), len(self._others[0])
        crossed = np.empty((*shape, 2 * len(self._pairs)))
        for number, ((first, second), effect) in enumerate(self._pairs):
            surface: Any = effect
            crossed[..., 2 * number] = surface(columns[first][:, None], self._others[second][None])
            crossed[..., 2 * number + 1] = surface(
                self._others[first][None], columns[second][:, None]
            )
        return crossed


def scores_of_sums(learned: LearnedScore, sums: Array, label: int) -> Array:
    """Return the scores that sums of terms give. The sums have the logits on their first axis."""
    mechanism = learned.model.mechanisms[learned.target]
    link = None if learned.function is None else learned.function.link
    if len(sums) > 1:
        return np.asarray(probabilities_of_logits(sums)[label])
    linked = sums[0] if link is None else link(sums[0])
    if mechanism.domain.size:
        with np.errstate(over="ignore"):
            odds = np.exp(-linked if label else linked)
        odds += 1
        return np.asarray(np.reciprocal(odds, out=odds))
    if not isinstance(mechanism, Quantile):
        return np.asarray(linked)
    by_place = SumOfEffects(np.zeros(()), (((0,), Lookup(linked.ravel())),))
    places = np.arange(linked.size).reshape(linked.shape)
    return np.asarray(replace(mechanism, location=by_place).mean([places]))


def _as_matrix(lines: Sequence[Array], n_sets: int) -> Array:
    return np.array(lines, dtype=float).reshape(len(lines), n_sets)
