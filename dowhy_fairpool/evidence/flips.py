"""Tables of the decisions that twins would change: by world, by group, and by person."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..errors import warn
from ..runtime.arrays import Array, groups_of
from .decisions import NEARLY_ALL, CutOff, WorldDecisions

ByWorld: TypeAlias = Mapping[str, WorldDecisions | None]

_GROUP_COLUMNS = ["n_rows", "selected", "would_gain", "would_lose", "impact_ratio"]


def flip_table(worlds: ByWorld, rule: CutOff) -> pd.DataFrame:
    """Return each world's flip rates, share selected and cut-off; NaN where not measured."""
    lines = {}
    for name, world, cut_off, rows in _decided(worlds, rule):
        selected, gain, lose = _shares(rows, world.weights * world.audited)
        lines[name] = [gain + lose, selected, cut_off, lose / selected if selected else np.nan]
    columns = ["flip_rate", "selected", "cut_off", "selected_flip_rate"]
    table = pd.DataFrame(list(lines.values()), list(lines), columns, dtype=float)
    return table.reindex(pd.Index(list(worlds), name="expert"))


def group_table(worlds: ByWorld, rule: CutOff) -> pd.DataFrame:
    """Return the decisions by the value of each protected variable, as shares of that group."""
    lines = [
        [name, variable, *line]
        for name, world, _, rows in _decided(worlds, rule)
        for variable in world.groups
        for line in _group_lines(world, rows, [variable])
    ]
    keys = ["expert", "protected", "value"]
    return pd.DataFrame(lines, columns=[*keys, *_GROUP_COLUMNS]).set_index(keys)


def combined_table(worlds: ByWorld, rule: CutOff) -> pd.DataFrame:
    """Return the same for each combination of protected values."""
    variables = list(dict.fromkeys(n for world in worlds.values() if world for n in world.groups))
    lines = [
        [name, *line]
        for name, world, _, rows in _decided(worlds, rule)
        for line in _group_lines(world, rows, variables)
    ]
    table = pd.DataFrame(lines, columns=range(1 + len(variables) + len(_GROUP_COLUMNS)))
    table = table.set_index(list(range(1 + len(variables))))
    return table.rename_axis(["expert", *variables]).set_axis(_GROUP_COLUMNS, axis=1)


def row_table(worlds: ByWorld, rule: CutOff, index: pd.Index[Any]) -> pd.DataFrame:
    """Return each row's decision, and by expert its chance of the other one."""
    selected: Any = pd.array([pd.NA] * len(index), dtype="boolean")
    probabilities = {name: np.full(len(index), np.nan) for name in worlds}
    for name, world, _, rows in _decided(worlds, rule):
        selected = rows["selected"].to_numpy()
        probabilities[name] = np.where(
            world.audited, rows["would_gain"] + rows["would_lose"], np.nan
        )
    by_expert = {f"{name}_" if name == "selected" else name: x for name, x in probabilities.items()}
    return pd.DataFrame({"selected": selected} | by_expert, index)


def _decided(
    worlds: ByWorld, rule: CutOff
) -> Iterator[tuple[str, WorldDecisions, float, pd.DataFrame]]:
    """Yield each measured world with its cut-off and its rows' decisions."""
    for name, world in worlds.items():
        if world is None:
            continue
        cut_off, rows = world.decide(rule)
        selected = np.average(rows["selected"], weights=world.weights)
        if rule.threshold is not None and not 0 < selected < NEARLY_ALL:
            whom = "nearly everyone" if selected else "nobody"
            warn(
                f"threshold={rule.threshold:g} selects {whom}, so few flips do not show that the "
                "score is fair. Give a cut-off within the scores' range, or top=."
            )
        yield name, world, cut_off, rows


def _shares(rows: pd.DataFrame, weights: Array) -> Array:
    return np.asarray(weights @ rows.to_numpy(dtype=float) / weights.sum())


def _group_lines(
    world: WorldDecisions, rows: pd.DataFrame, variables: Sequence[str]
) -> list[list[Any]]:
    """Return a line for each group. Rows whose value is missing are a group, with NaN."""
    counted = np.flatnonzero(world.audited & (world.weights > 0))
    known = [world.groups[name] for name in variables if name in world.groups]
    # A missing value's code is -1, and its group comes last.
    codes = [groups.codes[counted].astype(np.intp) for groups in known]
    codes = [np.where(each < 0, each.max(initial=0) + 1, each) for each in codes]
    groups = sorted(groups_of(codes, len(counted)), key=lambda g: [x[g[0]] for x in codes])
    lines = []
    for members in (counted[group] for group in groups):
        values = [world.groups[n][members[0]] if n in world.groups else np.nan for n in variables]
        lines.append([*values, len(members), *_shares(rows.iloc[members], world.weights[members])])
    # People whose group is not known set no standard for the others.
    named = [all(each.codes[counted[group[0]]] >= 0 for each in known) for group in groups]
    selected = np.array([line[len(variables) + 1] for line in lines])
    most = selected[named].max(initial=0) or np.nan
    return [[*line, share / most] for line, share in zip(lines, selected, strict=True)]
