"""Observations in any of CF's discrete sampling geometries become lines, as in a long table.

Points, time series, trajectories, profiles and swaths differ only in which dimensions their times
and places lie along. A ragged array is first given one value of everything for each sample.
"""

import logging
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.blocks import loaded
from cgkn.errors import CGKNError
from cgkn.io.grids.coordinates import time_of_many_dimensions
from cgkn.io.grids.places import is_level, is_station_name
from cgkn.io.series import Variable

LINE = "reading"
_log = logging.getLogger("cgkn")


def _instances(data: xr.Dataset, name: str) -> tuple[str, xr.Variable] | None:
    """If that variable counts or indexes a ragged array, give the dimension of its instances, and
    the instance of each sample. One that is not in use has −1."""
    variable = data[name].variable
    if (samples := variable.attrs.get("sample_dimension")) in data.dims:
        counts = np.nan_to_num(variable.values).astype(int).clip(min=0)
        if (unused := data.sizes[samples] - counts.sum()) < 0:
            raise CGKNError(f"{name!r} counts more samples than the file has. Fetch it again.")
        numbers = np.repeat([*range(len(counts)), -1], [*counts, unused])
        return str(variable.dims[0]), xr.Variable(samples, numbers)
    if (instances := variable.attrs.get("instance_dimension")) in data.dims:
        numbers = np.nan_to_num(variable.values, nan=-1).astype(int)
        if numbers.max(initial=0) >= data.sizes[instances]:
            raise CGKNError(f"{name!r} points beyond the last {instances}. Fetch the file again.")
        return str(instances), xr.Variable(variable.dims, numbers)
    return None


def unpacked(data: xr.Dataset) -> xr.Dataset:
    """Spread what the instances of any ragged array have, such as their places, on its samples."""
    # Stations index their profiles, which count their levels. So the indices come first.
    for key in ("instance_dimension", "sample_dimension"):
        for name in [str(k) for k, variable in data.variables.items() if key in variable.attrs]:
            if found := _instances(data, name):
                dimension, numbers = found
                used = numbers.values >= 0
                data = data.drop_vars(name).isel({numbers.dims[0]: used})
                data = data.isel({dimension: numbers[used]})
                data = data.assign_attrs(featureType=data.attrs.get("featureType", "point"))
    return data


def is_sampled(data: xr.Dataset, time: str | None) -> bool:
    """Say whether its values have times of their own, and share no one axis of them."""
    if time is None:
        return time_of_many_dimensions(data) is not None
    repeats = time in data.variables and pd.Index(data[time].values.ravel()).has_duplicates
    return repeats and ("featureType" in data.attrs or time not in data.dims)


def fullest(data: xr.Dataset) -> list[str]:
    """Name the variables that have a value for every sample."""
    numeric = {str(k): own for k, own in data.items() if own.dtype.kind in "iuf"}
    most = max((own.size for own in numeric.values()), default=0)
    placing = ("axis", "positive", "cf_role")
    return [k for k, own in numeric.items() if own.size == most and not {*placing} & {*own.attrs}]


def as_lines(data: xr.Dataset, names: Collection[str]) -> xr.Dataset:
    """Give a line for each place and time at which one of the named variables has a value.

    Every variable that says something about those comes along. Lines that were such all stay.
    """
    measured = [loaded(data[name].variable) for name in names if name in data.variables]
    sizes = {dim: size for variable in measured for dim, size in variable.sizes.items()}
    data = data.squeeze([dim for dim, size in data.sizes.items() if size == 1 and dim not in sizes])
    present = np.zeros([*sizes.values()] or 1, bool) | (len(sizes) < 2)
    for variable in measured:
        present |= variable.notnull().set_dims(sizes).values
    at = {dim: xr.Variable(LINE, own) for dim, own in zip(sizes, np.nonzero(present), strict=False)}

    def on_lines(variable: xr.Variable) -> xr.Variable:
        own = loaded(variable.to_base_variable()).isel({dim: at[dim] for dim in variable.dims})
        return own if own.ndim else own.set_dims({LINE: int(present.sum())})

    lines = {k: on_lines(v) for k, v in data.variables.items() if {*v.dims} <= {*sizes}}
    identifiers = [k for k, v in lines.items() if v.attrs.get("cf_role") == "timeseries_id"]
    if identifiers and not is_station_name(identifiers[0]):
        lines["station"] = lines.pop(identifiers[0])
    return xr.Dataset(lines, attrs=data.attrs)


def at_the_surface(
    columns: Mapping[str, Variable], rows: np.ndarray, profiles: list[Any]
) -> np.ndarray:
    """A grid without levels takes the top of each profile. Mark those among some `rows`.

    Any of the `columns` may be a level. Those in `profiles` give every line's time and place.
    """
    kept = np.ones(len(rows), bool)
    for name in (name for name, own in columns.items() if is_level(name, own.attrs)):
        away = pd.Series(np.abs(columns[name].values[rows, 0]))
        by_profile = away.groupby([own[rows] for own in profiles], dropna=False)
        kept &= ~(away > by_profile.transform("min"))
        if away.max() > away.min():
            _log.warning(
                "The grid has no %s, so it takes the %d of %d observations nearest to 0 at "
                "their time and place, up to %.4g. If that is too far, select the lines first.",
                name, kept.sum(), len(rows), away[kept].max(),
            )  # fmt: skip
    return kept
