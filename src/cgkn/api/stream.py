"""Assimilation that takes its rows as they arrive."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from cgkn.api import operations
from cgkn.api.observations import Observations, observations_in
from cgkn.api.results import Result, check_result_size
from cgkn.api.stream_state import read_state, write_state
from cgkn.errors import CGKNError
from cgkn.inference.assimilation import start_assimilation
from cgkn.io.reading import Data, open_runs
from cgkn.io.series import Series
from cgkn.io.times.axis import REMEMBERED_TIMES, find_grid, times_at
from cgkn.io.times.cycles import cycle_columns
from cgkn.models.fitted import Fitted


class Stream:
    """A running assimilation, from `Model.stream`. Its cost for a row does not grow with time."""

    def __init__(self, fitted: Fitted, state: str | os.PathLike[str] | None = None) -> None:
        self._fitted = fitted
        self._model = operations.filtering(fitted)
        fresh = start_assimilation(self._model), None
        self._assimilation, self._past = fresh if state is None else read_state(state, fitted)

    def __repr__(self) -> str:
        return f"<cgkn.Stream at time {self.time}>"

    @property
    def time(self) -> Any:
        """The time of the last row, or None before the first."""
        return self._past and self._past.times[-1]

    def update(self, rows: Data, *, error: Any = None) -> xr.Dataset:
        """Take further observations, and estimate every variable at their times.

        Parameters
        ----------
        rows
            One row or many, all later than the last. Skipped times count as gaps. If the rows
            are refused, the stream stays as it was.
        error
            As for `Model.assimilate`.

        Returns
        -------
        xarray.Dataset
            What `Model.assimilate` would give for these rows, had it seen all the earlier ones.

        Examples
        --------
        >>> stream = model.stream()
        >>> _ = stream.update(data.isel(time=slice(10)))
        >>> stream.update(data.isel(time=10)).sizes["time"]
        1
        """
        observations = self._read(rows, error)
        check_result_size(self._fitted, len(observations.times))
        return self._advance(observations).dataset()

    def forecast(
        self, steps: int, *, members: int = 100, seed: int = 0, inputs: Data | None = None
    ) -> xr.Dataset:
        """Forecast from the last row. The stream itself does not move on.

        Parameters
        ----------
        steps, members, seed, inputs
            As for `Model.forecast`.

        Returns
        -------
        xarray.Dataset
            NAME and NAME_std at the `steps` times after the last row.

        Examples
        --------
        >>> stream = model.stream()
        >>> _ = stream.update(data)
        >>> stream.forecast(3).sizes["time"]
        3
        """
        operations.check_forecast(steps, members, seed)
        check_result_size(self._fitted, steps)
        return self._outlook(steps, members, seed, inputs).dataset()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the stream's state, whole or not at all.

        Parameters
        ----------
        path
            The file. `model.stream(path)` goes on from it.

        Returns
        -------
        None

        Examples
        --------
        >>> stream = model.stream()
        >>> _ = stream.update(data)
        >>> stream.save("state")
        >>> bool(model.stream("state").time == stream.time)
        True
        """
        write_state(path, self._fitted, self._assimilation, self._past)

    def _timed(self, series: Series) -> Series:
        """Rows without times follow straight on."""
        past = self._past
        if past is None or series.clock:
            return series
        step = operations.step_of(self._fitted, past.counted)
        times = times_at(past.times, step, 1 + np.arange(len(series.times)))
        return replace(series, times=times, clock="" if past.counted else "the stream")

    def _read(self, rows: Data, error: Any = None) -> Observations:
        return observations_in(self._fitted, open_runs(rows, None)[0], error, self._timed)

    def _skipped(self, new: Observations) -> np.ndarray:
        """The rows between the last one and the `new` ones. Only their cycles are known."""
        past, schema = self._past, self._fitted.schema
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
        if count and schema.cycles and step == self._fitted.step:
            cycles = cycle_columns(times_at(past.times, step, 1 + np.arange(count)), schema.cycles)
            skipped[:, -cycles.shape[1] :] = cycles
        return skipped

    def _advance(self, new: Observations, progress: bool = False) -> Result:
        skipped = self._skipped(new)
        given, measured = np.vstack([skipped, new.given]), new.measured
        if measured is not None:
            measured = measured._replace(starts=np.pad(measured.starts, (len(skipped), 0)))
        before = self._assimilation.to_arrays()
        try:
            estimate = self._assimilation.update(given, progress=progress, measured=measured)
            if estimate.diverged_at is not None:
                raise CGKNError(
                    f"The filter diverged on these rows. {operations.DIVERGENCE_ADVICE}"
                )
        except BaseException:
            self._assimilation.restore(before)
            raise
        times = (
            new.times
            if self._past is None
            else self._past.times.append(new.times[-REMEMBERED_TIMES:])
        )
        self._past = Observations(
            np.empty(0), times[-REMEMBERED_TIMES:], new.time_units, new.counted
        )
        return Result(self._fitted, estimate.from_row(len(skipped)), new.times, new.time_units, new)

    def _outlook(self, steps: int, members: int, seed: int, inputs: Data | None) -> Result:
        state = self._assimilation.state
        if self._past is None or state is None:
            raise CGKNError("The stream has had no rows yet. Update it first.")
        return operations.forecast(self._fitted, state, self._past, steps, members, seed, inputs)
