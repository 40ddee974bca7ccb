"""One self-contained HTML page for the decision-maker."""

from __future__ import annotations

import base64
import io
import os
import platform
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import FairPoolError, warn, warning_once
from ..evidence.decisions import CutOff, check_cut_off, choose_label
from ..evidence.result import Audit
from ..fair_pool import FairPool
from ..runtime.arrays import Array
from ..runtime.files import check_destination, replace_file
from ..runtime.memo import caching_means
from ..tables.columns import check_table
from ..tables.row_weights import check_population_weight
from .accuracy import accuracy, unconstrained_name
from .disparity_plots import plot_disparity, plot_policies
from .disparity_section import disparity_facts, policy_facts, repaired_in
from .findings import (
    audit_for,
    audit_table,
    certainty,
    contested_edges,
    decisions,
    direction,
    expert_findings,
    scorecard_lines,
)
from .frontier_plot import check_frontier, plot_frontier
from .graph_plot import plot_graphs
from .plots import plot_audit, plot_contributions
from .scorecard_plot import plot_scorecard
from .wording import contribution_sentence, merged_reasons, rounded, shown

_PACKAGES = ("dowhy-fairpool", "dowhy", "numpy", "pandas", "scipy", "scikit-learn", "networkx")
_MOST_DRAWN = 60
_MOST_EXPLAINED = 20


def write_report(
    pool: FairPool,
    df: pd.DataFrame,
    path: str | os.PathLike[str],
    *,
    audit: Audit | None = None,
    rows: Iterable[Any] = (),
    title: str | None = None,
    top: float | None = None,
    threshold: float | None = None,
    label: Any = None,
    frontier: pd.DataFrame | None = None,
    population_weight: Any = None,
    disparity: pd.DataFrame | None = None,
    policies: pd.DataFrame | None = None,
) -> Path:
    r"""Write one HTML page that explains a pool and how it does on a table.

    The page opens with how accurate the pool is, how many people would get another decision, how
    each group fares, and what is guaranteed. The evidence follows. It loads nothing from outside.

    Parameters
    ----------
    pool : FairPool
    df : pandas.DataFrame
        The people. Only summaries of them are shown.
    path : str or Path
        The file to write. An existing one is replaced only once the new page is complete.
    audit : Audit, optional
        An audit of this pool on `df`, to save running one or to show its upper bound. One of
        another predictor, other experts or other rows is not used, with a warning. If the table
        cannot be audited, simulated people are, with a warning, and the page says so.
    rows : list, optional
        The index labels of people whose values, scores and reasons are to be shown.
    title : str, optional
    top, threshold, label
        The decision, as in `Audit.flips`. By default the top quarter, by the last label.
    frontier : pandas.DataFrame, optional
        From `FairPool.frontier`, with `df` as its test rows. The page draws it and marks this pool.
    population_weight : str or array, optional
        As in `audit_fairness`. By default, the weights of the given audit.
    disparity, policies : pandas.DataFrame, optional
        From `trace_disparity` and `compare_policies`, with this pool's experts. Each is shown.

    Returns
    -------
    pathlib.Path

    Examples
    --------
    >>> import tempfile
    >>> import pandas as pd
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations("A = bernoulli(0.5)\nX = normal(0, 1)\nY = X + A")
    >>> pool = fp.FairPool([model], target="Y", protected="A")
    >>> people = pd.DataFrame({"A": [0, 1], "X": [0.3, 0.8]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     page = fp.write_report(pool, people, f"{folder}/report.html").read_text("utf-8")
    >>> "What is guaranteed" in page
    True
    """
    import jinja2

    if not isinstance(pool, FairPool) or not isinstance(audit, Audit | None):
        raise FairPoolError("Give a FairPool, and as audit= only the result of pool.audit.")
    if not len(check_table(df)):
        raise FairPoolError("The table has no rows to report on. Give at least one.")
    path = check_destination(path)
    labels = pool.classes_
    label = choose_label(labels, labels[-1] if labels and label is None else label)
    rule = check_cut_off(top, threshold, label)
    if population_weight is None and audit is not None and audit._subject is not None:
        is_of_rows = not audit.simulated and audit.gaps.index.equals(df.index)
        population_weight = audit._subject.weights if is_of_rows else None
    weights = check_population_weight(population_weight, df)
    frontier = None if frontier is None else check_frontier(frontier)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters.update(shown=shown, rounded=rounded, merged_reasons=merged_reasons)
    environment.loader = jinja2.FunctionLoader(_template)
    template = environment.get_template("report.html")
    sections = _sections(pool, disparity, policies)
    with caching_means(), warning_once():
        people = _people(pool, df, [rows] if isinstance(rows, str | int) else list(rows), label)
        facts = _facts(pool, df, weights, audit_for(pool, df, weights, audit), rule, frontier)
    title = title or f"Fair scores for {pool.target}"
    page = template.render(title=title, **facts, **people, **sections)
    replace_file(path, page.encode("utf-8", errors="replace"))
    return path


def _template(name: str) -> str:
    return (files(__package__) / name).read_text("utf-8")


def _sections(
    pool: FairPool, disparity: pd.DataFrame | None, policies: pd.DataFrame | None
) -> dict[str, Any]:
    """Return what the sections on a disparity and on policies show, where they were asked for."""
    return {
        "repaired": repaired_in(pool),
        "disparity": None if disparity is None else disparity_facts(pool, disparity),
        "disparity_picture": None if disparity is None else _picture(plot_disparity, disparity),
        "policies": None if policies is None else policy_facts(pool, policies),
        "policies_picture": None if policies is None else _picture(plot_policies, policies),
    }


def _facts(
    pool: FairPool,
    df: pd.DataFrame,
    weights: Array,
    audit: Audit | None,
    rule: CutOff,
    frontier: pd.DataFrame | None,
) -> dict[str, Any]:
    pooled = pool.predict_distribution(df)
    structure = pool.structure
    flips = decisions(audit, rule) if audit else None
    scores = pooled.probabilities() if pool.classes_ else pooled.mean().to_frame()
    measured = accuracy(pool, df, scores.to_numpy(), weights)
    rank_gap = audit.summary["rank_gap"].max() if audit else np.nan
    mark = (
        (rank_gap, measured.of_pool)
        if measured and np.isfinite([rank_gap, measured.of_pool]).all()
        else None
    )
    views = pool.predict_experts(df).mul(weights / weights.sum(), axis=0).sum()
    card = pool.scorecard(rule.label) if pool.learning and pool.learning.additive else None
    return {
        "pool": pool,
        "structure": structure,
        "settings": pool.settings,
        "n_rows": len(df),
        "n_people": weights.sum() if np.ptp(weights) else None,
        "decision": rule,
        "direction": audit and direction(audit, rule.label),
        "chosen_values": audit and audit._subject and audit._subject.chosen_values,
        "certainty": audit and certainty(audit),
        "scorecard": None if card is None else scorecard_lines(card),
        "scorecard_picture": None if card is None or card.empty else _picture(plot_scorecard, card),
        "flips": flips,
        "accuracy": measured,
        "unconstrained": unconstrained_name(pool),
        "frontier": None
        if frontier is None
        else _picture(partial(plot_frontier, mark=mark), frontier),
        "marked": mark is not None,
        "findings": expert_findings(pool, df, weights, audit),
        "graphs": _picture(plot_graphs, pool) if len(structure.variables) <= _MOST_DRAWN else None,
        "contested": contested_edges(pool),
        # An average over one person is that person's score.
        "views": {expert: views[expert] for expert in pool.weights.index} if len(df) > 1 else None,
        "disagreement": np.average(pooled.disagreement(), weights=weights),
        "audit": audit,
        "audit_table": None
        if audit is None
        else audit_table(audit, flips["by_expert"] if flips else {}),
        "audit_picture": audit and _picture(plot_audit, audit),
        "versions": {"Python": platform.python_version()} | {n: _version(n) for n in _PACKAGES},
    }


def _people(pool: FairPool, df: pd.DataFrame, rows: list[Any], label: Any) -> dict[str, Any]:
    """Return the rows that were asked for with their scores, and each one's reasons."""
    if unknown := [row for row in rows if isinstance(row, bool) or row not in df.index]:
        raise FairPoolError(f"The table has no row {unknown[0]!r}. Give labels from its index.")
    chosen = df.loc[rows]
    reasons = []
    scores = pool.predict_proba(chosen) if pool.classes_ else pool.predict(chosen).to_frame("score")
    try:
        explained = pool.explain(chosen[:_MOST_EXPLAINED], label=label) if rows else pd.DataFrame()
    except FairPoolError as error:
        warn(f"The report gives no reasons for the scores. {error}")
        explained = pd.DataFrame()
    for _, line in explained.iterrows():
        own = line.drop("baseline")
        picture = _picture(plot_contributions, own) if len(own) else None
        sentence = contribution_sentence(own, line["baseline"])
        if explained.attrs["sampled"]:
            largest = explained.attrs["standard_error"]
            sentence += f" These shares are sampled, with a standard error of up to {largest:.1g}."
        reasons.append((sentence, picture))
    table = pd.concat([chosen.reset_index(drop=True), scores.reset_index(drop=True)], axis=1)
    return {"people": table.astype(object).fillna("").set_axis(chosen.index), "reasons": reasons}


def _picture(plot: Callable[..., Any], subject: object) -> str:
    """Return an SVG address that holds the picture. The browser's fonts draw its text."""
    import matplotlib
    from matplotlib.figure import Figure

    picture = io.BytesIO()
    options: Any = {"svg.fonttype": "none", "svg.hashsalt": "fairpool"}
    with matplotlib.rc_context(options), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        plot(subject, figure=Figure()).savefig(picture, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"
