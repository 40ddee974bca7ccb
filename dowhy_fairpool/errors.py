"""The error, the warning, and the caveats that warnings and notes are made from."""

from __future__ import annotations

import difflib
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from typing import Any, NamedTuple, SupportsIndex


class FairPoolError(ValueError):
    """A refusal. The message names the cause and the remedy.

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> try:
    ...     fp.read_graph("a -> b -> a")
    ... except fp.FairPoolError as error:
    ...     print(error)
    The graph has a cycle: a → b → a. Remove or reverse one of these edges.
    """


class FairnessWarning(UserWarning):
    """The result stands, but it is less fair or less informed than it looks.

    Examples
    --------
    >>> import warnings
    >>> import dowhy_fairpool as fp
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", fp.FairnessWarning)
    ...     _ = fp.pool_graphs([fp.read_graph("A -> X -> Y")], target="Y", protected="A")
    >>> print(caught[0].message)
    No fair feature is left, so everyone gets the same score. ...
    """


class RowError(FairPoolError):
    """A refusal about one row, raised by code that knows the row only by its position."""

    def __init__(self, message: str, position: SupportsIndex = 0) -> None:
        super().__init__(message)
        self.position = int(position)


@contextmanager
def rows_at(locate: Callable[[int], int]) -> Iterator[None]:
    """Turn a failing row's position in a subset into its position in the whole."""
    try:
        yield
    except RowError as error:
        error.position = int(locate(error.position))
        raise


@contextmanager
def rows_named(name: Callable[[int], str]) -> Iterator[None]:
    """Put a failing row's name in front of the message."""
    try:
        yield
    except RowError as error:
        raise FairPoolError(f"{name(error.position)}: {error}") from error.__cause__


@contextmanager
def prefixed(context: str) -> Iterator[None]:
    """Say whose, or where, any refusal inside the block is."""
    try:
        yield
    except FairPoolError as error:
        error.args = (f"{context}: {error}",)
        raise


class Caveat(NamedTuple):
    """What a reader must know of a figure. Its warning, its note and the report all say this."""

    #: What it bears on: the "people" covered, the "score", the "twins", a "kept column" that
    #: they should change, the "rank gap", the "floor", the "bound", a "hidden cause", the gap over
    #: "all paths", the "decision", the "groups" or the "accuracy".
    about: str
    #: A clause with no Python and no person's values. ``{}`` stands for the variables.
    text: str
    variables: Sequence[Any] = ()
    #: The experts in whose worlds it holds; empty for all.
    experts: Sequence[str] = ()
    #: The cause and the remedy in full; empty where the user can do nothing.
    warning: str = ""

    def note(self, name_of: Callable[[Any], str] = str) -> str:
        """Return the clause, with each variable called by its name."""
        if not self.variables:
            return self.text
        names = list(map(name_of, self.variables))
        is_pair = self.about == "hidden cause"
        return self.text.replace("{}", " and ".join(names) if is_pair else listing(names), 1)

    def holds_for(self, expert: str) -> bool:
        """Return whether it bears on an expert's figures."""
        return not self.experts or expert in self.experts


_SAID: ContextVar[set[str] | None] = ContextVar("warnings_said", default=None)
_MUTED: ContextVar[bool] = ContextVar("warnings_muted", default=False)
_QUIET: ContextVar[bool] = ContextVar("caveats_quiet", default=False)
_GATHERED: ContextVar[tuple[list[Caveat], ...]] = ContextVar("caveats_gathered", default=())


def tell(caveat: Caveat) -> None:
    """Hand a caveat to the results that are being made, and give its warning, if it has one."""
    if _MUTED.get():
        return
    for caveats in _GATHERED.get():
        if caveat not in caveats:
            caveats.append(caveat)
    if caveat.warning and not _QUIET.get():
        _issue(caveat.warning)


def warn(message: str) -> None:
    """Give a warning whose first sentence serves as its note."""
    tell(Caveat("score", message.split(". ")[0].rstrip("."), warning=message))


@contextmanager
def gathering_caveats(*, quietly: bool = False) -> Iterator[list[Caveat]]:
    """Collect the block's caveats. Those gathered `quietly` give no warning and go no further."""
    caveats: list[Caveat] = []
    gathered = _GATHERED.set((caveats,) if quietly else (*_GATHERED.get(), caveats))
    quiet = _QUIET.set(quietly or _QUIET.get())
    try:
        yield caveats
    finally:
        _QUIET.reset(quiet)
        _GATHERED.reset(gathered)


def note_of(caveats: Iterable[Caveat]) -> str:
    """Return one expert's caveats as the text of a ``note`` column."""
    return "; ".join(dict.fromkeys(caveat.note() for caveat in caveats))


def notes_among(
    caveats: Iterable[Caveat], experts: Sequence[str], name_of: Callable[[Any], str] = str
) -> dict[str, str]:
    """Map each note on a figure over several experts to what it is about.

    Experts who share a caveat share its note, which names them unless it holds for all.
    """
    whose: dict[tuple[str, str], list[str]] = {}
    for caveat in caveats:
        whose.setdefault((caveat.note(name_of), caveat.about), []).extend(caveat.experts or experts)
    notes = {}
    for (note, about), some in whose.items():
        start = "" if set(some) >= set(experts) else f"for {listing(dict.fromkeys(some))}: "
        notes[start + note] = about
    return notes


def _issue(message: str) -> None:
    """Issue a `FairnessWarning` that points at the caller's own line."""
    said = _SAID.get()
    if said is not None and message in said:
        return
    if said is not None:
        said.add(message)
    frame = inspect.currentframe()
    level = 1
    while frame and _is_library(frame.f_globals.get("__name__", "")):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, FairnessWarning, stacklevel=level)


def _is_library(module: str) -> bool:
    return module.startswith((f"{__package__}.", "dowhy.", "contextlib", "functools"))


@contextmanager
def warning_once() -> Iterator[None]:
    """Give each warning once in a job that scores the same rows several times."""
    token = _SAID.set(set() if _SAID.get() is None else _SAID.get())
    try:
        yield
    finally:
        _SAID.reset(token)


@contextmanager
def no_warnings() -> Iterator[None]:
    """Give no warning about rows that this package made up, which the user cannot correct."""
    token = _MUTED.set(True)
    try:
        yield
    finally:
        _MUTED.reset(token)


def did_you_mean(wrong: object, choices: Iterable[object], likeness: float = 0.6) -> str:
    """Return a sentence, with a space in front, that offers the nearest choice, or nothing."""
    by_text = {str(choice).casefold(): choice for choice in sorted(choices, key=str)}
    near = difflib.get_close_matches(str(wrong).strip().casefold()[:200], by_text, 1, likeness)
    return f" Did you mean {by_text[near[0]]!r}?" if near else ""


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items for a message, cutting a long list short."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def check_choice(option: str, value: object, choices: Iterable[str]) -> None:
    """Refuse an option's value unless it is one of the choices."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise FairPoolError(
            f"{option}={value!r} is not known.{did_you_mean(value, choices)} "
            f"Choose from {listing(map(repr, choices))}."
        )


def check_count(option: str, value: object, least: int = 1, most: int | None = None) -> None:
    """Refuse an option's value unless it is a whole number from `least` to `most`."""
    index = getattr(value, "__index__", None)
    if isinstance(value, bool) or index is None or index() < least:
        raise FairPoolError(f"{option}={value!r} is not usable. Give an integer, {least} or more.")
    if most is not None and index() > most:
        raise FairPoolError(f"{option}={value!r} would not fit in memory. Give at most {most:,}.")


def check_confidence(value: object) -> None:
    """Refuse a confidence unless it lies between 0 and 1."""
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise FairPoolError(
            f"confidence={value!r} is not usable. Give a number between 0 and 1, such as 0.9."
        )


def check_amount(option: str, value: object) -> None:
    """Refuse an option's value unless it is a number of 0 or more."""
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0:
        raise FairPoolError(f"{option}={value!r} is not usable. Give a number, 0 or more.")
