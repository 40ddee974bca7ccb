"""Learn the weights of some opinions from labelled rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...counterfactuals.worlds import Worlds
from ...errors import Caveat, FairPoolError, merged, note_among
from ...evidence.labelled import Labelled, spread_sample, weights_break_budget
from ...evidence.measurement import ObservedRows
from ...evidence.samples import real_sample
from ...evidence.thresholds import CHECKING
from ...opinion.sampling.sampler import Sampler
from ...opinion.sampling.table_opinions import TableOpinions
from ...runtime.arrays import Array
from ...runtime.memo import caching_means
from ...runtime.progress import progress
from .cutting_planes import GapFunction, best_weights
from .result import Calibration


class Mixer:
    """Some opinions' errors on labelled rows, and their changes between those rows and twins."""

    def __init__(
        self,
        samplers: Mapping[tuple[str, str], Sampler],
        rows: Labelled,
        worlds: Worlds,
        *,
        measure_gaps: bool,
        checks_twins: bool,
        max_with_twins: int,
    ) -> None:
        self._samplers = samplers
        self._rows = rows
        self._experts = list(worlds.experts)
        self._n_skipped = rows.n_skipped
        self._caveats = list(rows.caveats)
        # By world, the gap if the loss's weights were those of the population.
        self._weighted_gaps: dict[str, GapFunction] = {}
        names = worlds.names if measure_gaps else []
        everyone = rows.everyone
        #: The people whose gaps count.
        self._with_twins = everyone.take(spread_sample(len(everyone.table), max_with_twins))
        work = len(rows.table) + len(self._with_twins.table) * len(names)
        with (
            caching_means(),
            progress("Calibrating", work) as advance,
        ):
            opinions = TableOpinions(samplers, rows.table)
            self._factual = self._means(opinions)
            self._caveats += opinions.caveats
            advance(len(rows.table))
            self._gaps = {name: self._gap_function(worlds, name, advance) for name in names}
            if measure_gaps and checks_twins:
                observed = ObservedRows(worlds, everyone)
                self._caveats += observed.caveats(names)
                for name in names:
                    self._caveats += observed.hidden_causes(name, simulated=False)

    @cached_property
    def _factual_with_twins(self) -> Array:
        return self.opinions(self._with_twins.table)

    def opinions(self, table: pd.DataFrame) -> Array:
        """Return the opinions of some rows, with shape ``(rows, labels or 1, opinions)``."""
        return self._means(TableOpinions(self._samplers, table))

    def _means(self, opinions: TableOpinions) -> Array:
        return opinions.means(list(self._samplers), lambda means: means[..., 0].transpose(1, 2, 0))

    def calibration(self, max_gap: float | None) -> Calibration:
        """Return the best weights within a budget."""
        rows = self._rows
        keys = list(self._samplers)
        errors = (self._factual - rows.outcome[..., None]) * np.sqrt(rows.weights)[:, None, None]
        weights = best_weights(
            errors.reshape(-1, len(keys)), self._gaps, np.inf if max_gap is None else max_gap
        )
        index = pd.Index(self._experts, name="expert")
        by_kind = pd.DataFrame(0.0, index=index, columns=["drop", "adjust"])
        for (expert, kind), weight in zip(keys, weights, strict=True):
            by_kind.loc[expert, kind] = weight
        reached = [self._gaps[name](weights) if name in self._gaps else np.nan for name in index]
        losses = ((errors @ weights) ** 2).sum(axis=1)
        caveats = [*self._caveats, *self._worse_than_constant(losses)]
        weighted = max((gap(weights) for gap in self._weighted_gaps.values()), default=0.0)
        if max_gap is not None and weighted > CHECKING.budget_tolerance * max_gap + 1e-9:
            caveats.append(weights_break_budget("mean gap", weighted))
        loss = float(losses.sum() / rows.weights.sum())
        return Calibration(
            weights=by_kind,
            gaps=pd.Series(reached, index, name="mean_gap"),
            max_gap=max_gap,
            loss=loss,
            n_skipped=self._n_skipped,
            note=note_among(caveats, self._experts),
            caveats=tuple(merged(caveats)),
        )

    def _worse_than_constant(self, losses: Array) -> Iterator[Caveat]:
        outcome = self._rows.outcome
        weights = self._rows.weights
        constant = ((outcome - np.average(outcome, axis=0, weights=weights)) ** 2).sum(
            axis=1
        ) * weights
        worse = losses - constant
        if len(worse) >= 20 and worse.mean() > max(
            0.01 * constant.mean(), 2 * worse.std() / math.sqrt(len(worse))
        ):
            yield Caveat(
                "worse than constant",
                "the calibrated pool is less accurate on these rows than one score for everyone "
                f"(loss {losses.mean():.3g} against {constant.mean():.3g})",
                "Check the experts' models, or use pool.learn.",
            )

    def _gap_function(
        self, worlds: Worlds, name: str, advance: Callable[[float], Any]
    ) -> GapFunction:
        some = self._with_twins
        factual = self._factual_with_twins
        table = some.table
        changes = []
        places = []
        weights = []
        rows = []
        n_twins = n_rows = 0
        sample = real_sample(worlds, name, table, some.population, skip="unknown")
        for twins in sample.twins():
            after = sample.output_for_twins(self.opinions, twins, factual)
            changes.append(after - factual[twins.rows[twins.owners]])
            places.append(np.where(twins.cases.twins < 0, -1, twins.cases.twins + n_twins))
            weights.append(twins.cases.weights)
            rows.append(twins.rows[twins.cases.rows])
            n_twins = n_twins + len(twins.owners)
            n_rows = n_rows + len(twins.rows)
            advance(len(twins.rows))
        if not n_rows:
            raise FairPoolError(
                f"Every row has a label that {name!r} does not know, so no budget can be "
                f"measured. Spell the labels as the model does."
            )
        if skipped := len(table) - n_rows:
            statement = (
                f"{skipped:,} of {len(table):,} rows have an unknown label, and are skipped in the "
                "budget"
            )
            remedy = "Spell the labels as the model does."
            self._caveats.append(Caveat("skipped rows", statement, remedy, experts=[name]))
            self._n_skipped = max(self._n_skipped, self._rows.n_skipped + skipped)
        with_zeros = np.concatenate([*changes, np.zeros_like(self._factual[:1])])

        def gap_function(by_row: Array) -> GapFunction:
            people = np.concatenate(weights) * by_row[np.concatenate(rows)]
            return GapFunction(with_zeros, np.concatenate(places), people / people.sum())

        if np.ptp(some.weights) and not np.ptp(some.population):
            self._weighted_gaps[name] = gap_function(some.weights)
        return gap_function(some.population)
