"""Variables on one time axis, whatever they were read from."""

import logging
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from itertools import product
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.blocks import loaded
from cgkn.errors import CGKNError
from cgkn.io.grids.places import LATITUDE, LONGITUDE, coordinates_of, matching_cells, roles
from cgkn.io.times.axis import TimeStep
from cgkn.io.times.stamps import TimeAxis

MOST_COLUMNS = 4096
# The attribute in which a single column remembers which cell of which variable it was.
LABEL = "cgkn_cell"
# Those in which a result keeps any bounds of a variable.
BOUNDS = ("lower_bound", "upper_bound")
_log = logging.getLogger("cgkn")


class Conflict(CGKNError):
    """Two sources give one variable on different cells, or different values of it at one time."""


class Variable(NamedTuple):
    """`values` are (T, cells). `grid` has any dimensions besides time, and numbers the cells.

    The values of a large field may be lazy: see `cgkn.blocks`.
    """

    values: np.ndarray
    attrs: dict[str, Any]
    grid: xr.DataArray | None = None

    @property
    def units(self) -> str:
        return str(self.attrs.get("units", ""))

    def without_rows(self) -> "Variable":
        return self._replace(values=np.empty((0, self.values.shape[1]), self.values.dtype))


class Counts(NamedTuple):
    """The `values` (T, cells) say how many went into each mean of a variable.

    Those were `scattered` if they were put on a grid that is not their own.
    """

    values: np.ndarray
    scattered: bool


def _labels_along(grid: xr.DataArray, dimension: str) -> list[str]:
    """Names if there are any, else the dimension's own coordinate, else any others along it."""
    along = {str(name): c.values for name, c in grid.coords.items() if c.dims == (dimension,)}
    names = {k: v for k, v in along.items() if v.dtype.kind in "USO" and len({*v}) == len(v)}
    own = {dimension: along[dimension]} if dimension in along else {}
    chosen = (own if own.keys() <= names.keys() and own else names) or own or along

    def spelt(value: Any) -> str:
        if isinstance(value, bytes):
            return value.decode(errors="replace").strip()
        return f"{value + 0:.6g}" if isinstance(value, np.floating) else str(value)

    columns = [[f"{name}={spelt(value)}" for value in chosen[name]] for name in sorted(chosen)]
    return [", ".join(parts) for parts in zip(*columns, strict=True)]


def cell_labels(grid: xr.DataArray | None) -> list[str] | None:
    """A text such as "station=north" for each cell, unless coordinates cannot tell them apart."""
    if grid is None:
        return None
    along = {str(name): _labels_along(grid, str(name)) for name in grid.dims}
    if not any(along.values()):
        return None
    axes = [labels or [f"{d}=#{i}" for i in range(grid.sizes[d])] for d, labels in along.items()]
    labels = [", ".join(sorted(parts)) for parts in product(*axes)]
    return labels if len({*labels}) == len(labels) else None


def label_kind(label: str) -> str:
    """A label without its values. Only labels of one kind can be compared."""
    return re.sub(r"=[^,\]]*", "", label)


def on_grid(name: str, variable: Variable, wanted: xr.DataArray | None) -> np.ndarray:
    """The variable's values in the order of the `wanted` grid's cells, matched by place."""
    given = variable.grid
    size = 1 if wanted is None else wanted.size
    if given is not None and wanted is not None and not given.equals(wanted):
        found = matching_cells(given, wanted)
        if found is not None and (found < 0).any():
            lacking = (f"{k}={v[found.argmin()]}" for k, v in coordinates_of(wanted).items())
            raise Conflict(
                f"{name!r} has no values at {', '.join(lacking)}. Give it on the same coordinates "
                "throughout."
            )
        if found is not None:
            return variable.values[:, found]
        if {*given.dims} == {*wanted.dims} and given.size == size:
            return variable.values[:, given.transpose(*wanted.dims).values.ravel()]
    if variable.values.shape[1] != size:
        raise Conflict(
            f"{name!r} has {variable.values.shape[1]} values at each time here, and {size} "
            "elsewhere. Give it on the same grid throughout."
        )
    return variable.values


def cell_names(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}_{i}" for i in range(1, count + 1)]


def numbered(names: Iterable[object]) -> list[str]:
    """Repeated names become NAME_1, NAME_2, …"""
    texts = [normalize("NFC", str(name)) for name in names]
    counts = Counter(texts)
    seen = Counter[str]()
    distinct = []
    for name in texts:
        seen[name] += 1
        distinct.append(f"{name}_{seen[name]}" if counts[name] > 1 else name)
    if len({*distinct}) < len(texts):
        raise CGKNError(f"The column names clash: {listed(texts)}. Rename them.")
    return distinct


def listed(names: Collection[str], most: int = 40) -> str:
    return ", ".join([*names][:most]) + (", …" if len(names) > most else "")


@dataclass(frozen=True)
class Series:
    """NaN marks a gap. `clock` says where the `times` came from, and is empty if rows were counted.

    `missing` is the option of that name that is still to be applied, for a model to judge by.
    The `dialect` says how the sources were read: see `cgkn.io.options.Expected`.
    Until it is joined with others, a variable of means has the `counts` of values in each.
    """

    times: pd.Index
    variables: dict[str, Variable]
    clock: str
    time_units: str = ""
    step: TimeStep | None = None
    missing: str | None = None
    dialect: dict[str, str] = field(default_factory=dict)
    axis: TimeAxis = TimeAxis()
    counts: dict[str, Counts] = field(default_factory=dict)

    def at(self, rows: slice | np.ndarray) -> "Series":
        variables = {k: v._replace(values=v.values[rows]) for k, v in self.variables.items()}
        return replace(self, times=self.times[rows], variables=variables, counts={})

    def columns(self, fields: Collection[str] = ()) -> dict[str, Variable]:
        """The variables as single columns NAME_1, NAME_2, …, except that `fields` stay whole."""
        for name in fields:
            if name not in self.variables or self.variables[name].grid is None:
                whole = [k for k, v in self.variables.items() if v.grid is not None]
                raise CGKNError(
                    f"{name!r} is no variable with more dimensions than time, so it cannot be a "
                    f"field. Those are: {listed(whole) or 'none'}. cgkn.read splits them too, "
                    "unless it is given the fields."
                )
        names, columns = [], []
        for name, variable in self.variables.items():
            count = variable.values.shape[1]
            if name in fields or variable.grid is None:
                names.append(name)
                columns.append(variable)
            elif count > MOST_COLUMNS:
                _log.warning(
                    "%r has over %d values at each time, and is left out. To use it, name it as "
                    "a field (--field).", name, MOST_COLUMNS,
                )  # fmt: skip
            else:
                names += cell_names(name, count)
                units = {"units": variable.units} if variable.units else {}
                values = loaded(variable.values)
                for i, label in enumerate(cell_labels(variable.grid) or [""] * count):
                    attrs = units | ({LABEL: f"{name}[{label}]"} if label else {})
                    columns.append(Variable(values[:, i : i + 1], attrs))
        return dict(zip(numbered(names), columns, strict=True))

    def to_frame(self) -> pd.DataFrame:
        """Single columns indexed by time. `attrs["units"]` has any units."""
        columns = self.columns()
        table = pd.DataFrame(
            {k: v.values[:, 0] for k, v in columns.items()}, self.times, dtype=float
        )
        units = {"time": self.time_units} | {name: v.units for name, v in columns.items()}
        table.attrs["units"] = {name: text for name, text in units.items() if text}
        return table.rename_axis("time")


def as_array(variable: Variable) -> xr.Variable:
    """Give it its own dimensions again, with time in its old place among them."""
    values, attrs, grid = variable
    if grid is None:
        return xr.Variable("time", values[:, 0], attrs)
    dims = [*grid.dims]
    dims.insert(grid.attrs.get("time_axis", 0), "time")
    return xr.Variable(("time", *grid.dims), values.reshape(-1, *grid.shape), attrs).transpose(
        *dims
    )


def _apart_from(grid: xr.DataArray, others: Iterable[xr.DataArray], suffix: str) -> xr.DataArray:
    """Put the suffix on every axis whose name means something else in one of the others."""
    own = roles(grid)
    clashing = [
        name
        for other in others
        for name in own.keys() & roles(other).keys()
        if not other[name].variable.equals(grid[name].variable)
    ]
    dimensions = {dimension for name in clashing for dimension in grid[name].dims}
    renamed = {name: f"{name}_{suffix}" for name in own if dimensions & {*grid[name].dims}}
    # Its name no longer shows a latitude or a longitude to be one.
    marks = {name: own[name] for name in renamed if own[name] in (LATITUDE, LONGITUDE)}
    marked = {name: grid[name].assign_attrs(standard_name=role) for name, role in marks.items()}
    return grid.assign_coords(marked).rename(renamed)


def on_separate_axes(variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """If two grids use one name for different things, the later one's gets its variable's name."""
    found = dict(variables)
    pairs: list[tuple[xr.DataArray, xr.DataArray]] = []
    for name, variable in variables.items():
        if (grid := variable.grid) is not None:
            like = [apart for given, apart in pairs if given.equals(grid)]
            pairs.append(
                (grid, like[0] if like else _apart_from(grid, (p[1] for p in pairs), name))
            )
            found[name] = variable._replace(grid=pairs[-1][1])
    return found


def to_dataset(times: pd.Index, time_units: str, variables: dict[str, Variable]) -> xr.Dataset:
    variables = on_separate_axes(variables)
    coordinates = {
        "time": xr.Variable("time", times.to_numpy(), {"units": time_units} if time_units else {})
    }
    for grid in (variable.grid for variable in variables.values() if variable.grid is not None):
        coordinates |= {str(name): c.variable for name, c in grid.coords.items()}
        for name, (limits, edges) in grid.attrs.get("edges", {}).items():
            if name in grid.coords:
                coordinates[name] = coordinates[name].copy()
                coordinates[name].attrs["bounds"] = limits
                coordinates[limits] = edges
    try:
        return xr.Dataset({name: as_array(v) for name, v in variables.items()}, coordinates)
    except ValueError as error:
        raise CGKNError(
            f"The variables' names or dimensions clash ({error}). Rename one."
        ) from None


def find_columns(wanted: object, available: Sequence[str]) -> tuple[str, ...]:
    """Expand names. NAME also stands for NAME_1, NAME_2, …, and patterns such as T_* work."""
    known = {*available}
    if isinstance(wanted, str):
        wanted = [wanted] if wanted in known else wanted.split(",")
    found: list[str] = []
    for spelt in wanted if isinstance(wanted, Iterable) else [wanted]:
        name = normalize("NFC", str(spelt))
        if name in known or (name := name.strip()) in known:
            found.append(name)
            continue
        family = re.compile(re.escape(name) + r"_\d+")
        if not (alike := [n for n in available if family.fullmatch(n) or fnmatchcase(n, name)]):
            raise CGKNError(f"There is no column {name!r}. The columns are: {listed(available)}.")
        found += alike
    return tuple(dict.fromkeys(found))
