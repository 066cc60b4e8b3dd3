"""A local model needs fields on one grid whose neighbouring cells are neighbours in space."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from cgkn.errors import CGKNError
from cgkn.io.grids.interpolation import goes_right_round
from cgkn.io.grids.places import LONGITUDE, is_label, is_station_name, own_name, roles
from cgkn.io.series import listed

_REMEDY = "The method local needs fields (--field) on one regular grid of one or two dimensions"


def _is_whole_circle(grid: xr.DataArray, name: str) -> bool:
    if roles(grid)[name] != LONGITUDE:
        return False
    return goes_right_round(np.sort(np.unwrap(grid[name].values.astype(float), period=360)))


def _is_in_order(grid: xr.DataArray, name: str) -> bool:
    if is_station_name(name) or is_label(grid, name) and grid.ndim == 1:
        return False
    if grid[name].dtype.kind not in "iuf":
        return False
    points = grid[name].values.astype(float)
    steps = np.diff(np.unwrap(points, period=360) if roles(grid)[name] == LONGITUDE else points)
    return bool((steps > 0).all() or (steps < 0).all())


def regular_axes(grids: dict[str, xr.DataArray | None], periodic: Sequence[str]) -> np.ndarray:
    """Give the sizes of the two axes that the variables' `grids` share, above whether each is
    periodic: because it is named so, or is a whole circle of longitude."""
    (first, grid), *others = grids.items()
    if plain := [name for name, own in grids.items() if own is None]:
        raise CGKNError(f"{_REMEDY}, and {listed(plain)} is no field.")
    assert grid is not None
    for name, own in others:
        if own is None or own.dims != grid.dims or not own.equals(grid):
            raise CGKNError(f"{_REMEDY}, and {name!r} lies on another grid than {first!r}.")
    names = [str(name) for name, size in grid.sizes.items() if size > 1]
    if not 1 <= len(names) <= 2:
        raise CGKNError(f"{_REMEDY}, and {first!r} has {len(names)}.")
    if unordered := [name for name in names if not _is_in_order(grid, name)]:
        raise CGKNError(f"{_REMEDY}, and {unordered[0]!r} is no axis with its places in order.")
    named = {own_name(name, grid) for name in periodic}
    if unknown := sorted(named - {*names}):
        raise CGKNError(f"periodic must name some of {listed(names)}, and not {listed(unknown)}.")
    axes = [(grid.sizes[name], name in named or _is_whole_circle(grid, name)) for name in names]
    return np.array([(1, False), *axes][-2:], int).T
