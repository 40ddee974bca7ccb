"""Take the mean through a large, fitted, discrete background by looking its effects up in tables.

The draws are those of the plain path, and so is the result, up to rounding. But each effect is
worked out once for each value of a parent, and probabilities once for each distinct set of parent
values among a row's draws. Tables hold the exponentials of the effects, so sums become products.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, cast

import numpy as np

from ..counterfactuals.recovery import EngineStep
from ..errors import rows_at
from ..experts.walk import Drawn
from ..mechanisms.effects import SumOfEffects, count_reached
from ..mechanisms.formulas import total
from ..mechanisms.links import DiscreteLink
from ..mechanisms.quantiles import ConditionalQuantiles, NoiseShape
from ..runtime.arrays import Array, take_rows
from .expectation import Expectation, run_means

_MOST_VALUES = 255
_MOST_KEYS = 100_000
_GUIDE_SIZE = 2_048
_ROWS_AT_ONCE = 64


def can_tabulate(steps: Sequence[EngineStep]) -> bool:
    """Return whether a default fit of labels follows from discrete default fits alone."""
    sizes = {step.node: step.n_branches for step in steps}
    for step in steps:
        if not isinstance(step, Drawn) or not 0 < step.n_branches <= _MOST_VALUES:
            return False
        if step.inputs and not _functions(step):
            return False
        if (
            step is not steps[-1]
            and math.prod(sizes.get(name, 1) for name in step.inputs) > _MOST_KEYS
        ):
            return False
    return cast(Drawn, steps[-1]).kernel.logits is not None


def _functions(step: Drawn) -> list[SumOfEffects]:
    """Return the sums that decide a variable: its logits, or its location and log spread."""
    kernel = step.kernel
    if kernel.quantiles is not None:
        found = [
            kernel.quantiles.location,
            kernel.quantiles.log_spread or SumOfEffects(np.zeros(())),
        ]
    elif kernel.logits is not None:
        found = [kernel.logits]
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
        self.parents = np.array([list(drawn).index(name) for name in self._values], dtype=np.intp)
        self.sizes = np.array([len(values) for values in self._values.values()], dtype=np.int32)
        self.slots = int(np.prod(self.sizes, dtype=np.int64))
        groups = dict.fromkeys(
            self._drawn_in(places) for function in self._functions for places, _ in function.effects
        )
        self._singles = [g for g in groups if len(g) == 1]
        pairs = [g for g in groups if len(g) == 2]
        self.terms = np.array(
            [*self._terms(self._singles, list(drawn), 1), *self._terms(pairs, list(drawn), 0)],
            dtype=np.intp,
        ).reshape(-1, 4)
        self.shared = self._table(pairs, {}, 1)[0] if pairs else np.empty((0, 0))

    def for_rows(self, inputs: Mapping[Any, Array], n_rows: int) -> Array:
        """Return each row's table: what no drawn parent changes, then each one's effects."""
        return self._table([(), *self._singles], inputs, n_rows)

    def _drawn_in(self, places: Sequence[int]) -> tuple[str, ...]:
        return tuple(
            name for name in (self._step.inputs[place] for place in places) if name in self._values
        )

    def _terms(
        self, groups: Sequence[tuple[str, ...]], drawn: list[str], offset: int
    ) -> Iterator[tuple[int, ...]]:
        for group in groups:
            sizes = [len(self._values[name]) for name in group]
            yield (
                drawn.index(group[0]),
                drawn.index(group[-1]),
                sizes[-1] * (len(group) - 1),
                offset,
            )
            offset += math.prod(sizes)

    def _table(
        self, groups: Sequence[tuple[str, ...]], inputs: Mapping[Any, Array], n_rows: int
    ) -> Array:
        """Return exponentials by row, column and line."""
        parts = []
        for group in groups:
            grids = np.meshgrid(*(self._values[name] for name in group), indexing="ij")
            given = {
                **inputs,
                **{name: grid.reshape(1, -1) for name, grid in zip(group, grids, strict=True)},
            }
            sums = []
            for function in self._functions:
                summed = np.zeros((function.intercept.size, n_rows, grids[0].size if group else 1))
                summed += 0 if group else function.intercept[..., None, None]
                for places, effect in function.effects:
                    if self._drawn_in(places) == group:
                        summed += effect(*(given[self._step.inputs[place]] for place in places))
                sums.append(summed)
            parts.append(np.concatenate(sums))
        return np.ascontiguousarray(
            np.exp(self._as_columns(np.concatenate(parts, axis=-1))).swapaxes(0, 1)
        )

    def _as_columns(self, sums: Array) -> Array:
        kernel = self._step.kernel
        if kernel.quantiles is not None:
            return np.array([sums[0] / _location_unit(kernel.quantiles), sums[1]])
        return (
            np.concatenate([np.zeros_like(sums), sums])[kernel.domain.order]
            if len(sums) == 1
            else sums[kernel.domain.order]
        )


def _location_unit(model: ConditionalQuantiles) -> float:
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
        self._noise = {step.node: self._noise_of(step) for step in steps[:-1]}

    def __call__(self, inputs: Mapping[Any, Array], n_rows: int, bounds: Array) -> Array:
        """Return means as an `Expectation` does."""
        means = np.empty((self._target.domain.size, n_rows, len(bounds) - 1))
        work = _Work(
            len(self._drawn),
            max(step.domain.size for step in (self._target, *self._drawn.values())),
            self._n_samples,
        )
        with np.errstate(all="ignore"):
            for start in range(0, n_rows, _ROWS_AT_ONCE):
                part = take_rows(inputs, slice(start, start + _ROWS_AT_ONCE))
                size = min(_ROWS_AT_ONCE, n_rows - start)
                own = {node: tables.for_rows(part, size) for node, tables in self._tables.items()}
                for row in range(size):
                    means[:, start + row] = self._mean(
                        work, take_rows(own, row), take_rows(part, row), bounds
                    )
        if (failed := np.flatnonzero(~np.isfinite(means).all(axis=(0, 2)))).size:
            with rows_at(failed.__getitem__):
                means[:, failed] = self._plain(take_rows(inputs, failed), len(failed), bounds)
        return means

    def _noise_of(self, step: Drawn) -> tuple[Array, ...]:
        """Return a root's codes, a label's uniform draws, or all that a number's draws need."""
        if not step.inputs:
            return (np.searchsorted(np.asarray(step.outcomes), step.value({})[0]).astype(np.uint8),)
        noise = step.noise()[0]
        if step.kernel.quantiles is None:
            return noise[0], step.domain.order.astype(np.uint8)
        shape = step.kernel.quantiles.shape
        cuts = cast(DiscreteLink, step.kernel.quantiles.link).cuts
        # One step short, so that rounding cannot start the search past its end.
        steps = np.linspace(cuts[0], cuts[-1], _GUIDE_SIZE)
        guide = np.array(np.searchsorted(cuts, np.r_[-np.inf, steps[:-1]]), dtype=np.uint8)
        return shape(np.arange(len(shape.table))[:, None], noise), np.r_[cuts, np.nan], guide

    def _mean(
        self, work: _Work, own: Mapping[str, Array], held: Mapping[Any, Array], bounds: Array
    ) -> Any:
        from . import compiled  # Importing numba takes a while.

        for place, (node, step) in enumerate(self._drawn.items()):
            if not step.inputs:
                work.codes[place] = self._noise[node][0]
                continue
            tables = self._tables[node]
            count = compiled.find_cases(
                work.codes,
                tables.parents,
                tables.sizes,
                work.slots[: tables.slots],
                work.cases,
                work.firsts,
            )
            products = work.products[: len(own[node])]
            compiled.multiply_terms(
                work.codes, work.firsts[:count], tables.terms, own[node], tables.shared, products
            )
            if step.kernel.quantiles is not None:
                model = step.kernel.quantiles
                (noise, cuts, guide) = self._noise[node]
                locations = np.log(products[0, :count]) * _location_unit(model)
                spreads = np.clip(products[1, :count], *np.exp(model.spread_bounds))
                compiled.pick_numbers(
                    locations,
                    spreads,
                    work.cases,
                    noise,
                    self._lines(step, model.shape, work, held),
                    cuts,
                    guide,
                    work.codes[place],
                )
                finite = math.isfinite(locations.sum() + spreads.sum())
            else:
                uniform, order = self._noise[node]
                finite = compiled.pick_labels(
                    products, count, work.cases, uniform, order, work.codes[place]
                )
            if not finite:
                return np.nan
        tables = self._tables[self._target.node]
        odds = work.products[: self._target.domain.size]
        compiled.multiply_terms(
            work.codes, work.everyone, tables.terms, own[self._target.node], tables.shared, odds
        )
        odds /= total(*odds)
        return run_means(odds, bounds)[np.argsort(self._target.domain.order)]

    def _lines(
        self, step: Drawn, shape: NoiseShape, work: _Work, held: Mapping[Any, Array]
    ) -> Array:
        """Return which line of a noise's shape holds for each draw."""
        if shape.parent is None:
            return work.zeros
        if (name := step.inputs[shape.parent]) not in self._drawn:
            return np.asarray(work.zeros + count_reached(shape.cuts, held[name]).astype(np.uint8))
        lines = count_reached(shape.cuts, np.asarray(self._drawn[name].outcomes)).astype(np.uint8)
        return np.asarray(lines[work.codes[list(self._drawn).index(name)]])


class _Work:
    """The arrays that one thread reuses from row to row."""

    def __init__(self, n_drawn: int, n_labels: int, n_samples: int) -> None:
        self.codes = np.empty((n_drawn, n_samples), dtype=np.uint8)
        self.products = np.empty((max(n_labels, 2), n_samples))
        self.slots = np.empty(_MOST_KEYS, dtype=np.int32)
        self.cases = np.empty(n_samples, dtype=np.uint32)
        self.firsts = np.empty(n_samples, dtype=np.uint32)
        self.everyone = np.arange(n_samples, dtype=np.uint32)
        self.zeros = np.zeros(n_samples, dtype=np.uint8)
