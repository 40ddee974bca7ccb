"""Who would fall on the other side of a cut-off."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..counterfactuals.twins import Twins
from ..errors import FairPoolError, listing
from ..runtime.arrays import Array, distinct_rows
from ..tables.domains import Domain, plain
from ..tables.spelling import ColumnWriter
from .ranks import Percentiles

_MOST_GROUPS = 10


class Moves(NamedTuple):
    """Scores that some rows' twins reach, each with its posterior probability."""

    rows: Array
    #: How many of the scores belong to each row.
    counts: Array
    scores: Array
    weights: Array

    def chance(self, crosses: Array) -> Array:
        """Return, for each of the rows, the probability of the scores that cross."""
        owners = np.repeat(np.arange(len(self.rows)), self.counts)
        return np.bincount(owners, self.weights * crosses, len(self.rows))


@dataclass
class ScoreMoves:
    """One score of each person, and the highest and lowest that their twins get."""

    scores: Array
    rises: list[Moves] = field(default_factory=list)
    falls: list[Moves] = field(default_factory=list)

    def add(self, twins: Twins, after: Array) -> None:
        """Record the twins' scores. Only those that differ from the person's own are kept."""
        cases, own = twins.cases, self.scores[twins.rows[twins.cases.rows]]
        by_setting = np.where(cases.twins < 0, own[:, None], np.append(after, 0)[cases.twins])
        for moves, reached in (
            (self.rises, by_setting.max(axis=1)),
            (self.falls, by_setting.min(axis=1)),
        ):
            moved = np.flatnonzero(reached != own)
            first, back = distinct_rows([cases.rows[moved], reached[moved]], len(moved))
            owners, counts = np.unique(cases.rows[moved[first]], return_counts=True)
            weights = np.bincount(back, cases.weights[moved]).astype(np.float32)
            moves.append(
                Moves(
                    twins.rows[owners].astype(np.uint32),
                    counts.astype(np.uint32),
                    reached[moved[first]],
                    weights,
                )
            )

    def decide(
        self, audited: Array, top: float | None, threshold: float | None, sign: int
    ) -> tuple[float, pd.DataFrame]:
        """Return the cut-off, and each audited row's decision and chance of the other one.

        With `sign` -1, the score is 1 less the recorded one: that of the other of two labels.
        """
        offset = (1 - sign) / 2
        scores = sign * self.scores
        if threshold is None:
            assert top is not None
            cut = np.sort(scores[audited])[-max(1, math.ceil(top * audited.sum() - 1e-9))]
        else:
            cut = threshold - offset
        least = cut - Percentiles(scores).slack(cut)
        selected, flips = scores >= least, np.zeros(len(scores))
        for moves in (*self.rises, *self.falls):
            flips[moves.rows] += moves.chance(
                (sign * moves.scores >= least) != selected[moves.rows].repeat(moves.counts)
            )
        flips = np.minimum(flips, 1)
        table = pd.DataFrame(
            {"selected": selected, "would_gain": flips * ~selected, "would_lose": flips * selected}
        )
        return float(cut + offset if threshold is None else threshold), table[audited]


@dataclass(frozen=True, eq=False)
class WorldDecisions:
    """All that is needed to count one world's flips at any cut-off."""

    #: The predictor's labels, or None if it gives one number.
    labels: list[Any] | None
    #: By label. Of two probabilities, only the second is there.
    moves: Mapping[Any, ScoreMoves]
    audited: Array
    #: Each row's value of each protected variable.
    groups: Mapping[str, pd.Categorical[Any]]

    def decide(
        self, top: float | None, threshold: float | None, label: Any
    ) -> tuple[float, pd.DataFrame]:
        """Return what `ScoreMoves.decide` does, for a label."""
        label = choose_label(self.labels, label)
        moves = self.moves[label] if label in self.moves else next(iter(self.moves.values()))
        return moves.decide(self.audited, top, threshold, 1 if label in self.moves else -1)


def choose_label(labels: Sequence[Any] | None, label: Any) -> Any:
    """Return the label whose probability is the score. Of 0 and 1 it need not be named."""
    if labels is None:
        if label is not None:
            raise FairPoolError(
                f"label={label!r} was given, but the score is a number. Leave it out."
            )
        return None
    if label is None and not set(labels) <= {0, 1}:
        raise FairPoolError(
            f"Say which label's probability is the score: label= one of "
            f"{listing(map(repr, labels))}."
        )
    domain = Domain(tuple(labels))
    if not (place := domain.position(1 if label is None else plain(label))) >= 0:
        raise FairPoolError(f"In label=, {domain.complaint(1 if label is None else label)}")
    return labels[int(place)]


def check_cut_off(top: Any, threshold: Any) -> float | None:
    """Return the share to select: the top quarter, if neither option is given."""
    if top is not None and threshold is not None:
        raise FairPoolError("top= and threshold= both set the cut-off. Give one of them.")
    if threshold is not None:
        if not (isinstance(threshold, Real) and math.isfinite(threshold)):
            raise FairPoolError(f"threshold={threshold!r} is not usable. Give a score.")
        return None
    if top is not None and not (isinstance(top, Real) and 0 < float(top) < 1):
        raise FairPoolError(
            f"top={top!r} is not usable. Give a share between 0 and 1, such as 0.25."
        )
    return 0.25 if top is None else float(top)


def protected_groups(domain: Domain, column: pd.Series[Any]) -> pd.Categorical[Any]:
    """Return each row's label or number. Many numbers are put into quarters."""
    codes = domain.encode(column)
    codes = np.where(domain.lacking(codes), np.nan, codes)
    if domain.labels is None and len(np.unique(codes[~np.isnan(codes)])) > _MOST_GROUPS:
        quarters = np.nanquantile(codes, [0.25, 0.5, 0.75], method="lower")
        places = np.where(np.isnan(codes), np.nan, np.searchsorted(quarters, codes))
        ends = pd.Series(codes).groupby(places).agg(["min", "max"])
        names = [f"{low:.10g} to {high:.10g}" for low, high in ends.to_numpy()]
        return pd.Categorical.from_codes(pd.factorize(places, sort=True)[0], pd.Index(names))
    places, values = pd.factorize(codes, sort=True)
    return pd.Categorical.from_codes(
        places, pd.Index(ColumnWriter(domain, column).write(values).tolist())
    )


def flip_table(
    worlds: Mapping[str, WorldDecisions | None],
    top: float | None,
    threshold: float | None,
    label: Any,
) -> pd.DataFrame:
    """Return each world's flip rate, share selected and cut-off; NaN where it was not measured."""
    lines = []
    for world in worlds.values():
        if world is None:
            lines.append([np.nan] * 3)
            continue
        cut_off, rows = world.decide(top, threshold, label)
        lines.append(
            [(rows["would_gain"] + rows["would_lose"]).mean(), rows["selected"].mean(), cut_off]
        )
    return pd.DataFrame(
        lines, pd.Index(list(worlds), name="expert"), ["flip_rate", "selected", "cut_off"]
    )


def group_table(
    worlds: Mapping[str, WorldDecisions | None],
    top: float | None,
    threshold: float | None,
    label: Any,
) -> pd.DataFrame:
    """Return the same by protected group, as shares of that group."""
    lines = []
    for name, world in worlds.items():
        if world is None:
            continue
        rows = world.decide(top, threshold, label)[1]
        for variable, groups in world.groups.items():
            for value, members in rows.groupby(pd.Series(groups)[world.audited], observed=True):
                lines.append([name, variable, value, len(members), *members.mean()])
    keys = ["expert", "protected", "value"]
    return pd.DataFrame(
        lines, columns=[*keys, "n_rows", "selected", "would_gain", "would_lose"]
    ).set_index(keys)
