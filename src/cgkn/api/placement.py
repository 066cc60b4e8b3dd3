"""A user's observations are placed on a model's grids, in its units."""

import logging
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.api.instruments import as_observations
from cgkn.errors import CGKNError
from cgkn.io.flags import is_flag
from cgkn.io.locating import (
    errors_in_series,
    of_grid,
)
from cgkn.io.missing_codes import mask_by_range, mask_codes
from cgkn.io.reading import Opened
from cgkn.io.record import Schema, match_columns
from cgkn.io.series import Series, Variable, listed
from cgkn.io.times.stamps import TimeAxis
from cgkn.io.units import conversion_for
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


def in_model_units(
    fitted: Fitted, name: str, variable: Variable, missing: str | None
) -> tuple[np.ndarray, float]:
    """Give the values without any codes, which the range of training shows. Also give the factor
    that they were converted by."""
    values, usual = variable.values, fitted.ranges.get(name)
    wanted = fitted.schema.units.get(name, "")
    convert = conversion_for(name, values, variable.units, wanted, usual)
    if usual is None:
        return convert(mask_codes(name, values, missing)), convert.scale
    low, high = map(convert.undone, usual)
    return convert(mask_by_range(name, values, low, high, missing)), convert.scale


def quantities_of(fitted: Fitted, functions: Sequence[Function]) -> list[str]:
    """Name all that a model without fixed sensors takes observations of."""
    return [*fitted.schema.hidden, *(function.name for function in functions)]


def note_unused(names: Collection[str], used: Collection[str], error: Any, schema: Schema) -> None:
    known = {*used, *schema.inputs, *(own for own in error.values() if isinstance(own, str))}
    if unused := [name for name in names if name not in known and not is_flag(name)]:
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
        note_unused(series.variables, found, error, schema)
    elif not schema.fields:
        found = match_columns(series, schema, schema.hidden)
    else:
        raise CGKNError(
            f"The data hold none of {listed(quantities)}, but: {listed(series.variables)}. "
            "Give those variables, or a long table of time, coordinates and value."
        )
    parts = []
    for name, variable in found.items():
        values, scale = in_model_units(fitted, name, variable, series.missing)
        errors = errors_in_series(name, error, series, values.shape, scale)
        located = of_grid(variable._replace(values=values), errors)
        parts.append(as_observations(fitted, name, located, located.which, functions))
    observations = merged(*parts)._replace(inputs=np.empty((len(series.times), 0)))
    return observations, Form({name: v.without_rows() for name, v in found.items()})
