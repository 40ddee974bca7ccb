"""One self-contained HTML page for the decision-maker."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api.types import is_list_like

from ..errors import FairPoolError, check_choice, warn_of
from ..evidence.groups import Bands
from ..evidence.result import Audit
from ..fair_pool import FairPool
from ..runtime.files import check_destination, replace_file
from ..service.rule import DecisionRule
from ..structure.weights import Experts
from .disparity_page import disparity_page
from .page import PageOptions
from .score_page import ScoreOptions, score_page


def write_report(
    pool: FairPool | DecisionRule | Experts,
    df: pd.DataFrame,
    path: str | os.PathLike[str],
    *,
    audit: Audit | None = None,
    rows: Iterable[Any] | Any = (),
    title: str | None = None,
    top: float | None = None,
    threshold: float | None = None,
    label: Any = None,
    frontier: pd.DataFrame | None = None,
    population_weight: Any = None,
    disparity: pd.DataFrame | None = None,
    policies: pd.DataFrame | None = None,
    higher_is_better: bool | None = None,
    compare: Mapping[str, Any] | None = None,
    predictor: Any = None,
    bands: Bands | None = None,
    names: Mapping[Any, Any] | None = None,
    sensitivity: pd.DataFrame | None = None,
    subject: str = "score",
    disputes: pd.DataFrame | None = None,
) -> Path:
    r"""Write one HTML page that explains a score and how it does on a table.

    A summary says how accurate the score is, how many people would get another decision, how groups
    fare, and what all that assumes. The evidence follows, and an appendix has what only a
    programmer needs. The page loads nothing from outside, and can be printed.

    Parameters
    ----------
    pool : FairPool or DecisionRule
        A rule brings its own cut-off, label and direction, and the page has its fingerprint.
    df : pandas.DataFrame
        The people. Only summaries of them are shown.
    path : str or Path
        The file to write. An existing one is replaced only once the new page is complete.
    audit : Audit, optional
        An audit of this score on `df`, to save running one or to show its upper bound. One of
        another predictor, experts, rows or columns is not used, with a warning. If the table
        cannot be audited, simulated people are, with a warning, and the page says so.
    rows : list, optional
        The index labels of people to show, with their scores and the cells that are read. A pool
        gives reasons for the first 20.
    title : str, optional
    top, threshold, label, higher_is_better, bands
        The decision and the groups, as in `Audit.flips`. By default the top quarter is selected.
        The label and the direction default to the audit's or the pool's. If neither is known, the
        page goes by the last label, and calls no score good.
    frontier : pandas.DataFrame, optional
        From `FairPool.frontier`, with `df` as its test rows. The page draws it and marks this pool.
    population_weight : str or array, optional
        As in `audit_fairness`. By default, the weights of the given audit, or a rule's own column.
    disparity, policies : pandas.DataFrame, optional
        From `trace_disparity` and `compare_policies`, with this pool's experts. Each is shown.
    compare : dict, optional
        Other scores by name, to set beside this one as `FairPool.compare` does.
    predictor : optional
        The score to report on, if it is not the pool's. The pool then only gives the experts.
    names : dict, optional
        Readable names. A key is a variable, a pair such as ``("sex", "F")``, or a label that only
        one variable has. The appendix keeps the table's own names.
    sensitivity : pandas.DataFrame, optional
        From `FairPool.sensitivity`, for this score and `df`. The summary says what it takes to
        break the budget.
    subject : {"score", "disparity"}
        With "disparity", the page is about `disparity` and `policies` alone, and has no score. It
        opens with the table's own disparity. The experts may then stand in place of a pool.
    disputes : pandas.DataFrame, optional
        From `FairPool.disputes`, for this pool. The page puts the three leading ones as questions.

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
    check_choice("subject", subject, ("score", "disparity"))
    shared = PageOptions(title, names, population_weight, disparity, policies, higher_is_better)
    of_score = ScoreOptions(
        audit=audit,
        top=top,
        threshold=threshold,
        label=label,
        frontier=frontier,
        compare=compare,
        predictor=predictor,
        sensitivity=sensitivity,
        disputes=disputes,
        bands=bands,
        rows=([] if rows is None else list(rows) if is_list_like(rows) else [rows]) or None,
    )
    destination = check_destination(path)
    if subject == "score":
        page, caveats = score_page(pool, df, shared, of_score)
    else:
        if given := [name for name, value in of_score._asdict().items() if value is not None]:
            raise FairPoolError(
                f"{given[0]}= is about a score, and subject='disparity' has none. Leave one out."
            )
        page, caveats = disparity_page(pool, df, shared)
    warn_of(caveats)
    replace_file(destination, page.encode("utf-8", errors="replace"))
    return destination
