"""Remember costly means while one job scores the same rows again and again, as an audit does."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from .arrays import Array

_MAX_ROWS = 200_000
_MEMO: ContextVar[dict[Hashable, Array] | None] = ContextVar("memo", default=None)


@contextmanager
def caching_means() -> Iterator[None]:
    """Keep results until the block ends, so that a pool never holds on to people's rows."""
    token = _MEMO.set({} if _MEMO.get() is None else _MEMO.get())
    try:
        yield
    finally:
        _MEMO.reset(token)


def cached_means(
    owner: Hashable, columns: Sequence[Array], rows: Array, compute: Callable[[Array], Array]
) -> Array:
    """Return ``compute(rows)``, which runs only on the rows that this job has not yet met."""
    memo = _MEMO.get()
    if memo is None or not columns or len(rows) > _MAX_ROWS:
        return compute(rows)
    keys = [(owner, row.tobytes()) for row in np.hstack([column[rows] for column in columns])]
    new = [place for place, key in enumerate(keys) if key not in memo]
    found = dict(zip((keys[place] for place in new), compute(rows[new]), strict=True))
    if len(memo) + len(found) <= _MAX_ROWS:
        memo.update(found)
    return np.array([found[key] if key in found else memo[key] for key in keys])
