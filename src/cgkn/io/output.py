"""Writing a result as NetCDF or CSV."""

import os
import re
from pathlib import Path

import pandas as pd
import xarray as xr

from cgkn.errors import CGKNError
from cgkn.io.atomic import write_text
from cgkn.io.netcdf import write_netcdf
from cgkn.io.options import ReadOptions
from cgkn.io.series import read_series


def as_text_cell(cell: object) -> object:
    """Keep a spreadsheet from running a name as a formula."""
    return (
        f"'{cell}"
        if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        else cell
    )


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    safe = table.rename(columns=as_text_cell)
    for name in safe.select_dtypes(exclude=["number", "datetime"]):
        safe[name] = safe[name].map(as_text_cell)
    write_text(path, safe.to_csv(index=False, lineterminator="\n"))


def write_result(data: xr.Dataset, path: Path) -> None:
    """By the suffix, .nc or .csv. NetCDF forbids some characters in names; long_name keeps them."""
    if path.suffix.lower() == ".csv":
        flat = all(variable.ndim == 1 for variable in data.data_vars.values())
        table = data.to_dataframe() if flat else read_series(data, ReadOptions(missing="none"))
        write_csv(table.reset_index(), path)
        return
    legal = {name: re.sub(r"^\W|[/\x00-\x1f]", "_", str(name)) for name in data.data_vars}
    if len({*legal.values()}) < len(legal):
        raise CGKNError("NetCDF cannot tell these column names apart. Write CSV, or rename them.")
    renamed = {
        new: data[old].assign_attrs(long_name=old) for old, new in legal.items() if new != old
    }
    write_netcdf(data.rename(legal).assign(renamed), path)
