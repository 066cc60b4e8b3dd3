"""The file in which a stream waits for its next rows."""

import os
from functools import partial
from typing import Any

import cftime
import numpy as np
import pandas as pd

from cgkn.api import operations
from cgkn.api.observations import Observations
from cgkn.inference.assimilation import Assimilation
from cgkn.inference.resumption import from_arrays, to_arrays
from cgkn.io.writing.archive import Refusal, reading_archive, write_archive
from cgkn.models.fitted import Fitted
from cgkn.models.storage.file import model_digest

FORMAT_VERSION = 1


def _time_array(times: pd.Index) -> tuple[np.ndarray, str | None]:
    """The times as NumPy can store them, and their calendar if they need one."""
    if times.dtype != object:
        return times.to_numpy(), None
    return np.array([[*time.timetuple()[:6], time.microsecond] for time in times]), times[
        0
    ].calendar


def _time_index(stored: np.ndarray, calendar: Any) -> pd.Index:
    if calendar is None:
        return pd.Index(stored)
    make = partial(cftime.datetime, calendar=calendar)
    return pd.Index([make(*parts) for parts in stored.tolist()])


def write_state(
    path: str | os.PathLike[str],
    fitted: Fitted,
    assimilation: Assimilation,
    past: Observations | None,
) -> None:
    """`past` holds the last times that the assimilation has seen."""
    header: dict[str, Any] = {"model": model_digest(fitted)}
    arrays = to_arrays(assimilation)
    if past is not None:
        arrays["times"], header["calendar"] = _time_array(past.times)
        header |= {"time_units": past.time_units, "counted": past.counted}
    write_archive(path, FORMAT_VERSION, header, arrays)


def read_state(
    path: str | os.PathLike[str], fitted: Fitted
) -> tuple[Assimilation, Observations | None]:
    model = operations.filtering(fitted)
    remedy = "Restore it, or delete it to start afresh."
    with reading_archive(path, "state", FORMAT_VERSION, remedy) as (header, arrays):
        if header["model"] != model_digest(fitted):
            raise Refusal("This is the state of another model. Name a new state file.")
        assimilation = from_arrays(model, arrays)
        if "mean" not in arrays:
            return assimilation, None
        times = _time_index(arrays["times"], header["calendar"])
        past = Observations(np.empty(0), times, str(header["time_units"]), header["counted"])
        return assimilation, past
