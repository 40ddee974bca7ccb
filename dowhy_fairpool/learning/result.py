"""What `FairPool.learn` reached."""

from __future__ import annotations

import html
from dataclasses import dataclass

import pandas as pd

from ..errors import listing


@dataclass(frozen=True, repr=False, eq=False)
class Learning:
    r"""What a learned pool reads, and how fair it is in each expert's world.

    Attributes
    ----------
    features : list of str
        The columns that it reads.
    guaranteed : bool
        Whether it reads only what descends from a protected variable for nobody. Twins then get
        the same score under every expert's model. Otherwise the gaps are measured, and estimates.
    gaps : pandas.DataFrame
        By expert: ``rank_gap``, ``mean_gap``, their standard errors, ``n_rows``, and the ``basis``
        of these: ``guaranteed``, ``held-out rows``, ``simulated people``, or ``not measured`` for
        an expert who models no protected variable.
    max_rank_gap, max_gap : float or None
        The budgets.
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

    def __repr__(self) -> str:
        reads = f"reads {listing(self.features, 12) or 'nothing'}"
        if self.guaranteed:
            return f"<Learning: {reads}; no gap, guaranteed under every expert's model>"
        budgets = (("rank_gap", self.max_rank_gap), ("mean_gap", self.max_gap))
        reached = (
            f"{name.replace('_', ' ')} {self.gaps[name].max():.3g} of {most:g}"
            for name, most in budgets
            if most is not None
        )
        basis = self.gaps["basis"]
        places = " and ".join(each for each in basis.unique() if each != "not measured")
        lacking = listing(basis.index[basis == "not measured"])
        places += f" (not measured for {lacking})" if lacking else ""
        return f"<Learning: {reads}; {listing(reached)}, measured on {places}>"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self)[1:-1])}</p>{self.gaps.to_html(na_rep='not measured')}"
