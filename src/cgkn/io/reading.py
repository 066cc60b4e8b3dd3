"""Any input, from files to arrays, becomes series on a regular time axis."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.blocks import is_large, loaded, value_range
from cgkn.errors import CGKNError, NoRows
from cgkn.io.binning import binned, named_grid, named_step
from cgkn.io.conversion import from_frame
from cgkn.io.datasets import from_any_dataset, has_no_times
from cgkn.io.flags import note_flags_that_fit_nothing
from cgkn.io.grids.coordinates import with_usual_coordinates
from cgkn.io.grids.netcdf import holds_grids, on_disk, one_at_a_time, open_grids
from cgkn.io.joining import join_on_time
from cgkn.io.missing_codes import mask_codes, named_codes
from cgkn.io.options import Expected, ReadOptions
from cgkn.io.patterns import matching_paths
from cgkn.io.sampling import unpacked
from cgkn.io.series import Conflict, Series, listed
from cgkn.io.single_stations import as_network, station_of
from cgkn.io.tables.columns import with_usual_columns
from cgkn.io.tables.parsing import read_table
from cgkn.io.times.axis import TimeStep, check_order
from cgkn.io.times.columns import is_time_name

Source: TypeAlias = (
    str | os.PathLike[str] | xr.Dataset | xr.DataArray | pd.DataFrame | pd.Series | np.ndarray
)
Table: TypeAlias = xr.Dataset | pd.DataFrame
RunsOption: TypeAlias = bool | str | None
# The attribute by which a data set says that its missing-value codes were dealt with.
CODES = "missing_codes"
# Where in its encoding it keeps how it was read, for a model that is fitted to it.
DIALECT = "cgkn_reading"
_REMEMBERED = ("date_format", "encoding", "missing", "good_flags", "step")
_log = logging.getLogger("cgkn")


@dataclass(frozen=True)
class WithOptions:
    """Sources together with the options that settle how to read them."""

    sources: Source | Sequence[Source]
    options: ReadOptions


Data: TypeAlias = Source | Sequence[Source] | WithOptions


class Opened(NamedTuple):
    """A source as a table, and the options that suit it."""

    source: Source
    table: Table
    options: ReadOptions


@contextmanager
def naming(source: Source) -> Iterator[None]:
    """Make each refusal say which file it is about."""
    label = f"{source}: " if isinstance(source, str | os.PathLike) else ""
    try:
        yield
    except OSError as error:
        raise CGKNError(f"{label}{error.strerror}. Check the path.") from None
    except CGKNError as error:
        raise type(error)(label + str(error).removeprefix(label[:-2] + " ")) from None


def _as_row(source: object, options: ReadOptions) -> tuple[Table, ReadOptions] | None:
    """A pandas Series or a dictionary, labelled by a model's columns, as a table of one row."""
    if not isinstance(source, pd.Series | dict):
        return None
    if not any(name in source for name in options.expected.columns):
        return None
    time = getattr(source, "name", None)
    row = pd.DataFrame([dict(source)], None if time is None else [time]).infer_objects()
    named = any(is_time_name(str(name)) or name == options.usual("time") for name in row)
    return row, options if named or time is not None else replace(
        options, time=options.time or "none"
    )


def _in_dialect(options: ReadOptions) -> ReadOptions:
    """The options for one source. The codes of training hold beside any that are given now."""
    codes = [options.missing]
    if "none" not in named_codes(options.missing)[1]:
        codes.append(options.usual("missing"))
    stated = {name: getattr(options, name) for name in _REMEMBERED}
    return replace(
        options,
        step=options.step or options.usual("step"),
        good_flags=options.good_flags or options.usual("good_flags"),
        calendar=options.calendar or options.usual("calendar"),
        missing=",".join(filter(None, codes)) or None,
        found={name: value for name, value in stated.items() if value},
    )


def _open(source: Source, options: ReadOptions) -> tuple[Table, ReadOptions]:
    """The source as a table, and the options that suit it."""
    options = _in_dialect(options)
    if row := _as_row(source, options):
        return row
    if isinstance(source, np.ndarray):
        if source.ndim not in (1, 2) and not source.dtype.names:
            raise CGKNError("An array must be (rows, columns). Give a field as an xarray object.")
        plain = (
            np.ma.filled(source.astype(float), np.nan) if np.ma.isMaskedArray(source) else source
        )
        return pd.DataFrame(plain), replace(
            options, time=options.time or (None if source.dtype.names else "none")
        )
    if isinstance(source, pd.Series):
        return source.to_frame(), options
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name="0" if source.name is None else source.name)
    if isinstance(source, str | os.PathLike):
        source = open_grids(source) if holds_grids(source) else read_table(Path(source), options)
    if not isinstance(source, xr.Dataset | pd.DataFrame):
        raise CGKNError(
            "Data must be a path, an xarray or pandas object, a NumPy array, or a list of those."
        )
    if isinstance(source, pd.DataFrame):
        wanted = {*options.expected.columns, *options.named}
        return with_usual_columns(source, wanted, options.expected.plain_times), options
    note_flags_that_fit_nothing(source)
    return with_usual_coordinates(unpacked(source), options.time is not None), options


def _dialect(table: Table, options: ReadOptions, series: Series) -> dict[str, str]:
    """The dialect is what reading the table found, and how it says that it was read before."""
    dialect = dict(options.found)
    if options.time == "none":
        dialect["time"] = "none"
    if calendar := len(series.times) and getattr(series.times[0], "calendar", None):
        dialect["calendar"] = calendar
    return dialect | (table.encoding.get(DIALECT, {}) if isinstance(table, xr.Dataset) else {})


def _with_gaps(series: Series, missing: str | None, for_model: bool) -> Series:
    """A model judges missing-value codes itself, by what it saw in training."""
    variables = {}
    for name, variable in series.variables.items() if len(series.times) else ():
        values = variable.values
        if np.isinf(value_range([values])).any():
            if not for_model:
                raise CGKNError(f"Column {name!r} has infinite values. Replace them by NaN.")
            _log.warning("Column %r has infinite values, which are taken as gaps.", name)
            values = np.where(np.isinf(values), np.nan, values)
        values = values if for_model else mask_codes(name, values, missing)
        variables[name] = variable._replace(values=values)
    return replace(series, variables=variables, missing=missing)


def rows_as_they_come(
    table: Table,
    options: ReadOptions,
    step: TimeStep | None,
    for_model: bool,
    by_line: bool = False,
) -> Series:
    if isinstance(table, xr.Dataset):
        series = from_any_dataset(table, options, step, by_line)
        settled = table.attrs.get(CODES)
    else:
        series, _ = from_frame(table, options, step, by_line or options.grid is not None)
        settled = None
    missing = options.missing
    if missing is None and (settled == "kept" or (settled == "masked" and not for_model)):
        missing = "none"

    series = _with_gaps(series, missing, for_model)
    series = replace(series, dialect=_dialect(table, options, series))
    if options.step is None or not len(series.times):
        return series
    return binned(series, named_step(options.step), options.grid, options.gridded)


def _oldest_first(series: Series) -> Series:
    if len(series.times) > 1 and series.times.is_monotonic_decreasing:
        series = series.at(slice(None, None, -1))
    check_order(series.times)
    return series


def _split(table: Table, name: str) -> dict[Any, Table] | None:
    """The runs along a dimension or by a column. None if the table has no such thing."""
    if isinstance(table, pd.DataFrame):
        table = table.reset_index(name) if name in table.index.names else table
        if name not in table:
            return None
        if table[name].hasnans:
            raise CGKNError(f"Some rows have no {name!r}, so their run is unknown. Fill it in.")
        parts = {label: part.drop(columns=name) for label, part in table.groupby(name, sort=False)}
        for part in parts.values():
            part.attrs = table.attrs
        return {
            label: part.reset_index(drop=True)
            if isinstance(table.index, pd.RangeIndex) and not table.index.name
            else part
            for label, part in parts.items()
        }
    if name in table.dims:
        labels = table[name].values.tolist()
        if len({*labels}) < len(labels):
            raise CGKNError(f"The labels of {name!r} repeat. Give each run its own.")
        return {label: table.isel({name: i}, drop=True) for i, label in enumerate(labels)}
    if name not in table.variables or table[name].ndim != 1:
        return None
    along, rest = table[name].dims[0], table.drop_vars(name)
    numbers, labels = pd.factorize(table[name].values, use_na_sentinel=False)
    rows = np.split(numbers.argsort(kind="stable"), np.bincount(numbers).cumsum()[:-1])
    return {
        label: rest.isel({along: own}) for label, own in zip(labels.tolist(), rows, strict=True)
    }


def _unwrapped(data: Data) -> tuple[list[Source], ReadOptions]:
    sources, options = (
        (data.sources, data.options) if isinstance(data, WithOptions) else (data, ReadOptions())
    )
    listing = list(sources) if isinstance(sources, list | tuple) else [sources]
    if not listing:
        raise CGKNError("The list of data is empty. Give a path or a table.")
    return [one for source in listing for one in matching_paths(source)], options


def expecting(data: Data, expected: Expected) -> WithOptions:
    sources, options = _unwrapped(data)
    return WithOptions(sources, replace(options, expected=expected))


def on_named_axes(
    data: Data, step: Any, grid: Any, fields: Sequence[str], others: Sequence[str] = ()
) -> WithOptions:
    """The data, to be averaged on any `step`, and their `fields` on any `grid`.

    The caller wants those, and any `others`, by these names.
    """
    sources, options = _unwrapped(data)
    options = replace(options, named=(*fields, *others))
    if grid is not None and (step is None or not fields):
        raise CGKNError("With a grid, also give the step, and the fields to put on that grid.")
    if step is not None:
        named_step(str(step))
        grid = grid if grid is None else named_grid(grid)
        options = replace(options, step=str(step), grid=grid, gridded=tuple(fields))
    return WithOptions(sources, options)


def as_series(tables: Sequence[Opened], step: TimeStep | None, for_model: bool) -> Series:
    """Sources join on time. If those of single stations conflict, they are a network."""
    parts, their_tables = [], []
    for source, table, options in tables:
        with naming(source):
            part = _oldest_first(rows_as_they_come(table, options, step, for_model))
        if len(part.times):
            parts.append(part)
            their_tables.append(table)
    if not parts:
        raise NoRows("--start and --end select no rows. `cgkn inspect` shows the period.")
    step = step if all(part.clock for part in parts) else None
    try:
        with naming(tables[0][0] if len(tables) == 1 else np.empty(0)):
            return join_on_time(parts, step)
    except Conflict:
        if not (regrouped := as_network(parts, [*map(station_of, their_tables)])):
            raise
    return join_on_time(regrouped, step)


def _values_on_disk(table: Table) -> int:
    if not isinstance(table, xr.Dataset):
        return 0
    return sum(variable.size for variable in table.variables.values() if on_disk(variable))


def _with_rows(source: Source, options: ReadOptions) -> Opened:
    with naming(source):
        table, options = _open(source, options)
        if has_no_times(table, options) if isinstance(table, xr.Dataset) else not len(table):
            raise NoRows("The data have no rows.")
    return Opened(source, table, options)


@one_at_a_time()
def _opened(data: Data, each_is_needed: bool) -> list[Opened]:
    """Values that are on disk stay there if, all together, they are many."""
    sources, options = _unwrapped(data)
    tables, empty = [], []
    for source in sources:
        try:
            tables.append(_with_rows(source, options))
        except NoRows as error:
            empty.append(error)
    if empty and (each_is_needed or not tables):
        raise empty[0]
    if empty:
        _log.warning("%s %d such source(s) are left out.", empty[0], len(empty))
    unread = [_values_on_disk(one.table) for one in tables]
    if is_large(sum(unread)):
        return tables
    for i in np.flatnonzero(unread):
        with naming(tables[i].source):
            tables[i] = tables[i]._replace(table=loaded(tables[i].table))
    return tables


def open_runs(data: Data, runs: RunsOption) -> dict[Any, list[Opened]]:
    """Give the tables of each run, by its label.

    `runs` is True if each item of a list is a run, or names the dimension or column that tells
    them apart. Without it, all the sources join into the one run 0.
    """
    tables = _opened(data, each_is_needed=runs is True)
    if runs is True:
        return {number: [table] for number, table in enumerate(tables)}
    if not runs:
        return {0: tables}

    # A source that does not tell the runs apart, such as a shared forcing, belongs to them all.
    split = [_split(table, str(runs)) for _, table, _ in tables]
    if not any(split):
        known = [
            str(n)
            for _, t, _ in tables
            for n in (t.columns if isinstance(t, pd.DataFrame) else t.dims)
        ]
        raise CGKNError(
            f"There is no dimension or column {runs!r} for the runs, in: {listed(known)}."
        )
    found = {}
    for label in dict.fromkeys(label for parts in split for label in parts or ()):
        found[label] = [
            Opened(source, table if parts is None else parts[label], how)
            for (source, table, how), parts in zip(tables, split, strict=True)
            if parts is None or label in parts
        ]
    return found


def read_runs(
    data: Data, runs: RunsOption, step: TimeStep | None = None, for_model: bool = False
) -> dict[Any, Series]:
    """Each run by its label. With a `step`, times must lie on it, and may skip some."""
    each = open_runs(data, runs)
    return {label: as_series(tables, step, for_model) for label, tables in each.items()}


def longest_run(runs: Sequence[Series]) -> Series:
    """It sets the variables and the step, which the others must share."""
    longest = max(runs, key=lambda series: len(series.times))
    for series in runs:
        if series.step and longest.step and not series.step.matches(longest.step):
            raise CGKNError(
                f"The runs differ in time step ({longest.step}; {series.step}). Resample them."
            )
    return longest


def read_series(data: Data, step: TimeStep | None = None, for_model: bool = False) -> Series:
    return read_runs(data, None, step, for_model)[0]
