"""One expert's opinion of rows: group them by what is known, and run an engine on each group."""

from __future__ import annotations

import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...counterfactuals.noise_groups import NoiseGroup
from ...counterfactuals.recovery import (
    EngineStep,
    Recovery,
    Replayed,
    evidence_by_key,
    keeping_revealed_inputs,
    recovery_for,
    revealed_recoveries,
)
from ...errors import Caveat, RowError, check_choice, check_count, rows_at
from ...models.expert import Expert
from ...models.mechanism import NoiseEvidence
from ...models.revealed import reveal
from ...models.walk import Drawn, walk
from ...runtime.arrays import Array, distinct_rows, groups_of, take_rows
from ...runtime.memo import cached_means
from ...runtime.parallel import check_jobs, over_slices
from ...runtime.randomness import MAX_DRAWS, PortableStream, Stream
from ...structure.graphs import first_visible, search
from ...tables.domains import Domain
from .draws import Draws
from .engine import ArrayEngine, Engine, Outcome
from .holding import MISSING, Holding
from .missing_cells import MissingCellsEngine
from .reference import GcmEngine
from .tails import variable_with_rare_tail

#: Encoded columns by variable, each of shape ``(n_rows,)``, with NaN in a missing cell.
Rows: TypeAlias = Mapping[str, Array]

DEFAULT_SAMPLES = 10_000
#: The slot of the draws that pick from a person's own posterior.
OWN_NOISE = "own"
_MAX_ENGINES = 16
_MAX_DRAWS_KEPT = 4_000_000
# An engine that fits this few rows in a task is worth a look-up for each row.
_COSTLY_BELOW = 500
_RECOVERY_ROWS = 50_000
_PLANNING = threading.RLock()


@dataclass(frozen=True)
class Settings:
    """How to sample."""

    missing: str
    n_samples: int
    seed: int
    engine: str
    n_jobs: int | None
    #: The uniform draws of a saved pool, by variable and slot.
    stored_noise: Mapping[tuple[str, str], Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, MISSING)
        check_choice("engine", self.engine, ("auto", "gcm"))
        check_count("n_samples", self.n_samples, least=2, most=MAX_DRAWS)
        check_jobs(self.n_jobs)


class _Batch(NamedTuple):
    """Rows that one engine serves."""

    positions: Array  # (n_served,)
    engine: Engine
    inputs: dict[Any, Array]  # each (n_served, 1)


class _Replay(NamedTuple):
    """How a batch's rows keep one variable's noise."""

    recovery: Recovery
    n_evidence: int
    loose: bool


class Sampler:
    """Gives one expert's distribution of one variable, with some others held."""

    def __init__(
        self, expert: Expert, target: str, labels: Domain, holding: Holding, settings: Settings
    ) -> None:
        self.expert = expert
        self.holding = holding
        self.settings = settings
        self.outcome = Outcome(target, expert.domain(target), labels)
        #: Where each of the expert's own labels stands among all experts' labels.
        self._places = [int(labels.position(label)) for label in self.outcome.own.labels or ()]
        self._engines: dict[object, Engine] = {}
        self._missing_cells_engines: dict[frozenset[str], MissingCellsEngine | None] = {}
        self._drawn: dict[str, Sequence[Array]] = {}
        causes = expert.upstream([target])
        self.is_external = any(expert.mechanisms[node].is_external for node in causes)
        # Noise that no seed can repeat is drawn once, and travels with the pool.
        with expert.named_in_errors():
            self._kept_noise = {
                node: expert.noise(node, settings.seed, settings.n_samples)
                for node in causes
                if expert.mechanisms[node].functional and not expert.obeys_seed(node)
            }

    @property
    def caveats(self) -> list[Caveat]:
        """Those that hold whatever rows are scored."""
        if not self._kept_noise:
            return []
        statement = (
            "the noise of {} ignores the seed, so another pool will give slightly different scores"
        )
        remedy = "Draw it from np.random."
        nodes = list(self._kept_noise)
        return [Caveat("unseeded noise", statement, remedy, nodes, [self.expert.name])]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_engines": {}, "_missing_cells_engines": {}, "_drawn": {}}

    def means(
        self, rows: Rows, n_rows: int, bounds: Array, advance: Callable[[float], Any]
    ) -> tuple[Array, Array]:
        """Return means over runs of draws, with shape ``(n_rows, n_labels or 1, n_runs)``.

        Also return, by row and label, where a probability is 0 only because no draw gave the label.
        """
        means = np.zeros((n_rows, self.outcome.labels.size or 1, len(bounds) - 1))
        unsampled = np.zeros((n_rows, self.outcome.labels.size), dtype=bool)
        for positions, engine, inputs in self._batches_for_means(rows, n_rows):
            index = inverse = np.arange(len(positions))
            if engine.merges_rows:
                index, inverse = distinct_rows([x[:, 0] for x in inputs.values()], len(positions))
            share = len(positions) / len(index)  # the rows that a distinct one stands for
            compute = partial(self._compute, engine, inputs, bounds, advance, share)
            costly = list(inputs.values()) if engine.task_rows <= _COSTLY_BELOW else []
            with rows_at(positions.__getitem__):
                of_distinct = cached_means((engine, len(bounds)), costly, index, compute)
            means[positions] = of_distinct[inverse]
            if self.outcome.labels.size and not engine.exact:
                own = np.ix_(positions, np.array(self._places or range(self.outcome.labels.size)))
                unsampled[own] = ~means[own].any(axis=-1)
        if len(bounds) > 2 and unsampled.any():
            # Count one such draw, so that the replicates do not claim to be certain.
            means[..., 0] += unsampled / (bounds[1] - bounds[0])
        return means, unsampled

    def variable_with_rare_tail(self, rows: Rows, n_rows: int) -> str | None:
        """Return a variable whose tail makes a numeric target's standard error unreliable."""
        found = (
            variable_with_rare_tail(self.expert, engine, inputs)
            for _, engine, inputs in self._batches(rows, n_rows)
            if isinstance(engine, ArrayEngine) and engine.sampled
        )
        return next(filter(None, found), None)

    def _compute(
        self,
        engine: Engine,
        inputs: Mapping[Any, Array],
        bounds: Array,
        advance: Callable[[float], Any],
        share: float,
        rows: Array,
    ) -> Array:
        """Return the means of the `rows` of a batch, a task at a time."""

        def task(part: slice) -> Array:
            return engine.means(take_rows(inputs, rows[part]), part.stop - part.start, bounds)

        means = np.zeros((len(rows), self.outcome.labels.size or 1, len(bounds) - 1))
        jobs = self.settings.n_jobs if engine.uses_threads else 1
        with rows_at(rows.__getitem__):
            for part, result in over_slices(task, len(rows), engine.task_rows, jobs):
                means[part, self._places or slice(None)] = result.swapaxes(0, 1)
                advance(result.shape[1] * share)
        return means

    def shares_noise(self, rows: Rows, n_rows: int) -> bool:
        """Return whether these rows' draws differ only by a shift, and so take little memory."""
        batches = list(self._batches(rows, n_rows))
        return len(batches) == 1 and batches[0].engine.shared_noise is not None

    def draws(self, rows: Rows, n_rows: int) -> Draws:
        """Return the draws of a numeric target."""
        batches = list(self._batches(rows, n_rows))
        if len(batches) == 1 and (noise := batches[0].engine.shared_noise) is not None:
            return Draws(batches[0].engine.shifts(batches[0].inputs, n_rows), noise)
        values = np.empty((n_rows, self.settings.n_samples))
        for positions, engine, inputs in batches:
            with rows_at(positions.__getitem__):
                values[positions] = engine.draws(inputs, len(positions))
        return Draws(np.zeros((n_rows, 1)), values)

    def one_draw(self, rows: Rows, ranks: Array) -> Array:
        """Return one draw a row of the encoded target: the one that `ranks` gives the place of."""
        drawn = np.empty(len(ranks))
        for positions, engine, inputs in self._batches(rows, len(ranks)):
            if isinstance(engine, ArrayEngine):
                noise = partial(self._noise_at, ranks[positions])
                steps = [Drawn(self.expert, step.node, noise) for step in engine.steps]
                drawn[positions] = walk(steps, inputs)[self.outcome.node][:, 0]
                continue
            for same in groups_of([column[:, 0] for column in inputs.values()], len(positions)):
                draws = engine.draws(take_rows(inputs, same[:1]), 1)[0]
                drawn[positions[same]] = draws[ranks[positions[same]]]
        return drawn

    def _noise(self, node: str) -> Sequence[Array]:
        if (found := self._kept_noise.get(node, self._drawn.get(node))) is not None:
            return found
        settings = self.settings
        noise = self.expert.noise(node, settings.seed, settings.n_samples, settings.stored_noise)
        if (len(self._drawn) + 1) * settings.n_samples <= _MAX_DRAWS_KEPT:
            self._drawn[node] = noise
        return noise

    def _noise_at(self, ranks: Array, node: str) -> Sequence[Array]:
        return [draws[0, ranks, None] for draws in self._noise(node)]

    def _batches_for_means(self, rows: Rows, n_rows: int) -> Iterator[_Batch]:
        """Serve with one engine the rows whose missing cells it can fill, the rest by pattern."""
        missing = {
            name: empty for name, column in rows.items() if (empty := np.isnan(column)).any()
        }
        engine = None
        if missing and not (self.holding.moving or self.holding.revealed):
            engine = self._missing_cells_engine(frozenset(rows))
        if engine is None or not engine.fills & set(missing):
            yield from self._batches(rows, n_rows)
            return
        served = engine.serves(missing)
        if served.any():
            inputs = {name: rows[name][served, None] for name in rows if name in engine.reads}
            yield _Batch(np.flatnonzero(served), engine, inputs)
        others = np.flatnonzero(~served)
        with rows_at(others.__getitem__):
            for batch in self._batches(take_rows(rows, others), len(others)):
                yield batch._replace(positions=others[batch.positions])

    def _missing_cells_engine(self, columns: frozenset[str]) -> MissingCellsEngine | None:
        with _PLANNING:
            if columns not in self._missing_cells_engines:
                whole = self._engine(columns, {})
                expert = self.expert
                held = {name: Drawn(expert, name, self._noise) for name in columns}
                engine = None
                # A drawn value may be one that the model refuses; then only rows that lack it are.
                with suppress(RowError):
                    if isinstance(whole, ArrayEngine):
                        engine = MissingCellsEngine(whole, expert, held, self.settings.seed)
                self._missing_cells_engines = {columns: engine}
            return self._missing_cells_engines[columns]

    def _batches(self, rows: Rows, n_rows: int) -> Iterator[_Batch]:
        """Split rows by which cells they have, and then by which noise they pin down."""
        for same_cells in groups_of([np.isnan(column) for column in rows.values()], n_rows):
            known = {
                name: x[same_cells, None]
                for name, x in rows.items()
                if not np.isnan(x[same_cells[0]])
            }
            with rows_at(same_cells.__getitem__):
                batches = list(self._batches_by_noise(known, len(same_cells)))
            for batch in batches:
                yield batch._replace(positions=same_cells[batch.positions])

    def _batches_by_noise(self, known: Rows, n_rows: int) -> Iterator[_Batch]:
        latents = reveal(self.expert, self.holding.revealed, known)
        known = {**known, **latents}
        recoveries = self._recoveries(known)
        evidence = {node: _recover(recovery, known) for node, recovery in recoveries.items()}
        # The noise of a protected variable would give it away, so it is drawn afresh too.
        afresh = {name for name in latents if self.expert.revealed[name] in self.holding.protected}
        unheld = {*self.holding.moving, *recoveries, *afresh}
        held = {name: x for name, x in known.items() if name not in unheld}
        inputs = held | evidence_by_key(evidence)
        for rows in groups_of([found.loose[:, 0] for found in evidence.values()], n_rows):
            replays = {
                node: _Replay(recoveries[node], len(found.values), bool(found.loose[rows[0], 0]))
                for node, found in evidence.items()
            }
            with rows_at(rows.__getitem__):
                engine = self._engine(held, replays)
            yield _Batch(rows, engine, {key: inputs[key][rows] for key in engine.reads})

    def _recoveries(self, known: Collection[str]) -> dict[str, Recovery]:
        """Return a recovery for each descendant that is known together with its inputs."""
        expert = self.expert
        holding = self.holding
        target = self.outcome.node
        shown = {*known, *holding.required, *holding.protected, *expert.revealed, target}
        hidden = expert.latent - shown
        revealing = (expert.revealed[name] for name in known if name in expert.revealed)
        recoveries = revealed_recoveries(expert, set(revealing) - holding.protected)
        for node in expert.order:
            if node not in known or node not in holding.moving - holding.protected:
                continue
            group = NoiseGroup(expert, node, hidden)
            if not set(group.inputs) <= set(known):
                continue
            for latent in group.noisy:
                if latent != node and target in first_visible(expert.graph.succ, latent, hidden):
                    raise RowError(
                        f"the noise of {node!r} cannot be recovered from any row, as the latent "
                        f"{latent!r} also causes the target. Give that latent a column, or use "
                        "descendants='drop'."
                    )
            recovery = recovery_for(group, hidden, holding.moving, known)
            recoveries[node] = keeping_revealed_inputs(recovery)
        return recoveries

    def _engine(self, held: Collection[str], replays: Mapping[str, _Replay]) -> Engine:
        key = frozenset(held), frozenset((node, each.loose) for node, each in replays.items())
        with _PLANNING:
            if key not in self._engines:
                if len(self._engines) >= _MAX_ENGINES:
                    del self._engines[next(iter(self._engines))]
                self._engines[key] = self._plan(set(held), replays)
            return self._engines[key]

    def _plan(self, held: set[str], replays: Mapping[str, _Replay]) -> Engine:
        expert = self.expert
        settings = self.settings
        by_node: dict[str, EngineStep] = {
            node: Drawn(expert, node, self._noise) for node in expert.order
        }
        for node, replay in replays.items():
            uniform = self._posterior_draws(node, replay.recovery) if replay.loose else None
            by_node[node] = Replayed(replay.recovery, replay.n_evidence, uniform)
        inputs = {node: step.inputs for node, step in by_node.items()}
        needed = search(inputs, [self.outcome.node], held)
        steps = [step for node, step in by_node.items() if node in needed]
        if settings.engine == "auto" and all(step.functional for step in steps):
            return ArrayEngine(steps, self.outcome, settings.n_samples, settings.seed)
        return GcmEngine(steps, self.outcome, settings.n_samples, expert, settings.seed)

    def _posterior_draws(self, node: str, recovery: Recovery) -> list[Array]:
        """Return the uniform draws that pick from a posterior, each of shape ``(1, n_samples)``."""
        settings = self.settings
        if recovery.n_uniforms == 1:
            stream = Stream(settings.seed, node, settings.n_samples, (), settings.stored_noise)
        else:
            # Labels without an order need a draw each, too many to store: theirs are portable.
            stream = PortableStream(settings.seed, node, settings.n_samples)
        return [stream.uniform(slot) for slot in (OWN_NOISE, *range(1, recovery.n_uniforms))]


def _recover(recovery: Recovery, known: Rows) -> NoiseEvidence:
    """Return what the rows say about a variable's noise, and refuse an impossible row."""

    def task(rows: slice) -> NoiseEvidence:
        evidence = recovery.evidence_in(take_rows(known, rows))
        if not evidence.possible.all():
            raise recovery.impossible(evidence.possible.argmin())
        return evidence

    parts = [part for _, part in over_slices(task, len(known[recovery.group.node]), _RECOVERY_ROWS)]
    values, possible, loose = zip(*parts, strict=True)
    columns = [np.concatenate(column) for column in zip(*values, strict=True)]
    return NoiseEvidence(columns, np.concatenate(possible), np.concatenate(loose))
