"""An observation's own time is placed among a model's time steps.

Steps of whole days or months, and those with time bounds, are *periods*: an observation belongs to
the one that it lies in. Other steps are instants, and it belongs to the next of those.
"""

import logging
from functools import partial

import cftime
import numpy as np
import pandas as pd

from cgkn.errors import CGKNError
from cgkn.io.times.axis import DAY, JITTER, TimeStep, dated, nearest_rows, ordinals
from cgkn.io.times.leaps import AGREEING, FEWEST_SKIPPED

# Rounding moves a time by less than this share of a step.
ROUNDING = 0.01
# A stray row is one in so many at most, and this many times as far off as the others span.
MOST_FOR_A_STRAY, FAR_SPANS = 10, 3
_log = logging.getLogger("cgkn")


def _time_of_day(times: pd.Index) -> np.ndarray:
    dates = dated(times)
    return np.asarray(3600.0 * dates.hour + 60 * dates.minute + dates.second)


def _months_elapsed(times: pd.Index, known: pd.Index, size: float) -> np.ndarray:
    """A stamp on the first of a month begins its period, one on the last ends it, and any other
    lies in its middle."""
    last = dated(known[-1:])
    before = (
        0 if last.day[0] == 1 else size - 1 if last.day[0] == last.days_in_month[0] else size // 2
    )
    within = (np.asarray(dated(times).day) - 1 + _time_of_day(times) / DAY) / 31
    return np.asarray(ordinals(times, "month", known[-1]) + before + within)


def in_calendar_of(times: pd.Index, known: pd.Index) -> pd.Index:
    """Give the same dates in the model's calendar. A day that it lacks becomes the month's last."""
    have, want = (getattr(own[0], "calendar", None) for own in (times, known))
    if have == want or any(map(pd.api.types.is_numeric_dtype, (times, known))):
        return times
    _log.warning("The dates are taken into the model's calendar, %s.", want or "the usual one")
    make = partial(cftime.datetime, calendar=want) if want else pd.Timestamp
    numbers, distinct = pd.factorize(times)
    firsts = pd.Index([make(t.year, t.month, 1, t.hour, t.minute, t.second) for t in distinct])
    days = np.minimum(dated(distinct).day, dated(firsts).days_in_month)
    return pd.Index([t.replace(day=int(day)) for t, day in zip(firsts, days, strict=True)])[numbers]


def rows_and_offsets(
    times: pd.Index, known: pd.Index, step: TimeStep, stamp: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Give each time's row, counted from the last `known` time, and how many steps after that row
    it lies. Periods with bounds are known by their starts, and have their `stamp` in them."""
    times = in_calendar_of(times, known)
    nearest = nearest_rows(times, known, step)
    if step.unit == "business day":
        return nearest, _time_of_day(times) / DAY
    elapsed = ordinals(times, step.unit, known[-1])
    of_days = step.unit == "second" and step.size % DAY == 0
    if step.unit == "month":
        elapsed = _months_elapsed(times, known, step.size)
    elif of_days and stamp is None:
        elapsed = elapsed + _time_of_day(known[-1:])
    elapsed = np.round(elapsed / step.size, 9)
    if step.unit != "month" and stamp == 1:
        rows = np.ceil(elapsed) - 1
    elif step.unit == "month" or of_days or stamp is not None:
        rows = np.floor(elapsed)
    else:
        elapsed = np.where(np.abs(elapsed - nearest) < ROUNDING, nearest, elapsed)
        rows = np.ceil(elapsed - JITTER)
    return rows.astype(int), elapsed - rows


def strays(rows: np.ndarray) -> np.ndarray:
    """Mark any few at either end that lie far from all the others, as a wrong year does."""
    distinct, found = np.unique(rows), np.zeros(len(rows), bool)
    few = min(AGREEING - 1, len(distinct) // MOST_FOR_A_STRAY)
    if few:
        core = distinct[few:-few]
        far = max(FEWEST_SKIPPED, np.ptp(core) * FAR_SPANS)
        found = (rows < core[0] - far) | (rows > core[-1] + far)
    return found


def durations_in_steps(column: pd.Series, units: str, step: TimeStep) -> np.ndarray:
    """Read durations such as 7D, or numbers in those `units`. None is shorter than a step."""
    numbers = column if column.dtype.kind == "m" else pd.to_numeric(column, errors="coerce")
    are_numbers = column.dtype.kind != "m" and numbers.notna().sum() == column.notna().sum()
    try:
        if are_numbers and not (step.seconds and units):
            if step.seconds and numbers.notna().any():
                _log.warning("The durations have no units, and are taken as steps of %s.", step)
            steps = numbers / (1 if step.seconds else step.size)
        else:
            spans = pd.to_timedelta(numbers, units) if are_numbers else pd.to_timedelta(column)
            steps = spans.dt.total_seconds() / (step.seconds or (step.size * np.nan))
            if steps.isna().sum() > column.isna().sum():
                raise ValueError("the model's times are plain numbers")
    except (TypeError, ValueError) as error:
        raise CGKNError(
            f"The column duration cannot be read ({error}). Spell each as 7D or 6h, or as a number."
        ) from None
    found = np.nan_to_num(steps.to_numpy(float), posinf=-1)
    if (found < 0).any():
        raise CGKNError("A duration must be finite and not negative. Mend that column.")
    # Months differ in length, and a step that was measured is a little off.
    whole = np.abs(found - found.round()) < (0.1 if step.unit == "month" else ROUNDING)
    return np.where(whole, found.round(), found).clip(min=1)
