"""The checks on the readings and on the filter, as variables of a result and as notes."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from cgkn.api.observations import Observations
from cgkn.inference.estimate import Estimate
from cgkn.inference.quality import IMPLAUSIBLE, MEANINGS, STUCK
from cgkn.io.record import Schema
from cgkn.io.series import Variable, as_array, on_separate_axes

_ABOUT: dict[str, dict[str, Any]] = {
    "innovation": {"long_name": "the reading less the filter's forecast of it"},
    "innovation_sigma": {
        "long_name": "the standard deviation that the filter expected of the innovation"
    },
    "set_aside": {
        "long_name": "whether quality control set the reading aside, and why",
        "flag_values": np.arange(len(MEANINGS.split()), dtype=np.int8),
        "flag_meanings": MEANINGS,
    },
}
_LOST = {
    "long_name": "whether the filter found that it had lost the track, and widened its band",
    "flag_values": np.array([0, 1], np.int8),
    "flag_meanings": "tracking lost",
}
_log = logging.getLogger("cgkn")


def _blank(shape: int | tuple[int, ...], like: np.ndarray, dtype: Any = float) -> np.ndarray:
    """For values `like` those, where there was no reading."""
    return np.full(shape, np.nan, dtype) if like.dtype.kind == "f" else np.zeros(shape, like.dtype)


def _of_series(
    schema: Schema, observations: Observations, values: np.ndarray
) -> dict[str, Variable]:
    observed = observations.given[:, : len(schema.columns(schema.observed))]
    table = _blank(observed.shape, values)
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
    about, form = _ABOUT[kind], observations.form
    separate = replace(schema, fields=on_separate_axes(schema.fields))
    if form is None:
        found = _of_series(separate, observations, values)
    else:
        count = len(form.lines) + sum(len(rows) for _, rows, _ in form.gridded.values())
        every = _blank(count + 1, values)
        every[form.order] = values
        if form.line_times is not None:
            by_line = _blank(len(form.line_times), values)
            by_line[form.lines] = every[:-1]
            return {kind: ("reading", by_line, about)}
        found = {}
        for name, (like, rows, cells) in form.gridded.items():
            table = _blank(
                (len(observations.times), like.values.shape[1]), values, like.values.dtype
            )
            own_values, every = np.split(every, [len(rows)])
            shown = (rows >= 0) & (rows < len(table))
            table[rows[shown], cells[shown]] = own_values[shown]
            own = schema.fields[name].grid if name in schema.fields else None
            if own is None or like.grid is None or like.grid.equals(own):
                found[name] = Variable(
                    table, {}, None if own is None else separate.fields[name].grid
                )
            else:  # Another grid would clash with the estimate's.
                dimensions = "time", f"{name}_reading"
                found[name] = Variable(
                    table, {}, xr.DataArray(np.arange(table.shape[1]), dims=dimensions[1:])
                )
    return {f"{name}_{kind}": as_array(v._replace(attrs=about)) for name, v in found.items()}


def estimated_errors(
    schema: Schema, observations: Observations, estimate: Estimate
) -> dict[str, float]:
    """By variable, the error that was estimated for readings which came without one."""
    if (readings := observations.readings) is None or estimate.errors is None:
        return {}
    numbers = np.unique(readings.variables[np.isnan(readings.errors)])
    return {schema.hidden[i]: float(estimate.errors[i]) for i in numbers}


def with_checks(
    data: xr.Dataset, schema: Schema, observations: Observations, estimate: Estimate, flags: bool
) -> xr.Dataset:
    """With a closed-loop filter's own, and with the `flags` of quality control."""
    assert estimate.by_reading is not None
    innovation, sigma, set_aside = estimate.by_reading
    if flags:
        data = data.assign(_as_they_came(schema, observations, set_aside, "set_aside"))
    if estimate.by_row is None:
        return data
    about = {"long_name": "log-likelihood of the row's readings, given the earlier ones"}
    data = data.assign(
        log_likelihood=("time", estimate.by_row.log_likelihood, about),
        lost=("time", estimate.by_row.lost.astype(np.int8), _LOST),
        **_as_they_came(schema, observations, innovation, "innovation"),
        **_as_they_came(schema, observations, sigma, "innovation_sigma"),
    )
    if observations.form is not None and (times := observations.form.line_times) is not None:
        lines = {"reading": np.arange(len(times)), "reading_time": ("reading", times.to_numpy())}
        data = data.assign_coords(lines)
    errors = estimated_errors(schema, observations, estimate)
    return data.assign_attrs({f"estimated_error_{name}": error for name, error in errors.items()})


def note_set_aside(estimates: Sequence[Estimate]) -> None:
    flags = [one.by_reading.set_aside for one in estimates if one.by_reading is not None]
    counts = np.bincount(np.concatenate([np.empty(0, int), *flags]), minlength=STUCK + 1)
    if counts[1:].any():
        _log.warning(
            "Quality control set aside %d of %d readings: %d implausible, and %d of a stuck "
            "sensor. To keep them, give quality_control=False (--no-quality-control).",
            counts[1:].sum(), counts.sum(), counts[IMPLAUSIBLE], counts[STUCK],
        )  # fmt: skip


def note_checks(schema: Schema, observations: Observations, estimate: Estimate) -> None:
    note_set_aside([estimate])
    for name, error in estimated_errors(schema, observations, estimate).items():
        units = f" {schema.units[name]}" if name in schema.units else ""
        _log.warning("The error of the readings of %r is estimated as %.3g%s.", name, error, units)
    if estimate.by_row is not None and (lost := estimate.by_row.lost).any():
        _log.warning(
            "The filter lost the track in %d of %d rows, which `lost` marks, and widened its band "
            "there. If that is often, the readings may be noisier than their error says.",
            lost.sum(), len(lost),
        )  # fmt: skip
