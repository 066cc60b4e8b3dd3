"""A user's scattered observations are placed on a model's grids and on its time axis."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.api.instruments import as_observations, with_interpolation_error
from cgkn.errors import CGKNError, NoRows
from cgkn.io.locating import (
    RADIUS,
    Lines,
    errors_in_series,
    is_place,
    names_in,
    of_grid,
    of_lines,
    read_long,
)
from cgkn.io.missing_codes import mask_by_range
from cgkn.io.networks import VALUE, VARIABLE
from cgkn.io.reading import Opened, as_series, naming
from cgkn.io.record import Schema, match_columns
from cgkn.io.series import Series, Variable, listed
from cgkn.io.times.axis import (
    LONGEST_GAP,
    MOST_ROWS_PER_ROW_GIVEN,
    nearest_rows,
    rows_within,
    times_at,
)
from cgkn.io.times.placing import rows_and_offsets
from cgkn.io.times.stamps import TimeAxis
from cgkn.models.fitted import Fitted
from cgkn.observations.functions import Function
from cgkn.observations.table import Observations, merged

_ERROR_COLUMN = "error of {}"
_log = logging.getLogger("cgkn")


class Timeline(NamedTuple):
    """Rows lie at these `times`, which go back onto the data's own `axis`. Rows that had no time
    are `counted`."""

    times: pd.Index
    units: str = ""
    counted: bool = False
    axis: TimeAxis = TimeAxis()

    @classmethod
    def of(cls, series: Series) -> "Timeline":
        return cls(series.times, series.time_units, not series.clock, series.axis)


class Form(NamedTuple):
    """Observations came as these `variables`, here without rows, or as lines at these times.

    Their innovations go back in the same form.
    """

    variables: Mapping[str, Variable] = {}
    line_times: pd.Index | None = None

    @classmethod
    def of_sensors(cls, schema: Schema) -> "Form":
        return cls(
            {name: Variable(np.empty((0, schema.size(name))), {}) for name in schema.observed}
        )


class Received(NamedTuple):
    """A run's `observations` have a step for each time of the `timeline`, and came in a `form`.

    Some may be of nonlinear `functions`.
    """

    observations: Observations
    timeline: Timeline
    form: Form
    functions: Sequence[Function] = ()


def with_error_columns(
    tables: Sequence[Opened], error: Any, names: Sequence[str]
) -> tuple[list[Opened], Any]:
    """Put any arrays of errors into the tables, so that they are read as their values are."""
    each = dict(error) if isinstance(error, Mapping) else dict.fromkeys(names, error)
    arrays = {name: own for name, own in each.items() if np.ndim(own)}
    if arrays and len(tables) > 1:
        raise CGKNError("With several tables, give the errors as the name of a column in them.")
    source, table, options = tables[0]
    for name, array in arrays.items():
        each[name] = _ERROR_COLUMN.format(name)
        try:
            if isinstance(table, pd.DataFrame):
                own = array[name] if isinstance(array, pd.DataFrame) else array
                table = table.assign(**{each[name]: np.asarray(own, float)})
            elif (like := table.get(name, table.get("value"))) is not None:
                own = (
                    array.broadcast_like(like).transpose(*like.dims)
                    if isinstance(array, xr.DataArray)
                    else array
                )
                table = table.assign({each[name]: (like.dims, np.broadcast_to(own, like.shape))})
        except (KeyError, TypeError, ValueError):
            raise CGKNError(
                f"The errors of {name!r} must be one number, or one for each of its observations."
            ) from None
    return [Opened(source, table, options), *tables[1:]], each


def _without_codes(
    fitted: Fitted, name: str, values: np.ndarray, missing: str | None
) -> np.ndarray:
    low, high = fitted.ranges.get(name, (-np.inf, np.inf))
    return mask_by_range(name, values, low, high, missing)


def quantities_of(fitted: Fitted, functions: Sequence[Function]) -> list[str]:
    """Name all that a model without fixed sensors takes observations of."""
    return [*fitted.schema.hidden, *(function.name for function in functions)]


def note_unused(names: Collection[str], used: Collection[str], error: Any, schema: Schema) -> None:
    errors = [own for own in error.values() if isinstance(own, str)]
    if unused := [name for name in names if name not in (*used, *schema.inputs, *errors)]:
        advice = " To take observations of hidden variables, fit it without observed ones."
        advised = bool(schema.observed and {*unused} & {*schema.hidden})
        _log.warning("The model does not use %s.%s", listed(unused, 10), advice * advised)


def place_gridded(
    fitted: Fitted, series: Series, error: Any, functions: Sequence[Function]
) -> tuple[Observations, Form]:
    """Take the variables themselves, with NaN where nothing was seen. Some may be absent."""
    schema, quantities = fitted.schema, quantities_of(fitted, functions)
    whole = [*schema.fields, *quantities[len(schema.hidden) :]]
    columns = series.columns([n for n in whole if n in series.variables and schema.fields])
    found = {name: columns[name] for name in quantities if name in columns}
    if found:
        note_unused(columns, found, error, schema)
    elif not schema.fields:
        found = match_columns(series, schema, schema.hidden)
    else:
        raise CGKNError(
            f"The data hold none of {listed(quantities)}, but: {listed(series.variables)}. "
            "Give those variables, or a long table of time, coordinates and value."
        )
    parts = []
    for name, variable in found.items():
        values = _without_codes(fitted, name, variable.values, series.missing)
        errors = errors_in_series(name, error, series, values.shape)
        located = of_grid(variable._replace(values=values), errors)
        parts.append(as_observations(fitted, name, located, located.which, functions))
    observations = merged(*parts)._replace(inputs=np.empty((len(series.times), 0)))
    return observations, Form({name: v.without_rows() for name, v in found.items()})


def _lines(fitted: Fitted, opened: Opened, quantities: Sequence[str], error: Any) -> Lines:
    (_, table, options), schema = opened, fitted.schema
    lines = read_long(table, options, fitted.step, schema, quantities)
    if not lines.series.clock or lines.series.times.hasnans:
        raise CGKNError("Each observation needs a time. Add a column, or name it with --time.")
    lines = lines.at(rows_within(lines.series.times, options.start, options.end))
    variables = lines.series.variables
    note_unused(
        [n for n in variables if not is_place(n, schema)],
        [*quantities, VALUE, RADIUS],
        error,
        schema,
    )
    values = {
        name: v._replace(values=_without_codes(fitted, own, v.values, options.missing))
        for name, v in variables.items()
        for own in quantities
        if name == own or (name == VALUE and len(quantities) == 1)
    }
    return lines._replace(series=replace(lines.series, variables=variables | values))


def holds_observations(opened: Opened, quantities: Collection[str]) -> bool:
    return bool(names_in(opened.table) & {*quantities, VALUE, VARIABLE})


def _inputs_at(fitted: Fitted, tables: Sequence[Opened], numbers: np.ndarray, error: Any) -> Series:
    """Give the variables of some tables at the rows with those `numbers`."""
    assert fitted.last_times is not None
    beside = as_series(tables, fitted.step, for_model=True)
    note_unused(
        beside.columns([n for n in fitted.schema.fields if n in beside.variables]),
        (),
        error,
        fitted.schema,
    )
    at = pd.Index(nearest_rows(beside.times, fitted.last_times, fitted.step)).get_indexer(numbers)
    variables = {
        name: v._replace(values=np.where(at[:, None] < 0, np.nan, v.values[at]))
        for name, v in beside.variables.items()
    }
    return replace(beside, variables=variables)


def place_long(
    fitted: Fitted,
    tables: Sequence[Opened],
    error: Any,
    functions: Sequence[Function],
    every_row: bool,
) -> tuple[Series, Observations, Form]:
    """Put each observation at its own time among the model's. The series has any inputs.

    Without `every_row`, the series has only the rows with observations, in the order of arrival.
    """
    schema, quantities, parts, found, first = (
        fitted.schema,
        quantities_of(fitted, functions),
        [],
        [],
        0,
    )
    assert fitted.last_times is not None
    stamp = float(schema.dialect["stamp"]) if "stamp" in schema.dialect else None
    for opened in (one for one in tables if holds_observations(one, quantities)):
        with naming(opened.source):
            lines = _lines(fitted, opened, quantities, error)
            if not len(times := lines.series.times):
                continue
            rows, offsets = rows_and_offsets(times, fitted.last_times, fitted.step, stamp)
            for name, located in of_lines(lines, schema, quantities, error).items():
                own = as_observations(fitted, name, located, first + located.rows, functions)
                at = own.steps
                own = own._replace(
                    steps=rows[at], offsets=offsets[at], durations=lines.at(at).durations
                )
                found.append(with_interpolation_error(fitted, name, own))
        parts.append((times, rows, lines.series.clock))
        first += len(times)
    if not parts:
        raise NoRows("--start and --end select no observations. Widen them.")

    (times, *later), by_table, clocks = zip(*parts, strict=True)
    times, rows = times.append(later), np.concatenate(by_table)
    earliest = min([rows.min(), *(own.earliest_step for own in found if len(own.values))])
    if every_row and rows.max() - earliest > max(MOST_ROWS_PER_ROW_GIVEN * len(rows), LONGEST_GAP):
        raise CGKNError(
            f"The observations are too few for their period, {times.min()} to {times.max()}. Check "
            "those times, and any durations."
        )
    numbers = np.arange(earliest, rows.max() + 1) if every_row else pd.unique(rows)
    axis = times_at(fitted.last_times, fitted.step, numbers)
    found = [own._replace(steps=pd.Index(numbers).get_indexer(own.steps)) for own in found]
    series = Series(axis, {}, clocks[0], schema.units.get("time", ""), fitted.step)
    if others := [one for one in tables if not holds_observations(one, quantities)]:
        beside = _inputs_at(fitted, others, numbers, error)
        series = replace(series, variables=beside.variables, missing=beside.missing)
    nothing = Observations.of_series(np.empty((len(axis), 0)), 0)
    return series, merged(nothing, *found), Form(line_times=times)
