"""From a CSV, TSV or whitespace table to its named columns. `layout` decides, and pandas parses."""

import io
import logging
import re
import warnings
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from cgkn.errors import CGKNError
from cgkn.io.cells import BLANK_SPELLINGS, clean
from cgkn.io.dates import MONTH_NAMES
from cgkn.io.decoding import UNDECODED, read_text
from cgkn.io.layout import RUN_TOGETHER, Layout, Row, find_layout, is_value, split_rows
from cgkn.io.options import ReadOptions

_COMMENT_MARKS = "#%!/"
_FIELD_FORMAT = re.compile(r"\d+[sdn]")  # Some tables give these where others give units.
# Before pandas 3.1, its default parser could be wrong in the last digit.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_log = logging.getLogger("cgkn")


def _body(text: str, layout: Layout, keep_blank_rows: bool) -> str:
    """The lines from the first row of data to the last, without any closing notes."""
    start = 0
    for _ in range(layout.first_line - 1):
        start = text.index("\n", start) + 1
    stop, notes = len(text), 0
    while (line_start := text.rfind("\n", start, stop) + 1) > start:
        line = text[line_start:stop]
        if line.count('"') % 2 and text.count('"', start, line_start) % 2:
            break  # It ends a quoted cell.
        for row in split_rows([line], layout.delimiter):
            is_row = layout.is_data(row) and (layout.fits(row) or row.width > 1)
            if is_row or (keep_blank_rows and layout.fits(row) and not _words(row, layout)):
                line_start = 0
            notes += bool(line_start and row.width and not row.marked)
        if not line_start:
            break
        stop = line_start - 1
    if notes:
        _log.warning("The last %d line(s) are not data, and are left out.", notes)
    return text[start:stop]


def _words(row: Row, layout: Layout) -> list[str]:
    return [cell for i in layout.valued if (cell := clean(row.cells[i])) not in BLANK_SPELLINGS]


def _looks_regular(body: str, lines: int, layout: Layout) -> bool:
    """Whether each line is surely one row of the right length, so that none needs a look."""
    marks = [mark for mark in _COMMENT_MARKS if mark in body]
    if any(re.search(rf'\n[ "]*{mark}', body) for mark in marks):
        return False
    words = [cell for cell in layout.header.cells if not is_value(cell)] if layout.header else []
    if (word := max(words, key=len, default="")) and word in body:
        return False
    delimiters = lines * (layout.cells - 1)
    return layout.delimiter == " " or body.count(layout.delimiter) == delimiters


def _checked_rows(body: str, layout: Layout) -> tuple[str, list[int]]:
    """The body without comments and repeated headers, and the line number of each row."""
    lines = io.StringIO(body).readlines()
    first = layout.first_line
    numbers = []
    headers = [[c for c in r.cells if c] for r in (layout.header, layout.units) if r]
    first_names = {"", *(header[0] for header in headers if header)}
    least = max(layout.valued[-1] + 1, layout.header.width if layout.header else layout.cells)

    def is_header(row: Row) -> bool:
        return [c for c in map(clean, row.cells) if c] in headers

    rows = split_rows(iter(lines), layout.delimiter, first)
    for row in rows:
        opening = row.cells[0].strip()
        unusual = (
            len(row.cells) != layout.cells or opening in first_names or not opening[0].isalnum()
        )
        if unusual and (layout.is_comment(row) or is_header(row)):
            lines[row.line - first] = "\n"
        elif (
            not unusual
            or (least <= len(row.cells) and row.width <= layout.cells)
            or layout.fits(row)
        ):
            numbers.append(row.line)
        elif not row.width:
            lines[row.line - first] = "\n"
        elif layout.is_data(row):
            raise CGKNError(
                f"Line {row.line} has {len(row.cells)} cells, but there are {least} columns. "
                "Mend the line; write NaN for a missing value."
            )
        else:
            stacked = any(map(is_header, islice(rows, 8)))
            cause = "starts a second table" if stacked else "is text in the midst of the data"
            raise CGKNError(
                f"Line {row.line} {cause}. Keep one table in a file, and begin notes with #."
            )
    return "".join(lines), numbers


def _parse(body: str, layout: Layout) -> pd.DataFrame:
    spaced = layout.delimiter == " "
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # Such columns are typed later.
        return pd.read_csv(
            io.BytesIO(body.encode(errors="replace")),
            sep=r"\s+" if spaced else layout.delimiter,
            header=None,
            names=range(layout.cells),
            usecols=None if spaced else range(layout.cells),
            decimal=layout.decimal,
            skipinitialspace=True,
            keep_default_na=False,
            na_values=BLANK_SPELLINGS,
            **({"float_precision": "round_trip"} if _OLD_PANDAS else {}),
        )


def _cells(body: str, layout: Layout) -> pd.DataFrame:
    """The cells by position, indexed by line number."""
    if layout.delimiter == " ":
        body = RUN_TOGETHER.sub(" -", body)
    lines = body.count("\n") + 1
    try:
        if _looks_regular(body, lines, layout):
            with suppress(pd.errors.ParserError):
                table = _parse(body, layout)
                maybe_short = layout.delimiter == " " and table.iloc[:, -1].hasnans
                if len(table) == lines and not maybe_short:
                    return table.set_axis(table.index + layout.first_line)
        body, numbers = _checked_rows(body, layout)
        return _parse(body, layout).set_axis(numbers)
    except CGKNError:
        raise
    except ValueError as error:
        raise CGKNError(f"The rows cannot be told apart ({error}). Check the quotes.") from None


def _is_month_grid(table: pd.DataFrame, names: list[str] | None) -> bool:
    """A row for each year and a column for each month. Without names, the shape must say so."""
    if names is not None:
        return [name.lower()[:3] for name in names[1:13]] == MONTH_NAMES
    years = pd.to_numeric(table[0], errors="coerce")
    return table.shape[1] == 13 and years.between(1000, 3000).all() and years.diff()[1:].eq(1).all()


def _unstacked(table: pd.DataFrame, name: str) -> pd.DataFrame:
    columns = {
        "year": table.iloc[:, 0].to_numpy().repeat(12),
        "month": np.tile(np.arange(1, 13), len(table)),
        name: table.iloc[:, 1:13].to_numpy().ravel(),
    }
    return pd.DataFrame(columns, index=table.index.repeat(12))


def _named(table: pd.DataFrame, layout: Layout, options: ReadOptions, stem: str) -> pd.DataFrame:
    names = layout.header.cells[: layout.header.width] if layout.header else None
    if _is_month_grid(table, names):
        if names is None or table.shape[1] > 13:
            _log.warning("Columns 2 to 13 are taken as each year's months. Any more are left out.")
        return _unstacked(table, stem)
    if names is None:
        if layout.titled and options.header_line != 0:
            raise CGKNError(
                f"No line above the data has a name for each of its {layout.cells} columns. Mend "
                "the header, or give --header-line 0 to number the columns."
            )
        names = [f"column{i + 1}" for i in range(layout.valued[-1] + 1)]
    if UNDECODED.search("".join(names)):
        raise CGKNError("The column names are not UTF-8. Name the code page: --encoding cp1252.")

    def has_content(column: pd.Series) -> bool:
        return any(str(cell).strip(" ,") for cell in column.dropna().unique())

    beyond = {i: f"column{i + 1}" for i in range(len(names), layout.cells) if has_content(table[i])}
    labels = {i: name for i, name in enumerate(names) if name or has_content(table[i])} | beyond
    table = table[[*labels]].set_axis([*labels.values()], axis=1)
    units = dict(zip(names, layout.units.cells, strict=False)) if layout.units else {}
    table.attrs["units"] = {
        name: UNDECODED.sub("?", unit.strip("[]()"))
        for name, unit in units.items()
        if not _FIELD_FORMAT.fullmatch(unit)
    }
    return table


def read_table(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Columns as pandas typed them, indexed by line number. Names may repeat.

    `attrs` has the `decimal` mark, for cells that pandas left as text, and any `units`.
    """
    text = read_text(path, options.encoding)
    layout = find_layout(text, options)
    rows_are_counted = options.time == "none"
    table = _cells(_body(text, layout, rows_are_counted), layout).rename_axis("line")
    if not rows_are_counted and table[layout.valued[0]].hasnans:
        table = table.dropna(how="all", subset=layout.valued)
    table = _named(table, layout, options, path.stem)
    table.attrs["decimal"] = layout.decimal
    return table
