"""Series are joined here on one regular time axis."""

import logging
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from cgkn.errors import CGKNError
from cgkn.io.merging import Piece, merged_pieces
from cgkn.io.series import Series
from cgkn.io.times.axis import JITTER, TimeStep, find_grid, ordinals, times_at
from cgkn.io.times.stamps import TimeAxis

_log = logging.getLogger("cgkn")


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
    """The parts, whose rows are `placed` among those `times`. See `merged_pieces` for `revise`."""
    pieces: dict[str, list[Piece]] = {}
    for part, rows in zip(parts, placed, strict=True):
        for name, variable in part.variables.items():
            pieces.setdefault(name, []).append(Piece(variable, rows, part.counts.get(name)))
    variables = {name: merged_pieces(name, own, times, revise) for name, own in pieces.items()}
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
