"""Assimilating and forecasting a user's observations. The API and the command line share these."""

import logging

import numpy as np
import pandas as pd

from cgkn.api.observations import COUNTED, Observations, future_inputs
from cgkn.api.results import Result
from cgkn.errors import CGKNError
from cgkn.filters.steps import Gaussian
from cgkn.inference.assimilation import assimilate
from cgkn.inference.forecasts import forecast_from_state
from cgkn.inference.posterior import Filter
from cgkn.io.reading import Data
from cgkn.io.times.axis import TimeStep, times_at
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.fitted import Fitted

MOST_STEPS, MOST_MEMBERS = 100_000, 10_000
DIVERGENCE_ADVICE = "Check that the observations have the units and range of the training data."


def filtering(fitted: Fitted) -> ConditionalGaussianModel:
    if not isinstance(fitted.model, ConditionalGaussianModel):
        raise CGKNError("A DNN has no filter, so it needs the full state. Use a CGKN model.")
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
