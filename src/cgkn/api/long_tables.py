"""The lines of long tables are placed on a model's grids, and among its time steps."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cgkn.api.instruments import as_observations, with_interpolation_error
from cgkn.api.placement import Form, in_model_units, note_unused, quantities_of
from cgkn.errors import CGKNError, NoRows
from cgkn.io.locating import (
    RADIUS,
    Lines,
    by_quantity,
    errors_in_series,
    names_in,
    of_lines,
    read_long,
)
from cgkn.io.matching import is_place
from cgkn.io.networks import VALUE, VARIABLE
from cgkn.io.reading import Opened, as_series, naming
from cgkn.io.series import Series
from cgkn.io.times.axis import (
    LONGEST_GAP,
    MOST_ROWS_PER_ROW_GIVEN,
    least_gap,
    nearest_rows,
    rows_within,
    times_at,
)
from cgkn.io.times.leaps import arrival_order
from cgkn.io.times.placing import rows_and_offsets, strays
from cgkn.models.fitted import Fitted
from cgkn.observations.functions import Function
from cgkn.observations.table import Observations, merged, taken

_log = logging.getLogger("cgkn")


def _lines(fitted: Fitted, opened: Opened, quantities: Sequence[str], error: Any) -> Lines:
    (_, table, options), schema = opened, fitted.schema
    lines = read_long(table, options, fitted.step, schema, quantities)
    if not lines.series.clock or lines.series.times.hasnans:
        raise CGKNError("Each observation needs a time. Add a column, or name it with --time.")
    lines = lines.at(rows_within(lines.series.times, options.start, options.end))
    others = [name for name in lines.series.variables if not is_place(name, schema)]
    note_unused(others, [*quantities, VALUE, RADIUS], error, schema)
    return lines._replace(series=replace(lines.series, missing=options.missing))


def _of_lines(
    fitted: Fitted, lines: Lines, first: int, error: Any, functions: Sequence[Function]
) -> tuple[np.ndarray, list[Observations]]:
    """Give each line's row from the end of training, and the observations with those as steps.

    Their origins count the lines on from the `first`.
    """
    schema, series, found = fitted.schema, lines.series, []
    assert fitted.last_times is not None
    stamp = float(schema.dialect["stamp"]) if "stamp" in schema.dialect else None
    numbers, times = pd.factorize(series.times)
    rows, offsets = rows_and_offsets(times, fitted.last_times, fitted.step, stamp)
    for name, variable in by_quantity(lines, quantities_of(fitted, functions)).items():
        values, scale = in_model_units(fitted, name, variable, series.missing)
        if np.isnan(values).all():
            continue
        errors = errors_in_series(name, error, series, values.shape, scale)
        located = of_lines(lines, values[:, 0], errors[:, 0], schema)
        own = as_observations(fitted, name, located, first + located.rows, functions)
        at, durations = numbers[own.steps], taken(lines.durations, own.steps, len(own.steps))
        own = own._replace(steps=rows[at], durations=durations)
        own = own._replace(offsets=offsets[at]) if offsets.any() else own
        found.append(with_interpolation_error(fitted, name, own))
    return rows[numbers], found


def _counted_once(parts: list[Observations]) -> list[Observations]:
    """Leave out those that an earlier table has too."""
    if least_gap((own.steps.min(), own.steps.max()) for own in parts) > 0:
        return parts
    repeated = pd.Index(np.concatenate([own.fingerprints() for own in parts])).duplicated()
    if repeated.any():
        _log.warning("%d observations are in several tables, and count once.", repeated.sum())
    each = np.split(repeated, np.cumsum([len(own.values) for own in parts])[:-1])
    return [own.without(mask) for own, mask in zip(parts, each, strict=True)]


def _every_row(times: pd.Index, rows: np.ndarray, found: Sequence[Observations]) -> np.ndarray:
    """Give those from the first that any observation depends on, without a stray time's."""
    if (far := strays(rows)).any():
        _log.warning(
            "%d line(s), such as that at %s, lie far from all the others, and are left out.",
            far.sum(), times[far][0],
        )  # fmt: skip
    first, last = rows[~far].min(), rows[~far].max()
    inside = (own.without(own.steps < first) for own in found)
    first = min([first, *(own.earliest_step for own in inside if len(own.values))])
    if last - first > max(MOST_ROWS_PER_ROW_GIVEN * len(rows), LONGEST_GAP):
        raise CGKNError(
            f"The observations are too few for their period, {times.min()} to {times.max()}. Check "
            "those times, and any durations."
        )
    return np.arange(first, last + 1)


def holds_observations(opened: Opened, quantities: Collection[str]) -> bool:
    return bool(names_in(opened.table) & {*quantities, VALUE, VARIABLE})


def _inputs_at(fitted: Fitted, tables: Sequence[Opened], numbers: np.ndarray, error: Any) -> Series:
    """Give the variables of some tables at the rows with those `numbers`."""
    assert fitted.last_times is not None
    beside = as_series(tables, fitted.step, for_model=True)
    note_unused(
        beside.columns([n for n in fitted.schema.fields if n in beside.variables]),
        (),
        error,
        fitted.schema,
    )
    at = pd.Index(nearest_rows(beside.times, fitted.last_times, fitted.step)).get_indexer(numbers)
    variables = {
        name: v._replace(values=np.where(at[:, None] < 0, np.nan, v.values[at]))
        for name, v in beside.variables.items()
    }
    return replace(beside, variables=variables)


def place_long(
    fitted: Fitted,
    tables: Sequence[Opened],
    error: Any,
    functions: Sequence[Function],
    every_row: bool,
) -> tuple[Series, Observations, Form]:
    """Put each observation at its own time among the model's. The series has any inputs.

    Without `every_row`, the series has only the rows with observations, in the order of arrival.
    """
    schema, quantities = fitted.schema, quantities_of(fitted, functions)
    assert fitted.last_times is not None
    parts, found, first = [], [], 0
    for opened in (one for one in tables if holds_observations(one, quantities)):
        with naming(opened.source):
            lines = _lines(fitted, opened, quantities, error)
            if len(times := lines.series.times):
                rows, observations = _of_lines(fitted, lines, first, error, functions)
                parts.append((times, rows, lines.series.clock))
                found += [own for own in observations if len(own.values)]
        first += len(times)
    if not parts:
        raise NoRows("--start and --end select no observations. Widen them.")

    (times, *later), by_table, clocks = zip(*parts, strict=True)
    times, rows = times.append(later), np.concatenate(by_table)
    found = _counted_once(found) if later else found
    numbers = _every_row(times, rows, found) if every_row else arrival_order(rows)
    axis = times_at(fitted.last_times, fitted.step, numbers)
    found = [own._replace(steps=pd.Index(numbers).get_indexer(own.steps)) for own in found]
    found = [own.without(own.steps < 0) for own in found]
    series = Series(axis, {}, clocks[0], schema.units.get("time", ""), fitted.step)
    if others := [one for one in tables if not holds_observations(one, quantities)]:
        beside = _inputs_at(fitted, others, numbers, error)
        series = replace(series, variables=beside.variables, missing=beside.missing)
    nothing = Observations.of_series(np.empty((len(axis), 0)), 0)
    return series, merged(nothing, *found), Form(line_times=times)
