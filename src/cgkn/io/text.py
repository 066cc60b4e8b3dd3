"""From the bytes of a CSV, TSV or whitespace table to its named columns."""

import codecs
import csv
import logging
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from cgkn.errors import CGKNError
from cgkn.io.cells import decimal_mark, is_blank, is_number, to_numbers
from cgkn.io.dates import MONTH_NAMES, is_date, is_time_name
from cgkn.io.options import ReadOptions

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet's error values, such as #DIV/0!, begin a row and not a comment.
_ERROR_VALUE = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_COMMENT = re.compile(rf"\s*(?!{_ERROR_VALUE.pattern})(#|%|//|!)+")
_INVISIBLE = str.maketrans({"\ufeff": "", "\u200b": "", "\x1a": "", "\xa0": " ", "\u202f": " "})
# In a whitespace table, a date and its time of day are one cell, and so are their two names.
_WORD = re.compile(r'"[^"]*"|(?i:date\s+time\b)|\S+(?:\s+\d\d?:\d\d\S*)?')
_RUN_TOGETHER = re.compile(r"(\d)(?=-\d*\.\d)")
_UNDECODED = re.compile("[\udc80-\udcff]")
_log = logging.getLogger("cgkn")


class _Line(NamedTuple):
    number: int
    cells: list[str]


def _decode(raw: bytes, encoding: str | None) -> str:
    """Bytes that are not UTF-8 are kept as surrogates: in a comment they do no harm."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), encoding)
    head = raw[:400]
    if encoding is None and max(head[::2].count(0), head[1::2].count(0)) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding) if encoding else raw.decode("utf-8", "surrogateescape")
    except (UnicodeError, LookupError) as error:
        raise CGKNError(f"The text is not {encoding} ({error}). Name its --encoding.") from None
    if "\0" in text.rstrip("\0"):
        raise CGKNError("This is neither NetCDF nor a text table. Save it as CSV or NetCDF.")
    return text.rstrip("\0").translate(_INVISIBLE)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = [" ".join(c.split()) for c in _WORD.findall(_RUN_TOGETHER.sub(r"\1 ", line))]
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip().removeprefix('="').strip("\"'").strip() for cell in cells]


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell) or _ERROR_VALUE.fullmatch(cell) is not None


def _is_data(cells: list[str]) -> bool:
    values = sum(map(_is_value, cells))
    if not values or is_time_name(cells[0]):
        return False
    return _is_value(cells[0]) or 2 * values > sum(not is_blank(cell) for cell in cells)


def _is_row(cells: list[str], count: int) -> bool:
    values = sum(_is_value(cell) or is_blank(cell) for cell in cells)
    return values == len(cells) > 1 or (len(cells) == count and values > count / 3)


def _delimiter(lines: list[str]) -> str:
    """The delimiter that leaves the largest share of the text in well-formed cells."""
    sample = lines[len(lines) // 2 :][:50]

    def fit(delimiter: str) -> float:
        rows = [_split(line, delimiter) for line in sample]
        cells = [cell for row in rows if len(row) > 1 for cell in row]
        whole = sum(len(cell) for cell in cells if _is_value(cell)) / sum(map(len, sample))
        # Unlike commas and spaces, these are seldom on every line for another reason.
        return whole + (0.5 if delimiter in "\t;|" and all(len(row) > 1 for row in rows) else 0)

    return max("\t;|, ", key=fit)


def _width(cells: list[str]) -> int:
    """The number of cells, less the empty ones that spreadsheets add at the end."""
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _header(above: list[_Line], comments: list[_Line], width: int, full: int) -> _Line | None:
    """Of the lines above the data, the one that names the columns."""
    for lines in (above, comments):
        fitting = [
            line
            for line in lines
            if width <= _width(line.cells) <= full and sum(map(bool, line.cells)) >= width - 1
        ]
        timed = [line for line in fitting if any(map(is_time_name, line.cells))]
        worded = [
            line for line in fitting if not re.fullmatch(r"[\[(].*[\])]", line.cells[width - 1])
        ]
        if timed or worded:
            return max(reversed(timed or worded), key=lambda line: len({*line.cells}))
    if above:
        raise CGKNError(
            f"No line above the data has a name for each of its {width} columns (line "
            f"{above[-1].number} has {_width(above[-1].cells)}). Mend the header, or give "
            "--delimiter or --header-line."
        )
    return None


def _body(lines: list[_Line], names: list[str], padded: bool) -> list[_Line]:
    """The data rows, without repeated headers or a closing note."""
    while not _is_data(lines[-1].cells):
        _log.warning("Line %d is not data, and is left out.", lines.pop().number)
    body = []
    for position, (number, cells) in enumerate(lines):
        if cells[: len(names)] == names:
            continue
        misshapen = not _width(cells) <= len(names) <= len(cells)
        if (misshapen or not padded) and not _is_data(cells):
            stacked = any(later.cells[: len(names)] == names for later in lines[position:][:8])
            cause = "starts a second table" if stacked else "is text in the midst of the data"
            raise CGKNError(
                f"Line {number} {cause}. Keep one table in a file, and begin notes with #."
            )
        if misshapen:
            raise CGKNError(
                f"Line {number} has {len(cells)} cells, but there are {len(names)} columns. "
                "Mend the line; write NaN for a missing value."
            )
        body.append(_Line(number, cells[: len(names)]))
    return body


def _unstack_months(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """A grid with a row for each year and a column for each month becomes one series."""
    if [str(column).lower()[:3] for column in table.columns[1:13]] != MONTH_NAMES:
        return table
    columns = {
        "year": table.iloc[:, 0].to_numpy().repeat(12),
        "month": np.tile(np.arange(1, 13), len(table)),
        name: table.iloc[:, 1:13].to_numpy().ravel(),
    }
    return pd.DataFrame(columns, index=table.index.repeat(12))


def _typed(name: str, cells: list[str], lines: list[int], decimal: str, codes: str) -> np.ndarray:
    """Numbers if most of the cells are numbers, and otherwise the text."""
    if codes:
        cells = ["" if cell in codes.split(",") else cell for cell in cells]
    if is_date(next(filter(None, cells), "")):
        return np.array(cells, dtype=object)
    values, bad = to_numbers(cells, decimal)
    if bad.sum() > np.isfinite(values).sum():
        return np.array(cells, dtype=object)
    if bad.any():
        cell = cells[bad.argmax()]
        raise CGKNError(
            f"Line {lines[bad.argmax()]}: {cell!r} in column {name!r} is not a finite number. Mend "
            f"it, or give --missing={cell!r} if it marks a missing value, or --decimal."
        )
    return values


def read_table(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Columns of floats or of text, indexed by line number. Names may repeat."""
    text = re.split(r"\r\n|\r|\n", _decode(path.read_bytes(), options.encoding))
    numbered = [(number, line) for number, line in enumerate(text, 1) if line.strip(' \t,;|"')]
    numbered = [entry for entry in numbered if entry[0] >= (options.header_line or 0)]
    content = [entry for entry in numbered if not _COMMENT.match(entry[1])]
    if not content:
        raise CGKNError("The file has no rows of data.")
    named = {"tab": "\t", "\\t": "\t", "space": " "}.get(options.delimiter or "", options.delimiter)
    delimiter = named or _delimiter([line for _, line in content])
    if len(delimiter) != 1 or options.decimal not in (None, ".", ","):
        raise CGKNError("--delimiter takes one character, tab or space; --decimal takes . or ,")
    lines = [_Line(number, _split(line, delimiter)) for number, line in content]

    candidates = (i for i, line in enumerate(lines) if line.number != options.header_line)
    data = [i for i, _ in zip(candidates, range(500), strict=False) if _is_data(lines[i].cells)]
    if not data:
        raise CGKNError("No line holds numbers. Check the file, or give --delimiter or --encoding.")
    full = Counter(len(lines[i].cells) for i in data).most_common(1)[0][0]
    width = max(_width(lines[i].cells) for i in data if len(lines[i].cells) == full)
    # A title may begin with a number too, but it goes on in words.
    first = next((i for i in data if _is_row(lines[i].cells, full)), data[0])
    comments = [
        _Line(number, _split(_COMMENT.sub("", line, 1), delimiter))
        for number, line in numbered
        if number < lines[first].number and _COMMENT.match(line)
    ]
    above = lines[:first][:1] if options.header_line else lines[:first]
    header = _header(above, comments, width, full)
    unnamed = [f"column{i + 1}" for i in range(width)]
    names = header.cells[: _width(header.cells)] if header else unnamed
    if _UNDECODED.search("".join(names)):
        raise CGKNError(
            "The column names are not UTF-8. Name the code page, as in --encoding cp1252."
        )

    body = _body(lines[first:], names, delimiter != " ")
    numbers = [line.number for line in body]
    columns = zip(*(line.cells for line in body), strict=True)
    decimal = options.decimal or decimal_mark((c for line in body for c in line.cells), delimiter)
    typed = [
        _typed(name, list(cells), numbers, decimal, options.missing or "")
        for name, cells in zip(names, columns, strict=True)
    ]
    table = pd.DataFrame(dict(enumerate(typed)), index=pd.Index(numbers, name="line"))
    return _unstack_months(table.set_axis(names, axis=1), path.stem)
