"""The default engine: one expert's target for many rows at once.

Which path it takes follows from the model's structure and from which variables are held, never
from the other rows.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import RowError, rows_at
from ..mechanisms.formulas import Input, OneHot, Term, Value, apply, first_row
from ..runtime.arrays import Array, take_rows
from ..tables.domains import Domain
from .enumeration import Enumeration, count_leaves
from .expectation import Expectation
from .program import Program, value_of
from .steps import Step

# About how many numbers one task computes: small enough for a prompt Ctrl-C.
_TASK_SIZE = 4_000_000


@dataclass(frozen=True)
class Outcome:
    """The target as an expert has it, and the labels to give probabilities for, if any."""

    node: str
    own: Domain
    labels: Domain

    def indicators(self, values: Array) -> Array:
        """Return, for each label, where the encoded values are that label."""
        if self.own.labels is not None:
            return OneHot(self.own.size)(values)
        hits = values == self.labels.as_numbers(np.arange(self.labels.size))[:, None, None]
        if not hits.any(axis=0).all():
            raise RowError(
                f"the target {self.node!r} is numeric here and categorical for another expert. "
                "Give it one kind in all models; from_graph takes categorical=.",
                first_row(~hits.any(axis=0)),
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
    """Computes the target from inputs of shape ``(rows, 1)``, by steps that end at the target."""

    #: Whether tasks may run side by side.
    threadsafe = False
    #: Whether it pays, or is needed for equal bits, to compute equal rows once.
    merges_rows = True
    #: How many rows make one task.
    task_rows = 1

    def __init__(self, steps: Sequence[Step], outcome: Outcome, n_samples: int) -> None:
        self.steps, self.outcome, self.n_samples = steps, outcome, n_samples
        made = {step.node for step in steps}
        needed = (key for step in steps for key in (*step.inputs, *step.evidence))
        self.reads = list(dict.fromkeys(key for key in needed if key not in made))

    @property
    def shared_noise(self) -> Array | None:
        """The draws that all rows share but for a shift, if the target has that form."""
        return None

    @abstractmethod
    def means(self, inputs: Mapping[Any, Array], n_rows: int, bounds: Array) -> Array:
        """Return the mean over each run of draws, with shape ``(classes or 1, rows, runs)``."""

    @abstractmethod
    def draws(self, inputs: Mapping[Any, Array], n_rows: int) -> Array:
        """Return the encoded target, with shape ``(rows, n_samples)``."""

    def shifts(self, inputs: Mapping[Any, Array], n_rows: int) -> Array:
        """Return what each row adds to the `shared_noise`."""
        raise NotImplementedError


class ArrayEngine(Engine):
    """Drives the mechanisms on broadcast arrays."""

    def __init__(self, steps: Sequence[Step], outcome: Outcome, n_samples: int) -> None:
        super().__init__(steps, outcome, n_samples)
        self._mean: Expectation | Enumeration
        leaves = count_leaves(steps[:-1])
        if leaves and leaves > 1 and (enumeration := self._enumeration()):
            self._mean, work = enumeration, 20 * leaves
        else:
            self._mean = self._expectation
            program = self._mean.program
            work = max(len(program.row_terms), 100) + len(program.dense_terms) * n_samples // 4
        work *= 1 + max(step.domain.size for step in steps) // 16
        foreign = any(step.foreign for step in steps)
        self.threadsafe = not foreign
        self.merges_rows = foreign or work > n_samples // 4 or isinstance(self._mean, Enumeration)
        self.task_rows = max(1, _TASK_SIZE // (work * (10 if foreign else 1)))

    @property
    def shared_noise(self) -> Array | None:
        noise = self._expectation.shared_noise
        # Noise that is not finite is left to `draws`, which names the variable at fault.
        return noise if noise is not None and np.isfinite(noise).all() else None

    def means(self, inputs: Mapping[Any, Array], n_rows: int, bounds: Array) -> Array:
        return self._checked(self._mean(inputs, n_rows, bounds), inputs)

    def shifts(self, inputs: Mapping[Any, Array], n_rows: int) -> Array:
        return self._checked(self._expectation.shifts(inputs, n_rows), inputs)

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

    def _enumeration(self) -> Enumeration | None:
        """Return the sum over the background's cases, where that is the better path."""
        *background, target = self.steps
        on_cases = Expectation(self._averaged({p: Input(p) for p in target.inputs}), self.n_samples)
        # Listing cases is exact, but slower than a closed form whose error is tiny already.
        if not on_cases.closed or (self.outcome.labels.labels is None and self._expectation.closed):
            return None
        return Enumeration(background, on_cases, target.inputs)

    @cached_property
    def _background(self) -> dict[Any, Value]:
        values: dict[Any, Value] = {key: Input(key) for key in self.reads}
        for step in self.steps[:-1]:
            values[step.node] = step.value(values)
        return values

    @cached_property
    def _expectation(self) -> Expectation:
        return Expectation(self._averaged(self._background), self.n_samples)

    @cached_property
    def _sampling(self) -> tuple[Value, Program]:
        value = self.steps[-1].value(self._background)
        return value, Program([value])

    def _averaged(self, values: Mapping[Any, Value]) -> Value:
        """Return what to average: probabilities, where there are any, vary less than labels."""
        target = self.steps[-1]
        if self.outcome.labels.labels is None:
            return target.value(values)
        if target.outcomes is not None and self.outcome.own.labels is not None:
            return target.chances(values)
        return apply(self.outcome.indicators, target.value(values))

    def _checked(self, result: Array, inputs: Mapping[Any, Array]) -> Array:
        if np.isfinite(result).all():
            return result
        row = first_row(~np.isfinite(result))
        # GraphBuilder that row in full meets the variable at fault, which names itself.
        with rows_at(lambda _: row):
            self.draws(take_rows(inputs, slice(row, row + 1)), 1)
        raise self.outcome.not_finite(row)
