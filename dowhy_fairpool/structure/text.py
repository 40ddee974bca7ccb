"""Turn a file, as people really save and type one, into clean text."""

from __future__ import annotations

import codecs
import os
import re
import unicodedata
from pathlib import Path
from typing import TypeAlias

from ..errors import FairPoolError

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
# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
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


def load_text(source: Source, encoding: str | None = None) -> str:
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
    text = _decode(source, encoding) if isinstance(source, bytes) else source
    text = unicodedata.normalize("NFC", text.replace("\r\n", "\n").translate(_EVERYWHERE))
    if broken := re.search("[\x00-\x08\x0e-\x1f\ufffd\ud800-\udfff]", text):
        raise FairPoolError(
            f"Line {line_at(text, broken.start())} holds {broken[0]!r}, so this is not plain text "
            "or its encoding was lost. Save it as plain text in UTF-8."
        )
    return text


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


def _decode(raw: bytes, encoding: str | None) -> str:
    encoding = encoding or _declared_encoding(raw)
    try:
        return raw.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise FairPoolError(
                f"The file cannot be read as {encoding} ({error}). Save it as UTF-8."
            ) from error
    text = raw.decode("cp1252", errors="replace")
    # Western words never run three accented letters together; other code pages read as this do.
    if odd := re.search(r"[À-ÖØ-öø-ÿ]{3}|[\ufffd¤¦¨¯¸ƒ†‡ˆ‰]|[ÃÂ][\x80-\xbf]|\w[³¹¿]\w", text):
        raise FairPoolError(
            f"Line {line_at(text, odd.start())} is neither UTF-8 nor plausible Windows-1252, so "
            "its encoding is ambiguous. Save the file as UTF-8, or pass encoding=."
        )
    return text


def _declared_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if raw.count(0) * 10 <= len(raw):
        return None
    return "utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"
