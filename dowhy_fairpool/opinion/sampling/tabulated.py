"""Take the mean through a large, fitted, discrete background by looking its effects up in tables.

The draws are those of the plain path, and so is the result, up to rounding. But each effect is
worked out once for each value of a parent, and probabilities once for each distinct set of parent
values among a row's draws. Tables hold the exponentials of the effects, so sums become products:

    exp(intercept + f(held) + g(M) + h(M, N)) = exp(intercept + f(held)) * exp(g(M)) * exp(h(M, N))

A table has a *column* for each label's odds, or for a number's location and its spread. It has a
*line* for each value of a drawn parent, or for each pair of values of two.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, cast

import numpy as np
from scipy.special import ndtr

from ...counterfactuals.recovery import EngineStep
from ...errors import rows_at
from ...models.families.boosted import Boosted
from ...models.families.categorical import Categorical
from ...models.families.quantile import Quantile
from ...models.formulas import total
from ...models.mechanism import Mechanism
from ...models.regression.effects import SumOfEffects
from ...models.regression.links import DiscreteLink
from ...models.regression.shapes import NoiseShape
from ...models.walk import Drawn
from ...runtime.arrays import Array, take_rows
from . import compiled
from .expectation import Expectation, run_means

# An outcome's position is held in one byte.
_MAX_VALUES = 255
# The most combinations of one variable's drawn parents.
_MAX_KEYS = 100_000
# The search among a number's cuts starts from one of this many evenly spaced points.
_GUIDE_SIZE = 2_048
_ROWS_AT_ONCE = 64


def can_tabulate(steps: Sequence[EngineStep]) -> bool:
    """Return whether a default fit of labels follows from discrete default fits alone."""
    sizes = {step.node: step.n_branches for step in steps}
    for step in steps:
        if not isinstance(step, Drawn) or not 0 < step.n_branches <= _MAX_VALUES:
            return False
        if step.inputs and not _functions(step):
            return False
        n_keys = math.prod(sizes.get(name, 1) for name in step.inputs)
        if step is not steps[-1] and n_keys > _MAX_KEYS:
            return False
    return isinstance(_base(cast(Drawn, steps[-1])), Categorical)


def _base(step: Drawn) -> Mechanism:
    """Return a variable's mechanism without its trees, which move only its noise."""
    return step.mechanism.base if isinstance(step.mechanism, Boosted) else step.mechanism


def _functions(step: Drawn) -> list[SumOfEffects]:
    """Return the sums that decide a variable: its logits, or its location and log spread."""
    mechanism = _base(step)
    if isinstance(mechanism, Quantile):
        found = [mechanism.location, mechanism.log_spread or SumOfEffects(np.zeros(()))]
    elif isinstance(mechanism, Categorical) and mechanism.effects is not None:
        found = [mechanism.effects]
    else:
        return []
    return found if all(function.link is None for function in found) else []


class _Tables:
    """One variable's effects, as `compiled.multiply_terms` takes them."""

    def __init__(self, step: Drawn, drawn: Mapping[str, Drawn]) -> None:
        self._step = step
        self._functions = _functions(step)
        self._values = {
            name: np.asarray(drawn[name].outcomes) for name in step.inputs if name in drawn
        }
        order = list(drawn)
        #: The drawn parents' positions among the drawn variables, and their numbers of outcomes.
        self.parents = np.array([order.index(name) for name in self._values], dtype=np.intp)
        self.sizes = np.array([len(values) for values in self._values.values()], dtype=np.int32)
        self.n_keys = int(np.prod(self.sizes, dtype=np.int64))

        # An effect belongs to the group of drawn parents that it reads: none, one or two.
        groups = dict.fromkeys(
            self._drawn_in(places) for function in self._functions for places, _ in function.effects
        )
        self._singles = [group for group in groups if len(group) == 1]
        pairs = [group for group in groups if len(group) == 2]
        # Line 0 of a row's own table is what no drawn parent changes.
        terms = [*self._terms(self._singles, order, offset=1), *self._terms(pairs, order, offset=0)]
        self.terms = np.array(terms, dtype=np.intp).reshape(-1, 4)
        #: The table of the pairs, which read nothing of a row. Shape ``(n_columns, n_lines)``.
        self.shared = self._table(pairs, {}, 1)[0] if pairs else np.empty((0, 0))

    def for_rows(self, inputs: Mapping[Any, Array], n_rows: int) -> Array:
        """Return each row's table: what no drawn parent changes, then each one's effects."""
        return self._table([(), *self._singles], inputs, n_rows)

    def _drawn_in(self, places: Sequence[int]) -> tuple[str, ...]:
        names = (self._step.inputs[place] for place in places)
        return tuple(name for name in names if name in self._values)

    def _terms(
        self, groups: Sequence[tuple[str, ...]], order: list[str], offset: int
    ) -> Iterator[tuple[int, ...]]:
        """Yield each group's line of `terms`, as `compiled` describes it."""
        for group in groups:
            sizes = [len(self._values[name]) for name in group]
            width = sizes[1] if len(group) == 2 else 0
            yield order.index(group[0]), order.index(group[-1]), width, offset
            offset += math.prod(sizes)

    def _table(
        self, groups: Sequence[tuple[str, ...]], inputs: Mapping[Any, Array], n_rows: int
    ) -> Array:
        """Return the groups' exponentials, with shape ``(n_rows, n_columns, n_lines)``."""
        sums = np.concatenate([self._sums(group, inputs, n_rows) for group in groups], axis=-1)
        table = np.exp(self._as_columns(sums))  # (n_columns, n_rows, n_lines)
        return np.ascontiguousarray(table.swapaxes(0, 1))

    def _sums(self, group: tuple[str, ...], inputs: Mapping[Any, Array], n_rows: int) -> Array:
        """Return the sums of one group's effects, with shape ``(n_sums, n_rows, n_lines)``."""
        grids = np.meshgrid(*(self._values[name] for name in group), indexing="ij")
        by_line = {name: grid.reshape(1, -1) for name, grid in zip(group, grids, strict=True)}
        given = {**inputs, **by_line}
        n_lines = grids[0].size if group else 1
        sums = []
        for function in self._functions:
            summed = np.zeros((function.intercept.size, n_rows, n_lines))
            if not group:
                summed += function.intercept[..., None, None]
            for places, effect in function.effects:
                if self._drawn_in(places) == group:
                    summed += effect(*(given[self._step.inputs[place]] for place in places))
            sums.append(summed)
        return np.concatenate(sums)

    def _as_columns(self, sums: Array) -> Array:
        mechanism = _base(self._step)
        if isinstance(mechanism, Quantile):
            location, log_spread = sums
            return np.array([location / _location_unit(mechanism), log_spread])
        if len(sums) == 1:
            # Two labels have one logit: the second's against the first's.
            sums = np.concatenate([np.zeros_like(sums), sums])
        return np.asarray(sums[mechanism.domain.order])


def _location_unit(model: Quantile) -> float:
    """Return a size of the latent number, in which its exponential cannot overflow."""
    return float(np.abs(cast(DiscreteLink, model.link).cuts).max()) or 1.0


class Tabulated:
    """The mean of the target's probabilities. Rows that the tables cannot hold go to `plain`."""

    exact = False

    def __init__(self, steps: Sequence[Drawn], plain: Expectation, n_samples: int) -> None:
        self._plain = plain
        self._n_samples = n_samples
        self.program = plain.program
        self._drawn = {step.node: step for step in steps[:-1]}
        self._target = steps[-1]
        self._tables = {step.node: _Tables(step, self._drawn) for step in steps if step.inputs}
        self._normals = {x.node: x.noise()[0] for x in steps[:-1] if _base(x) is not x.mechanism}
        self._noise = {step.node: self._noise_of(step) for step in steps[:-1]}

    def __call__(self, inputs: Mapping[Any, Array], n_rows: int, bounds: Array) -> Array:
        """Return means as an `Expectation` does."""
        means = np.empty((self._target.domain.size, n_rows, len(bounds) - 1))
        most_labels = max(step.domain.size for step in (self._target, *self._drawn.values()))
        work = _Work(len(self._drawn), most_labels, self._n_samples)
        with np.errstate(all="ignore"):
            for start in range(0, n_rows, _ROWS_AT_ONCE):
                part = take_rows(inputs, slice(start, start + _ROWS_AT_ONCE))
                size = min(_ROWS_AT_ONCE, n_rows - start)
                own = {node: each.for_rows(part, size) for node, each in self._tables.items()}
                for row in range(size):
                    tables = take_rows(own, row)
                    means[:, start + row] = self._mean(work, tables, take_rows(part, row), bounds)
        failed = np.flatnonzero(~np.isfinite(means).all(axis=(0, 2)))
        if len(failed):
            with rows_at(failed.__getitem__):
                means[:, failed] = self._plain(take_rows(inputs, failed), len(failed), bounds)
        return means

    def _noise_of(self, step: Drawn) -> tuple[Array, ...]:
        """Return a root's codes, a label's uniform draws, or all that a number's draws need."""
        if not step.inputs:
            positions = np.searchsorted(np.asarray(step.outcomes), step.value({})[0])
            return (positions.astype(np.uint8),)
        noise = step.noise()[0]
        if not isinstance(model := _base(step), Quantile):
            return noise[0], step.domain.order.astype(np.uint8)
        shape = model.shape
        cuts = cast(DiscreteLink, model.link).cuts
        shaped = shape(np.arange(len(shape.table))[:, None], noise)  # (n_shape_lines, n_samples)
        # One point short, so that rounding cannot start the search past its end.
        points = np.linspace(cuts[0], cuts[-1], _GUIDE_SIZE)
        guide = np.array(np.searchsorted(cuts, np.r_[-np.inf, points[:-1]]), dtype=np.uint8)
        # No number reaches NaN, so the search stops there.
        return shaped, np.r_[cuts, np.nan], guide

    def _mean(
        self, work: _Work, own: Mapping[str, Array], held: Mapping[Any, Array], bounds: Array
    ) -> Any:
        """Return one row's means, with shape ``(n_labels, n_runs)``, or NaN on overflow."""
        for position, (node, step) in enumerate(self._drawn.items()):
            out = work.codes[position]
            if not step.inputs:
                out[:] = self._noise[node][0]
                continue
            tables = self._tables[node]
            slots = work.slots[: tables.n_keys]
            n_cases = compiled.find_cases(
                work.codes, tables.parents, tables.sizes, slots, work.cases, work.firsts
            )
            products = work.products[: len(own[node])]  # (n_columns, n_samples), filled to n_cases
            compiled.multiply_terms(
                work.codes, work.firsts[:n_cases], tables.terms, own[node], tables.shared, products
            )
            normal = None
            if isinstance(step.mechanism, Boosted):
                by_case = self._of_trees(step, work.codes[:, work.firsts[:n_cases]], held)
                shift, scale = by_case[:, work.cases]
                normal = shift + scale * self._normals[node][0]  # (n_samples,)
            if not isinstance(model := _base(step), Quantile):
                uniform, order = self._noise[node]
                uniform = uniform if normal is None else ndtr(normal)
                is_finite = compiled.pick_labels(products, n_cases, work.cases, uniform, order, out)
            else:
                noise, cuts, guide = self._noise[node]
                locations = np.log(products[0, :n_cases]) * _location_unit(model)
                spreads = np.clip(products[1, :n_cases], *np.exp(model.spread_bounds))
                lines = self._lines(step, model.shape, work, held)
                if normal is not None:
                    noise, lines = model.shape(lines.astype(np.intp), normal)[None], work.zeros
                compiled.pick_numbers(
                    locations, spreads, work.cases, noise, lines, cuts, guide, out
                )
                is_finite = math.isfinite(locations.sum() + spreads.sum())
            if not is_finite:
                return np.nan

        # P(label | draw) = odds / sum of the odds, with the labels in their drawing order.
        target = self._target
        tables = self._tables[target.node]
        odds = work.products[: target.domain.size]  # (n_labels, n_samples)
        compiled.multiply_terms(
            work.codes, work.everyone, tables.terms, own[target.node], tables.shared, odds
        )
        odds /= total(*odds)
        in_label_order = np.argsort(target.domain.order)
        if isinstance(target.mechanism, Boosted):
            of_trees = self._of_trees(target, work.codes, held)
            shifted = target.mechanism.shifted_probabilities(odds[in_label_order], of_trees)
            return run_means(shifted, bounds)
        return run_means(odds, bounds)[in_label_order]

    def _of_trees(self, step: Drawn, codes: Array, held: Mapping[Any, Array]) -> Array:
        """Return the shift and the scale of a noise in some draws, as ``(2, n_draws)``."""
        drawn = zip(self._drawn.values(), codes, strict=True)
        # A variable that is not drawn yet has stale codes, and is no parent.
        values = {x.node: np.asarray(x.outcomes)[own] for x, own in drawn if x.node in step.inputs}
        parents = [values[name] if name in values else held[name] for name in step.inputs]
        found = cast(Boosted, step.mechanism).shift_and_scale(*parents)[:, 0]
        return np.broadcast_to(found, (2, codes.shape[1]))

    def _lines(
        self, step: Drawn, shape: NoiseShape, work: _Work, held: Mapping[Any, Array]
    ) -> Array:
        """Return which line of a noise's shape holds for each draw."""
        if shape.parent is None:
            return work.zeros
        if (name := step.inputs[shape.parent]) not in self._drawn:
            return np.asarray(
                work.zeros + np.searchsorted(shape.cuts, held[name], side="right").astype(np.uint8)
            )
        lines = np.searchsorted(
            shape.cuts, np.asarray(self._drawn[name].outcomes), side="right"
        ).astype(np.uint8)
        return np.asarray(lines[work.codes[list(self._drawn).index(name)]])


class _Work:
    """The arrays that one thread reuses from row to row."""

    def __init__(self, n_drawn: int, n_labels: int, n_samples: int) -> None:
        #: The position of each drawn variable's outcome in each draw.
        self.codes = np.empty((n_drawn, n_samples), dtype=np.uint8)
        self.products = np.empty((max(n_labels, 2), n_samples))
        #: By combination of parents, its case.
        self.slots = np.empty(_MAX_KEYS, dtype=np.int32)
        #: By draw, its case.
        self.cases = np.empty(n_samples, dtype=np.uint32)
        #: By case, its first draw.
        self.firsts = np.empty(n_samples, dtype=np.uint32)
        self.everyone = np.arange(n_samples, dtype=np.uint32)
        self.zeros = np.zeros(n_samples, dtype=np.uint8)
