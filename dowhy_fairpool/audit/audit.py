"""Measure how much a predictor changes between people and their twins, in each expert's world."""

from __future__ import annotations

import html
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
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
    no_warnings,
    prefixed,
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
from .decisions import WorldDecisions, check_cut_off, flip_table, group_table, protected_groups
from .gaps import GapMeter
from .predictors import Predictor
from .twin_table import TwinTable, on_twins

_MOST_POSTERIOR_DRAWS = 1_000_000


class _BuiltOnRequest:
    """A field that may be given as a function, which is called when the field is first read."""

    def __get__(self, audit: object, owner: type) -> pd.DataFrame:
        if audit is None:
            raise AttributeError("twins")  # Tells the dataclass that there is no default.
        if callable(build := vars(audit)["twins"]):
            vars(audit)["twins"] = build()
        return cast(pd.DataFrame, vars(audit)["twins"])

    def __set__(self, audit: object, twins: pd.DataFrame) -> None:
        vars(audit)["twins"] = twins


@dataclass(frozen=True, repr=False, eq=False)
class Audit:
    r"""What an audit found. A gap holds only in the world, and on the rows, it was measured in.

    A mean gap shrinks with the score, though people are chosen by rank. A *rank gap* is the change
    in a person's percentile, from 0 to 1, which no rescaling alters.

    Attributes
    ----------
    summary : pandas.DataFrame
        By expert: ``mean_gap``, ``max_gap``, ``share_above_tolerance``, ``n_rows``, ``note``,
        ``rank_gap``, and the standard errors ``mean_gap_error`` and ``rank_gap_error``. NaN means
        not measured, as for an expert who models no protected variable.
    twins : pandas.DataFrame
        A line for each distinct twin: ``expert``, ``row``, its posterior ``weight``, each variable
        beside ``<variable>_twin``, ``prediction``, ``prediction_twin`` and ``gap``. For
        probabilities there is a ``prediction_<label>`` for each label. It is built when first read.
    gaps, rank_gaps : pandas.DataFrame
        Each row's gap and rank gap, a column an expert.
    tolerance : float
        The gap above which a row counts in ``share_above_tolerance``.
    simulated : bool
        Whether the people were drawn from the experts' models.
    values : dict
        By expert and protected variable, the values that were compared.

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations("A = bernoulli(0.5)\nY = A + normal(0, 1)")
    >>> fp.audit_fairness(lambda df: 3 * df["A"], [model], target="Y", protected="A")
    <Audit, mean gap by world: expert_0 3; rank gap: expert_0 0.5>
    """

    summary: pd.DataFrame
    twins: _BuiltOnRequest = _BuiltOnRequest()
    gaps: pd.DataFrame  # type: ignore[misc]
    tolerance: float  # type: ignore[misc]
    simulated: bool = False
    rank_gaps: pd.DataFrame | None = None
    values: Mapping[str, Mapping[str, list[Any]]] | None = None
    _decisions: Mapping[str, WorldDecisions | None] | None = None

    def flips(
        self,
        *,
        top: float | None = None,
        threshold: float | None = None,
        label: Any = None,
        by_group: bool = False,
    ) -> pd.DataFrame:
        r"""Count the people who have a twin on the other side of a cut-off.

        Parameters
        ----------
        top : float, optional
            Select this share of the audited people, and all who tie with the last. By default 0.25.
        threshold : float, optional
            Or else, select the scores of at least this.
        label : optional
            The label whose probability is the score. Of 0 and 1, or False and True, the second.
        by_group : bool
            Whether to break the result down by each protected variable.

        Returns
        -------
        pandas.DataFrame
            By expert, ``flip_rate``, the share ``selected``, and ``cut_off``. Or by expert,
            protected variable and value: ``n_rows``, and the shares of that group who are
            ``selected``, ``would_gain`` and ``would_lose``.

        Examples
        --------
        >>> import dowhy_fairpool as fp
        >>> model = fp.from_equations("A = bernoulli(0.5)\nX = A + uniform(0, 2)\nY = X")
        >>> audit = fp.audit_fairness(lambda df: df["X"], [model], target="Y", protected="A")
        >>> audit.flips(threshold=2).round(1).to_dict("records")
        [{'flip_rate': 0.5, 'selected': 0.2, 'cut_off': 2.0}]
        """
        top = check_cut_off(top, threshold)
        worlds = self._decisions or dict.fromkeys(self.summary.index)
        return (group_table if by_group else flip_table)(worlds, top, threshold, label)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"twins": self.twins}

    def __repr__(self) -> str:
        mean_gaps, rank_gaps = self._by_world("mean_gap"), self._by_world("rank_gap")
        return f"<Audit, mean gap by world: {mean_gaps}; rank gap: {rank_gaps}>"

    def _by_world(self, column: str) -> str:
        figures = self.summary.reindex(columns=[column, "note"])
        return listing(
            f"{expert} not measured"
            if pd.isna(gap)
            else f"{expert} {gap:.3g}{' (in part)' * bool(note)}"
            for expert, gap, note in figures.fillna({"note": ""}).itertuples()
        )

    def _repr_html_(self) -> str:
        values = "".join(
            f"<p>In the world of {html.escape(str(expert))}, compared: "
            f"{html.escape(str(values))}</p>"
            for expert, values in (self.values or {}).items()
        )
        summary = self.summary.to_html(na_rep="not measured")
        return f"<p>{html.escape(repr(self)[1:-1])}</p>{summary}{values}"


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
        For a row that has a gap, or is impossible under an expert. Skipping warns.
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
    run = _Run(Predictor(predictor), worlds, None if data is None else data.copy(deep), n_people)
    with (
        caching_means(),
        warning_once(),
        progress("Auditing", len(run.index) * len(worlds.names)) as advance,
    ):
        for name in worlds.names:
            run.audit(name, "all" if unrecoverable == "skip" else "none", advance)
    return run.result(tolerance)


class _Run:
    """An audit in progress."""

    def __init__(
        self, predict: Predictor, worlds: Worlds, data: pd.DataFrame | None, n_people: int
    ) -> None:
        self._predict, self._worlds, self._data = predict, worlds, data
        self.index = pd.RangeIndex(n_people) if data is None else data.index
        self._twin_table, self._factual = (
            TwinTable(worlds, predict),
            cast("pd.DataFrame | None", None),
        )
        unmeasured = np.full(len(self.index), np.nan)
        self._gaps, self._rank_gaps = (dict.fromkeys(worlds.experts, unmeasured) for _ in range(2))
        self._decisions: dict[str, WorldDecisions | None] = dict.fromkeys(worlds.experts)

    def audit(self, name: str, skip: str, advance: Callable[[float], Any]) -> None:
        people, factual, make_twins = self._people(name, skip)
        meter = GapMeter(factual, keep_moves=True)
        self._twin_table.start(name, people, factual, make_twins)
        for twins in make_twins():
            after = on_twins(self._predict, name, twins, factual)
            meter.add(twins, after)
            self._twin_table.add(name, after)
            advance(len(twins.rows))
        self._gaps[name], self._rank_gaps[name] = meter.gaps, meter.rank_gaps
        if self._data is not None:
            warn_of_misfit(self._worlds, name, people, self._predict.reads)
        if not np.isnan(self._rank_gaps[name]).all():
            expert, world = self._worlds.experts[name], self._worlds.twin_maker(name)
            groups = {
                n: protected_groups(expert.domain(n), people[world.columns_of(people)[n]])
                for n in world.choices
            }
            self._decisions[name] = WorldDecisions(
                meter.labels, meter.moves, ~np.isnan(meter.gaps), groups
            )

    def _people(
        self, name: str, skip: str
    ) -> tuple[pd.DataFrame, pd.DataFrame, Callable[[], Iterable[Twins]]]:
        """Return the people, the predictor's output for them, and a maker of their twins."""
        worlds = self._worlds
        if self._data is not None:
            self._factual = self._predict(self._data) if self._factual is None else self._factual
            return self._data, self._factual, partial(worlds.twins, name, self._data, skip)
        people = worlds.people(name, len(self.index))
        with prefixed(f"On people simulated from {name!r}"), no_warnings():
            return people, self._predict(people), partial(worlds.simulated_twins, name, people)

    def result(self, tolerance: float) -> Audit:
        gaps, rank_gaps = (pd.DataFrame(each, self.index) for each in (self._gaps, self._rank_gaps))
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
        values = {name: self._worlds.compared_values(name) for name in self._worlds.names}
        return Audit(
            pd.DataFrame(summary).rename_axis("expert"),
            cast(Any, self._twin_table),
            gaps,
            tolerance,
            self._data is None,
            rank_gaps,
            values,
            self._decisions,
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
