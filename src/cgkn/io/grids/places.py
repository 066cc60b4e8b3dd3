"""These functions tell what a grid's coordinates mean, and when two places are the same.

A *grid* is a DataArray that numbers its cells, and has their coordinates. Each coordinate has a
*role*: latitude or longitude, however it is named, and otherwise its own name. A coordinate of
*labels*, such as station numbers, names its cells: no label is nearer to one than to another.
"""

import math
import re
from collections.abc import Mapping
from typing import Any

import cf_xarray.criteria  # It also gives xarray objects their `cf`.
import numpy as np
import pandas as pd
import scipy  # It loads scipy.spatial on first use, which most jobs never make.
import xarray as xr

from cgkn.io.units import conversion

LATITUDE, LONGITUDE = "latitude", "longitude"
_NAMES = {
    LATITUDE: re.compile(r"(nav_|x)?lat(itude)?([ _]?(deg|dd|[(\[].*))?"),
    LONGITUDE: re.compile(r"(nav_|x)?(lon|long|lng|longitude)([ _]?(deg|dd|[(\[].*))?"),
}
_STATION = re.compile(
    r"(station|site|stn|buoy|gauge|sensor|location|wmo)s?[ _]?(id|no|number|name|code)?|id"
)
LEVELS = ("level", "lev", "plev", "pressure_level", "depth", "height", "altitude", "z")
_BACKWARDS = re.compile(r"deg(rees?)?[ _]?(w(est)?|s(outh)?)")
USUAL_UNITS = {LATITUDE: "degrees_north", LONGITUDE: "degrees_east"}
_HEIGHT = re.compile(r"z|height|elev(ation)?|alt(itude)?|depth")
# Places are the same within this share of the distance between cells, as rounding may move them.
SAME = 0.01


def cell_numbers(sizes: Mapping[Any, int]) -> xr.Variable:
    return xr.Variable([*sizes], np.arange(math.prod(sizes.values())).reshape([*sizes.values()]))


def role_of_name(name: object) -> str:
    word = str(name).strip().lower()
    return next((role for role, pattern in _NAMES.items() if pattern.fullmatch(word)), str(name))


def role_of(name: object, attrs: Mapping[Any, Any]) -> str:
    """CF's attributes come before the name. A rotated grid's latitude is none."""
    for role in (LATITUDE, LONGITUDE):
        criteria = cf_xarray.criteria.coordinate_criteria[role]
        if any(str(attrs.get(key)) in criteria[key] for key in ("standard_name", "units")):
            return role
    return role_of_name(name)


def degrees_per_unit(units: object) -> float:
    """Give the degrees north or east in one of a latitude's or a longitude's `units`."""
    word = str(units).strip().lower()
    if word in ("rad", "radian", "radians"):
        return 180 / np.pi
    return -1.0 if _BACKWARDS.fullmatch(word) else 1.0


def in_degrees(values: Any, units: object) -> Any:
    """Give places in degrees north or east. Those written as −70° W have their sign already."""
    scale = degrees_per_unit(units)
    return values if scale < 0 and np.mean(values < 0) > np.mean(values > 0) else scale * values


def is_vertical(name: object, attrs: Mapping[Any, Any]) -> bool:
    """A flux has a `positive` direction too, but its units are no length and no pressure."""
    names = {str(name).lower(), str(attrs.get("standard_name"))}
    if attrs.get("axis") == "Z" or names & {*LEVELS}:
        return True
    units = str(attrs.get("units") or "1")
    return "positive" in attrs and any(conversion(units, own) for own in ("m", "Pa", "1"))


def is_level(name: object, attrs: Mapping[Any, Any]) -> bool:
    """Say whether it may tell the lines of one profile apart, as a pressure in decibars does."""
    return is_vertical(name, attrs) or attrs.get("units") in ("dbar", "decibar", "decibars")


def is_height(name: object) -> bool:
    return _HEIGHT.fullmatch(str(name).lower()) is not None


def is_station_name(name: object) -> bool:
    return _STATION.fullmatch(str(name).strip().lower()) is not None


def roles(grid: xr.DataArray) -> dict[str, str]:
    """Give each dimension's role, and then each other coordinate's. CF's attributes come first."""
    found = {str(name): str(name) for name in (*grid.dims, *grid.coords) if grid[name].ndim}
    marked = grid.cf.coordinates
    for role in (LATITUDE, LONGITUDE):
        named = [name for name in found if role_of_name(name) == role]
        candidates = [name for name in marked.get(role, ()) if name in found] or named
        others = {name: f"other {name}" for name in found if found[name] == role}
        found |= others | dict.fromkeys(candidates[:1], role)
    return found


def on_globe(grid: xr.DataArray) -> tuple[str, str] | None:
    """The names of the latitude and the longitude, if there are both."""
    names = {role: name for name, role in roles(grid).items()}
    return (names[LATITUDE], names[LONGITUDE]) if {LATITUDE, LONGITUDE} <= {*names} else None


def own_name(name: str, grid: xr.DataArray) -> str:
    """The grid's name for a coordinate, which may spell latitude or longitude otherwise."""
    names = {role: own for own, role in roles(grid).items()}
    return name if name in grid.coords else names.get(role_of_name(name), name)


def is_label(grid: xr.DataArray, name: str) -> bool:
    """Whole numbers are labels if they number stations, or cells that have places of their own."""
    coordinate = grid[name]
    if coordinate.dtype.kind not in "iuf" or "cf_role" in coordinate.attrs:
        return True
    globe = on_globe(grid) or ()
    placed = name not in globe and any(grid[other].dims == (name,) for other in globe)
    return placed or (is_station_name(name) and not (coordinate.values % 1).any())


def coordinates_of(grid: xr.DataArray) -> dict[str, np.ndarray]:
    """Each coordinate's value at every cell. A dimension without any is counted from 0."""
    spread = {name: grid[name].broadcast_like(grid).transpose(*grid.dims) for name in roles(grid)}
    return {
        name: c.values.ravel() if c.dtype.kind in "iuf" else np.array([*map(str, c.values.ravel())])
        for name, c in spread.items()
    }


def positions(by_role: Mapping[str, np.ndarray]) -> np.ndarray:
    """Points (N, ·) whose distances rank as the true ones do: on a globe, as on the sphere."""
    numbers = {role: values.astype(float) for role, values in by_role.items()}
    if LONGITUDE not in numbers:
        return np.column_stack([*numbers.values()])
    lat, lon = np.radians(numbers.pop(LATITUDE, 0.0)), np.radians(numbers.pop(LONGITUDE))
    sphere = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat) + 0 * lon
    return np.column_stack([*map(np.degrees, sphere), *numbers.values()])


def _identifying(grid: xr.DataArray) -> dict[str, np.ndarray]:
    """Give by role the coordinates that it really has, and that vary."""
    own, values = roles(grid), coordinates_of(grid)
    varying = (name for name in own if name in grid.coords and grid[name].size > 1)
    return {own[name]: values[name] for name in varying}


def label_numbers(have: np.ndarray, need: np.ndarray) -> np.ndarray:
    """Find labels among distinct ones, or give −1. Station 7 is 007, unless there is also a 7."""
    found = pd.Index(have.astype(str)).get_indexer(need.astype(str))
    if (found < 0).any():
        known, wanted = (pd.to_numeric(own, errors="coerce").astype(float) for own in (have, need))
        usable = np.flatnonzero(~np.isnan(known) & ~pd.Index(known).duplicated(keep=False))
        by_number = np.append(usable, -1)[pd.Index(known[usable]).get_indexer(wanted)]
        found = np.where(found < 0, by_number, found)
    return np.asarray(found)


def _lookup(have: np.ndarray, need: np.ndarray) -> np.ndarray:
    """Each of the `need`ed values' number among the distinct ones that we `have`, or −1."""
    if have.dtype.kind not in "iuf" or need.dtype.kind not in "iuf":
        return label_numbers(np.unique(have.astype(str)), need)
    distinct = np.unique(have.astype(float))
    points = [np.nan_to_num(values.astype(float), nan=1e30)[:, None] for values in (distinct, need)]
    distances, found = scipy.spatial.KDTree(points[0]).query(points[1])
    # Single precision rounds a value in its seventh digit.
    rounding = 2e-7 * np.abs(points[1][:, 0]) * ("f" in (have.dtype.kind, need.dtype.kind))
    tolerance = np.maximum(SAME * np.diff(points[0][:, 0]).min(initial=1.0), rounding)
    return np.where(distances <= tolerance, found, -1)


def _same_places(have: Mapping[str, np.ndarray], need: Mapping[str, np.ndarray]) -> np.ndarray:
    """A number for each cell that we `have` and then `need`, which is equal for equal places."""
    points = [np.nan_to_num(positions(own), nan=1e6) for own in (have, need)]
    distinct, numbers = np.unique(points[0].round(6), axis=0, return_inverse=True)
    tree = scipy.spatial.KDTree(distinct)
    distances, found = tree.query(points[1])
    spacing = tree.query(distinct[found], [2])[0][:, 0].clip(max=1)
    return np.append(numbers, np.where(distances <= np.maximum(SAME * spacing, 1e-4), found, -1))


def _ways_to_match(wanted: xr.DataArray, shared: list[str]) -> list[tuple[list[str], list[str]]]:
    """The roles to compare by value and as a place, best first.

    A station's label counts before its place, which may be revised. The numbers of other cells
    count only if their places do not tell them apart.
    """
    names = {role: name for name, role in roles(wanted).items()}
    globe = [role for role in (LATITUDE, LONGITUDE) if role in shared and LONGITUDE in shared]
    spanned = {dimension for role in globe for dimension in wanted[names[role]].dims}
    others = [role for role in shared if role not in globe]
    across = [role for role in others if not {*wanted[names[role]].dims} <= spanned]
    stations = [r for r in others if is_station_name(r) or wanted[names[r]].dtype.kind in "USO"]
    return [(stations, []), (stations + across, []), (across, globe), (others, globe)]


def matching_cells(given: xr.DataArray, wanted: xr.DataArray) -> np.ndarray | None:
    """Give the `given` cell at the place of each `wanted` one, or −1.

    None if the coordinates that the grids share cannot tell their cells apart.
    """
    both = have, need = _identifying(given), _identifying(wanted)
    for by_value, by_place in _ways_to_match(wanted, [role for role in need if role in have]):
        keys = [np.concatenate([_lookup(have[r], own[r]) for own in both]) for r in by_value]
        if by_place:
            keys.append(_same_places(*({role: own[role] for role in by_place} for own in both)))
        if not keys or not (table := pd.MultiIndex.from_arrays(keys))[: given.size].is_unique:
            continue
        found = table[: given.size].get_indexer(table[given.size :])
        if pd.Index(found[found >= 0]).is_unique:
            return found
    return None


def within(grid: xr.DataArray, region: Mapping[str, object]) -> np.ndarray:
    """Mark the cells that lie in a region: for labels a list of them, and otherwise the two ends.

    Longitudes run east from the first end to the second.
    """
    coordinates, own, inside = coordinates_of(grid), roles(grid), np.ones(grid.size, bool)
    for spelt, limits in region.items():
        name = own_name(spelt, grid)
        if name not in coordinates:
            raise ValueError(f"the field has no coordinate {spelt!r}")
        values, ends = coordinates[name], np.atleast_1d(np.asarray(limits))
        if is_label(grid, name):
            inside &= np.isin(values, ends.astype(str if values.dtype.kind == "U" else float))
            continue
        if len(ends) != 2:
            raise ValueError(f"{spelt} takes two ends")
        first, last = ends.astype(float)
        if own[name] != LONGITUDE:
            inside &= (values >= min(first, last)) & (values <= max(first, last))
        elif last - first < 360:
            inside &= (values - first) % 360 <= (last - first) % 360
    return inside


def place_key(label: str) -> str:
    """A label such as "sst[lat=5, lon=190]", spelt so that one place has one spelling."""

    def spelt(pair: str) -> str:
        name, _, value = pair.partition("=")
        role = role_of_name(name)
        if value.isdigit() and role not in (LATITUDE, LONGITUDE):
            return f"{name}={value.lstrip('0')}"
        if role not in (LATITUDE, LONGITUDE) or not re.fullmatch(r"-?[\d.]+(e-?\d+)?", value):
            return pair
        degrees = round(float(value), 3) + 0.0
        return f"{role}={degrees % 360 if role == LONGITUDE else degrees:.3f}"

    variable, _, place = label.removesuffix("]").partition("[")
    return f"{variable}[{', '.join(sorted(map(spelt, place.split(', '))))}]" if place else label
