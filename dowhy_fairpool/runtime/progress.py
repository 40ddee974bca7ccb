"""A progress bar that obeys ``gcm.config``, and that short jobs never show."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

from dowhy import gcm
from tqdm import tqdm

QUIET_SECONDS = 3.0
# A log file keeps every update of a bar, so it gets one a minute.
_IN_A_LOG: dict[str, Any] = {"mininterval": 60, "maxinterval": 60}


class Progress:
    """Counts the work done on a job, and reports it as a share of the whole."""

    def __init__(self, total: float, report: Callable[[float], object]) -> None:
        self._total = total
        self._report = report
        self._done = 0.0
        # Work that is set aside for the next inner job to count.
        self._set_aside = 0.0

    def __call__(self, done: float) -> None:
        done = min(done, self._total - self._done)
        self._done += done
        self._report(done / (self._total or 1))

    @contextmanager
    def part(self, amount: float) -> Iterator[None]:
        """Count so much work by the block's end. The first job inside it counts it bit by bit."""
        end = self._done + amount
        self._set_aside = amount
        yield
        self._set_aside = 0.0
        self(max(end - self._done, 0))

    def inner(self, total: float) -> Progress:
        """Return the counter of a job within this one."""
        amount = self._set_aside
        self._set_aside = 0.0
        return Progress(total, lambda share: self(share * amount))


_CURRENT: ContextVar[Progress | None] = ContextVar("current_job", default=None)


def _is_watched() -> bool:
    """Return whether standard error is a terminal or a notebook, where a bar overwrites itself."""
    is_terminal = getattr(sys.stderr, "isatty", lambda: False)()
    return bool(is_terminal) or "ipykernel" in type(sys.stderr).__module__


@contextmanager
def progress(task: str, total: float, show: bool = True) -> Iterator[Progress]:
    """Yield a counter of work done. Only the outermost job has a bar."""
    with ExitStack() as stack:
        if (outer := _CURRENT.get()) is not None:
            counter = outer.inner(total)
        else:
            bar = tqdm(
                desc=task,
                total=1,
                delay=QUIET_SECONDS,
                disable=not (show and gcm.config.show_progress_bars),
                leave=False,
                miniters=0,
                **({} if _is_watched() else _IN_A_LOG),
                bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
            )
            stack.enter_context(bar)
            counter = Progress(total, lambda share: bar.update(min(share, 1 - bar.n)))
        stack.callback(_CURRENT.reset, _CURRENT.set(counter))
        yield counter
