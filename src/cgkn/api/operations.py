"""Assimilating and forecasting a user's observations. The API and the command line share these."""

import logging

import numpy as np
import pandas as pd

from cgkn.api.observations import (
    COUNTED,
    Observations,
    future_inputs,
    model_columns,
    read_observations,
)
from cgkn.api.results import Result
from cgkn.errors import CGKNError
from cgkn.filters.steps import Gaussian
from cgkn.inference.assimilation import Estimate, assimilate
from cgkn.inference.forecasts import forecast_from_state, forecast_paths
from cgkn.inference.posterior import Filter
from cgkn.io.reading import Data, read_series
from cgkn.io.record import stack
from cgkn.io.times.axis import TimeStep, times_at
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.fitted import Fitted
from cgkn.models.parts.basis import reduced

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


def assimilation(
    fitted: Fitted, observations: Observations, smooth: bool, progress: bool
) -> Result:
    given, times, units, _ = observations
    estimate = assimilate(filtering(fitted), given, smooth=smooth, progress=progress)
    if estimate.diverged_at is not None:
        logging.getLogger("cgkn").warning(
            "The filter diverged at t = %s; later rows are NaN. %s",
            times[estimate.diverged_at], DIVERGENCE_ADVICE,
        )  # fmt: skip
    return Result(
        fitted, estimate, times, units, np.isnan(given[:, : fitted.model.observed]).any(1)
    )


def last_state(fitted: Fitted, observations: Observations) -> Gaussian:
    model = filtering(fitted)
    moving = Filter(model)
    for _ in moving.chunks(model.standardised(observations.given), covariances=False):
        pass
    assert moving.state is not None
    return moving.state


def forecast(
    fitted: Fitted,
    state: Gaussian,
    past: Observations,
    steps: int,
    members: int,
    seed: int,
    inputs: Data | None,
) -> Result:
    """Go on from the filter's `state` at the last of the `past` times."""
    step = step_of(fitted, past.counted)
    times: pd.Index = times_at(past.times, step, np.arange(1, steps + 1))
    future = future_inputs(fitted, inputs, times, step)
    estimate = forecast_from_state(filtering(fitted), state, future, members, seed)
    if estimate.diverged_at is not None:
        raise CGKNError(f"The filter diverged on these observations. {DIVERGENCE_ADVICE}")
    return Result(fitted, estimate, times, past.time_units)


def _forecast_from_truth(fitted: Fitted, data: Data, steps: int, inputs: Data | None) -> Result:
    model, series = fitted.model, read_series(data, fitted.step, for_model=True)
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
    return Result(fitted, Estimate(path, np.full_like(path, np.nan)), times, series.time_units)


def forecast_after(
    fitted: Fitted, data: Data, steps: int, members: int, seed: int, inputs: Data | None
) -> Result:
    """Go on from the end of the data."""
    if not isinstance(fitted.model, ConditionalGaussianModel):
        return _forecast_from_truth(fitted, data, steps, inputs)
    past = read_observations(fitted, data, None)[0]
    return forecast(fitted, last_state(fitted, past), past, steps, members, seed, inputs)
