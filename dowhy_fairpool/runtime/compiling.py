"""Compile inner loops with numba. Importing this takes a while, so callers do it late."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile a function, and keep the machine code on the disk for as long as that works."""
    jit: Any = partial(numba.njit, function, nogil=True, error_model="numpy")
    uncached = jit()
    try:
        chosen = jit(cache=True)
    except (RuntimeError, OSError):  # There is no folder to keep the machine code in.
        return cast(Function, uncached)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal chosen
        try:
            return chosen(*arguments)
        except Exception:  # A damaged cache is a pickle, and may raise anything.
            # It fails before the loop has changed an argument. Any other error comes again.
            chosen = uncached
            return uncached(*arguments)

    return cast(Function, call)
