"""Learn the weights of some opinions from labelled rows."""

from __future__ import annotations

import html
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..counterfactuals.worlds import Worlds
from ..errors import FairPoolError, did_you_mean, prefixed
from ..runtime.arrays import Array
from ..runtime.memo import caching_means
from ..runtime.progress import progress
from ..tables.columns import check_table, match_columns, naming_rows
from ..tables.domains import Domain
from .budget import GapFunction, best_weights


@dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    r"""What `FairPool.calibrate` chose. The gaps hold on the rows it was given, and are estimates.

    Attributes
    ----------
    weights : pandas.DataFrame
        By expert, the weight of the ``drop`` and of the ``adjust`` opinion. They sum to 1.
    gaps : pandas.Series
        The mean gap reached in each expert's world. NaN where it was not measured: without a
        budget, or for an expert who models no protected variable.
    max_gap : float or None
        The budget.
    loss : float
        The mean squared error, or for labels the Brier score summed over labels.

    Examples
    --------
    >>> import pandas as pd
    >>> import dowhy_fairpool as fp
    >>> text = "A = bernoulli(0.5)\nX = normal(0, 1)\nY = {} * X"
    >>> alice, bob = fp.from_equations(text.format(1)), fp.from_equations(text.format(5))
    >>> pool = fp.FairPool({"alice": alice, "bob": bob}, target="Y", protected="A")
    >>> calibration = pool.calibrate(pd.DataFrame({"X": [1, 2], "Y": [2, 4]})).calibration
    >>> calibration.weights["drop"].round(3).to_dict()
    {'alice': 0.75, 'bob': 0.25}
    """

    weights: pd.DataFrame
    gaps: pd.Series[float]
    max_gap: float | None
    loss: float

    @property
    def gap(self) -> float:
        """The worst world's mean gap."""
        return float(self.gaps.max())

    def __repr__(self) -> str:
        budget = "no budget" if self.max_gap is None else f"gap {self.gap:.3g} of {self.max_gap:g}"
        adjusting = self.weights["adjust"].sum()
        return f"<Calibration: loss {self.loss:.4g}, {budget}, {adjusting:.0%} on adjusting>"

    def _repr_html_(self) -> str:
        table = self.weights.assign(gap=self.gaps).to_html()
        return f"<p>{html.escape(repr(self)[1:-1])}</p>{table}"


def split_outcome(data: pd.DataFrame, target: str, labels: Domain) -> tuple[pd.DataFrame, Array]:
    """Return the rows without the target, and the target: a column, or one for each label."""
    column = match_columns(check_table(data).columns, [target]).get(target)
    if column is None or not len(data):
        raise FairPoolError(
            f"The data has no values of the target {target!r}."
            f"{did_you_mean(target, data.columns) if column is None else ''} Give labelled rows."
        )
    with naming_rows(data.index), prefixed(f"variable {target!r}"):
        codes = labels.encode_all(data[column])[:, None]
    outcome = codes if labels.labels is None else codes == np.arange(labels.size)
    return data.drop(columns=[column]), outcome.astype(float)


def calibrate(
    opinions: Callable[[pd.DataFrame], Array],
    keys: list[tuple[str, str]],
    labelled: tuple[pd.DataFrame, Array],
    worlds: Worlds,
    max_gap: float | None,
) -> Calibration:
    """Weigh opinions. `opinions` gives shape ``(rows, labels or 1, keys)``."""
    table, outcome = labelled
    names = [] if max_gap is None else [name for name in worlds.experts if worlds.has_world(name)]
    with caching_means(), progress("Calibrating", len(table) * (len(names) + 1)) as advance:
        factual = opinions(table)
        advance(len(table))
        gaps = {n: _gap_function(opinions, factual, table, worlds, n, advance) for n in names}
    errors = (factual - outcome[..., None]).reshape(-1, len(keys))
    weights = best_weights(errors, gaps, np.inf if max_gap is None else max_gap)
    index = pd.Index(list(worlds.experts), name="expert")
    by_kind = pd.DataFrame(0.0, index=index, columns=["drop", "adjust"])
    for (expert, kind), weight in zip(keys, weights, strict=True):
        by_kind.loc[expert, kind] = weight
    reached = [gaps[name](weights) if name in gaps else np.nan for name in index]
    loss = float(((errors @ weights) ** 2).sum() / len(table))
    return Calibration(by_kind, pd.Series(reached, index, name="mean_gap"), max_gap, loss)


def _gap_function(
    opinions: Callable[[pd.DataFrame], Array],
    factual: Array,
    table: pd.DataFrame,
    worlds: Worlds,
    name: str,
    advance: Callable[[float], Any],
) -> GapFunction:
    changes, places, count = [], [], 0
    for size, twins in worlds.twins(name, table, skip=False):
        with prefixed(f"On twins in the world of {name!r}"):
            changes.append(opinions(twins.table) - factual[twins.rows[twins.owners]])
        block = np.where(twins.places < 0, -1, twins.places + count)
        places.append(block)
        count += len(twins.table)
        advance(size)
    n_draws = max(block.shape[2] for block in places)
    places = [np.broadcast_to(block, (*block.shape[:2], n_draws)) for block in places]
    return GapFunction(
        np.concatenate([*changes, np.zeros_like(factual[:1])]), np.concatenate(places)
    )
