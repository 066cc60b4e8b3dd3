"""NetCDF files: ours, which carry a format version, and other people's."""

import os

import xarray as xr

from cgkn.errors import CGKNError
from cgkn.io.writing.atomic import writing

FORMAT_VERSION = 1
SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
CONVENTIONS = "CF-1.11"


def store_netcdf(data: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write straight to `path`, with what CF asks of every file."""
    data = data.copy().assign_attrs(Conventions=CONVENTIONS, cgkn_format_version=FORMAT_VERSION)
    for name, variable in data.variables.items():
        if name == "time" and variable.dtype.kind in "MO":
            variable.attrs |= {"standard_name": "time", "axis": "T"}
        variable.attrs.setdefault("long_name", str(name))
        if name in data.coords:
            variable.encoding["_FillValue"] = None
    data.to_netcdf(path, engine="netcdf4")


def write_netcdf(data: xr.Dataset, path: str | os.PathLike[str]) -> None:
    with writing(path) as partial:
        store_netcdf(data, partial)


def read_netcdf(path: str | os.PathLike[str]) -> xr.Dataset:
    """The whole file, with fill values as NaN and times left as numbers."""
    try:
        data = xr.load_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False)
    except (OSError, RuntimeError, ValueError) as error:
        raise CGKNError(f"{path} cannot be read as NetCDF ({error}). Fetch it again.") from None
    if data.attrs.get("cgkn_format_version", 0) > FORMAT_VERSION:
        raise CGKNError(f"{path} was written by a newer cgkn. Upgrade cgkn to read it.")
    return data
