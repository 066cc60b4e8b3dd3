"""Sources of one station each become fields over those stations, as one long table would."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.blocks import loaded
from cgkn.io.datasets import text_columns
from cgkn.io.grids.coordinates import places_in
from cgkn.io.grids.places import USUAL_UNITS, is_level, is_station_name, role_of_name
from cgkn.io.joining import put_together
from cgkn.io.networks import as_fields, key_columns
from cgkn.io.series import Series, Variable
from cgkn.io.times.stamps import TimeAxis


def station_of(table: xr.Dataset | pd.DataFrame) -> dict[str, Any]:
    """Give its label and its place, as far as it has one of each for all its rows."""
    if isinstance(table, pd.DataFrame):
        keys = key_columns(table.rename(columns=str))
        return {k: table[k].iloc[0] for k in keys if np.all(table[k].nunique() == 1)}
    single = xr.Dataset({k: v.squeeze() for k, v in table.variables.items() if v.size == 1})
    values = {str(k): own.values for k, own in single.items()} | text_columns(single)
    found = {role: values[name].item() for name, role in places_in(single).items()}
    for name, own in single.items():
        if own.attrs.get("cf_role") == "timeseries_id" or is_station_name(name):
            found["station"] = values[str(name)].item()
    return found


def _level_of(variable: Variable) -> str | None:
    """Name any level that has a value of its own for each cell."""
    if (grid := variable.grid) is None:
        return None
    levels = (str(name) for name, own in grid.coords.items() if is_level(name, own.attrs))
    return next(
        (k for k in levels if pd.Series(grid[k].values.ravel()).nunique() == grid.size), None
    )


def _by_level(part: Series, name: str, level: str) -> Series:
    """Give a line for each time and level at which it has the variable of that `name`."""
    if name not in part.variables:
        return replace(part, times=part.times[:0], variables={})
    values, attrs, grid = part.variables[name]
    assert grid is not None
    levels = np.tile(grid[level].values.ravel().astype(float), len(values))
    variables = {
        level: Variable(levels[:, None], grid[level].attrs),
        name: Variable(loaded(values).reshape(-1, 1), attrs),
    }
    return replace(part, times=part.times.repeat(grid.size), variables=variables, counts={})


def _without(part: Series, names: Collection[str]) -> Series:
    return replace(part, variables={k: own for k, own in part.variables.items() if k not in names})


def _as_fields(parts: Sequence[Series], stations: pd.DataFrame, keys: list[str]) -> Series:
    """Each part has the lines of one row of the `stations`."""
    lengths = [len(part.times) for part in parts]
    labels = stations.loc[stations.index.repeat(lengths)].reset_index(drop=True)
    rows = np.split(labels.index.to_numpy(), np.cumsum(lengths)[:-1])
    times = parts[0].times.append([part.times for part in parts[1:]])
    lines = put_together([replace(part, axis=TimeAxis()) for part in parts], rows, times)
    placing = [name for name in labels.columns if role_of_name(name) in USUAL_UNITS]
    numbers = labels[placing].apply(pd.to_numeric, errors="coerce")
    places = {name: Variable(numbers[[name]].to_numpy(float), {}) for name in placing}
    fields = as_fields(replace(lines, variables=places | lines.variables), labels, keys)
    return replace(lines, times=fields.times, variables=fields.variables)


def as_network(parts: Sequence[Series], stations: Sequence[Mapping[str, Any]]) -> list[Series]:
    """Give the `parts` that are of `stations` as fields, and then the others, such as a forcing.

    Give nothing if there are not several stations, or one has cells that are no levels.
    """
    others = [part for part, station in zip(parts, stations, strict=True) if not station]
    parts = [part for part, station in zip(parts, stations, strict=True) if station]
    table = pd.DataFrame([*filter(None, stations)])
    keys = key_columns(table.dropna(axis=1))
    if not keys or len(table.drop_duplicates(keys)) < 2:
        return []
    every = [pair for part in parts for pair in part.variables.items()]
    levels = {name: _level_of(own) for name, own in every if own.values.shape[1] > 1}
    profiles = {name: level for name, level in levels.items() if level is not None}
    if profiles != levels or any(_level_of(own) != levels[k] for k, own in every if k in levels):
        return []
    groups = [[_without(part, profiles) for part in parts]]
    groups += [[_by_level(part, *profile) for part in parts] for profile in profiles.items()]
    return [*(_as_fields(group, table, keys) for group in groups), *others]
