"""Dates, times of day and zones are read here, however they are spelt."""

import re
from collections.abc import Callable, Hashable
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from cgkn.errors import CGKNError
from cgkn.io.options import ReadOptions
from cgkn.io.times.axis import DAY, TimeStep, is_regular

MONTH_NAMES = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_ZONES_BY_OFFSET = {
    -10: "HST", -9: "AKST", -8: "PST AKDT", -7: "MST PDT", -6: "CST MDT", -5: "EST CDT",
    -4: "AST EDT", -3: "ADT", 0: "Z UTC GMT WET", 1: "CET MEZ BST WEST", 2: "CEST MESZ EET",
    3: "EEST MSK", 8: "AWST", 9: "JST KST", 9.5: "ACST", 10: "AEST", 10.5: "ACDT", 11: "AEDT",
    12: "NZST", 13: "NZDT",
}  # fmt: skip
ZONES = {name: hours for hours, names in _ZONES_BY_OFFSET.items() for name in names.split()}
_ZONE = rf"(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?|{'|'.join(ZONES)}"
_CLOCK = re.compile(
    rf"(\d\d?)(?::|\.(?=\d\d\.))(\d\d)(?:[:.](\d\d(?:[.,]\d+)?))? ?(?i:([AP])M)? ?({_ZONE})?"
)
_BEFORE_CLOCK = re.compile(r"[ T_,]+(?=\d\d?:\d\d|\d\d?\.\d\d\.\d\d$)")
_DAY = re.compile(
    r"\d{1,4}([-/.])\d\d?\1\d{1,4}( \d\d)?|\d{4}[-/M]\d\d?|\d\d?[-/]\d{4}|\d{8}T\d+Z?|\d{4}-\d{3}"
    rf"|(\w+,? )?(\d+[ ./-]*)?({'|'.join(MONTH_NAMES)})[a-z]*[ .,/-]*\d[\d ,./-]*|\d{{4}}[- ]"
    rf"({'|'.join(MONTH_NAMES)})[a-z]*",
    re.IGNORECASE,
)
_NUMERIC = [s.join(order) for s in "/-" for order in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))]
_NUMERIC += ["%d.%m.%Y", *(s.join(("%Y", "%m", "%d")) for s in "/.-")]
_WORDED = ["%d %b %Y", "%d-%b-%Y", "%b %d, %Y", "%b %d %Y", "%d%b%Y", "%Y-%b-%d", "%a, %d %b %Y"]
_WORDED += ["%A, %b %d, %Y"]
_MONTHLY = ["%Y/%m", "%m/%Y", "%m-%Y", "%YM%m", "%b %Y", "%b-%Y", "%Y-%b", "%Y %b"]
_SPELLINGS = [*_NUMERIC, *_WORDED, *_MONTHLY, "%Y-%j", "%Y-%m-%d %H", "%Y%m%d"]
_SPELLINGS += [spelling.replace("%Y", "%y") for spelling in (*_NUMERIC, "%d-%b-%Y", "%d %b %Y")]
_SPELLINGS += [spelling.replace("%b", "%B") for spelling in _SPELLINGS if "%b" in spelling]
# Nov-05 may be a month or a day, so these are only ever suggested.
_DOUBTFUL = ["%b-%y", "%b %y", "%m/%y"]


class UnreadableTime(CGKNError):
    """It names the `line` at fault, by the table's index."""

    def __init__(self, message: str, line: Hashable = None) -> None:
        super().__init__(message)
        self.line = line


class Stamps(NamedTuple):
    """Times as the clocks showed them and, if they name a zone, its offset from UTC in seconds."""

    local: pd.DatetimeIndex
    offset: np.ndarray | None = None

    def settled(self, step: TimeStep | None = None) -> pd.DatetimeIndex:
        """UTC, except that daily and monthly stamps stay on their local day.

        A model's `step` says which they are. Otherwise they must share one local time of day.
        """
        if self.offset is None:
            return self.local
        time_of_day = (self.local - self.local.normalize()).dropna()
        daily = time_of_day.nunique() == 1 and (len(self.local) > 1 or not time_of_day[0])
        if step is not None and step.unit != "number":
            daily = time_of_day.nunique() == 1 and (step.unit != "second" or step.size >= DAY)
        return self.local if daily else self.local - seconds(self.offset)


def seconds(values: np.ndarray) -> pd.TimedeltaIndex:
    return pd.TimedeltaIndex(np.round(np.asarray(values, float) * 1e6).astype("timedelta64[us]"))


def is_clock(cell: str) -> bool:
    return _CLOCK.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    """A day or a month, perhaps with a time of day."""
    day, *clock = _BEFORE_CLOCK.split(cell, 1)
    return _DAY.fullmatch(day) is not None and all(map(is_clock, clock))


def zone_seconds(zone: str) -> float:
    """The offset that an abbreviation or a text such as +05:30 stands for, or else NaN."""
    if match := re.fullmatch(r"(?:UTC|GMT)?([-+])(\d\d?):?(\d\d)?", zone):
        return int(match[1] + "1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))
    return 3600 * ZONES.get(zone.upper(), np.nan)


def clock_seconds(text: str) -> tuple[float, float]:
    """The time since midnight, where 24:00 is the next midnight, and any zone's offset."""
    if not (match := _CLOCK.fullmatch(text or "0:00")) or int(match[1]) > 24 or int(match[2]) > 59:
        return np.nan, np.nan
    hour = int(match[1]) % 12 + 12 * (match[4] in "Pp") if match[4] else int(match[1])
    elapsed = 3600 * hour + 60 * int(match[2]) + float((match[3] or "0").replace(",", "."))
    return elapsed, zone_seconds(match[5] or "")


def by_distinct(function: Callable[[str], object], texts: pd.Series | list[str]) -> np.ndarray:
    """Apply `function` once to each distinct text."""
    codes, distinct = pd.factorize(np.asarray(texts, object), use_na_sentinel=False)
    return np.array([function(str(text).strip()) for text in distinct])[codes]


def with_clock(days: pd.DatetimeIndex, clocks: pd.Series | list[str]) -> Stamps:
    elapsed, offset = by_distinct(clock_seconds, clocks).T
    return Stamps(
        days + seconds(elapsed), None if np.isnan(offset).all() else np.nan_to_num(offset)
    )


def of_datetimes(times: pd.DatetimeIndex) -> Stamps:
    if times.tz is None:
        return Stamps(times)
    local = times.tz_localize(None)
    return Stamps(local, (local - times.tz_convert(None)).total_seconds().to_numpy())


def unreadable(column: pd.Series, row: int, advice: str = "") -> UnreadableTime:
    line, cell = column.index[row], column.iloc[row]
    where = f"{column.index.name or 'row'} {line}"
    if pd.isna(cell):
        return UnreadableTime(f"{where.capitalize()} has no time. Fill it in or remove it.", line)
    message = f"The time {cell!r} ({where}) cannot be read. {advice or 'Mend it'}."
    return UnreadableTime(message, line)


def _fits(text: str, spelling: str) -> bool:
    try:
        datetime.strptime(text, spelling)
    except ValueError:
        return False
    return True


def _parse(texts: np.ndarray, spelling: str) -> pd.DatetimeIndex:
    """What does not fit the spelling becomes NaT. Two-digit years end at the present at most."""
    times = pd.to_datetime(texts, format=spelling, errors="coerce", utc=True).tz_convert(None)
    if "%y" not in spelling:
        return times
    return times.where(times.year <= datetime.now().year + 1, times - pd.DateOffset(years=100))


def _readings(days: np.ndarray, spellings: list[str]) -> dict[str, pd.DatetimeIndex]:
    """The different ways in which all the distinct `days` can be read."""
    found: dict[str, pd.DatetimeIndex] = {}
    for spelling in spellings:
        times = _parse(days, spelling)
        if not times.hasnans and not any(times.equals(other) for other in found.values()):
            found[spelling] = times
    return found


def _spellings_of(day: str, usual: str | None) -> list[str]:
    """Give those that fit. The `usual` one has no rival, even with day and month exchanged."""
    fitting = [spelling for spelling in _SPELLINGS if _fits(day, spelling)]
    if usual is None:
        return fitting
    exchanged = re.sub("%[dm]", lambda part: "%m" if part[0] == "%d" else "%d", usual)
    return [usual] if _fits(day, usual) or exchanged in fitting else fitting


def _read_days(
    days: np.ndarray, column: pd.Series, rows: np.ndarray, options: ReadOptions
) -> pd.DatetimeIndex:
    """The distinct `days` of a column, in the one spelling that fits. `rows` has their codes."""
    spellings = _spellings_of(days[0], _day_part(options.usual("date_format")))
    readings = _readings(days, spellings)
    if not readings:
        row = max((int(_parse(days, s).isna()[rows].argmax()) for s in spellings), default=0)
        advice = "Mend it, or spell its form with --date-format"
        if doubtful := _readings(days, _DOUBTFUL):
            advice = f"If it is a month and a year, give --date-format '{next(iter(doubtful))}'"
        elif re.match(r"\d{4}-02-(29|30)", str(column.iloc[row])):
            advice = "If every month has 30 days, give --calendar 360_day"
        raise unreadable(column, row, advice)
    regular = [spelling for spelling, times in readings.items() if is_regular(times.sort_values())]
    # A reading that begins with a two-digit year needs a regular axis to be taken seriously.
    serious = [s for s in readings if not s.startswith("%y") or s in regular] or [*readings]
    if len(regular) == 1 and regular[0].startswith("%y"):
        serious = regular
    if len(serious) > 1:
        choices = " or ".join(f"--date-format '{s}'" for s in regular or serious)
        raise CGKNError(
            f"In dates such as {days[0]!r} the order of the parts is unclear. Give {choices}."
        )
    options.found["date_format"] = serious[0]
    return readings[serious[0]]


def stated_spelling(first: object, options: ReadOptions) -> str | None:
    """The one that was asked for or, if it fits the whole of the `first` time, that of training."""
    usual = options.usual("date_format")
    return options.date_format or (usual if usual and _fits(str(first), usual) else None)


def _day_part(spelling: str | None) -> str | None:
    return spelling and re.sub(r"[ T_,]+%[HI].*", "", spelling)


def from_text(column: pd.Series, options: ReadOptions) -> Stamps:
    """A spelling may cover the whole text, or only its day."""
    spelling = stated_spelling(column.iloc[0], options)
    if column.hasnans:
        raise unreadable(column, int(column.isna().argmax()))
    texts = column.astype(str).to_numpy(object)
    clock = _CLOCK.fullmatch(_BEFORE_CLOCK.split(texts[0].strip(), 1)[-1])
    if (spelling or re.match(r"\d{4}-\d\d?\b|\d{8}T", texts[0])) and not (clock and clock[5]):
        whole = _parse_as_told(texts, spelling or "ISO8601")
        if not whole.hasnans:
            return Stamps(whole)

    parts = [_BEFORE_CLOCK.split(text.strip(), 1) for text in texts]
    rows, days = pd.factorize(np.array([part[0] for part in parts], object))
    if day_spelling := _day_part(spelling):
        read = _parse_as_told(days, day_spelling)
    else:
        read = _read_days(days, column, rows, options)
    stamps = with_clock(read[rows], [part[1] if len(part) > 1 else "" for part in parts])
    if stamps.local.hasnans:
        advice = "Mend it" + ", or correct --date-format" * bool(spelling)
        raise unreadable(column, int(stamps.local.isna().argmax()), advice)
    return stamps


def _parse_as_told(texts: np.ndarray, spelling: str) -> pd.DatetimeIndex:
    try:
        return _parse(texts, spelling)
    except (ValueError, re.error) as error:
        raise CGKNError(f"--date-format {spelling!r} is no date format ({error}).") from None


def from_compact(values: np.ndarray) -> pd.DatetimeIndex | None:
    """Dates, if all the numbers spell them as 197901 or 19790131, or on to the second."""
    if not len(values) or not 150_000 < values[0] < 1e14 or (values % 1 != 0).any():
        return None
    pairs = (len(str(int(values[0]))) - 4) // 2
    stamps = values.astype(np.int64)
    parts = [stamps // 100**power % 100 for power in reversed(range(pairs))]
    years = stamps // 100**pairs
    if years.min() <= 1500 or years.max() >= 2260:
        return None
    times = from_parts(years, *parts)
    return None if times.hasnans else times


def from_parts(year: np.ndarray, month: np.ndarray, *rest: np.ndarray) -> pd.DatetimeIndex:
    """`rest` may go on with the day, hour, minute and second. An impossible time becomes NaT."""
    day, *clock = rest or [np.ones(len(year))]
    months = np.nan_to_num(12.0 * (year - 1970) + month - 1).clip(-24_000, 96_000).astype("M8[M]")
    days = months.astype("M8[D]") + np.nan_to_num(day - 1.0).clip(-1, 31).astype("m8[D]")
    valid = (days.astype("M8[M]") == months) & (month >= 1) & (month <= 12)
    valid &= (year % 1 == 0) & (month % 1 == 0) & (day % 1 == 0)
    return pd.DatetimeIndex(days.astype("M8[s]")).where(valid) + seconds(
        clock_of(len(year), *clock)
    )


def clock_of(count: int, *parts: np.ndarray) -> np.ndarray:
    """Seconds from columns of hours, minutes and seconds."""
    elapsed = np.zeros(count)
    for part, size, most in zip(parts, (3600, 60, 1), (24, 59.99, 60), strict=False):
        elapsed += np.where((part >= 0) & (part <= most), size * part.astype(float), np.nan)
    return elapsed
