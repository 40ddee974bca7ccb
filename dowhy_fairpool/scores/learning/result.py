"""What `FairPool.learn` reached."""

from __future__ import annotations

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ...errors import Caveat, listing
from ...evidence.estimates import Estimate
from ...evidence.floor import Floor

#: The columns of `Learning.gaps`, as they are for an exactly fair score.
GUARANTEED_GAPS = {
    "rank_gap": 0.0,
    "mean_gap": 0.0,
    "rank_gap_error": 0.0,
    "mean_gap_error": 0.0,
    "n_rows": 0,
    "basis": "guaranteed",
    "rank_bias": 0.0,
    "rank_gap_upper": 0.0,
    "rank_gap_floor": 0.0,
    "rank_gap_floor_error": 0.0,
}


def effects_frame(lines: Mapping[str, Sequence[Any]]) -> pd.DataFrame:
    """Return `Learning.effects`, from each feature's line."""
    figures = ["own_effect", "own_effect_error", "in_score"]
    index = pd.Index(list(lines), name="feature", tupleize_cols=False)
    table = pd.DataFrame(map(list, lines.values()), index, [*figures, "status"])
    return table.astype(dict.fromkeys(figures, float))


@dataclass(frozen=True, repr=False, eq=False)
class Learning:
    r"""What a learned pool reads, and how fair it is in each expert's world.

    Attributes
    ----------
    features : list of str
        The columns that can move the score.
    guaranteed : bool
        Whether it reads only what descends from a protected variable for nobody. Twins then get
        the same score under every expert's model. Otherwise the gaps are measured, and estimates.
    gaps : pandas.DataFrame
        A line for each expert, where `Audit.gaps` has one for each row. The columns are
        ``rank_gap``, ``mean_gap``, their standard errors, ``n_rows``, and the ``basis``
        of these: ``guaranteed``, ``held-out rows``, ``simulated people``, or ``not measured`` for
        an expert who models no protected variable. Then, as in an `Audit`: ``rank_bias``,
        ``rank_gap_upper`` (with a confidence), and ``rank_gap_floor`` with its error.
    effects : pandas.DataFrame or None
        A line a feature. ``own_effect`` is how far it moves a fit with no budget and no rules, as a
        standard deviation among people: in log odds, or in standard deviations of a numeric target.
        It is negative if the outcome falls as an ordered feature rises; labels with no order give
        it no sign. ``own_effect_error`` is its standard error, and ``in_score`` the same effect in
        this score. The ``status`` is ``turned`` if a limit made some values count the wrong way,
        ``inflated`` if it made the feature count far more than the rows support, and else ``kept``.
        A pool saved by version 0.4.0 has None.
    min_impact_ratio, impact_ratio, impact_ratio_low : float or None
        That limit, and the least ratio reached: on the held-out rows or on all, whichever is lower.
        With a confidence, the last is the lower end of its interval.
    max_rank_gap, max_gap, max_rank_bias, confidence : float or None
        The budgets, and how sure that of the rank gap is.
    monotone, additive, label
        The rules that it obeys, and the label whose probability they speak of. `monotone` also has
        the directions that ``"auto"`` found.
    automatic : list of str
        The variables that ``monotone="auto"`` was set for.
    label_is_named : bool
        Whether the user chose that label. Audits, reasons and reports then go by it.
    read_protected, values, top, higher_is_better, bands
        The options that it was learned with. Audits, rules and reports take them as defaults.
    note : str
        What to know of the result: that it fell back to the exactly fair score, set a score aside,
        was shrunk or lost most of the accuracy, or that the rows contradict the twins.
    caveats : tuple
        What the note and the warnings were made from, each as in `FairnessWarning`. A saved pool
        keeps the note alone.
    n_rows : int
        How many rows or simulated people it learned from.
    simulated : bool
        Whether they were simulated.

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations("A = bernoulli(0.5)\nC = normal(0, 1)\nX = A + C\nY = X + C")
    >>> fp.FairPool([model], target="Y", protected="A").learn().learning
    <Learning: reads C; no gap, guaranteed under every expert's model>
    """

    features: list[str]
    guaranteed: bool
    gaps: pd.DataFrame
    max_rank_gap: float | None
    max_gap: float | None
    n_rows: int
    simulated: bool
    max_rank_bias: float | None = None
    confidence: float | None = None
    monotone: dict[str, int] = field(default_factory=dict)
    additive: bool = False
    label: Any = None
    note: str = ""
    label_is_named: bool = False
    caveats: tuple[Caveat, ...] = ()
    read_protected: bool = False
    values: dict[str, list[Any]] | None = None
    #: `Labelled.totals` of its rows, to tell them from others.
    row_totals: tuple[float, ...] = ()
    effects: pd.DataFrame | None = None
    automatic: list[str] = field(default_factory=list)
    min_impact_ratio: float | None = None
    top: float | None = None
    higher_is_better: bool | None = None
    bands: Mapping[str, Sequence[float]] | None = None
    impact_ratio: float | None = None
    impact_ratio_low: float | None = None

    def __repr__(self) -> str:
        reads = f"reads {listing(self.features, 20) or 'nothing'}"
        note = self.note and f"; {self.note}"
        if self.min_impact_ratio is not None:
            low = "" if self.impact_ratio_low is None else f" (from {self.impact_ratio_low:.3g})"
            ratio = f"{self.impact_ratio:.3g}{low}, for at least {self.min_impact_ratio:g}"
            note = f"; at top={self.top:.3g}, an impact ratio of {ratio}{note}"
        if self.guaranteed:
            return f"<Learning: {reads}; no gap, guaranteed under every expert's model{note}>"
        budgets = (
            ("rank_gap_upper" if self.has_bound else "rank_gap", self.max_rank_gap),
            ("mean_gap", self.max_gap),
            ("rank_bias", self.max_rank_bias),
        )
        reached = (
            f"{name.replace('_', ' ')} {self.gaps[name].max():.3g} of {most:g}"
            for name, most in budgets
            if most is not None
        )
        basis = self.gaps["basis"]
        places = " and ".join(each for each in basis.unique() if each != "not measured")
        lacking = listing(basis.index[basis == "not measured"])
        places += f" (not measured for {lacking})" if lacking else ""
        if contradicted := self.contradicted:
            least = self.gaps["rank_gap_floor"][contradicted].max()
            places += f"; but the rows alone show a rank gap of at least {least:.2g}"
        return f"<Learning: {reads}; {listing(reached)}, measured on {places}{note}>"

    @property
    def has_bound(self) -> bool:
        """Whether every world that was measured has an upper bound. A hidden cause can bar one."""
        bounds = self.gaps.reindex(columns=["rank_gap", "rank_gap_upper"]).dropna(subset="rank_gap")
        return self.confidence is not None and bool(bounds["rank_gap_upper"].notna().all())

    @property
    def contradicted(self) -> list[str]:
        """The experts in whose world the floor proves the measured rank gap too small."""
        columns = ["rank_gap", "rank_gap_error", "rank_gap_floor", "rank_gap_floor_error"]
        return [
            name
            for name, gap, error, *floor in self.gaps.reindex(columns=columns).itertuples()
            if Floor(Estimate(*floor)).contradicts(Estimate(gap, error))
        ]

    def _repr_html_(self) -> str:
        effects = "" if self.effects is None else self.effects.to_html()
        gaps = self.gaps.to_html(na_rep="not measured")
        return f"<p>{html.escape(repr(self)[1:-1])}</p>{gaps}{effects}"
