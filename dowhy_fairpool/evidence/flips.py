"""Tables of the decisions that twins would change: by world, by group, and by person."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..errors import Caveat, note_of
from ..runtime.arrays import ByRow, groups_of
from .decisions import CutOff, WorldDecisions, check_cut_off
from .estimates import weighted_mean
from .goal import Goal
from .groups import Bands, check_bands
from .impact import FOUR_FIFTHS, effective_size, impact_ratios
from .stated import Stated
from .thresholds import CHECKING

ByWorld: TypeAlias = Mapping[str, WorldDecisions | None]

_GROUP_COLUMNS = ["n_rows", "selected", "would_gain", "would_lose", "impact_ratio"]
_GROUP_COLUMNS += ["impact_ratio_low", "impact_ratio_high"]
_ERROR_RATES = ["true_positive_rate", "false_positive_rate"]


class Decisions(NamedTuple):
    """What an audit keeps, to count flips at any cut-off. A world without twins has None."""

    by_world: ByWorld
    #: The same when no variable is resolving.
    over_all_paths: ByWorld
    goal: Goal = Goal()
    #: The decision of the rule that was audited, if one was.
    own_cut_off: CutOff | None = None
    stated: Stated = Stated()

    def worlds(self, all_paths: bool = False) -> ByWorld:
        """Return each expert's world, with or without the paths through resolving variables."""
        return self.over_all_paths if all_paths else self.by_world

    @property
    def measured(self) -> dict[str, WorldDecisions]:
        """The worlds in which decisions can be counted."""
        return {name: world for name, world in self.by_world.items() if world}

    def rank_gap_of(self, label: Any, all_paths: bool = False) -> float:
        """Return the rank gap of one label's score, in the least favourable world."""
        worlds = filter(None, self.worlds(all_paths).values())
        return max((world.rank_gaps[world.view(label).key] for world in worlds), default=np.nan)

    def check_bands(self, bands: Any) -> Bands:
        """Return the cuts of `bands=`, by default the score's own, or refuse them."""
        columns = [each for world in self.measured.values() for each in world.protected.items()]
        domains = {name: column.domain for name, column in columns}
        own = {name: cuts for name, cuts in (self.stated.bands or {}).items() if name in domains}
        return check_bands(own if bands is None else bands, domains)

    def cut_off(self, top: Any, threshold: Any, label: Any, higher_is_better: Any) -> CutOff:
        """Return the decision of these options, which default to the score's own."""
        goal = self.goal.but(label, higher_is_better)
        return check_cut_off(top, threshold, goal, self.own_cut_off, self.stated.top)


def extreme_cut_offs(worlds: ByWorld, rule: CutOff) -> Iterator[Caveat]:
    """Yield a caveat if a cut-off selects nobody or nearly everyone, and so has few flips."""
    for world in filter(None, worlds.values()):
        if 0 < (selected := world.share_selected(rule)) < CHECKING.nearly_all:
            continue
        whom = "nearly everyone" if selected else "nobody"
        remedy = ""
        if rule.threshold is not None:
            remedy = (
                f"Replace threshold={rule.threshold:g} by one in the scores' range, or by top=."
            )
        text = f"this cut-off selects {whom}, so that says nothing of whether the score is fair"
        yield Caveat("extreme cut-off", text, remedy)


def flip_table(worlds: ByWorld, rule: CutOff) -> pd.DataFrame:
    """Return each world's flip rates, share selected and cut-off; NaN where not measured."""
    lines = {}
    for name, world, cut_off, rows in _decided(worlds, rule):
        weights = world.weights * world.audited
        selected, gain, lose = weights @ rows.to_numpy(dtype=float) / weights.sum()
        lines[name] = [gain + lose, selected, cut_off, lose / selected if selected else np.nan]
    columns = ["flip_rate", "selected", "cut_off", "selected_flip_rate"]
    table = pd.DataFrame(list(lines.values()), list(lines), columns, dtype=float)
    return table.reindex(pd.Index(list(worlds), name="expert"))


def group_table(worlds: ByWorld, rule: CutOff, bands: Bands) -> pd.DataFrame:
    """Return the decisions by the value of each protected variable, as shares of that group."""
    lines = [
        ((name, variable, *values), figures)
        for name, world, _, rows in _decided(worlds, rule)
        for variable in world.protected
        for values, figures in _group_lines(world, rule, rows, [variable], bands)
    ]
    return _as_table(lines, ["expert", "protected", "value"])


def combined_table(worlds: ByWorld, rule: CutOff, bands: Bands) -> pd.DataFrame:
    """Return the same for each combination of protected values."""
    variables = list(dict.fromkeys(n for each in worlds.values() if each for n in each.protected))
    lines = [
        ((name, *values), figures)
        for name, world, _, rows in _decided(worlds, rule)
        for values, figures in _group_lines(world, rule, rows, variables, bands)
    ]
    return _as_table(lines, ["expert", *variables])


def least_served(groups: pd.DataFrame) -> tuple[pd.Series[Any] | None, list[Caveat]]:
    """Return the line with the least impact ratio, of the known groups that are large enough."""
    is_known = ~groups.index.to_frame().isna().any(axis=1).to_numpy()
    groups = groups[is_known].dropna(subset="impact_ratio_low")
    is_large = groups["n_rows"] >= CHECKING.min_rows_to_count
    is_clear = (groups["impact_ratio_high"] < FOUR_FIFTHS) | (is_large.sum() < 2)
    counted = groups[is_large | (is_clear & (groups["n_rows"] >= CHECKING.min_rows_to_show))]
    least = counted.iloc[int(counted["impact_ratio"].argmin())] if len(counted) else None
    text = "the least impact ratio leaves out groups that are too small to judge"
    return least, [Caveat("groups left out", text)] if len(counted) < len(groups) else []


def row_table(
    worlds: ByWorld, rule: CutOff, index: pd.Index[Any]
) -> tuple[pd.DataFrame, list[Caveat]]:
    """Return each row's decision, and by expert its chance of the other one."""
    selected: Any = pd.array([pd.NA] * len(index), dtype="boolean")
    headings = {name: f"{name}_" if name == "selected" else name for name in worlds}
    chances = {heading: np.full(len(index), np.nan) for heading in headings.values()}
    errors = dict(chances)
    notes = {}
    caveats: list[Caveat] = []
    for name, world, _, rows in _decided(worlds, rule):
        selected = rows["selected"].to_numpy()
        heading = headings[name]
        chances[heading], errors[heading], own = world.chances(rule, rows)
        if own:
            notes[heading] = note_of(own)
            caveats += own
    table = pd.DataFrame({"selected": selected} | chances, index)
    table.attrs = {"notes": notes, "error": {n: ByRow(x.tolist()) for n, x in errors.items()}}
    return table, caveats


def _decided(
    worlds: ByWorld, rule: CutOff
) -> Iterator[tuple[str, WorldDecisions, float, pd.DataFrame]]:
    """Yield each measured world with its cut-off and its rows' decisions."""
    for name, world in worlds.items():
        if world is not None:
            yield name, world, *world.decide(rule)


def _group_lines(
    world: WorldDecisions, rule: CutOff, rows: pd.DataFrame, variables: Sequence[str], bands: Bands
) -> list[tuple[list[Any], dict[Any, Any]]]:
    """Return each group's values and figures. Rows whose value is not known are a group, with NaN.

    Who is selected needs no twin, so those figures also count the rows that have none.
    """
    groups = {
        name: world.protected[name].groups(bands.get(name, ()))
        for name in variables
        if name in world.protected
    }
    counted = np.flatnonzero(world.weights > 0)
    # A missing value's code is -1, and its group comes last.
    codes = [each.codes[counted].astype(np.intp) for each in groups.values()]
    codes = [np.where(each < 0, each.max(initial=0) + 1, each) for each in codes]
    places = sorted(groups_of(codes, len(counted)), key=lambda g: [x[g[0]] for x in codes])
    members = [counted[each] for each in places]

    # Each figure is the mean of one of these columns, over the rows where it is not NaN.
    selected = rows["selected"].to_numpy(dtype=float)
    columns = {"selected": selected}
    for name in ("would_gain", "would_lose"):
        columns[name] = np.where(world.audited, rows[name], np.nan)
    has_label = world.has_label(rule.goal.label)
    if world.target_domain.size == 2 and not np.isnan(has_label).all():
        good_outcome = 1 if rule.goal.sign > 0 else 0
        columns["true_positive_rate"] = np.where(has_label == good_outcome, selected, np.nan)
        columns["false_positive_rate"] = np.where(has_label == 1 - good_outcome, selected, np.nan)
    figures = pd.DataFrame(
        {name: weighted_mean(x[each], world.weights[each]).value for name, x in columns.items()}
        for each in members
    )
    figures["n_rows"] = list(map(len, members))
    ratios = impact_ratios(
        rates=figures["selected"].to_numpy(),
        sizes=np.array([effective_size(selected[each], world.weights[each]) for each in members]),
        n_rows=figures["n_rows"].to_numpy(),
        is_known=np.array(
            [all(x.codes[each[0]] >= 0 for x in groups.values()) for each in members]
        ),
    )
    figures["impact_ratio"] = ratios.value
    figures["impact_ratio_low"] = ratios.low
    figures["impact_ratio_high"] = ratios.high
    return [
        ([groups[name][each[0]] if name in groups else np.nan for name in variables], line)
        for each, line in zip(members, figures.to_dict("records"), strict=True)
    ]


def _as_table(lines: Sequence[tuple[tuple[Any, ...], Any]], levels: list[str]) -> pd.DataFrame:
    has_outcomes = any(_ERROR_RATES[0] in figures for _, figures in lines)
    columns = [*_GROUP_COLUMNS, *(_ERROR_RATES if has_outcomes else ())]
    keys = pd.DataFrame([key for key, _ in lines], columns=range(len(levels)))
    index = pd.MultiIndex.from_frame(keys, names=levels)
    return pd.DataFrame([figures for _, figures in lines], index, columns)
