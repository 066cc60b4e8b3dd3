"""The stream that users hold."""

import math
import os
import threading
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.api import operations
from cgkn.api.instruments import UserOperators, functions_of
from cgkn.api.observations import COUNTED, as_in_training, observations_in
from cgkn.api.results import Result, check_result_size
from cgkn.api.streams.position import Position, advance, newest_belief, nothing_new
from cgkn.api.streams.state import StatePath, content_of, locked, read_state, write_state
from cgkn.errors import CGKNError, NoRows
from cgkn.io.feeds import feed_series
from cgkn.io.reading import Data, open_runs
from cgkn.io.series import Series
from cgkn.io.times.axis import JITTER, LONGEST_GAP, TimeStep, times_at
from cgkn.models.fitted import Fitted


def _rows_in(late: Any, step: TimeStep) -> int:
    """Give the count for a number of rows, or a duration."""
    rows = -1
    if isinstance(late, str | int | np.integer) and not isinstance(late, np.timedelta64):
        with suppress(ValueError):
            rows = int(late)
    if rows < 0 and step.seconds and isinstance(late, str | timedelta | np.timedelta64):
        with suppress(ValueError):
            rows = math.floor(pd.Timedelta(late).total_seconds() / step.seconds + JITTER)
    if not 0 <= rows <= LONGEST_GAP:
        duration = ", or a duration such as 6h" * bool(step.seconds)
        raise CGKNError(f"late must be from 0 to {LONGEST_GAP} rows{duration}, not {late!r}.")
    return rows


class Stream:
    """A running assimilation, from `Model.stream`. Its cost for a row does not grow with time."""

    # One lock serves all streams, so that a stream can still be copied and pickled.
    _updating = threading.RLock()

    def __init__(
        self,
        fitted: Fitted,
        state: StatePath | None = None,
        late: Any = None,
        quality_control: bool | None = None,
        operators: UserOperators = None,
    ) -> None:
        operations.assimilation_of(fitted, quality_control)
        self._fitted = fitted
        self._position = Position()
        # By file, what it held when this stream last read or wrote it.
        self._contents: dict[str, str | None] = {}
        if state is not None:
            self._contents[os.path.realpath(state)] = content_of(state)
            self._position = read_state(state, fitted)
        if late is not None:
            self._position = self._position._replace(late=_rows_in(late, fitted.step))
        if quality_control is not None:
            self._position = self._position._replace(quality_control=bool(quality_control))
        self._position = self._position.with_functions(functions_of(fitted, operators))

    def __repr__(self) -> str:
        return f"<cgkn.Stream at time {self.time}>"

    @property
    def time(self) -> Any:
        """The time of the newest row, or None before the first."""
        past = self._position.past
        return past and past.times[-1]

    def update(
        self, rows: Data, *, error: Any = None, operators: UserOperators = None
    ) -> xr.Dataset:
        """Take further observations, and estimate every variable at their times.

        Parameters
        ----------
        rows
            One row or many, such as a file that grows. Skipped times, absent columns and words
            count as gaps. Rows that are too late, and a last line that is not ended, are left
            out. If the rows are refused, the stream stays as it was.
        error, operators
            As for `Model.assimilate`. The stream keeps the operators for later rows.

        Returns
        -------
        xarray.Dataset
            What `Model.assimilate` would give for these rows, had it seen all the earlier ones.
            After a late row, that is every row from it on. With nothing new, it has no rows.

        Examples
        --------
        >>> stream = model.stream()
        >>> _ = stream.update(data.isel(time=slice(10)))
        >>> stream.update(data.isel(time=10)).sizes["time"]
        1
        """
        with self._updating:
            self._position = self._position.with_functions(functions_of(self._fitted, operators))
            position, result = self._moved(rows, error)
            check_result_size(self._fitted, len(result.times))
            dataset = result.dataset()
            self._position = position
        return dataset

    def forecast(
        self,
        steps: int,
        *,
        members: int = 100,
        seed: int = 0,
        inputs: Data | None = None,
        keep_members: bool = False,
    ) -> xr.Dataset:
        """Forecast from the last row. The stream itself does not move on.

        Parameters
        ----------
        steps, members, seed, inputs, keep_members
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
        operations.check_counts(steps=steps, members=members, seed=seed)
        plan = operations.Plan(steps, members, seed, inputs, keep_members)
        check_result_size(self._fitted, plan.rows)
        return self._outlook(plan).dataset()

    def save(self, path: StatePath) -> None:
        """Write the stream's state, whole or not at all.

        Parameters
        ----------
        path
            The file. `model.stream(path)` goes on from it. If another job has changed it since
            this stream read or wrote it, it is left as it is, with an error.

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
        target = os.path.realpath(path)
        with locked(path):
            now = content_of(path)
            if now is not None and self._contents.get(target, now) != now:
                raise CGKNError(
                    f"Another job has changed {path} since this one read it. Open it again, and "
                    "give it these rows."
                )
            write_state(path, self._fitted, self._position)
            self._contents[target] = content_of(path)

    def _timed(self, series: Series) -> Series:
        """Rows without times follow straight on."""
        past = self._position.past
        if series.clock:
            return series
        if past is None:
            return replace(series, step=COUNTED)
        step = operations.step_of(self._fitted, past.counted)
        times = times_at(past.times, step, 1 + np.arange(len(series.times)))
        return replace(series, times=times, clock="" if past.counted else "the stream", step=step)

    def _moved(self, rows: Data, error: Any, progress: bool = False) -> tuple[Position, Result]:
        fitted, position = self._fitted, self._position
        known = None if position.past is None else position.past.times
        feed = partial(feed_series, step=fitted.step, known=known, timed=self._timed)
        with suppress(NoRows):
            tables = open_runs(as_in_training(fitted, rows, feed=True), None)[0]
            new = observations_in(fitted, tables, error, position.functions, feed)
            return advance(fitted, position, new, progress)
        return position, nothing_new(fitted, position)

    def _advance(self, rows: Data, error: Any) -> Result:
        """This serves the command line, which writes a result in parts."""
        self._position, result = self._moved(rows, error, progress=True)
        return result

    def _outlook(self, plan: operations.Plan) -> Result:
        if (past := self._position.past) is None:
            raise CGKNError("The stream has had no rows yet. Update it first.")
        belief = newest_belief(self._fitted, self._position)
        return operations.forecast(self._fitted, belief, past, plan)
