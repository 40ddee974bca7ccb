"""The reference engine: one call of ``gcm.interventional_samples`` for each distinct row."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from dowhy import gcm
from dowhy.gcm.causal_mechanisms import ConditionalStochasticModel, StochasticModel

from ...counterfactuals.recovery import EngineStep, Replayed
from ...errors import FairPoolError, rows_at
from ...models.expert import Expert
from ...models.external_calls import encode_result, mechanism_errors
from ...models.gcm_adapter import Fixed
from ...models.gcm_bridge import assemble
from ...runtime.arrays import Array, take_rows
from ...runtime.randomness import EDGE, derive_seed, seeded
from ...structure.graphs import bare_graph
from ...tables.domains import encode_matrix
from .engine import Engine, Outcome
from .expectation import run_means


class _Root(Fixed, StochasticModel):
    def __init__(self, draw: Callable[[int], Array]) -> None:
        self._draw = draw

    def draw_samples(self, num_samples: int) -> Array:
        return self._draw(num_samples)


class _Child(Fixed, ConditionalStochasticModel):
    def __init__(self, draw: Callable[[Array], Array]) -> None:
        self._draw = draw

    def draw_samples(self, parent_samples: Array) -> Array:
        return self._draw(parent_samples)


class GcmEngine(Engine):
    """Samples the expert's own mechanisms, from the same seeds for every row."""

    def __init__(
        self,
        steps: Sequence[EngineStep],
        outcome: Outcome,
        n_samples: int,
        expert: Expert,
        seed: int,
    ) -> None:
        super().__init__(steps, outcome, n_samples)
        self._expert = expert
        self._seed = seed
        self._held = [key for key in self.reads if key in expert.mechanisms]
        edges = [(name, step.node) for step in steps for name in step.inputs]
        self._graph = bare_graph([*self._held, *(step.node for step in steps)], edges, ())
        self._is_repeatable = False

    def means(self, inputs: Mapping[Any, Array], n_rows: int, bounds: Array) -> Array:
        draws = self.draws(inputs, n_rows)
        numeric = self.outcome.labels.labels is None
        return run_means(draws[None] if numeric else self.outcome.indicators(draws), bounds)

    def draws(self, inputs: Mapping[Any, Array], n_rows: int) -> Array:
        draws = np.empty((n_rows, self.n_samples))
        for row in range(n_rows):
            values = take_rows(inputs, slice(row, row + 1))
            with rows_at(partial(_same, row)):
                draws[row] = self._sample(values)
                if not self._is_repeatable and not np.array_equal(draws[row], self._sample(values)):
                    raise FairPoolError(
                        "A mechanism ignores the seed, so equal people would get unequal scores. "
                        "Draw its noise from np.random, or from a generator that it keeps."
                    )
                self._is_repeatable = True
        return draws

    def _sample(self, values: Mapping[Any, Array]) -> Array:
        """Return one row's draws of the target, with shape ``(n_samples,)``."""
        held = {n: self._expert.mechanisms[n].gcm_type.decode(values[n])[0, 0] for n in self._held}
        mechanisms: dict[str, Any] = {
            node: _Root(partial(np.full, fill_value=value)) for node, value in held.items()
        }
        for step in self.steps:
            draw = partial(self._draw, step, values)
            mechanisms[step.node] = _Child(draw) if step.inputs else _Root(draw)
        samples = gcm.interventional_samples(
            assemble(self._graph, mechanisms),
            {node: partial(_same, value) for node, value in held.items()},
            num_samples_to_draw=self.n_samples,
        )
        return self.outcome.own.encode_all(samples[self.outcome.node])

    def _draw(self, step: EngineStep, values: Mapping[Any, Array], parents: Any) -> Array:
        expert = self._expert
        node = step.node
        # A seed for each variable keeps its noise the same however much the others draw.
        with seeded(derive_seed(self._seed, node), expert.generators), mechanism_errors(node):
            if isinstance(step, Replayed):
                # A root is given the number of draws in place of its parents.
                parents = parents if step.inputs else np.empty((parents, 0))
                inputs = encode_matrix(parents, [expert.domain(name) for name in step.inputs])
                evidence = [values[key] for key in step.evidence]
                shape = (step.recovery.n_uniforms, len(parents), 1)
                uniform = np.clip(np.random.random(shape), EDGE, 1)
                replayed = step.recovery.replay(inputs, evidence, list(uniform))
                return expert.mechanisms[node].gcm_type.decode(np.broadcast_to(replayed, shape[1:]))
            draws = np.asarray(expert.gcm_mechanism(node).draw_samples(parents))
            encode_result(draws, expert.domain(node))  # Refuses NaN and unknown labels.
            # Some distributions return their draws grouped, which would tie roots together.
            return draws if step.inputs else np.random.permutation(draws)


def _same(value: Any, _: object) -> Any:
    return value
