"""The file in which a stream waits for its next rows."""

import os
from typing import Any

import numpy as np

from cgkn.api import operations
from cgkn.api.observations import Observations
from cgkn.inference.assimilation import Assimilation, start_assimilation
from cgkn.inference.tracking import Tracking
from cgkn.io.times.storage import time_array, time_index
from cgkn.io.writing.archive import Refusal, reading_archive, write_archive
from cgkn.models.fitted import Fitted
from cgkn.models.storage.file import model_digest

FORMAT_VERSION = 1


def write_state(
    path: str | os.PathLike[str],
    fitted: Fitted,
    assimilation: Assimilation | Tracking,
    past: Observations | None,
) -> None:
    """`past` holds the last times that the assimilation has seen."""
    header: dict[str, Any] = {"model": model_digest(fitted)}
    arrays = assimilation.to_arrays()
    if past is not None:
        arrays["times"], header["calendar"] = time_array(past.times)
        header |= {"time_units": past.time_units, "counted": past.counted}
    write_archive(path, FORMAT_VERSION, header, arrays)


def read_state(
    path: str | os.PathLike[str], fitted: Fitted
) -> tuple[Assimilation | Tracking, Observations | None]:
    model = operations.filtering(fitted)
    remedy = "Restore it, or delete it to start afresh."
    with reading_archive(path, "state", FORMAT_VERSION, remedy) as (header, arrays):
        if header["model"] != model_digest(fitted):
            raise Refusal("This is the state of another model. Name a new state file.")
        assimilation = start_assimilation(model)
        assimilation.restore(arrays)
        if "mean" not in arrays:
            return assimilation, None
        times = time_index(arrays["times"], header["calendar"])
        past = Observations(np.empty(0), times, str(header["time_units"]), header["counted"])
        return assimilation, past
