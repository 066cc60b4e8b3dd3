"""Series are joined here on one regular time axis."""

import logging
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from cgkn.blocks import loaded, rows_at, value_range
from cgkn.errors import CGKNError
from cgkn.io.series import Series, Variable, on_grid
from cgkn.io.station_lists import all_stations
from cgkn.io.times.axis import JITTER, TimeStep, find_grid, ordinals, times_at
from cgkn.io.times.stamps import TimeAxis
from cgkn.io.units import conversion, conversion_for

_log = logging.getLogger("cgkn")


class Conflict(CGKNError):
    """Two sources give different values of one variable at one time."""


class _Piece(NamedTuple):
    """One source's part of a variable has its `rows` on the axis and, if averaged, its `counts`."""

    variable: Variable
    rows: np.ndarray
    counts: np.ndarray | None


def _common_step(parts: list[Series]) -> TimeStep | None:
    """The finest of their own steps. A part that has none of its own may still fit that one."""
    if len(parts) == 1:
        return find_grid(parts[0].times)[0]
    steps: list[TimeStep] = []
    for part in parts:
        with suppress(CGKNError):
            steps += filter(None, [find_grid(part.times)[0]])
    kinds = {getattr(p.times[0], "calendar", isinstance(p.times, pd.DatetimeIndex)) for p in parts}
    daily = TimeStep("second", 86_400)
    if daily in steps:
        steps = [daily if step.unit == "business day" else step for step in steps]
    if len(kinds) > 1 or len({step.unit for step in steps}) > 1:
        raise CGKNError(
            f"The files differ in time step or calendar (steps: {'; '.join(map(str, steps))})."
            " Resample them to one time axis."
        )
    if not steps:
        return find_grid(
            parts[0].times.append([p.times for p in parts[1:]]).unique().sort_values()
        )[0]
    finest = min(steps, key=lambda step: step.size)
    if coarser := [step for step in steps if not step.matches(finest)]:
        _log.warning("A file with the step %s has gaps on the axis of step %s.", coarser[0], finest)
    return finest if coarser else steps[0]


def _rows_on_axis(parts: list[Series], step: TimeStep) -> list[np.ndarray]:
    origin = min(part.times[0] for part in parts)
    placed = []
    for part in parts:
        shift = ordinals(part.times[:1], step.unit, origin)[0] / step.size
        if abs(shift - round(shift)) > 2 * JITTER or shift > 10**7:
            raise CGKNError(
                f"The time {part.times[0]} of one file is not on the axis that begins at {origin} "
                "in another. Resample them to one time axis."
            )
        placed.append(find_grid(part.times, step)[1] + round(shift))
    return placed


def _whole_axis(parts: list[Series], placed: list[np.ndarray], step: TimeStep) -> pd.Index:
    """The times that the parts have, and new ones for the rows that none has."""
    rows, first = np.unique(np.concatenate(placed), return_index=True)
    known = parts[0].times.append([part.times for part in parts[1:]])[first]
    lacking = np.setdiff1d(np.arange(rows[-1]), rows, assume_unique=True)
    if not len(lacking):
        return known
    return known.append(times_at(known, step, lacking - rows[-1]))[
        np.append(rows, lacking).argsort()
    ]


def join_on_time(parts: list[Series], step: TimeStep | None = None) -> Series:
    """One series, with NaN wherever no part has a value. Its `step` is the one given, if any."""
    step = step or _common_step(parts)
    placed = _rows_on_axis(parts, step) if step else [np.zeros(1, int)] * len(parts)
    if len(parts) == 1 and placed[0][-1] == len(placed[0]) - 1:
        return replace(parts[0], step=step, counts={})
    times = _whole_axis(parts, placed, step) if step else parts[0].times
    return replace(put_together(parts, placed, times), step=step)


def put_together(
    parts: list[Series], placed: list[np.ndarray], times: pd.Index, revise: bool = False
) -> Series:
    """The parts, whose rows are `placed` among those `times`.

    Two values for one time are refused, unless the later may `revise` the earlier.
    """
    pieces: dict[str, list[_Piece]] = {}
    for part, rows in zip(parts, placed, strict=True):
        for name, variable in part.variables.items():
            pieces.setdefault(name, []).append(_Piece(variable, rows, part.counts.get(name)))
    variables = {name: _merged(name, own, times, revise) for name, own in pieces.items()}
    units = next((part.time_units for part in parts if part.time_units), "")
    dialect = {
        name: usual
        for part in parts
        for name, usual in part.dialect.items()
        if all(other.dialect.get(name, usual) == usual for other in parts)
    }
    return replace(
        parts[0],
        times=times,
        variables=variables,
        time_units=units,
        dialect=dialect,
        axis=TimeAxis.joined([part.axis for part in parts]),
        counts={},
    )


def _in_units_of(name: str, piece: Variable, whole: Variable) -> Variable:
    if not (whole.units and piece.units) or whole.units == piece.units:
        return piece
    if conversion(piece.units, whole.units) is None:
        _log.warning("%r is in %s in one file, and %s in another.", name, whole.units, piece.units)
        return piece
    convert = conversion_for(
        name, piece.values, piece.units, whole.units, value_range([whole.values])
    )
    return piece._replace(values=convert(piece.values))


def _with_all_stations(name: str, pieces: list[_Piece]) -> list[_Piece]:
    """Each piece gets gaps for the stations that only others have."""
    if not (found := all_stations([own.variable.grid for own in pieces])):
        return pieces
    grid, cells = found
    _log.warning("The files have %r at different stations, %d in all.", name, grid.size)
    ends = np.cumsum([own.variable.values.shape[1] for own in pieces])

    def widened(values: np.ndarray, own: np.ndarray, fill: float) -> np.ndarray:
        wide = np.full((len(values), grid.size), fill, values.dtype)
        wide[:, own] = loaded(values)
        return wide

    return [
        _Piece(
            Variable(widened(variable.values, own, np.nan), variable.attrs, grid),
            rows,
            None if counts is None else widened(counts, own, 0),
        )
        for (variable, rows, counts), own in zip(pieces, np.split(cells, ends[:-1]), strict=True)
    ]


def _are_means_of_one_record(pieces: list[_Piece]) -> bool:
    """Means of a field may overlap, as two ships' do. Those of a series may share only an end."""
    if any(piece.counts is None for piece in pieces):
        return False
    spans = sorted((piece.rows[0], piece.rows[-1]) for piece in pieces)
    is_field = pieces[0].variable.grid is not None and pieces[0].variable.values.shape[1] > 1
    return is_field or all(before[1] <= after[0] for before, after in pairwise(spans))


def _pooled(name: str, pieces: list[_Piece], whole: Variable, length: int) -> np.ndarray:
    """Give the means (length, cells) of all the values that the pieces' means were made of."""
    sums, totals = np.zeros((2, length, whole.values.shape[1]))
    for variable, rows, counts in pieces:
        assert counts is not None
        weights = on_grid(name, variable._replace(values=counts), whole.grid)
        sums[rows] += weights * np.nan_to_num(on_grid(name, variable, whole.grid))
        totals[rows] += weights
    return sums / np.where(totals, totals, np.nan)


def _merged(name: str, pieces: list[_Piece], times: pd.Index, revise: bool) -> Variable:
    pieces = _with_all_stations(name, pieces)
    whole = max((piece.variable for piece in pieces), key=lambda v: v.values.shape[1])
    if len(pieces) == 1 and np.array_equal(pieces[0].rows, np.arange(len(times))):
        return whole
    pieces = [own._replace(variable=_in_units_of(name, own.variable, whole)) for own in pieces]
    if _are_means_of_one_record(pieces):
        return whole._replace(values=_pooled(name, pieces, whole, len(times)))
    gap = np.full((1, whole.values.shape[1]), np.nan, whole.values.dtype)
    lines = np.concatenate([*(on_grid(name, own.variable, whole.grid) for own in pieces), gap])
    first, *repeats = _lines_by_row(np.concatenate([own.rows for own in pieces]), len(times))
    values = rows_at(lines, first)
    for again in repeats:
        later = rows_at(lines, again)
        # One file may have single precision, or have had other units.
        differ = np.abs(values - later) > 1e-6 * np.abs(values) + 1e-12
        if not revise and (clash := loaded(differ.any(1))).any():
            raise Conflict(
                f"Two files give different values of {name!r} at {times[clash.argmax()]}. "
                "Rename the column in one of them or, if they are separate runs, give --runs."
            )
        values = np.where(np.isnan(later), values, later)
    return whole._replace(values=values)


def _lines_by_row(rows: np.ndarray, length: int) -> np.ndarray:
    """Give each row's first line, its second, … or one beyond them all: (turns, length)."""
    turns = pd.Series(rows).groupby(rows).cumcount().to_numpy()
    lines = np.full((1 + turns.max(initial=0), length), len(rows))
    lines[turns, rows] = np.arange(len(rows))
    return lines
