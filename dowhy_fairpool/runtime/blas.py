"""Keep linear algebra on one thread while fitting.

A fit makes thousands of small products, in turn through NumPy's and SciPy's own copies of BLAS,
whose threads then wait on each other: Adult takes three times as long. One thread also gives the
same bits on any number of cores.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_callers = 0


@cache
def _controller() -> Any:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS until the last caller leaves, since the limit holds for the whole process."""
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
