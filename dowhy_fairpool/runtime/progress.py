"""A progress bar that obeys ``gcm.config``, and that short jobs never show."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from dowhy import gcm
from tqdm import tqdm

QUIET_SECONDS = 3.0
_OUTER: ContextVar[Callable[[float], object] | None] = ContextVar("outer_job", default=None)


@contextmanager
def progress(task: str, total: float, show: bool = True) -> Iterator[Callable[[float], object]]:
    """Yield a function that counts work done. An inner job only refreshes the outer bar."""
    if (outer := _OUTER.get()) is not None:
        yield lambda done: outer(0)
        return
    with tqdm(
        desc=task,
        total=total,
        delay=QUIET_SECONDS,
        disable=not (show and gcm.config.show_progress_bars),
        leave=False,
        miniters=0,
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
    ) as bar:

        def advance(done: float) -> None:
            bar.update(min(done, total - bar.n))

        token = _OUTER.set(advance)
        try:
            yield advance
        finally:
            _OUTER.reset(token)
