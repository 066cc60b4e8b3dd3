"""NetCDF files: ours, which carry a format version, and other people's."""

import os
import re
import warnings

import cftime
import numpy as np
import xarray as xr

from cgkn.errors import CGKNError
from cgkn.io.atomic import writing

FORMAT_VERSION = 1
SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def write_netcdf(data: xr.Dataset, path: str | os.PathLike[str]) -> None:
    with writing(path) as partial:
        data.assign_attrs(cgkn_format_version=FORMAT_VERSION).to_netcdf(partial, engine="netcdf4")


def read_netcdf(path: str | os.PathLike[str]) -> xr.Dataset:
    """The whole file, with fill values as NaN and times left as numbers."""
    try:
        data = xr.load_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False)
    except (OSError, RuntimeError, ValueError) as error:
        raise CGKNError(f"{path} cannot be read as NetCDF ({error}). Fetch it again.") from None
    if data.attrs.get("cgkn_format_version", 0) > FORMAT_VERSION:
        raise CGKNError(f"{path} was written by a newer cgkn. Upgrade cgkn to read it.")
    return data


def decode_time(time: xr.DataArray) -> np.ndarray:
    """Dates from CF units, and from "months since" or "years since". Other times are kept."""
    units, calendar = str(time.attrs.get("units", "")), time.attrs.get("calendar", "standard")
    if " since " not in units or time.dtype.kind not in "iuf":
        return time.values
    if match := re.match(r"(month|year)s? since (\d+)(?:-(\d+))?", units.lower()):
        elapsed = time.values.astype(float) * (12 if match[1] == "year" else 1)
        if not np.allclose(elapsed - elapsed[0], np.rint(elapsed - elapsed[0]), atol=0.06):
            return time.values
        first = 12 * int(match[2]) + int(match[3] or 1) - 1 + np.floor(elapsed[0] + 0.06)
        months = (first + np.rint(elapsed - elapsed[0])).astype(int)
        if calendar in ("standard", "gregorian", "proleptic_gregorian"):
            return (months - 12 * 1970).astype("datetime64[M]").astype("datetime64[s]")
        return np.array(
            [cftime.datetime(m // 12, m % 12 + 1, 1, calendar=calendar) for m in months]
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)  # Its fall-back to cftime.
            return xr.decode_cf(xr.Dataset({"decoded": time.variable}))["decoded"].values
    except (ValueError, OverflowError):
        return time.values
