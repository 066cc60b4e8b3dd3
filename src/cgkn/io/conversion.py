"""One table or data set as a `Series`, with its rows as they come."""

import logging
from dataclasses import replace

import cf_xarray  # noqa: F401  (It gives xarray objects their `cf`.)
import numpy as np
import pandas as pd
import xarray as xr

from cgkn.blocks import loaded
from cgkn.errors import CGKNError, NoRows
from cgkn.io.binning import binned_times, named_step
from cgkn.io.grids.cf import (
    bounds_name,
    decoded,
    decoded_bounds,
    grid_mapping,
    has_epoch,
    valid_values,
)
from cgkn.io.grids.netcdf import in_blocks
from cgkn.io.missing_codes import named_codes
from cgkn.io.networks import VALUE, VARIABLE, as_fields, key_columns
from cgkn.io.options import ReadOptions
from cgkn.io.series import LABEL, Series, Variable, listed, numbered
from cgkn.io.tables.numbers import as_numbers
from cgkn.io.times.axis import TimeStep, rows_within
from cgkn.io.times.columns import assemble, is_clock_name, is_time_name, time_columns
from cgkn.io.times.dates import UnreadableTime
from cgkn.io.times.stamps import Periods, TimeAxis, starts_of

_KEPT_ATTRIBUTES = ("units", "long_name", "standard_name", LABEL)
MOST_UNREADABLE = 100
LINES_A_TIME = 1.5
_log = logging.getLogger("cgkn")


def _with_index(frame: pd.DataFrame, options: ReadOptions) -> tuple[pd.DataFrame, int | None]:
    """A frame's index as its first column, as in its CSV. Also say if that is surely the time."""
    index = frame.index
    if isinstance(index, pd.MultiIndex):
        return frame.reset_index(allow_duplicates=True), None
    name = "" if index.name is None else str(index.name)
    counts_rows = index.dtype.kind in "iu" and not is_time_name(name)
    if counts_rows and name != options.time or options.time not in (None, name):
        return frame, None
    table = frame.reset_index(drop=True)
    table.insert(0, name, index, allow_duplicates=True)
    return table, 0


def _report_faults(faults: dict[str, pd.Series], rows: pd.Index, options: ReadOptions) -> None:
    """`faults` has each column's cells that are no numbers. Only those in the `rows` matter.

    A model takes them as gaps. In training they may be a sign of a misread file.
    """
    inside = {name: cells[cells.index.isin(rows)] for name, cells in faults.items() if len(cells)}
    words = ",".join(dict.fromkeys(word for cells in inside.values() for word in cells))
    for name, cells in inside.items():
        if len(cells) and options.expected.columns:
            _log.warning(
                "Column %r: %d cell(s), such as %r, hold no finite number, and are taken as gaps.",
                name, len(cells), cells.iloc[-1],
            )  # fmt: skip
        elif len(cells):
            raise CGKNError(
                f"{_place(cells)}: {cells.iloc[0]!r} in column {name!r} is not a finite number. "
                f"Mend it, or give --missing={words!r} if that marks missing values."
            )


def _place(cells: pd.Series) -> str:
    return f"{str(cells.index.name or 'row').capitalize()} {cells.index[0]}"


def _no_time(table: pd.DataFrame) -> CGKNError:
    return CGKNError(
        f"None of the columns ({listed([*map(str, table.columns)])}) is known to be the time. Name "
        "it with --time, or give --time none if the rows are evenly spaced with none left out."
    )


def _times_of(
    columns: list[pd.Series], options: ReadOptions, step: TimeStep | None
) -> tuple[pd.Index, np.ndarray]:
    """The times, and the rows that they are of. A feed loses only its unreadable rows."""
    rows = np.arange(len(columns[0]))
    for _ in range(MOST_UNREADABLE if options.expected.feed else 0):
        try:
            return assemble([column.iloc[rows] for column in columns], options, step), rows
        except UnreadableTime as error:
            sound = columns[0].index[rows] != error.line
            if sound.all() or not sound.any():
                raise
            _log.warning("%s That row is left out.", str(error).partition(". ")[0] + ".")
            rows = rows[sound]
    return assemble([column.iloc[rows] for column in columns], options, step), rows


def _repeats(times: pd.Index, labels: pd.DataFrame, keys: list[str]) -> bool:
    """Say whether those columns tell many lines of one time apart. A few repeats are a fault."""
    return (
        len(labels[keys].assign(at=times).drop_duplicates()) >= LINES_A_TIME * times.nunique() > 0
    )


def from_frame(
    frame: pd.DataFrame, options: ReadOptions, step: TimeStep | None, by_line: bool = False
) -> Series:
    """A frame in memory may have its time in the index. One from a file is indexed by line.

    A long table becomes fields, unless it is wanted `by_line`.
    """
    if frame.empty:
        raise NoRows("The data have no rows.")
    in_file = "decimal" in frame.attrs
    table, base = (frame, None) if in_file else _with_index(frame, options)
    decimal = frame.attrs.get("decimal", ".")
    words = named_codes(options.missing)[1]
    typed = [
        as_numbers(table.iloc[:, i], decimal, words, str(name) in options.expected.columns)
        for i, name in enumerate(table.columns)
    ]
    columns, faults = zip(*typed, strict=True)
    labels = table.rename(columns=str).loc[:, lambda own: ~own.columns.duplicated()]
    table = pd.DataFrame(
        {i: c.array for i, c in enumerate(columns)}, table.index, copy=False
    ).set_axis(table.columns, axis=1)

    chosen = [] if options.time == "none" else time_columns(table, options, base)
    for i in (i for i in chosen if len(faults[i]) and not options.expected.feed):
        raise CGKNError(
            f"{_place(faults[i])}: the time {faults[i].iloc[0]!r} cannot be read. Mend it."
        )
    clock = ", ".join(str(table.columns[i]) or "the index" for i in chosen)
    timed = np.arange(len(table))
    if chosen:
        times, timed = _times_of([columns[i] for i in chosen], options, step)
        options.found["time"] = "\n".join(str(table.columns[i]) for i in chosen)
    elif options.time == "none" or (in_file and options.usual("time") == "none"):
        times = pd.RangeIndex(len(table))
    elif in_file:
        raise _no_time(table)
    else:
        times = assemble([frame.index.to_series()], options, step)
        clock = "the index"

    wanted = rows_within(times, options.start, options.end)
    times, rows = times[wanted], timed[wanted]
    keys = key_columns(labels)
    stacked = {VARIABLE, VALUE} <= {*labels}
    is_long = bool(keys or stacked) and not by_line
    if is_long:
        steps = (
            pd.Index(binned_times(times, named_step(options.step))[0]) if options.step else times
        )
        repeats = _repeats(steps, labels.iloc[rows], keys + [VARIABLE] * stacked)
        is_long = options.decide("long_table", repeats)
    if is_long:
        texts = {*(keys if len(keys) == 1 else ()), *[VARIABLE] * stacked}
        chosen = [*chosen, *(i for i, name in enumerate(table.columns) if str(name) in texts)]
    names = []
    variables = []
    others = {str(name): faults[i] for i, name in enumerate(table.columns) if i not in chosen}
    _report_faults(others, table.index[rows], options)
    units = frame.attrs.get("units")
    for i, (name, column) in enumerate(zip(map(str, table.columns), columns, strict=True)):
        if i in chosen:
            continue
        if not name or column.dtype.kind not in "iufb":
            reason = "has no name" if not name else "does not hold numbers"
            _log.warning("Column %r %s, and is left out.", name or i + 1, reason)
            continue
        unit = units.get(name) if isinstance(units, dict) else None
        names.append(name)
        values = column.to_numpy(float, na_value=np.nan)[rows, None]
        variables.append(Variable(values, {"units": unit} if unit else {}))
    series = Series(times, dict(zip(numbered(names), variables, strict=True)), clock)
    return as_fields(series, labels.iloc[rows], keys) if is_long and len(times) else series


def time_name(data: xr.Dataset, named: str | None) -> str:
    if named not in (None, "none"):
        if named not in data.dims and (named not in data.variables or data[named].ndim > 1):
            raise CGKNError(f"--time {named} is not among: {listed([*map(str, data.variables)])}.")
        return str(named)
    axes = [str(name) for name in (*data.dims, *data.variables) if data[name].ndim == 1]
    single = [str(name) for name in data.coords if not data[name].ndim]

    def timed(names: list[str]) -> list[str]:
        """The most certain kind of sign that any of them has."""
        marked = {*data.cf.axes.get("T", ())} | {*data.cf.standard_names.get("time", ())}
        marked |= {n for n in names if data[n].attrs.get("axis") == "T"}
        others = [n for n in names if "reference" not in str(data[n].attrs.get("standard_name"))]
        signs = (
            [n for n in names if n in marked],
            [n for n in others if is_time_name(n) or has_epoch(data[n])],
            [
                n
                for n in names
                if is_time_name(n) or has_epoch(data[n]) or data[n].dtype.kind == "M"
            ],
        )
        return next(filter(None, signs), [])

    candidates = timed(axes) or timed(single) or (axes if len(data.dims) == 1 else [])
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
    numbers = np.arange(np.prod([*sizes.values()])).reshape([*sizes.values()])
    return xr.DataArray(
        numbers, coordinates, [*sizes], attrs={"time_axis": array.dims.index(time), "edges": edges}
    )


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


def from_dataset(data: xr.Dataset, options: ReadOptions, step: TimeStep | None) -> Series:
    usual = options.usual("time")
    is_usual = usual in data.dims or (usual in data.variables and data[usual].ndim <= 1)
    name = time_name(data, options.time or (usual if is_usual else None))
    mappings = {word.rstrip(":") for v in data.values() for word in grid_mapping(v).split()}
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

    variables = {}
    for label, array in data.data_vars.items():
        bounds = (
            label == bounds_name(time)
            or is_clock_name(str(label).removesuffix("_bnds"))
            and array.ndim > 1
        )
        if label == name or bounds or dimension not in array.dims:
            continue
        if array.dtype.kind not in "iufb":
            _log.warning("Variable %r does not hold numbers, and is left out.", label)
            continue
        by_row = in_blocks(array.variable, dimension).transpose(dimension, ...)
        values = valid_values(str(label), by_row[rows])
        attrs = {key: str(array.attrs[key]) for key in _KEPT_ATTRIBUTES if array.attrs.get(key)}
        grid = grid_of(array, dimension, data)
        if grid is not None and any(not c.ndim for c in grid.coords.values()):
            attrs["grid_mapping"] = grid_mapping(array)
        variables[label] = Variable(values, attrs, grid)
    units = str(time.attrs.get("units", "")) if times.dtype.kind in "iuf" and not counted else ""
    named = dict(zip(numbered(variables), variables.values(), strict=True))
    return Series(times[rows], named, "" if options.time == "none" else name, units, axis=axis)
