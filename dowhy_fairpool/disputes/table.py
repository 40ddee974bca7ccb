"""The table of disputes: each side with its stakes, the largest first."""

from __future__ import annotations

import pandas as pd

from ..errors import Caveat, FairPoolError, merged, note_among
from ..evidence.decisions import CutOff
from ..runtime.memo import caching_means
from ..runtime.progress import with_progress
from ..scores.state import PoolState
from ..tables.columns import match_columns, require_columns
from .comparison import label_or_last
from .outcomes import Outcomes
from .quick_look import QuickLook
from .relearning import Training, budget_of
from .sides import Line, Sides
from .trial import Trial

_FIGURES = [
    *("rank_gap_change", "accuracy_change", "decisions_changed"),
    *("accuracy_change_error", "decisions_noise", "unconstrained_gap_change"),
]
COLUMNS = [
    *("first", "second", "side", "drawn_by", "rows_say", "features_gained", "features_lost"),
    *_FIGURES[:3],
    "note",
    *_FIGURES[3:],
    "metric",
]


class Disputes:
    """The disputes among one pool's experts."""

    def __init__(self, state: PoolState) -> None:
        self._state = state
        self._sides = Sides(state)
        self._lines = self._sides.lines
        self._panel = self._sides.panel

    def table(
        self, training: Training | None, cut_off: CutOff, n_relearned: int
    ) -> tuple[pd.DataFrame, list[Caveat]]:
        """Return the result of `FairPool.disputes`."""
        labels = self._state.labels
        label = None if training is None else label_or_last(labels, cut_off.goal.label)
        caveats: list[Caveat] = []
        if training is None:
            for line in (line for line in self._lines if line.can_be_measured):
                line.caveats.append(Caveat("not measured", "not measured without rows"))
        elif self._lines:
            self._sides.test_claims(training)
            caveats += training.caveats
            if cut_off.goal.label is None and not set(labels.labels or ()) <= {0, 1}:
                text = f"decisions go by the probability of {label!r}"
                caveats.append(Caveat("default label", text))
            cut_off = cut_off._replace(goal=cut_off.goal._replace(label=label))
            with caching_means():
                caveats += self._measure(training, cut_off, n_relearned)
        lines = sorted(self._lines, key=lambda line: line.priority)
        shared_note = note_among(caveats, list(self._state.experts))
        table = pd.DataFrame([line.cells(shared_note) for line in lines], columns=COLUMNS)
        table = table.astype(dict.fromkeys(_FIGURES, float))
        table["metric"] = "AUC" if labels.size else "R²"
        table.attrs = {
            "top": cut_off.top,
            "label": label,
            "sign": cut_off.goal.sign,
            "shared_caveats": tuple(each.for_readers() for each in merged(caveats)),
            "caveats": {
                (*line.side.pair, *line.side.drawn_by): tuple(x.for_readers() for x in line.caveats)
                for line in lines
            },
        }
        return table, caveats

    def _measure(self, training: Training, cut_off: CutOff, n_relearned: int) -> list[Caveat]:
        """Fill in the figures, and return the caveats that they all share."""
        if not (lines := [line for line in self._lines if line.can_be_measured]):
            return []
        self._check_columns(training.table)
        trial = Trial(self._state, training, cut_off.goal.label)
        quick_look = QuickLook(trial, self._panel)
        caveats = [*trial.caveats, *quick_look.shared_caveats()]
        if self._state.calibration is not None:
            caveats.append(Caveat("kept weights", "the opinions keep their calibrated weights"))
        for line in with_progress("Settling each side", lines):
            try:
                look = quick_look.at(line.settled)
            except FairPoolError as error:
                line.fail(error)
                continue
            line.size = look.size
            line.figures["rank_gap_change"] = look.rank_gap_change
            line.figures["unconstrained_gap_change"] = look.unconstrained_gap_change
            caveats += [each for each in look.caveats if each.code == "other rows"]
            line.caveats += [each for each in look.caveats if each.code != "other rows"]

        lines = sorted((x for x in lines if x.can_be_measured), key=lambda line: line.priority)
        self._add_outcomes(lines, Outcomes(trial, cut_off), n_relearned)
        return caveats

    def _add_outcomes(self, lines: list[Line], outcomes: Outcomes, n_relearned: int) -> None:
        """Make the pool again for the first sides, but for one that repeats an earlier one."""
        state = self._state
        follows_features = budget_of(state).is_zero and not state.adjusts
        leading: list[Line] = []
        for line in lines:
            features = line.features_gained, line.features_lost
            is_repeat = any((x.features_gained, x.features_lost) == features for x in leading)
            if follows_features and any(features) and is_repeat:
                why = "another side has the same features"
            elif len(leading) >= n_relearned:
                why = "other sides lead" if n_relearned else "none were asked for"
            else:
                leading.append(line)
                continue
            text = f"accuracy and decisions are not measured, as {why}"
            line.caveats.append(Caveat("other sides lead", text))
        for line in with_progress("Learning again", leading):
            try:
                figures = outcomes.under(line.settled.graphs)._asdict()
            except FairPoolError as error:
                line.fail(error)
                continue
            line.caveats += figures.pop("caveats")
            line.figures |= figures

    def _check_columns(self, table: pd.DataFrame) -> None:
        variables = self._panel.variables
        wanted = [name for name in variables if name not in self._panel.latent]
        refusal = "The table has no column for {names}.{hint} Give the experts' training rows."
        require_columns(table, wanted, match_columns(table.columns, wanted, variables), refusal)
