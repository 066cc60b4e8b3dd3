"""Regular time axes: their step, their gaps, and the times beyond their end."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.errors import CGKNError

# Times may be off their grid by this share of a step, as rounded decimal years are.
JITTER = 0.06
MOST_ROWS_PER_ROW_GIVEN = 20
LONGEST_GAP = 100_000
DAY = 86_400
YEAR = 365.25 * DAY
# Three times are enough to tell the last day of each month from, say, the 28th.
REMEMBERED_TIMES = 3
UNITS = ("number", "second", "business day", "month")
_PARTIAL_DATE = re.compile(
    r"(\d{4})(?:[-/]?(\d\d?)(?:[-/]?(\d\d?)(?:[ T]?(\d\d?)(?::?(\d\d)(?::?(\d\d)[.\d]*)?)?)?)?)?"
)


class OffTheSteps(CGKNError):
    """Some times do not lie whole steps apart."""


@dataclass(frozen=True)
class TimeStep:
    """`size` calendar months, business days, seconds, or units of a plain number."""

    unit: str
    size: float

    def __post_init__(self) -> None:
        if self.unit not in UNITS or not 0 < self.size < np.inf:
            raise ValueError(f"{self.size!r} {self.unit!r} is no time step")

    def __str__(self) -> str:
        if self.unit == "second":
            return str(timedelta(seconds=self.size)).removesuffix(", 0:00:00")
        return f"{self.size:g}" + (
            " (a plain number)" if self.unit == "number" else f" {self.unit}(s)"
        )

    @property
    def seconds(self) -> float | None:
        """A step lasts about this long, unless it is a plain number."""
        length = {"second": 1, "business day": DAY * 7 / 5, "month": YEAR / 12}.get(self.unit)
        return length and length * self.size

    def matches(self, other: "TimeStep") -> bool:
        return self.unit == other.unit and abs(self.size / other.size - 1) < 0.01


def dated(times: pd.Index) -> Any:
    return times if isinstance(times, pd.DatetimeIndex) else xr.CFTimeIndex(times.to_numpy())


def _is_monthly(times: pd.Index) -> bool:
    def monthly(part: pd.Index) -> bool:
        apart = (np.diff(ordinals(part, "month")) > 0).all()
        return bool(apart and np.ptp(np.asarray(dated(part).day)) <= 3)

    return monthly(times[:3]) and monthly(times)


def _unit(times: pd.Index) -> str:
    """Days count as business days if a whole fortnight passes without a weekend row."""
    if pd.api.types.is_numeric_dtype(times):
        return "number"
    if _is_monthly(times):
        return "month"
    if isinstance(times, pd.DatetimeIndex) and times[1] - times[0] >= timedelta(days=1):
        days = np.diff(ordinals(times, "second")) / DAY
        daily = (days % 1 == 0).all() and np.median(days) == 1 and days.sum() >= 14
        if daily and (times.day_of_week < 5).all():
            return "business day"
    return "second"


def ordinals(times: pd.Index, unit: str, origin: Any = None) -> np.ndarray:
    """The times as floats that count `unit` from `origin`, by default the first time."""
    origin = times[0] if origin is None else origin
    if unit == "number":
        return times.to_numpy(float) - float(origin)
    dates = dated(times)
    if unit == "month":
        return np.asarray(12.0 * (dates.year - origin.year) + dates.month - origin.month)
    if unit == "business day":
        days = dates.to_numpy().astype("M8[D]")
        return np.busday_count(origin.to_datetime64().astype("M8[D]"), days).astype(float)
    return np.asarray((dates - origin).total_seconds())


def check_order(times: pd.Index) -> None:
    if times.hasnans:
        raise CGKNError(
            f"Data row {times.isna().argmax() + 1} has no time. Fill it in or remove it."
        )
    if times.dtype.kind == "f" and np.isinf(times).any():
        raise CGKNError("A time is infinite. Mend or remove that row.")
    if times.is_monotonic_increasing and times.is_unique:
        return
    if times.has_duplicates:
        raise CGKNError(
            f"Times repeat: {times[times.duplicated()][0]} appears more than once. Keep one row "
            "for each time. If tables are stacked, put each in its own file; if a column tells "
            "runs apart, name it with --runs."
        )
    at = int((times[1:] < times[:-1]).argmax())
    raise CGKNError(f"Time is not sorted: {times[at + 1]} follows {times[at]}. Sort the rows.")


def is_regular(times: pd.Index) -> bool:
    try:
        find_grid(times)
    except CGKNError:
        return False
    return True


def _rows_at_step(times: pd.Index, step: TimeStep) -> np.ndarray | None:
    """Each time's row, if they all lie whole steps apart."""
    if pd.api.types.is_numeric_dtype(times) != (step.unit == "number"):
        return None
    if step.unit == "month" and not _is_monthly(times):
        return None
    if step.unit == "business day" and not (
        isinstance(times, pd.DatetimeIndex) and (times.day_of_week < 5).all()
    ):
        return None
    spans = np.diff(ordinals(times, step.unit)) / step.size
    steps = np.rint(spans)
    # A step that was measured from rounded times is itself a little off.
    off = np.abs(spans - steps) > 2 * JITTER + 1e-4 * steps * (step.unit == "number")
    if (
        off.any()
        or (steps < 1).any()
        or abs(spans.sum() - steps.sum()) > 2 * JITTER + steps.sum() / 100
    ):
        return None
    return np.concatenate([[0], np.cumsum(steps)]).astype(int)


def find_grid(times: pd.Index, step: TimeStep | None = None) -> tuple[TimeStep | None, np.ndarray]:
    """The step, or None for a single time, and each time's row on the regular grid.

    With a `step`, the times need only lie on that grid.
    """
    check_order(times)
    if step is None:
        step, rows = _own_grid(times)
    elif (found := _rows_at_step(times, step)) is not None:
        rows = found
    else:
        raise OffTheSteps(
            f"The data's time step is {_own_grid(times)[0] or 'of another kind'}, which is no "
            f"multiple of the step {step} that is needed here. Resample the data to that step."
        )
    if len(rows) and rows[-1] > max(MOST_ROWS_PER_ROW_GIVEN * len(times), LONGEST_GAP):
        at = int(np.diff(rows).argmax())
        raise CGKNError(
            f"The gap from {times[at]} to {times[at + 1]} dwarfs the record. Check those times, "
            "or split the file there."
        )
    return step, rows


def _own_grid(times: pd.Index) -> tuple[TimeStep | None, np.ndarray]:
    if len(times) < 2:
        return None, np.zeros(len(times), int)
    unit = _unit(times)
    values = ordinals(times, unit)
    spans = np.diff(values)
    typical = np.quantile(spans, 0.25, method="lower")
    typical = spans[np.abs(spans / typical - 1) < 0.25].mean()
    rows = np.concatenate([[0], np.cumsum(np.rint(spans / typical))]).astype(int)
    size = values[-1] / rows[-1]
    # The first step that is no whole multiple says most; failing that, the worst drift.
    uneven = (np.abs(spans / typical - np.diff(rows)) > 2 * JITTER) | (np.diff(rows) == 0)
    drift = np.abs(values / size - rows)[1:]
    if uneven.any() or drift.max() > 2 * JITTER or (np.diff(rows) == 1).mean() < 0.25:
        at = int(uneven.argmax() if uneven.any() else drift.argmax())
        raise OffTheSteps(
            f"Time is irregular: the usual step is {TimeStep(unit, typical)}, but {times[at]} is "
            f"followed by {times[at + 1]}. Resample the data, or give fit a step."
        )
    return TimeStep(unit, float(f"{size:.12g}")), rows


def times_at(known: pd.Index, step: TimeStep, offsets: np.ndarray) -> pd.Index:
    """The times that lie `offsets` steps after the last of the `known` times."""
    last = known[-1]
    if step.unit == "number":
        whole = pd.api.types.is_integer_dtype(known) and step.size % 1 == 0
        return pd.Index(last + offsets * (int(step.size) if whole else step.size))
    if step.unit == "business day":
        day = last.to_datetime64().astype("M8[D]")
        return last + pd.TimedeltaIndex(np.busday_offset(day, offsets * int(step.size)) - day)
    if step.unit == "second" and isinstance(known, pd.DatetimeIndex):
        return last + pd.TimedeltaIndex(np.round(offsets * step.size * 1e6).astype("m8[us]"))
    if step.unit == "second":
        return pd.Index([last + timedelta(seconds=k * step.size) for k in offsets.tolist()])
    dates = dated(known)
    day = 31 if np.all(dates.day == dates.days_in_month) else last.day
    months = 12 * last.year + last.month - 1 + offsets * int(step.size)
    firsts = pd.Index(
        [last.replace(year=m // 12, month=m % 12 + 1, day=1) for m in months.tolist()]
    )
    lengths = dated(firsts).days_in_month if len(firsts) else []
    return pd.Index([t.replace(day=min(day, int(n))) for t, n in zip(firsts, lengths, strict=True)])


def nearest_rows(times: pd.Index, known: pd.Index, step: TimeStep) -> np.ndarray:
    """Give how many steps after the last `known` time any `times` lie, to the nearest.

    With a step of months, a time belongs to its calendar month.
    """
    try:
        if pd.api.types.is_numeric_dtype(times) != (step.unit == "number"):
            raise TypeError
        return np.floor(ordinals(times, step.unit, known[-1]) / step.size + 0.5).astype(int)
    except TypeError:
        raise CGKNError(
            f"The time {times[0]} is of another kind than those of training, such as {known[-1]}. "
            "Give it in the same form and calendar."
        ) from None


def grid_rows(times: pd.Index, known: pd.Index, step: TimeStep) -> tuple[np.ndarray, np.ndarray]:
    """Give the nearest rows, and which `times` lie on the grid. They may repeat, in any order."""
    rows = nearest_rows(times, known, step)
    every = times.append(known[-1:])
    distinct = every.unique().sort_values()
    if (counted := _rows_at_step(distinct, step)) is not None:
        # Counted from each time to the next, a slight error in the step does not add up.
        rows = counted[distinct.get_indexer(every)]
        return rows[:-1] - rows[-1], np.ones(len(times), bool)
    if step.unit == "month":
        return rows, np.abs(np.asarray(dated(times).day) - known[-1].day) <= 3
    if step.unit == "business day":
        return rows, np.asarray(dated(times).day_of_week) < 5
    return rows, np.abs(ordinals(times, step.unit, known[-1]) / step.size - rows) <= 2 * JITTER


def _within_dates(times: pd.Index, start: str | None, end: str | None) -> np.ndarray:
    """A date counts to its own precision, so the end 2006 includes all of that year."""
    inside = np.ones(len(times), bool)
    for limit, sign in ((start, 1), (end, -1)):
        if limit is None:
            continue
        if not (match := _PARTIAL_DATE.fullmatch(limit)):
            raise ValueError(limit)
        parts = [int(part) for part in match.groups() if part is not None]
        dates = dated(times)
        own = np.zeros(len(times), np.int64)
        bound = 0
        for name, part in zip(
            ("year", "month", "day", "hour", "minute", "second"), parts, strict=False
        ):
            own, bound = 100 * own + np.asarray(getattr(dates, name)), 100 * bound + part
        inside &= sign * (own - bound) >= 0
    return inside


def least_gap(spans: Iterable[tuple[int, int]]) -> float:
    """Each span is a first and a last row. The gap is 0 if two share an end, and less if more."""
    gaps = (after[0] - before[1] for before, after in pairwise(sorted(spans)))
    return min(gaps, default=np.inf)


def rows_within(times: pd.Index, start: str | None, end: str | None) -> slice | np.ndarray:
    """The rows from `start` to `end`, in whatever order the times come."""
    if start is None and end is None:
        return slice(None)
    try:
        if pd.api.types.is_numeric_dtype(times):
            inside = (times >= float(start or "-inf")) & (times <= float(end or "inf"))
        else:
            inside = _within_dates(times, start, end)
    except ValueError:
        raise CGKNError(
            f"--start and --end must be spelt like the times, such as {times[0]}, or shorter."
        ) from None
    rows = np.flatnonzero(inside)
    return slice(rows[0], rows[-1] + 1) if len(rows) and np.ptp(rows) < len(rows) else rows
