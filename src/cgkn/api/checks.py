"""A closed-loop filter's checks on itself, as variables of a result and as notes."""

import logging
from typing import Any

import numpy as np
import xarray as xr

from cgkn.api.observations import Observations
from cgkn.inference.estimate import Checks
from cgkn.io.record import Schema
from cgkn.io.series import Variable, as_array

_ABOUT = {
    "innovation": "the reading less the filter's forecast of it",
    "innovation_sigma": "the standard deviation that the filter expected of the innovation",
}
_LOST = {
    "long_name": "whether the filter found that it had lost the track, and widened its band",
    "flag_values": np.array([0, 1], np.int8),
    "flag_meanings": "tracking lost",
}
_log = logging.getLogger("cgkn")


def _of_series(
    schema: Schema, observations: Observations, values: np.ndarray
) -> dict[str, Variable]:
    observed = observations.given[:, : len(schema.columns(schema.observed))]
    table = np.full(observed.shape, np.nan)
    table[~np.isnan(observed)] = values
    grids = {name: field.grid for name, field in schema.fields.items()}
    return {
        name: Variable(table[:, at], {}, grids.get(name))
        for name, at in schema.spans(schema.observed)
    }


def _as_they_came(
    schema: Schema, observations: Observations, values: np.ndarray, kind: str
) -> dict[str, Any]:
    """One number for each usable reading, in the form of the readings."""
    about, form = {"long_name": _ABOUT[kind]}, observations.form
    if form is None:
        found = _of_series(schema, observations, values)
    else:
        count = len(form.lines) + sum(len(rows) for _, rows, _ in form.gridded.values())
        every = np.full(count + 1, np.nan)
        every[form.order] = values
        if form.line_times is not None:
            by_line = np.full(len(form.line_times), np.nan)
            by_line[form.lines] = every[:-1]
            return {kind: ("reading", by_line, about)}
        found = {}
        for name, (like, rows, cells) in form.gridded.items():
            table = np.full(
                (len(observations.times), like.values.shape[1]), np.nan, like.values.dtype
            )
            own_values, every = np.split(every, [len(rows)])
            shown = (rows >= 0) & (rows < len(table))
            table[rows[shown], cells[shown]] = own_values[shown]
            own = schema.fields[name].grid if name in schema.fields else None
            if own is None or like.grid is None or like.grid.equals(own):
                found[name] = Variable(table, {}, own)
            else:  # Another grid would clash with the estimate's.
                dimensions = "time", f"{name}_reading"
                found[name] = Variable(
                    table, {}, xr.DataArray(np.arange(table.shape[1]), dims=dimensions[1:])
                )
    return {f"{name}_{kind}": as_array(v._replace(attrs=about)) for name, v in found.items()}


def estimated_errors(
    schema: Schema, observations: Observations, checks: Checks
) -> dict[str, float]:
    """By variable, the error that was estimated for readings which came without one."""
    if (readings := observations.readings) is None:
        return {}
    numbers = np.unique(readings.variables[np.isnan(readings.errors)])
    return {schema.hidden[i]: float(checks.errors[i]) for i in numbers}


def with_checks(
    data: xr.Dataset, schema: Schema, observations: Observations, checks: Checks
) -> xr.Dataset:
    about = {"long_name": "log-likelihood of the row's readings, given the earlier ones"}
    data = data.assign(
        log_likelihood=("time", checks.log_likelihood, about),
        lost=("time", checks.lost.astype(np.int8), _LOST),
        **_as_they_came(schema, observations, checks.innovation, "innovation"),
        **_as_they_came(schema, observations, checks.sigma, "innovation_sigma"),
    )
    if observations.form is not None and (times := observations.form.line_times) is not None:
        lines = {"reading": np.arange(len(times)), "reading_time": ("reading", times.to_numpy())}
        data = data.assign_coords(lines)
    errors = estimated_errors(schema, observations, checks)
    return data.assign_attrs({f"estimated_error_{name}": error for name, error in errors.items()})


def note_checks(schema: Schema, observations: Observations, checks: Checks) -> None:
    for name, error in estimated_errors(schema, observations, checks).items():
        units = f" {schema.units[name]}" if name in schema.units else ""
        _log.warning("The error of the readings of %r is estimated as %.3g%s.", name, error, units)
    if checks.lost.any():
        _log.warning(
            "The filter lost the track in %d of %d rows, which `lost` marks, and widened its band "
            "there. If that is often, the readings may be noisier than their error says.",
            checks.lost.sum(), len(checks.lost),
        )  # fmt: skip
