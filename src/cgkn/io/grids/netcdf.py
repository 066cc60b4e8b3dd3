"""NetCDF files, ours with a format version and other people's, and Zarr stores."""

import logging
import os
import threading
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import scipy
import xarray as xr

from cgkn.blocks import block_rows, loaded
from cgkn.errors import CGKNError
from cgkn.io.grids.cf import bounds_name
from cgkn.io.writing.atomic import writing

FORMAT_VERSION = 1
SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
ZARR_MARKS = ("zarr.json", ".zgroup")
CONVENTIONS = "CF-1.11"
LARGEST_CHUNK_BLOCKS = 4
_LIBRARY = threading.RLock()
_log = logging.getLogger("cgkn")


@contextmanager
def one_at_a_time() -> Iterator[None]:
    """The NetCDF and HDF5 libraries are not safe for several threads."""
    with _LIBRARY:
        yield


@one_at_a_time()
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


def holds_grids(path: str | os.PathLike[str]) -> bool:
    """Say whether it is NetCDF or Zarr, and not a table."""
    if any(Path(path, mark).is_file() for mark in ZARR_MARKS):
        return True
    with open(path, "rb") as file:
        return file.read(4) in SIGNATURES


def _is_cut_short(path: str | os.PathLike[str]) -> bool:
    """The library reads what a classic file lacks as zeros. SciPy's reader notices its end, but
    knows no CDF-5, for which the size of the values must do."""
    with open(path, "rb") as file:
        signature = file.read(4)
    if signature == SIGNATURES[2]:
        with netCDF4.Dataset(path) as file:
            needed = sum(own.size * own.dtype.itemsize for own in file.variables.values())
        return bool(os.path.getsize(path) < needed)
    if signature in SIGNATURES[:2]:
        with open(path, "rb") as file, warnings.catch_warnings(action="ignore"):
            try:
                scipy.io.netcdf_file(file, mmap=True).close()
            except (ValueError, IndexError, TypeError):
                return True
    return False


def _open_groups(path: str | os.PathLike[str]) -> dict[str, xr.Dataset]:
    """Give every group of the file by its path, with fill values as NaN and times as numbers."""
    kind = "Zarr" if os.path.isdir(path) else "NetCDF"
    engines: dict[str, dict[str, Any]] = {
        "NetCDF": {"engine": "netcdf4"},
        "Zarr": {"engine": "zarr", "consolidated": False},
    }
    try:
        # This comes first, since a damaged header can make the library fill the memory.
        if kind == "NetCDF" and _is_cut_short(path):
            raise OSError("it is truncated, and shorter than its header says")
        groups = xr.open_groups(path, decode_times=False, decode_timedelta=False, **engines[kind])
    except (OSError, RuntimeError, ValueError, KeyError) as error:
        raise CGKNError(f"{path} cannot be read as {kind} ({error}). Fetch it again.") from None
    for group in groups.values():
        group.close()  # xarray opens it again when it needs the values.
    if groups["/"].attrs.get("cgkn_format_version", 0) > FORMAT_VERSION:
        raise CGKNError(f"{path} was written by a newer cgkn. Upgrade cgkn to read it.")
    return groups


def open_grids(path: str | os.PathLike[str]) -> xr.Dataset:
    """The whole file as one data set, whose values are still on disk.

    A name that several groups use gets its group's before it.
    """
    groups = _open_groups(path)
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


def read_netcdf(path: str | os.PathLike[str]) -> xr.Dataset:
    return loaded(open_grids(path))


def on_disk(variable: xr.Variable) -> bool:
    """Say whether its values are still to be read or computed. xarray has no public word for it."""
    return not getattr(variable, "_in_memory", variable.chunks is None)


def in_blocks(variable: xr.Variable, time: str) -> xr.Variable:
    """A field that is on disk becomes lazy, in blocks of whole rows. Anything else is in memory."""
    if not on_disk(variable):
        return variable
    if variable.ndim == 1:
        return loaded(variable)
    rows = block_rows(variable.size // variable.sizes[time])
    stored = variable.encoding.get("preferred_chunks", {}).get(time, 1)
    stored = max(variable.chunksizes.get(time, [stored]))
    # A stored chunk that lies in two blocks would be read twice.
    if stored <= LARGEST_CHUNK_BLOCKS * rows:
        rows = max(1, rows // stored) * stored
    return variable.chunk(dict.fromkeys(variable.dims, -1) | {time: rows})
