"""Single readings of a model's variables: anywhere on their grids, at any time, in any order."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cgkn.blocks import summed
from cgkn.errors import CGKNError
from cgkn.io.conversion import from_dataset, from_frame
from cgkn.io.grids.interpolation import Stencils, stencils
from cgkn.io.grids.places import coordinates_of, roles
from cgkn.io.networks import VALUE, VARIABLE
from cgkn.io.options import ReadOptions
from cgkn.io.reading import Table
from cgkn.io.record import Schema
from cgkn.io.series import Series, Variable, listed
from cgkn.io.times.axis import TimeStep

# A place counts as on land if more than this share of its weight falls on cells without values.
MOST_LAND = 0.5
_log = logging.getLogger("cgkn")


class Readings(NamedTuple):
    """N readings, in the order of their `rows` on a time axis.

    Each measures Σ `weights` × the hidden columns numbered `cells`, both (N, c). Its `errors` are
    standard deviations, or NaN if not stated. `variables` number the `spans` of those columns.
    """

    rows: np.ndarray
    cells: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    variables: np.ndarray
    spans: tuple[slice, ...]


class Batch(NamedTuple):
    """One variable's readings as they came: the `lines` of a table, or of a series' rows."""

    variable: str
    lines: np.ndarray
    stencils: Stencils
    values: np.ndarray
    errors: np.ndarray


def is_long(table: Table, schema: Schema) -> bool:
    """Whether it has a line for each reading, and not a column or a cell for each place."""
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


def _errors_of(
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
            f"The errors of {name!r} must be one number, or one for each of its readings."
        ) from None
    if (stated < 0).any() or np.isinf(stated).any():
        raise CGKNError("An error is a standard deviation, so it must be finite and not negative.")
    return errors


def check_error_names(error: Any, names: Sequence[str]) -> None:
    if isinstance(error, Mapping) and (unknown := sorted({*map(str, error)} - {*names})):
        raise CGKNError(f"error names {unknown[0]!r}, which is not among: {listed(names)}.")


def errors_in_series(name: str, error: Any, series: Series, shape: tuple[int, ...]) -> np.ndarray:
    return _errors_of(name, error, {k: v.values for k, v in series.variables.items()}, shape)


def _at_places(schema: Schema, name: str, places: Mapping[str, np.ndarray], count: int) -> Stencils:
    grid = schema.fields[name].grid if name in schema.fields else None
    if grid is None:
        return Stencils(np.zeros((count, 1), int), np.ones((count, 1)))
    return stencils(grid, places, count)


def long_batches(
    series: Series, names: Mapping[str, np.ndarray], schema: Schema, error: Any
) -> list[Batch]:
    """A variable's values are in a column of its name, or in `value` beside a `variable`."""
    columns = {name: v.values[:, 0].astype(float) for name, v in series.variables.items()}
    by_variable = {name: columns[name] for name in schema.hidden if name in columns}
    if not by_variable and VALUE in columns:
        if VARIABLE not in names and len(schema.hidden) > 1:
            raise CGKNError(
                f"Say which variable each reading is of, in a column {VARIABLE!r}: "
                f"{listed(schema.hidden)}."
            )
        kinds = names.get(VARIABLE, np.full(len(series.times), schema.hidden[0]))
        if unknown := sorted({*kinds} - {*schema.hidden}):
            _log.warning("The model has no %s, so those readings are left out.", listed(unknown))
        by_variable = {n: np.where(kinds == n, columns[VALUE], np.nan) for n in schema.hidden}
    if not by_variable:
        raise CGKNError(
            f"The readings need a column of numbers: {listed([VALUE, *schema.hidden])}."
        )
    batches = []
    for name, values in by_variable.items():
        lines = np.flatnonzero(~np.isnan(values))
        places = {key: column[lines] for key, column in (columns | dict(names)).items()}
        errors = _errors_of(name, error, columns, values.shape)[lines]
        if len(lines):
            where = _at_places(schema, name, places, len(lines))
            batches.append(Batch(name, lines, where, values[lines], errors))
    return batches


def values_present(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, the column and the value of all that are not NaN."""

    def present(block: np.ndarray, numbers: np.ndarray) -> tuple[list[np.ndarray], ...]:
        rows, columns = np.nonzero(~np.isnan(block))
        return [numbers[rows]], [columns], [block[rows, columns].astype(float)]

    rows, columns, found = map(np.concatenate, summed(present, [values], [np.arange(len(values))]))
    return rows, columns, found


def gridded_batch(
    name: str, variable: Variable, errors: np.ndarray, schema: Schema
) -> tuple[Batch, np.ndarray]:
    """The values present in a variable (T, cells) on any grid, and each one's cell on that grid."""
    lines, cells, values = values_present(variable.values)
    size, grid = variable.values.shape[1], variable.grid
    own = schema.fields[name].grid if name in schema.fields else None
    if own is None or grid is None or grid.equals(own):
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
        where = _at_places(schema, name, places, size)
    where = Stencils(where.cells[cells], where.weights[cells])
    return Batch(name, lines, where, values, errors[lines, cells]), cells


def _at_sea(batch: Batch, exists: np.ndarray) -> np.ndarray:
    """The batch's weights on the cells that exist. They are all zero for a place that is no use."""
    cells, weights = batch.stencils
    on_grid = weights.any(1)
    weights = weights * exists[cells]
    share = weights.sum(1)
    usable = share >= 1 - MOST_LAND
    causes = {"off the grid": ~on_grid, "on land, where training had no values": on_grid & ~usable}
    for cause, found in causes.items():
        if found.any():
            counts = found.sum(), len(found), batch.variable
            _log.warning("%d of %d readings of %r lie %s, and are left out.", *counts, cause)
    return weights * (usable / np.maximum(share, 1e-300))[:, None]


def gather_readings(
    batches: Sequence[Batch], rows: Sequence[np.ndarray], schema: Schema, exists: np.ndarray
) -> tuple[Readings, np.ndarray]:
    """The usable readings of batches that lie in those `rows`, and the number of each among all.

    `exists` marks the hidden columns that had values in training. The order within a row depends
    only on the readings themselves, so shuffling a table changes nothing.
    """
    spans = dict(schema.spans(schema.hidden))
    width = max((batch.stencils.cells.shape[1] for batch in batches), default=1)
    none, no_stencils = np.empty(0), np.empty((0, width))
    parts = [(none.astype(int), no_stencils.astype(int), no_stencils, none, none, none.astype(int))]
    for batch, own_rows in zip(batches, rows, strict=True):
        span = spans[batch.variable]
        margins = [(0, 0), (0, width - batch.stencils.cells.shape[1])]
        weights = np.pad(_at_sea(batch, exists[span]), margins)
        cells = span.start + np.pad(batch.stencils.cells, margins)
        heaviest = np.take_along_axis(cells, weights.argmax(1)[:, None], 1)
        number = np.full(len(own_rows), schema.hidden.index(batch.variable))
        cells = np.where(weights > 0, cells, heaviest)
        parts.append((own_rows, cells, weights, batch.values, batch.errors, number))
    arrays = [np.concatenate(series) for series in zip(*parts, strict=True)]
    all_rows, cells, weights, values, *_ = arrays
    order = np.lexsort([values, cells[:, 0], all_rows])
    order = order[weights[order].sum(1) > 0]
    return Readings._make([*(array[order] for array in arrays), tuple(spans.values())]), order
