"""Sources of one station each become fields over those stations, as one long table would."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.blocks import loaded
from cgkn.io.datasets import text_columns
from cgkn.io.grids.coordinates import places_in
from cgkn.io.grids.places import USUAL_UNITS, is_level, is_station_name, role_of_name
from cgkn.io.joining import put_together
from cgkn.io.networks import as_fields, as_labels, key_columns, numbered_cells
from cgkn.io.series import Series, Variable
from cgkn.io.times.stamps import TimeAxis


class _Source(NamedTuple):
    part: Series
    station: Mapping[str, Any]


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
    for name, own in grid.coords.items():
        is_numeric_level = own.dtype.kind in "iuf" and is_level(name, own.attrs)
        if is_numeric_level and pd.Series(own.values.ravel()).nunique() == grid.size:
            return str(name)
    return None


def _profiles_in(parts: Sequence[Series]) -> dict[str, str] | None:
    """Name the level of each variable that has several cells, if all the parts agree on one."""
    every = [pair for part in parts for pair in part.variables.items()]
    wide = {name for name, own in every if own.values.shape[1] > 1}
    found: dict[str, str] = {}
    for name, own in (pair for pair in every if pair[0] in wide):
        level = _level_of(own)
        if level is None or found.setdefault(name, level) != level:
            return None
    return found


def _at_each_level(source: _Source, name: str, level: str) -> Iterator[_Source]:
    part, station = source
    values, attrs, grid = part.variables[name]
    assert grid is not None
    values, counted = loaded(values), part.counts.get(name)
    for cell, place in enumerate(grid[level].values.ravel().astype(float)):
        variables = {
            level: Variable(np.full((len(values), 1), place), grid[level].attrs),
            name: Variable(values[:, [cell]], attrs),
        }
        counts = {name: counted._replace(values=counted.values[:, [cell]])} if counted else {}
        yield _Source(replace(part, variables=variables, counts=counts), {**station, level: place})


def _without(source: _Source, names: Collection[str]) -> _Source:
    variables = {k: own for k, own in source.part.variables.items() if k not in names}
    return source._replace(part=replace(source.part, variables=variables))


def _as_fields(sources: Sequence[_Source], keys: list[str], levels: Sequence[str] = ()) -> Series:
    """The sources of one station and level share a line wherever they share a time."""
    parts = [replace(source.part, axis=TimeAxis()) for source in sources]
    stations = pd.DataFrame([source.station for source in sources])
    cells, _ = numbered_cells({k: as_labels(stations[k]) for k in (*keys, *levels)}, len(parts))
    lengths = [len(part.times) for part in parts]
    owners = np.repeat(np.arange(len(parts)), lengths)
    times = parts[0].times.append([part.times for part in parts[1:]])
    rows, firsts = numbered_cells({"cell": cells[owners], "time": times.to_numpy()}, len(times))
    lines = put_together(parts, np.split(rows, np.cumsum(lengths)[:-1]), times[firsts])
    labels = stations.iloc[owners[firsts]].reset_index(drop=True)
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
    sources = [_Source(*pair) for pair in zip(parts, stations, strict=True) if pair[1]]
    table = pd.DataFrame([source.station for source in sources])
    keys = key_columns(table.dropna(axis=1))
    profiles = _profiles_in([source.part for source in sources])
    if profiles is None or not keys or len(table.drop_duplicates(keys)) < 2:
        return []
    plain = [_without(source, profiles) for source in sources]
    fields = [_as_fields(plain, keys)] if any(own.part.variables for own in plain) else []
    for name, level in profiles.items():
        having = (source for source in sources if name in source.part.variables)
        by_level = [own for source in having for own in _at_each_level(source, name, level)]
        fields.append(_as_fields(by_level, keys, [level]))
    return [*fields, *others]
