"""Score a Dask DataFrame."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..errors import FairPoolError, MissingExtra, listing
from ..fair_pool import FairPool
from ..service.rule import DecisionRule
from .accessor import FairPoolAccessor


def score_dask(
    pool: FairPool | DecisionRule,
    dask_df: Any,
    *,
    level: float | None = 0.9,
    name: str = "score",
    n_reasons: int = 4,
) -> Any:
    r"""Score a Dask DataFrame lazily, by partition. It needs the ``dask`` extra.

    The scores are those of ``df.fairpool.score``, however the table is partitioned. A rule adds
    the columns of `DecisionRule.decide`. A partition need not be like the whole, so drift is not
    looked for: give a random sample to `DecisionRule.monitor`.

    Parameters
    ----------
    pool : FairPool or DecisionRule
        It is pickled to the workers, which need this package installed.
    dask_df : dask.dataframe.DataFrame
    level, name
        As in `FairPoolAccessor.score`.
    n_reasons : int
        For a rule, as in `DecisionRule.decide`.

    Returns
    -------
    dask.dataframe.DataFrame

    Examples
    --------
    >>> import dask.dataframe as dd
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations("A = bernoulli(0.5)\nX = normal(0, 1)\nY = X + 2 * A")
    >>> pool = fp.FairPool([model], target="Y", protected="A")
    >>> table = dd.from_dict({"X": [0.0, 1.0]}, npartitions=2)
    >>> fp.score_dask(pool, table)["score"].compute().tolist()
    [1.0, 2.0]
    """
    try:
        import dask.dataframe as dd
        from dask.dataframe.dispatch import make_meta
        from dask.delayed import delayed
    except ImportError as error:
        raise MissingExtra.for_job("score_dask", "Dask", "dask") from error
    if not isinstance(dask_df, dd.DataFrame):
        raise FairPoolError(
            f"Expected a Dask DataFrame, not {type(dask_df).__name__}. For a pandas one, use "
            "df.fairpool.score(pool)."
        )
    # Scoring no rows gives the result's types, and refuses a lacking column before any work.
    meta = _score(make_meta(dask_df), pool, level, name, n_reasons)
    return dask_df.map_partitions(
        _score, delayed(pool, traverse=False), level, name, n_reasons, meta=meta
    )


def _score(
    table: pd.DataFrame,
    pool: FairPool | DecisionRule,
    level: float | None,
    name: str,
    n_reasons: int,
) -> pd.DataFrame:
    if not isinstance(pool, DecisionRule):
        return FairPoolAccessor(table).score(pool, level=level, name=name)
    decisions = pool._decide_a_part(table, n_reasons).rename(columns={"score": name})
    if taken := [column for column in decisions if column in table]:
        raise FairPoolError(
            f"The table already has {listing(map(repr, taken))}. Rename that, so that nothing is "
            "overwritten."
        )
    return table.assign(**{str(column): cells.array for column, cells in decisions.items()})
