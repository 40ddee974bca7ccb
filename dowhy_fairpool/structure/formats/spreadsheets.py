"""Find the edge list or adjacency table in a CSV file or a Markdown page."""

from __future__ import annotations

import re
from collections.abc import Sequence, Set

from ...errors import Caveat, FairPoolError, listing
from ..graphs import Graph
from ..text import fold
from .adjacency import as_adjacency, is_mark
from .builder import ARROW, with_caveats
from .edge_lists import read_edge_table
from .headings import LEFT_TO_RIGHT, Ends, find_ends, may_name_a_variable, word_of
from .layout import check_row_names, headings_used_as_names
from .rows import Row, Sheet, sheets_in
from .unread import check_prose, check_quoted_lines, edges_in_comments

_MAX_TITLE_LINES = 10


def read_delimited(text: str, known: Set[str]) -> Graph | None:
    """Read a table from text, or return None. `known` holds the data's columns, folded."""
    sheets = []
    for sheet in sheets_in(text, known):
        sheets.append(sheet)
        if (graph := _with_header(sheet, known)) is not None:
            return graph
    if re.search(r"->|<-|--|[{}\[→←↔]", text):
        return None
    for sheet in sheets:
        is_pairs = all(len(row.cells) == 2 and all(row.cells) for row in sheet.rows)
        if sheet.separator != " " and len(sheet.rows) > 1 and is_pairs:
            return _without_header(sheet, known)
    return None


def _with_header(sheet: Sheet, known: Set[str]) -> Graph | None:
    """Read the table below the first row that heads one. Rows above it are its title."""
    for place, head in enumerate(sheet.rows[:_MAX_TITLE_LINES]):
        if any(re.search(r"->|<-|[{}→←]", cell) for cell in head.cells):
            break
        if sum(cell != "" for cell in head.cells) < 2:
            continue
        titles = sheet.rows[:place]
        body = sheet.rows[place + 1 :]
        if (graph := _Table(sheet, head, body, known).read(titles)) is not None:
            outside = {row.line: row.text for row in titles} | sheet.prose
            check_prose(outside, known | set(map(fold, graph)), "outside the table")
            return graph
        if sheet.separator == " " or _comes_again(head, body):
            break
    return None


def _without_header(sheet: Sheet, known: Set[str]) -> Graph:
    """Read two columns of names, if the first line is clearly an edge too."""
    first, *others = sheet.rows
    names = known | {fold(cell) for row in sheet.rows for cell in row.cells}
    check_prose(sheet.prose, names, "outside the table")
    # NumPy writes a header as a comment.
    above = [row.cells for row in sheet.comments if row.line < first.line and len(row.cells) == 2]
    header = next(filter(find_ends, above), ["", ""])
    ends = find_ends(header) or LEFT_TO_RIGHT
    caveats = _check_lines(sheet, ends, known)
    if not (any(header) or _comes_again(first, others) or known >= set(map(fold, first.cells))):
        raise _header_or_edge(first)
    rows = {f"Line {row.line}": row.cells for row in sheet.rows}
    return with_caveats(read_edge_table(header, rows, ends, known), caveats)


class _Table:
    """A header and its rows, made equally wide, without the columns that are blank throughout."""

    def __init__(self, sheet: Sheet, head: Row, body: list[Row], known: Set[str]) -> None:
        self._sheet = sheet
        self._head = head
        self._body = body
        self._known = known
        self._caveats: list[Caveat] = []
        # R leaves the corner out above its row names.
        self._lacks_corner = all(
            len(row.cells) == len(head.cells) + 1 and row.cells[-1] for row in body
        )
        header = ["", *head.cells] if self._lacks_corner else head.cells
        lines = [header, *(row.cells for row in body)]
        width = max(map(len, lines))
        lines = [line + [""] * (width - len(line)) for line in lines]
        self._used = [column for column in range(width) if any(line[column] for line in lines)]
        self._header, *self._cells = [[line[column] for column in self._used] for line in lines]

    def read(self, titles: Sequence[Row]) -> Graph | None:
        """Return the graph, or None if these rows are no table."""
        if not self._body:
            return None
        if (graph := as_adjacency(self._header, self._cells)) is not None:
            _check_closed(self._sheet)
            return graph
        if (ends := find_ends(self._header)) is None:
            self._refuse_a_broken_adjacency_table()
            return None
        names = (row[end] for row in self._cells for end in ends)
        if self._sheet.separator == " " and any(re.search("->|<-", name) for name in names):
            return None
        ends_in_file = Ends(*(self._used[end] for end in ends))
        self._caveats += _check_lines(self._sheet, ends_in_file, self._known)
        self._check_one_header()
        self._check_widths()
        rows = {
            f"Line {row.line}": cells for row, cells in zip(self._body, self._cells, strict=True)
        }
        header = self._header
        if self._header_is_an_edge(ends, titles):
            rows = {f"Line {self._head.line}": header} | rows
            header, ends = ["", ""], LEFT_TO_RIGHT
        return with_caveats(read_edge_table(header, rows, ends, self._known), self._caveats)

    def _refuse_a_broken_adjacency_table(self) -> None:
        header = self._header
        cells = self._cells
        has_corner = self._sheet.separator != " " and len(header) > 2 and not header[0]
        if has_corner and all(is_mark(row[1]) for row in cells):
            _check_closed(self._sheet)
            raise FairPoolError(
                "An adjacency table must list each variable once as a row and once as a column, "
                f"but its rows are {listing(row[0] for row in cells)} and its columns "
                f"{listing(header[1:])}."
            )

    def _check_one_header(self) -> None:
        words = list(map(word_of, self._head.cells))
        for above, row in zip([self._head, *self._body], self._body, strict=False):
            # Some tools draw a ruler under every row, so a header also needs a break above it.
            starts_a_table = row.is_ruled and row.line > above.line + 1 + above.is_ruled
            if starts_a_table and list(map(word_of, row.cells)) != words:
                raise FairPoolError(
                    f"Line {row.line} heads a second table, with other columns than line "
                    f"{self._head.line}. Put all edges under one header, and delete other tables."
                )

    def _check_widths(self) -> None:
        last_heading = max(column for column, heading in enumerate(self._header) if heading)
        for row, cells in zip(self._body, self._cells, strict=True):
            if any(cells[last_heading + 1 :]):
                raise FairPoolError(
                    f"Line {row.line} has more cells than the header. Give each edge a line, and "
                    f"quote a name that holds {self._sheet.separator!r}."
                )
        is_numbered_by_r = all(
            row.text.startswith(f'"{number}"') for number, row in enumerate(self._body, 1)
        )
        names = [row.cells[0] for row in self._body]
        if self._lacks_corner and not is_numbered_by_r and (own := find_ends(self._head.cells)):
            rows = [row.cells[1:] for row in self._body]
            check_row_names(names, rows, own, self._known, f"Line {self._body[0].line}")

    def _header_is_an_edge(self, ends: Ends, titles: Sequence[Row]) -> bool:
        """Return whether a row such as ``Exposure,Outcome`` is the first edge, and no header."""
        header = self._header
        head = self._head
        if head.is_ruled or not all(header):
            return False
        n_names = headings_used_as_names(header, self._cells, ends, self._known)
        if len(header) > 2:
            if n_names and any(self._is_like_data(c) for c in range(len(header)) if c not in ends):
                raise _header_or_edge(head)
            return False
        is_below_a_pair = any(len(row.cells) == 2 and row.line == head.line - 1 for row in titles)
        if is_below_a_pair and all(map(may_name_a_variable, header)):
            raise _header_or_edge(titles[-1])
        if n_names == 1 and ends != LEFT_TO_RIGHT:  # Every edge would turn with the reading.
            raise _header_or_edge(head)
        if n_names == 1:
            statement = (
                f"line {head.line} is read as the edge {header[0]} -> {header[1]}, since one of "
                "its names comes again"
            )
            remedy = "Put the header 'from,to' above it, or in its place."
            self._caveats.append(Caveat("ambiguous header", statement, remedy))
        return n_names > 0

    def _is_like_data(self, column: int) -> bool:
        heading = self._header[column]
        comes_again = any(row[column] == heading for row in self._cells)
        return comes_again or is_mark(heading) or bool(re.fullmatch(ARROW, heading))


def _check_lines(sheet: Sheet, ends: Ends, known: Set[str]) -> list[Caveat]:
    """Look for edges in quotes and comments. `ends` counts the file's columns, blank ones too."""
    _check_closed(sheet)
    cells = (row.cells[end] for row in sheet.rows for end in ends if end < len(row.cells))
    names = known | set(map(fold, cells))
    for row in sheet.rows:
        if "\n" in row.text:
            check_quoted_lines(row, sheet.separator, ends, names)
    if sheet.separator == " ":  # There a name with a space is always in quotes.
        return []
    return list(edges_in_comments(sheet.comments, ends, names))


def _comes_again(row: Row, below: Sequence[Row]) -> bool:
    """Tell a row of data from a title: one of its names comes again."""
    names = set(row.cells) - {""}
    return any(not names.isdisjoint(other.cells) for other in below)


def _check_closed(sheet: Sheet) -> None:
    if sheet.open_quote is not None:
        raise FairPoolError(
            f"Line {sheet.open_quote} opens a quote that is never closed, so the rest of the table "
            "would be one cell. Close the quote, or take it out."
        )


def _header_or_edge(row: Row) -> FairPoolError:
    return FairPoolError(
        f"Line {row.line}: {row.cells} may be a header or an edge. Head the columns 'from' and "
        "'to'."
    )
