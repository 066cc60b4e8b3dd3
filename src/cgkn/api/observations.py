"""A user's data, as a fitted model needs them."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cgkn.api.readings import Form, place_gridded, place_long, with_error_columns
from cgkn.blocks import loaded
from cgkn.errors import CGKNError
from cgkn.filters.tracking import Measurements
from cgkn.inference.measurements import of_cells, of_series
from cgkn.io.missing_codes import mask_by_range, mask_codes
from cgkn.io.networks import VALUE
from cgkn.io.options import Expected
from cgkn.io.reading import (
    Data,
    Opened,
    RunsOption,
    WithOptions,
    as_series,
    expecting,
    open_runs,
    read_runs,
    read_series,
)
from cgkn.io.readings import Readings, check_error_names, errors_in_series, is_long
from cgkn.io.record import Record, match_columns, stack, trimmed
from cgkn.io.series import Series, Variable, listed
from cgkn.io.times.axis import JITTER, TimeStep, ordinals
from cgkn.io.times.cycles import cycle_columns
from cgkn.io.times.stamps import TimeAxis
from cgkn.models.closed_loop import ClosedLoop
from cgkn.models.fitted import Fitted

COUNTED = TimeStep("number", 1)
# So few rows may all be gaps, as when a scheduled job meets a dead sensor.
LONGEST_OUTAGE = 3
_log = logging.getLogger("cgkn")


class Observations(NamedTuple):
    """`given` is (T, observed, inputs, cycles). Rows that had no time are `counted`.

    A closed-loop model takes the stated `errors` (T, observed) of its fixed sensors or, if it has
    none, `readings` that came in a `form`.
    """

    given: np.ndarray
    times: pd.Index
    time_units: str
    counted: bool
    errors: np.ndarray | None = None
    readings: Readings | None = None
    form: Form | None = None
    axis: TimeAxis = TimeAxis()

    def measured(self, fitted: Fitted) -> Measurements | None:
        """As a closed-loop filter takes them."""
        model = fitted.model
        if not isinstance(model, ClosedLoop):
            return None
        if self.readings is None:
            return of_series(model, self.given[:, : model.observed], self.errors)
        assert fitted.basis is not None
        return of_cells(fitted.basis, self.readings, len(self.times), fitted.schema.given)

    def gaps(self, observed: int, aside: np.ndarray | None = None) -> np.ndarray:
        """The rows that lack a fixed sensor's value or, with no such sensors, have no reading.

        Those of the readings that are set `aside` count as missing.
        """
        present = ~np.isnan(self.given[:, :observed])
        rows = np.nonzero(present)[0] if self.readings is None else self.readings.rows
        counts = np.bincount(rows if aside is None else rows[~aside], minlength=len(self.times))
        return counts < max(observed, 1)


def as_in_training(fitted: Fitted, data: Data, feed: bool = False) -> WithOptions:
    """The data, to be read in the way that the model's training data were."""
    schema = fitted.schema
    columns = schema.observed + schema.inputs + schema.hidden + (VALUE,) * (not schema.observed)
    return expecting(data, Expected(schema.habits, columns, fitted.step.unit == "number", feed))


def model_columns(
    fitted: Fitted, series: Series, names: Sequence[str], some: bool = False
) -> dict[str, Variable]:
    """The named variables, with missing-value codes judged by their range in training."""
    columns = match_columns(series, fitted.schema, names, some) if names else {}
    for name, variable in columns.items():
        if name in fitted.ranges:
            low, high = fitted.ranges[name]
            values = mask_by_range(name, variable.values, low, high, series.missing)
        else:
            values = mask_codes(name, variable.values, series.missing)
        columns[name] = variable._replace(values=values)
    return columns


def _stacked(fitted: Fitted, series: Series, columns: dict[str, Variable]) -> np.ndarray:
    """Rows without times get the average of any cycles that `fit` took up unasked."""
    schema = fitted.schema
    if not schema.cycles or series.clock or fitted.step == COUNTED:
        return stack(schema, columns, series.times)
    if not schema.cycles_found:
        raise CGKNError("This model follows a cycle, so its rows need times. Give them some.")
    _log.warning("These rows have no times, so the model lacks its cycles, and does less well.")
    values = stack(replace(schema, cycles=()), columns, series.times)
    first = schema.given - len(fitted.model.spec.clock)
    return np.insert(values, [first] * len(fitted.model.spec.clock), 0.0, 1)


def _as_observations(fitted: Fitted, series: Series, feed: bool) -> Observations:
    schema = fitted.schema
    columns = model_columns(fitted, series, schema.observed + schema.inputs, feed)
    if lacking := [name for name in schema.inputs if np.isnan(columns[name].values).any()]:
        _log.warning("Some values of %s are missing; each keeps the last one.", listed(lacking))
    given = loaded(_stacked(fitted, series, columns)).astype(float, copy=False)
    return Observations(given, series.times, series.time_units, not series.clock, axis=series.axis)


def _of_fixed_sensors(fitted: Fitted, series: Series, error: Any, feed: bool) -> Observations:
    model, schema = fitted.model, fitted.schema
    found = _as_observations(fitted, series, feed)
    if all(own is None for own in error.values()):
        return found
    if not isinstance(model, ClosedLoop):
        _log.warning(
            "The method %s has learned its sensors' noise, and does not use error.",
            fitted.report.method,
        )
        return found
    shapes = {name: (len(series.times), schema.size(name)) for name in schema.observed}
    errors = np.hstack(
        [errors_in_series(name, error, series, shape) for name, shape in shapes.items()]
    )
    return found._replace(errors=errors)


def observations_in(
    fitted: Fitted,
    tables: Sequence[Opened],
    error: Any = None,
    feed: Callable[[Sequence[Opened]], Series] | None = None,
) -> Observations:
    """One run, on the model's time step. A `feed` joins the tables without filling gaps."""
    schema = fitted.schema
    check_error_names(error, schema.observed or schema.hidden)
    tables, error = with_error_columns(tables, error, schema.observed or schema.hidden)
    if not schema.observed and any(is_long(one.table, schema) for one in tables):
        placed = place_long(fitted, tables, error, every_row=feed is None)
    else:
        series = feed(tables) if feed else as_series(tables, fitted.step, for_model=True)
        if schema.observed:
            return _of_fixed_sensors(fitted, series, error, feed is not None)
        placed = place_gridded(fitted, series, error)
    found = _as_observations(fitted, placed.series, feed is not None)
    return found._replace(readings=placed.readings, form=placed.form)


def read_observations(
    fitted: Fitted, data: Data, runs: RunsOption, error: Any = None
) -> dict[Any, Observations]:
    """Each run's observations."""
    each = open_runs(as_in_training(fitted, data), runs)
    found = {label: observations_in(fitted, tables, error) for label, tables in each.items()}
    m = fitted.model.observed
    gaps = np.concatenate([one.gaps(m) for one in found.values()])
    nothing = all(np.isnan(one.given[:, :m]).all() for one in found.values())
    if nothing and gaps.all() and len(gaps) > LONGEST_OUTAGE:
        raise CGKNError("Every observation is missing. Check the columns and the period.")
    if gaps.any():
        _log.warning(
            "%d of %d rows lack an observation; the model bridges them.", gaps.sum(), len(gaps)
        )
    return found


def read_records(fitted: Fitted, data: Data, runs: RunsOption) -> list[Record]:
    """Each run, with the hidden variables too."""
    schema, records = fitted.schema, []
    for series in read_runs(
        as_in_training(fitted, data), runs, fitted.step, for_model=True
    ).values():
        columns = model_columns(fitted, series, schema.observed + schema.inputs + schema.hidden)
        records.append(
            trimmed(Record(schema, series.times, series.step, _stacked(fitted, series, columns)))
        )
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
    undated = step == COUNTED and fitted.step != COUNTED
    blank = np.zeros((len(times), len(fitted.model.spec.clock)))
    cycles = blank if undated else cycle_columns(times, fitted.schema.cycles)
    if not names:
        if data is not None:
            raise CGKNError("This model was fitted without inputs. Leave them out.")
        return cycles
    advice = f"Give {listed(names)} from {times[0]} to {times[-1]} as inputs (--inputs)."
    if data is None:
        raise CGKNError(f"A forecast needs the future values of the model's inputs. {advice}")
    series = read_series(as_in_training(fitted, data), for_model=True)
    if (rows := _rows_at(series, times, step)) is None:
        raise CGKNError(f"The inputs do not cover the forecast. {advice}")
    columns = model_columns(fitted, series.at(rows), names)
    values = np.hstack([loaded(variable.values) for variable in columns.values()])
    if np.isnan(values).any():
        raise CGKNError(
            f"An input is missing at {times[np.isnan(values).any(1).argmax()]}. {advice}"
        )
    return np.hstack([values, cycles])
