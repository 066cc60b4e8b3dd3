"""Times as arrays that an archive can hold."""

from functools import partial
from typing import Any

import cftime
import numpy as np
import pandas as pd


def time_array(times: pd.Index) -> tuple[np.ndarray, str | None]:
    """The times as NumPy can store them, and their calendar if they need one."""
    if times.dtype != object:
        return times.to_numpy(), None
    return np.array([[*time.timetuple()[:6], time.microsecond] for time in times]), times[
        0
    ].calendar


def time_index(stored: np.ndarray, calendar: Any) -> pd.Index:
    if calendar is None:
        return pd.Index(stored)
    make = partial(cftime.datetime, calendar=calendar)
    return pd.Index([make(*parts) for parts in stored.tolist()])
