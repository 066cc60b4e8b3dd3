"""Places of any kind become points in one space, in which neighbouring cells lie about 1 apart."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy  # It loads scipy.spatial on first use, which most jobs never make.
import xarray as xr

from cgkn.errors import CGKNError
from cgkn.io.grids.places import (
    coordinates_of,
    is_height,
    is_label,
    on_globe,
    own_name,
    positions,
    roles,
)
from cgkn.io.record import Schema
from cgkn.io.series import listed

NEEDS_PLACES = "The method multiscale needs fields (--field) whose cells have places"


def _spacing(points: np.ndarray) -> float:
    distinct = np.unique(points[np.isfinite(points).all(1)], axis=0)
    if len(distinct) < 2:
        return 1.0
    return float(np.median(scipy.spatial.KDTree(distinct).query(distinct, [2])[0]))


def _placing(grid: xr.DataArray, dimension: str) -> list[str]:
    """Name the coordinates that place the cells along a dimension."""
    along = [n for n in roles(grid) if dimension in grid[n].dims and not is_label(grid, n)]
    if (globe := on_globe(grid)) and {*globe} & {*along}:
        return [*globe]
    others = [n for n in along if n != dimension and not is_height(n)]
    is_axis = dimension in along and dimension in grid.coords and len(others) < 2
    if not (names := [dimension] if is_axis else others or along):
        raise CGKNError(f"{NEEDS_PLACES}, and {dimension!r} has only labels.")
    return names


class Geometry:
    """The coordinates of a `grid` fall into `groups` that share their units: latitude with
    longitude, an axis alone, or those of scattered places. A `periodic` axis is a circle."""

    def __init__(self, grid: xr.DataArray, periodic: Sequence[str] = ()) -> None:
        self.roles, self.groups, self.periods = roles(grid), [], {}
        left = [str(name) for name, size in grid.sizes.items() if size > 1]
        while left:
            names = _placing(grid, left[0])
            self.groups.append([self.roles[name] for name in names])
            left = [d for d in left if not any(d in grid[name].dims for name in names)]
        for name in (own_name(name, grid) for name in periodic):
            if name not in grid.dims:
                raise CGKNError(f"periodic must name some of {listed([*map(str, grid.dims)])}.")
            self.periods[name] = np.ptp(grid[name].values) * (1 + 1 / max(1, grid.sizes[name] - 1))
        cells = self.by_role(grid)
        self.spacings = [_spacing(self._points(group, cells)) for group in self.groups]

    @staticmethod
    def by_role(grid: xr.DataArray) -> dict[str, np.ndarray]:
        own = roles(grid)
        return {own[name]: values for name, values in coordinates_of(grid).items()}

    def _points(self, group: Sequence[str], places: Mapping[str, np.ndarray]) -> np.ndarray:
        if len(group) == 1 and (period := self.periods.get(group[0])):
            angles = 2 * np.pi * places[group[0]] / period
            return np.column_stack([np.cos(angles), np.sin(angles)])
        return positions({role: places[role] for role in group})

    def positions(self, places: Mapping[str, np.ndarray]) -> np.ndarray:
        """Give the points (N, ·) of places whose coordinates are given by their roles."""
        if lacking := [role for group in self.groups for role in group if role not in places]:
            raise CGKNError(f"These places need the coordinate {listed(lacking)}. Give it.")
        pairs = zip(self.groups, self.spacings, strict=True)
        return np.hstack([self._points(group, places) / spacing for group, spacing in pairs])


def hidden_geometry(schema: Schema, periodic: Sequence[str]) -> Geometry:
    """It is that of the first hidden field, and measures the others too."""
    grids = [schema.fields[name].grid if name in schema.fields else None for name in schema.hidden]
    for name, grid in zip(schema.hidden, grids, strict=True):
        if grid is None or grid.size < 2:
            raise CGKNError(f"{NEEDS_PLACES}, and {name!r} is no field.")
    assert grids[0] is not None
    return Geometry(grids[0], periodic)


def cell_positions(schema: Schema, periodic: Sequence[str]) -> np.ndarray:
    """Give those (cells, ·) of all the hidden fields."""
    geometry = hidden_geometry(schema, periodic)
    grids = (schema.fields[name].grid for name in schema.hidden)
    return np.vstack([geometry.positions(geometry.by_role(g)) for g in grids if g is not None])
