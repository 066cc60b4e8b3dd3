"""Producers store times and places in many ways, which CF's attributes bring to one here."""

import logging

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.blocks import loaded
from cgkn.io.flags import is_flag
from cgkn.io.grids.cf import decoded, has_epoch
from cgkn.io.grids.places import (
    LATITUDE,
    LONGITUDE,
    USUAL_UNITS,
    degrees_per_unit,
    in_degrees,
    role_of,
)
from cgkn.io.times.columns import is_marked_as_time, is_time_name

_log = logging.getLogger("cgkn")


def places_in(data: xr.Dataset) -> dict[str, str]:
    """Give the names of all its latitudes and longitudes, with their roles."""
    found = {str(name): role_of(name, own.attrs) for name, own in data.variables.items()}
    return {name: role for name, role in found.items() if role in (LATITUDE, LONGITUDE)}


def _with_places_in_degrees(data: xr.Dataset) -> xr.Dataset:
    for name, role in places_in(data).items():
        if degrees_per_unit(units := data[name].attrs.get("units")) != 1:
            attrs = {
                k: v for k, v in data[name].attrs.items() if k != "bounds" and "valid" not in k
            }
            attrs["units"] = USUAL_UNITS[role]
            degrees = data[name].dims, in_degrees(data[name].values, units), attrs
            data = (
                data.assign_coords({name: degrees})
                if name in data.coords
                else data.assign({name: degrees})
            )
    return data


def _with_steady_places(data: xr.Dataset) -> xr.Dataset:
    """A model may store its grid's places again for each time."""
    for name in places_in(data):
        place = data[name].variable
        timed = [dim for dim in place.dims if is_time_name(str(dim))]
        if timed and place.ndim > 1 and "featureType" not in data.attrs:
            first = loaded(place.isel({timed[0]: 0}).to_base_variable())
            if all(
                first.equals(place.isel({timed[0]: i})) for i in range(1, place.sizes[timed[0]])
            ):
                data = data.drop_vars(name).assign_coords({name: first})
    return data


def _with_places_along_time(data: xr.Dataset) -> xr.Dataset:
    """A track's places and their flags may each have a dimension of their own, as long as time."""
    timed = [dim for dim in data.dims if is_time_name(str(dim))]
    if len(timed) != 1:
        return data
    places = places_in(data)
    used = {
        dim
        for name, own in data.variables.items()
        if own.ndim > 1 or not (name in places or is_flag(str(name), own.attrs))
        for dim in own.dims
    }
    if used & {dim for name in places for dim in data[name].dims}:
        return data
    spare = {dim for dim, size in data.sizes.items() if size == data.sizes[timed[0]]} - used
    moved = {
        name: xr.Variable(timed, own.values, own.attrs, own.encoding)
        for name, own in data.variables.items()
        if spare & {*own.dims} - {*timed}
    }
    return data.drop_vars([*moved]).assign(moved).set_coords(moved.keys() & places.keys())


def time_of_many_dimensions(data: xr.Dataset) -> str | None:
    """Name any variable that gives the time along more than one dimension."""
    bounds = {
        own.attrs.get("bounds") or own.encoding.get("bounds") for own in data.variables.values()
    }
    for name, own in data.variables.items():
        is_dated = own.dtype.kind == "M" or has_epoch(own)
        is_named = str(name).lower() in ("time", "valid_time") and is_dated
        if own.ndim > 1 and (is_marked_as_time(own.attrs) or is_named) and name not in bounds:
            return str(name)
    return None


def _along_valid_time(data: xr.Dataset) -> xr.Dataset:
    """Forecasts lie along their starts and leads. Of those for one time, the shortest stays."""
    name = time_of_many_dimensions(data)
    if name is None or "featureType" in data.attrs or data[name].ndim != 2:
        return data
    valid = data[name]
    leads = [str(d) for d in valid.dims if d in ("step", "lead", "lead_time", "forecast_period")]
    leads += [str(d) for d in valid.dims if data[d].attrs.get("standard_name") == "forecast_period"]
    if not leads:
        return data
    valid = valid.transpose(leads[0], ...)
    flat = xr.DataArray(valid.values.ravel(), attrs=valid.attrs).dropna("dim_0")
    times, first = np.unique(decoded(flat), return_index=True)
    if len(times) < flat.size:
        _log.warning("Several forecasts have one %s. That with the shortest lead is used.", name)
    chosen = np.unravel_index(np.flatnonzero(pd.notna(valid.values))[first], valid.shape)
    at = {dim: xr.Variable(name, own) for dim, own in zip(valid.dims, chosen, strict=True)}
    unwanted = [k for k, c in data.coords.items() if c.ndim and {*c.dims} <= {*valid.dims}]
    return data.drop_vars({name, *unwanted}).isel(at).assign_coords({name: times})


def _without_climatology_bounds(data: xr.Dataset) -> xr.Dataset:
    """They span many years, and so say nothing of a step's own period."""
    named = (
        c.attrs.get("climatology") or c.encoding.get("climatology") for c in data.coords.values()
    )
    return data.drop_vars([name for name in named if isinstance(name, str)], errors="ignore")


def with_usual_coordinates(data: xr.Dataset, time_is_named: bool) -> xr.Dataset:
    data = _with_steady_places(_with_places_in_degrees(_without_climatology_bounds(data)))
    data = _with_places_along_time(data)
    return data if time_is_named else _along_valid_time(data)
