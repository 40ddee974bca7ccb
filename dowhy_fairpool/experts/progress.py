"""A progress bar that obeys ``gcm.config``, and that short jobs never show."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from dowhy import gcm
from tqdm import tqdm

QUIET_SECONDS = 3.0
_BAR_IS_OPEN = ContextVar("bar_is_open", default=False)


@contextmanager
def progress(task: str, total: float, show: bool = True) -> Iterator[Callable[[float], object]]:
    """Yield a function that counts work done. Only the outermost job gets a bar."""
    show = show and gcm.config.show_progress_bars and not _BAR_IS_OPEN.get()
    token = _BAR_IS_OPEN.set(True)
    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    try:
        if not show:
            yield lambda done: None
            return
        with tqdm(
            desc=task, total=total, delay=QUIET_SECONDS, leave=False, miniters=0, bar_format=layout
        ) as bar:
            yield lambda done: bar.update(min(done, total - bar.n))
    finally:
        _BAR_IS_OPEN.reset(token)
