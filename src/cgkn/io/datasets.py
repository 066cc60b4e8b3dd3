"""One data set as a `Series`, with its rows as they come."""

import logging
from dataclasses import replace

import cf_xarray  # noqa: F401  (It gives xarray objects their `cf`.)
import numpy as np
import pandas as pd
import xarray as xr

from cgkn.blocks import loaded
from cgkn.errors import CGKNError, NoRows
from cgkn.io.conversion import long_keys, with_flags_applied
from cgkn.io.flags import Flags, flags_in, is_flag
from cgkn.io.grids.cf import (
    bounds_name,
    decoded,
    decoded_bounds,
    grid_mapping,
    has_epoch,
    is_unknown,
    valid_values,
)
from cgkn.io.grids.coordinates import places_in, time_of_many_dimensions
from cgkn.io.grids.netcdf import in_blocks
from cgkn.io.grids.places import cell_numbers, role_of_name
from cgkn.io.networks import as_fields
from cgkn.io.options import ReadOptions
from cgkn.io.sampling import LINE, as_lines, fullest, is_sampled
from cgkn.io.series import LABEL, Series, Variable, listed, numbered
from cgkn.io.times.axis import TimeStep, rows_within
from cgkn.io.times.columns import assemble, is_clock_name, is_marked_as_time, is_time_name
from cgkn.io.times.stamps import Periods, TimeAxis, starts_of

_KEPT_ATTRIBUTES = ("units", "long_name", "standard_name", "axis", "positive", LABEL)
_log = logging.getLogger("cgkn")


def time_name(data: xr.Dataset, named: str | None) -> str:
    if named not in (None, "none"):
        if named not in data.dims and (named not in data.variables or data[named].ndim > 1):
            raise CGKNError(f"--time {named} is not among: {listed([*map(str, data.variables)])}.")
        return str(named)
    # Looking a variable up in a data set takes as long as there are variables.
    every = {str(d): xr.Variable(d, np.arange(size)) for d, size in data.sizes.items()}
    every |= {str(name): own for name, own in data.variables.items()}
    axes = [name for name, own in every.items() if own.ndim == 1]
    single = [str(name) for name in data.coords if not every[str(name)].ndim]
    marked = {*data.coords.to_dataset().cf.axes.get("T", ())}
    marked |= {n for n, own in every.items() if is_marked_as_time(own.attrs)}

    def timed(names: list[str]) -> list[str]:
        """The most certain kind of sign that any of them has. A variable may spell the times of
        a dimension that has no values."""
        timely = [n for n in names if is_time_name(n) or has_epoch(every[n])]
        own = [n for n in timely if "reference" not in str(every[n].attrs.get("standard_name"))]
        signs = (
            [n for n in names if n in marked],
            [n for n in own if n in data.dims and n in data.variables],
            [n for n in own if every[n].dtype.kind in "SUOM" or has_epoch(every[n])],
            own,
            [n for n in names if n in timely or every[n].dtype.kind == "M"],
        )
        return next(filter(None, signs), [])

    candidates = timed(axes) or timed(single) or [*map(str, data.dims)] * (len(data.dims) == 1)
    if not candidates:
        raise CGKNError(f"Which of {listed([*map(str, data.dims)])} is time? Name it with --time.")
    return candidates[0]


def _plain(values: np.ndarray) -> np.ndarray:
    """Names come as bytes, objects or several kinds of string. They become one kind."""
    if values.dtype.kind == "S":
        return np.char.strip(np.char.decode(values, errors="replace"))
    return values.astype(object).astype(str) if values.dtype.kind in "OT" else values


def grid_of(array: xr.DataArray, time: str, data: xr.Dataset | None = None) -> xr.DataArray | None:
    """The grid has its projection and, by coordinate in `attrs["edges"]`, any bounds in `data`."""
    if array.ndim == 1:
        return None
    # A stacked dimension's own labels are tuples. The coordinates that they are made of will do.
    stacked = [d for d in array.dims if isinstance(array.indexes.get(d), pd.MultiIndex)]
    array = array.reset_index(stacked)
    sizes = {name: size for name, size in array.sizes.items() if name != time}
    coordinates = {
        name: xr.Variable(
            c.dims, _plain(c.values), {k: v for k, v in c.attrs.items() if k != "bounds"}
        )
        for name, c in array.coords.items()
        if time not in c.dims and (c.ndim or name in grid_mapping(array).replace(":", "").split())
    }
    edges = {
        str(name): (str(limits), loaded(data[limits].variable.to_base_variable()).copy())
        for name in coordinates
        if data is not None and (limits := bounds_name(array[name])) in data.variables
    }
    attrs = {"time_axis": array.dims.index(time), "edges": edges}
    return xr.DataArray(cell_numbers(sizes), coordinates, attrs=attrs)


def _time_axis(
    data: xr.Dataset, time: xr.DataArray, counted: bool, options: ReadOptions, step: TimeStep | None
) -> tuple[pd.Index, TimeAxis]:
    """The times, which are the starts of any periods, and what it takes to undo that."""

    def index(values: np.ndarray) -> pd.Index:
        as_named = replace(options, calendar=None) if values.dtype.kind != "U" else options
        return assemble([pd.Series(values, name=time.name)], as_named, step)

    if counted:
        return index(np.arange(time.size)), TimeAxis()
    stamps, bounds = index(decoded(time)), [*map(index, decoded_bounds(data, time))]
    name, limits = str(time.name) if time.dims == (time.name,) else "time", str(bounds_name(time))
    if bounds:
        (side,) = {*map(str, data[limits].dims)} - {*time.dims}
        periods = Periods(bounds[0], stamps, bounds[1], limits, side, limits in data.coords)
        options.found["stamp"] = str(periods.position)
        return periods.starts, TimeAxis(name, periods)
    position = float(options.usual("stamp") or 0)
    if bounds_name(time) and position and step is not None:  # Selecting variables loses the bounds.
        starts = starts_of(stamps, position, step)
        return starts, TimeAxis(name, Periods(starts, stamps, stamps, "", "", False))
    return stamps, TimeAxis(name)


def time_of(data: xr.Dataset, options: ReadOptions) -> str | None:
    """Name the time, unless that has several dimensions."""
    usual = options.usual("time")
    is_usual = usual in data.dims or (usual in data.variables and data[usual].ndim <= 1)
    many = time_of_many_dimensions(data)
    has_axis = is_usual or any(is_time_name(str(d)) and d in data.variables for d in data.dims)
    if many is not None and options.time in (None, many) and not has_axis:
        return None
    return time_name(data, options.time or (usual if is_usual else None))


def has_no_times(data: xr.Dataset, options: ReadOptions) -> bool:
    """Say whether all that could be its time is empty, as in the file of a day without reports."""
    named = options.time, options.usual("time")
    sizes = {
        own.size
        for name, own in data.variables.items()
        if name in named or is_time_name(str(name)) or has_epoch(own)
    }
    return sizes == {0}


def _as_flags(array: xr.DataArray, dimension: str, rows: slice | np.ndarray) -> Flags:
    cells = cell_numbers({dim: size for dim, size in array.sizes.items() if dim != dimension})
    if dimension in array.dims:
        values = in_blocks(array.variable, dimension).transpose(dimension, ...)[rows].data
    else:
        values = loaded(array.variable).values[None]
    values = values.reshape(len(values), cells.size)
    if values.dtype.kind in "SUO":  # Some producers write their flags as characters.
        texts = np.array(
            [t.decode() if isinstance(t, bytes) else t for t in loaded(values).ravel()], object
        )
        numbers = pd.to_numeric(texts, errors="coerce").astype(float)
        values = (texts if np.isnan(numbers).all() else numbers).reshape(values.shape)
    return Flags(values, array.attrs, cells)


def from_dataset(data: xr.Dataset, options: ReadOptions, step: TimeStep | None) -> Series:
    """Its values share one axis of times, which may repeat."""
    name = time_of(data, options)
    assert name is not None
    mappings = {
        word.rstrip(":") for v in data.variables.values() for word in grid_mapping(v).split()
    }
    data = data.set_coords([mapping for mapping in mappings if mapping in data.data_vars])
    if not data[name].ndim:
        data = data.expand_dims(name)
    time, dimension = data[name], str(data[name].dims[0])
    if not time.size:
        raise NoRows("The data have no rows.")
    counted = options.time == "none" or name not in data.variables
    times, axis = _time_axis(data, time, counted, options, step)
    rows = rows_within(times, options.start, options.end)
    options.found["time"] = name

    variables, flags, attributes = {}, {}, {str(k): own.attrs for k, own in data.variables.items()}
    flagging = flags_in(data)
    for place in places_in(data).keys() & data.coords.keys():
        if dimension in data[place].dims and data[place].ndim > 1:
            _log.warning(
                "The grid moves, so its %r is left out. To use it, give fit a grid.", place
            )
    coordinates = data.coords.to_dataset()
    for label in data.data_vars:
        array = coordinates.assign({label: data.variables[label]})[label]
        bounds = (
            label == bounds_name(time)
            or is_clock_name(str(label).removesuffix("_bnds"))
            and array.ndim > 1
        )
        if label in flagging:
            flags[str(label)] = _as_flags(array, dimension, rows)
        if label == name or bounds or dimension not in array.dims:
            continue
        if array.dtype.kind not in "iufb":
            if label not in flags:
                _log.warning("Variable %r does not hold numbers, and is left out.", label)
            continue
        by_row = in_blocks(array.variable, dimension).transpose(dimension, ...)
        values = valid_values(str(label), by_row[rows])
        attrs = {key: str(array.attrs[key]) for key in _KEPT_ATTRIBUTES if array.attrs.get(key)}
        grid = grid_of(array, dimension, data)
        if grid is not None and any(not c.ndim for c in grid.coords.values()):
            attrs["grid_mapping"] = grid_mapping(array)
        variables[str(label)] = Variable(values, attrs, grid)
    units = str(time.attrs.get("units", "")) if times.dtype.kind in "iuf" and not counted else ""
    variables = with_flags_applied(variables, attributes, flags, options)
    named = dict(zip(numbered(variables), variables.values(), strict=True))
    return Series(times[rows], named, "" if options.time == "none" else name, units, axis=axis)


def text_columns(lines: xr.Dataset) -> dict[str, np.ndarray]:
    found = {str(name): own.values for name, own in lines.items() if own.dtype.kind in "OSUT"}
    return {
        k: np.char.strip(_plain(v))
        for k, v in found.items()
        if not is_time_name(k) and not is_flag(k)
    }


def timed_lines(data: xr.Dataset, names: list[str], time: str | None) -> xr.Dataset:
    """Give the lines of the named variables, but for any whose time is a fill value."""
    lines = as_lines(data, names)
    unknown = is_unknown(lines[time_name(lines, time)].variable)
    if not unknown.any():
        return lines
    _log.warning("%d observation(s) have no time, and are left out.", unknown.sum())
    return lines.isel({LINE: ~unknown})


def from_lines(
    lines: xr.Dataset, options: ReadOptions, step: TimeStep | None
) -> tuple[Series, dict[str, np.ndarray]]:
    """Give the numbers of all the lines, whatever the options' period, and the columns of text."""
    texts, always = text_columns(lines), replace(options, start=None, end=None)
    return from_dataset(lines.drop_vars([*texts]), always, step), texts


def _has_own_times(data: xr.Dataset, options: ReadOptions) -> bool:
    """Stations whose clocks never agree still share any steps that they are averaged on."""
    time = time_of(data, options)
    share_steps = options.step is not None and "featureType" in data.attrs and time not in data.dims
    return share_steps or is_sampled(data, time)


def from_any_dataset(
    data: xr.Dataset, options: ReadOptions, step: TimeStep | None, by_line: bool
) -> Series:
    """Samples with times of their own are read as a long table is, and so are fields to regrid.

    Those of stations become fields, unless they are wanted `by_line`.
    """
    gridded = [k for k in options.gridded if k in data.variables and options.grid is not None]
    by_line = by_line or bool(gridded)
    if not (by_line or _has_own_times(data, options)):
        return from_dataset(data, options, step)
    lines = timed_lines(data, gridded or fullest(data), options.time)
    lines = lines.rename(
        {
            k: role
            for k, role in places_in(lines).items()
            if role_of_name(k) != role and role not in lines
        }
    )
    series, texts = from_lines(lines, options, step)
    labels = pd.DataFrame({k: v.values[:, 0] for k, v in series.variables.items()} | texts)
    rows = rows_within(series.times, options.start, options.end)
    series, labels = series.at(rows), labels.iloc[rows]
    keys = None if by_line else long_keys(series.times, labels, options)
    return series if keys is None else as_fields(series, labels, keys)
