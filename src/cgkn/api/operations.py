"""Assimilating and forecasting a user's observations. The API and the command line share these."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cgkn.api.checks import note_checks, note_set_aside
from cgkn.api.observations import (
    COUNTED,
    Observations,
    as_in_training,
    future_inputs,
    model_columns,
    read_observations,
)
from cgkn.api.results import Result
from cgkn.errors import CGKNError
from cgkn.filters.tracking import Measurements
from cgkn.inference.assimilation import Assimilation
from cgkn.inference.estimate import Estimate
from cgkn.inference.forecasts import forecast_paths
from cgkn.io.reading import Data, RunsOption, read_series
from cgkn.io.record import Record, stack
from cgkn.io.times.axis import TimeStep, nearest_rows, times_at
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.fitted import Fitted
from cgkn.models.parts.basis import reduced
from cgkn.models.parts.limits import SensorLimits

UNLEARNED_GATE, UNLEARNED_REPEATS = 8.0, 8
MOST_STEPS, MOST_MEMBERS = 100_000, 10_000
DIVERGENCE_ADVICE = "Check that the observations have the units and range of the training data."


def filtering(fitted: Fitted) -> ConditionalGaussianModel:
    if not isinstance(fitted.model, ConditionalGaussianModel):
        raise CGKNError(
            "This model has no filter, so it can only forecast from the full state. "
            "Use a CGKN, or a ConditionalGaussianModel."
        )
    return fitted.model


def check_forecast(steps: int, members: int, seed: int) -> None:
    limits = {"steps": (steps, 1, MOST_STEPS), "members": (members, 2, MOST_MEMBERS)}
    for name, (value, low, high) in (limits | {"seed": (seed, 0, 2**32 - 1)}).items():
        if not isinstance(value, int | np.integer) or not low <= value <= high:
            raise CGKNError(f"{name} must be a whole number from {low} to {high}, not {value!r}.")


def step_of(fitted: Fitted, counted: bool) -> TimeStep:
    return COUNTED if counted else fitted.step


def sensor_limits(fitted: Fitted, quality_control: bool | None) -> SensorLimits | None:
    """By default, any that the model has learned. An older model gets cautious ones if asked."""
    if quality_control not in (None, True, False):
        raise CGKNError(f"quality_control must be True or False, not {quality_control!r}.")
    if not quality_control or fitted.limits is not None:
        return None if quality_control is False else fitted.limits
    schema = fitted.schema
    ranges = [fitted.ranges.get(name, [-np.inf, np.inf]) for name in schema.observed]
    low, high = np.repeat(ranges, [*map(schema.size, schema.observed)], 0).T
    gate, repeats = (np.full(len(low), limit) for limit in (UNLEARNED_GATE, UNLEARNED_REPEATS))
    return SensorLimits(gate, 0 * gate, 0 * gate, repeats, low, high)


def assimilation(
    fitted: Fitted,
    observations: Observations,
    smooth: bool,
    progress: bool,
    quality_control: bool | None,
) -> Result:
    limits, times = sensor_limits(fitted, quality_control), observations.times
    moving = Assimilation(filtering(fitted), limits=limits)
    estimate = moving.update(observations.given, smooth, progress, observations.measured(fitted))
    if estimate.diverged_at is not None:
        logging.getLogger("cgkn").warning(
            "The filter diverged at t = %s; later rows are NaN. %s",
            times[estimate.diverged_at], DIVERGENCE_ADVICE,
        )  # fmt: skip
    note_checks(fitted.schema, observations, estimate)
    return Result(
        fitted,
        estimate,
        times,
        observations.time_units,
        observations,
        limits is not None,
        observations.axis,
    )


def forecast(
    fitted: Fitted,
    moving: Assimilation,
    past: Observations,
    steps: int,
    members: int,
    seed: int,
    inputs: Data | None,
) -> Result:
    """Go on from an assimilation that has reached the last of the `past` times."""
    step = step_of(fitted, past.counted)
    times: pd.Index = times_at(past.times, step, np.arange(1, steps + 1))
    estimate = moving.forecast(future_inputs(fitted, inputs, times, step), members, seed)
    if estimate.diverged_at is not None:
        raise CGKNError(f"The filter diverged on these observations. {DIVERGENCE_ADVICE}")
    return Result(fitted, estimate, times, past.time_units, axis=past.axis)


def _forecast_from_truth(fitted: Fitted, data: Data, steps: int, inputs: Data | None) -> Result:
    model, series = (
        fitted.model,
        read_series(as_in_training(fitted, data), fitted.step, for_model=True),
    )
    schema = fitted.schema
    columns = model_columns(fitted, series, schema.observed + schema.inputs + schema.hidden)
    last = reduced(stack(schema, columns, series.times)[-1:], fitted.basis)
    if np.isnan(last).any():
        raise CGKNError("This model has no filter, so the last row must hold every variable.")
    step = step_of(fitted, not series.clock)
    times = times_at(series.times, step, np.arange(1, steps + 1))
    values = last.repeat(1 + steps, 0)
    values[1:, model.observed : model.given] = future_inputs(fitted, inputs, times, step)
    path = forecast_paths(model, values, np.zeros(1, int), steps)[0, 1:]
    return Result(
        fitted,
        Estimate(path, np.full_like(path, np.nan)),
        times,
        series.time_units,
        axis=series.axis,
    )


def forecast_after(
    fitted: Fitted,
    data: Data,
    steps: int,
    members: int,
    seed: int,
    inputs: Data | None,
    error: Any,
    quality_control: bool | None,
) -> Result:
    """Go on from the end of the data."""
    if not isinstance(fitted.model, ConditionalGaussianModel):
        return _forecast_from_truth(fitted, data, steps, inputs)
    past = read_observations(fitted, data, None, error)[0]
    moving = Assimilation(fitted.model, limits=sensor_limits(fitted, quality_control))
    note_set_aside([moving.update(past.given, measured=past.measured(fitted))])
    return forecast(fitted, moving, past, steps, members, seed, inputs)


def measured_along(
    fitted: Fitted, records: Sequence[Record], readings: Data, runs: RunsOption, error: Any
) -> list[Measurements | None]:
    """For each record, those of its run's readings that fall on its rows."""
    each = read_observations(fitted, readings, runs, error).values()
    if fitted.schema.observed or len(each) != len(records):
        raise CGKNError(
            "readings are for a model without fixed sensors, with one set for each run."
        )
    found: list[Measurements | None] = []
    for record, one in zip(records, each, strict=True):
        measured = one.measured(fitted)
        assert measured is not None
        first = 0 if one.counted else nearest_rows(record.times[:1], one.times[:1], fitted.step)[0]
        rows = (first + np.arange(len(record.times) + 1)).clip(0, len(one.times))
        if rows[0] == rows[-1]:
            raise CGKNError("The readings and the data share no time. Check their periods.")
        found.append(measured._replace(starts=measured.starts[rows]))
    return found
