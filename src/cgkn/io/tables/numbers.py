"""The numbers in a table's cells are read here."""

import re
from collections.abc import Collection, Iterable
from numbers import Real

import numpy as np
import pandas as pd

from cgkn.errors import CGKNError

BLANKS = {"", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "#n/a", "<na>"}
BLANKS |= {"nat", "-", "--", "---", "–", "—", "?", ".", "*", "**", "***", "****", "\\n"}
_NUMBER = re.compile(r"[-+−]?(\d+([ '’.,]\d{3})*[.,]?\d*|[.,]\d+)([eEdD][-+−]?\d+)?")
# The spellings that pandas is told of. "MM" is missing, but "mm" is a unit.
BLANK_SPELLINGS = {spelt for blank in BLANKS for spelt in (blank, blank.upper(), blank.title())}
BLANK_SPELLINGS |= {"NaN", "-NaN", "NaT", "MM"}
# A column with more different words than this is text, however many numbers it has.
MOST_STRAY_WORDS = 3


def clean(cell: str) -> str:
    """Strip the spaces and quotes that spreadsheets put round a value."""
    return cell.strip().removeprefix('="').strip("\"'").strip()


def is_blank(cell: str) -> bool:
    return cell.lower() in BLANKS or cell == "MM"


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _grouped(mark: str) -> str:
    """The pattern of a number's whole part when `mark` separates its thousands."""
    return rf"[-+−]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+"


def decimal_mark(cells: Iterable[str], delimiter: str, usual: str | None = None) -> str:
    """The file's decimal mark. 1,234 alone does not tell, so another cell or the `usual` must."""
    unsure: dict[str, str] = {}
    for cell in cells:
        mark = cell[max(cell.rfind("."), cell.rfind(","))] if "." in cell or "," in cell else ""
        if mark and is_number(cell):
            if not re.fullmatch(_grouped(mark), cell):
                return mark
            unsure.setdefault(mark, cell)
    doubt = unsure.get(",") or (unsure.get(".") if delimiter == ";" else None)
    if doubt and usual:
        return usual
    if doubt:
        raise CGKNError(
            f"In {doubt!r} the mark may be a decimal mark or separate thousands. Name the decimal "
            "mark with --decimal , or --decimal ."
        )
    return "."


def _to_numbers(cells: list[str], decimal: str) -> np.ndarray:
    """The cells as floats, with NaN for any that is no number."""
    marks = " '’" + ("," if decimal == "." else ".")
    whole = re.compile(_grouped(marks) + r"(?!\d)")
    spelling = str.maketrans({".": "?", decimal: ".", "−": "-", "D": "e", "d": "e", "_": "?"})
    unmarked = str.maketrans("", "", marks)

    def number(cell: str) -> float:
        if match := whole.match(cell):
            cell = match[0].translate(unmarked) + cell[match.end() :]
        try:
            return float(cell.translate(spelling))
        except ValueError:
            return np.nan

    return np.array([number(cell) for cell in cells], float)


def as_numbers(
    column: pd.Series, decimal: str, missing: Collection[str], numeric: bool = False
) -> tuple[pd.Series, pd.Series]:
    """The column as numbers if it is `numeric` or most of its cells are, and the cells at fault.

    The words in `missing` count as blank. A column of anything else comes back as it is.
    """
    no_faults = column.iloc[:0].astype(str)
    if column.dtype.kind in "iufb":
        infinite = np.isinf(column.to_numpy(float, na_value=np.nan))
        if not infinite.any():
            return column, no_faults
        words = column[infinite].astype(str)
        return column.mask(infinite), words[~words.isin(missing)]
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.PeriodDtype):
        return column, no_faults

    def read(cells: Iterable[object]) -> tuple[np.ndarray, np.ndarray]:
        texts = [
            str(float(cell)).replace(".", decimal) if isinstance(cell, Real) else clean(str(cell))
            for cell in cells
        ]
        values = _to_numbers(texts, decimal)
        excused = np.array([is_blank(text) or text in missing for text in texts], bool)
        return np.where(excused, np.nan, values), ~np.isfinite(values) & ~excused

    if not numeric and read(column.iloc[:200].dropna().unique())[1].sum() > MOST_STRAY_WORDS:
        return column, no_faults
    codes, distinct = pd.factorize(column)
    values, wrong = read(distinct)
    values = np.append(values, np.nan)[codes]
    faulty = np.append(wrong, False)[codes]
    mostly_words = wrong.any() and faulty.sum() >= np.isfinite(values).sum()
    if not numeric and (wrong.sum() > MOST_STRAY_WORDS or mostly_words):
        return column, no_faults
    values[faulty] = np.nan
    return pd.Series(values, column.index, name=column.name), column[faulty].astype(str)
