"""Known inputs that are made from the time axis: the phase of the year, the week or the day."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from cgkn.errors import CGKNError
from cgkn.io.times.axis import DAY, TimeStep, dated

HARMONICS = (1, 2)
_SECONDS = {"year": 365.25 * DAY, "week": 7 * DAY, "day": DAY}
_STEP_SECONDS = {"second": 1, "business day": DAY, "month": _SECONDS["year"] / 12}


def cycle_names(cycles: Sequence[str]) -> tuple[str, ...]:
    return tuple(f"{f} {k} {cycle}" for cycle in cycles for k in HARMONICS for f in ("sin", "cos"))


def rows_in_cycle(cycle: str, step: TimeStep) -> float:
    """A named cycle lasts this many rows, on a time axis of dates."""
    return _SECONDS[cycle] / (step.size * _STEP_SECONDS[step.unit])


def check_cycles(cycles: object, step: TimeStep, time_units: str) -> tuple[str, ...]:
    """Names for a time axis of dates. On one of plain numbers, each cycle is its period."""
    items = cycles.split(",") if isinstance(cycles, str) else np.atleast_1d(cycles).tolist()  # type: ignore[call-overload]
    checked = []
    for cycle in dict.fromkeys(str(item).strip() for item in items):
        if step.unit != "number":
            if cycle not in _SECONDS:
                raise CGKNError(f"There is no cycle {cycle!r}. Choose from {', '.join(_SECONDS)}.")
            rows = rows_in_cycle(cycle, step)
        else:
            cycle = "1" if cycle == time_units.removesuffix("s") else cycle
            rows = np.nan
            with suppress(ValueError):
                rows = float(cycle) / step.size
            if not np.isfinite(rows):
                raise CGKNError(
                    f"The times are plain numbers, so the cycle {cycle!r} means nothing. Give its "
                    "period as a number, or give the data dates."
                )
        if rows < 2:
            raise CGKNError(f"The cycle {cycle!r} is too short for the step {step}. Leave it out.")
        checked.append(cycle)
    return tuple(checked)


def _phase(times: pd.Index, cycle: str) -> np.ndarray:
    """Give how far through its cycle each time is, in turns."""
    if cycle not in _SECONDS:
        return times.to_numpy(float) / float(cycle)
    dates = dated(times)
    of_day = np.asarray(dates.hour + (dates.minute + dates.second / 60) / 60) / 24
    if cycle == "year":
        return np.asarray(dates.month - 1 + (dates.day - 1 + of_day) / dates.days_in_month) / 12
    if cycle == "day":
        return of_day
    weekdays = [time.dayofwk for time in times] if times.dtype == object else dates.day_of_week
    return (np.asarray(weekdays) + of_day) / 7


def cycle_columns(times: pd.Index, cycles: Sequence[str]) -> np.ndarray:
    """The columns that `cycle_names` names: (T, ·)."""
    angles = [2 * np.pi * k * _phase(times, cycle) for cycle in cycles for k in HARMONICS]
    waves = [wave(angle) for angle in angles for wave in (np.sin, np.cos)]
    return np.reshape(waves, (len(waves), len(times))).T
