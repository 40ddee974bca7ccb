"""What `FairPool.calibrate` chose."""

from __future__ import annotations

import html
from dataclasses import dataclass

import pandas as pd

from ...errors import Caveat, listing


@dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    r"""What `FairPool.calibrate` chose. The gaps hold on the rows it was given, and are estimates.

    Attributes
    ----------
    weights : pandas.DataFrame
        By expert, the weight of the ``drop`` and of the ``adjust`` opinion. They sum to 1.
    gaps : pandas.Series
        The mean gap reached in each expert's world. NaN where it was not measured: without a
        budget, or for an expert who models no protected variable. `Audit.gaps` has each row's gap.
    max_gap : float or None
        The budget for that mean.
    loss : float
        The mean squared error, or for labels the Brier score summed over labels.
    n_skipped : int
        How many rows were left out of the loss, or of some world's gap, for a missing cell.
    note : str
        What to know of the result, such as that the rows contradict the twins.
    caveats : tuple
        What the note and the warnings were made from, each as in `FairnessWarning`.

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
    note: str = ""
    caveats: tuple[Caveat, ...] = ()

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
