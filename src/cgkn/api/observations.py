"""A user's data, as a fitted model needs them."""

import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cgkn.errors import CGKNError
from cgkn.io.missing_codes import mask_by_range, mask_codes
from cgkn.io.reading import Data, RunsOption, read_runs, read_series
from cgkn.io.record import Record, match_columns, stack, to_record
from cgkn.io.series import Series, Variable, listed
from cgkn.io.times.axis import JITTER, TimeStep, ordinals
from cgkn.io.times.cycles import cycle_columns
from cgkn.models.fitted import Fitted

COUNTED = TimeStep("number", 1)
# So few rows may all be gaps, as when a scheduled job meets a dead sensor.
LONGEST_OUTAGE = 3
_log = logging.getLogger("cgkn")


class Observations(NamedTuple):
    """`given` is (T, observed, inputs, cycles). Rows that had no time are `counted`."""

    given: np.ndarray
    times: pd.Index
    time_units: str
    counted: bool


def model_columns(fitted: Fitted, series: Series, names: Sequence[str]) -> dict[str, Variable]:
    """The named variables, with missing-value codes judged by their range in training."""
    columns = match_columns(series, fitted.schema, names)
    for name, variable in columns.items():
        if name in fitted.ranges:
            low, high = fitted.ranges[name]
            values = mask_by_range(name, variable.values, low, high, series.missing)
        else:
            values = mask_codes(name, variable.values, series.missing)
        columns[name] = variable._replace(values=values)
    return columns


def _check_clock(fitted: Fitted, series: Series) -> None:
    if fitted.schema.cycles and not series.clock and fitted.step != COUNTED:
        raise CGKNError("This model follows a cycle, so its rows need times. Give them some.")


def as_observations(fitted: Fitted, series: Series) -> Observations:
    schema = fitted.schema
    _check_clock(fitted, series)
    columns = model_columns(fitted, series, schema.observed + schema.inputs)
    if lacking := [name for name in schema.inputs if np.isnan(columns[name].values).any()]:
        _log.warning("Some values of %s are missing; each keeps the last one.", listed(lacking))
    given = stack(schema, columns, series.times).astype(float, copy=False)
    return Observations(given, series.times, series.time_units, not series.clock)


def read_observations(fitted: Fitted, data: Data, runs: RunsOption) -> dict[Any, Observations]:
    """Each run's observations, on the model's time step."""
    each = read_runs(data, runs, fitted.step, for_model=True)
    found = {label: as_observations(fitted, series) for label, series in each.items()}
    missing = [np.isnan(one.given[:, : fitted.model.observed]) for one in found.values()]
    if all(run.all() for run in missing) and sum(map(len, missing)) > LONGEST_OUTAGE:
        raise CGKNError("Every observation is missing. Check the columns and the period.")
    if gaps := sum(run.any(1).sum() for run in missing):
        rows = sum(map(len, missing))
        _log.warning("%d of %d rows lack an observation; the model bridges them.", gaps, rows)
    return found


def read_records(fitted: Fitted, data: Data, runs: RunsOption) -> list[Record]:
    """Each run, with the hidden variables too."""
    schema, records = fitted.schema, []
    for series in read_runs(data, runs, fitted.step, for_model=True).values():
        _check_clock(fitted, series)
        columns = model_columns(fitted, series, schema.observed + schema.inputs + schema.hidden)
        records.append(to_record(series, schema, columns))
    return records


def _rows_at(series: Series, times: pd.Index, step: TimeStep) -> np.ndarray | None:
    """The series' rows at these consecutive `times`. Rows that are only numbered go in order."""
    numeric = pd.api.types.is_numeric_dtype
    if series.clock and numeric(series.times) == numeric(times):
        offsets = ordinals(series.times, step.unit, times[0]) / step.size
        rows = np.flatnonzero(
            (np.abs(offsets - np.rint(offsets)) <= 2 * JITTER)
            & (offsets > -0.5)
            & (offsets < len(times) - 0.5)
        )
        if len(rows) == len(times):
            return rows
    numbered = series.times.equals(pd.RangeIndex(len(times)))
    return (
        np.arange(len(times))
        if numbered or (not series.clock and len(series.times) >= len(times))
        else None
    )


def future_inputs(fitted: Fitted, data: Data | None, times: pd.Index, step: TimeStep) -> np.ndarray:
    """The inputs and the cycles at the `times` of a forecast: (steps, ·)."""
    names = fitted.schema.inputs
    cycles = cycle_columns(times, fitted.schema.cycles)
    if not names:
        if data is not None:
            raise CGKNError("This model was fitted without inputs. Leave them out.")
        return cycles
    advice = f"Give {listed(names)} from {times[0]} to {times[-1]} as inputs (--inputs)."
    if data is None:
        raise CGKNError(f"A forecast needs the future values of the model's inputs. {advice}")
    series = read_series(data, for_model=True)
    if (rows := _rows_at(series, times, step)) is None:
        raise CGKNError(f"The inputs do not cover the forecast. {advice}")
    values = np.hstack([v.values for v in model_columns(fitted, series.at(rows), names).values()])
    if np.isnan(values).any():
        raise CGKNError(
            f"An input is missing at {times[np.isnan(values).any(1).argmax()]}. {advice}"
        )
    return np.hstack([values, cycles])
