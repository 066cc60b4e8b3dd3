"""Scattered observations of a model's variables are located on their grids here."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.blocks import summed
from cgkn.errors import CGKNError
from cgkn.io.conversion import from_dataset, from_frame
from cgkn.io.grids.footprints import footprints
from cgkn.io.grids.interpolation import Extent, Stencils, stencils
from cgkn.io.grids.places import coordinates_of, own_name, roles
from cgkn.io.networks import VALUE, VARIABLE
from cgkn.io.options import ReadOptions
from cgkn.io.reading import Table
from cgkn.io.record import Schema
from cgkn.io.sampling import as_lines
from cgkn.io.series import Series, Variable, listed
from cgkn.io.times.axis import TimeStep
from cgkn.io.times.placing import durations_in_steps
from cgkn.observations.operators import AREA, POINT, Operators

RADIUS, DURATION = "radius", "duration"
_log = logging.getLogger("cgkn")


class Lines(NamedTuple):
    """A long table has its numbers as a `series`, in its own order, and columns of `names`.

    Each line is the mean over some steps, or all are over one of the `durations`.
    """

    series: Series
    names: dict[str, np.ndarray]
    durations: np.ndarray

    def at(self, lines: slice | np.ndarray) -> "Lines":
        names = {name: texts[lines] for name, texts in self.names.items()}
        durations = self.durations[lines] if self.durations.ndim else self.durations
        return Lines(self.series.at(lines), names, durations)


class Located(NamedTuple):
    """One quantity's observations lie in some `rows` of their source, and in some of its places.

    Those are the cells of a `grid` or, without one, have `coordinates`, and a radius each.
    """

    rows: np.ndarray
    which: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    radii: np.ndarray
    grid: xr.DataArray | None = None
    coordinates: Mapping[str, np.ndarray] | None = None


def names_in(table: Table) -> set[str]:
    if isinstance(table, pd.DataFrame):
        return {*map(str, table.columns), *map(str, table.index.names)}
    return {*map(str, table.variables)}


def _grids(schema: Schema) -> list[xr.DataArray]:
    return [field.grid for field in schema.fields.values() if field.grid is not None]


def is_place(name: str, schema: Schema) -> bool:
    return any(own_name(name, grid) in (*grid.dims, *grid.coords) for grid in _grids(schema))


def _describing(table: Table, schema: Schema) -> set[str]:
    """Give those of a table's names that are ours for an instrument, and no variable's."""
    found = names_in(table) & {VALUE, RADIUS, DURATION} - {*schema.hidden, *schema.inputs}
    return {name for name in found if not is_place(name, schema)}


def is_long(table: Table, schema: Schema, quantities: Collection[str]) -> bool:
    """Say whether it has a line for each observation, and not a column or a cell for each place."""
    present = names_in(table) & {*quantities}
    if VALUE in (describing := _describing(table, schema)) or (present and describing):
        return True
    placed = present - {*schema.hidden} | present & {*schema.fields}
    if isinstance(table, pd.DataFrame):
        return bool(placed)
    dims = {dim for grid in _grids(schema) for dim in grid.dims}
    return any(table[name].ndim == 1 and table[name].dims[0] not in dims for name in placed)


def read_long(
    table: Table, options: ReadOptions, step: TimeStep, schema: Schema, quantities: Collection[str]
) -> Lines:
    options, durations = replace(options, start=None, end=None), np.ones(())
    wanted = {name for name in names_in(table) if name == VARIABLE or is_place(name, schema)}
    has_durations = DURATION in _describing(table, schema)
    if isinstance(table, pd.DataFrame):
        flat = table.reset_index() if wanted & {*table.index.names} else table
        if has_durations:
            units = table.attrs.get("units", {}).get(DURATION, "")
            durations = durations_in_steps(flat[DURATION], units, step)
        texts = [n for n in flat.columns if n in wanted and flat[n].dtype.kind == "O"]
        numeric = {
            n: pd.to_numeric(flat[n].astype(str).str.replace(",", "."), errors="coerce")
            for n in texts
        }
        names = {n: flat[n].to_numpy(str) for n in texts if numeric[n].isna().mean() > 0.5}
        numbers = flat.drop(columns=[*names, *[DURATION] * has_durations])
        return Lines(from_frame(numbers, options, step, by_line=True), names, durations)
    flat = as_lines(table, [*quantities, VALUE])
    if has_durations and DURATION in flat:
        units = str(flat[DURATION].attrs.get("units", ""))
        durations = durations_in_steps(pd.Series(flat[DURATION].values), units, step)
        flat = flat.drop_vars(DURATION)
    names = {
        str(name): np.char.strip(array.values.astype(str))
        for name, array in flat.items()
        if name in wanted and array.dtype.kind in "OSU"
    }
    return Lines(from_dataset(flat.drop_vars([*names]), options, step), names, durations)


def errors_of(
    name: str, error: Any, columns: Mapping[str, np.ndarray], shape: tuple[int, ...]
) -> np.ndarray:
    """A variable's errors in the `shape` of its values, from a number or the name of a column."""
    own = error.get(name) if isinstance(error, Mapping) else error
    if isinstance(own, str):
        if own not in columns:
            raise CGKNError(f"There is no column {own!r} for the errors, in: {listed(columns)}.")
        own = columns[own]
    try:
        stated = np.asarray(np.nan if own is None else own, float)
        errors = np.broadcast_to(stated, shape)
    except (TypeError, ValueError):
        raise CGKNError(
            f"The errors of {name!r} must be one number, or one for each of its observations."
        ) from None
    if (stated < 0).any() or np.isinf(stated).any():
        raise CGKNError("An error is a standard deviation, so it must be finite and not negative.")
    return errors


def check_error_names(error: Any, names: Sequence[str]) -> None:
    if isinstance(error, Mapping) and (unknown := sorted({*map(str, error)} - {*names})):
        raise CGKNError(f"error names {unknown[0]!r}, which is not among: {listed(names)}.")


def errors_in_series(name: str, error: Any, series: Series, shape: tuple[int, ...]) -> np.ndarray:
    return errors_of(name, error, {k: v.values for k, v in series.variables.items()}, shape)


def _distinct(columns: Mapping[str, np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Give each line's number among the distinct ones, and the first line of each of those."""
    numbers = np.zeros(count, int)
    for column in columns.values():
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        numbers = pd.factorize(numbers * len(distinct) + codes)[0]
    return numbers, np.flatnonzero(np.diff(np.maximum.accumulate(numbers), prepend=-1))


def _by_quantity(
    columns: Mapping[str, np.ndarray], names: Mapping[str, np.ndarray], quantities: Sequence[str]
) -> dict[str, np.ndarray]:
    """A quantity's values are in a column of its name, or in `value` beside a `variable`."""
    if found := {name: columns[name] for name in quantities if name in columns}:
        return found
    if VALUE not in columns:
        raise CGKNError(
            f"The observations need a column of numbers: {listed([VALUE, *quantities])}."
        )
    if VARIABLE not in names and len(quantities) > 1:
        raise CGKNError(
            f"Say which variable each observation is of, in a column {VARIABLE!r}: "
            f"{listed(quantities)}."
        )
    kinds = names.get(VARIABLE, np.array(quantities[:1]))
    if unknown := sorted({*np.unique(kinds)} - {*quantities}):
        _log.warning("The model has no %s, so those observations are left out.", listed(unknown))
    return {name: np.where(kinds == name, columns[VALUE], np.nan) for name in quantities}


def of_lines(
    lines: Lines, schema: Schema, quantities: Sequence[str], error: Any
) -> dict[str, Located]:
    columns = {name: v.values[:, 0] for name, v in lines.series.variables.items()}
    placing = {k: v for k, v in (columns | lines.names).items() if is_place(k, schema)}
    is_own = RADIUS in (*placing, *quantities)
    radii = np.nan_to_num(columns.get(RADIUS, 0.0) if not is_own else 0.0, posinf=-1)
    if np.any(radii < 0):
        raise CGKNError("A radius must be finite and not negative. Mend that column.")
    radii, found = np.broadcast_to(radii, len(lines.series.times)), {}
    for name, values in _by_quantity(columns, lines.names, quantities).items():
        if len(rows := np.flatnonzero(~np.isnan(values))):
            errors = errors_of(name, error, columns, values.shape)[rows]
            own = {key: column[rows] for key, column in placing.items()}
            which, firsts = _distinct(own | {"": radii[rows]}, len(rows))
            coordinates = {key: column[firsts] for key, column in own.items()}
            numbers = values[rows].astype(float)
            found[name] = Located(
                rows, which, numbers, errors, radii[rows[firsts]], None, coordinates
            )
    return found


def values_present(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, the column and the value of all that are not NaN."""

    def present(block: np.ndarray, numbers: np.ndarray) -> tuple[list[np.ndarray], ...]:
        rows, columns = np.nonzero(~np.isnan(block))
        return [numbers[rows]], [columns], [block[rows, columns].astype(float)]

    rows, columns, found = map(np.concatenate, summed(present, [values], [np.arange(len(values))]))
    return rows, columns, found


def is_on_another_grid(variable: Variable, field: Variable) -> bool:
    return not (variable.grid is None or field.grid is None or variable.grid.equals(field.grid))


def of_grid(variable: Variable, errors: np.ndarray) -> Located:
    """Give the values in a variable (T, cells), on any grid."""
    rows, cells, values = values_present(variable.values)
    radii = np.zeros(variable.values.shape[1])
    return Located(rows, cells, values, errors[rows, cells], radii, variable.grid)


def operators_on(name: str, located: Located, schema: Schema, extent: Extent) -> Operators:
    """Give the operator of each of the places, on the cells of the variable of that `name`."""
    own = schema.fields[name].grid if name in schema.fields else None
    count, grid, places = len(located.radii), located.grid, located.coordinates
    if places is None and (own is None or grid is None or grid.equals(own)):
        if count != schema.size(name):
            raise CGKNError(
                f"{name!r} has {count} values at each time here, and had {schema.size(name)} in "
                "training. Give it with its coordinates."
            )
        return Operators.of_columns(count)
    if own is None:
        return Operators.of_columns(1).at(np.zeros(count, int))
    if places is None:
        assert grid is not None
        by_role = roles(grid)
        places = {k if k in own.coords else by_role[k]: v for k, v in coordinates_of(grid).items()}
    points = Operators.of_points(*stencils(own, places, count, extent))
    if not len(wide := np.flatnonzero(located.radii)):
        return points
    centres = {key: values[wide] for key, values in places.items()}
    discs = footprints(own, centres, located.radii[wide], extent)
    # A disc that holds no cell's centre measures its own.
    kinds, chosen = np.where(discs.weights.any(1), AREA, POINT).astype(np.int8), np.arange(count)
    chosen[wide[kinds == AREA]] = count + np.flatnonzero(kinds == AREA)
    return Operators.joined([points, Operators(*discs, kinds)]).at(chosen)


def over_sea(
    cells: np.ndarray, weights: np.ndarray, exists: np.ndarray, most_land: float
) -> tuple[Stencils, np.ndarray]:
    """Move some stencils' weights to the cells that exist, and mark those that are still usable."""
    weights = weights * exists[cells]
    share = weights.sum(1)
    weights /= np.maximum(share, 1e-300)[:, None]
    heaviest = np.take_along_axis(cells, weights.argmax(1)[:, None], 1)
    return Stencils(np.where(weights > 0, cells, heaviest), weights), share >= 1 - most_land
