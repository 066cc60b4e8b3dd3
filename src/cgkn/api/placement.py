"""A user's scattered observations are placed on a model's grids and on its time axis."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.errors import CGKNError, NoRows
from cgkn.io.grids.interpolation import Extent
from cgkn.io.locating import at_sea, errors_in_series, is_long, of_grid, of_lines, read_long
from cgkn.io.missing_codes import mask_by_range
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
from cgkn.io.times.stamps import TimeAxis
from cgkn.models.fitted import Fitted
from cgkn.observations.table import Observations, merged

_ERROR_COLUMN = "error of {}"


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
    """A run's `observations` have a step for each time of the `timeline`, and came in a `form`."""

    observations: Observations
    timeline: Timeline
    form: Form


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


def extent_of(fitted: Fitted) -> Extent:
    return Extent(fitted.model.recipe.architecture.periodic, reach=fitted.model.reach_in_spacings)


def _usable(fitted: Fitted, name: str, observations: Observations) -> Observations:
    """Turn observations of a variable's own cells into usable ones of the model's columns."""
    spec, span = fitted.model.spec, dict(fitted.schema.spans(fitted.schema.hidden))[name]
    assert spec.basis is not None
    exists = ~np.isnan(spec.basis.centre[span])
    usable = at_sea(name, observations, exists, spec.constants.observations.most_land)
    return usable._replace(columns=span.start + usable.columns)


def place_gridded(fitted: Fitted, series: Series, error: Any) -> tuple[Observations, Form]:
    """Take the variables themselves, with NaN where nothing was seen. Some may be absent."""
    schema = fitted.schema
    columns = series.columns([name for name in schema.fields if name in series.variables])
    found = {name: columns[name] for name in schema.hidden if name in columns}
    if not found and not schema.fields:
        found = match_columns(series, schema, schema.hidden)
    if not found:
        raise CGKNError(
            f"The data hold none of {listed(schema.hidden)}, but: {listed(series.variables)}. "
            "Give those variables, or a long table of time, coordinates and value."
        )
    parts = []
    for name, variable in found.items():
        values = _without_codes(fitted, name, variable.values, series.missing)
        errors = errors_in_series(name, error, series, values.shape)
        located = of_grid(name, variable._replace(values=values), errors, schema, extent_of(fitted))
        parts.append(_usable(fitted, name, located))
    return merged(*parts), Form({name: v.without_rows() for name, v in found.items()})


def _long_table(
    fitted: Fitted, opened: Opened, error: Any
) -> tuple[Series, dict[str, Observations]]:
    source, table, options = opened
    with naming(source):
        series, names = read_long(table, options, fitted.step, fitted.schema)
        if not series.clock or series.times.hasnans:
            raise CGKNError("Each observation needs a time. Add a column, or name it with --time.")
        lines = rows_within(series.times, options.start, options.end)
        series, names = series.at(lines), {name: texts[lines] for name, texts in names.items()}
        values = {
            name: v._replace(values=_without_codes(fitted, own, v.values, options.missing))
            for name, v in series.variables.items()
            for own in fitted.schema.hidden
            if name == own or (name == "value" and len(fitted.schema.hidden) == 1)
        }
        series = replace(series, variables=series.variables | values)
        return series, of_lines(series, names, fitted.schema, error, extent_of(fitted))


def place_long(
    fitted: Fitted, tables: Sequence[Opened], error: Any, every_row: bool
) -> tuple[Series, Observations, Form]:
    """Each observation goes to the nearest of the model's times. The series has any inputs.

    Without `every_row`, the series has only the rows with observations, in the order of arrival.
    """
    long = [one for one in tables if is_long(one.table, fitted.schema)]
    others = [one for one in tables if not is_long(one.table, fitted.schema)]
    parts = [_long_table(fitted, one, error) for one in long]
    times = parts[0][0].times.append([series.times for series, _ in parts[1:]])
    if not len(times):
        raise NoRows("--start and --end select no observations. Widen them.")
    assert fitted.last_times is not None
    rows = nearest_rows(times, fitted.last_times, fitted.step)
    if every_row and np.ptp(rows) > max(MOST_ROWS_PER_ROW_GIVEN * len(rows), LONGEST_GAP):
        raise CGKNError(
            f"The observations are too few for their period, {times.min()} to {times.max()}. Check "
            "those times."
        )
    numbers = np.arange(rows.min(), rows.max() + 1) if every_row else pd.unique(rows)
    axis = times_at(fitted.last_times, fitted.step, numbers)
    places = pd.Index(numbers).get_indexer(rows)
    found, first = [Observations.of_series(np.empty((len(axis), 0)), 0)], 0
    for table, by_variable in parts:
        for name, own in by_variable.items():
            own = _usable(fitted, name, own._replace(origins=first + own.origins))
            found.append(own._replace(steps=places[own.origins]))
        first += len(table.times)

    series = Series(axis, {}, parts[0][0].clock, fitted.schema.units.get("time", ""), fitted.step)
    if others:
        beside = as_series(others, fitted.step, for_model=True)
        at = pd.Index(nearest_rows(beside.times, fitted.last_times, fitted.step)).get_indexer(
            numbers
        )
        variables = {
            name: v._replace(values=np.where(at[:, None] < 0, np.nan, v.values[at]))
            for name, v in beside.variables.items()
        }
        series = replace(series, variables=variables, missing=beside.missing)
    return series, merged(*found), Form(line_times=times)
