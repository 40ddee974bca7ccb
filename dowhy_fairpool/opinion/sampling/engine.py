"""The default engine: one expert's target for many rows at once.

Which path it takes follows from the model's structure and from which variables are held, never
from the other rows. A mean takes the first of these that applies:

1. `Enumeration` sums over a discrete background, unless the mean has a closed form anyway.
2. `Tabulated` samples a large, fitted, discrete background through tables.
3. `Enumeration` lists only the roots that have a rare value, and samples the rest.
4. `Expectation` averages the draws, and pairs rows with draws only where it must.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from ...counterfactuals.recovery import EngineStep, Replayed
from ...errors import RowError, rows_at
from ...models.formulas import Input, OneHot, Term, Value, apply, first_row, is_noisy
from ...models.walk import Drawn, walk
from ...runtime.arrays import Array, take_rows
from ...tables.domains import Domain
from .condensing import with_condensed_roots
from .enumeration import Enumeration, count_leaves, is_small
from .expectation import Expectation
from .program import Program, value_of
from .tabulated import Tabulated, can_tabulate

# About how many numbers one task computes: small enough for a prompt Ctrl-C.
_TASK_SIZE = 4_000_000
# Another library's mechanism counts as this many times slower.
_EXTERNAL_COST = 10
# The trees of so many rows stay near the processor's cache.
_MAX_ROWS_THINNED = 400
# A value that is expected in fewer draws than this is rare, and few such values are listed.
_RARE_DRAWS = 5
_MAX_RARE_CASES = 16
# A thinned tree keeps one case for this many draws, which still has less error than they have.
_DRAWS_PER_CASE = 16
_MIN_CASES = 600
# Each combination of the roots' values leaves room for about this many leaves below it.
_LEAVES_PER_ROOT_CASE = 25


@dataclass(frozen=True)
class Outcome:
    """The target as an expert has it, and the labels to give probabilities for, if any."""

    node: str
    own: Domain
    labels: Domain

    def indicators(self, values: Array) -> Array:
        """Return where the encoded values are each label, with the labels on a new first axis."""
        if self.own.labels is not None:
            return OneHot(self.own.size)(values)
        numbers = self.labels.as_numbers(np.arange(self.labels.size))
        hits = values == numbers[:, None, None]  # (n_labels, n_rows, n_draws)
        is_a_label = hits.any(axis=0)
        if not is_a_label.all():
            raise RowError(
                f"the target {self.node!r} is numeric here and categorical for another expert. "
                "Give it one kind in all models; from_graph takes categorical=.",
                first_row(~is_a_label),
            )
        return np.asarray(hits, dtype=float)

    def not_finite(self, row: int) -> RowError:
        """Return the refusal of a score that is not finite."""
        return RowError(
            f"the score for {self.node!r} is not finite. Check the row for extreme values, and "
            "the model for overflow.",
            row,
        )


class Engine(ABC):
    """Computes the target from inputs of shape ``(n_rows, 1)``, by steps that end at it."""

    #: Whether tasks may run side by side, and take long enough to gain from it.
    uses_threads = False
    #: Whether it pays, or is needed for equal bits, to compute equal rows once.
    merges_rows = True
    #: How many rows make one task.
    task_rows = 1
    #: Whether the means have no sampling error.
    exact = False

    def __init__(self, steps: Sequence[EngineStep], outcome: Outcome, n_samples: int) -> None:
        self.steps = steps
        self.outcome = outcome
        self.n_samples = n_samples
        made = {step.node for step in steps}
        needed = (key for step in steps for key in (*step.inputs, *step.evidence))
        self.reads = list(dict.fromkeys(key for key in needed if key not in made))

    @property
    def shared_noise(self) -> Array | None:
        """The draws that all rows share but for a shift, if the target has that form."""
        return None

    @abstractmethod
    def means(self, inputs: Mapping[Any, Array], n_rows: int, bounds: Array) -> Array:
        """Return each run's mean, with shape ``(n_labels or 1, n_rows, n_runs)``."""

    @abstractmethod
    def draws(self, inputs: Mapping[Any, Array], n_rows: int) -> Array:
        """Return the encoded target, with shape ``(n_rows, n_samples)``."""

    def shifts(self, inputs: Mapping[Any, Array], n_rows: int) -> Array:
        """Return what each row adds to the `shared_noise`, with shape ``(n_rows, 1)``."""
        raise NotImplementedError


class ArrayEngine(Engine):
    """Drives the mechanisms on broadcast arrays."""

    def __init__(
        self, steps: Sequence[EngineStep], outcome: Outcome, n_samples: int, seed: int
    ) -> None:
        super().__init__(steps, outcome, n_samples)
        self._seed = seed
        self._mean, n_leaves = self._choose_path()
        lists_cases = isinstance(self._mean, Enumeration)
        is_external = any(step.is_external for step in steps)
        self.exact = self._mean.exact

        # About how many numbers a row takes: with the draws, without them, and for many labels.
        program = self._mean.program
        cost = n_leaves * len(program.dense_terms) * n_samples // 4
        cost += max(len(program.row_terms), 100, 4 * n_leaves if lists_cases else 0)
        cost *= 1 + max(step.domain.size for step in steps) // 16
        self.merges_rows = is_external or lists_cases or cost > n_samples // 4
        self.uses_threads = self.merges_rows and not is_external

        if isinstance(self._mean, Tabulated):
            cost = n_samples * len(steps)
        if is_external:
            cost *= _EXTERNAL_COST
        self.task_rows = max(1, _TASK_SIZE // cost)
        if lists_cases and not self.exact:
            self.task_rows = min(self.task_rows, _MAX_ROWS_THINNED)

    @property
    def sampled(self) -> list[EngineStep]:
        """The steps whose noise the means take from draws."""
        listed = self._mean.listed if isinstance(self._mean, Enumeration) else set()
        return [] if self.exact else [s for s in self.steps if s.random and s.node not in listed]

    @property
    def shared_noise(self) -> Array | None:
        noise = self._by_draw.shared_noise
        # Noise that is not finite is left to `draws`, which names the variable at fault.
        return noise if noise is not None and np.isfinite(noise).all() else None

    def means(self, inputs: Mapping[Any, Array], n_rows: int, bounds: Array) -> Array:
        return self._checked(self._mean(inputs, n_rows, bounds), inputs)

    def shifts(self, inputs: Mapping[Any, Array], n_rows: int) -> Array:
        return self._checked(self._by_draw.shifts(inputs, n_rows), inputs)

    def draws(self, inputs: Mapping[Any, Array], n_rows: int) -> Array:
        value, program = self._sampling
        known = program.for_rows(inputs)
        draws = np.empty((n_rows, self.n_samples))
        for rows, dense in program.chunks(known, n_rows, self.n_samples):
            draws[rows] = dense[value]
        if not (isinstance(value, Term) and value.dense):
            draws[:] = value_of(value, known)
        if not np.isfinite(draws).all():
            raise self.outcome.not_finite(first_row(~np.isfinite(draws)))
        return draws

    def _choose_path(self) -> tuple[Expectation | Enumeration | Tabulated, int]:
        """Return how to take the mean, and about how many cases a row then has."""
        background = self.steps[:-1]
        n_leaves = count_leaves(background)
        rare = [step for step in background if self._has_rare_value(step)]
        is_numeric = self.outcome.labels.labels is None
        # A closed form's error is tiny already, unless the draws can miss a value.
        has_closed_form = is_numeric and not rare and self._expectation.closed

        if n_leaves > 1 and not has_closed_form and (listed := self._listing(n_leaves)):
            return listed
        is_large = n_leaves > 1 and not is_small(n_leaves)
        if is_large and not is_numeric and can_tabulate(self.steps):
            steps = cast(Sequence[Drawn], self.steps)
            return Tabulated(steps, self._expectation, self.n_samples), 1
        if rare and count_leaves(rare) <= _MAX_RARE_CASES:
            given_rare = Expectation(self._averaged(self._values_given(rare)), self.n_samples)
            return Enumeration(rare, given_rare), count_leaves(rare)
        return self._expectation, 1

    def _listing(self, n_leaves: int) -> tuple[Enumeration, int] | None:
        """Return the path that lists the whole background, and its cases a row, if it pays."""
        background = self.steps[:-1]
        target = cast(Drawn, self.steps[-1])
        is_thinned = not is_small(n_leaves)
        if is_thinned and not any(isinstance(step, Replayed) for step in background):
            return None
        parents = {name: Input(name) for name in target.inputs}
        given_case = Expectation(self._averaged(parents), self.n_samples)
        if not given_case.closed:
            return None
        max_cases = max(self.n_samples // _DRAWS_PER_CASE, min(self.n_samples, _MIN_CASES))
        if is_thinned:
            background = with_condensed_roots(
                background, target, max_cases // _LEAVES_PER_ROOT_CASE
            )
        path = Enumeration(background, given_case, max_cases if is_thinned else None, self._seed)
        return path, min(n_leaves, max_cases)

    def _has_rare_value(self, step: EngineStep) -> bool:
        """Return whether a step is a root with a value that the draws may well miss."""
        if step.inputs or not (isinstance(step, Drawn) and step.random and step.n_branches):
            return False
        probabilities = step.probabilities({})
        rare_below = min(_RARE_DRAWS / self.n_samples, 0.01)
        return bool(((probabilities > 0) & (probabilities < rare_below)).any())

    def _values_given(self, listed: Sequence[EngineStep]) -> dict[Any, Value]:
        """Return the background as formulas of what is read and of the `listed` variables."""
        given = [*self.reads, *(step.node for step in listed)]
        return walk(self.steps[:-1], held={key: Input(key) for key in given})

    @cached_property
    def _background(self) -> dict[Any, Value]:
        return self._values_given([])

    @cached_property
    def _by_draw(self) -> Expectation:
        """The target's own draws as a sum, which shows whether rows share them but for a shift."""
        return Expectation(self.steps[-1].value(self._background), self.n_samples)

    @cached_property
    def _expectation(self) -> Expectation:
        return Expectation(self._averaged(self._background), self.n_samples)

    @cached_property
    def _sampling(self) -> tuple[Value, Program]:
        value = self.steps[-1].value(self._background)
        return value, Program([value])

    def _averaged(self, values: Mapping[Any, Value]) -> Value:
        """Return what to average: probabilities, where there are any, vary less than labels."""
        target = cast(Drawn, self.steps[-1])
        if self.outcome.labels.labels is None:
            closed = target.mechanism.closed_mean
            parents = [values[name] for name in target.inputs]
            if closed is not None and (closed.mean_is_cheap or not any(map(is_noisy, parents))):
                return closed.mean(parents)
            return target.value(values)
        if target.outcomes is not None and self.outcome.own.labels is not None:
            return target.probabilities(values)
        return apply(self.outcome.indicators, target.value(values))

    def _checked(self, result: Array, inputs: Mapping[Any, Array]) -> Array:
        if np.isfinite(result).all():
            return result
        row = first_row(~np.isfinite(result))
        # Drawing that row in full meets the variable at fault, which names itself.
        with rows_at(lambda _: row):
            self.draws(take_rows(inputs, slice(row, row + 1)), 1)
        raise self.outcome.not_finite(row)
