"""Compile inner loops with numba, when they are first called."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

#: Fewer values do not repay a compiled call, and so small jobs need no compiler.
MIN_COMPILED = 1_000


def compiled(function: Function) -> Function:
    """Compile a function, and keep the machine code on the disk for as long as that works."""
    chosen: Any = None

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal chosen
        try:
            if chosen is None:
                chosen = _jit(function, cache=True)
            return chosen(*arguments)
        except Exception:  # The cache may have no folder, or be a damaged pickle.
            # That fails before the loop has changed an argument. Any other error comes again.
            chosen = _jit(function, cache=False)
            return chosen(*arguments)

    return cast(Function, call)


def _jit(function: Callable[..., Any], *, cache: bool) -> Any:
    import numba  # It is slow to import, and small jobs never need it.

    return numba.njit(function, nogil=True, error_model="numpy", cache=cache)
