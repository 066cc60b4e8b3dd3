"""Scattered observations of a model's variables are located on their grids here."""

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.blocks import loaded, summed
from cgkn.errors import CGKNError
from cgkn.io.conversion import from_frame
from cgkn.io.datasets import from_lines, time_of, timed_lines
from cgkn.io.grids.footprints import footprints
from cgkn.io.grids.interpolation import Extent, Stencils, stencils
from cgkn.io.grids.places import (
    LATITUDE,
    LONGITUDE,
    coordinates_of,
    is_label,
    is_vertical,
    role_of_name,
    roles,
)
from cgkn.io.matching import attributes, grids_of, is_place
from cgkn.io.missing_codes import without_usual
from cgkn.io.networks import VALUE, VARIABLE
from cgkn.io.options import ReadOptions
from cgkn.io.reading import Opened, Table
from cgkn.io.record import Schema
from cgkn.io.sampling import at_the_surface, is_sampled
from cgkn.io.series import Series, Variable, listed
from cgkn.io.times.axis import TimeStep
from cgkn.io.times.placing import durations_in_steps
from cgkn.observations.operators import AREA, POINT, Operators
from cgkn.observations.table import taken

RADIUS, DURATION = "radius", "duration"
BLOCK_PLACES = 2**17
_LIMITS = {LATITUDE: (-90, 90), LONGITUDE: (-360, 720)}
_log = logging.getLogger("cgkn")


class Lines(NamedTuple):
    """A long table has its numbers as a `series`, in its own order, and columns of `names`.

    Each line is the mean over some steps, or all are over one of the `durations`. The values
    of each variable in a column `value` may have `units` of their own.
    """

    series: Series
    names: dict[str, np.ndarray]
    durations: np.ndarray
    units: Mapping[str, str]

    def beside(self, lines: slice | np.ndarray) -> "Lines":
        """Keep those `lines` of all but the series."""
        names = {name: texts[lines] for name, texts in self.names.items()}
        durations = self.durations[lines] if self.durations.ndim else self.durations
        return self._replace(names=names, durations=durations)

    def at(self, lines: slice | np.ndarray) -> "Lines":
        return self.beside(lines)._replace(series=self.series.at(lines))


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

    def in_blocks(self) -> Iterator["Located"]:
        """Give its places a few at a time, since finding their cells takes many copies."""
        if self.coordinates is None:
            yield self
            return
        for first in range(0, len(self.radii), BLOCK_PLACES):
            own = slice(first, first + BLOCK_PLACES)
            coordinates = {name: values[own] for name, values in self.coordinates.items()}
            yield self._replace(radii=self.radii[own], coordinates=coordinates)


def names_in(table: Table) -> set[str]:
    return {*attributes(table)}


def _describing(table: Table, schema: Schema) -> set[str]:
    """Give those of a table's names that are ours for an instrument, and no variable's."""
    found = names_in(table) & {VALUE, RADIUS, DURATION} - {*schema.hidden, *schema.inputs}
    return {name for name in found if not is_place(name, schema)}


def _is_gridded(data: xr.Dataset, name: str, options: ReadOptions, schema: Schema) -> bool:
    """Say whether a variable has one axis of times, and places that stay and are its cells'."""
    array, time, grids = data[name], time_of(data, options), grids_of(schema)
    if time is None or is_sampled(data, time):
        return False
    across = {*array.dims} - {*data[time].dims}
    for label, attrs in attributes(data).items():
        dims, is_single = {*data[label].dims}, data[label].size == 1
        if is_place(label, schema):
            is_own = label in array.coords and dims and dims <= across
            if not is_own and (dims <= {*array.dims} or is_single):
                return False
        elif dims & across and not is_single and is_vertical(label, attrs):
            return False
    return bool(across or {*array.dims} & {dim for grid in grids for dim in grid.dims})


def is_long(opened: Opened, schema: Schema, quantities: Collection[str]) -> bool:
    """Say whether it has a line for each observation, and not a column or a cell for each place."""
    _, table, options = opened
    present = names_in(table) & {*quantities}
    if VALUE in (describing := _describing(table, schema)) or (present and describing):
        return True
    placed = present - {*schema.hidden} | present & {*schema.fields}
    if isinstance(table, pd.DataFrame):
        return bool(placed)
    return not all(_is_gridded(table, name, options, schema) for name in placed)


def share_their_places(tables: Sequence[Opened], schema: Schema) -> bool:
    """Say whether the data sets that have a variable have it on one grid, as swaths do not."""
    seen: dict[tuple[str, str], pd.Index] = {}
    for data in (one.table for one in tables if isinstance(one.table, xr.Dataset)):
        for name in schema.fields.keys() & data.keys():
            for label in (str(own) for own in data[name].coords if is_place(str(own), schema)):
                places = pd.Index(np.sort(data[label].values, None))
                if not seen.setdefault((name, label), places).equals(places):
                    return False
    return True


def _is_label(name: str, schema: Schema) -> bool:
    return any(name in roles(grid) and is_label(grid, name) for grid in grids_of(schema))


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
        worded = [n for n in flat.columns if n in wanted and flat[n].dtype.kind == "O"]
        names = {n: flat[n].to_numpy(str) for n in worded if n == VARIABLE or _is_label(n, schema)}
        numbers = flat.drop(columns=[*names, *[DURATION] * has_durations])
        expected = replace(options.expected, columns=(*options.expected.columns, *wanted))
        series, rows = from_frame(numbers, replace(options, expected=expected), step, by_line=True)
        kept = rows if len(rows) < len(numbers) else slice(None)
        return Lines(series, names, durations, table.attrs.get("units", {})).beside(kept)
    flat = timed_lines(table, [*quantities, VALUE], options.time)
    if has_durations and DURATION in flat:
        units = str(flat[DURATION].attrs.get("units", ""))
        durations = durations_in_steps(pd.Series(flat[DURATION].values), units, step)
        flat = flat.drop_vars(DURATION)
    series, texts = from_lines(flat, options, step)
    return Lines(series, {k: own for k, own in texts.items() if k in wanted}, durations, {})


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


def errors_in_series(
    name: str, error: Any, series: Series, shape: tuple[int, ...], scale: float = 1.0
) -> np.ndarray:
    """A column of errors is in the units of its values, which are converted by that `scale`."""
    columns = {key: variable.values for key, variable in series.variables.items()}
    if isinstance(own := error.get(name), str) and own in columns:
        columns[own] = scale * without_usual(loaded(columns[own]), series.missing, 0, np.inf)
    return errors_of(name, error, columns, shape)


def _distinct(columns: Mapping[str, np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Give each line's number among the distinct ones, and the first line of each of those."""
    numbers = np.zeros(count, int)
    for column in columns.values():
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        numbers = pd.factorize(numbers * len(distinct) + codes)[0]
    return numbers.astype(np.int32), np.flatnonzero(
        np.diff(np.maximum.accumulate(numbers), prepend=-1)
    )


def by_quantity(lines: Lines, quantities: Sequence[str]) -> dict[str, Variable]:
    """A quantity's values are in a column of its name, or in `value` beside a `variable`."""
    columns = lines.series.variables
    if found := {name: columns[name] for name in quantities if name in columns}:
        return found
    if VALUE not in columns:
        raise CGKNError(
            f"The observations need a column of numbers: {listed([VALUE, *quantities])}."
        )
    if VARIABLE not in lines.names and len(quantities) > 1:
        raise CGKNError(
            f"Say which variable each observation is of, in a column {VARIABLE!r}: "
            f"{listed(quantities)}."
        )
    kinds = lines.names.get(VARIABLE, np.array(quantities[:1]))[:, None]
    if unknown := sorted({*np.unique(kinds)} - {*quantities}):
        _log.warning("The model has no %s, so those observations are left out.", listed(unknown))
    values, units = columns[VALUE].values, columns[VALUE].units
    return {
        name: Variable(
            np.where(kinds == name, values, np.nan), {"units": lines.units.get(name, units)}
        )
        for name in quantities
    }


def _coordinate(name: str, values: np.ndarray, missing: str | None) -> np.ndarray:
    """A place that is unknown may have a code, which must not be taken round the globe."""
    if values.dtype.kind != "f":
        return values
    limits = _LIMITS.get(role_of_name(name), (-np.inf, np.inf))
    return without_usual(values, missing, *limits)


def of_lines(lines: Lines, values: np.ndarray, errors: np.ndarray, schema: Schema) -> Located:
    """Give those of one quantity's `values` (lines,) that are not NaN, with their `errors`."""
    columns = {name: v.values[:, 0] for name, v in lines.series.variables.items()}
    rows, missing = np.flatnonzero(~np.isnan(values)), lines.series.missing
    chosen = slice(None) if len(rows) == len(values) else rows
    places = {k: own for k, own in (columns | lines.names).items() if is_place(k, schema)}
    placing, profiles = {k: own[chosen] for k, own in places.items()}, [*places.values()]
    radii = np.broadcast_to(0.0, len(rows))
    if RADIUS in columns and RADIUS not in (*placing, *schema.hidden):
        radii = np.nan_to_num(without_usual(columns[RADIUS][rows], missing, 0, np.inf), posinf=-1)
        profiles.append(columns[RADIUS])
    if (radii < 0).any():
        raise CGKNError("A radius must be finite and not negative. Mend that column.")
    which, firsts = _distinct(placing | {"": radii}, len(rows))
    distinct = slice(None) if len(firsts) == len(rows) else firsts
    coordinates = {k: _coordinate(k, column[distinct], missing) for k, column in placing.items()}
    others = {
        name: own
        for name, own in lines.series.variables.items()
        if not is_place(name, schema) and name not in schema.hidden
    }
    if not (kept := at_the_surface(others, rows, [lines.series.times, *profiles])).all():
        rows, which = rows[kept], which[kept]
    numbers, errors = values[rows].astype(float), taken(errors, rows, len(rows))
    return Located(rows, which, numbers, errors, radii[distinct], None, coordinates)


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
    one_for_all = errors.size and not any(errors.strides)
    errors = np.broadcast_to(errors.flat[0], len(rows)) if one_for_all else errors[rows, cells]
    return Located(rows, cells, values, errors, radii, variable.grid)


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
        places = {k: _coordinate(k, values, None) for k, values in places.items()}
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
