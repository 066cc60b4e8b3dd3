"""The API and the command line share these operations on a user's observations."""

import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cgkn.api.diagnostics import note_diagnostics, note_rejected
from cgkn.api.members import Members
from cgkn.api.observations import (
    COUNTED,
    as_in_training,
    future_inputs,
    model_columns,
    read_observations,
)
from cgkn.api.placement import Received, Timeline
from cgkn.api.places import Targets
from cgkn.api.results import Result, check_memory
from cgkn.blocks import loaded
from cgkn.errors import CGKNError
from cgkn.filters.assimilation import Assimilation, filter_of
from cgkn.filters.estimate import Belief, Estimate
from cgkn.filters.forecasts import forecast_paths
from cgkn.io.locating import check_error_names, errors_of
from cgkn.io.reading import Data, RunsOption, read_series
from cgkn.io.record import Record, stack
from cgkn.io.times.axis import TimeStep, nearest_rows, times_at
from cgkn.models.fitted import Fitted
from cgkn.observations.functions import Function
from cgkn.observations.quality import SensorLimits
from cgkn.observations.table import Observations
from cgkn.scoring.protocol import RANDOM_CELLS

LIMITS = {"steps": (1, 100_000), "members": (2, 10_000), "seed": (0, 2**32 - 1), "ranks": (0, 100)}
# Drawing takes about this much memory for each value drawn.
DRAW_BYTES = 32
DIVERGENCE_ADVICE = "Check that the observations have the units and range of the training data."
_log = logging.getLogger("cgkn")


class Plan(NamedTuple):
    """A forecast takes so many `steps`, under any future `inputs`, and may keep its `members`."""

    steps: int
    members: int
    seed: int
    inputs: Data | None
    keep_members: bool

    @property
    def rows(self) -> int:
        return self.steps * (self.members if self.keep_members else 1)


def check_counts(**counts: int) -> None:
    for name, value in counts.items():
        low, high = LIMITS[name]
        if not isinstance(value, int | np.integer) or not low <= value <= high:
            raise CGKNError(f"{name} must be a whole number from {low} to {high}, not {value!r}.")


def step_of(fitted: Fitted, counted: bool) -> TimeStep:
    return COUNTED if counted else fitted.step


def sensor_limits(fitted: Fitted, quality_control: bool | None) -> SensorLimits | None:
    if quality_control not in (None, True, False):
        raise CGKNError(f"quality_control must be True or False, not {quality_control!r}.")
    wanted = fitted.quality_control if quality_control is None else quality_control
    return fitted.limits if wanted else None


def assimilation_of(
    fitted: Fitted, quality_control: bool | None, functions: Sequence[Function] = ()
) -> Assimilation:
    return Assimilation(fitted.model, True, sensor_limits(fitted, quality_control), functions)


def analysis(
    fitted: Fitted,
    received: Received,
    smooth: bool,
    progress: bool,
    quality_control: bool | None,
    targets: Targets | None = None,
) -> Result:
    observations, timeline, _, functions = received
    assimilation = assimilation_of(fitted, quality_control, functions)
    assimilation.method = assimilation.method.for_cells()
    if targets is not None:
        assimilation.method = assimilation.method.with_places(targets.places, observations)
    if smooth:
        estimate = assimilation.smooth(observations, progress)
    else:
        estimate = assimilation.filter(observations, progress=progress)[0]
    if (row := estimate.diverged_at) is not None:
        note = "The filter diverged at t = %s; later rows are NaN. %s"
        _log.warning(note, timeline.times[row], DIVERGENCE_ADVICE)
    note_diagnostics(fitted.schema, received, estimate)
    return Result(fitted, estimate, timeline, received, assimilation.limits is not None, targets)


def _check_draws(fitted: Fitted, rows: int) -> None:
    check_memory(DRAW_BYTES * rows * len(fitted.model.spec.names), "Take fewer members or rows.")


def sample(
    fitted: Fitted,
    received: Received,
    members: int,
    seed: int,
    smooth: bool,
    progress: bool,
    quality_control: bool | None,
) -> Members:
    _check_draws(fitted, members * received.observations.length)
    result = analysis(fitted, received, smooth, progress, quality_control)
    if result.estimate.diverged_at is not None:
        raise CGKNError(f"The filter diverged, so it has no members. {DIVERGENCE_ADVICE}")
    used, innovations = received.observations, result.estimate.innovations
    if received.functions:
        used = assimilation_of(fitted, quality_control, received.functions).screened(used)[0]
    elif innovations is not None:
        used = used.without(innovations.rejected)
    draws = filter_of(fitted.model).sample(used, members, seed, smooth)
    return Members(**vars(result), draws=draws, seed=seed)


def screened(assimilation: Assimilation, observations: Observations) -> Observations:
    """Give those that pass quality control, with a note of the others."""
    used, innovations = assimilation.screened(observations)
    note_rejected(innovations)
    return used


def _ahead(
    fitted: Fitted, past: Timeline, steps: int, inputs: Data | None
) -> tuple[Timeline, np.ndarray]:
    """Give the times of a forecast, and the inputs at them."""
    step = step_of(fitted, past.counted)
    times = times_at(past.times, step, np.arange(1, steps + 1))
    return past._replace(times=times), future_inputs(fitted, inputs, times, step)


def forecast(fitted: Fitted, belief: Belief, past: Timeline, plan: Plan) -> Result:
    """Go on from the `belief` at the last of the `past` times."""
    steps, members, seed, inputs, keep_members = plan
    timeline, future = _ahead(fitted, past, steps, inputs)
    if np.isfinite(belief.mean).all() and np.isfinite(belief.covariance).all():
        assimilation = Assimilation(fitted.model)
        estimate = Estimate.joined(
            [*assimilation.forecast([belief], future[:, None], members, seed)]
        )
        if estimate.diverged_at is None and not keep_members:
            return Result(fitted, estimate, timeline)
        if estimate.diverged_at is None:
            _check_draws(fitted, plan.rows)
            draws = assimilation.method.sample_forecast(belief, future, members, seed)
            return Members(fitted, estimate, timeline, draws=draws, seed=seed)
    raise CGKNError(f"The filter diverged on these observations. {DIVERGENCE_ADVICE}")


def _forecast_from_truth(fitted: Fitted, data: Data, steps: int, inputs: Data | None) -> Result:
    model, schema = fitted.model, fitted.schema
    series = read_series(as_in_training(fitted, data), fitted.step, for_model=True)
    columns = model_columns(fitted, series, schema.observed + schema.inputs + schema.hidden)
    last = model.spec.reduced(stack(schema, columns, series.times)[-1:])
    if np.isnan(last).any():
        raise CGKNError("This model has no filter, so the last row must hold every variable.")
    values = last.repeat(1 + steps, 0)
    timeline, values[1:, model.observed : model.given] = _ahead(
        fitted, Timeline.of(series), steps, inputs
    )
    path = forecast_paths(model, values, np.zeros(1, int), steps)[0, 1:]
    return Result(fitted, Estimate(path, np.full_like(path, np.nan)), timeline)


def forecast_after(
    fitted: Fitted,
    data: Data,
    plan: Plan,
    error: Any,
    quality_control: bool | None,
    operators: Any = None,
) -> Result:
    """Go on from the end of the data."""
    if not fitted.model.has_filter and not plan.keep_members:
        return _forecast_from_truth(fitted, data, plan.steps, plan.inputs)
    observations, past, _, functions = read_observations(fitted, data, None, error, operators)[0]
    estimate, belief = assimilation_of(fitted, quality_control, functions).filter(observations)
    note_rejected(estimate.innovations)
    return forecast(fitted, belief, past, plan)


def _of_random_cells(fitted: Fitted, record: Record, error: Any) -> Observations:
    """Random cells are observed, with noise of any `error`."""
    found, schema = fitted.model.spec.observations_of(record.values), fitted.schema
    if error is None:
        return found
    check_error_names(error, schema.hidden)
    by_variable = [errors_of(name, error, {}, ()) for name in schema.hidden]
    by_column = np.nan_to_num(np.repeat(by_variable, [*map(schema.size, schema.hidden)]))
    return found.with_noise(by_column[found.sensors])


def scored_observations(
    fitted: Fitted,
    records: Sequence[Record],
    data: Data,
    readings: Data | None,
    runs: RunsOption,
    error: Any,
) -> list[Observations]:
    """Give those that a model gets along each of the `records`, which are of the `data`."""
    spec = fitted.model.spec
    if readings is None and not spec.observed:
        _log.warning("%s", RANDOM_CELLS.format(count=spec.random_cells))
        return [_of_random_cells(fitted, record, error) for record in records]
    if readings is None and error is None:
        return [spec.observations_of(record.values) for record in records]

    each = read_observations(fitted, data if readings is None else readings, runs, error).values()
    if (readings is not None and spec.observed) or len(each) != len(records):
        raise CGKNError(
            "readings are for a model without fixed sensors, with one set for each run."
        )
    found = []
    for record, (observations, timeline, *_) in zip(records, each, strict=True):
        if readings is None:
            first = timeline.times.get_loc(record.times[0])
        else:
            times = record.times[:1], timeline.times[:1]
            first = 0 if timeline.counted else nearest_rows(*times, fitted.step)[0]
        if not -len(record.times) < first < observations.length:
            raise CGKNError("The readings and the data share no time. Check their periods.")
        moved = observations.moved(np.arange(observations.length) - first, len(record.times))
        found.append(
            moved._replace(inputs=loaded(record.values[:, len(spec.observed) : spec.given]))
        )
    return found
