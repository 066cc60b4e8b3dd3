"""Finding the time in a table, and reading it however it is spelt."""

import re
from datetime import datetime
from functools import partial
from itertools import product
from typing import Any

import cftime
import numpy as np
import pandas as pd

from cgkn.errors import CGKNError
from cgkn.io.options import ReadOptions

MONTH_NAMES = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_PARTS = {
    "year": {"year", "yr", "yyyy"},
    "month": {"month", "mon", "mo", "mm", "mth"},
    "day": {"day", "dy", "dd"},
    "hour": {"hour", "hr", "hh"},
    "minute": {"minute"},
    "second": {"second"},
}
_WHOLE = ("datetime", "timestamp", "date", "time", "year", "yr", "month", "day")
_FIRST_COLUMN_TIMES = ("t", "step", "index", "")  # pandas leaves its index without a name.
_DATE = re.compile(
    r"\d{1,4}([-/.])\d\d?\1\d{1,4}([ T,].*)?|\d{4}[-/M]\d\d?|\d\d?[-/]\d{4}|\d\d?:\d\d.*|\d{8}T\d.*"
    rf"|(\w+,? )?(\d+[ ./-]*)?({'|'.join(MONTH_NAMES)})[a-z]*[ .,/-]*\d[\d ,:./-]*([AP]M)?",
    re.IGNORECASE,
)
_DAYS = [f"{a}{s}{b}{s}%Y" for s in "/-" for a, b in (("%d", "%m"), ("%m", "%d"))]
_DAYS += ["%Y/%m/%d", "%Y.%m.%d", "%Y-%m-%d", "%d.%m.%Y", "%Y/%m", "%m/%Y", "%m-%Y", "%YM%m"]
_DAYS += [
    spelling.replace("%b", month)
    for spelling in (
        "%d %b %Y",
        "%d-%b-%Y",
        "%b %d, %Y",
        "%b %d %Y",
        "%b %Y",
        "%b-%Y",
        "%Y-%b",
        "%Y %b",
        "%d%b%Y",
    )
    for month in ("%b", "%B")
]
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")


def _word(name: object) -> str:
    """A column's name without case or units: "Time (s)" is "time"."""
    return re.sub(r"\s*[\[(].*|_(utc|s)$|[ _]", "", str(name).strip().lower())


def is_time_name(name: str) -> bool:
    return name == "t" or _word(name) in _WHOLE


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def _parse(texts: pd.Series, spelling: str) -> pd.DatetimeIndex:
    """Times with a zone become UTC. What does not fit the spelling becomes NaT."""
    times = pd.to_datetime(texts, format=spelling, errors="coerce", utc=True)
    return pd.DatetimeIndex(times).tz_localize(None)


def _fits(text: str, spelling: str) -> bool:
    try:
        datetime.strptime(text, spelling)
    except ValueError:
        return False
    return True


def _unreadable(texts: pd.Series, row: int) -> CGKNError:
    return CGKNError(
        f"The time {texts.iloc[row]!r} ({texts.index.name or 'row'} {texts.index[row]}) cannot be "
        "read. Mend it, or give --date-format (such as %d/%m/%y), --calendar or --time."
    )


def _from_text(texts: pd.Series, options: ReadOptions) -> pd.Index:
    if options.calendar:
        parts = texts.str.extract(r"^(\d{4})-(\d\d?)(?:-(\d\d?))?(?:[ T](\d+):(\d+)(?::(\d+))?)?$")
        if parts[0].isna().any():
            raise _unreadable(texts, int(parts[0].isna().argmax()))
        return _from_parts(parts.astype(float).fillna({2: 1}).fillna(0), options)
    first = texts.iloc[0]
    spellings = [day + clock for day, clock in product(_DAYS, _CLOCKS) if _fits(first, day + clock)]
    spellings = ["ISO8601"] * bool(re.match(r"\d{4}-\d|\d{8}T", first)) or spellings
    readings = {
        s: _parse(texts, s) for s in ([options.date_format] if options.date_format else spellings)
    }
    complete = {spelling: times for spelling, times in readings.items() if not times.hasnans}
    if not complete:
        raise _unreadable(
            texts, max((int(t.isna().argmax()) for t in readings.values()), default=0)
        )
    (spelling, times), *others = complete.items()
    for other, rival in others:
        if not rival.equals(times):
            example = texts.iloc[int((rival != times).argmax())]
            raise CGKNError(
                f"In dates such as {example!r} the day may come first or the month. Say which with "
                f"--date-format '{spelling}' or --date-format '{other}'."
            )
    if "%y" in spelling:  # Two-digit years are read as 1969 to 2068; the record may begin earlier.
        return times.where(
            times <= times[-1] + pd.DateOffset(years=1), times - pd.DateOffset(years=100)
        )
    return times


def _from_parts(parts: pd.DataFrame, options: ReadOptions) -> pd.Index:
    """Dates from columns of year and month, and perhaps day, hour, minute and second."""
    months = parts.iloc[:, 1]
    if not pd.api.types.is_numeric_dtype(months):
        months = months.str.lower().str[:3].map({m: i + 1 for i, m in enumerate(MONTH_NAMES)})
    calendar: Any = options.calendar
    make: Any = partial(cftime.datetime, calendar=calendar) if calendar else datetime
    dates = []
    for line, (year, _, *rest), month in zip(parts.index, parts.to_numpy(), months, strict=True):
        try:
            dates.append(make(*(int(value) for value in (year, month, *(rest or [1])))))
        except (ValueError, TypeError) as error:
            raise CGKNError(
                f"The date at {parts.index.name or 'row'} {line} cannot be read ({error}). "
                "Mend it, or give --calendar."
            ) from None
    return pd.Index(dates, dtype=object if options.calendar else "datetime64[s]")


def from_numbers(values: np.ndarray) -> pd.Index:
    """Numbers stay numbers, unless they all spell dates as 197901 or 19790131."""
    for digits, spelling in ((6, "%Y%m"), (8, "%Y%m%d"), (10, "%Y%m%d%H")):
        years = values / 10 ** (digits - 4)
        if len(values) and (values % 1 == 0).all() and ((years > 1500) & (years < 2260)).all():
            dates = _parse(pd.Series(values.astype(np.int64).astype(str)), spelling)
            if not dates.hasnans:
                return dates
    whole = (
        (values % 1 == 0).all()
        and values.dtype == np.float64
        and np.abs(values).max(initial=0) < 2**53
    )
    return pd.Index(values.astype(np.int64) if whole else values)


def as_times(column: pd.Series, options: ReadOptions) -> pd.Index:
    """Any one column or index of times, as numbers, NumPy dates or cftime dates."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(column).to_timestamp()
    if pd.api.types.is_timedelta64_dtype(column):
        return pd.Index(column.dt.total_seconds())
    if pd.api.types.is_datetime64_any_dtype(column):
        return pd.DatetimeIndex(pd.to_datetime(column, utc=True)).tz_localize(None)
    if not pd.api.types.is_numeric_dtype(column):
        dated = isinstance(column.iloc[0], cftime.datetime)
        return pd.Index(column) if dated else _from_text(column.astype(str), options)
    if options.date_format and column.notna().all():
        return _from_text(column.astype(np.int64).astype(str), options)
    return from_numbers(column.to_numpy())


def _time_columns(table: pd.DataFrame, named: str | None) -> list[int]:
    """The positions of the columns that hold the time, coarsest first."""
    names = [str(name) for name in table.columns]
    if named is not None:
        wanted = [named] if named in names else named.split(",")
        if not {*wanted} <= {*names}:
            raise CGKNError(f"--time {named} is not among the columns: {', '.join(names)}.")
        return [names.index(name) for name in wanted]
    words, parts = [_word(name) for name in names], list[int]()
    for spellings in _PARTS.values():
        found = [i for i, word in enumerate(words) if word in spellings]
        if not found:
            break
        parts.append(found[0])
    if "date" in words and "time" in words and ":" in str(table.iloc[0, words.index("time")]):
        return [words.index("date"), words.index("time")]
    dated = [i for i, cell in enumerate(table.iloc[0]) if is_date(str(cell))]
    whole = [words.index(word) for word in _WHOLE if word in words]
    if names[0] in _FIRST_COLUMN_TIMES:
        whole.append(0)
    elif "t" in names and table.iloc[:, names.index("t")].is_monotonic_increasing:
        whole.append(names.index("t"))
    return parts if len(parts) > 1 and not dated else (dated or whole)[:1]


def split_time(table: pd.DataFrame, options: ReadOptions) -> tuple[pd.Index | None, pd.DataFrame]:
    """The table's times, if it has any, and its other columns."""
    if options.time == "none":
        return pd.RangeIndex(len(table)), table
    chosen = _time_columns(table, options.time)
    if not chosen:
        return None, table
    columns = table.iloc[:, chosen]
    if len(chosen) == 1:
        times = as_times(columns.iloc[:, 0], options)
    elif pd.api.types.is_numeric_dtype(columns.iloc[:, 0]):
        times = _from_parts(columns, options)
    else:
        times = _from_text(
            columns.iloc[:, 0].astype(str) + " " + columns.iloc[:, 1].astype(str), options
        )
    others = [
        i for i, name in enumerate(table.columns) if i not in chosen and _word(name) not in _WHOLE
    ]
    return times, table.iloc[:, others]
