"""Progress bars that obey ``gcm.config``, and that short jobs never show."""

from __future__ import annotations

import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from dowhy import gcm
from tqdm import tqdm

Item = TypeVar("Item")

QUIET_SECONDS = 3.0


def with_progress(task: str, items: Collection[Item]) -> Iterable[Item]:
    """Count items as a loop finishes them."""
    return tqdm(items, task, **_options())


@contextmanager
def progress(task: str, total: float) -> Iterator[Callable[[float], object]]:
    """Yield a function that counts work done. The total may be an estimate."""
    with tqdm(desc=task, total=total, **_options()) as bar:
        yield lambda done: bar.update(min(done, total - bar.n))


def _options() -> dict[str, Any]:
    # A terminal or a notebook overwrites a bar, but a log file keeps every update.
    is_watched = getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules
    return {
        "delay": QUIET_SECONDS,
        "disable": not gcm.config.show_progress_bars,
        "leave": False,
        "miniters": 0,
        "mininterval": 0.1 if is_watched else 60,
        "maxinterval": 60,
        "bar_format": "{l_bar}{bar}| {elapsed}<{remaining}",
    }
