"""Any input, from files to data frames, as one table of numbers on a regular time axis."""

import logging
import os
import re
from collections import Counter
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TypeAlias
from unicodedata import normalize

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.errors import CGKNError
from cgkn.io.cells import mask_codes
from cgkn.io.dates import as_times, is_time_name, split_time
from cgkn.io.netcdf import SIGNATURES, decode_time, read_netcdf
from cgkn.io.options import ReadOptions
from cgkn.io.text import read_table
from cgkn.io.timeline import find_grid, join_on_time

Source: TypeAlias = str | os.PathLike[str] | xr.Dataset | pd.DataFrame
Data: TypeAlias = Source | Sequence[Source]
MOST_COLUMNS = 4096
_log = logging.getLogger("cgkn")


def _time_dimension(data: xr.Dataset, named: str | None) -> str:
    if named not in (None, "none"):
        if named not in data.dims and (named not in data.variables or data[named].ndim != 1):
            raise CGKNError(f"--time {named} is not among: {', '.join(map(str, data.variables))}.")
        return str(named)
    axes = [str(name) for name in (*data.dims, *data.variables) if data[name].ndim == 1]
    timed = [n for n in axes if is_time_name(n) or " since " in str(data[n].attrs.get("units"))]
    timed = timed or [name for name in axes if data[name].dtype.kind == "M"]
    if not timed and len(data.dims) != 1:
        raise CGKNError(f"Which of {', '.join(map(str, data.dims))} is time? Name it with --time.")
    return (timed or axes)[0]


def _from_dataset(data: xr.Dataset, options: ReadOptions) -> pd.DataFrame:
    """A variable with a second dimension gives the columns NAME_1, NAME_2, …"""
    time = data[_time_dimension(data, options.time)]
    if not time.size:
        raise CGKNError("The data have no rows.")
    columns, units = {}, {"time": time.attrs.get("units", "")}
    for name, variable in data.data_vars.items():
        clock = name != "t" and is_time_name(str(name).removesuffix("_bnds"))
        auxiliary = clock or name in (time.name, time.attrs.get("bounds"))
        if auxiliary or time.dims[0] not in variable.dims or variable.dtype.kind not in "iufb":
            continue
        values = variable.transpose(time.dims[0], ...).values.reshape(time.size, -1)
        if values.shape[1] > MOST_COLUMNS:
            _log.warning("%r has over %d values at each time, and is left out.", name, MOST_COLUMNS)
            continue
        for i, column in enumerate(values.T, 1):
            label = f"{name}_{i}" if values.shape[1] > 1 else str(name)
            columns[label], units[label] = column, variable.attrs.get("units", "")
    stamps = np.arange(time.size) if options.time == "none" else decode_time(time)
    table = pd.DataFrame(columns, index=as_times(pd.Series(stamps), options))
    if not pd.api.types.is_numeric_dtype(table.index):
        del units["time"]
    table.attrs["units"] = units
    return table


def _from_frame(frame: pd.DataFrame, options: ReadOptions, indexed: bool) -> pd.DataFrame:
    """Time comes from a column, or else from the index of a frame that is `indexed`."""
    if frame.empty:
        raise CGKNError("The data have no rows.")
    timed = indexed and (frame.index.dtype.kind not in "iu" or is_time_name(str(frame.index.name)))
    times, table = (None, frame) if timed and not options.time else split_time(frame, options)
    if times is None and indexed:
        times = as_times(frame.index.to_series(), options)
    elif times is None:
        raise CGKNError(
            f"None of the columns ({', '.join(frame.columns)}) is known to be the time. Name it "
            "with --time, or give --time none if the rows are evenly spaced with none left out."
        )
    numeric = [pd.api.types.is_numeric_dtype(kind) for kind in table.dtypes]
    for name in table.columns[~np.array(numeric, bool)]:
        _log.warning("Column %r holds text, and is left out.", name)
    table = table.loc[:, numeric].set_axis(times)
    table.attrs = {}
    return table.loc[:, table.columns != ""]


def _numbered(names: list[str]) -> list[str]:
    """Repeated names become NAME_1, NAME_2, …"""
    counts, seen, numbered = Counter(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        numbered.append(f"{name}_{seen[name]}" if counts[name] > 1 else name)
    if len({*numbered}) < len(names):
        raise CGKNError(f"The column names clash: {', '.join(names)}. Rename them.")
    return numbered


def _read_one(source: Source, options: ReadOptions) -> pd.DataFrame:
    if isinstance(source, xr.Dataset):
        table = _from_dataset(source, options)
    elif isinstance(source, pd.DataFrame):
        table = _from_frame(source, options, indexed=True)
    else:
        with open(source, "rb") as file:
            binary = file.read(4) in SIGNATURES
        if binary:
            table = _from_dataset(read_netcdf(source), options)
        else:
            table = _from_frame(read_table(Path(source), options), options, indexed=False)
    names = _numbered([normalize("NFC", str(name)) for name in table.columns])
    columns = {}
    for name, (_, column) in zip(names, table.items(), strict=True):
        values = column.to_numpy(float, na_value=np.nan)
        if np.isinf(values).any():
            raise CGKNError(f"Column {name!r} has infinite values. Replace them by NaN.")
        columns[name] = mask_codes(name, values, options.missing)
    find_grid(table.index)
    result = pd.DataFrame(columns, index=table.index)
    result.attrs = table.attrs
    return result


def _within(table: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    if options.start is None and options.end is None:
        return table
    rows = xr.DataArray(np.arange(len(table)), {"time": table.index.to_numpy()})
    convert = float if pd.api.types.is_numeric_dtype(table.index) else str
    try:
        start, end = (None if t is None else convert(t) for t in (options.start, options.end))
        table_part = table.iloc[rows.sel(time=slice(start, end)).values]
    except (ValueError, TypeError, KeyError):
        table_part = table.iloc[:0]
    if not len(table_part):
        raise CGKNError(
            f"--start and --end select no rows of {table.index[0]} to {table.index[-1]}."
        )
    return table_part


def read_series(data: Data, options: ReadOptions) -> pd.DataFrame:
    """Float columns indexed by time, with NaN rows in gaps. `attrs["units"]` has any units."""
    sources = list(data) if isinstance(data, list | tuple) else [data]
    if not sources or not all(
        isinstance(s, str | os.PathLike | xr.Dataset | pd.DataFrame) for s in sources
    ):
        raise CGKNError("Data must be a path, an xarray Dataset, a DataFrame, or a list of those.")
    tables = []
    for source in sources:
        label = f"{source}: " if isinstance(source, str | os.PathLike) else ""
        try:
            tables.append(_read_one(source, options))
        except OSError as error:
            raise CGKNError(f"{label}{error.strerror}. Check the path.") from None
        except CGKNError as error:
            raise CGKNError(label + str(error).removeprefix(f"{source} ")) from None
    units = {k: str(v) for table in tables for k, v in table.attrs.get("units", {}).items() if v}
    joined = _within(join_on_time(tables), options).rename_axis("time")
    joined.attrs = {"units": units}
    return joined


def find_columns(wanted: str | Sequence[str], available: Sequence[str]) -> tuple[str, ...]:
    """Expand names. NAME also stands for NAME_1, NAME_2, …, and patterns such as T_* work."""
    if isinstance(wanted, str):
        wanted = [wanted] if wanted in available else wanted.split(",")
    found: list[str] = []
    for name in (normalize("NFC", str(name).strip()) for name in wanted):
        family = re.compile(re.escape(name) + r"_\d+")
        alike = [n for n in available if family.fullmatch(n) or fnmatchcase(n, name)]
        matches = [name] if name in available else alike
        if not matches:
            raise CGKNError(
                f"There is no column {name!r}. The columns are: {', '.join(available)}."
            )
        found += matches
    return tuple(dict.fromkeys(found))


def to_dataset(table: pd.DataFrame, units: dict[str, str]) -> xr.Dataset:
    def attributes(name: str) -> dict[str, str]:
        return {"units": units[name]} if name in units else {}

    variables = {name: ("time", table[name].to_numpy(), attributes(name)) for name in table}
    return xr.Dataset(variables, {"time": ("time", table.index.to_numpy(), attributes("time"))})
