"""Threads: run tasks over slices of rows on several, and hold libraries to one."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

from dowhy import gcm
from joblib import Parallel, delayed, effective_n_jobs, parallel_config
from threadpoolctl import ThreadpoolController

from ..errors import FairPoolError, rows_at

Result = TypeVar("Result")

# More threads than this would break the memory bound, and mostly wait for the interpreter.
_MAX_THREADS = 8
_lock = threading.Lock()
_limit = ExitStack()
_callers = 0


def check_jobs(n_jobs: object) -> None:
    """Refuse a number of jobs that joblib would not understand."""
    if n_jobs is not None and (not hasattr(n_jobs, "__index__") or n_jobs == 0):
        raise FairPoolError(f"n_jobs={n_jobs!r} is not usable. Give a count, or -1 for all cores.")


def over_slices(
    task: Callable[[slice], Result], n_rows: int, step: int, n_jobs: int | None = 1
) -> Iterator[tuple[slice, Result]]:
    """Give each slice and its result, in order. Few tasks wait, so Ctrl-C stops it at once."""

    def run(rows: slice) -> tuple[slice, Result]:
        with rows_at(lambda position: rows.start + position):
            return rows, task(rows)

    slices = [slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]
    with parallel_config(backend="threading"):
        available = effective_n_jobs(n_jobs or gcm.config.default_n_jobs)
        n_threads = min(available, len(slices), _MAX_THREADS)
        if n_threads <= 1:
            return map(run, slices)
        results: Iterator[tuple[slice, Result]] = Parallel(n_threads, return_as="generator")(
            delayed(run)(rows) for rows in slices
        )
    return results


@cache
def _controller() -> Any:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS until the last caller leaves, since the limit holds for the whole process.

    A fit makes thousands of small products, in turn through NumPy's and SciPy's own copies of BLAS,
    whose threads then wait on each other. One thread also gives the same bits on any core count.
    """
    global _callers
    with _lock:
        if not _callers:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _callers += 1
    try:
        yield
    finally:
        with _lock:
            _callers -= 1
            if not _callers:
                _limit.close()


@contextmanager
def one_openmp_thread() -> Iterator[None]:
    """Limit scikit-learn's trees, whose threads cost more than they save on small fits."""
    with _controller().limit(limits=1, user_api="openmp"):
        yield
