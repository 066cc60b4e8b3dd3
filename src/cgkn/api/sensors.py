"""`sensors` takes a few series out of a field."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from cgkn.api.places import coordinate_lists
from cgkn.blocks import columns_at
from cgkn.errors import CGKNError
from cgkn.io.grids.areas import cell_areas
from cgkn.io.grids.interpolation import Extent, stencils
from cgkn.io.grids.places import (
    coordinates_of,
    on_globe,
    own_name,
    roles,
    within,
)
from cgkn.io.reading import CODES, Data, read_series
from cgkn.io.series import LABEL, Variable, listed, to_dataset
from cgkn.training.linear.sensors import choose_sensors


def _places_of(earlier: xr.Dataset, grid: xr.DataArray) -> dict[str, list[Any]]:
    """On a globe they count by latitude and longitude, and not by the numbers of their cells."""
    attributes = [
        {own_name(k, grid): v for k, v in one.attrs.items()}
        for one in earlier.values()
        if one.ndim == 1
    ]
    names = [name for name in roles(grid) if all(name in own for own in attributes)]
    if {*(globe := on_globe(grid) or ())} <= {*names}:
        spanned = {dimension for name in globe for dimension in grid[name].dims}
        names = [name for name in names if name in grid.coords or name not in spanned]
    return {name: [own[name] for own in attributes] for name in names}


def _nearest_cells(grid: xr.DataArray, places: Any) -> np.ndarray:
    known = roles(grid)
    places = _places_of(places, grid) if isinstance(places, xr.Dataset) else places
    lists = coordinate_lists(places)
    if any(own_name(name, grid) not in known for name in lists):
        raise CGKNError(f"Give the places as lists for the coordinates {listed(known)}.")
    around, weights = stencils(grid, lists, len(next(iter(lists.values()))), Extent(margin=1))
    for place in np.flatnonzero(~weights.any(1)):
        spelt = ", ".join(f"{name}={values[place]}" for name, values in lists.items())
        spans = (f"{n} from {min(v)} to {max(v)}" for n, v in coordinates_of(grid).items())
        raise CGKNError(f"{spelt} is off the grid, which has {', '.join(spans)}.")
    cells = around[np.arange(len(around)), weights.argmax(1)]
    if len({*cells}) < len(cells):
        raise CGKNError("Two of the places share their nearest cell. Leave one out.")
    return cells


def _allowed(grid: xr.DataArray, region: Any) -> np.ndarray:
    try:
        return within(grid, dict(region or {}))
    except (TypeError, ValueError) as error:
        raise CGKNError(
            f"The region cannot be used: {error}. Give ends or labels for some of "
            f"{listed(roles(grid))}, as in {{'lat': (-5, 5)}} (--region lat=-5:5)."
        ) from None


def sensors(
    data: Data,
    field: str,
    *,
    at: Mapping[str, Any] | xr.Dataset | None = None,
    count: int | None = None,
    region: Mapping[str, Any] | None = None,
    given: Mapping[str, Any] | xr.Dataset | None = None,
) -> xr.Dataset:
    """Take the series of a few cells out of a field, to use as its sensors.

    Parameters
    ----------
    data
        Data that hold the field.
    field
        Its name.
    at
        The places, as lists by coordinate: {"lat": [0, 5], "lon": [180, 200]}. Each takes the
        nearest cell. An earlier result of this function stands for its own places.
    count
        In place of `at`, how many places to choose. Each in turn is the one that most lowers
        the field's expected square error. Choose them on training data only.
    region
        With `count`, where the sensors may lie: the two ends for some coordinates, as in
        {"lat": (-5, 5), "lon": (170, -120)}, or a list of stations. They serve the whole field.
    given
        With `count`, the places of sensors that exist already, as for `at`. The new ones add most
        to those, and are numbered after them.

    Returns
    -------
    xarray.Dataset
        The series `sensor_1`, `sensor_2`, …, each with its coordinates as attributes.

    Examples
    --------
    >>> waves = cgkn.simulate("ks", samples=200)
    >>> chosen = cgkn.sensors(waves, "u", count=3)
    >>> list(chosen)
    ['sensor_1', 'sensor_2', 'sensor_3']
    >>> cgkn.sensors(waves, "u", at={"x": [0, 11]})["sensor_2"].attrs["x"]
    11.0
    """
    if (at is None) == (count is None):
        raise CGKNError("Give either the places of the sensors (--at) or their number (--count).")
    if region is not None and count is None:
        raise CGKNError("A region limits the places that count chooses. Give that, and not at.")
    if given is not None and count is None:
        raise CGKNError("The given sensors guide the places that count chooses. Give that too.")
    series = read_series(data)
    values, attrs, grid = series.columns([field])[field]
    assert grid is not None
    coordinates = coordinates_of(grid)
    existing = np.empty(0, int) if given is None else _nearest_cells(grid, given)
    if at is None:
        allowed = _allowed(grid, region)
        cells = choose_sensors(values, cell_areas(grid), count or 0, allowed, existing)
    else:
        cells = _nearest_cells(grid, at)

    variables, taken = {}, columns_at(values, cells).astype(float)
    for number, (cell, own_values) in enumerate(
        zip(cells, taken.T, strict=True), 1 + len(existing)
    ):
        place = {name: along[cell].item() for name, along in coordinates.items()}
        label = ", ".join(
            f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in place.items()
        )
        if np.isnan(own_values).all():
            raise CGKNError(f"{field!r} has no values at {label}. Choose another place.")
        units = {"units": attrs["units"]} if "units" in attrs else {}
        own = place | units | {LABEL: f"{field} sensor[{label}]"}
        variables[f"sensor_{number}"] = Variable(own_values[:, None], own)
    found = to_dataset(series.times, series.time_units, variables).assign_attrs({CODES: "masked"})
    return series.axis.restored(found, series.step, as_given=True)
