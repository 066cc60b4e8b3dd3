"""Finding the cells of a grid by their coordinates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from cgkn.errors import CGKNError
from cgkn.io.series import listed


def _is_axis(coordinate: xr.DataArray, standard_name: str, direction: str) -> bool:
    units = str(coordinate.attrs.get("units", "")).lower().replace("degrees", "degree")
    by_units = units in (f"degree_{direction}", f"degree_{direction[0]}", f"degree{direction[0]}")
    named = str(coordinate.name).lower() in (standard_name, standard_name[:3])
    return named or by_units or coordinate.attrs.get("standard_name") == standard_name


def is_latitude(coordinate: xr.DataArray) -> bool:
    return _is_axis(coordinate, "latitude", "north")


def is_longitude(coordinate: xr.DataArray) -> bool:
    return _is_axis(coordinate, "longitude", "east")


def same_coordinate(name: str, grid: xr.DataArray) -> str:
    """The grid's own name for a column, which may spell latitude or longitude otherwise."""
    column = xr.DataArray(0, name=name)
    for kind in (is_latitude, is_longitude):
        if name not in grid.coords and kind(column):
            return next((str(own) for own, c in grid.coords.items() if kind(c)), name)
    return name


def coordinates_of(grid: xr.DataArray) -> dict[str, np.ndarray]:
    """Each coordinate's value at every cell. A dimension without any is counted from 0."""
    names = dict.fromkeys([*grid.dims, *grid.coords])
    spread = {str(name): grid[name].broadcast_like(grid).transpose(*grid.dims) for name in names}
    return {
        name: c.values.ravel() if c.dtype.kind in "iuf" else np.array(c.values.ravel(), str)
        for name, c in spread.items()
    }


def _distances(name: str, along: np.ndarray, wanted: Any) -> np.ndarray:
    """How far each cell is from `wanted` in one coordinate. Longitudes wrap round."""
    if along.dtype.kind == "U":
        distances = np.where(along == str(wanted), 0, np.inf)
        spacing = 0.0
    else:
        try:
            distances = np.abs(along - float(wanted))
        except (TypeError, ValueError):
            raise CGKNError(f"The coordinate {name} takes numbers, not {wanted!r}.") from None
        if name.lower() in ("lon", "longitude"):
            distances = np.minimum(distances % 360, -distances % 360)
        spacing = np.diff(np.unique(along)).max(initial=0)
    if not distances.min() <= spacing:
        values = listed([*map(str, np.unique(along))], 8)
        raise CGKNError(f"{name}={wanted} is off the grid, which has {values}.")
    return distances


def nearest_cells(coordinates: Mapping[str, np.ndarray], places: Mapping[str, Any]) -> np.ndarray:
    """The cell nearest to each place. `places` has a list of values for each coordinate."""
    if not isinstance(places, Mapping) or not places or not {*places} <= {*coordinates}:
        raise CGKNError(f"Give the places as lists for the coordinates {listed(coordinates)}.")
    lists = {name: np.atleast_1d(values).tolist() for name, values in places.items()}
    if len({len(values) for values in lists.values()}) > 1:
        raise CGKNError("The places need as many values for each coordinate. Complete them.")
    cells = []
    for place in zip(*lists.values(), strict=True):
        pairs = list(zip(lists, place, strict=True))
        squares = sum(_distances(name, coordinates[name], value) ** 2 for name, value in pairs)
        best = int(np.argmin(squares))
        alike = np.all([coordinates[name] == coordinates[name][best] for name in lists], 0)
        if alike.sum() > 1:
            raise CGKNError(f"Several cells lie there. Give more of: {listed(coordinates)}.")
        cells.append(best)
    if len({*cells}) < len(cells):
        raise CGKNError("Two of the places share their nearest cell. Leave one out.")
    return np.array(cells)
