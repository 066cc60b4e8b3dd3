"""A data set's own time axis, so that a result can be put back on it.

Within the library a time is called "time", and a period is known by its start. A data set may call
it otherwise, and stamp each period in its middle or at its end.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.io.times.axis import TimeStep, dated, times_at


class Periods(NamedTuple):
    """Each period has a start, a stamp and an end. Any bounds have a `name` and a `side` axis."""

    starts: pd.Index
    stamps: pd.Index
    ends: pd.Index
    name: str
    side: str
    is_coordinate: bool

    @property
    def position(self) -> float:
        """The stamps typically lie here, from 0 at the start to 1 at the end."""
        offsets, lengths = (
            np.asarray(t) - np.asarray(self.starts) for t in (self.stamps, self.ends)
        )
        shares = [
            offset / length
            for offset, length in zip(offsets[:99], lengths[:99], strict=True)
            if length
        ]
        return float(np.median(shares)) if shares else 0.0

    def at(self, starts: pd.Index, step: TimeStep) -> tuple[np.ndarray, np.ndarray]:
        """The stamps and ends of consecutive periods, which need not be among these."""
        known = self.starts.get_indexer(starts)
        stamps, ends = np.asarray(self.stamps)[known], np.asarray(self.ends)[known]
        if (new := known < 0).any():
            begins = np.asarray(starts)
            following = np.asarray(starts[1:].append(times_at(starts, step, np.ones(1, int))))
            offsets = np.asarray(self.stamps) - np.asarray(self.starts)
            steady = (offsets == offsets[0]).all() and self.position < 1
            guessed = begins + (offsets[0] if steady else self.position * (following - begins))
            stamps, ends = np.where(new, guessed, stamps), np.where(new, following, ends)
        return stamps, ends


def starts_of(stamps: pd.Index, position: float, step: TimeStep) -> pd.Index:
    """Give those of periods without bounds, whose stamps lie at that `position` in them."""
    if step.unit == "number":
        return stamps - position * step.size
    if step.unit != "month":
        return stamps - pd.Timedelta(seconds=position * (step.seconds or 0)).to_pytimedelta()
    # Half a month on from a period's start, any day lies safely in its first month.
    back = pd.Timedelta(days=round((position * step.size - 0.5) * 30.4)).to_pytimedelta()
    first = [
        time.replace(day=1, hour=0, minute=0, second=0, microsecond=0)
        for time in dated(stamps) - back
    ]
    return pd.Index(first, dtype=stamps.dtype)


@dataclass(frozen=True)
class TimeAxis:
    name: str = "time"
    periods: Periods | None = None

    @classmethod
    def joined(cls, axes: Sequence["TimeAxis"]) -> "TimeAxis":
        name = next((axis.name for axis in axes if axis.name != "time"), "time")
        each = [axis.periods for axis in axes if axis.periods is not None]
        if not each:
            return cls(name)
        triples = ((own.starts, own.stamps, own.ends) for own in each)
        starts, stamps, ends = (first.append(rest) for first, *rest in zip(*triples, strict=True))
        new = ~starts.duplicated()
        return cls(name, each[0]._replace(starts=starts[new], stamps=stamps[new], ends=ends[new]))

    def restored(
        self, data: xr.Dataset, step: TimeStep | None, as_given: bool = False
    ) -> xr.Dataset:
        """Under another name, "time" stays as a second coordinate. Any bounds become a coordinate
        too or, if wanted `as_given`, whatever they were."""
        if (periods := self.periods) is not None and step is not None and data.sizes["time"]:
            starts = data.indexes["time"]
            stamps, ends = periods.at(starts, step)
            data = data.assign_coords(time=("time", stamps, data["time"].attrs))
            if periods.name:
                data["time"].attrs["bounds"] = periods.name
                edges = np.column_stack([np.asarray(starts), ends])
                data = data.assign_coords({periods.name: (("time", periods.side), edges)})
            if periods.name and as_given and not periods.is_coordinate:
                data = data.reset_coords(periods.name)
        if self.name == "time" or self.name in data.variables:
            return data
        data = data.rename(time=self.name)
        return data.assign_coords(time=(self.name, data[self.name].values))


def with_time_named_time(data: xr.Dataset) -> xr.Dataset:
    """Undo `TimeAxis.restored`'s renaming."""
    if "time" in data.dims or "time" not in data.coords or data["time"].ndim != 1:
        return data
    return data.drop_vars("time").rename({data["time"].dims[0]: "time"})
