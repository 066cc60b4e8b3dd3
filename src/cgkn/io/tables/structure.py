"""The first lines of a text table show how it is laid out."""

import csv
import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from cgkn.errors import CGKNError, NoRows
from cgkn.io.options import ReadOptions
from cgkn.io.tables.numbers import clean, decimal_mark, is_blank, is_number
from cgkn.io.times.columns import is_time_name
from cgkn.io.times.dates import is_clock, is_date

DELIMITERS = "\t;|, "
SAMPLE_LINES, SAMPLE_CELLS, STEADY_SHARE = 1000, 20_000, 0.8
# A spreadsheet's error values, such as #DIV/0!, begin a row and not a comment.
_ERROR_VALUE = re.compile(r"#(N/A|[A-Z/0]+[!?])")
COMMENT = re.compile(rf'[ "]*(?!{_ERROR_VALUE.pattern})(#|%|//|!)+ *')
# In fixed-width tables, a negative number can touch the one before it.
RUN_TOGETHER = re.compile(r"-(?<=\d-)(?=\d*\.\d)")
_WORD = re.compile(r'"[^"]*"|\S+')
_WORDS_BETWEEN = re.compile(rf'[{DELIMITERS}"\n]')
_log = logging.getLogger("cgkn")


class Row(NamedTuple):
    """The cells of one record, and the number of its first line."""

    line: int
    cells: list[str]

    @property
    def width(self) -> int:
        """The number of cells, less the empty ones that spreadsheets add at the end."""
        return max((i + 1 for i, cell in enumerate(self.cells) if cell.strip(" ,")), default=0)

    @property
    def marked(self) -> bool:
        return COMMENT.match(self.cells[0]) is not None


def split_rows(lines: Iterable[str], delimiter: str, first: int = 1) -> Iterator[Row]:
    """The records that are not empty lines. A quoted cell may hold delimiters and line breaks."""
    if delimiter == " ":
        for number, line in enumerate(lines, first):
            line = RUN_TOGETHER.sub(" -", line)
            if cells := _WORD.findall(line) if '"' in line else line.split():
                yield Row(number, cells)
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = first
    try:
        for cells in reader:
            if len(cells) > 1 or (cells and cells[0].strip()):
                yield Row(number, cells)
            number = first + reader.line_num
    except csv.Error:
        raise CGKNError(f"A quotation mark on line {number} is never closed. Mend it.") from None


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell) or is_clock(cell) or bool(_ERROR_VALUE.fullmatch(cell))


@dataclass(frozen=True)
class Structure:
    """Rows have `cells` cells, and those numbered in `valued` hold numbers or times."""

    delimiter: str
    cells: int
    valued: list[int]
    first_line: int = 1
    header: Row | None = None
    units: Row | None = None
    titled: bool = False
    decimal: str = "."

    def is_data(self, row: Row) -> bool:
        """Say whether the cells that should hold values mostly do, the first of them above all."""
        present = [clean(row.cells[i]) for i in self.valued if i < len(row.cells)]
        words = [not (is_value(cell) or is_blank(cell)) for cell in present]
        if not present or words[0] or self.is_comment(row):
            return False
        return is_date(present[0]) or sum(map(is_value, present)) >= max(1, sum(words))

    def fits(self, row: Row) -> bool:
        return row.width <= self.cells <= len(row.cells) or len(row.cells) == self.cells

    def is_comment(self, row: Row) -> bool:
        """A text cell may begin with a comment's mark too, but then the row has the right shape."""
        if not row.marked:
            return False
        if 0 in self.valued or not self.fits(row):
            return True
        return not all(
            is_value(c) or is_blank(c) for c in (clean(row.cells[i]) for i in self.valued)
        )


class _Candidate(NamedTuple):
    """A candidate says how well a delimiter splits the sample. The first three fields rank it."""

    steady: bool
    headed: bool
    values: int
    structure: Structure
    rows: list[Row]


def _sample(lines: list[str], delimiter: str, first: int) -> list[Row]:
    """Rows until enough cells with values have been seen."""
    rows, seen = [], 0
    for line, cells in split_rows(lines, delimiter, first):
        rows.append(Row(line, [clean(cell) for cell in cells]))
        seen += len(cells) * (not rows[-1].marked)
        if seen > SAMPLE_CELLS and len(rows) > 12:
            break
    return rows


def _try_delimiter(lines: list[str], delimiter: str, first: int) -> _Candidate | None:
    """The body is made of the rows whose number of cells holds the most values."""
    rows = _sample(lines, delimiter, first)
    counted = [(row, sum(map(is_value, row.cells))) for row in rows]
    valued = [(row, count) for row, count in counted if count]
    if sum(not row.marked for row, _ in valued) > 1 or not any(
        row.marked for row, _ in valued[-1:]
    ):
        valued = [(row, count) for row, count in valued if not row.marked]
    if not valued:
        return None
    totals = Counter[int]()
    for row, count in valued:
        totals[len(row.cells)] += count
    cells = totals.most_common(1)[0][0]
    body = [row for row, _ in valued if len(row.cells) == cells]
    spanned = [row for row, _ in valued if body[0].line <= row.line <= body[-1].line]
    columns = [
        [c for c in column if not is_blank(c)]
        for column in zip(*(r.cells for r in body), strict=True)
    ]
    positions = [
        i for i, column in enumerate(columns) if 2 * sum(map(is_value, column)) > len(column)
    ]
    steady = len(body) >= STEADY_SHARE * len(spanned) and cells > 1 and bool(positions)
    headed = any(len(row.cells) == cells for row in rows if row.line < body[0].line)
    return _Candidate(steady, headed, len(positions), Structure(delimiter, cells, positions), rows)


def _as_names(row: Row, structure: Structure, data: Row) -> Row | None:
    """The row as a name for each column, if it has about as many as there are."""
    cells = [COMMENT.sub("", row.cells[0], 1), *row.cells[1:]] if row.marked else row.cells
    if structure.delimiter == " ":
        cells = [cell for cell in cells if cell]
        # Spaces split a date from its time of day, but their one name stays whole.
        clocks = [
            i
            for i in structure.valued[1:]
            if is_clock(data.cells[i]) and is_date(data.cells[i - 1])
        ]
        for i in clocks if len(cells) + len(clocks) == structure.cells else []:
            cells.insert(i, "time of day")
    if len(cells) == structure.cells - 1 == data.width - 1 and data.cells[0] == "1":
        cells = ["", *cells]  # R leaves out the name of its row numbers.
    named = Row(row.line, cells)
    needed = max(structure.valued) + 1
    filled = sum(map(bool, cells))
    return (
        named if needed <= named.width <= structure.cells and filled >= max(1, needed - 1) else None
    )


def _find_header(
    above: list[Row], structure: Structure, data: Row
) -> tuple[Row | None, Row | None]:
    """Find the row above the data that names the columns, and the one with their units.

    A comment counts only if it names a time, or if nothing but units lies between it and the data.
    """
    above = [row for row in above if re.search(r"\w", "".join(row.cells))]
    fitting = {
        i: named for i, row in enumerate(above) if (named := _as_names(row, structure, data))
    }
    adjacent = len(above)
    while adjacent - 1 in fitting:
        adjacent -= 1

    def rank(i: int) -> tuple[bool, bool, bool, int, int]:
        cells = fitting[i].cells
        bracketed = re.fullmatch(r"[\[(].*[\])]", cells[fitting[i].width - 1]) is not None
        timed = any(map(is_time_name, cells))
        return not above[i].marked, timed, not bracketed, len({*cells}), -abs(i - adjacent)

    def is_eligible(i: int) -> bool:
        unmarked, timed = rank(i)[:2]
        # Split at spaces, any title has about the right number of cells.
        exact = structure.delimiter != " " or fitting[i].width == structure.cells
        return i >= adjacent or timed or (unmarked and exact)

    eligible = [*filter(is_eligible, fitting)]
    if not eligible:
        return None, None
    best = max(eligible, key=rank)
    below = above[best + 1 : best + 2]
    units = below and (fitting.get(best + 1) or (structure.fits(below[0]) and below[0]))
    return fitting[best], units or None


def _names_by_number(row: Row) -> bool:
    """pandas names columns 0, 1, 2, …, and leaves the index's name blank."""
    return not row.cells[0] or (
        len(row.cells) > 1 and row.cells == [*map(str, range(len(row.cells)))]
    )


def _no_numbers(text: str, options: ReadOptions) -> CGKNError:
    if {*options.expected.columns, *options.named} & {*_WORDS_BETWEEN.split(text[:10_000])}:
        return NoRows("The file has a header, and no rows of data.")
    return CGKNError("No line holds numbers. Check the file, or give --delimiter or --encoding.")


def find_structure(text: str, options: ReadOptions) -> Structure:
    named = {"tab": "\t", "\\t": "\t", "space": " "}.get(options.delimiter or "", options.delimiter)
    if len(named or ",") != 1 or options.decimal not in (None, ".", ","):
        raise CGKNError("--delimiter takes one character, tab or space; --decimal takes . or ,")
    first = options.header_line or 1
    lines = _first_lines(text, first)
    if not any(line.strip(' \t\n,;|"') and not COMMENT.match(line) for line in lines):
        raise NoRows("The file has no rows of data.")
    tried = [found for d in named or DELIMITERS if (found := _try_delimiter(lines, d, first))]
    if not (tried := [candidate for candidate in tried if candidate.values]):
        raise _no_numbers(text, options)
    usual = options.usual("delimiter")
    *_, structure, rows = max(tried, key=lambda c: (*c[:3], c.structure.delimiter == usual))

    starts = [i for i, row in enumerate(rows) if structure.fits(row) and structure.is_data(row)]
    starts = [i for i in starts if rows[i].line != options.header_line]
    if not starts:
        raise _no_numbers(text, options)
    start, above = starts[0], rows[: starts[0]]
    header, units = _find_header(above, structure, rows[start])
    if options.header_line == 0:
        header = units = None
    elif above and above[0].line == options.header_line and header != above[0]:
        header = _as_names(above[0], structure, rows[start])
        units = None
    elif header is None and len(starts) > 1 and _names_by_number(rows[start]):
        header, start = rows[start], starts[1]
        _log.warning(
            "Line %d is taken as the names (--header-line 0 keeps it as data).", header.line
        )

    # Rows whose values are all missing may come first.
    while (
        header
        and rows[start - 1].line > header.line
        and _is_all_gaps(rows[start - 1], structure, options)
    ):
        start -= 1
    for row in rows[:start]:
        if row.line > (header.line if header else 0) and structure.is_data(row):
            _log.warning("Line %d does not have the table's shape, and is left out.", row.line)
    body = (row.cells[i] for row in rows[start:] if structure.fits(row) for i in structure.valued)
    decimal = options.decimal or decimal_mark(body, structure.delimiter, options.usual("decimal"))
    options.found.update(delimiter=structure.delimiter, decimal=decimal)
    return replace(
        structure,
        first_line=rows[start].line,
        header=header,
        units=units if units and units.line < rows[start].line else None,
        titled=any(not row.marked and re.search("[A-Za-z]", "".join(row.cells)) for row in above),
        decimal=decimal,
    )


def _is_all_gaps(row: Row, structure: Structure, options: ReadOptions) -> bool:
    """Such a row matters only if rows are counted, since it has no time."""
    counted = options.time == "none" and structure.fits(row)
    return counted and all(is_blank(row.cells[i]) for i in structure.valued)


def _first_lines(text: str, first: int) -> list[str]:
    """`SAMPLE_LINES` lines from line number `first` on, besides any comments."""
    lines, start, counted = [], 0, 0
    while start < len(text) and counted < first + SAMPLE_LINES:
        stop = text.find("\n", start) + 1 or len(text)
        lines.append(text[start:stop])
        start = stop
        counted = counted + (not COMMENT.match(lines[-1]))
    return lines[first - 1 :]
