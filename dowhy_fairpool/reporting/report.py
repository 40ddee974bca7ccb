"""One self-contained HTML page for the decision-maker."""

from __future__ import annotations

import base64
import io
import os
import platform
import uuid
import warnings
from collections.abc import Callable, Iterable
from importlib.metadata import PackageNotFoundError, version
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import FairPoolError
from ..fairness.audit import Audit
from ..pool import FairPool
from ..runtime.memo import caching_means
from ..tables.columns import check_table
from .findings import accuracy, best_audit, contested_edges
from .graph_plot import plot_graphs
from .plots import plot_audit

_PACKAGES = ("dowhy-fairpool", "dowhy", "numpy", "pandas", "scipy", "scikit-learn", "networkx")
_MOST_DRAWN = 60


def write_report(
    pool: FairPool,
    df: pd.DataFrame,
    path: str | os.PathLike[str],
    *,
    audit: Audit | None = None,
    rows: Iterable[Any] = (),
    title: str | None = None,
) -> Path:
    r"""Write one HTML page that explains a pool and how it does on a table.

    The page says what is guaranteed, which variables count, where the experts disagree, how the
    audit came out, the accuracy if the table has the target, and how to repeat it all. It loads
    nothing from outside.

    Parameters
    ----------
    pool : FairPool
    df : pandas.DataFrame
        The people. Only summaries of them are shown.
    path : str or Path
        The file to write. An existing one is replaced only once the new page is complete.
    audit : Audit, optional
        An audit of this pool, to save running one. If the table cannot be audited, simulated
        people are, with a warning, and the page says so.
    rows : list, optional
        The index labels of people whose values and scores are to be shown.
    title : str, optional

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

    path = Path(path).expanduser()
    if not isinstance(pool, FairPool) or not isinstance(audit, Audit | None):
        raise FairPoolError("Give a FairPool, and as audit= only the result of pool.audit.")
    if not len(check_table(df)):
        raise FairPoolError("The table has no rows to report on. Give at least one.")
    if not path.parent.is_dir() or path.is_dir():
        raise FairPoolError(f"Cannot write {str(path)!r}. Name a file in a folder that exists.")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["shown"] = _shown
    template = environment.from_string((files(__package__) / "report.html").read_text("utf-8"))
    with caching_means():
        facts = _facts(pool, df, audit, [rows] if isinstance(rows, str | int) else list(rows))
    _replace(path, template.render(title=title or f"Fair scores for {pool.target}", **facts))
    return path


def _facts(
    pool: FairPool, df: pd.DataFrame, audit: Audit | None, rows: list[Any]
) -> dict[str, Any]:
    if unknown := [row for row in rows if isinstance(row, bool) or row not in df.index]:
        raise FairPoolError(f"The table has no row {unknown[0]!r}. Give labels from its index.")
    pooled, structure = pool.predict_distribution(df), pool.structure
    audit = audit or best_audit(pool, df)
    views = pool.predict_experts(df).mean()
    shown = df.loc[rows]
    scores = pool.predict_proba(shown) if pool.classes_ else pool.predict(shown).to_frame("score")
    small = len(structure.variables) <= _MOST_DRAWN
    return {
        "pool": pool,
        "structure": structure,
        "settings": pool.settings,
        "n_rows": len(df),
        "graphs": _picture(plot_graphs, pool) if small else None,
        "contested": contested_edges(pool),
        # An average over one person is that person's score.
        "views": {expert: views[expert] for expert in pool.weights.index} if len(df) > 1 else None,
        "disagreement": pooled.disagreement().mean(),
        "audit": audit,
        "audit_picture": audit and _picture(plot_audit, audit),
        "accuracy": accuracy(pool, df, pooled),
        "people": pd.concat(
            [shown.reset_index(drop=True), scores.reset_index(drop=True)], axis=1
        ).set_axis(shown.index),
        "versions": {"Python": platform.python_version()} | {n: _version(n) for n in _PACKAGES},
    }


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


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return "–" if pd.isna(value) else f"{round(value, 9) + 0.0:.4g}"
    if isinstance(value, dict | pd.Series):
        return ", ".join(f"{key}: {_shown(each)}" for key, each in value.items())
    if isinstance(value, list):
        return ", ".join(map(str, value)) or "none"
    return f"the function {getattr(value, '__name__', '')}" if callable(value) else str(value)


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"


def _replace(path: Path, page: str) -> None:
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_text(page, encoding="utf-8")
        draft.replace(path)
    except OSError as error:
        raise FairPoolError(
            f"Cannot write {str(path)!r} ({error}). Choose another path."
        ) from error
    finally:
        draft.unlink(missing_ok=True)
