"""Reading the numbers in a table's cells, and finding missing-value codes among numbers."""

import logging
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from cgkn.errors import CGKNError

BLANKS = {"", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "#n/a", "<na>"}
BLANKS |= {"nat", "-", "--", "---", "–", "—", "?", ".", "*", "**", "***", "****", "\\n"}
_NUMBER = re.compile(r"[-+−]?(\d+([ '’.,]\d{3})*[.,]?\d*|[.,]\d+)([eEdD][-+−]?\d+)?")
_NINES = re.compile(r"-?9{2,}(\.9+)?|-9\.99+|-?3276[78]")
_log = logging.getLogger("cgkn")


def is_blank(cell: str) -> bool:
    return cell.lower() in BLANKS


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _grouped(mark: str) -> str:
    """The pattern of a number's whole part when `mark` separates its thousands."""
    return rf"[-+−]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+"


def decimal_mark(cells: Iterable[str], delimiter: str) -> str:
    """The file's decimal mark. 1,234 alone does not tell, so some other cell must."""
    unsure: dict[str, str] = {}
    for cell in cells:
        mark = cell[max(cell.rfind("."), cell.rfind(","))] if "." in cell or "," in cell else ""
        if mark and is_number(cell):
            if not re.fullmatch(_grouped(mark), cell):
                return mark
            unsure.setdefault(mark, cell)
    doubt = unsure.get(",") or (unsure.get(".") if delimiter == ";" else None)
    if doubt:
        raise CGKNError(
            f"In {doubt!r} the mark may be a decimal mark or separate thousands. Name the decimal "
            "mark with --decimal , or --decimal ."
        )
    return "."


def to_numbers(cells: Sequence[str], decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """The cells as floats, with NaN for blanks, and which of them are neither."""
    if decimal == ".":
        try:
            values = np.array(cells, dtype=float)
            return values, np.isinf(values)
        except ValueError:
            pass
    marks = " '’" + ("," if decimal == "." else ".")
    whole = re.compile(_grouped(marks) + r"(?!\d)")
    spelling = str.maketrans(
        {decimal: ".", ".": "." if decimal == "." else "?", "−": "-", "D": "e", "d": "e"}
    )
    unmarked = str.maketrans("", "", marks)

    def plain(cell: str) -> str:
        if match := whole.match(cell):
            cell = match[0].translate(unmarked) + cell[match.end() :]
        return cell.translate(spelling)

    def number(cell: str) -> float:
        try:
            return float(plain(cell))
        except ValueError:
            return np.nan

    values = np.array([number(cell) for cell in cells])
    return values, ~np.isfinite(values) & ~np.array([is_blank(cell) for cell in cells])


def mask_codes(name: str, values: np.ndarray, missing: str | None) -> np.ndarray:
    """Replace missing-value codes by NaN: those in `missing`, or else those that stand out."""
    if missing is not None:
        codes = pd.to_numeric(pd.Series(missing.split(",")), errors="coerce").dropna().to_numpy()
        return np.where(
            np.isclose(values[:, None], codes, rtol=1e-7, atol=0).any(1), np.nan, values
        )
    distinct = np.unique(values[~np.isnan(values)])
    ends = {*distinct[:3], *distinct[-3:]}
    suspects = [v for v in ends if abs(v) >= 1e20 or _NINES.fullmatch(f"{v:.7g}")]
    rest = distinct[~np.isin(distinct, suspects)]
    for code in sorted(suspects):
        if abs(code) >= 1e20 and (not len(rest) or np.abs(rest).max() > abs(code) / 1e6):
            continue  # The whole column is that large.
        spread = np.ptp(rest) if len(rest) > 1 else 0.0
        distance = max(rest[0] - code, code - rest[-1]) if len(rest) else -code
        if distance <= max(spread, 0.2 * abs(code)) / 4:
            continue
        if distance <= spread:
            raise CGKNError(
                f"In column {name!r}, {code:g} may be a missing-value code or a real value. "
                f"Say which with --missing={code:g} or --missing=none."
            )
        _log.warning("Column %r: %g is taken as missing (--missing=none keeps it).", name, code)
        values = np.where(values == code, np.nan, values)
    return values
