"""A stencil says which cells of a grid surround a place, and with what weights."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # It loads scipy.spatial on first use, which most jobs never make.
import xarray as xr

from cgkn.errors import CGKNError
from cgkn.io.grids.places import (
    LONGITUDE,
    coordinates_of,
    is_label,
    label_numbers,
    own_name,
    positions,
    roles,
)
from cgkn.io.series import listed

# On an irregular grid, so many of the nearest cells are weighted by their inverse squared distance.
NEIGHBOURS = 3


class Extent(NamedTuple):
    """A grid goes on for a `margin` of spacings beyond the ends of an axis, unless that is
    `periodic`. Scattered cells `reach` so many times as far as their second neighbour."""

    periodic: Sequence[str] = ()
    margin: float = 0.5
    reach: float = 1.0


USUAL_EXTENT = Extent()


class Stencils(NamedTuple):
    """N places have `cells` (N, c) and their `weights`, which are all zero off the grid."""

    cells: np.ndarray
    weights: np.ndarray

    def otherwise(self, other: "Stencils") -> "Stencils":
        """Take the `other` stencil of each place that has no single cell here."""
        known, first = self.weights > 0, np.arange(other.cells.shape[1]) == 0
        return Stencils(
            np.where(known, self.cells, other.cells), np.where(known, first, other.weights)
        )

    def across(self, other: "Stencils") -> "Stencils":
        """The stencils in the dimensions of both. Their cells' numbers add up."""
        cells = self.cells[:, :, None] + other.cells[:, None]
        weights = self.weights[:, :, None] * other.weights[:, None]
        return Stencils(*(a.reshape(len(a), a.shape[1] * a.shape[2]) for a in (cells, weights)))


def as_numbers(name: str, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "iuf":
        values = pd.to_numeric(spelt := values, errors="coerce")
        if np.isnan(values).any():
            wrong = str(spelt[np.isnan(values).argmax()])
            raise CGKNError(f"The coordinate {name} takes numbers, not {wrong!r}.")
    return values.astype(float)


def _by_label(labels: np.ndarray, wanted: np.ndarray) -> Stencils:
    found = label_numbers(labels, wanted)[:, None]
    return Stencils(found.clip(min=0), (found >= 0).astype(float))


def goes_right_round(longitudes: np.ndarray) -> bool:
    """Say whether some rising `longitudes` close the circle."""
    return bool(np.ptp(longitudes) + np.diff(longitudes)[[0, -1]].mean() > 360 - 1e-3)


def _along_axis(
    axis: xr.DataArray, wanted: np.ndarray, is_longitude: bool, periodic: bool, margin: float
) -> Stencils:
    """Linearly between two cells. The outer cells extend by a `margin`, in their spacings."""
    points, wanted = axis.values.astype(float), as_numbers(str(axis.name), wanted)
    if len(points) == 1:
        return Stencils(np.zeros((len(wanted), 1), int), np.isclose(wanted, points)[:, None] * 1.0)
    points = np.unwrap(points, period=360) if is_longitude else points
    order = points.argsort()
    points = points[order]
    first, last = np.diff(points)[[0, -1]]
    low, high = points[0] - margin * first, points[-1] + margin * last
    period = 360.0
    if periodic or (is_longitude and goes_right_round(points)):
        period = np.ptp(points) + (first + last) / 2 if periodic else period
        points, order = np.append(points, points[0] + period), np.append(order, order[0])
        low, high = points[[0, -1]]
    if periodic or is_longitude:
        wanted = low + (wanted - low) % period
    left = (points.searchsorted(wanted, "right") - 1).clip(0, len(points) - 2)
    share = np.nan_to_num((wanted - points[left]) / np.diff(points)[left]).clip(0, 1)
    inside = (wanted >= low) & (wanted <= high)
    weights = np.column_stack([1 - share, share]) * inside[:, None]
    return Stencils(np.column_stack([order[left], order[left + 1]]), weights)


def _positions(grid: xr.DataArray, values: Mapping[str, np.ndarray]) -> np.ndarray:
    own = roles(grid)
    return positions({own[name]: as_numbers(name, along) for name, along in values.items()})


def _among_cells(grid: xr.DataArray, wanted: Mapping[str, np.ndarray], reach: float) -> Stencils:
    coordinates = coordinates_of(grid)
    cells = _positions(grid, {name: coordinates[name] for name in wanted})
    placed = np.flatnonzero(np.isfinite(cells).all(1))
    tree = scipy.spatial.KDTree(cells[placed])
    nearest = [*range(1, min(NEIGHBOURS, len(placed)) + 1)]
    places = _positions(grid, wanted)
    distances, found = tree.query(np.nan_to_num(places), nearest)
    spacing = tree.query(tree.data[found[:, 0]], nearest)[0][:, -1]
    inside = np.isfinite(places).all(1) & (distances[:, 0] <= reach * spacing)
    weights = 1 / np.maximum(distances, 1e-9 * spacing[:, None] + 1e-100) ** 2
    weights *= (inside / weights.sum(1))[:, None]
    return Stencils(grid.values.ravel()[placed[found]], weights)


def stencils(
    grid: xr.DataArray,
    places: Mapping[str, np.ndarray],
    count: int,
    extent: Extent = USUAL_EXTENT,
) -> Stencils:
    """Give those of `count` places, from the values of any coordinates that fix a cell.

    Numbers along a dimension are interpolated, and names must match. Dimensions that have only
    other coordinates, as a curvilinear grid or a list of stations has, take the nearest cells. So
    does a station whose name is new.
    """
    places = {own_name(name, grid): values for name, values in places.items()}
    whole = Stencils(np.zeros((count, 1), int), np.ones((count, 1)))
    origin = dict.fromkeys(grid.dims, 0)
    left = [str(d) for d in grid.dims if grid.sizes[d] > 1 or d in places]
    while left:
        along = [n for n in places if n in grid.coords and left[0] in grid[n].dims]
        texts = [n for n in along if is_label(grid, n) and grid[n].ndim == 1]
        if left[0] in places or texts:
            name, dimensions = (left[0] if left[0] in places else texts[0]), left[:1]
            if is_label(grid, name):
                own = _by_label(grid[name].values, places[name])
            else:
                wraps = any(own_name(other, grid) == name for other in extent.periodic)
                is_longitude = roles(grid)[name] == LONGITUDE
                own = _along_axis(grid[name], places[name], is_longitude, wraps, extent.margin)
            line = grid.isel(origin | {left[0]: slice(None)})
            own = own._replace(cells=line.values[own.cells])
            placed = {n: places[n] for n in along if grid[n].ndim == 1 and not is_label(grid, n)}
            if is_label(grid, name) and placed and not own.weights.all():
                own = own.otherwise(_among_cells(line, placed, extent.reach))
        elif along:
            dimensions = [d for d in left if any(d in grid[name].dims for name in along)]
            part = grid.isel(origin | dict.fromkeys(dimensions, slice(None)))
            own = _among_cells(part, {name: places[name] for name in along}, extent.reach)
        else:
            raise CGKNError(
                f"Several cells lie at each place, along {left[0]!r}. Give a coordinate for that "
                f"too, from: {listed([*coordinates_of(grid)])}."
            )
        whole, left = whole.across(own), [d for d in left if d not in dimensions]
    return whole
