"""A text table becomes named columns. `structure` decides, and pandas parses."""

import io
import logging
import re
import warnings
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from cgkn.errors import CGKNError
from cgkn.io.grids.places import is_station_name
from cgkn.io.options import ReadOptions
from cgkn.io.tables.encoding import UNDECODED, only_member, read_text, tidied
from cgkn.io.tables.numbers import BLANK_SPELLINGS, clean
from cgkn.io.tables.structure import (
    RUN_TOGETHER,
    Row,
    Structure,
    find_structure,
    is_value,
    split_rows,
)
from cgkn.io.tables.workbooks import first_sheet, is_workbook
from cgkn.io.times.dates import MONTH_NAMES

_COMMENT_MARKS = "#%!/"
_FIELD_FORMAT = re.compile(r"\d+[sdn]")  # Some tables give these where others give units.
_END_METADATA = re.compile(r"(?m)^\*END_METADATA\*.*")
# Before pandas 3.1, its default parser could be wrong in the last digit.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_log = logging.getLogger("cgkn")


def _body(text: str, structure: Structure, keep_blank_rows: bool) -> str:
    """The lines from the first row of data to the last, without any closing notes."""
    start = 0
    for _ in range(structure.first_line - 1):
        start = text.index("\n", start) + 1
    stop, notes = len(text), 0
    while (line_start := text.rfind("\n", start, stop) + 1) > start:
        line = text[line_start:stop]
        if line.count('"') % 2 and text.count('"', start, line_start) % 2:
            break  # It ends a quoted cell.
        for row in split_rows([line], structure.delimiter):
            is_row = structure.is_data(row) and (structure.fits(row) or row.width > 1)
            if is_row or (keep_blank_rows and structure.fits(row) and not _words(row, structure)):
                line_start = 0
            notes += bool(line_start and row.width and not row.marked)
        if not line_start:
            break
        stop = line_start - 1
    if notes:
        _log.warning("The last %d line(s) are not data, and are left out.", notes)
    return text[start:stop]


def _words(row: Row, structure: Structure) -> list[str]:
    return [cell for i in structure.valued if (cell := clean(row.cells[i])) not in BLANK_SPELLINGS]


def _looks_regular(body: str, lines: int, structure: Structure) -> bool:
    """Say whether each line is surely one row of the right length, so that none needs a look."""
    marks = [mark for mark in _COMMENT_MARKS if mark in body]
    if any(re.search(rf'\n[ "]*{mark}', body) for mark in marks):
        return False
    words = (
        [cell for cell in structure.header.cells if not is_value(cell)] if structure.header else []
    )
    if (word := max(words, key=len, default="")) and word in body:
        return False
    delimiters = lines * (structure.cells - 1)
    return structure.delimiter == " " or body.count(structure.delimiter) == delimiters


def _checked_rows(body: str, structure: Structure, feed: bool) -> tuple[str, list[int]]:
    """The body without comments and repeated headers, and the line number of each row."""
    lines = io.StringIO(body).readlines()
    first = structure.first_line
    numbers = []
    headers = [[c for c in r.cells if c] for r in (structure.header, structure.units) if r]
    first_names = {"", *(header[0] for header in headers if header)}
    least = max(
        structure.valued[-1] + 1, structure.header.width if structure.header else structure.cells
    )

    def is_header(row: Row) -> bool:
        return [c for c in map(clean, row.cells) if c] in headers

    rows = split_rows(iter(lines), structure.delimiter, first)
    for row in rows:
        opening = row.cells[0].strip()
        unusual = (
            len(row.cells) != structure.cells or opening in first_names or not opening[0].isalnum()
        )
        if unusual and (structure.is_comment(row) or is_header(row)):
            lines[row.line - first] = "\n"
        elif (
            not unusual
            or (least <= len(row.cells) and row.width <= structure.cells)
            or structure.fits(row)
        ):
            numbers.append(row.line)
        elif not row.width:
            lines[row.line - first] = "\n"
        elif feed:
            _log.warning("Line %d does not have the table's shape, and is left out.", row.line)
            lines[row.line - first] = "\n"
        elif structure.is_data(row):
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


def _parse(body: str, structure: Structure) -> pd.DataFrame:
    spaced, names = structure.delimiter == " ", structure.header.cells if structure.header else []
    # Station 007 is not the number 7.
    texts = {i: str for i, name in enumerate(names[: structure.cells]) if is_station_name(name)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # Such columns are typed later.
        return pd.read_csv(
            io.BytesIO(body.encode(errors="replace")),
            sep=r"\s+" if spaced else structure.delimiter,
            header=None,
            dtype=texts or None,
            names=range(structure.cells),
            usecols=None if spaced else range(structure.cells),
            decimal=structure.decimal,
            skipinitialspace=True,
            keep_default_na=False,
            na_values=BLANK_SPELLINGS,
            **({"float_precision": "round_trip"} if _OLD_PANDAS else {}),
        )


def _cells(body: str, structure: Structure, feed: bool) -> pd.DataFrame:
    """The cells by position, indexed by line number."""
    if structure.delimiter == " ":
        body = RUN_TOGETHER.sub(" -", body)
    lines = body.count("\n") + 1
    try:
        if not feed and _looks_regular(body, lines, structure):
            with suppress(pd.errors.ParserError):
                table = _parse(body, structure)
                maybe_short = structure.delimiter == " " and table.iloc[:, -1].hasnans
                if len(table) == lines and not maybe_short:
                    return table.set_axis(table.index + structure.first_line)
        body, numbers = _checked_rows(body, structure, feed)
        return _parse(body, structure).set_axis(numbers)
    except CGKNError:
        raise
    except ValueError as error:
        raise CGKNError(f"The rows cannot be told apart ({error}). Check the quotes.") from None


def _is_month_grid(table: pd.DataFrame, names: list[str] | None, options: ReadOptions) -> bool:
    """A row for each year and a column for each month. Without names, the shape must say so."""
    if names is not None:
        return [name.lower()[:3] for name in names[1:13]] == MONTH_NAMES
    years = pd.to_numeric(table[0], errors="coerce")
    by_year = years.between(1000, 3000).all() and years.diff()[1:].eq(1).all()
    return table.shape[1] == 13 and options.decide("month_columns", by_year)


def _unstacked(table: pd.DataFrame, name: str) -> pd.DataFrame:
    columns = {
        "year": table.iloc[:, 0].to_numpy().repeat(12),
        "month": np.tile(np.arange(1, 13), len(table)),
        name: table.iloc[:, 1:13].to_numpy().ravel(),
    }
    return pd.DataFrame(columns, index=table.index.repeat(12))


def _named(
    table: pd.DataFrame, structure: Structure, options: ReadOptions, stem: str
) -> pd.DataFrame:
    names = structure.header.cells[: structure.header.width] if structure.header else None
    if _is_month_grid(table, names, options):
        if names is None or table.shape[1] > 13:
            _log.warning("Columns 2 to 13 are taken as each year's months. Any more are left out.")
        return _unstacked(table, stem)
    if names is None:
        if structure.titled and options.header_line != 0:
            raise CGKNError(
                f"No line above the data has a name for each of its {structure.cells} columns. "
                "Mend the header, or give --header-line 0 to number the columns."
            )
        names = [f"column{i + 1}" for i in range(structure.valued[-1] + 1)]
    if UNDECODED.search("".join(names)):
        raise CGKNError("The column names are not UTF-8. Name the code page: --encoding cp1252.")

    def has_content(column: pd.Series) -> bool:
        return any(str(cell).strip(" ,") for cell in column.dropna().unique())

    beyond = {
        i: f"column{i + 1}" for i in range(len(names), structure.cells) if has_content(table[i])
    }
    labels = {i: name for i, name in enumerate(names) if name or has_content(table[i])} | beyond
    table = table[[*labels]].set_axis([*labels.values()], axis=1)
    units = dict(zip(names, structure.units.cells, strict=False)) if structure.units else {}
    table.attrs["units"] = {
        name: UNDECODED.sub("?", unit.strip("[]()"))
        for name, unit in units.items()
        if not _FIELD_FORMAT.fullmatch(unit)
    }
    return table


def _without_nccsv_metadata(text: str) -> tuple[str, dict[str, str]]:
    """ERDDAP's NCCSV lists each column's attributes above the table. Give the units apart.

    The lines stay, as empty comments, so that messages number the others as the file does.
    """
    if not text.startswith(("*GLOBAL*", '"*GLOBAL*')) or not (end := _END_METADATA.search(text)):
        return text, {}
    lines = text[: end.start()].split("\n")
    attributes = (row.cells for row in split_rows(lines, ","))
    units = {cells[0]: cells[2] for cells in attributes if cells[1:2] == ["units"] and cells[2:]}
    return "#\n" * (len(lines) - 1) + text[end.end() :].partition("*END_DATA*")[0], units


def read_table(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Columns as pandas typed them, indexed by line number. Names may repeat.

    `attrs` has the `decimal` mark, for cells that pandas left as text, and any `units`.
    """
    if is_workbook(path) and only_member(path) is None:
        sheet = first_sheet(path, options.decimal)
        text, options = tidied(sheet.text), replace(options, decimal=sheet.decimal)
    else:
        text = read_text(path, options)
    text, units = _without_nccsv_metadata(text)
    structure = find_structure(text, options)
    rows_are_counted = options.time == "none"
    body = _body(text, structure, rows_are_counted)
    table = _cells(body, structure, options.expected.feed).rename_axis("line")
    if not rows_are_counted and table[structure.valued[0]].hasnans:
        table = table.dropna(how="all", subset=structure.valued)
    table = _named(
        table, structure, options, Path(re.sub(r"\.(gz|bz2|xz|zip)$", "", path.name)).stem
    )
    table.attrs = {"decimal": structure.decimal, "units": table.attrs.get("units", {}) | units}
    return table
