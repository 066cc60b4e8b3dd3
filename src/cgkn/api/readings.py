"""A user's readings for a model that has no fixed sensors, on that model's time axis."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.errors import CGKNError, NoRows
from cgkn.io.missing_codes import mask_by_range
from cgkn.io.reading import Opened, as_series, naming
from cgkn.io.readings import (
    Batch,
    Readings,
    errors_in_series,
    gather_readings,
    gridded_batch,
    is_long,
    long_batches,
    read_long,
)
from cgkn.io.record import match_columns
from cgkn.io.series import Series, Variable, listed
from cgkn.io.times.axis import (
    LONGEST_GAP,
    MOST_ROWS_PER_ROW_GIVEN,
    nearest_rows,
    rows_within,
    times_at,
)
from cgkn.models.fitted import Fitted

_ERROR_COLUMN = "error of {}"


class Form(NamedTuple):
    """How readings came, so that their innovations can go back in the same form.

    `order` gives each usable reading's number among all, or −1 if it came earlier. By variable,
    `gridded` has the shape of its values, and the row and cell of each reading. For long tables,
    `lines` has each reading's line, and `line_times` the time of every line.
    """

    order: np.ndarray
    gridded: dict[str, tuple[Variable, np.ndarray, np.ndarray]]
    lines: np.ndarray
    line_times: pd.Index | None


class Placed(NamedTuple):
    """Readings, and a `series` with their time axis and any other variables."""

    series: Series
    readings: Readings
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
                f"The errors of {name!r} must be one number, or one for each of its readings."
            ) from None
    return [Opened(source, table, options), *tables[1:]], each


def _without_codes(
    fitted: Fitted, name: str, values: np.ndarray, missing: str | None
) -> np.ndarray:
    low, high = fitted.ranges.get(name, (-np.inf, np.inf))
    return mask_by_range(name, values, low, high, missing)


def _gathered(
    fitted: Fitted, batches: list[Batch], rows: list[np.ndarray]
) -> tuple[Readings, np.ndarray]:
    assert fitted.basis is not None
    return gather_readings(batches, rows, fitted.schema, ~np.isnan(fitted.basis.centre))


def place_gridded(fitted: Fitted, series: Series, error: Any) -> Placed:
    """From the variables themselves, with NaN where nothing was seen. Some may be absent."""
    schema = fitted.schema
    columns = series.columns([name for name in schema.fields if name in series.variables])
    found = {name: columns[name] for name in schema.hidden if name in columns}
    if not found and not schema.fields:
        found = match_columns(series, schema, schema.hidden)
    if not found:
        raise CGKNError(
            f"The readings hold none of {listed(schema.hidden)}, but: {listed(series.variables)}. "
            "Give those variables, or a long table of time, coordinates and value."
        )
    batches, gridded = [], {}
    for name, variable in found.items():
        variable = variable._replace(
            values=_without_codes(fitted, name, variable.values, series.missing)
        )
        errors = errors_in_series(name, error, series, variable.values.shape)
        batch, cells = gridded_batch(name, variable, errors, schema)
        batches.append(batch)
        gridded[name] = variable.without_rows(), batch.lines, cells
    readings, order = _gathered(fitted, batches, [batch.lines for batch in batches])
    return Placed(series, readings, Form(order, gridded, np.empty(0, int), None))


def _long_table(fitted: Fitted, opened: Opened, error: Any) -> tuple[Series, list[Batch]]:
    source, table, options = opened
    with naming(source):
        series, names = read_long(table, options, fitted.step, fitted.schema)
        if not series.clock or series.times.hasnans:
            raise CGKNError("Each reading needs a time. Add a column, or name it with --time.")
        lines = rows_within(series.times, options.start, options.end)
        series, names = series.at(lines), {name: texts[lines] for name, texts in names.items()}
        values = {
            name: v._replace(values=_without_codes(fitted, own, v.values, options.missing))
            for name, v in series.variables.items()
            for own in fitted.schema.hidden
            if name == own or (name == "value" and len(fitted.schema.hidden) == 1)
        }
        series = replace(series, variables=series.variables | values)
        return series, long_batches(series, names, fitted.schema, error)


def place_long(fitted: Fitted, tables: Sequence[Opened], error: Any, every_row: bool) -> Placed:
    """Each reading goes to the nearest of the model's times. Other tables may hold the inputs.

    Without `every_row`, the series has only the rows with readings, in the order of arrival.
    """
    long = [one for one in tables if is_long(one.table, fitted.schema)]
    others = [one for one in tables if not is_long(one.table, fitted.schema)]
    parts = [_long_table(fitted, one, error) for one in long]
    times = parts[0][0].times.append([series.times for series, _ in parts[1:]])
    if not len(times):
        raise NoRows("--start and --end select no readings. Widen them.")
    assert fitted.last_times is not None
    rows = nearest_rows(times, fitted.last_times, fitted.step)
    if every_row and np.ptp(rows) > max(MOST_ROWS_PER_ROW_GIVEN * len(rows), LONGEST_GAP):
        raise CGKNError(
            f"The readings are too few for their period, {times.min()} to {times.max()}. Check "
            "those times."
        )
    numbers = np.arange(rows.min(), rows.max() + 1) if every_row else pd.unique(rows)
    axis = times_at(fitted.last_times, fitted.step, numbers)
    places = pd.Index(numbers).get_indexer(rows)
    firsts = np.cumsum([0, *(len(series.times) for series, _ in parts)])
    batches = [
        b._replace(lines=b.lines + first)
        for first, (_, own) in zip(firsts, parts, strict=False)
        for b in own
    ]
    readings, order = _gathered(fitted, batches, [places[b.lines] for b in batches])

    series = Series(axis, {}, parts[0][0].clock, fitted.schema.units.get("time", ""), fitted.step)
    if others:
        beside = as_series(others, fitted.step, for_model=True)
        found = pd.Index(nearest_rows(beside.times, fitted.last_times, fitted.step))
        at = found.get_indexer(numbers)
        variables = {
            name: v._replace(values=np.where(at[:, None] < 0, np.nan, v.values[at]))
            for name, v in beside.variables.items()
        }
        series = replace(series, variables=variables, missing=beside.missing)
    lines = np.concatenate([np.empty(0, int), *(batch.lines for batch in batches)])
    return Placed(series, readings, Form(order, {}, lines, times))
