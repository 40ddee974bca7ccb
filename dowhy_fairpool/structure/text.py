"""Turn a file, as people really save and type one, into clean text."""

from __future__ import annotations

import math
import os
import re
import unicodedata
from pathlib import Path
from typing import TypeAlias

from charset_normalizer import CharsetMatch, from_bytes

from ..errors import Caveat, FairPoolError

Source: TypeAlias = "str | bytes | os.PathLike[str]"

MAX_BYTES = 5_000_000
_SUFFIXES = (
    *(".txt", ".text", ".eq", ".eqn", ".eqs", ".equations", ".scm", ".model"),
    *(".dot", ".gv", ".gml", ".dag", ".dagitty", ".edges", ".graphml", ".xml"),
    *(".csv", ".tsv", ".mmd", ".mermaid", ".md", ".bif", ".net", ".xdsl", ".json"),
    *(".xlsx", ".xls", ".ods", ".docx"),
)
# How a zip starts, such as an .xlsx file, and how an older Office file does.
_PACKED = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_NOT_TEXT = re.compile("[\x00-\x08\x0e-\x1f\ufffd\ud800-\udfff]")
_GUESSED_ENCODING = Caveat(
    "guessed encoding",
    "the file is not Unicode, and is read as Windows-1252",
    "If its letters look wrong, name its code page with encoding=, such as encoding='cp1250'. Or "
    "save it as UTF-8.",
)
_EVERYWHERE = str.maketrans(
    dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u200a\u202f\u3000", " ")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060\u00ad\x1a", "")
    | dict.fromkeys("\r\x0b\x0c\x85\u2028\u2029", "\n")
    | dict.fromkeys("−‐‑", "-")
)
_OUTSIDE_QUOTES = str.maketrans(
    dict.fromkeys("→⟶➔➝➞⇒\uf0e0", "->")
    | dict.fromkeys("←⟵⇐\uf0df", "<-")
    | dict.fromkeys("↔⟷⇔", "<->")
    | dict.fromkeys("×·⋅∗", "*")
    | {"–": "-", "÷": "/", "≤": "<=", "≥": ">=", "≠": "!=", "∼": "~", "’": "'"}
)
_TYPESET_QUOTES = (
    r'|["“„”«](?P<curly>[^"“”„«»\n]*)["”“»]'
    r"|(?<!\w)['‘‚’](?P<single>(?:[^'‘’\n]|['’](?=\w)){0,120})['’‘](?!\w)"
)


def load_text(source: Source, encoding: str | None = None) -> tuple[str, list[Caveat]]:
    """Return the text that `source` is or names, with plain spaces and line ends."""
    if isinstance(source, os.PathLike) or (isinstance(source, str) and _names_a_file(source)):
        source = _read(Path(source.strip() if isinstance(source, str) else source))
    if not isinstance(source, str | bytes):
        raise FairPoolError(f"Expected text or a file's path, not {type(source).__name__}.")
    if isinstance(source, bytes) and source.startswith(_PACKED):
        raise FairPoolError(
            "This is a workbook, a document or an archive, and not text. Pass a sheet as "
            "pd.read_excel(path), or save the content as CSV or plain text."
        )
    if len(source) > MAX_BYTES:
        raise FairPoolError(f"The text is past the limit of {MAX_BYTES:,} bytes. Shorten it.")
    text, caveats = _decode(source, encoding) if isinstance(source, bytes) else (source, [])
    text = unicodedata.normalize("NFC", text.replace("\r\n", "\n").translate(_EVERYWHERE))
    if broken := _NOT_TEXT.search(text):
        raise FairPoolError(
            f"Line {line_at(text, broken.start())} holds {broken[0]!r}, so this is not plain text "
            "or its encoding was lost. Save it as plain text in UTF-8."
        )
    return text, caveats


def straighten(text: str, comment: str, long_dash: str = "--", escapes: bool = True) -> str:
    """Undo a word processor's quotes, dashes and arrows, and drop what `comment` matches.

    Quoted text keeps its own characters and comes back in straight double quotes. Lines keep
    their numbers. With `escapes`, a backslash keeps the next quote from closing the text.
    """

    def plain(match: re.Match[str]) -> str:
        kind = match.lastgroup
        if kind is None:
            return long_dash if match[0] == "—" else match[0].translate(_OUTSIDE_QUOTES)
        if kind == "comment":
            return match[0] if _is_unclosed(match[0]) else " " + "\n" * match[0].count("\n")
        inner = match[kind].replace("’", "'")
        return inner if kind == "straight" else '"' + inner.replace('"', '\\"') + '"'

    quoted = r'"(?:[^"\\]|\\.)*"' if escapes else '"[^"]*"'
    pattern = (
        rf"(?P<comment>{comment})|(?P<straight>{quoted}|`[^`\n]*`){_TYPESET_QUOTES}|[^\x00-\x7f]"
    )
    return re.sub(pattern, plain, text, flags=re.DOTALL)


def _is_unclosed(comment: str) -> bool:
    """Spot a block comment that swallows edges. It is left in, so that the reader refuses it."""
    if not comment.startswith("/*"):
        return False
    opens_again = re.search(r"\s/\*", comment) and re.search("->|<-", comment)
    return len(comment) < 4 or not comment.endswith("*/") or bool(opens_again)


def unquote(token: str) -> str:
    """Return what a quoted token holds."""
    return token[1:-1].replace("\\\n", "").replace('\\"', '"')


def line_at(text: str, offset: int) -> int:
    """Return the number of the line that holds `offset`."""
    return text.count("\n", 0, offset) + 1


def fold(text: object) -> str:
    """Return text without what people do not see as a difference: case, outer spaces, curls."""
    plain = str(text).translate(_EVERYWHERE).replace("’", "'").replace("–", "-")
    return unicodedata.normalize("NFC", plain).strip().casefold()


def _names_a_file(text: str) -> bool:
    one_line = len(text.strip().splitlines()) == 1 and not re.search("->|<-", text)
    return one_line and text.strip().lower().endswith(_SUFFIXES)


def _read(path: Path) -> bytes:
    try:
        with path.expanduser().open("rb") as file:
            return file.read(MAX_BYTES + 1)
    except (OSError, ValueError, RuntimeError) as error:
        raise FairPoolError(
            f"Cannot read the file {str(path)!r} ({error}). Check the path."
        ) from error


def _decode(raw: bytes, encoding: str | None) -> tuple[str, list[Caveat]]:
    if encoding:
        try:
            return raw.decode(encoding), []
        except (UnicodeError, LookupError) as error:
            raise FairPoolError(
                f"The file cannot be read as {encoding} ({error}). Save it as UTF-8."
            ) from error
    # Any even number of bytes can pass for Chinese in UTF-16, but its ASCII would hold zeros.
    ruled_out = None if b"\0" in raw else ["utf_16_le", "utf_16_be"]
    readings = from_bytes(raw, cp_isolation=_ENCODINGS, cp_exclusion=ruled_out, threshold=math.inf)
    if not readings:
        raise FairPoolError(
            "The file is neither Unicode nor Windows-1252. Save it as UTF-8, or pass encoding=."
        )
    reading = max(readings, key=_likeness_to_code)
    return str(reading), [] if reading.encoding.startswith("utf") else [_GUESSED_ENCODING]


def _likeness_to_code(reading: CharsetMatch) -> tuple[bool, float]:
    """Rank a reading. The library's own order is for prose, and misreads UTF-8's ``a → b``."""
    text = str(reading)
    return "\0" not in text, sum(map(str.isascii, text)) / max(len(text), 1)
