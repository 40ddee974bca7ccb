"""Measure the score that was chosen as an audit would, and gather all that is to be said of it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple, cast

import pandas as pd

from ...counterfactuals.worlds import Worlds
from ...errors import Caveat, merged, note_among
from ...evidence.labelled import Labelled
from ...evidence.measurement import ObservedRows
from ...structure.removal import Descendants
from .assembly import Fitted
from .caveats import contradicted_graphs, weighted_overrun
from .directions import misranked_codes
from .effects import KEPT, distorted_features, effects_table, own_directions, unread_features
from .options import Budget, LearningOptions
from .outcomes import ScoreModel
from .own_effects import OwnEffects
from .result import GUARANTEED_GAPS, Learning
from .selection_rates import ImpactRatios
from .training_worlds import TrainingWorlds


class Chosen(NamedTuple):
    """A score, with the caveats of how it was found."""

    fitted: Fitted
    own: OwnEffects
    caveats: list[Caveat]
    #: Whether a limit shaped it, and so may have turned or inflated a feature.
    is_limited: bool = False
    #: The model, and the twins to measure it on. The exactly fair score needs none.
    to_measure: tuple[ScoreModel, TrainingWorlds] | None = None


class Finisher:
    """Makes each `Learning` of one learner. The `rows` may be `simulated` people."""

    def __init__(
        self, worlds: Worlds, rows: Labelled, options: LearningOptions, *, simulated: bool
    ) -> None:
        self._worlds = worlds
        self._rows = rows
        self._options = options
        self._simulated = simulated
        self._checks_twins = options.checks_twins and not simulated
        #: Keyed by the variables that a score reads.
        self._observed_rows: dict[tuple[str, ...], ObservedRows] = {}

    def learning(
        self, chosen: Chosen, budget: Budget, ratios: ImpactRatios | None, of_rows: list[Caveat]
    ) -> Learning:
        """Return what a score reached. `of_rows` has the caveats that come last in its note."""
        fitted, own = chosen.fitted, chosen.own
        constraints = self._options.constraints
        confidence = self._options.confidence
        reads = list(fitted.features.domains)
        measured, of_gaps = self._gaps(chosen, budget)
        gaps = measured
        if gaps is None:
            gaps = pd.DataFrame(GUARANTEED_GAPS, index=list(self._worlds.experts))
        effects = effects_table(own, fitted.mechanism.effects, fitted.features, constraints)
        if not chosen.is_limited:
            effects["status"] = KEPT
        purpose = "the budget" if ratios is None else "its limits"
        caveats = [
            *chosen.caveats,
            *of_gaps,
            *distorted_features(effects, own, constraints, self._worlds.panel.protected, purpose),
            *unread_features(own, reads, constraints),
            *misranked_codes(fitted.features, fitted.examples, constraints),
            *of_rows,
        ]
        automatic = [name for name in reads if name in constraints.automatic]
        return Learning(
            features=reads,
            guaranteed=measured is None,
            gaps=gaps[list(GUARANTEED_GAPS)].astype({"n_rows": int}).rename_axis("expert"),
            max_rank_gap=budget.rank_gap,
            max_gap=budget.mean_gap,
            n_rows=len(fitted.examples.values),
            simulated=self._simulated,
            max_rank_bias=budget.rank_bias,
            confidence=None if confidence is None else confidence.level,
            monotone={**constraints.monotone, **own_directions(own, automatic, constraints)},
            additive=constraints.additive,
            label=constraints.label,
            label_is_named=constraints.label_is_named,
            note=note_among(caveats, self._worlds.names),
            caveats=tuple(merged(caveats)),
            read_protected=bool(self._options.read_protected),
            values=cast(Any, self._worlds.values),
            row_totals=() if self._simulated else self._rows.totals,
            effects=effects,
            automatic=list(constraints.automatic),
            impact_ratio=float(ratios.ratios.min()) if ratios else None,
            impact_ratio_low=float(ratios.counted.min()) if ratios and confidence else None,
            **self._options.selection._asdict(),
        )

    def _gaps(self, chosen: Chosen, budget: Budget) -> tuple[pd.DataFrame | None, list[Caveat]]:
        """Return a score's gaps by expert, or None if it is exactly fair; and their caveats."""
        reads = list(chosen.fitted.features.domains)
        if chosen.to_measure is None or Descendants(self._worlds.panel).removed.isdisjoint(reads):
            if not self._checks_twins:
                return None, []
            return None, contradicted_graphs(self._worlds, self._rows.everyone, reads)
        model, training = chosen.to_measure
        observed = self._observed(reads, training)
        caveats = list(observed.caveats(training.real_worlds))
        if self._options.only_loss_is_weighted:
            caveats += weighted_overrun(training, model, budget)
        measured = training.measure(model.predictions, observed=observed)
        gaps = measured.gaps.reindex(list(self._worlds.experts))
        return gaps.fillna({"n_rows": 0, "basis": "not measured"}), [*caveats, *measured.caveats]

    def _observed(self, reads: list[str], training: TrainingWorlds) -> ObservedRows:
        confidence = self._options.confidence
        if tuple(reads) not in self._observed_rows:
            scored = training.scored_people(self._options.rows_for_floors)
            self._observed_rows[tuple(reads)] = ObservedRows(
                replace(self._worlds, reads=reads),
                self._rows.everyone if self._checks_twins else None,
                bootstrap=None if confidence is None else confidence.bootstrap,
                scored=scored if self._checks_twins else None,
            )
        return self._observed_rows[tuple(reads)]
