"""Series are joined here on one regular time axis."""

import logging
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from cgkn.blocks import loaded, rows_at, value_range
from cgkn.errors import CGKNError
from cgkn.io.series import Series, Variable, on_grid
from cgkn.io.times.axis import JITTER, TimeStep, find_grid, ordinals, times_at
from cgkn.io.times.stamps import TimeAxis
from cgkn.io.units import conversion, conversion_for

_log = logging.getLogger("cgkn")


class Conflict(CGKNError):
    """Two sources give different values of one variable at one time."""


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
        return replace(parts[0], step=step)
    times = _whole_axis(parts, placed, step) if step else parts[0].times
    return replace(put_together(parts, placed, times), step=step)


def put_together(
    parts: list[Series], placed: list[np.ndarray], times: pd.Index, revise: bool = False
) -> Series:
    """The parts, whose rows are `placed` among those `times`.

    Two values for one time are refused, unless the later may `revise` the earlier.
    """
    pieces: dict[str, list[tuple[Variable, np.ndarray]]] = {}
    for part, rows in zip(parts, placed, strict=True):
        for name, variable in part.variables.items():
            pieces.setdefault(name, []).append((variable, rows))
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


def _merged(
    name: str, pieces: list[tuple[Variable, np.ndarray]], times: pd.Index, revise: bool
) -> Variable:
    """One variable from its pieces, each with its rows on the axis."""
    whole = max((variable for variable, _ in pieces), key=lambda v: v.values.shape[1])
    if len(pieces) == 1 and np.array_equal(pieces[0][1], np.arange(len(times))):
        return whole
    pieces = [(_in_units_of(name, piece, whole), rows) for piece, rows in pieces]
    gap = np.full((1, whole.values.shape[1]), np.nan, whole.values.dtype)
    lines = np.concatenate([*(on_grid(name, piece, whole.grid) for piece, _ in pieces), gap])
    first, *repeats = _lines_by_row(np.concatenate([rows for _, rows in pieces]), len(times))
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
