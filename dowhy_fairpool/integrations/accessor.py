"""``df.fairpool``, registered on import."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..errors import FairPoolError, listing
from ..fair_pool import FairPool


@pd.api.extensions.register_dataframe_accessor("fairpool")
class FairPoolAccessor:
    r"""Scores a DataFrame as ``df.fairpool.score(pool)``.

    Examples
    --------
    >>> import pandas as pd
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations("A = bernoulli(0.5)\nX = normal(0, 1)\nY = X + 2 * A")
    >>> pool = fp.FairPool([model], target="Y", protected="A")
    >>> pd.DataFrame({"X": [0.0, 1.0]}).fairpool.score(pool)
         X  score  score_lower  score_upper
    0  0.0    1.0          0.0          2.0
    1  1.0    2.0          1.0          3.0
    """

    def __init__(self, table: pd.DataFrame) -> None:
        self._table = table

    def score(
        self, pool: FairPool, *, level: float | None = 0.9, name: str = "score"
    ) -> pd.DataFrame:
        """Return a copy of the table with its scores.

        Parameters
        ----------
        pool : FairPool
        level : float or None
            The probability of the central interval. None leaves it out, which is much faster.
        name : str
            The score's column. A numeric target also gets ``<name>_lower`` and ``<name>_upper``. A
            categorical one gets its likeliest label, and a probability ``<name>_<label>`` for each.

        Returns
        -------
        pandas.DataFrame
        """
        if not isinstance(pool, FairPool):
            raise FairPoolError(f"A {type(pool).__name__} cannot score. Give a FairPool.")
        ends = [] if level is None else ["lower", "upper"]
        names = [name, *(f"{name}_{end}" for end in pool.classes_ or ends)]
        if taken := [column for column in names if column in self._table.columns]:
            raise FairPoolError(
                f"The table already has {listing(map(repr, taken))}. Pass another name=, so that "
                "nothing is overwritten."
            )
        pooled = pool.predict_distribution(self._table)
        columns: list[pd.Series[Any]] = [pooled.mode() if pooled.labels else pooled.mean()]
        if pooled.labels:
            columns += [column for _, column in pooled.probabilities().items()]
        elif level is not None:
            columns += [column for _, column in pooled.interval(level).items()]
        scored = self._table.copy()
        for key, column in zip(names, columns, strict=True):
            scored[key] = column.array
        return scored
