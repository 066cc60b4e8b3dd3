"""NetCDF files: ours, which carry a format version, and other people's."""

import logging
import os
from collections import Counter
from contextlib import ExitStack

import xarray as xr

from cgkn.errors import CGKNError
from cgkn.io.grids.cf import bounds_name
from cgkn.io.writing.atomic import writing

FORMAT_VERSION = 1
SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
CONVENTIONS = "CF-1.11"
_log = logging.getLogger("cgkn")


def store_netcdf(data: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write straight to `path`, with what CF asks of every file."""
    data = data.copy().assign_attrs(Conventions=CONVENTIONS, cgkn_format_version=FORMAT_VERSION)
    limits = {bounds_name(data[name]) for name in data.coords} & {*data.variables}
    # A coordinate that no variable here has would be listed globally, which CF forbids.
    loose = [
        name
        for name, c in data.coords.items()
        if name not in data.dims
        and (
            name in limits
            or "grid_mapping_name" in c.attrs
            or not any({*c.dims} <= {*v.dims} for v in data.values())
        )
    ]
    coordinates = {*data.coords}
    data = data.reset_coords(loose)
    for name, variable in data.variables.items():
        if name in coordinates | limits:
            variable.encoding["_FillValue"] = None
        if name in limits:
            continue
        variable.attrs.setdefault("long_name", str(name))
        if "time" in data.coords and variable.dims == data["time"].dims == (name,):
            variable.attrs |= {"standard_name": "time", "axis": "T"}
            if variable.dtype.kind in "MO" and "bounds" in variable.attrs:
                variable.encoding |= {"units": "seconds since 1970-01-01", "dtype": "float64"}
    data.to_netcdf(path, engine="netcdf4")


def write_netcdf(data: xr.Dataset, path: str | os.PathLike[str]) -> None:
    with writing(path) as partial:
        store_netcdf(data, partial)


def read_groups(path: str | os.PathLike[str]) -> dict[str, xr.Dataset]:
    """By its path, every group of the file, with fill values as NaN and times left as numbers."""
    try:
        groups = xr.open_groups(path, engine="netcdf4", decode_times=False, decode_timedelta=False)
        with ExitStack() as stack:
            groups = {name: stack.enter_context(group).load() for name, group in groups.items()}
    except (OSError, RuntimeError, ValueError) as error:
        raise CGKNError(f"{path} cannot be read as NetCDF ({error}). Fetch it again.") from None
    if groups["/"].attrs.get("cgkn_format_version", 0) > FORMAT_VERSION:
        raise CGKNError(f"{path} was written by a newer cgkn. Upgrade cgkn to read it.")
    return groups


def read_netcdf(path: str | os.PathLike[str]) -> xr.Dataset:
    """The whole file as one data set. A name that several groups use gets its group's before it."""
    groups = read_groups(path)
    whole = groups.pop("/")
    counts = Counter(name for group in (whole, *groups.values()) for name in group.data_vars)
    for label, group in groups.items():
        prefix = label.strip("/").replace("/", "_")
        group = group.rename(
            {name: f"{prefix}_{name}" for name in group.data_vars if counts[name] > 1}
        )
        try:
            whole = whole.merge(group, join="exact", compat="equals", combine_attrs="override")
        except ValueError:
            _log.warning(
                "%s: the group %s has other times or places than the rest, and is left out. To use "
                "it, give xarray.open_dataset(path, group=...), or save it to a file of its own.",
                path, label,
            )  # fmt: skip
    return whole
