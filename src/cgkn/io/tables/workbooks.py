"""A workbook's first sheet as a text table."""

import csv
import io
import logging
import zipfile
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

from cgkn.errors import CGKNError

_log = logging.getLogger("cgkn")


class Sheet(NamedTuple):
    """A sheet's `text` is CSV. Any fractions are written with that `decimal` mark."""

    text: str
    decimal: str | None


def is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"PK" and zipfile.is_zipfile(path)


def _sheets(path: Path, values: bool) -> list[Any]:
    """The sheets have the stored `values` of any formulas, or else with the formulas."""
    try:
        import openpyxl
    except ImportError:
        raise CGKNError(
            "Reading .xlsx needs the extra `xlsx`: pip install openpyxl. Or save it as CSV."
        ) from None
    try:
        return openpyxl.load_workbook(io.BytesIO(path.read_bytes()), data_only=values).worksheets
    except Exception as error:  # Damage can surface as nearly any error.
        raise CGKNError(
            f"This zip file is no .xlsx workbook ({error}), and not just one table. Unpack it, or "
            "save it as CSV."
        ) from None


def _refuse_bare_formulas(written: Any, stored: Any) -> None:
    """A formula whose result is an empty text has the type of a text."""
    for cell in (cell for row in written.rows for cell in row if cell.data_type == "f"):
        result = stored[cell.coordinate]
        if result.value is None and result.data_type == "n":
            raise CGKNError(
                f"Cell {cell.coordinate} has a formula, but no stored value. Open the workbook in "
                "a spreadsheet program and save it, so that its formulas are worked out."
            )


def first_sheet(path: Path, decimal: str | None) -> Sheet:
    """The first that has any cells. A duration becomes its seconds."""
    pairs = zip(_sheets(path, values=False), _sheets(path, values=True), strict=True)
    used = [(written, stored) for written, stored in pairs if any(map(any, written.values))]
    if not used:
        return Sheet("", decimal)
    if len(used) > 1:
        _log.warning("%s: only the first sheet, %r, is read.", path, used[0][0].title)
    _refuse_bare_formulas(*used[0])
    rows = [*used[0][1].values]
    if any(isinstance(cell, timedelta) for row in rows for cell in row):
        _log.warning("%s: durations are read as seconds.", path)
        rows = [[c.total_seconds() if isinstance(c, timedelta) else c for c in row] for row in rows]
    if any(isinstance(cell, float) for row in rows for cell in row):
        decimal = decimal or "."
        rows = [
            [str(c).replace(".", decimal) if isinstance(c, float) else c for c in row]
            for row in rows
        ]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return Sheet(text.getvalue(), decimal)
