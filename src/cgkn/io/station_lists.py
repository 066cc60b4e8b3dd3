"""Stations come and go from file to file, so their lists are merged here."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.io.grids.places import coordinates_of, is_level, is_station_name, matching_cells
from cgkn.io.networks import as_labels, key_columns, numbered_cells


def _is_the_same(grid: xr.DataArray, other: xr.DataArray) -> bool:
    if grid.size != other.size:
        return False
    found = None if grid.equals(other) else matching_cells(grid, other)
    return found is None or bool((found >= 0).all())


def _tell_apart(keys: list[str], tables: Sequence[pd.DataFrame]) -> bool:
    return not any(own.duplicated(keys).any() or own[keys].isna().any(axis=None) for own in tables)


def all_stations(given: Sequence[xr.DataArray | None]) -> tuple[xr.DataArray, np.ndarray] | None:
    """If the grids list different stations, give one of them all, and their own cells in it."""
    grids = [grid for grid in given if grid is not None and grid.ndim == 1]
    if len(grids) < len(given) or len({frozenset(grid.coords) for grid in grids}) > 1:
        return None
    first = grids[0]
    if all(_is_the_same(grid, first) for grid in grids):
        return None
    tables = [pd.DataFrame(coordinates_of(grid)).filter([*first.coords]) for grid in grids]
    table = pd.concat(tables, ignore_index=True)
    stations = key_columns(table)
    levels = [str(name) for name in table if is_level(name, first[name].attrs)]
    choices = (stations, stations + levels) if stations else ()
    if not (keys := next((own for own in choices if _tell_apart(own, tables)), None)):
        return None
    named = {k: as_labels(table[k]) if is_station_name(k) else table[k].to_numpy() for k in keys}
    cells, firsts = numbered_cells(named, len(table))
    columns = {str(name): own.to_numpy() for name, own in table.items()} | named
    along = {k: (first.dims, own[firsts], first[k].attrs) for k, own in columns.items()}
    return xr.DataArray(np.arange(len(firsts)), along, first.dims, attrs={"time_axis": 0}), cells
