"""The checks on the observations and on the filter become variables of a result, and notes."""

import logging
from typing import Any

import numpy as np
import xarray as xr

from cgkn.api.placement import Received
from cgkn.filters.estimate import Estimate, Innovations
from cgkn.io.locating import is_on_another_grid
from cgkn.io.record import Schema
from cgkn.io.series import Variable, as_array, on_separate_axes
from cgkn.observations.operators import FUNCTION
from cgkn.observations.quality import IMPLAUSIBLE, MEANINGS, STUCK

# The names of these variables are released, so `set_aside` and `lost` stay.
_ABOUT: dict[str, dict[str, Any]] = {
    "innovation": {"long_name": "the observation less the filter's forecast of it"},
    "innovation_sigma": {
        "long_name": "the standard deviation that the filter expected of the innovation"
    },
    "set_aside": {
        "long_name": "whether quality control rejected the observation, and why",
        "flag_values": np.arange(len(MEANINGS.split()), dtype=np.int8),
        "flag_meanings": MEANINGS,
    },
    "log_likelihood": {
        "long_name": "log-likelihood of the row's observations, given the earlier ones"
    },
    "lost": {
        "long_name": "whether the filter found that it had diverged, and inflated its covariance",
        "flag_values": np.array([0, 1], np.int8),
        "flag_meanings": "tracking lost",
    },
}
_log = logging.getLogger("cgkn")


def _blank(shape: int | tuple[int, ...], like: np.ndarray, dtype: Any = float) -> np.ndarray:
    """Make an array for values `like` those, where there was no observation."""
    return np.full(shape, np.nan, dtype) if like.dtype.kind == "f" else np.zeros(shape, like.dtype)


def _as_they_came(
    schema: Schema, received: Received, values: np.ndarray, kind: str
) -> dict[str, Any]:
    """Give one of the `values` for each observation, in the form that those came in."""
    observations, form, about = received.observations, received.form, _ABOUT[kind]
    from_here = observations.origins >= 0
    if form.line_times is not None:
        by_line = _blank(len(form.line_times), values)
        by_line[observations.origins[from_here]] = values[from_here]
        return {kind: ("reading", by_line, about)}

    spans, fields = (
        dict(schema.spans(schema.observed + schema.hidden)),
        on_separate_axes(schema.fields),
    )
    sensors, found = observations.sensors, {}
    kinds = observations.operators.kinds[observations.which]
    numbers = {function.name: FUNCTION + i for i, function in enumerate(received.functions)}
    for name, like in form.variables.items():
        size, grid = like.values.shape[1], fields[name].grid if name in fields else None
        if name in numbers:
            own = kinds == numbers[name]
        else:
            own = (sensors >= spans[name].start) & (sensors < spans[name].stop) & (kinds < FUNCTION)
            cells = sensors - spans[name].start
        if name in numbers or name in fields and is_on_another_grid(like, schema.fields[name]):
            # Another grid would clash with the estimate's.
            grid = xr.DataArray(np.arange(size), dims=[f"{name}_reading"])
            own, cells = own & from_here, observations.origins
        table = _blank((observations.length, size), values, like.values.dtype)
        table[observations.steps[own], cells[own]] = values[own]
        found[f"{name}_{kind}"] = as_array(Variable(table, about, grid))
    return found


def _estimated_errors(schema: Schema, received: Received, estimate: Estimate) -> dict[str, float]:
    """By variable, give the error that was estimated for observations which came without one."""
    if estimate.errors is None:
        return {}
    columns = np.unique(received.observations.sensors[np.isnan(received.observations.errors)])
    spans = schema.spans(schema.hidden, len(schema.columns(schema.observed)))
    return {
        name: float(error)
        for (name, span), error in zip(spans, estimate.errors, strict=True)
        if ((columns >= span.start) & (columns < span.stop)).any()
    }


def with_diagnostics(
    data: xr.Dataset, schema: Schema, received: Received, estimate: Estimate, flags: bool
) -> xr.Dataset:
    """Add any that the filter gives, and the `flags` of quality control.

    Where the user has a variable of the same name, "filter_" is put before ours.
    """
    assert estimate.innovations is not None
    values, std, rejected = estimate.innovations
    found = _as_they_came(schema, received, rejected, "set_aside") if flags else {}
    if estimate.diagnostics is not None:
        log_likelihood, divergence = estimate.diagnostics
        found["log_likelihood"] = "time", log_likelihood, _ABOUT["log_likelihood"]
        found["lost"] = "time", divergence.astype(np.int8), _ABOUT["lost"]
        found |= _as_they_came(schema, received, values, "innovation")
        found |= _as_they_came(schema, received, std, "innovation_sigma")
    taken = {*schema.observed, *schema.hidden}
    for name in sorted(taken & {*found}):
        _log.warning("%r is a variable of yours, so the filter's own is filter_%s.", name, name)
    data = data.assign({"filter_" * (name in taken) + name: v for name, v in found.items()})
    if (times := received.form.line_times) is not None:
        lines = {"reading": np.arange(len(times)), "reading_time": ("reading", times.to_numpy())}
        data = data.assign_coords(lines)
    errors = _estimated_errors(schema, received, estimate)
    return data.assign_attrs({f"estimated_error_{name}": error for name, error in errors.items()})


def note_rejected(innovations: Innovations | None) -> None:
    counts = np.bincount(innovations.flags if innovations else [0], minlength=STUCK + 1)
    if counts[1:].any():
        _log.warning(
            "Quality control rejected %d of %d observations: %d implausible, and %d of a stuck "
            "sensor. To keep them, give quality_control=False (--no-quality-control).",
            counts[1:].sum(), counts.sum(), counts[IMPLAUSIBLE], counts[STUCK],
        )  # fmt: skip


def note_diagnostics(schema: Schema, received: Received, estimate: Estimate) -> None:
    note_rejected(estimate.innovations)
    for name, error in _estimated_errors(schema, received, estimate).items():
        units = f" {schema.units[name]}" if name in schema.units else ""
        _log.warning("The observation error of %r is estimated as %.3g%s.", name, error, units)
    if estimate.diagnostics is not None and (divergence := estimate.diagnostics.divergence).any():
        _log.warning(
            "The filter found divergence in %d of %d rows, which `lost` marks, and inflated its "
            "covariance there. If that is often, the observations may be noisier than stated.",
            divergence.sum(), len(divergence),
        )  # fmt: skip
