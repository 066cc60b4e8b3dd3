"""A user's data, as a fitted model needs them."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cgkn.api.instruments import functions_of
from cgkn.api.long_tables import holds_observations, place_long
from cgkn.api.placement import (
    Form,
    Received,
    Timeline,
    in_model_units,
    note_unused,
    place_gridded,
    quantities_of,
    with_error_columns,
)
from cgkn.blocks import loaded
from cgkn.errors import CGKNError
from cgkn.filters.assimilation import filter_of
from cgkn.io.locating import check_error_names, errors_in_series, is_long, share_their_places
from cgkn.io.matching import in_model_terms
from cgkn.io.networks import VALUE
from cgkn.io.options import Expected
from cgkn.io.reading import (
    Data,
    Opened,
    RunsOption,
    WithOptions,
    as_series,
    expecting,
    naming,
    open_runs,
    read_runs,
    read_series,
)
from cgkn.io.record import Record, Schema, match_columns, stack, trimmed, unmatched
from cgkn.io.series import Series, Variable, listed
from cgkn.io.times.axis import JITTER, OffTheSteps, TimeStep, ordinals
from cgkn.io.times.cycles import cycle_columns
from cgkn.models.fitted import Fitted
from cgkn.observations.functions import Function
from cgkn.observations.table import Observations

COUNTED = TimeStep("number", 1)
# So few rows may all be gaps, as when a scheduled job meets a dead sensor.
LONGEST_OUTAGE = 3
_log = logging.getLogger("cgkn")


def as_in_training(fitted: Fitted, data: Data, feed: bool = False) -> WithOptions:
    """The data, to be read in the way that the model's training data were."""
    schema = fitted.schema
    columns = schema.observed + schema.inputs + schema.hidden + (VALUE,) * (not schema.observed)
    # A model without fixed sensors takes each observation at its own time.
    dialect = {k: v for k, v in schema.dialect.items() if schema.observed or k != "step"}
    return expecting(data, Expected(dialect, columns, fitted.step.unit == "number", feed))


def model_columns(
    fitted: Fitted, series: Series, names: Sequence[str], some: bool = False
) -> dict[str, Variable]:
    """The named variables, in the model's units and without any missing-value codes."""
    columns = match_columns(series, fitted.schema, names, some) if names else {}
    return {
        name: own._replace(values=in_model_units(fitted, name, own, series.missing)[0])
        for name, own in columns.items()
    }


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


def _given(fitted: Fitted, series: Series, feed: bool) -> np.ndarray:
    """Give the columns (T, observed, inputs, cycles)."""
    schema = fitted.schema
    columns = model_columns(fitted, series, schema.observed + schema.inputs, feed)
    if lacking := [name for name in schema.inputs if np.isnan(columns[name].values).any()]:
        _log.warning("Some values of %s are missing; each keeps the last one.", listed(lacking))
    return loaded(_stacked(fitted, series, columns)).astype(float, copy=False)


def _sensor_errors(fitted: Fitted, series: Series, error: Mapping[str, Any]) -> np.ndarray | None:
    """Give any that are stated, (T, observed)."""
    if all(own is None for own in error.values()):
        return None
    if not filter_of(fitted.model).takes_errors:
        note = "The method %s has learned its sensors' noise, and does not use error."
        _log.warning(note, fitted.report.method)
        return None
    shapes = {
        name: (len(series.times), fitted.schema.size(name)) for name in fitted.schema.observed
    }
    return np.hstack([errors_in_series(name, error, series, own) for name, own in shapes.items()])


def _of_fixed_sensors(fitted: Fitted, series: Series, error: Any, is_feed: bool) -> Received:
    schema = fitted.schema
    given, errors = _given(fitted, series, is_feed), _sensor_errors(fitted, series, error)
    note_unused(unmatched(series, schema, schema.observed + schema.inputs), (), error, schema)
    found = Observations.of_series(given, fitted.model.observed, errors)
    return Received(found, Timeline.of(series), Form.of_sensors(schema))


def _are_gridded(tables: Sequence[Opened], schema: Schema, quantities: Sequence[str]) -> bool:
    for one in tables:
        with naming(one.source):
            if is_long(one, schema, quantities):
                return False
    return share_their_places(tables, schema)


def observations_in(
    fitted: Fitted,
    tables: Sequence[Opened],
    error: Any = None,
    functions: Sequence[Function] = (),
    feed: Callable[[Sequence[Opened]], Series] | None = None,
) -> Received:
    """Put one run on the model's time step. A `feed` joins the tables without filling gaps."""
    schema, is_feed = fitted.schema, feed is not None
    quantities = schema.observed or quantities_of(fitted, functions)
    check_error_names(error, quantities)
    if not schema.observed:
        tables = [
            one._replace(table=in_model_terms(one.table, schema, quantities)) for one in tables
        ]
    tables, error = with_error_columns(tables, error, quantities)
    series = None
    if schema.observed or _are_gridded(tables, schema, quantities):
        try:
            series = feed(tables) if feed else as_series(tables, fitted.step, for_model=True)
        except OffTheSteps:
            if schema.observed or not any(holds_observations(one, quantities) for one in tables):
                raise
    if series is None:
        series, found, form = place_long(fitted, tables, error, functions, every_row=not is_feed)
    elif schema.observed:
        return _of_fixed_sensors(fitted, series, error, is_feed)
    else:
        found, form = place_gridded(fitted, series, error, functions)
    found = found._replace(inputs=_given(fitted, series, is_feed))
    return Received(found, Timeline.of(series), form, functions)


def read_observations(
    fitted: Fitted, data: Data, runs: RunsOption, error: Any = None, operators: Any = None
) -> dict[Any, Received]:
    """Each run's observations."""
    functions, each = functions_of(fitted, operators), open_runs(as_in_training(fitted, data), runs)
    found = {k: observations_in(fitted, tables, error, functions) for k, tables in each.items()}
    gaps = np.concatenate([one.observations.gaps(fitted.model.observed) for one in found.values()])
    if (
        not any(len(one.observations.values) for one in found.values())
        and len(gaps) > LONGEST_OUTAGE
    ):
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
