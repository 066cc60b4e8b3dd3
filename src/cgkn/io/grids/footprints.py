"""A footprint is the disc of cells that an instrument averages over."""

from collections.abc import Mapping

import numpy as np
import scipy  # It loads scipy.spatial on first use, which most jobs never make.
import xarray as xr

from cgkn.errors import CGKNError
from cgkn.io.grids.areas import cell_areas
from cgkn.io.grids.interpolation import Extent, Stencils, as_numbers, stencils
from cgkn.io.grids.places import (
    LONGITUDE,
    coordinates_of,
    is_height,
    is_label,
    on_globe,
    own_name,
    positions,
    roles,
)

EARTH_RADIUS_KM = 6371.0


def _horizontal(grid: xr.DataArray, places: Mapping[str, np.ndarray]) -> list[str]:
    measured = [n for n in roles(grid) if n in places and not is_label(grid, n)]
    if (globe := on_globe(grid)) and {*globe} <= {*measured}:
        return [*globe]
    if not measured:
        raise CGKNError("A radius needs the coordinates of its centre. Add them to the table.")
    return [name for name in measured if not is_height(name)] or measured


def _period(grid: xr.DataArray, name: str, extent: Extent) -> float:
    """It is 0 for an axis that does not wrap round."""
    if roles(grid)[name] == LONGITUDE:
        return 360.0
    wraps = any(own_name(other, grid) == name for other in extent.periodic)
    return float(np.ptp(grid[name].values) * (1 + 1 / max(1, grid[name].size - 1))) * wraps


def footprints(
    grid: xr.DataArray, places: Mapping[str, np.ndarray], radii: np.ndarray, extent: Extent
) -> Stencils:
    """Weigh by their areas the cells whose centres lie within each radius, the nearest first.

    A radius is in km on a globe, and otherwise in the grid's units. A disc may hold no cell.
    """
    places = {own_name(name, grid): values for name, values in places.items()}
    names = _horizontal(grid, places)
    spanned = {dim for name in names for dim in grid[name].dims}
    plane = grid.isel({dim: 0 for dim in grid.dims if dim not in spanned})
    both = coordinates_of(plane), {name: as_numbers(name, places[name]) for name in names}
    periods = np.zeros(3)
    if tuple(names) == on_globe(grid):
        cells, centres = (positions({roles(grid)[n]: own[n] for n in names}) for own in both)
        radii = np.degrees(2 * np.sin(np.minimum(radii / EARTH_RADIUS_KM, np.pi) / 2))
    else:
        cells, centres = (np.column_stack([own[n] for n in names]).astype(float) for own in both)
        periods = np.array([_period(grid, name, extent) for name in names])
    cells, centres = np.nan_to_num(cells, nan=1e30), np.nan_to_num(centres, nan=-1e30)
    wrapped = np.where(periods > 0, cells % np.where(periods > 0, periods, 1), cells)
    tree = scipy.spatial.KDTree(wrapped, boxsize=periods)
    radii = radii * (1 + 1e-9)
    most = max(1, tree.query_ball_point(centres, radii, return_length=True).max())
    distances, found = tree.query(centres, [*range(1, most + 1)])
    weights = cell_areas(plane)[found] * (distances <= radii[:, None])
    weights /= weights.sum(1, keepdims=True).clip(min=1e-300)

    levels = grid.isel(dict.fromkeys(spanned, 0))
    others = {n: own for n, own in places.items() if n in levels.coords and levels[n].ndim}
    disc = Stencils(plane.values.ravel()[found], weights)
    return disc.across(stencils(levels, others, len(radii), extent))
