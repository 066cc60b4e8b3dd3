"""The workings of a stream: its times, its gaps, and its state file."""

import os
from dataclasses import replace
from functools import partial
from typing import Any

import cftime
import numpy as np
import pandas as pd

from cgkn.api import operations
from cgkn.api.observations import Observations, as_observations
from cgkn.api.results import Result
from cgkn.errors import CGKNError
from cgkn.inference.assimilation import Assimilation, Estimate
from cgkn.inference.resumption import from_arrays, to_arrays
from cgkn.io.reading import Data, read_series
from cgkn.io.times.axis import find_grid, times_at
from cgkn.io.times.cycles import cycle_columns
from cgkn.io.writing.archive import reading_archive, write_archive
from cgkn.models.fitted import Fitted
from cgkn.models.storage.file import model_digest

FORMAT_VERSION = 1
# Three times are enough to tell the last day of each month from, say, the 28th.
REMEMBERED_TIMES = 3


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


class Feed:
    """An assimilation in progress, and the last times that it has seen, as `past`."""

    def __init__(self, fitted: Fitted, state: str | os.PathLike[str] | None = None) -> None:
        self._fitted = fitted
        self._model = operations.filtering(fitted)
        self._assimilation = Assimilation(self._model)
        self.past: Observations | None = None
        if state is not None:
            self._resume(state)

    def save(self, path: str | os.PathLike[str]) -> None:
        header: dict[str, Any] = {"model": model_digest(self._fitted)}
        arrays = to_arrays(self._assimilation)
        if self.past is not None:
            arrays["times"], header["calendar"] = _time_array(self.past.times)
            header |= {"time_units": self.past.time_units, "counted": self.past.counted}
        write_archive(path, FORMAT_VERSION, header, arrays)

    def _resume(self, path: str | os.PathLike[str]) -> None:
        remedy = "Restore it, or delete it to start afresh."
        with reading_archive(path, "state", FORMAT_VERSION, remedy) as (header, arrays):
            if own := header["model"] == model_digest(self._fitted):
                self._assimilation = from_arrays(self._model, arrays)
            if own and "mean" in arrays:
                times = _time_index(arrays["times"], header["calendar"])
                self.past = Observations(
                    np.empty(0), times, str(header["time_units"]), header["counted"]
                )
        if not own:
            raise CGKNError(f"{path} is the state of another model. Name a new state file.")

    def read(self, rows: Data) -> Observations:
        """Rows without times follow straight on."""
        fitted, past = self._fitted, self.past
        series = read_series(rows, fitted.step, for_model=True)
        if past is not None and not series.clock:
            step = operations.step_of(fitted, past.counted)
            times = times_at(past.times, step, 1 + np.arange(len(series.times)))
            series = replace(series, times=times, clock="" if past.counted else "the stream")
        return as_observations(fitted, series)

    def _skipped(self, new: Observations) -> np.ndarray:
        """The rows between the last one and the `new` ones. Only their cycles are known."""
        past, schema = self.past, self._fitted.schema
        if past is None:
            return new.given[:0]
        last, first = past.times[-1], new.times[0]
        try:
            later = first > last and past.counted == new.counted
        except TypeError:
            raise CGKNError(f"The time {first} is of another kind than the last, {last}.") from None
        if not later:
            raise CGKNError(
                f"The time {first} is not after the stream's last, {last}. Give only new rows."
            )
        step = operations.step_of(self._fitted, past.counted)
        count = find_grid(past.times[-1:].append(new.times[:1]), step)[1][1] - 1
        skipped = np.full((count, schema.given), np.nan)
        if count and schema.cycles:
            cycles = cycle_columns(times_at(past.times, step, 1 + np.arange(count)), schema.cycles)
            skipped[:, -cycles.shape[1] :] = cycles
        return skipped

    def advance(self, new: Observations, progress: bool = False) -> Result:
        skipped = self._skipped(new)
        before = to_arrays(self._assimilation)
        try:
            estimate = self._assimilation.update(np.vstack([skipped, new.given]), progress=progress)
            if estimate.diverged_at is not None:
                raise CGKNError(
                    f"The filter diverged on these rows. {operations.DIVERGENCE_ADVICE}"
                )
        except BaseException:
            self._assimilation = from_arrays(self._model, before)
            raise
        times = (
            new.times
            if self.past is None
            else self.past.times.append(new.times[-REMEMBERED_TIMES:])
        )
        self.past = new._replace(given=np.empty(0), times=times[-REMEMBERED_TIMES:])
        own = Estimate(estimate.mean[len(skipped) :], estimate.std[len(skipped) :])
        gaps = np.isnan(new.given[:, : self._model.observed]).any(1)
        return Result(self._fitted, own, new.times, new.time_units, gaps)

    def forecast(self, steps: int, members: int, seed: int, inputs: Data | None) -> Result:
        state = self._assimilation.filter.state
        if self.past is None or state is None:
            raise CGKNError("The stream has had no rows yet. Update it first.")
        return operations.forecast(self._fitted, state, self.past, steps, members, seed, inputs)
