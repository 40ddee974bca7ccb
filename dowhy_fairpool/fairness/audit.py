"""Measure how much a predictor changes between people and their twins, in each expert's world."""

from __future__ import annotations

import html
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..counterfactuals.twins import Twins
from ..counterfactuals.worlds import Values, Worlds
from ..errors import FairPoolError, check_choice, check_count, listing, prefixed, warn
from ..experts.expert import Expert, copy_experts
from ..runtime.memo import caching_means
from ..runtime.progress import progress
from ..runtime.randomness import fix_seed
from ..structure.panel import Names, Panel, build_panel
from ..structure.weights import Experts
from ..tables.columns import check_table, match_columns
from .predictors import Predictor, distance, row_gaps

_OWN_COLUMNS = ("expert", "row", "weight", "prediction", "gap")


@dataclass(frozen=True, repr=False, eq=False)
class Audit:
    r"""What an audit found. A gap holds only in the world, and on the rows, it was measured in.

    Attributes
    ----------
    summary : pandas.DataFrame
        By expert: ``mean_gap``, ``max_gap``, ``share_above_tolerance``, ``n_rows`` and ``note``.
        The gaps are NaN for an expert who models no protected variable.
    twins : pandas.DataFrame
        A line for each distinct twin: ``expert``, ``row``, its posterior ``weight``, each variable
        beside ``<variable>_twin``, ``prediction``, ``prediction_twin`` and ``gap``. For
        probabilities there is a ``prediction_<label>`` for each label.
    gaps : pandas.DataFrame
        Each row's gap, a column an expert.
    tolerance : float
        The gap above which a row counts in ``share_above_tolerance``.
    simulated : bool
        Whether the people were drawn from the experts' models.

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations("A = bernoulli(0.5)\nY = A + normal(0, 1)")
    >>> fp.audit_fairness(lambda df: 3 * df["A"], [model], target="Y", protected="A")
    <Audit, mean gap by world: expert_0 3>
    """

    summary: pd.DataFrame
    twins: pd.DataFrame
    gaps: pd.DataFrame
    tolerance: float
    simulated: bool = field(default=False)

    def __repr__(self) -> str:
        worlds = (
            f"{expert} {'not measured' if math.isnan(gap) else format(gap, '.3g')}"
            for expert, gap in self.summary["mean_gap"].items()
        )
        return f"<Audit, mean gap by world: {listing(worlds)}>"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self)[1:-1])}</p>{self.summary.to_html()}"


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
    predictor : FairPool, fitted scikit-learn estimator, or function of a DataFrame
        It is never refitted.
    experts : dict or list
        Fitted gcm models.
    data : pandas.DataFrame, optional
        The people. Without it, `n_people` are simulated from each expert's model.
    target, protected, resolving
        As in `pool_graphs`. Twins keep the factual values of resolving variables.
    values : dict, optional
        By protected variable, the values to compare. By default all labels, all of up to ten
        numbers, or else the nine deciles. Every combination is tried.
    tolerance : float
        For ``share_above_tolerance``.
    n_draws : int
        Posterior draws a row.
    n_people : int
        How many people to simulate.
    unrecoverable : {"raise", "skip"}
        For a row that has a gap, or is impossible under an expert. Skipping warns.
    random_state : int

    Returns
    -------
    Audit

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
    check_count("n_draws", n_draws)
    check_count("n_people", n_people)
    check_choice("unrecoverable", unrecoverable, ("raise", "skip"))
    if not isinstance(tolerance, Real) or not tolerance >= 0:
        raise FairPoolError(f"tolerance={tolerance!r} is not usable. Give a number, 0 or more.")
    if data is not None and not len(check_table(data)):
        raise FairPoolError("The data has no rows. Give some, or none to audit simulated people.")
    worlds = Worlds(copies, panel, values, n_draws, fix_seed(random_state))
    index = pd.RangeIndex(n_people) if data is None else data.index
    gaps = {name: np.full(len(index), np.nan) for name in copies}
    predict, tables = Predictor(predictor), []
    audited = [name for name in copies if worlds.has_world(name)]
    with caching_means(), progress("Auditing", len(index) * len(audited)) as advance:
        factual = None if data is None else predict(data)
        for name in audited:
            blocks: Iterable[tuple[int, Twins]]
            if data is None:
                people, twins = worlds.simulated(name, n_people)
                blocks = [(n_people, twins)]
                with prefixed(f"On people simulated from {name!r}"):
                    factual = predict(people)
            else:
                people, blocks = data, worlds.twins(name, data, unrecoverable == "skip")
            assert factual is not None
            for size, twins in blocks:
                table = _compare(predict, copies[name], panel, people, factual, twins)
                gaps[name][twins.rows] = row_gaps(table["gap"].to_numpy(), twins.places)
                tables.append(table)
                advance(size)
    by_expert = pd.DataFrame(gaps, index=index)
    summary = _summary(by_expert, worlds, tolerance)
    return Audit(summary, _joined(tables), by_expert, tolerance, simulated=data is None)


def _compare(
    predict: Callable[[pd.DataFrame], pd.DataFrame],
    expert: Expert,
    panel: Panel,
    people: pd.DataFrame,
    factual: pd.DataFrame,
    twins: Twins,
) -> pd.DataFrame:
    """Return each twin beside its row, with both predictions."""
    rows = twins.rows[twins.owners]
    before = factual.iloc[rows]
    with prefixed(f"On twins in the world of {expert.name!r}"):
        after = predict(twins.table) if len(rows) else before
    if before.shape[1] > 1:
        before, after = before.align(after, axis=1, fill_value=0.0)
    table: dict[str, Any] = {
        "expert": [expert.name] * len(rows),
        "row": people.index[rows].to_flat_index(),
        "weight": np.bincount(twins.places[twins.places >= 0]) / twins.places.shape[2],
    }
    for node, column in match_columns(people.columns, expert.order, panel.variables).items():
        name = f"{node}_" if node in _OWN_COLUMNS or node in table else str(node)
        table[name] = people[column].array.take(rows)
        table[f"{name}_twin"] = twins.table[column].array
    for label in before.columns:
        name = "prediction" if before.shape[1] == 1 else f"prediction_{label}"
        table[name] = before[label].to_numpy()
        table[f"{name}_twin"] = (
            after.iloc[:, 0] if name == "prediction" else after[label]
        ).to_numpy()
    return pd.DataFrame(table | {"gap": distance(before.to_numpy(), after.to_numpy())})


def _joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
    tables = [table for table in tables if len(table)] or tables
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=_OWN_COLUMNS)


def _summary(gaps: pd.DataFrame, worlds: Worlds, tolerance: float) -> pd.DataFrame:
    counts = gaps.count()
    notes: Mapping[str, list[str]] = {name: [] for name in worlds.experts}
    for name, note in notes.items():
        if lacking := worlds.unmodelled(name):
            note.append(f"does not model {listing(lacking)}")
        if worlds.has_world(name) and (skipped := len(gaps) - counts[name]):
            note.append(f"{skipped:,} rows skipped")
            warn(
                f"{skipped:,} of {len(gaps):,} rows have no twins under {name!r}, and are skipped."
            )
    summary = {
        "mean_gap": gaps.mean(),
        "max_gap": gaps.max(),
        "share_above_tolerance": (gaps > tolerance + 1e-12).sum() / counts.where(counts > 0),
        "n_rows": counts,
        "note": ["; ".join(note) for note in notes.values()],
    }
    return pd.DataFrame(summary).rename_axis("expert")
