"""Scattered observations of a model's variables are located on their grids here."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cgkn.blocks import summed
from cgkn.errors import CGKNError
from cgkn.io.conversion import from_dataset, from_frame
from cgkn.io.grids.interpolation import Extent, Stencils, stencils
from cgkn.io.grids.places import coordinates_of, roles
from cgkn.io.networks import VALUE, VARIABLE
from cgkn.io.options import ReadOptions
from cgkn.io.reading import Table
from cgkn.io.record import Schema
from cgkn.io.series import Series, Variable, listed
from cgkn.io.times.axis import TimeStep
from cgkn.observations.table import Observations

_log = logging.getLogger("cgkn")


def is_long(table: Table, schema: Schema) -> bool:
    """Say whether it has a line for each observation, and not a column or a cell for each place."""
    if isinstance(table, pd.DataFrame):
        names = {*map(str, table.columns)}
        return bool(names & {*schema.fields}) or (VALUE in names and VALUE not in schema.hidden)
    grids = {name: field.grid for name, field in schema.fields.items() if field.grid is not None}
    return (VALUE in table and VALUE not in schema.hidden) or any(
        name in table and table[name].ndim == 1 and table[name].dims[0] not in grid.dims
        for name, grid in grids.items()
    )


def _place_names(schema: Schema) -> set[str]:
    grids = (field.grid for field in schema.fields.values() if field.grid is not None)
    return {str(name) for grid in grids for name in (*grid.dims, *grid.coords)}


def read_long(
    table: Table, options: ReadOptions, step: TimeStep, schema: Schema
) -> tuple[Series, dict[str, np.ndarray]]:
    """The table's numbers with their times, in its own order, and its columns of names."""
    wanted = {VARIABLE, *_place_names(schema)}
    options = replace(options, start=None, end=None)
    if isinstance(table, pd.DataFrame):
        named = [name for name in table.index.names if name in wanted]
        flat = table.reset_index() if named else table
        texts = [n for n in flat.columns if n in wanted and flat[n].dtype.kind == "O"]
        numeric = {
            n: pd.to_numeric(flat[n].astype(str).str.replace(",", "."), errors="coerce")
            for n in texts
        }
        names = {n: flat[n].to_numpy(str) for n in texts if numeric[n].isna().mean() > 0.5}
        return from_frame(flat.drop(columns=[*names]), options, step, by_line=True), names
    flat = table.reset_coords()
    names = {
        str(name): np.char.strip(array.values.astype(str))
        for name, array in flat.items()
        if name in wanted and array.ndim == 1 and array.dtype.kind in "OSU"
    }
    return from_dataset(flat.drop_vars([*names]), options, step), names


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


def _at_places(
    schema: Schema, name: str, places: Mapping[str, np.ndarray], count: int, extent: Extent
) -> Stencils:
    grid = schema.fields[name].grid if name in schema.fields else None
    if grid is None:
        return Stencils(np.zeros((count, 1), int), np.ones((count, 1)))
    return stencils(grid, places, count, extent)


def of_lines(
    series: Series,
    names: Mapping[str, np.ndarray],
    schema: Schema,
    error: Any,
    extent: Extent,
) -> dict[str, Observations]:
    """Give each variable's observations of its own cells, with a step for each line of a table.

    A variable's values are in a column of its name, or in `value` beside a `variable`.
    """
    columns = {name: v.values[:, 0].astype(float) for name, v in series.variables.items()}
    by_variable = {name: columns[name] for name in schema.hidden if name in columns}
    if not by_variable and VALUE in columns:
        if VARIABLE not in names and len(schema.hidden) > 1:
            raise CGKNError(
                f"Say which variable each observation is of, in a column {VARIABLE!r}: "
                f"{listed(schema.hidden)}."
            )
        kinds = names.get(VARIABLE, np.full(len(series.times), schema.hidden[0]))
        if unknown := sorted({*kinds} - {*schema.hidden}):
            _log.warning(
                "The model has no %s, so those observations are left out.", listed(unknown)
            )
        by_variable = {n: np.where(kinds == n, columns[VALUE], np.nan) for n in schema.hidden}
    if not by_variable:
        raise CGKNError(
            f"The observations need a column of numbers: {listed([VALUE, *schema.hidden])}."
        )
    found, no_inputs = {}, np.empty((len(series.times), 0))
    for name, values in by_variable.items():
        lines = np.flatnonzero(~np.isnan(values))
        places = {key: column[lines] for key, column in (columns | dict(names)).items()}
        errors = errors_of(name, error, columns, values.shape)[lines]
        if len(lines):
            where = _at_places(schema, name, places, len(lines), extent)
            found[name] = Observations(no_inputs, lines, *where, values[lines], errors, lines)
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


def of_grid(
    name: str, variable: Variable, errors: np.ndarray, schema: Schema, extent: Extent
) -> Observations:
    """Give the values in a variable (T, cells) on any grid, as observations of its own cells."""
    lines, cells, values = values_present(variable.values)
    size, grid = variable.values.shape[1], variable.grid
    own = schema.fields[name].grid if name in schema.fields else None
    if own is None or grid is None or not is_on_another_grid(variable, schema.fields[name]):
        if size != schema.size(name):
            raise CGKNError(
                f"{name!r} has {size} values at each time here, and had {schema.size(name)} in "
                "training. Give it with its coordinates."
            )
        where = Stencils(np.arange(size)[:, None], np.ones((size, 1)))
    else:
        by_role = roles(grid)
        places = {
            key if key in own.coords else by_role[key]: v for key, v in coordinates_of(grid).items()
        }
        where = _at_places(schema, name, places, size, extent)
    no_inputs, stencil = (
        np.empty((len(variable.values), 0)),
        (where.cells[cells], where.weights[cells]),
    )
    return Observations(no_inputs, lines, *stencil, values, errors[lines, cells], cells)


def over_sea(
    cells: np.ndarray, weights: np.ndarray, exists: np.ndarray, most_land: float
) -> tuple[Stencils, np.ndarray]:
    """Move some stencils' weights to the cells that exist, and mark those that are still usable."""
    weights = weights * exists[cells]
    share = weights.sum(1)
    weights /= np.maximum(share, 1e-300)[:, None]
    heaviest = np.take_along_axis(cells, weights.argmax(1)[:, None], 1)
    return Stencils(np.where(weights > 0, cells, heaviest), weights), share >= 1 - most_land


def at_sea(
    name: str, observations: Observations, exists: np.ndarray, most_land: float
) -> Observations:
    """Keep a variable's observations that are usable, with a note of the others."""
    on_grid = observations.weights.any(1)
    (cells, weights), usable = over_sea(
        observations.columns, observations.weights, exists, most_land
    )
    causes = {"off the grid": ~on_grid, "on land, where training had no values": on_grid & ~usable}
    for cause, found in causes.items():
        if found.any():
            counts = found.sum(), len(found), name
            _log.warning("%d of %d observations of %r lie %s, and are left out.", *counts, cause)
    return observations._replace(columns=cells, weights=weights).without(~usable)
