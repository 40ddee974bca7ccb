"""Learn the weights of some opinions from labelled rows."""

from __future__ import annotations

import html
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..audit.labelled import Labelled
from ..audit.twin_table import on_twins
from ..checks.twins import warn_of_misfit
from ..counterfactuals.worlds import Worlds
from ..errors import FairPoolError, listing, warn, warning_once
from ..runtime.arrays import Array
from ..runtime.memo import caching_means
from ..runtime.progress import progress
from ..sampling.sampler import Sampler
from ..sampling.table_opinions import TableOpinions
from .cutting_planes import GapFunction, best_weights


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
    n_skipped : int
        How many rows were left out of the loss, or of some world's gap, for a gap in their cells.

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
    n_skipped: int = 0

    @property
    def gap(self) -> float:
        """The worst world's mean gap."""
        return float(self.gaps.max())

    def __repr__(self) -> str:
        budget = "no budget" if self.max_gap is None else f"gap {self.gap:.3g} of {self.max_gap:g}"
        if self.max_gap is not None and (unmeasured := list(self.gaps.index[self.gaps.isna()])):
            budget += f" (not measured for {listing(unmeasured)})"
        adjusting = self.weights["adjust"].sum()
        return f"<Calibration: loss {self.loss:.4g}, {budget}, {adjusting:.0%} on adjusting>"

    def _repr_html_(self) -> str:
        table = self.weights.assign(gap=self.gaps).to_html(na_rep="not measured")
        return f"<p>{html.escape(repr(self)[1:-1])}</p>{table}"


class Mixer:
    """Some opinions' errors on labelled rows, and their changes between those rows and twins."""

    def __init__(
        self,
        samplers: Mapping[tuple[str, str], Sampler],
        rows: Labelled,
        worlds: Worlds,
        measure_gaps: bool,
    ) -> None:
        self._samplers, self._rows, self._experts = samplers, rows, list(worlds.experts)
        self._n_skipped = rows.n_skipped
        names = worlds.names if measure_gaps else []
        with (
            caching_means(),
            warning_once(),
            progress("Calibrating", len(rows.table) * (len(names) + 1)) as advance,
        ):
            self._factual = self.opinions(rows.table)
            advance(len(rows.table))
            self._gaps = {name: self._gap_function(worlds, name, advance) for name in names}

    def opinions(self, table: pd.DataFrame) -> Array:
        """Return the opinions of some rows, with shape ``(rows, labels or 1, opinions)``."""
        return TableOpinions(self._samplers, table).means(
            list(self._samplers), lambda means: means[..., 0].transpose(1, 2, 0)
        )

    def calibration(self, max_gap: float | None) -> Calibration:
        """Return the best weights within a budget."""
        rows, keys = self._rows, list(self._samplers)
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
        self._compare_with_constant(losses)
        loss = float(losses.sum() / rows.weights.sum())
        return Calibration(
            by_kind, pd.Series(reached, index, name="mean_gap"), max_gap, loss, self._n_skipped
        )

    def _compare_with_constant(self, losses: Array) -> None:
        outcome, weights = self._rows.outcome, self._rows.weights
        constant = ((outcome - np.average(outcome, axis=0, weights=weights)) ** 2).sum(
            axis=1
        ) * weights
        worse = losses - constant
        if len(worse) >= 20 and worse.mean() > max(
            0.01 * constant.mean(), 2 * worse.std() / math.sqrt(len(worse))
        ):
            warn(
                f"The calibrated pool is less accurate on these rows than one score for "
                f"everyone (loss {losses.mean():.3g} against {constant.mean():.3g}). Check the "
                f"experts' models, or use pool.learn."
            )

    def _gap_function(
        self, worlds: Worlds, name: str, advance: Callable[[float], Any]
    ) -> GapFunction:
        table, changes, places, weights = self._rows.table, [], [], []
        n_twins = n_rows = 0
        for twins in worlds.twins(name, table, "gaps"):
            changes.append(
                on_twins(self.opinions, name, twins, self._factual)
                - self._factual[twins.rows[twins.owners]]
            )
            places.append(np.where(twins.cases.twins < 0, -1, twins.cases.twins + n_twins))
            weights.append(twins.cases.weights)
            n_twins, n_rows = n_twins + len(twins.owners), n_rows + len(twins.rows)
            advance(len(twins.rows))
        if not n_rows:
            raise FairPoolError(
                f"Every row has a gap that twins need under {name!r}, so no budget can be "
                f"measured. Give complete rows."
            )
        if skipped := len(table) - n_rows:
            warn(
                f"{skipped:,} of {len(table):,} rows have a gap that twins need, and are "
                f"skipped in the budget."
            )
            self._n_skipped = max(self._n_skipped, self._rows.n_skipped + skipped)
        warn_of_misfit(worlds, name, table, worlds.reads)
        return GapFunction(
            np.concatenate([*changes, np.zeros_like(self._factual[:1])]),
            np.concatenate(places),
            np.concatenate(weights) / n_rows,
        )
