"""The columns of a table that hold its time are found here, and put together."""

import logging
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime
from typing import Any

import cftime
import numpy as np
import pandas as pd

from cgkn.errors import CGKNError
from cgkn.io.grids.cf import calendar_name
from cgkn.io.options import ReadOptions
from cgkn.io.times import dates
from cgkn.io.times.axis import DAY, TimeStep, is_regular
from cgkn.io.times.dates import Stamps

_YEAR, _MONTH = {"year", "yr", "yyyy", "yy"}, {"month", "mon", "mo", "mm", "mth"}
_DAY = {"day", "dy", "dd"}
_DAY_OF_YEAR = {"doy", "dayofyear", "yearday", "yday", "jday", "julianday", "ddd"}
_CLOCK_PARTS = (
    {"hour", "hr", "hh", "hhmm", "hrmn"},
    {"minute", "min", "mn", "mm", "mi"},
    {"second", "sec", "ss"},
)
_STAMP = re.compile(
    r"(start|end|valid|obs|local|utc)?(datetime|timestamp|date|time|timeofday)"
    r"(start|begin|end|utc|gmt|local|lst|s)?"
)
_ZONE_NAME = re.compile(r"tz(cd|code|name)?|(time)?zone|(utc|gmt|tz)offset")
_COARSE = ("year", "yr", "month", "day")
_FIRST_COLUMN_TIMES = ("t", "step", "index", "", "Unnamed: 0")
_log = logging.getLogger("cgkn")


def _word(name: object) -> str:
    """A column's name without case, units or punctuation: "Time (s)" is "time"."""
    return re.sub(r"\s*[\[(].*|[ _/.#-]", "", str(name).strip().lower())


def is_clock_name(name: str) -> bool:
    """Say whether a column of this name tells the time, and so is no variable to estimate."""
    return _word(name) in _COARSE or _STAMP.fullmatch(_word(name)) is not None


def is_time_name(name: str) -> bool:
    return name == "t" or is_clock_name(name) or _word(name) in _YEAR


def is_marked_as_time(attrs: Mapping[Any, Any]) -> bool:
    return attrs.get("axis") == "T" or attrs.get("standard_name") == "time"


def _first(column: pd.Series) -> Any:
    return column.iloc[int(column.notna().argmax())]


def _is_number(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column)


def _is_dated(column: pd.Series) -> bool:
    first = _first(column)
    if not _is_number(column):
        return isinstance(first, date | cftime.datetime | pd.Period) or dates.is_date(str(first))
    named = is_clock_name(str(column.name))
    plausible = named or (first > 1e7 and column.iloc[0] != column.iloc[-1])
    return bool(plausible) and dates.from_compact(column.to_numpy(float)) is not None


def _is_clock(column: pd.Series) -> bool:
    timed = pd.api.types.is_timedelta64_dtype(column)
    return timed or (not _is_number(column) and dates.is_clock(str(_first(column))))


def _chain(words: list[str], spellings: tuple[set[str], ...], taken: list[int]) -> list[int]:
    """The columns that go by each of the spellings in turn, as far as there are any."""
    found: list[int] = []
    for names in spellings:
        matches = [i for i, word in enumerate(words) if word in names and i not in taken + found]
        if not matches:
            break
        found.append(matches[0])
    return found


def _finer_columns(table: pd.DataFrame, words: list[str], taken: list[int]) -> list[int]:
    """The columns that add a time of day and a zone to the days in the `taken` ones.

    A column that is not named as the time counts only if it tells repeated days apart.
    """
    columns = [table.iloc[:, i] for i in range(len(words))]
    others = [i for i in range(len(words)) if i not in taken]
    first = _first(columns[taken[0]])
    # A numbered zone may be that of a building.
    zones = [i for i in others if _ZONE_NAME.fullmatch(words[i])]
    zones = [i for i in zones if words[i] != "zone" or not _is_number(columns[i])][:1]
    if ":" in str(first) and not isinstance(first, datetime) and "00:00" not in str(first):
        return zones
    repeated = table.iloc[:5000, taken].duplicated().any()
    has_clock = ":" in str(first)
    named = [i for i in others if _STAMP.fullmatch(words[i]) or words[i].upper() in dates.ZONES]
    clocks = [i for i in (*named, *others) if _is_clock(columns[i]) and (repeated or i in named)]
    parts = [i for i in _chain(words, _CLOCK_PARTS, taken) if _is_number(columns[i])]
    hhmm = [i for i in named if _is_number(columns[i]) and columns[i].between(0, 2400).all()]
    finer = clocks[:1] or parts or (hhmm[:1] if repeated else [])
    if has_clock and not repeated:
        return zones
    return finer + zones


def _leading_numbers(table: pd.DataFrame, options: ReadOptions) -> list[int]:
    """Find the fewest first columns of a table without names that make a regular axis of dates."""
    if table.columns[0] != "column1" or not _is_number(table.iloc[:, 0]):
        return []
    if not table.iloc[:, 0].between(1500, 2260).all():
        return []
    for count in range(2, min(6, table.shape[1])):
        with suppress(CGKNError):
            columns = [table.iloc[:, i] for i in range(count)]
            if is_regular(assemble(columns, replace(options, found={}), None)):
                _log.warning("The first %d columns are taken as the time (see --time).", count)
                return [*range(count)]
    return []


def time_columns(table: pd.DataFrame, options: ReadOptions, base: int | None = None) -> list[int]:
    """The positions of the columns that hold the time, coarsest first. `base` may fix the first."""
    names = [str(name) for name in table.columns]
    if options.time is not None:
        wanted = [options.time] if options.time in names else options.time.split(",")
        if not {*wanted} <= {*names}:
            raise CGKNError(f"--time {options.time} is not among the columns: {', '.join(names)}.")
        return [names.index(name) for name in wanted]

    usual = (options.usual("time") or "").split("\n")
    if options.usual("time") and {*usual} <= {*names} and base in (None, names.index(usual[0])):
        return [names.index(name) for name in usual]

    words = [_word(name) for name in names]
    if base is not None:
        finer = _is_dated(table.iloc[:, base]) and table.iloc[:, base].duplicated().any()
        return [base, *(_finer_columns(table, words, [base]) if finer else [])]
    by_rank = sorted(range(len(names)), key=lambda i: i > 0 and not is_clock_name(names[i]))
    dated = next(([i] for i in by_rank if _is_dated(table.iloc[:, i])), [])
    day = _chain(words, (_YEAR, _MONTH, _DAY), [])
    if len(day) < 3 and len(by_day := _chain(words, (_YEAR, _DAY_OF_YEAR | _DAY), [])) == 2:
        day = by_day
    elif len(day) == 2 and not dated:
        return day
    if len(day) > 1 and not (dated and (dated == [0] or is_clock_name(names[dated[0]]))):
        return day + _finer_columns(table, words, day)
    if dated:
        return dated + _finer_columns(table, words, dated)

    whole = [i for i, word in enumerate(words) if _STAMP.fullmatch(word)]
    whole += [words.index(word) for word in _COARSE if word in words]
    if names[0] in _FIRST_COLUMN_TIMES:
        whole.append(0)
    elif "t" in names and table.iloc[:, names.index("t")].is_monotonic_increasing:
        whole.append(names.index("t"))
    return whole[:1] or _leading_numbers(table, options)


def _plain_numbers(values: np.ndarray) -> pd.Index:
    whole = values.dtype == np.float64 and (values % 1 == 0).all() and np.abs(values).max() < 2**53
    return pd.Index(values.astype(np.int64) if whole else values)


def _in_calendar(parts: list[pd.Series], calendar: str) -> pd.Index:
    times, calendar = [], calendar_name(calendar)
    for row, (year, month, *rest) in enumerate(zip(*parts, strict=True)):
        try:
            numbers = (int(part) for part in (year, month, *(rest or [1])))
            times.append(cftime.datetime(*numbers, calendar=calendar))  # type: ignore
        except (ValueError, TypeError) as error:
            raise dates.unreadable(parts[0], row, f"Mend it or --calendar ({error})") from None
    return pd.Index(times, dtype=object)


def _of_one_column(column: pd.Series, options: ReadOptions) -> Stamps | pd.Index:
    """Dates as `Stamps`, and any other times as they are."""
    if column.hasnans:
        raise dates.unreadable(column, int(column.isna().argmax()))
    if isinstance(column.dtype, pd.PeriodDtype):
        return Stamps(pd.PeriodIndex(column).to_timestamp())
    if pd.api.types.is_timedelta64_dtype(column):
        return pd.Index(column.dt.total_seconds())
    if pd.api.types.is_datetime64_any_dtype(column):
        return dates.of_datetimes(pd.DatetimeIndex(column))
    if _is_number(column) and options.expected.plain_times:
        return _plain_numbers(np.asarray(column))
    if _is_number(column) and dates.stated_spelling(f"{column.iloc[0]:.0f}", options):
        return dates.from_text(column.astype(np.int64), options)
    if _is_number(column):
        compact = dates.from_compact(column.to_numpy(float))
        return _plain_numbers(np.asarray(column)) if compact is None else Stamps(compact)
    if isinstance(column.iloc[0], cftime.datetime):
        return pd.Index(column)
    if _is_clock(column) and not _is_dated(column):
        return pd.Index(dates.by_distinct(dates.clock_seconds, column)[:, 0])
    if options.calendar:
        pattern = r"^(\d{4})-(\d\d?)(?:-(\d\d?))?(?:[ T](\d+):(\d+)(?::(\d+))?)?$"
        parts = (
            column.astype(str).str.extract(pattern).astype(float).fillna({2: 1, 3: 0, 4: 0, 5: 0})
        )
        return _in_calendar([parts[i] for i in parts], options.calendar)
    return dates.from_text(column, options)


def _full_years(years: np.ndarray) -> np.ndarray:
    """Two-digit years end at the present at most."""
    return years + np.where(years + 2000 > datetime.now().year + 1, 1900, 2000) * (years < 100)


def _of_year_and_day(
    columns: list[pd.Series], options: ReadOptions
) -> tuple[Stamps, list[pd.Series]]:
    """The days, from a year and then a month or a day of the year. Also give the columns left."""
    year, second, *rest = columns
    if not _is_number(second):
        numbers = {name: i + 1 for i, name in enumerate(dates.MONTH_NAMES)}
        second = second.astype(str).str.lower().str[:3].map(numbers)
    years = _full_years(year.to_numpy(float))
    values = second.to_numpy(float)
    has_day = bool(rest) and _is_number(rest[0]) and _word(rest[0].name) not in _CLOCK_PARTS[0]
    unnamed = _word(second.name) not in _MONTH
    no_month = np.fmax.reduce(values) > 12 or (has_day and rest[0].min() == 0)
    if _word(second.name) in _DAY_OF_YEAR | _DAY or (
        unnamed and options.decide("day_of_year", no_month)
    ):
        elapsed = np.where((values >= 1) & (values < 367), DAY * (values - 1), np.nan)
        return Stamps(dates.from_parts(years, np.ones(len(years))) + dates.seconds(elapsed)), rest
    day = [rest.pop(0).to_numpy(float)] if has_day else []
    return Stamps(dates.from_parts(years, values, *day)), rest


def _in_zone(local: pd.DatetimeIndex, zones: pd.Series) -> Stamps:
    """A zone column holds hours, abbreviations, offsets, or one name such as Europe/Berlin."""
    if _is_number(zones):
        return Stamps(local, 3600 * zones.to_numpy(float))
    offset = dates.by_distinct(dates.zone_seconds, zones)
    if not np.isnan(offset).any():
        return Stamps(local, offset)
    try:
        (name,) = zones.unique()
        return dates.of_datetimes(local.tz_localize(name, ambiguous="infer"))
    except Exception:  # pandas 2 raises pytz's own errors.
        _log.warning("The zones in column %r are not known, and are left out.", zones.name)
        return Stamps(local)


def assemble(columns: list[pd.Series], options: ReadOptions, step: TimeStep | None) -> pd.Index:
    """Times from their columns, coarsest first: as numbers, NumPy dates or cftime dates."""
    first, *rest = columns
    if rest and _is_number(first) and not _is_dated(first.rename("date")):
        if options.calendar:
            return _in_calendar(columns, options.calendar)
        stamps, rest = _of_year_and_day(columns, options)
    elif rest and options.calendar:
        return assemble([first.astype(str) + " " + rest[0].astype(str)], options, step)
    elif isinstance(found := _of_one_column(first, options), Stamps):
        stamps = found
    else:
        return found

    zoned = rest and (
        _ZONE_NAME.fullmatch(_word(rest[-1].name))
        or not (_is_number(rest[-1]) or _is_clock(rest[-1]))
    )
    zones = rest.pop() if zoned else None
    if rest and pd.api.types.is_timedelta64_dtype(rest[0]):
        stamps = Stamps(stamps.local + pd.TimedeltaIndex(rest[0]))
    elif rest and not _is_number(rest[0]):
        stamps = dates.with_clock(stamps.local, rest[0])
    elif rest:
        parts = [column.to_numpy(float) for column in rest]
        if len(parts) == 1 and options.decide("hhmm", 100 <= np.fmax.reduce(parts[0]) <= 2400):
            parts = [*np.divmod(parts[0], 100)]
        elapsed = dates.clock_of(len(first), *parts)
        stamps = Stamps(stamps.local + dates.seconds(elapsed))
    if stamps.local.hasnans:
        row = int(stamps.local.isna().argmax())
        spelt = pd.Series(" ".join(str(c.iloc[row]) for c in columns), first.index[[row]])
        raise dates.unreadable(spelt, 0, "Mend it, or name the columns with --time")
    # Stamps that name their own zone are not in the station's.
    in_utc = any(
        re.search(r"(?i:utc|gmt)(?![-+]\d)", str(c.name)) for c in columns if c is not zones
    )
    if zones is not None and stamps.offset is None and not in_utc:
        stamps = _in_zone(stamps.local, zones)
    return stamps.settled(step)
