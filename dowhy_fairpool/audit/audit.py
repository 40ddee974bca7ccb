"""Measure how much a predictor changes between people and their twins, in each expert's world."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

import numpy as np
import pandas as pd

from ..checks.twins import warn_of_misfit
from ..counterfactuals.twins import Twins
from ..counterfactuals.worlds import Values, Worlds
from ..errors import (
    FairPoolError,
    check_amount,
    check_choice,
    check_count,
    listing,
    warn,
    warning_once,
)
from ..experts.expert import copy_experts
from ..runtime.memo import caching_means
from ..runtime.progress import progress
from ..runtime.randomness import MOST_DRAWS, fix_seed
from ..structure.panel import Names, build_panel
from ..structure.weights import Experts
from ..tables.columns import check_table
from .decisions import WorldDecisions, protected_groups
from .gaps import measure_gaps
from .predictors import Predictor
from .result import Audit
from .samples import WorldSample, real_sample, simulated_sample
from .twin_table import TwinTable

_MOST_POSTERIOR_DRAWS = 1_000_000


def audit_fairness(
    predictor: Any,
    experts: Experts,
    data: pd.DataFrame | None = None,
    *,
    target: str,
    protected: Names,
    resolving: Names = (),
    values: Values = None,
    tolerance: float = 0.01,
    n_draws: int = 20,
    n_people: int = 1000,
    unrecoverable: str = "raise",
    random_state: int | None = 0,
) -> Audit:
    r"""Compare a fixed predictor on people and on their twins, in each expert's world.

    A twin has a person's noise and other protected values. A row's gap is the largest change in
    the output over its twins: absolute for a number, total variation for probabilities. Noise that
    the row does not pin down is drawn from its posterior, and the gap is averaged over the draws.

    Parameters
    ----------
    predictor : FairPool, fitted model that knows its columns, or function of a DataFrame
        It is never refitted, and gets twins spelt and typed as the data is.
    experts : dict or list
        Fitted gcm models.
    data : pandas.DataFrame, optional
        The people. Without it, `n_people` are simulated from each expert's model.
    target, protected, resolving
        As in `pool_graphs`. Twins keep the factual values of resolving variables.
    values : dict, optional
        By protected variable, the values to compare. By default all labels, all of up to eleven
        numbers, or else the ends and the deciles of the expert's range. Every combination is tried.
    tolerance : float
        For ``share_above_tolerance``.
    n_draws : int
        Posterior draws a row; more are taken where the model has few distinct rows.
    n_people : int
        How many people to simulate.
    unrecoverable : {"raise", "skip"}
        For a row with a missing cell, or one impossible under an expert. Skipping warns.
    random_state : int

    Returns
    -------
    Audit

    Warns
    -----
    FairnessWarning
        If the data contradicts an expert's twins, as `check_experts` finds it.

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations("A = bernoulli(0.5)\nX = 2 * A + normal(0, 1)\nY = X")
    >>> audit = fp.audit_fairness(lambda df: df["X"], {"alice": model}, target="Y", protected="A")
    >>> round(float(audit.summary.loc["alice", "mean_gap"]), 6)
    2.0
    """
    copies = copy_experts(experts)
    panel = build_panel(copies, target, () if protected is None else protected, resolving)
    check_count("n_draws", n_draws, most=_MOST_POSTERIOR_DRAWS)
    check_count("n_people", n_people, most=MOST_DRAWS // 10)
    check_choice("unrecoverable", unrecoverable, ("raise", "skip"))
    check_amount("tolerance", tolerance)
    if data is not None and not len(check_table(data)):
        raise FairPoolError("The data has no rows. Give some, or none to audit simulated people.")
    worlds = Worlds(copies, panel, values, n_draws, fix_seed(random_state))
    # The caller may edit their table before they ask for the twins. pandas 3 copies only then.
    deep = int(pd.__version__.split(".")[0]) < 3
    data = None if data is None else data.copy(deep)
    auditor = _Auditor(Predictor(predictor), worlds, data, n_people)
    skip = "all" if unrecoverable == "skip" else "none"
    n_steps = len(auditor.index) * len(worlds.names)
    with caching_means(), warning_once(), progress("Auditing", n_steps) as advance:
        for name in worlds.names:
            auditor.audit(name, skip, advance)
    return auditor.result(tolerance)


class _Auditor:
    """An audit in progress."""

    def __init__(
        self, predict: Predictor, worlds: Worlds, data: pd.DataFrame | None, n_people: int
    ) -> None:
        self._predict, self._worlds, self._data = predict, worlds, data
        self.index = pd.RangeIndex(n_people) if data is None else data.index
        self._twin_table = TwinTable(worlds, predict)
        self._factual: pd.DataFrame | None = None
        unmeasured = np.full(len(self.index), np.nan)
        self._gaps = dict.fromkeys(worlds.experts, unmeasured)
        self._rank_gaps = dict.fromkeys(worlds.experts, unmeasured)
        self._decisions: dict[str, WorldDecisions | None] = dict.fromkeys(worlds.experts)

    def audit(self, name: str, skip: str, advance: Callable[[float], Any]) -> None:
        if self._data is None:
            sample = simulated_sample(self._worlds, name, len(self.index))
        else:
            sample = real_sample(self._worlds, name, self._data, skip)
        factual = self._output_for(sample)
        self._twin_table.start(sample, factual)

        def record(twins: Twins, output: pd.DataFrame) -> None:
            self._twin_table.add(name, output)
            advance(len(twins.rows))

        meter = measure_gaps(
            sample, self._predict, factual=factual, keep_moves=True, after_block=record
        )
        self._gaps[name], self._rank_gaps[name] = meter.gaps, meter.rank_gaps
        if not sample.simulated:
            warn_of_misfit(self._worlds, name, sample.people, self._predict.reads)
        if not np.isnan(self._rank_gaps[name]).all():
            maker = self._worlds.twin_maker(name)
            columns = maker.columns_of(sample.people)
            groups = {
                node: protected_groups(maker.expert.domain(node), sample.people[columns[node]])
                for node in maker.choices
            }
            self._decisions[name] = WorldDecisions(
                labels=meter.labels, moves=meter.moves, audited=~np.isnan(meter.gaps), groups=groups
            )

    def _output_for(self, sample: WorldSample) -> pd.DataFrame:
        """Return the output for a sample's people. Real ones are the same in every world."""
        if self._factual is None or sample.simulated:
            self._factual = sample.output_for_people(self._predict)
        return self._factual

    def result(self, tolerance: float) -> Audit:
        gaps = pd.DataFrame(self._gaps, self.index)
        rank_gaps = pd.DataFrame(self._rank_gaps, self.index)
        counts = gaps.count()
        summary = {
            "mean_gap": gaps.mean(),
            "max_gap": gaps.max(),
            "share_above_tolerance": (gaps > tolerance + 1e-12).sum() / counts.where(counts > 0),
            "n_rows": counts,
            "note": [self._note(name, int(counts[name])) for name in gaps.columns],
            "rank_gap": rank_gaps.mean(),
            "mean_gap_error": gaps.sem(),
            "rank_gap_error": rank_gaps.sem(),
        }
        return Audit(
            summary=pd.DataFrame(summary).rename_axis("expert"),
            twins=cast(Any, self._twin_table),
            gaps=gaps,
            tolerance=tolerance,
            simulated=self._data is None,
            rank_gaps=rank_gaps,
            values={name: self._worlds.compared_values(name) for name in self._worlds.names},
            _decisions=self._decisions,
        )

    def _note(self, name: str, n_audited: int) -> str:
        worlds, notes, reads = self._worlds, [], self._predict.reads
        if lacking := worlds.unmodelled(name):
            notes.append(f"does not model {listing(lacking)}")
        columns = worlds.panel.variables if self._data is None else self._data.columns
        if lost := worlds.unmovable(name, columns if reads is None else reads):
            notes.append(f"twins cannot change {listing(lost)}")
        if lost and name in worlds.names:
            warn(
                f"For {name!r}, the latent {listing(lost)} descends from a protected variable or "
                "is one, but twins keep it as it is, so gaps may be too small. Fit that expert "
                "without the latent mark."
            )
        if name in worlds.names and (skipped := len(self.index) - n_audited):
            notes.append(f"{skipped:,} rows skipped")
            warn(
                f"{skipped:,} of {len(self.index):,} rows have no twins under {name!r}, and are "
                f"skipped."
            )
        return "; ".join(notes)
