"""A cell's area says how much of the globe it stands for."""

import numpy as np
import xarray as xr

from cgkn.io.grids.places import LATITUDE, LONGITUDE, coordinates_of, on_globe, positions

# A cell at a pole still counts for this share of the average.
LEAST_AREA = 1e-3
# A list of cells lies on a regular grid if so many share each latitude, on average.
CELLS_A_LATITUDE = 3


def _steps(points: np.ndarray, axis: int) -> np.ndarray:
    """Each step is to the nearer neighbour, so that a hole in the grid makes no cell large."""
    steps = np.diff(points, axis=axis)
    before = np.concatenate([steps.take([0], axis), steps], axis)
    after = np.concatenate([steps, steps.take([-1], axis)], axis)
    lengths = [np.linalg.norm(one, axis=-1, keepdims=True) for one in (before, after)]
    return np.where(lengths[0] < lengths[1], before, after)


def cell_areas(grid: xr.DataArray) -> np.ndarray:
    """The areas (cells,) have a mean of 1. They are equal off a globe, and for stations."""
    if (globe := on_globe(grid)) is None:
        return np.ones(grid.size)
    lat, lon = (coordinates_of(grid)[name] for name in globe)
    spanned = [i for i, d in enumerate(grid.dims) if any(d in grid[name].dims for name in globe)]
    if len(spanned) == 2 and all(grid.shape[axis] > 1 for axis in spanned):
        points = positions({LATITUDE: lat, LONGITUDE: lon}).reshape(*grid.shape, 3)
        first, second = (_steps(points, axis) for axis in spanned)
        areas = np.linalg.norm(np.cross(first, second), axis=-1).ravel()
    elif len(spanned) == 2 or CELLS_A_LATITUDE * len(np.unique(lat)) <= grid[globe[0]].size:
        areas = np.cos(np.radians(lat))
    else:
        return np.ones(grid.size)
    areas = np.fmax(areas, LEAST_AREA * np.nanmean(areas))
    return areas / areas.mean()
