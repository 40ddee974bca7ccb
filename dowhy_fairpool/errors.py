"""The error, the warning, and the caveats that warnings and notes are made from."""

from __future__ import annotations

import difflib
import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from itertools import chain
from numbers import Real
from typing import Any, SupportsIndex

from .codes import CODES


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

    Attributes
    ----------
    caveat
        What the message is made from: a stable ``code``, the ``variables`` and ``experts`` that it
        concerns, a ``statement`` and a ``remedy``. Test the code, since the wording may change.

    Examples
    --------
    >>> import warnings
    >>> import dowhy_fairpool as fp
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", fp.FairnessWarning)
    ...     _ = fp.pool_graphs([fp.read_graph("A -> X -> Y")], target="Y", protected="A")
    >>> print(caught[0].message)
    No fair feature is left, so everyone gets the same score. ...
    >>> caught[0].message.caveat.code
    'no fair feature'
    """

    def __init__(self, message: str = "", caveat: Caveat | None = None) -> None:
        super().__init__(message)
        self.caveat = caveat


class MissingExtra(FairPoolError, ImportError):
    """A refusal to run without an optional library."""

    @classmethod
    def for_job(cls, job: str, library: str, extra: str) -> MissingExtra:
        """Return the refusal, with what to install."""
        return cls(
            f'{job} needs {library}. From the project\'s folder, run: pip install ".[{extra}]"'
        )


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


@dataclass(frozen=True)
class Caveat:
    """What a reader must know of a result. Its warning, its note and the report all say this."""

    #: One of `CODES`. Unlike the wording, it stays the same from release to release.
    code: str
    #: What happened: a clause with no Python and no person's values. One ``{}`` marks all the
    #: variables, or there is one for each.
    statement: str
    #: What to do, in sentences. Without one, the caveat is noted and not warned of.
    remedy: str = ""
    variables: Sequence[Any] = ()
    #: The experts for whom it holds; empty for all.
    experts: Sequence[str] = ()
    #: Sentences of evidence, which the warning gives between the statement and the remedy.
    detail: str = ""
    #: Whether the detail may quote a person's cell or row label, and so stays out of reports.
    is_private: bool = False
    #: For a finding of `check_experts`: the effect size, from 0 to 1, and the test's p-value.
    size: float = field(default=math.nan, compare=False)
    p_value: float = field(default=math.nan, compare=False)

    def __post_init__(self) -> None:
        assert self.code in CODES, f"List {self.code!r} in codes.py, for the report to place it."
        object.__setattr__(self, "variables", tuple(self.variables))
        object.__setattr__(self, "experts", tuple(self.experts))

    @classmethod
    def of_refusal(cls, code: str, statement: str, error: FairPoolError) -> Caveat:
        """Return the caveat of a step that was refused. The refusal may quote a person's cells."""
        remedy = "Correct the cause, and run it again."
        return cls(code, statement, remedy, detail=str(error), is_private=True)

    @property
    def figure(self) -> str:
        """The kind of figure that it bears on, which decides its place in the report."""
        return CODES[self.code]

    def holds_for(self, expert: str) -> bool:
        """Return whether it bears on an expert's figures."""
        return not self.experts or expert in self.experts

    def note(self, name_of: Callable[[Any], str] = str) -> str:
        """Return the statement, with each variable called by its name."""
        if not self.variables:
            return self.statement
        names = list(map(name_of, self.variables))
        start, *parts = self.statement.split("{}")
        if len(parts) == len(names):
            return start + "".join(chain(*zip(names, parts, strict=True)))
        return self.statement.replace("{}", listing(names), 1)

    def message(self) -> str:
        """Return the text of its warning: what happened, and then what to do."""
        whose = f" (for {listing(map(repr, self.experts))})" if self.experts else ""
        statement = self.statement and sentence(self.note(repr) + whose)
        return " ".join(filter(None, [statement, self.detail, self.remedy]))

    def for_readers(self) -> Caveat:
        """Return it without any detail that could identify a person."""
        return replace(self, detail="") if self.is_private else self


def sentence(clause: str) -> str:
    """Return a clause with a capital and a full stop."""
    return f"{clause[:1].upper()}{clause[1:]}."


def merged(caveats: Iterable[Caveat]) -> list[Caveat]:
    """Return each caveat once, with all the experts for whom it was found."""
    whose: dict[Caveat, list[Sequence[str]]] = {}
    for caveat in caveats:
        whose.setdefault(replace(caveat, experts=()), []).append(caveat.experts)
    return [
        replace(caveat, experts=list(dict.fromkeys(chain(*experts))) if all(experts) else ())
        for caveat, experts in whose.items()
    ]


def note_of(caveats: Iterable[Caveat]) -> str:
    """Return the caveats of one figure as the text of a ``note`` column."""
    return "; ".join(dict.fromkeys(caveat.note() for caveat in caveats if caveat.statement))


def notes_among(
    caveats: Iterable[Caveat], experts: Sequence[str], name_of: Callable[[Any], str] = str
) -> dict[str, str]:
    """Map each note on a figure over several experts to the kind of figure that it bears on.

    Experts who share a caveat share its note, which names them unless it holds for all.
    """
    whose: dict[tuple[str, str], list[str]] = {}
    for caveat in (caveat for caveat in caveats if caveat.statement):
        key = caveat.note(name_of), caveat.figure
        whose.setdefault(key, []).extend(caveat.experts or experts)
    notes = {}
    for (note, figure), some in whose.items():
        start = "" if set(some) >= set(experts) else f"for {listing(dict.fromkeys(some))}: "
        notes[start + note] = figure
    return notes


def note_among(caveats: Iterable[Caveat], experts: Sequence[str]) -> str:
    """Return the caveats of a figure over several experts as the text of a ``note`` column."""
    return "; ".join(notes_among(caveats, experts))


# Set only around calls that cannot return their caveats; see `nested_caveats`.
_NESTED: ContextVar[list[Caveat] | None] = ContextVar("nested_caveats", default=None)


def warn_of(caveats: Iterable[Caveat]) -> None:
    """Warn once of each caveat that has a remedy. A public function calls this as it returns."""
    if (outer := _NESTED.get()) is not None:
        outer.extend(caveats)
        return
    # The warning points at the first line outside this package and DoWhy.
    frame = inspect.currentframe()
    level = 1
    while frame and _is_library(frame.f_globals.get("__name__", "")):
        frame = frame.f_back
        level = level + 1
    for caveat in merged(caveat for caveat in caveats if caveat.remedy):
        warnings.warn(FairnessWarning(caveat.message(), caveat), stacklevel=level)


def _is_library(module: str) -> bool:
    return module.startswith((f"{__package__}.", "dowhy.", "contextlib", "functools"))


@contextmanager
def nested_caveats() -> Iterator[list[Caveat]]:
    """Collect what public functions would warn of, when another one calls them.

    A user's predictor, such as ``lambda df: pool.predict(df)``, can return nothing but scores. The
    caller decides what becomes of the list. Code that can return its caveats does so instead.
    """
    caveats: list[Caveat] = []
    token = _NESTED.set(caveats)
    try:
        yield caveats
    finally:
        _NESTED.reset(token)


#: The same, where the caveats are dropped: they concern rows or models that this package made up.
no_warnings = nested_caveats


@contextmanager
def warning_once() -> Iterator[None]:
    """Merge what several public functions would warn of, and warn of that at the end."""
    with nested_caveats() as caveats:
        yield
    warn_of(caveats)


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
