"""Run tasks over slices of rows, on threads: NumPy lets go of the interpreter while it works."""

from __future__ import annotations

import multiprocessing
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from dowhy import gcm
from joblib import effective_n_jobs

from ..errors import FairPoolError, rows_at

Result = TypeVar("Result")

# More threads than this would break the memory bound, and mostly wait for the interpreter.
_MOST_THREADS = 8


def check_jobs(n_jobs: object) -> None:
    """Refuse a number of jobs that joblib would not understand."""
    if n_jobs is not None and (not hasattr(n_jobs, "__index__") or n_jobs == 0):
        raise FairPoolError(f"n_jobs={n_jobs!r} is not usable. Give a count, or -1 for all cores.")


def over_slices(
    task: Callable[[slice], Result], n_rows: int, step: int, n_jobs: int | None = 1
) -> Iterator[tuple[slice, Result]]:
    """Yield each slice and its result, in order. Few tasks wait, so Ctrl-C stops it at once."""

    def run(rows: slice) -> tuple[slice, Result]:
        with rows_at(lambda position: rows.start + position):
            return rows, task(rows)

    slices = [slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]
    threads = min(len(slices), _MOST_THREADS)
    # A worker of multiprocessing shares the cores with others, and joblib would warn of it.
    if multiprocessing.current_process().daemon:
        threads = 1
    if threads > 1:
        threads = min(threads, effective_n_jobs(n_jobs or gcm.config.default_n_jobs))
    if threads <= 1:
        yield from map(run, slices)
        return
    pool = ThreadPoolExecutor(threads)
    waiting: deque[Future[tuple[slice, Result]]] = deque()
    try:
        for rows in slices:
            waiting.append(pool.submit(run, rows))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
