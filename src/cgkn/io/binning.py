"""A record for training needs a regular grid and step, so scattered values are averaged on them."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from cgkn.blocks import loaded
from cgkn.errors import CGKNError
from cgkn.io.grids.interpolation import stencils
from cgkn.io.grids.places import cell_numbers, own_name
from cgkn.io.networks import VALUE
from cgkn.io.sampling import at_the_surface
from cgkn.io.series import Counts, Series, Variable, listed
from cgkn.io.times.axis import DAY, LONGEST_GAP, MOST_ROWS_PER_ROW_GIVEN, TimeStep, times_at
from cgkn.io.times.placing import rows_and_offsets
from cgkn.io.times.stamps import TimeAxis

_MONTHS = {"MS": 1, "ME": 1, "QS": 3, "QE": 3, "YS": 12, "YE": 12}
_WORDS = {"month": "MS", "year": "YS", "day": "D", "hour": "h", "week": "7D"}
_log = logging.getLogger("cgkn")


def named_step(text: str) -> TimeStep:
    """Read a number, a duration such as 6h, or a frequency of pandas such as MS."""
    text = _WORDS.get(text.lower(), text)
    with suppress(ValueError):
        return TimeStep("number", float(text))
    with suppress(ValueError):
        offset = pd.tseries.frequencies.to_offset(text)
        if months := _MONTHS.get(offset.rule_code.partition("-")[0]):
            return TimeStep("month", months * offset.n)
        if offset.rule_code.startswith("W"):
            return TimeStep("second", 7 * DAY * offset.n)
    with suppress(ValueError):
        counted = text if text[:1].isdigit() else f"1{text}"
        return TimeStep("second", pd.Timedelta(counted).total_seconds())
    raise CGKNError(
        f"step must be a positive number, or a duration such as 6h or MS, not {text!r}."
    )


def binned_times(times: pd.Index, step: TimeStep) -> tuple[np.ndarray, pd.Index]:
    """Give each time's row, on an axis that counts whole steps from 1970 or from zero."""
    if pd.api.types.is_numeric_dtype(times) != (step.unit == "number") or times.hasnans:
        raise CGKNError(f"The step {step} does not suit times such as {times[0]}. Give another.")
    origin = pd.Index([0]) if step.unit == "number" else pd.DatetimeIndex(["1970"])
    if times.dtype == object:
        origin = pd.Index([cftime.datetime(1970, 1, 1, calendar=times[0].calendar)])
    rows, offsets = rows_and_offsets(times, origin, step)
    rows -= offsets < -0.5
    if np.ptp(rows) > max(MOST_ROWS_PER_ROW_GIVEN * len(rows), LONGEST_GAP):
        raise CGKNError(f"The step {step} is too short for so few rows. Give a longer one.")
    return rows - rows.min(), times_at(origin, step, np.arange(rows.min(), rows.max() + 1))


def named_grid(grid: Any) -> xr.DataArray:
    """Take lists by coordinate, or the coordinates of an xarray object but for its time."""
    if isinstance(grid, xr.Dataset | xr.DataArray):
        timed = [
            k for k, c in grid.coords.items() if k == "time" or c.dtype.kind in "Mm" or not c.ndim
        ]
        grid = grid.drop_vars(timed).coords
    try:
        coordinates = xr.Dataset(coords=grid if isinstance(grid, Mapping) else {})
    except (TypeError, ValueError):
        coordinates = xr.Dataset()
    if not coordinates.sizes or not all(coordinates.sizes.values()):
        raise CGKNError("Give grid as lists by coordinate, as in {'lat': [0, 5], 'lon': [10, 15]}.")
    return xr.DataArray(cell_numbers(coordinates.sizes), coordinates.coords, attrs={"time_axis": 0})


def _averaged(
    lines: Series, bins: np.ndarray, times: pd.Index, grid: xr.DataArray | None = None
) -> Series:
    """The `bins` number the `times` or, with a `grid`, its cells at each of them."""
    every = range(len(times) * (1 if grid is None else grid.size))
    variables, counts = {}, {}
    for name, own in lines.variables.items():
        groups = pd.DataFrame(loaded(own.values)).groupby(bins)
        means = groups.mean().reindex(every).to_numpy(float).reshape(len(times), -1)
        variables[name] = Variable(means, own.attrs, own.grid if grid is None else grid)
        counted = groups.count().reindex(every, fill_value=0)
        counts[name] = Counts(counted.to_numpy(np.int32).reshape(means.shape), grid is not None)
    # Any time bounds were those of the old steps.
    dialect = {key: text for key, text in lines.dialect.items() if key != "stamp"}
    timing = replace(lines, times=times, axis=TimeAxis(lines.axis.name), dialect=dialect)
    return replace(timing, variables=variables, counts=counts)


def binned(
    lines: Series, step: TimeStep, grid: xr.DataArray | None, fields: tuple[str, ...]
) -> Series:
    """Average each variable by time step, and any `fields` by the nearest cell of a `grid` too."""
    rows, times = binned_times(lines.times, step)
    variables = dict(lines.variables)
    if len(fields) == 1 and VALUE in variables:
        variables.setdefault(fields[0], variables.pop(VALUE))
    if grid is None or not {*fields} & {*variables}:
        return _averaged(replace(lines, variables=variables), rows, times)

    places = {k: v.values[:, 0] for k, v in variables.items() if own_name(k, grid) in grid.coords}
    cells, weights = stencils(grid, places, len(rows))
    inside = weights.any(1)
    if not inside.all():
        _log.warning(
            "%d of %d lines lie off the grid, and are left out.", (~inside).sum(), len(rows)
        )
    if others := {k: v for k, v in variables.items() if k not in (*fields, *places)}:
        _log.warning("Only the fields are put on the grid, and not: %s.", listed(others))
    measured = {name: own for name, own in variables.items() if name in fields}
    present = np.flatnonzero(inside & ~np.isnan([v.values[:, 0] for v in measured.values()]).all(0))
    kept = present[at_the_surface(others, present, [lines.times, *places.values()])]
    nearest = np.take_along_axis(cells, weights.argmax(1)[:, None], 1)[:, 0]
    bins = (rows * grid.size + nearest)[kept]
    return _averaged(replace(lines, variables=measured).at(kept), bins, times, grid)
