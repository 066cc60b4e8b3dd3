"""Regular time axes: their step, their gaps, and the times beyond their end."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.errors import CGKNError

# Times may be off their grid by this share of a step, as rounded decimal years are.
JITTER = 0.06
MOST_ROWS_PER_ROW_GIVEN = 20


@dataclass(frozen=True)
class TimeStep:
    """`size` calendar months, seconds, or units of a plain number."""

    unit: str
    size: float

    def __str__(self) -> str:
        if self.unit == "second":
            return str(timedelta(seconds=self.size)).removesuffix(", 0:00:00")
        return f"{self.size:g}" + (" month(s)" if self.unit == "month" else " (a plain number)")

    def matches(self, other: "TimeStep") -> bool:
        return self.unit == other.unit and abs(self.size / other.size - 1) < 0.01


def _dated(times: pd.Index) -> Any:
    return times if isinstance(times, pd.DatetimeIndex) else xr.CFTimeIndex(times.to_numpy())


def _unit(times: pd.Index) -> str:
    if pd.api.types.is_numeric_dtype(times):
        return "number"
    monthly = (np.diff(ordinals(times, "month")) > 0).all()
    return "month" if monthly and np.ptp(np.asarray(_dated(times).day)) <= 3 else "second"


def ordinals(times: pd.Index, unit: str, origin: Any = None) -> np.ndarray:
    """The times as floats that count `unit` from `origin`, by default the first time."""
    origin = times[0] if origin is None else origin
    if unit == "number":
        return times.to_numpy(float) - float(origin)
    dates = _dated(times)
    if unit == "month":
        return np.asarray(12.0 * (dates.year - origin.year) + dates.month - origin.month)
    return np.asarray((dates - origin).total_seconds())


def find_grid(times: pd.Index) -> tuple[TimeStep | None, np.ndarray]:
    """The step, or None for a single time, and each time's row on the regular grid."""
    if times.hasnans:
        raise CGKNError(
            f"Data row {times.isna().argmax() + 1} has no time. Fill it in or remove it."
        )
    if times.has_duplicates:
        raise CGKNError(
            f"Times repeat: {times[times.duplicated()][0]} appears more than once. Keep one row "
            "for each time; if tables are stacked, put each in its own file."
        )
    if len(times) < 2:
        return None, np.zeros(len(times), int)
    unit = _unit(times)
    values = ordinals(times, unit)
    spans = np.diff(values)
    if (spans < 0).any():
        at = int((spans < 0).argmax())
        raise CGKNError(f"Time is not sorted: {times[at + 1]} follows {times[at]}. Sort the rows.")
    typical = np.quantile(spans, 0.25, method="lower")
    typical = spans[np.abs(spans / typical - 1) < 0.25].mean()
    rows = np.concatenate([[0], np.cumsum(np.rint(spans / typical))]).astype(int)
    size = values[-1] / rows[-1]
    # The first step that is no whole multiple says most; failing that, the worst drift.
    uneven = (np.abs(spans / typical - np.diff(rows)) > 2 * JITTER) | (np.diff(rows) == 0)
    drift = np.abs(values / size - rows)[1:]
    if uneven.any() or drift.max() > 2 * JITTER or (np.diff(rows) == 1).mean() < 0.5:
        at = int(uneven.argmax() if uneven.any() else drift.argmax())
        raise CGKNError(
            f"Time is irregular: the usual step is {TimeStep(unit, typical)}, but {times[at]} is "
            f"followed by {times[at + 1]}. Resample the data to one regular step."
        )
    if rows[-1] > max(MOST_ROWS_PER_ROW_GIVEN * len(times), 100_000):
        at = int(spans.argmax())
        raise CGKNError(
            f"The gap from {times[at]} to {times[at + 1]} dwarfs the record. Check those times, "
            "or split the file there."
        )
    return TimeStep(unit, float(f"{size:.12g}")), rows


def times_at(known: pd.Index, step: TimeStep, offsets: np.ndarray) -> pd.Index:
    """The times that lie `offsets` steps after the last of the `known` times."""
    last = known[-1]
    if step.unit == "number":
        whole = pd.api.types.is_integer_dtype(known) and step.size % 1 == 0
        return pd.Index(last + offsets * (int(step.size) if whole else step.size))
    if step.unit == "second":
        return pd.Index([last + timedelta(seconds=k * step.size) for k in offsets.tolist()])
    dates = _dated(known)
    day = 31 if np.all(dates.day == dates.days_in_month) else last.day
    months = 12 * last.year + last.month - 1 + offsets * int(step.size)
    firsts = pd.Index(
        [last.replace(year=m // 12, month=m % 12 + 1, day=1) for m in months.tolist()]
    )
    lengths = _dated(firsts).days_in_month if len(firsts) else []
    return pd.Index([t.replace(day=min(day, int(n))) for t, n in zip(firsts, lengths, strict=True)])


def join_on_time(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """One table on one regular axis, with NaN wherever no table has a value."""
    grids = [find_grid(table.index) for table in tables]
    steps = [step for step, _ in grids if step is not None]
    if len(tables) == 1 and grids[0][1][-1] == len(tables[0]) - 1:
        return tables[0]
    calendars = {
        getattr(t.index[0], "calendar", isinstance(t.index, pd.DatetimeIndex)) for t in tables
    }
    if not steps or len(calendars) > 1 or not all(step.matches(steps[0]) for step in steps):
        raise CGKNError(
            f"The files differ in time step or calendar (steps: {'; '.join(map(str, steps))})."
            " Resample them to one time axis."
        )
    step, origin = steps[0], min(table.index[0] for table in tables)
    placed, known = [], []
    for table, (_, rows) in zip(tables, grids, strict=True):
        shift = ordinals(table.index[:1], step.unit, origin)[0] / step.size
        if abs(shift - round(shift)) > 2 * JITTER or shift > 10**7:
            raise CGKNError(
                f"The time {table.index[0]} of one file is not on the axis that begins at {origin} "
                "in another. Resample them to one time axis."
            )
        placed.append(table.set_axis(rows + round(shift)))
        known.append(pd.Series(table.index, placed[-1].index))
    times = pd.concat(known)
    times = times[~times.index.duplicated()].sort_index()
    lacking = np.setdiff1d(np.arange(times.index[-1]), times.index)
    if len(lacking):
        filled = times_at(pd.Index(times), step, lacking - times.index[-1])
        times = pd.concat([times, pd.Series(filled, lacking)]).sort_index()

    columns: dict[str, pd.Series] = {}
    for table in placed:
        for name, column in table.reindex(times.index).items():
            earlier = columns.get(name, column)
            clash = (earlier != column) & earlier.notna() & column.notna()
            if clash.any():
                raise CGKNError(
                    f"Two files give different values of {name!r} at {times[clash.idxmax()]}. "
                    "Rename the column in one of them."
                )
            columns[name] = earlier.fillna(column)
    return pd.DataFrame(columns).set_axis(pd.Index(times))
