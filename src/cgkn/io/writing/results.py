"""A result is written as NetCDF or CSV, a part at a time if it is large."""

import math
import os
import re
from collections.abc import Iterable
from pathlib import Path

import netCDF4
import pandas as pd
import xarray as xr

from cgkn.errors import CGKNError
from cgkn.io.grids.netcdf import store_netcdf
from cgkn.io.series import cell_names
from cgkn.io.times.stamps import with_time_named_time
from cgkn.io.writing.atomic import write_text, writing

LONGEST_NAME = 255


def as_text_cell(cell: object) -> object:
    """Keep a spreadsheet from running a name as a formula."""
    return (
        f"'{cell}"
        if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        else cell
    )


def _csv_text(table: pd.DataFrame, header: bool = True) -> str:
    safe = table.rename(columns=as_text_cell)
    for name in safe.select_dtypes(exclude=["number", "datetime"]):
        safe[name] = safe[name].map(as_text_cell)
    return safe.to_csv(index=False, header=header, lineterminator="\n")


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    write_text(path, _csv_text(table))


def _flat_table(data: xr.Dataset) -> pd.DataFrame:
    """A row for each time, and for each run if there are several. A field's cells get columns."""
    rows = [data.attrs["runs"], "time"] if "runs" in data.attrs else ["time"]
    index = pd.MultiIndex.from_product([data[name].values for name in rows], names=rows)
    parts = [index.to_frame(index=False)]
    for name, variable in data.data_vars.items():
        if "time" not in variable.dims or name == data["time"].attrs.get("bounds"):
            continue
        cells = math.prod(size for dim, size in variable.sizes.items() if dim not in rows)
        values = variable.transpose(*rows, ...).values.reshape(len(index), cells)
        parts.append(pd.DataFrame(values, columns=cell_names(str(name), values.shape[1])))
    return pd.concat(parts, axis=1)


def legal_name(name: str) -> str:
    """NetCDF forbids some characters, a space at the end, and names of over 255 bytes."""
    legal = re.sub(r"^\W|[/\x00-\x1f\x7f]|\s$", "_", name or "_").encode(errors="replace")
    if len(legal) > LONGEST_NAME:  # The end is kept, since it tells NAME from NAME_std.
        legal = legal[:180] + b"_" + legal[-60:]
    return legal.decode(errors="ignore")


def _with_legal_names(data: xr.Dataset) -> xr.Dataset:
    """A name that had to change is kept in long_name."""
    legal = {name: legal_name(str(name)) for name in data.data_vars}
    if len({*legal.values()}) < len(legal):
        raise CGKNError("NetCDF cannot tell these column names apart. Write CSV, or rename them.")
    changed = {old: new for old, new in legal.items() if new != old}
    renamed = {new: data[old].assign_attrs(long_name=old) for old, new in changed.items()}
    return data.rename(changed).assign(renamed)


def write_result(data: xr.Dataset, path: Path) -> None:
    """The suffix, .nc or .csv, chooses the format."""
    write_in_parts(data, [], path)


def write_in_parts(small: xr.Dataset, parts: Iterable[xr.Dataset], path: Path) -> None:
    """Write `small`, and beside it the large variables that `parts` give for consecutive times."""
    with writing(path) as partial:
        if path.suffix.lower() == ".csv":
            _write_csv_parts(with_time_named_time(small), parts, partial)
        else:
            store_netcdf(_with_legal_names(small), partial)
            _append_netcdf_parts(parts, partial, str(small["time"].dims[0]))


def _write_csv_parts(small: xr.Dataset, parts: Iterable[xr.Dataset], path: Path) -> None:
    with path.open("w", encoding="utf-8") as file:
        done = 0
        for part in parts:
            rows = small.isel(time=slice(done, done + part.sizes["time"]))
            file.write(
                _csv_text(
                    _flat_table(rows.assign({k: v.variable for k, v in part.items()})),
                    header=not done,
                )
            )
            done += part.sizes["time"]
        if not done:
            file.write(_csv_text(_flat_table(small)))


def _append_netcdf_parts(parts: Iterable[xr.Dataset], path: Path, time: str) -> None:
    """The file calls their time dimension `time`."""
    with netCDF4.Dataset(path, "a") as file:
        done = 0
        for part in map(_with_legal_names, parts):
            for name, array in part.data_vars.items():
                if not done:
                    _declare(file, str(name), array.rename(time=time))
                rows = slice(done, done + part.sizes["time"])
                file[str(name)][tuple(rows if d == "time" else slice(None) for d in array.dims)] = (
                    array.values
                )
            done += part.sizes["time"]


def _declare(file: netCDF4.Dataset, name: str, array: xr.DataArray) -> None:
    dims = [str(dimension) for dimension in array.dims]
    for dimension in {*dims} - {*file.dimensions}:
        file.createDimension(dimension, array.sizes[dimension])
    variable = file.createVariable(name, array.dtype, dims, fill_value=float("nan"))
    auxiliary = " ".join(str(c) for c in array.coords if c not in array.dims and array[c].ndim)
    variable.setncatts(
        {"long_name": name} | array.attrs | ({"coordinates": auxiliary} if auxiliary else {})
    )
