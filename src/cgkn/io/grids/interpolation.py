"""Which cells of a grid surround a place, and with what weights."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from cgkn.errors import CGKNError
from cgkn.io.grids.places import coordinates_of, is_latitude, is_longitude
from cgkn.io.series import listed

# On an irregular grid, so many of the nearest cells are weighted by their inverse squared distance.
NEIGHBOURS = 3


class Stencils(NamedTuple):
    """For N places, `cells` (N, c) and their `weights`, which are all zero off the grid."""

    cells: np.ndarray
    weights: np.ndarray

    def across(self, other: "Stencils") -> "Stencils":
        """The stencils in the dimensions of both. Their cells' numbers add up."""
        cells = self.cells[:, :, None] + other.cells[:, None]
        weights = self.weights[:, :, None] * other.weights[:, None]
        return Stencils(*(a.reshape(len(a), a.shape[1] * a.shape[2]) for a in (cells, weights)))


def _numbers(name: str, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "iuf":
        raise CGKNError(f"The coordinate {name} takes numbers, not {values[0]!r}.")
    return values.astype(float)


def _by_label(labels: np.ndarray, wanted: np.ndarray) -> Stencils:
    numeric = labels.dtype.kind in "iuf" and wanted.dtype.kind in "iuf"
    have, need = (a.astype(float if numeric else str) for a in (labels, wanted))
    found = pd.Index(have).get_indexer(need)[:, None]
    return Stencils(found.clip(min=0), (found >= 0).astype(float))


def _along_axis(axis: xr.DataArray, wanted: np.ndarray) -> Stencils:
    """Linearly between two cells. The outer cells extend half a spacing beyond their centres."""
    points, wanted = axis.values.astype(float), _numbers(str(axis.name), wanted)
    if len(points) == 1:
        return Stencils(np.zeros((len(wanted), 1), int), np.isclose(wanted, points)[:, None] * 1.0)
    points = np.unwrap(points, period=360) if is_longitude(axis) else points
    order = points.argsort()
    points = points[order]
    low, high = points[0] - (points[1] - points[0]) / 2, points[-1] + (points[-1] - points[-2]) / 2
    if is_longitude(axis):
        if high - low > 360 - 1e-3:  # The grid goes right round.
            points, order = np.append(points, points[0] + 360), np.append(order, order[0])
            low, high = points[[0, -1]]
        wanted = low + (wanted - low) % 360
    left = (points.searchsorted(wanted, "right") - 1).clip(0, len(points) - 2)
    share = np.nan_to_num((wanted - points[left]) / np.diff(points)[left]).clip(0, 1)
    inside = (wanted >= low) & (wanted <= high)
    weights = np.column_stack([1 - share, share]) * inside[:, None]
    return Stencils(np.column_stack([order[left], order[left + 1]]), weights)


def _positions(grid: xr.DataArray, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """Points (N, ·) whose distances rank as the true ones do: on a globe, on the unit sphere."""
    numbers = {name: _numbers(name, along) for name, along in values.items()}
    lat = [np.radians(v) for name, v in numbers.items() if is_latitude(grid[name])]
    lon = [np.radians(v) for name, v in numbers.items() if is_longitude(grid[name])]
    if not lat or not lon:
        return np.column_stack([*numbers.values()])
    ring = np.cos(lat[0])
    return np.column_stack([ring * np.cos(lon[0]), ring * np.sin(lon[0]), np.sin(lat[0])])


def _among_cells(grid: xr.DataArray, wanted: Mapping[str, np.ndarray]) -> Stencils:
    """A place is on the grid if it is nearer to a cell than that cell's second neighbour is."""
    coordinates = coordinates_of(grid)
    cells = _positions(grid, {name: coordinates[name] for name in wanted})
    placed = np.flatnonzero(np.isfinite(cells).all(1))
    tree, nearest = KDTree(cells[placed]), [*range(1, min(NEIGHBOURS, len(placed)) + 1)]
    places = _positions(grid, wanted)
    distances, found = tree.query(np.nan_to_num(places), nearest)
    spacing = tree.query(tree.data[found[:, 0]], nearest)[0][:, -1]
    inside = np.isfinite(places).all(1) & (distances[:, 0] <= spacing)
    weights = 1 / np.maximum(distances, 1e-9 * spacing[:, None] + 1e-100) ** 2
    weights *= (inside / weights.sum(1))[:, None]
    return Stencils(grid.values.ravel()[placed[found]], weights)


def stencils(grid: xr.DataArray, places: Mapping[str, np.ndarray], count: int) -> Stencils:
    """For `count` places, given by the values of any coordinates that fix a cell.

    Numbers along a dimension are interpolated, and names must match. Dimensions that have only
    other coordinates, as a curvilinear grid or a list of stations has, take the nearest cells.
    """
    whole = Stencils(np.zeros((count, 1), int), np.ones((count, 1)))
    origin = dict.fromkeys(grid.dims, 0)
    left = [str(d) for d in grid.dims if grid.sizes[d] > 1 or d in places]
    while left:
        along = [n for n in places if n in grid.coords and left[0] in grid[n].dims]
        texts = [n for n in along if grid[n].dtype.kind not in "iuf" and grid[n].ndim == 1]
        if left[0] in places or texts:
            name, dimensions = (left[0] if left[0] in places else texts[0]), left[:1]
            # Cells that have places of their own, such as stations, are only numbered by it.
            numbered = any(
                is_latitude(c) and c.dims == (name,) for n, c in grid.coords.items() if n != name
            )
            labelled = numbered or grid[name].dtype.kind not in "iuf"
            own = (
                _by_label(grid[name].values, places[name])
                if labelled
                else _along_axis(grid[name], places[name])
            )
            line = grid.isel(origin | {left[0]: slice(None)}).values
            own = own._replace(cells=line[own.cells])
        elif along:
            dimensions = [d for d in left if any(d in grid[name].dims for name in along)]
            part = grid.isel(origin | dict.fromkeys(dimensions, slice(None)))
            own = _among_cells(part, {name: places[name] for name in along})
        else:
            raise CGKNError(
                f"The readings do not say where they lie along {left[0]!r}. Give them a column "
                f"for it, from: {listed([*coordinates_of(grid)])}."
            )
        whole, left = whole.across(own), [d for d in left if d not in dimensions]
    return whole
