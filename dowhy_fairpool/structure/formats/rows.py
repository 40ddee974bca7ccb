"""Cut the text of a CSV file or a Markdown table into rows, keeping track of every line."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Set
from dataclasses import dataclass, field

from ..text import fold

SEPARATORS = (",", ";", "\t", "|", " ")
_RULER = re.compile(r"(?=.*-)(?=.*\|)[-:|+\s]+")
_BAR = re.compile(r"(?<!\\)\|")
# A '#' and then a separator heads a column of row numbers.
_COMMENT = re.compile(r"\s*#(?:\s+[^\s,;|]|\s*$)")
_EXCEL_HINT = re.compile(r'\s*"?sep=.?"?[,;\s]*')


@dataclass(frozen=True)
class Row:
    """A row's cells, with the line that it starts on and its text as written."""

    line: int
    cells: list[str]
    text: str
    #: Whether a Markdown ruler follows, which makes it a header.
    is_ruled: bool = False


@dataclass
class Sheet:
    """The rows that hold something, and the lines that are in none of them."""

    separator: str
    rows: list[Row] = field(default_factory=list)
    comments: list[Row] = field(default_factory=list)
    #: By number, the lines of a Markdown page that are outside its tables.
    prose: dict[int, str] = field(default_factory=dict)
    #: The line of a quote that is never closed.
    open_quote: int | None = None


def sheets_in(text: str, known: Set[str]) -> Iterator[Sheet]:
    """Yield each way in which the text might be a table. `known` holds folded names."""
    markdown = is_markdown(text)
    if markdown:
        yield _split_markdown(text.split("\n"))
    for separator in SEPARATORS:
        if separator in text and not (markdown and separator == "|"):
            yield _split_csv(text.split("\n"), separator, known)


def is_markdown(text: str) -> bool:
    """Tell Markdown from a file that only separates with bars: it has a ruler, or outer bars."""
    lines = [line.strip() for line in text.split("\n") if "|" in line]
    is_boxed = len(lines) > 1 and all(line[0] == line[-1] == "|" for line in lines)
    return is_boxed or any(map(_RULER.fullmatch, lines))


def plain_cells(line: str, separator: str) -> list[str]:
    """Return a line's cells as if quotes meant nothing."""
    cells = line.split() if separator == " " else line.split(separator)
    return [cell.strip().strip('"').strip() for cell in cells]


def _split_markdown(lines: list[str]) -> Sheet:
    """Cut at bars. Markdown has no quoting, so a quote is a character like any other."""
    sheet = Sheet("|")
    is_boxed = False
    in_table = False
    for number, (text, below) in enumerate(zip(lines, [*lines[1:], ""], strict=True), 1):
        line = text.strip()
        is_ruled = bool(_RULER.fullmatch(below))
        is_boxed |= line.startswith("|")
        # Away from a table that has outer bars, a sentence with "P(a|b)" in it makes no row.
        is_sentence = " " in line and not re.search(r"^\||\s\||\|\s", line)
        may_be_row = in_table or is_ruled or not (is_boxed and is_sentence)
        in_table = may_be_row and bool(_BAR.search(line)) and not _COMMENT.match(line)
        if in_table:
            cells = _BAR.split(re.sub(r"^\||(?<!\\)\|$", "", line))
            cells = [re.sub(r'^"(.+)"$', r"\1", cell.strip()) for cell in cells]
            cells = [_unquoted(cell.replace("\\|", "|")) for cell in cells]
            if _holds_something(cells):
                sheet.rows.append(Row(number, cells, text, is_ruled))
        elif _COMMENT.match(line):
            sheet.comments.append(Row(number, plain_cells(line, "|"), text))
        elif line:
            sheet.prose[number] = line
    return sheet


def _split_csv(lines: list[str], separator: str, known: Set[str]) -> Sheet:
    sheet = Sheet(separator)
    position = int(bool(_EXCEL_HINT.fullmatch(lines[0])))
    while position < len(lines):
        number = position + 1
        text = lines[position]
        if _is_comment(text, separator):
            sheet.comments.append(Row(number, plain_cells(text, separator), text))
            position += 1
            continue
        try:
            cells, n_lines = _record_at(lines, position, separator)
        except csv.Error:  # A cell is past the csv module's limit, so its quote is surely open.
            sheet.open_quote = number
            break
        position += n_lines
        if position > len(lines):
            sheet.open_quote = number
        if _holds_something(cells):
            sheet.rows.append(Row(number, cells, "\n".join(lines[number - 1 : position])))
    _restore_rows_that_start_like_comments(sheet, known)
    return sheet


def _is_comment(line: str, separator: str) -> bool:
    if separator == "\t":
        line = line.replace("\t", ",")
    # A spreadsheet puts quotes around a comment that holds its separator.
    alone_in_quotes = re.fullmatch(r'"([^"]*)"[,;|\s]*', line)
    return bool(_COMMENT.match(alone_in_quotes[1] if alone_in_quotes else line))


def _record_at(lines: list[str], start: int, separator: str) -> tuple[list[str], int]:
    """Return one record and how many lines it takes: one more than there are, if it never ends."""

    def following() -> Iterator[str]:
        for position in range(start, len(lines)):
            yield lines[position] + "\n"
        yield ""

    reader = csv.reader(following(), delimiter=separator, skipinitialspace=True)
    cells = [_unquoted(cell) for cell in next(reader)]
    return cells, reader.line_num


def _restore_rows_that_start_like_comments(sheet: Sheet, known: Set[str]) -> None:
    """Take ``# of kids,Job`` for a row, where that name is used elsewhere."""
    if not sheet.comments or sheet.separator == " ":
        return
    names = known | {fold(cell) for row in sheet.rows for cell in row.cells}
    restored = [row for row in sheet.comments if fold(row.cells[0]) in names]
    sheet.comments = [row for row in sheet.comments if fold(row.cells[0]) not in names]
    sheet.rows = sorted([*sheet.rows, *restored], key=lambda row: row.line)


def _holds_something(cells: list[str]) -> bool:
    return bool(re.search(r"[^-:\s]", "".join(cells)))


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    return cell[1:-1].strip() if re.fullmatch(r"['‘].+['’]|[“„«].+[”“»]", cell) else cell
