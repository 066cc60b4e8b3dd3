"""Assimilation that takes its rows as they arrive."""

import os
from typing import Any

import xarray as xr

from cgkn.api import operations
from cgkn.api.feed import Feed
from cgkn.api.results import check_result_size
from cgkn.io.reading import Data
from cgkn.models.fitted import Fitted


class Stream:
    """A running assimilation, from `Model.stream`. Its cost for a row does not grow with time."""

    def __init__(self, fitted: Fitted, state: str | os.PathLike[str] | None = None) -> None:
        self._fitted, self._feed = fitted, Feed(fitted, state)

    def __repr__(self) -> str:
        return f"<cgkn.Stream at time {self.time}>"

    @property
    def time(self) -> Any:
        """The time of the last row, or None before the first."""
        return self._feed.past and self._feed.past.times[-1]

    def update(self, rows: Data) -> xr.Dataset:
        """Take further observations, and estimate every variable at their times.

        Parameters
        ----------
        rows
            One row or many, all later than the last. Skipped times count as gaps. If the rows
            are refused, the stream stays as it was.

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
        observations = self._feed.read(rows)
        check_result_size(self._fitted, len(observations.times))
        return self._feed.advance(observations).dataset()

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
        return self._feed.forecast(steps, members, seed, inputs).dataset()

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
        self._feed.save(path)
